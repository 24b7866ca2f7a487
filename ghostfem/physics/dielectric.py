"""Solids that the field enters. They hold no charge, so there Poisson's equation is div(eps grad Phi) = 0.

The potential is one field across liquid and solid. An edge in a cut cell has the capacitances of its two parts side by
side, which keeps the normal displacement continuous but for any charge on the wall.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.geometry.control_volumes import Edges
from ghostfem.geometry.level_sets import Dielectric, Region
from ghostfem.geometry.wall import Wall
from ghostfem.physics.poisson import Displacement
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Point, Term

_ROUND_OFF = 1e-9


def _of_nearest_solid(case: Case, points: Floats, cell_widths: Floats) -> Floats:
    solids = Dielectric(case)
    permittivities = case.physics.scaled(np.array([case.domain.shapes[name].permittivity for name in solids.names]))
    return permittivities[solids.nearest_shape(points, 1e-5 * cell_widths)]


def permittivities_at(problem: Problem, wall: Wall) -> Floats:
    """At the points of a wall that faces liquid in some places, and a dielectric in others."""
    is_wet = Region(problem.case, problem.case.domain.dielectrics)(wall.points) < 0
    permittivities = _of_nearest_solid(problem.case, wall.points, wall.cell_widths)
    permittivities[is_wet] = problem.permittivities.at(wall.points[is_wet])
    return permittivities


class DielectricSolids(Term):
    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        all_edges, capacitances = [], []
        for both, liquid in zip(problem.field_geometry.edges, problem.geometry.edges, strict=True):
            weights = both.weights - liquid.weights
            weights[weights < _ROUND_OFF * both.weights] = 0
            middles = (both.start(grid.points.T) + both.end(grid.points.T)).T / 2
            all_edges.append(Edges(both.axis, both.stride, weights))
            capacitances.append(_of_nearest_solid(problem.case, middles, both.start(grid.spacing)) * weights)
        self._displacement = Displacement(problem.potential, all_edges, capacitances)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.case.domain.dielectrics and problem.case.physics.migration else []

    def residual(self, at: Point) -> Iterator[AlongEdges]:
        yield from self._displacement.pieces(at)

    def free_energy(self, at: Point) -> float:
        return self._displacement.energy(at)
