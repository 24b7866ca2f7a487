"""Bars of what a steady state holds, and of what passes through each wall."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.flow import is_flow_alone
from ghostfem.case.model import Case
from ghostfem.pictures.labels import typeset
from ghostfem.pictures.style import chart_grid, moment_label
from ghostfem.results.flow_columns import flow_rates, forces
from ghostfem.results.readable import literal, unit_for
from ghostfem.results.round_off import FLAT, charge_floor, cleaned, current_floor, outflux_floor
from ghostfem.results.solution import Solution

_MOST_LABELLED_BARS = 24


@dataclass(frozen=True, eq=False)
class _Bars:
    """Named series, each with a value for each of the `groups`. `kind` decides their unit."""

    title: str
    kind: str
    groups: Sequence[str]
    series: Sequence[tuple[str, Floats]]


def balances(solution: Solution) -> Figure:
    """Each wall's charge and current in the history's last row, and the amount of each species."""
    case = solution.case
    walls = list(case.boundary)
    charts = []
    if walls and not is_flow_alone(case):
        charges = cleaned(_last(solution, "charge:{}", walls), charge_floor(solution.case, solution.history))
        outfluxes = _outfluxes(solution)
        charts.append(_Bars("charge on the wall", "charge", walls, [("", charges)]))
        charts.append(_Bars("ion current out of the liquid", "current", walls, _currents(solution, outfluxes)))
        # A neutral species has no share in the current.
        neutral = [
            (typeset(case, name), flow)
            for name, flow in outfluxes.items()
            if not case.species[name].valence and flow.any()
        ]
        if neutral:
            charts.append(_Bars("flow out of the liquid", "outflux", walls, neutral))
    if case.physics.viscosity:
        last = {column: values[-1:] for column, values in solution.history.items()}
        pushed = {f"{wall}, along {axis}": force for (wall, axis), force in forces(case, last).items()}
        for title, kind, found in (
            ("flow rate out of the box", "flow_rate", flow_rates(case, last)),
            ("force on the wall", "force", pushed),
        ):
            charts.append(_Bars(title, kind, list(found), [("", np.ravel(list(found.values())))]))
    if case.species:
        amounts = np.array([solution.history[f"mass:{name}"] for name in case.species])
        series = [("at the start", amounts[:, 0]), ("at the end", amounts[:, -1])]
        charts.append(_Bars("amount in the liquid", "amount", [typeset(case, name) for name in case.species], series))

    empty = [bars for bars in charts if not any(values.any() for _, values in bars.series)]
    shown = [bars for bars in charts if bars not in empty]
    figure, panels = chart_grid(len(shown))
    for panel, bars in zip(panels, shown, strict=True):
        _draw(panel, case, bars)
    heading = [moment_label(solution, solution.history["t"][-1]), *(f"no {bars.title}" for bars in empty)]
    figure.suptitle("; ".join(heading), wrap=True)
    return figure


def _last(solution: Solution, column: str, walls: Sequence[str]) -> Floats:
    """The last value of a column for each wall, whose name replaces the first {} in it."""
    return np.array([solution.history[column.replace("{}", wall, 1)][-1] for wall in walls])


def _outfluxes(solution: Solution) -> dict[str, Floats]:
    """For each species, (walls,). Empty for results that hold only the total current."""
    walls = list(solution.case.boundary)
    return {
        name: cleaned(
            _last(solution, "outflux:{}:" + name, walls), outflux_floor(solution.case, solution.history, name)
        )
        for name in solution.case.species
        if f"outflux:{walls[0]}:{name}" in solution.history
    }


def _currents(solution: Solution, outfluxes: Mapping[str, Floats]) -> list[tuple[str, Floats]]:
    """The total through each wall, and each ion's part of it."""
    case = solution.case
    series = [
        (
            "total",
            cleaned(_last(solution, "current:{}", list(case.boundary)), current_floor(solution.case, solution.history)),
        )
    ]
    for name, outflux in outfluxes.items():
        ion = case.species[name]
        if ion.valence:
            series.append((typeset(case, name), case.physics.faraday * ion.valence / ion.mass * outflux))
    return series


def _draw(panel: Axes, case: Case, bars: _Bars) -> None:
    largest = max(np.abs(values).max() for _, values in bars.series)
    unit = unit_for(case, bars.kind, largest)
    rows = np.arange(len(bars.groups))
    panel.set_title(unit.label(bars.title))
    thickness = 0.8 / len(bars.series)
    drawn = []
    for index, (_, values) in enumerate(bars.series):
        lengths = cleaned(values, FLAT * largest) / unit.size
        drawn.append(panel.barh(rows - 0.4 + (index + 0.5) * thickness, lengths, thickness))
        if len(rows) * len(bars.series) <= _MOST_LABELLED_BARS:
            labels = [f"{length:.4g}".replace("-", "−") for length in lengths]
            panel.bar_label(drawn[-1], labels, padding=3, fontsize="small")
    names = [literal(name) for name, _ in bars.series]
    if any(names):
        panel.legend(
            drawn, names, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4, frameon=False, fontsize="small"
        )
    panel.set_yticks(rows, [literal(group) for group in bars.groups])
    panel.invert_yaxis()
    panel.axvline(0, color="black", linewidth=0.8)
    # Room for the numbers, on either side of zero.
    panel.use_sticky_edges = bars.kind == "amount"
    panel.margins(x=0.35)
