"""The paper's asymptotic-preserving schemes: each stage freezes the mobility and solves one linear system."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ghostfem.analyses.state import State, Statistics
from ghostfem.arrays import Floats
from ghostfem.case.tableau import Tableau
from ghostfem.errors import StepError
from ghostfem.galerkin.scheme import GalerkinScheme
from ghostfem.galerkin.stencils import set_block
from ghostfem.galerkin.system import LinearSystem
from ghostfem.galerkin.transport import Outflux, Stage
from ghostfem.linalg.compiled import side_by_side
from ghostfem.linalg.stencil import Pair
from ghostfem.physics.problem import Problem
from ghostfem.stepping.stepper import Attempt
from ghostfem.system.gauge import Gauge

# All are coupled, except that C carries no charge.
_CQ_PAIRS = [(p, q) for p in range(3) for q in range(3) if (p, q) != (2, 0)]


def _species_pairs(count: int) -> list[Pair]:
    """Each species is coupled to itself and to the potential, which comes last."""
    return [pair for s in range(count) for pair in ((s, s), (s, count), (count, s))] + [(count, count)]


def _combine(factors: Floats, arrays: Floats) -> Floats:
    """sum_i factors[i] * arrays[i]."""
    return (factors @ arrays.reshape(len(arrays), -1)).reshape(arrays.shape[1:])


class SemiImplicit(GalerkinScheme):
    """A stage's unknowns are a basis times the densities, and the potential.

    For `species` the basis is the identity. For `cq` it gives C = n+ + n- and eps Q = n+ - n-.
    """

    def __init__(self, problem: Problem, tableau: Tableau, statistics: Statistics) -> None:
        super().__init__(problem, statistics)
        self._tableau = tableau
        self._is_stiffly_accurate = tableau.stiffly_accurate
        self._error_weights = tableau.error_weights
        self._nodes = tableau.nodes
        count, fixed = problem.potential, self.fixed.mask
        # A side that fixes only one of the two ions fixes neither C nor Q.
        self._is_mixed = problem.case.formulation == "cq" and bool((fixed[0] == fixed[1]).all())
        self._basis = np.array([np.ones(2), problem.valence]) if self._is_mixed else np.eye(count)
        self._inverse = np.linalg.inv(self._basis)
        self._charges = problem.valence @ self._inverse
        self._system = LinearSystem(
            problem, _CQ_PAIRS if self._is_mixed else _species_pairs(count), fixed, statistics.linear
        )
        set_block(self._system.matrix, (count, count), (1.0, self.poisson.matrix))
        for column in np.flatnonzero(self._charges).tolist():
            set_block(self._system.matrix, (count, column), (-self._charges[column], self.transport.mass))
        self._assembled_for = 0.0

    def begin_step(self, state: State, duration: float) -> tuple[Gauge, Floats, Floats]:
        self._system.solver.refresh(hard=state.hard_steps > 0)
        return super().begin_step(state, duration)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        tableau = self._tableau
        gauge, start, rates = self.begin_step(state, dt * tableau.implicit[-1][-1])
        slopes = np.empty((tableau.stages, *state.densities.shape))
        inflow = self.transport.empty_table()
        mean_potential = np.zeros_like(state.potential)
        fields = start
        for i, (node, weight) in enumerate(zip(self._nodes, tableau.weights, strict=True)):
            duration = dt * tableau.implicit[i][i]
            if duration == 0:
                slopes[i], stage_inflow = self._explicit_stage(state, t, dt)
            else:
                frozen = known = state.densities
                if i:
                    frozen = frozen + _combine(dt * np.array(tableau.explicit[i][:i]), slopes[:i])
                    known = known + _combine(dt * np.array(tableau.implicit[i][:i]), slopes[:i])
                since_last = dt * (node - (self._nodes[i - 1] if i else 0))
                slope = slopes[i - 1] if i else rates[:-1]
                guess = np.vstack([known + duration * slope, fields[-1] + since_last * rates[-1]])
                stage = Stage(self.transport.amounts(known), duration, t + node * dt)
                fields, stage_inflow = self._solve_stage(state, gauge, guess, frozen, stage)
                slopes[i] = (fields[:-1] - known) / duration
            inflow += weight * stage_inflow
            mean_potential += weight * fields[-1]

        rates[:-1] = slopes[-1]
        if self._is_stiffly_accurate:
            rates[-1] = (fields[-1] - start[-1]) / dt if state.dt else 0
        else:
            # Poisson's equation would divide the charge by eps, so extrapolate from the middles of two steps.
            earlier_mean = start[-1] - state.dt / 2 * rates[-1]
            rates[-1] = (mean_potential - earlier_mean) * 2 / (dt + state.dt) if state.dt else 0
            fields[:-1] = state.densities + _combine(dt * np.array(tableau.weights), slopes)
            fields[-1] = mean_potential + dt / 2 * rates[-1]
        error = None if self._error_weights is None else _combine(dt * self._error_weights, slopes)
        return self.end_step(state, dt, self.with_charges(fields, inflow, t + dt), rates, error)

    def _migration(self, densities: Floats, t: float) -> list[Floats]:
        is_clipped = self.problem.case.method.mobility == "clipped"
        return self.transport.migration(np.maximum(densities, 0) if is_clipped else densities, t)

    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        return partial(self.transport.outflux, self._migration(fields[:-1], t), potential=fields[-1], t=t)

    def _solve_stage(
        self, state: State, gauge: Gauge, guess: Floats, frozen: Floats, stage: Stage
    ) -> tuple[Floats, Floats]:
        """The stage's fields and its inflow table, with the mobility of the `frozen` densities."""
        transport, t = self.transport, stage.t
        self.fixed.impose(guess, t)
        densities, potential = guess[:-1], guess[-1]
        migration = self._migration(frozen, t)
        self._assemble(migration, stage.duration)
        residual = transport.residual(densities, stage, transport.outflux(migration, densities, potential, t))
        screening = self.problem.screening(frozen, stage.duration)
        accuracy = self.norms.accuracy(self.stage_scales(state, densities, stage), potential, screening)

        right_side = np.vstack([self._basis @ residual, self.poisson.residual(densities, potential, t)])
        weights = accuracy.weights
        if self._is_mixed:
            weights = weights.copy()
            weights[:-1] = weights[:-1].max(axis=0) / 2
        correction = self._system.solve_gauged(right_side, replace(accuracy, weights=weights), gauge, self._charges)
        correction[:-1] = self._inverse @ correction[:-1]
        fields = guess - correction

        outflux = partial(transport.outflux, migration, potential=fields[-1], t=t)
        fields[:-1] = self.conserved(densities, residual, fields[:-1], stage, outflux, accuracy)
        return fields, transport.inflow(fields[:-1], stage, outflux)

    def _assemble(self, migration: list[Floats], duration: float) -> None:
        """Species s has the rows (B + duration D L) n + duration D z H Phi. The basis mixes them."""
        matrix, problem = self._system.matrix, self.problem
        potential = problem.potential

        def assemble(pair: Pair) -> None:
            row, column = pair
            stencils = migration if column == potential else self.transport.diffusion
            coupling = problem.valence if column == potential else self._inverse[:, column]
            factors = duration * self._basis[row] * problem.diffusivity * coupling
            terms = [(factors[species], stencils[species]) for species in np.flatnonzero(self._basis[row])]
            if row == column:
                terms.append((1.0, self.transport.mass))
            set_block(matrix, pair, *terms)

        columns = [potential] if duration == self._assembled_for else range(potential + 1)
        side_by_side(
            assemble, [pair for pair in matrix.reaches if pair[0] < potential and pair[1] in columns], matrix.nodes
        )
        self._assembled_for = duration

    @cached_property
    def _mass_system(self) -> LinearSystem:
        pairs = [(species, species) for species in range(self.problem.potential)]
        system = LinearSystem(self.problem, pairs, self.fixed.mask[:-1], self.statistics.linear)
        for pair in pairs:
            set_block(system.matrix, pair, (1.0, self.transport.mass))
        return system

    def _explicit_stage(self, state: State, t: float, dt: float) -> tuple[Floats, Floats]:
        """The slope at the step's start, found as an explicit Euler step, and its inflow table."""
        now = self.outflux_at(self.consistent_fields(state, t), t)(state.densities)
        stage = Stage(self.transport.amounts(state.densities), dt, t)
        guess = state.densities.copy()
        self.fixed.impose(guess, t + dt)
        densities = self.solve_densities(self._mass_system, state, guess, stage, lambda _: now)
        return (densities - state.densities) / dt, self.transport.inflow(densities, stage, lambda _: now)

    def _repeat_stage(self, state: State, slopes: Floats, duration: float, t: float) -> Floats:
        """The fields of a stage that would end on the state's densities with these slopes, at their own mobility."""
        gauge = self.begin_step(state, duration)[0]
        stage = Stage(self.transport.amounts(state.densities - duration * slopes), duration, t)
        return self._solve_stage(state, gauge, state.fields.copy(), state.densities, stage)[0]

    def current_free_potential(self, state: State) -> Floats:
        duration = 1e-4 * self.cell_time
        slopes = (self._repeat_stage(state, state.rates[:-1], duration, 0.0)[:-1] - state.densities) / duration
        return self._repeat_stage(state, slopes, duration, 0.0)[-1]

    def consistent_fields(self, state: State, t: float) -> Floats:
        """The last stage's mobility is an extrapolation, which leaves its potential only first order at small eps."""
        if state.dt and self._is_stiffly_accurate:
            with suppress(StepError):  # the state of a failed run is still to be shown
                duration = state.dt * self._tableau.implicit[-1][-1]
                return np.vstack([state.densities, self._repeat_stage(state, state.rates[:-1], duration, t)[-1]])
        return state.fields
