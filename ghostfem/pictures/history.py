"""Curves of a run's history."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.flow import is_flow_alone
from ghostfem.pictures.balances import balances
from ghostfem.pictures.curves import hide_round_off
from ghostfem.pictures.labels import typeset
from ghostfem.pictures.style import chart_grid
from ghostfem.results.flow_columns import forces, net_flow_rates
from ghostfem.results.readable import Unit, literal, unit_for
from ghostfem.results.round_off import FLAT, charge_floor, cleaned, current_floor
from ghostfem.results.solution import Solution

_MOST_MARKED_STEPS = 30


@dataclass(frozen=True, eq=False)
class _Chart:
    """Named curves, with a value for each step. Changes below `floor` are round-off."""

    title: str
    curves: Mapping[str, Floats]
    unit: Unit = Unit()  # noqa: RUF009  (it is frozen)
    floor: float = 0.0


def history(solution: Solution) -> Figure:
    """What was measured after each step. A steady state has no history, and gets its `balances`."""
    case = solution.case
    if case.time.steady:
        return balances(solution)
    # The first row has no step, and t = 0 has no place on a logarithmic axis.
    steps = {column: values[1:] for column, values in solution.history.items()}
    time = unit_for(case, "time", solution.history["t"][-1])
    charts = [
        _Chart("step length", {"": _but_for_jumps(solution, steps["dt"])}, time),
        *([] if is_flow_alone(case) else [_energy_chart(solution)]),
        _Chart("relative change of amount", _changes_of_amount(solution), floor=FLAT / 10),
        _Chart(
            "lowest min/max of a concentration", {"": steps["min_concentration"]} if case.species else {}, floor=1e-5
        ),
        *_wall_charts(solution),
    ]
    charts = [chart for chart in charts if chart.curves]
    t = steps["t"] / time.size
    is_adaptive = len(t) > 0 and case.time.adaptive
    figure, panels = chart_grid(len(charts))
    for panel, chart in zip(panels, charts, strict=True):
        marker = "." if len(t) < _MOST_MARKED_STEPS else ""
        lines = [panel.plot(t, curve / chart.unit.size, marker=marker)[0] for curve in chart.curves.values()]
        if any(chart.curves):
            panel.legend(lines, map(literal, chart.curves))
        hide_round_off(panel, np.array(list(chart.curves.values())), chart.unit, chart.floor)
        panel.set(xlabel=time.label("t"), title=chart.unit.label(chart.title))
        panel.grid(alpha=0.3)
        if is_adaptive and t[-1] > 300 * t[0] and not case.depends_on_time:
            panel.set_xscale("log")
    if is_adaptive:
        panels[0].set_yscale("log")
    return figure


def _but_for_jumps(solution: Solution, curve: Floats) -> Floats:
    """The curve, with gaps at the tiny steps that cross a jump in the data. Their spikes would hide the rest."""
    return np.where(solution.history["dt"][1:] < 1e-9 * solution.history["t"][1:], np.nan, curve)


def _measured(solution: Solution, kind: str, title: str, curves: Mapping[str, Floats]) -> _Chart:
    largest = max(np.nanmax(np.abs(curve), initial=0) for curve in curves.values())
    return _Chart(title, curves, unit_for(solution.case, kind, largest))


def _energy_chart(solution: Solution) -> _Chart:
    """The energy itself, or its change where the bulk's constant part would hide that."""
    energy = solution.history["energy"]
    size = np.abs(energy).max()
    if np.isfinite(size) and np.ptp(energy) < 0.01 * size:
        return _measured(
            solution, "energy", "change of free energy", {"": cleaned(energy[1:] - energy[0], 1e-13 * size)}
        )
    return _measured(solution, "energy", "free energy", {"": energy[1:]})


def _changes_of_amount(solution: Solution) -> dict[str, Floats]:
    amounts = {typeset(solution.case, name): solution.history[f"mass:{name}"] for name in solution.case.species}
    return {name: (amount[1:] - amount[0]) / (np.abs(amount).max() or 1) for name, amount in amounts.items()}


def _wall_charts(solution: Solution) -> list[_Chart]:
    """Those of the walls' charges and currents that are more than round-off."""
    table = solution.history
    least_charge = charge_floor(solution.case, solution.history)
    least_current = current_floor(solution.case, solution.history)
    charges, currents, from_circuit, voltages = {}, {}, {}, {}
    for wall, conditions in solution.case.boundary.items():
        charge = table[f"charge:{wall}"]
        charges[wall] = cleaned(charge[1:], least_charge)
        currents[wall] = cleaned(table[f"current:{wall}"][1:], least_current)
        if conditions.circuit_current is not None:
            voltages[wall] = table[f"voltage:{wall}"][1:]
        if f"circuit_current:{wall}" in table:
            from_circuit[wall] = _but_for_jumps(solution, cleaned(table[f"circuit_current:{wall}"][1:], least_current))
        elif conditions.potential is not None:
            gained = cleaned(np.diff(charge), max(least_charge, 1e-13 * np.abs(charge).max()))
            from_circuit[wall] = _but_for_jumps(solution, gained / table["dt"][1:] - currents[wall])
    steps = {column: values[1:] for column, values in table.items()}
    pushed = forces(solution.case, steps)
    return [
        _measured(solution, kind, title, by_wall)
        for kind, title, by_wall in (
            ("charge", "charge on the wall", charges),
            ("current", "ion current out of the liquid", currents),
            ("current", "current from the circuit", from_circuit),
            ("potential", "voltage under a set current", voltages),
            ("flow_rate", "flow rate out of the box", net_flow_rates(solution.case, steps)),
            ("force", "force on the wall", {f"{wall}, along {axis}": force for (wall, axis), force in pushed.items()}),
        )
        if any(np.nan_to_num(curve).any() for curve in by_wall.values())
    ]
