"""Poisson's equation with its wall conditions:  A Phi = M (sum z n + fixed charge - background) + wall load."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.fem.wall import RobinCondition
from ghostfem.linalg.stencil import apply, plus_sparse
from ghostfem.pnp.data import InTime, PrescribedNodes, remembered
from ghostfem.pnp.problem import Problem


class Poisson:
    """`matrix` is A. Potentials on the box's sides are nodal values; all others are weak, in `electrodes`."""

    def __init__(self, problem: Problem, mass: Floats, stiffness: Floats, *, by_edges: bool) -> None:
        self.problem, self.mass = problem, mass
        self.matrix = problem.epsilon * stiffness
        self.electrodes: dict[str, tuple[RobinCondition, InTime]] = {}
        self.surface_charges: dict[str, InTime] = {}
        self._nodal = {}
        for name, conditions in problem.walls.items():
            wall, potential = conditions.wall, conditions.potential
            if conditions.surface_charge:
                self.surface_charges[name] = conditions.on_wall(conditions.surface_charge)
            elif potential and wall.is_side and not conditions.stern_length:
                self._nodal[name] = (wall.nodes, potential.at(*wall.node_places))
            elif potential:
                robin = RobinCondition(wall, conditions.stern_length, by_edges=by_edges)
                self.electrodes[name] = (robin, conditions.on_wall(potential))
                self.matrix = plus_sparse(self.matrix, robin.matrix(problem.epsilon))
        self.prescribed = PrescribedNodes(problem.shape, self._nodal)
        self._loads = remembered(self._wall_loads, varies=problem.case.depends_on_time)

    def _wall_loads(self, t: float) -> tuple[Floats, Floats]:
        """That of the electrodes, and that of all walls."""
        zero, walls = np.zeros(self.problem.shape), self.problem.walls
        electrodes = sum((robin.load(self.problem.epsilon, v(t)) for robin, v in self.electrodes.values()), zero)
        return electrodes, sum((walls[name].wall.load(q(t)) for name, q in self.surface_charges.items()), electrodes)

    def residual(self, densities: Floats, potential: Floats, t: float) -> Floats:
        """Left side minus right, at every node and without the background, which the linear system supplies."""
        return apply(self.matrix, potential) - apply(self.mass, self.problem.charge(densities, t)) - self._loads(t)[1]

    def charges_and_energy(self, densities: Floats, potential: Floats, t: float) -> tuple[dict[str, float], float]:
        """Each wall's charge, and the field's energy less the work of the electrodes' sources."""
        problem = self.problem
        charges = dict.fromkeys(problem.walls, 0.0)
        energy = np.vdot(potential, apply(self.matrix, potential) - self._loads(t)[0]) / 2
        for name, density in self.surface_charges.items():
            charges[name] = float(problem.walls[name].wall.weights @ density(t))
        for name, (robin, voltage) in self.electrodes.items():
            shares = robin.flux(problem.epsilon, potential, voltage(t))
            charges[name] = float(shares.sum())
            energy -= shares @ voltage(t) / 2
        if self._nodal:
            for name, shares in self.prescribed.reactions(self.residual(densities, potential, t)).items():
                charges[name] = float(shares.sum())
                energy -= shares @ potential.flat[self._nodal[name][0]]
        return charges, float(energy)
