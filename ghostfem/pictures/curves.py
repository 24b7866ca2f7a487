"""Curves of a run: its history, and profiles across the box."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.sections import Grading
from ghostfem.pictures.style import Unit, axis_units, kind_of, literal, new_figure, time_label, unit_for
from ghostfem.results.solution import Solution

_MOST_PROFILES = 7


def _grid_of_axes(count: int) -> tuple[Figure, list[Axes]]:
    columns = {4: 2, 7: 4, 8: 4}.get(count, min(count, 3))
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
    charges, currents = ({wall: table[f"{kind}:{wall}"] for wall in case.boundary} for kind in ("charge", "current"))
    from_circuit = {
        wall: np.r_[0, np.diff(charges[wall]) / table["dt"][later]] - currents[wall]
        for wall, conditions in case.boundary.items()
        if conditions.potential is not None and not case.time.steady
    }
    for kind, title, by_wall in (
        ("charge", "charge on the wall", charges),
        ("current", "ion current out of the liquid", currents),
        ("current", "current from the circuit", from_circuit),
    ):
        if any(curve.any() for curve in by_wall.values()):
            charts.append(measured(kind, title, by_wall))
    figure, axes = _grid_of_axes(len(charts))
    t = table["t"][later] / time.size
    for panel, (title, curves, unit) in zip(axes, charts, strict=True):
        lines = [panel.plot(t, curve[later] / unit.size, marker="." * (len(t) < 30))[0] for curve in curves.values()]
        if any(curves):
            panel.legend(lines, map(literal, curves))
        panel.set(xlabel=time.label("t"), title=unit.label(title))
        panel.grid(alpha=0.3)
        if len(t) and t[-1] > 300 * t[0] and case.time.adaptive and not case.depends_on_time:
            panel.set_xscale("log")
    if len(t) and case.time.adaptive:
        axes[0].set_yscale("log")
    if case.time.steady:
        figure.suptitle("the solver's path to the steady state, which is no accurate transient")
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
    lengths = axis_units(case, *(high - low))
    length, across = lengths[along], lengths[1 - along]
    times = solution.times[np.unique(np.linspace(0, len(solution.times) - 1, _MOST_PROFILES).round().astype(int))]
    names = [*case.species, "potential"]
    samples = [{name: solution.sample(name, line, t) for name in names} for t in times]
    peaks = {name: [np.abs(np.nan_to_num(sample[name])).max() for sample in samples] for name in names}
    ends = {name: samples[-1][name] for name in case.species}
    # All species share one kind of axis, so that like shapes look alike.
    decades = any(0 < 30 * (np.nanmin(ends[n]) if logarithmic else peaks[n][-1]) < max(peaks[n]) for n in ends)
    figure, axes = _grid_of_axes(len(names))
    for panel, name in zip(axes, names, strict=True):
        last, scale = peaks[name][-1], ""
        in_decades = decades and name in case.species and last > 0
        unit = unit_for(case, kind_of(case, name), np.nanmedian(list(ends.values())) if in_decades else last)
        for t, sample, colour in zip(
            times, samples, colormaps["viridis"](np.linspace(0.85, 0, len(times))), strict=True
        ):
            label = "steady" if case.time.steady and t > 0 else time_label(case, t)
            panel.plot(places / length.size, sample[name] / unit.size, color=colour, label=label)
        if in_decades:
            lowest = max(np.nanmin(ends[name]), 1e-9 * last)
            panel.set(yscale="log", ylim=(lowest / 10 / unit.size, 2 * max(peaks[name]) / unit.size))
        elif 0 < 30 * last < max(peaks[name]):
            panel.set_yscale("symlog", linthresh=10.0 ** math.ceil(math.log10(last / unit.size)))
            scale = ", on a symmetric log axis"
        panel.set(xlabel=length.label("xy"[along]), title=unit.label(name) + scale)
        panel.set_xscale("log" if logarithmic else "linear")
        panel.grid(alpha=0.3)
        if not logarithmic:
            panel.locator_params(axis="x", nbins=5)
    axes[0].legend(fontsize="small")
    if min(case.domain.cells) > 1:
        figure.suptitle(f"along {'yx'[along]} = {line[0, 1 - along] / across.size:.3g} {across.name}")
    return figure
