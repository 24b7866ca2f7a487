"""Angles. A formula works in radians, and a key such as an ellipse's `angle` is in degrees."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostfem.case import formula, units
from ghostfem.errors import CaseError

# The power of the radian in bare numbers that convert angles, so that "tilt * 180 / pi" is not converted twice.
_CONVERTERS = {math.pi / 2: 1, math.pi: 1, 2 * math.pi: 1, math.pi / 180: 1, 180 / math.pi: -1}
_INVERSE_CIRCULAR = (np.arcsin, np.arccos, np.arctan, np.arctan2)
_LIKE_A_SUM = (
    *(np.add, np.subtract, np.negative, np.positive),
    *(formula.FUNCTIONS[name][0] for name in ("min", "max", "hypot", "mod", "abs", "floor", "ceil")),
)


@dataclass(frozen=True)
class Radians:
    """How a value depends on the unit of angle.

    Attributes:
        power: 1 for an angle and 0 for a plain number. NaN for a sum of the two.
        has_unit: Whether the value rests on a parameter that was given as an angle.
    """

    power: float = 0.0
    has_unit: bool = False


def radians_in(text: str, parameters: Mapping[str, float]) -> Radians:
    """How a formula of the parameters depends on the unit of angle."""
    values: list[float] = []
    stack: list[Radians] = []
    with np.errstate(all="ignore"):
        for item in formula.parse(text).program:
            if isinstance(item, tuple):
                function, count = item
                power = _power(function, stack[-count:], values[-count:])
                stack[-count:] = [Radians(power, any(part.has_unit for part in stack[-count:]))]
                values[-count:] = [float(function(*values[-count:]))]
            else:
                value = parameters[item] if isinstance(item, str) else item
                stack.append(radians_of(value))
                values.append(float(value))
    return stack[0]


def radians_of(value: float) -> Radians:
    """How a parameter or a bare number depends on the unit of angle."""
    if isinstance(value, units.Quantity) and value.radians:
        return Radians(value.radians, has_unit=True)
    derived = getattr(value, "radians", None)
    if isinstance(derived, Radians) and derived != Radians():
        return derived
    powers = (power for number, power in _CONVERTERS.items() if math.isclose(value, number, rel_tol=1e-3))
    return Radians(next(powers, 0))


def in_degrees(value: float, radians: Radians) -> float:
    """A value for a key in degrees: converted if it is an angle with a unit, and otherwise in degrees already."""
    if not radians.has_unit or radians.power == 0:
        return value
    if radians.power != 1:
        raise CaseError(
            "this mixes an angle that has a unit with a number that could be degrees or radians; "
            'give each angle a name in [parameters], as in turn = "90 deg"'
        )
    return float(f"{math.degrees(value):.14g}")  # or 30 deg would come back as 29.999999999999996


def _power(function: Callable[..., Any], parts: Sequence[Radians], values: Sequence[float]) -> float:
    if function is np.multiply:
        return parts[0].power + parts[1].power
    if function is np.divide:
        return parts[0].power - parts[1].power
    if function is np.sqrt:
        return parts[0].power / 2
    if function is np.power:
        return parts[0].power * values[1]
    if function is np.where:
        return _common(parts[1:], values[1:])
    if function in _LIKE_A_SUM:
        return _common(parts, values)
    return 1 if function in _INVERSE_CIRCULAR else 0


def _common(terms: Sequence[Radians], values: Sequence[float]) -> float:
    """The power in a sum. A bare 0 is the same in any unit."""
    powers = {term.power for term, value in zip(terms, values, strict=True) if value or term.has_unit}
    if len(powers) > 1:
        return math.nan if any(term.has_unit for term in terms) else 0
    return powers.pop() if powers else 0
