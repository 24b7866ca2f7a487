"""What the walls hold: against time, and along each wall."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.pictures.labels import typeset
from ghostfem.pictures.style import chart_grid
from ghostfem.results.names import coverage_name
from ghostfem.results.readable import literal, unit_for
from ghostfem.results.solution import Solution


def coverages(solution: Solution) -> Figure:
    """The mean coverages and the tensions in time, and beyond one dimension the last coverages along the walls."""
    case, history = solution.case, solution.history
    by_kind = {kind: [one for one in history if one.startswith(f"{kind}:")] for kind in ("coverage", "tension")}
    kinds = [kind for kind, columns in by_kind.items() if columns]
    walls = [name for name, wall in case.boundary.items() if wall.species and case.domain.dimension > 1]
    figure, charts = chart_grid(len(kinds) + len(walls))
    for chart, kind in zip(charts, kinds, strict=False):
        _of_history(chart, solution, kind, by_kind[kind])
    for chart, wall in zip(charts[len(kinds) :], walls, strict=True):
        _along(chart, solution, wall)
    for chart in charts:
        chart.grid(alpha=0.3)
        if not case.time.steady or chart in charts[len(kinds) :]:
            chart.locator_params(axis="x", nbins=5)
    return figure


def _of_history(chart: Axes, solution: Solution, kind: str, columns: list[str]) -> None:
    case, history = solution.case, solution.history
    unit = unit_for(case, kind, max(np.abs(history[column]).max() for column in columns))
    labels = [literal(_label(solution, column)) for column in columns]
    chart.set_title(unit.label("mean coverage" if kind == "coverage" else "surface tension"))
    if case.time.steady:
        chart.bar(labels, [history[column][-1] / unit.size for column in columns])
        return
    time = unit_for(case, "time", history["t"][-1])
    chart.legend([chart.plot(history["t"] / time.size, history[one] / unit.size)[0] for one in columns], labels)
    chart.set_xlabel(time.label("t"))


def _label(solution: Solution, column: str) -> str:
    case = solution.case
    held = {
        f"coverage:{wall}:{name}": f"{typeset(case, name)} on '{wall}'"
        for wall, conditions in case.boundary.items()
        for name in conditions.species
    }
    return held.get(column, column.partition(":")[2])


def _along(chart: Axes, solution: Solution, wall: str) -> None:
    """Against the coordinate in which the wall is longest."""
    case = solution.case
    amounts = {name: solution.field(coverage_name(case, wall, name)) for name in case.boundary[wall].species}
    is_on_wall = np.isfinite(next(iter(amounts.values())))
    points = solution.points[is_on_wall]
    axis = int(np.ptp(points, axis=0).argmax())
    length = unit_for(case, "length", np.abs(points[:, axis]).max())
    unit = unit_for(case, "coverage", max(np.nanmax(values) for values in amounts.values()))
    places = points[:, axis] / length.size
    lines = [chart.plot(places, values[is_on_wall] / unit.size, ".", markersize=3)[0] for values in amounts.values()]
    chart.legend(lines, [literal(typeset(case, name)) for name in amounts])
    chart.set_ylim(0, 1.08 * chart.dataLim.ymax or None)  # or a ripple of the cut cells would fill the chart
    chart.set(xlabel=length.label(case.domain.coordinates[axis]), title=unit.label(f"coverage along '{wall}'"))
