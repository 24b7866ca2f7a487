"""The `positive` scheme: Scharfetter-Gummel fluxes, fully implicit, with I2's implicit tableau and Newton's method.

At any potential, a stage's species matrices are M-matrices, so a stage whose history is not negative has a
solution that is not negative. That always holds for the first stage and for implicit Euler. It can fail for the
second stage, and the step is then taken by implicit Euler.
"""

import math
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.schemes import TABLEAUX
from ghostfem.linalg.interface import Accuracy
from ghostfem.linalg.stencil import CENTRE
from ghostfem.pnp.edges import EdgeTransport
from ghostfem.pnp.problem import Problem
from ghostfem.pnp.scheme import Scheme, Tally
from ghostfem.pnp.state import State
from ghostfem.pnp.system import GaugedSystem, arrow_pairs
from ghostfem.pnp.transport import Outflux, Stage
from ghostfem.stepping.stepper import Attempt, Measurement, StepError

_GAMMA = TABLEAUX["I2"].implicit[0][0]
_MOST_ITERATIONS = 14
_LINEAR_REDUCTION = 1e-2
# Updates that stop shrinking below this size are round-off.
_NOISE = 1e-8
_SMALLEST_UNIT = 1e-12  # of a species' mean density
_OVERDRAWN = 1e-3  # of what sinks and outflows take
_BAD_SMEARING = 0.05  # of a species' mass


class _UndershootError(StepError):
    """A stage's solution is negative, by more than the solver's tolerance."""


