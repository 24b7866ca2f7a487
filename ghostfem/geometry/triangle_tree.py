"""A tree of boxes over triangles, with compiled searches: the nearest triangle, and those that a ray meets.

Box 1 holds all triangles, and box k holds boxes 2k and 2k + 1. The last half of the boxes are the leaves.
"""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.linalg.compiled import kernel

_LEAST_IN_A_LEAF = 3
_DEEPEST = 64


@dataclass(frozen=True, eq=False)
class TriangleTree:
    """`triangles` is (leaves, triangles in each, 3, 3), and `boxes` (2 leaves, 2, 3): their low and high corners."""

    triangles: Floats
    boxes: Floats

    @staticmethod
    def over(triangles: Floats) -> "TriangleTree":
        """Each box is halved across its longest side. Triangles that are mere points make the halves equal."""
        depth = int(np.log2(max(1, len(triangles) // _LEAST_IN_A_LEAF)))
        fillers = np.linspace(0, len(triangles) - 1, -len(triangles) % 2**depth).astype(np.intp)
        triangles = np.concatenate([triangles, triangles[fillers][:, [0, 0, 0]]])
        centres = triangles.mean(axis=1).T
        order: Ints = np.arange(len(triangles))
        for level in range(depth):
            order = order.reshape(2**level, -1)
            longest = np.ptp(centres[:, order], axis=2).argmax(axis=0)
            halves = np.argpartition(centres[longest[:, None], order], order.shape[1] // 2, axis=1)
            order = np.take_along_axis(order, halves, axis=1)
        triangles = triangles[order.reshape(2**depth, -1)]
        levels = [np.stack([triangles.min(axis=(1, 2)), triangles.max(axis=(1, 2))], axis=1)]
        for _ in range(depth):
            pairs = levels[0].reshape(-1, 4, 3)
            levels.insert(0, np.stack([pairs.min(axis=1), pairs.max(axis=1)], axis=1))
        return TriangleTree(triangles, np.concatenate([levels[0], *levels]))

    def distances(self, points: Floats, furthest: float) -> Floats:
        """From each point (p, 3) to the nearest triangle, or `furthest` if that is less."""
        return _distances(self.triangles, self.boxes, np.ascontiguousarray(points), furthest)

    def windings(self, points: Floats) -> Ints:
        """How often a ray from each point along x passes through the triangles, less how often against them."""
        return _windings(self.triangles, self.boxes, np.ascontiguousarray(points))


@kernel
def _distances(triangles: Floats, boxes: Floats, points: Floats, furthest: float) -> Floats:
    found = np.empty(len(points))
    waiting = np.empty(_DEEPEST, np.intp)
    for index in range(len(points)):
        point = points[index]
        least = furthest**2
        waiting[0], count = 1, 1
        while count:
            count -= 1
            box = waiting[count]
            if _square_to_box(boxes, box, point) >= least:
                continue
            if box >= len(triangles):
                for triangle in triangles[box - len(triangles)]:
                    least = min(least, _square_to_triangle(triangle, point))
                continue
            second_is_nearer = _square_to_box(boxes, 2 * box + 1, point) < _square_to_box(boxes, 2 * box, point)
            waiting[count] = 2 * box + 1 - second_is_nearer
            waiting[count + 1] = 2 * box + second_is_nearer
            count += 2
        found[index] = np.sqrt(least)
    return found


@kernel
def _square_to_box(boxes: Floats, box: int, point: Floats) -> float:
    square = 0.0
    for axis in range(3):
        square += max(boxes[box, 0, axis] - point[axis], point[axis] - boxes[box, 1, axis], 0.0) ** 2
    return square


Vector = tuple[float, float, float]


@kernel
def _between(start: Floats, end: Floats) -> Vector:
    return end[0] - start[0], end[1] - start[1], end[2] - start[2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _square_to_triangle(triangle: Floats, point: Floats) -> float:
    """The squared distance to its plane if the point lies over it, and else to the nearest of its edges."""
    normal = _cross(_between(triangle[0], triangle[1]), _between(triangle[0], triangle[2]))
    least = np.inf
    for corner in range(3):
        edge = _between(triangle[corner], triangle[(corner + 1) % 3])
        offset = _between(triangle[corner], point)
        if _dot(_cross(edge, offset), normal) <= 0:
            along = min(max(_dot(edge, offset) / (_dot(edge, edge) + 1e-300), 0.0), 1.0)
            miss = (offset[0] - along * edge[0], offset[1] - along * edge[1], offset[2] - along * edge[2])
            least = min(least, _dot(miss, miss))
    return least if least < np.inf else _dot(_between(triangle[0], point), normal) ** 2 / _dot(normal, normal)


@kernel
def _windings(triangles: Floats, boxes: Floats, points: Floats) -> Ints:
    found = np.zeros(len(points), np.intp)
    waiting = np.empty(_DEEPEST, np.intp)
    for index in range(len(points)):
        point = points[index]
        x, y, z = point[0], point[1], point[2]
        waiting[0], count = 1, 1
        while count:
            count -= 1
            box = waiting[count]
            is_in_line = boxes[box, 0, 1] <= y <= boxes[box, 1, 1] and boxes[box, 0, 2] <= z <= boxes[box, 1, 2]
            if not is_in_line or x > boxes[box, 1, 0]:
                continue
            if box >= len(triangles):
                for triangle in triangles[box - len(triangles)]:
                    found[index] += _passage(triangle, point)
                continue
            waiting[count], waiting[count + 1] = 2 * box, 2 * box + 1
            count += 2
    return found


@kernel
def _passage(triangle: Floats, point: Floats) -> int:
    """1 or -1 if the ray meets the triangle, by which way that faces, and else 0.

    Each edge is judged from its lower end, so both of its triangles judge it alike, and a ray through an edge or a
    vertex is counted once.
    """
    turns = 0
    for corner in range(3):
        start, end = triangle[corner], triangle[(corner + 1) % 3]
        rises = start[2] < end[2]
        low, high = (start, end) if rises else (end, start)
        if low[2] <= point[2] < high[2]:
            y = low[1] + (high[1] - low[1]) * (point[2] - low[2]) / (high[2] - low[2])
            if point[1] < min(max(y, min(low[1], high[1])), max(low[1], high[1])):
                turns += 1 if rises else -1
    if not turns:
        return 0
    normal = _cross(_between(triangle[0], triangle[1]), _between(triangle[0], triangle[2]))
    first, second, third = triangle[0, 0], triangle[1, 0], triangle[2, 0]
    ahead = _dot(_between(point, triangle[0]), normal) * turns > 0
    return turns * (point[0] < min(first, second, third) or (ahead and point[0] < max(first, second, third)))
