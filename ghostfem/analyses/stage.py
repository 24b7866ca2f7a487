"""One implicit stage, (S(u) - known) / duration + F(u, t) = 0, by Newton's method on all fields at once."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.state import Solved, State
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.linalg.interface import Accuracy
from ghostfem.physics.term import Point
from ghostfem.system.circuit import Charging, Circuit
from ghostfem.system.corrector import BORDER_REDUCTION, Corrector
from ghostfem.system.equations import Equations, Linearisation
from ghostfem.system.gauge import Gauge


@dataclass(frozen=True)
class StageOptions:
    """The settings of Newton's method in a stage.

    Attributes:
        most_iterations, most_limited: How many whole steps may be taken, and how many that a term has cut short.
        loosest_solve, tightest_solve: Bounds on the reduction that a linear solve is asked for.
        small_step: After a first step below this size, the second keeps its Jacobian.
        inner_slack: One step solves an inner stage if it should leave less than this many tolerances.
        noise: Steps that stop shrinking below this size are round-off.
        overdrawn: Sinks and outflows may lack this share of what they take.
    """

    most_iterations: int = 14
    most_limited: int = 40
    loosest_solve: float = 1e-2
    tightest_solve: float = 1e-4
    small_step: float = 1e-3
    inner_slack: float = 5.0
    noise: float = 1e-8
    overdrawn: float = 1e-3


OPTIONS = StageOptions()


class UndershootError(StepError):
    """A stage's solution is negative, by more than the solver's tolerance. `at` is that solution, clipped."""

    def __init__(self, at: Point) -> None:
        super().__init__("a concentration would turn negative")
        self.at = at


@dataclass(frozen=True, eq=False)
class Step:
    """What the stages of one step share. `fields`, `rates` and `amounts` are those at its start.

    `lagged` is a guess of the fields at its middle, so that a coefficient which is taken from it keeps second order.
    """

    state: State
    gauge: Gauge
    fields: Floats
    rates: Floats
    amounts: Floats
    units: Floats
    lagged: Floats


@dataclass(frozen=True, eq=False)
class Stage:
    """`known` are the nodal amounts that the stage starts from, and `charges` the walls' total charges."""

    known: Floats
    charges: Floats
    duration: float
    t: float
    may_be_rough: bool = False  # only its slope is used, and the next stage is solved in full


def solved_by(
    equations: Equations, linear: Linearisation, at: Point, steps: tuple[Floats, Floats], remainder: Floats
) -> Solved:
    """Where a last Newton step of the fields and the biases leads, with what the walls exchange there."""
    step, bias_step = steps
    exchange = equations.exchange(linear, step, bias_step, remainder)
    fields = at.fields + step
    return Solved(
        fields,
        inflow=-exchange.outflows[:, :-1],
        charges=-exchange.outflows[:-1, -1],
        electrode_work=equations.fixed.work(len(fields) - 1, fields[-1], remainder[-1]),
        bias=at.bias + bias_step,
        total_charges=exchange.charges,
        reports=np.array(list(exchange.reports.values())),
        fed=-exchange.currents,
    )


def bias_scales(bias: Floats) -> Floats:
    """What an error in a wall's potential is relative to. Beyond a few thermal volts, rates follow it exponentially."""
    return np.minimum(np.abs(bias), 4.0) + 0.01


