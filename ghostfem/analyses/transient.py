"""The `positive` scheme in time: fully implicit, with I2's implicit tableau and Newton's method.

Each stage solves (S(u) - known) / duration + F(u, t) = 0. At any potential the species' matrices are M-matrices, so
a stage whose known amounts are not negative has a solution that is not negative. That always holds for the first
stage and for implicit Euler. It can fail for the second stage, and the step is then taken by implicit Euler.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.stage import Stage, StageNewton, Step, UndershootError, bias_scales, solved_by
from ghostfem.analyses.start import Guess
from ghostfem.analyses.state import Solved, State, Tally
from ghostfem.arrays import Floats
from ghostfem.case.schemes import TABLEAUX
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Layer, Point
from ghostfem.stepping.stepper import Attempt
from ghostfem.system.closed import null_space
from ghostfem.system.corrector import Corrector
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import Gauge

_GAMMA = TABLEAUX["I2"].implicit[0][0]


@dataclass(frozen=True)
class StepOptions:
    """The settings of a step.

    Attributes:
        smallest_unit: The least unit of a density, as a share of its mean.
        faintest_zeta: A thin layer's charge is followed down to that of this zeta potential, in thermal volts.
        instant: The length of a stage in which nothing moves, as a share of the time to cross a cell.
        largest_bend: In thermal volts. A larger one comes from a jump, and is left out.
    """

    smallest_unit: float = 1e-12
    faintest_zeta: float = 1e-3
    instant: float = 1e-6
    largest_bend: float = 0.02


OPTIONS = StepOptions()


class Positive(Scheme):
    """`guess` is what an earlier solution gives, if the run starts from one."""

    divides_fixed_steps = True

    def __init__(self, problem: Problem, tally: Tally, guess: Guess | None = None) -> None:
        self.guess = guess
        self.equations = Equations.of(problem)
        super().__init__(problem, self.equations.fixed, tally)
        self.equations.complete(self.initial)
        self.corrector = Corrector(problem, self.equations.fixed.mask, tally.linear, is_kept=True)
        self._newton = StageNewton(self, self.equations, self.corrector)
        # The charge that an iterative solve leaves would flow to a reservoir in the next stage, and shift Phi.
        has_reservoir = any(conditions.reservoirs for conditions in problem.walls.values())
        self._has_rough_inner_stage = problem.grid.dimension == 1 or not has_reservoir

    def point(self, state: State | Solved, t: float) -> Point:
        return self.equations.at(state.fields, t, bias=state.bias)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        a = _GAMMA * dt
        step = self._begin(state, t, dt, a)
        inner = Stage(step.amounts, state.total_charges, a, t + a, may_be_rough=self._has_rough_inner_stage)
        bend = self._bend_of_voltages(t, dt)
        first = self._newton.solve(step, inner, step.fields + a * step.rates, state.bias + a * state.bias_rates + bend)
        inner_bias = first.bias - bend
        slope = (first.fields - step.fields) / a
        guess = step.fields + dt * slope
        guess[-1] = first.fields[-1] + (dt - a) * step.rates[-1]

        def carried_on(start: Floats, after_first: Floats) -> Floats:
            return start + (dt - a) * ((after_first - start) / a)

        known = carried_on(step.amounts, self._amounts(self.point(first, t + a)))
        outer = Stage(known, carried_on(state.total_charges, first.total_charges), a, t + dt)
        try:
            second = self._newton.solve(step, outer, guess, inner_bias + (dt - a) * state.bias_rates)
        except UndershootError as undershoot:
            self.tally.first_order_steps += 1
            return self.euler_step(state, t, dt, second_order=undershoot.at)
        rates = (second.fields - step.fields - (dt - a) * slope) / a
        rates[-1] = (second.fields[-1] - first.fields[-1]) / (dt - a)
        mean = replace(second, inflow=(1 - _GAMMA) * first.inflow + _GAMMA * second.inflow)
        attempt = self.end_step(state, dt, mean, rates, error=a * (rates - slope)[:-1])
        stages = [
            self.equations.at(step.fields, t, bias=state.bias),
            self.point(first, t + a),
            self.point(second, t + dt),
        ]
        return replace(attempt, error=max(attempt.error or 0, self._error_on_walls(*stages, bend=bend)))

    def _bend_of_voltages(self, t: float, dt: float) -> Floats:
        """What the inner stage adds to each wall's given potential: a^2 V'' / 2, the error of an implicit Euler step.

        A charge that follows its voltage at once then has the right slope in that stage. Without it, the charging
        current at the step's end would be of first order only.
        """
        bend = np.zeros(len(self.problem.walls))
        for wall in self.problem.walls.values():
            if wall.potential and wall.potential.depends_on_time and not wall.has_free_potential:
                start, inner, end = (wall.mean_potential(t + share * dt) for share in (0, _GAMMA, 1))
                bend[wall.index] = _GAMMA**2 * ((end - inner) / (1 - _GAMMA) - (inner - start) / _GAMMA)
        return np.where(np.abs(bend) < OPTIONS.largest_bend, bend, 0)

    def _error_on_walls(self, *stages: Point, bend: Floats) -> float:
        """The same estimate for free potentials and thin layers' charges, which can change while no density does."""

        def error_of(start: Floats, first: Floats, second: Floats) -> Floats:
            return np.abs((second - start) - (first - start) / _GAMMA)

        biases = stages[0].bias, stages[1].bias - bend, stages[2].bias
        worst = (error_of(*biases) / bias_scales(stages[-1].bias)).max(initial=0)
        for start, first, second in zip(*map(self.equations.layers, stages), strict=True):
            faintest = OPTIONS.faintest_zeta * self.problem.permittivity / np.maximum(second.debye_lengths, 1e-300)
            scale = second.areas @ (np.maximum(np.abs(start.charge), np.abs(second.charge)) + faintest)
            worst = max(worst, second.areas @ error_of(start.charge, first.charge, second.charge) / scale)
        return float(worst)

    def euler_step(self, state: State, t: float, dt: float, second_order: Point | None = None) -> Attempt[State]:
        """Implicit Euler. Its error is judged against a second-order answer, or else against an explicit step."""
        step = self._begin(state, t, dt, dt)
        guess = second_order or self.equations.at(step.fields, t, bias=state.bias)
        solved = self._newton.solve(
            step, Stage(step.amounts, state.total_charges, dt, t + dt), guess.fields, guess.bias
        )
        rates = (solved.fields - step.fields) / dt
        error = dt * (rates - step.rates) / 2 if second_order is None else solved.fields - second_order.fields
        return self.end_step(state, dt, solved, rates, error[:-1])

    def _amounts(self, at: Point) -> Floats:
        return self.equations.storage(at).value

    def _begin(self, state: State, t: float, dt: float, duration: float) -> Step:
        """For a step of length dt, whose stages have this duration."""
        gauge, fields, rates = self.begin_step(state, duration)
        self.corrector.solver.refresh(hard=state.hard_steps > 0)
        means = np.maximum(self.problem.mean(state.densities), OPTIONS.smallest_unit * self.problem.typical_levels)
        means[means == 0] = means.max() or 1.0
        units = np.ones_like(fields)
        units[:-1] = state.densities + OPTIONS.smallest_unit * means[:, None]
        middle = fields + dt / 2 * rates
        np.maximum(middle[:-1], 0, out=middle[:-1])
        amounts = self._amounts(self.equations.at(fields, t, bias=state.bias))
        return Step(state, gauge, fields, rates, amounts, units, middle)

    @cached_property
    def _at_first(self) -> Equations:
        """Equations for a first potential, in which the liquid next to each electrode has that electrode's."""
        walls = self.problem.walls.values()
        if not self.problem.case.physics.migration or not any(
            c.potential and (c.is_thin or c.has_no_layer) for c in walls
        ):
            return self.equations
        plain = (replace(c, is_thin=c.is_thin and not c.potential, has_no_layer=False, reactions={}) for c in walls)
        return Equations(self.problem.undriven(plain))

    def initial_state(self) -> State:
        """Some things take no time, and one very short stage does them.

        A thin layer takes over its electrode's first charge, and a wall whose circuit decides its potential finds that.
        Such a wall starts with no charge, or with that which it had in the solution that the run starts from.
        A steady state that follows from its neighbours has no use for a start, and takes their potential for it.
        """
        problem, guess = self.problem, None if self.problem.case.time.steady else self.guess
        is_free = [conditions.has_free_potential for conditions in problem.walls.values()]
        if self.guess and self.guess.is_complete and not problem.case.thin_walls:
            return self.starting_from(np.vstack([self.initial, self.guess.fields[-1]]))
        if self._at_first is self.equations and not any(is_free):
            return super().initial_state()
        if problem.case.time.steady and not problem.case.thin_walls:
            return self.starting_from(np.vstack([self.initial, self.initial_potential()]))
        is_slow = self.starts_charged or bool(problem.case.thin_walls)
        duration = OPTIONS.instant * (min(self.cell_time, self.relaxation_time) if is_slow else self.cell_time)
        if guess:
            state = self.starting_from(np.vstack([self.initial, guess.fields[-1]]))
            if not any(is_free):
                return state
            state = replace(state, bias=guess.bias * is_free)
            amounts, charges = self._amounts(self.point(state, 0.0)), guess.charges
        else:
            state = self.starting_from(np.vstack([self.initial, self.initial_potential()]))
            amounts, charges = self._at_first.storage(self.point(state, 0.0)).value, 0 * state.charges
        step = self._begin(state, 0.0, duration, duration)
        solved = self._newton.solve(step, Stage(amounts, charges, duration, 0.0), step.fields, state.bias)
        at_rest = self._at_rest(self.point(solved, 0.0))
        assert solved.fed is not None and at_rest.fed is not None
        return self.starting_with(replace(at_rest, fed=np.where(is_free, solved.fed, at_rest.fed)))

    def initial_potential(self) -> Floats:
        problem, equations = self.problem, self._at_first
        fields = np.vstack([self.initial, np.zeros(problem.grid.size)])
        if not problem.case.physics.migration:
            return fields[-1]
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
        duration = OPTIONS.instant * self.cell_time
        step = self._begin(state, 0.0, duration, duration)
        stage = Stage(step.amounts, state.total_charges, duration, 0.0)
        return self._newton.solve(step, stage, step.fields, state.bias).fields[-1]

    def at_rest(self, fields: Floats) -> Solved:
        return self._at_rest(self.equations.at(fields, 0.0))

    def _at_rest(self, at: Point) -> Solved:
        linear = self.equations.residual(at).holding(self.equations.storage(at))
        return solved_by(self.equations, linear, at, (0 * at.fields, 0 * at.bias), linear.value)

    def layers(self, state: State, t: float) -> list[Layer]:
        return self.equations.layers(self.point(state, t))

    def total_amounts(self, state: State, t: float) -> Floats:
        return self._amounts(self.point(state, t))[:-1].sum(axis=1)

    def free_energy(self, state: State, t: float) -> float:
        return self.equations.free_energy(self.point(state, t))

    def reports(self, state: State) -> dict[str, float]:
        return dict(zip(self._report_columns, state.reports, strict=True)) if len(state.reports) else {}

    @cached_property
    def _report_columns(self) -> list[str]:
        at = self.equations.at(np.vstack([self.initial, 0 * self.problem.volumes]), 0.0)
        return [piece.report[0] for piece in self.equations.residual(at).at_nodes if piece.report]

    @cached_property
    def conserved_sums(self) -> Floats | None:
        conversions = [losses for term in self.equations.terms for losses in term.conversions()]
        return null_space(np.array(conversions)[:, : self.problem.species]) if conversions else None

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
