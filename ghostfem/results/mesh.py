"""The mesh that carries stored fields: the liquid's true shape, in boxes, and triangles or tetrahedra."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.grid import corners, shape_functions
from ghostfem.geometry.quadrature import simplex_measure, simplex_rule
from ghostfem.linalg.stencil import neighbour_steps

# VTK's order of a box's corners, as indices into `corners`. It is its own inverse.
BOX_ORDER = np.array([0, 1, 3, 2, 4, 5, 7, 6])
_HALVES = [[0, 1, 2], [0, 2, 3]]
_PYRAMID_HALVES = [[0, 1, 2, 4], [0, 2, 3, 4]]
# VTK's cell types by dimension: the triangle and the tetrahedron; the line, the quadrilateral and the hexahedron.
TRIANGLE, PYRAMID = 5, 14
SIMPLICES = {1: TRIANGLE, 2: TRIANGLE, 3: 10}
BOXES = {1: 3, 2: 9, 3: 12}
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# The four-point rule of degree 2, in barycentric coordinates.
_TETRAHEDRON_POINTS = (5 - np.sqrt(5)) / 20 + np.eye(4) / np.sqrt(5)
_NEAREST_CELLS = 8
_POINTS_AT_ONCE = 20_000
_MOST_CENTRES = 50_000


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """Fields are linear on triangles and tetrahedra, and multilinear on boxes, with one value a point.

    Attributes:
        points: (n, dimension).
        triangles: (m, 3) in two dimensions. In three it holds tetrahedra, (m, 4).
        boxes: (k, 2^dimension): segments, rectangles or bricks along the axes, with their corners in BOX_ORDER.
        pyramids: How many pairs of the last tetrahedra are the halves of a pyramid. A viewer is given those whole,
            so that they meet the bricks face to face.
    """

    points: Floats
    triangles: Ints
    boxes: Ints = field(default_factory=lambda: np.empty((0, 4), np.intp))
    pyramids: int = 0

    def __post_init__(self) -> None:
        for name, width in (("triangles", max(3, self.dimension + 1)), ("boxes", 2**self.dimension)):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.empty((0, width), np.int32))

    @staticmethod
    def join(parts: Sequence["FieldMesh"]) -> "FieldMesh":
        """One mesh whose points are the parts' points, in order."""
        if len(parts) == 1:
            return parts[0]
        placed = list(zip(parts, np.cumsum([0, *(len(part.points) for part in parts[:-1])]), strict=True))
        return FieldMesh(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part._simplices[kind] + start for kind in (0, 1) for part, start in placed]),
            np.concatenate([part.boxes + start for part, start in placed]),
            sum(part.pyramids for part in parts),
        )

    @staticmethod
    def of_points(points: Floats) -> "FieldMesh":
        """With no cells."""
        return FieldMesh(points, np.empty((0, 4), np.int32))

    @staticmethod
    def of_cells(points: Floats, simplices: Ints, pyramids: Ints, boxes: Ints) -> "FieldMesh":
        """From the arrays of `cells`."""
        if not len(pyramids):
            return FieldMesh(points, simplices, boxes)
        halves = pyramids[:, _PYRAMID_HALVES].reshape(-1, 4)
        return FieldMesh(points, np.concatenate([simplices, halves]), boxes, len(pyramids))

    def cells(self) -> dict[int, Ints]:
        """The simplices, the pyramids and the boxes, by VTK's number for their kind."""
        simplices, halves = self._simplices
        pyramids = halves.reshape(-1, 8)[:, [0, 1, 2, 6, 3]]
        return {SIMPLICES[self.dimension]: simplices, PYRAMID: pyramids, BOXES[self.dimension]: self.boxes}

    @property
    def _simplices(self) -> list[Ints]:
        """Those that stand alone, and the halves of the pyramids."""
        return np.split(self.triangles, [len(self.triangles) - 2 * self.pyramids])

    def first(self, count: int) -> "FieldMesh":
        """The first so many points and their cells, if those share no point with the others."""
        return FieldMesh.of_cells(self.points[:count], *(cells[cells[:, 0] < count] for cells in self.cells().values()))

    def near(self, places: Floats, reach: Floats) -> "FieldMesh":
        """The cells that have their first corner within a reach, along each axis, of any of a few places."""
        is_near = np.zeros(len(self.points), bool)
        for place in places:
            is_near |= (np.abs(self.points - place) <= reach).all(axis=1)
        simplices, boxes = (cells[is_near[cells[:, 0]]] for cells in (self.triangles, self.boxes))
        return FieldMesh(self.points, simplices, boxes)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    def as_triangles(self) -> Ints:
        """In two dimensions: the triangles, and each rectangle in two halves."""
        return np.concatenate([self.triangles, self.boxes[:, _HALVES].reshape(-1, 3)])

    def quadrature(self) -> tuple[Floats, Floats]:
        """Points (q, dimension) and weights (q,) that integrate a product of two fields exactly, with no symmetry."""
        if self.dimension == 2:
            vertices = self.points[self.as_triangles()]
            points, shares = simplex_rule(vertices)
            return points.reshape(-1, 2), np.outer(simplex_measure(vertices), shares).ravel()
        low, high = (bound[len(self.triangles) :] for bound in self._bounds)
        local = _GAUSS[corners(self.dimension)]
        points = (low[:, None] + local * (high - low)[:, None]).reshape(-1, self.dimension)
        weights = np.repeat((high - low).prod(axis=1) / len(local), len(local))
        if not len(self.triangles):
            return points, weights
        vertices = self.points[self.triangles]
        in_tetrahedra = (_TETRAHEDRON_POINTS @ vertices).reshape(-1, 3)
        return np.concatenate([in_tetrahedra, points]), np.r_[np.repeat(simplex_measure(vertices) / 4, 4), weights]

    def centres(self) -> tuple[Floats, Floats]:
        """Each cell's centre (cells, dimension), and its size with no symmetry. See `to_centres`."""
        simplices, boxes = self._some_cells
        sizes = simplex_measure(self.points[simplices]) if len(simplices) else np.empty(0)
        return self.to_centres() @ self.points, np.r_[sizes, np.ptp(self.points[boxes], axis=1).prod(axis=1)]

    def to_centres(self) -> sparse.csr_array:
        """The matrix to the values at the cells' centres. Of a vast mesh, a fair sample of cells stands for all."""
        simplices, boxes = self._some_cells
        counts = np.repeat([simplices.shape[1], boxes.shape[1]], [len(simplices), len(boxes)])
        entries = (np.repeat(1 / counts, counts), np.r_[simplices.ravel(), boxes.ravel()], np.r_[0, counts.cumsum()])
        return sparse.csr_array(entries, shape=(len(counts), len(self.points)))

    @cached_property
    def _some_cells(self) -> list[Ints]:
        share = _MOST_CENTRES / (len(self.triangles) + len(self.boxes)) if self.dimension == 3 else 1
        chance = np.random.default_rng(0)
        return [cells[chance.random(len(cells)) < share] for cells in (self.triangles, self.boxes)]

    def interpolation(self, points: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix from point values to values at `points` (p, dimension), and each one's distance from the mesh.

        A point outside the mesh takes the value at a place on the mesh close to it.
        """
        if not len(points):
            return sparse.csr_array((0, len(self.points))), np.empty(0)
        if len(points) > _POINTS_AT_ONCE:
            batches = np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
            matrices, distances = zip(*map(self.interpolation, batches), strict=True)
            return sparse.vstack(matrices, format="csr"), np.concatenate(distances)
        width = self._corners.shape[1]
        cells = np.zeros(len(points), np.intp)
        weights = np.zeros((len(points), width))
        distance = np.full(len(points), np.inf)
        for reach in (0, 1, None):  # the point's own bucket, those around it, then the nearest cells anywhere
            sought = np.flatnonzero(distance > 0 if reach is not None else np.isinf(distance))
            if len(sought) == 0:
                continue
            owner, cell = self._candidates(points[sought], reach)
            trial, gap = self._weights(points[sought[owner]], cell)
            order = np.lexsort((gap, owner))
            best = order[np.unique(owner[order], return_index=True)[1]]
            found = sought[owner[best]]
            cells[found] = cell[best]
            weights[found] = trial[best]
            distance[found] = gap[best]
        entries = (np.repeat(np.arange(len(points)), width), self._corners[cells].ravel())
        return sparse.csr_array((weights.ravel(), entries), shape=(len(points), len(self.points))), distance

    @cached_property
    def _round_off(self) -> Floats:
        """In the coordinates along each axis."""
        return 1e-14 * np.abs(self.points).max(axis=0)

    @cached_property
    def _corners(self) -> Ints:
        """(cells, 2^dimension): the simplices, with their last corner repeated, then the boxes."""
        padded = self.triangles[:, np.minimum(np.arange(2**self.dimension), self.dimension)]
        return np.concatenate([padded, self.boxes])

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest coordinates of each cell."""
        low, high = self.points[self._corners[:, 0]], self.points[self._corners[:, 0]]
        for corner in self._corners.T[1:]:
            np.minimum(low, self.points[corner], out=low)
            np.maximum(high, self.points[corner], out=high)
        return low, high

    @cached_property
    def _buckets(self) -> tuple[list[Floats], sparse.csr_array]:
        """Dividing lines along each axis, and the cells that reach into each bucket between them."""
        low, high = self._bounds
        levels = np.linspace(0, 1, int(len(low) ** (1 / self.dimension)) + 2)
        dividers = [np.unique(np.quantile(along, levels, method="nearest"))[1:-1] for along in self.points.T]
        cell = np.arange(len(low))
        bucket = np.zeros(len(low), np.intp)
        for axis, lines in enumerate(dividers):
            first = np.searchsorted(lines, low[cell, axis], "right")
            counts = np.maximum(np.searchsorted(lines, high[cell, axis], "left") - first, 0) + 1
            within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            bucket = np.repeat(bucket * (len(lines) + 1) + first, counts) + within
            cell = np.repeat(cell, counts)
        shape = (np.prod([len(lines) + 1 for lines in dividers]), len(low))
        return dividers, sparse.csr_array((np.ones(len(cell), bool), (bucket, cell)), shape=shape)

    def _candidates(self, points: Floats, reach: int | None) -> tuple[Ints, Ints]:
        """Pairs of a point's index and a cell that may be its nearest."""
        if reach is None:
            from scipy.spatial import KDTree

            count = min(_NEAREST_CELLS, len(self._corners))
            nearest = KDTree(np.mean(self._bounds, axis=0)).query(points, count)[1]
            return np.repeat(np.arange(len(points)), count), np.ravel(nearest)
        dividers, members = self._buckets
        steps = neighbour_steps(self.dimension) if reach else np.zeros((1, self.dimension), np.intp)
        own = [np.searchsorted(lines, along, "right") for lines, along in zip(dividers, points.T, strict=True)]
        index = tuple(along[:, None] + step for along, step in zip(own, steps.T, strict=True))
        buckets = np.ravel_multi_index(index, [len(lines) + 1 for lines in dividers], mode="clip")
        pairs = members[buckets.ravel()].tocoo()
        return pairs.row // len(steps), pairs.col

    def _weights(self, points: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """Corner weights for the place in each cell nearest to its point, and the distance to that place."""
        vertices = self.points[self._corners[cells]] - points[:, None]
        weights = np.zeros(vertices.shape[:2])
        is_box = cells >= len(self.triangles)
        if not is_box.all() and self.dimension == 3:
            weights[~is_box, :4] = _tetrahedron_weights(vertices[~is_box, :4])
        elif not is_box.all():
            weights[~is_box, :3] = _triangle_weights(vertices[~is_box, :3])
        order = BOX_ORDER[: 2**self.dimension]
        low, high = vertices[is_box, 0], vertices[is_box, order[-1]]
        weights[is_box] = shape_functions(np.clip(low / (low - high), 0, 1))[:, order]
        miss = np.abs(np.einsum("pc,pcd->pd", weights, vertices))
        return weights, np.linalg.norm(np.where(miss > self._round_off, miss, 0), axis=1)


def _tetrahedron_weights(vertices: Floats) -> Floats:
    """Barycentric coordinates (p, 4) of the origin in each tetrahedron (p, 4, 3), or of a place in it that is near."""
    a, b, c, d = np.moveaxis(vertices, 1, 0)
    across_ab, across_cd = np.cross(a, b), np.cross(c, d)
    products = [(b, across_cd), (-a, across_cd), (d, across_ab), (-c, across_ab)]
    volumes = np.stack([np.einsum("pd,pd->p", *pair) for pair in products], axis=1)
    weights = np.maximum(volumes * np.sign(volumes.sum(axis=1, keepdims=True)), 0)
    total = weights.sum(axis=1, keepdims=True)
    return np.divide(weights, total, out=np.full_like(weights, 0.25), where=total > 0)


def _triangle_weights(vertices: Floats) -> Floats:
    """Barycentric coordinates (p, 3) of the place in each triangle (p, 3, 2) that is nearest to the origin."""
    start = np.roll(vertices, -1, axis=1)
    end = np.roll(vertices, -2, axis=1)
    areas = start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]
    total = areas.sum(axis=1, keepdims=True)
    weights = np.divide(areas, total, out=np.full_like(areas, -1.0), where=total != 0)

    outside = np.flatnonzero((weights < 0).any(axis=1))
    start, edge = start[outside], end[outside] - start[outside]
    along = np.clip(-(start * edge).sum(axis=2) / np.maximum((edge**2).sum(axis=2), 1e-300), 0, 1)
    side = np.linalg.norm(start + along[..., None] * edge, axis=2).argmin(axis=1)
    along = along[np.arange(len(outside)), side]
    weights[outside] = 0
    weights[outside, (side + 1) % 3] = 1 - along
    weights[outside, (side + 2) % 3] = along
    return weights
