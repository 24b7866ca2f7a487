"""Stokes's equations on the cut grid, with the pressure at the nodes and one velocity on each wet edge:

    viscosity A u + R^T (G p - g) = the walls' drag,        Q = R u + W U,        -G^T Q + leaving = 0.

G is the rise along the edges, and g the body force times their length. `viscous` has A, and `cut_flows` R and W. The
system is symmetric, and the flows Q leave none of the control volumes that the species have.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError, StepError
from ghostfem.flow.boundary import Boundary, Contacts, FlowWall
from ghostfem.flow.cut_flows import flow_matrices
from ghostfem.flow.staggered import WetEdges
from ghostfem.flow.viscous import ViscousLinks
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.flows import without_divergence
from ghostfem.geometry.pockets import Pockets
from ghostfem.linalg.interface import LinearSolveError
from ghostfem.linalg.saddle_point import DirectSaddlePoint, IterativeSaddlePoint

_MOST_DIRECT = 400_000  # nodes, in two dimensions


@dataclass(frozen=True, eq=False)
class Drive:
    """What moves the liquid. Any part may be 0.

    Attributes:
        pushes: The body force along each edge, times its length.
        wall_velocities: At `Stokes.contacts`.
        leaving: The volume that each node loses through walls in unit time. A closed pocket's must sum to zero.
        pressures: At the nodes. Only those on open sides count.
    """

    pushes: Floats | float = 0.0
    wall_velocities: Floats | float = 0.0
    leaving: Floats | float = 0.0
    pressures: Floats | float = 0.0

    def __add__(self, other: "Drive") -> "Drive":
        return Drive(*map(operator.add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: "Drive") -> "Drive":
        return Drive(*map(operator.sub, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Motion:
    """A solution.

    Attributes:
        velocities, flows: u and Q, on the wet edges.
        pressure: At the nodes. In a closed pocket its mean is 0.
        drags: The viscous force on the wall at each contact, along that contact's axis.
    """

    drive: Drive
    velocities: Floats
    flows: Floats
    pressure: Floats
    drags: Floats

    def __add__(self, other: "Motion") -> "Motion":
        return Motion(*map(operator.add, vars(self).values(), vars(other).values()))


class Stokes:
    """For a geometry and the kinds of its walls. It holds for any viscosity and any drive.

    Attributes:
        own_edges, own_elements: Those that count in a sum. On ranks, some belong to the neighbours.
    """

    own_edges: Any = True
    own_elements: Any = True

    def __init__(self, geometry: ControlVolumes, walls: Mapping[str, FlowWall], method: str = "auto") -> None:
        self.geometry, self._method = geometry, method
        self.wet = WetEdges(geometry)
        self.boundary = Boundary(geometry.grid, walls)
        self.links = ViscousLinks(self.wet, self.boundary)
        self.by_velocity, self.by_wall, further = flow_matrices(self.wet, self.boundary, self.links)
        self.contacts = Contacts.joined([self.links.contacts, further])
        self.pockets = Pockets(geometry.cut.pockets, geometry.volumes)
        self.is_open = np.zeros(geometry.grid.size, bool)
        self.is_open[self.boundary.open_nodes()] = True
        self.is_closed = ~self.pockets.holding(self.is_open)
        is_solved = (geometry.connectivity > 0) & ~self.is_open
        is_solved[self.pockets.peaks(geometry.connectivity * geometry.cut.liquid)[self.is_closed]] = False
        self._solved = np.flatnonzero(is_solved)
        self._check_friction()

    def _check_friction(self) -> None:
        links, coordinates = self.links, self.geometry.grid.domain.coordinates
        holds = (links.conductances > 0) & (links.directions >= 0)
        for axis in set(range(len(coordinates))) - set(
            self.wet.axes[np.r_[links.edges[holds], np.flatnonzero(links.hoops)]]
        ):
            if self.links.is_free[self.wet.axes == axis].any():
                raise CaseError(
                    f"no wall holds the liquid back along {coordinates[axis]}, so its speed has no bound; add a solid, "
                    "or take the slip_length off a side",
                    "boundary",
                )

    @cached_property
    def _solver(self) -> DirectSaddlePoint | IterativeSaddlePoint:
        wet, grid = self.wet, self.geometry.grid
        gradient = (self.by_velocity.T @ wet.rise.tocsc()[:, self._solved]).tocsr()
        if self._method == "direct" or (self._method == "auto" and grid.dimension == 2 and grid.size <= _MOST_DIRECT):
            return DirectSaddlePoint(self.links.matrix, gradient)
        return IterativeSaddlePoint(
            self.links.matrix, gradient, wet.rise.tocsc()[:, self._solved], wet.areas, wet.lengths
        )

    def solve(self, viscosity: float, drive: Drive) -> Motion:
        """Raises StepError if the linear solve fails."""
        wet, links = self.wet, self.links
        on_walls = np.broadcast_to(drive.wall_velocities, len(self.contacts.axes))
        at_links, at_others = np.split(on_walls, [len(links.edges)])
        # A pressure that is the same all over a pocket moves nothing, and would only add round-off.
        given = np.broadcast_to(drive.pressures, self.is_open.shape)
        ambient = np.full(self.pockets.count, np.inf)
        np.minimum.at(ambient, self.pockets.labels[self.is_open], given[self.is_open])
        ambient[self.is_closed] = 0
        pressure = np.where(self.is_open, given - self.pockets.spread(ambient), 0.0)
        carried = self.by_wall @ at_others
        forces = np.bincount(links.edges, links.conductances * at_links, wet.count)
        forces += self.by_velocity.T @ (drive.pushes - wet.rise @ pressure) / viscosity
        try:
            velocities, solved = self._solver.solve(forces, (drive.leaving - wet.rise.T @ carried)[self._solved])
        except LinearSolveError as error:
            raise StepError(f"the flow was not found ({error})") from None
        pressure[self._solved] = viscosity * solved

        drags = viscosity * links.conductances * (velocities[links.edges] - at_links)
        drags = np.r_[drags, self.by_wall.T @ (drive.pushes - wet.rise @ pressure)]
        means = self.pockets.sum(self.geometry.volumes * pressure) / self.pockets.volumes
        pressure += self.pockets.spread(np.where(self.is_closed, -means, ambient))
        return Motion(drive, velocities, self.by_velocity @ velocities + carried, pressure, drags)

    def conserving(self, motion: Motion) -> Floats:
        """The flows, without the divergence that an iterative solve has left."""
        if self._solver.is_exact:
            return motion.flows
        wet, all_edges = self.wet, self.geometry.edges
        flows = [along[: -edges.stride] for along, edges in zip(wet.spread(motion.flows), all_edges, strict=True)]
        return wet.pick(without_divergence(self.geometry, self.pockets, flows, self.is_open, motion.drive.leaving))
