"""The ranks that a launcher has started, and how they share sums and failures.

Each exchange begins with the same kind of message. A rank that has failed sends its error in place of that, so the
others raise it too, whatever they were waiting for.
"""

import os
import sys
import threading
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ghostfem.errors import CaseError
from ghostfem.machine import cores_at_hand, launched_size
from ghostfem.ranks import Ranks, Value

_SHORT = 1_000  # entries. A longer array is summed by MPI itself.
_PATIENCE = 120.0  # seconds for which a rank that has failed waits for the others
_MOST_SAMPLES = 200_000


def mpi_world(*, even_of_one: bool = False) -> Any:
    """The communicator if this process is one of several under mpiexec or srun, else None."""
    size = launched_size()
    if size == 0 or (size == 1 and not even_of_one):
        return None
    local = os.environ.get("MPI_LOCALNRANKS", "")
    if local.isdecimal() and int(local) > cores_at_hand():  # MPICH's ranks would spin on each other's cores
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    try:
        from mpi4py import MPI
    except ImportError:
        if size == 1 or (size is None and os.environ["PMIX_RANK"] == "0"):
            return None
        raise CaseError("running under mpiexec or srun needs mpi4py; install it, or start one process") from None
    world = MPI.COMM_WORLD
    if size and world.size != size:
        raise CaseError(
            f"{size} processes were started, but MPI joins {world.size}. Use the mpiexec that belongs to mpi4py's "
            "MPI, or tell srun its kind, as in --mpi=pmix or --mpi=pmi2"
        )
    return world if world.size > 1 or even_of_one else None


def started_petsc() -> Any:
    """petsc4py's PETSc, which leaves the signals to us: SIGTERM asks for a checkpoint, and is no crash."""
    import petsc4py

    petsc4py.init([sys.argv[0], "-no_signal_handler", "-options_left", "0"])
    from petsc4py import PETSc

    return PETSc


@dataclass(frozen=True)
class _Failure:
    error: BaseException


class MpiRanks(Ranks):
    """Those of a communicator."""

    def __init__(self, world: Any) -> None:
        self.world = world
        self.count, self.rank = world.size, world.rank

    def gather(self, value: Value) -> list[Value]:
        messages = self.world.allgather((_caller(), value))
        for _, other in messages:
            if isinstance(other, _Failure):
                raise _shared(other.error)
        if len(callers := {caller for caller, _ in messages}) > 1:
            raise _shared(RuntimeError(f"the ranks have taken different branches, to {sorted(callers)}"))
        return [other for _, other in messages]

    def agreed(self, error: BaseException) -> BaseException:
        """The others may be stuck inside a library. If they do not answer in time, all are ended by force."""
        if getattr(error, "is_shared", False):
            return error

        def abort() -> None:
            print(f"error: on rank {self.rank}: {str(error) or type(error).__name__}", file=sys.stderr, flush=True)
            self.world.Abort(1)

        timer = threading.Timer(_PATIENCE, abort)
        timer.daemon = True
        timer.start()
        vars(error).pop("solution", None)
        is_plain = type(error).__module__ in ("builtins", "ghostfem.errors", "ghostfem.runs.stopping")
        sent = (
            error if is_plain else MemoryError(error) if isinstance(error, MemoryError) else RuntimeError(repr(error))
        )
        messages = self.world.allgather(("", _Failure(sent)))
        timer.cancel()
        rank, first = next((rank, one.error) for rank, (_, one) in enumerate(messages) if isinstance(one, _Failure))
        return _shared(error if rank == self.rank else first)

    def sum(self, values: Value) -> Value:
        return self._reduced(np.add, "SUM", values)

    def max(self, values: Value) -> Value:
        return self._reduced(np.maximum, "LOR" if np.asarray(values).dtype == bool else "MAX", values)

    def min(self, values: Value) -> Value:
        return self._reduced(np.minimum, "LAND" if np.asarray(values).dtype == bool else "MIN", values)

    def any(self, truth: Any) -> bool:
        return any(self.gather(bool(truth)))

    def _reduced(self, operation: np.ufunc, name: str, values: Any) -> Any:
        if np.size(values) <= _SHORT:
            return reduce(operation, self.gather(values))
        from mpi4py import MPI

        self.gather(None)
        result = np.array(values, order="C")
        self.world.Allreduce(MPI.IN_PLACE, result, getattr(MPI, name))
        return result

    def swap(self, lower: Value, upper: Value) -> tuple[Value | None, Value | None]:
        from mpi4py import MPI

        self.gather(None)
        before = self.rank - 1 if self.rank else MPI.PROC_NULL
        after = self.rank + 1 if self.rank + 1 < self.count else MPI.PROC_NULL
        return self.world.sendrecv(upper, after, source=before), self.world.sendrecv(lower, before, source=after)

    def quantile(self, values: np.ndarray, share: float) -> float:
        """Of very many entries, an even sample stands for all."""
        step = 1 + self.sum(len(values)) // _MOST_SAMPLES
        return super().quantile(self.joined(values[::step]), share)

    def on_this_machine(self) -> int:
        from mpi4py import MPI

        name = MPI.Get_processor_name()
        return self.gather(name).count(name)


def _shared(error: BaseException) -> BaseException:
    """Marked as known to all ranks."""
    vars(error)["is_shared"] = True
    return error


def _caller() -> str:
    """The line that has asked for an exchange."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals["__name__"] in (__name__, Ranks.__module__):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}"
