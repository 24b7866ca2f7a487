"""When to step and how far: the schedule of saved times, and the choice of step lengths."""

import math
from bisect import bisect_left, bisect_right
from copy import copy
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.stepping.data_steps import DataSteps

_SAME_TIME = 1e-9  # relative; closer times than this are one time
_FIRST_INSTANTS = 0.01
# In those, the tolerance is at most so many times the case's, and is not raised beyond the second number.
_MOST_LENIENCY, _LOOSEST = 10.0, 1e-2
_SAFETY = 0.9
_MOST_GROWTH = 4.0
# Data are looked at in a few places only, so this guards against what happens between those.
_FEWEST_DRIVEN_STEPS = 50
_MOST_STEPS_FOR_A_PASSAGE = 10_000


@dataclass(frozen=True)
class Target:
    """Where the next step ends.

    Attributes:
        saved: Whether the fields are saved there.
        length: The step to take. It stops a hair short of t if the data jump there.
        crosses_jump: Whether this is the very short step across a jump, whose error means nothing.
    """

    t: float
    saved: bool
    length: float
    crosses_jump: bool = False


class StepControl:
    """Steps adapt, unless they are scheduled: the case fixes them, or they are `following` another run."""

    def __init__(self, case: Case) -> None:
        time = case.time
        self._follows: Floats | None = None
        self.fixed = None if time.adaptive else time.step
        self.tolerance = time.tolerance
        self._is_lenient = case.domain.tolerance is not None and not time.steady
        self.longest = self.fixed or time.max_step or math.inf
        if self.longest == math.inf and case.depends_on_time:
            self.longest = time.final / _FEWEST_DRIVEN_STEPS
        self.is_scheduled = bool(self.fixed)
        self.stops = [time.final]
        for t in [] if time.steady else sorted(case.output.times, reverse=True):
            if 0 < t < self.stops[0] * (1 - _SAME_TIME):
                self.stops.insert(0, t)
        data = DataSteps(case) if case.depends_on_time else None
        self._data = None if self.fixed else data
        self.telling_times = data.telling_times if data else np.zeros(1)
        if self._data and not time.max_step:
            passage = min(self._data.passages.values(), default=math.inf)
            self.longest = min(self.longest, max(passage / 2, time.final / _MOST_STEPS_FOR_A_PASSAGE))
        self.warnings = _warnings(case, data)

    def following(self, times: Floats) -> "StepControl":
        """The control for a repeat of this run, whose steps end at these times."""
        repeat = copy(self)
        repeat._follows = times
        repeat.is_scheduled = True
        repeat.longest = math.inf
        return repeat

    def halved(self, times: Floats) -> Floats:
        """About every second of a run's times, with all that a step must land on."""
        is_short = np.diff(times) < _SAME_TIME * times[1:]
        must_stay = np.isin(times, [0.0, *self.stops]) | np.r_[is_short, True] | np.r_[False, is_short]
        must_stay |= np.isin(times, self._data.breaks if self._data else [])
        order = np.arange(len(times))
        # Counted back from each such time, so that a step which is left over is an early and short one.
        next_staying = np.minimum.accumulate(np.where(must_stay, order, len(times))[::-1])[::-1]
        return times[(next_staying - order) % 2 == 0]

    def age(self, t: float) -> tuple[float, float]:
        """How long before t the run began or its data last jumped, and how long that is before the next saved time.

        The next jump counts as such a time.
        """
        jumps = self._data.jumps if self._data else []
        before = bisect_left(jumps, t * (1 - 1e-12))
        start = jumps[before - 1] if before else 0.0
        stop = self.stops[min(bisect_right(self.stops, start * (1 + _SAME_TIME)), len(self.stops) - 1)]
        return t - start, min([stop, *jumps[before : before + 1]]) - start

    def is_past_first_instants(self, t: float) -> bool:
        """No grid resolves the first instants after a sudden change."""
        age, period = self.age(t)
        return age >= _FIRST_INSTANTS * period

    def error_weight(self, t: float) -> float:
        """How much the error of a step that ends at t counts.

        Errors in the first instants die away. They count for less in a run whose error is estimated afterwards.
        """
        if not self._is_lenient or self.is_scheduled:
            return 1.0
        age, period = self.age(t)
        return min(1.0, max(age / (_FIRST_INSTANTS * period), 1 / _MOST_LENIENCY, self.tolerance / _LOOSEST))

    def target(self, t: float, dt: float) -> Target:
        """The end of a step of about dt from t.

        It passes no saved time, no multiple of a fixed step, and no jump or kink in the data of an adaptive run.
        """
        stop = self.stops[bisect_right(self.stops, t)]
        limit = stop
        dt = min(dt, self.longest)
        if self._follows is not None:
            limit = float(self._follows[np.searchsorted(self._follows, t, "right")])
        elif self.fixed:
            multiple = (math.floor(t / self.fixed + 1e-6) + 1) * self.fixed
            limit = multiple if multiple < stop - 1e-6 * min(self.fixed, stop) else stop
        elif data := self._data:
            if data.jump_near(t) is not None and t + 4 * data.slack(t) < stop:
                return Target(t + 3 * data.slack(t), False, 3 * data.slack(t), crosses_jump=True)
            next_break = data.smooth_piece(t)[1]
            limit = next_break if next_break < stop - data.slack(stop) else stop
            dt = data.longest_step(t, dt)
        if limit - t > dt * (1 + 1e-5):
            end = t + min(dt, (limit - t) / 2)  # two even steps, not a long one and a sliver
            return Target(end, False, end - t)
        jump = self._data.jump_near(limit) if self._data else None
        return Target(limit, limit == stop, (limit if jump is None or jump <= t else min(jump, limit)) - t)

    def accepts(self, error: float) -> bool:
        return self.is_scheduled or error <= self.tolerance

    def next_length(self, wanted: float, taken: float, error: float, *, retried: bool) -> float:
        """The length to try after a step of `taken`, which the schedule may have cut short of `wanted`."""
        if self.is_scheduled:
            return min(self.longest, wanted if retried else 2 * wanted)
        ideal = taken * max(0.1, _SAFETY * math.sqrt(self.tolerance / max(error, 1e-300)))
        return min(ideal, taken if retried else max(_MOST_GROWTH * taken, wanted), self.longest)


def _warnings(case: Case, data: DataSteps | None) -> list[str]:
    time = case.time
    found = []
    if ignored := [t for t in case.output.times if time.steady or t > time.final * (1 + _SAME_TIME)]:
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
