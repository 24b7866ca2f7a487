"""The compiled parts of assembly and of products, on the stencils of `stencils`."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.galerkin.element import CORNERS, POINT_OF
from ghostfem.galerkin.stencils import CENTRE
from ghostfem.linalg.compiled import kernel

# A row sum this small against the diagonal is zero but for round-off.
_ZERO_SUM = 1e-14


@kernel
def apply_stencil(a: Floats, nodal: Floats) -> Floats:
    """The product, summed as differences to each neighbour.

    A stiffness then conserves to the round-off of its fluxes, not to that of its entries, which on a graded grid are
    far larger.
    """
    ny, nx = nodal.shape
    x = np.zeros((ny + 2, nx + 2))
    out = np.zeros((ny, nx))
    sums = np.empty(nx)
    for j in range(ny):
        for i in range(nx):
            x[j + 1, i + 1] = nodal[j, i]
    for j in range(ny):
        for i in range(nx):
            sums[i] = a[CENTRE, j, i]
        for k in range(CENTRE):  # each point together with its opposite
            j1, i1 = np.uintp(j + k // 3), np.uintp(k % 3)
            j2, i2 = np.uintp(j + 2 - k // 3), np.uintp(2 - k % 3)
            for i in range(nx):
                one, two, here = a[k, j, i], a[8 - k, j, i], nodal[j, i]
                out[j, i] += one * (x[j1, i1 + np.uintp(i)] - here) + two * (x[j2, i2 + np.uintp(i)] - here)
                sums[i] += one + two
        for i in range(nx):
            out[j, i] += sums[i] * nodal[j, i] if abs(sums[i]) > _ZERO_SUM * abs(a[CENTRE, j, i]) else 0.0
    return out


@kernel
def add_to_block(data: Floats, first_plane: int, factor: float, stencil: Floats, replace: bool) -> None:
    """Add factor * stencil to nine planes of a `BlockStencil`'s data, or `replace` them by it."""
    _, ny, nx = stencil.shape
    for j in range(ny):
        for k in range(9):
            if replace:
                for i in range(nx):
                    data[j, first_plane + k, i] = factor * stencil[k, j, i]
            else:
                for i in range(nx):
                    data[j, first_plane + k, i] += factor * stencil[k, j, i]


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
