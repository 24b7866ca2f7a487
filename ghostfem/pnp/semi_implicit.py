"""The paper's asymptotic-preserving schemes: each stage freezes the mobility and solves one linear system."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.tableau import Tableau
from ghostfem.pnp.galerkin import GalerkinTransport
from ghostfem.pnp.problem import Problem, weighted_sum
from ghostfem.pnp.scheme import Scheme, Tally
from ghostfem.pnp.state import State
from ghostfem.pnp.system import GaugedSystem, System, arrow_pairs
from ghostfem.pnp.transport import Outflux, Stage
from ghostfem.stepping.stepper import Attempt, StepError

# All are coupled, except that C carries no charge.
_CQ_PAIRS = [(p, q) for p in range(3) for q in range(3) if (p, q) != (2, 0)]


class SemiImplicit(Scheme):
    """A stage's unknowns are `basis` times the densities, and the potential.

    For `species` the basis is the identity. For `cq` it gives C = n+ + n- and eps Q = n+ - n-.
    """

    transport: GalerkinTransport

    def __init__(self, problem: Problem, tableau: Tableau, setup_warnings: list[str], tally: Tally) -> None:
        super().__init__(GalerkinTransport(problem), setup_warnings, tally)
        self._tableau, self._stiffly_accurate = tableau, tableau.stiffly_accurate
        self._error_weights, self._nodes = tableau.error_weights, tableau.nodes
        count, fixed = len(problem.valence), self.transport.fixed
        # A side that fixes only one of the two ions fixes neither C nor Q.
        self._mixed = problem.case.formulation == "cq" and bool((fixed[0] == fixed[1]).all())
        self._basis = np.array([np.ones(2), problem.valence]) if self._mixed else np.eye(count)
        self._inverse = np.linalg.inv(self._basis)
        pairs = _CQ_PAIRS if self._mixed else arrow_pairs(count)
        self._system = GaugedSystem(problem, pairs, 9, np.array([*fixed, self.poisson.prescribed.mask]), tally.linear)
        self._system.charges = problem.valence @ self._inverse
        self._system.matrix.set((count, count), (1.0, self.poisson.matrix))
        for q in np.flatnonzero(self._system.charges).tolist():
            self._system.matrix.set((count, q), (-self._system.charges[q], self.transport.mass))
        self._assembled_for = 0.0

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        tableau = self._tableau
        start, rates = self.begin_step(self._system, state, dt * tableau.implicit[-1][-1])
        slopes = np.empty((tableau.stages, *state.densities.shape))
        inflow, mean_potential = self.transport.empty_table(), np.zeros_like(state.potential)
        fields = start
        for i, (node, weight) in enumerate(zip(self._nodes, tableau.weights, strict=True)):
            a = dt * tableau.implicit[i][i]
            if a == 0:
                slopes[i], stage_inflow = self._explicit_stage(state, t, dt)
            else:
                frozen, known = (
                    state.densities + weighted_sum(dt * np.array(half[i][:i]), slopes[:i]) if i else state.densities
                    for half in (tableau.explicit, tableau.implicit)
                )
                slope = slopes[i - 1] if i else rates[:-1]
                potential = fields[-1] + dt * (node - (self._nodes[i - 1] if i else 0)) * rates[-1]
                fields = np.array([*(known + a * slope), potential])
                stage_inflow = self._solve_stage(
                    state, fields, frozen, Stage(self.transport.weigh(known), a, t + node * dt)
                )
                slopes[i] = (fields[:-1] - known) / a
            inflow += weight * stage_inflow
            mean_potential += weight * fields[-1]

        rates[:-1] = slopes[-1]
        if self._stiffly_accurate:
            rates[-1] = (fields[-1] - start[-1]) / dt if state.dt else 0
        else:
            # Poisson's equation would divide the charge by eps, so extrapolate from the middles of two steps.
            earlier_mean = start[-1] - state.dt / 2 * rates[-1]
            rates[-1] = (mean_potential - earlier_mean) * 2 / (dt + state.dt) if state.dt else 0
            fields[:-1] = state.densities + weighted_sum(dt * np.array(tableau.weights), slopes)
            fields[-1] = mean_potential + dt / 2 * rates[-1]
        error = None if self._error_weights is None else weighted_sum(dt * self._error_weights, slopes)
        return self.end_step(state, dt, (fields, rates), inflow, error)

    def _migration(self, densities: Floats, t: float) -> list[Floats]:
        clipped = self.problem.case.method.mobility == "clipped"
        return self.transport.migration(np.maximum(densities, 0) if clipped else densities, t)

    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        return self.transport.outflux(self._migration(fields[:-1], t), fields[-1], t)

    def _solve_stage(self, state: State, fields: Floats, frozen: Floats, stage: Stage) -> Floats:
        """Turn a first guess into the stage's fields, in place. Returns the inflow table."""
        transport, t = self.transport, stage.t
        densities, potential = fields[:-1], fields[-1]
        transport.impose(fields, t)
        migration = self._migration(frozen, t)
        self._assemble(migration, stage.a)
        outflux = transport.outflux(migration, potential, t)
        residual = np.empty_like(fields)
        residual[:-1] = transport.imbalance(densities, stage, outflux(densities)[0])
        residual[-1] = self.poisson.residual(densities, potential, t)
        accuracy = self.norms.accuracy(self.scales(state, densities, stage), potential, self.screening(frozen, stage.a))
        if self._mixed:
            residual[:-1] = weighted_sum(self._basis, residual[:-1])
            weights = accuracy.weights.copy()
            weights[:-1] = weights[:-1].max(axis=0) / 2
            correction = self._system.correction(residual, replace(accuracy, weights=weights))
            correction[:-1] = weighted_sum(self._inverse, correction[:-1])
        else:
            correction = self._system.correction(residual, accuracy)
        fields -= correction
        return self.conserve(densities, stage, outflux, accuracy)

    def _assemble(self, migration: list[Floats], a: float) -> None:
        """Species s has the rows (B + a D L) n + a D z H Phi. The basis mixes them."""
        matrix, problem = self._system.matrix, self.problem
        count = len(migration)
        for p, q in matrix.pairs:
            if p == count or (q < count and a == self._assembled_for):
                continue
            factors = (
                a * self._basis[p] * problem.diffusivity * (problem.valence if q == count else self._inverse[:, q])
            )
            stencils = migration if q == count else self.transport.diffusion
            terms = [(factors[s], stencils[s]) for s in np.flatnonzero(self._basis[p])]
            matrix.set((p, q), *terms, *[(1.0, self.transport.mass)] * (p == q))
        self._assembled_for = a

    @cached_property
    def _mass_system(self) -> System:
        pairs = [(s, s) for s in range(len(self._basis))]
        system = System(self.problem, pairs, 9, self.transport.fixed, self.tally.linear)
        for pair in pairs:
            system.matrix.set(pair, (1.0, self.transport.mass))
        return system

    def _explicit_stage(self, state: State, t: float, dt: float) -> tuple[Floats, Floats]:
        """The slope at the step's start, found as an explicit Euler step, and its inflow table."""
        now = self.outflux_at(self.consistent_fields(state, t), t)(state.densities)
        stage = Stage(self.transport.weigh(state.densities), dt, t)
        densities = state.densities.copy()
        self.transport.impose(densities, t + dt)
        accuracy = self.norms.accuracy(self.scales(state, densities, stage))
        self._mass_system.solver.refresh()
        densities -= self._mass_system.correction(self.transport.imbalance(densities, stage, now[0]), accuracy)
        inflow = self.conserve(densities, stage, lambda _: now, accuracy)
        return (densities - state.densities) / dt, inflow

    def _repeat_stage(self, state: State, slopes: Floats, a: float, t: float) -> Floats:
        """The fields of a stage that would end on the state's densities with these slopes, at their own mobility."""
        self.begin_step(self._system, state, a)
        fields, history = state.fields.copy(), self.transport.weigh(state.densities - a * slopes)
        self._solve_stage(state, fields, state.densities, Stage(history, a, t))
        return fields

    def current_free_potential(self, state: State) -> Floats:
        a = 1e-4 * self.cell_time
        slopes = (self._repeat_stage(state, state.rates[:-1], a, 0.0)[:-1] - state.densities) / a
        return self._repeat_stage(state, slopes, a, 0.0)[-1]

    def consistent_fields(self, state: State, t: float) -> Floats:
        """The last stage's mobility is an extrapolation, which leaves its potential only first order at small eps."""
        if state.dt and self._stiffly_accurate:
            with suppress(StepError):  # the state of a failed run is still to be shown
                a = state.dt * self._tableau.implicit[-1][-1]
                return np.array([*state.densities, self._repeat_stage(state, state.rates[:-1], a, t)[-1]])
        return state.fields
