"""The liquid that moving walls displace. It follows them by a potential flow, and crosses the open walls.

    sum over a node's edges of Q = the node's loss of volume in unit time,        Q = -weight * rise of p,

with p = 0 on the open walls. If the loss is taken by the same formula as the species' loss of amount, a uniform
solution stays uniform to round-off. Where the nodes move, Q is the flow past them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.motion import open_walls
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.flows import net_outflow
from ghostfem.linalg.flux_form import EdgeBlock, FluxFormMatrix, FluxFormVector
from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.linalg.solvers import flux_form_solver
from ghostfem.physics.drift import Drift
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term

_REDUCTION = 1e-13
_LARGEST_BAND = 10_000_000  # entries


@dataclass(frozen=True, eq=False)
class Displaced:
    """The volumes that flow in unit time: along the edges of each axis, and out of the liquid at each node."""

    along_edges: list[Floats]
    leaving: Floats

    @staticmethod
    def nothing(problem: Problem) -> "Displaced":
        return Displaced([0 * edges.weights for edges in problem.geometry.edges], 0 * problem.volumes)

    def times(self, factor: float) -> "Displaced":
        return Displaced([factor * flows for flows in self.along_edges], factor * self.leaving)


def open_nodes(problem: Problem) -> Bools:
    is_open = np.zeros(problem.grid.size, bool)
    for name in open_walls(problem.case):
        is_open[problem.walls[name].wall.held_nodes] = True
    return is_open


def displaced_by(problem: Problem, losses: Floats) -> Displaced:
    """The flow that takes away each node's loss of volume in unit time. In a closed pocket they must sum to zero."""
    geometry, pockets, is_open = problem.geometry, problem.pockets, open_nodes(problem)
    fixed = is_open.copy()
    fixed[pockets.peaks(geometry.connectivity)[~pockets.holding(is_open)]] = True
    pressure = _potential(geometry, losses, geometry.cut.active & ~fixed)
    flows = [-edges.weights * edges.rise(pressure) for edges in geometry.edges]
    return Displaced(flows, is_open * (losses - net_outflow(geometry, flows)))


def _potential(geometry: ControlVolumes, losses: Floats, is_free: Bools) -> Floats:
    """Solves Laplace's equation. Each time has another matrix, so a solver that needs no set-up is the fastest."""
    grid = geometry.grid
    if grid.dimension == 2 and grid.size * grid.strides[-1] <= _LARGEST_BAND:
        from scipy.linalg import solveh_banded

        band = np.zeros((grid.strides[-1] + 1, grid.size), order="F")
        band[0] = np.where(is_free, geometry.connectivity, 1.0)
        for edges in geometry.edges:
            band[edges.stride, : -edges.stride] = -edges.weights * edges.start(is_free) * edges.end(is_free)
        return solveh_banded(band, losses * is_free, overwrite_ab=True, lower=True, check_finite=False)
    solver = flux_form_solver("auto", grid.lines, ~is_free[None], Work())
    blocks = [EdgeBlock(0, 0, edges.stride, edges.weights, -edges.weights) for edges in geometry.edges]
    ones = np.ones((1, grid.size))
    solver.load(FluxFormMatrix(blocks), ones)
    return solver.solve(FluxFormVector((losses * is_free)[None]), Accuracy(ones, 0.0, _REDUCTION))[0]


class DisplacedLiquid(Drift):
    """Whoever moves the walls sets `displaced`. What crosses an open wall has the concentrations at that wall."""

    is_flow = True

    def __init__(self, problem: Problem) -> None:
        self._species = problem.species
        self.displaced = Displaced.nothing(problem)
        walls = [problem.walls[name] for name in open_walls(problem.case)]
        self._outlets = {conditions.index: conditions.wall.held_nodes for conditions in walls}
        self._claims = np.bincount(np.concatenate([np.empty(0, np.intp), *self._outlets.values()]))

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.has_moved and problem.has_flow and not problem.case.physics.viscosity else []

    def flows(self, at: Point, species: int) -> list[Floats]:
        return self.displaced.along_edges

    def residual(self, at: Point) -> Iterator[AtNodes]:
        for wall, nodes in self._outlets.items():
            leaving = self.displaced.leaving[nodes] / self._claims[nodes]
            for species in range(self._species):
                yield AtNodes({species: 1}, leaving * at.fields[species, nodes], {species: leaving}, nodes, wall)
