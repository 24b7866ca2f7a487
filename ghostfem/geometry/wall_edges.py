"""The edges that carry what flows along a wall, in a film on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.control_volumes import Edges
from ghostfem.geometry.grid import corners
from ghostfem.geometry.wall import Wall

_SLIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class NormalPart:
    """The matrix that takes differences along a film's edges, and keeps what the gradient across the wall makes.

    It has values[k] in the row rows[k] and the column columns[k]. What an edge gets thus depends on the nodes of its
    cells, and `edges` and `places` list those pairs. Column k's start is in the pair by_start[k], and so for its end.
    """

    rows: Ints
    columns: Ints
    values: Floats
    edges: Ints
    places: Ints
    by_start: Ints
    by_end: Ints

    def of(self, differences: Floats) -> Floats:
        return np.bincount(self.rows, self.values * differences[self.columns], len(differences))

    def slopes(self, by_start: Floats, by_end: Floats) -> Floats:
        """For each pair of an edge and a node, from the differences' derivatives by their own ends."""
        at_starts = np.bincount(self.by_start, self.values * by_start[self.columns], len(self.edges))
        return at_starts + np.bincount(self.by_end, self.values * by_end[self.columns], len(self.edges))


class Film:
    """The edges of a wall's cells that join some of its `nodes`, which are sorted. A wall in one dimension has none.

    Attributes:
        parts: For each axis that has any, all the edges along it, and which of the film's edges are among them.
        start, end: The edges' ends, as places in `nodes`.
        weights: The integral of N_i + N_j over the wall, over the length squared. Times the film's thickness, that is
            the weight which the film adds to the edge.
        curvatures: The wall's, in the direction of each edge.
    """

    def __init__(self, wall: Wall, all_edges: Sequence[Edges], nodes: Ints) -> None:
        self._wall = wall
        grid, facets = wall.cut.grid, wall.facets
        _, first, cell = np.unique(facets.first_nodes, return_index=True, return_inverse=True)
        self._cells = cells = facets[first]
        self._to_cells = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))

        # Each of a cell's edges runs from a low corner along an axis to a high one.
        self._lows, axes = np.nonzero(corners(grid.dimension) == 0)
        self._highs = self._lows + 2**axes
        shares = (wall.corner_areas[:, self._lows] + wall.corner_areas[:, self._highs]) / facets.size[:, axes] ** 2
        self._cell_weights = self._to_cells @ shares
        ends = cells.nodes[:, self._lows], cells.nodes[:, self._highs]
        self._is_joined = np.isin(ends[0], nodes) & np.isin(ends[1], nodes) & (grid.dimension > 1)
        keys, numbers = np.unique((axes * grid.size + ends[0])[self._is_joined], return_inverse=True)
        self._numbers = np.zeros(self._is_joined.shape, np.intp)
        self._numbers[self._is_joined] = numbers

        def summed(values: Floats) -> Floats:
            return np.bincount(numbers, (self._to_cells @ (shares * values))[self._is_joined], len(keys))

        axis, starts = np.divmod(keys, grid.size)
        self.start, self.end = np.searchsorted(nodes, [starts, starts + np.array(grid.strides)[axis]])
        self._first_nodes = starts
        self.weights = summed(np.ones(1))
        self.curvatures = summed(wall.curvature.along[:, axes]) / summed(1 + _SLIGHT - facets.normals[:, axes] ** 2)
        bounds = np.searchsorted(axis, np.arange(grid.dimension + 1))
        parts = ((edges, slice(*bounds[edges.axis : edges.axis + 2])) for edges in all_edges)
        self.parts = [(edges, some) for edges, some in parts if some.stop > some.start]

    def pick(self, along_axes: Sequence[Floats]) -> Floats:
        """The values of the film's edges, from those of all edges along each axis."""
        return np.concatenate([along_axes[edges.axis][self._first_nodes[some]] for edges, some in self.parts])

    def spread(self, edges: Edges, some: slice, values: Floats) -> Floats:
        """The reverse for one of the `parts`, with zeros on all other edges."""
        everywhere = np.zeros(len(edges.weights))
        everywhere[self._first_nodes[some]] = values[some]
        return everywhere

    def normal_part(self, *, ghosts_are_on_the_wall: bool) -> NormalPart | None:
        """Edges conduct in all directions, and a film only along its wall. This is the difference, if there is any.

        In each cell, the gradient across the wall is the sum of the differences, weighted by those of the distance.

        Args:
            ghosts_are_on_the_wall: Whether a ghost node holds the value on the wall, and not that at its own place.
        """
        wall, cells = self._wall, self._cells
        is_cut = self._is_joined.all(axis=1)
        if not is_cut.any():
            return None
        areas = wall.corner_areas.sum(axis=1, keepdims=True)
        normals = self._to_cells @ (areas * wall.facets.normals)
        middles = self._to_cells @ (areas * wall.facets.local.mean(axis=1)) / (self._to_cells @ areas + 1e-300)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        distances = np.einsum("ckd,cd->ck", middles[:, None] - corners(cells.grid.dimension), normals * cells.size)
        held = np.maximum(distances, 0) * wall.cut.liquid[cells.nodes] if ghosts_are_on_the_wall else distances
        rises, held_rises = ((values[:, self._highs] - values[:, self._lows])[is_cut] for values in (distances, held))
        weights, numbers = self._cell_weights[is_cut], self._numbers[is_cut]
        sums = np.maximum((weights * rises * held_rises).sum(axis=1), _SLIGHT * (weights * rises**2).sum(axis=1))
        gradients = weights * rises / (sums[:, None] + 1e-300)
        values = (weights * held_rises / self.weights[numbers])[:, :, None] * gradients[:, None]

        rows, columns = (part.ravel() for part in np.broadcast_arrays(numbers[:, :, None], numbers[:, None]))
        count = self.end.max() + 1
        pairs, by = np.unique(rows * count + [self.start[columns], self.end[columns]], return_inverse=True)
        return NormalPart(rows, columns, values.ravel(), *np.divmod(pairs, count), *by.reshape(2, -1))
