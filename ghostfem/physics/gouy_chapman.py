"""The diffuse layer at a flat wall, in equilibrium with the liquid outside it, for any mix of ions.

Inside the layer each density is n exp(-z psi), where n is its value outside and psi is the potential against the
outside. Poisson's equation then integrates once, to

    eps (dpsi/dx)^2 / 2 = G(psi) = sum n (exp(-z psi) - 1 + z psi).

psi at the wall is the zeta potential. Arrays of densities have the shape (species, places).
"""

from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats

_LARGEST_EXPONENT = 300.0
_HALVINGS = 40
_SERIES_RANGE = 1e-3


def pressure_terms(exponent: Floats) -> Floats:
    """(exp(x) - 1 - x) / x^2, for x = -z psi."""
    is_small = np.abs(exponent) < _SERIES_RANGE
    x = np.where(is_small, 1.0, exponent)
    series = 1 / 2 + exponent * (1 / 6 + exponent * (1 / 24 + exponent / 120))
    return np.where(is_small, series, (np.expm1(x) - x) / x**2)


def wall_charge(permittivity: float, valence: Floats, outside: Floats, zeta: Floats) -> Floats:
    """Grahame's equation: the charge density of the wall that a layer with this zeta potential screens."""
    return zeta * np.sqrt(2 * permittivity * valence**2 @ (outside * pressure_terms(-np.outer(valence, zeta))))


def potential_where(excess: Callable[[Floats], Floats], valence: Floats, places: int) -> Floats:
    """The potential at which a rising function of it is zero, at each place, by bisection."""
    potential = np.zeros(places)
    reach = _LARGEST_EXPONENT / np.abs(valence).max()
    for halving in range(_HALVINGS):
        potential -= np.sign(excess(potential)) * reach * 0.5 ** (halving + 1)
    return potential
