"""Cuts bricks: the wet part of each is a polyhedron, whose vertices are its wet corners and its edges' crossings.

Which vertices make a triangle depends only on which corners are wet, and is read from the convex hull that they have
when every crossing is half way along its edge. Two bricks then agree on the face between them, so walls are closed.
As in a plane, wet corners of one cell are always joined.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.grid import Cells, corners

# Vertices 0 to 7 are the corners. Vertex 8 + e lies on the edge e, which runs along an axis between two corners.
STARTS, AXES = np.argwhere(corners(3) == 0).T.copy()
ENDS = STARTS + 2**AXES
# (20, 3): the vertices, if every crossing is half way along its edge.
MIDWAY = np.vstack([corners(3), (corners(3)[STARTS] + corners(3)[ENDS]) / 2])
# (6, 8): the corners of each face. Face 2 axis + end lies at the low or the high end of that axis.
FACE_CORNERS = np.array([corners(3)[:, axis] == end for axis in range(3) for end in (0, 1)])
INSIDE = 6  # in place of a face, for a triangle that runs through the brick
_BRICKS_AT_ONCE = 10_000


class _Table(NamedTuple):
    """The triangles for each pattern of wet corners, one pattern after another, anticlockwise from outside."""

    first: Ints
    vertices: Ints
    faces: Ints


@cache
def triangle_table() -> _Table:
    from scipy.spatial import ConvexHull

    places = MIDWAY
    patterns = [np.empty((0, 3), np.intp)]
    for is_wet in corners(8)[1:] == 1:
        present = np.flatnonzero(np.r_[is_wet, is_wet[STARTS] != is_wet[ENDS]])
        hull = ConvexHull(places[present])
        triangles = present[hull.simplices]
        is_outward = (area_vectors(places[triangles]) * hull.equations[:, :3]).sum(axis=1) > 0
        patterns.append(np.where(is_outward[:, None], triangles, triangles[:, ::-1]))
    vertices = np.concatenate(patterns)
    is_on = [(places[vertices][..., axis] == end).all(axis=1) for axis in range(3) for end in (0, 1)]
    faces = np.argmax([*is_on, np.ones(len(vertices), bool)], axis=0)
    return _Table(np.cumsum([0, *map(len, patterns)]), vertices, faces)


def area_vectors(triangles: Floats) -> Floats:
    """(..., 3): the normal times the area, of triangles (..., 3, 3) that run anticlockwise about it."""
    first, second, third = np.moveaxis(triangles, (-2, -1), (0, 1))
    (a, b, c), (d, e, f) = second - first, third - first
    return np.stack([b * f - c * e, c * d - a * f, a * e - b * d], axis=-1) / 2


@dataclass(frozen=True, eq=False)
class Polyhedra:
    """The wet parts of some bricks. Triangles and tetrahedra are made when asked for.

    Attributes:
        is_wet: (cells, 8): the corners that belong to them.
        crossings: For each axis, the fraction of the way along each edge at which a wall crosses it. Where that is
            NaN, an edge from a wet corner to a dry one ends at the wet one.
    """

    cells: Cells
    is_wet: Bools
    crossings: Sequence[Floats]

    def triangles(self, wanted: Bools) -> tuple[Ints, Ints, Floats, Floats]:
        """Of each triangle that has an area: its cell, its face, its vertices (3, 3) and its area vector, both local.

        `wanted` (cells, 7) says on which of a cell's faces, and whether INSIDE it, they are wanted.
        """
        from ghostfem.geometry.brick_kernels import wanted_triangles

        steps, (x, y, z) = corners(3) @ np.array(self.cells.grid.strides), self.crossings
        patterns = np.packbits(self.is_wet, axis=1, bitorder="little").ravel().astype(np.intp)
        return wanted_triangles(self.cells.first_nodes, steps, patterns, (x, y, z), triangle_table(), wanted.copy())

    def tetrahedra(self) -> Iterator[Cells]:
        """Cones from one corner of each cell. Where a wall hides part of a cell from it, some have negative volumes."""
        for start in range(0, len(self.cells) or 1, _BRICKS_AT_ONCE):
            some = slice(start, start + _BRICKS_AT_ONCE)
            batch = Polyhedra(self.cells[some], self.is_wet[some], self.crossings)
            apex = batch._apexes()
            cell, _, bases, _ = batch.triangles(np.c_[~FACE_CORNERS.T[apex], np.ones(len(apex), bool)])
            local = np.concatenate([corners(3)[apex[cell], None], bases], axis=1, dtype=float)
            yield Cells(self.cells.grid, batch.cells.index[cell], local)

    def _apexes(self) -> Ints:
        """For each cell, the wet corner that lies best on the liquid's side of all the wall's triangles."""
        only_inside = np.broadcast_to(np.arange(7) == INSIDE, (len(self.cells), 7))
        cell, _, local, normals = self.triangles(only_inside)
        depths = (normals * local[:, 0]).sum(axis=1, keepdims=True) - normals @ corners(3).T
        least = np.zeros(self.is_wet.shape)
        cut, first = np.unique(cell, return_index=True)
        least[cut] = np.minimum.reduceat(depths, first) if len(cut) else 0
        return np.where(self.is_wet, least, -np.inf).argmax(axis=1)
