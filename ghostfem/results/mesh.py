"""The mesh that carries stored fields: the liquid's true shape, in rectangles and triangles."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.quadrature import triangle_rule

_HALVES = [[0, 1, 2], [0, 2, 3]]


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """Fields are linear on triangles and bilinear on rectangles, with one value a point.

    points: (n, 2). triangles: (m, 3). rectangles: (k, 4), parallel to the axes, anticlockwise from the lower left.
    """

    points: Floats
    triangles: Ints
    rectangles: Ints = field(default_factory=lambda: np.empty((0, 4), np.intp))

    @staticmethod
    def join(parts: Sequence["FieldMesh"]) -> "FieldMesh":
        """One mesh whose points are the parts' points, in order."""
        starts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
        return FieldMesh(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.triangles + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.rectangles + start for part, start in zip(parts, starts, strict=True)]),
        )

    def as_triangles(self) -> Ints:
        """The triangles, and each rectangle in two halves."""
        return np.concatenate([self.triangles, self.rectangles[:, _HALVES].reshape(-1, 3)])

    def quadrature(self) -> tuple[Floats, Floats]:
        """Points (q, 2) and weights (q,) that integrate a product of two fields exactly."""
        points, weights = triangle_rule(self.points[self.as_triangles()])
        return points.reshape(-1, 2), weights.ravel()

    def interpolation(self, points: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix from point values to values at `points` (p, 2), and each one's distance from the mesh.

        A point outside the mesh takes the value at a place on the mesh close to it.
        """
        cells = np.zeros(len(points), np.intp)
        weights, distance = np.zeros((len(points), 4)), np.full(len(points), np.inf)
        for reach in (0, 1, None):  # the point's own bucket, those around it, then the nearest cells anywhere
            (open_,) = np.nonzero(distance > self._round_off if reach is not None else np.isinf(distance))
            if len(open_) == 0:
                continue
            owner, cell = self._candidates(points[open_], reach)
            trial, gap = self._weights(points[open_[owner]], cell)
            order = np.lexsort((gap, owner))
            best = order[np.unique(owner[order], return_index=True)[1]]
            found = open_[owner[best]]
            cells[found], weights[found], distance[found] = cell[best], trial[best], gap[best]
        rows = np.repeat(np.arange(len(points)), 4)
        shape = (len(points), len(self.points))
        matrix = sparse.csr_array((weights.ravel(), (rows, self._corners[cells].ravel())), shape=shape)
        return matrix, np.where(distance > self._round_off, distance, 0.0)

    @cached_property
    def _round_off(self) -> float:
        return 1e-14 * float(np.abs(self.points).max())

    @cached_property
    def _corners(self) -> Ints:
        """(cells, 4): the triangles, with their last corner twice, then the rectangles."""
        return np.concatenate([self.triangles[:, [0, 1, 2, 2]], self.rectangles])

    @cached_property
    def _buckets(self) -> tuple[list[Floats], sparse.csr_array]:
        """Dividing lines along each axis, and the cells that reach into each bucket between them."""
        corners = self.points[self._corners]
        lines, first, span = [], [], []
        for axis in (0, 1):
            levels = np.linspace(0, 1, int(np.sqrt(len(corners))) + 2)
            lines.append(np.unique(np.quantile(self.points[:, axis], levels, method="nearest"))[1:-1])
            first.append(np.searchsorted(lines[axis], corners[:, :, axis].min(axis=1), "right"))
            last = np.searchsorted(lines[axis], corners[:, :, axis].max(axis=1), "left")
            span.append(np.maximum(last - first[axis], 0) + 1)
        counts = span[0] * span[1]
        cell = np.repeat(np.arange(len(corners)), counts)
        row, column = np.divmod(np.arange(len(cell)) - np.repeat(np.cumsum(counts) - counts, counts), span[0][cell])
        bucket = (first[1][cell] + row) * (len(lines[0]) + 1) + first[0][cell] + column
        shape = ((len(lines[0]) + 1) * (len(lines[1]) + 1), len(corners))
        return lines, sparse.csr_array((np.ones(len(cell), bool), (bucket, cell)), shape=shape)

    def _candidates(self, points: Floats, reach: int | None) -> tuple[Ints, Ints]:
        """Pairs of a point's index and a cell that may be its nearest."""
        if reach is None:
            from scipy.spatial import KDTree

            count = min(8, len(self._corners))
            nearest = KDTree(self.points[self._corners].mean(axis=1)).query(points, count)[1]
            return np.repeat(np.arange(len(points)), count), np.ravel(nearest)
        lines, members = self._buckets
        shifts = np.arange(-reach, reach + 1)
        i, j = (
            np.clip(np.searchsorted(lines[axis], points[:, axis], "right")[:, None] + shifts, 0, len(lines[axis]))
            for axis in (0, 1)
        )
        pairs = members[(j[:, :, None] * (len(lines[0]) + 1) + i[:, None, :]).ravel()].tocoo()
        return pairs.row // len(shifts) ** 2, pairs.col

    def _weights(self, points: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """Corner weights (p, 4) for the place in each cell nearest to its point, and the distance to that place."""
        corners = self.points[self._corners[cells]] - points[:, None]
        weights = np.zeros((len(cells), 4))
        triangle = cells < len(self.triangles)
        weights[triangle, :3] = _triangle_weights(corners[triangle, :3])
        low, high = corners[~triangle, 0], corners[~triangle, 2]
        u, v = np.clip(-low / (high - low), 0, 1).T
        weights[~triangle] = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)
        return weights, np.linalg.norm(np.einsum("pc,pcd->pd", weights, corners), axis=1)


def _triangle_weights(corners: Floats) -> Floats:
    """Barycentric coordinates (p, 3) of the place in each triangle (p, 3, 2) that is nearest to the origin."""
    start, end = np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1)
    areas = start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]
    total = areas.sum(axis=1, keepdims=True)
    weights = np.divide(areas, total, out=np.full_like(areas, -1.0), where=total != 0)
    (outside,) = np.nonzero((weights < 0).any(axis=1))
    start, edge = start[outside], end[outside] - start[outside]
    along = np.clip(-(start * edge).sum(axis=2) / np.maximum((edge**2).sum(axis=2), 1e-300), 0, 1)
    side = np.linalg.norm(start + along[..., None] * edge, axis=2).argmin(axis=1)
    along = along[np.arange(len(outside)), side]
    weights[outside] = 0
    weights[outside, (side + 1) % 3], weights[outside, (side + 2) % 3] = 1 - along, along
    return weights
