"""Curves of a run: its history, and profiles across the box."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.sections import Grading
from ghostfem.pictures.style import Unit, kind_of, literal, new_figure, time_label, unit_for
from ghostfem.results.solution import Solution

_MOST_PROFILES = 7


def _grid_of_axes(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = new_figure(4.4 * columns, 3.2 * rows + 0.3)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def history(solution: Solution) -> Figure:
    case, table = solution.case, solution.history
    later = slice(1, None)  # t = 0 has no place on a logarithmic axis, and no step
    time = unit_for(case, "time", table["t"][-1])

    def measured(kind: str, title: str, curves: Mapping[str, Floats]) -> tuple[str, Mapping[str, Floats], Unit]:
        return (
            title,
            curves,
            unit_for(case, kind, max(np.abs(curve[later]).max(initial=0) for curve in curves.values())),
        )

    masses = {name: table[f"mass:{name}"] for name in case.species}
    changes = {name: (mass - mass[0]) / (np.abs(mass).max() or 1) for name, mass in masses.items()}
    charts = [
        ("step length", {"": table["dt"]}, time),
        measured("energy", "free energy", {"": table["energy"]}),
        ("relative change of mass", changes, Unit()),
        ("lowest min/max of a concentration", {"": table["min_concentration"]}, Unit()),
    ]
    for kind, title in (("charge", "charge on the wall"), ("current", "current out of the liquid")):
        if case.boundary:
            charts.append(measured(kind, title, {wall: table[f"{kind}:{wall}"] for wall in case.boundary}))
    figure, axes = _grid_of_axes(len(charts))
    t = table["t"][later] / time.size
    for panel, (title, curves, unit) in zip(axes, charts, strict=True):
        lines = [panel.plot(t, curve[later] / unit.size, marker="." * (len(t) < 30))[0] for curve in curves.values()]
        if any(curves):
            panel.legend(lines, map(literal, curves))
        panel.set(xlabel=time.label("t"), title=unit.label(title))
        panel.grid(alpha=0.3)
        if len(t) and t[-1] > 300 * t[0] and case.time.adaptive:
            panel.set_xscale("log")
    if len(t) and case.time.adaptive:
        axes[0].set_yscale("log")
    return figure


def profiles(solution: Solution) -> Figure:
    """Each field along a line through the first probe, or through the middle, parallel to the more finely cut axis."""
    case, points = solution.case, solution.points
    along = int(case.domain.cells[1] > case.domain.cells[0])
    low, high = points.min(axis=0), points.max(axis=0)
    places = np.unique(
        np.r_[np.quantile(points[:, along], np.linspace(0, 1, 300)), np.linspace(low, high, 300)[:, along]]
    )
    line = np.tile(case.output.probes[0] if case.output.probes else (low + high) / 2, (len(places), 1))
    line[:, along] = places
    # A layer at the low end shows only on a logarithmic axis.
    grading = case.domain.grading or Grading()
    at_start, at_end = ((grading.left, grading.right), (grading.bottom, grading.top))[along]
    logarithmic = bool(at_start and not at_end and low[along] == 0)
    length = unit_for(case, "length", (high - low).max())
    times = solution.times[np.unique(np.linspace(0, len(solution.times) - 1, _MOST_PROFILES).round().astype(int))]
    names = [*case.species, "potential"]
    samples = [{name: solution.sample(name, line, t) for name in names} for t in times]
    figure, axes = _grid_of_axes(len(names))
    for panel, name in zip(axes, names, strict=True):
        last = np.abs(np.nan_to_num(samples[-1][name])).max()
        unit = unit_for(case, kind_of(case, name), last)
        for t, sample, colour in zip(
            times, samples, colormaps["viridis"](np.linspace(0.85, 0, len(times))), strict=True
        ):
            label = "steady" if case.time.steady and t > 0 else time_label(case, t)
            panel.plot(places / length.size, sample[name] / unit.size, color=colour, label=label)
        if 0 < 30 * last < max(np.abs(np.nan_to_num(sample[name])).max() for sample in samples):
            panel.set_yscale("symlog", linthresh=10.0 ** math.ceil(math.log10(last / unit.size)))
        panel.set(xlabel=length.label("xy"[along]), title=unit.label(name), xscale="log" if logarithmic else "linear")
        panel.grid(alpha=0.3)
        if not logarithmic:
            panel.locator_params(axis="x", nbins=5)
    axes[0].legend(fontsize="small")
    figure.suptitle(f"along {'yx'[along]} = {line[0, 1 - along] / length.size:.3g} {length.name}")
    return figure
