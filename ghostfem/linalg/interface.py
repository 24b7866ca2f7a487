"""What all linear solvers have in common."""

from dataclasses import dataclass

from ghostfem.arrays import Floats


class LinearSolveError(Exception):
    """The system was not solved."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """When an iterative solve may stop: once |weights * error| <= max(tolerance, reduction * |weights * solution|).

    The norm is the 2-norm, and `weights` has the solution's shape, (fields, nodes).
    """

    weights: Floats
    tolerance: float
    reduction: float = 1e-13


@dataclass
class Work:
    """Counts for the summary. An iteration is one multigrid cycle, and a fallback is a solve that it gave up."""

    solves: int = 0
    iterations: int = 0
    fallbacks: int = 0
