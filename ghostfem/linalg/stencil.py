"""Matrices on a tensor grid, stored as stencils.

A grid's `shape` lists its node counts with x last, so that nodes are numbered along x first. A row of nodes along x
is a *line*. A node's neighbours are the 3^d *points* of `neighbour_steps`, itself included.
"""

from collections.abc import Mapping
from enum import IntEnum
from functools import cache
from itertools import product
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from ghostfem.arrays import Bools, Ints, Numbers

if TYPE_CHECKING:
    from scipy import sparse

Pair = tuple[int, int]  # (the equation's field, the unknown's field)

# The columns of `BlockStencil.bands`.
ROW_FIELD, COLUMN_FIELD, LINE_STEP, FIRST_PLANE, WIDTH = range(5)


class Reach(IntEnum):
    """Which nodes a block couples a node to. The value is the most axes along which they may differ."""

    NODE = 0
    EDGES = 1
    CELLS = 3


@cache
def neighbour_steps(dimension: int) -> Ints:
    """(3^d, d): the step from a node to each of its points, with x last. The middle point is the node itself."""
    return np.array(list(product((-1, 0, 1), repeat=dimension)), np.intp).reshape(3**dimension, dimension)


def point_between(shape: tuple[int, ...], nodes: Ints, neighbours: Ints) -> Ints:
    """The point at which each node finds its neighbour."""
    steps = np.subtract(np.unravel_index(neighbours, shape), np.unravel_index(nodes, shape))
    return np.ravel_multi_index(tuple(steps + 1), (3,) * len(shape))


def strides_of(shape: tuple[int, ...]) -> Ints:
    """How much a node's number grows with each of its indices."""
    return np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))], np.intp)


class BlockStencil:
    """A matrix over several fields, with a stencil for each coupled pair of them.

    An unknown whose diagonal entry is zero is absent: its row and column are empty, and solvers return 0 for it.
    Entries towards neighbours beyond the grid must be zero.

    Attributes:
        data: (lines, planes, nodes a line), so that a sweep along a line reads one stretch of memory.
        planes: For each pair, the plane that holds each point, or -1.
        bands: A row for each pair and neighbouring line. Its columns are named at the top of this file. A band
            has one plane, or three: for the nodes before, level with and after this one.
        band_at: (pairs, 3^(d-1)): the band of each pair for each neighbouring line, or -1.
    """

    def __init__(self, shape: tuple[int, ...], reaches: Mapping[Pair, Reach], dtype: DTypeLike = float) -> None:
        self.shape = shape
        self.reaches = dict(reaches)
        self.fields = 1 + max(row for row, _ in reaches)
        self.nodes = prod(shape)
        steps = neighbour_steps(len(shape))
        line_steps = neighbour_steps(len(shape) - 1) @ strides_of(shape[:-1])
        self.planes: dict[Pair, Ints] = {}
        self.band_at = np.full((len(reaches), len(line_steps)), -1, np.intp)
        bands: list[tuple[int, ...]] = []
        plane_count = 0
        for index, (pair, reach) in enumerate(reaches.items()):
            held = np.abs(steps).sum(axis=1) <= reach
            self.planes[pair] = np.where(held, plane_count + np.cumsum(held) - 1, -1)
            for neighbour, width in enumerate(held.reshape(-1, 3).sum(axis=1)):
                if width:
                    self.band_at[index, neighbour] = len(bands)
                    bands.append((*pair, line_steps[neighbour], plane_count, width))
                    plane_count += int(width)
        self.bands = np.array(bands, np.intp)
        self.data = np.zeros((prod(shape[:-1]), plane_count, shape[-1]), dtype)

    @property
    def centre(self) -> int:
        """The point that is the node itself."""
        return 3 ** len(self.shape) // 2

    def positions(self, pair: Pair, points: Ints | int, nodes: Ints) -> Ints:
        """Where in the flattened data the entries of these nodes' rows lie, for these points."""
        _, plane_count, length = self.data.shape
        line, along = np.divmod(nodes, length)
        return (line * plane_count + self.planes[pair][points]) * length + along

    def entries(self) -> tuple[Ints, Ints, Ints]:
        """All stored entries within the grid: their positions in the data, their rows and their columns.

        Unknown `node` of field `f` has the number f * nodes + node.
        """
        every_node = np.arange(self.nodes)
        positions, rows, columns = [], [], []
        for pair, planes in self.planes.items():
            for point in np.flatnonzero(planes >= 0).tolist():
                nodes, neighbours = self._with_neighbours(every_node, point)
                positions.append(self.positions(pair, point, nodes))
                rows.append(pair[0] * self.nodes + nodes)
                columns.append(pair[1] * self.nodes + neighbours)
        return np.concatenate(positions), np.concatenate(rows), np.concatenate(columns)

    def positions_touching(self, unknowns: Bools) -> Ints:
        """The positions of all entries in the rows and columns of the marked unknowns (fields, nodes)."""
        marked = [np.flatnonzero(field) for field in unknowns]
        positions = []
        for pair, planes in self.planes.items():
            for point in np.flatnonzero(planes >= 0).tolist():
                opposite = len(planes) - 1 - point
                _, pointing_at_marked = self._with_neighbours(marked[pair[1]], opposite)
                positions.append(self.positions(pair, point, np.concatenate([marked[pair[0]], pointing_at_marked])))
        return np.concatenate(positions)

    def _with_neighbours(self, nodes: Ints, point: int) -> tuple[Ints, Ints]:
        """Those of the nodes that have a neighbour at this point, and that neighbour."""
        step = neighbour_steps(len(self.shape))[point]
        inside = np.ones(len(nodes), bool)
        strides = strides_of(self.shape)
        for axis in np.flatnonzero(step):
            index = nodes // strides[axis] % self.shape[axis] + step[axis]
            inside &= (index >= 0) & (index < self.shape[axis])
        return nodes[inside], nodes[inside] + step @ strides

    @property
    def flat(self) -> Numbers:
        """A view of the data as one row, which `positions` index."""
        return self.data.reshape(-1)

    def to_sparse(self) -> "sparse.csr_array":
        """With the unknowns in the order of a flattened (fields, nodes) array."""
        from scipy import sparse

        positions, rows, columns = self.entries()
        size = self.fields * self.nodes
        return sparse.csr_array((self.flat[positions], (rows, columns)), shape=(size, size))
