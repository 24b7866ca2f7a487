"""Electrodes whose potentials a circuit decides: those with a set current, and those behind a resistance.

    d(charge)/dt - (the ions' current out of the liquid) = the current that is set, or -bias / resistance.

Their biases are found by Newton's method about the solves for the fields, each of which holds the biases fixed.
"""

from collections.abc import Sequence

import numpy as np

from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.equations import Exchange
from fenicsx_reference.implicit.response import Response
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError

# In thermal volts, for one iteration: where a rate depends on it exponentially, and elsewhere.
_LARGEST_WITH_REACTIONS, _LARGEST = 3.0, 40.0


class Circuit:
    """`free` lists the walls whose biases are unknown."""

    def __init__(self, data: Data, response: Response) -> None:
        self._data, self._response = data, response
        walls, physics = list(data.case.boundary.values()), data.case.physics
        self.resistances = np.array([wall.resistance or 0.0 for wall in walls])
        self.resistances *= data.units.charge / physics.thermal_voltage
        is_set = np.array([wall.circuit_current is not None for wall in walls], bool)
        self._conductances = np.divide(
            1, self.resistances, np.zeros(len(walls)), where=~is_set & (self.resistances > 0)
        )
        self.free = np.flatnonzero(is_set | (self.resistances > 0)).tolist()
        self._limits = np.array([_LARGEST_WITH_REACTIONS if wall.reactions else _LARGEST for wall in walls])
        has_capacitance = [wall.has_stern_layer or (physics.migration and not wall.has_no_layer) for wall in walls]
        self.chargeable = [wall for wall in self.free if has_capacitance[wall]]
        self.has_floating_conductor = any(is_set[wall] and walls[wall].is_blocking for wall in self.free)

    def correction(self, currents: Floats, bias: Floats, rate: float) -> Floats:
        """Newton's step for the biases. `currents` go into the walls, and `rate` is d(d(charge)/dt) / d(charge)."""
        free = self.free
        charges, ionic = self._response(free)
        slopes = (rate * charges - ionic).real + np.diag(self._conductances[free])
        return self._step(free, slopes, (currents - self._data.fed_currents + self._conductances * bias)[free])

    def discharge(self, exchange: Exchange) -> Floats:
        """The step that leaves no charge on the free walls."""
        walls = self.chargeable
        return self._step(walls, self._response(walls)[0].real, (exchange.charges - exchange.adsorbed)[walls])

    def _step(self, walls: Sequence[int], slopes: Floats, misses: Floats) -> Floats:
        step = np.zeros(len(self._limits))
        try:
            step[walls] = -np.linalg.solve(slopes, misses)
        except np.linalg.LinAlgError:
            raise StepError("the current at a wall does not depend on its voltage") from None
        return step

    def limited(self, step: Floats) -> Floats:
        return step / max(1.0, np.abs(step / self._limits).max())

    def impedance(self, electrode: int, hertz: Sequence[float]) -> Numbers:
        """dV / d(current) at the electrode's source, in the case's units. The other free walls keep their circuits."""
        walls = [electrode, *(wall for wall in self.free if wall != electrode)]
        conductances = np.diag([0, *self._conductances[walls[1:]]])
        found = []
        for omega in 2 * np.pi * np.array(hertz):
            charges, ionic = self._response(walls, omega)
            admittance = 1j * omega * charges - ionic + conductances
            found.append(np.linalg.inv(admittance)[0, 0] + self.resistances[electrode])
        return np.array(found) * self._data.case.physics.thermal_voltage / self._data.units.charge
