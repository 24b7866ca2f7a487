"""A flow that pressures drive between walls at rest, on a grid that ranks share.

An edge's equation looks at the edges and the walls about it. So each rank lays the scheme on a wider slab, and keeps
the rows of its own edges: those that start in its planes of nodes, of which the last is the next rank's.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Ints
from ghostfem.case.flow import flow_columns
from ghostfem.errors import CaseError, StepError
from ghostfem.flow.boundary import Boundary, Contacts, FlowWall
from ghostfem.flow.cut_flows import flow_matrices
from ghostfem.flow.forces import WallForces
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.flow.slip import LayerFlow
from ghostfem.flow.staggered import WetEdges
from ghostfem.flow.stokes import Drive, Motion, Stokes
from ghostfem.flow.viscous import ViscousLinks
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.slab import FEWEST_LAYERS
from ghostfem.geometry.slab_cut import SlabCut
from ghostfem.geometry.wall import Wall
from ghostfem.linalg.distributed_saddle_point import DistributedSaddlePoint
from ghostfem.linalg.interface import LinearSolveError
from ghostfem.mpi import MpiRanks
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point


class SlabStokes(Stokes):
    """Its arrays are those of the wider slab. A `Motion` has flows and drags only where they are this rank's own."""

    def __init__(self, problem: Problem, kinds: Mapping[str, tuple[float, bool]]) -> None:
        assert isinstance(problem.cut, SlabCut)
        self._problem, self.pockets = problem, problem.pockets
        slab, ranks, cut = problem.grid, problem.ranks, problem.cut.wider_alone()
        if ranks.any(not problem.cut.wet.any()):
            raise CaseError("a flow needs some liquid in each rank's slab; use fewer ranks, or a shorter box", "domain")
        # Where the wider slab ends within the box, it has a plain wall that none of the rank's own edges feels.
        ends = {name for name, place in slab.sides.items() if not problem.cut.surroundings.grid.reaches(*place)}
        walls = {
            name: FlowWall(Wall(cut, name), *(kind if name not in ends else ()))
            for name, kind in kinds.items()
            if len(cut.facets[name])
        }
        self.geometry = ControlVolumes(cut)
        self.wet = WetEdges(self.geometry)
        self.boundary = Boundary(cut.grid, walls)
        self.links = ViscousLinks(self.wet, self.boundary)
        self.by_velocity, self.by_wall, further = flow_matrices(self.wet, self.boundary, self.links)
        self.contacts = Contacts.joined([self.links.contacts, further])

        self._plane = slab.strides[2]
        self._first = (slab.first_plane - problem.cut.surroundings.grid.first_plane) * self._plane
        self._count = slab.size - self._plane * (not slab.reaches(2, 1))
        self.own_edges = (self.wet.starts >= self._first) & (self.wet.starts < self._first + self._count)
        layers = self.boundary.cells.index[:, 2] - self._first // self._plane
        self.own_elements = (layers >= 0) & (layers < slab.cell_shape[0])
        self.is_open = np.zeros(cut.grid.size, bool)
        self.is_open[self.boundary.open_nodes()] = True
        self.is_closed = ~self.pockets.holding(problem.cut.own(self.is_open) & problem.cut.active)
        pins = self.pockets.peaks(problem.geometry.connectivity * problem.cut.liquid)[self.is_closed]
        is_pinned = np.zeros(slab.size, bool)
        is_pinned[pins[pins >= 0]] = True
        is_solved = problem.cut.own((self.geometry.connectivity > 0) & ~self.is_open) & ~slab.completed(is_pinned)
        self._is_solved = is_solved[: self._count]
        self._check_any_friction()

    def _check_any_friction(self) -> None:
        links, ranks = self.links, self._problem.ranks
        holds = (links.conductances > 0) & (links.directions >= 0) & self.own_edges[links.edges]
        for axis, name in enumerate("xyz"):
            is_held = ranks.any((self.wet.axes[links.edges[holds]] == axis).any())
            if ranks.any(links.is_free[self.own_edges & (self.wet.axes == axis)].any()) and not is_held:
                raise CaseError(f"no wall holds the liquid back along {name}, so its speed has no bound", "boundary")

    def widened(self, own: np.ndarray, fill: float = 0) -> np.ndarray:
        """Values (..., nodes) of the wider slab, from each rank's own. Beyond the nearest planes they are `fill`."""
        own, reach = own[..., : self._count], FEWEST_LAYERS * self._plane
        below, above = self._problem.ranks.swap(own[..., :reach], own[..., -reach:])
        known = np.concatenate([part for part in (below, own, above) if part is not None], axis=-1)
        wide = np.full((*own.shape[:-1], self.geometry.grid.size), fill, own.dtype)
        wide[..., self._first - reach * (below is not None) :][..., : known.shape[-1]] = known
        return wide

    def _on_edges(self, own: np.ndarray, fill: float = 0) -> np.ndarray:
        """The same for the edges."""
        wet, nodal = self.wet, np.full((3, self._count), fill, own.dtype)
        nodal[wet.axes[self.own_edges], wet.starts[self.own_edges] - self._first] = own
        return self.widened(nodal, fill)[wet.axes, wet.starts]

    def _numbered(self, count: int) -> tuple[Ints, int]:
        """So many numbers among all ranks', and how many there are."""
        counts = self._problem.ranks.gather(count)
        return sum(counts[: self._problem.ranks.rank]) + np.arange(count), sum(counts)

    @cached_property
    def _distributed(self) -> DistributedSaddlePoint:
        own, ranks = self.own_edges, self._problem.ranks
        assert isinstance(ranks, MpiRanks)
        numbers, edges = self._numbered(int(own.sum()))
        of_edges, of_nodes = self._on_edges(numbers, -1), np.full(self._count, -1)
        of_nodes[self._is_solved], pressures = self._numbered(int(self._is_solved.sum()))
        rows = [_own_rows(matrix, own, of_edges, edges) for matrix in (self.links.matrix, self.by_velocity)]
        rows.append(_own_rows(self.wet.rise, own, self.widened(of_nodes, -1), pressures))
        return DistributedSaddlePoint(
            ranks, rows, int(self._is_solved.sum()), self.wet.areas[own], self.wet.lengths[own]
        )

    def solve(self, viscosity: float, drive: Drive) -> Motion:
        """Only the drive's pushes and pressures count. The latter are at the nodes of the rank's own slab."""
        problem, wet, links, own = self._problem, self.wet, self.links, self.own_edges
        given = np.broadcast_to(drive.pressures, problem.grid.size)
        is_open = problem.cut.own(self.is_open)
        ambient = problem.ranks.lowest(given[is_open]) if problem.ranks.any(is_open.any()) else 0.0
        pressure = np.where(is_open, given - ambient, 0.0)[: self._count]
        pushes = (drive.pushes - wet.rise @ self.widened(pressure))[own]
        try:
            velocities, solved = self._distributed.solve(pushes / viscosity)
        except LinearSolveError as error:
            raise StepError(f"the flow was not found ({error})") from None
        pressure[self._is_solved] = viscosity * solved
        velocities, pressure = self._on_edges(velocities), self.widened(pressure)

        drags = viscosity * links.conductances * (own * velocities)[links.edges]
        drags = np.r_[drags, self.by_wall.T @ (own * (drive.pushes - wet.rise @ pressure))]
        means = self.pockets.sum(problem.volumes * problem.cut.own(pressure)) / self.pockets.volumes
        problem.cut.own(pressure)[:] -= self.pockets.spread(self.is_closed * means)
        pressure += ambient * self.widened(problem.grid.completed(self.pockets.spread(~self.is_closed)))
        return Motion(drive, velocities, own * (self.by_velocity @ velocities), pressure, drags)


