"""When to step and how far: the schedule of saved times, and the choice of step lengths."""

import math
from bisect import bisect_right
from dataclasses import dataclass

from ghostfem.case.model import Case

_SAME_TIME = 1e-9  # relative; closer times than this are one time
_SAFETY = 0.9
_MOST_GROWTH = 4.0
# A driven case may sit still before a pulse, and error control cannot see what it steps over.
_FEWEST_DRIVEN_STEPS = 50


@dataclass(frozen=True)
class Target:
    """Where the next step ends, and whether the fields are saved there."""

    t: float
    saved: bool


class StepControl:
    def __init__(self, case: Case) -> None:
        time = case.time
        self.fixed = None if time.adaptive else time.step
        self.tolerance = time.tolerance
        self.longest = math.inf if time.steady else self.fixed or time.max_step or math.inf
        if self.longest == math.inf and case.depends_on_time:
            self.longest = time.final / _FEWEST_DRIVEN_STEPS
        self.stops = [time.final]
        for t in [] if time.steady else sorted(case.output.times, reverse=True):
            if 0 < t < self.stops[0] * (1 - _SAME_TIME):
                self.stops.insert(0, t)
        self.ignored_times = [t for t in case.output.times if time.steady or t > time.final * (1 + _SAME_TIME)]

    def target(self, t: float, dt: float) -> Target:
        """The end of a step of about dt from t. It passes no saved time, and no multiple of a fixed step."""
        stop = self.stops[bisect_right(self.stops, t)]
        limit = stop
        if self.fixed:
            multiple = (math.floor(t / self.fixed + 1e-6) + 1) * self.fixed
            limit = multiple if multiple < stop - 1e-6 * min(self.fixed, stop) else stop
        dt = min(dt, self.longest)
        if limit - t <= dt * (1 + 1e-5):
            return Target(limit, limit == stop)
        return Target(t + min(dt, (limit - t) / 2), False)  # two even steps, not a long one and a sliver

    def accepts(self, error: float) -> bool:
        return self.fixed is not None or error <= self.tolerance

    def next_length(self, wanted: float, taken: float, error: float, *, retried: bool) -> float:
        """The length to try after a step of `taken`, which the schedule may have cut short of `wanted`."""
        if self.fixed:
            return min(self.fixed, wanted if retried else 2 * wanted)
        ideal = taken * max(0.1, _SAFETY * math.sqrt(self.tolerance / max(error, 1e-300)))
        return min(ideal, taken if retried else max(_MOST_GROWTH * taken, wanted), self.longest)
