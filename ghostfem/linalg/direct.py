"""Sparse LU in a nested-dissection order, with each node's fields side by side."""

from math import log2, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ghostfem.arrays import Ints, Numbers
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.stencil import BlockStencil

if TYPE_CHECKING:
    from scipy import sparse

_SMALLEST_PART = 8
_MOST_REFINEMENTS = 3
_WORST_ACCEPTED_ERROR = 1e-4


def nested_dissection(nodes: Ints) -> Ints:
    """The entries of a block of node numbers: those of both halves first, then the layer between them."""
    if nodes.size <= _SMALLEST_PART:
        return nodes.ravel()
    nodes = nodes.swapaxes(0, nodes.shape.index(max(nodes.shape)))
    middle = len(nodes) // 2
    halves = [nested_dissection(nodes[:middle]), nested_dissection(nodes[middle + 1 :])]
    return np.concatenate([*halves, nodes[middle].ravel()])


def factor_bytes(shape: tuple[int, ...], fields: int) -> float:
    """About how much memory a factorisation takes at its peak."""
    second_longest = sorted((1, *shape))[-2]
    fill = second_longest if min(shape) > 2 and len(shape) == 3 else max(1.0, log2(second_longest))
    return 150.0 * fields**2 * prod(shape) * fill


class DirectSolver:
    """Factors the loaded matrix when the first right side comes."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._matrix: BlockStencil | None = None
        self._node_order = np.empty(0, np.intp)
        self._factors: Any = None

    def load(self, matrix: BlockStencil) -> None:
        self._matrix = matrix
        self._factors = None

    def solve(self, right_side: Numbers, accuracy: Accuracy) -> Numbers:
        self._work.solves += 1
        if self._factors is None:
            self._factor()
        solution = np.zeros(right_side.size, self._ordered.dtype)
        if len(self._order):
            solution[self._order] = self._refined(right_side.ravel()[self._order], accuracy)
        return solution.reshape(right_side.shape)

    def _factor(self) -> None:
        from scipy.sparse.linalg import splu

        matrix = self._matrix
        assert matrix is not None
        if len(self._node_order) != matrix.nodes:
            self._node_order = nested_dissection(np.arange(matrix.nodes).reshape(matrix.shape))
        whole = matrix.to_sparse()
        whole.eliminate_zeros()
        order = (self._node_order[:, None] + matrix.nodes * np.arange(matrix.fields)).ravel()
        self._order = order[whole.diagonal()[order] != 0]
        self._ordered: sparse.csc_array = whole[self._order][:, self._order].tocsc()
        if not len(self._order):
            return
        try:
            # Diagonal pivots keep the ordering; refinement then shows whether they were good enough.
            options = {"SymmetricMode": True}
            self._factors = splu(self._ordered, permc_spec="NATURAL", diag_pivot_thresh=0, options=options)
        except RuntimeError as failure:
            raise LinearSolveError("the matrix is singular") from failure

    def _refined(self, b: Numbers, accuracy: Accuracy) -> Numbers:
        """Solve, and correct the solution by its residual until it is accurate."""
        weights = accuracy.weights.ravel()[self._order]
        x = self._factors.solve(b)
        for _ in range(_MOST_REFINEMENTS):
            correction = self._factors.solve(b - self._ordered @ x)
            x += correction
            error = np.linalg.norm(weights * correction)
            size = np.linalg.norm(weights * x)
            if error <= max(accuracy.tolerance, accuracy.reduction * size):
                return x
        if not error <= _WORST_ACCEPTED_ERROR * size:
            raise LinearSolveError("the matrix is singular to working precision")
        return x
