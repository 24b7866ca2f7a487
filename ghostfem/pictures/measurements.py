"""The curves that an instrument draws against time or frequency: voltammograms, and Nyquist and Bode plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures.style import chart_grid, new_figure, with_unit
from ghostfem.results.curves import after_the_spike, peaks, scans_of
from ghostfem.results.readable import Unit, literal, unit_for
from ghostfem.results.samples import samples_of
from ghostfem.results.solution import Solution
from ghostfem.results.voltammetry import has_voltammogram, voltammogram_of

Labelled = Sequence[tuple[str, Solution]]
_MOST_MARKED_PEAKS = 2
_MOST_ARROWS = 3
_MOST_TREADS, _CLOSE_UP_TREADS = 60, 8
_ARROW_PLACES = (0.2, 0.8)  # along each scan, clear of a peak in its middle
_FIRST_INSTANTS = 1e-3  # of the run
_START_OF_A_LEVEL = 0.25  # of its duration: the steps do not resolve the spike there, and overshoot after it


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
    window = _treads_at_the_peak(runs[0][1], wall) if len(runs) == 1 else None
    if window:
        curves = [curve[:, (window[0] < curve[0]) & (curve[0] <= window[1])] for curve in curves]
    time, voltage = (
        _unit(case, kind, [curve[row] for curve in curves]) for row, kind in enumerate(("time", "potential"))
    )
    current = _unit(case, "current", [_evenly_in_time(curve) for curve in curves])
    is_scan = all(has_voltammogram(run.case, wall) and len(_scanned(run, wall)[0]) > 1 for _, run in runs)
    figure = new_figure(11 if is_scan else 7, 5)
    layout: Any = [["scan"] * is_scan + [name] for name in ("voltage", "current")]
    charts = figure.subplot_mosaic(layout)
    for (label, _), (t, volts, amperes), colour in zip(runs, curves, _colours(len(runs)), strict=True):
        charts["voltage"].plot(t / time.size, volts / voltage.size, color=colour, label=label)
        charts["current"].plot(t / time.size, amperes / current.size, color=colour)
    charts["voltage"].set(xlabel=time.label("t"), ylabel=voltage.label("voltage"))
    charts["current"].set(xlabel=time.label("t"), ylabel=current.label("current"))
    if window:
        charts["voltage"].set_title(f"{_CLOSE_UP_TREADS} treads at the largest current", fontsize="medium")
    _leave_out_spikes(charts["current"], curves, current.size)
    if is_scan:
        _draw_scans(charts["scan"], runs, wall, voltage)
    figure.suptitle(literal(f"{'voltammogram' if is_scan else 'response'} at '{wall}'"))
    return _finish(figure, runs)


def _treads_at_the_peak(solution: Solution, wall: str) -> tuple[float, float] | None:
    """When a few of them begin and end, if a scan has so many pulses that they would merge into a band."""
    samples = samples_of(solution.case, solution.history, wall) or {}
    if len(samples.get("net_current", ())) <= _MOST_TREADS:
        return None
    edges = np.r_[0, samples["t"]]
    first = np.abs(samples["net_current"]).argmax() - _CLOSE_UP_TREADS // 2
    first = np.clip(first, 0, len(samples["t"]) - _CLOSE_UP_TREADS)
    return edges[first], edges[first + _CLOSE_UP_TREADS]


def _unit(case: Case, kind: str, curves: Sequence[Floats]) -> Unit:
    return unit_for(case, kind, max(np.nanmax(np.abs(curve), initial=0) for curve in curves))


def _scanned(solution: Solution, wall: str) -> tuple[Floats, Floats]:
    """The voltages and the currents to draw. Samples have no spike."""
    curve = voltammogram_of(solution.case, solution.history, wall)
    return after_the_spike(*curve) if solution.case.boundary[wall].is_scanned else curve


def _draw_scans(chart: Axes, runs: Labelled, wall: str, voltage: Unit) -> None:
    """A single run also gets its peaks, and the two currents of which a net one is the difference."""
    case, history = runs[0][1].case, runs[0][1].history
    curves = [_scanned(run, wall) for _, run in runs]
    current = _unit(case, "current", [amperes for _, amperes in curves])
    samples = samples_of(case, history, wall) or {}
    is_net = "net_current" in samples
    for (label, _), (volts, amperes), colour in zip(runs, curves, _colours(len(runs)), strict=True):
        look: dict[str, Any] = {"marker": "." if samples else "", "markersize": 4, "label": label or "net"}
        chart.plot(volts / voltage.size, amperes / current.size, color=colour, **look)
        for scan in scans_of(volts / voltage.size, amperes / current.size)[:_MOST_ARROWS]:
            _draw_arrows(chart, scan.voltages, scan.currents, colour)
    title = "net current" if is_net else "sampled current" if samples else "current"
    chart.set(xlabel=voltage.label("voltage"), ylabel=current.label(f"{title}, anodic positive"))
    chart.margins(0.05, 0.1)
    if len(runs) > 1:
        return
    if is_net:
        for name, colour in (("forward", "C1"), ("reverse", "C2")):
            part = samples[f"{name}_current"] / current.size
            chart.plot(samples["potential"] / voltage.size, part, "--", color=colour, linewidth=1, label=name)
        chart.legend(fontsize="small")
        chart.set_ylabel(current.label("current, anodic positive"))
    for peak in peaks(*curves[0])[-_MOST_MARKED_PEAKS:]:
        text = f"{with_unit(case, 'current', peak.current)} at {with_unit(case, 'potential', round(peak.voltage, 4))}"
        place = (peak.voltage / voltage.size, peak.current / current.size)
        offset = (0, 10 * np.sign(peak.current))
        chart.plot(*place, "k.")
        chart.annotate(text, place, offset, textcoords="offset points", va="center", ha="center")


def _draw_arrows(chart: Axes, voltages: Floats, currents: Floats, colour: Any) -> None:
    """Heads on one scan's curve, which point the way that it goes."""
    way = (voltages - voltages[0]) / (voltages[-1] - voltages[0])
    head = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 16, "shrinkA": 0, "shrinkB": 0}
    for place in _ARROW_PLACES:
        tail, tip = ((np.interp(at, way, voltages), np.interp(at, way, currents)) for at in (place - 0.02, place))
        chart.annotate("", tip, tail, arrowprops=head)


