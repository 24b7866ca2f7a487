"""Cuts single cells: their wet part as simplices, and the flat pieces of its outline.

This is the only part of the geometry that differs from one dimension to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.grid import Cells, corners
from ghostfem.geometry.level_sets import LevelSet

LIQUID, ON_WALL, SOLID = -1, 0, 1

# A square's corners in anticlockwise order, and for the edge after each: its axis and the corner that it starts from.
_ANTICLOCKWISE = [0, 1, 3, 2]
_EDGE_AFTER = [(0, 0), (1, 1), (0, 2), (1, 0)]
# A square with two opposite corners cut off has the most vertices.
_MOST_VERTICES = 6


@dataclass(frozen=True, eq=False)
class Facets(Cells):
    """Flat pieces of a boundary, each with d vertices. `normals` (facets, d) point out of the liquid."""

    normals: Floats

    def __getitem__(self, chosen: Bools | Ints) -> Self:
        return replace(self, index=self.index[chosen], local=self.local[chosen], normals=self.normals[chosen])


@dataclass(frozen=True, eq=False)
class Outline:
    """The wet part of some cells. `on_shape` says which facets lie on a shape's wall."""

    simplices: Cells
    facets: Facets
    on_shape: Bools


def outline_of(cells: Cells, sign: np.ndarray, crossings: Sequence[Floats], level_set: LevelSet) -> Outline:
    """Cut wet cells.

    Args:
        sign: LIQUID, ON_WALL or SOLID at each node.
        crossings: For each axis, the fraction of the way along each edge at which a wall crosses it, or NaN.
        level_set: Negative in the liquid.
    """
    if cells.grid.dimension == 1:
        return _intervals(cells, sign, crossings[0])
    if cells.grid.dimension == 2:
        return _polygons(cells, sign, crossings, level_set)
    return _whole_boxes(cells)


def _intervals(cells: Cells, sign: np.ndarray, crossings: Floats) -> Outline:
    signs = sign[cells.nodes]
    ends = np.where(signs == SOLID, crossings[cells.index], [0.0, 1.0])
    normals = np.tile([[-1.0], [1.0]], (len(cells), 1))
    facets = Facets(cells.grid, np.repeat(cells.index, 2, axis=0), ends.reshape(-1, 1, 1), normals)
    return Outline(replace(cells, local=ends[..., None]), facets, signs.ravel() != LIQUID)


def _polygons(cells: Cells, sign: np.ndarray, crossings: Sequence[Floats], level_set: LevelSet) -> Outline:
    """Walk round each cell, keeping wet corners and crossings. Between two crossings the wall is straight."""
    nodes = cells.nodes
    signs = sign[nodes[:, _ANTICLOCKWISE]]
    # Eight stops: each corner, and then the crossing on the edge after it.
    stops = np.repeat(cells.local[:, _ANTICLOCKWISE], 2, axis=1)
    for edge, (axis, corner) in enumerate(_EDGE_AFTER):
        stops[:, 2 * edge + 1, axis] = crossings[axis][nodes[:, corner]]
    is_vertex = ~np.isnan(stops).any(axis=2)
    is_vertex[:, ::2] = (signs != SOLID) & ~_on_another_face(cells, signs, level_set)
    on_wall = np.ones(is_vertex.shape, bool)
    on_wall[:, ::2] = signs == ON_WALL
    counts = is_vertex.sum(axis=1)
    vertex_stops = np.argsort(~is_vertex, axis=1, kind="stable")

    cell, vertex = np.nonzero(np.arange(_MOST_VERTICES) < counts[:, None])
    this_stop = vertex_stops[cell, vertex]
    next_stop = vertex_stops[cell, (vertex + 1) % counts[cell]]
    start, end = stops[cell, this_stop], stops[cell, next_stop]
    along = (end - start) * cells.size[cell]
    normals = along[:, ::-1] * [1, -1] / np.hypot(*along.T)[:, None]
    facets = Facets(cells.grid, cells.index[cell], np.stack([start, end], axis=1), normals)

    # The polygon is convex, so it is a fan of triangles from its first vertex.
    apex = stops[cell, vertex_stops[cell, 0]]
    fan = Cells(cells.grid, cells.index[cell], np.stack([apex, start, end], axis=1))
    is_triangle = (vertex > 0) & (vertex < counts[cell] - 1)
    return Outline(fan[is_triangle], facets, on_wall[cell, this_stop] & on_wall[cell, next_stop])


def _on_another_face(cells: Cells, signs: np.ndarray, level_set: LevelSet) -> Bools:
    """(cells, 4), anticlockwise: corners on a wall whose liquid lies beyond the cell, as beside the tip of a wedge."""
    before, after = np.roll(signs, 1, axis=1), np.roll(signs, -1, axis=1)
    is_doubtful = (signs == ON_WALL) & (np.minimum(before, after) != LIQUID) & (np.maximum(before, after) == SOLID)
    cell, corner = np.nonzero(is_doubtful)
    just_inside = 0.25 + 0.5 * corners(2)[_ANTICLOCKWISE][corner, None]
    is_doubtful[cell, corner] = level_set(cells[cell].place(just_inside))[:, 0] > 0
    return is_doubtful


def _whole_boxes(cells: Cells) -> Outline:
    """Cells in 3D, which no shape cuts. Each face is two triangles."""
    triangles, normals = [], []
    for axis in range(3):
        for end in (0, 1):
            face = corners(3)[corners(3)[:, axis] == end]
            triangles += [face[[0, 1, 3]], face[[0, 2, 3]]]
            normals += [(2 * end - 1) * np.eye(3)[axis]] * 2
    index = np.repeat(cells.index, len(triangles), axis=0)
    local = np.tile(np.array(triangles, float), (len(cells), 1, 1))
    facets = Facets(cells.grid, index, local, np.tile(normals, (len(cells), 1)))
    no_simplices = Cells(cells.grid, index[:0], np.empty((0, 4, 3)))
    return Outline(no_simplices, facets, np.zeros(len(facets), bool))
