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


def second_quotient(x: Floats) -> Floats:
    """(exp(x) - 1 - x) / x^2."""
    is_small = np.abs(x) < _SERIES_RANGE
    large = np.where(is_small, 1.0, x)
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))
    return np.where(is_small, series, (np.expm1(large) - large) / large**2)


@dataclass(frozen=True, eq=False)
class Section:
    """The layer where its potential is psi, which may have further axes before that of the places.

    Attributes:
        depth: psi over the size of the field: the distance in which psi would vanish at its present slope.
        enrichment: For each species, (exp(-z psi) - 1) / psi.
        weights: For each species, the derivative of ln P by its density outside.
        by_density: (species, species, ...): that of each enrichment by each density outside, if there is any.
    """

    depth: Floats
    enrichment: Floats
    weights: Floats
    by_density: Floats | None = None


@dataclass(frozen=True, eq=False)
class Excess:
    """What a layer holds beyond the liquid outside it: each species' excess is its density there times its length.

    Attributes:
        lengths: (species, places). A co-ion's is negative.
        by_density: (species, species, places): the derivative of each length by each density outside.
        by_voltage: (species, places): that by the electrode's potential against the liquid outside.
        zeta_by_density, zeta_by_voltage: The same for zeta.
    """

    zeta: Floats
    lengths: Floats
    by_density: Floats
    by_voltage: Floats
    zeta_by_density: Floats
    zeta_by_voltage: Floats


@dataclass(frozen=True, eq=False)
class DiffuseLayer:
    """The layers at some places, with these densities outside."""

    permittivity: float | Floats
    valence: Floats
    outside: Floats

    def _section(self, psi: Floats) -> Section:
        shape = (-1, *[1] * (psi.ndim - 1))
        valence = self.valence.reshape(*shape, 1)
        exponent = -valence * psi
        quotient = second_quotient(exponent)
        terms = valence**2 * quotient
        pressure = (self.outside.reshape(*shape, psi.shape[-1]) * terms).sum(axis=0)
        return Section(
            np.sqrt(self.permittivity / (2 * pressure)), -valence * (1 + exponent * quotient), terms / pressure
        )

    def _across(self, psi: Floats) -> tuple[Floats, Floats]:
        """A quadrature from 0 to psi: its points and its weights as shares of psi, along a new first axis."""
        shape = (-1, *[1] * psi.ndim)
        return (_GAUSS_POINTS.reshape(shape) + 1) / 2, _GAUSS_WEIGHTS.reshape(shape) / 2

    def log_factors(self, zeta: Floats) -> tuple[Floats, Floats, Floats]:
        """ln(density at the wall / that outside) for each species; its derivative by zeta; and by each density.

        The last is the same for all species, and has the shape (species, places) too.
        """
        by_zeta = np.outer(-self.valence, np.ones_like(zeta))
        return by_zeta * zeta, by_zeta, np.zeros_like(by_zeta)

    def wall_charge(self, zeta: Floats) -> Floats:
        """Grahame's equation: the charge density of the wall that a layer with this zeta potential screens."""
        return self.permittivity * zeta / self._section(zeta).depth

    def _capacitance(self, at_wall: Section) -> Floats:
        """The derivative of the wall's charge density by zeta."""
        return -self.valence @ (self.outside * at_wall.enrichment) * at_wall.depth

    def zeta_where(self, zeta_factor: float, charge_factor: float | Floats, target: Floats) -> Floats:
        """The solution of zeta_factor * zeta + charge_factor * (the wall's charge) = target."""
        if not np.any(charge_factor):
            limit = _LARGEST_EXPONENT / np.abs(self.valence).max()
            return np.clip(target / zeta_factor, -limit, limit)

        def miss(zeta: Floats, at_wall: Section) -> Floats:
            return (zeta_factor + charge_factor * self.permittivity / at_wall.depth) * zeta - target

        zeta = potential_where(lambda trial: miss(trial, self._section(trial)), self.valence, len(target), rounds=3)
        for _ in range(_MOST_NEWTON_STEPS):
            at_wall = self._section(zeta)
            step = miss(zeta, at_wall) / (zeta_factor + charge_factor * self._capacitance(at_wall))
            zeta -= np.clip(step, -1, 1)
            if np.abs(step).max() < _SETTLED:
                break
        return zeta

    def excess(self, zeta_factor: float, charge_factor: float | Floats, target: Floats) -> Excess:
        """The layer of `zeta_where`. Each length is the integral of (exp(-z psi) - 1) dx, taken over psi."""
        zeta = self.zeta_where(zeta_factor, charge_factor, target)
        shares, weights = self._across(zeta)
        inside = self._section(shares * zeta)
        widths = inside.depth * weights * zeta
        parts = inside.enrichment * widths
        at_fixed_zeta = -np.einsum("sgp,qgp->sqp", parts, inside.weights) / 2
        if inside.by_density is not None:
            at_fixed_zeta += (inside.by_density * widths).sum(axis=2)

        at_wall = self._section(zeta)
        by_zeta = at_wall.enrichment * at_wall.depth
        slope = zeta_factor + charge_factor * self._capacitance(at_wall)
        zeta_by_density = -charge_factor * self.wall_charge(zeta) * at_wall.weights / (2 * slope)
        by_density = at_fixed_zeta + by_zeta[:, None] * zeta_by_density
        return Excess(zeta, parts.sum(axis=1), by_density, by_zeta / slope, zeta_by_density, 1 / slope)

    def thickness(self, zeta: Floats) -> Floats:
        """2 eps (the integral of the wall's charge over zeta) / charge^2. For a weak layer it is the Debye length."""
        return 2 * self._section(zeta).depth ** 2 * self._mean_charge(zeta)

    def free_energy(self, zeta: Floats) -> Floats:
        """The layer's grand potential at a constant zeta: minus the integral of the wall's charge over it."""
        return -self.permittivity * zeta**2 * self._mean_charge(zeta)

    def _mean_charge(self, zeta: Floats) -> Floats:
        """The mean of the wall's charge from 0 to zeta, over eps zeta."""
        shares, weights = self._across(zeta)
        return (weights * shares / self._section(shares * zeta).depth).sum(axis=0)
