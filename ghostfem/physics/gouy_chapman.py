"""The diffuse layer at a wall, in equilibrium with the liquid outside it, for any mix of ions.

Inside the layer each density is n b, with b = exp(-z psi). n is its value outside, and psi is the potential against
the outside. At a flat wall Poisson's equation then integrates once, and gives the field E:

    eps E^2 / 2 = sum n (b - 1 + z psi) = psi^2 P(psi).

psi at the wall is the zeta potential. To first order in the wall's curvature kappa, the field is E (1 + kappa t), with

    t(psi) = (the integral of E from 0 to psi) / E^2,

and the area at the distance x from the wall is 1 + kappa x. Integrals over x are taken over psi, with dx = dpsi / E.
Arrays of densities have the shape (species, places). They and zeta may carry a `complex_step`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.complex_step import clipped, root_of, second_quotient

_LARGEST_EXPONENT = 300.0
_TRIALS = 12
_MOST_NEWTON_STEPS = 12
_SETTLED = 1e-7  # the next step would be round-off
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
_FINE_SHARES = np.union1d(np.geomspace(1e-6, 1, 150), np.linspace(0, 1, 300))[1:-1]
# Bounds on kappa times the Debye length. Beyond them first order means nothing, and the charge could change its sign.
_MOST_CONCAVE, _MOST_CONVEX = -0.6, 2.0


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


@dataclass(frozen=True, eq=False)
class Section:
    """The flat layer where its potential is psi, which may have further axes before that of the places.

    Attributes:
        depth: psi / E: the distance in which psi would vanish at its present slope.
        log_factors: For each species, ln b.
        enrichment: For each species, (b - 1) / psi.
    """

    depth: Floats
    log_factors: Floats
    enrichment: Floats


@dataclass(frozen=True, eq=False)
class DiffuseLayer:
    """The layers at some places, with these densities outside."""

    permittivity: float | Floats
    valence: Floats
    outside: Floats
    curvature: float | Floats = 0.0

    @property
    def debye_lengths(self) -> Floats:
        return np.sqrt(self.permittivity / (self.valence**2 @ self.outside))

    @cached_property
    def kappa(self) -> Floats:
        """The curvature that counts."""
        debye = self.debye_lengths
        return clipped(self.curvature * debye, _MOST_CONCAVE, _MOST_CONVEX) / debye

    def section(self, psi: Floats) -> Section:
        shape = (-1, *[1] * (psi.ndim - 1))
        valence = self.valence.reshape(*shape, 1)
        exponent = -valence * psi
        quotient = second_quotient(exponent)
        pressure = ((valence**2 * self.outside.reshape(*shape, psi.shape[-1])) * quotient).sum(axis=0)
        depth = root_of(self.permittivity / 2 / pressure)
        return Section(depth, exponent, -valence * (1 + exponent * quotient))

    def sections(self, shares: Floats, zeta: Floats) -> Section:
        """At these shares of zeta, which rise along the first axis."""
        return self.section(shares * zeta)

    def quadrature(self, psi: Floats) -> tuple[Floats, Floats]:
        """From 0 to psi: its points and its weights as shares of psi, along a new first axis."""
        shape = (-1, *[1] * psi.ndim)
        return (_GAUSS_POINTS.reshape(shape) + 1) / 2, _GAUSS_WEIGHTS.reshape(shape) / 2

    def zeta_where(self, zeta_factor: float, charge_factor: float | Floats, target: Floats) -> Floats:
        """The solution of zeta_factor * zeta + charge_factor * (the wall's charge) = target. All must be real."""
        if not np.any(charge_factor):
            limit = _LARGEST_EXPONENT / np.abs(self.valence).max()
            return np.clip(target / zeta_factor, -limit, limit)

        def miss_if_flat(zeta: Floats) -> Floats:
            return (zeta_factor + charge_factor * self.permittivity / self.section(zeta).depth) * zeta - target

        zeta = potential_where(miss_if_flat, self.valence, len(target), rounds=3)
        for _ in range(_MOST_NEWTON_STEPS):
            step = self.newton_step(zeta, zeta_factor, charge_factor, target)
            zeta += np.clip(step, -1, 1)
            if np.abs(step).max() < _SETTLED:
                break
        return zeta

    def newton_step(self, zeta: Floats, zeta_factor: float, charge_factor: float | Floats, target: Floats) -> Floats:
        """Towards `zeta_where`, with Grahame's equation and its first correction: sigma = eps E (1 + kappa t)."""
        at_wall = self.section(zeta)
        charge = self.permittivity * zeta / at_wall.depth
        capacitance = -self.valence @ (self.outside * at_wall.enrichment) * at_wall.depth
        if np.any(self.curvature):
            shares, weights = self.quadrature(zeta)
            bend = self.kappa * at_wall.depth**2 * (weights * shares / self.sections(shares, zeta).depth).sum(axis=0)
            charge, capacitance = charge * (1 + bend), capacitance * (1 - bend) + self.kappa * self.permittivity
        return (target - zeta_factor * zeta - charge_factor * charge) / (zeta_factor + charge_factor * capacitance)


def _means_between(values: Floats) -> Floats:
    """Between each two rows, by Simpson's rule for a function that is nearly exponential."""
    return (values[1:] + 4 * root_of(values[1:] * values[:-1]) + values[:-1]) * (1 / 6)


class Profile:
    """A layer with its zeta potential, and the integrals across it. They are for unit area of the wall."""

    def __init__(self, layer: DiffuseLayer, zeta: Floats, rule: tuple[Floats, Floats] | None = None) -> None:
        """`rule` is a quadrature to use in place of the layer's own."""
        self.layer = layer
        self.zeta = zeta
        self.at_wall = layer.section(zeta)
        self._is_curved = bool(np.any(layer.curvature))
        self._shares, self._weights = rule or layer.quadrature(zeta)
        self._inside = layer.sections(self._shares, zeta)
        self._mean_field = (self._weights * self._shares / self._inside.depth).sum(axis=0)  # over zeta
        self._widths = self._weights * self._inside.depth  # psi dx / zeta

    @cached_property
    def thickness(self) -> Floats:
        """2 t at the wall. For a weak layer it is the Debye length."""
        return 2 * self.at_wall.depth**2 * self._mean_field

    @cached_property
    def _capacitance(self) -> Floats:
        """sigma / zeta."""
        return self.layer.permittivity / self.at_wall.depth * (1 + self.layer.kappa * self.thickness / 2)

    @property
    def charge(self) -> Floats:
        """The wall's, sigma."""
        return self._capacitance * self.zeta

    @cached_property
    def _t(self) -> Floats:
        """At the points. It is part of a small correction, so a rough rule will do."""
        depth = np.concatenate([self._inside.depth[:1], self._inside.depth])
        steps = np.diff(self._shares**2, axis=0, prepend=0) / 2
        return np.cumsum(steps * _means_between(1 / depth), axis=0) * (depth[1:] * (1 / self._shares)) ** 2

    @cached_property
    def _x(self) -> Floats:
        return self.distances(0.0)

    def distances(self, kappa: Floats | float) -> Floats:
        """Those of the quadrature's points from a wall with this curvature, likewise."""
        depth = np.concatenate([self._inside.depth, self.at_wall.depth[None]])
        if np.any(kappa):
            depth = depth / (1 + kappa * np.concatenate([self._t, self.thickness[None] / 2]))
        steps = np.diff(np.log(self._shares), axis=0, append=0)
        return np.cumsum((steps * _means_between(depth))[::-1], axis=0)[::-1]

    def _integral(self, values: Floats, area_power: int) -> Floats:
        """Of values * psi * (1 + kappa x)^area_power dx, over zeta."""
        bend = self.layer.kappa * (area_power * self._x - self._t) if self._is_curved else 0.0
        return (values * (self._widths * (1 + bend))).sum(axis=1)

    @cached_property
    def lengths(self) -> Floats:
        """Each species' excess over its density outside: the integral of b - 1. A co-ion's is negative.

        They are scaled by what the quadrature misses, so that the ions balance the wall's charge exactly.
        """
        lengths = self._integral(self._inside.enrichment, 1)
        return lengths * (self.charge / (-self.layer.valence @ (self.layer.outside * lengths)))

    def mean_over_ions(self, values: Floats) -> Floats:
        """Weighted by each species' share in the ionic strength."""
        strengths = self.layer.valence[:, None] ** 2 * self.layer.outside
        return (strengths * values).sum(axis=0) / strengths.sum(axis=0)

    @property
    def moments(self) -> Floats:
        """The integral of x (b - 1) dx."""
        return self.zeta * (self._inside.enrichment * (self._widths * self._x)).sum(axis=1)

    @property
    def resistances(self) -> Floats:
        """The integral of 1/b - 1, over the area: the further length of liquid that would hinder a flux as much."""
        return -self.zeta * self._integral(self._inside.enrichment * np.exp(-self._inside.log_factors), -1)

    def charging_depths(self) -> tuple[Floats, Floats]:
        """For each ion: where its current seems to end as it charges the layer, and its share of that current.

        That depth is the integral of 1 - w^2 / b, with w = (b - b(zeta)) / (1 - b(zeta)) the share of the current that
        gets so far. It lies between 1.5 and 2 Debye lengths in a symmetric salt.
        """
        is_ion = self.layer.valence != 0
        at_wall, inside = self.at_wall.enrichment[is_ion], self._inside
        left = 1 - self._shares * inside.enrichment[is_ion] / at_wall[:, None]
        depths = ((1 - left**2 * np.exp(-inside.log_factors[is_ion])) * self._widths / self._shares).sum(axis=1)
        currents = np.abs(self.layer.valence[is_ion, None] * self.layer.outside[is_ion] * at_wall)
        return depths, currents / currents.sum(axis=0)

    @property
    def free_energy(self) -> Floats:
        """The layer's grand potential at a constant zeta: minus the integral of the wall's charge over it."""
        bent = (self._weights * self._shares / self._inside.depth * self._t).sum(axis=0) if self._is_curved else 0.0
        return -self.layer.permittivity * self.zeta**2 * (self._mean_field + self.layer.kappa * bent)


def potential_at(layer: DiffuseLayer, zeta: Floats, distances: Floats) -> Floats:
    """psi at one distance from the wall for each place."""
    rule = _FINE_SHARES[:, None], np.diff(np.r_[0, (_FINE_SHARES[1:] + _FINE_SHARES[:-1]) / 2, 1])[:, None]
    tables = np.vstack([Profile(layer, zeta, rule).distances(layer.kappa), 0 * zeta])[::-1].T
    logarithms = np.log(np.r_[_FINE_SHARES, 1])[::-1]
    return zeta * np.exp([np.interp(x, table, logarithms) for x, table in zip(distances, tables, strict=True)])
