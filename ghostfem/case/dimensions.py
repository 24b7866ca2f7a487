"""The physical dimension of a formula, as far as the units of its parameters tell it.

A bare number may stand for any SI quantity, so only what is wrong on every fair reading is refused.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghostfem.case import formula, units
from ghostfem.case.common_units import Powers
from ghostfem.errors import CaseError

# A bare factor in this range is likely a pure number, as in "2 * L".
_PLAIN_FACTORS = (0.1, 10.0)
_ICE_POINTS = (273.0, 273.15)

_LIKE_A_SUM = ("min", "max", "hypot", "mod", "abs")
_PURE = ("sign", "exp", "expm1", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc")


@dataclass(frozen=True)
class Dimension:
    """What is known of a value's unit.

    Attributes:
        powers: Of the SI base units, or None if they cannot be told.
        has_unit: Whether the value rests on a parameter that has a unit.
        has_factor: Whether a bare factor was taken for a pure number.
        ice_points: How many times 273.15 K has been added in, by temperatures in °C.
        shadows: The parameters that it rests on, such as "2 L", whose unit is also a parameter's name.
    """

    powers: Powers | None = None
    has_unit: bool = False
    has_factor: bool = False
    ice_points: int = 0
    shadows: frozenset[units.Shadow] = frozenset()


@dataclass(frozen=True)
class _Term:
    dimension: Dimension
    value: float  # NaN if it varies in space or time


def dimension_of(text: str, parameters: Mapping[str, float]) -> Dimension:
    """The dimension of a formula. Raises a CaseError if it adds unlike quantities."""
    stack: list[_Term] = []
    with np.errstate(all="ignore"):
        for item in formula.parse(text).program:
            if isinstance(item, tuple):
                function, count = item
                stack[-count:] = [_apply(function, stack[-count:])]
            elif isinstance(item, str):
                value = parameters.get(item, np.nan)
                stack.append(_Term(_of_parameter(value), value))
            else:
                stack.append(_Term(_of_literal(item), item))
    return stack[0].dimension


def check_unit(text: str, unit: str | None, parameters: Mapping[str, float]) -> None:
    """Raise a CaseError unless a formula can be a value in `unit`. With None, any unit will do."""
    parsed = formula.parse(text)
    if not any(_of_parameter(parameters.get(name)).has_unit for name in parsed.names - parsed.state):
        return
    found = dimension_of(text, parameters)
    wanted = None if unit is None else units.powers_of(unit)
    if found.ice_points > 1:
        raise CaseError(f"'{text:.60}' counts 273.15 K twice, since °C is converted to K; give a difference in K")
    if wanted is None or found.powers is None:
        # Nothing here vouches for the unit.
        _refuse_shadows([shadow for shadow in found.shadows if shadow.is_unlikely and shadow.powers != wanted])
    elif not _agree(found, Dimension(wanted)):
        _refuse_shadows(list(found.shadows))
        raise CaseError(
            f"'{text:.60}' is {units.describe(found.powers)}, but this value is {units.describe(wanted)}; "
            "check the units in [parameters], and give a factor that has a unit a name there"
        )


def _refuse_shadows(shadows: Sequence[units.Shadow]) -> None:
    if shadows:
        raise min(shadows, key=lambda shadow: (not shadow.is_unlikely, shadow.text)).error()


def _of_parameter(value: Any) -> Dimension:
    if isinstance(value, units.Quantity):
        shadows = frozenset([value.shadow] if value.shadow else [])
        return Dimension(value.powers, has_unit=True, ice_points=int(value.has_offset), shadows=shadows)
    return getattr(value, "dimension", Dimension())


def _of_literal(value: float) -> Dimension:
    if _PLAIN_FACTORS[0] <= value <= _PLAIN_FACTORS[1]:
        return Dimension(units.PURE, has_factor=True)
    return Dimension(ice_points=int(value in _ICE_POINTS))


def _apply(function: Callable[..., Any], arguments: Sequence[_Term]) -> _Term:
    values = [float(argument.value) for argument in arguments]
    value = np.nan if np.isnan(values).any() else float(function(*values))
    parts = [argument.dimension for argument in arguments]
    has_unit = any(part.has_unit for part in parts)
    shadows = frozenset().union(*(part.shadows for part in parts))
    result = _result(function, parts, values)
    if not has_unit and result.powers is not None and not np.isnan(value):
        result = _of_literal(abs(value))  # 10^-9 is no plainer than 1e-9
    if shadows and _is_one_of(function, _PURE) and parts[0].powers != units.PURE:
        result = Dimension()  # the key says nothing of what is inside the function
    return _Term(replace(result, has_unit=has_unit, shadows=shadows), value)


def _result(function: Callable[..., Any], parts: Sequence[Dimension], values: Sequence[float]) -> Dimension:
    if function in (np.add, np.subtract):
        sign = 1 if function is np.add else -1
        return replace(_common(parts), ice_points=parts[0].ice_points + sign * parts[1].ice_points)
    if function in (np.negative, np.positive) or _is_one_of(function, _LIKE_A_SUM):
        return _common(parts)
    if function is np.where:
        return _common(parts[1:])
    if function is np.multiply:
        return _product(parts, (1, 1))
    if function is np.divide:
        return _product(parts, (1, -1))
    if function is np.sqrt:
        return _product(parts, (0.5,))
    if function is np.power and np.isfinite(values[1]):
        return _product(parts[:1], values[1:])
    return Dimension(units.PURE if _is_one_of(function, _PURE) else None)


def _is_one_of(function: Callable[..., Any], names: Sequence[str]) -> bool:
    return any(function is formula.FUNCTIONS[name][0] for name in names)


def _product(factors: Sequence[Dimension], exponents: Sequence[float]) -> Dimension:
    if any(factor.powers is None for factor in factors):
        return Dimension()
    powers = np.dot(exponents, np.array([factor.powers for factor in factors])).round(9)
    return Dimension(tuple(powers.tolist()), has_factor=any(factor.has_factor for factor in factors))


def _common(terms: Sequence[Dimension]) -> Dimension:
    """The dimension of a sum, which bare numbers take on."""
    known = [term for term in terms if term.has_unit and term.powers is not None]
    if not known:
        are_pure = all(term.powers == units.PURE for term in terms)
        return Dimension(units.PURE, has_factor=True) if are_pure else Dimension()
    surest = min(known, key=lambda term: term.has_factor)
    for term in known:
        if not _agree(surest, term):
            _refuse_shadows(list(surest.shadows | term.shadows))
            first, second = (units.describe(part.powers or ()) for part in (surest, term))
            raise CaseError(f"one term is {first} and another is {second}; check the units in [parameters]")
    return Dimension(surest.powers, has_factor=surest.has_factor)


def _agree(first: Dimension, second: Dimension) -> bool:
    """A bare factor may be in any SI unit. That excuse is not made for a unit that is also a parameter's name."""
    is_excused = (first.has_factor or second.has_factor) and not (first.shadows or second.shadows)
    return first.powers == second.powers or is_excused
