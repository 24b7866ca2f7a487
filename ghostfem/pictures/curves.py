"""Fields as curves along a line: all of them at one time, or each of them at several times."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.pictures.colours import spans_decades, typical
from ghostfem.pictures.distance_axis import DistanceAxis, distance_axis
from ghostfem.pictures.labels import typeset
from ghostfem.pictures.lines import Line, main_line
from ghostfem.pictures.style import chart_grid, kind_of, moment_label, new_figure, set_logarithmic, time_label
from ghostfem.pictures.thin_layers import with_layers
from ghostfem.results.readable import Unit, literal, unit_for
from ghostfem.results.round_off import field_floor, has_a_field, is_flat
from ghostfem.results.solution import Solution

_MOST_PROFILES = 7
_DEEPEST = 1e-9  # the lowest value on a logarithmic axis, as a share of the highest
_DWARFED = 30  # the ratio of an earlier peak to the last one above which the axis is logarithmic


def spread_times(solution: Solution, most: int) -> Floats:
    """The first and the last saved time, and others evenly between them."""
    indices = np.linspace(0, len(solution.times) - 1, most).round().astype(int)
    return solution.times[np.unique(indices)]


def fields_along(line: Line, axis: DistanceAxis, t: float, *, is_neutral: bool = False) -> Figure:
    """The concentrations, the charge density unless the liquid `is_neutral`, and the potential at one time.

    Margins are fixed, so that an animation's charts stay still as their labels change.
    """
    case = line.solution.case
    in_view = _reaching(line.places, axis.low, axis.high)
    fields = {name: values[in_view] for name, values in line.fields(t).items()}
    positions = axis.positions(line.places[in_view])
    electrical = [*["charge_density"] * bool(case.ions and not is_neutral), *["potential"] * has_a_field(case)]
    count = bool(case.species) + len(electrical)
    width = max(4.4 * count, 6.5)
    figure = new_figure(width, 4.3, fitted=False)
    margins = {"left": 0.8 / width, "right": 0.98, "bottom": 0.22, "top": 0.84, "wspace": 0.26}
    charts = list(figure.subplots(1, count, gridspec_kw=margins, squeeze=False)[0])

    if case.species:
        _draw_concentrations(charts.pop(0), line.solution, positions, np.array([fields[name] for name in case.species]))
    for chart, name in zip(charts, electrical, strict=True):
        floor = field_floor(case, name, fields)
        unit = unit_for(case, name, max(np.nanmax(np.abs(fields[name])), floor))
        chart.plot(positions, fields[name] / unit.size, color="black")
        chart.set_title(unit.label(typeset(case, name)))
        hide_round_off(chart, fields[name], unit, floor)
    for chart in figure.axes:
        axis.apply(chart)
    figure.suptitle(moment_label(line.solution, t, has_layers=line.has_layers))
    return figure


def _draw_concentrations(chart: Axes, solution: Solution, positions: Floats, concentrations: Floats) -> None:
    case = solution.case
    in_decades = has_a_bulk(solution.in_liquid) and (
        any(map(spans_decades, concentrations)) or _differ_widely(concentrations)
    )
    size = typical(concentrations) if in_decades else np.nanmax(concentrations)
    unit = unit_for(case, "concentration", size)
    styles = ["-", "--", "-.", ":"]  # the ions of a neutral salt lie on top of one another
    drawn = [
        chart.plot(positions, values / unit.size, styles[index % len(styles)])[0]
        for index, values in enumerate(concentrations)
    ]
    chart.legend(drawn, [literal(typeset(case, name)) for name in case.species])
    chart.set_title(unit.label("concentration"))
    if in_decades:
        _set_decades(chart, concentrations / unit.size, np.nanmax(concentrations) / unit.size)
    else:
        hide_round_off(chart, concentrations, unit)


def _differ_widely(concentrations: Floats) -> bool:
    """Whether some species would be lost on a linear axis."""
    peaks = np.nanmax(concentrations, axis=1)
    return bool(0 < 1e3 * peaks.min() < peaks.max())


def profiles(solution: Solution) -> Figure:
    """Each concentration and the potential along the main line, at up to seven saved times."""
    case = solution.case
    line = with_layers(main_line(solution))
    # The way to a steady state is no transient, so only its end is shown.
    times = solution.times[-1:] if case.time.steady else spread_times(solution, _MOST_PROFILES)
    axis = distance_axis(line, times)
    samples = [line.fields(t) for t in times]
    labels = [time_label(case, t) for t in times]
    if case.time.steady:
        labels = [moment_label(solution, times[0], has_layers=line.has_layers)]
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(times)))[::-1]
    names = [*case.species, *["potential"] * has_a_field(case)]
    curves = {name: np.array([sample[name] for sample in samples]) for name in names}
    # All species share one kind of axis, so that like shapes look alike.
    decades = any(_needs_decades(curves[name], has_layers=bool(axis.layers)) for name in case.species)

    last = np.array([curves[ion][-1] for ion in case.species])
    figure, charts = chart_grid(len(names))
    for chart, name in zip(charts, names, strict=True):
        last_peak = np.nanmax(np.abs(curves[name][-1]))
        floor = field_floor(case, name, samples[-1])
        in_decades = decades and name in case.species and last_peak > 0
        size = typical(curves[name][-1:] if _differ_widely(last) else last) if in_decades else max(last_peak, floor)
        unit = unit_for(case, kind_of(case, name), size)
        for curve, colour, label in zip(curves[name], colours, labels, strict=True):
            chart.plot(axis.positions(line.places), curve / unit.size, color=colour, label=label)
        title = unit.label(typeset(case, name))
        if in_decades:
            _set_decades(chart, curves[name][-1] / unit.size, np.nanmax(curves[name]) / unit.size)
        elif last_peak > floor and _is_dwarfed(curves[name]):
            chart.set_yscale("symlog", linthresh=10.0 ** math.ceil(math.log10(last_peak / unit.size)))
            title += ", on a symmetric log axis"
        else:
            hide_round_off(chart, curves[name], unit, floor)
        chart.set_title(title)
        axis.apply(chart)
    charts[0].legend(fontsize="small")
    if line.caption:
        figure.suptitle(line.caption)
    return figure


def compared_along(ghost: Solution, reference: Solution) -> Figure:
    """Each field of two solvers at the last time, and below it their difference."""
    case = ghost.case
    line = main_line(ghost)
    axis = distance_axis(line, ghost.times[-1:])
    positions = axis.positions(line.places)
    ours = line.fields(ghost.times[-1])
    names = [*case.species, "potential"]
    figure = new_figure(4.4 * len(names), 6.9)
    for name, (both, apart) in zip(names, figure.subplots(2, len(names), squeeze=False).T, strict=True):
        theirs = reference.sample(name, line.points)
        _draw_named(both, ghost, name, typeset(case, name), positions, {"ghost-FEM": ours[name], "FEniCSx": theirs})
        _draw_named(apart, ghost, name, "difference", positions, {"": ours[name] - theirs})
    for chart in figure.axes:
        axis.apply(chart)
    figure.axes[0].legend()
    figure.suptitle(moment_label(ghost, ghost.times[-1]))
    return figure


def hide_round_off(chart: Axes, values: Floats, unit: Unit, floor: float = 0.0) -> None:
    """Widen the vertical axis of a flat curve, which matplotlib would stretch until its noise filled the chart."""
    if values.size and is_flat(values, floor):
        middle = np.nanmean(values)
        margin = max(1e-3 * abs(middle), 10 * floor) or unit.size
        chart.set_ylim((middle - margin) / unit.size, (middle + margin) / unit.size)


def _draw_named(
    chart: Axes, solution: Solution, field: str, title: str, positions: Floats, curves: Mapping[str, Floats]
) -> None:
    largest = np.nanmax(np.abs(list(curves.values())))
    unit = unit_for(solution.case, kind_of(solution.case, field), largest)
    for (label, curve), style in zip(curves.items(), ("-", "--"), strict=False):
        chart.plot(positions, curve / unit.size, style, label=label)
    chart.set_title(unit.label(title))


def _reaching(places: Floats, low: float, high: float) -> slice:
    """The places from `low` to `high`, and one beyond each so that a curve reaches the chart's edges."""
    return slice(max(int(np.searchsorted(places, low)) - 1, 0), int(np.searchsorted(places, high)) + 1)


def has_a_bulk(solution: Solution) -> bool:
    """Without one, the lowest values are the tails of a cloud, which say nothing."""
    start = solution.fields(solution.times[0])
    return all(start[name].min() > 1e-6 * start[name].max() for name in solution.case.species)


def _is_dwarfed(curves: Floats) -> bool:
    """Whether earlier curves (times, places) would flatten the last."""
    return bool(0 < _DWARFED * np.nanmax(np.abs(curves[-1])) < np.nanmax(np.abs(curves)))


def _needs_decades(curves: Floats, *, has_layers: bool) -> bool:
    return _is_dwarfed(curves) or (has_layers and spans_decades(curves[-1]))


def _set_decades(chart: Axes, values: Floats, highest: float) -> None:
    lowest = max(np.nanmin(values), _DEEPEST * np.nanmax(values))
    chart.set_ylim(lowest / 3, 3 * highest)
    set_logarithmic(chart)
