"""Reduces a long table of times and values to the corners that matter, since each corner costs the solver a step."""

from itertools import pairwise
from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats

_ALWAYS_KEPT = 200  # rows
# These are shares of the range of the values.
_SLIGHTEST_BEND = 1e-4
_FIRST_TOLERANCE = 0.04
_MOST_NOISE = 6e-3  # as a root mean square

_OUTLIER = 6.0  # standard deviations, which a million rows of Gaussian noise do not reach
_MOST_LINES = 20_000
_FEWEST_ROWS_A_LINE = 5
_FEWEST_CROSSINGS_A_LINE = 4  # a smooth curve crosses each line that is fitted to it twice
_LAGS, _MOST_CORRELATION = 30, 0.35  # of noise that counts as random


def without_slight_bends(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The rows without which the line would stray by more than 1e-4 of its range."""
    if len(times) <= _ALWAYS_KEPT:
        return times, values
    kept = _corner_rows(times, values, _SLIGHTEST_BEND * np.ptp(values))
    return times[kept], values[kept]


def as_meant(times: Floats, values: Floats, faint: float) -> tuple[Floats, Floats]:
    """The corners of a recorded signal: those of a few straight lines, if it strays from them by noise alone.

    Random scatter is noise. What is regular, as rounding and hum are, could also be a staircase or a ripple that was
    applied. It is noise only if its root mean square is below `faint`.
    """
    is_jump, is_change = np.diff(times) == 0, np.diff(values) != 0
    if len(times) <= _ALWAYS_KEPT or is_jump[is_change].all():  # steps alone were typed, and not recorded
        return without_slight_bends(times, values)
    resolution = 0.0
    if _has_rounded_times(times, values):
        times, group, counts = np.unique(times, return_inverse=True, return_counts=True)
        values = np.bincount(group, values) / counts
        resolution = float(np.median(np.abs(np.diff(values))))
    return _lines_through_noise(times, values, faint, resolution) or without_slight_bends(times, values)


def _corner_rows(times: Floats, values: Floats, tolerance: float) -> Bools:
    """Both sides of each jump, and the rows without which the line would stray further (Douglas and Peucker)."""
    is_jump = np.diff(times) == 0
    kept = np.r_[True, is_jump] | np.r_[is_jump, True]
    for _ in range(60):
        piece = np.cumsum(kept) - 1
        misses = np.where(kept, 0, np.abs(values - np.interp(times, times[kept], values[kept])))
        worst = np.maximum.reduceat(misses, np.flatnonzero(kept))[piece]
        is_bend = misses > tolerance
        if not is_bend.any():
            break
        kept |= is_bend & (misses >= worst * (1 - 1e-9))
    return kept | is_bend


def _has_rounded_times(times: Floats, values: Floats) -> bool:
    """Rounded times repeat, and would pass for jumps. But the value changes there no more than between other rows.

    Where all times come in pairs, they are jumps unless each goes the way of the ramp that follows it.
    """
    changes, is_repeated = np.diff(values), np.diff(times) == 0
    if not 0.02 < is_repeated.mean() < 1:
        return False
    at_repeats, elsewhere = np.abs(changes[is_repeated]).mean(), np.abs(changes[~is_repeated]).mean()
    are_pairs = np.mean(np.unique(times, return_counts=True)[1] == 2) > 0.9
    goes_on = (changes[:-1] * changes[1:] >= 0)[is_repeated[:-1]]
    is_slight = at_repeats < min(2 * elsewhere, _MOST_NOISE * np.ptp(values))
    return is_slight and (not are_pairs or goes_on.mean() > 0.9)


def _lines_through_noise(
    times: Floats, values: Floats, faint: float, resolution: float
) -> tuple[Floats, Floats] | None:
    """The tolerance falls to that of the scatter about the lines, or to the `resolution`. None if that is no noise."""
    span = np.ptp(values)
    size = max(span, np.abs(values).max())  # a level that is held has no range but its noise
    tolerance = _FIRST_TOLERANCE * size
    while True:
        rows = np.flatnonzero(_corner_rows(times, values, tolerance)).tolist()
        if len(rows) > min(_MOST_LINES, len(times) / _FEWEST_ROWS_A_LINE):
            return None
        corners = _fitted_corners(times, values, rows, tolerance)
        scatter = values - np.interp(times, *corners)
        scatter[rows] = 0  # a jump has two values at one time
        # For Gaussian noise, four fifths of the rows lie within 1.28 standard deviations.
        wanted = max(_OUTLIER * float(np.quantile(np.abs(scatter), 0.8)) / 1.28, resolution)
        if wanted <= _SLIGHTEST_BEND * span:
            return None
        if wanted > 0.8 * tolerance:
            break
        tolerance = wanted
    crossings = np.count_nonzero(np.diff(scatter > 0))
    limit = _MOST_NOISE * size if _is_random(scatter) else min(faint, _MOST_NOISE * span)
    is_noise = crossings > _FEWEST_CROSSINGS_A_LINE * (len(corners[0]) - 1) and scatter.std() < limit
    return corners if is_noise else None


def _is_random(scatter: Floats) -> bool:
    correlations = [scatter[lag:] @ scatter[:-lag] for lag in range(1, _LAGS + 1)]
    return bool(np.abs(correlations).max() < _MOST_CORRELATION * (scatter @ scatter))


class _Line:
    """The least-squares line through some rows: value = mean + slope (t - middle)."""

    def __init__(self, times: Floats, values: Floats) -> None:
        self.times, self.values = times, values
        self.start, self.middle, self.end = float(times[0]), float(times.mean()), float(times[-1])
        self.mean = float(values.mean())
        offsets = times - self.middle
        self.slope = float(offsets @ (values - self.mean) / (offsets @ offsets)) if self.end > self.start else 0.0

    def __call__(self, t: Any) -> Any:
        return self.mean + self.slope * (t - self.middle)

    @property
    def largest_miss(self) -> float:
        return np.abs(self.values - self(self.times)).max()

    def meets(self, later: "_Line") -> float | None:
        """The time at which the two cross, if that lies between their middles."""
        if self.slope == later.slope:
            return None
        crossing = self.end + (later(self.end) - self(self.end)) / (self.slope - later.slope)
        return crossing if self.middle < crossing < later.middle else None

    def cuts_the_corner(self, before: "_Line", after: "_Line", tolerance: float) -> bool:
        """Whether its neighbours would fit its rows, as they do where a vertex falls between two rows."""
        vertex = before.meets(after)
        if vertex is None:
            return False
        extended = np.where(self.times < vertex, before(self.times), after(self.times))
        return bool(np.abs(self.values - extended).max() < tolerance)


def _fitted_corners(times: Floats, values: Floats, rows: list[int], tolerance: float) -> tuple[Floats, Floats]:
    """Where the lines between these rows meet. Neighbours that one line fits as well are joined first."""

    def line(first: int, last: int) -> _Line:
        return _Line(times[first : last + 1], values[first : last + 1])

    needed = rows[:1]
    for row, following in pairwise(rows[1:]):
        if line(needed[-1], following).largest_miss > tolerance:
            needed.append(row)
    lines: list[_Line] = []
    for first, last in pairwise([*needed, rows[-1]]):
        if times[last] > times[first]:
            lines.append(line(first, last))
        if len(lines) > 2 and lines[-2].cuts_the_corner(lines[-3], lines[-1], tolerance):
            del lines[-2]

    corners = [(times[0], values[0])] if times[1] == times[0] else []
    corners.append((lines[0].start, lines[0](lines[0].start)))
    for before, after in pairwise(lines):
        vertex = before.meets(after)
        is_jump = before.end == after.start and abs(before(before.end) - after(after.start)) > 2 * tolerance
        if vertex is None or is_jump:
            corners += [(before.end, before(before.end)), (after.start, after(after.start))]
        else:
            corners.append((vertex, before(vertex)))
    corners.append((lines[-1].end, lines[-1](lines[-1].end)))
    corner_times, corner_values = np.transpose(corners)
    return np.maximum.accumulate(corner_times), corner_values
