"""The Nernst-Planck equation: each species is stored in the liquid, diffuses, and migrates in the field."""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.limiter import DriftLimiter
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, AtNodes, Point, Term


class NernstPlanck(Term):
    """dn/dt + div N = 0,    N = -D (grad n + z n grad Phi),    for one species."""

    def __init__(self, problem: Problem, species: int) -> None:
        self._problem = problem
        self._species = species
        self._edges = problem.edges_of(species)[0]
        self._conductances = [problem.diffusivity[species] * edges.weights for edges in self._edges]
        self._limiters = [DriftLimiter(problem.geometry, edges) for edges in self._edges]
        self._limited_for: Floats | None = None
        self._limited = self._conductances

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, species) for species in range(problem.potential)]

    def storage(self, at: Point) -> Iterator[AtNodes]:
        volumes, species = self._problem.volumes, self._species
        yield AtNodes({species: 1}, volumes * at.fields[species], by={species: volumes})

    def residual(self, at: Point) -> Iterator[AlongEdges]:
        species, potential = self._species, self._problem.potential
        valence = self._problem.valence[species]
        density = at.fields[species]
        for edges, conductance in zip(self._edges, self._conductances_at(at.lagged), strict=True):
            rise = valence * edges.rise(at.fields[potential])
            along = scharfetter_gummel(conductance, edges.start(density), edges.end(density), rise)
            by_start = {species: along.by_start}
            by_end = {species: along.by_end}
            if valence:
                by_end[potential] = valence * along.by_rise
                by_start[potential] = -by_end[potential]
            yield AlongEdges(species, edges, along.flux, by_start, by_end)

    def lags(self, at: Point) -> bool:
        pairs = zip(self._conductances_at(at.lagged), self._conductances, strict=True)
        return any(limited is not plain for limited, plain in pairs)

    def _conductances_at(self, lagged: Floats | None) -> list[Floats]:
        """With the limiter's factors for these fields, which serve all iterations of a stage."""
        valence = self._problem.valence[self._species]
        if lagged is None or not valence:
            return self._conductances
        if lagged is not self._limited_for:
            self._limited_for = lagged
            self._limited = []
            for edges, limiter, plain in zip(self._edges, self._limiters, self._conductances, strict=True):
                factors = limiter.factors(lagged[self._species], valence * edges.rise(lagged[self._problem.potential]))
                self._limited.append(plain if factors is None else factors * plain)
        return self._limited

    def free_energy(self, at: Point) -> float:
        return mixing_energy(self._problem.volumes, at.fields[self._species])


def mixing_energy(volumes: Floats, density: Floats) -> float:
    """The integral of n (ln n - 1), for an ideal solution. A negative density counts as none."""
    present = np.maximum(density, 0)
    return float(volumes @ (present * (np.log(present + 1e-300) - 1)))
