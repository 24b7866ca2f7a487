"""Compiled loops over the wet parts of cut bricks. The vertices and the triangles are those of `polyhedra`.

`steps` lead from a cell's first node to each of its corners, and `table` is `first`, `vertices` and `faces` of the
triangles of each pattern.
"""

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.polyhedra import AXES, FACE_CORNERS, INSIDE, MIDWAY, STARTS
from ghostfem.linalg.compiled import kernel

Crossings = tuple[Floats, Floats, Floats]
Table = tuple[Ints, Ints, Ints]


@kernel
def _place_vertices(at: Floats, node: int, steps: Ints, pattern: int, crossings: Crossings) -> None:
    """Move the vertices (20, 3) on a cell's edges to its crossings. An edge with none ends at its wet corner."""
    x, y, z = crossings
    for edge in range(12):
        start, axis = node + steps[STARTS[edge]], AXES[edge]
        fraction = x[start] if axis == 0 else y[start] if axis == 1 else z[start]
        at[8 + edge, axis] = 1 - (pattern >> STARTS[edge] & 1) if np.isnan(fraction) else fraction


@kernel
def wanted_triangles(
    first_nodes: Ints, steps: Ints, patterns: Ints, crossings: Crossings, table: Table, wanted: Bools
) -> tuple[Ints, Ints, Floats, Floats]:
    """Those of `Polyhedra.triangles`."""
    first, triangles, faces = table
    most = 0
    for cell, pattern in enumerate(patterns):
        for row in range(first[pattern], first[pattern + 1]):
            most += wanted[cell, faces[row]]
    cells, on_faces = np.empty(most, np.intp), np.empty(most, np.intp)
    local, areas = np.empty((most, 3, 3)), np.empty((most, 3))
    at, count = MIDWAY.copy(), 0
    for cell, pattern in enumerate(patterns):
        _place_vertices(at, first_nodes[cell], steps, pattern, crossings)
        for row in range(first[pattern], first[pattern + 1]):
            if not wanted[cell, faces[row]]:
                continue
            a, b, c = triangles[row, 0], triangles[row, 1], triangles[row, 2]
            has_area = False
            for axis in range(3):
                u, v = (axis + 1) % 3, (axis + 2) % 3
                one, other = (
                    (at[b, u] - at[a, u]) * (at[c, v] - at[a, v]),
                    (at[b, v] - at[a, v]) * (at[c, u] - at[a, u]),
                )
                has_area |= one != other
                areas[count, axis] = (one - other) / 2 if one != other else 0.0
                local[count, 0, axis], local[count, 1, axis], local[count, 2, axis] = (
                    at[a, axis],
                    at[b, axis],
                    at[c, axis],
                )
            cells[count], on_faces[count] = cell, faces[row]
            count += has_area
    return cells[:count], on_faces[:count], local[:count], areas[:count]


@kernel
def corner_integrals(
    first_nodes: Ints,
    steps: Ints,
    is_wet: Bools,
    crossings: Crossings,
    table: Table,
    rule: tuple[Floats, Floats],
) -> Floats:
    """(cells, 8): the integral of each corner's trilinear function over each cell's wet part, in a unit cube.

    It is summed over the cones from one wet corner to all triangles, whose volumes have signs.

    Args:
        is_wet: At each node.
        rule: The barycentric coordinates and the shares of a quadrature on tetrahedra.
    """
    first, triangles, faces = table
    barycentric, shares = rule
    integrals = np.zeros((len(first_nodes), 8))
    at = MIDWAY.copy()
    for cell, node in enumerate(first_nodes):
        pattern = apex = 0
        for corner in range(8):
            if is_wet[node + steps[corner]]:
                pattern, apex = pattern + (1 << corner), corner
        _place_vertices(at, node, steps, pattern, crossings)
        for row in range(first[pattern], first[pattern + 1]):
            if faces[row] != INSIDE and FACE_CORNERS[faces[row], apex]:
                continue
            a, b, c = triangles[row, 0], triangles[row, 1], triangles[row, 2]
            x0, y0, z0 = at[apex, 0], at[apex, 1], at[apex, 2]
            x1, y1, z1 = at[a, 0] - x0, at[a, 1] - y0, at[a, 2] - z0
            x2, y2, z2 = at[b, 0] - x0, at[b, 1] - y0, at[b, 2] - z0
            x3, y3, z3 = at[c, 0] - x0, at[c, 1] - y0, at[c, 2] - z0
            volume = (x1 * (y2 * z3 - z2 * y3) + y1 * (z2 * x3 - x2 * z3) + z1 * (x2 * y3 - y2 * x3)) / 6
            for point in range(len(shares)):
                u, v, w = barycentric[point, 1], barycentric[point, 2], barycentric[point, 3]
                x, y, z = u * x1 + v * x2 + w * x3, u * y1 + v * y2 + w * y3, u * z1 + v * z2 + w * z3
                for corner in range(8):
                    along_x = x0 + x if corner & 1 else 1 - x0 - x
                    along_y = y0 + y if corner & 2 else 1 - y0 - y
                    along_z = z0 + z if corner & 4 else 1 - z0 - z
                    integrals[cell, corner] += volume * shares[point] * along_x * along_y * along_z
    return integrals
