"""The columns of a sweep's table that are neither an electrode's nor the same for every case: probes and fluxes."""

from collections.abc import Mapping

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.results.round_off import cleaned, has_a_field, outflux_floor, probe_floor

PROBE = "probe:"


def _probe_column(number: int, field: str) -> str:
    return f"{PROBE}{number}:{field}"


def last_probes(case: Case, probes: Mapping[str, Floats]) -> dict[str, float]:
    """From the table probes.csv, each probe's last values, as "probe:<number from 1>:<species or potential>"."""
    if not len(probes["t"]):
        return {}
    rows = np.flatnonzero(probes["t"] == probes["t"][-1])
    fields = [*case.species, "potential"]
    return {
        _probe_column(number, field): float(probes[field][row])
        for number, row in enumerate(rows, 1)
        for field in fields
    }


def probed(case: Case, table: Mapping[str, Floats]) -> list[tuple[int, str, Floats]]:
    """Each probe's number, field and values, with no round-off. A potential that can only be 0 is left out."""
    return [
        (number, field, cleaned(table[_probe_column(number, field)], probe_floor(case, field)))
        for number in range(1, len(case.output.probes) + 1)
        for field in [*case.species, *["potential"] * has_a_field(case)]
        if _probe_column(number, field) in table
    ]


def neutral_outfluxes(case: Case, table: Mapping[str, Floats], wall: str) -> dict[str, Floats]:
    """By species, what leaves through a wall and shows in no current, where that is more than round-off."""
    columns = {name: f"outflux:{wall}:{name}" for name, species in case.species.items() if not species.valence}
    found = {
        name: cleaned(table[column], outflux_floor(case, table, name))
        for name, column in columns.items()
        if column in table
    }
    return {name: values for name, values in found.items() if np.nan_to_num(values).any()}


def uptakes(case: Case, table: Mapping[str, Floats]) -> list[tuple[str, str, Floats]]:
    """Each wall that takes up a neutral species, that species, and its flux. The walls that supply it mirror these."""
    return [
        (wall, name, values)
        for wall in case.boundary
        for name, values in neutral_outfluxes(case, table, wall).items()
        if np.nanmax(values) > 0
    ]
