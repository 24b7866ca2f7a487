"""The Nernst-Planck flux: each species diffuses, and drifts."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.drift import Drifts
from ghostfem.physics.limiter import STEEP, DriftLimiter
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, Piece, Point, Term

# Up to so many nodes, like species share their arrays, which saves calls. Beyond, that would only take memory.
_SMALL_GRID = 3_000


class NernstPlanck(Term):
    """N = -D (grad n + n grad psi) + n u,    for some species. `drift` has psi and u.

    Arrays along edges have a row for each of those species.
    """

    is_transport = True

    def __init__(self, problem: Problem, species: list[int]) -> None:
        self._problem = problem
        self._species = species
        self._rows = slice(species[0], species[0] + 1) if len(species) == 1 else np.array(species)
        self._edges = [problem.edges_of(one)[0] for one in species]
        self._axes = problem.geometry.edges
        self._limited_for: Floats | None = None
        self._limited: list[Floats] = []

    @cached_property
    def _conductances(self) -> list[Floats]:
        key = ("conductances", *self._species, *(along for edges in self._edges for along in edges))
        return self._problem.keep(key, lambda: [self._conductances_along(axis.axis) for axis in self._axes])

    def _conductances_along(self, axis: int) -> Floats:
        pairs = zip(self._species, self._edges, strict=True)
        return np.array([self._problem.diffusivities[one].on_edges[axis] * edges[axis].weights for one, edges in pairs])

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        groups = [[species] for species in range(problem.species)]
        if problem.grid.size <= _SMALL_GRID:
            is_ion = problem.valence[: problem.species] != 0
            groups = [np.flatnonzero(is_ion).tolist(), np.flatnonzero(~is_ion).tolist()]
        groups = [[one for one in species if one not in problem.moved_by_law] for species in groups]
        return [cls(problem, species) for species in groups if species]

    def meet(self, terms: Sequence[Term]) -> None:
        self._drifts = [Drifts(terms, species) for species in self._species]
        self.is_linear = not any(self._drifts)

    def residual(self, at: Point) -> Iterator[Piece]:
        densities = at.fields[self._rows]
        if self.is_linear:
            yield from self._diffusion(densities)
            return
        rises = self._rises(at.fields, at)
        for axis, conductances, rise in zip(self._axes, self._conductances_at(at), rises, strict=True):
            along = scharfetter_gummel(conductances, axis.start(densities), axis.end(densities), rise)
            for row, species in enumerate(self._species):
                by_start, by_end = {species: along.by_start[row]}, {species: along.by_end[row]}
                for field, slope in self._drifts[row].slopes.items():
                    by_end[field] = slope * along.by_rise[row]
                    by_start[field] = -by_end[field]
                yield AlongEdges(species, self._edges[row][axis.axis], along.flux[row], by_start, by_end)

    def _diffusion(self, densities: Floats) -> Iterator[AlongEdges]:
        is_vast = self._problem.grid.is_vast
        for axis in self._axes:
            by_start = self._conductances_along(axis.axis) if is_vast else self._conductances[axis.axis]
            by_end = -by_start
            fluxes = by_end * axis.rise(densities)
            for row, species in enumerate(self._species):
                edges = self._edges[row][axis.axis]
                yield AlongEdges(species, edges, fluxes[row], {species: by_start[row]}, {species: by_end[row]})

    def _rises(self, fields: Floats, at: Point) -> list[Floats]:
        """The rise of psi along the edges of each axis. A flow counts as a fall of flow / conductance."""
        energies = np.array([drifts.energy(fields, at.t) for drifts in self._drifts])
        rises = [axis.rise(energies) for axis in self._axes]
        for row, drifts in enumerate(self._drifts):
            for rise, flow, plain in zip(rises, drifts.flows(at) or (), self._conductances, strict=False):
                rise[row] -= np.divide(flow, plain[row], out=np.zeros_like(flow), where=plain[row] > 0)
        return rises

    def lags(self, at: Point) -> bool:
        if self.is_linear:
            return False
        pairs = zip(self._conductances_at(at), self._conductances, strict=True)
        return self._problem.ranks.any(any(limited is not plain for limited, plain in pairs))

    @cached_property
    def _limiters(self) -> list[list[DriftLimiter]]:
        return [[DriftLimiter(self._problem.geometry, along) for along in edges] for edges in self._edges]

    def _conductances_at(self, at: Point) -> list[Floats]:
        """With the limiter's factors for the lagged fields, which serve all iterations of a step."""
        if at.lagged is None or self.is_linear:
            return self._conductances
        if at.lagged is not self._limited_for:
            self._limited_for = at.lagged
            rises = self._rises(at.lagged, at)
            self._limited = [self._limited_along(axis, rise, at.lagged) for axis, rise in enumerate(rises)]
        return self._limited

    def _limited_along(self, axis: int, rises: Floats, fields: Floats) -> Floats:
        plain = limited = self._conductances[axis]
        for row in np.flatnonzero(self._problem.ranks.max(np.abs(rises).max(axis=1)) > STEEP):
            factors = self._limiters[row][axis].factors(fields[self._species[row]], rises[row])
            if factors is not None:
                limited = plain.copy() if limited is plain else limited
                limited[row] *= factors
        return limited
