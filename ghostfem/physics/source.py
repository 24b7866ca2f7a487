"""A species' source in the liquid, as the case states it."""

from collections.abc import Iterable, Iterator

from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term


class Source(Term):
    """dn/dt = ... + source(x, t)."""

    def __init__(self, problem: Problem, species: int) -> None:
        self._species = species
        self._volumes = problem.volumes
        self._source = problem.sources[species]

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, species) for species in problem.sources]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        yield AtNodes({self._species: -1}, self._volumes * self._source(at.t))
