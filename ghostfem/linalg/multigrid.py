"""GMRES preconditioned by geometric multigrid."""

import math

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.hierarchy import hierarchy
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.krylov import gmres_cycle
from ghostfem.linalg.stencil import BlockStencil

_RESTART, _MOST_RESTARTS = 24, 4
# A cycle that converges more slowly, over more than a few iterations, also misjudges the error that it leaves.
_SLOWEST_RATE, _FEW = 0.62, 10
_INSIDE = np.s_[:, 1:-1, 1:-1]


class MultigridSolver:
    """For matrices on the grid with lines x and y. Coarse operators are kept until `refresh`, or a slow solve."""

    def __init__(self, x: Floats, y: Floats, work: Work) -> None:
        self._lines, self._work = (x, y), work
        self._matrix: BlockStencil | None = None
        self.refresh()

    def refresh(self, *, hard: bool = False) -> None:
        self._stale, self._trusted = True, False

    def solve(self, matrix: BlockStencil, right_side: Floats, accuracy: Accuracy) -> Floats:
        if matrix is not self._matrix:
            self._matrix, self._top = matrix, hierarchy(matrix, *self._lines)
            self._b, self._metric, self._product, self._smoothed = (self._top.vector() for _ in range(4))
            self._basis = np.empty((_RESTART + 1, self._b.size))
            self.refresh()
        top, fresh, smoothed = self._top, self._stale, self._smoothed
        top.update(coarse_too=fresh)
        self._stale = False
        self._work.solves += 1
        self._b[_INSIDE] = right_side
        np.square(accuracy.weights, out=self._metric[_INSIDE])

        x, size, residual, best = top.vector(), 0.0, self._b, math.inf
        for restart in range(_MOST_RESTARTS):
            top.cycle(residual, smoothed)
            start = self._size(smoothed)
            if not start < (best if fresh else math.inf):
                break
            target = max(accuracy.tolerance, accuracy.reduction * (size or start)) / (10 if restart else 1)
            if start == 0 or (start <= target and not restart):
                change, error, count = smoothed, start, 0
            else:
                change, error, count = gmres_cycle(
                    self._operator, smoothed.ravel(), start, self._metric.ravel(), target, self._basis
                )
            x += change.reshape(x.shape)
            self._work.iterations += count + 1
            if fresh and count >= _FEW and not error < _SLOWEST_RATE**count * start:
                break
            size = self._size(x)
            allowed = 3 * max(accuracy.tolerance, accuracy.reduction * size)
            # A cycle whose first answer was nearly right can be believed. Any other is checked by the true residual.
            if count or restart:
                self._trusted = not restart and count < _FEW and size / 2 < start < 2 * size
            if self._trusted and error <= allowed:
                return x[_INSIDE]
            top.multiply(x, self._product)
            residual = self._b - self._product
            top.local_solve(residual, smoothed)
            if error <= allowed and self._size(smoothed) <= allowed:
                return x[_INSIDE]
            best = start
            if not fresh:
                top.update(coarse_too=True)
                best, fresh = math.inf, True
        self.refresh()
        raise LinearSolveError("multigrid stalled")

    def _size(self, vector: Floats) -> float:
        return math.sqrt(np.vdot(vector, np.multiply(self._metric, vector, out=self._product)))

    def _operator(self, vector: Floats) -> Floats:
        self._top.multiply(vector.reshape(self._b.shape), self._product)
        self._top.cycle(self._product, self._smoothed)
        return self._smoothed.ravel()
