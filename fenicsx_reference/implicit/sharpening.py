"""Second order where drift outweighs diffusion along an edge.

There the fitted flux carries the density of the upwind node. A factor on the flux moves that to the edge's middle,
along a limited slope. It is positive and is frozen for a solve, so densities stay positive and equilibria exact.
"""

import numpy as np

from fenicsx_reference.implicit.data import Data
from fenicsx_reference.meshing.simplices import basis_gradients, corner_sets
from ghostfem.arrays import Floats

_LEAST, _MOST = 0.2, 2.0


class Sharpening:
    def __init__(self, data: Data) -> None:
        self._data, space = data, data.space
        self._starts, self._ends = corner_sets(space.dimension + 1, 2).T
        self._edges = space.corners[:, self._ends] - space.corners[:, self._starts]
        self._gradients = basis_gradients(space.corners)

    def rises(self, fields: Floats) -> Floats:
        """(m, species, edges): what drift and flow add to psi along each edge. Its size is the cell Peclet number."""
        data = self._data
        potential = data.space.at_corners(fields[:, [data.potential]])[..., 0]
        rises = data.charges[:, None] * (potential[:, self._ends] - potential[:, self._starts])[:, None]
        if data.case.physics.has_flow:
            downstream = np.einsum("med,md->me", self._edges, data.velocities)
            rises = rises - downstream[:, None] / (data.diffusivities[..., None] + 1e-300)
        return rises * (data.diffusivities[..., None] > 0)

    def factors(self, fields: Floats) -> Floats:
        """(m, species, edges), for fields that are close to the solution."""
        space, count = self._data.space, self._data.count
        rises = self.rises(fields)
        if not space.largest(np.abs(rises).ravel()) > 2:
            return np.ones_like(rises)
        densities = space.at_corners(fields[:, :count]).swapaxes(1, 2)
        in_cells = (densities @ self._gradients).reshape(len(densities), 1, -1)
        at_corners = space.at_corners(space.nodal_means(in_cells)).reshape(*space.cells.shape, count, space.dimension)

        cells, species, edges = chosen = np.nonzero(np.abs(rises) > 2)
        runs_forwards = rises[chosen] < 0
        upwind = np.where(runs_forwards, self._starts[edges], self._ends[edges])
        downwind = self._starts[edges] + self._ends[edges] - upwind
        path = self._edges[cells, edges] * np.where(runs_forwards, 1, -1)[:, None]
        carried = densities[cells, species, upwind]
        ahead = densities[cells, species, downwind] - carried
        behind = 2 * (at_corners[cells, upwind, species] * path).sum(axis=1) - ahead
        van_leer = np.divide(2 * ahead * behind, ahead + behind, np.zeros_like(ahead), where=ahead * behind > 0)
        share = 0.5 - 1 / np.abs(rises[chosen])
        factors = np.ones_like(rises)
        factors[chosen] = np.clip(1 + share * van_leer / (np.abs(carried) + 1e-300), _LEAST, _MOST)
        return factors
