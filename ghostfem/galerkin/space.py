"""The Q1 space on a cut grid, and its operators as stencils.

All whole cells share one set of integrals, so an operator is one matrix product and sixteen shifted sums.
"""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.galerkin.element import POINT_OF, WHOLE_CELL, Integrals
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Cells


class Space:
    """Functions are flat nodal arrays, zero at inactive nodes. Operators are stencils (9, rows, columns)."""

    def __init__(self, cut: CutGrid) -> None:
        self.cut = cut
        _, starts = np.unique(cut.simplices.nodes[:, 0], return_index=True)
        self._cut_cells = cut.simplices[starts]
        self._cut_nodes = self._cut_cells.nodes
        self._integrals = Integrals.over(cut.simplices.local, starts)
        self._cut_tensor = np.einsum("cd,cdkij->ckij", _aspects(self._cut_cells), self._integrals.tensor)
        self._cut_entries = (POINT_OF * cut.grid.size + self._cut_nodes[:, :, None]).ravel()
        widths, heights = cut.grid.widths
        ratio = heights[:, None] / widths
        self._whole_aspects = np.array([ratio, 1 / ratio]) * cut.whole

    def mass(self) -> Floats:
        """B[i, j] = integral of N_i N_j."""
        widths, heights = self.cut.grid.widths
        whole_areas = np.outer(heights, widths) * self.cut.whole
        cut_areas = self._cut_cells.size.prod(axis=1)
        return self._assemble(WHOLE_CELL.mass, whole_areas[None], self._integrals.mass * cut_areas[:, None, None])

    def stiffness(self) -> Floats:
        """L[i, j] = integral of grad N_i . grad N_j."""
        return self._assemble(WHOLE_CELL.stiffness[0], self._whole_aspects, self._cut_tensor.sum(axis=1))

    def weighted_stiffness(self, weight: Floats) -> Floats:
        """H[c][i, j] = integral of c grad N_i . grad N_j, so that H[c] Phi is the drift term."""
        return self._contract(weight, WHOLE_CELL.tensor[0], "ck,ckij->cij")

    def drift(self, potential: Floats) -> Floats:
        """G[Phi][i, k] = integral of N_k grad Phi . grad N_i, so that G[Phi] c = H[c] Phi."""
        return self._contract(potential, WHOLE_CELL.tensor[0].transpose(0, 3, 2, 1), "cj,ckij->cik")

    def cell_stiffness(self, cells: Cells) -> Floats:
        """(cells, 4, 4): the stiffness of these wet cells alone."""
        local = np.repeat(WHOLE_CELL.stiffness, len(cells), axis=0)
        is_cut = ~self.cut.whole[cells.where]
        local[is_cut] = self._integrals.stiffness[np.searchsorted(self._cut_nodes[:, 0], cells.nodes[is_cut, 0])]
        return np.einsum("cd,cdij->cij", _aspects(cells), local)

    def _contract(self, nodal: Floats, whole_tensor: Floats, over_cut_cells: str) -> Floats:
        """The operator that is linear in a nodal array. It is needed at every stage, so whole cells are compiled."""
        from ghostfem.galerkin.kernels import contract_whole_cells

        on_grid = np.ascontiguousarray(nodal).reshape(self.cut.grid.shape)
        stencil = contract_whole_cells(np.ascontiguousarray(whole_tensor), self._whole_aspects, on_grid)
        local = np.einsum(over_cut_cells, nodal[self._cut_nodes], self._cut_tensor)
        np.add.at(stencil.ravel(), self._cut_entries, local.ravel())
        return stencil

    def _assemble(self, matrices: Floats, factors: Floats, cut_matrices: Floats) -> Floats:
        """Sum the cells' matrices: sum_m factors[m] matrices[m] for whole cells, and their own for cut ones."""
        grid = self.cut.grid
        local = matrices.reshape(-1, 16).T @ factors.reshape(len(factors), -1)
        stencil = np.zeros((9, *grid.shape))
        for (i, j), point in np.ndenumerate(POINT_OF):
            grid.at_corners(stencil[point])[i] += local[4 * i + j].reshape(grid.cell_shape)
        np.add.at(stencil.ravel(), self._cut_entries, cut_matrices.ravel())
        return stencil


def _aspects(cells: Cells) -> Floats:
    """(cells, 2): area / width^2 and area / height^2, which carry a stiffness from the unit square to the cell."""
    return cells.size[:, ::-1] / cells.size
