"""What all linear solvers have in common."""

from dataclasses import dataclass, replace

from ghostfem.arrays import Floats


class LinearSolveError(Exception):
    """The system was not solved."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """When an iterative solve may stop: once |weights * error| <= max(tolerance, reduction * |weights * solution|).

    The norm is the 2-norm, and `weights` has the solution's shape, (fields, nodes). If the matrix `is_stiff`, a last
    sweep solves each node's own equations, in which an error that the norm allows would be multiplied hugely.
    """

    weights: Floats
    tolerance: float
    reduction: float = 1e-13
    is_stiff: bool = False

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
        for name, count in vars(other).items():
            vars(self)[name] += count
            vars(other)[name] = 0
