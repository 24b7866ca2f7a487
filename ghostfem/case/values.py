"""The kinds of value in a case, and how typed text becomes one."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from ghostfem.arrays import Floats
from ghostfem.case import formula, units
from ghostfem.case.angles import Radians, in_degrees, radians_in, radians_of
from ghostfem.case.dimensions import Dimension, check_unit, dimension_of
from ghostfem.errors import CaseError, suggest

# A number, a formula, or a function of the coordinates (and perhaps of t) that takes and returns arrays.
Value = float | str | Callable[..., Any]

COORDINATES = ("x", "y", "z")
PYTHON_FUNCTION = "<a Python function>"
_NOT_FINITE = ("nan", "inf", "infinity")


@dataclass(frozen=True)
class Surroundings:
    """What a value in a case file may refer to."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    folder: Path = Path()
    files: Mapping[Path, bytes] = field(default_factory=dict)  # those already in memory


class Derived:
    """A number that remembers its formula, so that a variant of the case follows a changed parameter."""

    text: str
    dimension = Dimension()
    radians = Radians()
    is_in_degrees = False

    def restated(self, parameters: Mapping[str, float]) -> Any:
        """The formula, unless the number has moved to a case in which it no longer holds."""
        parsed = formula.parse(self.text)
        if not parsed.names <= parameters.keys():
            return self
        value = float(parsed(parameters))
        try:
            if self.is_in_degrees:
                value = in_degrees(value, radians_in(self.text, parameters))
        except CaseError:
            return self
        return self.text if value == self else self


class Tabulated(float):
    """A value that the case took from the table of ions."""


class TabulatedInt(int):
    pass


class FieldFormula(str):
    """A field's formula, which remembers the unit of its key. With None, any unit will do."""

    unit: str | None


class _DerivedFloat(Derived, float):
    pass


class _DerivedInt(Derived, int):
    pass


def _derived(value: float, text: str) -> Any:
    number = _DerivedInt(value) if isinstance(value, int) else _DerivedFloat(value)
    number.text = text
    return number


_SURROUNDINGS: ContextVar[Surroundings | None] = ContextVar("surroundings", default=None)


def surroundings() -> Surroundings:
    return _SURROUNDINGS.get() or Surroundings()


@contextmanager
def surrounded_by(**changes: Any) -> Iterator[None]:
    token = _SURROUNDINGS.set(replace(surroundings(), **changes))
    try:
        yield
    finally:
        _SURROUNDINGS.reset(token)


def canonical(word: str) -> str:
    """A key or choice with letter case, spaces and hyphens evened out."""
    return re.sub(r"[\s_-]+", "_", word.strip().lower())


def is_quantity(given: Any) -> TypeGuard[str]:
    """Whether this is text such as "100 nm". What can be read as a formula, such as "1 / s", is a formula."""
    if not isinstance(given, str) or not units.looks_like_quantity(formula.plain_text(given)):
        return False
    try:
        formula.parse(given)
    except CaseError:
        return True
    return False


def _is_a_rate(text: str) -> bool:
    """Text such as "5 / s" or "1e9 /M/s" is a formula only if those names are parameters."""
    is_rate = re.fullmatch(rf"{formula.NUMBER}(\s*/\s*([mµu]?M(\^[0-9])?|s|ms|min))+", text)
    return bool(is_rate) and formula.parse(text).names.isdisjoint(surroundings().parameters)


def _read(given: Any, unit: str | None) -> float | str:
    """A number, with its unit converted, or the text of a well-formed formula."""
    if isinstance(given, str):
        text = formula.plain_text(given)
        if re.fullmatch(rf"[-+]?{formula.NUMBER}", text) or text.lower().lstrip("+-") in _NOT_FINITE:
            return float(text)
        if re.match(r"[-+]?[0-9]+,[0-9]", text):
            raise CaseError(f"'{given[:40]}' has a comma: write decimals with a point, and no thousands separator")
        if is_quantity(text) or _is_a_rate(text):
            names = surroundings().parameters
            return units.to_quantity(text, names) if unit is None else units.to_si(text, unit, names)
        formula.parse(text)
        return text
    if isinstance(given, bool) or not isinstance(given, Real):
        raise CaseError(f"expected a number, not {given!r:.60}")
    try:
        return given if isinstance(given, units.Measured | _DerivedFloat | Tabulated) else float(given)
    except OverflowError:
        return math.inf


def _checked(value: float, sign: str) -> float:
    if not math.isfinite(value):
        raise CaseError(f"must be finite, not {value}")
    if (sign == "positive" and value <= 0) or (sign == "non-negative" and value < 0):
        raise CaseError(f"must be {sign}, not {value:g}")
    return value


def to_number(given: Any, unit: str | None = "", sign: str = "") -> float:
    """A finite number, from a number, a quantity, or a formula in the case's parameters.

    A `unit` of None is for a parameter, which may have any.
    """
    value = _read(given, unit)
    if isinstance(value, str):
        text = value
        value = _evaluate(text)
        if unit is not None:
            check_unit(text, unit, surroundings().parameters)
    return _checked(value, sign)


