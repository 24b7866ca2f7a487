"""Compiled products and Gauss-Seidel sweeps on stencils.

`a`, `rows` and `columns` are a BlockStencil's data, row_fields and column_fields, and `sources` is what
`find_sources` made of it. Vectors are (fields, grid rows + 2, grid columns + 2), with a rim of zeros that spares
the loops any test for the edge. Innermost loops run along a grid row, so that they vectorise.
"""

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.linalg.compiled import kernel
from ghostfem.linalg.stencil import (
    CENTRE,
    EAST,
    NORTH,
    NORTH_EAST,
    NORTH_WEST,
    OFFSETS,
    SOUTH,
    SOUTH_EAST,
    SOUTH_WEST,
    WEST,
)

# The three (fields, fields) blocks that a smoother keeps for each node, with D the node's diagonal block.
INVERSE, SCALED_WEST, SCALED_EAST = range(3)
# Parts of a stencil, as bits. They are passed as np.intp, since numba would compile anew for each literal.
BELOW, ABOVE, LEFT, RIGHT, WHOLE_ROW = 1, 2, 4, 8, 16
DIAGONAL = -1
# A row sum this small against the diagonal is zero but for round-off.
_ZERO_SUM = 1e-14


@kernel
def apply_stencil(a: Floats, nodal: Floats) -> Floats:
    """Summed as differences to each neighbour. A stiffness then conserves to the round-off of its fluxes,
    not to that of its entries, which on a graded grid are far larger."""
    ny, nx = nodal.shape
    x, out, sums = np.zeros((ny + 2, nx + 2)), np.zeros((ny, nx)), np.empty(nx)
    for j in range(ny):
        for i in range(nx):
            x[j + 1, i + 1] = nodal[j, i]
    for j in range(ny):
        for i in range(nx):
            sums[i] = a[CENTRE, j, i]
        for k in range(1, len(a), 2):
            j1, i1 = np.uintp(j + 1 + OFFSETS[k, 0]), np.uintp(1 + OFFSETS[k, 1])
            j2, i2 = np.uintp(j + 1 + OFFSETS[k + 1, 0]), np.uintp(1 + OFFSETS[k + 1, 1])
            for i in range(nx):
                one, two, here = a[k, j, i], a[k + 1, j, i], nodal[j, i]
                out[j, i] += one * (x[j1, i1 + np.uintp(i)] - here) + two * (x[j2, i2 + np.uintp(i)] - here)
                sums[i] += one + two
        for i in range(nx):
            out[j, i] += sums[i] * nodal[j, i] if abs(sums[i]) > _ZERO_SUM * abs(a[CENTRE, j, i]) else 0.0
    return out


@kernel
def add_to_block(a: Floats, pair: int, factor: float, stencil: Floats, replace: bool) -> None:
    ny, _, points, nx = a.shape
    for j in range(ny):
        for k in range(points):
            if k < len(stencil) and replace:
                for i in range(nx):
                    a[j, pair, k, i] = factor * stencil[k, j, i]
            elif k < len(stencil):
                for i in range(nx):
                    a[j, pair, k, i] += factor * stencil[k, j, i]
            elif replace:
                for i in range(nx):
                    a[j, pair, k, i] = 0.0


@kernel
def find_sources(a: Floats, sources: Ints, first: int, end: int) -> None:
    """sources[j, pair] = the first of a run of grid rows with the very same entries, or DIAGONAL.

    Sweeps are limited by memory traffic. On a uniform grid, a constant-coefficient stencil repeats from row to row
    away from the walls, and reading one row again and again keeps it in the cache.
    """
    _, pairs, points, nx = a.shape
    for j in range(first, end):
        for b in range(pairs):
            row = sources[j - 1, b] if j > first else DIAGONAL
            differing = couplings = 0
            for k in range(points if row != DIAGONAL else 0):
                for i in range(nx):
                    differing += a[j, b, k, i] != a[row, b, k, i]
                if differing:
                    break
            if row == DIAGONAL or differing:
                for k in range(1, points):
                    for i in range(nx):
                        couplings += a[j, b, k, i] != 0
                    if couplings:
                        break
                row = j if couplings else DIAGONAL
            sources[j, b] = row


