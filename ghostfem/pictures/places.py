"""Where a picture looks: the axes along which anything varies, and the place where the grid is refined."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.domain import Domain, Refinement
from ghostfem.errors import CaseError
from ghostfem.geometry.idle import idle_axes
from ghostfem.results.names import current_density_name
from ghostfem.results.round_off import current_density_floor
from ghostfem.results.solution import Solution

MOST_ASPECT = 4.0  # of a panel's longer side to its shorter one

# A close-up reaches beyond the refined place by this many of its cells or Debye lengths, whichever is more.
_MARGIN_CELLS = 60
_MARGIN_DEBYE_LENGTHS = 6
_UNEVEN = 50  # the ratio of the widest cell to the narrowest
_WIDEST_MARGIN = 1 / 8  # of the box
_LONGEST_RANGE = 10  # in margins: of a longer refined range, only one end is shown
_FURTHEST_AXIS = 3  # in widths of a window: an axis of symmetry that is further off stays out of view
_MOST_MESHES = 40


@dataclass(frozen=True, eq=False)
class Window:
    """A box from `low` to `high`, each of shape (dimension,)."""

    low: Floats
    high: Floats

    @property
    def extent(self) -> Floats:
        return self.high - self.low

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    def mirrored(self) -> "Window":
        """Widened to hold its own image in the axis x = 0."""
        return Window(np.r_[-self.high[0], self.low[1:]], self.high)

    def holds(self, points: Floats) -> Bools:
        """Whether each point (p, dimension) is inside or on the edge."""
        slack = 1e-9 * self.extent
        return ((points >= self.low - slack) & (points <= self.high + slack)).all(axis=1)


def live_axes(solution: Solution) -> tuple[int, ...]:
    """The axes along which the fields may vary: one for a strip, as for a case in 1D."""
    domain = solution.case.domain
    try:
        idle = idle_axes(solution.case)
    except CaseError:  # a Python function is not stored, so the count of cells must decide
        idle = tuple(axis for axis, cells in enumerate(domain.counts) if cells == 1)
    return tuple(axis for axis in range(domain.dimension) if axis not in idle) or (0,)


def at_one_time(solution: Solution, t: float | None) -> Solution:
    """With one saved time alone, so that all its fields are on one mesh even if its walls move."""
    then = solution.at(t)
    return replace(then, times=then.times[-1:], _frames=[then._frame(None)], _meshes=None)


def all_points(solution: Solution) -> Floats:
    """Those of the mesh, or where walls move, those of the meshes of some saved times."""
    if not solution._meshes:
        return solution.points
    times = solution.times[:: len(solution.times) // _MOST_MESHES + 1]
    return np.concatenate([solution.points, *(solution.at(t).points for t in times)])


def whole_window(solution: Solution) -> Window:
    """The smallest box round the liquid."""
    return Window(solution.points.min(axis=0), solution.points.max(axis=0))


def span_of(solution: Solution) -> float:
    """The liquid's greatest extent along a live axis."""
    return float(whole_window(solution).extent[list(live_axes(solution))].max())


def shows_axis(domain: Domain, window: Window) -> bool:
    """Whether a section through this window is drawn on both sides of an axis of symmetry."""
    return domain.symmetry == "axisymmetric" and window.low[0] <= _FURTHEST_AXIS * window.extent[0]


def refinements(domain: Domain) -> tuple[Refinement, ...]:
    """Those of `domain.refine`; or for a grid that is given in full, the narrowest cells of each very uneven axis."""
    found = []
    for name, lines in zip(domain.coordinates, domain.nodes.lines if domain.nodes else (), strict=False):
        widths = np.diff(lines)
        if widths.max() > _UNEVEN * widths.min():
            first = widths.argmin()
            place = lines[-1] if first == len(widths) - 1 else lines[first]
            found.append(Refinement(**{name: place}, size=float(widths.min())))
    return domain.refine or tuple(found)


