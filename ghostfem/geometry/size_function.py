"""Grid lines from a size function, which gives ranges of an axis the width that cells there should not exceed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.grading import FINEST_WIDTH, cells_up_to, places_of

# Between two anchors the number of cells is a multiple of this, so that the grid can be halved twice and keep them.
CELLS_A_BLOCK = 4
_SAME_PLACE = 1e-8  # as a share of the axis


@dataclass(frozen=True, eq=False)
class SizeFunction:
    """Cells from each of `starts` to its end are to be no wider than its size. The two may be one place."""

    starts: Floats
    ends: Floats
    sizes: Floats

    @staticmethod
    def over(starts: Floats | float, ends: Floats | float, sizes: Floats | float) -> "SizeFunction":
        return SizeFunction(*(np.ravel(part).astype(float) for part in np.broadcast_arrays(starts, ends, sizes)))

    @staticmethod
    def at(places: Floats | float, sizes: Floats | float) -> "SizeFunction":
        return SizeFunction.over(places, places, sizes)

    @staticmethod
    def like(lines: Floats) -> "SizeFunction":
        """For the cells that these lines have."""
        return SizeFunction(lines[:-1], lines[1:], np.diff(lines))

    @staticmethod
    def joined(parts: Iterable["SizeFunction"]) -> "SizeFunction":
        rows = [np.empty((3, 0)), *(np.array([part.starts, part.ends, part.sizes]) for part in parts)]
        return SizeFunction(*np.hstack(rows))

    def finer(self, factor: float) -> "SizeFunction":
        return SizeFunction(self.starts, self.ends, self.sizes / factor)


def finest_width(places: Floats, length: float) -> Floats:
    """The narrowest cells that round-off allows at these places of an axis."""
    return FINEST_WIDTH * np.maximum(np.abs(places), 1e-6 * length)


def distinct(places: Floats, low: float, high: float) -> Floats:
    """The ends of an axis and the places between them, in order. Of places that nearly coincide, the first given."""
    slack = _SAME_PLACE * (high - low) + 100 * finest_width(np.array([low, high]), high - low).max()
    kept = np.array([low, high])
    for place in places[(places > low) & (places < high)]:
        if np.abs(kept - place).min() > slack:
            kept = np.append(kept, place)
    return np.sort(kept)


def widths_along(function: SizeFunction, low: float, high: float, growth: float) -> tuple[Floats, Floats]:
    """The widest cells that obey the function and grow by at most `growth` of their width from one to the next.

    Returns:
        Rising places from `low` to `high`, and the width at each. It is linear between them.
    """
    starts, ends = np.clip(function.starts, low, high), np.clip(function.ends, low, high)
    places = np.unique(np.r_[low, high, starts, ends])
    first, last = np.searchsorted(places, [starts, ends])
    widths = _least_over_ranges(first, last + 1, function.sizes, np.full(len(places), high - low))
    caps = _least_over_ranges(first, last, function.sizes, np.full(len(places) - 1, high - low))
    widths = np.maximum(widths, finest_width(places, high - low))
    widths = _held_back(widths, places, np.log1p(growth))
    widths = _held_back(widths[::-1], -places[::-1], np.log1p(growth))[::-1]
    rise = np.log1p(growth) * np.diff(places)

    # Between two places the width rises to a peak or a plateau, and falls again.
    left, right = widths[:-1], widths[1:]
    peaks = np.maximum(np.minimum(caps, (left + right + rise) / 2), np.maximum(left, right))
    up = np.minimum(places[:-1] + (peaks - left) / np.log1p(growth), places[1:])
    down = np.maximum(places[1:] - (peaks - right) / np.log1p(growth), up)
    all_places = np.r_[np.column_stack([places[:-1], up, down]).ravel(), high]
    return all_places, np.r_[np.column_stack([left, peaks, peaks]).ravel(), widths[-1]]


def _least_over_ranges(first: Ints, end: Ints, sizes: Floats, start: Floats) -> Floats:
    """At each index, the least of `start` and of the sizes whose ranges hold it. A range is two blocks of 2^k."""
    least = np.full(len(start), np.inf)
    orders = np.frexp(end - first)[1] - 1
    for order in range(orders.max(initial=-1), -1, -1):
        length, chosen = 2**order, orders == order
        least[length:] = np.minimum(least[length:], least[:-length])  # each longer block falls into two of this length
        np.minimum.at(least, np.r_[first[chosen], end[chosen] - length], np.tile(sizes[chosen], 2))
    return np.minimum(least, start)


def _held_back(widths: Floats, places: Floats, slope: float) -> Floats:
    """The largest widths up to these that rise by no more than the slope."""
    levels = widths - slope * places
    source = np.maximum.accumulate(np.where(levels == np.minimum.accumulate(levels), np.arange(len(widths)), 0))
    return widths[source] + slope * (places - places[source])


class _Layout:
    """How many cells go between each anchor and the next. The first and the last are the ends of the axis."""

    def __init__(self, function: SizeFunction, anchors: Floats, growth: float) -> None:
        blocks = SizeFunction.like(anchors).finer(CELLS_A_BLOCK)
        self.places, self.widths = widths_along(
            SizeFunction.joined([function, blocks]), anchors[0], anchors[-1], growth
        )
        self.numbers = cells_up_to(self.places, self.widths)
        self.at_anchors = self.numbers[np.searchsorted(self.places, anchors)]
        self.counts = CELLS_A_BLOCK * np.ceil(np.diff(self.at_anchors) / CELLS_A_BLOCK - 0.1).astype(int)


def count_for(function: SizeFunction, anchors: Floats, growth: float) -> int:
    """The number of cells of `lines_for`."""
    return int(_Layout(function, anchors, growth).counts.sum())


def lines_for(function: SizeFunction, anchors: Floats, growth: float) -> Floats:
    """Lines through all the `anchors`, whose first and last are the ends of the axis, that obey the function."""
    layout = _Layout(function, anchors, growth)
    ends = np.r_[0, np.cumsum(layout.counts)]
    wanted = np.interp(np.arange(ends[-1] + 1), ends, layout.at_anchors)
    lines = places_of(wanted, layout.numbers, layout.places, layout.widths)
    lines[ends] = anchors
    return lines


def evening_out(lines: Floats, errors: Floats, target: float, most_finer: float) -> SizeFunction:
    """For the fewest cells with which errors at the nodes, each growing as h^3, sum to `target`.

    That is so when all cells have the same error. A lone peak marks a corner or a front, where the error falls more
    slowly, so its place is refined further than that. No cell is asked to shrink by more than `most_finer`.
    """
    roots = np.cbrt(errors)
    excess = np.maximum(roots * np.sqrt(roots.sum() / target), 1e-3)
    widths = np.diff(lines)
    cells = SizeFunction(lines[:-1], lines[1:], widths / np.minimum(np.sqrt(excess[:-1] * excess[1:]), most_finer))

    around = np.pad(errors, 2, mode="reflect")
    is_highest = errors >= np.maximum(around[1:-3], around[3:-1])
    is_peak = is_highest & (excess > 1) & (errors > 4 * np.maximum(around[:-4], around[4:]))
    spacing = np.minimum(np.r_[widths[0], widths], np.r_[widths, widths[-1]])
    peaks = SizeFunction.at(lines[is_peak], (spacing / np.minimum(excess**2, most_finer**2))[is_peak])
    return SizeFunction.joined([cells, peaks])
