"""Refuses a formula that multiplies a speed in rpm by 2 pi. The unit holds that already: 1 rpm = 2 pi / 60 per second.

A stored case may have such a formula and must still open, so this is checked before a solve and not by the case.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import formula
from ghostfem.case.model import Case
from ghostfem.case.units import Quantity
from ghostfem.case.values import Derived, FieldFormula
from ghostfem.errors import CaseError, at_key

# A product is described by three exponents: those of a speed in rpm, of pi and of 2.
_SPEED, _PI, _TWO = np.eye(3)
_NEITHER = np.zeros(3)
# pi / 30 is 2 pi / 60.
_FACTORS = {2: _TWO, 30: -_TWO, math.pi: _PI, 2 * math.pi: _PI + _TWO, math.pi / 30: _PI + _TWO}
_TURNS = re.compile(r"\b(rpm|rps|revolution|turn|cycle)")


def check_turns(case: Case) -> None:
    if not any(map(_is_in_turns, case.parameters.values())):
        return
    known: dict[str, Floats] = {}
    for name, value in case.parameters.items():
        with at_key(f"parameters.{name}"):
            known[name] = _exponents(value.text, known) if isinstance(value, Derived) else _of_number(value)
    for key, text in _formulas(case.to_dict()):
        with at_key(key):
            _exponents(text, known)


def _is_in_turns(value: float) -> bool:
    return isinstance(value, Quantity) and bool(_TURNS.search(value.text.lstrip("+-.0123456789eE")))


def _formulas(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Derived | FieldFormula):
        yield key, value.text if isinstance(value, Derived) else value
    elif isinstance(value, list):
        for item in value:
            yield from _formulas(item, key)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _formulas(item, f"{key}.{name}" if key else name)


def _of_number(value: float) -> Floats:
    if isinstance(value, Quantity):
        return _SPEED if _is_in_turns(value) else _NEITHER
    return next((found for factor, found in _FACTORS.items() if math.isclose(value, factor, rel_tol=1e-3)), _NEITHER)


def _exponents(text: str, known: Mapping[str, Floats]) -> Floats:
    """Those of a formula. Each product in it is checked when it is complete."""
    stack: list[tuple[Floats, float]] = []  # with each operand's value, if it is a plain number
    for item in formula.parse(text).program:
        if isinstance(item, tuple):
            function, count = item
            exponents, values = zip(*stack[-count:], strict=True)
            if function not in (np.multiply, np.divide):
                for product in exponents:
                    _check_product(product, text)
            with np.errstate(all="ignore"):
                value = np.nan if np.isnan(values).any() else float(function(*values))
            stack[-count:] = [(_combined(function, exponents, values[-1]), value)]
        elif isinstance(item, str):
            stack.append((known.get(item, _NEITHER), np.nan))
        else:
            stack.append((_of_number(item), item))
    _check_product(stack[0][0], text)
    return stack[0][0]


def _combined(function: Any, exponents: tuple[Floats, ...], last_value: float) -> Floats:
    if function is np.multiply:
        return exponents[0] + exponents[1]
    if function is np.divide:
        return exponents[0] - exponents[1]
    if function is np.sqrt:
        return exponents[0] / 2
    if function is np.power and np.isfinite(last_value):
        return exponents[0] * last_value
    if function in (np.add, np.subtract, np.negative, np.positive, np.abs):
        return next((term for term in exponents if term[0]), _NEITHER)
    return _NEITHER


def _check_product(exponents: Floats, text: str) -> None:
    """pi alone, or to another power than the speed's, may be that of a circle, as in pi r^2 omega."""
    speed, pi, two = exponents
    if speed and math.isclose(pi, speed) and two / speed > 0:
        raise CaseError(
            f"'{text:.80}' multiplies a speed in rpm by 2 pi, but rpm holds that already: in a formula, 60 rpm is "
            '2 pi radians a second. Remove the 2 pi, or count turns, as in "1600 / min"'
        )
