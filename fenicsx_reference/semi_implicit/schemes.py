"""The time schemes. A step returns the new state and, if the scheme has one, an estimate (S, N) of its error."""

from collections import Counter

import numpy as np
import ufl

from fenicsx_reference.compiling import compiled
from fenicsx_reference.matrices import SAME_PATTERN, apply, assembled
from fenicsx_reference.semi_implicit import forms
from fenicsx_reference.semi_implicit.explicit import ExplicitRates
from fenicsx_reference.semi_implicit.linear import LinearSolver
from fenicsx_reference.semi_implicit.potential import Potential
from fenicsx_reference.semi_implicit.problem import Problem
from fenicsx_reference.semi_implicit.stage import Stage, StageSystem
from fenicsx_reference.semi_implicit.state import State, ledger_after
from ghostfem.arrays import Floats
from ghostfem.case.tableau import Tableau


class RungeKutta:
    """A semi-implicit scheme: each stage freezes the mobility at its explicit value and is linear in the rest."""

    def __init__(
        self, tableau: Tableau, problem: Problem, system: StageSystem, rates: ExplicitRates, potential: Potential
    ) -> None:
        self._problem, self._system, self._rates, self._potential = problem, system, rates, potential
        self._explicit, self._implicit = np.array(tableau.explicit), np.array(tableau.implicit)
        self._weights, self._nodes = np.array(tableau.weights), tableau.nodes
        self._error_weights, self._end_weights = tableau.error_weights, _end_weights(tableau)
        self._ends_on_a_stage = tableau.stiffly_accurate

    def step(self, state: State, t: float, dt: float) -> tuple[State, Floats | None]:
        slopes = np.zeros((len(self._weights), *state.densities.shape))
        stages: list[Stage] = []
        shares, last_stage = [], None
        for index, (explicit, implicit) in enumerate(zip(self._explicit, self._implicit, strict=True)):
            time = t + self._nodes[index] * dt
            if implicit[index] == 0:
                stage = self._rates.stage(state.densities, state.potential, t, dt)
            else:
                start, frozen = (state.densities + dt * np.tensordot(row, slopes, 1) for row in (implicit, explicit))
                stage = self._system.solve(start, frozen, time, dt * implicit[index])
                last_stage = start, dt * implicit[index]
            slopes[index] = stage.slope
            stages.append(stage)
            shares.append((dt * self._weights[index], self._problem.forcing(time), stage.inflows))

        densities = state.densities + dt * np.tensordot(self._weights, slopes, 1)
        if self._end_weights is None:
            potential = self._potential(densities, t + dt)
        else:
            potential = np.dot(self._end_weights, [state.potential, *(stage.potential for stage in stages)])
        error = None if self._error_weights is None else dt * np.tensordot(self._error_weights, slopes, 1)
        inflows = np.tensordot(self._weights, [stage.inflows for stage in stages], 1)
        ending = last_stage if self._ends_on_a_stage else None
        return State(densities, potential, inflows, ledger_after(state, shares), ending), error


def _end_weights(tableau: Tableau) -> Floats | None:
    """The end of a step as a combination of its start and its stage values, or None if it is not one.

    Poisson's equation is linear, so the same combination of potentials solves it, with no division by eps.
    """
    if tableau.stiffly_accurate:
        return np.eye(tableau.stages + 1)[-1]
    matrix, weights = np.array(tableau.implicit), np.array(tableau.weights)
    combination = np.linalg.lstsq(matrix.T, weights)[0]
    if not np.allclose(combination @ matrix, weights, rtol=0, atol=1e-8):
        return None
    return np.concatenate([[1 - combination.sum()], combination])


class Split:
    """Poisson first, then a Crank-Nicolson step for each species in that potential."""

    def __init__(self, problem: Problem, potential: Potential, method: str, statistics: Counter[str]) -> None:
        self._problem, self._potential, space = problem, potential, problem.space
        self._frozen, self._numbers = space.function(), forms.constants(space.scalars, [0, 0])
        density = ufl.TrialFunction(space.scalars)
        self._form = compiled(forms.transport(density, density, self._frozen, self._numbers))
        self._matrix = assembled(self._form)
        self._solver = LinearSolver(self._matrix, method, "", statistics)

    def step(self, state: State, t: float, dt: float) -> tuple[State, None]:
        problem, space = self._problem, self._problem.space
        before, after = problem.forcing(t), problem.forcing(t + dt)
        space.assign(self._frozen, state.potential)
        densities, reactions = np.empty_like(state.densities), np.empty_like(state.densities)
        for row, old in enumerate(state.densities):
            self._numbers.value[:] = dt / 2 * problem.diffusivity[row], problem.valence[row]
            assembled(self._form, self._matrix)
            right_side = apply(space.mass, old) - apply(self._matrix, old)
            right_side += dt / 2 * (before.supply[row] + after.supply[row])
            self._matrix.axpy(1.0, space.mass, SAME_PATTERN)
            held = problem.in_reservoir[row]
            self._solver.update(self._matrix, held)
            densities[row] = self._solver.solve(right_side, np.where(held, after.reservoirs[row], old))
            reactions[row] = (apply(self._matrix, densities[row]) - right_side) / dt
        shares = [(dt / 2, forcing, problem.inflows(forcing, reactions)) for forcing in (before, after)]
        inflows = (shares[0][2] + shares[1][2]) / 2
        return State(densities, self._potential(densities, t + dt), inflows, ledger_after(state, shares)), None
