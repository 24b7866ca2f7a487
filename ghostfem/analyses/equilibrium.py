"""Where the search for a steady state starts: the same liquid in equilibrium, by Poisson and Boltzmann."""

from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.problem import Problem, WallConditions


def at_equilibrium(problem: Problem) -> Problem:
    """The problem with nothing that drives a flux: no sources, no wall fluxes, and one reservoir for each species.

    A reservoir that is left out takes its potential with it if it held ions, since no double layer belongs there.
    """
    walls = []
    held: set[int] = set()
    for conditions in sorted(problem.walls.values(), key=_precedence):
        kept = replace(conditions, fluxes={})
        if held & conditions.reservoirs.keys():
            holds_ions = problem.valence[list(conditions.reservoirs)].any()
            kept = replace(kept, reservoirs={}, potential=None if holds_ions else conditions.potential)
        held |= kept.reservoirs.keys()
        walls.append(kept)
    return problem.undriven(walls)


def _precedence(conditions: WallConditions) -> tuple[int, float]:
    """The fullest reservoir comes first, and among equals the one nearest to ground."""
    voltage = abs(_mean_voltage(conditions)) if conditions.potential else np.inf
    return -len(conditions.reservoirs), voltage


def _mean_voltage(conditions: WallConditions) -> float:
    assert conditions.potential
    return float(conditions.on_wall(conditions.potential)(0.0).mean())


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
        for species, level in conditions.reservoirs.items():
            levels[species, reached] = conditions.on_wall(level)(0.0).mean()
    return pockets.spread(levels)


def bias_of(problem: Problem, fields: Floats) -> Floats:
    """The bias at which each reservoir of ions has the potential that these fields have next to it."""
    bias = np.zeros(len(problem.case.boundary))
    for conditions in problem.walls.values():
        if conditions.potential and problem.valence[list(conditions.reservoirs)].any():
            wall = conditions.wall
            in_liquid = np.average(wall.values @ fields[-1, wall.nodes], weights=wall.weights)
            bias[conditions.index] = in_liquid - _mean_voltage(conditions)
    return bias
