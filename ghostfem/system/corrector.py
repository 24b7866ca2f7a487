"""Newton's step for the summed equations: the linear solve, and what makes an inexact one conserve."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.linalg.flux_form import FluxFormMatrix, FluxFormVector, NodeBlock
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.solvers import FluxFormSolver, flux_form_solver
from ghostfem.physics.problem import Problem
from ghostfem.system.bordering import Condition, meet_conditions, solve_in_each_pocket
from ghostfem.system.gauge import Gauge

# The solutions for a border's columns may nearly cancel, so they are found this accurately.
BORDER_REDUCTION = 1e-10


@contextmanager
def solving(right_side: Numbers) -> Iterator[None]:
    """Turns a right side that is not finite, and a failed linear solve, into a StepError."""
    if not np.isfinite(right_side.sum()):
        raise StepError("the fields are no longer finite")
    try:
        yield
    except LinearSolveError as error:
        raise StepError(f"the linear solve failed ({error})") from None


class Corrector:
    """Solves linear systems whose last field is the potential. `fixed` (fields, nodes) marks unknowns that stay."""

    def __init__(self, problem: Problem, fixed: Bools, work: Work, *, is_kept: bool = False) -> None:
        self._problem = problem
        self.fixed = fixed
        self._work = work
        method = problem.case.method.linear_solver

        def new_solver() -> tuple[FluxFormSolver, Work]:
            counts = Work()
            network = problem.share("network", lambda: problem.geometry.network(problem.field_geometry))
            return flux_form_solver(method, problem.grid.lines, fixed, counts, network), counts

        # A solver's work space takes long to set up, so the points of a sweep use the same one.
        key = ("solver", method, np.packbits(fixed).tobytes())
        self.solver, self._counts = problem.share(key, new_solver) if is_kept else new_solver()

    def load(self, matrix: FluxFormMatrix, units: Floats, gauge: Gauge, springs: Sequence[NodeBlock] = ()) -> None:
        """Take the matrix for the solves that follow, with the gauge's springs and any others that make it regular.

        Args:
            units: The size of each unknown. For a density it is the density itself: across a double layer relative
                changes stay smooth, as multigrid needs, while the densities span decades.
        """
        self._gauge = gauge
        potential = len(units) - 1
        if len(gauge.pins):
            springs = [*springs, NodeBlock(potential, potential, gauge.pins, gauge.springs)]
        with solving(units):
            self.solver.load(matrix + FluxFormMatrix(node_blocks=list(springs)), units)

    def step(
        self, residual: FluxFormVector, accuracy: Accuracy, charges: Floats, conditions: Sequence[Condition] = ()
    ) -> Numbers:
        """x with residual + matrix x = 0 at the free unknowns, which keeps the springs slack; or raise StepError.

        `charges` are those of `Gauge.neutralised`.
        """
        residual = FluxFormVector(self._gauge.neutralised(residual.nodal, charges), residual.fluxes)
        conditions = [*conditions, *self._gauge.conditions(len(residual.nodal))]
        precisely = accuracy.precisely(BORDER_REDUCTION)

        def response(column: Numbers) -> Numbers:
            return self.solver.solve(FluxFormVector(column), precisely)

        try:
            with solving(residual.total):
                step = -self.solver.solve(residual, accuracy)
                return meet_conditions(step, conditions, response, self._problem.pockets)
        finally:
            self._work.take_from(self._counts)

    def conserve(
        self,
        matrix: FluxFormMatrix,
        residual: FluxFormVector,
        step: Floats,
        densities: Floats,
        repairs: Bools | bool = True,
    ) -> tuple[Floats, Floats]:
        """Make an inexact step balance each species over each pocket, as an exact one would.

        Each species is scaled by the factor with which the linearised residual sums to zero over its free nodes.
        That is one more, very coarse, correction of the solve. It knows nothing of what the amounts should be, so it
        keeps what a reaction makes, and cannot hide a term that leaks.

        Args:
            densities: Those after the step.
            repairs: (species, pockets): where to do this.

        Returns:
            What to add to the step, and the linearised residual that then remains. That is right at the fixed nodes,
            and in its sums.
        """
        # Fluxes along edges change no sum, unless some of them end on fixed nodes.
        has_fixed = self.fixed.any(axis=1)
        matrix = FluxFormMatrix([edges for edges in matrix.edge_blocks if has_fixed[edges.row]], matrix.node_blocks)
        fluxes = {key: flux for key, flux in residual.fluxes.items() if has_fixed[key[0]]}
        remainder = (FluxFormVector(residual.nodal, fluxes) + matrix @ step).total
        repair = np.zeros_like(step)
        count, pockets = self._problem.species, self._problem.pockets
        if not count:
            return repair, remainder
        is_free = ~self.fixed[:count]
        directions = densities[:count] * is_free
        responses = [matrix.column(species, direction, len(step)).total for species, direction in enumerate(directions)]
        slopes = np.stack([pockets.sum(response[:count] * is_free) for response in responses], axis=1)
        excess = pockets.sum(remainder[:count] * is_free)
        is_present = np.einsum("ssp->sp", slopes) > 0
        factors = pockets.spread(
            np.maximum(
                solve_in_each_pocket(
                    slopes, -excess, is_present & (repairs if isinstance(repairs, bool) else repairs[:count])
                ),
                -1,
            )
        )
        repair[:count] = factors * directions
        for response, factor in zip(responses, factors, strict=True):
            remainder += factor * response
        return repair, remainder
