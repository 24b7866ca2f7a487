"""What the liquid stores of each species."""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term


class Accumulation(Term):
    """S = volume n."""

    is_linear = True

    def __init__(self, problem: Problem) -> None:
        self._volumes = problem.volumes
        self._count = problem.species

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)]

    def storage(self, at: Point) -> Iterator[AtNodes]:
        for species in range(self._count):
            yield AtNodes({species: 1}, self._volumes * at.fields[species], by={species: self._volumes})

    def free_energy(self, at: Point) -> float:
        return mixing_energy(self._volumes, at.fields[: self._count])


def mixing_energy(volumes: Floats, densities: Floats) -> float:
    """The integral of sum n (ln n - 1), for an ideal solution. A negative density counts as none."""
    present = np.maximum(densities, 1e-300)
    return float(((present * (np.log(present) - 1)) @ volumes).sum())
