"""Places the grid lines along one axis: evenly, graded towards the sides, or refined anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.case.domain import SIDES_BY_AXIS, Domain, Grading
from ghostfem.errors import CaseError

_STEEPEST_RATIO = 3.0  # of one cell's width to its neighbour's
FINEST_WIDTH = 1e-11  # as a share of the coordinate, whose round-off would swamp anything less
_SAMPLES_A_SIDE = 200


@dataclass(frozen=True)
class FineRange:
    """Cells from `start` to `end` are to be `size` wide. The two may be one place."""

    start: float
    end: float
    size: float


def grid_lines(domain: Domain, axis: int) -> Floats:
    """The rising coordinates of the nodes along one axis."""
    low, high = domain.box[axis]
    if domain.nodes:
        return np.r_[low, domain.nodes.lines[axis][1:-1], high]
    cells = domain.counts[axis]
    coordinate = domain.coordinates[axis]
    if any(refinement.range_along(coordinate) for refinement in domain.refine):
        return _refined_lines(low, high, cells, fine_ranges(domain, axis), coordinate)
    first, last = _first_and_last(domain, axis)
    if first or last:
        return _graded_lines(low, high, cells, first, last)
    return np.linspace(low, high, cells + 1)


def fine_ranges(domain: Domain, axis: int) -> list[FineRange]:
    """What `refine` and `grading` ask for along one axis."""
    low, high = domain.box[axis]
    ranges = [
        FineRange(max(where[0], low), min(where[1], high), refinement.size)
        for refinement in domain.refine
        if (where := refinement.range_along(domain.coordinates[axis]))
    ]
    at_sides = zip((low, high), _first_and_last(domain, axis), strict=True)
    return ranges + [FineRange(side, side, width) for side, width in at_sides if width]


def _first_and_last(domain: Domain, axis: int) -> list[float | None]:
    return [getattr(domain.grading or Grading(), side) for side in SIDES_BY_AXIS[axis]]


def _graded_lines(low: float, high: float, cells: int, first: float | None, last: float | None) -> Floats:
    """Widths grow by one constant ratio from the `first` and from the `last`."""
    length = high - low
    given = [width for width in (first, last) if width]
    if max(given) > length / cells * (1 + 1e-9):
        raise CaseError(f"{max(given):g} is wider than a uniform cell, {length / cells:g}", "domain.grading")
    if min(given) < FINEST_WIDTH * max(abs(low), abs(high)):
        raise CaseError(f"{min(given):g} is lost in the round-off of the box's coordinates", "domain.grading")

    def widths(ratio: float) -> Floats:
        with np.errstate(over="ignore"):
            growth = ratio ** np.arange(cells)
            from_ends = np.minimum((first or np.inf) * growth, (last or np.inf) * growth[::-1])
        return from_ends.clip(max=length)

    gentle, steep = 1.0, _STEEPEST_RATIO
    if widths(steep).sum() < length:
        raise CaseError(
            f"{cells} cells cannot grow smoothly from {min(given):g} to fill {length:g}; use more cells",
            "domain.grading",
        )
    for _ in range(60):
        ratio = (gentle + steep) / 2
        if widths(ratio).sum() < length:
            gentle = ratio
        else:
            steep = ratio
    return np.r_[low, low + np.cumsum(widths(steep)[:-1]), high]


def _refined_lines(low: float, high: float, cells: int, ranges: Sequence[FineRange], coordinate: str) -> Floats:
    """The width at a distance d from a range is its size + slope * d, with the one slope that uses up the cells."""
    for fine in ranges:
        if fine.size < FINEST_WIDTH * max(abs(fine.start), abs(fine.end), 1e-6 * (high - low)):
            raise CaseError(f"a size of {fine.size:g} is lost in the round-off of the coordinates", "domain.refine")
    places = _sample_places(low, high, ranges)

    def widths(slope: float) -> Floats:
        narrowest = np.full(len(places), np.inf)
        for fine in ranges:
            distance = np.abs(places - np.clip(places, fine.start, fine.end))
            np.minimum(narrowest, fine.size + slope * distance, out=narrowest)
        return narrowest

    def cells_used(slope: float) -> float:
        return float(cells_up_to(places, widths(slope))[-1])

    gentle, steep = 0.0, np.log(_STEEPEST_RATIO)
    if cells_used(steep) > cells * (1 + 1e-9):
        raise CaseError(
            f"{cells} cells along {coordinate} cannot be this small there and still fill the box; "
            f"use about {cells_used(0.15):,.0f} or more, or a larger size",
            "domain.refine",
        )
    for _ in range(30):
        slope = (gentle + steep) / 2
        if cells_used(slope) > cells:
            gentle = slope
        else:
            steep = slope
    anchors = [place for fine in sorted(ranges, key=lambda fine: fine.size) for place in (fine.start, fine.end)]
    return lines_of_widths(places, widths(steep), cells, anchors)


def _sample_places(low: float, high: float, ranges: Sequence[FineRange]) -> Floats:
    """Places between which the wanted width is about linear: ever closer together towards each range."""
    places = [np.linspace(low, high, _SAMPLES_A_SIDE)]
    count = max(8, 2 * _SAMPLES_A_SIDE // len(ranges))
    for fine in ranges:
        distances = np.r_[0, np.geomspace(fine.size, high - low, count)]
        places += [end + side * distances for end in (fine.start, fine.end) for side in (-1, 1)]
    return np.unique(np.clip(np.concatenate(places), low, high))


def cells_up_to(places: Floats, widths: Floats) -> Floats:
    """The integral of dx / width from the first place to each, for a width that is linear between the places."""
    growth = np.diff(np.log(widths))
    counts = np.diff(places) / (widths[:-1] * _mean_exponential(growth))
    return np.r_[0, np.cumsum(counts)]


def lines_of_widths(places: Floats, widths: Floats, cells: int, anchors: Sequence[float] = ()) -> Floats:
    """Grid lines for `cells` cells whose widths are in proportion to those given at the places.

    A line runs through each anchor, so that a wall there is not cut, unless an earlier anchor is within a cell of it.
    """
    numbers = cells_up_to(places, widths)
    numbers *= cells / numbers[-1]
    pinned = {0: places[0], cells: places[-1]}
    pinned_numbers = [0.0, float(cells)]
    for anchor in anchors:
        number = float(np.interp(anchor, places, numbers))
        if round(number) not in pinned and np.abs(np.subtract(pinned_numbers, number)).min() > 0.75:
            pinned[round(number)] = anchor
            pinned_numbers.append(number)
    wanted = np.interp(np.arange(cells + 1), sorted(pinned), sorted(pinned_numbers))
    lines = places_of(wanted, numbers, places, widths)
    lines[list(pinned)] = list(pinned.values())
    return lines


def places_of(wanted: Floats, numbers: Floats, places: Floats, widths: Floats) -> Floats:
    """The inverse of `cells_up_to`: where the count of cells reaches each wanted number."""
    piece: Ints = np.clip(np.searchsorted(numbers, wanted, "right") - 1, 0, len(places) - 2)
    counts = np.diff(numbers)[piece]
    share = np.divide(wanted - numbers[piece], counts, out=np.zeros(len(wanted)), where=counts > 0)
    growth = np.diff(np.log(widths))[piece]
    return places[piece] + np.diff(places)[piece] * share * _mean_exponential(share * growth) / _mean_exponential(
        growth
    )


def _mean_exponential(x: Floats) -> Floats:
    """(exp(x) - 1) / x."""
    return np.divide(np.expm1(x), x, out=np.ones_like(x), where=x != 0)
