"""Integrals over one named wall, and Nitsche's weak form of a value prescribed on it."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.curvature import Curvature
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Cells, shape_gradients
from ghostfem.geometry.outlines import Facets
from ghostfem.geometry.quadrature import simplex_rule
from ghostfem.geometry.symmetry import corner_shares, measure

_PENALTY_FACTOR = 4.0
_MOST_FINE_POINTS = 8_000
_MOST_PARTS = 64
_FACETS_AT_ONCE = 20_000
_VAST = 100_000  # a wall with more facets has one point on each
# Part of a wall holds the nodes of whose area it has this much. That takes in a node on its edge.
_HELD_SHARE = 0.4

# From wet cells, all different and in order, to what each adds to the stiffness: (cells, 2^d, 2^d).
CellStiffness = Callable[[Cells], Floats]


class Wall:
    """A side of the box, or the wall of a shape, with a quadrature on it.

    A shape's wall may lie at an `offset` in the liquid. Its points and its areas are still those of the true wall.

    Attributes:
        points: (q, the domain's dimension): where the wall's data are taken.
        weights: (q,): the area that each point stands for.
        nodes: The corners of the cells that the wall runs through. Of a side, only those on it.
        values: The matrix from values at `nodes` to each point's value.
        areas: The share of the wall's area that each of `nodes` takes.
        whole_areas: The same with the other ranks' facets. All else is of this rank's alone, which may be none.
    """

    def __init__(self, cut: CutGrid, name: str, part: Facets | None = None) -> None:
        """`name` is that of the side or the shape, and `part` the facets that count, if not all of its own."""
        self.cut = cut
        self.name = name
        self.is_side = name in cut.grid.sides
        self.is_part = part is not None
        self.facets = facets = cut.facets[name] if part is None else part
        self.ranks = cut.grid.ranks
        self._is_vast = not self.is_side and self.ranks.sum(len(facets)) > _VAST
        local, shares = self._rule(facets)
        self.offset = cut.region.offsets.get(name, 0.0)
        self.points, self._facet_weights = self._on_true_wall(local, shares)
        self.weights = self._facet_weights.ravel()

        values = corner_shares(facets, local)
        is_touched = np.zeros(cut.grid.size, bool)
        is_touched[facets.nodes[values.any(axis=1)] if self.is_side else facets.nodes] = True
        self.nodes = np.flatnonzero(cut.grid.completed(is_touched) & cut.active)
        self.values = self._at_points(values)
        self.areas = self.load(np.ones(len(self.weights)))
        self.whole_areas = self.completed(self.areas)

    def completed(self, shares: Floats) -> Floats:
        """Shares (..., nodes) with those of the other ranks' facets."""
        return self.cut.grid.completed(shares, self.nodes)

    @cached_property
    def area(self) -> float:
        return float(self.ranks.sum(self.weights.sum()))

    def average(self, values: Floats) -> float:
        """The mean over the wall of values at `points`."""
        return float(self.ranks.sum(self.weights @ values)) / self.area

    def _rule(self, facets: Facets) -> tuple[Floats, Floats]:
        """Local points (facets, q, d) and their shares (q,). The middle alone is second order too."""
        return (facets.local.mean(axis=1, keepdims=True), np.ones(1)) if self._is_vast else simplex_rule(facets.local)

    def _on_true_wall(self, local: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """The points (q, the domain's dimension) of a rule on each facet, and its weights (facets, points)."""
        facets = self.facets
        places = facets.place(local)
        weights = np.outer(facets.sizes, shares) * measure(self.cut.grid, places[..., 0])
        if self.offset:
            places[..., list(self.cut.grid.axes)] += self.offset * facets.normals[:, None]
            weights *= self.true_shares[:, None]
        return places.reshape(-1, places.shape[-1]), weights

    @cached_property
    def _facet_curvature(self) -> Curvature:
        region = self.cut.region
        solid = None if self.is_side else partial(region.solid, region.names.index(self.name))
        return Curvature.of(self.facets, solid, self.offset / 4)  # an offset magnifies the kinks of an image

    @cached_property
    def curvature(self) -> Curvature:
        """That of the true wall, behind each facet."""
        return self._facet_curvature.at(-self.offset)

    @cached_property
    def true_shares(self) -> Floats:
        """The true wall's area behind each facet, over the facet's own."""
        return self._facet_curvature.area_at(-self.offset)

    @cached_property
    def slab_volumes(self) -> Floats:
        """Each of `nodes`' share of the liquid between the facets and the true wall."""
        depths = self._facet_curvature.volume_to(-self.offset) / self.true_shares
        return self.load(np.repeat(depths, self._facet_weights.shape[1]))

    def _at_points(self, entries: Floats) -> sparse.csr_array:
        """The matrix (points, nodes) with entries given by facet, point and corner."""
        facets, points, corners = entries.shape
        kind = np.int32 if entries.size < 2**31 else np.intp
        places = np.zeros(self.cut.grid.size, kind)
        places[self.nodes] = np.arange(len(self.nodes))
        columns = np.repeat(places[self.facets.nodes], points, axis=0).ravel()
        starts = np.arange(0, entries.size + 1, corners, dtype=kind)
        matrix = sparse.csr_array((entries.flatten(), columns, starts), shape=(facets * points, len(self.nodes)))
        matrix.eliminate_zeros()
        return matrix

    def load(self, density: Floats) -> Floats:
        """Each of `nodes`' share of the integral of a density, which is given at `points`."""
        return self._spread @ (density.T * self.weights).T

    @cached_property
    def _spread(self) -> sparse.csc_array:
        return self.values.T

    @cached_property
    def corner_areas(self) -> Floats:
        """(facets, 2^d): the share of each facet's area that each corner of its cell takes."""
        values = corner_shares(self.facets, self._rule(self.facets)[0])
        return np.einsum("fqk,fq->fk", values, self._facet_weights)

    def _facet_slopes(self, some: slice = slice(None)) -> Floats:
        """(facets, points, 2^d): the derivative of each corner's function along the normal out of the liquid."""
        facets = self.facets[some]
        return np.einsum("fqkd,fd->fqk", shape_gradients(self._rule(facets)[0]), facets.normals / facets.size)

    def _batches(self) -> list[slice]:
        return [slice(start, start + _FACETS_AT_ONCE) for start in range(0, len(self.facets) or 1, _FACETS_AT_ONCE)]

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """The matrix from values at `nodes` to each point's normal derivative. It is 0 on a side, which they lie on."""
        return self._at_points(
            np.concatenate([self._facet_slopes(some) * (not self.is_side) for some in self._batches()])
        )

    @cached_property
    def fine_quadrature(self) -> tuple[Floats, sparse.sparray]:
        """Many more points, and the matrix from a density there to its `load`, for data with patches or sharp edges."""
        facets = self.facets
        if self.cut.grid.dimension != 2:
            return self.points, self._spread @ sparse.diags_array(self.weights)
        parts = int(np.clip(_MOST_FINE_POINTS // len(self.points), 1, _MOST_PARTS))
        cuts = np.linspace(0, 1, parts + 1)
        pieces = np.stack([cuts[:-1], cuts[1:]], axis=1)[..., None]
        along, shares = simplex_rule(pieces)
        local = facets.local[:, :1] + along.reshape(-1, 1) * (facets.local[:, 1:] - facets.local[:, :1])
        points, weights = self._on_true_wall(local, np.tile(shares, parts) / parts)
        return points, self._at_points(corner_shares(facets, local) * weights[..., None]).T.tocsr()

    @cached_property
    def means(self) -> sparse.csr_array:
        """The matrix from values at `nodes` to their mean over each node's share of the wall, once `completed`."""
        mass = self._spread @ (sparse.diags_array(self.weights) @ self.values)
        return (sparse.diags_array(1 / np.where(self.whole_areas > 0, self.whole_areas, 1)) @ mass).tocsr()

    @cached_property
    def held_nodes(self) -> Ints:
        """The nodes that a Dirichlet condition fixes: those on a side, or the ghost nodes behind a cut wall."""
        shares = (self.is_side | self.cut.ghost[self.nodes]) * self.shares_of_whole
        return self.nodes[shares >= min(_HELD_SHARE, self.ranks.highest(shares))]

    @cached_property
    def held_points(self) -> Floats:
        """Where the wall's data are taken for each of `held_nodes`: at the nearest point of the wall."""
        places = self.cut.grid.points[self.held_nodes]
        if self.is_side:
            return places
        from scipy.spatial import KDTree

        grid, points = self.cut.grid, self.points
        if self.ranks.count > 1:  # the nearest may be a neighbour's
            layers = np.repeat(self.facets.index[:, 2], self._facet_weights.shape[1])
            beside = self.ranks.swap(points[layers < 2], points[layers >= grid.cell_shape[0] - 2])
            points = np.concatenate([points, *(theirs for theirs in beside if theirs is not None)])
        return points[KDTree(points).query(places)[1]]

    @cached_property
    def cell_widths(self) -> Floats:
        """At each point, how wide its cell is across the wall."""
        widths = np.abs(self.facets.normals * self.facets.size).max(axis=1)
        return np.repeat(widths, self._facet_weights.shape[1])

    @cached_property
    def normal_squares(self) -> Floats:
        """(d, nodes): the mean square of each of the normal's components, over each node's share of the wall."""
        squares = np.repeat(self.facets.normals**2, self._facet_weights.shape[1], axis=0)
        return self.completed(self.load(squares).T) / np.where(self.whole_areas > 0, self.whole_areas, 1)

    @cached_property
    def shares_of_whole(self) -> Floats:
        """For each of `nodes`, how much of its area on the whole side or shape belongs to this part."""
        if not self.is_part:
            return np.ones(len(self.nodes))
        whole = Wall(self.cut, self.name)
        return (self.whole_areas + 1e-300) / (whole.whole_areas[np.searchsorted(whole.nodes, self.nodes)] + 1e-300)

    def mean_at(self, nodes: Ints, values: Floats) -> Floats:
        """The mean of values at `points`, over the share of each of these nodes."""
        places = np.searchsorted(self.nodes, nodes)
        return self.load(np.broadcast_to(values, len(self.points)))[places] / self.areas[places]

    def mean_of_facets(self, nodes: Ints, values: Floats) -> Floats:
        """The same for a value on each facet."""
        return self.mean_at(nodes, np.repeat(values, self._facet_weights.shape[1]))

    def penalty(self, cell_stiffness: CellStiffness) -> Floats:
        """At each point, four times its cell's largest ratio of the integral of (du/dn)^2 to the stiffness form."""
        _, first, cell = np.unique(self.facets.first_nodes, return_index=True, return_inverse=True)
        stiffness = cell_stiffness(self.facets[first])
        form = np.zeros_like(stiffness)
        for some in self._batches():
            slopes = self._facet_slopes(some)
            np.add.at(form, cell[some], np.einsum("fq,fqi,fqj->fij", self._facet_weights[some], slopes, slopes))
        # Both forms vanish on constants, so one corner may be held at zero.
        ratios = np.linalg.eigvals(np.linalg.solve(stiffness[:, 1:, 1:], form[:, 1:, 1:])).real.max(axis=1)
        return np.repeat(_PENALTY_FACTOR * np.maximum(ratios[cell], 1e-300), self._facet_weights.shape[1])


class RobinCondition:
    """u + length du/dn = target on a wall, for the operator -div(k grad u).

    It is symmetric Nitsche in the form that holds for every length >= 0. With g = 1 / penalty, it adds

        k / (length + g) [ (u - target) (v - g dv/dn) - g du/dn (v + length dv/dn) ].

    On a side of the box g = 0, and this is the plain Robin term. `k`, `length` and `target` are given at the
    wall's points, and u, the matrix and the load belong to the wall's nodes.
    """

    def __init__(self, wall: Wall, length: float | Floats, cell_stiffness: CellStiffness) -> None:
        self.wall = wall
        self.length = length
        self._g = np.zeros_like(wall.weights) if wall.is_side else 1 / wall.penalty(cell_stiffness)
        self._weights = wall.weights / (length + self._g)
        self._test = (wall.values - sparse.diags_array(self._g) @ wall.slopes).tocsr()
        self._test_transposed = self._test.T.tocsr()

    def matrix(self, k: float | Floats) -> sparse.csr_array:
        wall = self.wall
        weights = k * self._weights
        flux_test = wall.values + sparse.diags_array(self.length + 0 * weights) @ wall.slopes
        on_value = self._test_transposed @ sparse.diags_array(weights) @ wall.values
        on_slope = flux_test.T @ sparse.diags_array(weights * self._g) @ wall.slopes
        return (on_value - on_slope).tocsr()

    def load(self, k: float | Floats, target: Floats) -> Floats:
        return self._test_transposed @ (k * self._weights * target)

    def flux(self, k: float | Floats, u: Floats, target: Floats) -> Floats:
        """k du/dn times each point's weight, as the discrete equations balance it."""
        return k * self._weights * (target - self._test @ u)
