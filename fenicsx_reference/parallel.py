"""Reductions over ranks, and errors that reach every rank."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ghostfem.errors import CaseError, SolveError


def reduce(comm: MPI.Comm, local: ArrayLike, operation: MPI.Op = MPI.SUM) -> Any:
    """An array of the same shape, combined entry by entry over the ranks."""
    combined = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, combined, operation)
    return combined


@contextmanager
def together(comm: MPI.Comm, *, is_long: bool = False) -> Iterator[None]:
    """If the block meets bad input or a file error on any rank, raise on all. It must not communicate.

    Every CaseError and SolveError in this package is thus raised on all ranks at once, so they can end in order.
    If the block `is_long` on some ranks, the others sleep, where MPI would keep them busy.
    """
    problem: BaseException | None = None
    try:
        yield
    except (CaseError, SolveError, KeyboardInterrupt) as error:
        problem = error
    except OSError as error:
        problem = SolveError(str(error))
    if is_long:
        all_done = comm.Ibarrier()
        while not all_done.Test():
            time.sleep(0.01)
    for found in comm.allgather(problem):
        if found:
            raise found
