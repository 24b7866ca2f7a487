"""What the walls hold, as fields on the liquid's true shape. They are NaN away from their wall."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.problem import Problem
from ghostfem.results.names import coverage_name
from ghostfem.results.true_shape import TrueShape


def coverages(problem: Problem, shape: TrueShape, fields: Floats) -> dict[str, Floats]:
    found = {}
    for name, adlayer in problem.on_walls.adlayers.items():
        wall = problem.walls[name].wall
        is_held = np.bincount(adlayer.nodes, minlength=problem.grid.size).astype(float)
        weights = shape.from_nodes @ is_held
        is_on_wall = weights > 1 - 1e-9
        if not wall.is_side:
            is_on_wall = np.zeros(len(weights), bool)
            is_on_wall[shape.points_of(problem.true_cut.facets[wall.name])] = True
            is_on_wall &= weights > 0
        for species in adlayer.given.species:
            sums = shape.from_nodes @ (is_held * fields[adlayer.rows[species]])
            values = np.divide(sums, weights, out=np.full(len(sums), np.nan), where=is_on_wall)
            found[coverage_name(problem.case, name, species)] = values
    return found
