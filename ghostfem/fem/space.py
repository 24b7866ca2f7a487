"""The Q1 space on a cut grid, and its operators as stencils.

All whole cells share one set of integrals, so an operator is one matrix product and sixteen shifted sums.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.fem.element import POINT_OF, UNIT_SQUARE, Integrals
from ghostfem.geometry.cut_grid import Cells, CutGrid
from ghostfem.geometry.grid import at_corners

_WHOLE = Integrals.over(UNIT_SQUARE)


class Space:
    """Functions are nodal arrays (rows, columns), zero at inactive nodes. Operators are stencils (9, rows, columns)."""

    def __init__(self, cut: CutGrid) -> None:
        self.cut, self.shape = cut, cut.grid.shape
        self._cells = cut.polygons
        self._cut_nodes = self._cells.nodes
        self._integrals = Integrals.over(self._cells.local)
        self._cut_tensor = np.einsum("cd,cdkij->ckij", _aspects(self._cells), self._integrals.tensor)
        self._cut_entries = (POINT_OF * cut.sign.size + self._cut_nodes[:, :, None]).ravel()
        ratio = cut.grid.heights[:, None] / cut.grid.widths
        self._whole_aspects = np.array([ratio, 1 / ratio]) * cut.whole

    @cached_property
    def volumes(self) -> Floats:
        """The lumped mass: the integral of each N_i over the liquid."""
        return self.mass().sum(axis=0)

    def mass(self) -> Floats:
        """B[i, j] = integral of N_i N_j."""
        areas = np.outer(self.cut.grid.heights, self.cut.grid.widths) * self.cut.whole
        return self._assemble(_WHOLE.mass, areas[None], self._integrals.mass * self._cells.size.prod(1)[:, None, None])

    def stiffness(self, *, by_edges: bool = False, filled: Sequence[Cells] = ()) -> Floats:
        """L[i, j] = integral of grad N_i . grad N_j; `by_edges` gives the five-point M-matrix in its place.

        Cells in `filled` count as whole.
        """
        whole = _WHOLE.stiffness(by_edges=by_edges)
        local = self._integrals.stiffness(by_edges=by_edges)
        for cells in filled:
            local[np.isin(self._cut_nodes[:, 0], cells.nodes[:, 0])] = whole
        stencil = self._assemble(whole[0], self._whole_aspects, _scaled(local, self._cells))
        return stencil[:5] if by_edges else stencil

    def weighted_stiffness(self, weight: Floats) -> Floats:
        """H[c][i, j] = integral of c grad N_i . grad N_j, so that H[c] Phi is the drift term."""
        return self._contract(weight, _WHOLE.tensor[0], "ck,ckij->cij")

    def drift(self, potential: Floats) -> Floats:
        """G[Phi][i, k] = integral of N_k grad Phi . grad N_i, so that G[Phi] c = H[c] Phi."""
        return self._contract(potential, _WHOLE.tensor[0].transpose(0, 3, 2, 1), "cj,ckij->cik")

    def cell_stiffness(self, cells: Cells, *, by_edges: bool) -> Floats:
        """(c, 4, 4): the stiffness of these wet cells alone."""
        local = np.repeat(_WHOLE.stiffness(by_edges=by_edges), len(cells), axis=0)
        is_cut = ~self.cut.whole[cells.j, cells.i]
        index = np.searchsorted(self._cut_nodes[:, 0], cells.nodes[is_cut, 0])
        local[is_cut] = self._integrals.stiffness(by_edges=by_edges)[index]
        return _scaled(local, cells)

    def _contract(self, nodal: Floats, whole_tensor: Floats, over_cut_cells: str) -> Floats:
        """The operator that is linear in a nodal array. It is needed at every stage, so whole cells are compiled."""
        from ghostfem.fem.kernels import contract_whole_cells

        stencil = contract_whole_cells(
            np.ascontiguousarray(whole_tensor), self._whole_aspects, np.ascontiguousarray(nodal)
        )
        local = np.einsum(over_cut_cells, nodal.ravel()[self._cut_nodes], self._cut_tensor)
        np.add.at(stencil.ravel(), self._cut_entries, local.ravel())
        return stencil

    def _assemble(self, matrices: Floats, factors: Floats, cut_matrices: Floats) -> Floats:
        """Sum the cells' matrices: sum_m factors[m] matrices[m] for whole cells, and their own for cut ones."""
        local = (matrices.reshape(-1, 16).T @ factors.reshape(len(factors), -1)).reshape(4, 4, *factors.shape[1:])
        stencil = np.zeros((9, *self.shape))
        for (i, j), point in np.ndenumerate(POINT_OF):
            at_corners(stencil[point])[i] += local[i, j]
        np.add.at(stencil.ravel(), self._cut_entries, cut_matrices.ravel())
        return stencil


def _aspects(cells: Cells) -> Floats:
    """(c, 2): area / width^2 and area / height^2, which carry a stiffness from the unit square to the cell."""
    return cells.size[:, ::-1] / cells.size


def _scaled(local: Floats, cells: Cells) -> Floats:
    return np.einsum("cd,cdij->cij", _aspects(cells), local)
