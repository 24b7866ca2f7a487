"""Functions of values that may have a tiny imaginary part. That carries a derivative: f(x + ih) = f(x) + ih f'(x)."""

import numpy as np

from ghostfem.arrays import Floats

_SERIES_RANGE = 1e-3


def second_quotient(x: Floats) -> Floats:
    """(exp(x) - 1 - x) / x^2. The slope is written out, since a complex exponential is slow."""
    real = x.real
    is_small = np.abs(real) < _SERIES_RANGE
    large, small = np.where(is_small, 1.0, real), real[is_small]
    quotient = (np.expm1(large) - large) / large**2
    quotient[is_small] = 1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120))
    if not np.iscomplexobj(x):
        return quotient
    slope = quotient + (1 - 2 * quotient) / large
    slope[is_small] = 1 / 6 + small * (1 / 12 + small / 40)
    return quotient + 1j * (slope * x.imag)


def root_of(x: Floats) -> Floats:
    """The square root."""
    root = np.sqrt(x.real)
    return root + 0.5j * (x.imag / root) if np.iscomplexobj(x) else root


def at_least(values: Floats, bound: Floats | float) -> Floats:
    """The larger of the two by their real parts, so that derivatives follow."""
    return np.where(values.real > np.asarray(bound).real, values, bound)


def clipped(values: Floats, low: float, high: float) -> Floats:
    return -at_least(-at_least(values, low), -high)


def least(values: Floats) -> Floats:
    """Along the first axis."""
    return np.take_along_axis(values, values.real.argmin(axis=0)[None], axis=0)[0]
