"""Pictures of the discretisation: cell widths, the cut grid with its node classes, or a body-fitted mesh."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ghostfem.arrays import Bools, Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Grid
from ghostfem.pictures.distance_axis import distance_axis
from ghostfem.pictures.lines import line_through
from ghostfem.pictures.places import (
    MOST_ASPECT,
    Window,
    live_axes,
    refined_place,
    refined_window,
    refinements,
    whole_window,
)
from ghostfem.pictures.style import axis_units, chart_grid, coordinate_name, new_figure, set_logarithmic
from ghostfem.results.readable import Unit, unit_for
from ghostfem.results.solution import Solution

# The rows and the columns of nodes that a panel shows.
Nodes = tuple[slice, slice]

_CLOSE_UP_CELLS = 16
_MOST_MARKED_NODES = 2_000
_MOST_MARKED_CELLS = 300


def grid_of(solution: Solution) -> Figure:
    """The picture that suits the solution's dimension and solver."""
    case = solution.case
    is_ours = solution.summary["solver"] == "ghostfem"
    is_plane = case.domain.dimension == 2
    if not is_plane or (is_ours and len(live_axes(solution)) == 1):
        return cell_widths(solution)
    if is_ours:
        with suppress(CaseError):  # a shape that was a Python function is not stored
            cut = CutGrid.of(case)
            if refinements(case.domain):
                return node_classes(case, cut, (refined_window(solution), refined_place(solution).middle))
            return node_classes(case, cut)
    return _mesh(solution)


def cell_widths(solution: Solution) -> Figure:
    """The width of the cells against their position, along each live axis."""
    case = solution.case
    live = live_axes(solution)
    grid = Grid.of(case.domain)
    figure, charts = chart_grid(len(live))
    for chart, axis in zip(charts, live, strict=True):
        line = line_through(solution, axis, whole_window(solution).middle)
        distance = distance_axis(line, solution.times[-1:])
        middles = (grid.lines[axis][:-1] + grid.lines[axis][1:]) / 2
        widths = grid.widths[axis]
        unit = unit_for(case, "length", np.median(widths))
        marker = "." if len(widths) <= _MOST_MARKED_CELLS else ""
        chart.plot(distance.positions(middles), widths / unit.size, marker=marker, markersize=4, linewidth=0.8)
        if widths.max() > 10 * widths.min():
            set_logarithmic(chart)
        else:
            chart.set_ylim(0, 1.2 * widths.max() / unit.size)
        chart.set_ylabel(unit.label("cell width"))
        chart.set_title(f"{len(widths)} cells along {coordinate_name(case, axis)}")
        distance.apply(chart)
    return figure


def node_classes(case: Case, cut: CutGrid, refined: tuple[Window, Floats] | None = None) -> Figure:
    """The whole box in 2D, and a close-up of a wall.

    Args:
        refined: The window round a refined place, which gets a panel too, and the place itself.
    """
    rows, columns = cut.grid.shape
    views = {f"{columns - 1} × {rows - 1} cells": np.s_[:rows, :columns]}
    if refined:
        window, place = refined
        views["the refined place"] = _nodes_in(cut.grid, window)
        views["close-up"] = _nodes_round(cut, _wall_near(cut, window, place))
    else:
        views["close-up"] = _nodes_round(cut, _middle_of_wall(cut))
    figure = new_figure(15 if refined else 11.5, 6)
    for axes, (title, nodes) in zip(figure.subplots(1, len(views)), views.items(), strict=True):
        draw_cut_grid(axes, case, cut, nodes, title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def draw_cut_grid(axes: Axes, case: Case, cut: CutGrid, nodes: Nodes, title: str) -> None:
    """The wet cells, the grid lines and the walls; and each node's class, if there are few enough to see."""
    rows, columns = nodes
    across, up = cut.grid.lines[0][columns], cut.grid.lines[1][rows]
    extent = np.array([np.ptp(across), np.ptp(up)])
    units = axis_units(case, *extent)
    sizes = np.array([unit.size for unit in units])
    x, y = across / sizes[0], up / sizes[1]

    whole = cut.whole[nodes][: len(y) - 1, : len(x) - 1]
    axes.pcolormesh(x, y, np.ma.masked_equal(whole, False), cmap="Blues", vmin=0, vmax=7)
    wet_parts = cut.simplices.place(cut.simplices.local) / sizes
    axes.add_collection(PolyCollection(list(wet_parts), facecolor="#a9cbe8", antialiased=False))
    thickness = min(0.5, 25 / max(len(x), len(y)))
    axes.vlines(x, y[0], y[-1], color="0.55", linewidth=thickness)
    axes.hlines(y, x[0], x[-1], color="0.55", linewidth=thickness)
    walls = [cut.facets[name] for name in cut.region.names]
    lines = [ends for wall in walls for ends in wall.place(wall.local) / sizes]
    axes.add_collection(LineCollection(lines, color="black", linewidth=1.2, label="wall" if lines else None))
    if len(x) * len(y) <= _MOST_MARKED_NODES:
        _mark_nodes(axes, cut, nodes, x, y)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), title=title)
    _label(axes, case, units, extent)


