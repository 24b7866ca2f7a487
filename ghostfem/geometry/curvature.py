"""How a wall is curved. With the normal n into the liquid, the shape operator is S = grad_wall n.

Its eigenvalues are the principal curvatures: 1/R on a ball, and -1/R round a pore. A surface that runs parallel to the
wall, at the distance x in the liquid, has 1 + kappa x + K x^2 times the wall's area.
"""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.level_sets import LevelSet, uphill
from ghostfem.geometry.outlines import Facets

_STEP = 0.1  # of the narrowest cell: over which normals are taken
_LEAST_AREA = 0.05  # what a wall keeps of its area at a tip that is sharper than the distance it is moved by


@dataclass(frozen=True, eq=False)
class Curvature:
    """Of each facet.

    Attributes:
        total: kappa, the sum of the principal curvatures.
        gaussian: K, their product.
        along: (facets, d): the diagonal of S. Over 1 - n^2, it is the curvature in the direction of each axis.
    """

    total: Floats
    gaussian: Floats
    along: Floats

    @staticmethod
    def of(facets: Facets, solid: LevelSet | None, least_step: float = 0.0) -> "Curvature":
        """`solid` is the wall's level set, or None for a side of the box. Finer detail than `least_step` is blurred.

        The normal is taken at the vertices, which facets share. So the curvatures add up to the wall's true turning,
        even across a corner or the kinks of an image.
        """
        grid = facets.grid
        vertices = facets.place(facets.local)
        shape = np.zeros((len(facets), grid.dimension, grid.dimension))
        if solid and grid.dimension > 1:
            normals = -uphill(solid, vertices, max(_STEP * facets.size.min(), least_step))[..., list(grid.axes)]
            sides = (facets.local[:, 1:] - facets.local[:, :1]) * facets.size[:, None]
            products = sides @ sides.swapaxes(1, 2)
            products += (1e-7 * facets.size.min(axis=1)[:, None, None]) ** 2 * np.eye(grid.dimension - 1)
            products *= 1 + 1e-10 * np.eye(grid.dimension - 1)  # a sliver's sides are parallel
            tangential = np.eye(grid.dimension) - facets.normals[:, :, None] * facets.normals[:, None]
            shape = sides.swapaxes(1, 2) @ np.linalg.solve(products, normals[:, 1:] - normals[:, :1]) @ tangential
        total = np.einsum("fii->f", shape)
        gaussian = (total**2 - np.einsum("fij,fji->f", shape, shape)) / 2
        for _ in range({"planar": 0, "axisymmetric": 1, "spherical": 2}[grid.domain.symmetry]):
            radii = vertices[..., 0].mean(axis=1)
            turned = np.divide(-facets.normals[:, 0], radii, out=np.zeros_like(radii), where=radii > 0)
            total, gaussian = total + turned, gaussian + total * turned
        return Curvature(total, gaussian, np.einsum("fii->fi", shape))

    def area_at(self, x: float) -> Floats:
        """That of the parallel surface, for unit area of the facet."""
        return np.maximum(1 + self.total * x + self.gaussian * x**2, _LEAST_AREA)

    def volume_to(self, x: float) -> Floats:
        """That between the facet and the parallel surface, for unit area of the facet, by Simpson's rule."""
        return abs(x) * (1 + 4 * self.area_at(x / 2) + self.area_at(x)) / 6

    def at(self, x: float) -> "Curvature":
        """That of the parallel surface."""
        area = self.area_at(x)
        along = self.along / np.maximum(1 + self.along * x, _LEAST_AREA)
        return Curvature((self.total + 2 * self.gaussian * x) / area, self.gaussian / area, along)
