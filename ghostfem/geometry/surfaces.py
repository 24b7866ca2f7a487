"""The level set of a closed surface of triangles."""

from functools import lru_cache

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.shapes import Surface
from ghostfem.geometry.grid import corners
from ghostfem.geometry.triangle_tree import TriangleTree

_PRECISION = 3e-7  # of the coordinates in a file, which are in single precision
_FURTHEST = 1 / 16  # of the box


class SurfaceLevelSet:
    """The signed distance, up to a sixteenth of the box. With `is_open`, faces on the box's sides are no walls.

    The inside is where the surface winds round a point, so shells may overlap. If its triangles do not all face one
    way, it is where a ray crosses it an odd number of times.
    """

    def __init__(self, shape: Surface, box: tuple[tuple[float, float], ...], is_open: bool) -> None:
        surface = shape.triangles()
        self._is_oriented = surface.is_oriented
        low, high = np.transpose(box)
        # Lengths count from the box's corner, in units of its size, so that products of four of them do not underflow.
        self._origin, self._unit = low, float((high - low).max())
        self._slack = _PRECISION * np.abs(surface.points - (shape.offset or 0.0)).max(axis=0) / self._unit
        self._ends = (high - low) / self._unit
        triangles = ((surface.points - low) / self._unit)[surface.corners]
        self._all = TriangleTree.over(triangles)
        self._walls: TriangleTree | None = self._all
        self._is_open = is_open
        is_outside = (triangles.max(axis=1) <= self._slack) | (triangles.min(axis=1) >= self._ends - self._slack)
        if is_open and is_outside.any():
            walls = triangles[~is_outside.any(axis=1)]
            self._walls = TriangleTree.over(walls) if len(walls) else None

    def __call__(self, points: Floats) -> Floats:
        places = (points.reshape(-1, 3) - self._origin) / self._unit
        distances = self._walls.distances(places, _FURTHEST) if self._walls else np.full(len(places), _FURTHEST)
        is_inside = self._holds(places)
        # A face that is buried in another shell, or that two shells share, is no wall.
        touching = np.flatnonzero(distances < self._slack.min())
        distances[touching] = 0
        around = places[touching, None] + 2 * self._slack * (2 * corners(3) - 1)
        buried = touching[self._holds(around.reshape(-1, 3)).reshape(-1, 8).all(axis=1)]
        is_inside[buried], distances[buried] = True, self._slack.min()
        return (self._unit * np.where(is_inside, -distances, distances)).reshape(points.shape[:-1])

    def _holds(self, places: Floats) -> Bools:
        if self._is_open:
            places = np.clip(places, 2 * self._slack, self._ends - 2 * self._slack)
        windings = self._all.windings(places)
        return windings != 0 if self._is_oriented else windings % 2 == 1


# Each grid of a case, and each look at its solution, asks for this again.
surface_level_set = lru_cache(maxsize=4)(SurfaceLevelSet)
