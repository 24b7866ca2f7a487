"""Tensor grids in one, two or three dimensions, and cells of them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from math import prod
from typing import Self

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.domain import SIDES_BY_AXIS, Domain
from ghostfem.geometry.grading import grid_lines
from ghostfem.ranks import ALONE, Ranks

_VAST = 500_000  # nodes


@cache
def corners(dimension: int) -> Ints:
    """(2^d, d): a cell's corners, as steps along each axis from the lowest one. x changes fastest."""
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1


def shape_functions(local: Floats) -> Floats:
    """(..., 2^d): each corner's multilinear function N, at points (..., d) of the unit cell."""
    values = np.empty((2 ** local.shape[-1], *local.shape[:-1]))
    values[0] = 1
    for axis, along in enumerate(np.moveaxis(local, -1, 0)):
        np.multiply(values[: 2**axis], along, out=values[2**axis : 2 ** (axis + 1)])
        values[: 2**axis] *= 1 - along
    return np.moveaxis(values, 0, -1)


def shape_gradients(local: Floats) -> Floats:
    """(..., 2^d, d): the gradients of those functions."""
    dimension = local.shape[-1]
    factors = _hat_factors(local)
    others = [np.delete(factors, axis, axis=-1).prod(axis=-1) for axis in range(dimension)]
    return np.stack(others, axis=-1) * (2 * corners(dimension) - 1)


