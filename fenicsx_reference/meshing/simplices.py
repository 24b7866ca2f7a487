"""A whole mesh of intervals, triangles or tetrahedra, and the one operation that changes it: splitting edges."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from math import factorial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ghostfem.arrays import Bools, Floats, Ints

LIQUID = 0


@dataclass(frozen=True, eq=False)
class Simplices:
    """A mesh in box units, in d dimensions.

    Attributes:
        points: (n, d).
        cells: (m, d + 1).
        materials: (m,): LIQUID, or 1 + the index of the shape whose solid fills the cell.
        walls: Each wall's facets, (k, d).
        flat_cells: How many of the last cells were put into double layers and diffusion layers.
        is_tensor: Whether the cells are those of a tensor grid, cut along their diagonals.
    """

    points: Floats
    cells: Ints
    materials: Ints
    walls: dict[str, Ints] = field(default_factory=dict)
    flat_cells: int = 0
    is_tensor: bool = False

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def is_in_layer(self) -> Bools:
        """(m,): the cells that are flattened against a wall."""
        return np.arange(len(self.cells)) >= len(self.cells) - self.flat_cells

    def marked(self, nodes: Ints) -> Bools:
        """(n,): true at these nodes."""
        marks = np.zeros(len(self.points), bool)
        marks[nodes] = True
        return marks

    def edges(self, among: Bools | slice = slice(None)) -> Ints:
        """(k, 2): each edge of these cells once, with its lower node first."""
        keys = np.unique(_edge_keys(self.cells[among], len(self.points)))
        return np.column_stack(np.divmod(keys, len(self.points)))

    def only(self, kept: Bools) -> "Simplices":
        """These cells, and the nodes that they use. The walls must lie on them."""
        is_used = self.marked(self.cells[kept])
        numbers = np.cumsum(is_used) - 1
        walls = {name: numbers[facets] for name, facets in self.walls.items()}
        cells = numbers[self.cells[kept]]
        return replace(self, points=self.points[is_used], cells=cells, materials=self.materials[kept], walls=walls)

    def pieces(self) -> Ints:
        """(n,): the connected piece that each node is in, numbered from 0."""
        starts, ends = self.cells[:, :-1].ravel(), self.cells[:, 1:].ravel()
        links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(self.points),) * 2)
        return connected_components(links, directed=False)[1]

    def facets(self) -> tuple[Ints, Ints]:
        """Each facet once (k, d), and the cells on its two sides (k, 2). Outside the mesh is the cell -1."""
        corners = np.sort(self.cells[:, corner_sets(self.dimension + 1, self.dimension)], axis=2)
        corners = corners.reshape(-1, self.dimension)
        order = np.lexsort(corners.T)
        corners, owners = corners[order], order // (self.dimension + 1)
        is_repeated = np.r_[(corners[1:] == corners[:-1]).all(axis=1), False]
        is_first = ~np.roll(is_repeated, 1)
        others = np.where(is_repeated, np.roll(owners, -1), -1)
        return corners[is_first], np.column_stack([owners, others])[is_first]

    def shore(self) -> tuple[Ints, Floats, Bools]:
        """The facets that bound the liquid, their unit normals into it, and whether a dielectric lies behind each."""
        facets, sides = self.facets()
        is_liquid = (sides >= 0) & (self.materials[sides] == LIQUID)
        bounds = is_liquid.sum(axis=1) == 1
        facets, cells = facets[bounds], self.cells[sides[bounds][is_liquid[bounds]]]
        is_opposite = (cells[:, :, None] != facets[:, None]).all(axis=2)
        normals = basis_gradients(self.points[cells])[is_opposite]
        return facets, normals / np.linalg.norm(normals, axis=1, keepdims=True), sides[bounds, 1] >= 0

    def split(self, edges: Ints, fractions: Floats | float) -> "Simplices":
        """With a new node on each of these distinct edges, at this fraction of the way from its first end.

        The new nodes come last, in the edges' order. Every cell splits its longest edge first, so neighbours agree.
        """
        if not len(edges):
            return self
        start, end = self.points[edges[:, 0]], self.points[edges[:, 1]]
        points = np.concatenate([self.points, start + np.reshape(fractions, (-1, 1)) * (end - start)])
        splitter = _Splitter(edges, np.linalg.norm(end - start, axis=1), len(self.points))
        cells, parents = splitter(self.cells)
        walls = {name: splitter(facets)[0] for name, facets in self.walls.items()}
        return replace(self, points=points, cells=cells, materials=self.materials[parents], walls=walls)


class _Splitter:
    def __init__(self, edges: Ints, lengths: Floats, first_new_node: int) -> None:
        self._count = first_new_node + len(edges)
        keys = _edge_keys(edges, self._count)[:, 0]
        order = np.argsort(keys)
        self._keys = keys[order]
        self._new_nodes = first_new_node + order
        self._ranks = np.argsort(np.argsort(lengths[order], kind="stable"))
        self._is_end = np.zeros(self._count, bool)
        self._is_end[edges] = True

    def __call__(self, simplices: Ints) -> tuple[Ints, Ints]:
        """The parts of these simplices, and the index of the one that each part came from."""
        pairs = corner_sets(simplices.shape[1], 2)
        may_split = self._is_end[simplices].sum(axis=1) > 1
        done = [(simplices[~may_split], np.flatnonzero(~may_split))]
        parts, parents = simplices[may_split], np.flatnonzero(may_split)
        while len(parts):
            keys = _edge_keys(parts, self._count)
            places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            ranks = np.where(self._keys[places] == keys, self._ranks[places], -1)
            is_whole = ranks.max(axis=1) < 0
            done.append((parts[is_whole], parents[is_whole]))
            first = ranks.argmax(axis=1)[~is_whole]
            new_nodes = self._new_nodes[places[~is_whole, first]]
            halves = [parts[~is_whole], parts[~is_whole]]
            for half, ends in zip(halves, pairs[first].T, strict=True):
                half[np.arange(len(half)), ends] = new_nodes
            parts, parents = np.concatenate(halves), np.tile(parents[~is_whole], 2)
        return np.concatenate([part for part, _ in done]), np.concatenate([parent for _, parent in done])


def corner_sets(corners: int, size: int) -> Ints:
    """All choices of `size` among a simplex's corners."""
    return np.array(list(combinations(range(corners), size)), np.intp).reshape(-1, size)


def _edge_keys(simplices: Ints, node_count: int) -> Ints:
    ends = simplices[:, corner_sets(simplices.shape[1], 2)].astype(np.int64)
    return ends.min(axis=2) * node_count + ends.max(axis=2)


def signed_volumes(corners: Floats) -> Floats:
    """Of cells with these corners, (m, d + 1, d)."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / factorial(corners.shape[2])


def facet_areas(corners: Floats) -> Floats:
    """Of facets with these corners, (k, d, d). A point has the area 1."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 3:
        return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    return np.linalg.norm(sides, axis=2).prod(axis=1)


def basis_gradients(corners: Floats) -> Floats:
    """(m, d + 1, d): the gradient of each corner's linear function."""
    others = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def are_among(rows: Ints, others: Ints) -> Bools:
    """Whether each row is one of the others, in any order of its entries."""
    numbers = np.unique(np.sort(np.concatenate([rows, others]), axis=1), axis=0, return_inverse=True)[1].ravel()
    return np.isin(numbers[: len(rows)], numbers[len(rows) :])
