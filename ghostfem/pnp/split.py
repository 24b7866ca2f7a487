"""The paper's "standard" scheme: Poisson first, then Crank-Nicolson for each species with the potential frozen.

It is not asymptotic preserving, and is kept as the control.
"""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.pnp.galerkin import GalerkinTransport
from ghostfem.pnp.problem import Problem
from ghostfem.pnp.scheme import Scheme, Tally
from ghostfem.pnp.state import State
from ghostfem.pnp.system import System
from ghostfem.pnp.transport import Outflux, Stage
from ghostfem.stepping.stepper import Attempt


class Split(Scheme):
    transport: GalerkinTransport

    def __init__(self, problem: Problem, setup_warnings: list[str], tally: Tally) -> None:
        super().__init__(GalerkinTransport(problem), setup_warnings, tally)
        pairs = [(s, s) for s in range(len(problem.valence))]
        self._system = System(problem, pairs, 9, self.transport.fixed, tally.linear)

    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        """Only the potential is frozen: the drift G[Phi] n = H[n] Phi follows the densities."""
        return lambda n: self.transport.outflux(self.transport.migration(n, t), fields[-1], t)(n)

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        problem, transport, a = self.problem, self.transport, dt / 2
        (outflux, weak), (supply, supplied) = self.outflux_at(state.fields, t)(state.densities), transport.supply(t)
        stage = Stage(transport.weigh(state.densities) - a * (outflux - supply), a, t + dt)
        drift = problem.space.drift(state.potential)
        for s, (z, diffusivity) in enumerate(zip(problem.valence, problem.diffusivity, strict=True)):
            terms = (1.0, transport.mass), (a * diffusivity, transport.diffusion[s]), (a * diffusivity * z, drift)
            self._system.matrix.set((s, s), *terms)
        densities, later = state.densities.copy(), self.outflux_at(state.fields, t + dt)
        transport.impose(densities, t + dt)
        accuracy = self.norms.accuracy(self.scales(state, densities, stage))
        self._system.solver.refresh()
        densities -= self._system.correction(transport.imbalance(densities, stage, later(densities)[0]), accuracy)
        inflow = (weak + supplied + self.conserve(densities, stage, later, accuracy)) / 2
        fields = np.array([*densities, self.solve_poisson(densities, t + dt)])
        return self.end_step(state, dt, (fields, state.rates), inflow, None)

    @property
    def warnings(self) -> list[str]:
        found, time = super().warnings, self.problem.case.time
        if not time.adaptive and (time.step or 0) > 2 * self.relaxation_time:
            found.append(
                f'"split" is unstable for steps above about {2 * self.relaxation_time:.1e}, twice the time in which '
                'charge relaxes, so do not trust this result. Use method.scheme = "positive" or "I2".'
            )
        return found
