"""Sparse LU in a nested-dissection order, with each node's fields side by side."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ghostfem.arrays import Floats, Ints
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.stencil import BlockStencil

_SMALLEST_PART = 8
_MOST_REFINEMENTS = 3


def nested_dissection(nodes: Ints) -> Ints:
    """The entries of a 2-D block of node numbers: both halves first, then the grid line between them."""
    if nodes.size <= _SMALLEST_PART or min(nodes.shape) == 0:
        return nodes.ravel()
    if nodes.shape[0] < nodes.shape[1]:
        nodes = nodes.T
    middle = len(nodes) // 2
    return np.concatenate([nested_dissection(nodes[:middle]), nested_dissection(nodes[middle + 1 :]), nodes[middle]])


def factor_bytes(shape: tuple[int, int], fields: int) -> float:
    """About how much memory a factorisation takes at its peak."""
    return 150.0 * fields**2 * shape[0] * shape[1] * max(1.0, float(np.log2(min(shape))))


class DirectSolver:
    def __init__(self, work: Work) -> None:
        self._work = work
        self._nodes = np.empty(0, np.intp)

    def refresh(self, *, hard: bool = False) -> None:
        """Each solve factors its own matrix."""

    def solve(self, matrix: BlockStencil, right_side: Floats, accuracy: Accuracy) -> Floats:
        self._work.solves += 1
        count = right_side[0].size
        if len(self._nodes) != count:
            self._nodes = nested_dissection(np.arange(count).reshape(matrix.shape))
        whole = matrix.to_sparse()
        order = (self._nodes[:, None] + count * np.arange(matrix.fields)).ravel()
        order = order[whole.diagonal()[order] != 0]
        solution = np.zeros(right_side.size)
        if len(order):
            ordered = whole[order][:, order].tocsc()
            solution[order] = _solve(ordered, right_side.ravel()[order], accuracy.weights.ravel()[order], accuracy)
        return solution.reshape(right_side.shape)


def _solve(matrix: sparse.csc_array, b: Floats, weights: Floats, accuracy: Accuracy) -> Floats:
    try:
        # Diagonal pivots keep the ordering; refinement then shows whether they were good enough.
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as failure:
        raise LinearSolveError("the matrix is singular") from failure
    x = factors.solve(b)
    for _ in range(_MOST_REFINEMENTS):
        correction = factors.solve(b - matrix @ x)
        x += correction
        error, size = np.linalg.norm(weights * correction), np.linalg.norm(weights * x)
        if error <= max(accuracy.tolerance, accuracy.reduction * size):
            return x
    if not error <= 1e-4 * size:
        raise LinearSolveError("the matrix is singular to working precision")
    return x