@kernel
def _subtract_row(
    a: Floats, rows: Ints, columns: Ints, sources: Ints, x: Floats, j: int, line: Floats, parts: np.intp
) -> None:
    """line -= the couplings of grid row j to the parts of the stencil that are named."""
    _, pairs, points, nx = a.shape
    for b in range(pairs):
        p, q, row = rows[b], columns[b], sources[j, b]
        if row == DIAGONAL:
            if parts & WHOLE_ROW:
                for i in range(nx):
                    line[p, i] -= a[j, b, CENTRE, i] * x[q, j + 1, i + 1]
            continue
        if parts & BELOW and points == 9:
            for i in range(nx):
                line[p, i] -= (
                    a[row, b, SOUTH_WEST, i] * x[q, j, i]
                    + a[row, b, SOUTH, i] * x[q, j, i + 1]
                    + a[row, b, SOUTH_EAST, i] * x[q, j, i + 2]
                )
        elif parts & BELOW:
            for i in range(nx):
                line[p, i] -= a[row, b, SOUTH, i] * x[q, j, i + 1]
        if parts & ABOVE and points == 9:
            for i in range(nx):
                line[p, i] -= (
                    a[row, b, NORTH_WEST, i] * x[q, j + 2, i]
                    + a[row, b, NORTH, i] * x[q, j + 2, i + 1]
                    + a[row, b, NORTH_EAST, i] * x[q, j + 2, i + 2]
                )
        elif parts & ABOVE:
            for i in range(nx):
                line[p, i] -= a[row, b, NORTH, i] * x[q, j + 2, i + 1]
        if parts & WHOLE_ROW:
            for i in range(nx):
                line[p, i] -= (
                    a[row, b, WEST, i] * x[q, j + 1, i]
                    + a[row, b, CENTRE, i] * x[q, j + 1, i + 1]
                    + a[row, b, EAST, i] * x[q, j + 1, i + 2]
                )
        elif parts & LEFT:
            for i in range(nx):
                line[p, i] -= a[row, b, WEST, i] * x[q, j + 1, i]
        elif parts & RIGHT:
            for i in range(nx):
                line[p, i] -= a[row, b, EAST, i] * x[q, j + 1, i + 2]


@kernel
def multiply(a: Floats, rows: Ints, columns: Ints, sources: Ints, x: Floats, out: Floats, first: int, end: int) -> None:
    """out = A x, in grid rows from `first` to `end`."""
    _couplings(a, rows, columns, sources, x, out, first, end, np.intp(BELOW | ABOVE | WHOLE_ROW), -1.0)


@kernel
def residual_of_sweep(
    a: Floats, rows: Ints, columns: Ints, sources: Ints, x: Floats, out: Floats, first: int, end: int
) -> None:
    """out = b - A x just after `sweep_up`: only the couplings that the sweep left out remain."""
    _couplings(a, rows, columns, sources, x, out, first, first + 1, np.intp(BELOW | ABOVE | RIGHT), 1.0)
    _couplings(a, rows, columns, sources, x, out, first + 1, end, np.intp(ABOVE | RIGHT), 1.0)


@kernel
def _couplings(
    a: Floats,
    rows: Ints,
    columns: Ints,
    sources: Ints,
    x: Floats,
    out: Floats,
    first: int,
    end: int,
    parts: np.intp,
    sign: float,
) -> None:
    fields, nx = len(x), a.shape[3]
    line = np.zeros((fields, nx))
    for j in range(first, end):
        _subtract_row(a, rows, columns, sources, x, j, line, parts)
        for p in range(fields):
            for i in range(nx):
                out[p, j + 1, i + 1] = sign * line[p, i]
                line[p, i] = 0.0


@kernel
def prepare_smoother(a: Floats, rows: Ints, columns: Ints, sources: Ints, blocks: Floats, first: int, end: int) -> None:
    """Fill blocks[j, kind, p, q, i]. D is inverted in the fields' order, with no pivoting, so scale is immaterial."""
    _, _, fields, _, nx = blocks.shape
    work, factor = np.empty((fields, fields, nx)), np.empty(nx)
    for j in range(first, end):
        work.fill(0.0)
        blocks[j].fill(0.0)
        for b in range(len(rows)):
            p, q, row = rows[b], columns[b], j if sources[j, b] == DIAGONAL else sources[j, b]
            for i in range(nx):
                work[p, q, i] = a[row, b, CENTRE, i]
        for pivot in range(fields):
            for i in range(nx):
                factor[i] = 1.0 / work[pivot, pivot, i] if work[pivot, pivot, i] != 0 else 0.0
                work[pivot, pivot, i] = 1.0
            for q in range(fields):
                for i in range(nx):
                    work[pivot, q, i] *= factor[i]
            for p in range(fields):
                if p != pivot:
                    for i in range(nx):
                        factor[i] = work[p, pivot, i]
                        work[p, pivot, i] = 0.0
                    for q in range(fields):
                        for i in range(nx):
                            work[p, q, i] -= factor[i] * work[pivot, q, i]
        for p in range(fields):
            for q in range(fields):
                for i in range(nx):
                    blocks[j, INVERSE, p, q, i] = work[p, q, i]
            for b in range(len(rows)):
                through, q, row = rows[b], columns[b], sources[j, b]
                if row == DIAGONAL:
                    continue
                for i in range(nx):
                    blocks[j, SCALED_WEST, p, q, i] += work[p, through, i] * a[row, b, WEST, i]
                for i in range(nx):
                    blocks[j, SCALED_EAST, p, q, i] += work[p, through, i] * a[row, b, EAST, i]


