"""The liquid at a later time, when walls move.

In two dimensions the grid stays, and is cut anew. In one, the nodes move: those at a wall go with it, and the volume
between two walls, or between a wall and a side, is shared among the cells as it was at the start. Next to a bubble
they thus go with the liquid, and small cells stay at the wall.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.motion import lengths_at
from ghostfem.case.shapes import Formula
from ghostfem.errors import CaseError
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.level_sets import Region, distance, uphill

_INSTANT = 1e-9  # of the run
_POWERS = {"planar": 1, "axisymmetric": 2, "spherical": 3}  # of the coordinate, in the volume up to it


def cut_at(case: Case, first: CutGrid, t: float) -> CutGrid:
    """The cut grid at the time t, from that at the start."""
    if first.grid.dimension > 1:
        return CutGrid(first.grid, Region(case, t=t))
    shifts = {}
    for name in case.moving_shapes:
        travel, growth = (lengths_at(case, name, key, t) - lengths_at(case, name, key) for key in ("center", "radius"))
        shifts[name] = travel + growth * np.sign(places_of(first, name) - lengths_at(case, name, "center"))
    return with_walls_shifted(first, shifts)


def wall_velocities(case: Case, name: str, points: Floats, t: float) -> Floats:
    """(points, d), on a shape's wall.

    A circle or an ellipse is stretched as a whole, and a level set moves along its normal.
    The rates are those just before t, or at the start those just after it.
    """
    instant = _INSTANT * case.time.final
    earlier, later = max(t - instant, 0.0), max(t, instant)
    shape = case.domain.shapes[name]
    if isinstance(shape, Formula):
        before, after = (Region(case, [name], t=time) for time in (earlier, later))
        step = _INSTANT**0.5 * case.domain.size
        shifts = distance(before, points, step) - distance(after, points, step)
        return shifts[:, None] * uphill(after, points, step) / instant
    centers, radii = ([lengths_at(case, name, key, time) for time in (earlier, later)] for key in ("center", "radi"))
    angle = np.radians(getattr(shape, "angle", 0.0))
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stretch = axes.T @ (np.log(radii[1] / radii[0])[:, None] * axes)
    return (centers[1] - centers[0] + (points - centers[1]) @ stretch) / instant


def places_of(cut: CutGrid, name: str) -> Floats:
    """Where a side or a shape meets the liquid, in one dimension."""
    facets = cut.facets[name]
    return facets.place(facets.local)[:, 0, 0]


def with_walls_shifted(first: CutGrid, shifts: Mapping[str, Floats | float]) -> CutGrid:
    """In one dimension. `shifts` say how far each of some walls' `places_of` has moved."""
    (lines,) = first.grid.lines
    moved = {float(end): float(end) for end in lines[[0, -1]]}
    for name in first.facets:
        places = places_of(first, name)
        moved |= dict(zip(places.tolist(), (places + shifts.get(name, 0.0)).tolist(), strict=True))
    before, after = np.transpose(sorted(moved.items()))
    if not (np.diff(after) > 0).all():
        raise CaseError("its wall reaches another wall, or the end of the box; move it less, or widen the box")
    power = _POWERS[first.grid.domain.symmetry]

    def to_the_start(points: Floats) -> Floats:
        return np.interp(points**power, after**power, before**power) ** (1 / power)

    lines = np.interp(lines**power, before**power, after**power) ** (1 / power)
    lines[[0, -1]] = after[[0, -1]]
    return CutGrid(replace(first.grid, lines=(lines,)), first.region.mapped(to_the_start), signs_of=first)
