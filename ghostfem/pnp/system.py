"""Linear systems for a correction, with the wall-fixed unknowns, the gauge and the background charge dealt with."""

from collections.abc import Sequence

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.linalg.choice import linear_solver
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.stencil import CENTRE, BlockStencil
from ghostfem.pnp.problem import Problem
from ghostfem.stepping.stepper import StepError

# Weak enough that smooth errors hardly feel the pin, which would slow multigrid down.
_PIN_STRENGTH = 0.01


def arrow_pairs(species: int) -> list[tuple[int, int]]:
    """Each species is coupled to itself and to the potential, which comes last."""
    return [pair for s in range(species) for pair in ((s, s), (s, species), (species, s))] + [(species, species)]


class System:
    """The caller fills `matrix`. `fixed` (fields, rows, columns) marks unknowns that take no correction."""

    def __init__(
        self, problem: Problem, pairs: Sequence[tuple[int, int]], points: int, fixed: Bools, work: Work
    ) -> None:
        self.problem, self._fixed = problem, fixed if fixed.any() else None
        self.matrix = BlockStencil(problem.shape, pairs, points)
        grid = problem.cut.grid
        self.solver = linear_solver(problem.case.method.linear_solver, grid.x, grid.y, work)

    def correction(self, residual: Floats, accuracy: Accuracy) -> Floats:
        """What to subtract from the unknowns to cancel the residual."""
        if not np.isfinite(residual.sum()):
            raise StepError("the fields are no longer finite")
        if self._fixed is not None:
            self.matrix.remove(self._fixed)
            residual = np.where(self._fixed, 0, residual)
        try:
            return self.solver.solve(self.matrix, residual, accuracy)
        except LinearSolveError as error:
            raise StepError(f"the linear solve failed ({error})") from None


class GaugedSystem(System):
    """A system whose last field is the potential, which floating pockets leave free by a constant.

    There, one node is tied to zero by a spring, and the background is chosen so that the spring stays slack.
    A dense row for the mean would ruin both the factorisation and the smoother.
    """

    charges: Floats  # of the unknowns before the potential; the caller sets it

    def begin(self, conductance: Floats, *, hard: bool = False) -> Ints:
        """Start on a new step, whose potential has this diagonal. Returns each pocket's best-conducting node."""
        self.solver.refresh(hard=hard)
        self._peaks = self.problem.pockets.peaks(conductance)
        self._pins = np.unravel_index(self._peaks[self.problem.floating], self.problem.shape)
        self._springs = _PIN_STRENGTH * conductance[self._pins]
        return self._peaks

    def correction(self, residual: Floats, accuracy: Accuracy) -> Floats:
        problem, pockets = self.problem, self.problem.pockets
        if not problem.floating.any():
            return super().correction(residual, accuracy)
        # Charge is conserved, so these rows sum to zero; but a reservoir exchanges an amount not yet known.
        exchanging = problem.floating & problem.open[problem.valence != 0].any(axis=0) & bool(len(self.charges))
        sums = pockets.sum(residual)
        excess = problem.floating * (sums[-1] + ~exchanging * (self.charges @ sums[:-1]))
        residual[-1] -= problem.volumes * pockets.spread(excess / pockets.areas)
        last = self.matrix.fields - 1
        diagonal = self.matrix[last, last][CENTRE]
        unpinned = diagonal[self._pins]
        diagonal[self._pins] += self._springs
        try:
            correction = super().correction(residual, accuracy)
            if exchanging.any():
                correction -= self._slacken(correction, exchanging, accuracy)
        finally:
            diagonal[self._pins] = unpinned
        return correction

    def _slacken(self, correction: Floats, exchanging: Bools, accuracy: Accuracy) -> Floats:
        """The response to that change of the background which brings the pinned nodes back to zero."""
        pockets = self.problem.pockets
        unit = np.zeros_like(correction)
        unit[-1] = self.problem.volumes * pockets.spread(exchanging.astype(float))
        response = super().correction(unit, Accuracy(accuracy.weights, 0.0, 1e-11))
        stretch, compliance = correction[-1].flat[self._peaks], response[-1].flat[self._peaks]
        return response * pockets.spread(np.divide(stretch, compliance, out=np.zeros(pockets.count), where=exchanging))
