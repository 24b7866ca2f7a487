"""The paper's flux: outflux = D (L n + z H[mobility] Phi), with reservoirs on cut walls by Nitsche's method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.fem.wall import RobinCondition
from ghostfem.linalg.stencil import apply, plus_sparse
from ghostfem.pnp.data import InTime
from ghostfem.pnp.problem import Problem
from ghostfem.pnp.transport import Outflux, Transport


@dataclass(frozen=True, eq=False)
class _CutReservoir:
    wall_name: str
    species: int
    condition: RobinCondition
    level: InTime


class GalerkinTransport(Transport):
    """`diffusion[s]` is L with that species' wall terms.

    The drift through a cut reservoir is z g dPhi/dn, with g the reservoir's density and dPhi/dn as Poisson's own
    wall condition states it. The potential thus keeps its wall condition when eps goes to zero.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.space.mass(), by_edges=False)
        self._reservoirs = [
            _CutReservoir(name, s, RobinCondition(conditions.wall, 0.0, by_edges=False), conditions.on_wall(level))
            for name, conditions in problem.walls.items()
            for s, level in conditions.reservoirs.items()
            if not conditions.wall.is_side
        ]
        self.diffusion = [self.stiffness] * len(problem.valence)
        for reservoir in self._reservoirs:
            s = reservoir.species
            self.diffusion[s] = plus_sparse(self.diffusion[s], reservoir.condition.matrix(1.0))

    def _on_electrodes(self) -> Iterator[tuple[_CutReservoir, RobinCondition, InTime]]:
        for reservoir in self._reservoirs:
            if reservoir.wall_name in self.poisson.electrodes:
                yield reservoir, *self.poisson.electrodes[reservoir.wall_name]

    def migration(self, mobility: Floats, t: float) -> list[Floats]:
        """For each species, H[mobility] with its wall terms: the stencil that acts on the potential."""
        stencils = [self.problem.space.weighted_stiffness(density) for density in mobility]
        for reservoir, robin, _ in self._on_electrodes():
            stencils[reservoir.species] = plus_sparse(stencils[reservoir.species], robin.matrix(reservoir.level(t)))
        return stencils

    def outflux(self, migration: Sequence[Floats], potential: Floats, t: float) -> Outflux:
        """The outflux as a function of the densities, with the drift frozen."""
        problem = self.problem

        def evaluate(densities: Floats) -> tuple[Floats, Floats]:
            nodal, table = np.empty_like(densities), self.empty_table()
            for s, z in enumerate(problem.valence):
                nodal[s] = apply(self.diffusion[s], densities[s]) + z * apply(migration[s], potential)
            for reservoir in self._reservoirs:
                s, level, name = reservoir.species, reservoir.level(t), reservoir.wall_name
                nodal[s] -= reservoir.condition.load(1.0, level)
                table[self.row_of[name], s] = reservoir.condition.flux(1.0, densities[s], level).sum()
                if name in self.poisson.surface_charges:
                    drift = problem.valence[s] * level * self.poisson.surface_charges[name](t) / problem.epsilon
                    load = reservoir.condition.wall.load(drift)
                    nodal[s] -= load
                    table[self.row_of[name], s] += load.sum()
            for reservoir, robin, voltage in self._on_electrodes():
                s = reservoir.species
                charge = problem.valence[s] * reservoir.level(t)
                nodal[s] -= robin.load(charge, voltage(t))
                table[self.row_of[reservoir.wall_name], s] += robin.flux(charge, potential, voltage(t)).sum()
            nodal *= problem.diffusivity[:, None, None]
            return nodal, table * problem.diffusivity

        return evaluate
