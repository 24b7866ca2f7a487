"""The curves that an instrument draws against time or frequency: voltammograms, and Nyquist and Bode plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.pictures.style import chart_grid, literal, new_figure, unit_for, with_unit
from ghostfem.results.curves import peaks
from ghostfem.results.solution import Solution

Labelled = Sequence[tuple[str, Solution]]
_MOST_MARKED_PEAKS = 2
_FIRST_INSTANTS = 1e-3  # of the run


def recorded_wall(solution: Solution) -> str | None:
    """The first wall that has a waveform; or else, in time, the first electrode with a set current or reactions."""
    walls = {} if solution.case.time.steady else solution.case.boundary
    names = [name for name, wall in walls.items() if wall.waveform]
    names += [name for name, wall in walls.items() if wall.circuit_current]
    names += [name for name, wall in walls.items() if wall.is_electrode and wall.reactions]
    return names[0] if names else None


def _colours(count: int) -> Any:
    return ["C0"] if count == 1 else colormaps["viridis"](np.linspace(0, 0.85, count))


def _finish(figure: Figure, runs: Labelled) -> Figure:
    for chart in figure.axes:
        chart.grid(alpha=0.3)
    if len(runs) > 1:
        figure.axes[0].legend(fontsize="small")
    return figure


def voltammogram(runs: Labelled) -> Figure:
    """The current against the voltage where that is scanned, and each of the two against time."""
    case, wall = runs[0][1].case, recorded_wall(runs[0][1])
    assert wall
    curves = [_after_each_step(run, wall) for _, run in runs]
    time, voltage, current = (
        unit_for(case, kind, max(np.nanmax(np.abs(curve[row]), initial=0) for curve in curves))
        for row, kind in enumerate(("time", "potential", "current"))
    )
    is_scan = case.boundary[wall].is_scanned
    figure = new_figure(11 if is_scan else 7, 5)
    layout: Any = [["scan"] * is_scan + [name] for name in ("voltage", "current")]
    charts = figure.subplot_mosaic(layout)
    for (label, _), (t, volts, amperes), colour in zip(runs, curves, _colours(len(runs)), strict=True):
        charts["voltage"].plot(t / time.size, volts / voltage.size, color=colour, label=label)
        charts["current"].plot(t / time.size, amperes / current.size, color=colour)
        if is_scan:
            charts["scan"].plot(volts / voltage.size, amperes / current.size, color=colour, label=label)
    amperes_label = current.label("current, anodic positive")
    charts["voltage"].set(xlabel=time.label("t"), ylabel=voltage.label("voltage"))
    charts["current"].set(xlabel=time.label("t"), ylabel=current.label("current"))
    if is_scan:
        charts["scan"].set(xlabel=voltage.label("voltage"), ylabel=amperes_label)
        for peak in peaks(*curves[0][1:])[-_MOST_MARKED_PEAKS:] if len(runs) == 1 else ():
            text = f"{with_unit(case, 'current', peak.current)} at {with_unit(case, 'potential', peak.voltage)}"
            place = (peak.voltage / voltage.size, peak.current / current.size)
            side = np.sign(peak.current)
            charts["scan"].plot(*place, "k.")
            charts["scan"].annotate(text, place, (0, 10 * side), textcoords="offset points", va="center", ha="center")
        charts["scan"].margins(0.05, 0.1)
        _leave_out_spikes(charts["scan"], curves, current.size)
    _leave_out_spikes(charts["current"], curves, current.size)
    figure.suptitle(literal(f"{'voltammogram' if is_scan else 'response'} at '{wall}'"))
    return _finish(figure, runs)


def _after_each_step(solution: Solution, wall: str) -> Floats:
    """(3, steps): the time, the voltage and the current. The first instants, and that across a jump, are left out."""
    history = solution.history
    is_step = (history["dt"] > 1e-9 * history["t"]) & (history["t"] > _FIRST_INSTANTS * history["t"][-1])
    return np.array([history["t"], history[f"voltage:{wall}"], history[f"circuit_current:{wall}"]])[:, is_step]


def _leave_out_spikes(chart: Axes, curves: Sequence[Floats], size: float) -> None:
    """After a jump the current starts from a value that would flatten all the rest."""
    samples = [np.interp(np.linspace(0, t[-1], 400)[1:], t, amperes) for t, _, amperes in curves if len(t)]
    low, high = np.min(samples, initial=0) / size, np.max(samples, initial=0) / size
    if 0 < 2 * (high - low) < np.ptp(chart.get_ylim()):
        chart.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))


def spectra(runs: Labelled) -> Figure:
    """Nyquist's plot, on equal scales, and Bode's two."""
    case = runs[0][1].case
    assert case.impedance
    curves = []
    for _, run in runs:
        assert run.frequencies is not None and run.impedance is not None
        order = run.frequencies.argsort()
        curves.append((run.frequencies[order], run.impedance[order]))
    resistance = max(np.abs(impedance.real).max() for _, impedance in curves)
    unit = unit_for(case, "resistance", resistance)
    figure, (nyquist, size, phase) = chart_grid(3)
    figure.set_figheight(4.4)
    for (label, _), (frequencies, impedance), colour in zip(runs, curves, _colours(len(runs)), strict=True):
        look = {"color": colour, "marker": ".", "markersize": 4}
        nyquist.plot(impedance.real / unit.size, -impedance.imag / unit.size, label=label, **look)
        size.loglog(frequencies, np.abs(impedance) / unit.size, **look)
        phase.semilogx(frequencies, -np.degrees(np.angle(impedance)), **look)
    # A blocking electrode's tail rises without end, and would hide the arc.
    low, high = (value / unit.size for value in _nyquist_limits(curves, resistance))
    nyquist.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), aspect="equal")
    nyquist.set(xlabel=unit.label("Re Z"), ylabel=unit.label("−Im Z"), title="Nyquist")
    hertz = "frequency" + " (Hz)" * case.physics.dimensional
    if np.ptp(np.log10(size.get_ylim())) > 1.2:
        size.tick_params(axis="y", which="minor", labelleft=False)
    size.set(xlabel=hertz, ylabel=unit.label("|Z|"), title="Bode, size")
    phase.set(xlabel=hertz, ylabel="−phase (degrees)", title="Bode, phase")
    figure.suptitle(literal(f"impedance at '{case.impedance.electrode}'"))
    return _finish(figure, runs)


def _nyquist_limits(curves: Sequence[tuple[Floats, Floats]], resistance: float) -> tuple[complex, complex]:
    """The corners of a square in the plane of Re Z and -Im Z."""
    points = np.concatenate([impedance for _, impedance in curves]).conj()
    near = points[np.abs(points.imag) <= 1.5 * resistance]
    shown = np.r_[0, near if len(near) > 2 else points]
    side = max(np.ptp(shown.real), np.ptp(shown.imag))
    low = complex(shown.real.min(), shown.imag.min())
    return low - 0.03 * side * (1 + 1j), low + 1.07 * side * (1 + 1j)
