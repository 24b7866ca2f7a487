"""Quadrature rules on triangles and segments."""

from math import sqrt

import numpy as np

from ghostfem.arrays import Floats

# The symmetric six-point rule of degree 4, in closed form: two orbits (a, a, 1 - 2a).
_ORBITS = [(8 - sqrt(10) + sign * sqrt(38 - 44 * sqrt(2 / 5))) / 18 for sign in (1, -1)]
_BARYCENTRIC = np.array([np.roll([a, a, 1 - 2 * a], turn) for a in _ORBITS for turn in range(3)])
_TRIANGLE_WEIGHTS = np.repeat([(620 + sign * sqrt(213125 - 53320 * sqrt(10))) / 3720 for sign in (1, -1)], 3)
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def triangle_rule(corners: Floats) -> tuple[Floats, Floats]:
    """Points (..., 6, 2) and weights (..., 6), exact to degree 4, on triangles (..., 3, 2)."""
    one, two = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    area = np.abs(one[..., 0] * two[..., 1] - one[..., 1] * two[..., 0]) / 2
    return _BARYCENTRIC @ corners, area[..., None] * _TRIANGLE_WEIGHTS


def segment_rule(ends: Floats) -> tuple[Floats, Floats]:
    """Points (..., 3, 2), and weights (3,) that sum to 1, exact to degree 5, on segments (..., 2, 2)."""
    start, end = ends[..., :1, :], ends[..., 1:, :]
    return start + (_GAUSS_POINTS[:, None] + 1) / 2 * (end - start), _GAUSS_WEIGHTS / 2
