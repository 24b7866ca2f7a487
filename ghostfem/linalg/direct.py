"""Sparse LU. Its factors may serve later matrices too, as the preconditioner of a few iterations."""

import math
import zlib
from math import log2, prod
from typing import Any

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.linalg.indexed import IndexedMatrix, Matrix, sum_into
from ghostfem.linalg.interface import NOTHING, Accuracy, FluxFormSolver, LinearSolveError, Work
from ghostfem.machine import memory_free

_SMALLEST_PART = 8
_ALWAYS_FREE = 1e8  # bytes. Asking would take longer than so small a factorisation.
_MOST_ITERATIONS = 6
_WORN_OUT = 4  # iterations, after which the next matrix gets factors of its own
_MOST_DRIFT = 2.0  # the factor by which a diagonal entry may have fallen
_SLOWEST_RATE = 0.35
_WORST_ACCEPTED_ERROR = 1e-4
# Diagonal pivots keep the ordering. The iterations then show whether they were good enough.
_SUPERLU: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True, "Equil": False}}


def nested_dissection(nodes: Ints) -> Ints:
    """The entries of a block of node numbers: those of both halves first, then the layer between them."""
    if nodes.size <= _SMALLEST_PART:
        return nodes.ravel()
    nodes = nodes.swapaxes(0, nodes.shape.index(max(nodes.shape)))
    middle = len(nodes) // 2
    halves = [nested_dissection(nodes[:middle]), nested_dissection(nodes[middle + 1 :])]
    return np.concatenate([*halves, nodes[middle].ravel()])


def minimum_degree(rows: Ints, columns: Ints, size: int) -> Ints:
    """The vertices of a graph with these links, in SuperLU's order. It gives that only along with some factors."""
    from scipy.sparse.linalg import spilu

    links = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    dominant = (links + (1 + len(rows)) * sparse.eye_array(size)).tocsc()
    return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SUPERLU).perm_c)


def factor_bytes(shape: tuple[int, ...], fields: int, *, is_complex: bool = False) -> float:
    """About how much memory a factorisation takes at its peak."""
    second_longest = sorted((1, *shape))[-2]
    fill = second_longest if min(shape) > 2 and len(shape) == 3 else max(1.0, log2(second_longest))
    return 150.0 * (1 + is_complex) * fields**2 * prod(shape) * fill


class _Columns:
    """A pattern as compressed columns, among the free unknowns that have a diagonal entry, in their `order`.

    The matrix has signs[k] * values[sources[k]] at places[k]. A flux counts at both ends of its edge.
    """

    def __init__(self, matrix: IndexedMatrix, fixed: Bools, grid_shape: tuple[int, ...]) -> None:
        self.pattern = pattern = matrix.pattern
        self.checksum = zlib.crc32(np.r_[pattern.rows, pattern.columns].astype(np.int64).tobytes())
        part, starts = np.divmod(pattern.rows, pattern.size)
        fluxes = np.flatnonzero(part)
        sources = np.r_[np.arange(len(starts)), fluxes]
        signs = np.r_[np.ones(len(starts)), -np.ones(len(fluxes))]
        rows = np.r_[starts, starts[fluxes] + np.array([0, *pattern.strides])[part[fluxes]]]
        columns = pattern.columns[sources]
        on_diagonal = rows == columns
        diagonal = np.bincount(rows[on_diagonal], np.abs(matrix.values[sources[on_diagonal]]), pattern.size)
        present = (diagonal > 0) & ~fixed.ravel()
        is_used = present[rows] & present[columns] & _are_neighbours(rows, columns, grid_shape)
        self.signs, self.sources, rows, columns = signs[is_used], sources[is_used], rows[is_used], columns[is_used]

        order = _elimination_order(rows, columns, pattern.shape, grid_shape)
        self.order = order[present[order]]
        count = len(self.order)
        ranks = np.zeros(pattern.size, np.intp)
        ranks[self.order] = np.arange(count)
        keys, self.places = np.unique(ranks[columns] * count + ranks[rows], return_inverse=True)
        self._rows = (keys % max(count, 1)).astype(np.int32)
        self._starts = np.searchsorted(keys, count * np.arange(count + 1)).astype(np.int32)
        self.diagonal = np.searchsorted(keys, (count + 1) * np.arange(count))

    def entries(self, values: Numbers) -> Numbers:
        return sum_into(self.places, self.signs * values[self.sources], len(self._rows))

    def matrix(self, entries: Numbers) -> sparse.csc_array:
        return sparse.csc_array((entries, self._rows, self._starts), shape=(len(self.order),) * 2)


def _are_neighbours(rows: Ints, columns: Ints, grid_shape: tuple[int, ...]) -> Bools:
    """False for the empty edges that run from the end of one grid line to the start of the next."""
    first, second = (np.unravel_index(unknowns % prod(grid_shape), grid_shape) for unknowns in (rows, columns))
    return (np.abs(np.subtract(first, second)) <= 1).all(axis=0)


