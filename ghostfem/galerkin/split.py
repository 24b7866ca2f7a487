"""The paper's "standard" scheme: Poisson first, then Crank-Nicolson for each species with the potential frozen.

It is not asymptotic preserving, and is kept as the control.
"""

import numpy as np

from ghostfem.analyses.state import State, Statistics
from ghostfem.arrays import Floats
from ghostfem.galerkin.scheme import GalerkinScheme
from ghostfem.galerkin.stencils import set_block
from ghostfem.galerkin.system import LinearSystem
from ghostfem.galerkin.transport import Outflux, Stage
from ghostfem.physics.problem import Problem
from ghostfem.stepping.stepper import Attempt


class Split(GalerkinScheme):
    def __init__(self, problem: Problem, statistics: Statistics) -> None:
        super().__init__(problem, statistics)
        pairs = [(species, species) for species in range(problem.potential)]
        self._system = LinearSystem(problem, pairs, self.fixed.mask[:-1], statistics.linear)

    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        """Only the potential is frozen: the drift G[Phi] n = H[n] Phi follows the densities."""
        transport = self.transport
        return lambda densities: transport.outflux(transport.migration(densities, t), densities, fields[-1], t)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        transport = self.transport
        half = dt / 2
        outflux = self.outflux_at(state.fields, t)(state.densities)
        supply = transport.supply(t)
        stage = Stage(transport.amounts(state.densities) - half * (outflux.nodal - supply.nodal), half, t + dt)
        self._assemble(state.potential, half)
        guess = state.densities.copy()
        self.fixed.impose(guess, t + dt)
        later = self.outflux_at(state.fields, t + dt)
        densities = self.solve_densities(self._system, state, guess, stage, later)
        inflow = (outflux.table + supply.table + transport.inflow(densities, stage, later)) / 2
        fields = np.vstack([densities, self.solve_poisson(densities, t + dt)])
        return self.end_step(state, dt, self.with_charges(fields, inflow, t + dt), state.rates, None)

    def _assemble(self, potential: Floats, duration: float) -> None:
        """Each species has the matrix B + duration D (L + z G[Phi])."""
        problem, transport = self.problem, self.transport
        drift = transport.space.drift(potential)
        for species, diffusion in enumerate(transport.diffusion):
            spread = duration * problem.diffusivity[species]
            terms = [(1.0, transport.mass), (spread, diffusion), (spread * problem.valence[species], drift)]
            set_block(self._system.matrix, (species, species), *terms)

    @property
    def warnings(self) -> list[str]:
        found = super().warnings
        time = self.problem.case.time
        if not time.adaptive and (time.step or 0) > 2 * self.relaxation_time:
            found.append(
                f'"split" is unstable for steps above about {2 * self.relaxation_time:.1e}, twice the time in which '
                'charge relaxes, so do not trust this result. Use method.scheme = "positive" or "I2".'
            )
        return found