def refined_place(solution: Solution) -> Window:
    """Where the finest cells of the `refinements` lie. It may have no extent, and always has liquid close by.

    A grid that is given in full is as fine at every corner, so there the place is where the current is densest.
    """
    domain = solution.case.domain
    if domain.nodes and len(live_axes(solution)) > 1 and (densest := _densest_current(solution)) is not None:
        return Window(densest, densest)
    margin = _margin(solution)
    ranges = [_refined_range(domain, axis, margin) for axis in range(domain.dimension)]
    usual = _usual_point(solution)
    low, high = np.transpose([found or (usual[axis], usual[axis]) for axis, found in enumerate(ranges)])

    # The axes that no refinement names give way first, if the place lies in a solid.
    weights = np.array([1.0 if found else 1e-6 for found in ranges])
    offsets = solution.points - np.clip(solution.points, low, high)
    nearest = offsets[np.linalg.norm(weights * offsets, axis=1).argmin()]
    shift = np.where(np.abs(nearest) > margin / 2, nearest, 0)
    return Window(low + shift, high + shift)


def _densest_current(solution: Solution) -> Floats | None:
    """None if no current flows, or if the results hold no vector fields."""
    case = solution.case
    try:
        strength = np.nan_to_num(np.linalg.norm(solution.field(current_density_name(case)), axis=1))
    except CaseError:
        return None
    is_flowing = strength.max() > current_density_floor(case, solution.in_liquid.fields(), _margin(solution))
    return solution.points[strength.argmax()] if is_flowing else None


def refined_window(solution: Solution) -> Window:
    """The refined place and its surroundings: a square if the box has room, once it is mirrored about an axis."""
    place = refined_place(solution)
    whole = whole_window(solution)
    live = list(live_axes(solution))
    margin = _margin(solution)
    wanted = Window(np.maximum(place.low - margin, whole.low), np.minimum(place.high + margin, whole.high))
    square = _squared(wanted, whole, live)
    if len(live) == 1 or not shows_axis(solution.case.domain, square):
        return square
    both_sides = _squared(wanted.mirrored(), whole.mirrored(), live)
    radius = max(both_sides.high[0], wanted.high[0])
    return Window(np.array([0, both_sides.low[1]]), np.array([radius, both_sides.high[1]]))


def _squared(window: Window, whole: Window, live: list[int]) -> Window:
    """The window with equal sides along the live axes, as far as it then stays inside the whole."""
    side = min(window.extent[live].max(), MOST_ASPECT * whole.extent[live].min())
    extent = whole.extent
    extent[live] = np.minimum(side, extent[live])
    low = np.clip(window.middle - extent / 2, whole.low, whole.high - extent)
    return Window(low, low + extent)


def _usual_point(solution: Solution) -> Floats:
    """The first probe, or else the middle of the box or of its axis of symmetry."""
    case = solution.case
    if case.output.probes:
        return np.array(case.output.probes[0], float)
    middle = whole_window(solution).middle
    if case.domain.has_axis:
        middle[0] = 0
    return middle


def _margin(solution: Solution) -> float:
    finest = min(refinement.size for refinement in refinements(solution.case.domain))
    wanted = max(_MARGIN_CELLS * finest, _MARGIN_DEBYE_LENGTHS * _debye_length(solution))
    return min(wanted, _WIDEST_MARGIN * span_of(solution))


def _debye_length(solution: Solution) -> float:
    """Of the liquid at the start, or 0 if it has no ions."""
    case = solution.case
    start = solution.fields(solution.times[0])
    strength = sum(
        ion.valence**2 / ion.mass * np.median(start[name]) for name, ion in case.species.items() if name in case.ions
    )
    return math.sqrt(case.permittivity / strength) if strength > 0 else 0.0


def _refined_range(domain: Domain, axis: int, margin: float) -> tuple[float, float] | None:
    """The finest range along one axis, with any others that are close to it."""
    finest_first = sorted(refinements(domain), key=lambda refinement: refinement.size)
    named = [refinement.range_along(domain.coordinates[axis]) for refinement in finest_first]
    low, high = domain.box[axis]
    ranges = [(max(where[0], low), min(where[1], high)) for where in named if where]
    if not ranges:
        return None
    start, end = ranges[0]
    if end - start > _LONGEST_RANGE * margin:
        inner_ends = [place for place in (start, end) if low < place < high]
        start = end = inner_ends[0] if inner_ends else (start + end) / 2
    for other_start, other_end in ranges[1:]:
        if max(end, other_end) - min(start, other_start) <= _LONGEST_RANGE * margin / 2:
            start = min(start, other_start)
            end = max(end, other_end)
    return start, end
