"""The semi-implicit schemes as a stepper for ghostfem's time loop."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fenicsx_reference.diagnostics import result_fields, summary_entries
from fenicsx_reference.gauge import Gauge
from fenicsx_reference.meshing.liquid import mesh_liquid
from fenicsx_reference.semi_implicit.diagnostics import Diagnostics
from fenicsx_reference.semi_implicit.explicit import ExplicitRates
from fenicsx_reference.semi_implicit.potential import Potential
from fenicsx_reference.semi_implicit.problem import Problem
from fenicsx_reference.semi_implicit.schemes import RungeKutta, Split
from fenicsx_reference.semi_implicit.space import GalerkinSpace
from fenicsx_reference.semi_implicit.stage import StageSystem
from fenicsx_reference.semi_implicit.state import State
from fenicsx_reference.settings import Settings
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.schemes import TABLEAUX
from ghostfem.case.tableau import Tableau
from ghostfem.errors import StepError
from ghostfem.stepping.stepper import Attempt, Measurement

_BACKWARD_EULER = Tableau(explicit=((0,),), implicit=((1,),), weights=(1,))
# The first step's share of the shortest time scale.
_FIRST_STEP = 0.01


class ReferenceStepper:
    name = "fenicsx"
    divides_fixed_steps = False

    def __init__(self, comm: MPI.Comm, case: Case, settings: Settings) -> None:
        self.warnings: list[str] = []
        self._settings, method = settings, settings.solver
        self._statistics: Counter[str] = Counter()
        self._space = GalerkinSpace(mesh_liquid(comm, case, settings), settings.degree)
        self.problem = problem = Problem(case, self._space)
        self.unknowns = self._space.global_size * (len(case.species) + 1)
        self._gauge = gauge = Gauge(self._space, problem.is_anchor)
        self._potential = Potential(problem, gauge, method, self._statistics)
        self._rates = ExplicitRates(problem, method, self._statistics)
        self._diagnostics = Diagnostics(problem)
        self._neutraliser: RungeKutta | None = None
        self._scheme: RungeKutta | Split
        if case.method.scheme == "split":
            self._scheme_name, self._formulation = "split", "species"
            self._scheme = Split(problem, self._potential, method, self._statistics)
            return
        tableau, self._formulation = self._choose_tableau(case), self._choose_formulation(case)
        self._system = system = StageSystem(problem, gauge, self._formulation, method, self._statistics)
        self._scheme_name = tableau.name
        self._scheme = RungeKutta(tableau, problem, system, self._rates, self._potential)
        charged = self._space.largest(np.abs(self._potential.net_charge(problem.initial, 0.0))) > 0
        if case.time.adaptive and problem.permittivity == 0 and charged:
            # No step is short enough to follow a jump, so error control starts after it.
            self._neutraliser = RungeKutta(_BACKWARD_EULER, problem, system, self._rates, self._potential)
            self.warnings.append(
                "At epsilon = 0 the initial charge vanishes at once. The FEniCSx reference removes it in one step "
                "with no error control, which is accurate only for a small charge; a positive epsilon follows it."
            )

    def _choose_tableau(self, case: Case) -> Tableau:
        if case.tableau:
            return case.tableau
        steps = "adaptive I2" if case.time.adaptive else "I2 with the case's fixed step"
        self.warnings.append(f"The FEniCSx reference's implicit scheme does not solve this, so it uses {steps}.")
        return TABLEAUX["I2"]

    def _choose_formulation(self, case: Case) -> str:
        if case.formulation != "cq" or not case.is_one_to_one_salt:
            return "species"
        if all(len(wall.concentration) != 1 for wall in case.boundary.values()):
            return "cq"
        if case.method.formulation:
            self.warnings.append(
                "A reservoir of one ion holds neither C nor Q, so the FEniCSx reference uses the "
                '"species" formulation, which gives the same answer.'
            )
        return "species"

    def initial_state(self) -> State:
        problem, densities = self.problem, self.problem.initial
        potential = self._potential(densities, 0.0)
        inflows = problem.inflows(problem.forcing(0.0), -self._rates.gains(densities, potential, 0.0))
        return State(densities, potential, inflows, np.zeros((2, len(densities))))

    def first_step(self, state: State) -> float:
        problem, space = self.problem, self._space
        node_area = -space.largest(-space.positive_volumes)
        peclet = self._diagnostics.peclet(state)
        rate = problem.diffusivity.max() / node_area
        if problem.permittivity and peclet:  # with no field, there is no charge to relax
            relaxation = space.largest(problem.conductivity(state.densities)) / problem.permittivity
            rate = max(rate * max(1.0, peclet), relaxation)
        return float(_FIRST_STEP / rate)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        with np.errstate(over="ignore", invalid="ignore"):  # a diverging run is reported by the time loop
            if self._neutraliser and t == 0:
                return Attempt(self._neutraliser.step(state, t, dt)[0], 0.0)
            after, error = self._scheme.step(state, t, dt)
            return Attempt(after, None if error is None else self._relative_size(error, after))

    def restarted(self, state: State) -> State:
        return state

    def _to_save(self, state: State, t: float) -> State:
        """The state with the potential that results should show.

        At small eps, a stage's potential balances the currents of the explicit mobility, so it is only of first order.
        Repeating the last stage with the final mobility mends that.
        """
        if state.last_stage is None:
            return state
        start, length = state.last_stage
        try:
            return replace(state, potential=self._system.solve(start, state.densities, t, length).potential)
        except StepError:  # the state of a failed run is still to be shown
            return state

    def fields(self, state: State, t: float) -> dict[str, Floats]:
        """The results at this rank's nodes."""
        problem, forcing = self.problem, self.problem.forcing(t)
        charge = problem.valence @ state.densities + forcing.fixed_charge
        charge -= self._gauge.mean(self._space.volumes * charge + forcing.wall_charge)
        return result_fields(problem.case, problem.units, state.densities.T, self._to_save(state, t).potential, charge)

    def difference(self, one: State, other: State) -> float:
        return self._relative_size(one.densities - other.densities, one)

    def _relative_size(self, error: Floats, state: State) -> float:
        """The largest, over the species, of the RMS of error / (|n| + mean |n|)."""
        space, sizes = self._space, np.abs(state.densities)
        weights = space.positive_volumes / space.area
        means = space.total((weights * sizes).T)
        # In cq, a species that is absent picks up the other's round-off, which no step length would reduce.
        floor = 1e-10 * means.max() if self._formulation == "cq" else 0.0
        scale = sizes + np.maximum(means, floor)[:, None]
        relative = np.divide(error, scale, out=np.zeros_like(error), where=scale != 0)
        return float(np.sqrt(space.total((weights * relative**2).T).max()))

    def measure(self, state: State, t: float) -> Measurement:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._diagnostics.measure(state, t)

    def summary_entries(self) -> dict[str, Any]:
        counts = {f"linear_{name}": self._statistics[name] for name in ("solves", "setups", "iterations")}
        scheme = {"scheme": self._scheme_name, "formulation": self._formulation}
        return scheme | summary_entries(self._space, self._settings) | counts
