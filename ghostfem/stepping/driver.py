"""The time loop: joins a stepper, step control and the monitor. It writes no file and prints nothing."""

import math
import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, cast

import numpy as np
import scipy

from ghostfem.case.model import Case
from ghostfem.case.sections import MAX_STEPS
from ghostfem.errors import SolveError, StepError
from ghostfem.stepping.control import StepControl, Target
from ghostfem.stepping.differences import HIGHEST_ORDER
from ghostfem.stepping.history import Step, columns_of, row_of
from ghostfem.stepping.monitor import Monitor, remedy
from ghostfem.stepping.stepper import Attempt, Measurement, MultistepStepper, State, SteadyStepper, Stepper
from ghostfem.version import RESULT_FORMAT, __version__

_MOST_RETRIES = 40
# An error that stays in a step this short, relative to t, is a jump in the data that was not foreseen.
_JUMP = 1e-11


@dataclass
class Position:
    """How far a run has come. With the state, it is all that a run needs to go on."""

    monitor: Monitor
    next_dt: float
    t: float = 0.0
    steps: int = 0
    rejected_steps: int = 0
    stepping_seconds: float = 0.0
    settled: bool = False
    notes: list[str] = field(default_factory=list)  # settings that held for earlier steps only
    before_jump: float = 0.0  # how far short of t the last step stopped, because the data jump there
    recent: list[list[float]] = field(default_factory=list)  # the rows at the ends of the last steps, the latest first

    @property
    def data_time(self) -> float:
        """The time whose data belong to the state. At a jump, that is the one just before it."""
        return self.t - self.before_jump


