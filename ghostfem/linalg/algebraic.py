"""For shapes in three dimensions: Krylov methods with multigrid on aggregates, among the nodes in use only."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.linalg import block_kernels
from ghostfem.linalg.aggregation import Network, Part
from ghostfem.linalg.block_levels import ROWS_AT_ONCE, BlockLevel
from ghostfem.linalg.compiled import over_strips
from ghostfem.linalg.flux_form import EdgeBlock, FluxFormMatrix, FluxFormVector, NodeBlock
from ghostfem.linalg.indexed import Matrix
from ghostfem.linalg.interface import NOTHING, Accuracy, FluxFormSolver, LinearSolveError, Work
from ghostfem.linalg.krylov import gmres_cycle

_RESTART = 16
_SHORT_RESTART = 7  # beyond so many unknowns, where the basis would take much memory:
_VAST = 2_000_000
_MOST_RESTARTS = 25
_MOST_GRADIENTS = 400
_LEAST_GAIN = 0.7  # a restart that leaves more of the error than this has stalled


class SolverByParts(FluxFormSolver):
    """For matrices on a network's edges, with a solver for each of its parts. Its unknowns are x / units."""

    def __init__(self, make_parts: Callable[[], Sequence["PartMatrix"]], work: Work) -> None:
        self._make_parts = make_parts
        self._work = work
        self._parts: Sequence[PartMatrix] = []

    def refresh(self, *, hard: bool = False, kept: Numbers = NOTHING) -> None:
        for part in self._parts:
            part.coarse_is_stale = True

    def release(self) -> None:
        for part in self._parts:
            part.release()

    def load(self, matrix: Matrix, units: Floats) -> None:
        assert isinstance(matrix, FluxFormMatrix)
        self._dtype = matrix.dtype
        self._parts = self._parts or self._make_parts()
        for part in self._parts:
            part.load(matrix, units)

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        self._work.solves += 1
        solution = np.zeros(right_side.total.shape, self._dtype)
        self._work.iterations += max([part.solve(right_side.total, accuracy, solution) for part in self._parts])
        return solution


class AlgebraicSolver(SolverByParts):
    def __init__(self, network: Network, fixed: Bools, work: Work) -> None:
        super().__init__(lambda: [_PartSolver(part, fixed) for part in network.parts], work)


class PartMatrix:
    """A matrix among one part's nodes, in blocks. Its columns are scaled by the units, and fixed unknowns have none."""

    def __init__(self, part: Part, fixed: Bools) -> None:
        self._part = part
        self._is_free = ~self._own(fixed)
        self._size = fixed.shape[1]
        self._patterns = part.patterns
        self._pairs: list[tuple[int, int]] = []
        self._top: BlockLevel | None = None
        self.coarse_is_stale = True

    @cached_property
    def _rows(self) -> Ints:
        """Each node's, or -1 if it belongs to another part."""
        rows = np.full(self._size, -1, np.int32)
        rows[self._part.nodes] = np.arange(len(self._part.nodes))
        return rows

    def release(self) -> None:
        if self._top:
            self._top.release(coarse_too=self.coarse_is_stale)

    def solve(self, right_side: Numbers, accuracy: Accuracy, solution: Numbers) -> int:
        """Write this part's nodes of the solution, and return the number of cycles."""
        raise NotImplementedError

    def _own(self, nodal: np.ndarray) -> np.ndarray:
        """(its nodes, fields), from (fields, all nodes)."""
        return np.ascontiguousarray(nodal.take(self._part.nodes, axis=1).T)

    def load(self, matrix: FluxFormMatrix, units: Floats) -> None:
        self._widen_for(matrix)
        blocks: list[EdgeBlock | NodeBlock] = [*matrix.edge_blocks, *matrix.node_blocks]
        pairs = sorted({(block.row, block.column) for block in blocks} | {(row, row) for row in range(len(units))})
        if self._top is None or self._top.blocks.dtype != matrix.dtype or pairs != self._pairs:
            self._top, self._pairs = None, pairs  # the old levels' memory is free before more is taken
            self._top = BlockLevel(self._patterns, np.array(pairs), self._part.interpolations, matrix.dtype)
            self.coarse_is_stale = True
        top = self._top
        over_strips(self._fill_with_edges, top.strips, top, matrix)
        for block in matrix.node_blocks:
            entries = top.blocks[:, pairs.index((block.row, block.column))]
            if isinstance(block.nodes, slice):
                entries[top.diagonal] += np.broadcast_to(block.values, self._size)[self._part.nodes]
            else:
                rows, columns, values = self._entries(block)
                np.add.at(entries, top.find(rows, columns), values)
        self._units = self._own(units) * self._is_free
        over_strips(block_kernels.scale, top.strips, top.starts, top.columns, top.blocks, top.pairs, self._units)
        self._smoother_is_stale = True

    def _fill_with_edges(self, top: BlockLevel, matrix: FluxFormMatrix, first: int, end: int) -> None:
        for start in range(first, end, ROWS_AT_ONCE):
            stop = min(end, start + ROWS_AT_ONCE)
            top.blocks[top.starts[start] : top.starts[stop]] = 0
            for edges in matrix.edge_blocks:
                target = (
                    top.starts,
                    top.columns,
                    top.blocks,
                    self._part.nodes,
                    self._pairs.index((edges.row, edges.column)),
                )
                block_kernels.add_edges(*target, edges.stride, edges.by_start, edges.by_end, start, stop)

    def _entries(self, block: NodeBlock) -> tuple[np.ndarray, np.ndarray, Numbers]:
        """The rows, columns and values of those of a block's entries that belong to this part."""
        rows, columns = self._rows[block.nodes], self._rows[block.column_nodes]
        is_own = (rows >= 0) & (columns >= 0)
        return rows[is_own], columns[is_own], np.broadcast_to(block.values, len(rows))[is_own]

    def _widen_for(self, matrix: FluxFormMatrix) -> None:
        """A wall's terms may join all the nodes of a cell, and not only those of an edge."""
        for rows, columns in self._couplings(matrix):
            if self._top is None or (self._top.find(rows, columns) < 0).any():
                more = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=self._patterns[0].shape)
                self._patterns, self._top = [self._patterns[0] + more], None

    def _couplings(self, matrix: FluxFormMatrix) -> Iterator[tuple[Ints, Ints]]:
        return (self._entries(block)[:2] for block in matrix.node_blocks if block.neighbours is not None)


