"""The species' balance, whatever the flux. Each implicit stage of every scheme solves, at the free nodes,

imbalance = M n - history + a (outflux(n) - supply(t)) = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.stencil import apply
from ghostfem.pnp.data import PrescribedNodes, remembered
from ghostfem.pnp.poisson import Poisson
from ghostfem.pnp.problem import Problem

# From densities to each node's outflux, and to the inflow table of reservoirs that are imposed weakly.
Outflux = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Stage:
    """The data of one implicit stage: `history` is M times the known part, and `a` is dt times the diagonal entry."""

    history: Floats
    a: float
    t: float


class Transport:
    """An inflow table is (walls + 1, species): the rate through each wall with conditions, then from sources."""

    def __init__(self, problem: Problem, mass: Floats, *, by_edges: bool) -> None:
        """`by_edges` takes the five-point stiffness, and fixes a cut reservoir's ghost nodes."""
        self.problem, self.mass = problem, mass
        self.stiffness = problem.space.stiffness(by_edges=by_edges)
        self.poisson = Poisson(problem, mass, self.stiffness, by_edges=by_edges)
        self.row_of = {name: row for row, name in enumerate(problem.walls)}
        self.prescribed = [
            PrescribedNodes(
                problem.shape,
                {
                    name: (conditions.wall.nodes, conditions.reservoirs[s].at(*conditions.wall.node_places))
                    for name, conditions in problem.walls.items()
                    if s in conditions.reservoirs and (by_edges or conditions.wall.is_side)
                },
            )
            for s in range(len(problem.valence))
        ]
        self.fixed = np.array([nodes.mask for nodes in self.prescribed])
        self._fluxes = [
            (self.row_of[name], s, conditions.wall, conditions.on_wall(flux))
            for name, conditions in problem.walls.items()
            for s, flux in conditions.fluxes.items()
        ]
        self.supply = remembered(self._supply, varies=problem.case.depends_on_time)

    def empty_table(self) -> Floats:
        return np.zeros((len(self.row_of) + 1, len(self.prescribed)))

    def _supply(self, t: float) -> tuple[Floats, Floats]:
        """What sources and wall fluxes bring to each node, and their inflow table."""
        nodal, table = np.zeros(self.fixed.shape), self.empty_table()
        for s, source in self.problem.sources.items():
            nodal[s] = apply(self.mass, source(t))
            table[-1, s] = nodal[s].sum()
        for row, s, wall, flux in self._fluxes:
            nodal[s] += wall.load(flux(t))
            table[row, s] = wall.weights @ flux(t)
        return nodal, table

    def weigh(self, densities: Floats) -> Floats:
        """M n for each species."""
        return np.array([apply(self.mass, density) for density in densities])

    def impose(self, fields: Floats, t: float) -> None:
        """Set the nodal values that walls fix: of the species, and of the potential if `fields` holds it."""
        for nodes, nodal in zip([*self.prescribed, self.poisson.prescribed], fields, strict=False):
            nodes.impose(nodal, t)

    def imbalance(self, densities: Floats, stage: Stage, outflux: Floats) -> Floats:
        return self.weigh(densities) - stage.history + stage.a * (outflux - self.supply(stage.t)[0])

    def inflow(self, densities: Floats, stage: Stage, outflux: Outflux) -> Floats:
        """A stage's inflow table. A reservoir brings whatever its fixed nodes leave unbalanced."""
        table = self.supply(stage.t)[1].copy()
        if self.problem.open.any():
            nodal, weak = outflux(densities)
            table += weak
            for s, imbalance in enumerate(self.imbalance(densities, stage, nodal)):
                for name, shares in self.prescribed[s].reactions(imbalance).items():
                    table[self.row_of[name], s] += shares.sum() / stage.a
        return table

    def mass_correction(self, densities: Floats, stage: Stage, outflux: Outflux) -> Floats:
        """The multiple of each species, pocket by pocket, that cancels the mass which an inexact solve has leaked."""
        problem, pockets = self.problem, self.problem.pockets
        slope = pockets.sum(problem.volumes * densities)
        excess = slope - pockets.sum(stage.history) - stage.a * pockets.sum(self.supply(stage.t)[0])
        if problem.open.any():
            free = np.where(self.fixed, 0, densities)
            # The imbalance is linear in the densities, so two values give its slope.
            once, twice = (
                pockets.sum(np.where(self.fixed, 0, self.imbalance(trial, stage, outflux(trial)[0])))
                for trial in (densities, densities + free)
            )
            excess, slope = np.where(problem.open, once, excess), np.where(problem.open, twice - once, slope)
            densities = free
        factor = np.divide(-excess, slope, out=np.zeros_like(slope), where=slope > 0)
        return densities * pockets.spread(np.maximum(factor, -1))
