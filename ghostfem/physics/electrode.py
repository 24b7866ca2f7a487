"""A wall at a given potential V, perhaps behind a Stern layer:    Phi + stern_length dPhi/dn = V.

The normal n points out of the liquid, and the wall carries the charge eps dPhi/dn.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.wall import RobinCondition
from ghostfem.physics.dielectric import permittivities_at
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Dirichlet, Neighbours, Point, Term
from ghostfem.physics.walls import WallConditions


def electrodes(problem: Problem, *, on_side: bool) -> list[WallConditions]:
    walls = [conditions for conditions in problem.walls.values() if not (conditions.is_thin or conditions.has_no_layer)]
    return [conditions for conditions in walls if conditions.potential and conditions.wall.is_side == on_side]


class SideElectrode(Term):
    """Phi = V at the nodes of a side of the box."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        assert conditions.potential
        wall = conditions.field_wall
        voltage = conditions.potential.at(wall.held_points)
        self._condition = Dirichlet(problem.potential, conditions.index, wall.held_nodes, voltage, follows_bias=True)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, side) for side in electrodes(problem, on_side=True) if not side.stern_length]

    def dirichlet(self) -> Iterator[Dirichlet]:
        yield self._condition


class SternLayer(Term):
    """A capacitor between a side of the box and the liquid:    sigma = (eps / stern_length) (V - Phi)."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        assert conditions.potential
        self._potential = problem.potential
        self._conditions = conditions
        self._capacitance = conditions.wall.load(conditions.capacitances)
        self._voltage = conditions.mean_of(conditions.potential)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, side) for side in electrodes(problem, on_side=True) if side.stern_length]

    def _both_sides(self, at: Point) -> tuple[Floats, Floats]:
        """The potentials of the electrode and of the liquid."""
        conditions = self._conditions
        return self._voltage(at.t) + at.bias[conditions.index], at.fields[self._potential, conditions.wall.nodes]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        voltage, liquid = self._both_sides(at)
        yield AtNodes(
            into={self._potential: -1},
            value=self._capacitance * (voltage - liquid),
            by={self._potential: -self._capacitance},
            by_bias=self._capacitance,
            nodes=self._conditions.wall.nodes,
            wall=self._conditions.index,
        )

    def free_energy(self, at: Point) -> float:
        """The capacitor's energy, less the work of the source that charged it."""
        voltage, liquid = self._both_sides(at)
        charge = self._capacitance * (voltage - liquid)
        return float(charge @ (voltage - liquid) / 2 - charge @ voltage)


class CutElectrode(Term):
    """The condition on a wall that cuts cells, by Nitsche's method, for any Stern length down to zero."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        assert conditions.potential
        self._potential = problem.potential
        self._index = conditions.index
        self._wall = wall = conditions.field_wall
        self._voltage = conditions.potential.at(wall.points)
        self._permittivity, lengths = conditions.permittivities, conditions.stern_lengths
        if problem.case.domain.dielectrics:
            self._permittivity = permittivities_at(problem, wall)
            lengths = np.full(len(wall.points), conditions.stern_length)
        self._robin = RobinCondition(wall, lengths, problem.field_geometry.cell_laplacians)
        self._matrix = self._robin.matrix(self._permittivity)
        entries = self._matrix.tocoo()
        rows = entries.row.astype(np.intp)
        self._by_potential = Neighbours(problem.potential, rows, wall.nodes[entries.col], entries.data)
        self._by_bias = -self._robin.load(self._permittivity, np.ones(len(wall.points)))

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        walls = [] if problem.permittivities.is_law else electrodes(problem, on_side=False)
        return [cls(problem, conditions) for conditions in walls]

    def _both_sides(self, at: Point) -> tuple[Floats, Floats]:
        """The potentials of the electrode, at its points, and of the liquid, at its nodes."""
        return self._voltage(at.t) + at.bias[self._index], at.fields[self._potential, self._wall.nodes]

    def _displacement(self, voltage: Floats, liquid: Floats) -> Floats:
        return self._matrix @ liquid - self._robin.load(self._permittivity, voltage)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        yield AtNodes(
            into={self._potential: 1},
            value=self._displacement(*self._both_sides(at)),
            by_neighbours=[self._by_potential],
            by_bias=self._by_bias,
            nodes=self._wall.nodes,
            wall=self._index,
        )

    def free_energy(self, at: Point) -> float:
        """The energy of the wall's terms, less the work of the source."""
        voltage, liquid = self._both_sides(at)
        charge = self._robin.flux(self._permittivity, liquid, voltage)
        return float(liquid @ self._displacement(voltage, liquid) - charge @ voltage) / 2