def _elimination_order(rows: Ints, columns: Ints, shape: tuple[int, int], grid_shape: tuple[int, ...]) -> Ints:
    """A node's fields go together and in their own order, unless they hardly depend on each other."""
    fields, nodes = shape
    if len(grid_shape) == 3:
        node_order = nested_dissection(np.arange(nodes).reshape(grid_shape))
    elif np.count_nonzero(rows // nodes != columns // nodes) < nodes / 2:
        return minimum_degree(rows, columns, fields * nodes)
    else:
        node_order = minimum_degree(rows % nodes, columns % nodes, nodes)
    return (node_order[:, None] + nodes * np.arange(fields)).ravel()


class DirectSolver(FluxFormSolver):
    """For a grid with this shape. `fixed` (fields, nodes) marks unknowns that stay zero.

    Attributes:
        kept: The entries of the matrix whose factors it has, and last the checksum of its pattern. By that a resumed
            run sees, as an unbroken one does, that the pattern has changed.
    """

    def __init__(self, grid_shape: tuple[int, ...], fixed: Bools, work: Work) -> None:
        self._grid_shape = grid_shape
        self._fixed = fixed
        self._work = work
        self._columns: _Columns | None = None
        self._factors: Any = None

    def refresh(self, *, hard: bool = False, kept: Numbers = NOTHING) -> None:
        if self._factors is None or not len(kept):
            self.kept, self._factors = kept, None

    def release(self) -> None:
        self.kept, self._factors = NOTHING, None

    def load(self, matrix: Matrix, units: Floats) -> None:
        indexed = IndexedMatrix.of(matrix, self._fixed.shape)
        if self._columns is None or not indexed.pattern.is_same(self._columns.pattern):
            self._columns = _Columns(indexed, self._fixed, self._grid_shape)
        self._matrix = self._columns.matrix(self._columns.entries(indexed.values))
        fits = self.kept.dtype == self._matrix.dtype and len(self.kept) == self._matrix.nnz + 1
        if not fits or self.kept[-1] != self._columns.checksum:
            self.release()
        self._has_own_factors = False

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        assert self._columns
        self._work.solves += 1
        order = self._columns.order
        solution = np.zeros(self._fixed.size, self._matrix.dtype)
        if len(order):
            solution[order] = self._solved(right_side.total.ravel()[order], accuracy.weights.ravel()[order], accuracy)
        return solution.reshape(self._fixed.shape)

    def _solved(self, b: Numbers, weights: Floats, accuracy: Accuracy) -> Numbers:
        if len(self.kept) and not self._has_own_factors and not (accuracy.rows_cancel and self._has_drifted):
            if self._factors is None:  # the run was resumed
                self._factor(self.kept[:-1])
            x, error, count = self._iterated(b, weights, accuracy)
            if error is None:
                if count >= _WORN_OUT:
                    self.release()
                return x
        if not self._has_own_factors:
            self._factor(self._matrix.data)
            self._has_own_factors = True
        x, error, _ = self._iterated(b, weights, accuracy)
        if error is not None and not error <= _WORST_ACCEPTED_ERROR * np.linalg.norm(weights * x):
            raise LinearSolveError("the matrix is singular to working precision")
        return x

    @property
    def _has_drifted(self) -> bool:
        """Unless their rows are scaled, the factors of a much shorter step make any error look small."""
        assert self._columns
        diagonal = self._columns.diagonal
        return bool((np.abs(self.kept[diagonal]) > _MOST_DRIFT * np.abs(self._matrix.data[diagonal])).any())

    def _factor(self, entries: Numbers) -> None:
        from scipy.sparse.linalg import splu

        assert self._columns
        self.release()
        needed = factor_bytes(self._grid_shape, len(self._fixed), is_complex=entries.dtype.kind == "c")
        if needed > _ALWAYS_FREE and needed > memory_free():
            raise MemoryError(f"a factorisation needs about {needed / 1e9:.2g} GB")
        try:
            matrix = self._columns.matrix(entries)
            self._factors = splu(matrix, permc_spec="NATURAL", relax=1, panel_size=4, **_SUPERLU)
        except RuntimeError as failure:
            raise LinearSolveError("the matrix is singular") from failure
        self.kept = np.append(entries, self._columns.checksum)

    def _iterated(self, b: Numbers, weights: Floats, accuracy: Accuracy) -> tuple[Numbers, float | None, int]:
        """Conjugate residuals, preconditioned from the left: x, its error if that is too large, and the iterations."""
        assert self._columns
        # Most of what has changed since the factors were made, such as the step's length, shows on the diagonal.
        diagonal = self._columns.diagonal
        row_scales = (
            1.0 if self._has_own_factors or accuracy.rows_cancel else self.kept[diagonal] / self._matrix.data[diagonal]
        )
        error = self._factors.solve(row_scales * b)
        size = start = float(np.linalg.norm(weights * error))
        target = max(accuracy.tolerance, accuracy.reduction * start)
        # Old factors are given up as soon as they fall behind the pace that would reach the target.
        pace = _SLOWEST_RATE if self._has_own_factors or not start else (target / start) ** (1 / _MOST_ITERATIONS)
        x = np.zeros_like(error)
        earlier: list[tuple[Numbers, Numbers]] = []
        while size and (size > target or not earlier):
            count = len(earlier)
            if count == _MOST_ITERATIONS or not size <= (1 + self._has_own_factors) * pace**count * start:
                return x, size if math.isfinite(size) else math.inf, count
            direction = error
            image = self._factors.solve(row_scales * (self._matrix @ direction))
            for other, its_image in earlier:
                overlap = np.vdot(weights * its_image, weights * image)
                direction, image = direction - overlap * other, image - overlap * its_image
            length = np.linalg.norm(weights * image)
            earlier.append((direction / length, image / length))
            share = np.vdot(weights * image, weights * error) / length**2
            x, error = x + share * direction, error - share * image
            size = float(np.linalg.norm(weights * error))
        return x + error, None, len(earlier)
