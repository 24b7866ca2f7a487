"""One implicit stage, (S(u) - known) / duration + F(u, t) = 0, by Newton's method on all fields at once."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.analyses.coupling import Coupling
from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.state import Solved, State
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.linalg.interface import Accuracy
from ghostfem.physics.term import Point
from ghostfem.system.circuit import Charging, Circuit
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import Gauge
from ghostfem.system.linear_step import BORDER_REDUCTION, LinearStep
from ghostfem.system.linearisation import Linear, supply_of


@dataclass(frozen=True)
class StageOptions:
    """The settings of Newton's method in a stage.

    Attributes:
        most_iterations, most_limited: How many whole steps may be taken, and how many that a term has cut short.
        most_with_a_flow, flow_mismatch: The first of those with a solved flow, and what `Coupling` may leave.
        loosest_solve, tightest_solve: Bounds on the reduction that a linear solve is asked for.
        small_step: After a first step below this size, the second keeps its Jacobian.
        inner_slack: One step solves an inner stage if it should leave less than this many tolerances.
        noise: Steps that stop shrinking below this size are round-off.
        overdrawn: Sinks and outflows may lack this share of what they take.
        negligible: A negative density that is this small beside its scale is round-off.
    """

    most_iterations: int = 14
    most_limited: int = 40
    most_with_a_flow: int = 25
    flow_mismatch: float = 1e-3
    loosest_solve: float = 1e-2
    tightest_solve: float = 1e-4
    small_step: float = 1e-3
    inner_slack: float = 5.0
    noise: float = 1e-8
    overdrawn: float = 1e-3
    negligible: float = 1e-15


OPTIONS = StageOptions()


class UndershootError(StepError):
    """A stage's solution is negative, by more than the solver's tolerance. `at` is that solution, clipped."""

    def __init__(self, at: Point) -> None:
        super().__init__("a concentration would turn negative")
        self.at = at


@dataclass(eq=False, slots=True)
class Step:
    """What the stages of one step share.

    Attributes:
        units: The size of each unknown, for the linear solver.
        lagged: A guess of the fields, from which terms take the coefficients that they do not differentiate.
    """

    state: State
    gauge: Gauge
    units: Floats
    lagged: Floats


@dataclass(eq=False, slots=True)
class Stage:
    """`known` are the nodal amounts that the stage starts from, and `charges` the walls' total charges.

    Attributes:
        may_be_rough: Only its slope is used, and the next stage is solved in full.
        curvature: A Newton step of size s is expected to leave the error curvature * s^2. If that is below
            `allowed`, the first step is the last.
    """

    known: Floats
    charges: Floats
    duration: float
    t: float
    may_be_rough: bool = False
    curvature: float = math.inf
    allowed: float = 0.0


def solved_by(
    equations: Equations, linear: Linear, at: Point, steps: tuple[Floats, Floats], remainder: Floats | None
) -> Solved:
    """Where a last Newton step of the fields and the biases leads, with what the walls exchange there."""
    step, bias_step = steps
    rows = equations.problem.unknowns
    exchange = equations.exchange(linear, step, bias_step, remainder)
    fields = at.fields + step
    work = 0.0
    if remainder is not None:
        work = equations.fixed.work(rows.potential, fields[rows.potential], remainder[rows.potential])
        work = equations.problem.ranks.sum(work)
    inflows = -exchange.outflows
    return Solved(
        fields,
        inflow=inflows[:, rows.densities],
        charges=inflows[:-1, rows.potential],
        electrode_work=work,
        bias=at.bias + bias_step,
        total_charges=exchange.charges,
        reports=exchange.reports,
        fed=-exchange.currents,
    )


def bias_scales(bias: Floats) -> Floats:
    """What an error in a wall's potential is relative to. Beyond a few thermal volts, rates follow it exponentially."""
    return np.minimum(np.abs(bias), 4.0) + 0.01


