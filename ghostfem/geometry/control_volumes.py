"""The numbers that are all the equations know of space: a volume for each node, and a weight for each edge.

With N_i the share that node i takes of each point (in a planar case, its multilinear element function):

    volume_i = integral of N_i,        weight_ij = (integral of N_i + N_j over the cells of the edge) / length^2.

The integrals are over the liquid, with the measure of the symmetry. Weights are never negative, so the Laplacian
sum_j weight_ij (u_i - u_j) is an M-matrix for any cut and any aspect ratio.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Cells, Grid, corners
from ghostfem.geometry.outlines import SOLID
from ghostfem.geometry.polyhedra import triangle_table
from ghostfem.geometry.quadrature import TETRAHEDRON_RULE, simplex_rule, wet_sizes
from ghostfem.geometry.symmetry import corner_shares, measure, outer_share
from ghostfem.machine import forget

if TYPE_CHECKING:
    from ghostfem.linalg.aggregation import Network

_SOLID_WEIGHT = 0.02  # so that no aggregate reaches from the liquid through a dielectric


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges along one axis: edge i runs from node i to node i + stride.

    `weights` is the area of the face that an edge crosses, over its length. It is zero where there is no wet edge.
    """

    axis: int
    stride: int
    weights: Floats

    def start(self, nodal: np.ndarray) -> np.ndarray:
        """A view of nodal values (..., nodes) at the edges' starts."""
        return nodal[..., : -self.stride]

    def end(self, nodal: np.ndarray) -> np.ndarray:
        return nodal[..., self.stride :]

    def rise(self, nodal: Floats) -> Floats:
        """The value at each edge's end, less that at its start."""
        return self.end(nodal) - self.start(nodal)


class ControlVolumes:
    """The volumes and edge weights of a cut grid. Inactive nodes have no volume, and no edges."""

    def __init__(self, cut: CutGrid) -> None:
        self.cut = cut
        self.grid = cut.grid
        self._end_volumes = [_whole_end_volumes(self.grid, axis) for axis in range(self.grid.dimension)]
        self.volumes, self.edges = self._sum_cells(cut.whole)

    @cached_property
    def _cut_cells(self) -> Cells:
        return self.grid.cells(self.cut.wet & ~self.cut.whole)

    @cached_property
    def _cut_volumes(self) -> Floats:
        return _corner_volumes(self.cut, self._cut_cells)

    def forget(self) -> None:
        """Drop what only the set-up needs."""
        forget(self, "_cut_cells", "_cut_volumes", "wet_shares")
        self.cut.forget()

    def edges_if_whole(self, cells: list[Cells]) -> list[Edges]:
        """The edges that there would be if these cells were not cut."""
        whole = self.cut.whole.copy()
        for some in cells:
            whole[some.where] = True
        return self._sum_cells(whole)[1]

    @cached_property
    def connectivity(self) -> Floats:
        """The sum of the weights of each node's edges: the diagonal of the Laplacian."""
        total = np.zeros(self.grid.size)
        for edges in self.edges:
            edges.start(total)[:] += edges.weights
            edges.end(total)[:] += edges.weights
        return total

    def network(self, around: "ControlVolumes | None" = None) -> "Network | None":
        """For the linear solver, on a slab or a cut grid in three dimensions. `around` takes in dielectrics too."""
        if self.grid.dimension < 3 or (self.cut.whole.all() and self.grid.whole is self.grid):
            return None
        from ghostfem.linalg.aggregation import Network

        weights = {edges.stride: edges.weights for edges in self.edges}
        for edges in around.edges if around and around is not self else ():
            weights[edges.stride] = weights[edges.stride] + _SOLID_WEIGHT * edges.weights
        return Network(self.grid.size, weights)

    @cached_property
    def wet_shares(self) -> Floats:
        """Each node's volume, as a share of what it would be with no cut."""
        grid = self.grid
        whole = (_whole_end_volumes(grid.whole, axis) for axis in range(grid.dimension))
        uncut = [
            np.r_[ends[:, 0], 0] + np.r_[0, ends[:, 1]] for ends in (self._end_volumes if grid.whole is grid else whole)
        ]
        uncut[-1] = uncut[-1][grid.first_plane :][: grid.shape[0]]
        return self.volumes / reduce(np.multiply, (self.grid.spread(part, axis) for axis, part in enumerate(uncut)))

    def cell_laplacians(self, cells: Cells) -> Floats:
        """(cells, 2^d, 2^d): what each of these wet cells, all different and in order, adds to the Laplacian."""
        steps = corners(self.grid.dimension)
        volumes = self._in_corners(cells)
        laplacians = np.zeros((len(cells), len(steps), len(steps)))
        for start, axis in np.argwhere(steps == 0):
            end = start + 2**axis
            weight = (volumes[:, start] + volumes[:, end]) / cells.size[:, axis] ** 2
            laplacians[:, [start, end, start, end], [start, end, end, start]] += weight[:, None] * [1, 1, -1, -1]
        return laplacians

    def centroids(self, cells: Cells) -> tuple[Floats, Floats]:
        """The centre (cells, d) and the volume of the liquid in each of some wet cells, with no symmetry."""
        volumes = self._in_corners(cells)
        totals = volumes.sum(axis=1)
        local = volumes @ corners(self.grid.dimension) / (totals[:, None] + 1e-300)
        return cells.place(local[:, None])[:, 0], totals

    def _in_corners(self, cells: Cells) -> Floats:
        """(cells, 2^d): each corner's share of the liquid in each of some wet cells."""
        steps = corners(self.grid.dimension)
        ends = [volumes[cells.index[:, axis]][:, steps[:, axis]] for axis, volumes in enumerate(self._end_volumes)]
        volumes = np.prod(ends, axis=0) * self.cut.whole[cells.where][:, None]
        is_cut = ~self.cut.whole[cells.where]
        volumes[is_cut] = self._cut_volumes[np.searchsorted(self._cut_cells.first_nodes, cells.first_nodes[is_cut])]
        return volumes

    def _sum_cells(self, whole: Bools) -> tuple[Floats, list[Edges]]:
        """Each corner's part of each cell goes to that node, and to the cell's edges that meet there."""
        grid = self.grid
        is_cut = ~whole[self._cut_cells.where]
        cut_cells = np.ravel_multi_index(self._cut_cells.where, grid.cell_shape)[is_cut]
        volumes = np.zeros(grid.size)
        edge_volumes = np.zeros((grid.dimension, grid.size))
        for corner, steps in enumerate(corners(grid.dimension)):
            factors = (grid.along(self._end_volumes[axis][:, step], axis) for axis, step in enumerate(steps))
            in_cells = whole * reduce(np.multiply, factors)
            in_cells.put(cut_cells, self._cut_volumes[is_cut, corner])
            edge_starts = [(edge_volumes[axis], corner - step * 2**axis) for axis, step in enumerate(steps)]
            for total, receiver in [(volumes, corner), *edge_starts]:
                grid.at_corners(total)[receiver] += in_cells
        edges = []
        for axis, stride in enumerate(grid.strides):
            lengths = grid.edge_lengths(axis)
            weights = np.divide(edge_volumes[axis, :-stride], lengths**2, out=np.zeros(len(lengths)), where=lengths > 0)
            edges.append(Edges(axis, stride, weights))
        return volumes, edges


