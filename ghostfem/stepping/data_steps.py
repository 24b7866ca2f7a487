"""What a case's time-dependent data ask of the steps: where to land, and how long a step may be."""

import math
from bisect import bisect_right

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.waveforms import Waveform
from ghostfem.stepping.signals import OPTIONS, Signal, SignalTable

# Relative to t: a step ends this far short of a jump, so that round-off cannot carry it across.
_MARGIN = 1e-13
_SAME_TIME = 1e-11
_MOST_CUTS = 100
_TELLING_TIMES = 12
_BADLY_MISSED = 0.1  # of a value's range


class DataSteps:
    """What the tables of all time-dependent values show.

    Attributes:
        jumps: The last time before each jump of some value.
        breaks: The times, in order, at which some value or its slope jumps.
        passages: By key, how briefly a travelling pulse stays at one place. It is seen at a few places only.
        telling_times: Some times at which the values are at their largest, or changing.
        are_waveforms: Whether all values are, so that nothing unforeseen can happen between the breaks.
    """

    def __init__(self, case: Case) -> None:
        self._end = case.time.final
        drives = [wall.potential for wall in case.boundary.values() if wall.reactions]
        self._ramps = [drive.corners for drive in drives if isinstance(drive, Waveform)]
        fields = [field for field in case.fields() if field.depends_on_time and not field.key.endswith(".initial")]
        if not case.time.adaptive:
            # Fixed steps need the table only for a warning, which is not worth thousands of calls of a function.
            fields = [field for field in fields if not callable(field.value)]
        with np.errstate(all="ignore"):
            self.tables = [SignalTable.of(Signal(case, field), self._end) for field in fields]
        self._curved = [table for table in self.tables if not isinstance(table.signal.field.value, Waveform)]
        self.are_waveforms = not self._curved
        jumps = [t * (1 - _MARGIN) for table in self.tables for t in table.jumps.tolist()]
        kinks = [t for table in self.tables for t in table.kinks.tolist()]
        self.jumps = self._distinct(jumps)
        self.breaks = self._distinct([*self.jumps, *kinks])
        with np.errstate(all="ignore"):
            self.passages = {
                table.signal.field.key: table.signal.shortest_passage(table.times) for table in self.tables
            }
        times = [np.linspace(0, self._end, _TELLING_TIMES)]
        for table in self.tables:
            travelled = np.r_[0, np.cumsum((np.abs(np.diff(table.values)) / (table.ranges + 1e-300)).sum(axis=0))]
            times.append(table.times[np.searchsorted(travelled, np.linspace(0, travelled[-1], _TELLING_TIMES))])
        self.telling_times: Floats = np.unique(np.concatenate(times))

    def _distinct(self, times: list[float]) -> list[float]:
        distinct: list[float] = []
        for t in sorted(times):
            if not distinct or t > distinct[-1] + self.slack(t):
                distinct.append(t)
        return distinct

    def slack(self, t: float) -> float:
        """Times closer than this to t count as t."""
        return _SAME_TIME * max(t, 1e-6 * self._end)

    def jump_near(self, t: float) -> float | None:
        """The last time before the jump that lies at t, if there is one."""
        index = bisect_right(self.jumps, t - self.slack(t))
        is_there = index < len(self.jumps) and self.jumps[index] <= t + self.slack(t)
        return self.jumps[index] if is_there else None

    def smooth_piece(self, t: float) -> tuple[float, float]:
        """The breaks before and after a step from t, or the run's ends."""
        index = bisect_right(self.breaks, t + self.slack(t))
        start = self.breaks[index - 1] if index else 0.0
        return start, self.breaks[index] if index < len(self.breaks) else self._end

    def longest_step(self, t: float, wanted: float, tolerance: float) -> float:
        """The longest step up to `wanted` over which all data are nearly straight.

        A value's bend within the step is set against its bend over many such steps, and not against its size. So a
        ripple is followed as closely on top of a bias or a ramp as it would be alone.
        """
        if self.are_waveforms:
            return wanted
        start, end = self.smooth_piece(t)
        start, end = start + self.slack(start), end - self.slack(end)
        t = max(t, start)
        length = wanted
        for table in self._curved:
            for _ in range(_MOST_CUTS):
                step = min(length, end - t)
                if step <= 100 * self.slack(t):
                    break
                reach = step / math.sqrt(tolerance) / 2
                around = _bend(table, max(start, t - reach), min(end, t + step + reach))
                allowed = 2 * tolerance * around + 10 * OPTIONS.faintest * table.ranges[:, 0]
                excess = (_bend(table, t, t + step) / np.maximum(allowed, 1e-300)).max()
                if excess <= 1:
                    break
                length = step * max(0.5, 0.9 / math.sqrt(excess))
        return length

    def scan_rate(self, t: float) -> float:
        """The steepest slope, just after t, of a waveform that drives reactions."""
        steepest = 0.0
        for corners in self._ramps:
            after = bisect_right(corners.times, t + self.slack(t))
            if 0 < after < len(corners.times):
                rise = corners.values[after] - corners.values[after - 1]
                steepest = max(steepest, float(abs(rise) / (corners.times[after] - corners.times[after - 1])))
        return steepest

    def missed_by(self, step: float) -> list[str]:
        """The keys of the values that go well beyond what fixed steps of this length see of them."""
        keys = []
        for table in self.tables:
            starts = np.floor(table.times / step) * step
            ends = np.minimum(starts + step, self._end)
            for values, size in zip(table.values, table.ranges[:, 0], strict=True):
                first, last = (np.interp(times, table.times, values) for times in (starts, ends))
                beyond = np.maximum(values - np.maximum(first, last), np.minimum(first, last) - values)
                if beyond.max() > _BADLY_MISSED * size:
                    keys.append(table.signal.field.key)
                    break
        return keys


def _bend(table: SignalTable, start: float, end: float) -> Floats:
    """For each row, how far it strays from the straight line between its values at two times."""
    inside = slice(*np.searchsorted(table.times, [start, end]))
    own_times = np.array([start, (start + end) / 2, end])
    with np.errstate(all="ignore"):
        own = table.signal(own_times)
    times = np.concatenate([own_times, table.times[inside]])
    values = np.hstack([own, table.values[:, inside]])
    straight = own[:, :1] + (own[:, -1:] - own[:, :1]) * (times - start) / (end - start)
    return np.abs(values - straight).max(axis=1)
