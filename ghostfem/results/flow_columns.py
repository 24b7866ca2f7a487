"""The flow rates and the forces of a history or of a sweep's table that are worth showing."""

from collections.abc import Mapping

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.flow import force_axes, stands_for_more_liquid
from ghostfem.case.model import Case
from ghostfem.results.round_off import cleaned

_NOISE = 1e-6  # of the largest of a kind, and of the speed at which diffusion crosses the box


def speed_floor(case: Case) -> float:
    """What species in equilibrium may seem to drive, since they are solved for only so exactly."""
    driving = [name for name, species in case.species.items() if name in case.ions or species.energy]
    return _NOISE * max((case.typical(f"species.{name}.diffusivity") for name in driving), default=0.0) / case.span


def _notable(table: Mapping[str, Floats], kind: str, floor: float) -> dict[str, Floats]:
    columns = {column: values for column, values in table.items() if column.startswith(f"{kind}:")}
    largest = max((np.abs(np.nan_to_num(values)).max() for values in columns.values()), default=0.0)
    found = {column: cleaned(values, max(floor, _NOISE * largest)) for column, values in columns.items()}
    return {column: values for column, values in found.items() if np.nan_to_num(values).any()}


def _natural_flow_rate(case: Case) -> float:
    return speed_floor(case) * case.span ** (2 - case.domain.extent_left_out)


def flow_rates(case: Case, table: Mapping[str, Floats]) -> dict[str, Floats]:
    """By the wall's name, what leaves the liquid there, if that is more than round-off."""
    notable = _notable(table, "flow_rate", _natural_flow_rate(case))
    return {wall: notable[f"flow_rate:{wall}"] for wall in case.boundary if f"flow_rate:{wall}" in notable}


def net_flow_rates(case: Case, table: Mapping[str, Floats]) -> dict[str, Floats]:
    """The same, but only the outlet's where the liquid passes through just two walls."""
    rates = flow_rates(case, table)
    return dict([max(rates.items(), key=lambda item: np.nansum(item[1]))]) if len(rates) == 2 else rates


def forces(case: Case, table: Mapping[str, Floats]) -> dict[tuple[str, str], Floats]:
    """Likewise by the wall's name and the axis, for the walls that are solid."""
    notable = _notable(table, "force", (case.physics.viscosity or 0) * _natural_flow_rate(case) / case.span)
    walls = [wall for wall in {**case.boundary, **case.domain.shapes} if not stands_for_more_liquid(case, wall)]
    named = {(wall, axis): f"force:{wall}:{axis}" for wall in walls for axis in force_axes(case)}
    return {key: notable[column] for key, column in named.items() if column in notable}
