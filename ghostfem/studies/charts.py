"""The studies' plots."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ghostfem.case.files import load_case
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.pictures.fields import sequence
from ghostfem.pictures.grid import draw_cut_grid, node_classes
from ghostfem.pictures.style import new_figure, png
from ghostfem.results.readable import literal
from ghostfem.results.solution import Solution
from ghostfem.studies.table import Table


def _distinct(table: Table, column: str) -> list:
    return list(dict.fromkeys(table.column(column)))


def _draw_differences(axes: Axes, table: Table, varied: str, label: str, colour: str, style: str = "-o") -> None:
    """Diverged runs are crosses along the top edge."""
    differences = [difference or np.nan for difference in table.column("difference")]
    axes.plot(table.column(varied), differences, style, color=colour, label=label, markersize=4)
    lost = table.where(status="diverged").column(varied)
    height = 0.97 - 0.03 * int(colour[1:])
    axes.plot(lost, [height] * len(lost), "x", color=colour, transform=axes.get_xaxis_transform())


def _draw_slopes(axes: Axes, table: Table, varied: str, slopes: Sequence[int]) -> None:
    sizes = np.array([min(table.column(varied)), max(table.column(varied))])
    measured = [(row[varied], row["difference"]) for row in table.rows if row["difference"]]
    size, difference = max(measured, key=lambda point: (point[0], -point[1]), default=(sizes[1], 1.0))
    for slope, style in zip(slopes, (":", "--", "-."), strict=False):
        axes.plot(
            sizes, difference / 2 * (sizes / size) ** slope, style, color="0.5", linewidth=1, label=f"slope {slope}"
        )
    axes.set(xscale="log", yscale="log", xlabel=varied)
    axes.xaxis.set_minor_formatter(NullFormatter())
    if sizes[1] < 100 * sizes[0]:
        axes.set_xticks(_distinct(table, varied), [f"{size:.3g}" for size in _distinct(table, varied)])
    axes.grid(alpha=0.3)


def convergence(table: Table, varied: str) -> Figure:
    figure = new_figure(7.5, 5)
    axes = figure.add_subplot(ylabel="relative L2 difference")
    _draw_differences(axes, table, varied, "measured (×: diverged)", "C0")
    _draw_slopes(axes, table, varied, (1, 2, 3) if varied in ("dt", "h") else (1,))
    axes.legend()
    figure.suptitle(literal(table.title), fontsize="medium", wrap=True)
    return figure


def _time_orders(table: Table, data: str) -> Figure:
    schemes, figure = _distinct(table, "scheme"), new_figure(13, 7)
    for index, scheme in enumerate(schemes):
        axes, runs = figure.add_subplot(2, (len(schemes) + 1) // 2, index + 1, title=scheme), table.where(scheme=scheme)
        for number, epsilon in enumerate(_distinct(runs, "epsilon")):
            _draw_differences(
                axes, runs.where(epsilon=epsilon, formulation="species"), "dt", f"eps = {epsilon:.0e}", f"C{number}"
            )
            cq = runs.where(epsilon=epsilon, formulation="cq")
            axes.plot(
                cq.column("dt"),
                [d or np.nan for d in cq.column("difference")],
                "s",
                color=f"C{number}",
                fillstyle="none",
                markersize=8,
            )
        _draw_slopes(axes, runs, "dt", (1, 2, 3))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=9, frameon=False)
    figure.suptitle(
        f"Relative L2 difference from the run with half the step: {data}   (dots: species, squares: cq, ×: diverged)"
    )
    return figure


def _neutrality(table: Table) -> Figure:
    figure = new_figure(7, 4.5)
    axes = figure.add_subplot(xlabel="t", title=table.title, xscale="log", yscale="log", ylim=(1e-8, 2))
    for epsilon, offset in dict.fromkeys(zip(table.column("epsilon"), table.column("offset"), strict=True)):
        run = table.where(epsilon=epsilon, offset=offset)
        axes.plot(run.column("t")[1:], run.column("charge_left")[1:], label=f"eps = {epsilon:.0e}, offset {offset}")
    axes.legend()
    axes.grid(alpha=0.3)
    return figure


def _profiles(table: Table) -> Figure:
    times, figure = _distinct(table, "t"), new_figure(14, 3.6)
    for axes, t in zip(figure.subplots(1, len(times)), times, strict=True):
        for number, offset in enumerate(_distinct(table, "offset")):
            run = table.where(t=t, offset=offset)
            for name, style in (("cation", "-"), ("anion", "--")):
                axes.plot(
                    run.column("y"), run.column(name), style, color=f"C{number}", label=f"{name}, offset {offset}"
                )
        axes.set(title=f"t = {t:g}", xlabel="y", ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.ticklabel_format(axis="y", scilimits=(0, 0))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(table.title)
    return figure


def _snapping(table: Table) -> Figure:
    figure = new_figure(13, 4.8)
    *grids, curve = figure.subplots(1, 3)
    case = load_case("bubble", {"domain.cells": [12, 12], "domain.holes.bubble.radius": 0.2295})
    for axes, snap in zip(grids, (False, True), strict=True):
        title = "after snapping" if snap else "before snapping"
        draw_cut_grid(axes, case, CutGrid.of(case, snap=snap), np.s_[6:11, 6:11], title)
    for name in ("not_snapped", "snapped"):
        curve.loglog(table.column("cut_size"), table.column(name), "-o", label=name.replace("_", " "))
    curve.set(xlabel="a node's distance from the wall / h", title="condition number of B + h L")
    curve.legend()
    figure.legend(*grids[1].get_legend_handles_labels(), loc="outside lower left", ncols=5, frameon=False)
    return figure


def paper_pictures(
    tables: Mapping[str, Table], solutions: Sequence[Solution], *, quick: bool
) -> Iterator[tuple[str, bytes]]:
    """Each picture's name and content."""
    orders = tables["time-orders"]
    for data in _distinct(orders, "data"):
        yield "time-orders-" + data.replace(" ", "-"), png(_time_orders(orders.where(data=data), data))
    yield "neutrality", png(_neutrality(tables["neutrality"]))
    yield "profiles", png(_profiles(tables["profiles"]))
    bubble = load_case("bubble")
    yield "node-classes", png(node_classes(bubble, CutGrid.of(bubble)))
    yield "snapping", png(_snapping(tables["conditioning"]))
    for solution in solutions[-1:] if quick else solutions:
        epsilon, offset = solution.case.physics.epsilon, solution.case.parameters["offset"]
        title = f"eps = {epsilon:.0e}, offset {offset}"
        yield (
            f"fields-{epsilon:.0e}-{offset}",
            png(sequence(solution, ("cation", "anion"), (0, 1e-5, 1e-4, 1e-3, 1e-2), title)),
        )
