"""Fills each cut brick with cones from a point inside it, so that all cells of the stored mesh meet face to face.

A viewer takes any face that only one cell has for a wall. So a brick's wet face is split in the same way from both
sides, and a quadrilateral stays one, as the base of a pyramid. The wall keeps the solver's own triangles.

Vertices are numbered as in `polyhedra`. A *base* lists three or four, anticlockwise from inside, and then -1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import corners
from ghostfem.geometry.outlines import ON_WALL, SOLID
from ghostfem.geometry.polyhedra import AXES, ENDS, INSIDE, MIDWAY, STARTS, triangle_table
from ghostfem.linalg.compiled import kernel

# (6, 4): each face's corners, anticlockwise about its axis.
_RINGS = np.array(
    [
        np.array([[end, 0, 0], [end, 1, 0], [end, 1, 1], [end, 0, 1]]) @ np.roll([1, 2, 4], -axis)
        for axis in range(3)
        for end in (0, 1)
    ]
)
# (8, 8): the vertex on the edge between two corners.
_BETWEEN = np.zeros((8, 8), np.intp)
_BETWEEN[STARTS, ENDS] = _BETWEEN[ENDS, STARTS] = np.arange(8, 20)
_MOST_BASES = 40
# Where the mean of a cell's vertices is behind a part of its wall, the apex moves towards a corner by such a share.
_TOWARDS_A_CORNER = (0.5, 0.8, 0.95, 0.999)

Layouts = tuple[Ints, Ints, Ints, Ints, Ints]


@dataclass(frozen=True, eq=False)
class Cones:
    """The cells in all cut bricks. The apexes are numbered after the other points.

    Attributes:
        tetrahedra, pyramids: As `FieldMesh.triangles` and `FieldMesh.pyramids`.
        to_apexes: The matrix from values at the other points.
    """

    tetrahedra: Ints
    pyramids: int
    to_apexes: sparse.csr_array

    @staticmethod
    def of(cut: CutGrid, numbers: Ints, count: int) -> "Cones":
        """`numbers` (4, nodes) are those of the `count` points: at each node, and on its edge along each axis."""
        grid, (x, y, z) = cut.grid, cut.crossings
        cells = grid.cells(cut.wet & ~cut.whole)
        # The bases depend on the corners' signs alone, and few kinds of those occur.
        codes = sum(
            3**corner * (signs[cells.where] + np.int16(1)) for corner, signs in enumerate(grid.at_corners(cut.sign))
        )
        _, examples, kinds, repeats = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
        bases, _, totals, _, widths = layouts = _layouts(cut.sign[cells[examples].nodes], triangle_table())
        has_apex = widths != 4
        quadrilaterals = ((bases[..., 3] >= 0) & (np.arange(_MOST_BASES) < totals[:, None])).sum(axis=1)
        pyramids, apexes, entries = (int(repeats @ (has_apex * each)) for each in (quadrilaterals, 1, widths))
        alone = int(repeats @ np.where(has_apex, totals - quadrilaterals, 1))
        tetrahedra = np.empty((alone + 2 * pyramids, 4), np.int32)
        matrix = np.empty(entries), np.empty(entries, np.int32), np.zeros(apexes + 1, np.int32)
        steps = corners(3) @ np.array(grid.strides)
        _fill(cells.first_nodes, steps, kinds, layouts, (x, y, z), numbers, count, tetrahedra, alone, matrix)
        return Cones(tetrahedra, pyramids, sparse.csr_array(matrix, shape=(apexes, count)))


@kernel
def _layouts(signs: np.ndarray, table: tuple[Ints, Ints, Ints]) -> Layouts:
    """For each row of corners' signs: its bases, how many lie on faces and in all, its vertices, and their number."""
    bases, vertices = np.zeros((len(signs), _MOST_BASES, 4), np.intp), np.zeros((len(signs), 20), np.intp)
    sides, totals, widths = np.empty(len(signs), np.intp), np.empty(len(signs), np.intp), np.empty(len(signs), np.intp)
    for kind in range(len(signs)):
        sides[kind], totals[kind] = _bases(signs[kind].astype(np.intp), table, bases[kind])
        widths[kind] = _vertices(bases[kind], totals[kind], vertices[kind])
    return bases, sides, totals, vertices, widths


@kernel
def _fill(
    first_nodes: Ints,
    steps: Ints,
    kinds: Ints,
    layouts: Layouts,
    crossings: tuple[Floats, Floats, Floats],
    numbers: Ints,
    count: int,
    tetrahedra: Ints,
    half: int,
    matrix: tuple[Floats, Ints, Ints],
) -> None:
    """Write the tetrahedra, with the pyramids' halves from the row `half` on, and the matrix to the apexes."""
    at, points, heights = MIDWAY.copy(), np.empty(20, np.int32), np.empty((_MOST_BASES, 9))
    weights, columns, starts = matrix
    row = apexes = 0
    for cell, node in enumerate(first_nodes):
        kind = kinds[cell]
        bases, sides, total = layouts[0][kind], layouts[1][kind], layouts[2][kind]
        vertices, width = layouts[3][kind], layouts[4][kind]
        for vertex in vertices[:width]:
            if vertex < 8:
                points[vertex] = numbers[0, node + steps[vertex]]
            else:
                start, axis = node + steps[STARTS[vertex - 8]], AXES[vertex - 8]
                at[vertex, axis], points[vertex] = crossings[axis][start], numbers[1 + axis, start]
        if width == 4:  # it is a tetrahedron as it stands
            total, apex = 1, points[vertices[:4].sum() - bases[0, :3].sum()]
        else:
            apex, first = count + apexes, starts[apexes]
            towards, share = _apex(at, vertices[:width], bases[sides:total], heights)
            for place in range(width):
                columns[first + place] = points[vertices[place]]
                weights[first + place] = (1 - share) / width + share * (place == towards)
            apexes += 1
            starts[apexes] = first + width
        for base in bases[:total]:
            if base[3] < 0:
                _put(tetrahedra, row, points[base[0]], points[base[1]], points[base[2]], apex)
                row += 1
            else:
                _put(tetrahedra, half, points[base[0]], points[base[1]], points[base[2]], apex)
                _put(tetrahedra, half + 1, points[base[0]], points[base[2]], points[base[3]], apex)
                half += 2


