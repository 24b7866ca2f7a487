"""How hot loops are compiled, and how they are spread over cores."""

import ast
import hashlib
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ghostfem.machine import cores_at_hand, launched_size

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

# Below this many nodes a strip, handing work to a thread costs more than it saves.
_NODES_A_STRIP = 15_000
_LAYERS_A_STRIP = 8
_IMPORT = re.compile(r"(?m)^ *((?:from \S+ )?import (?:\([^)]*\)|.*))")


class _Notice(event.Listener):
    """Says once why a run pauses. Code that is loaded from the disk makes no such event."""

    is_given = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.is_given and compiling.data["dispatcher"].py_func.__module__.startswith("ghostfem."):
            self.is_given = True
            logging.getLogger("ghostfem").warning(
                "ghostfem is compiling the code that this run needs, for up to a minute. Later runs start at once."
            )

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk. Division by zero gives inf, as in numpy."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    source = Path(function.__code__.co_filename)
    try:
        # numba watches only the function's own file, though it compiles in constants and kernels from others.
        # It names the stored code after the function, so the name is made to stand for all of those sources.
        digest = _digest_of_sources(source, function.__module__)
        function.__qualname__ += f"_{digest}"
        compiled = numba.njit(cache=True, **options)(function)
    except (OSError, RuntimeError):  # there is no source, or no folder can be written, so each run compiles
        return cast(Function, numba.njit(**options)(function))
    if hasattr(compiled, "stats"):  # not under NUMBA_DISABLE_JIT
        _remove_stale_code(Path(compiled.stats.cache_path), source.stem, digest)
    return cast(Function, compiled)


@cache
def _digest_of_sources(source: Path, module: str) -> str:
    """A hash of a module's file, and of every file of its package that it imports, directly or through others."""
    root = source.parents[module.count(".") + (source.stem == "__init__")]
    package = module.partition(".")[0]
    found = {source}
    waiting = [source]
    while waiting:
        new = _imported_files(waiting.pop(), root, package) - found
        found |= new
        waiting += new
    digest = hashlib.sha256()
    for path in sorted(found):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]


@cache
def _imported_files(source: Path, root: Path, package: str) -> frozenset[Path]:
    """The files of the package, which lies in the folder `root`, that one of them imports."""
    files = []
    for parts in _imported_names(source, root):
        if parts[0] == package:
            path = root.joinpath(*parts)
            files += [path.with_suffix(".py"), path / "__init__.py"]
    return frozenset(file for file in files if file.is_file())


def _imported_names(source: Path, root: Path) -> Iterator[list[str]]:
    """The parts of each full name that a file imports. Not all of them are modules."""
    for node in _import_statements(source):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = list(source.relative_to(root).parts[: -node.level]) if node.level else []
            parts += node.module.split(".") if node.module else []
            yield parts
            yield from ([*parts, alias.name] for alias in node.names)


def _import_statements(source: Path) -> Iterator[ast.stmt]:
    """Parsing whole files would add half a second to each start."""
    for line in _IMPORT.findall(source.read_text("utf-8")):
        with suppress(SyntaxError):  # it was a line of a docstring
            yield from ast.parse(line).body


@cache
def _remove_stale_code(folder: Path, module: str, digest: str) -> None:
    """Delete what was compiled from other versions of a module's sources."""
    for path in folder.glob(f"{module}.*.nb[ic]"):
        if digest not in path.name:
            with suppress(OSError):  # another process was first, or the file is another user's
                path.unlink()


def thread_count() -> int:
    """GHOSTFEM_THREADS, or the cores at hand up to four: beyond that, memory bandwidth is the limit. A rank has one."""
    asked = os.environ.get("GHOSTFEM_THREADS", "")
    if asked.isdecimal():
        return max(1, int(asked))
    return 1 if launched_size() not in (0, 1) else min(4, cores_at_hand())


def strips_of(shape: tuple[int, ...], fewest_nodes: int | None = None) -> list[tuple[int, int]]:
    """Ranges of a grid's lines, one for each thread that is worth using."""
    worth_using = min(prod(shape) // (fewest_nodes or _NODES_A_STRIP), shape[0] // _LAYERS_A_STRIP)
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


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item], nodes: int) -> list[Result]:
    """The function of each item, on threads if each works on so many nodes that this is worth it."""
    first, *others = items = list(items)
    if nodes < 2 * _NODES_A_STRIP or thread_count() == 1:
        return [function(item) for item in items]
    started = [_pool(os.getpid()).submit(function, item) for item in others]
    return [function(first), *(future.result() for future in started)]
