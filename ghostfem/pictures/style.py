"""Figures, readable units and labels."""

import io
import math
from dataclasses import dataclass

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ghostfem.case.model import Case

_PREFIXES = dict(zip(range(-15, 12, 3), ["f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True))
# Each kind's unit, and how many of the SI unit that is.
_UNITS = {
    "length": ("m", 1.0),
    "time": ("s", 1.0),
    "concentration": ("M", 1e3),
    "potential": ("V", 1.0),
    "charge_density": ("C/m³", 1.0),
    "charge": ("C/m", 1.0),
    "current": ("A/m", 1.0),
    "energy": ("J/m", 1.0),
}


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
    name, size = _UNITS[kind]
    power = 3 * math.floor(math.log10(abs(magnitude) / size * 1.001) / 3) if 0 < abs(magnitude) < math.inf else 0
    power = min(max(power, -15), 0 if kind == "time" else 9)
    return Unit(_PREFIXES[power] + name, size * float(f"1e{power}"))


def axis_units(case: Case, width: float, height: float) -> list[Unit]:
    """For x and y. One unit serves both, unless the box is a sliver."""
    longest = max(width, height)
    return [unit_for(case, "length", longest if 30 * side > longest else side) for side in (width, height)]


def kind_of(case: Case, field: str) -> str:
    return "concentration" if field in case.species else field


def title_of(field: str) -> str:
    return "charge density" if field == "charge_density" else field


def time_label(case: Case, t: float) -> str:
    unit = unit_for(case, "time", t)
    return f"t = {t / unit.size:.3g} {unit.name}".strip()


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float, *, fitted: bool = True) -> Figure:
    figure = Figure((width, height), dpi=110, layout="constrained" if fitted else None)
    FigureCanvasAgg(figure)
    return figure


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()
