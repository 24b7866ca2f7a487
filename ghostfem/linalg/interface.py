"""What all linear solvers have in common."""

from dataclasses import dataclass, replace

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.linalg.indexed import Matrix

NOTHING: Floats = np.empty(0)


class LinearSolveError(Exception):
    """The system was not solved."""


@dataclass(eq=False, slots=True)
class Accuracy:
    """When an iterative solve may stop: once |weights * error| <= max(tolerance, reduction * |weights * solution|).

    The norm is the 2-norm, and `weights` has the solution's shape, (fields, nodes). If the matrix `is_stiff`, a last
    sweep solves each node's own equations, in which an error that the norm allows would be multiplied hugely. If
    it `is_symmetric` and positive definite, with its columns times their units, conjugate gradients may be used.
    """

    weights: Floats
    tolerance: float
    reduction: float = 1e-13
    is_stiff: bool = False
    rows_cancel: bool = False  # as a fast reaction's or a neutral liquid's huge terms do, if no row is scaled
    is_symmetric: bool = False

    def precisely(self, reduction: float) -> "Accuracy":
        """For a solution of unknown size."""
        return replace(self, tolerance=0.0, reduction=reduction)


@dataclass
class Work:
    """Counts for the summary. An iteration is one multigrid cycle, and a fallback is a solve that it gave up."""

    solves: int = 0
    iterations: int = 0
    fallbacks: int = 0

    def take_from(self, other: "Work") -> None:
        """Move the other's counts to this one."""
        self.solves += other.solves
        self.iterations += other.iterations
        self.fallbacks += other.fallbacks
        other.solves = other.iterations = other.fallbacks = 0


class FluxFormSolver:
    """Takes a real or complex matrix by `load`, and then any number of right sides. Vectors are (fields, nodes).

    Attributes:
        is_exact: Whether it leaves only round-off, whatever accuracy is asked for.
        kept: What it would hand from one step to the next. A checkpoint holds that, so that a run resumes exactly.
    """

    is_exact = False
    kept: Numbers = NOTHING

    def refresh(self, *, hard: bool = False, kept: Numbers = NOTHING) -> None:
        """Drop what was made of earlier matrices, but for `kept`. Until then, later ones are taken to be similar.

        `hard` says that multigrid is expected to stall on them.
        """

    def release(self) -> None:
        """Give back what memory it can of the loaded matrix. The next call must be `load`."""

    def load(self, matrix: Matrix, units: Floats) -> None:
        """Take a matrix. Its solutions, divided by `units`, should be smooth and of like size."""
        raise NotImplementedError

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        """x with matrix x = right_side, or raise LinearSolveError."""
        raise NotImplementedError
