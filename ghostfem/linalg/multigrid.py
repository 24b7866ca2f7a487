"""GMRES preconditioned by geometric multigrid."""

import math
from collections.abc import Sequence

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.linalg.hierarchy import hierarchy
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.krylov import gmres_cycle
from ghostfem.linalg.stencil import BlockStencil

_RESTART = 24
_MOST_RESTARTS = 4
# A cycle that converges more slowly, over more than a few iterations, also misjudges the error that it leaves.
_SLOWEST_RATE = 0.62
_FEW_ITERATIONS = 10


class MultigridSolver:
    """For matrices on the grid with these lines. Coarse operators are kept until `refresh`, or a slow solve."""

    def __init__(self, lines: Sequence[Floats], work: Work) -> None:
        self._lines = lines
        self._work = work
        self._built_for: BlockStencil | None = None
        self.refresh()

    def refresh(self) -> None:
        self._coarse_is_stale = True
        self._is_trusted = False

    def load(self, matrix: BlockStencil) -> None:
        self._matrix = matrix
        self._smoother_is_stale = True

    def solve(self, right_side: Numbers, accuracy: Accuracy) -> Numbers:
        if self._matrix is not self._built_for:
            self._build()
        is_fresh = self._coarse_is_stale
        if is_fresh or self._smoother_is_stale:
            self._top.update(coarse_too=is_fresh)
        self._coarse_is_stale = self._smoother_is_stale = False
        self._work.solves += 1
        inside = self._top.inside
        self._b[inside] = right_side
        np.square(accuracy.weights, out=self._metric[inside])
        solution = self._iterate(accuracy, is_fresh)
        if solution is None:
            self._built_for = None  # its work space may hold NaN
            raise LinearSolveError("multigrid stalled")
        if accuracy.is_stiff:
            self._top.multiply(solution, self._product)
            self._top.local_solve(self._b - self._product, self._smoothed)
            solution += self._smoothed
        return solution[inside]

    def _build(self) -> None:
        self._built_for = self._matrix
        self._top = top = hierarchy(self._matrix, self._lines)
        self._b = top.vector()
        self._product = top.vector()
        self._smoothed = top.vector()
        self._metric = np.zeros(self._b.shape)
        self._basis = np.empty((_RESTART + 1, self._b.size), self._b.dtype)
        self.refresh()

    def _iterate(self, accuracy: Accuracy, is_fresh: bool) -> Numbers | None:
        """Restarted GMRES, or None if it stalls. `is_fresh` says that the coarse operators are this matrix's."""
        top, smoothed = self._top, self._smoothed
        x = top.vector()
        residual = self._b
        size = 0.0
        best_start = math.inf
        for restart in range(_MOST_RESTARTS):
            top.cycle(residual, smoothed)
            start = self._size(smoothed)
            if not start < best_start:
                return None
            target = max(accuracy.tolerance, accuracy.reduction * (size or start)) / (10 if restart else 1)
            if start == 0 or (start <= target and not restart):
                change, error, count = smoothed, start, 0
            else:
                metric = self._metric.ravel()
                change, error, count = gmres_cycle(self._operator, smoothed.ravel(), start, metric, target, self._basis)
            x += change.reshape(x.shape)
            self._work.iterations += count + 1
            is_slow = count >= _FEW_ITERATIONS and not error < _SLOWEST_RATE**count * start
            if is_fresh and is_slow:
                return None
            size = self._size(x)
            allowed = 3 * max(accuracy.tolerance, accuracy.reduction * size)
            # A cycle whose first answer was nearly right can be believed. Any other is checked by the true residual.
            if count or restart:
                self._is_trusted = not restart and count < _FEW_ITERATIONS and size / 2 < start < 2 * size
            if self._is_trusted and error <= allowed:
                return x
            top.multiply(x, self._product)
            residual = self._b - self._product
            top.local_solve(residual, smoothed)
            if error <= allowed and self._size(smoothed) <= allowed:
                return x
            if is_fresh:
                best_start = start
            else:
                top.update(coarse_too=True)
                is_fresh = True
        return None

    def _size(self, vector: Numbers) -> float:
        weighted = np.multiply(self._metric, vector, out=self._product)
        return math.sqrt(np.vdot(vector, weighted).real)

    def _operator(self, vector: Numbers) -> Numbers:
        self._top.multiply(vector.reshape(self._b.shape), self._product)
        self._top.cycle(self._product, self._smoothed)
        return self._smoothed.ravel()
