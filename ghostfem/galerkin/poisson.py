"""Poisson's equation with its wall conditions:    A Phi = B (sum z n + fixed charge - background) + wall load."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.galerkin.space import Space
from ghostfem.galerkin.stencils import apply, plus_sparse
from ghostfem.geometry.wall import RobinCondition
from ghostfem.linalg.compiled import side_by_side
from ghostfem.physics.data import InTime, remembered
from ghostfem.physics.problem import Problem


@dataclass(frozen=True, eq=False)
class Electrode:
    """A potential that is imposed weakly: on a cut wall, or behind a Stern layer."""

    condition: RobinCondition
    voltage: InTime


class Poisson:
    """`matrix` is A and `mass` is B. `electrodes` and `surface_charges` are by the wall's index."""

    def __init__(self, problem: Problem, space: Space, mass: Floats, stiffness: Floats) -> None:
        self._problem = problem
        self._walls = [conditions.wall for conditions in problem.walls.values()]
        self.mass = mass
        self.matrix = problem.permittivity * stiffness
        self.electrodes: dict[int, Electrode] = {}
        self.surface_charges: dict[int, InTime] = {}
        self._charge_loads: dict[int, InTime] = {}
        for conditions in problem.walls.values():
            wall = conditions.wall
            if conditions.surface_charge:
                self.surface_charges[conditions.index] = conditions.on_wall(conditions.surface_charge)
                self._charge_loads[conditions.index] = conditions.load(conditions.surface_charge)
            elif conditions.potential and (conditions.stern_length or not wall.is_side):
                robin = RobinCondition(wall, conditions.stern_length, space.cell_stiffness)
                self.electrodes[conditions.index] = Electrode(robin, conditions.on_wall(conditions.potential))
                self.matrix = plus_sparse(self.matrix, robin.matrix(problem.permittivity), wall.nodes)
        self._wall_load = remembered(self._sum_wall_loads, varies=problem.case.depends_on_time)

    def _electrode_load(self, t: float) -> Floats:
        load = np.zeros(self._problem.grid.size)
        for index, electrode in self.electrodes.items():
            load[self._walls[index].nodes] += electrode.condition.load(self._problem.permittivity, electrode.voltage(t))
        return load

    def _sum_wall_loads(self, t: float) -> Floats:
        load = self._electrode_load(t)
        for index, charges in self._charge_loads.items():
            load[self._walls[index].nodes] += charges(t)
        return load

    def residual(self, densities: Floats, potential: Floats, t: float) -> Floats:
        """Left side minus right, at every node and without the background, which the linear system supplies."""
        products = [(self.mass, self._problem.charge(densities, t)), (self.matrix, potential)]
        charge, field = side_by_side(lambda pair: apply(*pair), products, len(potential))
        return field - charge - self._wall_load(t)

    def _charges_at_points(self, index: int, potential: Floats, t: float) -> Floats:
        electrode = self.electrodes[index]
        at_wall = potential[self._walls[index].nodes]
        return electrode.condition.flux(self._problem.permittivity, at_wall, electrode.voltage(t))

    def weak_charges(self, potential: Floats, t: float) -> Floats:
        """The charge on each wall, but for those that fix nodal values."""
        charges = np.zeros(len(self._walls))
        for index, load in self._charge_loads.items():
            charges[index] = load(t).sum()
        for index in self.electrodes:
            charges[index] = self._charges_at_points(index, potential, t).sum()
        return charges

    def energy(self, potential: Floats, t: float) -> float:
        """The field's energy, less the work of the sources of `electrodes`."""
        energy = potential @ (apply(self.matrix, potential) - self._electrode_load(t)) / 2
        for index, electrode in self.electrodes.items():
            energy -= self._charges_at_points(index, potential, t) @ electrode.voltage(t) / 2
        return float(energy)
