"""The surface tension of a wall that holds species, by Gibbs's adsorption equation:

    gamma = gamma0 + RT sites (ln theta* - sum g_kj theta_k theta_j / 2) - integral of sigma dpsi.

Without sites, the middle term is -RT sum amount_k. The integral runs from the neutral liquid up to the species'
potential. It is that of a flat layer in equilibrium with the ions at the wall, and of any Stern layer.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Surface
from ghostfem.physics.term import Point, Term
from ghostfem.physics.wall_activity import WallEnergies
from ghostfem.physics.wall_rows import Adlayer

_LARGEST_ZETA = 64.0  # thermal volts, for a monovalent ion
_BISECTIONS = 48
_POINTS = 24


class SurfaceTension(Term):
    """It has no part in the equations."""

    def __init__(self, problem: Problem, adlayer: Adlayer) -> None:
        self._problem, self._adlayer = problem, adlayer
        self._conditions = conditions = problem.walls[adlayer.name]
        self._energies = WallEnergies(problem.case, conditions, adlayer)
        is_charged = adlayer.name in problem.case.charged_by_species or conditions.surface_charge
        self._ions = np.flatnonzero(problem.valence).tolist() if is_charged else []
        self._rule = np.polynomial.legendre.leggauss(_POINTS)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        adlayers = problem.on_walls.adlayers.values() if problem.is_driven else ()
        return [cls(problem, adlayer) for adlayer in adlayers if adlayer.given.surface_tension is not None]

    def meet(self, terms: Sequence[Term]) -> None:
        self._surface = Surface(self._problem, self._conditions, terms, (self._adlayer.nodes, self._adlayer.areas))

    def readings(self, at: Point) -> Iterator[tuple[str, float]]:
        adlayer, energies, physics = self._adlayer, self._energies, self._problem.case.physics
        amounts, sites = energies.amounts(at.fields), adlayer.given.sites
        if sites:
            pressure = -sites * np.log(np.maximum(at.fields[adlayer.free, adlayer.nodes] / sites, 1e-300))
            pressure += (amounts * (energies.interactions @ amounts)).sum(axis=0) / 2
        else:
            pressure = amounts[[name in adlayer.given.adsorbates for name in adlayer.rows]].sum(axis=0)
        pressure += energies.elastance * energies.charge(amounts, at.t) ** 2 / 2
        if self._ions:
            pressure += self._of_diffuse_layer(at)
        lowering = physics.faraday * physics.thermal_voltage * adlayer.mean(pressure)
        yield f"tension:{adlayer.name}", (adlayer.given.surface_tension or 0.0) - lowering

    def _of_diffuse_layer(self, at: Point) -> Floats:
        """With Grahame's sigma^2 = 2 eps sum n (exp(-z psi) - 1), for the densities n of the neutral liquid."""
        valence = self._problem.valence[self._ions, None]
        at_wall = np.maximum([one.value for one in self._surface.state(at, self._ions)[0].values()], 0)
        zeta = np.zeros(at_wall.shape[1])
        for halving in range(1, _BISECTIONS):
            charge = (valence * at_wall * np.exp(valence * zeta)).sum(axis=0)
            zeta -= np.sign(charge) * _LARGEST_ZETA / np.abs(valence).max() / 2**halving
        outside = at_wall * np.exp(valence * zeta)
        places, weights = self._rule
        psi = np.outer((places + 1) / 2, zeta)[:, None]
        excess = np.maximum((outside * np.expm1(-valence * psi)).sum(axis=1), 0)
        permittivity = self._conditions.wall.mean_at(self._adlayer.nodes, self._conditions.permittivities)
        return np.abs(zeta) * (weights / 2 @ np.sqrt(2 * permittivity * excess))