def _own_rows(matrix: sparse.csr_array, own: Bools, numbers: Ints, total: int) -> sparse.csr_array:
    """With each column under its number. One that has none is left out."""
    known = np.flatnonzero(numbers >= 0)
    rows = matrix[np.flatnonzero(own)][:, known]
    return sparse.csr_array((rows.data, numbers[known][rows.indices], rows.indptr), shape=(rows.shape[0], total))


class SlabFlow(LiquidFlow):
    """For a case with no species, whose open sides have pressures that are numbers."""

    stokes: SlabStokes

    def _drive(self, at: Point) -> tuple[Drive, dict[str, LayerFlow]]:
        problem, pressures = self.problem, np.zeros(self.problem.grid.size)
        for name in self._openings.open_sides:
            is_held = np.zeros(problem.grid.size, bool)
            is_held[problem.walls[name].wall.held_nodes] = True
            pressures[problem.grid.completed(is_held)] = cast(float, problem.case.boundary[name].pressure)
        return Drive(pressures=pressures), {}

    def readings(self, at: Point) -> dict[str, float]:
        problem, stokes, motion = self.problem, self.stokes, self.at(at).motion
        forces = dict(zip(stokes.boundary.walls, WallForces(stokes).viscous(motion), strict=True))
        for name, one in stokes.boundary.walls.items():
            facets, layers = one.wall.facets, stokes.boundary.cells.index[stokes.own_elements, 2]
            is_own = np.isin(facets.index[:, 2], np.unique(layers))
            pushes = (one.wall.corner_areas * motion.pressure[facets.nodes]).sum(axis=1)
            forces[name] += (pushes * is_own) @ facets.normals
        leaving = self.leaving(motion)
        found = {}
        for kind, wall, *axis in flow_columns(problem.case):
            own = leaving.get(wall, 0.0) if kind == "flow_rate" else forces.get(wall, np.zeros(3))["xyz".index(axis[0])]
            found[":".join([kind, wall, *axis])] = float(problem.ranks.sum(own))
        return found

    def leaving(self, motion: Motion) -> dict[str, float]:
        """This rank's share of the flow rate through each open side. Where two meet, they share a node by area."""
        problem = self.problem
        arriving = problem.grid.completed(problem.cut.own(motion.flows @ self.stokes.wet.rise))
        walls = {name: problem.walls[name].wall for name in self._openings.open_sides}
        areas = np.zeros(problem.grid.size)
        for wall in walls.values():
            areas[wall.nodes] += wall.areas
        areas = problem.grid.completed(areas) + 1e-300
        return {name: float(wall.areas @ (arriving / areas)[wall.nodes]) for name, wall in walls.items()}
