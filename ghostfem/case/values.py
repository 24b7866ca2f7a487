"""The kinds of value in a case, and how typed text becomes one."""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from ghostfem.arrays import Floats
from ghostfem.case import formula, units
from ghostfem.errors import CaseError, suggest

# A number, a formula, or a function of (x, y) or (x, y, t) that takes and returns arrays.
Value = float | str | Callable[..., Any]

PYTHON_FUNCTION = "<a Python function>"
_NOT_FINITE = ("nan", "inf", "infinity")


@dataclass(frozen=True)
class Surroundings:
    """What a value in a case file may refer to."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    folder: Path = Path()
    images: Mapping[Path, bytes] = field(default_factory=dict)  # those already in memory


class Derived:
    """A number that remembers its formula, so that a variant of the case follows a changed parameter."""

    text: str

    def restated(self, parameters: Mapping[str, float]) -> Any:
        """The formula, unless the number has moved to a case in which it no longer holds."""
        parsed = formula.parse(self.text)
        return self.text if parsed.names <= parameters.keys() and float(parsed(parameters)) == self else self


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


def _read(given: Any, unit: str | None) -> float | str:
    """A number, with its unit converted, or the text of a well-formed formula."""
    if isinstance(given, str):
        text = formula.plain_text(given)
        if re.fullmatch(rf"[-+]?{formula.NUMBER}", text) or text.lower().lstrip("+-") in _NOT_FINITE:
            return float(text)
        if re.match(r"[-+]?[0-9]+,[0-9]", text):
            raise CaseError(f"'{given[:40]}' has a comma: write decimals with a point, and no thousands separator")
        try:
            formula.parse(text)
        except CaseError:
            if units.looks_like_quantity(text):
                return units.to_si(text, unit)
            raise
        return text
    if isinstance(given, bool) or not isinstance(given, Real):
        raise CaseError(f"expected a number, not {given!r:.60}")
    try:
        return given if isinstance(given, units.Measured | _DerivedFloat) else float(given)
    except OverflowError:
        return math.inf


def _checked(value: float, sign: str) -> float:
    if not math.isfinite(value):
        raise CaseError(f"must be finite, not {value}")
    if (sign == "positive" and value <= 0) or (sign == "non-negative" and value < 0):
        raise CaseError(f"must be {sign}, not {value:g}")
    return value


def to_number(given: Any, unit: str | None = "", sign: str = "") -> float:
    """A finite number, from a number, a quantity, or a formula in the case's parameters."""
    value = _read(given, unit)
    if isinstance(value, str):
        parsed, parameters = formula.parse(value), surroundings().parameters
        parsed.check_names(list(parameters))
        result = float(parsed(parameters))
        value = _derived(result, value) if parsed.names else result
    return _checked(value, sign)


def number(unit: str | None = "", sign: str = "") -> PlainValidator:
    return PlainValidator(lambda given: to_number(given, unit, sign))


def whole_number(lowest: int, highest: int) -> PlainValidator:
    def read(given: Any) -> int:
        value = to_number(given)
        if value != round(value) or not lowest <= value <= highest:
            raise CaseError(f"must be a whole number from {lowest} to {highest}, not {value:g}")
        return _derived(round(value), value.text) if isinstance(value, Derived) else round(value)

    return PlainValidator(read)


def varying(unit: str, sign: str = "") -> PlainValidator:
    """A value that may vary in space and time. The case checks a formula's names."""

    def read(given: Any) -> Value:
        if callable(given):
            _takes_time(given)
            return given
        if isinstance(given, str) and given == PYTHON_FUNCTION:
            return _lost_function
        value = _read(given, unit)
        return value if isinstance(value, str) else _checked(value, sign)

    return PlainValidator(read)


def _lost_function(x: Floats, y: Floats) -> Floats:
    raise CaseError("this was a Python function, which a case file cannot hold; write it as a formula")


def to_choice(given: Any, choices: tuple[str, ...]) -> str:
    def letters(word: str) -> str:
        return canonical(word).replace("_", "")

    for choice in choices:
        if letters(str(given)) == letters(choice):
            return choice
    raise CaseError(f"unknown choice {given!r:.60}; {suggest(str(given), choices)}")


def choice(*choices: str) -> PlainValidator:
    return PlainValidator(lambda given: to_choice(given, choices))


def _pair(given: Any) -> Any:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        hint = " (a decimal comma splits a number in two)" if isinstance(given, list) and len(given) > 2 else ""
        raise CaseError(f"expected two values in brackets, as in [0, 1], not {given!r:.60}{hint}")
    return tuple(given)


PAIR = BeforeValidator(_pair)


class Field:
    """A case value as a function of place and time, checked at each evaluation."""

    def __init__(self, value: Value, parameters: Mapping[str, float], key: str) -> None:
        self.value, self.parameters, self.key = value, parameters, key
        self.is_zero = isinstance(value, float) and value == 0
        if callable(value):
            self.depends_on_time = _takes_time(value)
        else:
            self.depends_on_time = isinstance(value, str) and "t" in formula.parse(value).names

    def unchecked(self, x: Floats, y: Floats, t: float = 0.0) -> Floats:
        """Values of x's shape, which may be anything, NaN included."""
        result: Any = self.value
        if isinstance(self.value, str):
            result = formula.parse(self.value)({**self.parameters, "x": x, "y": y, "t": t})
        elif callable(self.value):
            try:
                with np.errstate(all="ignore"):
                    result = self.value(x, y, t) if self.depends_on_time else self.value(x, y)
            except CaseError as error:
                raise CaseError(error.reason, self.key) from None
            except (TypeError, ValueError) as error:
                reason = f"the function failed on arrays x and y, which need numpy's `where` and `exp` ({error})"
                raise CaseError(reason, self.key) from error
        try:
            return np.array(np.broadcast_to(result, np.shape(x)), dtype=float)
        except (TypeError, ValueError) as error:
            raise CaseError("the function must return numbers in the shape of x", self.key) from error

    def __call__(self, x: Floats, y: Floats, t: float = 0.0, *, non_negative: bool = False) -> Floats:
        """Finite values of x's shape, or a CaseError that names the key and the place."""
        values = self.unchecked(x, y, t)
        bad = ~np.isfinite(values)
        if non_negative and not bad.any():
            bad = values < -1e-14 * np.abs(values).max(initial=0)  # beyond the formula's round-off
        if bad.any():
            at = np.argmax(bad)
            when = f" and t = {t:g}" if self.depends_on_time else ""
            need = "finite and not negative" if non_negative else "finite"
            place = f"({np.ravel(x)[at]:g}, {np.ravel(y)[at]:g}){when}"
            raise CaseError(f"is {values.flat[at]:g} at {place}; it must be {need}", self.key)
        return np.maximum(values, 0) if non_negative else values


def _takes_time(function: Callable[..., Any]) -> bool:
    """Whether a third argument is the time: it is required, or it is called t."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    arguments = list(signature.parameters.values())
    timed = len(arguments) > 2 and (arguments[2].name == "t" or arguments[2].default is inspect.Parameter.empty)
    try:
        bound = signature.bind(*"xyt"[: 2 + timed]).arguments
    except TypeError:
        bound = None
    if bound is None or ("t" in signature.parameters and bound.get("t") != "t"):
        raise CaseError(f"a function takes (x, y) or (x, y, t), not {signature}")
    return timed
