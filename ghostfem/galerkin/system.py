"""A stage's linear system, with its fixed unknowns, its gauge and its background charge."""

from collections.abc import Iterable

from ghostfem.arrays import Bools, Floats
from ghostfem.galerkin.stencils import CENTRE
from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.linalg.stencil import BlockStencil, Pair, Reach
from ghostfem.physics.problem import Problem
from ghostfem.system.bordering import meet_conditions
from ghostfem.system.gauge import Gauge
from ghostfem.system.linear_step import BORDER_REDUCTION, solving


class LinearSystem:
    """The caller fills `matrix`, which has these pairs. `fixed` (fields, nodes) marks unknowns that stay."""

    def __init__(self, problem: Problem, pairs: Iterable[Pair], fixed: Bools, work: Work) -> None:
        from ghostfem.linalg.grid_solver import StencilSolver

        self._pockets = problem.pockets
        self.matrix = BlockStencil(problem.grid.shape, dict.fromkeys(pairs, Reach.CELLS))
        self.solver = StencilSolver(problem.case.method.linear_solver, problem.grid.lines, fixed, work)

    def solve(self, right_side: Floats, accuracy: Accuracy) -> Floats:
        with solving(right_side):
            self.solver.load(self.matrix)
            return self.solver.solve(right_side, accuracy)

    def solve_gauged(self, right_side: Floats, accuracy: Accuracy, gauge: Gauge, charges: Floats) -> Floats:
        """The same where the last field is the potential. The unknowns before it carry these charges."""
        right_side = gauge.neutralised(right_side, charges)
        last = self.matrix.fields - 1
        pins = self.matrix.positions((last, last), CENTRE, gauge.pins)
        unpinned = self.matrix.flat[pins]
        self.matrix.flat[pins] += gauge.penalties
        precisely = Accuracy(accuracy.weights, 0.0, BORDER_REDUCTION)
        try:
            solution = self.solve(right_side, accuracy)
            with solving(solution):
                conditions = gauge.conditions(self.matrix.fields)
                return meet_conditions(solution, conditions, lambda b: self.solver.solve(b, precisely), self._pockets)
        finally:
            self.matrix.flat[pins] = unpinned
