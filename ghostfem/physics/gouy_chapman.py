"""The diffuse layer at a flat wall, in equilibrium with the liquid outside it, for any mix of ions.

Inside the layer each density is n exp(-z psi), where n is its value outside and psi is the potential against the
outside. Poisson's equation then integrates once, to

    eps (dpsi/dx)^2 / 2 = sum n (exp(-z psi) - 1 + z psi) = psi^2 P(psi).

psi at the wall is the zeta potential. Arrays of densities have the shape (species, places).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats

_LARGEST_EXPONENT = 300.0
_SERIES_RANGE = 1e-3
_TRIALS = 12
_MOST_NEWTON_STEPS = 8
_SETTLED = 1e-7  # the next step would be round-off
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(24)


def potential_where(excess: Callable[[Floats], Floats], valence: Floats, places: int, rounds: int) -> Floats:
    """The potential at which a rising function is zero at each place. It takes potentials (trials, places).

    Each round narrows the range of the search, at first hundreds of thermal volts, by the factor _TRIALS.
    """
    width = 2 * _LARGEST_EXPONENT / np.abs(valence).max()
    low = np.full(places, -width / 2)
    for _ in range(rounds):
        width /= _TRIALS
        low += width * (excess(low + width * np.arange(1, _TRIALS)[:, None]) < 0).sum(axis=0)
    return low + width / 2


def _second_quotient(x: Floats) -> Floats:
    """(exp(x) - 1 - x) / x^2."""
    is_small = np.abs(x) < _SERIES_RANGE
    large = np.where(is_small, 1.0, x)
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))
    return np.where(is_small, series, (np.expm1(large) - large) / large**2)


@dataclass(frozen=True, eq=False)
class _Section:
    """The layer where its potential is psi, which may have further axes before that of the places.

    Attributes:
        depth: psi over the size of the field: the distance in which psi would vanish at its present slope.
        enrichment: For each species, (exp(-z psi) - 1) / psi.
        weights: For each species, the derivative of ln P by its density outside.
    """

    depth: Floats
    enrichment: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Excess:
    """What a layer holds beyond the liquid outside it: each species' excess is its density there times its length.

    Attributes:
        lengths: (species, places). A co-ion's is negative.
        by_density: (species, species, places): the derivative of each length by each density outside.
        by_voltage: (species, places): that by the electrode's potential against the liquid outside.
    """

    zeta: Floats
    lengths: Floats
    by_density: Floats
    by_voltage: Floats


@dataclass(frozen=True, eq=False)
class DiffuseLayer:
    """The layers at some places, with these densities outside."""

    permittivity: float
    valence: Floats
    outside: Floats

    def _section(self, psi: Floats) -> _Section:
        shape = (-1, *[1] * (psi.ndim - 1))
        valence = self.valence.reshape(*shape, 1)
        exponent = -valence * psi
        quotient = _second_quotient(exponent)
        terms = valence**2 * quotient
        pressure = (self.outside.reshape(*shape, psi.shape[-1]) * terms).sum(axis=0)
        return _Section(
            np.sqrt(self.permittivity / (2 * pressure)), -valence * (1 + exponent * quotient), terms / pressure
        )

    def wall_charge(self, zeta: Floats) -> Floats:
        """Grahame's equation: the charge density of the wall that a layer with this zeta potential screens."""
        return self.permittivity * zeta / self._section(zeta).depth

    def _capacitance(self, at_wall: _Section) -> Floats:
        """The derivative of the wall's charge density by zeta."""
        return -self.valence @ (self.outside * at_wall.enrichment) * at_wall.depth

    def zeta_where(self, zeta_factor: float, charge_factor: float, target: Floats) -> Floats:
        """The solution of zeta_factor * zeta + charge_factor * (the wall's charge) = target."""
        if not charge_factor:
            limit = _LARGEST_EXPONENT / np.abs(self.valence).max()
            return np.clip(target / zeta_factor, -limit, limit)

        def miss(zeta: Floats, at_wall: _Section) -> Floats:
            return (zeta_factor + charge_factor * self.permittivity / at_wall.depth) * zeta - target

        zeta = potential_where(lambda trial: miss(trial, self._section(trial)), self.valence, len(target), rounds=3)
        for _ in range(_MOST_NEWTON_STEPS):
            at_wall = self._section(zeta)
            step = miss(zeta, at_wall) / (zeta_factor + charge_factor * self._capacitance(at_wall))
            zeta -= np.clip(step, -1, 1)
            if np.abs(step).max() < _SETTLED:
                break
        return zeta

    def excess(self, zeta_factor: float, charge_factor: float, target: Floats) -> Excess:
        """The layer of `zeta_where`. Each length is the integral of (exp(-z psi) - 1) dx, taken over psi."""
        zeta = self.zeta_where(zeta_factor, charge_factor, target)
        inside = self._section(np.outer((_GAUSS_POINTS + 1) / 2, zeta))
        parts = inside.enrichment * inside.depth * np.outer(_GAUSS_WEIGHTS / 2, zeta)
        at_fixed_zeta = -np.einsum("sgp,qgp->sqp", parts, inside.weights) / 2

        at_wall = self._section(zeta)
        by_zeta = at_wall.enrichment * at_wall.depth
        slope = zeta_factor + charge_factor * self._capacitance(at_wall)
        zeta_by_density = -charge_factor * self.wall_charge(zeta) * at_wall.weights / (2 * slope)
        return Excess(zeta, parts.sum(axis=1), at_fixed_zeta + by_zeta[:, None] * zeta_by_density, by_zeta / slope)

    def thickness(self, zeta: Floats) -> Floats:
        """2 eps (the integral of the wall's charge over zeta) / charge^2. For a weak layer it is the Debye length."""
        shares = (_GAUSS_POINTS + 1) / 2
        return self._section(zeta).depth ** 2 * (
            shares * _GAUSS_WEIGHTS @ (1 / self._section(np.outer(shares, zeta)).depth)
        )

    def free_energy(self, zeta: Floats) -> Floats:
        """The layer's grand potential at a constant zeta: minus the integral of the wall's charge over it."""
        psi = np.outer((_GAUSS_POINTS + 1) / 2, zeta)
        return -zeta * (_GAUSS_WEIGHTS / 2 @ (self.permittivity * psi / self._section(psi).depth))
