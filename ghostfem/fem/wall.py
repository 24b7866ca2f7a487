"""Integrals over one named wall, and the weak form of a value prescribed on it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.case.sections import SIDES
from ghostfem.fem.element import shape_functions
from ghostfem.fem.space import Space
from ghostfem.geometry.quadrature import segment_rule

_PENALTY_FACTOR = 4.0


class Wall:
    """Quadrature points `x`, `y` with `weights`, and the matrices from flat nodal values to each point's
    value (`values`) and derivative along the normal out of the liquid (`slopes`)."""

    def __init__(self, space: Space, name: str) -> None:
        self.space, self.is_side = space, name in SIDES
        self.segments = segments = space.cut.segments[name]
        local, shares = segment_rule(segments.local)
        along = (segments.local[:, 1] - segments.local[:, 0]) * segments.size
        length = np.hypot(*along.T)
        self.normals = along[:, ::-1] * [1, -1] / length[:, None]
        self.x, self.y = segments.place(local).reshape(-1, 2).T
        self.weights = np.outer(length, shares).ravel()
        values, gradients = shape_functions(local)
        self._slopes = np.einsum("cqkd,cd->cqk", gradients, self.normals / segments.size)
        self.values, self.slopes = self._at_points(values), self._at_points(self._slopes)

    def _at_points(self, entries: Floats) -> sparse.csr_array:
        columns = np.broadcast_to(self.segments.nodes[:, None], entries.shape).ravel()
        shape = (len(self.x), self.space.volumes.size)
        matrix = sparse.csr_array((entries.ravel(), (np.repeat(np.arange(len(self.x)), 4), columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def nodes(self) -> Ints:
        """Flat numbers of the nodes on a side of the box, or of the ghost nodes behind a cut wall."""
        if self.is_side:
            return np.unique(self.values.indices).astype(np.intp)
        corners = np.unique(self.segments.nodes)
        return corners[self.space.cut.ghost.ravel()[corners]]

    @cached_property
    def node_places(self) -> tuple[Floats, Floats]:
        """Where the wall's data are taken for each of `nodes`."""
        grid = self.space.cut.grid
        j, i = np.divmod(self.nodes, len(grid.x))
        if self.is_side:
            return grid.x[i], grid.y[j]
        from scipy.spatial import KDTree

        nearest = KDTree(np.c_[self.x, self.y]).query(np.c_[grid.x[i], grid.y[j]])[1]
        return self.x[nearest], self.y[nearest]

    def load(self, density: Floats) -> Floats:
        """The integral of density * N_i, as a nodal array."""
        return (self.values.T @ (self.weights * density)).reshape(self.space.shape)

    def penalty(self, *, by_edges: bool) -> Floats:
        """At each point, four times its cell's largest ratio of the normal-derivative form to the stiffness."""
        _, first, cell = np.unique(self.segments.nodes[:, 0], return_index=True, return_inverse=True)
        form = np.zeros((len(first), 4, 4))
        np.add.at(form, cell, np.einsum("cq,cqi,cqj->cij", self.weights.reshape(-1, 3), self._slopes, self._slopes))
        stiffness = self.space.cell_stiffness(self.segments[first], by_edges=by_edges)
        # Both forms vanish on constants, so one corner may be held at zero.
        ratios = np.linalg.eigvals(np.linalg.solve(stiffness[:, 1:, 1:], form[:, 1:, 1:])).real.max(axis=1)
        return np.repeat(_PENALTY_FACTOR * ratios[cell], 3)


class RobinCondition:
    """u + length du/dn = target on a wall, for the operator -div(k grad u).

    Symmetric Nitsche in the form that holds for every length >= 0: with g = 1 / penalty, it adds

        k / (length + g) [ (u - target) (v - g dv/dn) - g du/dn (v + length dv/dn) ].

    On a side of the box g = 0, and this is the plain Robin term.
    """

    def __init__(self, wall: Wall, length: float, *, by_edges: bool) -> None:
        self.wall, self.length = wall, length
        self._g = np.zeros_like(wall.weights) if wall.is_side else 1 / wall.penalty(by_edges=by_edges)
        self._weights = wall.weights / (length + self._g)
        self._test = (wall.values - sparse.diags_array(self._g) @ wall.slopes).tocsr()

    def matrix(self, k: float | Floats) -> sparse.sparray:
        wall, weights = self.wall, k * self._weights
        flux_test = wall.values + self.length * wall.slopes
        return (
            self._test.T @ sparse.diags_array(weights) @ wall.values
            - flux_test.T @ sparse.diags_array(weights * self._g) @ wall.slopes
        )

    def load(self, k: float | Floats, target: Floats) -> Floats:
        return (self._test.T @ (k * self._weights * target)).reshape(self.wall.space.shape)

    def flux(self, k: float | Floats, u: Floats, target: Floats) -> Floats:
        """k du/dn times each point's weight, as the discrete equations balance it."""
        return k * self._weights * (target - self._test @ u.ravel())