@kernel
def _put(table: Ints, row: int, a: int, b: int, c: int, d: int) -> None:
    table[row, 0], table[row, 1], table[row, 2], table[row, 3] = a, b, c, d


@kernel
def _bases(signs: Ints, table: tuple[Ints, Ints, Ints], bases: Ints) -> tuple[int, int]:
    """Write those on a brick's faces, and then its wall's. Returns the number of the former, and of all."""
    total = pattern = 0
    for face in range(6):
        total = _split(signs, face, bases, total)
    sides = total
    for corner in range(8):
        pattern += (signs[corner] != SOLID) << corner
    first, triangles, faces = table
    for row in range(first[pattern], first[pattern + 1]):
        if faces[row] == INSIDE:
            a, b, c = (
                _merged(signs, triangles[row, 2]),
                _merged(signs, triangles[row, 1]),
                _merged(signs, triangles[row, 0]),
            )
            if a != b and b != c and c != a:
                _put(bases, total, a, b, c, -1)
                total += 1
    return _without_fins(bases, sides, total)


@kernel
def _merged(signs: Ints, vertex: int) -> int:
    """A crossing lies at the wet end of its edge, if that is on the wall."""
    if vertex < 8:
        return vertex
    wet = ENDS[vertex - 8] if signs[STARTS[vertex - 8]] == SOLID else STARTS[vertex - 8]
    return wet if signs[wet] == ON_WALL else vertex


@kernel
def _split(signs: Ints, face: int, bases: Ints, total: int) -> int:
    """Add a face's convex polygon, in quadrilaterals and a triangle. Only their sense depends on the brick."""
    ring, count = 0, 0  # five bits for each vertex
    for stop in range(4):
        here, following = _RINGS[face, stop], _RINGS[face, (stop + 1) % 4]
        if signs[here] != SOLID:
            ring, count = ring | here << 5 * count, count + 1
        if signs[here] * signs[following] < 0:
            ring, count = ring | _BETWEEN[here, following] << 5 * count, count + 1
    for start in range(1, count - 1, 2):
        a, b, c = ring & 31, ring >> 5 * start & 31, ring >> 5 * (start + 1) & 31
        d = ring >> 5 * (start + 2) & 31 if start + 2 < count else -1
        if face % 2:
            b, c, d = (c, b, d) if d < 0 else (d, c, b)
        _put(bases, total, a, b, c, d)
        total += 1
    return total


@kernel
def _without_fins(bases: Ints, sides: int, total: int) -> tuple[int, int]:
    """Where the liquid has no thickness, two triangles of corners lie back to back. Both are taken out."""
    for one in range(total - 1, sides - 1, -1):
        for other in range(one if one < total and _members(bases, one) < 1 << 8 else 0):
            if _members(bases, one) == _members(bases, other):
                bases[one : total - 1] = bases[one + 1 : total].copy()
                bases[other : total - 2] = bases[other + 1 : total - 1].copy()
                sides, total = sides - (other < sides), total - 2
                break
    return sides, total


@kernel
def _members(bases: Ints, base: int) -> int:
    """A bit for each of its vertices."""
    members = 1 << bases[base, 0] | 1 << bases[base, 1] | 1 << bases[base, 2]
    return members if bases[base, 3] < 0 else members | 1 << bases[base, 3]


@kernel
def _vertices(bases: Ints, total: int, vertices: Ints) -> int:
    """Write those that the bases use, in order, and return their number."""
    members = width = 0
    for base in range(total):
        members |= _members(bases, base)
    for vertex in range(20):
        if members >> vertex & 1:
            vertices[width] = vertex
            width += 1
    return width


@kernel
def _apex(at: Floats, vertices: Ints, walls: Ints, heights: Floats) -> tuple[int, float]:
    """A corner's place among the vertices, and a share of the way to it from their mean, on the wall's wet side."""
    heights[: len(walls)] = 0  # above each triangle: of each corner, and last of the mean
    lowest = np.inf
    for wall in range(len(walls)):
        a, b, c = walls[wall, 0], walls[wall, 1], walls[wall, 2]
        for axis in range(3):
            u, v = (axis + 1) % 3, (axis + 2) % 3
            inwards = (at[b, u] - at[a, u]) * (at[c, v] - at[a, v]) - (at[b, v] - at[a, v]) * (at[c, u] - at[a, u])
            for place, vertex in enumerate(vertices):
                rise = inwards * (at[vertex, axis] - at[a, axis])
                heights[wall, 8] += rise / len(vertices)
                if vertex < 8:
                    heights[wall, place] += rise
        lowest = min(lowest, heights[wall, 8])
    best = 0, 0.0
    for share in _TOWARDS_A_CORNER:
        for place, vertex in enumerate(vertices):
            if lowest <= 0 and vertex < 8:
                least = np.inf
                for wall in range(len(walls)):
                    least = min(least, share * heights[wall, place] + (1 - share) * heights[wall, 8])
                if least > lowest:
                    best, lowest = (place, share), least
    return best
