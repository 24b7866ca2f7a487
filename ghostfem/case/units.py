"""Numbers with units, and the physical constants (exact in the 2019 SI, but for the permittivity)."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

from ghostfem.case.common_units import Powers, common_unit
from ghostfem.case.formula import NUMBER
from ghostfem.errors import CaseError

AVOGADRO = 6.02214076e23  # 1/mol
FARADAY = AVOGADRO * 1.602176634e-19  # C/mol
GAS_CONSTANT = AVOGADRO * 1.380649e-23  # J/(mol K)
VACUUM_PERMITTIVITY = 8.8541878188e-12  # F/m

# Unit names with short integer powers only: pint would evaluate any arithmetic that it is given.
_FACTOR = r"\(?(?:[^\W\d_]|°){1,20}(?:(?:\^|\*\*)?-?[0-9]|\^\(-?[0-9]\))?\)?"
_QUANTITY = re.compile(rf"([-+]?{NUMBER})\s*((?:1?/\s*)?{_FACTOR}(?:(?:\s*[*/]\s*|\s+){_FACTOR}){{0,7}})")
_NAME = r"(?:[^\W\d]|°)\w*"

_BASE_UNITS = {
    "[length]": "m",
    "[mass]": "kg",
    "[time]": "s",
    "[current]": "A",
    "[temperature]": "K",
    "[substance]": "mol",
    "[luminosity]": "cd",
}
PURE: Powers = (0.0,) * len(_BASE_UNITS)
_USUAL_UNITS = ("m", "s", "V", "K", "mol/m^3", "m^2/s", "C/m^2", "mol/m^2/s", "mol/m^3/s", "V/m", "V/s", "m/s", "1/s")
# An hour, a day and a year, but more often a height, a diameter and a radius.
_LETTERS_FOR_LENGTHS = {"h", "d", "a"}


class Measured(float):
    """An SI value that was written with a unit, which only a dimensional case may do."""


@dataclass(frozen=True)
class Shadow:
    """Text such as "2 L" beside a parameter L, which could be two litres or twice L.

    Attributes:
        powers: Those of the unit, or None if there is no such unit.
        owner: The parameter that the text defines, if it defines one.
    """

    text: str
    powers: Powers | None
    owner: str = ""

    @property
    def is_unlikely(self) -> bool:
        """Whether a case would hardly use this unit."""
        is_usual = self.powers == PURE or any(self.powers == powers_of(unit) for unit in _USUAL_UNITS)
        return not is_usual or _split(self.text)[1] in _LETTERS_FOR_LENGTHS

    def error(self) -> CaseError:
        number, written = _split(self.text)
        product = " * ".join([number, *re.split(r"(?<=[\w)])\s+(?=[\w(])", written)])
        if self.powers is None:
            return CaseError(f"'{self.text}' lacks a '*'; write \"{product}\"")
        place = f" in parameters.{self.owner}" if self.owner else ""
        return CaseError(
            f"'{self.text}'{place} is ambiguous: {written} is a parameter, and also a unit ({_parse(self.text).units}) "
            f'that does not fit where the value is used. For the parameter, write "{product}"; '
            "for the unit, spell it out"
        )


class Quantity(Measured):
    """A parameter's value in SI base units, which remembers the unit that it was given in."""

    text: str
    powers: Powers
    radians: float  # the power of the radian, which SI counts as a pure number
    has_offset: bool  # as °C has
    shadow: Shadow | None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def looks_like_quantity(text: str) -> bool:
    return len(text) < 200 and _QUANTITY.fullmatch(text) is not None


def to_si(text: str, unit: str, parameters: Collection[str] = ()) -> Measured:
    """Convert text such as "100 nm" to `unit`. If the unit fits, it does not matter that a parameter has its name."""
    shadow = _shadow(text, parameters)
    if shadow and (unit == "" or shadow.powers != powers_of(unit)):
        raise shadow.error()
    if unit == "":
        raise CaseError(f"'{text}' has a unit, but this is a pure number")
    number, written = _split(text)
    if (common := common_unit(written)) and common.powers == powers_of(unit):
        return Measured(common.to_si(number))

    import pint

    quantity = _parse(text)
    try:
        return Measured(quantity.to(unit).magnitude)
    except pint.PintError as error:
        hint = ", such as °C" * (unit == "K")
        raise CaseError(f"'{text}' has the wrong unit; this value needs one that converts to {unit}{hint}") from error


