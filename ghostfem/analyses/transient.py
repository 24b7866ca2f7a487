"""The `positive` scheme in time: fully implicit, with I2's implicit tableau and Newton's method.

Each stage solves (S(u) - known) / duration + F(u, t) = 0. At any potential the species' matrices are M-matrices, so
a stage whose known amounts are not negative has a solution that is not negative. That always holds for the first
stage and for implicit Euler. It can fail for the second stage, and the step is then taken by implicit Euler.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.state import Solved, State, Tally
from ghostfem.arrays import Floats
from ghostfem.case.schemes import TABLEAUX
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Layer
from ghostfem.stepping.stepper import Attempt, StepError
from ghostfem.system.corrector import Corrector
from ghostfem.system.equations import Equations, Linearisation
from ghostfem.system.gauge import Gauge

_GAMMA = TABLEAUX["I2"].implicit[0][0]


@dataclass(frozen=True)
class StageOptions:
    """The settings of Newton's method in a stage.

    Attributes:
        loosest_solve, tightest_solve: Bounds on the reduction that a linear solve is asked for.
        small_step: After a first step below this size, the second keeps its Jacobian.
        inner_slack: One step solves an inner stage if it should leave less than this many tolerances.
        noise: Steps that stop shrinking below this size are round-off.
        smallest_unit: The least unit of a density, as a share of its mean.
        overdrawn: Sinks and outflows may lack this share of what they take.
        faintest_zeta: A thin layer's charge is followed down to that of this zeta potential, in thermal volts.
    """

    most_iterations: int = 14
    loosest_solve: float = 1e-2
    tightest_solve: float = 1e-4
    small_step: float = 1e-3
    inner_slack: float = 5.0
    noise: float = 1e-8
    smallest_unit: float = 1e-12
    overdrawn: float = 1e-3
    faintest_zeta: float = 1e-3


OPTIONS = StageOptions()


class _UndershootError(StepError):
    """A stage's solution is negative, by more than the solver's tolerance. `fields` is that solution, clipped."""

    def __init__(self, fields: Floats) -> None:
        super().__init__("a concentration would turn negative")
        self.fields = fields


@dataclass(frozen=True, eq=False)
class _Step:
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
class _Stage:
    known: Floats
    duration: float
    t: float
    may_be_rough: bool = False  # only its slope is used, and the next stage is solved in full


def exchanges(equations: Equations, linear: Linearisation, fields: Floats, step: Floats, remainder: Floats) -> Solved:
    """The fields that a last Newton step led to, with what the walls exchange by `Equations.outflows`."""
    outflows = equations.outflows(linear, step, remainder)
    work = equations.fixed.work(len(fields) - 1, fields[-1], remainder[-1])
    return Solved(fields, inflow=-outflows[:, :-1], charges=-outflows[:-1, -1], electrode_work=work)


class Positive(Scheme):
    """`guess` is an earlier solution's fields, if the run starts from one. Its potential says what thin layers hold."""

    divides_fixed_steps = True

    def __init__(self, problem: Problem, tally: Tally, guess: Floats | None = None) -> None:
        self.guess = guess
        self.equations = Equations(problem)
        super().__init__(problem, self.equations.fixed, tally)
        self.corrector = Corrector(problem, self.equations.fixed.mask, tally.linear)
        # The charge that an iterative solve leaves would flow to a reservoir in the next stage, and shift Phi.
        has_reservoir = any(conditions.reservoirs for conditions in problem.walls.values())
        self._has_rough_inner_stage = problem.grid.dimension == 1 or not has_reservoir

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        a = _GAMMA * dt
        step = self._begin(state, t, dt, a)
        inner = _Stage(step.amounts, a, t + a, may_be_rough=self._has_rough_inner_stage)
        first = self._solve_stage(step, step.fields + a * step.rates, inner)
        slope = (first.fields - step.fields) / a
        stored = (self._amounts(first.fields, t + a) - step.amounts) / a
        guess = step.fields + dt * slope
        guess[-1] = first.fields[-1] + (dt - a) * step.rates[-1]
        try:
            second = self._solve_stage(step, guess, _Stage(step.amounts + (dt - a) * stored, a, t + dt))
        except _UndershootError as undershoot:
            self.tally.first_order_steps += 1
            return self.euler_step(state, t, dt, second_order=undershoot.fields)
        rates = (second.fields - step.fields - (dt - a) * slope) / a
        rates[-1] = (second.fields[-1] - first.fields[-1]) / (dt - a)
        mean = replace(second, inflow=(1 - _GAMMA) * first.inflow + _GAMMA * second.inflow)
        attempt = self.end_step(state, dt, mean, rates, error=a * (rates - slope)[:-1])
        stages = [(step.fields, t), (first.fields, t + a), (second.fields, t + dt)]
        return replace(attempt, error=max(attempt.error or 0, self._charging_error(stages)))

    def _charging_error(self, stages: list[tuple[Floats, float]]) -> float:
        """The same estimate for the charge of thin layers, which can change while no density does."""
        worst = 0.0
        for start, first, second in zip(*(self.layers(*stage) for stage in stages), strict=True):
            error = (second.charge - start.charge) - (first.charge - start.charge) / _GAMMA
            faintest = OPTIONS.faintest_zeta * self.problem.permittivity / np.maximum(second.debye_lengths, 1e-300)
            scale = second.areas @ (np.maximum(np.abs(start.charge), np.abs(second.charge)) + faintest)
            worst = max(worst, float(second.areas @ np.abs(error) / scale))
        return worst

    def euler_step(self, state: State, t: float, dt: float, second_order: Floats | None = None) -> Attempt[State]:
        """Implicit Euler. Its error is judged against a second-order answer, or else against an explicit step."""
        step = self._begin(state, t, dt, dt)
        guess = step.fields if second_order is None else second_order
        solved = self._solve_stage(step, guess, _Stage(step.amounts, dt, t + dt))
        rates = (solved.fields - step.fields) / dt
        error = dt * (rates - step.rates) / 2 if second_order is None else solved.fields - second_order
        return self.end_step(state, dt, solved, rates, error[:-1])

    def _amounts(self, fields: Floats, t: float) -> Floats:
        return self.equations.storage(self.equations.at(fields, t)).value

    def _begin(self, state: State, t: float, dt: float, duration: float) -> _Step:
        """For a step of length dt, whose stages have this duration."""
        gauge, fields, rates = self.begin_step(state, duration)
        self.corrector.solver.refresh(hard=state.hard_steps > 0)
        means = np.maximum(self.problem.mean(state.densities), OPTIONS.smallest_unit * self.problem.typical_levels)
        means[means == 0] = means.max() or 1.0
        units = np.ones_like(fields)
        units[:-1] = state.densities + OPTIONS.smallest_unit * means[:, None]
        middle = fields + dt / 2 * rates
        np.maximum(middle[:-1], 0, out=middle[:-1])
        return _Step(state, gauge, fields, rates, self._amounts(fields, t), units, middle)

    def _solve_stage(self, step: _Step, guess: Floats, stage: _Stage) -> Solved:
        """Newton's method from a first guess.

        Iterates are kept non-negative, where the Jacobian is elliptic. If the last step still pushes below zero by
        more than the tolerance, the stage has no non-negative solution.
        """
        equations, problem = self.equations, self.problem
        fields = guess.copy()
        equations.fixed.impose(fields, stage.t)
        np.maximum(fields[:-1], 0, out=fields[:-1])
        previous, damping = math.inf, 1.0
        for iteration in range(OPTIONS.most_iterations):
            self.tally.newton_iterations += 1
            at = equations.at(fields, stage.t, step.lagged)
            linear = equations.residual(at).with_storage(equations.storage(at), stage.known, 1 / stage.duration)
            if previous > 0.1:
                supplied = stage.duration * linear.supply()[:-1]
                scales = self.scales(step.state, fields[:-1], supplied)
                accuracy = self.norms.accuracy(scales, fields[-1], problem.screening(fields[:-1], stage.duration))
            reduction = min(OPTIONS.loosest_solve, max(previous, OPTIONS.tightest_solve))
            if iteration != 1 or previous > OPTIONS.small_step:
                self.corrector.load(linear.jacobian, step.units, step.gauge)
            charges = stage.duration * problem.valence
            wanted = damping * self.corrector.step(linear.vector, replace(accuracy, reduction=reduction), charges)
            change = wanted.copy()
            np.maximum(change[:-1], -fields[:-1], out=change[:-1])
            fields = fields + change

            size = float(np.linalg.norm(accuracy.weights * change)) / damping
            error = size * min(size / previous, 1) if iteration else size
            is_roughly_solved = size * (reduction + size) <= OPTIONS.inner_slack * accuracy.tolerance
            if stage.may_be_rough and not iteration and is_roughly_solved:
                break
            if damping == 1 and (error <= accuracy.tolerance or previous / 2 < size < OPTIONS.noise):
                break
            if not size < 1e3 * previous or damping < 0.1:
                raise StepError("Newton's method diverged")
            damping = damping / 2 if size > previous else 1.0
            previous = size
        else:
            raise StepError("Newton's method did not converge")

        deficit = (change - wanted)[:-1]
        if deficit.any():
            is_real = np.linalg.norm(accuracy.weights[:-1] * deficit) > 10 * max(accuracy.tolerance, error)
            if is_real or self._is_overdrawn(deficit, supplied):
                raise _UndershootError(fields)
            self.tally.note_repair(deficit, fields[:-1])
        repair, remainder = self.corrector.conserve(linear.jacobian, linear.vector, change, fields[:-1])
        self.accept_repair(repair[:-1], fields[:-1], accuracy)
        return exchanges(equations, linear, fields + repair, change + repair, remainder)

    def _is_overdrawn(self, deficit: Floats, supplied: Floats) -> bool:
        """Whether sinks and outflows find too little to take. Short steps would hide that within the tolerance."""
        taken = np.maximum(-supplied, 0)
        lacking = np.where(taken > 0, self.problem.volumes * deficit, 0)
        return bool((lacking.sum(axis=1) > OPTIONS.overdrawn * taken.sum(axis=1)).any())

    @cached_property
    def _at_first(self) -> Equations:
        """The equations at t = 0, when no electrode has a thin layer yet: the liquid next to it has its potential."""
        walls = self.problem.walls.values()
        if not any(wall.is_thin and wall.potential for wall in walls):
            return self.equations
        return Equations(self.problem.undriven(replace(c, is_thin=c.is_thin and not c.potential) for c in walls))

    def initial_state(self) -> State:
        """A thin layer takes over its electrode's first charge in no time. One very short stage does that."""
        if self._at_first is self.equations:
            return super().initial_state()
        if self.guess is not None and not self.problem.case.time.steady:
            return self.starting_from(np.vstack([self.initial, self.guess[-1]]))
        state = super().initial_state()
        duration = 1e-6 * min(self.cell_time, self.relaxation_time)
        amounts = self._at_first.storage(self._at_first.at(state.fields, 0.0)).value
        step = self._begin(state, 0.0, duration, duration)
        return self.starting_from(self._solve_stage(step, step.fields, _Stage(amounts, duration, 0.0)).fields)

    def initial_potential(self) -> Floats:
        problem, equations = self.problem, self._at_first
        fields = np.vstack([self.initial, np.zeros(problem.grid.size)])
        equations.fixed.impose(fields, 0.0)
        linear = equations.residual(equations.at(fields, 0.0))
        residual = linear.value[-1:].copy()
        if not self.starts_charged:
            residual += problem.volumes * problem.charge(self.initial, 0.0)
        gauge = Gauge.at_peaks(problem, problem.permittivity * problem.geometry.connectivity, exchanging=False)
        corrector = Corrector(problem, equations.fixed.mask[-1:], self.tally.linear)
        corrector.load(linear.jacobian.among({problem.potential: 0}), np.ones_like(residual), gauge)
        return fields[-1] + corrector.step(FluxFormVector(residual), self.norms.for_potential_alone(), np.empty(0))[0]

    def current_free_potential(self, state: State) -> Floats:
        duration = 1e-6 * self.cell_time
        step = self._begin(state, 0.0, duration, duration)
        return self._solve_stage(step, step.fields, _Stage(step.amounts, duration, 0.0)).fields[-1]

    def at_rest(self, fields: Floats) -> Solved:
        linear = self.equations.residual(self.equations.at(fields, 0.0))
        return exchanges(self.equations, linear, fields, np.zeros_like(fields), linear.value)

    def layers(self, fields: Floats, t: float) -> list[Layer]:
        return self.equations.layers(self.equations.at(fields, t))

    def total_amounts(self, fields: Floats, t: float) -> Floats:
        return self._amounts(fields, t)[:-1].sum(axis=1)

    def free_energy(self, state: State, t: float) -> float:
        return self.equations.free_energy(self.equations.at(state.fields, t))

    def fluxes(self, fields: Floats, t: float) -> Iterable[AlongEdges]:
        pieces = self.equations.residual(self.equations.at(fields, t, lagged=fields)).pieces
        return [piece for piece in pieces if isinstance(piece, AlongEdges)]

    def statistics(self) -> dict[str, Any]:
        counts = {"newton_iterations": self.tally.newton_iterations, "first_order_steps": self.tally.first_order_steps}
        thin = self.problem.case.thin_walls
        return super().statistics() | counts | ({"thin_double_layers": thin} if thin else {})

    @property
    def warnings(self) -> list[str]:
        found = super().warnings
        if self.tally.first_order_steps and not self.problem.case.time.adaptive:
            found.append(
                f"{self.tally.first_order_steps} of the fixed steps would have gone negative, and were taken at first "
                "order instead. Shorten time.step, or remove it so that steps adapt."
            )
        return found