class Positive(Scheme):
    transport: EdgeTransport
    divides_fixed_steps = True

    def __init__(self, problem: Problem, setup_warnings: list[str], tally: Tally) -> None:
        super().__init__(EdgeTransport(problem), setup_warnings, tally)
        count, fixed = len(problem.valence), np.array([*self.transport.fixed, self.poisson.prescribed.mask])
        self._system = GaugedSystem(problem, arrow_pairs(count), len(self.poisson.matrix), fixed, tally.linear)
        self._system.charges = problem.valence
        self._system.matrix.set((count, count), (1.0, self.poisson.matrix))
        self._units = np.ones(fixed.shape)

    def begin_step(self, system: GaugedSystem, state: State, a: float) -> tuple[Floats, Floats]:
        """Newton's unknowns are the relative changes of the densities. Across a double layer those stay smooth,
        as multigrid needs, while the densities themselves span decades."""
        means = self.problem.mean(state.densities)
        means[means == 0] = means.max() or 1.0
        np.add(state.densities, _SMALLEST_UNIT * means[:, None, None], out=self._units[:-1])
        self._unit_masses = self.problem.volumes * self._units[:-1]
        for s, z in enumerate(self.problem.valence):
            system.matrix.set((len(means), s), (-z, self._unit_masses[s : s + 1]))
        return super().begin_step(system, state, a)

    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        return self.transport.outflux(fields[-1], t)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        if self.problem.case.time.steady:
            return self._euler_step(state, t, dt)
        a, weigh = _GAMMA * dt, self.transport.weigh
        start, rates = self.begin_step(self._system, state, a)
        first = start + a * rates
        first_inflow = self._solve_stage(state, first, Stage(weigh(state.densities), a, t + a))
        slope = (first[:-1] - state.densities) / a
        known = state.densities + (dt - a) * slope
        second = np.array([*(known + a * slope), first[-1] + (dt - a) * rates[-1]])
        try:
            second_inflow = self._solve_stage(state, second, Stage(weigh(known), a, t + dt))
        except _UndershootError:
            self.tally.first_order_steps += 1
            return self._euler_step(state, t, dt, second)
        rates = np.array([*((second[:-1] - known) / a), (second[-1] - first[-1]) / (dt - a)])
        inflow = (1 - _GAMMA) * first_inflow + _GAMMA * second_inflow
        return self.end_step(state, dt, (second, rates), inflow, a * (rates[:-1] - slope))

    def _euler_step(self, state: State, t: float, dt: float, second_order: Floats | None = None) -> Attempt[State]:
        start, rates = self.begin_step(self._system, state, dt)
        fields = (start if second_order is None else second_order).copy()
        inflow = self._solve_stage(state, fields, Stage(self.transport.weigh(state.densities), dt, t + dt))
        error = (fields - start - dt * rates) / 2 if second_order is None else fields - second_order
        rates = (fields - start) / dt
        return self.end_step(state, dt, (fields, rates), inflow, error[:-1])

    def current_free_potential(self, state: State) -> Floats:
        a = 1e-6 * self.cell_time
        fields, _ = self.begin_step(self._system, state, a)
        self._solve_stage(state, fields, Stage(self.transport.weigh(state.densities), a, 0.0))
        return fields[-1]

    def _linearise(self, fields: Floats, stage: Stage) -> Floats:
        """Put the exact Jacobian in the system's matrix, and return the residual."""
        matrix, volumes, last = self._system.matrix, self.problem.volumes, len(fields) - 1
        residual = np.empty_like(fields)
        for s, density in enumerate(fields[:-1]):
            derivatives = matrix[s, s], matrix[s, last]
            residual[s] = self.transport.linearise(
                s, (density, self._units[s], fields[-1]), stage.t, stage.a, derivatives
            )
            derivatives[0][CENTRE] += self._unit_masses[s]
        residual[:-1] += volumes * fields[:-1] - stage.history - stage.a * self.transport.supply(stage.t)[0]
        residual[-1] = self.poisson.residual(fields[:-1], fields[-1], stage.t)
        return residual

    def _solve_stage(self, state: State, fields: Floats, stage: Stage) -> Floats:
        """Turn a first guess into the stage's fields, in place. Returns the inflow table.

        Iterates are kept non-negative, where the Jacobian is elliptic. If the last update still pushes
        below zero by more than the tolerance, the stage has no non-negative solution.
        """
        densities, potential = fields[:-1], fields[-1]
        self.transport.impose(fields, stage.t)
        np.maximum(densities, 0, out=densities)
        previous, damping = math.inf, 1.0
        for iteration in range(_MOST_ITERATIONS):
            self.tally.newton_iterations += 1
            if previous > 0.1:
                screening = self.screening(densities, stage.a)
                accuracy = self.norms.accuracy(self.scales(state, densities, stage), potential, screening)
                unit_weights = accuracy.weights * self._units
            inexact = Accuracy(unit_weights, accuracy.tolerance, min(_LINEAR_REDUCTION, max(previous, 1e-4)))
            update = damping * self._units * self._system.correction(self._linearise(fields, stage), inexact)
            deficit = np.maximum(update[:-1] - densities, 0)
            np.minimum(update[:-1], densities, out=update[:-1])
            fields -= update
            size = float(np.linalg.norm(accuracy.weights * update)) / damping
            contraction = min(size / previous, 1) if iteration else 1
            if damping == 1 and (size * contraction <= accuracy.tolerance or previous / 2 < size < _NOISE):
                break
            if not size < 1e3 * previous or damping < 0.1:
                raise StepError("Newton's method diverged")
            previous, damping = size, damping / 2 if size > previous else 1.0
        else:
            raise StepError("Newton's method did not converge")
        if deficit.any():
            noise = 10 * max(accuracy.tolerance, size * contraction)
            if np.linalg.norm(accuracy.weights[:-1] * deficit) > noise or self._is_overdrawn(deficit, stage):
                raise _UndershootError("a concentration would turn negative")
            self.note_repair(float((deficit.max(axis=(1, 2)) / np.maximum(densities.max(axis=(1, 2)), 1e-300)).max()))
        return self.conserve(densities, stage, self.outflux_at(fields, stage.t), accuracy)

    def _is_overdrawn(self, deficit: Floats, stage: Stage) -> bool:
        """Whether sinks and outflows find too little to take. Short steps would hide that within the tolerance."""
        taken = -stage.a * np.minimum(self.transport.supply(stage.t)[0], 0)
        lacking = np.where(taken > 0, self.problem.volumes * deficit, 0)
        return bool((lacking.sum(axis=(1, 2)) > _OVERDRAWN * taken.sum(axis=(1, 2))).any())

    def measure(self, state: State, t: float) -> Measurement:
        now = super().measure(state, t)
        if now.peclet > 2 and not self.problem.case.time.steady:
            self.tally.smeared_share += state.dt * max(self._smearing_rate(state, s) for s in range(len(now.mass)))
        return now

    def _smearing_rate(self, state: State, s: int) -> float:
        """The share of a species that upwinding misplaces in unit time. A layer at rest is exact, and adds nothing."""
        volumes, density = self.problem.volumes, state.densities[s]
        added = np.abs(self.transport.upwind_outflux(s, density, state.potential))
        return float(np.minimum(added, volumes * np.abs(state.rates[s])).sum() / (2 * np.vdot(volumes, density) or 1))

    def statistics(self) -> dict[str, Any]:
        counts = {"newton_iterations": self.tally.newton_iterations, "first_order_steps": self.tally.first_order_steps}
        return super().statistics() | counts

    @property
    def warnings(self) -> list[str]:
        found = super().warnings
        if self.tally.first_order_steps and not self.problem.case.time.adaptive:
            found.append(
                f"{self.tally.first_order_steps} of the fixed steps would have gone negative, and were taken at first "
                "order instead. Shorten time.step, or remove it so that steps adapt."
            )
        if self.tally.smeared_share > _BAD_SMEARING:
            found.append(
                "Ions drifted at cell Peclet numbers above 2, where the scheme is only first order in space. That "
                f"smears moving clouds and fronts by roughly {min(self.tally.smeared_share, 1):.0%}, until diffusion "
                "evens them out. If those times matter (see peclet in the history), use more cells."
            )
        return found
