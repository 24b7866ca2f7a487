"""When to step and how far: the schedule of saved times, and the choice of step lengths."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.waveforms import Waveform
from ghostfem.stepping.data_steps import DataSteps
from ghostfem.stepping.differences import MOST_GROWTH
from ghostfem.stepping.landmarks import SAME_TIME, Landmarks
from ghostfem.stepping.stepper import Attempt

_FIRST_INSTANTS, _FIRST_IF_SAMPLED = 0.01, 0.98  # of a level. A pulse technique measures only at its end.
_AFTER_A_VERTEX = 0.003  # of the leg that follows
# In those, the tolerance is at most so many times the case's, and is not raised beyond the second number.
_MOST_LENIENCY, _LOOSEST = 10.0, 1e-2
_LEFT_OUT = 1 / 8  # of the first instants of a scan
_STEPS_A_LEVEL = 10  # of such a technique, at a time.tolerance of 1e-3
_SHORTEST_LEG = 0.05  # of a level
_SAFETY = 0.9
_MULTISTEP_SAFETY = 0.72
_MOST_GROWTH = 4.0
_AFTER_A_KINK = 1 / 30  # of the step before it. A charging current jumps there.
# Data are looked at in a few places only, so this guards against what happens between those.
_FEWEST_DRIVEN_STEPS = 50
_MOST_STEPS_FOR_A_PASSAGE = 10_000
# Reactions follow a potential exponentially. A step may change it by so many thermal volts, times the root of the
# tolerance. Without rows between the steps, a voltammogram needs short ones to show its peaks.
_RISE_A_STEP, _RISE_A_MULTISTEP = 4.0, 40.0
# A flow that is judged may be far too faint to show in the error of the fields. So a step is no longer than this
# share of the time since the last jump, times the fourth root of the tolerance.
_AGE_SHARE = 1.7
# How much the data may bend within a multistep formula's step, over what they may within a step of two stages. A faint
# ripple on a bias does not show in the choice of the order, and may be followed at the second.
_MULTISTEP_BEND, _MULTISTEP_BEND_IF_ESTIMATED = 0.6, 4.0
_ROW_SHARE = 0.1  # of the tolerance: by how much a straight line between two rows may miss
_MOST_PARTS = 24


@dataclass(slots=True)
class Target:
    """Where the next step ends.

    Attributes:
        saved: Whether the fields are saved there.
        length: The step to take. It stops a hair short of t if the data jump there.
        crosses_jump: Whether this is the very short step across a jump, whose error means nothing.
        is_kink: Whether the solution does not go on smoothly from there.
    """

    t: float
    saved: bool
    length: float
    crosses_jump: bool = False
    is_kink: bool = False


class StepControl:
    """Steps adapt, unless the case fixes them. `is_multistep` says that the scheme gives rows between its steps.

    Attributes:
        stops, jumps: The saved times after the start, and the last times before the data jump.
        landmarks: What else is saved of a scan, as the steps come to it.
        is_planned: Whether the steps are those of a pulse technique, and do not follow their own errors.
        left_out: Up to this time a scan's steps are not judged. Its sudden start is no part of what it measures.
    """

    is_frozen = False

    def __init__(self, case: Case, *, is_multistep: bool = False) -> None:
        time = case.time
        self.fixed = None if time.adaptive else time.step
        self.is_multistep = is_multistep
        self.tolerance = time.tolerance
        self._row_share = _ROW_SHARE
        self._is_lenient = case.domain.tolerance is not None and not time.steady and not self.fixed
        self._thermal_voltage = case.physics.thermal_voltage
        self.stops = [time.final]
        for t in [] if time.steady else sorted(case.output.times, reverse=True):
            if 0 < t < self.stops[0] * (1 - SAME_TIME):
                self.stops.insert(0, t)
        self.landmarks = Landmarks.of(case) if is_multistep else None
        self._data = data = DataSteps(case) if case.depends_on_time else None
        self.jumps = data.jumps if data else []
        is_sampled = any(wall.waveform and wall.waveform.treads for wall in case.boundary.values())
        self._unjudged = _FIRST_IF_SAMPLED if is_sampled else _FIRST_INSTANTS
        self._instants: dict[int, float] = {}
        self.telling_times = data.telling_times if data else np.zeros(1)
        self.longest = self.fixed or time.max_step or math.inf
        if data and self.longest == math.inf and not (is_multistep and data.are_waveforms):
            passage = min(data.passages.values(), default=math.inf)
            longest = max(passage / 2, time.final / _MOST_STEPS_FOR_A_PASSAGE)
            self.longest = min(time.final / _FEWEST_DRIVEN_STEPS, longest)
        is_left_out = self._is_lenient and is_multistep and starts_with_a_scan(case)
        self.left_out = _LEFT_OUT * self.age(0.0)[1] if is_left_out else 0.0
        self.is_planned = self._is_lenient and is_multistep and is_sampled and bool(data and data.are_waveforms)
        self._follows_age = self._is_lenient and is_multistep and not is_left_out
        self.warnings = _warnings(case, data)

    def coarser(self, factor: float, saved: Sequence[float]) -> "StepControl":
        """For a repeat whose steps make about factor^2 times the error. A resumed run has `saved` times of its own."""
        repeat = copy(self)
        repeat.stops = [*(t for t in saved if 0 < t < self.stops[-1]), self.stops[-1]]
        repeat.landmarks = None
        repeat.tolerance *= factor**2
        repeat._row_share /= factor**2  # its rows are interpolated too
        repeat.longest *= factor
        repeat.fixed = self.fixed and factor * self.fixed
        return repeat

    def age(self, t: float) -> tuple[float, float]:
        """How long before t the run began or its data last jumped, and how long the first instants after that are.

        No grid resolves those. They are a small share of the time to the next jump, or to the first vertex of a scan
        with many cycles, and they end at the next saved time at the latest.
        """
        before = bisect_left(self.jumps, t * (1 - 1e-12))
        start = self.jumps[before - 1] if before else 0.0
        return t - start, self._first_instants(start, before)

    def _first_instants(self, start: float, level: int) -> float:
        if level not in self._instants:
            length = min([self.stops[-1], *self.jumps[level : level + 1]]) - start
            leg = self._data.smooth_piece(start)[1] - start if self._data else length
            stop = self.stops[min(bisect_right(self.stops, start * (1 + SAME_TIME)), len(self.stops) - 1)]
            self._instants[level] = min(self._unjudged * min(length, max(leg, _SHORTEST_LEG * length)), stop - start)
        return self._instants[level]

    def levels(self, times: Floats) -> Ints:
        """For each time, how many jumps of the data lie before it."""
        return np.searchsorted(self.jumps, times * (1 - 1e-12))

    def are_judged(self, times: Floats) -> Bools:
        """Whether each time lies past the first instants, and is not just after a vertex, where currents jump."""
        starts = np.array([0.0, *self.jumps])
        instants = np.array([self._first_instants(start, level) for level, start in enumerate(starts.tolist())])
        levels = self.levels(times)
        are_past = (times - starts[levels] >= instants[levels]) & (times > 0)
        breaks = np.array([0.0, *(self._data.breaks if self._data else ()), self.stops[-1]])
        pieces = np.searchsorted(breaks[1:-1], times * (1 - 1e-12))
        is_settled = (pieces == 0) | (times - breaks[pieces] >= _AFTER_A_VERTEX * np.diff(breaks)[pieces])
        return are_past & is_settled | np.isin(times, self.stops)

    @property
    def first_judged(self) -> float:
        """How long the shortest first instants are, after the start or after any jump."""
        levels = enumerate([0.0, *self.jumps])
        lengths = [self._first_instants(start, level) for level, start in levels]
        return min([length for length in lengths if length > SAME_TIME * self.stops[0]], default=self.stops[0])

    def allowed(self, t: float) -> float:
        """The error that a step which ends at t may have.

        Errors in the first instants die away. They count for less in a run whose error is estimated afterwards.
        """
        if self.fixed or self.is_planned or t <= self.left_out:
            return math.inf
        if not self._is_lenient:
            return self.tolerance
        age, instants = self.age(t)
        leniency = min(instants / max(age, 1e-300), _MOST_LENIENCY, _LOOSEST / self.tolerance)
        return self.tolerance * max(1.0, leniency)

    def target(self, t: float, dt: float) -> Target:
        """The end of a step of about dt from t.

        It passes no saved time, no multiple of a fixed step, and no jump or kink in the data of an adaptive run.
        """
        stop = limit = self.stops[bisect_right(self.stops, t)]
        dt = min(dt, self.longest)
        data = None if self.fixed else self._data
        if self.is_planned:
            dt = min(dt, self._planned_step(t))
        elif self._follows_age:
            dt = min(dt, _AGE_SHARE * self.tolerance**0.25 * max(self.age(t)))
        is_kink = False
        if self.fixed:
            multiple = (math.floor(t / self.fixed + 1e-6) + 1) * self.fixed
            limit = multiple if multiple < stop - 1e-6 * min(self.fixed, stop) else stop
        elif data:
            if data.jump_near(t) is not None and t + 4 * data.slack(t) < stop:
                return Target(t + 3 * data.slack(t), False, 3 * data.slack(t), crosses_jump=True)
            next_break = data.smooth_piece(t)[1]
            if t < self.left_out:
                next_break = min(next_break, self.left_out)
            limit = next_break if next_break < stop - data.slack(stop) else stop
            is_kink = next_break <= limit + data.slack(limit) and limit < self.stops[-1]
            dt = self._following(data, t, dt)
        if limit - t > dt * (1 + 1e-5):
            end = t + min(dt, (limit - t) / 2)  # two even steps, not a long one and a sliver
            return Target(end, False, end - t)
        jump = data.jump_near(limit) if data else None
        length = (limit if jump is None or jump <= t else min(jump, limit)) - t
        return Target(limit, limit == stop, length, is_kink=is_kink)

    def _planned_step(self, t: float) -> float:
        """A pulse technique samples the end of each level, so its steps need not follow the spike at the start.

        Even steps serve that best, and the run's estimate shows whether they are short enough.
        """
        length = self.age(t * (1 + 1e-11) + 1e-300)[1] / self._unjudged
        return length / round(_STEPS_A_LEVEL * (1e-3 / min(self.tolerance, 0.03)) ** (1 / 3))

    def first_step(self, suggested: float) -> float:
        """After the start or a jump. The scheme suggests one that resolves the fastest response."""
        return math.inf if self.is_planned else suggested

    def _following(self, data: DataSteps, t: float, dt: float) -> float:
        """The longest step up to dt that follows the data."""
        if scan_rate := data.scan_rate(t):
            rise = (_RISE_A_MULTISTEP if self.is_multistep else _RISE_A_STEP) * math.sqrt(self.tolerance)
            dt = min(dt, rise * self._thermal_voltage / scan_rate)
        bend = _MULTISTEP_BEND_IF_ESTIMATED if self._is_lenient else _MULTISTEP_BEND
        return data.longest_step(t, dt, self.tolerance * (bend if self.is_multistep else 1))

    def next_length(self, wanted: float, target: Target, attempt: Attempt, allowed: float, *, retried: bool) -> float:
        """The length to try after a step, which the schedule may have cut short of `wanted`."""
        taken, error = target.length, attempt.error or 0.0
        if self.fixed:
            return min(self.longest, wanted if retried else 2 * wanted)
        if self.is_planned:
            return taken if retried else MOST_GROWTH[2] * max(taken, wanted)
        if self.is_multistep and target.is_kink and error <= allowed:
            return taken if target.t <= self.left_out else _AFTER_A_KINK * max(taken, wanted)
        if not attempt.errors_by_order:
            ideal = taken * max(0.1, _SAFETY * math.sqrt(allowed / max(error, 1e-300)))
            return min(ideal, taken if retried else max(_MOST_GROWTH * taken, wanted), self.longest)
        growth = max(
            min(_MULTISTEP_SAFETY * (allowed / max(its_error, 1e-300)) ** (1 / (order + 1)), MOST_GROWTH[order])
            for order, its_error in attempt.errors_by_order.items()
        )
        most = _MULTISTEP_SAFETY if error > allowed else 1.0 if retried else math.inf
        return min(taken * min(max(growth, 0.2), most), self.longest)

    def order(self, t: float) -> int | None:
        """That of the step from t, unless the scheme is to choose it."""
        return None

    def parts(self, attempt: Attempt, allowed: float) -> int:
        """Into how many rows of the history a step is cut."""
        if self.is_planned:  # a polynomial through the spike would swing
            return 1
        return min(math.ceil(math.sqrt(attempt.bend / (self._row_share * allowed))), _MOST_PARTS) or 1


def starts_with_a_scan(case: Case) -> bool:
    """Whether some wall's potential begins with a ramp."""
    drives = [wall.potential.corners for wall in case.boundary.values() if isinstance(wall.potential, Waveform)]
    return any(
        corners.times[0] == 0 < corners.times[1] and corners.values[0] != corners.values[1] for corners in drives
    )


def _warnings(case: Case, data: DataSteps | None) -> list[str]:
    time = case.time
    found = []
    if ignored := [t for t in case.output.times if time.steady or t > time.final * (1 + SAME_TIME)]:
        why = "the run is steady" if time.steady else "they lie after time.end"
        found.append(f"{len(ignored)} of output.times are not saved, because {why}.")
    if data and time.step:
        found += [
            f"{key} rises and falls within single steps, which miss that. Shorten time.step, or remove it so that "
            "steps adapt."
            for key in data.missed_by(time.step)
        ]
    elif data and not time.max_step:
        found += [
            f"{table.signal.field.key} changes too often or too briefly to be followed in full, so steps may pass over "
            "some. Set time.max_step below its shortest feature, or shorten the run."
            for table in data.tables
            if not table.is_complete or data.passages[table.signal.field.key] < time.final / _MOST_STEPS_FOR_A_PASSAGE
        ]
    return found