def _whole_end_volumes(grid: Grid, axis: int) -> Floats:
    """(cells along the axis, 2): this axis' factor in the volume of a whole cell's low and high end."""
    widths = grid.widths[axis][:, None]
    if axis > 0 or grid.domain.symmetry == "planar":
        depth = grid.depth if axis == 0 else 1.0
        return depth * widths * [0.5, 0.5]
    points, shares = simplex_rule(np.array([[0.0], [1.0]]))
    s = points[:, 0]
    parts = shares * widths * measure(grid, grid.lines[0][:-1, None] + s * widths)
    outer = outer_share(grid, np.arange(len(widths))[:, None], s)
    return np.stack([(parts * (1 - outer)).sum(axis=1), (parts * outer).sum(axis=1)], axis=1)


def _corner_volumes(cut: CutGrid, cut_cells: Cells) -> Floats:
    """(cut cells, 2^d): the integral of each corner's share over the wet part of each."""
    if cut.grid.dimension == 3:
        return _corner_volumes_of_bricks(cut, cut_cells)
    volumes = np.zeros((len(cut_cells), 2**cut.grid.dimension))
    first_nodes = cut_cells.first_nodes
    for simplices in cut.wet_parts():
        local, shares = simplex_rule(simplices.local)
        weights = np.outer(wet_sizes(simplices), shares)
        weights *= measure(cut.grid, simplices.place(local)[..., 0])
        parts = np.einsum("sq,sqk->sk", weights, corner_shares(simplices, local))
        cells, starts = np.unique(simplices.first_nodes, return_index=True)
        volumes[np.searchsorted(first_nodes, cells)] = np.add.reduceat(parts, starts)
    return np.abs(volumes)


def _corner_volumes_of_bricks(cut: CutGrid, cut_cells: Cells) -> Floats:
    if not len(cut_cells):
        return np.zeros((0, 8))
    from ghostfem.geometry.brick_kernels import corner_integrals

    steps, triangles, (x, y, z) = corners(3) @ np.array(cut.grid.strides), triangle_table(), cut.crossings
    volumes = corner_integrals(cut_cells.first_nodes, steps, cut.sign != SOLID, (x, y, z), triangles, TETRAHEDRON_RULE)
    volumes *= cut_cells.size.prod(axis=1, keepdims=True)
    return np.abs(volumes, out=volumes)  # a sliver's may be lost in the round-off of cones that cancel
