"""The curve of a sweep: I-V, polarisation or capacitance for an electrode, and else each wall's results."""

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.points import driven_wall, sweep_points
from ghostfem.errors import CaseError
from ghostfem.pictures.labels import typeset, with_powers
from ghostfem.pictures.measurements import Labelled
from ghostfem.pictures.style import chart_grid, kind_of
from ghostfem.results.curves import rectification
from ghostfem.results.flow_columns import forces, net_flow_rates
from ghostfem.results.readable import Unit, literal, swept_unit, unit_for
from ghostfem.results.round_off import charge_floor, current_floor, is_flat
from ghostfem.results.sweep_columns import probed, uptakes
from ghostfem.results.sweeps import SweepSolution
from ghostfem.results.voltammetry import has_voltammogram

_MOST_OVERLAID = 9
_MARKED: dict[str, Any] = {"marker": "o", "markersize": 3.5}


def swept_curve(solution: SweepSolution) -> Figure:
    wall = None
    with suppress(CaseError):  # a file that the sweep named is gone
        wall = driven_wall(sweep_points(solution.case))
    if wall is None or f"voltage:{wall}" not in solution.sweep:
        figure = _against_the_key(solution)
    elif solution.capacitance is not None:
        figure = _capacitance(solution, wall, solution.capacitance)
    else:
        figure = (
            _polarisation(solution, wall)
            if solution.case.boundary[wall].reactions
            else _current_voltage(solution, wall)
        )
    for chart in figure.axes:
        chart.grid(alpha=0.3)
    return figure


def some_runs(solution: SweepSolution) -> Labelled:
    """A few of the points that have an answer, each with its value for a label."""
    name, values, unit = _swept(solution)
    done = [index for index, status in enumerate(solution.summary["point_status"]) if status == "completed"]
    chosen = np.unique(np.linspace(0, len(done) - 1, _MOST_OVERLAID).round().astype(int))
    labelled = []
    for index in (done[place] for place in chosen):
        text = (
            values[index]
            if values.dtype.kind != "f"
            else with_powers(f"{values[index] / unit.size:.4g} {unit.typeset}")
        )
        if run := solution.runs[index]:
            labelled.append((literal(f"{name} = {text:.40}".strip()), run))
    return labelled


def _swept(solution: SweepSolution) -> tuple[str, np.ndarray, Unit]:
    """A short name for the key, its values, and the unit in which they read best."""
    key, values = next(iter(solution.sweep.items()))
    return key.rpartition(".")[2].replace("_", " "), values, swept_unit(solution.case, values)


def _unit(case: Case, kind: str, values: Floats) -> Unit:
    return unit_for(case, kind, np.nanmax(np.abs(values)))


def _against_voltage(chart: Axes, solution: SweepSolution, wall: str, kind: str, title: str, values: Floats) -> None:
    voltages = solution.sweep[f"voltage:{wall}"]
    across, up = _unit(solution.case, "potential", voltages), _unit(solution.case, kind, values)
    order = voltages.argsort()
    chart.plot(voltages[order] / across.size, values[order] / up.size, **_MARKED)
    chart.set(xlabel=across.label(f"voltage at '{wall}'"), ylabel=up.label(title))
    chart.locator_params(axis="x", nbins=7)  # more signed numbers would run into each other


def _current_voltage(solution: SweepSolution, wall: str) -> Figure:
    voltages, currents = solution.sweep[f"voltage:{wall}"], solution.sweep[f"circuit_current:{wall}"]
    both_ways, ratios = rectification(voltages, currents)
    rates = net_flow_rates(solution.case, solution.sweep)
    figure, charts = chart_grid(1 + bool(len(ratios)) + (len(rates) == 1))
    for outlet, rate in rates.items() if len(rates) == 1 else ():
        _against_voltage(charts[-1], solution, wall, "flow_rate", f"flow rate out of '{outlet}'", rate)
        charts[-1].set_title("flow against voltage")
    _against_voltage(charts[0], solution, wall, "current", "current", currents)
    charts[0].set_title("current against voltage")
    if len(ratios):
        unit = _unit(solution.case, "potential", voltages)
        charts[1].plot(both_ways / unit.size, ratios, **_MARKED)
        charts[1].axhline(1, color="0.5", linewidth=0.8)
        charts[1].set(xlabel=unit.label("V"), ylabel="|I(−V) / I(V)|", title="rectification ratio")
        if np.nanmax(np.abs(np.log(ratios))) > np.log(10):
            charts[1].set_yscale("log")
        elif np.nanmax(np.abs(ratios - 1)) < 0.01:
            charts[1].set_ylim(0.99, 1.01)
    return figure


def _polarisation(solution: SweepSolution, wall: str) -> Figure:
    table, case = solution.sweep, solution.case
    voltages, currents = table[f"voltage:{wall}"], table[f"circuit_current:{wall}"]
    figure, (linear, tafel) = chart_grid(2)
    _against_voltage(linear, solution, wall, "current", "current, anodic positive", currents)
    _against_voltage(
        tafel,
        solution,
        wall,
        "current",
        "|current|",
        np.where(np.abs(currents) > current_floor(solution.case, solution.history), np.abs(currents), np.nan),
    )
    parts = {name: table.get(f"reaction_current:{wall}:{name}") for name in case.boundary[wall].reactions}
    across, up, order = _unit(case, "potential", voltages), _unit(case, "current", currents), voltages.argsort()
    for name, part in parts.items() if len(parts) > 1 else ():
        if part is not None:
            linear.plot(voltages[order] / across.size, part[order] / up.size, "--", label=literal(name))
            linear.legend(fontsize="small")
    linear.set_title("polarisation curve")
    tafel.set(yscale="log", title="Tafel plot")
    return figure


