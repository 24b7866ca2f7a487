"""How the species on a wall enter a reaction or a flux: by Frumkin's energy, and by a deposit's activity.

With theta = amount / sites, a species has the energy, in kT,

    U_k = sum_j g_kj theta_j + z_k sigma / C.

The last term is for an insulator whose species lie behind a Stern layer. sigma is then the wall's whole charge.
"""

from collections.abc import Mapping

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.wall_species import SOLID
from ghostfem.physics.data import Datum
from ghostfem.physics.dual import Dual
from ghostfem.physics.wall_rows import Adlayer, WallRows
from ghostfem.physics.walls import WallConditions

_CORNER = 0.05  # of a monolayer: on both sides of it, a deposit's activity is rounded off over so much


class WallEnergies:
    """Arrays have an entry for each of the adlayer's `rows`, and then for each of its nodes.

    Attributes:
        interactions: g / sites.
        elastance: 1 / C, or 0.
        slopes: The derivative of each energy by each amount.
    """

    def __init__(self, case: Case, conditions: WallConditions, adlayer: Adlayer) -> None:
        given, names, physics = adlayer.given, list(adlayer.rows), case.physics
        self._adlayer = adlayer
        self.rows = list(adlayer.rows.values())
        self.interactions = np.zeros((len(names), len(names)))
        for name, species in given.species.items():
            for other, g in species.interactions(name).items():
                pair = [names.index(name), names.index(other)]
                self.interactions[pair, pair[::-1]] = g / (given.sites or 1)
        self.valence = np.array([given.valences[name] for name in names], float)
        self.elastance = 0.0
        if given.stern_capacitance and not given.is_electrode:
            self.elastance = physics.faraday / (given.stern_capacitance * physics.thermal_voltage)
        self.slopes = self.interactions + self.elastance * np.outer(self.valence, self.valence)
        own_charge = (self.elastance and conditions.surface_charge) or Datum.zero()
        self._own_charge = own_charge.at(adlayer.points)

    def amounts(self, fields: Floats) -> Floats:
        return fields[np.ix_(self.rows, self._adlayer.nodes)]

    def charge(self, amounts: Floats, t: float) -> Floats:
        """That behind an insulator's Stern layer."""
        return self.valence @ amounts + self._own_charge(t)

    def energies(self, amounts: Floats, t: float) -> Floats:
        return self.interactions @ amounts + self.elastance * np.outer(self.valence, self.charge(amounts, t))

    def gains(self, losses: Mapping[int, float]) -> Floats:
        """What one turn of a reaction makes of each species."""
        return np.array([-losses.get(row, 0.0) for row in self.rows])

    def rise(self, fields: Floats, t: float, losses: Mapping[int, float]) -> Dual | None:
        """The energy of a reaction's products less that of its reactants; None if that is always zero."""
        gains = self.gains(losses)
        by = {row: slope for row, slope in zip(self.rows, (gains @ self.slopes).tolist(), strict=True) if slope}
        return Dual(gains @ self.energies(self.amounts(fields), t), by) if by else None


def monolayers(adlayer: Adlayer) -> dict[int, float]:
    """By row, for the deposits."""
    return {adlayer.rows[name]: one.full_layer for name, one in adlayer.given.species.items() if name.endswith(SOLID)}


def runs_out(on_walls: WallRows, before: Floats, after: Floats) -> bool:
    """Whether some deposit's mean falls to where its activity starts to, between these fields."""
    return any(
        adlayer.mean(after[row, adlayer.nodes]) < (1 + _CORNER) * monolayer <= adlayer.mean(before[row, adlayer.nodes])
        for adlayer in on_walls.adlayers.values()
        for row, monolayer in monolayers(adlayer).items()
    )


def deposit_activity(amount: Dual, monolayer: float) -> Dual:
    """min(1, amount / monolayer), with a parabola at the corner."""
    layers = amount.value / monolayer
    short = np.clip(1 + _CORNER - layers, 0, 2 * _CORNER)
    activity = np.where(layers < 1 - _CORNER, layers, 1 - short**2 / (4 * _CORNER))
    return Dual.chained(activity, [(short / (2 * _CORNER * monolayer), amount)])
