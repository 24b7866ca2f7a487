"""Cuts single cells: their wet part as simplices, and the flat pieces of its outline.

This, with `polyhedra`, is the only part of the cutting that differs from one dimension to the next.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.grid import Cells, corners
from ghostfem.geometry.level_sets import LevelSet
from ghostfem.geometry.polyhedra import FACE_CORNERS, INSIDE, Polyhedra
from ghostfem.geometry.quadrature import simplex_measure

LIQUID, ON_WALL, SOLID = -1, 0, 1

# A square's corners in anticlockwise order, and for the edge after each: its axis and the corner that it starts from.
_ANTICLOCKWISE = [0, 1, 3, 2]
_EDGE_AFTER = [(0, 0), (1, 1), (0, 2), (1, 0)]
# A square with two opposite corners cut off has the most vertices.
_MOST_VERTICES = 6
_FACETS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Facets(Cells):
    """Flat pieces of a boundary, each with d vertices. `normals` (facets, d) point out of the liquid."""

    normals: Floats

    def __getitem__(self, chosen: Bools | Ints | slice) -> Self:
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool:
            chosen = np.flatnonzero(chosen)  # which picks rows far faster
        return replace(self, index=self.index[chosen], local=self.local[chosen], normals=self.normals[chosen])

    @cached_property
    def sizes(self) -> Floats:
        """Their lengths or areas, with no symmetry."""
        batches = (self[start : start + _FACETS_AT_ONCE] for start in range(0, len(self), _FACETS_AT_ONCE))
        return np.concatenate([np.empty(0), *(simplex_measure(one.local * one.size[:, None]) for one in batches)])

    @staticmethod
    def join(parts: Sequence["Facets"]) -> "Facets":
        arrays = (np.concatenate([getattr(part, key) for part in parts]) for key in ("index", "local", "normals"))
        return Facets(parts[0].grid, *arrays)


@dataclass(frozen=True, eq=False)
class Outline:
    """The wet part of some cells. `on_shape` says which facets lie on a shape's wall.

    `simplices` gives them in batches, in the cells' order, since in three dimensions they are too many to keep.
    """

    simplices: Callable[[], Iterable[Cells]]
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
    return _polyhedra(cells, sign, crossings)


def _intervals(cells: Cells, sign: np.ndarray, crossings: Floats) -> Outline:
    signs = sign[cells.nodes]
    ends = np.where(signs == SOLID, crossings[cells.index], [0.0, 1.0])
    normals = np.tile([[-1.0], [1.0]], (len(cells), 1))
    facets = Facets(cells.grid, np.repeat(cells.index, 2, axis=0), ends.reshape(-1, 1, 1), normals)
    return Outline(lambda: [replace(cells, local=ends[..., None])], facets, signs.ravel() != LIQUID)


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
    return Outline(lambda: [fan[is_triangle]], facets, on_wall[cell, this_stop] & on_wall[cell, next_stop])


def _on_another_face(cells: Cells, signs: np.ndarray, level_set: LevelSet) -> Bools:
    """(cells, 4), anticlockwise: corners on a wall whose liquid lies beyond the cell, as beside the tip of a wedge."""
    before, after = np.roll(signs, 1, axis=1), np.roll(signs, -1, axis=1)
    is_doubtful = (signs == ON_WALL) & (np.minimum(before, after) != LIQUID) & (np.maximum(before, after) == SOLID)
    cell, corner = np.nonzero(is_doubtful)
    just_inside = 0.25 + 0.5 * corners(2)[_ANTICLOCKWISE][corner, None]
    is_doubtful[cell, corner] = level_set(cells[cell].place(just_inside))[:, 0] > 0
    return is_doubtful


def _polyhedra(cells: Cells, sign: np.ndarray, crossings: Sequence[Floats]) -> Outline:
    """Of the outline, only the walls and the sides of the box are kept."""
    signs = sign[cells.nodes]
    is_wet = signs != SOLID
    is_wall = np.ones((len(cells), INSIDE + 1), bool)
    is_wall[:, :INSIDE] = ~((signs == LIQUID) @ FACE_CORNERS.T)
    is_wanted = is_wall.copy()
    is_wanted[:, 0:INSIDE:2] |= cells.index == 0
    is_wanted[:, 1:INSIDE:2] |= cells.index == np.array(cells.grid.cell_shape[::-1]) - 1
    cell, face, local, normals = Polyhedra(cells, is_wet, crossings).triangles(is_wanted)
    normals /= cells.size[cell]
    normals /= np.sqrt(np.einsum("fd,fd->f", normals, normals))[:, None]
    facets = Facets(cells.grid, cells.index[cell], local, normals)
    is_cut = (signs == SOLID).any(axis=1)
    cut = Polyhedra(cells[is_cut], is_wet[is_cut], crossings)
    return Outline(cut.tetrahedra, facets, is_wall[cell, face])