def _after_each_step(solution: Solution, wall: str) -> Floats:
    """(3, steps): the time, the voltage and the current. The first instants, and that across a jump, are left out."""
    history = solution.history
    start = _FIRST_INSTANTS * history["t"][-1]
    if solution.case.boundary[wall].is_scanned:
        start = max(start, history["t"][-len(_scanned(solution, wall)[0])])
    currents = history[f"circuit_current:{wall}"]
    if (waveform := solution.case.boundary[wall].waveform) and waveform.treads:
        jumps = np.r_[0, waveform.treads.ends.ravel()]
        levels_done = np.interp(history["t"] * (1 - 1e-10), jumps, np.arange(len(jumps)))
        currents = np.where(levels_done % 1 < _START_OF_A_LEVEL, np.nan, currents)
    is_step = (history["dt"] > 1e-9 * history["t"]) & (history["t"] >= start)
    return np.array([history["t"], history[f"voltage:{wall}"], currents])[:, is_step]


def _evenly_in_time(curve: Floats) -> Floats:
    """The current at even times, which pass over the brief spike after a jump."""
    t, _, amperes = curve[:, np.isfinite(curve[2])]
    return np.interp(t[0] + np.ptp(t) * (np.arange(1, 400) + 0.382) / 400, t, amperes) if len(t) else amperes


def _leave_out_spikes(chart: Axes, curves: Sequence[Floats], size: float) -> None:
    """After a jump the current starts from a value that would flatten all the rest."""
    samples = np.concatenate([_evenly_in_time(curve) for curve in curves])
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