class _PartSolver(PartMatrix):
    def solve(self, right_side: Numbers, accuracy: Accuracy, solution: Numbers) -> int:
        top = self._top
        assert top is not None
        b = np.where(self._is_free, self._own(right_side), 0).astype(top.blocks.dtype, copy=False)
        if not b.any():
            return 0
        is_fresh = self.coarse_is_stale
        if is_fresh or self._smoother_is_stale:
            top.update(coarse_too=is_fresh)
        self.coarse_is_stale = self._smoother_is_stale = False
        metric = np.square(self._own(accuracy.weights) * self._units).ravel()
        if accuracy.is_symmetric:
            x, cycles = _conjugate_gradients(top, b, metric, accuracy)
        else:
            x, cycles = _restarted_gmres(top, b, metric, accuracy, is_fresh)
        if accuracy.is_stiff:
            product, change = top.vector(), top.vector()
            top.multiply(x, product)
            top.local_solve(b - product, change)
            x += change
        solution[:, self._part.nodes] = (self._units * x).T
        return cycles


def _conjugate_gradients(top: BlockLevel, b: Floats, metric: Floats, accuracy: Accuracy) -> tuple[Floats, int]:
    """The solution and the number of cycles. What a cycle makes of the residual stands for the error."""
    x, direction, product, smoothed = top.vector(), top.vector(), top.vector(), top.vector()
    residual, before, target = b, math.inf, 0.0
    for cycles in range(1, _MOST_GRADIENTS):
        top.cycle(residual, smoothed, twice=True)
        error = math.sqrt(np.vdot(smoothed, np.multiply(metric.reshape(x.shape), smoothed, out=product)))
        target = target or max(accuracy.tolerance, accuracy.reduction * error)
        if error <= target:
            return x + smoothed, cycles
        overlap = float(np.vdot(residual, smoothed))
        if not overlap > 0:
            break
        direction *= overlap / before
        direction += smoothed
        top.multiply(direction, product)
        length, before = overlap / np.vdot(direction, product), overlap
        x += np.multiply(direction, length, out=smoothed)
        residual -= np.multiply(product, length, out=product)
    raise LinearSolveError("multigrid stalled")


def _restarted_gmres(
    top: BlockLevel, b: Numbers, metric: Floats, accuracy: Accuracy, is_fresh: bool
) -> tuple[Numbers, int]:
    """The solution and the number of cycles. `is_fresh` says that the coarse operators are this matrix's."""
    x, product, smoothed = top.vector(), top.vector(), top.vector()
    basis = np.empty((1 + (_SHORT_RESTART if x.size > _VAST else _RESTART), x.size), x.dtype)

    def size_of(vector: Numbers) -> float:
        return math.sqrt(np.vdot(vector, metric * vector.ravel()).real)

    def operator(vector: Numbers) -> Numbers:
        top.multiply(vector.reshape(x.shape), product)
        top.cycle(product, smoothed)
        return smoothed.ravel()

    cycles, before = 0, math.inf
    for restart in range(_MOST_RESTARTS):
        top.cycle(b - product, smoothed)
        start = size_of(smoothed)
        target = max(accuracy.tolerance, accuracy.reduction * (size_of(x) or start))
        if start <= target:
            return x + smoothed, cycles + 1
        if not start < _LEAST_GAIN * before:
            break
        change, error, count = gmres_cycle(operator, smoothed.ravel(), start, metric, target, basis)
        x += change.reshape(x.shape)
        cycles += count + 1
        # A cycle whose first answer was of the right size can be believed. Any other is checked by the next round.
        if error <= target and (restart or size_of(x) > start / 2):
            return x, cycles
        before = start if is_fresh else math.inf
        if not is_fresh:
            top.update(coarse_too=True)
            is_fresh = True
        top.multiply(x, product)
    raise LinearSolveError("multigrid stalled")
