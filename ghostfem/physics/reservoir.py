"""A wall at which a reservoir holds a species' concentration: a Dirichlet condition."""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.physics.problem import Problem, WallConditions
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AtNodes, Dirichlet, Neighbours, Point, Term


class Reservoir(Term):
    """n = level, at the nodes of a side or at the ghost nodes behind a cut wall."""

    def __init__(self, conditions: WallConditions, species: int) -> None:
        wall = conditions.wall
        level = conditions.reservoirs[species].at(wall.held_points)
        self._condition = Dirichlet(species, conditions.index, wall.held_nodes, level)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(conditions, species) for conditions in problem.walls.values() for species in conditions.reservoirs]

    def dirichlet(self) -> Iterator[Dirichlet]:
        yield self._condition


class CutReservoir(Term):
    """The Nernst-Planck flux along the short edges that run from the liquid to a cut reservoir's wall.

    The potential at their far end is the electrode's, if the wall is a bare one. Otherwise it is interpolated
    towards the ghost node.
    """

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        self._problem = problem
        self._species = species
        self._wall = conditions.index
        self._edges = edges = problem.edges_of(species)[1][conditions.wall.name]
        self._level = conditions.reservoirs[species].at(edges.points)
        bare = None if conditions.stern_length else conditions.potential
        self._voltage = bare.at(edges.points) if bare else None

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        cut_walls = [conditions for conditions in problem.walls.values() if not conditions.wall.is_side]
        return [cls(problem, conditions, species) for conditions in cut_walls for species in conditions.reservoirs]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        problem, species, edges = self._problem, self._species, self._edges
        valence = problem.valence[species]
        potential = at.fields[problem.potential]
        if self._voltage:
            rise = self._voltage(at.t) + at.bias[self._wall] - potential[edges.inner]
        else:
            rise = edges.reach * (potential[edges.ghost] - potential[edges.inner])
        conductance = problem.diffusivity[species] * edges.weights
        along = scharfetter_gummel(conductance, at.fields[species, edges.inner], self._level(at.t), valence * rise)
        by_far_end = valence * along.by_rise * (1 if self._voltage else edges.reach)
        by_ghost = Neighbours(problem.potential, np.arange(len(edges.ghost)), edges.ghost, by_far_end)
        yield AtNodes(
            into={species: 1},
            value=along.flux,
            by={species: along.by_start, problem.potential: -by_far_end},
            by_bias=by_far_end if self._voltage else None,
            by_neighbours=[] if self._voltage else [by_ghost],
            nodes=edges.inner,
            wall=self._wall,
        )
