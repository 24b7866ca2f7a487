"""Where velocities live: each wet edge has the component along itself, at its middle.

That component's control volume reaches from one end of the edge to the other, and half-way to the next edges beside it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.grid import corners, shape_functions
from ghostfem.geometry.quadrature import simplex_rule, wet_sizes
from ghostfem.geometry.symmetry import measure


@dataclass(frozen=True, eq=False)
class Step:
    """From each edge to the next like it, in one direction.

    Attributes:
        is_inside: Whether the box has such an edge.
        neighbours: Its number, or -1 if it is dry or outside.
        distances: To its middle, or else to the side of the box.
        faces: The area of the control volume's face in that direction, as if no wall cut it.
    """

    is_inside: Bools
    neighbours: Ints
    distances: Floats
    faces: Floats


class WetEdges:
    """The edges that have a weight, numbered axis by axis. Each attribute has an entry for each.

    Attributes:
        axes, starts, ends: The axis that it runs along, and its nodes.
        index: (edges, d): its start's number along each axis.
        middles: (edges, d).
        areas: That of the wet face through which its flow goes.
        rise: The matrix G, from nodal values to the value at each end less that at the start.
    """

    def __init__(self, geometry: ControlVolumes) -> None:
        self.geometry = geometry
        self.grid = grid = geometry.grid
        wet = [np.flatnonzero(edges.weights > 0) for edges in geometry.edges]
        self.axes = np.repeat(np.arange(grid.dimension), [len(starts) for starts in wet])
        self.starts = np.concatenate(wet)
        self.ends = self.starts + np.array(grid.strides)[self.axes]
        self.count = len(self.starts)
        self.index = np.stack(np.unravel_index(self.starts, grid.shape)[::-1], axis=1)
        self.middles = (grid.points[self.starts] + grid.points[self.ends]) / 2
        self.lengths = self.pick([grid.edge_lengths(axis) for axis in range(grid.dimension)])
        self.areas = self.pick([edges.weights for edges in geometry.edges]) * self.lengths
        numbers = np.arange(self.count, dtype=np.int32)  # sparse matrices keep the width of their indices
        self._numbers = np.full((grid.dimension, grid.size), -1, np.int32)
        self._numbers[self.axes, self.starts] = numbers
        entries = (
            np.repeat([-1.0, 1.0], self.count),
            (np.tile(numbers, 2), np.r_[self.starts, self.ends].astype(np.int32)),
        )
        self.rise = sparse.csr_array(entries, shape=(self.count, grid.size))

    def pick(self, along_axes: list[Floats]) -> Floats:
        """The wet edges' values, from those of all edges along each axis."""
        return np.concatenate([values[self.starts[self.axes == axis]] for axis, values in enumerate(along_axes)])

    def spread(self, values: Floats) -> Floats:
        """The reverse: (..., d, nodes), with each edge's value at its start."""
        everywhere = np.zeros((*values.shape[:-1], self.grid.dimension, self.grid.size))
        everywhere[..., self.axes, self.starts] = values
        return everywhere

    def number_of(self, axes: Ints | int, starts: Ints) -> Ints:
        """-1 for a dry edge."""
        return self._numbers[axes, starts]

    def mean(self, nodal: Floats) -> Floats:
        """Of the values (..., nodes) at each edge's two ends."""
        return (nodal[..., self.starts] + nodal[..., self.ends]) / 2

    def at_nodes(self, components: Floats) -> Floats:
        """(d, nodes): a vector field, from its component along each edge. It is interpolated along each axis."""
        return (self._to_nodes @ components).reshape(self.grid.dimension, -1)

    @cached_property
    def _to_nodes(self) -> sparse.csr_array:
        rows = np.r_[self.starts, self.ends] + np.tile(self.axes, 2) * self.grid.size
        nearness = np.tile(1 / self.lengths, 2)
        shares = nearness / np.bincount(rows, nearness)[rows]
        shape = (self.grid.dimension * self.grid.size, self.count)
        return sparse.csr_array((shares, (rows, np.tile(np.arange(self.count), 2))), shape=shape)

    def shifted(self, edges: Ints, steps: Ints) -> Ints:
        """The numbers of the like edges that lie so many steps along each axis from these; -1 where there is none."""
        moved = self.index[edges] + steps
        is_inside = ((moved >= 0) & (moved < self.grid.shape[::-1])).all(axis=1)
        return np.where(
            is_inside, self.number_of(self.axes[edges], np.where(is_inside, moved @ self.grid.strides, 0)), -1
        )

    def _bounds(self, axis: int) -> tuple[Floats, Floats]:
        """Where each control volume begins and ends along an axis."""
        lines, index = self.grid.lines[axis], self.index[:, axis]
        between = np.r_[lines[0], (lines[:-1] + lines[1:]) / 2, lines[-1]]
        following = lines[np.minimum(index + 1, len(lines) - 1)]
        is_along = self.axes == axis
        return np.where(is_along, lines[index], between[index]), np.where(is_along, following, between[index + 1])

    @cached_property
    def widths(self) -> Floats:
        """(d, edges): those of the control volumes."""
        return np.array([high - low for low, high in map(self._bounds, range(self.grid.dimension))])

    @property
    def extents(self) -> Floats:
        """The same, with the measure of the symmetry multiplied into the first."""
        return np.vstack([self.widths[0] * measure(self.grid, np.mean(self._bounds(0), axis=0)), self.widths[1:]])

    def step(self, axis: int, sign: int) -> Step:
        lines, index = self.grid.lines[axis], self.index[:, axis]
        is_along = self.axes == axis
        is_inside = (index + sign >= 0) & (index + sign < len(lines) - is_along)
        beside = np.where(is_inside, index + sign, 0)
        places = np.where(is_along, (lines[beside] + lines[np.minimum(beside + 1, len(lines) - 1)]) / 2, lines[beside])
        places = np.where(is_inside, places, lines[-(sign > 0)])
        faces = np.delete(self.extents, axis, axis=0).prod(axis=0)
        if axis == 0:
            faces *= measure(self.grid, self._bounds(0)[sign > 0])
        neighbours = self.number_of(self.axes, self.starts + np.where(is_inside, sign * self.grid.strides[axis], 0))
        return Step(is_inside, np.where(is_inside, neighbours, -1), np.abs(places - self.middles[:, axis]), faces)

    def cut_centroids(self) -> tuple[Ints, Floats]:
        """The edges that border on a cell which is not all liquid, and where the flow of each goes on average.

        That is the centroid of the liquid with the weight N_i + N_j, which `geometry.flows` gives to an edge's flow.
        """
        grid, cut = self.grid, self.geometry.cut
        is_near = np.zeros(grid.size, bool)
        for corner in grid.at_corners(is_near):
            corner |= ~cut.whole
        whole = grid.cells(cut.whole & np.any(grid.at_corners(is_near), axis=0))
        steps = corners(grid.dimension)
        volumes, moments = np.zeros(self.count), np.zeros((self.count, grid.dimension))
        is_cut = np.zeros((grid.dimension, grid.size), bool)
        for corner, axis in np.argwhere(steps == 0):
            grid.at_corners(is_cut[axis])[corner] |= ~cut.whole
            edges = self.number_of(axis, whole.nodes[:, corner])
            parts = whole.size.prod(axis=1) / 2 ** (grid.dimension - 1)
            offset = (1 - 2 * steps[corner]) / 3 * (np.arange(grid.dimension) != axis)
            volumes[edges] += parts
            moments[edges] += parts[:, None] * offset * whole.size
        for simplices in cut.wet_parts():
            local, shares = simplex_rule(simplices.local)
            weights = shape_functions(local) * np.outer(wet_sizes(simplices), shares)[..., None]
            corner_volumes, corner_moments = weights.sum(axis=1), weights.swapaxes(1, 2) @ local
            nodes, size = simplices.nodes, simplices.size
            for corner, axis in np.argwhere(steps == 0):
                edges, other = self.number_of(axis, nodes[:, corner]), corner + 2**axis
                parts = (corner_volumes[:, corner] + corner_volumes[:, other]) * (edges >= 0)
                first = (corner_moments[:, corner] + corner_moments[:, other]) * (edges >= 0)[:, None]
                np.add.at(volumes, edges, parts)
                np.add.at(moments, edges, (first - parts[:, None] * (steps[corner] + steps[other]) / 2) * size)
        edges = np.flatnonzero(is_cut[self.axes, self.starts])
        offsets = moments[edges] / np.maximum(volumes[edges], 1e-300)[:, None]
        # A sliver's volume may be lost in round-off, and its centroid with it.
        reach = 2 * self.widths[:, edges].T
        return edges, self.middles[edges] + np.clip(offsets, -reach, reach)
