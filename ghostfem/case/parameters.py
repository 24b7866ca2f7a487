"""The `[parameters]` section: named numbers, which keep the units that they were given in."""

from collections.abc import Mapping
from typing import Any

from ghostfem.case import formula, units
from ghostfem.case.values import Derived, is_quantity, surrounded_by, to_number
from ghostfem.errors import CaseError


def read_parameters(section: Mapping[Any, Any]) -> dict[str, float]:
    """Each parameter's value in SI base units. A formula may use the parameters before it."""
    names = {str(name).strip() for name in section}
    parameters: dict[str, float] = {}
    with surrounded_by(parameters=parameters):
        for typed, given in section.items():
            name = str(typed).strip()
            try:
                if name in parameters:
                    raise CaseError("is given twice")
                parameters[name] = _read(name, given, names - {name})
            except CaseError as error:
                raise CaseError(error.reason, f"parameters.{name}") from None
    return parameters


def _read(name: str, given: Any, others: set[str]) -> float:
    if isinstance(given, units.Quantity):
        given = given.text
    if is_quantity(given):
        given = units.to_quantity(formula.plain_text(given), others, name)
    if isinstance(given, float) and isinstance(given, Derived) and given.is_in_degrees:
        given = float(given)  # as a parameter, its formula would give radians
    return to_number(given, None)
