"""Coarser and finer grids for the same domain, against which a solution's error is judged."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.grading import FINEST_WIDTH, cells_up_to, lines_of_widths
from ghostfem.geometry.grid import Grid

_FEWEST_CELLS = 4
_GROWTH = 0.1  # from cell to cell, away from a wall


def coarser(grid: Grid) -> Grid:
    """The whole grid with every second line. An axis with very few cells stays, as do the lines that `refine` names."""
    grid, lines = grid.whole, []
    for axis, along in zip(grid.axes, grid.lines, strict=True):
        ranges = [place.range_along(grid.domain.coordinates[axis]) for place in grid.domain.refine]
        named = [end for where in ranges if where for end in where]
        anchors = np.unique([0, *np.flatnonzero(np.isin(along, named)), len(along) - 1])
        kept = [np.linspace(start, end, (end - start + 1) // 2 + 1).round() for start, end in pairwise(anchors)]
        lines.append(along[np.unique(np.concatenate(kept)).astype(int)] if len(along) > _FEWEST_CELLS else along)
    return replace(grid, lines=tuple(lines))


def finer(grid: Grid, parts: int, walls: Floats, wall_width: float) -> Grid:
    """A grid in one dimension with each cell cut in `parts`, and with cells of `wall_width` at these places."""
    (lines,) = grid.lines
    lines = np.interp(np.arange((len(lines) - 1) * parts + 1) / parts, np.arange(len(lines)), lines)
    for wall in walls:
        first = max(wall_width, FINEST_WIDTH * abs(wall), 1e-6 * FINEST_WIDTH * grid.span)
        for side in (-1, 1):
            lines = _graded_from(lines, wall, side, first)
    return replace(grid, lines=(lines,))


def _graded_from(lines: Floats, wall: float, side: int, first: float) -> Floats:
    """On one side of a wall, replace the nearest lines by ones that grow from `first` until they are as far apart."""
    distances = np.sort(side * (lines - wall))
    distances = distances[distances > 0]
    is_fine = np.diff(distances) <= first + _GROWTH * distances[:-1]
    if len(distances) < 2 or (is_fine[0] and distances[0] <= first):
        return lines
    reach = distances[:-1][is_fine & (distances[:-1] > first)].min(initial=distances[-1])
    places = np.array([0, reach])
    widths = first + _GROWTH * places
    graded = lines_of_widths(places, widths, int(np.ceil(cells_up_to(places, widths)[-1])))
    is_replaced = (side * (lines - wall) > 0) & (side * (lines - wall) < reach)
    return np.sort(np.r_[lines[~is_replaced], wall + side * graded[1:-1]])
