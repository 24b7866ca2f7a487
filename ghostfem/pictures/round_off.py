"""How small a quantity must be to count as nothing, so that no picture shows the solver's noise as a signal."""

from collections.abc import Mapping

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures.places import span_of
from ghostfem.results.solution import Solution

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
        return 1e-12 * case.physics.thermal_voltage
    if name == "charge_density":
        return 1e-6 * sum(charge * np.nanmax(fields[ion]) for ion, charge in _charges(case).items())
    return 0.0


def current_density_floor(case: Case, fields: Mapping[str, Floats], length: float) -> float:
    """A tiny share of what diffusion would carry across this length."""
    carried = [
        charge * case.typical(f"species.{ion}.diffusivity") * np.median(fields[ion])
        for ion, charge in _charges(case).items()
    ]
    return float(1e-8 * sum(carried) / length)


def outflux_floor(solution: Solution, species: str) -> float:
    """A tiny share of the rate at which diffusion would empty the box."""
    rate = solution.case.typical(f"species.{species}.diffusivity") / span_of(solution) ** 2
    return 1e-11 * rate * _largest_amount(solution, species)


def current_floor(solution: Solution) -> float:
    return sum(charge * outflux_floor(solution, ion) for ion, charge in _charges(solution.case).items())


def charge_floor(solution: Solution) -> float:
    """The round-off in the sum of all the ions' charges."""
    return 1e-14 * sum(charge * _largest_amount(solution, ion) for ion, charge in _charges(solution.case).items())


def cleaned(values: Floats, floor: float) -> Floats:
    """With zeros in place of what lies below the floor."""
    return np.where(np.abs(values) > floor, values, 0.0)


def _charges(case: Case) -> dict[str, float]:
    """The size of the charge that a unit of each species carries."""
    return {name: case.physics.faraday * abs(ion.valence) / ion.mass for name, ion in case.species.items()}


def _largest_amount(solution: Solution, species: str) -> float:
    return float(np.abs(solution.history[f"mass:{species}"]).max())
