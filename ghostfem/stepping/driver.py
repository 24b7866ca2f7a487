"""The time loop: joins a stepper, step control and the monitor. It writes no file and prints nothing."""

import math
import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy
import scipy

from ghostfem.case.model import Case
from ghostfem.case.sections import MAX_STEPS
from ghostfem.errors import SolveError, StepError
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.monitor import Monitor, remedy
from ghostfem.stepping.stepper import Measurement, State, SteadyStepper, Stepper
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

    @property
    def data_time(self) -> float:
        """The time whose data belong to the state. At a jump, that is the one just before it."""
        return self.t - self.before_jump


@dataclass(frozen=True)
class Step:
    """An accepted step: its row of the history, and whether its fields are to be saved."""

    row: dict[str, float]
    saved: bool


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
        self.doubts: list[str] = []  # warnings from a look at the finished run
        self.findings: dict[str, Any] = {}  # what that look adds to the summary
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
            first = (
                self.control.longest
                if self.control.is_scheduled
                else min(stepper.first_step(self.state), case.time.final / 10)
            )
            self.position = Position(Monitor(initial.mass.tolist()), first)
            self._start = Step(self._row(initial, 0.0), saved=True)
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
                state, error = self._attempt(dt)
            except StepError as failure:
                if target.crosses_jump or (control.is_scheduled and not self.stepper.divides_fixed_steps):
                    raise self._failure(str(failure)) from None
                wanted, cause = dt / 4, str(failure)
            else:
                if target.crosses_jump:
                    state = self.stepper.restarted(state)
                    return Step(self._accept(state, target.t, max(dt, self.stepper.first_step(state))), saved=False)
                error *= control.error_weight(target.t)
                wanted = control.next_length(wanted, dt, error, retried=retry > 0)
                accurate = control.accepts(error)
                if accurate or (retry and dt < _JUMP * (position.t or control.stops[0]) and self.case.depends_on_time):
                    row = self._accept(state, target.t, wanted if accurate else dt, target.t - position.t - dt)
                    if target.saved and control.fixed:
                        position.monitor.record_fixed_step(error, target.t)
                    return Step(row, target.saved)
                cause = "the error stays above time.tolerance"
            position.rejected_steps += 1
        raise self._failure(f"{cause}, even with a step of {dt:.2g}")

    def _attempt(self, dt: float) -> tuple[State, float]:
        stepper, t = self.stepper, self.position.t
        whole = stepper.attempt(self.state, t, dt)
        if self.control.is_scheduled:
            return whole.state, whole.error or 0.0
        state, error = whole.state, whole.error
        if error is None:
            half = stepper.attempt(self.state, t, dt / 2).state
            state = stepper.attempt(half, t + dt / 2, dt / 2).state
            error = stepper.difference(state, whole.state)
        if not math.isfinite(error):
            raise StepError("the fields are no longer finite")
        return state, error

    def _accept(self, state: State, t: float, next_dt: float, before_jump: float = 0.0) -> dict[str, float]:
        position, case = self.position, self.case
        dt = t - position.t
        measurement = self.stepper.measure(state, t - before_jump)
        if sign := position.monitor.divergence(measurement, case, t):
            raise self._failure(f"it diverged; {sign} (cell Peclet number {measurement.peclet:.3g})")
        self.state, position.t, position.next_dt = state, t, next_dt
        position.before_jump = before_jump
        position.steps += 1
        return self._row(measurement, dt)

    def _row(self, now: Measurement, dt: float) -> dict[str, float]:
        row = {"t": self.position.t, "dt": dt}
        row |= {f"mass:{name}": mass for name, mass in zip(self.case.species, now.mass, strict=True)}
        row["energy"] = now.energy
        for wall in self.case.boundary:
            row |= {f"charge:{wall}": now.charges[wall], f"current:{wall}": now.currents[wall]}
        row |= {"min_concentration": self.position.monitor.record(now, self.position.t), "peclet": now.peclet}
        for wall in self.case.boundary:
            outfluxes = zip(self.case.species, now.outfluxes[wall], strict=True)
            row |= {f"outflux:{wall}:{name}": outflux for name, outflux in outfluxes}
        for wall, current in now.circuit_currents.items():
            row |= {f"circuit_current:{wall}": current, f"voltage:{wall}": now.voltages[wall]}
        row |= {f"zeta:{wall}": zeta for wall, zeta in now.zetas.items()} | now.reports
        return {column: float(value) for column, value in row.items()}

    def _failure(self, cause: str) -> SolveError:
        return SolveError(f"The run failed after t = {self.position.t:.6g}: {cause}. {remedy(self.case)}")

    @property
    def warnings(self) -> list[str]:
        watched = self.position.monitor.warnings(self.case)
        return [*self.stepper.warnings, *watched, *self.position.notes, *self.control.warnings, *self.doubts]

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
            **self.stepper.statistics(),
            **self.findings,
            "warnings": self.warnings,
            "versions": {"ghostfem": __version__, "python": platform.python_version()}
            | {package.__name__: package.__version__ for package in (numpy, scipy)},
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
        row = self._accept(state, position.t + duration, duration)
        position.settled = True
        return Step(row, saved=True)
