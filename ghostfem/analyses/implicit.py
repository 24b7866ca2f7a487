"""What the `positive` scheme's steady states and steps in time share: the equations, the start, and implicit Euler."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.coupling import with_flow
from ghostfem.analyses.permeability import permeability
from ghostfem.analyses.potential import potential_step
from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.stage import Stage, StageNewton, Step, solved_by
from ghostfem.analyses.start import Guess
from ghostfem.analyses.state import Solved, State, Statistics
from ghostfem.arrays import Floats
from ghostfem.case.flow import flow_columns, is_flow_alone
from ghostfem.case.formula import FIELD, POTENTIAL
from ghostfem.checks.inertia import InertiaMonitor, inertia_warnings
from ghostfem.errors import LawError, SolveError, StepError
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.physics.mass_action import null_space
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Layer, Point
from ghostfem.results.flow_fields import flow_fields
from ghostfem.stepping.stepper import Attempt
from ghostfem.system.equations import Equations
from ghostfem.system.linear_step import LinearStep


@dataclass(frozen=True)
class StepOptions:
    """The settings of a step.

    Attributes:
        smallest_unit: The least unit of a density, as a share of its mean.
        instant: The length of a stage in which nothing moves, as a share of the time to cross a cell.
    """

    smallest_unit: float = 1e-12
    instant: float = 1e-6


OPTIONS = StepOptions()
_MOST_POTENTIAL_STEPS = 200
_SETTLED_POTENTIAL = 1e-9
_ROUGH_START = 1e-2  # the error in a start that a steady state does not depend on, where solves are dear


class ImplicitScheme(Scheme):
    """`guess` is what an earlier solution gives, if the run starts from one."""

    def __init__(self, problem: Problem, statistics: Statistics, guess: Guess | None = None) -> None:
        self.guess = guess
        self.equations = Equations.of(problem)
        self.flow = LiquidFlow.of(self.equations)
        super().__init__(problem, self.equations.fixed, statistics)
        self.equations.complete(self.initial)
        self.linear_step = LinearStep(problem, self.equations.fixed.mask, statistics.linear, is_shared=True)
        self.newton = StageNewton(self, self.equations, self.linear_step)
        levels = problem.typical_levels
        self._least_means = OPTIONS.smallest_unit * np.where(levels > 0, levels, levels.max() or 1.0)

    def point(self, state: State | Solved, t: float) -> Point:
        return self.equations.at(state.fields, t, bias=state.bias)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        return self.euler_step(state, t, dt)

    def euler_step(self, state: State, t: float, dt: float, second_order: Point | None = None) -> Attempt[State]:
        """Implicit Euler. Its error is judged against a second-order answer, or else against an explicit step."""
        step, start, earlier_rates = self.begin(state, dt, dt)
        at_start = self.equations.at(start, t, bias=state.bias)
        stage = Stage(self.equations.amounts(at_start), state.total_charges, dt, t + dt)
        guess = second_order or at_start
        solved = self.newton.solve(step, stage, guess.fields, guess.bias)
        rates = (solved.fields - start) / dt
        error = dt * (rates - earlier_rates) / 2 if second_order is None else solved.fields - second_order.fields
        return self.end_step(state, dt, solved, rates, error[self.problem.unknowns.densities])

    def begin(self, state: State, dt: float, duration: float) -> tuple[Step, Floats, Floats]:
        """A step of length dt whose stages have this duration, and the fields and their rates at its start.

        Coefficients that lag are taken at its middle, which keeps second order.
        """
        gauge, fields, rates = self.begin_step(state, duration)
        middle = np.maximum(fields + dt / 2 * rates, self.problem.unknowns.lower_bounds)
        return Step(state, gauge, self.prepared(state, state.fields), middle), fields, rates

    def prepared(self, state: State, fields: Floats) -> Floats:
        """Ready the linear solver for a step from a state. Returns the unknowns' units, for fields like these."""
        self.linear_step.solver.refresh(hard=state.hard_steps > 0, kept=state.factored)
        rows = self.problem.unknowns
        means = self.problem.mean(fields[rows.densities]) + self._least_means
        units = fields.copy()
        units[rows.densities] += OPTIONS.smallest_unit * means[:, None]
        units[rows.potential] = 1
        return units

    def end_step(self, state: State, dt: float, solved: Solved, rates: Floats, error: Floats | None) -> Attempt[State]:
        attempt = super().end_step(state, dt, solved, rates, error)
        attempt.state.factored = self.linear_step.solver.kept
        return attempt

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
        needs_amounts = problem.case.thin_walls and not (problem.open[: problem.species].all() and not problem.on_walls)
        if self.guess and self.guess.is_complete and not needs_amounts:
            return self.starting_from(self.guess.fields[problem.potential])
        if self._at_first is self.equations and not any(is_free):
            return super().initial_state()
        if problem.case.time.steady and not problem.case.thin_walls:
            return self.starting_from(self.initial_potential())
        is_slow = self.starts_charged or bool(problem.case.thin_walls)
        duration = OPTIONS.instant * (min(self.cell_time, self.relaxation_time) if is_slow else self.cell_time)
        if guess:
            state = self.starting_from(guess.fields[problem.potential])
            if not any(is_free):
                return state
            state = replace(state, bias=guess.bias * is_free)
            amounts, charges = self.equations.amounts(self.point(state, 0.0)), guess.charges
        else:
            state = self.starting_from(self.initial_potential())
            amounts, charges = self._at_first.amounts(self.point(state, 0.0)), 0 * state.charges
        solved = self._at_once(state, Stage(amounts, charges, duration, 0.0))
        at_rest = self._at_rest(self.point(solved, 0.0))
        assert solved.fed is not None and at_rest.fed is not None
        return self.starting_with(replace(at_rest, fed=np.where(is_free, solved.fed, at_rest.fed)))

    def _at_once(self, state: State, stage: Stage) -> Solved:
        step, fields, _ = self.begin(state, stage.duration, stage.duration)
        return self.newton.solve(step, stage, fields, state.bias)

    def initial_potential(self) -> Floats:
        problem, equations = self.problem, self._at_first
        row = problem.potential
        fields = problem.fields_of(self.initial)
        if not problem.unknowns.has_field or is_flow_alone(problem.case):
            return fields[row]
        equations.fixed.impose(fields, 0.0)
        if problem.case.time.steady or all(
            law.state.isdisjoint((POTENTIAL, FIELD)) for law in problem.case.laws.values()
        ):
            return fields[row] + self._potential_step(fields)[0]
        # Poisson's equation may then be nonlinear. Each of Newton's steps is halved until it lowers the residual.
        step, size = self._potential_step(fields)
        for _ in range(_MOST_POTENTIAL_STEPS):
            if np.abs(step).max() <= _SETTLED_POTENTIAL * (1 + np.abs(fields[row]).max()):
                return fields[row] + step
            trial = problem.fields_of(self.initial, fields[row] + step)
            try:
                following, new_size = self._potential_step(trial)
            except LawError:
                new_size = math.inf
            if new_size < size:
                fields, step, size = trial, following, new_size
            else:
                step = step / 2
        raise StepError("Newton's method did not converge")

    def _potential_step(self, fields: Floats) -> tuple[Floats, float]:
        """Newton's step for Poisson's equation alone, and the size of its residual."""
        problem, equations = self.problem, self._at_first
        unscreened = 0.0 if self.starts_charged else problem.volumes * problem.charge(self.initial, 0.0)
        accuracy = self.norms.for_potential_alone()
        if problem.case.time.steady and problem.grid.is_vast:
            accuracy = accuracy.precisely(_ROUGH_START)
        return potential_step(equations, fields, accuracy, self.statistics.linear, left_out=unscreened)

    def current_free_potential(self, state: State) -> Floats:
        amounts = self.equations.amounts(self.point(state, 0.0))
        stage = Stage(amounts, state.total_charges, OPTIONS.instant * self.cell_time, 0.0)
        return self._at_once(state, stage).fields[self.problem.potential]

    def at_rest(self, fields: Floats) -> Solved:
        return self._at_rest(self.equations.at(fields, 0.0))

    def _at_rest(self, at: Point) -> Solved:
        flowing = at if self.problem.case.time.steady else with_flow(self.flow, at)
        linear = self.equations.residual(flowing).holding(self.equations.storage(at))
        return solved_by(self.equations, linear, at, (0 * at.fields, 0 * at.bias), linear.value)

    def layers(self, state: State, t: float) -> list[Layer]:
        return self.equations.layers(self.point(state, t))

    def total_amounts(self, state: State, t: float) -> Floats:
        amounts = self.equations.amounts(self.point(state, t))[self.problem.unknowns.densities]
        return self.problem.ranks.sum(amounts.sum(axis=1))

    def free_energy(self, state: State, t: float) -> float:
        return self.equations.free_energy(self.point(state, t))

    def reports(self, state: State) -> dict[str, float]:
        return dict(zip(self._report_columns, state.reports.tolist(), strict=True)) if len(state.reports) else {}

    def readings(self, state: State, t: float) -> dict[str, float]:
        at = self.point(state, t)
        if not self.flow:
            return self.equations.readings(at)
        if self._flow_of(state):
            try:
                motion = self.flow.at(at).motion
            except StepError as failure:
                raise SolveError(f'At the end of a step, {failure}. Set method.linear_solver = "direct".') from None
            if self.is_watched:
                self._inertia.record(motion, t)
            return self.equations.readings(at) | self.flow.readings(at)
        return self.equations.readings(at) | {":".join(parts): 0.0 for parts in flow_columns(self.problem.case)}

    @cached_property
    def _inertia(self) -> InertiaMonitor:
        assert self.flow
        return InertiaMonitor(self.flow, self.statistics.inertia)

    def _flow_of(self, state: State) -> LiquidFlow | None:
        """The search for a steady state starts from a guess, whose flow would mean nothing. It counts as at rest."""
        return None if self.problem.case.time.steady and not state.dt else self.flow

    def stored_fields(self, state: State, fields: Floats, t: float) -> dict[str, Floats]:
        at, flow = self.equations.at(fields, t, fields, state.bias), self._flow_of(state)
        pieces = self.equations.residual(with_flow(flow, at)).pieces
        fluxes = [piece for piece in pieces if isinstance(piece, AlongEdges)]
        of_flow = flow_fields(self.flow, self.output.shape, flow.at(at) if flow else None, t) if self.flow else {}
        return self.output.fields(fields, fluxes, t, of_flow)

    @cached_property
    def _report_columns(self) -> list[str]:
        at = self.equations.at(self.problem.fields_of(self.initial), 0.0)
        return [piece.report[0] for piece in self.equations.without_transport(at).at_nodes if piece.report]

    @cached_property
    def conserved_sums(self) -> Floats | None:
        conversions = [losses for term in self.equations.terms for losses in term.conversions()]
        return null_space(np.array(conversions)[:, self.problem.unknowns.species]) if conversions else None

    def summary_entries(self) -> dict[str, Any]:
        counts: dict[str, Any] = {
            "newton_iterations": self.statistics.newton_iterations,
            "first_order_steps": self.statistics.first_order_steps,
        }
        counts["residual"] = self.statistics.residual
        counts |= permeability(self.flow) if self.flow else {}
        thin = self.problem.case.thin_walls
        return super().summary_entries() | counts | ({"thin_double_layers": thin} if thin else {})

    @property
    def warnings(self) -> list[str]:
        found = super().warnings + inertia_warnings(self.statistics.inertia)
        if self.statistics.first_order_steps and not self.problem.case.time.adaptive:
            found.append(
                f"{self.statistics.first_order_steps} of the fixed steps would have gone negative, and were taken at "
                "first order instead. Shorten time.step, or remove it so that steps adapt."
            )
        return found
