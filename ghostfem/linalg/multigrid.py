"""GMRES preconditioned by geometric multigrid."""

import math

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.hierarchy import Level, hierarchy
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work
from ghostfem.linalg.krylov import gmres_cycle
from ghostfem.linalg.stencil import BlockStencil

_RESTART, _MOST_RESTARTS = 24, 4
_INSIDE = np.s_[:, 1:-1, 1:-1]


class MultigridSolver:
    """For matrices on the grid with lines x and y. Coarse operators are kept until `refresh`, or a slow solve."""

    def __init__(self, x: Floats, y: Floats, work: Work) -> None:
        self._lines, self._work = (x, y), work
        self._top: Level | None = None
        self._stale = True

    def refresh(self) -> None:
        self._stale = True

    def solve(self, matrix: BlockStencil, right_side: Floats, accuracy: Accuracy) -> Floats:
        if self._top is None or self._top.matrix is not matrix:
            self._top, self._stale = hierarchy(matrix, *self._lines), True
            self._vectors = [self._top.vector() for _ in range(4)]
            self._basis = np.empty((_RESTART, self._vectors[0].size))
        top, fresh = self._top, self._stale
        top.update(coarse_too=fresh)
        self._stale = False
        self._work.solves += 1
        b, metric, product, smoothed = self._vectors
        b[_INSIDE] = right_side
        np.square(accuracy.weights, out=metric[_INSIDE])

        def size(vector: Floats) -> float:
            return math.sqrt(np.vdot(vector, metric * vector))

        def operator(vector: Floats) -> Floats:
            top.multiply(vector.reshape(b.shape), product)
            top.cycle(product, smoothed)
            return smoothed.ravel()

        x, residual = top.vector(), b
        best, tighten = math.inf, 1.0
        for _ in range(_MOST_RESTARTS):
            top.cycle(residual, smoothed)
            start = size(smoothed)
            if not math.isfinite(start) or (fresh and start > best):
                break
            if start <= accuracy.tolerance and best == math.inf:
                x += smoothed
                error, count = 0.0, 0
            else:
                target = tighten * max(accuracy.tolerance, accuracy.reduction * min(start, best))
                change, error, count = gmres_cycle(operator, smoothed.ravel(), metric.ravel(), target, self._basis)
                x += change.reshape(x.shape)
            self._work.iterations += max(count, 1)
            top.multiply(x, product)
            residual = b - product
            allowed = max(accuracy.tolerance, accuracy.reduction * size(x))
            top.local_solve(residual, smoothed)
            if error <= 3 * allowed and size(smoothed) <= 3 * allowed:
                return x[_INSIDE]
            best, tighten = start, 0.1
            if not fresh:
                top.update(coarse_too=True)
                best, fresh = math.inf, True
        self._stale = True
        raise LinearSolveError("multigrid stalled")
