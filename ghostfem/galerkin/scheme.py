"""What the paper's schemes share."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.state import Solved, State, Statistics
from ghostfem.arrays import Floats
from ghostfem.galerkin.stencils import CENTRE, apply, set_block
from ghostfem.galerkin.system import LinearSystem
from ghostfem.galerkin.transport import Outflux, Stage, Transport
from ghostfem.linalg.interface import Accuracy
from ghostfem.physics.accumulation import mixing_energy
from ghostfem.physics.model import terms_of
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Point
from ghostfem.physics.transport import NernstPlanck
from ghostfem.system.gauge import Gauge


class GalerkinScheme(Scheme):
    def __init__(self, problem: Problem, statistics: Statistics) -> None:
        self.transport = Transport(problem)
        self.poisson = self.transport.poisson
        self.fixed = self.transport.fixed
        super().__init__(problem, self.fixed, statistics)

    @abstractmethod
    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        """The outflux, with the drift frozen at these fields."""

    @cached_property
    def _poisson_system(self) -> LinearSystem:
        system = LinearSystem(self.problem, [(0, 0)], self.fixed.mask[-1:], self.statistics.linear)
        set_block(system.matrix, (0, 0), (1.0, self.poisson.matrix))
        return system

    def solve_poisson(self, densities: Floats, t: float, *, charged: bool = True) -> Floats:
        """The potential of these densities; of the walls alone if they are known not to be `charged`."""
        problem = self.problem
        fields = np.zeros(self.fixed.mask.shape)
        self.fixed.impose(fields, t)
        residual = self.poisson.residual(densities, fields[-1], t)
        if not charged:
            residual += apply(self.poisson.mass, problem.charge(densities, t))
        gauge = Gauge.at_peaks(problem, self.poisson.matrix[CENTRE].ravel(), exchanging=False)
        system = self._poisson_system
        system.solver.refresh()
        return fields[-1] - system.solve_gauged(residual[None], self.norms.for_potential_alone(), gauge, np.empty(0))[0]

    def initial_potential(self) -> Floats:
        potential = self.solve_poisson(self.initial, 0.0, charged=self.starts_charged)
        del self._poisson_system  # frees its memory; only `split` builds it again
        return potential

    def stage_scales(self, state: State, guess: Floats, stage: Stage) -> Floats:
        return self.scales(state, guess, stage.duration * self.transport.supply(stage.t).nodal)

    def solve_densities(
        self, system: LinearSystem, state: State, guess: Floats, stage: Stage, outflux: Outflux
    ) -> Floats:
        """A stage's densities, from a system that leaves out the potential."""
        residual = self.transport.residual(guess, stage, outflux(guess))
        accuracy = self.norms.accuracy(self.stage_scales(state, guess, stage))
        system.solver.refresh()
        densities = guess - system.solve(residual, accuracy)
        return self.conserved(guess, residual, densities, stage, outflux, accuracy)

    def conserved(
        self, guess: Floats, residual: Floats, densities: Floats, stage: Stage, outflux: Outflux, accuracy: Accuracy
    ) -> Floats:
        """The densities, with `Transport.repair` made."""
        repair = self.transport.repair(guess, residual, densities, stage, outflux)
        self.accept_repair(repair, densities, accuracy)
        return densities + repair

    def with_charges(self, fields: Floats, inflow: Floats, t: float) -> Solved:
        """A wall that fixes the potential holds whatever charge Poisson's equation leaves unbalanced there."""
        outflows = np.zeros((len(self.problem.walls), len(fields)))
        residual = np.zeros_like(fields)
        if self.fixed.mask[-1].any():
            residual[-1] = self.poisson.residual(fields[:-1], fields[-1], t)
            self.fixed.add_outflows(outflows, residual)
        charges = self.poisson.weak_charges(fields[-1], t) - outflows[:, -1]
        work = self.fixed.work(len(fields) - 1, fields[-1], residual[-1])
        return Solved(fields, inflow, charges, work, bias=np.zeros_like(charges), total_charges=charges)

    def at_rest(self, fields: Floats) -> Solved:
        stage = Stage(self.transport.amounts(fields[:-1]), 1.0, 0.0)
        return self.with_charges(fields, self.transport.inflow(fields[:-1], stage, self.outflux_at(fields, 0.0)), 0.0)

    def free_energy(self, state: State, t: float) -> float:
        return mixing_energy(self.problem.volumes, state.densities) + self.poisson.energy(state.potential, t)

    def stored_fields(self, state: State, fields: Floats, t: float) -> dict[str, Floats]:
        return self.output.fields(fields, self._fluxes(fields, t), t)

    def _fluxes(self, fields: Floats, t: float) -> Iterable[AlongEdges]:
        """Elements have no flux along an edge, so this is the default scheme's formula on their fields."""
        at = Point(fields, t, np.zeros(len(self.problem.walls)))
        for term in terms_of(self.problem):
            if isinstance(term, NernstPlanck):
                yield from (piece for piece in term.residual(at) if isinstance(piece, AlongEdges))
