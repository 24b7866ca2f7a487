"""Activity coefficients of ions, from the ionic strength I = sum z^2 c / 2, in M:

    log10 gamma = -A z^2 (sqrt(I) / (1 + Ba sqrt(I)) - b I).

Davies's law has Ba = 1 and b = 0.3, and Debye and Hückel's extended one has b = 0. A neutral species has gamma = 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import units
from ghostfem.case.model import Case
from ghostfem.physics.dual import Dual

_MOLAR = 1000.0  # mol/m^3
_USUAL_BA = 1.5  # Bates and Guggenheim's convention
_RANGES = {"davies": 500.0, "debye-huckel": 100.0}  # mol/m^3
_SLACK = 1.05  # a salt at the very end of the range is not beyond it
_FAINTEST = 1e-30  # mol/m^3: the root has no slope at 0
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)


class ActivityCoefficients:
    """At some points of the liquid. A is that of the permittivity there, for a law at the initial concentrations."""

    def __init__(self, case: Case, points: Floats) -> None:
        physics, stated = case.physics, case.physics.activity
        assert stated
        is_davies = stated.law == "davies"
        self._ba = 1.0 if is_davies else _USUAL_BA if stated.Ba is None else stated.Ba
        self._b = 0.3 * is_davies
        self._squares = {row: one.valence**2 for row, one in enumerate(case.species.values()) if one.valence}
        local = physics.scaled(case.field("physics.relative_permittivity").unchecked(points))
        permittivity = np.where(local > 0, local, case.permittivity)
        # A ln 10 = (Bjerrum's length) / (2 Debye lengths), at I = 1 M.
        bjerrum = 1 / (4 * np.pi * units.AVOGADRO * permittivity)
        self._limiting_slope = bjerrum * np.sqrt(2 * _MOLAR / permittivity) / 2

    @property
    def ions(self) -> list[int]:
        return list(self._squares)

    def strength(self, densities: Mapping[int, Floats] | Floats) -> Any:
        """I, in mol/m^3."""
        return sum((square / 2 * densities[ion] for ion, square in self._squares.items()), _FAINTEST)

    def _for_unit_charge(self, strength: Floats) -> tuple[Floats, Floats]:
        """ln gamma / z^2, and its derivative by I."""
        root = np.sqrt(strength / _MOLAR)
        screened = 1 / (1 + self._ba * root)
        slope = (screened**2 / (2 * root) - self._b) / _MOLAR
        return -self._limiting_slope * (root * screened - self._b * root**2), -self._limiting_slope * slope

    def logarithms(self, densities: Floats) -> Floats:
        """ln gamma, (species, points)."""
        squares = [self._squares.get(row, 0) for row in range(len(densities))]
        return np.outer(squares, self._for_unit_charge(self.strength(densities))[0])

    def logarithm(self, densities: Mapping[int, Dual], ion: int) -> Dual:
        """ln gamma of one ion, from the densities of all."""
        value, slope = self._for_unit_charge(self.strength({one: densities[one].value for one in self._squares}))
        own = self._squares[ion]
        return Dual.chained(own * value, [(own * z2 / 2 * slope, densities[one]) for one, z2 in self._squares.items()])

    def activities(self, densities: Mapping[int, Dual], species: list[int]) -> dict[int, Dual]:
        """gamma n of these species."""
        return {
            one: np.exp(self.logarithm(densities, one)) * densities[one] if one in self._squares else densities[one]
            for one in species
        }

    def excess_energy(self, densities: Floats) -> Floats:
        """For unit volume, in units of RT: 2 int (ln gamma / z^2) dI, whose derivative by each n is its ln gamma."""
        strength, shares = self.strength(densities), (_GAUSS_POINTS[:, None] + 1) / 2
        return 2 * strength * (_GAUSS_WEIGHTS @ (shares * self._for_unit_charge(strength * shares**2)[0]))


def range_warnings(case: Case, highest_strength: float) -> list[str]:
    stated = case.physics.activity
    if not stated or highest_strength <= _SLACK * _RANGES[stated.law]:
        return []
    return [
        f'The ionic strength reaches {highest_strength / _MOLAR:.3g} M, and the law "{stated.law}" holds up to about '
        f"{_RANGES[stated.law] / _MOLAR:g} M. Where it is higher, as in a double layer, the activities are uncertain."
    ]
