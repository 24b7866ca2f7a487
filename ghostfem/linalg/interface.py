"""What every linear solver offers."""

from dataclasses import dataclass
from typing import Protocol

from ghostfem.arrays import Floats
from ghostfem.linalg.stencil import BlockStencil


class LinearSolveError(Exception):
    """The system was not solved."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """An iterative solve may stop once the 2-norm of weights * error is below `tolerance`,
    or below `reduction` times that of the solution."""

    weights: Floats
    tolerance: float
    reduction: float = 1e-13


@dataclass
class Work:
    """Counts for the summary. An iteration is one multigrid cycle."""

    solves: int = 0
    iterations: int = 0
    fallbacks: int = 0


class LinearSolver(Protocol):
    def solve(self, matrix: BlockStencil, right_side: Floats, accuracy: Accuracy) -> Floats:
        """x with matrix x = right_side, both (fields, rows, columns); or raise LinearSolveError."""

    def refresh(self, *, hard: bool = False) -> None:
        """Drop what was kept from earlier matrices. Until then, later ones are taken to be similar.

        `hard` says that multigrid is expected to stall on them.
        """