class Run(Generic[State]):
    """Iterate over a run to take its steps. `state` and `position` always hold the last good one.

    A new run first yields its initial state, as a step of length 0. Failure raises SolveError.
    """

    def __init__(
        self,
        case: Case,
        stepper: Stepper[State],
        started: float,
        resumed: tuple[State, Position] | None = None,
        control: StepControl | None = None,
    ) -> None:
        """`started` is `time.perf_counter()` from before the stepper was built. `control` is the case's by default."""
        self.case = case
        self.stepper = stepper
        self.control = control or StepControl(case)
        self._start: Step | None = None
        self._columns: list[str] = []
        self.steps_taken: list[tuple[float, int]] = []  # the end and the order of each, but for those across jumps
        self.later_warnings: list[str] = []  # from a look at the finished run
        self.entries: dict[str, Any] = {}  # what that look adds to the summary
        # A step that takes long calls this now and then. It may stop the run by raising.
        self.on_wait: Callable[[], None] = lambda: None
        if resumed:
            self.state, self.position = resumed
        else:
            try:
                self.state = stepper.initial_state()
            except StepError as failure:
                raise SolveError(f"The initial potential was not found: {failure}. {remedy(case)}") from None
            initial = stepper.measure(self.state, 0.0)
            control = self.control
            first = (
                control.fixed
                or control.left_out
                or min(control.first_step(stepper.first_step(self.state)), case.time.final / 10)
            )
            self.position = Position(Monitor(initial.mass.tolist()), first)
            self._start = self._step(initial, 0.0, saved=True)
        self._started, self._earlier_seconds = started, self.position.stepping_seconds
        self._setup_seconds = time.perf_counter() - started

    @property
    def finished(self) -> bool:
        return self.position.t >= self.case.time.final

    def __iter__(self) -> Iterator[Step]:
        if self._start:
            start, self._start = self._start, None
            yield start
        while not self.finished:
            began = time.perf_counter()
            try:
                step = self._advance()
            finally:
                self.position.stepping_seconds += time.perf_counter() - began
            yield step

    def _advance(self) -> Step:
        position, control = self.position, self.control
        if position.steps >= 2 * MAX_STEPS:
            raise SolveError(
                f"The run took {position.steps:,} steps without ending. Raise time.tolerance or lower time.end."
            )
        wanted, cause = position.next_dt, ""
        for retry in range(_MOST_RETRIES):
            target = control.target(position.t, wanted)
            dt = target.length
            if retry and dt <= 1e-13 * position.t:
                break
            try:
                attempt = self._attempt(dt)
            except StepError as failure:
                if target.crosses_jump or (control.fixed and not self.stepper.divides_fixed_steps):
                    raise self._failure(str(failure)) from None
                wanted, cause = dt / 4, str(failure)
            else:
                if target.crosses_jump:
                    state = self.stepper.restarted(attempt.state)
                    return self._accept(
                        state,
                        target,
                        min(control.first_step(max(dt, self.stepper.first_step(state))), self.case.time.final),
                    )
                error, allowed = attempt.error or 0.0, control.allowed(target.t)
                wanted = control.next_length(wanted, target, attempt, allowed, retried=retry > 0)
                if error <= allowed or control.fixed:
                    return self._accept_accurate(attempt, target, wanted, control.parts(attempt, allowed))
                if retry and dt < _JUMP * (position.t or control.stops[0]) and self.case.depends_on_time:
                    return self._accept(self._without_past(attempt.state), target, dt)
                cause = "the error stays above time.tolerance"
            position.rejected_steps += 1
        raise self._failure(f"{cause}, even with a step of {dt:.2g}")

    def _attempt(self, dt: float) -> Attempt[State]:
        stepper, t = self.stepper, self.position.t
        attempt = stepper.attempt(self.state, t, dt)
        if self.control.fixed:
            return attempt
        if attempt.error is None:
            half = stepper.attempt(self.state, t, dt / 2).state
            state = stepper.attempt(half, t + dt / 2, dt / 2).state
            attempt = Attempt(state, stepper.difference(state, attempt.state))
        if not math.isfinite(attempt.error or 0.0):
            raise StepError("the fields are no longer finite")
        return attempt

    def _without_past(self, state: State) -> State:
        return cast(MultistepStepper, self.stepper).without_past(state) if self.control.is_multistep else state

    def _accept_accurate(self, attempt: Attempt[State], target: Target, next_dt: float, parts: int) -> Step:
        position = self.position
        state = self._without_past(attempt.state) if target.is_kink else attempt.state
        step = self._accept(state, target, next_dt)
        self.steps_taken.append((target.t, attempt.degree))
        if landmarks := self.control.landmarks:
            step.saved = step.saved or landmarks.include(self._columns, position.recent)
        if target.saved and self.control.fixed:
            position.monitor.record_fixed_step(attempt.error or 0.0, target.t)
        if attempt.degree > 1 and target.length > 1e3 * _JUMP * target.t:
            step.ends, step.parts = position.recent[: attempt.degree + 1], parts
            step.is_read = step.saved or target.is_kink
        return step

    def _accept(self, state: State, target: Target, next_dt: float) -> Step:
        position = self.position
        dt = target.t - position.t
        before_jump = 0.0 if target.crosses_jump else dt - target.length
        measurement = self.stepper.measure(state, target.t - before_jump)
        if sign := position.monitor.divergence(measurement, self.case, target.t):
            raise self._failure(f"it diverged; {sign} (cell Peclet number {measurement.peclet:.3g})")
        self.state, position.t, position.next_dt = state, target.t, next_dt
        position.before_jump = before_jump
        position.steps += 1
        return self._step(measurement, dt, saved=target.saved)

    def _step(self, now: Measurement, dt: float, *, saved: bool) -> Step:
        position = self.position
        if not self._columns:
            self._columns = columns_of(self.case, now)
        row = row_of(self.case, now, position.t, dt, position.monitor.record(now, position.t))
        if self.control.is_multistep:
            position.recent = [row, *position.recent[:HIGHEST_ORDER]]
        return Step(self._columns, [row], saved)

    def _failure(self, cause: str) -> SolveError:
        return SolveError(f"The run failed after t = {self.position.t:.6g}: {cause}. {remedy(self.case)}")

    @property
    def warnings(self) -> list[str]:
        watched = self.position.monitor.warnings(self.case)
        return [*self.stepper.warnings, *watched, *self.position.notes, *self.control.warnings, *self.later_warnings]

    def summary(self, status: str, error: Exception | None = None) -> dict[str, Any]:
        """The content of summary.json."""
        position = self.position
        return {
            "format": RESULT_FORMAT,
            "status": status,
            **({"error": str(error)} if error else {}),
            "solver": self.stepper.name,
            "scheme": self.case.scheme_name,
            "unknowns": self.stepper.unknowns,
            "t": position.t,
            "steps": position.steps,
            "rejected_steps": position.rejected_steps,
            "seconds": {
                "setup": self._setup_seconds,
                "stepping": position.stepping_seconds,
                "total": self._earlier_seconds + time.perf_counter() - self._started,
            },
            "mass_drift": position.monitor.mass_drift,
            "min_concentration": position.monitor.min_concentration,
            "max_peclet": position.monitor.max_peclet,
            **self.stepper.summary_entries(),
            **self.entries,
            "warnings": self.warnings,
            "versions": {"ghostfem": __version__, "python": platform.python_version()}
            | {package.__name__: package.__version__ for package in (np, scipy)},
        }


class SteadyRun(Run[State]):
    """A run whose one step leads to the steady state."""

    stepper: SteadyStepper[State]

    @property
    def finished(self) -> bool:
        return self.position.settled

    def _advance(self) -> Step:
        position = self.position
        try:
            state, duration = self.stepper.steady_state(self.state, self.on_wait)
        except StepError as failure:
            raise SolveError(
                f"No steady state was found: {failure}. {remedy(self.case)} "
                "Check too that what walls and sources bring in can also leave."
            ) from None
        step = self._accept(state, Target(position.t + duration, True, duration), duration)
        position.settled = True
        return step
