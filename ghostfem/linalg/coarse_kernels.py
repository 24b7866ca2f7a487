"""Compiled grid transfers, Galerkin products, and the banded solve on the coarsest grid.

Arrays are laid out as in `kernels`. Along each axis, fine node i takes share[i] of coarse node parent[i],
and the rest from the next one.
"""

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.linalg.compiled import kernel
from ghostfem.linalg.kernels import DIAGONAL
from ghostfem.linalg.stencil import CENTRE, OFFSETS, POINT_AT


@kernel
def restrict(fine: Floats, coarse: Floats, parent_x: Ints, share_x: Floats, parent_y: Ints, share_y: Floats) -> None:
    """coarse = P' fine."""
    fields, ny, _ = coarse.shape
    nx = len(parent_x)
    lines = np.empty((ny, nx))
    coarse.fill(0.0)
    for p in range(fields):
        lines.fill(0.0)
        for j in range(len(parent_y)):
            row, share = parent_y[j], share_y[j]
            for i in range(nx):
                lines[row, i] += share * fine[p, j + 1, i + 1]
            if share != 1:
                for i in range(nx):
                    lines[row + 1, i] += (1 - share) * fine[p, j + 1, i + 1]
        for row in range(ny - 2):
            for i in range(nx):
                coarse[p, row + 1, np.uintp(parent_x[i] + 1)] += share_x[i] * lines[row, i]
                coarse[p, row + 1, np.uintp(parent_x[i] + 2)] += (1 - share_x[i]) * lines[row, i]


@kernel
def prolong(coarse: Floats, fine: Floats, parent_x: Ints, share_x: Floats, parent_y: Ints, share_y: Floats) -> None:
    """fine += P coarse."""
    fields, ny, _ = coarse.shape
    nx = len(parent_x)
    lines = np.zeros((ny - 1, nx))
    for p in range(fields):
        for row in range(ny - 2):
            for i in range(nx):
                left, right = np.uintp(parent_x[i] + 1), np.uintp(parent_x[i] + 2)
                lines[row, i] = share_x[i] * coarse[p, row + 1, left] + (1 - share_x[i]) * coarse[p, row + 1, right]
        for j in range(len(parent_y)):
            row, share = parent_y[j], share_y[j]
            for i in range(nx):
                fine[p, j + 1, i + 1] += share * lines[row, i] + (1 - share) * lines[row + 1, i]


@kernel
def galerkin_product(
    fine: Floats,
    sources: Ints,
    coarse: Floats,
    terms_x: Ints,
    weights_x: Floats,
    terms_y: Ints,
    weights_y: Floats,
    first: int,
    end: int,
) -> None:
    """coarse = P' fine P in coarse rows from `first` to `end`, one axis after the other.

    Along an axis, term t = (coarse node, its offset + 1, fine node, its offset + 1) adds weights[t] times that
    fine coupling to that coarse one. Terms are sorted by coarse node.
    """
    _, pairs, points, nx = fine.shape
    half = np.empty((3, 3, nx))
    begin = done = 0
    for row in range(end):
        before, begin = begin, done
        while done < len(terms_y) and terms_y[done, 0] == row:
            done += 1
        if row < first:
            continue
        for b in range(pairs):
            repeats = row > first and done - begin == begin - before
            for t in range(begin, done if repeats else begin):
                earlier = t - (begin - before)
                source = sources[terms_y[t, 2], b]
                repeats &= source != DIAGONAL and source == sources[terms_y[earlier, 2], b]
                repeats &= weights_y[t] == weights_y[earlier] and terms_y[t, 1] == terms_y[earlier, 1]
                repeats &= terms_y[t, 3] == terms_y[earlier, 3]
            if repeats:
                for k in range(9):
                    for i in range(coarse.shape[3]):
                        coarse[row, b, k, i] = coarse[row - 1, b, k, i]
                continue
            half.fill(0.0)
            for t in range(begin, done):
                up, j, weight = terms_y[t, 1], terms_y[t, 2], weights_y[t]
                for across in range(3):
                    k = POINT_AT[terms_y[t, 3], across]
                    if k < (1 if sources[j, b] == DIAGONAL else points):
                        for i in range(nx):
                            half[up, across, i] += weight * fine[j, b, k, i]
            out = coarse[row, b]
            out.fill(0.0)
            for t in range(len(terms_x)):
                column, side = np.uintp(terms_x[t, 0]), np.uintp(terms_x[t, 1])
                node, offset = np.uintp(terms_x[t, 2]), np.uintp(terms_x[t, 3])
                weight = weights_x[t]
                for up in range(3):
                    out[np.uintp(POINT_AT[up, side]), column] += weight * half[up, offset, node]


@kernel
def factor_banded(
    a: Floats, rows: Ints, columns: Ints, stride_y: int, stride_x: int, shift: float, band: Floats
) -> None:
    """LU with no pivoting, in band[row, width + column - row]; the diagonal holds each pivot's reciprocal.

    Unknown (field, j, i) has the number j * stride_y + i * stride_x + field. The diagonal grows by the share `shift`.
    """
    ny, pairs, points, nx = a.shape
    size, width = band.shape[0], band.shape[1] // 2
    band.fill(0.0)
    for j in range(ny):
        for b in range(pairs):
            for k in range(points):
                place = width + OFFSETS[k, 0] * stride_y + OFFSETS[k, 1] * stride_x + columns[b] - rows[b]
                scale = 1 + shift if k == CENTRE else 1.0
                for i in range(nx):
                    band[j * stride_y + i * stride_x + rows[b], place] += scale * a[j, b, k, i]
    upper = np.empty(width)
    for pivot in range(size):
        reciprocal = 1 / band[pivot, width] if band[pivot, width] != 0 else 0.0
        band[pivot, width] = reciprocal
        for column in range(width):
            upper[column] = band[pivot, width + 1 + column]
        for below in range(1, min(width + 1, size - pivot)):
            factor = band[pivot + below, width - below] * reciprocal
            band[pivot + below, width - below] = factor
            if factor != 0:
                start = np.uintp(width - below + 1)
                for column in range(width):
                    band[pivot + below, start + np.uintp(column)] -= factor * upper[column]


@kernel
def solve_banded(band: Floats, stride_y: int, stride_x: int, b: Floats, x: Floats) -> None:
    fields, ny, nx = b.shape
    size, width = band.shape[0], band.shape[1] // 2
    work = np.zeros(size + 2 * width)
    for p in range(fields):
        for j in range(ny - 2):
            for i in range(nx - 2):
                work[width + j * stride_y + i * stride_x + p] = b[p, j + 1, i + 1]
    for row in range(size):
        work[width + row] -= np.dot(band[row, :width], work[row : row + width])
    for row in range(size - 1, -1, -1):
        known = np.dot(band[row, width + 1 :], work[width + row + 1 : 2 * width + row + 1])
        work[width + row] = (work[width + row] - known) * band[row, width]
    for p in range(fields):
        for j in range(ny - 2):
            for i in range(nx - 2):
                x[p, j + 1, i + 1] = work[width + j * stride_y + i * stride_x + p]
