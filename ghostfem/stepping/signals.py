"""A case's time-dependent data as plain functions of t, and a table that shows all that they do.

Error control sees the data only where a step samples them, so it can pass over a pulse. The table is made before the
run. It is refined wherever the data, or any intermediate result of a formula, are rough or change sign. A pulse of any
width is therefore found, since the expression that makes it passes through zero there.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ghostfem.arrays import Bools, Floats
from ghostfem.case import formula
from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.case.waveforms import Corners, Waveform

# Steps of a lattice that is even along every axis, and in time has no period in common with any data.
_LATTICE = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1])


@dataclass(frozen=True)
class TableOptions:
    """How finely the data are looked at.

    Attributes:
        formula_samples, function_samples: The first samples. A Python function shows no intermediate results.
        formula_places, function_places: At how many places a value that also varies in space is followed.
        parts: Into how many a doubtful interval is cut.
        faintest: Changes below this share of a value's range are ignored.
        resolution: Intervals this short, relative to t, are cut no further.
        most_values: The table stops growing at this size.
    """

    formula_samples: int = 512
    function_samples: int = 4096
    formula_places: int = 6
    function_places: int = 64
    parts: int = 4
    faintest: float = 1e-7
    resolution: float = 1e-14
    most_values: int = 30_000_000


OPTIONS = TableOptions()


class Signal:
    """One time-dependent value of a case, followed at a few places."""

    def __init__(self, case: Case, field: Field) -> None:
        self.field = field
        self.is_formula = isinstance(field.value, str)
        count = OPTIONS.formula_places if self.is_formula else OPTIONS.function_places
        domain = case.domain
        shares = (0.5 + np.arange(count)[:, None] * _LATTICE[: domain.dimension]) % 1
        for axis, sides in enumerate(SIDES_BY_AXIS[: domain.dimension]):
            for end, side in enumerate(sides):
                if field.wall == side:
                    shares[:, axis] = end
        low, high = np.transpose(domain.box)
        self._points = low + shares * (high - low)

    def __call__(self, times: Floats) -> Floats:
        """(rows, times): the values that steps must follow."""
        if isinstance(self.field.value, Waveform):
            return self.field.value.corners(times)[None]
        if not self.is_formula:
            return _finite([np.array([self.field.unchecked(self._points, t) for t in times]).T], times)
        operations = self._operations(times)
        # A factor in t alone is followed by itself, since its partner may vanish at all the places.
        mixed = [arguments for arguments, result in operations if np.ndim(result) == 2]
        factors = [argument for arguments in mixed for argument in arguments if np.shape(argument) == times.shape]
        return _finite([*factors, operations[-1][1] if operations else times], times)

    def intermediate(self, times: Floats) -> Floats:
        """(rows, times): the result of each operation of a formula, and the differences of its arguments."""
        rows = []
        for arguments, result in self._operations(times) if self.is_formula else ():
            rows += [result, *(one - other for one, other in pairwise(arguments))]
        return _finite([row for row in rows if _varies(row, times)], times)

    def shortest_passage(self, times: Floats) -> float:
        """How briefly a pulse that travels stays at one place; infinite if there is none. `times` must show it."""
        shortest = math.inf
        for _, result in self._operations(times) if self.is_formula else ():
            if np.ndim(result) < 2:
                continue
            rows = _finite([result], times)
            departures = np.abs(rows - rows[:, :1])
            is_on = departures > departures.max(axis=1, keepdims=True) / 2
            is_on = is_on[is_on.any(axis=1) & ~is_on[:, -1]]
            if len(is_on) > 1:
                duration = float((is_on[:, 1:] @ np.diff(times)).min())
                if np.ptp(times[is_on.argmax(axis=1)]) > duration:
                    shortest = min(shortest, duration)
        return shortest

    def _operations(self, times: Floats) -> list[tuple[list[Floats], Floats]]:
        """Those that involve t. Their results have the shape (times,), or (places, times)."""
        place = dict(zip(self.field.coordinates, self._points.T[..., None], strict=True))
        operations = formula.parse(str(self.field.value)).operations({**self.field.parameters, **place, "t": times})
        return [(arguments, result) for arguments, result in operations if _varies(result, times)]


def _varies(values: Floats, times: Floats) -> bool:
    return np.shape(values)[-1:] == times.shape


def _finite(rows: list[Floats], times: Floats) -> Floats:
    stacked = np.vstack([np.empty((0, len(times))), *rows])
    return np.where(np.abs(stacked) < 1e150, stacked, 0)


@dataclass(frozen=True, eq=False)
class SignalTable:
    """A signal from t = 0 to the end.

    Attributes:
        values: (rows, times).
        ranges: (rows, 1): how much each row varies.
        jumps: The last time before each jump.
        kinks: The times at which a slope jumps.
        is_complete: False if the signal has more detail than the table may hold.
    """

    signal: Signal
    times: Floats
    values: Floats
    ranges: Floats
    jumps: Floats
    kinks: Floats
    is_complete: bool

    @staticmethod
    def of_corners(signal: Signal, corners: Corners, end: float) -> "SignalTable":
        """A waveform states all that it does."""
        times = np.unique(np.r_[0, corners.times[corners.times < end], end])
        before, after = np.searchsorted(corners.times, times, "left"), np.searchsorted(corners.times, times, "right")
        is_jump = (after > before + 1) & (times < end)
        is_jump[is_jump] = corners.values[before[is_jump]] != corners.values[after[is_jump] - 1]
        looked_at = np.sort(np.r_[times, np.nextafter(times[is_jump], np.inf)])
        values = signal(looked_at)
        kinks = times[~is_jump & (times > 0) & (times < end)]
        return SignalTable(signal, looked_at, values, _ranges(values), times[is_jump], kinks, True)

    @staticmethod
    def of(signal: Signal, end: float) -> "SignalTable":
        if isinstance(signal.field.value, Waveform):
            return SignalTable.of_corners(signal, signal.field.value.corners, end)
        count = OPTIONS.formula_samples if signal.is_formula else OPTIONS.function_samples
        inner = np.arange(1, count)
        times = end / count * np.r_[0, inner + (inner**2 * _LATTICE[0] % 1 - 0.5) / 2, count]
        values, intermediate = signal(times), signal.intermediate(times)
        while True:
            is_open = np.diff(times) > OPTIONS.resolution * np.maximum(times[1:], 1e-6 * end)
            changes_sign = (np.diff(intermediate > 0, axis=1) | np.diff(intermediate < 0, axis=1)).any(axis=0)
            rows = np.concatenate([values, intermediate])
            doubtful = np.flatnonzero(is_open & (changes_sign | _may_reach_zero(intermediate) | _is_rough(times, rows)))
            is_full = len(rows) * (len(times) + OPTIONS.parts * len(doubtful)) > OPTIONS.most_values
            if is_full or not len(doubtful):
                break
            added = (
                times[doubtful, None] + np.diff(times)[doubtful, None] * np.arange(1, OPTIONS.parts) / OPTIONS.parts
            ).ravel()
            places = np.repeat(doubtful + 1, OPTIONS.parts - 1)
            times = np.insert(times, places, added)
            values = np.insert(values, places, signal(added), axis=1)
            intermediate = np.insert(intermediate, places, signal.intermediate(added), axis=1)

        ranges = _ranges(values)
        is_jump = ~is_open & (np.abs(np.diff(values, axis=1)) > 10 * OPTIONS.faintest * ranges).any(axis=0)
        crossings = times[:-1][~is_open & changes_sign & ~is_jump]
        kinks = crossings[_is_kink(signal, crossings, ranges, end)]
        return SignalTable(signal, times, values, ranges, times[:-1][is_jump], kinks, not is_full)


def _ranges(rows: Floats) -> Floats:
    """Never so small that round-off would count as a change."""
    return np.ptp(rows, axis=1, keepdims=True) + 1e-6 * np.abs(rows).max(axis=1, keepdims=True)


def _is_rough(times: Floats, rows: Floats) -> Bools:
    """The intervals over which some row's curvature changes by much of itself, and by enough to matter."""
    lengths = np.diff(times)
    slopes = np.diff(rows, axis=1) / lengths
    curvatures = np.pad(np.diff(slopes, axis=1) / (lengths[1:] + lengths[:-1]), ((0, 0), (1, 1)))
    change = np.abs(np.diff(curvatures, axis=1))
    matters = change * lengths**2 > OPTIONS.faintest * _ranges(rows)
    row, interval = np.nonzero(matters)
    around = sliding_window_view(np.pad(curvatures, ((0, 0), (1, 1))), 4, axis=1)[row, interval]
    is_rough = np.zeros(len(lengths), bool)
    is_rough[interval[change[row, interval] > 0.7 * np.abs(around).max(axis=1)]] = True
    return is_rough


def _may_reach_zero(rows: Floats) -> Bools:
    """The intervals beside a sample at which some row turns back so near zero that it might cross between samples."""
    sizes = np.abs(rows)
    before, here, after = sizes[:, :-2], sizes[:, 1:-1], sizes[:, 2:]
    turns = ((here > 0) & (here <= np.minimum(before, after)) & (2 * here < np.maximum(before, after))).any(axis=0)
    return np.r_[turns, False] | np.r_[False, turns]


def _is_kink(signal: Signal, times: Floats, ranges: Floats, end: float) -> Bools:
    """At a kink a second difference doubles with its span. Where a value is smooth it grows fourfold."""
    if not len(times):
        return np.zeros(0, bool)
    span = 1e-8 * end
    values = signal((times + span * np.arange(-2, 3)[:, None]).ravel()).reshape(-1, 5, len(times))
    near, far = (np.abs(values[:, 2 - k] - 2 * values[:, 2] + values[:, 2 + k]) for k in (1, 2))
    return ((near > 0.4 * far) & (near > 1e-9 * ranges)).any(axis=0)