def _hat_factors(local: Floats) -> Floats:
    at = local[..., None, :]
    return np.where(corners(local.shape[-1]) == 1, at, 1 - at)


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes are numbered along the first axis first, and nodal arrays are flat.

    A strip such as cells = [100, 1], across which nothing varies, is solved on a grid without that *idle* axis.

    Attributes:
        domain: What the grid covers.
        lines: The nodes' coordinates along each of the grid's axes.
        axes: Which of the domain's axes those are.
    """

    domain: Domain
    lines: tuple[Floats, ...]
    axes: tuple[int, ...]

    @staticmethod
    def of(domain: Domain, idle_axes: tuple[int, ...] = ()) -> "Grid":
        axes = tuple(axis for axis in range(domain.dimension) if axis not in idle_axes)
        return Grid(domain, tuple(grid_lines(domain, axis) for axis in axes), axes)

    @property
    def dimension(self) -> int:
        return len(self.lines)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The counts of nodes, first axis last: what a flat nodal array is reshaped to."""
        return tuple(len(lines) for lines in reversed(self.lines))

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(count - 1 for count in self.shape)

    @cached_property
    def size(self) -> int:
        """The number of nodes."""
        return prod(self.shape)

    @property
    def is_vast(self) -> bool:
        """Whether memory is dearer than time, so that what can be made again is not kept."""
        return self.dimension == 3 and self.whole.size > _VAST

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """How much a node's number grows with a step along each axis."""
        return tuple(prod(len(lines) for lines in self.lines[:axis]) for axis in range(self.dimension))

    @cached_property
    def widths(self) -> tuple[Floats, ...]:
        """The cells' widths along each axis."""
        return tuple(_widths(lines) for lines in self.lines)

    @property
    def span(self) -> float:
        """The longest side of the box, but for an idle one."""
        return max(float(lines[-1] - lines[0]) for lines in self.lines)

    @property
    def depth(self) -> float:
        """The extent along the idle axes, or the stated area, by which every integral is multiplied."""
        idle = [end - start for axis, (start, end) in enumerate(self.domain.box) if axis not in self.axes]
        return self.domain.area or prod(idle)

    @property
    def sides(self) -> dict[str, tuple[int, int]]:
        """For each side of the box: the grid's axis that it ends, and 0 for the low end or 1 for the high one."""
        return {SIDES_BY_AXIS[axis][end]: (index, end) for index, axis in enumerate(self.axes) for end in (0, 1)}

    @cached_property
    def points(self) -> Floats:
        """(nodes, the domain's dimension): where the nodes are."""
        return self.embed(np.stack([self.spread(lines, axis) for axis, lines in enumerate(self.lines)], axis=1))

    @cached_property
    def spacing(self) -> Floats:
        """The shortest edge at each node."""
        return reduce(np.minimum, (self.spread(widths, axis) for axis, widths in enumerate(self.shortest_edges)))

    @property
    def shortest_edges(self) -> list[Floats]:
        """Along each axis, at each of its lines."""
        return [np.minimum(np.r_[widths[0], widths], np.r_[widths, widths[-1]]) for widths in self.widths]

    @property
    def narrowest(self) -> float:
        """The shortest edge of all."""
        return float(min(widths.min() for widths in self.whole.widths))

    # What follows is for `slab.Slab`, which is one rank's part of a grid. A whole grid has nothing to do for it.

    @property
    def whole(self) -> "Grid":
        return self

    @property
    def ranks(self) -> Ranks:
        return ALONE

    @property
    def first_plane(self) -> int:
        """The number of its first plane of nodes along z, in the whole grid."""
        return 0

    def part_of(self, whole: "Grid") -> "Grid":
        """This rank's part of another grid."""
        return whole

    def reaches(self, axis: int, end: int) -> bool:
        """Whether it has that side of the box."""
        return True

    def completed(self, values: np.ndarray, nodes: Ints | None = None) -> np.ndarray:
        """Shares (..., nodes) with the neighbouring slabs' added. `nodes` are in order, if they are not all."""
        return values

    def counted(self, marked: Bools) -> Bools:
        """The marked nodes, such that each is marked on one rank alone."""
        return marked

    def extended(self, along_edges: np.ndarray, axis: int) -> tuple[np.ndarray, slice]:
        """Values on an axis' edges with the nearest of the neighbouring slabs', and where its own lie among them."""
        return along_edges, slice(None)

    def embed(self, coordinates: Floats) -> Floats:
        """Points of the domain, from their coordinates (..., d) along the grid's axes. An idle one is at its middle."""
        if self.dimension == self.domain.dimension:
            return coordinates
        points = np.tile(np.mean(self.domain.box, axis=1), (*coordinates.shape[:-1], 1))
        points[..., list(self.axes)] = coordinates
        return points

    def along(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Values for one axis, shaped to broadcast against arrays of `shape` or of `cell_shape`."""
        return values.reshape(-1, *[1] * axis)

    def spread(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The flat nodal array that has these values along one axis."""
        return np.broadcast_to(self.along(values, axis), self.shape).ravel()

    def edge_lengths(self, axis: int) -> Floats:
        """The length of the edge from each node i to i + stride, or 0 where that would leave the grid."""
        return self.spread(np.r_[self.widths[axis], 0], axis)[: -self.strides[axis]]

    def at_corners(self, nodal: np.ndarray) -> list[np.ndarray]:
        """A view of a nodal array for each of `corners`, with one entry a cell."""
        shaped = nodal.reshape(self.shape)
        return [
            shaped[tuple(slice(step, step + count) for step, count in zip(corner[::-1], self.cell_shape, strict=True))]
            for corner in corners(self.dimension)
        ]

    def cells(self, marked: Bools) -> "Cells":
        """The cells that an array of `cell_shape` marks, each with its corners for its points."""
        index = np.argwhere(marked)[:, ::-1]
        unit_cell = corners(self.dimension).astype(float)
        return Cells(self, index, np.broadcast_to(unit_cell, (len(index), *unit_cell.shape)))


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells, each with points in its own coordinates. A cell may occur more than once.

    Attributes:
        index: (cells, d): each cell's number along each axis.
        local: (cells, points, d), from 0 to 1.
    """

    grid: Grid
    index: Ints
    local: Floats

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: Bools | Ints | slice) -> Self:
        index = self.index[chosen]
        is_shared = len(self) and not self.local.strides[0]  # all have the same points, which need no copies
        local = np.broadcast_to(self.local[0], (len(index), *self.local.shape[1:])) if is_shared else self.local[chosen]
        return replace(self, index=index, local=local)

    @property
    def where(self) -> tuple[Ints, ...]:
        """What indexes these cells in an array of `cell_shape`."""
        return tuple(self.index.T[::-1])

    @property
    def first_nodes(self) -> Ints:
        """The lowest corner's node number, which tells cells apart."""
        return self.index @ np.array(self.grid.strides)

    @property
    def nodes(self) -> Ints:
        """(cells, 2^d): the corners' node numbers."""
        return self.first_nodes[:, None] + corners(self.grid.dimension) @ np.array(self.grid.strides)

    @property
    def size(self) -> Floats:
        """(cells, d): the widths."""
        return np.stack([widths[self.index[:, axis]] for axis, widths in enumerate(self.grid.widths)], axis=1)

    def place(self, local: Floats) -> Floats:
        """Where local points (cells, points, d) lie in the domain."""
        coordinates = []
        for axis, lines in enumerate(self.grid.lines):
            low = lines[self.index[:, axis], None]
            high = lines[self.index[:, axis] + 1, None]
            coordinates.append(low * (1 - local[..., axis]) + high * local[..., axis])
        return self.grid.embed(np.stack(coordinates, axis=-1))


def _widths(lines: Floats) -> Floats:
    """Uniform widths are made equal to the last bit, so that their cells' matrices are too."""
    widths = np.diff(lines)
    is_uniform = np.ptp(widths) < 1e-15 * np.abs(lines).max()
    return np.full_like(widths, widths.mean()) if is_uniform else widths