def _capacitance(solution: SweepSolution, wall: str, capacitance: Floats) -> Figure:
    figure, (slope, charge) = chart_grid(2)
    _against_voltage(slope, solution, wall, "capacitance", "dQ/dV", capacitance)
    _against_voltage(charge, solution, wall, "charge", "charge Q", solution.sweep[f"charge:{wall}"])
    slope.set(title="differential capacitance", ylim=(0, None))
    charge.set_title("charge on the electrode")
    return figure


def _against_the_key(solution: SweepSolution) -> Figure:
    """Each wall's current, charge and free voltage, where they are more than round-off, and the probes.

    With no electrode it shows what the walls take up, and with none of those the amounts.
    """
    case, table = solution.case, solution.sweep
    name, values, unit = _swept(solution)
    walls = case.boundary
    fed = {wall: table.get(f"circuit_current:{wall}", table[f"current:{wall}"]) for wall in walls}
    flowing = [
        wall
        for wall, current in fed.items()
        if np.nanmax(np.abs(current)) > current_floor(solution.case, solution.history)
    ]
    if len(flowing) == 2 and case.time.steady:  # the second is the first's mirror image
        driven = max(flowing, key=lambda wall: np.nanmax(np.abs(table.get(f"voltage:{wall}", 0))))
        fed = {driven: fed[driven]}
    held = {
        wall: table[f"charge:{wall}"] for wall in walls if not walls[wall].concentration and walls[wall].is_electrode
    }
    permeability = table.get("permeability", np.zeros(1))
    kinds = [
        ("current", "current", fed, current_floor(solution.case, solution.history)),
        ("charge", "charge on the electrode", held, charge_floor(solution.case, solution.history)),
        (
            "potential",
            "voltage",
            {w: table[f"voltage:{w}"] for w in walls if walls[w].circuit_current is not None},
            0.0,
        ),
        ("flow_rate", "flow rate out of the box", net_flow_rates(case, table), 0.0),
        ("force", "force on the wall", {f"{w}, along {axis}": f for (w, axis), f in forces(case, table).items()}, 0.0),
        ("permeability", "permeability", {"": permeability} if not is_flat(permeability) else {}, 0.0),
    ]
    shown = [
        (kind, title, notable)
        for kind, title, curves, floor in kinds
        if (notable := {label: curve for label, curve in curves.items() if np.nanmax(np.abs(curve)) > floor})
    ]
    if not any(wall.is_electrode for wall in walls.values()) and (taken := uptakes(case, table)):
        shown.append(
            ("outflux", "flux to the wall", {f"{typeset(case, name)} to {wall}": flux for wall, name, flux in taken})
        )
    at_probes = probed(case, table)
    for field in list(dict.fromkeys(field for _, field, _ in at_probes))[:_MOST_OVERLAID]:
        curves = {f"probe {n}": v for n, other, v in at_probes if other == field and n <= _MOST_OVERLAID}
        if any(np.isfinite(curve).any() for curve in curves.values()):
            shown.append((kind_of(case, field), typeset(case, field), curves))
    if not case.time.steady:
        scanned = {wall: solution.largest_currents(wall) for wall in walls if has_voltammogram(case, wall)}
        at_the_end = [(kind, f"{title} at the end", curves) for kind, title, curves in shown]
        shown = [("current", "largest current", scanned)] if scanned else at_the_end
    amounts = {typeset(case, species): table[f"mass:{species}"] for species in case.species}
    shown = shown or [
        ("amount", "amount in the liquid", amounts) if amounts else ("energy", "free energy", {"": table["energy"]})
    ]

    is_numeric = values.dtype.kind == "f"
    places = values / unit.size if is_numeric else np.arange(len(values), dtype=float)
    order = places.argsort()
    figure, charts = chart_grid(len(shown))
    for chart, (kind, title, curves) in zip(charts, shown, strict=True):
        up = _unit(case, kind, np.array(list(curves.values())))
        is_wide = is_numeric and places.min() > 0 and _spans_decades(places, 30)
        is_log_log = is_wide and _spans_decades(np.concatenate(list(curves.values())), 8)
        if is_log_log and min(np.nanmin(curve) for curve in curves.values()) < 0:
            curves, title = {label: -curve for label, curve in curves.items()}, f"−{title}"
        lines = [chart.plot(places[order], curve[order] / up.size, **_MARKED)[0] for curve in curves.values()]
        if any(curves):
            chart.legend(lines, map(literal, curves), fontsize="small")
        chart.set(xlabel=unit.label(name), ylabel=up.label(title))
        if not is_numeric:
            chart.set_xticks(places, [literal(f"{value:.20}") for value in values], rotation=30, ha="right")
        elif is_wide:
            chart.set(xscale="log", yscale="log" if is_log_log else "linear")
    return figure


def _spans_decades(values: Floats, ratio: float) -> bool:
    """Whether all have one sign, and the largest is so many times the smallest."""
    low, high = sorted([np.nanmin(values), np.nanmax(values)], key=abs)
    return bool(low * high > 0 and high / low > ratio)
