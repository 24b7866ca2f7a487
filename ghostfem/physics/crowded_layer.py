"""The diffuse layer of ions that take up room, after Bikerman."""

from dataclasses import dataclass, field

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.units import AVOGADRO
from ghostfem.physics.complex_step import at_least, clipped, least, second_quotient
from ghostfem.physics.gouy_chapman import DiffuseLayer, Section

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
_POINTS_BETWEEN, _WEIGHTS_BETWEEN = np.polynomial.legendre.leggauss(3)


def molar_volumes(case: Case) -> Floats:
    """v for each species. In a dimensionless case it is size^3."""
    return np.array([species.size for species in case.species.values()]) ** 3 * (
        AVOGADRO if case.physics.dimensional else 1
    )


def diffuse_layer(
    permittivity: float | Floats, valence: Floats, outside: Floats, curvature: float | Floats, sizes: Floats
) -> DiffuseLayer:
    """Of species with these molar volumes, which may all be zero."""
    if sizes.any():
        return CrowdedLayer(permittivity, valence, outside, curvature, sizes=sizes)
    return DiffuseLayer(permittivity, valence, outside, curvature)


@dataclass(frozen=True, eq=False)
class CrowdedLayer(DiffuseLayer):
    """Its factors are b = exp(-z psi) / Z, with Z = 1 + sum v n (exp(-z psi) - 1).

    For species of unequal size, P has no closed form. psi^2 P is minus the integral of the charge density over psi.
    """

    sizes: Floats = field(kw_only=True)

    def _by_species(self, psi: Floats) -> tuple[Floats, Floats, Floats]:
        """The valences, the sizes and the densities outside, shaped to go with psi."""
        shape = (-1, *[1] * (psi.ndim - 1))
        return (
            self.valence.reshape(*shape, 1),
            self.sizes.reshape(*shape, 1),
            self.outside.reshape(*shape, psi.shape[-1]),
        )

    def _local(self, psi: Floats) -> tuple[Floats, Floats]:
        """For each species, ln b and its enrichment."""
        valence, sizes, outside = self._by_species(psi)
        exponent = -valence * psi
        dilute = -valence * (1 + exponent * second_quotient(exponent))
        swelling = (sizes * outside * dilute).sum(axis=0)
        partition = 1 + psi * swelling
        return exponent - np.log(partition), (dilute - swelling) / partition

    def _pressure(self, shares: Floats, weights: Floats, psi: Floats) -> Floats:
        """The part of P(psi) that a quadrature along the first axis covers."""
        inside = shares * psi
        valence, _, outside = self._by_species(inside)
        return -(weights * shares * (valence * outside * self._local(inside)[1]).sum(axis=0)).sum(axis=0)

    def quadrature(self, psi: Floats) -> tuple[Floats, Floats]:
        """In two parts, which meet where the first counter-ion begins to pack."""
        valence, sizes, outside = self._by_species(psi)
        onsets = -np.log(sizes * outside + 1e-300) / at_least(-valence * psi, 1e-3)
        split = clipped(least(onsets), 0.02, 0.5)
        shape = (-1, *[1] * psi.ndim)
        points, weights = (_GAUSS_POINTS.reshape(shape) + 1) / 2, _GAUSS_WEIGHTS.reshape(shape) / 2
        return np.concatenate([points * split, split + points * (1 - split)]), np.concatenate(
            [weights * split, weights * (1 - split)]
        )

    def section(self, psi: Floats) -> Section:
        pressure = self._pressure(*self.quadrature(psi), psi)
        return Section(np.sqrt(self.permittivity / (2 * pressure)), *self._local(psi))

    def sections(self, shares: Floats, zeta: Floats) -> Section:
        """The integral for P goes on from each share to the next."""
        widths = np.diff(shares, axis=0, prepend=0)
        between = shares - widths * (1 - _POINTS_BETWEEN[:, None, None]) / 2
        parts = self._pressure(between, widths * _WEIGHTS_BETWEEN[:, None, None] / 2, zeta)
        return Section(shares * np.sqrt(self.permittivity / (2 * parts.cumsum(axis=0))), *self._local(shares * zeta))
