"""Chooses among the linear solvers."""

import ctypes
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.linalg.interface import FluxFormSolver, Work

if TYPE_CHECKING:
    from ghostfem.linalg.aggregation import Network
    from ghostfem.linalg.distributed import SharedNetwork

# In two dimensions, up to so many unknowns are solved for directly: on any grid, and on one whose cells differ much
# in shape, for which multigrid needs many levels.
_SMALL, _SMALL_IF_UNEVEN = 6_000, 40_000
_UNEVEN = 8.0  # the ratio of an axis' widest cell to its narrowest


def return_free_memory() -> None:
    """The GNU C library keeps what arrays of up to 32 MB leave behind, which on a vast grid comes to a tenth of all."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def is_direct(method: str, lines: Sequence[Floats], fields: int) -> bool:
    """Whether the solver for so many fields on a grid is one that factors its matrices, and takes indexed ones."""
    if len(lines) == 1 or method == "direct":
        return True
    widths = [np.diff(along) for along in lines]
    is_uneven = any(along.max() > _UNEVEN * along.min() for along in widths)
    unknowns = fields * np.prod([len(along) for along in lines])
    return method == "auto" and len(lines) == 2 and bool(unknowns <= (_SMALL_IF_UNEVEN if is_uneven else _SMALL))


def flux_form_solver(
    method: str, lines: Sequence[Floats], fixed: Bools, work: Work, network: "Network | SharedNetwork | None" = None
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
        from ghostfem.linalg.banded import BandedSolver

        return BandedSolver(fixed, work)
    if is_direct(method, lines, len(fixed)):
        from ghostfem.linalg.direct import DirectSolver

        return DirectSolver(tuple(len(along) for along in reversed(lines)), fixed, work)
    if len(lines) == 3 and network:
        return network.solver(fixed, work)
    from ghostfem.linalg.grid_solver import GridSolver

    return GridSolver(method, lines, fixed, work)
