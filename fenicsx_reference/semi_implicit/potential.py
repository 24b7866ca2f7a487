"""The potential of given densities."""

from collections import Counter

import numpy as np

from fenicsx_reference.compiling import compiled
from fenicsx_reference.gauge import Gauge
from fenicsx_reference.matrices import Matrix, PETSc, apply, assembled
from fenicsx_reference.semi_implicit import forms
from fenicsx_reference.semi_implicit.linear import LinearSolver
from fenicsx_reference.semi_implicit.problem import Problem
from ghostfem.arrays import Floats

# A net charge below this share of the gross charge is round-off.
_ROUND_OFF = 32 * np.finfo(float).eps


class PotentialOperator:
    """-div((eps + conductivity) grad Phi) + screening Phi, with the Stern layers."""

    def __init__(self, problem: Problem) -> None:
        self._problem, space = problem, problem.space
        self._conductivity, self._screening = space.function(), space.function()
        self._form = compiled(forms.elliptic(space.scalars, self._conductivity, self._screening))
        self.matrix = space.mass.duplicate()

    def assemble(self, conductivity: Floats | float, screening: Floats | float) -> Matrix:
        problem, space = self._problem, self._problem.space
        space.assign(self._conductivity, np.full(space.size, problem.permittivity) + conductivity)
        space.assign(self._screening, np.zeros(space.size) + screening)
        assembled(self._form, self.matrix)
        for wall in problem.walls:
            if wall.capacitance:
                self.matrix.axpy(wall.capacitance, wall.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self.matrix


class Potential:
    """Poisson's potential for eps > 0. For eps = 0, the one that lets no charge build up."""

    def __init__(self, problem: Problem, gauge: Gauge, method: str, statistics: Counter[str]) -> None:
        self._problem, self._gauge, self._operator = problem, gauge, PotentialOperator(problem)
        matrix = self._operator.assemble(0.0, 0.0)
        self._solver = LinearSolver(matrix, method, "potential_", statistics)
        if problem.permittivity:
            self._solver.update(matrix, problem.on_electrode | gauge.pins(np.ones(problem.space.size)))

    def __call__(self, densities: Floats, t: float) -> Floats:
        problem, space, forcing = self._problem, self._problem.space, self._problem.forcing(t)
        if problem.permittivity:
            load = apply(space.mass, self.net_charge(densities, t)) + forcing.wall_charge
        else:
            conductivity = problem.conductivity(problem.mobility(densities))
            held = problem.on_electrode | self._gauge.pins(conductivity)
            self._solver.update(self._operator.assemble(conductivity, 0.0), held)
            charging = problem.rate(lambda given: given.fixed_charge, t, problem.case.time.final / 100)
            load = problem.valence @ forcing.supply + apply(space.mass, charging)
            load -= apply(space.stiffness, (problem.valence * problem.diffusivity) @ densities)
        load -= space.volumes * self._gauge.mean(load)
        return self._gauge.centred(self._solver.solve(load, forcing.electrodes))

    def net_charge(self, densities: Floats, t: float) -> Floats:
        """(N,): the charge less its background, with round-off set to zero before anything divides it by eps."""
        problem, space, fixed = self._problem, self._problem.space, self._problem.forcing(t).fixed_charge
        charge = problem.valence @ densities + fixed
        for _ in range(2):  # the second pass removes the round-off of the first one's sum
            charge -= self._gauge.mean(space.volumes * charge)
        gross = space.largest(np.abs(problem.valence) @ np.abs(densities) + np.abs(fixed))
        return np.where(np.abs(charge) <= _ROUND_OFF * gross, 0, charge)