def _mark_nodes(axes: Axes, cut: CutGrid, nodes: Nodes, x: Floats, y: Floats) -> None:
    classes: dict[str, tuple[Bools, dict[str, Any]]] = {
        "liquid node": (cut.liquid, {"color": "#1f5fa8"}),
        "ghost node": (cut.ghost & ~cut.snapped, {"edgecolor": "#c62828", "facecolor": "white"}),
        "ghost node, snapped": (cut.ghost & cut.snapped, {"color": "#ef8f00", "marker": "D"}),
        "inactive node": (~cut.active, {"color": "0.45", "marker": "x"}),
    }
    area = min(24, 8000 / (len(x) * len(y)))
    for label, (marked, look) in classes.items():
        row, column = np.nonzero(marked.reshape(cut.grid.shape)[nodes])
        axes.scatter(x[column], y[row], area, label=label, zorder=3, clip_on=False, **look)


def _nodes_in(grid: Grid, window: Window) -> Nodes:
    """The fewest that cover the window."""
    columns, rows = (
        slice(max(int(np.searchsorted(lines, low, "right")) - 1, 0), int(np.searchsorted(lines, high)) + 1)
        for lines, low, high in zip(grid.lines, window.low, window.high, strict=True)
    )
    return rows, columns


def _nodes_round(cut: CutGrid, node: int) -> Nodes:
    shape = np.array(cut.grid.shape)
    middle = np.array(np.unravel_index(node, cut.grid.shape))
    row, column = np.maximum(0, np.minimum(middle - _CLOSE_UP_CELLS // 2, shape - _CLOSE_UP_CELLS - 1))
    return np.s_[row : row + _CLOSE_UP_CELLS + 1, column : column + _CLOSE_UP_CELLS + 1]


def _middle_of_wall(cut: CutGrid) -> int:
    """The node in the middle of a small shape, or the ghost node nearest to the middle of a large one."""
    ghosts = np.argwhere(cut.ghost.reshape(cut.grid.shape))
    if not len(ghosts):
        return 0
    middle = ghosts.mean(axis=0).round().astype(int)
    if np.ptp(ghosts, axis=0).max() > _CLOSE_UP_CELLS:
        middle = ghosts[np.abs(ghosts - middle).sum(axis=1).argmin()]
    return int(np.ravel_multi_index(tuple(middle), cut.grid.shape))


def _wall_near(cut: CutGrid, window: Window, place: Floats) -> int:
    """The ghost node in the window that is nearest to a place; with none there, the nearest node of any class."""
    points = cut.grid.points
    candidates = np.flatnonzero(cut.ghost & window.holds(points))
    if not len(candidates):
        candidates = np.arange(len(points))
    return int(candidates[np.linalg.norm(points[candidates] - place, axis=1).argmin()])


def _mesh(solution: Solution) -> Figure:
    """The stored mesh in 2D, and its refined place if it has one."""
    case = solution.case
    windows = {"mesh": whole_window(solution)}
    if refinements(case.domain):
        windows["the refined place"] = refined_window(solution)
    figure = new_figure(7 * len(windows), 7)
    for index, (title, window) in enumerate(windows.items()):
        units = axis_units(case, *window.extent)
        sizes = np.array([unit.size for unit in units])
        axes = figure.add_subplot(1, len(windows), index + 1, title=title)
        x, y = (solution.points / sizes).T
        axes.triplot(x, y, solution.mesh.as_triangles(), linewidth=0.3, color="0.3")
        xlim, ylim = np.transpose([window.low / sizes, window.high / sizes])
        axes.set(xlim=xlim, ylim=ylim)
        _label(axes, case, units, window.extent)
    return figure


def _label(axes: Axes, case: Case, units: Sequence[Unit], extent: Floats) -> None:
    axes.set_xlabel(units[0].label(coordinate_name(case, 0)))
    axes.set_ylabel(units[1].label(coordinate_name(case, 1)))
    axes.set_box_aspect(float(np.clip(extent[1] / extent[0], 1 / MOST_ASPECT, MOST_ASPECT)))
