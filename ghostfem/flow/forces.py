"""The force that the liquid and the field exert on each wall.

The viscous part and the pressure's are what the wall takes out of the liquid's momentum. The electric part is that of
Maxwell's stress, T = eps (E E - E^2 / 2). On a charged wall it nearly cancels the pressure, and would be lost in the
error of either. So it is taken in the liquid, by Gauss's theorem: with a weight chi that is 1 on the wall and 0 on the
others, and the body force f = div T,

    the electric force = -integral of (chi f + T grad chi).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ghostfem.arrays import Floats
from ghostfem.flow.stokes import Motion, Stokes


class WallForces:
    """Forces are (walls, d), in the order of the boundary's walls."""

    def __init__(self, stokes: Stokes) -> None:
        self._stokes, self._wet, self._boundary = stokes, stokes.wet, stokes.boundary
        self._shape = len(stokes.boundary.walls), stokes.wet.grid.dimension

    def viscous(self, motion: Motion) -> Floats:
        contacts, forces = self._stokes.contacts, np.zeros(self._shape)
        np.add.at(forces, (self._boundary.owners[contacts.elements], contacts.axes), motion.drags)
        return forces

    def of_pressure(self, motion: Motion) -> Floats:
        return np.transpose([areas @ motion.pressure for areas in self._vector_areas])

    @cached_property
    def _vector_areas(self) -> list[sparse.csr_array]:
        """For each axis, (walls, nodes): each node's share of the integral of the normal out of the liquid."""
        walls = [one.wall for one in self._boundary.walls.values()]
        nodes = np.concatenate([wall.facets.nodes for wall in walls])
        owners = np.repeat(np.arange(len(walls)), [len(wall.facets) * nodes.shape[1] for wall in walls])
        areas = np.concatenate([wall.corner_areas for wall in walls])
        normals = np.concatenate([wall.facets.normals for wall in walls])
        shape = len(walls), self._wet.grid.size
        return [
            sparse.csr_array(((areas * n[:, None]).ravel(), (owners, nodes.ravel())), shape=shape) for n in normals.T
        ]

    def electric(self, motion: Motion, potential: Floats, permittivities: Floats) -> Floats:
        """`permittivities` are those of the wet edges. Times the square of the field, they give a pressure."""
        wet = self._wet
        along = -(wet.rise @ potential) / wet.lengths
        field = wet.mean(wet.at_nodes(along))
        field[wet.axes, np.arange(wet.count)] = along
        is_along = wet.axes == np.arange(len(field))[:, None]
        stresses = permittivities * (field * along - is_along * (field**2).sum(axis=0) / 2)
        at_nodes = (wet.areas * stresses) @ wet.rise + (is_along * wet.areas * motion.drive.pushes / 2) @ abs(wet.rise)
        forces = -(self._weights @ at_nodes.T)

        # Where walls meet, chi shares a node by area. Each wall should have the stress on its own part instead.
        field, permittivity = wet.at_nodes(along), wet.at_nodes(permittivities).max(axis=0)
        for axis, areas in enumerate(self._vector_areas):
            stresses = permittivity * field * field[axis]
            stresses[axis] -= permittivity * (field**2).sum(axis=0) / 2
            forces -= (areas - self._weights * areas.sum(axis=0)) @ stresses.T
        return forces

    @cached_property
    def _weights(self) -> sparse.csr_array:
        """chi, (walls, nodes). It falls in the middle third of the way to the next wall, beyond the layers."""
        grid, walls = self._wet.grid, [one.wall for one in self._boundary.walls.values()]
        on_walls = [wall.nodes[wall.areas > 0] for wall in walls]
        touching = np.concatenate(on_walls)
        inner = np.setdiff1d(np.flatnonzero(self._stokes.geometry.cut.active), touching)
        nearest = KDTree(grid.points[touching]).query(grid.points[inner])[0]
        rows = []
        for wall, own in zip(walls, on_walls, strict=True):
            nearness = 2 * nearest - KDTree(grid.points[own]).query(grid.points[inner])[0]
            values = np.r_[wall.areas[wall.areas > 0], nearness[nearness > 0]]
            nodes = np.r_[own, inner[nearness > 0]]
            rows.append(sparse.csr_array((values, (0 * nodes, nodes)), shape=(1, grid.size)))
        weights = sparse.vstack(rows)
        totals = weights.sum(axis=0)
        return (weights @ sparse.diags_array(1 / np.where(totals > 0, totals, 1))).tocsr()