@kernel
def sweep_up(
    a: Floats, rows: Ints, columns: Ints, sources: Ints, blocks: Floats, b: Floats, x: Floats, first: int, end: int
) -> None:
    """One block Gauss-Seidel sweep from x = 0, from the lower left. A strip does not look below itself."""
    line = np.empty((len(x), a.shape[3]))
    for j in range(first, end):
        _relax_row(a, rows, columns, sources, blocks, b, x, j, line, np.intp(BELOW if j > first else 0), np.intp(1))


@kernel
def sweep_down(
    a: Floats, rows: Ints, columns: Ints, sources: Ints, blocks: Floats, b: Floats, x: Floats, first: int, end: int
) -> None:
    """One block Gauss-Seidel sweep from the upper right."""
    line = np.empty((len(x), a.shape[3]))
    for j in range(end - 1, first - 1, -1):
        _relax_row(a, rows, columns, sources, blocks, b, x, j, line, np.intp(BELOW | ABOVE | LEFT), np.intp(-1))


@kernel
def _relax_row(
    a: Floats,
    rows: Ints,
    columns: Ints,
    sources: Ints,
    blocks: Floats,
    b: Floats,
    x: Floats,
    j: int,
    line: Floats,
    parts: np.intp,
    step: np.intp,
) -> None:
    """All that does not depend on the node just relaxed comes first, vectorised; then the recurrence along the row."""
    fields, nx = line.shape
    for p in range(fields):
        for i in range(nx):
            line[p, i] = b[p, j + 1, i + 1]
    _subtract_row(a, rows, columns, sources, x, j, line, parts)
    w = blocks[j, SCALED_WEST if step > 0 else SCALED_EAST]
    start = 0 if step > 0 else nx - 1
    if fields == 3:  # a salt and its potential: the recurrence stays in registers
        d = blocks[j, INVERSE]
        u0 = u1 = u2 = 0.0
        for count in range(nx):
            at = np.uintp(start + step * count)
            r0, r1, r2 = line[0, at], line[1, at], line[2, at]
            v0 = d[0, 0, at] * r0 + d[0, 1, at] * r1 + d[0, 2, at] * r2
            v1 = d[1, 0, at] * r0 + d[1, 1, at] * r1 + d[1, 2, at] * r2
            v2 = d[2, 0, at] * r0 + d[2, 1, at] * r1 + d[2, 2, at] * r2
            u0, u1, u2 = (
                v0 - w[0, 0, at] * u0 - w[0, 1, at] * u1 - w[0, 2, at] * u2,
                v1 - w[1, 0, at] * u0 - w[1, 1, at] * u1 - w[1, 2, at] * u2,
                v2 - w[2, 0, at] * u0 - w[2, 1, at] * u1 - w[2, 2, at] * u2,
            )
            at += np.uintp(1)
            x[0, j + 1, at], x[1, j + 1, at], x[2, j + 1, at] = u0, u1, u2
        return
    for p in range(fields):
        for i in range(nx):
            x[p, j + 1, i + 1] = 0.0
        for q in range(fields):
            for i in range(nx):
                x[p, j + 1, i + 1] += blocks[j, INVERSE, p, q, i] * line[q, i]
    for count in range(nx):
        node = start + step * count
        at, here, before = np.uintp(node), np.uintp(node + 1), np.uintp(node + 1 - step)
        for p in range(fields):
            value = x[p, j + 1, here]
            for q in range(fields):
                value -= w[p, q, at] * x[q, j + 1, before]
            x[p, j + 1, here] = value
