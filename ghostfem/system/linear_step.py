"""Newton's step for the summed equations: the linear solve, and the projection that makes an inexact one conserve."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.linalg.flux_form import FluxFormMatrix, FluxFormVector, NodeBlock
from ghostfem.linalg.indexed import Matrix
from ghostfem.linalg.interface import Accuracy, FluxFormSolver, LinearSolveError, Work
from ghostfem.linalg.solvers import flux_form_solver
from ghostfem.physics.problem import Problem
from ghostfem.system.bordering import Condition, meet_conditions, solve_in_each_pocket
from ghostfem.system.gauge import Gauge
from ghostfem.system.linearisation import Linear

# The solutions for a border's columns may nearly cancel, so they are found this accurately.
BORDER_REDUCTION = 1e-10
_NOT_FINITE = "the fields are no longer finite"


def _failure(error: LinearSolveError) -> StepError:
    return StepError(f"the linear solve failed ({error})")


@contextmanager
def solving(right_side: Numbers) -> Iterator[None]:
    """Turns a right side that is not finite, and a failed linear solve, into a StepError."""
    if not np.isfinite(right_side.sum()):
        raise StepError(_NOT_FINITE)
    try:
        yield
    except LinearSolveError as error:
        raise _failure(error) from None


class LinearStep:
    """Solves linear systems for all of a problem's rows, or for its potential alone.

    `fixed` (fields, nodes) marks the unknowns that stay. So do the rows that have no equation.
    """

    def __init__(self, problem: Problem, fixed: Bools, work: Work, *, is_shared: bool = False) -> None:
        self._problem = problem
        self.fixed = fixed
        self._has_fixed = fixed.any(axis=1)
        self._solved = min(problem.unknowns.solved.stop, len(fixed))
        self._work = work
        method = problem.case.method.linear_solver

        def new_solver() -> tuple[FluxFormSolver, Work]:
            counts = Work()
            return flux_form_solver(method, problem.grid.lines, fixed[: self._solved], counts, problem.network), counts

        # A solver's work space takes long to set up, so the points of a sweep use the same one.
        key = ("solver", method, self._solved, np.packbits(fixed).tobytes())
        self.solver, self._counts = problem.share(key, new_solver) if is_shared else new_solver()

    def load(self, matrix: Matrix, units: Floats, gauge: Gauge, penalties: Sequence[NodeBlock] = ()) -> None:
        """Take the matrix for the solves that follow, with the gauge's penalty and any others that make it regular.

        Args:
            units: The size of each unknown. For a density it is the density itself: across a double layer relative
                changes stay smooth, as multigrid needs, while the densities span decades.
        """
        self._gauge = gauge
        if gauge:
            potential = len(units) - 1
            penalties = [*penalties, NodeBlock(potential, potential, gauge.pins, gauge.penalties)]
        if penalties:
            matrix = matrix + FluxFormMatrix(node_blocks=list(penalties))
        if not (self.solver.is_exact or math.isfinite(self._problem.ranks.sum(units.sum()))):
            raise StepError(_NOT_FINITE)
        try:
            self.solver.load(matrix, units[: self._solved])
        except LinearSolveError as error:
            raise _failure(error) from None

    def step(
        self, residual: FluxFormVector, accuracy: Accuracy, charges: Floats, conditions: Sequence[Condition] = ()
    ) -> Numbers:
        """x with residual + matrix x = 0 at the free unknowns, on which no penalty acts; or raise StepError.

        `charges` are those of `Gauge.neutralised`. An exact solver may return values that are not finite.
        """
        if self._gauge:
            residual = FluxFormVector(self._gauge.neutralised(residual.nodal, charges), residual.fluxes)
            conditions = [*conditions, *self._gauge.conditions(len(residual.nodal))]
        step = self._solution(residual, accuracy)
        np.negative(step, out=step)
        if not conditions:
            return step
        precisely = accuracy.precisely(BORDER_REDUCTION)
        pockets = self._problem.pockets
        return meet_conditions(step, conditions, lambda b: self._solution(FluxFormVector(b), precisely), pockets)

    def _solution(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        count, shape = self._solved, right_side.nodal.shape
        right_side = right_side.first(count)
        if not self.solver.is_exact:
            accuracy = replace(accuracy, weights=accuracy.weights[:count])
            if not np.isfinite(self._problem.ranks.sum(right_side.total.sum())):
                raise StepError(_NOT_FINITE)
        try:
            solution = self.solver.solve(right_side, accuracy)
        except LinearSolveError as error:
            raise _failure(error) from None
        finally:
            self._work.take_from(self._counts)
        if count == shape[0]:
            return solution
        whole = np.zeros(shape, solution.dtype)
        whole[:count] = solution
        return whole

    def conserve(
        self, linear: Linear, step: Floats, bias_step: Floats, densities: Floats, applies: Bools | bool = True
    ) -> tuple[Floats, Floats]:
        """Make an inexact step balance each species over each pocket, as an exact one would.

        Each species is scaled by the factor with which the linearised residual sums to zero over its free nodes.
        That is one more, very coarse, correction of the solve. It knows nothing of what the amounts should be, so it
        keeps what a reaction makes, and cannot hide a term that leaks.

        Args:
            densities: Those after the step.
            applies: (species, pockets): where to do this.

        Returns:
            What to add to the step, and the linearised residual that then remains. That is right at the fixed nodes,
            and in its sums.
        """
        # Fluxes along edges change no sum, unless some of them end on fixed nodes.
        has_fixed = self._has_fixed
        linear = linear.for_sums(has_fixed)
        remainder = (linear.vector + linear.after(step, bias_step)).with_fluxes_of(has_fixed).total
        projection = np.zeros_like(step)
        species, pockets = self._problem.unknowns.species, self._problem.pockets
        if not species.stop:
            return projection, remainder
        is_free = ~self.fixed[species]
        directions = densities[species] * is_free
        responses = [linear.along(*pair).with_fluxes_of(has_fixed).total for pair in enumerate(directions)]
        slopes = np.stack([pockets.sum(response[species] * is_free) for response in responses], axis=1)
        excess = pockets.sum(remainder[species] * is_free)
        is_present = np.einsum("ssp->sp", slopes) > 0
        applies = is_present & (applies if isinstance(applies, bool) else applies[species])
        factors = pockets.spread(np.maximum(solve_in_each_pocket(slopes, -excess, applies), -1))
        projection[species] = factors * directions
        for response, factor in zip(responses, factors, strict=True):
            remainder += factor * response
        return projection, remainder
