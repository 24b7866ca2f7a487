"""Dual numbers: values that carry their derivatives through numpy's functions, by the chain rule."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ghostfem.arrays import Floats

ONE = 1.0  # the slope of an unknown by itself, by which nothing need be multiplied


def _special(name: str, *arguments: Any) -> Any:
    from scipy import special

    return getattr(special, name)(*arguments)


# By a function's name: its partial derivative by each argument, from the value f and the arguments.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda f, a, b: 1.0, lambda f, a, b: 1.0),
    "subtract": (lambda f, a, b: 1.0, lambda f, a, b: -1.0),
    "multiply": (lambda f, a, b: b, lambda f, a, b: a),
    "divide": (lambda f, a, b: np.divide(1, b), lambda f, a, b: -f / b),
    "power": (lambda f, a, b: b * np.power(a, b - 1.0), lambda f, a, b: np.where(f == 0, 0, f * np.log(a))),
    "remainder": (lambda f, a, b: 1.0, lambda f, a, b: -np.floor(a / b)),
    "minimum": (lambda f, a, b: 1.0 * (a < b), lambda f, a, b: 1.0 * (a >= b)),
    "maximum": (lambda f, a, b: 1.0 * (a >= b), lambda f, a, b: 1.0 * (a < b)),
    "hypot": (lambda f, a, b: a / f, lambda f, a, b: b / f),
    "arctan2": (lambda f, a, b: b / (a**2 + b**2), lambda f, a, b: -a / (a**2 + b**2)),
    "negative": (lambda f, a: -1.0,),
    "positive": (lambda f, a: 1.0,),
    "absolute": (lambda f, a: np.copysign(1, a),),
    "square": (lambda f, a: 2 * a,),
    "reciprocal": (lambda f, a: -(f**2),),
    "sqrt": (lambda f, a: 0.5 / f,),
    "cbrt": (lambda f, a: 1 / (3 * f**2),),
    "exp": (lambda f, a: f,),
    "expm1": (lambda f, a: np.exp(a),),
    "log": (lambda f, a: 1 / a,),
    "log10": (lambda f, a: 1 / (a * np.log(10)),),
    "log2": (lambda f, a: 1 / (a * np.log(2)),),
    "log1p": (lambda f, a: 1 / (1 + a),),
    "sin": (lambda f, a: np.cos(a),),
    "cos": (lambda f, a: -np.sin(a),),
    "tan": (lambda f, a: 1 + f**2,),
    "sinh": (lambda f, a: np.cosh(a),),
    "cosh": (lambda f, a: np.sinh(a),),
    "tanh": (lambda f, a: 1 - f**2,),
    "arcsin": (lambda f, a: 1 / np.sqrt(1 - a**2),),
    "arccos": (lambda f, a: -1 / np.sqrt(1 - a**2),),
    "arctan": (lambda f, a: 1 / (1 + a**2),),
    "arcsinh": (lambda f, a: 1 / np.hypot(1, a),),
    "arccosh": (lambda f, a: 1 / np.sqrt(a**2 - 1),),
    "arctanh": (lambda f, a: 1 / (1 - a**2),),
    "erf": (lambda f, a: 2 / np.sqrt(np.pi) * np.exp(-(a**2)),),
    "erfc": (lambda f, a: -2 / np.sqrt(np.pi) * np.exp(-(a**2)),),
    "j0": (lambda f, a: -_special("j1", a),),
    "j1": (lambda f, a: _special("jvp", 1, a),),
    "y0": (lambda f, a: -_special("y1", a),),
    "y1": (lambda f, a: _special("yvp", 1, a),),
    "i0": (lambda f, a: _special("i1", a),),
    "i1": (lambda f, a: _special("ivp", 1, a),),
    "k0": (lambda f, a: -_special("k1", a),),
    "k1": (lambda f, a: _special("kvp", 1, a),),
}
_STEPS = ("sign", "floor", "ceil")


def value_of(number: Any) -> Any:
    return number.value if isinstance(number, Dual) else number


@dataclass(eq=False, slots=True)
class Dual(NDArrayOperatorsMixin):
    """A value at some places, with its derivative by each unknown that it depends on.

    The unknowns are keys. A field's row stands for that field at the place's own node, and (row, offset) for the field
    at the node whose number is higher by the offset.
    """

    value: Floats
    by: dict[Any, Floats | float]

    @staticmethod
    def chained(value: Floats, parts: Iterable[tuple[Floats | float, "Dual"]]) -> "Dual":
        """A function of other values, from its partial derivative by each of them."""
        by: dict[Any, Floats | float] = {}
        for partial, inner in parts:
            for key, slopes in inner.by.items():
                part = partial if slopes is ONE else partial * slopes
                by[key] = by[key] + part if key in by else part
        return Dual(value, by)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __bool__(self) -> bool:
        raise TypeError("the truth of many values is ambiguous")

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *arguments: Any, **options: Any) -> Any:
        """`options` can only name an array to overwrite, as in a += b. A new one takes its place."""
        name, values = ufunc.__name__, [value_of(argument) for argument in arguments]
        if method != "__call__" or options.keys() - {"out"}:
            raise TypeError(f"{name} must act on each place by itself")
        result = ufunc(*values)
        if result.dtype == bool or name in _STEPS:
            return result
        if name not in _PARTIALS:
            raise TypeError(f"the derivative of {name} is not known")
        pairs = zip(_PARTIALS[name], arguments, strict=True)
        return Dual.chained(result, [(by(result, *values), one) for by, one in pairs if isinstance(one, Dual)])

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in (np.zeros_like, np.ones_like, np.full_like, np.shape):
            return function(*map(value_of, arguments), **options)
        if function is np.clip and len(arguments) == 3:
            return np.minimum(np.maximum(arguments[0], arguments[1]), arguments[2])
        if function is np.interp and len(arguments) == 3 and not options:
            inner, places, values = arguments
            slopes = np.r_[0, np.diff(values) / np.diff(places), 0][np.searchsorted(places, inner.value, "right")]
            return Dual.chained(np.interp(inner.value, places, values), [(slopes, inner)])
        if function is not np.where:
            raise TypeError(f"the derivative of {function.__name__} is not known")
        # The branch that is not taken may be anything, so its slopes are left out and not multiplied by zero.
        condition = value_of(arguments[0])
        first, second = (one.by if isinstance(one, Dual) else {} for one in arguments[1:])
        by: dict[Any, Any] = {key: np.where(condition, first.get(key, 0), second.get(key, 0)) for key in first | second}
        return Dual(np.where(condition, *map(value_of, arguments[1:])), by)
