"""The mesh of the liquid's true shape, made from a cut grid. No ghost node is part of it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Cells, corners
from ghostfem.geometry.outlines import SOLID
from ghostfem.geometry.quadrature import signed_volumes
from ghostfem.machine import forget
from ghostfem.results.mesh import BOX_ORDER, FieldMesh

_PRISM = [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]  # as tetrahedra


def _from_nearest(cut: CutGrid, known: Bools) -> sparse.csr_array:
    from scipy.spatial import KDTree

    sources, points = np.arange(cut.grid.size), cut.grid.points
    is_lacking = cut.active & ~known
    sources[is_lacking] = np.flatnonzero(known)[KDTree(points[known]).query(points[is_lacking])[1]]
    return sparse.csr_array((np.ones(len(sources)), sources, np.arange(len(sources) + 1)), shape=(len(sources),) * 2)


class TrueShape:
    """The points are the nodes in the liquid or on a wall, and then the walls' crossings of each axis' edges.

    Attributes:
        points: Where they are. An idle axis is at its middle.
        from_nodes: The matrix from nodal values to values at the points.
        copies: How often the mesh holds each point: once at each end of each idle axis.
    """

    def __init__(self, cut: CutGrid, known: Bools | None = None) -> None:
        """`known` are the nodes that have values, if a wall's offset leaves some without. The nearest one counts."""
        self._cut = cut
        self._to_apexes: sparse.csr_array | None = None
        self._grid = grid = cut.grid
        # Each point lies some fraction of the way from a node to the one that is a stride further on.
        starts = [np.flatnonzero(cut.active & (cut.sign != SOLID))]
        fractions = [np.zeros(len(starts[0]))]
        for crossings in cut.crossings:
            starts.append(np.flatnonzero(~np.isnan(crossings)))
            fractions.append(crossings[starts[-1]])
        self._keys = np.concatenate([kind * grid.size + nodes for kind, nodes in enumerate(starts)])
        start, fraction = np.concatenate(starts), np.concatenate(fractions)
        end = start + np.array([0, *grid.strides])[self._keys // grid.size]
        entries = (np.tile(np.arange(len(start), dtype=np.int32), 2), np.r_[start, end].astype(np.int32))
        shares = np.r_[1 - fraction, fraction]
        self.from_nodes = self._between_nodes = sparse.csr_array((shares, entries), shape=(len(start), grid.size))
        if known is not None and known is not cut.active:
            self.from_nodes = self.from_nodes @ _from_nearest(cut, known)

        self.copies = 2 ** (grid.domain.dimension - grid.dimension)

    @cached_property
    def points(self) -> Floats:
        grid = self._grid
        along_axes = [self._between_nodes @ grid.spread(lines, axis) for axis, lines in enumerate(grid.lines)]
        return grid.embed(np.stack(along_axes, axis=1))

    def forget(self) -> None:
        forget(self, "mesh", "points")

    def on_mesh(self, values: Floats) -> Floats:
        """Values at the mesh's points, from those at `points`."""
        if self._to_apexes is None and self._grid.dimension == 3:
            _ = self.mesh
        to_apexes = self._to_apexes
        return np.concatenate([values] * self.copies if to_apexes is None else [values, to_apexes @ values])

    @cached_property
    def mesh(self) -> FieldMesh:
        """The mesh to store. It is made on first use."""
        cut, grid = self._cut, self._grid
        if grid.dimension == 3:
            return self._with_cones()
        boxes = self._numbers(grid.cells(cut.whole).nodes)
        simplices = np.empty((0, max(3, grid.domain.dimension + 1)), boxes.dtype)
        if grid.dimension == 1:
            boxes = np.concatenate([boxes, self.points_of(cut.simplices)])
        elif len(cut.simplices):
            simplices = self.points_of(cut.simplices)
        return self._across_idle_axes(simplices, boxes)

    def _with_cones(self) -> FieldMesh:
        """The mesh in three dimensions, whose last points are the cones' apexes."""
        from ghostfem.results.cones import Cones

        grid, count = self._grid, len(self._keys)
        numbers = np.empty((4, grid.size), np.int32)
        numbers.put(self._keys, np.arange(count))
        boxes = numbers[0, grid.cells(self._cut.whole).nodes[:, BOX_ORDER]]
        points = self.points
        if (self._cut.whole == self._cut.wet).all():
            self._to_apexes = sparse.csr_array((0, count))
            return FieldMesh(points, np.empty((0, 4), np.int32), boxes)
        cones = Cones.of(self._cut, numbers, count)
        self._to_apexes = cones.to_apexes
        points = np.concatenate([points, cones.to_apexes @ points])
        return FieldMesh(points, cones.tetrahedra, boxes, cones.pyramids)

    def points_of(self, cells: Cells) -> Ints:
        """The numbers of the points that are corners or crossings of these cells."""
        grid = self._grid
        is_between = (cells.local > 0) & (cells.local < 1)
        kind = is_between @ np.arange(1, grid.dimension + 1)
        node = cells.first_nodes[:, None] + (cells.local == 1) @ np.array(grid.strides)
        return self._numbers(kind * grid.size + node)

    def _numbers(self, keys: Ints) -> Ints:
        numbers = np.searchsorted(self._keys, keys)
        return numbers.astype(np.int32) if self._grid.dimension == 3 and len(self._keys) < 2**31 else numbers

    def _across_idle_axes(self, simplices: Ints, boxes: Ints) -> FieldMesh:
        domain = self._grid.domain
        live = list(self._grid.axes)
        idle = [axis for axis in range(domain.dimension) if axis not in live]
        points = np.tile(self.points, (self.copies, 1, 1))
        for position, axis in enumerate(idle):
            points[..., axis] = np.array(domain.box[axis])[corners(len(idle))[:, position], None]
        steps = corners(domain.dimension)[BOX_ORDER[: 2**domain.dimension]]
        live_corner = steps[:, live] @ 2 ** np.arange(len(live))
        copy = steps[:, idle] @ 2 ** np.arange(len(idle))
        if idle and simplices.shape[1] == domain.dimension:  # each triangle becomes a prism
            simplices = np.hstack([simplices, simplices + len(self.points)])[:, _PRISM].reshape(-1, 4)
            is_inverted = signed_volumes(np.concatenate(points)[simplices]) < 0
            simplices[is_inverted] = simplices[is_inverted][:, [1, 0, 2, 3]]
        boxes = boxes[:, live_corner] + (copy * len(self.points)).astype(boxes.dtype)
        return FieldMesh(np.concatenate(points), simplices, boxes)
