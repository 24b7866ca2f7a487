"""The bilinear element, and its integrals over the wet part of a cell."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.grid import corners, shape_functions, shape_gradients
from ghostfem.geometry.quadrature import simplex_measure, simplex_rule

CORNERS = corners(2)
# [i, j]: the stencil point at which corner i finds corner j.
POINT_OF = (1 + CORNERS[None] - CORNERS[:, None]) @ np.array([1, 3])


@dataclass(frozen=True, eq=False)
class Integrals:
    """Exact integrals over the wet part of the unit square, for each cell c.

    Attributes:
        mass: [c, i, j] is the integral of N_i N_j.
        tensor: [c, d, k, i, j] is the integral of N_k dN_i/dx_d dN_j/dx_d. It gives L, H[c] and G[Phi].
    """

    mass: Floats
    tensor: Floats

    @staticmethod
    def over(triangles: Floats, starts: Ints) -> "Integrals":
        """From triangles (t, 3, 2) in the order of their cells. `starts` has each cell's first triangle."""
        points, shares = simplex_rule(triangles)
        values = shape_functions(points)
        gradients = shape_gradients(points)
        weighted = np.outer(simplex_measure(triangles), shares)[..., None] * values
        mass = np.einsum("tqi,tqj->tij", weighted, values)
        tensor = np.einsum("tqk,tqid,tqjd->tdkij", weighted, gradients, gradients)
        return Integrals(np.add.reduceat(mass, starts), np.add.reduceat(tensor, starts))

    @property
    def stiffness(self) -> Floats:
        """[c, d, i, j]: the integral of dN_i/dx_d dN_j/dx_d."""
        return self.tensor.sum(axis=2)


WHOLE_CELL = Integrals.over(CORNERS[[[0, 1, 3], [0, 3, 2]]].astype(float), np.array([0]))
