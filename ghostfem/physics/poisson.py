"""Poisson's equation in the liquid. It has no storage: the field follows the charge at once."""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.control_volumes import Edges
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, AtNodes, Piece, Point, Term


class Displacement:
    """D = -eps grad Phi along edges, whose capacitances are eps times their weights."""

    def __init__(self, potential: int, edges: list[Edges], capacitances: list[Floats]) -> None:
        self._potential = potential
        self._parts = [(along, by_start, -by_start) for along, by_start in zip(edges, capacitances, strict=True)]

    def pieces(self, at: Point) -> Iterator[AlongEdges]:
        potential = self._potential
        for edges, by_start, by_end in self._parts:
            displacement = by_end * edges.rise(at.fields[potential])
            yield AlongEdges(potential, edges, displacement, {potential: by_start}, {potential: by_end})

    def energy(self, at: Point) -> float:
        """The integral of eps |grad Phi|^2 / 2."""
        potential = at.fields[self._potential]
        return sum(float(capacitance @ edges.rise(potential) ** 2) / 2 for edges, capacitance, _ in self._parts)


class Poisson(Term):
    """div D = sum z n + fixed charge. What D carries out through a wall is minus the charge on that wall.

    A permittivity or a fixed charge that is a law is left to `electric_laws`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        all_edges = [] if problem.permittivities.is_law else problem.geometry.edges
        pairs = zip(problem.permittivities.on_edges, all_edges, strict=False)
        self._displacement = problem.keep(
            "displacement",
            lambda: Displacement(problem.potential, all_edges, [eps * edges.weights for eps, edges in pairs]),
        )
        self._has_fixed_charge = "physics.fixed_charge" not in problem.case.laws
        ions = np.flatnonzero(problem.valence).tolist()
        self._charge_by_density = {ion: problem.valence[ion] * problem.volumes for ion in ions}

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.case.physics.migration else []

    def residual(self, at: Point) -> Iterator[Piece]:
        problem = self._problem
        yield from self._displacement.pieces(at)
        charge = problem.volumes * problem.charge(
            at.fields[: problem.potential], at.t, with_fixed=self._has_fixed_charge
        )
        yield AtNodes({problem.potential: -1}, charge, by=self._charge_by_density)

    def free_energy(self, at: Point) -> float:
        return self._displacement.energy(at)
