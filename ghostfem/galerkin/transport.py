"""The paper's balance of the species. Each implicit stage solves, at the free nodes,

    residual = B n - known + duration (outflux(n) - supply(t)) = 0,        outflux = D (L n + z H[mobility] Phi).

An inflow table has the shape (walls + 1, species): the rate through each wall, and then from the sources.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.galerkin.poisson import Poisson
from ghostfem.galerkin.space import Space
from ghostfem.galerkin.stencils import apply, plus_sparse
from ghostfem.geometry.wall import RobinCondition
from ghostfem.linalg.compiled import side_by_side
from ghostfem.physics.data import InTime, remembered
from ghostfem.physics.electrode import SideElectrode
from ghostfem.physics.problem import Problem
from ghostfem.physics.reservoir import Reservoir
from ghostfem.system.dirichlet import FixedValues


@dataclass(frozen=True, eq=False)
class Flows:
    """A rate at each node, (species, nodes), and the inflow table of its parts that cross walls or are sources."""

    nodal: Floats
    table: Floats


# From the densities to the outflux, with the drift frozen.
Outflux = Callable[[Floats], Flows]


@dataclass(frozen=True, eq=False)
class Stage:
    """`known` is B times the part of the densities that earlier stages give."""

    known: Floats
    duration: float
    t: float


@dataclass(frozen=True, eq=False)
class _CutReservoir:
    wall: int
    species: int
    condition: RobinCondition
    level: InTime


class Transport:
    """Reservoirs fix nodal values on the box's sides, and go in by Nitsche's method on cut walls.

    The drift through a cut reservoir is z g dPhi/dn, with g the reservoir's density and dPhi/dn as Poisson's own
    wall condition states it. The potential thus keeps its wall condition when eps goes to zero.

    Attributes:
        mass: B.
        diffusion: For each species, L with its wall terms.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = Space(problem.cut)
        self.mass = self.space.mass()
        stiffness = self.space.stiffness()
        self.poisson = Poisson(problem, self.space, self.mass, stiffness)
        self.diffusion = [stiffness] * problem.potential
        self._reservoirs = []
        self._wall_fluxes = []
        on_sides = list(SideElectrode.of(problem))
        for conditions in problem.walls.values():
            wall = conditions.wall
            self._wall_fluxes += [(conditions, s, conditions.load(flux)) for s, flux in conditions.fluxes.items()]
            for species, level in conditions.reservoirs.items():
                if wall.is_side:
                    on_sides.append(Reservoir(problem, conditions, species))
                    continue
                robin = RobinCondition(wall, 0.0, self.space.cell_stiffness)
                self._reservoirs.append(_CutReservoir(conditions.index, species, robin, conditions.on_wall(level)))
                self.diffusion[species] = plus_sparse(self.diffusion[species], robin.matrix(1.0), wall.nodes)
        shape = (problem.potential + 1, problem.grid.size)
        self.fixed = FixedValues(shape, (condition for term in on_sides for condition in term.dirichlet()))
        self.supply = remembered(self._supply, varies=problem.case.depends_on_time)

    def empty_table(self) -> Floats:
        return np.zeros((len(self.problem.walls) + 1, self.problem.potential))

    def _supply(self, t: float) -> Flows:
        """What sources and wall fluxes bring."""
        supply = Flows(np.zeros_like(self.problem.initial), self.empty_table())
        for species, source in self.problem.sources.items():
            supply.nodal[species] = apply(self.mass, source(t))
            supply.table[-1, species] = supply.nodal[species].sum()
        for conditions, species, load in self._wall_fluxes:
            supply.nodal[species, conditions.wall.nodes] += load(t)
            supply.table[conditions.index, species] = load(t).sum()
        return supply

    def amounts(self, densities: Floats) -> Floats:
        """B n for each species."""
        return np.array(side_by_side(lambda density: apply(self.mass, density), densities, densities.shape[1]))

    def migration(self, mobility: Floats, t: float) -> list[Floats]:
        """For each species, H[mobility] with its wall terms: the stencil that acts on the potential."""
        stencils = side_by_side(self.space.weighted_stiffness, mobility, mobility.shape[1])
        for reservoir in self._reservoirs:
            if electrode := self.poisson.electrodes.get(reservoir.wall):
                wall_terms = electrode.condition.matrix(reservoir.level(t))
                nodes = electrode.condition.wall.nodes
                stencils[reservoir.species] = plus_sparse(stencils[reservoir.species], wall_terms, nodes)
        return stencils

    def outflux(self, migration: Sequence[Floats], densities: Floats, potential: Floats, t: float) -> Flows:
        problem = self.problem
        flows = Flows(np.empty_like(densities), self.empty_table())

        def in_the_liquid(species: int) -> None:
            drift = problem.valence[species] * apply(migration[species], potential)
            flows.nodal[species] = apply(self.diffusion[species], densities[species]) + drift

        side_by_side(in_the_liquid, range(len(densities)), len(potential))
        for reservoir in self._reservoirs:
            load, inflow = self._through(reservoir, densities[reservoir.species], potential, t)
            flows.nodal[reservoir.species, reservoir.condition.wall.nodes] -= load
            flows.table[reservoir.wall, reservoir.species] = inflow
        flows.nodal[:] *= problem.diffusivity[:, None]
        flows.table[:] *= problem.diffusivity
        return flows

    def _through(self, reservoir: _CutReservoir, density: Floats, potential: Floats, t: float) -> tuple[Floats, float]:
        """A cut reservoir's load on its wall's nodes, and its whole inflow, both over the diffusivity."""
        wall = reservoir.condition.wall
        level = reservoir.level(t)
        charge = self.problem.valence[reservoir.species] * level
        load = reservoir.condition.load(1.0, level)
        inflow = reservoir.condition.flux(1.0, density[wall.nodes], level).sum()
        if surface_charge := self.poisson.surface_charges.get(reservoir.wall):
            drift = wall.load(charge * surface_charge(t) / self.problem.permittivity)
            return load + drift, inflow + drift.sum()
        if electrode := self.poisson.electrodes.get(reservoir.wall):
            load += electrode.condition.load(charge, electrode.voltage(t))
            inflow += electrode.condition.flux(charge, potential[wall.nodes], electrode.voltage(t)).sum()
        return load, inflow

    def residual(self, densities: Floats, stage: Stage, outflux: Flows) -> Floats:
        return self.amounts(densities) - stage.known + stage.duration * (outflux.nodal - self.supply(stage.t).nodal)

    def inflow(self, densities: Floats, stage: Stage, outflux: Outflux) -> Floats:
        """A stage's inflow table. A reservoir on a side brings whatever its fixed nodes leave unbalanced."""
        table = self.supply(stage.t).table.copy()
        if self.problem.open.any():
            flows = outflux(densities)
            table += flows.table
            self.fixed.add_outflows(table, -self.residual(densities, stage, flows) / stage.duration)
        return table

    def repair(self, guess: Floats, residual: Floats, densities: Floats, stage: Stage, outflux: Outflux) -> Floats:
        """The multiple of each species, pocket by pocket, with which an inexact solve's residual sums to zero.

        Args:
            guess, residual: The densities before the solve, and their residual.
            densities: Those after it.
        """
        problem, pockets = self.problem, self.problem.pockets
        # In a closed pocket only the storage changes that sum.
        slope = pockets.sum(problem.volumes * densities)
        excess = pockets.sum(residual) + pockets.sum(problem.volumes * (densities - guess))
        is_free = ~self.fixed.mask[:-1]
        if problem.open.any():
            # The residual is linear in the densities, so two values give its slope.
            trials = (densities, densities + is_free * densities)
            once, twice = (pockets.sum(is_free * self.residual(trial, stage, outflux(trial))) for trial in trials)
            excess = np.where(problem.open, once, excess)
            slope = np.where(problem.open, twice - once, slope)
        factor = np.divide(-excess, slope, out=np.zeros_like(slope), where=slope > 0)
        return is_free * densities * pockets.spread(np.maximum(factor, -1))
