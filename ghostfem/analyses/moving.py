"""Steps in time while walls move. Each is one implicit stage on the geometry of its own end.

The backward differentiation formula extrapolates the nodes' volumes just as it does their amounts. The liquid's flow
takes away the difference from the new volumes, so amounts are conserved and a uniform solution stays uniform.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ghostfem.analyses.stage import Stage, Step, UndershootError
from ghostfem.analyses.state import Solved, State
from ghostfem.analyses.transient import Entries, Transient
from ghostfem.arrays import Floats
from ghostfem.errors import StepError
from ghostfem.linalg.interface import NOTHING
from ghostfem.physics.carrying import Carry, problem_at, renew_sites, riding_amounts
from ghostfem.physics.displacement import Displaced, DisplacedLiquid, displaced_by
from ghostfem.physics.problem import Problem
from ghostfem.physics.wall_activity import runs_out
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.differences import HIGHEST_ORDER, Formulas
from ghostfem.stepping.stepper import Attempt, Measurement

_HIGHEST_IF_CUT = 2  # a cut node's volume is not smooth in time
# A wall that passes the nodes makes their values ripple, which is an error of the cells and not of the steps.
_LENIENCY_IF_CUT = 0.5
_REMEMBERED = 3  # geometries


class MovingWalls:
    """A `Stepper`, which has a scheme for each time. `first` is that of the walls at rest, and makes the start."""

    divides_fixed_steps = True

    def __init__(self, first: Transient, control: StepControl) -> None:
        self._first = first
        self._at = lru_cache(_REMEMBERED)(lambda t: Moved(problem_at(first.problem, t), first, control))
        self.name, self.unknowns = first.name, first.unknowns
        self.initial_state, self.first_step = first.initial_state, first.first_step
        self.restarted, self.without_past, self.difference = first.restarted, first.without_past, first.difference

    def at(self, t: float) -> "Moved":
        """A step's end is reached by several sums, which differ in their last bits."""
        scheme = self._at(float(f"{t:.12e}"))
        scheme.is_watched = self._first.is_watched
        return scheme

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        before = self.at(t)
        return self.at(t + dt).step_from(before, state, t, dt)

    def measure(self, state: State, t: float) -> Measurement:
        return (self.at(t) if t else self._first).measure(state, t)

    @property
    def warnings(self) -> list[str]:
        return self._first.warnings

    def summary_entries(self) -> dict[str, Any]:
        return self._first.summary_entries()


class _Entries(Entries):
    """`amounts` are those that stay at their nodes.

    Attributes:
        riding: The amounts that go with the moving walls.
        volumes: Of the nodes.
        is_cut: 1 at the nodes whose values say nothing of a step's error, since a wall is passing them.
    """

    def __init__(self, shape: tuple[int, int], walls: int) -> None:
        super().__init__(shape, walls, True, 0)
        self.riding = slice(self.inflow.stop, self.inflow.stop + shape[0] * shape[1])
        self.volumes = slice(self.riding.stop, self.riding.stop + shape[1])
        self.is_cut = slice(self.volumes.stop, self.volumes.stop + shape[1])