def to_quantity(text: str, parameters: Collection[str] = (), owner: str = "") -> Quantity:
    """Convert text such as "100 nm" to SI base units, beside the names of the other `parameters`."""
    shadow = _shadow(text, parameters, owner)
    if shadow and shadow.powers is None:
        raise shadow.error()
    number, written = _split(text)
    if common := common_unit(written):
        quantity = Quantity(common.to_si(number))
        quantity.powers, quantity.radians, quantity.has_offset = common.powers, 0, bool(common.offset)
    else:
        quantity = _by_pint(text)
    quantity.text = text
    quantity.shadow = shadow
    return quantity


def unknown_quantity(unit: str) -> Quantity:
    """One of which only the dimension is known."""
    quantity = Quantity("nan")
    quantity.text, quantity.powers, quantity.radians = unit, powers_of(unit), 0
    quantity.has_offset, quantity.shadow = False, None
    return quantity


def _by_pint(text: str) -> Quantity:
    import pint

    given = _parse(text)
    try:
        in_base_units = given.to_base_units()
        zero = _registry().Quantity(0.0, given.units).to_base_units()
    except pint.PintError as error:
        raise CaseError(f"'{text}' has a unit that does not convert to SI") from error
    quantity = Quantity(in_base_units.magnitude)
    quantity.powers = _powers(given)
    quantity.radians = dict(in_base_units.unit_items()).get("radian", 0)
    quantity.has_offset = zero.magnitude != 0 and quantity.powers == powers_of("K")
    return quantity


@cache
def powers_of(unit: str) -> Powers:
    common = common_unit(unit)
    return common.powers if common else _powers(_registry().Quantity(1.0, unit))


def describe(powers: Powers) -> str:
    """What follows "is" in a message: "in m^2/s", or "a pure number"."""
    if powers == PURE:
        return "a pure number"
    for unit in _USUAL_UNITS:
        if powers == powers_of(unit):
            return f"in {unit}"
    factors = zip(_BASE_UNITS.values(), powers, strict=True)
    return "in " + " ".join(name if power == 1 else f"{name}^{power:g}" for name, power in factors if power)


def si_name(quantity: Quantity) -> str:
    """The unit of a quantity's value, as a case may write it; nothing for a pure number."""
    if quantity.powers == PURE:
        return "rad" if quantity.radians else ""
    return describe(quantity.powers).removeprefix("in ")


def _split(text: str) -> tuple[str, str]:
    """A quantity's number and its unit. Instruments write "Ohm", which can be nothing else."""
    match = _QUANTITY.fullmatch(text)
    assert match is not None
    return match[1], match[2].replace("Ohm", "ohm")


def _parse(text: str) -> Any:
    number, written = _split(text)
    powers = re.sub(r"(?<=[^\W\d])(-?[0-9])", r"^\1", written)  # m2 and m-2
    try:
        return _registry().Quantity(float(number), re.sub(r"^/", "1/", powers))
    except Exception as error:  # pint's parser raises many kinds
        raise CaseError(f"unknown unit '{written}' in '{text}' (units are case-sensitive: mM, mV, nm)") from error


def _powers(quantity: Any) -> Powers:
    return tuple(float(quantity.dimensionality.get(name, 0)) for name in _BASE_UNITS)


def _shadow(text: str, parameters: Collection[str], owner: str = "") -> Shadow | None:
    """None unless every name in the unit is a parameter's: "5 mmol/L" is no product, whatever L is."""
    if not all(name in parameters for name in re.findall(_NAME, _split(text)[1])):
        return None
    try:
        return Shadow(text, _powers(_parse(text)), owner)
    except CaseError:
        return Shadow(text, None, owner)
