"""Scharfetter and Gummel's flux along an edge, which is exact where the flux and the field are constant on it."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats

# exp(x) overflows soon after this, and Bern(x) is zero to working precision.
_LARGEST_EXPONENT = 700.0
# Below this the closed form of Bern' has lost half its digits, and the series is as good.
_SERIES_RANGE = 1e-5
_EDGES_AT_ONCE = 10_000  # their intermediate values stay in the cache


@dataclass(eq=False, slots=True)
class EdgeFlux:
    """A flux from each edge's start to its end, and its derivatives by both densities and by the rise."""

    flux: Floats
    by_start: Floats
    by_end: Floats
    by_rise: Floats


def bernoulli(x: Floats) -> Floats:
    """Bern(x) = x / (exp(x) - 1), for x > 0."""
    x = np.minimum(x, _LARGEST_EXPONENT)
    return x / np.expm1(x)


def scharfetter_gummel(conductance: Floats, start: Floats, end: Floats, rise: Floats) -> EdgeFlux:
    """The flux of a species down its gradient and down the slope of its energy psi, along each edge:

        flux = conductance (Bern(rise) start - Bern(-rise) end).

    Args:
        conductance: The diffusivity times the edge's weight.
        start, end: The densities at the edge's ends.
        rise: psi at the end less psi at the start, in units of kT. Its size is the cell Peclet number.
    """
    if rise.shape[-1] <= _EDGES_AT_ONCE:
        return EdgeFlux(*_flux_and_slopes(conductance, start, end, rise))
    given = np.broadcast_arrays(conductance, start, end, rise)
    results = [np.empty(given[0].shape) for _ in range(4)]
    for first in range(0, rise.shape[-1], _EDGES_AT_ONCE):
        some = np.s_[..., first : first + _EDGES_AT_ONCE]
        for result, part in zip(results, _flux_and_slopes(*(values[some] for values in given)), strict=True):
            result[some] = part
    return EdgeFlux(*results)


def _flux_and_slopes(conductance: Floats, start: Floats, end: Floats, rise: Floats) -> tuple[Floats, ...]:
    # Bern(-x) = Bern(x) + x, so one exponential serves both directions, and no large terms cancel.
    size = np.abs(rise) + 1e-300
    uphill = bernoulli(size)
    slope = np.where(size < _SERIES_RANGE, size / 6 - 0.5, uphill * ((1 - uphill) / size - 1))
    by_start = conductance * (uphill - np.minimum(rise, 0))
    by_end = -conductance * (uphill + np.maximum(rise, 0))
    is_rising = rise > 0
    lower = np.where(is_rising, start, end)
    upper = np.where(is_rising, end, start)
    by_rise = conductance * (slope * (lower - upper) - upper)
    return by_start * start + by_end * end, by_start, by_end, by_rise
