"""The compiled part of assembly."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.fem.element import POINT_OF
from ghostfem.geometry.grid import CORNERS
from ghostfem.linalg.compiled import kernel


@kernel
def contract_whole_cells(tensor: Floats, aspects: Floats, nodal: Floats) -> Floats:
    """The stencil of the cell matrices sum_d aspects[d] sum_k nodal[corner k] tensor[d, k]."""
    ny, nx = nodal.shape
    stencil, factors = np.empty((9, ny, nx)), np.empty((8, nx - 1))
    stencil[:, 0] = 0.0
    for j in range(ny - 1):
        stencil[:, j + 1] = 0.0
        for d in range(2):
            for k in range(4):
                row, shift = np.uintp(j + CORNERS[k, 1]), np.uintp(CORNERS[k, 0])
                for i in range(nx - 1):
                    factors[4 * d + k, i] = aspects[d, j, i] * nodal[row, shift + np.uintp(i)]
        for p in range(4):
            row, shift = np.uintp(j + CORNERS[p, 1]), np.uintp(CORNERS[p, 0])
            for q in range(4):
                point = POINT_OF[p, q]
                x0, x1, x2, x3 = tensor[0, 0, p, q], tensor[0, 1, p, q], tensor[0, 2, p, q], tensor[0, 3, p, q]
                y0, y1, y2, y3 = tensor[1, 0, p, q], tensor[1, 1, p, q], tensor[1, 2, p, q], tensor[1, 3, p, q]
                for i in range(nx - 1):
                    stencil[point, row, shift + np.uintp(i)] += (
                        x0 * factors[0, i] + x1 * factors[1, i] + x2 * factors[2, i] + x3 * factors[3, i]
                    ) + (y0 * factors[4, i] + y1 * factors[5, i] + y2 * factors[6, i] + y3 * factors[7, i])
    return stencil
