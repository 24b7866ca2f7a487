"""Spreads work over processes of our own, or over the ranks that mpiexec has started."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from ghostfem.case.points import SweepPoint
from ghostfem.errors import CaseError
from ghostfem.runs.in_folder import GO_ON

MAX_JOBS = 1_024
Result = TypeVar("Result")


def mpi_world() -> Any:
    """The communicator if this process is one of several under mpiexec, else None."""
    if max(int(os.environ.get(name, 1)) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")) == 1:
        return None
    try:
        from mpi4py import MPI
    except ImportError:
        raise CaseError("running under mpiexec needs mpi4py; install it, or use --jobs") from None
    return MPI.COMM_WORLD


def together(world: Any, action: Callable[[], Result]) -> Result:
    """Run an action on each rank, if there is a `world`. An error on one is raised on all, so that none waits."""
    if world is None:
        return action()
    try:
        result, failure = action(), None
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    for failure in filter(None, world.allgather(failure)):  # noqa: B020
        raise failure
    return result


def shares_of(points: Sequence[SweepPoint], count: int) -> list[list[SweepPoint]]:
    """Steady states stay beside their neighbours. Runs in time are dealt out, since their cost drifts along a sweep."""
    if points and not points[0].case.time.steady:
        return [list(points[first::count]) for first in range(count)]
    return [list(points[len(points) * part // count : len(points) * (part + 1) // count]) for part in range(count)]


def over_processes(out: Path, shares: Sequence[Sequence[SweepPoint]], checkpoint_seconds: float) -> Iterator[int]:
    """Yields the index of each point that is done. The processes end with this one, however it ends."""
    done: SimpleQueue[str] = SimpleQueue()

    def listen(process: subprocess.Popen[str]) -> None:
        for line in process.stdout or ():
            done.put(line)
        done.put("")

    paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"GHOSTFEM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONPATH": paths}
    command = [sys.executable, "-P", "-m", "ghostfem.sweeping.share", str(out)]
    with ExitStack() as running:
        for share in shares:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
            )
            running.callback(_end, process)
            print(
                json.dumps({"points": [p.index for p in share], "seconds": checkpoint_seconds}),
                file=process.stdin,
                flush=True,
            )
            threading.Thread(target=listen, args=(process,), daemon=True).start()
        try:
            for _ in shares:
                yield from map(int, iter(done.get, ""))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"stopped before the last point; {GO_ON}") from None


def _end(process: subprocess.Popen[str]) -> None:
    assert process.stdin
    process.stdin.close()
    process.wait()
