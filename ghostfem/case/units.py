"""Numbers with units, and the physical constants (exact in the 2019 SI, but for the permittivity)."""

import re
from functools import cache
from typing import Any

from ghostfem.case.formula import NUMBER
from ghostfem.errors import CaseError

FARADAY = 6.02214076e23 * 1.602176634e-19  # C/mol
GAS_CONSTANT = 6.02214076e23 * 1.380649e-23  # J/(mol K)
VACUUM_PERMITTIVITY = 8.8541878188e-12  # F/m

# Unit names with short integer powers only: pint would evaluate any arithmetic that it is given.
_FACTOR = r"\(?(?:[^\W\d_]|°){1,20}(?:(?:\^|\*\*)?-?[0-9]|\^\(-?[0-9]\))?\)?"
_QUANTITY = re.compile(rf"([-+]?{NUMBER})\s*((?:1?/\s*)?{_FACTOR}(?:(?:\s*[*/]\s*|\s+){_FACTOR}){{0,7}})")


class Measured(float):
    """An SI value that was written with a unit, which only a dimensional case may do."""


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def looks_like_quantity(text: str) -> bool:
    return len(text) < 200 and _QUANTITY.fullmatch(text) is not None


def to_si(text: str, unit: str | None) -> Measured:
    """Convert text such as "100 nm" to `unit`, or to SI base units where `unit` is None."""
    import pint

    match = _QUANTITY.fullmatch(text)
    assert match is not None
    number, written = match.groups()
    if unit == "":
        raise CaseError(f"'{text}' has a unit, but this is a pure number")
    try:
        powers = re.sub(r"(?<=[^\W\d])(-?[0-9])", r"^\1", written)  # m2 and m-2
        quantity = _registry().Quantity(float(number), re.sub(r"^/", "1/", powers))
    except Exception as error:  # pint's parser raises many kinds
        raise CaseError(f"unknown unit '{written}' in '{text}' (units are case-sensitive: mM, mV, nm)") from error
    try:
        return Measured((quantity.to_base_units() if unit is None else quantity.to(unit)).magnitude)
    except pint.PintError as error:
        hint = ", such as °C" * (unit == "K")
        raise CaseError(f"'{text}' has the wrong unit; this value needs one that converts to {unit}{hint}") from error