class StageNewton:
    """Iterates are kept non-negative, where the Jacobian is elliptic.

    If the last step still pushes below zero by more than the tolerance, the stage has no non-negative solution.
    """

    def __init__(self, scheme: Scheme, equations: Equations, corrector: Corrector) -> None:
        self._scheme = scheme
        self._equations = equations
        self._corrector = corrector
        self._circuit = Circuit(equations)

    def solve(self, step: Step, stage: Stage, guess: Floats, bias: Floats) -> Solved:
        equations, scheme, problem = self._equations, self._scheme, self._scheme.problem
        at = equations.at(guess.copy(), stage.t, step.lagged, bias)
        equations.fixed.impose(at.fields, stage.t, bias)
        np.maximum(at.fields[:-1], 0, out=at.fields[:-1])
        previous, damping = math.inf, 1.0
        whole_steps = 0
        for iteration in range(OPTIONS.most_iterations + OPTIONS.most_limited):
            scheme.tally.newton_iterations += 1
            linear = equations.residual(at).with_storage(equations.storage(at), stage.known, 1 / stage.duration)
            if previous > 0.1:
                supplied = stage.duration * linear.supply()[:-1]
                scales = scheme.scales(step.state, at.fields[:-1], supplied)
                screening = problem.screening(at.fields[:-1], stage.duration)
                accuracy = replace(scheme.norms.accuracy(scales, at.fields[-1], screening), is_stiff=linear.is_stiff)
            reduction = min(OPTIONS.loosest_solve, max(previous, OPTIONS.tightest_solve))
            if iteration != 1 or previous > OPTIONS.small_step or linear.is_stiff:
                self._corrector.load(linear.jacobian, step.units, step.gauge)
            wanted, bias_step = self._newton_step(at, linear, stage, replace(accuracy, reduction=reduction))
            allowed = equations.largest_share(at, wanted, bias_step)
            share = min(damping, allowed)
            wanted, bias_step = share * wanted, share * bias_step
            change = wanted.copy()
            np.maximum(change[:-1], -at.fields[:-1], out=change[:-1])

            size = math.hypot(np.linalg.norm(accuracy.weights * change), *bias_step / bias_scales(at.bias)) / share
            error = size * min(size / previous, 1) if previous < math.inf else size
            is_roughly_solved = size * (reduction + size) <= OPTIONS.inner_slack * accuracy.tolerance
            if share == 1 and stage.may_be_rough and not iteration and is_roughly_solved:
                break
            if share == 1 and (error <= accuracy.tolerance or previous / 2 < size < OPTIONS.noise):
                break
            whole_steps += allowed == 1
            if not size < 1e3 * previous or damping < 0.1:
                raise StepError("Newton's method diverged")
            if whole_steps == OPTIONS.most_iterations:
                raise StepError("Newton's method did not converge")
            damping = damping / 2 if size > previous and allowed == 1 else 1.0
            previous = size if allowed == 1 else math.inf
            at = replace(at, fields=at.fields + change, bias=at.bias + bias_step)
        else:
            raise StepError("Newton's method did not converge")

        densities = at.fields[:-1] + change[:-1]
        deficit = (change - wanted)[:-1]
        if deficit.any():
            is_real = np.linalg.norm(accuracy.weights[:-1] * deficit) > 10 * max(accuracy.tolerance, error)
            if is_real or self._is_overdrawn(deficit, supplied):
                raise UndershootError(replace(at, fields=at.fields + change, bias=at.bias + bias_step))
            scheme.tally.note_repair(deficit, densities)
        residual = linear.vector + linear.by_bias(bias_step) if bias_step.any() else linear.vector
        repair, remainder = self._corrector.conserve(linear.jacobian, residual, change, densities)
        scheme.accept_repair(repair[:-1], densities, accuracy)
        solved = solved_by(equations, linear, at, (change + repair, bias_step), remainder)
        np.maximum(solved.fields[:-1], 0, out=solved.fields[:-1])
        charging = (solved.total_charges - stage.charges) / stage.duration
        return replace(solved, fed=charging + solved.inflow[:-1] @ problem.charge_numbers)

    def _newton_step(self, at: Point, linear: Linearisation, stage: Stage, accuracy: Accuracy) -> tuple[Floats, Floats]:
        charges = stage.duration * self._scheme.problem.valence

        def respond(forcing: FluxFormVector, bias_step: Numbers) -> Numbers:
            return self._corrector.step(forcing, accuracy.precisely(BORDER_REDUCTION), charges)

        steps = self._corrector.step(linear.vector, accuracy, charges), np.zeros_like(at.bias)
        return self._circuit.completed(at, linear, steps, Charging(1 / stage.duration, stage.charges), respond)

    def _is_overdrawn(self, deficit: Floats, supplied: Floats) -> bool:
        """Whether sinks and outflows find too little to take. Short steps would hide that within the tolerance."""
        taken = np.maximum(-supplied, 0)
        lacking = np.where(taken > 0, self._scheme.problem.volumes * deficit, 0)
        return bool((lacking.sum(axis=1) > OPTIONS.overdrawn * taken.sum(axis=1)).any())
