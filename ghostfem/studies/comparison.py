"""How far apart two solutions are, on whatever meshes they have."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.results.solution import Solution

# A potential that has died away is compared on this share of the thermal voltage, or of its peak if that is less.
_FAINTEST_POTENTIAL = 1e-3


@dataclass(frozen=True)
class Difference:
    """The L2 and the maximum norm of one field's difference, each relative to that norm of the reference."""

    t: float
    field: str
    l2: float
    maximum: float


def compare(solution: Solution, reference: Solution, *, last_only: bool = False) -> list[Difference]:
    """The differences of each species and of the potential, at each time that both have saved."""
    return compare_at(solution, reference, *solution.in_liquid.mesh.quadrature(), last_only=last_only)


def compare_at(
    solution: Solution, reference: Solution, points: Floats, weights: Floats, *, last_only: bool = False
) -> list[Difference]:
    """The same, over these points (p, dimension) of the liquid with these weights."""
    case, solution, reference = solution.case, solution.in_liquid, reference.in_liquid
    weights = weights / weights.sum()
    ours = solution.mesh.interpolation(points)[0]
    same_mesh = np.array_equal(solution.points, reference.points)
    theirs = ours if same_mesh else reference.mesh.interpolation(points)[0]
    if last_only:
        pairs = [(solution.times[-1], reference.times[-1])]
    else:
        pairs = [(t, t) for t in solution.times if np.isclose(t, reference.times, rtol=1e-9, atol=0).any()]
    thermal = case.physics.thermal_voltage
    peak = max(np.abs(reference.field("potential", t)).max() for _, t in pairs)
    faintest = _FAINTEST_POTENTIAL * np.clip(peak, _FAINTEST_POTENTIAL * thermal, thermal)
    # With no electrode the potential's level is a convention: its mean is zero. One solver's mean takes in a double
    # layer that it resolves, and the other's leaves out that layer as thin.
    has_own_level = bool(case.thin_walls) and not any(wall.is_electrode for wall in case.boundary.values())
    differences = []
    for t, their_t in pairs:
        for name in [*case.species, "potential"]:
            wanted = theirs @ reference.field(name, their_t)
            error = ours @ solution.field(name, t) - wanted
            if name == "potential" and has_own_level:
                error -= weights @ error
            floor = 1e-300 if name in case.species else faintest
            l2 = np.sqrt(weights @ error**2) / max(np.sqrt(weights @ wanted**2), floor)
            maximum = np.abs(error).max() / max(np.abs(wanted).max(), floor)
            differences.append(Difference(float(t), name, float(l2), float(maximum)))
    return differences
