"""How small a quantity must be to count as nothing, so that no picture or report shows the solver's noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case

FLAT = 1e-9  # a field that varies by less than this share of its size is uniform


def is_flat(values: Floats, floor: float = 0.0) -> bool:
    """Whether the values differ by round-off alone, or by no more than `floor`. NaN is passed over."""
    spread = np.nanmax(values) - np.nanmin(values)
    return bool(spread <= max(FLAT * np.nanmax(np.abs(values)), floor))


def has_a_field(case: Case) -> bool:
    """Whether the potential can be anything but zero."""
    has_charges = case.ions or case.physics.fixed_charge or any(w.surface_charge for w in case.boundary.values())
    return case.physics.migration and bool(has_charges or any(wall.is_electrode for wall in case.boundary.values()))


def field_floor(case: Case, name: str, fields: Mapping[str, Floats]) -> float:
    """The least that a picture of this field should span: a neutral liquid must look neutral."""
    if name == "potential":
        return potential_floor(case)
    if name == "charge_density":
        return 1e-6 * sum(charge * np.nanmax(fields[ion]) for ion, charge in _charges(case).items())
    return 0.0


def potential_floor(case: Case) -> float:
    return 1e-12 * case.physics.thermal_voltage


def probe_floor(case: Case, field: str) -> float:
    """A solved potential is less exact than a set one. A concentration has no floor, since a trace may be exact."""
    return 1e-8 * case.physics.thermal_voltage if field == "potential" else 0.0


def current_density_floor(case: Case, fields: Mapping[str, Floats], length: float) -> float:
    """A tiny share of what diffusion would carry across this length."""
    carried = [
        charge * case.typical(f"species.{ion}.diffusivity") * np.median(fields[ion])
        for ion, charge in _charges(case).items()
    ]
    return float(1e-8 * sum(carried) / length)


def outflux_floor(case: Case, history: Mapping[str, Floats], species: str) -> float:
    """A tiny share of the rate at which diffusion would empty the box. A sweep's table serves as a history too."""
    rate = case.typical(f"species.{species}.diffusivity") / case.span**2
    return 1e-11 * rate * _largest_amount(history, species)


def current_floor(case: Case, history: Mapping[str, Floats]) -> float:
    return sum(charge * outflux_floor(case, history, ion) for ion, charge in _charges(case).items())


def least_current(case: Case, history: Mapping[str, Floats], summary: Mapping[str, Any], column: str) -> float:
    """The least current that a report states, for the column "current" or "circuit_current".

    One below `current_floor` may still be exact, as a diode's reverse current is. So it is stated if it stands clear of
    the run's estimated error, or if there is no estimate, unless it is lost in the last digits of that floor's scale.
    """
    floor = current_floor(case, history)
    error = summary["errors"].get(column, np.inf) if "errors" in summary else 0.0
    return float(np.clip(3 * error, 1e-4 * floor, floor))


def charge_floor(case: Case, history: Mapping[str, Floats]) -> float:
    """The round-off in the sum of all the ions' charges."""
    return 1e-14 * sum(charge * _largest_amount(history, ion) for ion, charge in _charges(case).items())


def cleaned(values: Floats, floor: float | Floats) -> Floats:
    """With zeros in place of what lies below the floor. NaN stays."""
    return np.where(np.abs(values) <= floor, 0.0, values)


def _charges(case: Case) -> dict[str, float]:
    """The size of the charge that a unit of each species carries."""
    return {name: case.physics.faraday * abs(ion.valence) / ion.mass for name, ion in case.species.items()}


def _largest_amount(history: Mapping[str, Floats], species: str) -> float:
    return float(np.nanmax(np.abs(history[f"mass:{species}"])))
