"""The V(1,1) or W(1,1) cycle on aggregates: block Gauss-Seidel on each node's fields, and Galerkin coarse operators."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ghostfem.arrays import Floats, Ints, Numbers
from ghostfem.linalg import block_kernels
from ghostfem.linalg.block_kernels import DOWN, PRODUCT, REMAINDER, UP
from ghostfem.linalg.compiled import over_strips, thread_count
from ghostfem.linalg.interface import LinearSolveError

ROWS_AT_ONCE = 4_000  # their blocks stay in the cache
_ROWS_A_THREAD = 5_000
_SMALL_ENOUGH = 0.2  # of a level's rows: a coarser one with no more is cheap to visit twice
_COARSE_SHIFT = 1e-12  # as in `hierarchy`


class BlockLevel:
    """A matrix laid out as in `block_kernels`, with an approximate inverse. The last level is solved exactly.

    Args:
        patterns: Which blocks there are; and those of the coarser levels, if they are known.
        pairs: Which entries each block has, as in `block_kernels`. Each field's own is among them.
        interpolations: Those of all the coarser levels.
    """

    def __init__(
        self,
        patterns: Sequence[sparse.csr_array],
        pairs: Ints,
        interpolations: Sequence[sparse.csr_array],
        dtype: np.dtype,
        shift: float = 0.0,
    ) -> None:
        pattern, *coarser = patterns
        pattern.sort_indices()
        rows = pattern.shape[0]
        self.starts, self.columns = _indices(pattern)
        self.blocks = np.empty((pattern.nnz, len(pairs)), dtype)
        self.pairs = pairs
        self.fields = fields = int(pairs.max()) + 1
        self.diagonal = self.find(np.arange(rows), np.arange(rows))
        threads = max(1, min(thread_count(), rows // _ROWS_A_THREAD))
        self.strips = list(pairwise(rows * strip // threads for strip in range(threads + 1)))
        self._shift = shift
        self._inverses = np.empty((rows, fields, fields), dtype)
        self.coarse: BlockLevel | None = None
        if interpolations:
            interpolation, restriction = interpolations[0], interpolations[0].T.tocsr()
            self._interpolation, self._restriction = _arrays(interpolation), _arrays(restriction)
            coarser = coarser or [restriction.astype(bool) @ (pattern @ interpolation.astype(bool))]
            self.coarse = coarse = BlockLevel(coarser, pairs, interpolations[1:], dtype, _COARSE_SHIFT)
            self._swept, self._coarse_b, self._coarse_x = self.vector(), coarse.vector(), coarse.vector()

    @property
    def _matrix(self) -> tuple[Ints, Ints, Numbers]:
        return self.starts, self.columns, self.blocks

    def release(self, *, coarse_too: bool) -> None:
        """Forget the entries. New arrays take no memory until they are written."""
        self.blocks, self._inverses = np.empty_like(self.blocks), np.empty_like(self._inverses)
        if self.coarse and coarse_too:
            self.coarse.release(coarse_too=True)

    def find(self, rows: Ints, columns: Ints) -> Ints:
        """The places of these blocks, or -1 for those that the pattern lacks."""
        places = np.full(len(rows), -1)
        block_kernels.find_entries(self.starts, self.columns, rows.astype(np.intp), columns.astype(np.intp), places)
        return places

    def vector(self) -> Numbers:
        return np.zeros((len(self.diagonal), self.fields), self.blocks.dtype)

    def multiply(self, x: Numbers, out: Numbers) -> None:
        self._relax(PRODUCT, x, x, out)

    def _relax(self, way: int, b: Numbers, before: Numbers, x: Numbers) -> None:
        over_strips(block_kernels.relax, self.strips, *self._matrix, self.pairs, self._inverses, b, before, x, way)

    def update(self, *, coarse_too: bool) -> None:
        """Follow a change in the matrix's entries."""
        if self.coarse is None:
            self._factor()
            return
        over_strips(self._invert_diagonal, self.strips)
        if coarse_too:
            over_strips(self._galerkin_product, self.coarse.strips, self.coarse)
            self.coarse.update(coarse_too=True)

    def _invert_diagonal(self, first: int, end: int) -> None:
        for start in range(first, end, ROWS_AT_ONCE):
            rows = slice(start, min(end, start + ROWS_AT_ONCE))
            blocks = self.in_full(self.blocks[self.diagonal[rows]])
            self._inverses[rows] = np.moveaxis(_inverted(blocks), -1, 0)

    def in_full(self, blocks: Numbers) -> Numbers:
        """(fields, fields, entries), from (entries, pairs)."""
        full = np.zeros((self.fields, self.fields, len(blocks)), blocks.dtype)
        full[tuple(self.pairs.T)] = blocks.T
        return full

    def _galerkin_product(self, coarse: "BlockLevel", first: int, end: int) -> None:
        rows = len(self.diagonal)
        most = min(rows, np.diff(self._restriction[0]).max() * np.diff(self.starts).max())
        matrices = (self._restriction, self._matrix, self._interpolation, coarse._matrix)
        block_kernels.galerkin_product(*matrices, (0,) * len(self.pairs), int(most), first, end)

    def local_solve(self, b: Numbers, x: Numbers) -> None:
        """Overwrite x with what one sweep makes of A x = b."""
        if self.coarse is None:
            x.fill(0)
            x.reshape(-1)[self._present] = self._factors.solve(b.reshape(-1)[self._present]) if self._factors else 0
        else:
            self._relax(UP, b, b, x)

    def cycle(self, b: Numbers, x: Numbers, *, twice: bool = False) -> None:
        """Overwrite x with the approximate solution of A x = b.

        Visiting the coarser levels `twice` nearly halves the cycles, but is safe only if A is positive definite.
        """
        if self.coarse is None:
            self.local_solve(b, x)
            return
        swept = self._swept
        self.local_solve(b, swept)
        self._relax(REMAINDER, b, swept, x)
        self._coarse_b.fill(0)
        over_strips(block_kernels.add_transferred, self.coarse.strips, *self._restriction, x, self._coarse_b)
        self.coarse.cycle(self._coarse_b, self._coarse_x, twice=twice)
        if twice and self.coarse.coarse and len(self._coarse_b) < _SMALL_ENOUGH * len(b):
            change = self.coarse.vector()
            self.coarse.multiply(self._coarse_x, change)
            self.coarse.cycle(self._coarse_b - change, change, twice=True)
            self._coarse_x += change
        over_strips(block_kernels.add_transferred, self.strips, *self._interpolation, self._coarse_x, swept)
        self._relax(DOWN, b, swept, x)

    def _factor(self) -> None:
        size = len(self.diagonal) * self.fields
        blocks = np.moveaxis(self.in_full(self.blocks), -1, 0).copy()
        matrix = sparse.bsr_array((blocks, self.columns, self.starts), shape=(size, size)).tocsr()
        matrix += sparse.diags_array(self._shift * matrix.diagonal())
        self._present = np.flatnonzero(matrix.diagonal())
        self._factors: Any = None
        try:
            if len(self._present):
                present = matrix[self._present][:, self._present].tocsc()
                self._factors = splu(present, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as failure:
            raise LinearSolveError("the matrix is singular") from failure


def _inverted(blocks: Numbers) -> Numbers:
    """Of each blocks[:, :, i], with no pivoting, so that scale is immaterial. A zero pivot marks an absent unknown."""
    work = np.ascontiguousarray(blocks)
    for pivot, row in enumerate(work):
        reciprocals = np.divide(1, row[pivot], out=np.zeros_like(row[pivot]), where=row[pivot] != 0)
        row[pivot] = 1
        row *= reciprocals
        for other in (*work[:pivot], *work[pivot + 1 :]):
            factors = other[pivot].copy()
            other[pivot] = 0
            other -= factors * row
    return work


def _indices(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """Always of the same types, so that each kernel is compiled once."""
    return matrix.indptr.astype(np.intp, copy=False), matrix.indices.astype(np.int32, copy=False)


def _arrays(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    return *_indices(matrix), matrix.data
