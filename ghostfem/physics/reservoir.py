"""A wall at which a reservoir holds a species' concentration: a Dirichlet condition."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ghostfem.physics.drift import Drifts
from ghostfem.physics.mobility import mobile_nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AtNodes, Dirichlet, Neighbours, Point, Term
from ghostfem.physics.walls import WallConditions


class Reservoir(Term):
    """n = level, at the nodes of a side or at the ghost nodes behind a cut wall. It does not hold what cannot move."""

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        wall, mobile = conditions.wall, mobile_nodes(problem, species)
        held = slice(None) if mobile is None else mobile[wall.held_nodes]
        nodes, level = wall.held_nodes[held], conditions.reservoirs[species]
        values = level.at(wall.held_points[held]) if problem.ranks.any(len(nodes)) else None
        self._conditions = [Dirichlet(species, conditions.index, nodes, values)] if values else []

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, wall, species) for wall in problem.walls.values() for species in wall.reservoirs]

    def dirichlet(self) -> Iterator[Dirichlet]:
        yield from self._conditions


class CutReservoir(Term):
    """The Nernst-Planck flux along the short edges that run from the liquid to a cut reservoir's wall.

    The potential at their far end is the electrode's, if the wall is a bare one. Otherwise it is interpolated
    towards the ghost node.
    """

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        self._problem = problem
        self._species = species
        self._wall = conditions.index
        edges = problem.edges_of(species)[1][conditions.name]
        assert edges is not None
        self._edges = edges
        self._conductances = edges.pick(problem.diffusivities[species].on_edges) * edges.weights
        self._level = conditions.reservoirs[species].at(edges.points)
        bare = None if conditions.stern_length or conditions.has_no_layer else conditions.potential
        self._voltage = bare.at(edges.points) if bare else None

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        cut_walls = [conditions for conditions in problem.walls.values() if not conditions.wall.is_side]
        plain = [species for species in range(problem.species) if species not in problem.moved_by_law]
        return [cls(problem, wall, species) for wall in cut_walls for species in plain if species in wall.reservoirs]

    def meet(self, terms: Sequence[Term]) -> None:
        self._drifts = Drifts(terms, self._species)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        species, edges, potential = self._species, self._edges, self._problem.potential
        # How far each field's value at the wall follows that at the ghost node.
        reaches = {
            field: edges.reach if field == potential else np.ones_like(edges.reach) for field in self._drifts.slopes
        }
        energy = self._drifts.energy(at.fields, at.t)
        rise = energy[edges.ghost] - energy[edges.inner]
        valence = self._drifts.slopes.get(potential, 0.0)
        inner, ghost = at.fields[potential, edges.inner], at.fields[potential, edges.ghost]
        on_wall = self._voltage(at.t) + at.bias[self._wall] if self._voltage else inner + edges.reach * (ghost - inner)
        rise += valence * (on_wall - ghost)
        if (flows := self._drifts.flows(at)) is not None:
            flow, moves = np.sign(edges.ghost - edges.inner) * edges.pick(flows), self._conductances > 0
            rise -= np.divide(flow, self._conductances, out=np.zeros_like(flow), where=moves)

        along = scharfetter_gummel(self._conductances, at.fields[species, edges.inner], self._level(at.t), rise)
        by_far_end = {field: slope * along.by_rise * reaches[field] for field, slope in self._drifts.slopes.items()}
        by_inner = {field: -slopes for field, slopes in by_far_end.items()}
        if self._voltage and valence:
            del by_far_end[potential]
            by_inner[potential] = -valence * along.by_rise
        entries = np.arange(len(edges.ghost))
        yield AtNodes(
            into={species: 1},
            value=along.flux,
            by={species: along.by_start} | by_inner,
            by_bias=valence * along.by_rise if self._voltage else None,
            by_neighbours=[Neighbours(field, entries, edges.ghost, slopes) for field, slopes in by_far_end.items()],
            nodes=edges.inner,
            wall=self._wall,
        )
