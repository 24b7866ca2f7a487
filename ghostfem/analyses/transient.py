"""The `positive` scheme in time: backward differentiation formulas of the orders 1 to 5, on the stored amounts.

Each step is one implicit stage, (S(u) - known) / duration + F(u, t) = 0, so it conserves and is asymptotic preserving
just as an implicit Euler step is. A step that would go negative is retaken at a lower order, and the first cannot.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from ghostfem.analyses.implicit import ImplicitScheme
from ghostfem.analyses.sdirk import sdirk_step
from ghostfem.analyses.stage import Stage, Step, UndershootError, bias_scales
from ghostfem.analyses.start import Guess
from ghostfem.analyses.state import Solved, State, Statistics
from ghostfem.arrays import Floats
from ghostfem.errors import StepError
from ghostfem.linalg.interface import NOTHING
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer
from ghostfem.physics.wall_activity import runs_out
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.differences import HIGHEST_ORDER, MOST_GROWTH, Formulas
from ghostfem.stepping.stepper import Attempt


@dataclass(frozen=True)
class MultistepOptions:
    """The settings of the steps.

    Attributes:
        strictness, strictness_if_estimated: A step's own error counts so many times, since those of many add up. A
            run whose error is estimated afterwards can do with less.
        newton_share: Of a step's error, for what Newton's method leaves.
        newton_error_if_frozen: What it may leave where the differences of runs are to give sensitivities.
        ageing, least_curvature: Each step that trusts Newton's first iteration raises the curvature that it expects
            by this factor, from this value at least. It is thus measured again every few steps.
        current_share: The currents' error does not add up, and counts by this share of that.
        most_for_currents: It counts up to so many times the fields' error, lest noise stall the run.
        faintest_current: As a share of what diffusion would carry across the box.
        reluctance: A higher order than the last must promise this share of the error.
    """

    strictness: float = 20.0
    strictness_if_estimated: float = 2.0
    newton_share: float = 0.1
    newton_error_if_frozen: float = 1e-9
    ageing: float = 3.0
    least_curvature: float = 1e-5
    current_share: float = 0.2
    most_for_currents: float = 10.0
    faintest_current: float = 1e-6
    reluctance: float = 0.8


OPTIONS = MultistepOptions()


class Entries:
    """Where each of the values that are followed through time lies in a row of the table of differences.

    Attributes:
        amounts: Empty if they follow linearly from the fields.
        layers: The charge densities of the thin double layers.
        bias, charges, fed: One for each wall, as in `State`.
        inflow: What has come in, through each wall and in the bulk, counted from the latest time.
    """

    def __init__(self, shape: tuple[int, int], walls: int, amounts: bool, layers: int) -> None:
        size = shape[0] * shape[1]
        ends = list(accumulate([0, size, size * amounts, layers, walls, walls, walls, (walls + 1) * (shape[0] - 1)]))
        self.fields, self.amounts, self.layers, self.bias, self.charges, self.fed, self.inflow = map(
            slice, ends, ends[1:]
        )
        self.potential = slice(size - shape[1], size)


class Transient(ImplicitScheme):
    """A `Stepper`. Of the `control` it asks what of a scan's start is left out, and whether the steps are frozen."""

    divides_fixed_steps = True

    def __init__(self, problem: Problem, statistics: Statistics, guess: Guess | None, control: StepControl) -> None:
        super().__init__(problem, statistics, guess)
        case = problem.case
        self._control, self._left_out = control, control.left_out
        self._strictness = OPTIONS.strictness_if_estimated if case.domain.tolerance else OPTIONS.strictness
        self._newton_error = OPTIONS.newton_share * case.time.tolerance / self._strictness
        if control.is_frozen:
            self._newton_error = OPTIONS.newton_error_if_frozen
        layers = sum(int(np.count_nonzero(wall.wall.areas)) for wall in problem.walls.values() if wall.is_thin)
        self._entries = Entries(self.equations.shape, len(problem.walls), self.equations.capacities is None, layers)
        self._has_circuit = any(wall.has_free_potential for wall in problem.walls.values())
        self._electrodes = [wall.index for wall in problem.walls.values() if wall.potential]
        carried = (np.abs(problem.charge_numbers) * problem.diffusivity) @ problem.typical_levels
        natural_current = carried * problem.volume / problem.grid.span**2
        self._faintest_current = float(OPTIONS.faintest_current * natural_current) + 1e-300

    def initial_state(self) -> State:
        """The flows at a scan's sudden start can be a million times those that follow. Those just after it stand in."""
        state = super().initial_state()
        if not self._left_out:
            return state
        try:
            after = self.euler_step(state, 0.0, self._left_out).state
        except StepError:
            return state
        return replace(state, inflow=after.inflow, fed=after.fed, reports=after.reports)

    def without_past(self, state: State) -> State:
        return replace(state, differences=NOTHING, ages=NOTHING, expected_errors=NOTHING)

    def restarted(self, state: State) -> State:
        return super().restarted(self.without_past(state))

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        if not self.problem.case.time.adaptive:
            return sdirk_step(self, self.without_past(state) if len(state.ages) else state, t, dt)
        if not len(state.ages):
            return self._first_step(state, t, dt)
        formulas = Formulas(state.ages.tolist(), dt)
        planned = self._control.order(t)
        order = max(2, min(planned, len(state.ages) - 1)) if planned else self._best_order(state, formulas, dt)
        while True:
            try:
                attempt = self._step(state, t, dt, formulas, order)
                # The steps before a deposit runs out know nothing of the leap that follows, and would hide its error.
                if runs_out(self.problem.on_walls, state.fields, attempt.state.fields):
                    return self._first_step(self.without_past(state), t, dt)
                return attempt
            except UndershootError:
                if order == 1:
                    raise
                order = min(order - 1, 2)
                self.statistics.first_order_steps += order == 1

    def _first_step(self, state: State, t: float, dt: float) -> Attempt[State]:
        """It leaves a table of two times. What need not be continuous at the start gets no slope from there."""
        entries = self._entries
        # Two stages overshoot in a step that passes over a spike, and would give its current the wrong sign.
        attempt = self.euler_step(state, t, dt) if self._control.is_planned else sdirk_step(self, state, t, dt)
        after = attempt.state
        table = np.array([self._row(after, t + dt, 0 * after.inflow)[0], self._row(state, t, -dt * after.inflow)[0]])
        table[1] = (table[0] - table[1]) / dt
        table[1, entries.potential] = after.rates[self.problem.potential]
        table[1, entries.fed] = 0
        after.differences, after.ages = table, np.array([0, dt])
        return attempt

    def _row(self, state: State | Solved, t: float, came_in: Floats) -> tuple[Floats, list[Layer]]:
        """The values that `Entries` lists, and the thin layers."""
        parts, layers = [state.fields.ravel()], []
        if self.equations.capacities is None:
            at = self.point(state, t)
            layers = self.equations.layers(at)
            # Those of the linearised equations balance the flows exactly.
            amounts = state.amounts if isinstance(state, Solved) else self.equations.amounts(at)
            parts += [amounts.ravel(), *(layer.charge for layer in layers)]
        assert state.fed is not None
        return np.concatenate([*parts, state.bias, state.total_charges, state.fed, came_in.ravel()]), layers

    def _best_order(self, state: State, formulas: Formulas, dt: float) -> int:
        """That which promises the least error for a step of this length, among those that are stable on it.

        The first is not among them. The second is as stable, and a step of the first spoils the next differences.
        """
        sizes = state.expected_errors.tolist()
        best, least = 2, math.inf
        for order, size in enumerate(sizes[1:], 2):
            error = size * formulas.error_factor(order) / (OPTIONS.reluctance if order == len(sizes) else 1)
            if error < least and dt <= 1.01 * MOST_GROWTH[order] * state.dt:
                best, least = order, error
        return best

    def _step(self, state: State, t: float, dt: float, formulas: Formulas, order: int) -> Attempt[State]:
        entries, shape, capacities = self._entries, self.equations.shape, self.equations.capacities
        duration = formulas.duration(order)
        guess, known = formulas.guess_and_known(state.differences, order)
        gauge = self.gauge_for(state, duration)
        if gauge:
            guess[entries.potential] = gauge.zero_at_pins(guess[entries.potential])
        fields = np.maximum(guess[entries.fields].reshape(shape), self.problem.unknowns.lower_bounds)
        if capacities is None:
            amounts, curvature = known[entries.amounts].reshape(shape), math.inf  # or S would lag behind the amounts
        else:
            amounts = capacities * known[entries.fields].reshape(shape)
            curvature = OPTIONS.ageing * max(state.curvature, OPTIONS.least_curvature)
        bias, charges, came_in = (
            part.copy() for part in (guess[entries.bias], known[entries.charges], known[entries.inflow])
        )
        del guess, known
        stage = Stage(amounts, charges, duration, t + dt, False, curvature, self._newton_error)
        solved = self.newton.solve(Step(state, gauge, self.prepared(state, fields), fields), stage, fields, bias)

        came_in = came_in.reshape(solved.inflow.shape) + duration * solved.inflow
        table = formulas.extrapolations(state.differences)
        if gauge:
            table[1:, entries.potential] = gauge.zero_at_pins(table[1:, entries.potential])
        table[0], layers = self._row(solved, t + dt, came_in)
        formulas.into_differences(table)
        table[0, entries.inflow] = 0
        solved.inflow = came_in / dt
        attempt = self.end_step(state, dt, solved, table[1, entries.fields].reshape(shape), None)
        sizes = [0.0] * (len(table) - 2) if self._control.is_frozen else self._sizes(table, solved, layers, state)
        return self._with_errors(attempt, sizes, table, formulas, order)

    def _with_errors(
        self, attempt: Attempt[State], sizes: list[float], table: Floats, formulas: Formulas, order: int
    ) -> Attempt[State]:
        """`sizes` are those of the differences from the second on. Each gives the error of the order below its own."""
        weights = [self._strictness] * len(sizes)
        if order > len(sizes):  # so early, the first order's error stands for the second's, as in the first step
            weights = [0.4]
        expected = [weight * size for weight, size in zip(weights, sizes[:HIGHEST_ORDER], strict=False)]
        errors = {order: size * formulas.error_factor(order) for order, size in enumerate(expected, 1)}
        after = attempt.state
        after.differences = table[: min(order + 2, HIGHEST_ORDER + 1)]
        after.ages = np.array([0, *formulas.gaps][: len(after.differences)])
        after.expected_errors = NOTHING if order > len(sizes) else np.array(expected[: order + 1])
        attempt.errors_by_order = {
            key: error for key, error in errors.items() if min(2, len(errors)) <= key <= order + 1
        }
        attempt.error = errors[min(order, len(sizes))]
        attempt.degree = min(order, len(sizes))
        attempt.bend = sizes[0] * after.dt**2 / 4
        return attempt

    def _sizes(self, table: Floats, solved: Solved, layers: list[Layer], before: State) -> list[float]:
        """Of each difference from the second on: the largest relative size of any of its parts."""
        entries, species = self._entries, self.problem.unknowns.species
        differences = table[2:]
        densities = differences[:, entries.fields].reshape(len(differences), *self.equations.shape)[:, species]
        sizes = self.norms.relative_sizes(densities, solved.scales[species])
        # Free potentials and thin layers' charges can change while no density does.
        if self._has_circuit:
            sizes = np.maximum(sizes, (np.abs(differences[:, entries.bias]) / bias_scales(solved.bias)).max(axis=1))
        start = entries.layers.start
        for layer in layers:
            own = slice(start, start := start + len(layer.areas))
            scale = self.norms.layer_scale(layer, before.differences[0, own])
            sizes = np.maximum(sizes, np.abs(differences[:, own]) @ layer.areas / scale)
        if not self._electrodes or len(differences) < 3:  # the first two times of a table have no slope of the current
            return sizes.tolist()
        return self._with_currents(sizes.tolist(), table[:, entries.fed].tolist(), before.fed.tolist())

    def _with_currents(self, sizes: list[float], fed: list[list[float]], before: list[float]) -> list[float]:
        """A current is a slope of the fields, and is what users measure. Where it passes zero, its change counts."""
        walls = self._electrodes
        scale = (
            max([abs(fed[0][wall]) + 2 * abs(fed[0][wall] - before[wall]) for wall in walls]) + self._faintest_current
        )
        scale /= OPTIONS.current_share
        return [
            max(size, min(max([abs(row[wall]) for wall in walls]) / scale, OPTIONS.most_for_currents * size))
            for size, row in zip(sizes, fed[2:], strict=True)
        ]
