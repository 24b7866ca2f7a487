"""The energy and the walls' charges of a state, in the Galerkin forms' own terms."""

import numpy as np
from dolfinx import fem

from fenicsx_reference.compiling import compiled
from fenicsx_reference.diagnostics import measurement
from fenicsx_reference.matrices import apply
from fenicsx_reference.parallel import reduce
from fenicsx_reference.semi_implicit import forms
from fenicsx_reference.semi_implicit.problem import Problem
from fenicsx_reference.semi_implicit.state import State
from ghostfem.arrays import Floats
from ghostfem.stepping.stepper import Measurement


class Diagnostics:
    def __init__(self, problem: Problem) -> None:
        self._problem, space = problem, problem.space
        self._density = space.function()
        log_unit = forms.constants(space.scalars, [np.log(problem.units.density)])
        self._entropy = compiled(forms.entropy(self._density, log_unit, space.degree))
        self._corners = space.simplices.T.copy()

    def measure(self, state: State, t: float) -> Measurement:
        problem = self._problem
        charges, electric_energy = self._electrostatics(state, t)
        return measurement(
            problem.case,
            problem.space,
            problem.units,
            state.densities.T,
            ledger=state.ledger,
            charges=charges,
            outfluxes=0.0 - state.inflows,
            energy=self._mixing_energy(state) + electric_energy,
            peclet=self.peclet(state),
        )

    def peclet(self, state: State) -> float:
        space = self._problem.space
        drops = np.ptp(space.with_borrowed(state.potential)[self._corners], axis=0)
        return float(np.abs(self._problem.valence).max() * space.largest(drops))

    def _mixing_energy(self, state: State) -> float:
        space, local = self._problem.space, 0.0
        for density in state.densities:
            space.assign(self._density, density)
            local += fem.assemble_scalar(self._entropy).real
        return float(reduce(space.comm, local))

    def _electrostatics(self, state: State, t: float) -> tuple[Floats, float]:
        """Each wall's charge, and the energy of the field less the work that the electrodes have done."""
        problem, space, forcing = self._problem, self._problem.space, self._problem.forcing(t)
        potential = state.potential
        displacement = problem.permittivity * apply(space.stiffness, potential)
        energy = potential @ displacement / 2
        # What Poisson's equation leaves over at a node is the charge on the walls there.
        unexplained = displacement - apply(space.mass, problem.valence @ state.densities + forcing.fixed_charge)
        charges = np.zeros(len(problem.walls))
        for index, (wall, values) in enumerate(zip(problem.walls, forcing.wall_values, strict=True)):
            if wall.capacitance:
                drop = values - potential[wall.nodes]
                load = wall.capacitance * problem.on_wall(wall, drop)
                energy += (drop / 2 - values) @ load[wall.nodes]
            elif wall.conditions.surface_charge is not None:
                load = problem.on_wall(wall, values)
            else:
                continue
            charges[index] = load.sum()
            unexplained -= load
        held = problem.on_electrode
        charges += np.bincount(problem.electrode_of[held], unexplained[held], len(charges))
        energy -= forcing.electrodes[held] @ unexplained[held]
        return reduce(space.comm, charges), float(reduce(space.comm, energy))
