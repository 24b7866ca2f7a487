"""Straight lines through a solution, along which fields are drawn as curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats
from ghostfem.pictures.places import all_points, live_axes, refined_place, refinements, whole_window
from ghostfem.pictures.style import place_label
from ghostfem.results.round_off import field_floor, is_flat
from ghostfem.results.solution import Solution

_MOST_PLACES = 2_000
_MOST_TIMES = 40


@dataclass(frozen=True, eq=False)
class Line:
    """A line parallel to one axis.

    Attributes:
        points: (p, dimension), as close together as the mesh's own.
        is_wet: (p,): whether each is in the liquid, at some saved time.
        from_points: The matrix from a field of the solution to its values there.
    """

    solution: Solution
    axis: int
    points: Floats
    is_wet: Bools
    from_points: sparse.csr_array
    has_layers = False  # whether it shows thin double layers

    @property
    def places(self) -> Floats:
        """The rising coordinates along the line."""
        return self.points[:, self.axis]

    @property
    def caption(self) -> str:
        """Where the line lies, unless there is no other."""
        case = self.solution.case
        others = [axis for axis in live_axes(self.solution) if axis != self.axis]
        if case.domain.has_axis and others == [0] and self.points[0, 0] == 0:
            return "along the axis"
        return "along " * bool(others) + ", ".join(place_label(case, axis, self.points[0, axis]) for axis in others)

    def fields(self, t: float) -> dict[str, Floats]:
        """Every scalar field along the line, with NaN in a solid."""
        fields = self.solution.fields(t)
        if self.solution.in_liquid is not self.solution or self.solution.case.moving_shapes:
            return {name: self.solution.sample(name, self.points, t) for name in fields}
        return {name: np.where(self.is_wet, self.from_points @ values, np.nan) for name, values in fields.items()}

    def varying(self, t: float) -> list[Floats]:
        """Those of the concentrations and the potential that are not uniform along the line."""
        case = self.solution.case
        fields = self.fields(t)
        names = [*case.species, "potential"]
        return [fields[name] for name in names if not is_flat(fields[name], field_floor(case, name, fields))]

    def gaps(self) -> list[tuple[float, float]]:
        """Where each stretch of solid starts and ends."""
        changes = np.diff(np.r_[True, self.is_wet, True].astype(int))
        last_wet = np.maximum(np.flatnonzero(changes < 0) - 1, 0)
        next_wet = np.minimum(np.flatnonzero(changes > 0), len(self.places) - 1)
        return list(zip(self.places[last_wet], self.places[next_wet], strict=True))


def line_through(solution: Solution, axis: int, point: Sequence[float] | Floats) -> Line:
    """The line along an axis through a point, from one end of the liquid to the other."""
    nodes = np.unique(all_points(solution)[:, axis])
    if len(live_axes(solution)) > 1 and len(nodes) > _MOST_PLACES:
        nodes = np.quantile(nodes, np.linspace(0, 1, _MOST_PLACES))
    # A hole has no nodes, so it is found by the places between them.
    places = np.unique(np.r_[nodes, (nodes[:-1] + nodes[1:]) / 2])
    points = np.tile(np.asarray(point, float), (len(places), 1))
    points[:, axis] = places
    is_wet = ~np.isnan(solution.sample("potential", points))
    for t in solution.times[:: len(solution.times) // _MOST_TIMES + 1] if solution.case.moving_shapes else ():
        is_wet |= ~np.isnan(solution.sample("potential", points, t))
    return Line(solution, axis, points, is_wet, solution.mesh.interpolation(points)[0])


def main_line(solution: Solution) -> Line:
    """The axis of symmetry, if anything varies along it; otherwise a line along the most finely cut axis.

    A refined axis comes before the others. The line runs through the first probe, or else the refined place,
    or else the middle.
    """
    case = solution.case
    live = live_axes(solution)
    if case.domain.has_axis and len(live) > 1:
        on_axis = line_through(solution, 1, (0, 0))
        meets_a_layer = case.thin_walls and not on_axis.is_wet.all()
        if on_axis.is_wet.any() and (meets_a_layer or on_axis.varying(solution.times[-1])):
            return on_axis
    names = case.domain.coordinates
    refined = [axis for axis in live if any(fine.range_along(names[axis]) for fine in refinements(case.domain))]
    axis = max(refined or live, key=lambda axis: case.domain.counts[axis])
    if case.output.probes:
        point = np.array(case.output.probes[0])
    else:
        point = (refined_place(solution) if refinements(case.domain) else whole_window(solution)).middle
    line = line_through(solution, axis, point)
    if line.is_wet.any():
        return line
    nearest = np.linalg.norm(solution.points - point, axis=1).argmin()
    return line_through(solution, axis, solution.points[nearest])
