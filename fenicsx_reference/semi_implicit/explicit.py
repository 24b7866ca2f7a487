"""The species' rates of change in a known state."""

from collections import Counter
from functools import cached_property

import numpy as np

from fenicsx_reference.compiling import compiled
from fenicsx_reference.matrices import apply
from fenicsx_reference.semi_implicit import forms
from fenicsx_reference.semi_implicit.linear import LinearSolver
from fenicsx_reference.semi_implicit.problem import Problem
from fenicsx_reference.semi_implicit.stage import Stage
from ghostfem.arrays import Floats


class ExplicitRates:
    def __init__(self, problem: Problem, method: str, statistics: Counter[str]) -> None:
        self._problem, self._method, self._statistics = problem, method, statistics
        space = problem.space
        self._density, self._mobility, self._potential = space.function(), space.function(), space.function()
        self._numbers = forms.constants(space.scalars, [0, 0])
        self._form = compiled(forms.transport(self._density, self._mobility, self._potential, self._numbers))

    def gains(self, densities: Floats, potential: Floats, t: float) -> Floats:
        """(S, N): dn/dt tested with each basis function, before reservoirs make up any loss."""
        problem, space = self._problem, self._problem.space
        space.assign(self._potential, potential)
        gains = problem.forcing(t).supply.copy()
        for row, mobility in enumerate(problem.mobility(densities)):
            self._numbers.value[:] = problem.diffusivity[row], problem.valence[row]
            space.assign(self._density, densities[row])
            space.assign(self._mobility, mobility)
            gains[row] -= space.load(self._form)
        return gains

    def stage(self, densities: Floats, potential: Floats, t: float, dt: float) -> Stage:
        """The first stage of a scheme that starts explicitly."""
        problem = self._problem
        gains = self.gains(densities, potential, t)
        held_slopes = problem.rate(lambda forcing: forcing.reservoirs, t, dt)
        rows = zip(self._mass_solvers, gains, held_slopes, strict=True)
        slopes = np.array([solver.solve(gain, held) for solver, gain, held in rows])
        reactions = np.array([apply(problem.space.mass, slope) for slope in slopes]) - gains
        return Stage(slopes, potential, problem.inflows(problem.forcing(t), reactions))

    @cached_property
    def _mass_solvers(self) -> list[LinearSolver]:
        mass, solvers = self._problem.space.mass, []
        for held in self._problem.in_reservoir:
            solvers.append(LinearSolver(mass, self._method, "mass_", self._statistics))
            solvers[-1].update(mass, held)
        return solvers
