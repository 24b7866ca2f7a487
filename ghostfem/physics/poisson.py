"""Poisson's equation in the liquid. It has no storage: the field follows the charge at once."""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, AtNodes, Piece, Point, Term


class Poisson(Term):
    """div D = sum z n + fixed charge,    with the displacement field D = -eps grad Phi.

    What D carries out through a wall is minus the charge on that wall.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._capacitances = [problem.permittivity * edges.weights for edges in problem.geometry.edges]
        self._opposites = [-capacitance for capacitance in self._capacitances]
        ions = np.flatnonzero(problem.valence).tolist()
        self._charge_by_density = {ion: problem.valence[ion] * problem.volumes for ion in ions}

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)]

    def residual(self, at: Point) -> Iterator[Piece]:
        problem = self._problem
        potential = problem.potential
        for edges, by_start, by_end in zip(problem.geometry.edges, self._capacitances, self._opposites, strict=True):
            displacement = by_end * edges.rise(at.fields[potential])
            yield AlongEdges(potential, edges, displacement, {potential: by_start}, {potential: by_end})
        charge = problem.volumes * problem.charge(at.fields[:potential], at.t)
        yield AtNodes({potential: -1}, charge, by=self._charge_by_density)

    def free_energy(self, at: Point) -> float:
        """The integral of eps |grad Phi|^2 / 2."""
        potential = at.fields[self._problem.potential]
        pairs = zip(self._problem.geometry.edges, self._capacitances, strict=True)
        return sum(float(capacitance @ edges.rise(potential) ** 2) / 2 for edges, capacitance in pairs)
