"""The bilinear element, and its integrals over the wet part of a cell."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.cut_grid import FAN
from ghostfem.geometry.grid import CORNERS
from ghostfem.geometry.quadrature import triangle_rule
from ghostfem.linalg.stencil import POINT_AT

UNIT_SQUARE = CORNERS[None, [0, 1, 2, 3, 3, 3]].astype(float)
# The corners at the ends of the two x-edges, and of the two y-edges.
EDGES = (((0, 1), (3, 2)), ((0, 3), (1, 2)))
# [i, j]: the stencil point at which corner i finds corner j.
POINT_OF = np.array([[POINT_AT[1 + yj - yi, 1 + xj - xi] for xj, yj in CORNERS] for xi, yi in CORNERS])


def shape_functions(local: Floats) -> tuple[Floats, Floats]:
    """N (..., 4) and its gradient (..., 4, 2) at points (..., 2) of the unit square."""
    factors = np.where(CORNERS == 1, local[..., None, :], 1 - local[..., None, :])
    return factors.prod(axis=-1), (2 * CORNERS - 1) * factors[..., ::-1]


@dataclass(frozen=True, eq=False)
class Integrals:
    """Exact integrals over polygons in the unit square, one for each c.

    mass[c, i, j] = integral of N_i N_j.
    tensor[c, d, k, i, j] = integral of N_k dN_i/dx_d dN_j/dx_d. It gives L, H[c] and G[Phi].
    """

    mass: Floats
    tensor: Floats

    @staticmethod
    def over(polygons: Floats) -> "Integrals":
        points, weights = triangle_rule(polygons[:, FAN])
        count = weights.shape[1] * weights.shape[2]
        values, gradients = shape_functions(points.reshape(-1, count, 2))
        weighted = weights.reshape(-1, count, 1) * values
        return Integrals(
            np.einsum("cqi,cqj->cij", weighted, values),
            np.einsum("cqk,cqid,cqjd->cdkij", weighted, gradients, gradients),
        )

    def stiffness(self, *, by_edges: bool) -> Floats:
        """[c, d, i, j]: Galerkin's, or that of the edges, each weighted by the integral of N_i + N_j."""
        if not by_edges:
            return self.tensor.sum(axis=2)
        volumes = self.mass.sum(axis=2)
        local = np.zeros((len(volumes), 2, 4, 4))
        for axis, edges in enumerate(EDGES):
            for i, j in edges:
                local[:, axis, [i, j, i, j], [i, j, j, i]] = (volumes[:, [i]] + volumes[:, [j]]) * [1, 1, -1, -1]
        return local
