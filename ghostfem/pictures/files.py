"""Draws a result folder's pictures into it."""

import multiprocessing
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from ghostfem.pictures.choice import drawings_of
from ghostfem.pictures.export import PRINT_DPI, Export, resolution
from ghostfem.pictures.fields import animation, still
from ghostfem.results.folder import Folder
from ghostfem.results.reader import load_solution

_MOST_POINTS_TO_FORK = 100_000
_ANIMATION = "animation.gif"

Painting = Callable[[], bytes]
_paintings: dict[str, Painting] = {}  # of a forked process


def draw_into(folder: str | Path, export: Export, processes: int = 1) -> list[Path]:
    """Further `processes` are forked only where that is safe and cheap."""
    solution = load_solution(folder)
    paintings: dict[str, Painting] = {
        f"{name}.{export.format}": partial(_exported, draw, export) for name, draw in drawings_of(solution).items()
    }
    names = list(paintings)
    if not solution.case.sweep and "fields.png" in names:
        names.insert(names.index("fields.png") + 1, _ANIMATION)
        if not solution.case.time.steady:
            paintings = {_ANIMATION: partial(animation, solution)} | paintings  # it takes longest
    target = Folder(folder)
    target.check_free(names, force=True)

    may_fork = sys.platform == "linux" and threading.active_count() == 1 and "vtkmodules" not in sys.modules
    is_small = len(solution.points) <= _MOST_POINTS_TO_FORK and export.dpi <= PRINT_DPI
    if processes > 1 and may_fork and is_small:
        fork = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(min(processes, len(paintings)), fork, _paintings.update, (paintings,)) as pool:
            contents = dict(zip(paintings, pool.map(_paint, paintings), strict=True))
    else:
        contents = {name: paint() for name, paint in paintings.items()}
    return [target.write(name, contents.get(name) or still(contents["fields.png"])) for name in names]


def _exported(draw: Callable[[], Figure], export: Export) -> bytes:
    with resolution(export.dpi):
        return export.content(draw())


def _paint(name: str) -> bytes:
    return _paintings[name]()
