"""Chooses among the linear solvers. Each takes a matrix by `load`, and then any number of right sides by `solve`."""

import ctypes
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.linalg.flux_form import FluxFormMatrix, FluxFormVector
from ghostfem.linalg.interface import Accuracy, Work

if TYPE_CHECKING:
    from ghostfem.linalg.aggregation import Network


class FluxFormSolver(Protocol):
    """Solves with a `FluxFormMatrix`, real or complex. Vectors have the shape (fields, nodes)."""

    def refresh(self, *, hard: bool = False) -> None:
        """Drop what was kept from earlier matrices. Until then, later ones are taken to be similar.

        `hard` says that multigrid is expected to stall on them.
        """

    def release(self) -> None:
        """Give back what memory it can of the loaded matrix. The next call must be `load`."""

    def load(self, matrix: FluxFormMatrix, units: Floats) -> None:
        """Take a matrix. Its solutions, divided by `units`, should be smooth and of like size."""

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        """x with matrix x = right_side, or raise LinearSolveError."""


def return_free_memory() -> None:
    """The GNU C library keeps what arrays of up to 32 MB leave behind, which on a vast grid comes to a tenth of all."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def flux_form_solver(
    method: str, lines: Sequence[Floats], fixed: Bools, work: Work, network: "Network | None" = None
) -> FluxFormSolver:
    """The solver for a grid.

    Args:
        method: "auto", "multigrid" or "direct". In one dimension all three are the banded solver.
        lines: The grid lines of each axis, x first.
        fixed: (fields, nodes): the unknowns that are zero in every solution, and whose equations are dropped.
        work: Where to count.
        network: The edges of a grid that shapes cut. In three dimensions, multigrid follows them.
    """
    if len(lines) == 1:
        from ghostfem.linalg.chain import ChainSolver

        return ChainSolver(fixed, work)
    if len(lines) == 3 and network and method != "direct":
        from ghostfem.linalg.algebraic import AlgebraicSolver

        return AlgebraicSolver(network, fixed, work)
    from ghostfem.linalg.grid_solver import GridSolver

    return GridSolver(method, lines, fixed, work)
