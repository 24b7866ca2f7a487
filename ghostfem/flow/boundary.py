"""The whole boundary of the liquid as the flow sees it: one flat element for each wall in each cell."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.grid import Cells, Grid, corners
from ghostfem.geometry.wall import Wall

SHAPES = ""  # stands for the walls of all shapes together, beside the names of the sides
_LONGEST_SLIP = 1e6  # of the box. A wall that is free of shear has this.
_SLIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class FlowWall:
    """A side, a shape's wall or a patch. A `slip_length` may be infinite. An open wall has a given pressure."""

    wall: Wall
    slip_length: float = 0.0
    is_open: bool = False


@dataclass(frozen=True, eq=False)
class Contacts:
    """Places at which a wall's velocity is needed: the `points`, the component, and the boundary's element there."""

    points: Floats
    axes: Ints
    elements: Ints

    @staticmethod
    def joined(parts: list["Contacts"]) -> "Contacts":
        return Contacts(
            *map(np.concatenate, zip(*((one.points, one.axes, one.elements) for one in parts), strict=True))
        )


class Boundary:
    """`walls` are by name, and must cover all of it. The other attributes have an entry for each element.

    Attributes:
        owners: Its wall's place in `walls`.
        corner_areas: (elements, 2^d): the share of its area that each corner of its cell takes.
        middles, normals: (elements, d). The normal points out of the liquid.
    """

    def __init__(self, grid: Grid, walls: Mapping[str, FlowWall]) -> None:
        self.grid = grid
        self.walls = walls
        self._gathers = [_by_cell(one.wall) for one in walls.values()]
        self.owners = np.repeat(np.arange(len(walls)), [len(first) for first, _ in self._gathers])
        parts = []
        for one, (first, gather) in zip(walls.values(), self._gathers, strict=True):
            facets = one.wall.facets
            middles = facets.place(facets.local).mean(axis=1)
            areas = _sums(gather, one.wall.corner_areas)
            parts.append((facets.index[first], areas, gather @ middles, gather @ facets.normals))
        index, self.corner_areas, self.middles, normals = map(np.concatenate, zip(*parts, strict=True))
        self.cells = Cells(grid, index, np.zeros((len(index), 0, grid.dimension)))
        self.areas = self.corner_areas.sum(axis=1)
        self.normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
        self.is_open = np.array([one.is_open for one in walls.values()])[self.owners]
        self.stated_slip = np.array([one.slip_length for one in walls.values()])[self.owners]
        self._trees: dict[str, tuple[Ints, KDTree]] = {}

    def elements_of(self, name: str) -> Ints:
        return np.flatnonzero(self.owners == list(self.walls).index(name))

    def has(self, part: str) -> bool:
        """Whether the liquid reaches this side, or any of the SHAPES."""
        return any(_part(one.wall) == part for one in self.walls.values())

    def nearest(self, part: str, points: Floats) -> Ints:
        """The element of a side or of the SHAPES next to each point. Distances count in cells, which may be long."""
        if not len(points):
            return np.empty(0, np.intp)
        if part not in self._trees:
            is_part = np.array([_part(one.wall) == part for one in self.walls.values()])
            elements = np.flatnonzero(is_part[self.owners])
            self._trees[part] = elements, KDTree(self._in_cells(self.middles[elements]))
        elements, tree = self._trees[part]
        return elements[tree.query(self._in_cells(points))[1]]

    def _in_cells(self, points: Floats) -> Floats:
        pairs = zip(points.T, self.grid.lines, strict=True)
        return np.stack([np.interp(along, lines, np.arange(len(lines))) for along, lines in pairs], axis=1)

    def heights(self, elements: Ints, points: Floats) -> Floats:
        """How far each point lies in the liquid, from its element's plane."""
        return np.einsum("pd,pd->p", self.middles[elements] - points, self.normals[elements])

    def feet(self, elements: Ints, points: Floats) -> Floats:
        """The nearest points on those planes, within the box."""
        feet = points + self.heights(elements, points)[:, None] * self.normals[elements]
        return np.clip(feet, *np.transpose(self.grid.domain.box))

    def local(self, elements: Ints, points: Floats) -> Floats:
        """The points' coordinates in their elements' cells, from 0 to 1."""
        return np.clip(self._in_cells(points) - self.cells.index[elements], 0, 1)

    @cached_property
    def curvatures(self) -> Floats:
        """(elements, d): that of a path on a slipping wall, for each component of u. A ball's is positive."""
        parts = []
        for one, (first, gather) in zip(self.walls.values(), self._gathers, strict=True):
            if not one.slip_length or one.wall.is_side:
                parts.append(np.zeros((len(first), self.grid.dimension)))
            elif self.grid.dimension == 2:
                parts.append(np.tile(gather @ one.wall.curvature.along.sum(axis=1, keepdims=True), 2))
            else:
                parts.append(gather @ one.wall.curvature.along / (gather @ (1 + _SLIGHT - one.wall.facets.normals**2)))
        return np.concatenate(parts)

    def slip_lengths(self, elements: Ints, axes: Ints) -> Floats:
        """b' in u = b' du/dn. Navier's condition is on the shear, du/dn - curvature u, so 1/b' = 1/b + curvature."""
        stated = self.stated_slip[elements]
        if not stated.any():
            return stated
        friction = 1 / np.maximum(stated, 1e-300) + self.curvatures[elements, axes]
        return (stated > 0) / np.maximum(friction, 1 / (_LONGEST_SLIP * self.grid.span))

    def open_nodes(self) -> Ints:
        held = [one.wall.held_nodes for one in self.walls.values() if one.is_open]
        return np.unique(np.concatenate([np.empty(0, np.intp), *held]))

    def tangential(self, elements: Ints, vectors: Floats) -> Floats:
        """The part of vectors (..., elements, d) that lies along these elements."""
        normals = self.normals[elements]
        return vectors - (vectors * normals).sum(axis=-1, keepdims=True) * normals

    def edge_shares(self, elements: Ints) -> tuple[Ints, Ints, Floats]:
        """For the edges of each element's cell: (edges,) their axes, and (elements, edges) their starts, and the
        integral of N_i + N_j over the element, over their length.
        """
        lows, axes = np.nonzero(corners(self.grid.dimension) == 0)
        cells, areas = self.cells[elements], self.corner_areas[elements]
        return axes, cells.nodes[:, lows], (areas[:, lows] + areas[:, lows + 2**axes]) / cells.size[:, axes]


def _part(wall: Wall) -> str:
    return wall.name if wall.is_side else SHAPES


def _by_cell(wall: Wall) -> tuple[Ints, sparse.csr_array]:
    """A facet in each of the wall's cells, and the matrix that takes the mean over each cell's facets."""
    _, first, cells = np.unique(wall.facets.first_nodes, return_index=True, return_inverse=True)
    areas = wall.corner_areas.sum(axis=1) + 1e-300
    return first, sparse.csr_array((areas / np.bincount(cells, areas)[cells], (cells, np.arange(len(cells)))))


def _sums(means: sparse.csr_array, values: Floats) -> Floats:
    return sparse.csr_array((np.ones(means.nnz), means.indices, means.indptr), shape=means.shape) @ values
