"""Quadrature on simplices: points, segments, triangles and tetrahedra."""

from math import factorial, sqrt

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.grid import Cells

# The symmetric six-point rule of degree 4 on a triangle, in closed form: two orbits (a, a, 1 - 2a).
_ORBITS = [(8 - sqrt(10) + sign * sqrt(38 - 44 * sqrt(2 / 5))) / 18 for sign in (1, -1)]
_TRIANGLE_POINTS = np.array([np.roll([a, a, 1 - 2 * a], turn) for a in _ORBITS for turn in range(3)])
_TRIANGLE_SHARES = np.repeat([(620 + sign * sqrt(213125 - 53320 * sqrt(10))) / 3720 for sign in (1, -1)], 3)
# Gauss's three-point rule, of degree 5.
_GAUSS = 0.5 + sqrt(0.15) * np.array([-1, 0, 1])

TETRAHEDRON_RULE = (np.vstack([np.full(4, 1 / 4), 1 / 6 + np.eye(4) / 3]), np.array([-16, 9, 9, 9, 9]) / 20)
# By the number of vertices: barycentric coordinates, and each point's share of the measure.
_RULES = {
    1: (np.ones((1, 1)), np.ones(1)),
    2: (np.stack([1 - _GAUSS, _GAUSS], axis=1), np.array([5, 8, 5]) / 18),
    3: (_TRIANGLE_POINTS, _TRIANGLE_SHARES),
    4: TETRAHEDRON_RULE,
}
# Walls in space have so many triangles that theirs is the three-point rule, of degree 2.
_ON_WALLS_IN_SPACE = (1 / 6 + np.eye(3) / 2, np.full(3, 1 / 3))


def simplex_rule(vertices: Floats) -> tuple[Floats, Floats]:
    """Points (..., q, d) on simplices (..., vertices, d), and their shares (q,).

    The rule is exact to degree 4 at least in one and two dimensions, and to degree 3 on tetrahedra.
    """
    barycentric, shares = _ON_WALLS_IN_SPACE if vertices.shape[-2:] == (3, 3) else _RULES[vertices.shape[-2]]
    first = vertices[..., :1, :]
    # Counted from one vertex, so that a coordinate which all vertices share is kept to the last bit.
    return first + barycentric @ (vertices - first), shares


def signed_volumes(vertices: Floats) -> Floats:
    """Of tetrahedra (..., 4, 3): positive where the last three vertices are clockwise seen from the first."""
    first, second, third = np.moveaxis(vertices[..., 1:, :] - vertices[..., :1, :], -2, 0)
    return np.einsum("...d,...d->...", np.cross(first, second), third) / 6


def wet_sizes(simplices: Cells) -> Floats:
    """The measures of `CutGrid.wet_parts`. A tetrahedron that takes back what others cover too much counts negative."""
    local = signed_volumes if simplices.grid.dimension == 3 else simplex_measure
    return local(simplices.local) * simplices.size.prod(axis=1)


def simplex_measure(vertices: Floats) -> Floats:
    """The length, area or volume of simplices (..., vertices, d). A point has the measure 1."""
    edges = vertices[..., 1:, :] - vertices[..., :1, :]
    count, dimension = edges.shape[-2:]
    if (count, dimension) == (3, 3):
        return np.abs(signed_volumes(vertices))
    if (count, dimension) == (2, 3):
        return np.linalg.norm(np.cross(edges[..., 0, :], edges[..., 1, :]), axis=-1) / 2
    if count == dimension:
        return np.abs(np.linalg.det(edges)) / factorial(count)
    return np.sqrt(np.linalg.det(edges @ np.swapaxes(edges, -1, -2))) / factorial(count)
