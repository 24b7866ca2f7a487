"""The parts of Poisson's equation that the case states as laws. Each takes the place of its plain counterpart."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError
from ghostfem.physics.dual import ONE, Dual
from ghostfem.physics.electrode import CutElectrode, electrodes
from ghostfem.physics.law import Law
from ghostfem.physics.places import Middles, Nodes, Places
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Surface
from ghostfem.physics.term import AtNodes, Neighbours, Piece, Point, Term
from ghostfem.physics.wall_places import OnWall
from ghostfem.physics.walls import WallConditions


def _permittivity(problem: Problem, places: Places) -> Law:
    physics = problem.case.physics
    return Law(problem, f"physics.{physics.permittivity_key}", places, 1 / physics.scaled(1.0), "positive")


def _all_over(problem: Problem, conditions: WallConditions, terms: Sequence[Term]) -> OnWall:
    """Each node that has a share of a wall, with the values on that share."""
    wall = conditions.wall
    return OnWall(
        problem, Surface(problem, conditions, terms, (wall.nodes[wall.areas > 0], wall.areas[wall.areas > 0]))
    )


def _cut_electrodes(problem: Problem) -> list[WallConditions]:
    """Those on shapes, if the permittivity is a law."""
    walls = electrodes(problem, on_side=False) if problem.permittivities.is_law else []
    if walls and problem.case.domain.dielectrics:
        raise CaseError(
            "an electrode on a shape cannot be in a case with both a dielectric solid and a permittivity that depends "
            "on the solution; put it on a side of the box",
            f"boundary.{walls[0].name}",
        )
    return walls


class PermittivityLaw(Term):
    """D = -eps(c, Phi, |grad Phi|) grad Phi, with eps taken in the middle of each edge."""

    has_law = True

    def __init__(self, problem: Problem) -> None:
        geometry = problem.geometry
        self._potential = problem.potential
        all_middles = [Middles(geometry, problem.potential, edges) for edges in geometry.edges]
        self._parts = [
            (edges, middles, _permittivity(problem, middles))
            for edges, middles in zip(geometry.edges, all_middles, strict=True)
        ]
        self._at_nodes = _permittivity(problem, Nodes(geometry, problem.potential, with_ghosts=False))

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.permittivities.is_law and problem.unknowns.has_field else []

    def residual(self, at: Point) -> Iterator[Piece]:
        row = self._potential
        for edges, middles, permittivity in self._parts:
            rise = Dual(edges.rise(at.fields[row]), {row: -1.0, (row, edges.stride): ONE})
            yield from middles.pieces(permittivity(at) * rise * -edges.weights, row)

    def check_laws(self, at: Point) -> None:
        """The extremes of a concentration lie at the nodes, where the flux does not look."""
        self._at_nodes(at)
        super().check_laws(at)

    def free_energy(self, at: Point) -> float:
        """The integral of eps |grad Phi|^2 / 2, with eps as it is now."""
        potential = at.fields[self._potential]
        return sum(float(eps(at).value * one.weights @ one.rise(potential) ** 2) / 2 for one, _, eps in self._parts)


class CutElectrodeByLaw(CutElectrode):
    """Nitsche's terms for a bare electrode, each multiplied by the permittivity at its node over the typical one."""

    has_law = True

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        super().__init__(problem, conditions)
        self._problem = problem
        self._conditions = conditions

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, conditions) for conditions in _cut_electrodes(problem) if not conditions.stern_length]

    def meet(self, terms: Sequence[Term]) -> None:
        self._places = _all_over(self._problem, self._conditions, terms)
        self._law = _permittivity(self._problem, self._places)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        (plain,), wall, slopes = super().residual(at), self._wall, self._by_potential
        has_area = wall.areas > 0
        ratio = self._law(at) / self._problem.permittivity
        factors = np.ones(len(wall.nodes))
        factors[has_area] = ratio.value
        by_potential = replace(slopes, slopes=factors[slopes.entries] * slopes.slopes)
        yield replace(plain, value=factors * plain.value, by_neighbours=[by_potential], by_bias=factors * self._by_bias)
        by_law = (ratio - ratio.value) * (plain.value[has_area] / wall.areas[has_area])
        yield self._places.piece(by_law, plain.into)


class CutSternLayer(Term):
    """sigma = C (V - Phi) on a shape. It holds for any permittivity of the liquid, which Nitsche's terms would need."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        assert conditions.potential
        self._potential = problem.potential
        self._index = conditions.index
        self._wall = wall = conditions.wall
        self._capacitances = conditions.capacitances
        self._voltage = conditions.potential.at(wall.points)
        entries = (wall.values.T @ wall.values.multiply((wall.weights * self._capacitances)[:, None])).tocoo()
        self._by_potential = Neighbours(
            self._potential, entries.row.astype(np.intp), wall.nodes[entries.col], -entries.data
        )

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, conditions) for conditions in _cut_electrodes(problem) if conditions.stern_length]

    def _both_sides(self, at: Point) -> tuple[Floats, Floats]:
        """The potentials of the electrode and of the liquid, at the wall's points."""
        return self._voltage(at.t) + at.bias[self._index], self._wall.values @ at.fields[
            self._potential, self._wall.nodes
        ]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        wall, (voltage, liquid) = self._wall, self._both_sides(at)
        charge, by_bias = wall.load(self._capacitances * (voltage - liquid)), wall.load(self._capacitances)
        yield AtNodes({self._potential: -1}, charge, {}, wall.nodes, self._index, by_bias, [self._by_potential])

    def free_energy(self, at: Point) -> float:
        """The capacitor's energy, less the work of the source that charged it."""
        voltage, liquid = self._both_sides(at)
        return float(self._wall.weights * self._capacitances @ (liquid**2 - voltage**2)) / 2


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
        problem, stated = self._problem, self._conditions.surface_charge
        assert stated
        self._places = _all_over(problem, self._conditions, terms)
        self.charge = Law(problem, stated.field.key, self._places, stated.unit)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        yield self._places.piece(self.charge(at), {self._problem.potential: -1})
