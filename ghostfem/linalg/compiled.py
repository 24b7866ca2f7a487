"""How hot loops are compiled, and how they are spread over cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from math import prod
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Below this many nodes a strip, handing work to a thread costs more than it saves.
_NODES_A_STRIP = 15_000
_LAYERS_A_STRIP = 8


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk. Division by zero gives inf, as in numpy."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written, so each run compiles
        return cast(Function, numba.njit(**options)(function))


def thread_count() -> int:
    """GHOSTFEM_THREADS, or the cores at hand up to four: beyond that, memory bandwidth is the limit."""
    asked = os.environ.get("GHOSTFEM_THREADS", "")
    if asked.isdecimal():
        return max(1, int(asked))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(4, cores)


def strips_of(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Ranges of a grid's lines, one for each thread that is worth using."""
    worth_using = min(prod(shape) // _NODES_A_STRIP, shape[0] // _LAYERS_A_STRIP)
    count = max(1, min(thread_count(), worth_using))
    lines = prod(shape[:-1])
    return list(pairwise(lines * strip // count for strip in range(count + 1)))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor()


def over_strips(function: Callable[..., None], strips: list[tuple[int, int]], *arguments: Any) -> None:
    """Call function(*arguments, first_line, end_line) for all strips at once."""
    others = [_pool(os.getpid()).submit(function, *arguments, *strip) for strip in strips[1:]]
    function(*arguments, *strips[0])
    for other in others:
        other.result()
