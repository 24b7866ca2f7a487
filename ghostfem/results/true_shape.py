"""The mesh of the liquid's true shape, made from a cut grid. No ghost node is part of it."""

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Cells, corners
from ghostfem.geometry.outlines import SOLID
from ghostfem.geometry.quadrature import signed_volumes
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
        mesh: The mesh to store. It holds each point `copies` times: once at each end of each idle axis.
    """

    def __init__(self, cut: CutGrid, known: Bools | None = None) -> None:
        """`known` are the nodes that have values, if a wall's offset leaves some without. The nearest one counts."""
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
        entries = (np.tile(np.arange(len(start)), 2), np.r_[start, end])
        self.from_nodes = sparse.csr_array((np.r_[1 - fraction, fraction], entries), shape=(len(start), grid.size))
        self.points: Floats = self.from_nodes @ grid.points
        if known is not None and known is not cut.active:
            self.from_nodes = self.from_nodes @ _from_nearest(cut, known)

        boxes = self._numbers(grid.cells(cut.whole).nodes)
        simplices = np.empty((0, max(3, grid.domain.dimension + 1)), boxes.dtype)
        if grid.dimension == 1:
            boxes = np.concatenate([boxes, self.points_of(cut.simplices)])
        elif grid.dimension == 3:
            parts = (part[signed_volumes(part.local) > 0] for part in cut.wet_parts())
            simplices = np.concatenate([simplices, *map(self.points_of, parts)])
        elif len(cut.simplices):
            simplices = self.points_of(cut.simplices)
        self.copies = 2 ** (grid.domain.dimension - grid.dimension)
        self.mesh = self._across_idle_axes(simplices, boxes)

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
