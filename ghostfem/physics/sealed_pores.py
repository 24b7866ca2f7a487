"""Gives sealed pores with charged walls their counter-ions, as if they had been filled before they closed."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.pockets import Pockets

_LARGEST_POTENTIAL = 30.0  # thermal volts
_HALVINGS = 60


def neutralised(densities: Floats, valence: Floats, volumes: Floats, pockets: Pockets, excess: Floats) -> Floats:
    """The densities times exp(-z psi), with that Donnan potential psi in each pocket which takes away its `excess`.

    A pocket that has no counter-ions stays as it is.
    """
    charges = valence[:, None] * pockets.sum(volumes * densities)
    low, high = np.full((2, pockets.count), [[-_LARGEST_POTENTIAL], [_LARGEST_POTENTIAL]])
    for _ in range(_HALVINGS):
        psi = (low + high) / 2
        is_positive = excess + (charges * np.expm1(-valence[:, None] * psi)).sum(axis=0) > 0
        low, high = np.where(is_positive, psi, low), np.where(is_positive, high, psi)
    psi *= (excess != 0) & (np.abs(psi) < 0.99 * _LARGEST_POTENTIAL)
    return densities * np.exp(-valence[:, None] * pockets.spread(psi))
