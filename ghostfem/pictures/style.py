"""Figures and labels."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ghostfem.case.model import Case
from ghostfem.pictures.export import Export, present_dpi
from ghostfem.pictures.labels import Ticks, with_powers
from ghostfem.results.names import pressure_name, velocity_name
from ghostfem.results.readable import Unit, unit_for
from ghostfem.results.solution import Solution

SOLID_COLOUR = "#bdbdbd"

_SLIVER = 30  # the ratio of two sides above which each has its own unit
_DECADES_SUFFICE = 300  # the ratio of an axis's ends above which it needs no ticks between the powers of ten


def axis_units(case: Case, width: float, height: float) -> list[Unit]:
    """For the two axes of a panel. One unit serves both, unless it shows a sliver."""
    longest = max(width, height)
    return [unit_for(case, "length", longest if _SLIVER * side > longest else side) for side in (width, height)]


def with_unit(case: Case, kind: str, value: float) -> str:
    """A number as it is read out, such as "2.5 nm"."""
    unit = unit_for(case, kind, value) if value else Unit()
    sign = "−" if value < 0 else ""
    return with_powers(f"{sign}{abs(value) / unit.size:.4g} {unit.name}".strip())


def coordinate_name(case: Case, axis: int) -> str:
    """x is called r where it is the radius."""
    return "r" if axis == 0 and case.domain.symmetry != "planar" else case.domain.coordinates[axis]


def place_label(case: Case, axis: int, coordinate: float) -> str:
    return f"{coordinate_name(case, axis)} = {with_unit(case, 'length', coordinate)}"


def kind_of(case: Case, field: str) -> str:
    of_flow = {velocity_name(case): "speed", pressure_name(case): "pressure"}
    return "concentration" if field in case.species else of_flow.get(field, field)


def time_label(case: Case, t: float) -> str:
    unit = unit_for(case, "time", t)
    return with_powers(f"t = {t / unit.size:.3g} {unit.name}".strip())


def moment_label(solution: Solution, t: float, *, has_layers: bool = False) -> str:
    """The time or "steady state", and what became of a run that did not complete."""
    status = solution.summary["status"]
    if status != "completed":
        return f"{time_label(solution.case, t)} (run {status})"
    is_steady = solution.case.time.steady and t == solution.times[-1]
    label = "steady state" if is_steady else time_label(solution.case, t)
    return f"{label}, outside the thin double layers" if solution.case.thin_walls and not has_layers else label


def power_of_ten(value: float) -> str:
    """Such as "10⁻³"."""
    return "−" * int(value < 0) + with_powers(f"1e{round(math.log10(abs(value)))}")


def set_logarithmic(chart: Axes) -> None:
    """Give a chart, with its curves and limits in place, a logarithmic vertical axis."""
    chart.set_yscale("log")
    low, high = chart.get_ylim()
    if high > _DECADES_SUFFICE * low:
        chart.yaxis.set_minor_locator(NullLocator())
        chart.yaxis.set_major_formatter(lambda value, _: power_of_ten(value))


class _Figure(Figure):
    def add_subplot(self, *place: Any, **settings: Any) -> Any:
        chart = super().add_subplot(*place, **settings)
        for axis in (chart.xaxis, chart.yaxis):
            axis.set_major_formatter(Ticks())
        return chart

    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, whether or not pyplot is in use."""
        return png(self)


def new_figure(width: float, height: float, *, fitted: bool = True) -> Figure:
    figure = _Figure((width, height), dpi=present_dpi(), layout="constrained" if fitted else None)
    FigureCanvasAgg(figure)
    return figure


def chart_grid(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with room for this many charts."""
    columns = {0: 1, 4: 2, 7: 4, 8: 4}.get(count, min(count, 3))
    rows = math.ceil(count / columns)
    figure = new_figure(max(4.4 * columns, 6.5), 3.2 * rows + 0.5)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def png(figure: Figure) -> bytes:
    return Export().content(figure)
