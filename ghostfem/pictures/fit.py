"""The data of a fit, the model over them, and the residuals below."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.fitting.result import Curve, FitResult
from ghostfem.pictures.style import new_figure
from ghostfem.results.readable import literal, unit_for

_MOST_LABELS = 8
_MOST_DOTS = 400
_NARROWEST_SCAN = 0.01  # V


def fit_figure(result: FitResult) -> Figure:
    """Files of one kind share a column."""
    groups: dict[tuple[str, str], list[Curve]] = {}
    for curve in result.curves:
        groups.setdefault((curve.quantity, _axis_of(curve)), []).append(curve)
    figure = new_figure(6.4 * len(groups), 6.0)
    charts = figure.subplots(2, len(groups), squeeze=False, height_ratios=(3, 1))
    for ((quantity, axis), curves), above, below in zip(groups.items(), *charts, strict=True):
        if quantity == "impedance":
            _spectra(result.case, curves, above, below)
        else:
            _curves(result.case, curves, axis, above, below)
        below.axhline(0, color="0.5", linewidth=0.7)
        above.set_title("data (dots) and fitted model (lines)")
        if len(curves) <= _MOST_LABELS:
            above.legend(frameon=False)
    return figure


def _axis_of(curve: Curve) -> str:
    """A scan is drawn against its potential, and steps against the time."""
    potentials = curve.axes.get("potential")
    is_a_scan = potentials is not None and ("time" not in curve.axes or not _are_held(potentials))
    return "potential" if is_a_scan else next(iter(curve.axes))


def _are_held(potentials: Floats) -> bool:
    """Whether they rest on a few levels. A measured potential is never quite steady there."""
    if np.ptp(potentials) < _NARROWEST_SCAN or not np.median(np.abs(np.diff(potentials))):
        return True
    counts = np.sort(np.histogram(potentials, 20)[0])
    return bool(counts[-3:].sum() > 0.9 * len(potentials))


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _dots(chart: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    every = 1 + len(x) // _MOST_DOTS
    chart.plot(x[::every], y[::every], "o", color=colour, markersize=3.5, alpha=0.4, markeredgewidth=0)


def _curves(case: Case, curves: Sequence[Curve], axis: str, above: Axes, below: Axes) -> None:
    quantity = curves[0].quantity
    along = unit_for(case, axis, max(np.abs(curve.axes[axis]).max() for curve in curves))
    unit = unit_for(case, quantity, max(np.abs(curve.data[curve.is_used]).max() for curve in curves))
    for index, curve in enumerate(curves):
        x, colour = curve.axes[axis][curve.is_used] / along.size, f"C{index % 10}"
        data, model = curve.data[curve.is_used] / unit.size, curve.model[curve.is_used] / unit.size
        _dots(above, x, data, colour)
        above.plot(x, model, color=colour, linewidth=1.2, label=" " + literal(curve.name))
        below.plot(x, data - model, color=colour, linewidth=0.8)
    below.sharex(above)
    above.set_ylabel(_label(quantity, unit.name))
    below.set(xlabel=_label(axis, along.name), ylabel=_label("data − model", unit.name))


def _spectra(case: Case, curves: Sequence[Curve], above: Axes, below: Axes) -> None:
    unit = unit_for(case, "resistance", max(np.abs(curve.data[curve.is_used]).max() for curve in curves))
    for index, curve in enumerate(curves):
        rows = np.flatnonzero(curve.is_used)[np.argsort(curve.axes["frequency"][curve.is_used])]
        data, model, colour = curve.data[rows] / unit.size, curve.model[rows] / unit.size, f"C{index % 10}"
        _dots(above, data.real, -data.imag, colour)
        above.plot(model.real, -model.imag, color=colour, linewidth=1.2, label=" " + literal(curve.name))
        misses = 100 * (data - model) / np.abs(data)
        for part, style, name in ((misses.real, "-", "real"), (misses.imag, ":", "imaginary")):
            below.semilogx(curve.axes["frequency"][rows], part, style, color=colour, label=None if index else name)
    above.set(xlabel=_label("Re Z", unit.name), ylabel=_label("−Im Z", unit.name))
    above.set_aspect("equal", adjustable="datalim")
    below.set(xlabel=_label("frequency", case.unit("Hz").strip()), ylabel="data − model\n(% of |Z|)")
    below.legend(frameon=False, ncols=2)
