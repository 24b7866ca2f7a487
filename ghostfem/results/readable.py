"""The units in which results read best, for pictures and for text."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ghostfem.case import units
from ghostfem.case.model import Case
from ghostfem.case.overrides import value_at
from ghostfem.case.values import is_quantity

_PREFIXES = dict(zip(range(-24, 12, 3), ["y", "z", "a", "f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True))
# Each kind's unit, and how many of the SI unit that is.
_UNITS = {
    "length": ("m", 1.0),
    "time": ("s", 1.0),
    "frequency": ("Hz", 1.0),
    "concentration": ("M", 1e3),
    "potential": ("V", 1.0),
    "charge_density": ("C/m³", 1.0),
    "current_density": ("A/m²", 1.0),
    "coverage": ("mol/m²", 1.0),
    "tension": ("N/m", 1.0),
    "speed": ("m/s", 1.0),
    "pressure": ("Pa", 1.0),
}
# Integrals over the liquid or a wall, which are per metre or per square metre where the case leaves axes out.
_TOTALS = {"amount": "mol", "outflux": "mol/s", "charge": "C", "current": "A", "energy": "J", "capacitance": "F"}
_TOTALS |= {"flow_rate": "L/s", "force": "N"}
_KINDS_BY_UNIT = {"Pa": "pressure", "V": "potential", "m": "length", "mol/m^3": "concentration", "s": "time"}
_UNITS_BY_KEY = {"potential": "V", "initial": "mol/m^3", "radius": "m", "stern_length": "m", "size": "m", "end": "s"}
_UNITS_BY_KEY |= {"surface_charge": "C/m^2", "scan_rate": "V/s", "rate_constant": "m/s", "diffusivity": "m^2/s"}
_UNITS_BY_KEY |= {"area": "m^2", "frequency": "Hz", "amplitude": "V", "height": "V", "width": "s", "period": "s"}
_UNITS_BY_KEY |= {"standard_potential": "V", "zero_charge_potential": "V", "stern_capacitance": "F/m^2"}
_UNITS_BY_KEY |= {"sites": "mol/m^2", "monolayer": "mol/m^2", "surface_tension": "N/m"}
_UNITS_BY_KEY |= {"pressure": "Pa", "viscosity": "Pa s", "slip_length": "m"}
_NAMED_UNITS = ("A", "A/m", "A/m^2", "ohm", "ohm m", "ohm m^2", "F/m^2", "Pa", "Pa s")

# Text is in ASCII, which every terminal shows, and in which a case may state it.
_ASCII = str.maketrans({"µ": "u", "²": "^2", "³": "^3", "Ω": "ohm"})
_SUPERSCRIPTS = str.maketrans("+-0123456789", "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SMALLEST_PREFIX = 1e-18  # in text: few people know those below it
_DIGITS = 4


@dataclass(frozen=True)
class Unit:
    """Divide a value by `size` to have it in the unit called `name`."""

    name: str = ""
    size: float = 1.0

    @property
    def typeset(self) -> str:
        """The name for a picture, with Ω m² for ohm m^2."""
        name = re.sub(r"\^(-?\d+)(?![.\d])", lambda power: raised(power[1]), self.name)
        return name.replace("ohm", "Ω")

    def label(self, quantity: str) -> str:
        return literal(quantity) + (f" ({self.typeset})" if self.name else "")


def raised(text: str) -> str:
    """Digits and signs as superscripts."""
    return text.translate(_SUPERSCRIPTS)


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def unit_for(case: Case, kind: str, magnitude: float) -> Unit:
    """The unit in which values of this size read best."""
    if not case.physics.dimensional:
        return Unit()
    if kind in _TOTALS:
        name = _TOTALS[kind] + ("", "/m", "/m²")[case.domain.extent_left_out]
        size = 1e-3 if kind == "flow_rate" else 1.0
    elif kind == "permeability":  # a prefix would be squared too
        return Unit("m²")
    elif kind == "resistance":
        name, size = "Ω" + ("", " m", " m²")[case.domain.extent_left_out], 1.0
    else:
        name, size = _UNITS[kind]
    power = 3 * math.floor(math.log10(abs(magnitude) / size * 1.001) / 3) if 0 < abs(magnitude) < math.inf else 0
    power = min(max(power, min(_PREFIXES)), 0 if kind == "time" else max(_PREFIXES))
    return Unit(_PREFIXES[power] + name, size * float(f"1e{power}"))


def text_unit(case: Case, kind: str, magnitude: float) -> Unit:
    """Likewise for text. Voltages are in mV or V, and a value per metre or square metre is spared a prefix."""
    plain, best = unit_for(case, kind, 0), unit_for(case, kind, magnitude)
    is_per_extent = case.domain.extent_left_out and (kind in _TOTALS or kind == "resistance")
    if kind == "resistance" and plain.name.endswith("m²"):
        best = Unit("Ω cm²", 1e-4)
    elif kind == "potential" and magnitude:
        best = unit_for(case, kind, min(max(abs(magnitude), 1e-3), 1))
    elif (is_per_extent and 0.01 <= abs(magnitude) < 1e4) or best.size < 0.9 * _SMALLEST_PREFIX * plain.size:
        best = plain
    return Unit(best.name.translate(_ASCII), best.size)


def digits(value: float) -> str:
    """A number to four digits."""
    return f"{value + 0.0:.{_DIGITS}g}"  # the sum turns -0 into 0


def as_text(case: Case, kind: str, value: float, error: float | None = None) -> str:
    """Such as "-2.305 nA", or "-2.31 +/- 0.04 nA": the error's first digit is the value's last."""
    unit = text_unit(case, kind, max(abs(value), error or 0))
    value, error = value / unit.size, (error or 0) / unit.size
    text = digits(value)
    if value and 0 < error < math.inf and math.isfinite(value):
        error = float(f"{max(error, 10**-_DIGITS * abs(value)):.0e}")
        decimals = -math.floor(math.log10(error))
        form = f".{max(decimals, 0)}f" if -4 < decimals < 7 else "g"
        text = f"{round(value, decimals) + 0.0:{form}} +/- {error:{form}}"
    return f"{text} {unit.name}".strip()


def voltage_text(case: Case, value: float) -> str:
    """A potential that is read off a curve, to 0.1 mV."""
    if not case.physics.dimensional:
        return f"{round(value, 3) + 0.0:.3f}"
    return f"{round(1e3 * value, 1) + 0.0:.1f} mV" if abs(value) < 1 else f"{value:.4f} V"


def swept_unit(case: Case, values: np.ndarray, *, in_text: bool = False) -> Unit:
    """That of the values of a sweep, as far as the case tells it."""
    named = _si_unit_of_sweep(case) if case.physics.dimensional and values.dtype.kind == "f" else ""
    if named not in _KINDS_BY_UNIT:
        return Unit(named)
    return (text_unit if in_text else unit_for)(case, _KINDS_BY_UNIT[named], float(np.median(np.abs(values))))


def _si_name(quantity: units.Quantity) -> str:
    named = (name for name in _NAMED_UNITS if units.powers_of(name) == quantity.powers)
    return next(named, units.si_name(quantity))


def key_unit(case: Case, key: str) -> str:
    """The SI unit of a dotted key's value, as far as the case tells it."""
    stated = value_at(case.to_dict(), key)
    if isinstance(stated, units.Quantity):
        return _si_name(stated)
    name = key.rpartition(".")[2]
    if name == "resistance" and case.physics.dimensional:
        return ("ohm", "ohm m", "ohm m^2")[case.domain.extent_left_out]
    return (_unit_on_wall(case, key) or _UNITS_BY_KEY.get(name, "")) * case.physics.dimensional


def _unit_on_wall(case: Case, key: str) -> str:
    """For the keys whose unit differs where a wall holds species."""
    for name, wall in case.boundary.items():
        if key in (f"boundary.{name}.species.{species}.initial" for species in wall.species):
            return "mol/m^2"
        for label, reaction in wall.reactions.items():
            if key == f"boundary.{name}.reactions.{label}.rate_constant":
                stated = reaction.stoichiometry(case.valences | wall.valences)
                return "1/s" * any(species in wall.adsorbates for species in [*stated.left, *stated.right])
    return ""


def _si_unit_of_sweep(case: Case) -> str:
    assert case.sweep
    name = case.sweep.key.rpartition(".")[2]
    if isinstance(value_at(case.to_dict(), case.sweep.key), units.Quantity):
        return key_unit(case, case.sweep.key)
    typed = case.sweep.values
    for value in typed if isinstance(typed, tuple) else (typed.start, typed.stop):
        if is_quantity(value) and name != "angle":
            return _si_name(units.to_quantity(value))
    return key_unit(case, case.sweep.key)
