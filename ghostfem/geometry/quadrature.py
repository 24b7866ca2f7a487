"""Quadrature on simplices: points, segments and triangles."""

from math import factorial, sqrt

import numpy as np

from ghostfem.arrays import Floats

# The symmetric six-point rule of degree 4 on a triangle, in closed form: two orbits (a, a, 1 - 2a).
_ORBITS = [(8 - sqrt(10) + sign * sqrt(38 - 44 * sqrt(2 / 5))) / 18 for sign in (1, -1)]
_TRIANGLE_POINTS = np.array([np.roll([a, a, 1 - 2 * a], turn) for a in _ORBITS for turn in range(3)])
_TRIANGLE_SHARES = np.repeat([(620 + sign * sqrt(213125 - 53320 * sqrt(10))) / 3720 for sign in (1, -1)], 3)
# Gauss's three-point rule, of degree 5.
_GAUSS = 0.5 + sqrt(0.15) * np.array([-1, 0, 1])

# By the number of vertices: barycentric coordinates, and each point's share of the measure.
_RULES = {
    1: (np.ones((1, 1)), np.ones(1)),
    2: (np.stack([1 - _GAUSS, _GAUSS], axis=1), np.array([5, 8, 5]) / 18),
    3: (_TRIANGLE_POINTS, _TRIANGLE_SHARES),
}


def simplex_rule(vertices: Floats) -> tuple[Floats, Floats]:
    """Points (..., q, d) on simplices (..., vertices, d), and their shares (q,), exact to degree 4 at least."""
    barycentric, shares = _RULES[vertices.shape[-2]]
    first = vertices[..., :1, :]
    # Counted from one vertex, so that a coordinate which all vertices share is kept to the last bit.
    return first + barycentric @ (vertices - first), shares


def simplex_measure(vertices: Floats) -> Floats:
    """The length or area of simplices (..., vertices, d). A point has the measure 1."""
    edges = vertices[..., 1:, :] - vertices[..., :1, :]
    count, dimension = edges.shape[-2:]
    if count == dimension:
        return np.abs(np.linalg.det(edges)) / factorial(count)
    return np.sqrt(np.linalg.det(edges @ np.swapaxes(edges, -1, -2))) / factorial(count)
