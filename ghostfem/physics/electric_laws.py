"""The parts of Poisson's equation that the case states as laws. Each takes the place of its plain counterpart."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ghostfem.errors import CaseError
from ghostfem.physics.dual import ONE, Dual
from ghostfem.physics.law import Law
from ghostfem.physics.places import Middles, Nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Surface
from ghostfem.physics.term import AtNodes, Piece, Point, Term
from ghostfem.physics.wall_places import OnWall
from ghostfem.physics.walls import WallConditions


class PermittivityLaw(Term):
    """D = -eps(c, Phi, |grad Phi|) grad Phi, with eps taken in the middle of each edge."""

    has_law = True

    def __init__(self, problem: Problem) -> None:
        geometry, physics = problem.geometry, problem.case.physics
        for name, wall in problem.walls.items():
            if wall.potential and not (wall.wall.is_side or wall.has_no_layer):
                raise CaseError(
                    "an electrode on a shape cannot yet meet a permittivity that depends on the solution; put it on a "
                    "side of the box, with domain.symmetry for a sphere or a wire",
                    f"boundary.{name}",
                )
        self._potential = problem.potential
        self._parts = []
        for edges in geometry.edges:
            middles = Middles(geometry, problem.potential, edges)
            law = Law(problem, f"physics.{physics.permittivity_key}", middles, 1 / physics.scaled(1.0), "positive")
            self._parts.append((edges, middles, law))

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.permittivities.is_law and problem.unknowns.has_field else []

    def residual(self, at: Point) -> Iterator[Piece]:
        row = self._potential
        for edges, middles, permittivity in self._parts:
            rise = Dual(edges.rise(at.fields[row]), {row: -1.0, (row, edges.stride): ONE})
            yield from middles.pieces(permittivity(at) * rise * -edges.weights, row)

    def free_energy(self, at: Point) -> float:
        """The integral of eps |grad Phi|^2 / 2, with eps as it is now."""
        potential = at.fields[self._potential]
        return sum(float(eps(at).value * one.weights @ one.rise(potential) ** 2) / 2 for one, _, eps in self._parts)


class FixedChargeLaw(Term):
    """div D = ... + fixed charge(c, Phi, |grad Phi|, x, t)."""

    has_law = True

    def __init__(self, problem: Problem) -> None:
        self._potential = problem.potential
        self._nodes = Nodes(problem.geometry, problem.potential)
        self.charge = Law(problem, "physics.fixed_charge", self._nodes)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if "physics.fixed_charge" in problem.case.laws else []

    def residual(self, at: Point) -> Iterator[AtNodes]:
        yield self._nodes.piece(self.charge(at), {self._potential: -1})


class SurfaceChargeLaw(Term):
    """eps dPhi/dn = sigma(c, Phi, |grad Phi|, x, t), as on a wall whose groups dissociate."""

    has_law = True

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self._conditions = conditions

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        walls = problem.walls.values()
        return [cls(problem, wall) for wall in walls if wall.surface_charge and wall.surface_charge.field.state]

    def meet(self, terms: Sequence[Term]) -> None:
        problem, wall, stated = self._problem, self._conditions.wall, self._conditions.surface_charge
        assert stated
        has_area = np.flatnonzero(wall.areas > 0)
        surface = Surface(problem, self._conditions, terms, (wall.nodes[has_area], wall.areas[has_area]))
        self._places = OnWall(problem, surface)
        self.charge = Law(problem, stated.field.key, self._places, stated.unit)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        yield self._places.piece(self.charge(at), {self._problem.potential: -1})
