"""What a porous sample amounts to: its porosity and wall area, and how well it conducts between opposite sides.

    conductivity = I L / (A V),    diffusivity = N L / (A dc),    tortuosity factor = porosity / relative,

where A is the whole area of a side, L the distance between the two, and `relative` is the ratio to the free liquid's.
"""

from math import prod
from typing import Any

import numpy as np

from ghostfem.checks.pores import Pores
from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions
from ghostfem.stepping.stepper import Measurement


def sample_properties(problem: Problem, steady: Measurement | None) -> dict[str, Any]:
    """The entries for the summary, in a case with shapes in three dimensions. `steady` is that state, if it has one."""
    domain = problem.case.domain
    if domain.dimension < 3 or not domain.shapes:
        return {}
    porosity = problem.volume / prod(high - low for low, high in domain.box)
    found: dict[str, Any] = {"porosity": porosity, "wall_area": problem.share("wall area", lambda: _wall_area(problem))}
    if domain.is_tomogram or problem.pockets.count > 1:
        pores = Pores.of(problem)
        found |= {
            "sealed_pores": pores.sealed,
            "open_porosity": porosity * (1 - pores.sealed_share),
            "pores": str(pores),
        }
    return found | (_transport(problem, steady, porosity) if steady else {})


def _wall_area(problem: Problem) -> float:
    walls = (problem.cut.facets[name] for name in problem.cut.region.names)
    return problem.grid.depth * problem.ranks.sum(sum(float(wall.sizes.sum()) for wall in walls))


def _opposite_reservoirs(problem: Problem) -> list[WallConditions]:
    """Two whole sides that face each other, if nothing else moves or makes any species."""
    case = problem.case
    passing = [conditions for conditions in problem.walls.values() if not conditions.is_blocking]
    axes = {
        problem.grid.sides[one.wall.name][0] if one.wall.is_side and not one.wall.is_part else -1 for one in passing
    }
    is_stirred = problem.sources or case.reactions or case.physics.has_flow
    if case.laws or case.physics.activity or not all(one.typical for one in problem.diffusivities):
        return []  # the free liquid has no one diffusivity to compare with
    is_held = all(len(conditions.reservoirs) == problem.species for conditions in passing)
    return passing if len(passing) == 2 and len(axes) == 1 and -1 not in axes and is_held and not is_stirred else []


def _transport(problem: Problem, steady: Measurement, porosity: float) -> dict[str, Any]:
    sides = _opposite_reservoirs(problem)
    if not sides:
        return {}
    case, (one, other) = problem.case, sides
    length = float(np.ptp(problem.grid.whole.lines[problem.grid.sides[one.wall.name][0]]))
    length_over_area = length**2 / prod(high - low for low, high in case.domain.box)
    levels = np.array([[side.level_of(s) for s in range(problem.species)] for side in sides])
    is_level = np.isclose(levels[0], levels[1], rtol=1e-9, atol=0)
    valence, diffusivity = problem.valence[: problem.species], problem.diffusivity[: problem.species]
    # Between sides that no pore joins, what seems to flow is round-off.
    is_joined = (problem.pockets.holding(one.wall.held_nodes) & problem.pockets.holding(other.wall.held_nodes)).any()
    found: dict[str, Any] = {}
    ratios = []

    for species, name in enumerate(case.species):
        if not valence[species] and not is_level[species]:
            drop = problem.species_mass[species] * (levels[0, species] - levels[1, species])
            effective = float(steady.outfluxes[other.name][species] * length_over_area / drop) if is_joined else 0.0
            found.setdefault("effective_diffusivity", {})[name] = effective
            ratios.append(effective / diffusivity[species])

    free = case.physics.faraday / case.physics.thermal_voltage * (diffusivity * valence**2) @ levels[0]
    if one.potential and other.potential and free and is_level[valence != 0].all():
        at_walls = [
            steady.voltages[side.name] - (case.boundary[side.name].resistance or 0) * steady.circuit_currents[side.name]
            for side in sides
        ]
        if at_walls[0] != at_walls[1]:
            conductivity = float(steady.currents[other.name] * length_over_area / (at_walls[0] - at_walls[1]))
            conductivity = conductivity if is_joined else 0.0
            found |= {"effective_conductivity": conductivity, "relative_conductivity": conductivity / float(free)}
            # Charged walls conduct too, which says nothing of the path's shape.
            is_charged = problem.ranks.any(problem.fixed_charge(0.0).any()) or any(
                wall.surface_charge or (wall.potential and wall.is_blocking) for wall in problem.walls.values()
            )
            ratios += [] if is_charged else [conductivity / free]
    if ratios and ratios[0] > 1e-9:
        found["tortuosity_factor"] = porosity / float(ratios[0])
    return found
