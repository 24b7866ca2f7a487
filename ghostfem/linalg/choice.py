"""Builds the linear solver that a case asks for."""

import psutil

from ghostfem.arrays import Floats
from ghostfem.linalg.direct import DirectSolver, factor_bytes
from ghostfem.linalg.interface import Accuracy, LinearSolveError, LinearSolver, Work
from ghostfem.linalg.multigrid import MultigridSolver
from ghostfem.linalg.stencil import BlockStencil


class AutomaticSolver:
    """Multigrid; after a stall, the direct solver until the next `refresh`, if its factors fit in memory."""

    def __init__(self, x: Floats, y: Floats, work: Work) -> None:
        self._multigrid, self._direct, self._work = MultigridSolver(x, y, work), DirectSolver(work), work
        self._stalled = False

    def refresh(self, *, hard: bool = False) -> None:
        self._multigrid.refresh()
        self._stalled = hard

    def solve(self, matrix: BlockStencil, right_side: Floats, accuracy: Accuracy) -> Floats:
        if not self._stalled:
            try:
                return self._multigrid.solve(matrix, right_side, accuracy)
            except LinearSolveError:
                if factor_bytes(matrix.shape, matrix.fields) > psutil.virtual_memory().available:
                    raise
                self._stalled = True
        self._work.fallbacks += 1
        return self._direct.solve(matrix, right_side, accuracy)


def linear_solver(name: str, x: Floats, y: Floats, work: Work) -> LinearSolver:
    if name == "direct":
        return DirectSolver(work)
    return MultigridSolver(x, y, work) if name == "multigrid" else AutomaticSolver(x, y, work)
