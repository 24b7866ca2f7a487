"""The mesh of the liquid's true shape, made from a cut grid. No ghost node is part of it."""

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Cells, corners
from ghostfem.geometry.outlines import SOLID
from ghostfem.results.mesh import BOX_ORDER, FieldMesh


class TrueShape:
    """The points are the nodes in the liquid or on a wall, and then the walls' crossings of each axis' edges.

    Attributes:
        points: Where they are. An idle axis is at its middle.
        from_nodes: The matrix from nodal values to values at the points.
        mesh: The mesh to store. It holds each point `copies` times: once at each end of each idle axis.
    """

    def __init__(self, cut: CutGrid) -> None:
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

        boxes = np.searchsorted(self._keys, grid.cells(cut.whole).nodes)
        triangles = np.empty((0, 3), np.intp)
        if grid.dimension == 1:
            boxes = np.concatenate([boxes, self.points_of(cut.simplices)])
        elif len(cut.simplices):
            triangles = self.points_of(cut.simplices)
        self.copies = 2 ** (grid.domain.dimension - grid.dimension)
        self.mesh = self._across_idle_axes(triangles, boxes)

    def points_of(self, cells: Cells) -> Ints:
        """The numbers of the points that are corners or crossings of these cells."""
        grid = self._grid
        is_between = (cells.local > 0) & (cells.local < 1)
        kind = is_between @ np.arange(1, grid.dimension + 1)
        node = cells.nodes[:, :1] + (cells.local == 1) @ np.array(grid.strides)
        return np.searchsorted(self._keys, kind * grid.size + node)

    def _across_idle_axes(self, triangles: Ints, boxes: Ints) -> FieldMesh:
        domain = self._grid.domain
        live = list(self._grid.axes)
        idle = [axis for axis in range(domain.dimension) if axis not in live]
        points = np.tile(self.points, (self.copies, 1, 1))
        for position, axis in enumerate(idle):
            points[..., axis] = np.array(domain.box[axis])[corners(len(idle))[:, position], None]
        steps = corners(domain.dimension)[BOX_ORDER[: 2**domain.dimension]]
        live_corner = steps[:, live] @ 2 ** np.arange(len(live))
        copy = steps[:, idle] @ 2 ** np.arange(len(idle))
        return FieldMesh(np.concatenate(points), triangles, boxes[:, live_corner] + copy * len(self.points))
