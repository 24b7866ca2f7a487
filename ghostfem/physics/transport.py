"""The Nernst-Planck equation: each species is stored in the liquid, diffuses, and drifts."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.drift import Drifts
from ghostfem.physics.limiter import STEEP, DriftLimiter
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, AtNodes, Point, Term


class NernstPlanck(Term):
    """dn/dt + div N = 0,    N = -D (grad n + n grad psi) + n u,    for one species. `drift` has psi and u."""

    def __init__(self, problem: Problem, species: int) -> None:
        self._problem = problem
        self._species = species
        self._edges = problem.edges_of(species)[0]
        diffusivities = problem.diffusivities[species].on_edges
        pairs = zip(diffusivities, self._edges, strict=True)
        self._conductances = problem.keep(
            ("conductances", species, *self._edges), lambda: [along * edges.weights for along, edges in pairs]
        )
        self._limited_for: Floats | None = None
        self._limited = self._conductances

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, species) for species in range(problem.species)]

    def meet(self, terms: Sequence[Term]) -> None:
        self._drifts = Drifts(terms, self._species)

    def storage(self, at: Point) -> Iterator[AtNodes]:
        volumes, species = self._problem.volumes, self._species
        yield AtNodes({species: 1}, volumes * at.fields[species], by={species: volumes})

    def residual(self, at: Point) -> Iterator[AlongEdges]:
        species = self._species
        density = at.fields[species]
        rises = self._rises(at.fields, at.t)
        for axis, (edges, conductance) in enumerate(zip(self._edges, self._conductances_at(at), strict=True)):
            if rises is None:
                flux = -conductance * edges.rise(density)
                yield AlongEdges(species, edges, flux, {species: conductance}, {species: -conductance})
                continue
            along = scharfetter_gummel(conductance, edges.start(density), edges.end(density), rises[axis])
            by_end = {field: slope * along.by_rise for field, slope in self._drifts.slopes.items()}
            by_start = {field: -slopes for field, slopes in by_end.items()}
            yield AlongEdges(
                species, edges, along.flux, {species: along.by_start} | by_start, {species: along.by_end} | by_end
            )

    def _rises(self, fields: Floats, t: float) -> list[Floats] | None:
        """The rise of psi along each edge, or None if nothing drifts. A flow counts as a fall of flow / conductance."""
        energy, flows = self._drifts.energy(fields, t), self._drifts.flows(t)
        if flows is None:
            return None if energy is None else [edges.rise(energy) for edges in self._edges]
        return [
            (0 if energy is None else edges.rise(energy))
            - np.divide(flow, plain, out=np.zeros_like(flow), where=plain > 0)
            for edges, flow, plain in zip(self._edges, flows, self._conductances, strict=True)
        ]

    def lags(self, at: Point) -> bool:
        pairs = zip(self._conductances_at(at), self._conductances, strict=True)
        return any(limited is not plain for limited, plain in pairs)

    @cached_property
    def _limiters(self) -> list[DriftLimiter]:
        return [DriftLimiter(self._problem.geometry, edges) for edges in self._edges]

    def _conductances_at(self, at: Point) -> list[Floats]:
        """With the limiter's factors for the lagged fields, which serve all iterations of a step."""
        if at.lagged is None:
            return self._conductances
        if at.lagged is not self._limited_for:
            self._limited_for = at.lagged
            self._limited = list(self._conductances)
            for axis, rise in enumerate(self._rises(at.lagged, at.t) or ()):
                is_steep = max(rise.max(), -rise.min()) > STEEP
                factors = self._limiters[axis].factors(at.lagged[self._species], rise) if is_steep else None
                if factors is not None:
                    self._limited[axis] = factors * self._conductances[axis]
        return self._limited

    def free_energy(self, at: Point) -> float:
        return mixing_energy(self._problem.volumes, at.fields[self._species])


def mixing_energy(volumes: Floats, density: Floats) -> float:
    """The integral of n (ln n - 1), for an ideal solution. A negative density counts as none."""
    present = np.maximum(density, 0)
    return float(volumes @ (present * (np.log(present + 1e-300) - 1)))