class Moved(Transient):
    """The scheme on the geometry of one time, which takes the step that ends there."""

    _entries: _Entries

    def __init__(self, problem: Problem, first: Transient, control: StepControl) -> None:
        super().__init__(problem, first.statistics, None, control)
        self.starts_charged, self.relaxation_time = first.starts_charged, first.relaxation_time
        self._entries = _Entries(self.equations.shape, len(problem.walls))
        self._is_cut = np.zeros(problem.grid.size, bool)
        if problem.grid.dimension > 1:
            self._is_cut = ~problem.cut.liquid
            for name in problem.case.moving_shapes:
                self._is_cut[problem.cut.facets[name].nodes] = True
            self._strictness *= _LENIENCY_IF_CUT
        is_smooth = problem.grid.dimension == 1 and problem.case.time.adaptive
        self._highest = HIGHEST_ORDER if is_smooth else _HIGHEST_IF_CUT

    def step_from(self, before: "Moved", state: State, t: float, dt: float) -> Attempt[State]:
        """`before` is the scheme at t, to which the state belongs."""
        has_past = bool(len(state.ages))
        carry = Carry(before.problem, self.problem)
        carried = self._carried(state if has_past else before.with_first_table(state, t), carry)
        formulas = Formulas(carried.ages.tolist(), dt)
        order = min(self._best_order(carried, formulas, dt), self._highest) if has_past else 1
        while True:
            try:
                attempt = self._step_with(carry, carried, t, dt, formulas, order)
                if has_past and runs_out(self.problem.on_walls, carried.fields, attempt.state.fields):
                    return self.step_from(before, self.without_past(state), t, dt)
                return attempt if has_past else self._as_first(attempt)
            except UndershootError as undershoot:
                if order == 1:
                    raise self._reason_for(undershoot) from None
                order = min(order - 1, 2)
                self.statistics.first_order_steps += order == 1

    def with_first_table(self, state: State, t: float) -> State:
        """Where there is no smooth past. The state's rates stand in for it, to judge an implicit Euler step."""
        row = self._row_of(state, self.equations.amounts(self.point(state, t)), 0 * state.inflow)
        table = np.array([row, 0 * row])
        table[1, self._entries.fields] = state.rates.ravel()
        return replace(state, differences=table, ages=np.zeros(2), expected_errors=NOTHING)

    def _as_first(self, attempt: Attempt[State]) -> Attempt[State]:
        """It leaves a table of two times. What need not be continuous at the start gets no slope from there."""
        after = attempt.state
        after.differences, after.ages, after.expected_errors = after.differences[:2], after.ages[:2], NOTHING
        after.differences[1, self._entries.potential] = after.differences[1, self._entries.fed] = 0
        return Attempt(after, attempt.bend * 2)

    def _row_of(self, state: State | Solved, amounts: Floats, came_in: Floats) -> Floats:
        problem, riding = self.problem, riding_amounts(self.problem, state.fields, amounts)
        assert state.fed is not None
        on_walls = state.bias, state.total_charges, state.fed, came_in
        parts = state.fields, amounts - riding, *on_walls, riding, problem.volumes, self._is_cut
        return np.concatenate([part.ravel() for part in parts])

    def _carried(self, state: State, carry: Carry) -> State:
        """With its fields and its past on this geometry."""
        entries, shape, table = self._entries, self.equations.shape, state.differences.copy()
        for part, carried in ((entries.fields, carry.fields), (entries.riding, carry.riding)):
            table[:, part] = carried(table[:, part].reshape(-1, *shape)).reshape(len(table), -1)
        fields, rates = table[:2, entries.fields].reshape(2, *shape)
        baseline = carry.fields(state.baseline[None])[0] if state.baseline.size else state.baseline
        return replace(state, fields=fields, rates=rates, baseline=baseline, differences=table, factored=NOTHING)

    def _step_with(
        self, carry: Carry, state: State, t: float, dt: float, formulas: Formulas, order: int
    ) -> Attempt[State]:
        problem, entries, shape = self.problem, self._entries, self.equations.shape
        duration = formulas.duration(order)
        guess, known = formulas.guess_and_known(state.differences, order)
        gauge, start, _ = self.begin_step(state, duration)
        guess[entries.potential] = gauge.zero_at_pins(guess[entries.potential]) if state.dt else start[-1]
        fields = np.maximum(guess[entries.fields].reshape(shape), problem.unknowns.lower_bounds)
        volumes, amounts = carry.handed_over(known[entries.volumes], known[entries.amounts].reshape(shape))
        amounts = amounts + known[entries.riding].reshape(shape)
        came_in = known[entries.inflow].reshape(state.inflow.shape)
        came_in[-1] += renew_sites(problem, amounts, problem.case.moving_shapes)

        stage = Stage(amounts, known[entries.charges], duration, t + dt)
        step = Step(state, gauge, self.prepared(state, fields), fields)
        self._displace((volumes - problem.volumes) / duration if problem.species else None)
        try:
            solved = self.newton.solve(step, stage, fields, guess[entries.bias])
        finally:
            self._displace(None)  # what is stored must follow from the state alone

        came_in += duration * solved.inflow
        table = formulas.extrapolations(state.differences)
        table[1:, entries.potential] = gauge.zero_at_pins(table[1:, entries.potential])
        capacities = self.equations.capacities
        table[0] = self._row_of(solved, solved.amounts if capacities is None else capacities * solved.fields, came_in)
        formulas.into_differences(table)
        table[0, entries.inflow] = 0
        solved.inflow = came_in / dt
        attempt = self.end_step(state, dt, solved, table[1, entries.fields].reshape(shape), None)
        attempt.state.factored = NOTHING
        return self._judged(attempt, solved, state, table[: self._highest + 2], formulas, order)

    def _displace(self, losses: Floats | None) -> None:
        """Make Stokes's flow, or else a potential flow, take away each node's loss of volume in unit time."""
        if self.flow:
            self.flow.displace(losses)
        for term in (term for term in self.equations.terms if isinstance(term, DisplacedLiquid)):
            term.displaced = Displaced.nothing(self.problem) if losses is None else displaced_by(self.problem, losses)

    def _judged(
        self, attempt: Attempt[State], solved: Solved, before: State, table: Floats, formulas: Formulas, order: int
    ) -> Attempt[State]:
        """With the table, and the errors of each order. Where walls pass nodes, what they hold counts by its mean."""
        entries, problem = self._entries, self.problem
        smooth = table.copy()
        fields = smooth[:, entries.fields].reshape(len(table), *self.equations.shape)
        fields[:, : problem.species] *= ~table[:, entries.is_cut].any(axis=0)
        if problem.grid.dimension > 1:
            on_walls = problem.on_walls.rows
            fields[:, on_walls] = problem.mean(fields[:, : problem.potential])[:, on_walls, None]
        smooth[:, entries.fields] = fields.reshape(len(table), -1)
        attempt = self._with_errors(attempt, self._sizes(smooth, solved, [], before), table, formulas, order)
        return attempt if problem.case.time.adaptive else Attempt(attempt.state, 2 * attempt.bend, bend=attempt.bend)

    def _reason_for(self, undershoot: UndershootError) -> StepError:
        for name, adlayer in self.problem.on_walls.adlayers.items():
            if adlayer.free is not None and not undershoot.at.fields[adlayer.free, adlayer.nodes].all():
                return StepError(f"the wall '{name}' shrinks until its species need more sites than it has")
        return undershoot
