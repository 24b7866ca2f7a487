"""The density that each species has or will reach. What is far below that does not matter to a step or its error."""

from typing import TYPE_CHECKING

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.wall_activity import monolayers

if TYPE_CHECKING:
    from ghostfem.physics.problem import Problem

_THIN_SLICE = 1e-6  # of the box


def typical_levels(problem: "Problem", times: Floats) -> Floats:
    """For each species, its mean density at first, or roughly that which the data at these times bring."""
    levels = problem.mean(problem.initial)
    gains = np.zeros((len(times), problem.potential))
    for index, t in enumerate(times):
        for species, source in problem.sources.items():
            gains[index, species] += problem.volumes @ np.abs(source(t))
        for conditions in problem.walls.values():
            for species, flux in conditions.fluxes.items():
                gains[index, species] += conditions.wall.weights @ np.abs(conditions.on_wall(flux)(t))
            for species, level in conditions.reservoirs.items():
                levels[species] = max(levels[species], problem.ranks.mean(conditions.on_wall(level)(t)))
    gains = problem.ranks.sum(gains)
    brought = np.diff(times) @ np.minimum(gains[1:], gains[:-1])
    wall_rows = problem.on_walls.rows
    on_walls = levels[wall_rows].copy()
    levels[wall_rows] = 0
    levels = _with_products(problem, np.maximum(levels, brought / problem.volume))
    if problem.on_walls:
        levels[wall_rows] = _levels_on_walls(problem, on_walls, levels[: problem.species].max(initial=0))
    return levels


def _levels_on_walls(problem: "Problem", initial: Floats, dissolved: float) -> list[float]:
    """A full layer. Where there is no such thing, what the wall has at first, or a slice of the liquid."""
    levels = []
    for adlayer in problem.on_walls.adlayers.values():
        most = max(initial[row - problem.species] for row in adlayer.rows.values())
        adsorbed = adlayer.given.sites or most or _THIN_SLICE * problem.grid.span * (dissolved or 1.0)
        full = monolayers(adlayer)
        levels += [full.get(row, adsorbed) for row in adlayer.rows.values()]
    return levels


def _with_products(problem: "Problem", levels: Floats) -> Floats:
    """A species that only a reaction makes may come to a fair share of the scarcest that is there."""
    case = problem.case
    has_chemistry = bool(case.reactions) or any(key.endswith(".source") for key in case.laws)
    is_made = [
        has_chemistry or any(wall.reacts_with(species) for wall in problem.walls.values())
        for species in range(problem.potential)
    ]
    scarcest = levels[levels > 0].min() if levels.any() else 1.0
    return np.where(is_made & (levels == 0), 1e-2 * scarcest, levels)
