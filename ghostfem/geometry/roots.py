"""Finds where a level set changes sign along many segments at once."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.level_sets import LevelSet

_TOLERANCE = 1e-14  # of a segment
_MOST_STEPS = 100


def crossing_fractions(level_set: LevelSet, start: Floats, edge: Floats, at_start: Floats, at_end: Floats) -> Floats:
    """How far along each segment, from `start` to `start + edge`, the sign changes.

    This is Chandrupatla's method. It interpolates where the level set is smooth, and else bisects, so the level set
    need be neither a distance nor continuous.
    """
    fractions = np.empty(len(start))
    sought = np.arange(len(start))
    # The root lies between a, the latest point, and b. The point c was given up last.
    a, b, f_a, f_b = np.zeros(len(start)), np.ones(len(start)), at_start, at_end
    share = np.full(len(start), 0.5)
    for _ in range(_MOST_STEPS):
        if not len(sought):
            break
        new = a + share * (b - a)
        f_new = level_set(start[sought] + new[:, None] * edge[sought])
        keeps_b = np.sign(f_new) == np.sign(f_a)
        c, f_c = np.where(keeps_b, a, b), np.where(keeps_b, f_a, f_b)
        b, f_b = np.where(keeps_b, b, a), np.where(keeps_b, f_b, f_a)
        a, f_a = new, f_new
        fractions[sought] = np.where(np.abs(f_a) <= np.abs(f_b), a, b)
        goes_on = (np.abs(b - a) > 2 * _TOLERANCE) & (f_a != 0)
        sought, a, b, c, f_a, f_b, f_c = (values[goes_on] for values in (sought, a, b, c, f_a, f_b, f_c))
        with np.errstate(all="ignore"):
            xi, phi = (a - b) / (c - b), (f_a - f_b) / (f_c - f_b)
            is_smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            from_b = f_a / (f_b - f_a) * f_c / (f_b - f_c)
            from_c = (c - a) / (b - a) * f_a / (f_c - f_a) * f_b / (f_c - f_b)
            least = _TOLERANCE / np.abs(b - a)
            share = np.clip(np.where(is_smooth, from_b + from_c, 0.5), least, 1 - least)
    return fractions
