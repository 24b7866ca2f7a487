"""Compiled integrals over the wet parts of cut bricks. The vertices and the triangles are those of `polyhedra`."""

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.polyhedra import AXES, FACE_CORNERS, INSIDE, STARTS
from ghostfem.linalg.compiled import kernel


@kernel
def corner_integrals(
    first_nodes: Ints,
    steps: Ints,
    is_wet: Bools,
    crossings: tuple[Floats, Floats, Floats],
    table: tuple[Ints, Ints, Ints],
    rule: tuple[Floats, Floats],
) -> Floats:
    """(cells, 8): the integral of each corner's trilinear function over each cell's wet part, in a unit cube.

    It is summed over the cones from one wet corner to all triangles, whose volumes have signs.

    Args:
        steps: From a cell's first node to each of its corners.
        is_wet: At each node.
        table: `first`, `vertices` and `faces` of the triangles of each pattern.
        rule: The barycentric coordinates and the shares of a quadrature on tetrahedra.
    """
    first, triangles, faces = table
    barycentric, shares = rule
    integrals = np.zeros((len(first_nodes), 8))
    at = np.empty((20, 3))
    for vertex in range(20):
        for axis in range(3):
            at[vertex, axis] = (vertex if vertex < 8 else STARTS[vertex - 8]) >> axis & 1
    for cell, node in enumerate(first_nodes):
        pattern = apex = 0
        for corner in range(8):
            if is_wet[node + steps[corner]]:
                pattern, apex = pattern + (1 << corner), corner
        for edge in range(12):
            start = node + steps[STARTS[edge]]
            fraction = crossings[AXES[edge]][start]
            at[8 + edge, AXES[edge]] = (0.0 if is_wet[start] else 1.0) if np.isnan(fraction) else fraction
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
