"""Spreads work over processes of our own, or over the ranks that mpiexec has started. `python -m` runs one worker."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from ghostfem.errors import SolveError

MAX_JOBS = 1_024
Result = TypeVar("Result")
# What a worker sends, each with a value.
_YIELDED, _DONE, _RAISED, _ENDED = range(4)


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


def over_processes(
    function: Callable[..., Iterator[Result]], tasks: Sequence[tuple[Any, ...]], jobs: int
) -> Iterator[Result]:
    """All that function(*task) yields, for each task, in the order in which it comes. Its errors are raised here.

    The processes end with this one, however it ends. If one of them dies, the others finish their work first.
    """
    waiting = deque(tasks)
    messages: SimpleQueue[tuple[subprocess.Popen[bytes], int, Any]] = SimpleQueue()

    def listen(process: subprocess.Popen[bytes]) -> None:
        for kind, value in _read(process.stdout):
            messages.put((process, kind, value))
        messages.put((process, _ENDED, None))

    busy, has_died = set(), False

    def hand_out(process: subprocess.Popen[bytes]) -> None:
        if waiting:
            busy.add(process)
            with suppress(OSError):  # it has died, which its listener will tell
                _write(process.stdin, (function, waiting.popleft()))

    with ExitStack() as running:
        processes = [running.enter_context(_started()) for _ in range(min(jobs, len(tasks)))]
        for process in processes:
            running.callback(_end, process)
            threading.Thread(target=listen, args=(process,), daemon=True).start()
        for process in processes:
            hand_out(process)
        while busy:
            process, kind, value = messages.get()
            if kind == _RAISED:
                raise value
            if kind == _YIELDED:
                yield value
                continue
            has_died |= kind == _ENDED and process in busy
            busy.discard(process)
            if kind == _DONE:
                hand_out(process)
    if has_died:
        raise SolveError("A job ended before its work was done, perhaps for want of memory. Use fewer.")


def _started() -> subprocess.Popen[bytes]:
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"GHOSTFEM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONPATH": paths}
    command = [sys.executable, "-P", "-m", "ghostfem.runs.workers"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _end(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin
    with suppress(OSError):
        process.stdin.close()
    process.wait()


def _write(pipe: IO[bytes] | None, message: Any) -> None:
    assert pipe
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _read(pipe: IO[bytes] | None) -> Iterator[Any]:
    """The messages, until the other end is closed. Only our own processes write to these pipes."""
    assert pipe
    with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)


def _load_libraries(*, is_thorough: bool) -> None:
    """On Windows, loading a compiled library deadlocks while a thread waits on standard input.

    Elsewhere those that only some cases need are left until then, since they take a second to load.
    """
    for library in ("ghostfem.runs.solve", "scipy.linalg", "scipy.sparse.linalg", "scipy.ndimage", "scipy.special"):
        import_module(library)
    if is_thorough:
        for library in ("scipy.interpolate", "scipy.sparse.csgraph", "scipy.spatial", "pyamg", "PIL.Image", "tifffile"):
            import_module(library)
        import_module("numba").njit(lambda: 0)()  # it loads the rest of itself when it first compiles


def _work(*, is_on_windows: bool = sys.platform == "win32") -> None:
    """Takes tasks from standard input, and ends at once when that is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # What a library prints must not get among the messages, nor what it starts read the tasks.
    replies, orders = os.fdopen(os.dup(1), "wb"), os.fdopen(os.dup(0), "rb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    _load_libraries(is_thorough=is_on_windows)
    tasks: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        try:
            for task in _read(orders):
                tasks.put(task)
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, arguments = tasks.get()
        try:
            for value in function(*arguments):
                _write(replies, (_YIELDED, value))
            _write(replies, (_DONE, None))
        except (Exception, KeyboardInterrupt) as error:
            vars(error).pop("solution", None)
            _write(replies, (_RAISED, error))


if __name__ == "__main__":
    _work()
