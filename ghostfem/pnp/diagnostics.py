"""What is measured at each step."""

import numpy as np

from ghostfem.geometry.cut_grid import edge_ends
from ghostfem.pnp.output import Output
from ghostfem.pnp.poisson import Poisson
from ghostfem.pnp.state import State
from ghostfem.stepping.stepper import Measurement


class Diagnostics:
    def __init__(self, poisson: Poisson, output: Output) -> None:
        self._poisson, self._output, self._problem = poisson, output, poisson.problem
        self._wet_edges = [np.logical_and(*edge_ends(self._problem.cut.liquid, along_x)) for along_x in (0, 1)]

    def measure(self, state: State, t: float) -> Measurement:
        """The free energy is the integral of sum n (ln n - 1), plus that of the field."""
        problem, physics = self._problem, self._problem.case.physics
        area, densities = problem.pockets.areas.sum(), state.densities
        visible = self._output.at_points(densities, t)
        present = np.maximum(densities, 0)
        entropy = area * problem.mean(present * (np.log(present + 1e-300) - 1)).sum()
        charges, field_energy = self._poisson.charges_and_energy(densities, state.potential, t)
        currents = -physics.faraday * state.inflow[:-1] @ problem.valence
        drop = max(
            np.abs(np.subtract(*edge_ends(state.potential, along_x)) * wet).max()
            for along_x, wet in enumerate(self._wet_edges)
        )
        return Measurement(
            mass=problem.mass * area * problem.mean(densities),
            absolute_mass=problem.mass * area * problem.mean(np.abs(densities)),
            supplied=problem.mass * state.supplied,
            turnover=problem.mass * state.turnover,
            lowest=problem.mass * visible.min(axis=1),
            highest=problem.mass * visible.max(axis=1),
            energy=physics.faraday * physics.thermal_voltage * (entropy + field_energy),
            peclet=float(np.abs(problem.valence).max() * drop),
            charges={name: physics.faraday * charge for name, charge in charges.items()},
            currents=dict(zip(problem.walls, currents + 0.0, strict=True)),
        )