def _evaluate(text: str) -> float:
    parsed = formula.parse(text)
    parameters = surroundings().parameters
    parsed.check_names(list(parameters))
    if not parsed.names:
        return float(parsed(parameters))
    value = _derived(float(parsed(parameters)), text)
    value.dimension = dimension_of(text, parameters)
    value.radians = radians_in(text, parameters)
    return value


def to_degrees(given: Any) -> float:
    """An angle in degrees, from a number of degrees, a quantity such as "0.5 rad", or a formula."""
    if isinstance(given, _DerivedFloat) and given.is_in_degrees:
        return given
    if is_quantity(given):
        given = units.to_quantity(formula.plain_text(given), surroundings().parameters)
        if given.powers != units.PURE or given.radians != 1:
            wrong_unit = CaseError(f"'{given.text}' has the wrong unit; an angle needs deg or rad")
            raise given.shadow.error() if given.shadow else wrong_unit
    value = to_number(given)
    degrees = _checked(float(in_degrees(value, radians_of(value))), "")
    if not isinstance(value, Derived):
        return degrees
    angle = _derived(degrees, value.text)
    angle.is_in_degrees = True
    return angle


def number(unit: str | None = "", sign: str = "") -> PlainValidator:
    return PlainValidator(lambda given: to_number(given, unit, sign))


def whole_number(lowest: int, highest: int) -> PlainValidator:
    def read(given: Any) -> int:
        if isinstance(given, TabulatedInt):
            return given
        value = to_number(given)
        if value != round(value) or not lowest <= value <= highest:
            raise CaseError(f"must be a whole number from {lowest} to {highest}, not {value:g}")
        return _derived(round(value), value.text) if isinstance(value, Derived) else round(value)

    return PlainValidator(read)


def to_field(given: Any, unit: str | None, sign: str = "", *, any_formula: bool = False) -> Value:
    """A value that may vary in space and time. The case checks a formula's names, and its unit unless `any_formula`."""
    if callable(given):
        return given
    if isinstance(given, str) and given == PYTHON_FUNCTION:
        return lost_function
    value = _read(given, unit)
    if not isinstance(value, str):
        return _checked(value, sign)
    text = FieldFormula(value)
    text.unit = None if any_formula else unit
    return text


def varying(unit: str | None, sign: str = "", *, any_formula: bool = False) -> PlainValidator:
    return PlainValidator(lambda given: to_field(given, unit, sign, any_formula=any_formula))


def to_number_or_field(given: Any, unit: str | None, sign: str) -> Value:
    """A formula of the parameters alone is a number. One of place, time or the solution, or a function, is a field."""
    value = to_field(given, unit, sign)
    if isinstance(value, str):
        parsed = formula.parse(value)
        variables = parsed.names.intersection([*COORDINATES, "t"]) - surroundings().parameters.keys()
        return value if variables or parsed.state else to_number(given, unit, sign)
    return value


def number_or_field(unit: str | None, sign: str) -> PlainValidator:
    return PlainValidator(lambda given: to_number_or_field(given, unit, sign))


def yes_or_no() -> PlainValidator:
    def read(given: Any) -> bool:
        word = str(given).strip().lower()
        if word not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
            raise CaseError(f"expected true or false, not {given!r:.60}")
        return word in ("true", "yes", "on", "1")

    return PlainValidator(read)


def lost_function(*place: Floats) -> Floats:
    """Stands for a Python function in a case that was stored."""
    raise CaseError("this was a Python function, which a case file cannot hold; write it as a formula")


def to_choice(given: Any, choices: tuple[str, ...]) -> str:
    def letters(word: str) -> str:
        return canonical(word).replace("_", "")

    for choice in choices:
        if letters(str(given)) == letters(choice):
            return choice
    raise CaseError(f"unknown choice {given!r:.60}; {suggest(str(given), choices)}")


def choice(*choices: str) -> PlainValidator:
    return PlainValidator(partial(to_choice, choices=choices))


def is_list(given: Any) -> TypeGuard[Sequence[Any]]:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _pair(given: Any) -> Any:
    if not is_list(given) or len(given) != 2:
        hint = " (a decimal comma splits a number in two)" if isinstance(given, list) and len(given) > 2 else ""
        raise CaseError(f"expected two values in brackets, as in [0, 1], not {given!r:.60}{hint}")
    return tuple(given)


def _one_an_axis(given: Any) -> Any:
    """A value alone stands for a list of one."""
    if not is_list(given):
        return (given,)
    if not 1 <= len(given) <= len(COORDINATES):
        hint = " (a decimal comma splits a number in two)" if len(given) else ""
        raise CaseError(f"expected one value for each axis, as in [1, 2], not {given!r:.60}{hint}")
    return tuple(given)


PAIR = BeforeValidator(_pair)
ONE_AN_AXIS = BeforeValidator(_one_an_axis)
