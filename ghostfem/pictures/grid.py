"""Pictures of the discretisation: the cut grid with its node classes, or a body-fitted mesh."""

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ghostfem.arrays import Bools, Floats
from ghostfem.errors import CaseError
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.pictures.style import Unit, new_figure, unit_for
from ghostfem.results.solution import Solution

_CLOSE_UP_CELLS = 16
_MOST_MARKED_NODES = 2_000


def grid_of(solution: Solution) -> Figure:
    unit = unit_for(solution.case, "length", solution.case.domain.size)
    if solution.summary["solver"] == "ghostfem":
        with suppress(CaseError):  # a shape that was a Python function is not stored
            return node_classes(CutGrid.of(solution.case), unit)
    figure = new_figure(7, 7)
    axes = figure.add_subplot(xlabel=unit.label("x"), ylabel=unit.label("y"), title="mesh")
    axes.triplot(*solution.points.T / unit.size, solution.mesh.as_triangles(), linewidth=0.3, color="0.3")
    _set_aspect(axes, np.ptp(solution.points, axis=0))
    return figure


def node_classes(cut: CutGrid, unit: Unit) -> Figure:
    """The whole box, and a close-up of a wall."""
    figure = new_figure(11.5, 6)
    whole, close = figure.subplots(1, 2)
    rows, columns = cut.grid.shape
    draw_cut_grid(whole, cut, unit, np.s_[:rows, :columns], f"{columns - 1} × {rows - 1} cells")
    draw_cut_grid(close, cut, unit, window_near_wall(cut), "close-up")
    figure.legend(*close.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def window_near_wall(cut: CutGrid, cells: int = _CLOSE_UP_CELLS) -> tuple[slice, slice]:
    ghosts = np.argwhere(cut.ghost)
    middle = np.zeros(2, int)
    if len(ghosts):
        middle = ghosts.mean(axis=0).round().astype(int)
        if np.ptp(ghosts, axis=0).max() > cells:
            middle = ghosts[np.abs(ghosts - middle).sum(axis=1).argmin()]
    j, i = np.maximum(0, np.minimum(middle - cells // 2, np.array(cut.grid.shape) - cells - 1))
    return np.s_[j : j + cells + 1, i : i + cells + 1]


def draw_cut_grid(axes: Axes, cut: CutGrid, unit: Unit, window: tuple[slice, slice], title: str) -> None:
    x, y = cut.grid.x[window[1]] / unit.size, cut.grid.y[window[0]] / unit.size
    whole = cut.whole[window][: len(y) - 1, : len(x) - 1]
    axes.pcolormesh(x, y, np.ma.masked_equal(whole, False), cmap="Blues", vmin=0, vmax=7)
    axes.add_collection(PolyCollection(list(cut.polygons.place(cut.polygons.local) / unit.size), facecolor="#a9cbe8"))
    thickness = min(0.5, 25 / max(len(x), len(y)))
    axes.vlines(x, y[0], y[-1], color="0.55", linewidth=thickness)
    axes.hlines(y, x[0], x[-1], color="0.55", linewidth=thickness)
    walls = [cut.segments[name] for name in cut.region.names]
    lines = [ends for wall in walls for ends in wall.place(wall.local) / unit.size]
    axes.add_collection(LineCollection(lines, color="black", linewidth=1.2, label="wall" if lines else None))
    if len(x) * len(y) <= _MOST_MARKED_NODES:
        classes: dict[str, tuple[Bools, dict[str, Any]]] = {
            "liquid node": (cut.liquid, {"color": "#1f5fa8"}),
            "ghost node": (cut.ghost & ~cut.snapped, {"edgecolor": "#c62828", "facecolor": "white"}),
            "ghost node, snapped": (cut.ghost & cut.snapped, {"color": "#ef8f00", "marker": "D"}),
            "inactive node": (~cut.active, {"color": "0.45", "marker": "x"}),
        }
        for label, (marked, look) in classes.items():
            j, i = np.nonzero(marked[window])
            axes.scatter(x[i], y[j], min(24, 8000 / marked[window].size), label=label, zorder=3, clip_on=False, **look)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), xlabel=unit.label("x"), ylabel=unit.label("y"), title=title)
    _set_aspect(axes, np.array([x[-1] - x[0], y[-1] - y[0]]))


def _set_aspect(axes: Axes, extent: Floats) -> None:
    axes.set_box_aspect(float(np.clip(extent[1] / extent[0], 0.25, 4)))
