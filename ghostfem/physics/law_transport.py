"""The Nernst-Planck flux of a species whose diffusivity or energy depends on the solution."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.physics.drift import Drifts
from ghostfem.physics.dual import ONE, Dual
from ghostfem.physics.mobility import diffusivity_law
from ghostfem.physics.places import Middles, Nodes, Places, taken
from ghostfem.physics.problem import Problem
from ghostfem.physics.reservoir import CutReservoir
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.surface import BIAS
from ghostfem.physics.term import AtNodes, Piece, Point, Term
from ghostfem.physics.transport import NernstPlanck
from ghostfem.physics.walls import WallConditions


def _flux(conductance: Any, start: Dual, end: Dual, rise: Dual) -> Dual:
    """Scharfetter and Gummel's, where the conductance too may carry derivatives."""
    along = scharfetter_gummel(np.ones(rise.shape), start.value, end.value, rise.value)
    return conductance * Dual.chained(along.flux, [(along.by_start, start), (along.by_end, end), (along.by_rise, rise)])


def _with_flow(rise: Dual, flow: Floats, conductance: Any) -> Any:
    """A flow counts as a fall of psi by flow / conductance. It does not carry what cannot move."""
    moves = conductance > 0
    return rise - moves * flow / np.where(moves, conductance, 1.0)


class LawTransport(NernstPlanck):
    """N = -D (grad n + n grad psi) + n u, with D taken in the middle of each edge, and psi at its ends."""

    has_law = True

    def __init__(self, problem: Problem, species: int) -> None:
        super().__init__(problem, [species])
        self._middles = [Middles(problem.geometry, problem.potential, edges) for edges in self._edges[0]]
        self._laws = [diffusivity_law(problem, species, middles) for middles in self._middles]
        self._at_nodes = diffusivity_law(
            problem, species, Nodes(problem.geometry, problem.potential, with_ghosts=False)
        )

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, species) for species in problem.moved_by_law]

    def meet(self, terms: Sequence[Term]) -> None:
        self._drifts = [Drifts(terms, self._species[0])]

    def _along_axes(self, at: Point) -> Iterator[tuple[Any, Dual]]:
        """D over its typical value, and the rise of psi."""
        energy, flows = self._drifts[0].whole_energy(at), self._drifts[0].flows(at)
        for axis, (middles, law) in enumerate(zip(self._middles, self._laws, strict=True)):
            start, end = middles.ends(energy)
            factor, rise = law(at) if law else 1.0, end - start
            yield factor, _with_flow(rise, flows[axis], factor * self._conductances[axis][0]) if flows else rise

    def check_laws(self, at: Point) -> None:
        """The extremes of a concentration lie at the nodes, where the flux does not look."""
        if self._at_nodes:
            self._at_nodes(at)
        super().check_laws(at)

    def _rises(self, fields: Floats, at: Point) -> list[Floats]:
        return [rise.value[None] for _, rise in self._along_axes(Point(fields, at.t, at.bias, flow=at.flow))]

    def residual(self, at: Point) -> Iterator[Piece]:
        species = self._species[0]
        density = Dual(at.fields[species], {species: ONE})
        parts = zip(self._middles, self._conductances_at(at), self._along_axes(at), strict=True)
        for middles, conductances, (factor, rise) in parts:
            yield from middles.pieces(_flux(factor * conductances[0], *middles.ends(density), rise), species)


class LawCutReservoir(CutReservoir):
    """The same along the short edges to a cut reservoir. Their ghost nodes have the concentrations of its wall."""

    has_law = True

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        super().__init__(problem, conditions, species)
        edges, geometry = self._edges, problem.geometry
        self._inner = Places(geometry, problem.potential, edges.inner, np.ones(len(edges.inner), bool))
        self._offsets = edges.ghost - edges.inner
        self._law = diffusivity_law(problem, species, _ShortMiddles(problem, edges.inner, edges.ghost))

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        cut_walls = [conditions for conditions in problem.walls.values() if not conditions.wall.is_side]
        return [cls(problem, wall, one) for wall in cut_walls for one in problem.moved_by_law if one in wall.reservoirs]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        species, edges, potential = self._species, self._edges, self._problem.potential
        energy = self._drifts.whole_energy(at)
        rise = _at_ghosts(energy, edges.inner, edges.ghost) - taken(energy, edges.inner)
        if valence := self._drifts.slopes.get(potential):
            inner = self._inner.potential(at)
            ghost = _at_ghosts(Dual(at.fields[potential], {potential: ONE}), edges.inner, edges.ghost)
            on_wall = inner + edges.reach * (ghost - inner)
            if self._voltage:
                on_wall = Dual(self._voltage(at.t) + at.bias[self._wall], {BIAS: ONE})
            rise = rise + valence * (on_wall - ghost)
        conductance = self._conductances * self._law(at) if self._law else self._conductances
        if (flows := self._drifts.flows(at)) is not None:
            rise = _with_flow(rise, np.sign(self._offsets) * edges.pick(flows), conductance)
        flux = _flux(conductance, self._inner.row(at, species), Dual(self._level(at.t), {}), rise)
        by, by_neighbours = self._inner.split(flux)
        by_bias = by.pop(BIAS, None)
        yield AtNodes({species: 1}, flux.value, by, edges.inner, self._wall, by_bias, by_neighbours)


def _at_ghosts(nodal: Dual, inner: Ints, ghost: Ints) -> Dual:
    """A value of all nodes at the ghost nodes, for places whose own nodes are the inner ones."""
    offsets = ghost - inner
    parts = [(1.0 * (offsets == offset), taken(nodal, ghost, offset)) for offset in np.unique(offsets).tolist()]
    return Dual.chained(nodal.value[ghost], parts)


class _ShortMiddles(Places):
    """Each field is the mean of its values at a short edge's ends. The electric field is that at the inner one."""

    def __init__(self, problem: Problem, inner: Ints, ghost: Ints) -> None:
        super().__init__(problem.geometry, problem.potential, inner, np.ones(len(inner), bool))
        self._ghost = ghost

    def row(self, at: Point, row: int) -> Dual:
        return (super().row(at, row) + _at_ghosts(Dual(at.fields[row], {row: ONE}), self.nodes, self._ghost)) / 2
