"""The polynomial through the last few steps of a run, in Newton's form, and the backward differentiation formulas.

With the divided differences d_j of the values at t_0 > t_1 > ..., and with g_j = t - t_j for the next time t,

    p(t) = sum_j w_j d_j,        w_j = g_0 g_1 ... g_(j-1).

The formula of order k sets the slope at t to that of the polynomial through the new value u and k old ones:

    du/dt = a_k (u - known),        a_k = sum_(j<k) 1 / g_j,        known = sum_(j<k) w_j (1 - a_j / a_k) d_j.

Its local error is w_k / a_k times the difference of order k + 1 that takes u in.
"""

from collections.abc import Sequence
from itertools import accumulate
from operator import mul

import numpy as np

from ghostfem.arrays import Floats

HIGHEST_ORDER = 5
# By the order: how much longer than the last a step may be. The formulas are unstable on steps that grow fast.
MOST_GROWTH = (0.0, 3.0, 3.0, 2.0, 1.6, 1.45)
_LOWER_TRIANGLE = np.tri(HIGHEST_ORDER + 1)


class Formulas:
    """For a step of dt, from a table of differences (values, entries) whose times lie `ages` before its start."""

    def __init__(self, ages: Sequence[float], dt: float) -> None:
        self.gaps = [dt + age for age in ages]
        self._w = list(accumulate(self.gaps, mul, initial=1.0))
        self._a = list(accumulate([1 / gap for gap in self.gaps], initial=0.0))

    def duration(self, order: int) -> float:
        """That of the implicit Euler step from `known` that the formula amounts to."""
        return 1 / self._a[order]

    def error_factor(self, order: int) -> float:
        return self._w[order] / self._a[order]

    def guess_and_known(self, table: Floats, order: int) -> Floats:
        """(2, entries): the polynomial's value at the step's end, and `known`."""
        count, w, a = min(order + 1, len(table)), self._w, self._a
        return np.array([w[:count], [w[j] * (1 - a[j] / a[order]) for j in range(count)]]) @ table[:count]

    def extrapolations(self, table: Floats) -> Floats:
        """A table with one more row. Row j + 1 has the value at the step's end of the polynomial of degree j."""
        count = len(table)
        longer = np.empty((count + 1, table.shape[1]))
        np.matmul(_LOWER_TRIANGLE[:count, :count] * self._w[:count], table, out=longer[1:])
        return longer

    def into_differences(self, extrapolations: Floats) -> None:
        """Turn that table, with the new values in its first row, into their differences."""
        rest = extrapolations[1:]
        np.subtract(extrapolations[0], rest, out=rest)
        rest /= np.array(self._w[1 : len(extrapolations)])[:, None]


def interpolation(nodes: Floats, places: Floats) -> Floats:
    """Lagrange's weights (places, nodes), where each place has a row of nodes of its own. NaN stands for none."""
    apart = nodes[:, :, None] - nodes[:, None]
    is_other = np.abs(apart) > 0
    factors = np.divide((places[:, None] - nodes)[:, None], apart, out=np.ones_like(apart), where=is_other)
    return factors.prod(axis=2) * ~np.isnan(nodes)