class StageNewton:
    """Iterates are kept within the unknowns' bounds, where the Jacobian is elliptic.

    If the last step still pushes beyond them by more than the tolerance, the stage has no non-negative solution.
    """

    def __init__(self, scheme: Scheme, equations: Equations, linear_step: LinearStep) -> None:
        problem = equations.problem
        self._scheme = scheme
        self._equations = equations
        self._linear_step = linear_step
        self._circuit = Circuit(equations)
        self._rows = problem.unknowns
        self._flow = LiquidFlow.of(equations) if problem.species else None
        self._ranks = problem.ranks
        self._is_supplied = bool(problem.sources) or any(wall.fluxes for wall in problem.walls.values())
        # A law may turn on a trace, such as a minority carrier, whose error after one step the norms do not show.
        self._needs_two_steps = any(not law.wall for law in problem.case.laws.values())

    def solve(self, step: Step, stage: Stage, guess: Floats, bias: Floats) -> Solved:
        equations, bounds = self._equations, self._rows.lower_bounds
        at = Point(np.maximum(guess, bounds), stage.t, bias, step.lagged)
        equations.fixed.impose(at.fields, stage.t, bias)
        previous, damping, curvature = math.inf, 1.0, stage.curvature
        whole_steps, statistics = 0, self._scheme.statistics
        coupling = Coupling(self._flow) if self._flow else None
        most_iterations = OPTIONS.most_with_a_flow if coupling else OPTIONS.most_iterations
        for iteration in range(most_iterations + OPTIONS.most_limited):
            statistics.newton_iterations += 1
            if coupling:
                at = coupling.following(at, is_near=previous < math.inf)
            linear = None  # or the last one would add to the peak of memory
            linear = equations.stage(at, stage.known, 1 / stage.duration)
            if previous > 0.1:
                supplied = stage.duration * supply_of(linear)[self._rows.densities] if self._is_supplied else None
                scales, accuracy = self._accuracy(step.state, at.fields, stage.duration, supplied)
                accuracy.is_stiff = linear.is_stiff
            may_be_last = not iteration and stage.curvature < math.inf
            accuracy.reduction = min(OPTIONS.loosest_solve, max(0 if may_be_last else previous, OPTIONS.tightest_solve))
            if iteration != 1 or previous > OPTIONS.small_step or linear.is_stiff:
                self._linear_step.load(linear.jacobian, step.units, step.gauge)
            wanted, bias_step = self._newton_step(at, linear, stage, accuracy)
            allowed = equations.largest_share(at, wanted, bias_step)
            share = min(damping, allowed)
            if share < 1:
                wanted, bias_step = share * wanted, share * bias_step
            change = np.maximum(wanted, bounds - at.fields)

            size = self._ranks.norm(accuracy.weights * change) / share
            if self._circuit:
                size = math.hypot(size, *bias_step / bias_scales(at.bias) / share)
            # A step beyond the size 1 has changed the scales, and shows no rate of convergence.
            error = size * min(size / min(previous, 1), 1) if previous < math.inf else size
            if iteration == 1:
                curvature = size / previous**2 if previous < math.inf else math.inf
            is_whole = share == 1 and not (coupling and coupling.mismatch > OPTIONS.flow_mismatch)
            if is_whole and (error <= accuracy.tolerance or previous / 2 < size < OPTIONS.noise):
                statistics.residual = max(statistics.residual, size)
                break
            if is_whole and not iteration and self._is_enough(size, stage, accuracy):
                error = accuracy.tolerance
                break
            whole_steps += allowed == 1
            if not size < 1e3 * previous or damping < 0.1:
                raise StepError("Newton's method diverged")
            if whole_steps == most_iterations:
                raise StepError("Newton's method did not converge")
            damping = damping / 2 if size > previous and allowed == 1 else 1.0
            previous = size if allowed == 1 else math.inf
            at = Point(at.fields + change, stage.t, at.bias + bias_step, step.lagged)
        else:
            raise StepError("Newton's method did not converge")

        deficit = change - wanted
        lacking = self._ranks.norm(accuracy.weights * deficit)
        if lacking > 10 * max(accuracy.tolerance, error) or (lacking and self._is_overdrawn(deficit, supplied)):
            raise UndershootError(replace(at, fields=at.fields + change, bias=at.bias + bias_step))
        solved = self._finish(
            at, linear, (change, bias_step), accuracy, deficit if lacking > OPTIONS.negligible else None
        )
        assert solved.fed is not None
        solved.fed += (solved.total_charges - stage.charges) / stage.duration
        solved.scales, solved.curvature = scales, curvature
        return solved

    def _accuracy(
        self, state: State, fields: Floats, duration: float, supplied: Floats | None
    ) -> tuple[Floats, Accuracy]:
        scheme, rows = self._scheme, self._rows
        densities = fields[rows.densities]
        scales = scheme.scales(state, densities, supplied)
        screening = scheme.problem.screening(densities, duration) if rows.has_field else 0.0
        return scales, scheme.norms.accuracy(scales, fields[rows.potential], screening)

    def _is_enough(self, size: float, stage: Stage, accuracy: Accuracy) -> bool:
        """Whether a first step of this size solves the stage, though no second one has shown that."""
        if self._needs_two_steps:
            return False
        if stage.may_be_rough:
            return size * (accuracy.reduction + size) <= OPTIONS.inner_slack * accuracy.tolerance
        return stage.curvature * size**2 <= stage.allowed

    def _newton_step(self, at: Point, linear: Linear, stage: Stage, accuracy: Accuracy) -> tuple[Floats, Floats]:
        charges = stage.duration * self._scheme.problem.valence
        steps = self._linear_step.step(linear.vector, accuracy, charges), self._equations.no_bias
        if not self._circuit:
            return steps

        def respond(forcing: FluxFormVector, bias_step: Numbers) -> Numbers:
            return self._linear_step.step(forcing, accuracy.precisely(BORDER_REDUCTION), charges)

        return self._circuit.completed(at, linear, steps, Charging(1 / stage.duration, stage.charges), respond)

    def _finish(
        self, at: Point, linear: Linear, steps: tuple[Floats, Floats], accuracy: Accuracy, deficit: Floats | None
    ) -> Solved:
        """The last step conserves as it is, unless the solve was inexact or a `deficit` was made up."""
        equations, rows = self._equations, self._rows
        change, bias_step = steps
        if deficit is None and self._linear_step.solver.is_exact:
            remainder = (linear.vector + linear.after(change, bias_step)).total if equations.fixed else None
        else:
            densities = at.fields[rows.densities] + change[rows.densities]
            if deficit is not None:
                self._scheme.statistics.note_repair(deficit[rows.densities], densities, self._ranks)
            projection, remainder = self._linear_step.conserve(linear, change, bias_step, densities)
            self._scheme.accept_repair(projection[rows.densities], densities, accuracy)
            change = change + projection
        solved = solved_by(equations, linear, at, (change, bias_step), remainder)
        np.maximum(solved.fields, rows.lower_bounds, out=solved.fields)
        equations.check_laws(Point(solved.fields, at.t, solved.bias))
        if equations.capacities is None:
            solved.amounts = linear.amounts(change, bias_step)
        return solved

    def _is_overdrawn(self, deficit: Floats, supplied: Floats | None) -> bool:
        """Whether sinks and outflows find too little to take. Short steps would hide that within the tolerance."""
        if supplied is None:
            return False
        taken = np.maximum(-supplied, 0)
        lacking = np.where(taken > 0, self._scheme.problem.volumes * deficit[self._rows.densities], 0)
        return bool((self._ranks.sum(lacking.sum(axis=1) - OPTIONS.overdrawn * taken.sum(axis=1)) > 0).any())
