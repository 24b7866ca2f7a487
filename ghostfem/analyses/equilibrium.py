"""Where the search for a steady state starts: the same liquid in equilibrium, by Poisson and Boltzmann."""

from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.fields import Field
from ghostfem.geometry.wall import Wall
from ghostfem.physics.data import Datum
from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions


def at_equilibrium(problem: Problem) -> Problem:
    """The problem with nothing that drives a flux: no sources, flow or reactions, and one reservoir for each species.

    A reservoir that is left out takes its potential with it if it held ions, since no double layer belongs there.
    """
    walls: list[WallConditions] = []
    held: set[int] = set()
    for conditions in sorted(problem.walls.values(), key=_precedence):
        kept = replace(conditions, fluxes={}, flux_laws={}, reactions={}, outflow=False, current=None, resistance=0.0)
        if conditions.has_no_layer or (conditions.current and not conditions.reservoirs):
            kept = replace(kept, potential=None, is_thin=False)
        if held & conditions.reservoirs.keys():
            holds_ions = problem.valence[list(conditions.reservoirs)].any()
            alone = _where_alone(problem, kept, walls) if holds_ions else None
            kept = alone or replace(kept, reservoirs={}, potential=None if holds_ions else kept.potential)
        held |= kept.reservoirs.keys()
        walls.append(kept)
    return problem.undriven(walls)


def _where_alone(problem: Problem, side: WallConditions, kept: list[WallConditions]) -> WallConditions | None:
    """The part of a reservoir that meets pockets which no `kept` one does, at the potential of the first of those.

    Without it, a dead-end pore would be closed, and its walls' charge would find no counter-ions.
    """
    wall, pockets = side.wall, problem.pockets
    others = [conditions for conditions in kept if conditions.reservoirs]
    if pockets.count == 1 or not wall.is_side or side.field_wall is not wall or not others[0].potential:
        return None
    is_reached = pockets.holding(np.concatenate([conditions.wall.held_nodes for conditions in others]))
    is_alone = ~is_reached[pockets.labels[wall.facets.first_nodes]]
    if not problem.ranks.any(is_alone.any()) or not side.potential:
        return None
    part = Wall(wall.cut, wall.name, wall.facets[is_alone])
    points = np.repeat(is_alone, len(wall.points) // (len(is_alone) or 1))
    level = Field(_mean_voltage(others[0]), {}, side.potential.field.key, problem.case.domain.coordinates)
    return replace(
        side,
        wall=part,
        field_wall=part,
        potential=Datum(level),
        permittivities=side.permittivities[points],
        stern_lengths=side.stern_lengths[points],
    )


def _precedence(conditions: WallConditions) -> tuple[int, float]:
    """The fullest reservoir comes first, and among equals the one nearest to ground."""
    voltage = abs(_mean_voltage(conditions)) if conditions.potential and not conditions.current else np.inf
    return -len(conditions.reservoirs), voltage


def _mean_voltage(conditions: WallConditions) -> float:
    return float(conditions.mean_potential(0.0))


def uniform_fields(problem: Problem, densities: Floats) -> Floats:
    """Fields with no gradient, and so no flux: each species as in its reservoir, or else spread over its pocket."""
    pockets = problem.pockets
    levels = np.vstack([pockets.sum(problem.volumes * densities) / pockets.volumes, np.zeros(pockets.count)])
    electrodes = [conditions for conditions in problem.walls.values() if conditions.potential]
    anchors = [conditions for conditions in electrodes if conditions.reservoirs] or electrodes
    if anchors:
        levels[-1] = np.mean([_mean_voltage(conditions) for conditions in anchors])
    for conditions in problem.walls.values():
        reached = pockets.holding(conditions.wall.held_nodes)
        for species in conditions.reservoirs:
            levels[species, reached] = conditions.level_of(species)
    fields = pockets.spread(levels)
    fields[problem.on_walls.rows] = densities[problem.on_walls.rows]
    return fields


def bias_of(problem: Problem, fields: Floats) -> Floats:
    """The bias at which these fields, of the liquid in equilibrium, drive little current through any wall.

    A reservoir of ions, and a wall whose current is set, then have the potential of the liquid next to them. A wall
    with reactions has the standard potential of its first one against it.
    """
    bias = np.zeros(len(problem.case.boundary))
    for name, conditions in problem.walls.items():
        given = problem.case.boundary[name]
        standard = [one.standard_potential for one in given.reactions.values() if one.standard_potential is not None]
        holds_ions = problem.valence[list(conditions.reservoirs)].any()
        if conditions.potential and (
            holds_ions or conditions.current or (standard and conditions.has_no_layer and problem.valence.any())
        ):
            wall = conditions.wall
            in_liquid = wall.average(wall.values @ fields[-1, wall.nodes])
            bias[conditions.index] = in_liquid - _mean_voltage(conditions)
            if standard and conditions.has_no_layer:
                bias[conditions.index] += (
                    standard[0] - given.zero_charge_potential
                ) / problem.case.physics.thermal_voltage
    return bias
