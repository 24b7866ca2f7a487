"""Figures, readable units and labels."""

import io
import math
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ghostfem.case.model import Case
from ghostfem.results.solution import Solution

SOLID_COLOUR = "#bdbdbd"

_PREFIXES = dict(zip(range(-24, 12, 3), ["y", "z", "a", "f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True))
# Each kind's unit, and how many of the SI unit that is.
_UNITS = {
    "length": ("m", 1.0),
    "time": ("s", 1.0),
    "concentration": ("M", 1e3),
    "potential": ("V", 1.0),
    "charge_density": ("C/m³", 1.0),
    "current_density": ("A/m²", 1.0),
}
# Integrals over the liquid or a wall, which are per metre or per square metre where the case leaves axes out.
_TOTALS = {"amount": "mol", "outflux": "mol/s", "charge": "C", "current": "A", "energy": "J", "capacitance": "F"}
_SLIVER = 30  # the ratio of two sides above which each has its own unit
_DECADES_SUFFICE = 300  # the ratio of an axis's ends above which it needs no ticks between the powers of ten
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Unit:
    """Divide a value by `size` to have it in the unit called `name`."""

    name: str = ""
    size: float = 1.0

    def label(self, quantity: str) -> str:
        return literal(quantity) + (f" ({self.name})" if self.name else "")


def unit_for(case: Case, kind: str, magnitude: float) -> Unit:
    """The unit in which values of this size read best."""
    if not case.physics.dimensional:
        return Unit()
    if kind in _TOTALS:
        name = _TOTALS[kind] + ("", "/m", "/m²")[case.domain.extent_left_out]
        size = 1.0
    elif kind == "resistance":
        name, size = "Ω" + ("", " m", " m²")[case.domain.extent_left_out], 1.0
    else:
        name, size = _UNITS[kind]
    power = 3 * math.floor(math.log10(abs(magnitude) / size * 1.001) / 3) if 0 < abs(magnitude) < math.inf else 0
    power = min(max(power, min(_PREFIXES)), 0 if kind == "time" else max(_PREFIXES))
    return Unit(_PREFIXES[power] + name, size * float(f"1e{power}"))


def axis_units(case: Case, width: float, height: float) -> list[Unit]:
    """For the two axes of a panel. One unit serves both, unless it shows a sliver."""
    longest = max(width, height)
    return [unit_for(case, "length", longest if _SLIVER * side > longest else side) for side in (width, height)]


def with_unit(case: Case, kind: str, value: float) -> str:
    """A number as it is read out, such as "2.5 nm"."""
    unit = unit_for(case, kind, value) if value else Unit()
    sign = "−" if value < 0 else ""
    return f"{sign}{abs(value) / unit.size:.4g} {unit.name}".strip()


def coordinate_name(case: Case, axis: int) -> str:
    """x is called r where it is the radius."""
    return "r" if axis == 0 and case.domain.symmetry != "planar" else case.domain.coordinates[axis]


def place_label(case: Case, axis: int, coordinate: float) -> str:
    return f"{coordinate_name(case, axis)} = {with_unit(case, 'length', coordinate)}"


def kind_of(case: Case, field: str) -> str:
    return "concentration" if field in case.species else field


def title_of(field: str) -> str:
    return "charge density" if field == "charge_density" else field


def time_label(case: Case, t: float) -> str:
    unit = unit_for(case, "time", t)
    return f"t = {t / unit.size:.3g} {unit.name}".strip()


def moment_label(solution: Solution, t: float) -> str:
    """The time or "steady state", and what became of a run that did not complete."""
    status = solution.summary["status"]
    if status != "completed":
        return f"{time_label(solution.case, t)} (run {status})"
    is_steady = solution.case.time.steady and t == solution.times[-1]
    label = "steady state" if is_steady else time_label(solution.case, t)
    return f"{label}, outside the thin double layers" if solution.case.thin_walls else label


def power_of_ten(value: float) -> str:
    """Such as "10⁻³". It is plain text, since matplotlib's mathematics takes longer to start than a chart to draw."""
    return "−" * int(value < 0) + "10" + str(round(math.log10(abs(value)))).translate(_SUPERSCRIPTS)


def set_logarithmic(chart: Axes) -> None:
    """Give a chart, with its curves and limits in place, a logarithmic vertical axis."""
    chart.set_yscale("log")
    low, high = chart.get_ylim()
    if high > _DECADES_SUFFICE * low:
        chart.yaxis.set_minor_locator(NullLocator())
        chart.yaxis.set_major_formatter(lambda value, _: power_of_ten(value))


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, whether or not pyplot is in use."""
        return png(self)


def new_figure(width: float, height: float, *, fitted: bool = True) -> Figure:
    figure = _Figure((width, height), dpi=110, layout="constrained" if fitted else None)
    FigureCanvasAgg(figure)
    return figure


def chart_grid(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with room for this many charts."""
    columns = {4: 2, 7: 4, 8: 4}.get(count, min(count, 3))
    rows = math.ceil(count / columns)
    figure = new_figure(max(4.4 * columns, 6.5), 3.2 * rows + 0.5)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    FigureCanvasAgg(figure).print_png(content, pil_kwargs={"compress_level": 3})  # `savefig` would draw it twice
    return content.getvalue()
