"""Compiled products and Gauss-Seidel sweeps on stencils, real or complex, in any dimension.

`a` and `bands` are a `BlockStencil`'s, and `sources` is what `find_sources` made of them. A vector has the shape
(fields, margin + nodes + margin). Its margins of zeros, and the stencil's zeros towards nodes beyond the grid, spare
the loops any test for the edge. Innermost loops run along a line with unsigned indices, so that they vectorise.
"""

import numpy as np

from ghostfem.arrays import Ints, Numbers
from ghostfem.linalg.compiled import kernel
from ghostfem.linalg.products import sum_products
from ghostfem.linalg.stencil import COLUMN_FIELD, FIRST_PLANE, LINE_STEP, ROW_FIELD, WIDTH

# The three (fields, fields) blocks that a smoother keeps for each node, with D the node's diagonal block:
# D^-1, and D^-1 times the couplings to the node before it and to the node after it.
INVERSE, SCALED_BEFORE, SCALED_AFTER = range(3)
# Which couplings within a line to take. Flags are passed as numpy scalars, or numba would compile for each literal.
NO_NODE, NODE_BEFORE, NODE_AFTER, WHOLE_LINE = range(4)
EMPTY = -1
_ONE = np.uintp(1)


@kernel
def find_sources(a: Numbers, bands: Ints, sources: Ints, first: int, end: int) -> None:
    """sources[line, band] = the first of a run of lines with the very same entries, or EMPTY if all are zero.

    Sweeps are limited by memory traffic. On a uniform grid, a constant-coefficient stencil repeats from line to line
    away from the walls, and reading one line again and again keeps it in the cache.
    """
    length = a.shape[2]
    for line in range(first, end):
        for band in range(len(bands)):
            source = sources[line - 1, band] if line > first else EMPTY
            differences = 0
            for plane in range(bands[band, FIRST_PLANE], bands[band, FIRST_PLANE] + bands[band, WIDTH]):
                if source == EMPTY:
                    for i in range(length):
                        differences += a[line, plane, i] != 0
                else:
                    for i in range(length):
                        differences += a[line, plane, i] != a[source, plane, i]
                if differences:
                    source = line
                    break
            sources[line, band] = source


@kernel
def _list_couplings(
    a: Numbers,
    bands: Ints,
    sources: Ints,
    margin: int,
    line: int,
    low: int,
    high: int,
    between: np.bool_,
    own: np.intp,
    terms: Ints,
    counts: Ints,
) -> None:
    """terms[p, : counts[p]] = the couplings of field p in one line, as `sum_products` takes them.

    Of the other lines, those with low <= number < high count if `between` is true, and all the rest if it is not.
    `own` says which couplings within the line count.
    """
    lines, planes, length = a.shape
    for p in range(len(counts)):
        counts[p] = 0
    for band in range(len(bands)):
        source = sources[line, band]
        other = line + bands[band, LINE_STEP]
        taken = own if other == line else WHOLE_LINE if (low <= other < high) == between else NO_NODE
        if source == EMPTY or taken == NO_NODE:
            continue
        p, reach = bands[band, ROW_FIELD], bands[band, WIDTH] // 2
        entry = (source * planes + bands[band, FIRST_PLANE] + reach) * length
        node = bands[band, COLUMN_FIELD] * (lines * length + 2 * margin) + margin + other * length
        count = np.uintp(counts[p])
        for step in range(1 if taken == NODE_AFTER else -reach, 0 if taken == NODE_BEFORE else reach + 1):
            terms[p, count, 0] = entry + step * length
            terms[p, count, 1] = node + step
            count += _ONE
        counts[p] = count


@kernel
def multiply(a: Numbers, bands: Ints, sources: Ints, x: Numbers, out: Numbers, first: int, end: int) -> None:
    """out = A x, in the lines from `first` to `end`."""
    _store_couplings(a, bands, sources, x, out, first, end, np.bool_(False))


@kernel
def residual_of_sweep(a: Numbers, bands: Ints, sources: Ints, x: Numbers, out: Numbers, first: int, end: int) -> None:
    """out = b - A x just after `sweep_up`: only the couplings that the sweep left out remain."""
    _store_couplings(a, bands, sources, x, out, first, end, np.bool_(True))


@kernel
def _store_couplings(
    a: Numbers, bands: Ints, sources: Ints, x: Numbers, out: Numbers, first: int, end: int, after_sweep: np.bool_
) -> None:
    lines, _, length = a.shape
    margin = (x.shape[1] - lines * length) // 2
    terms, counts = np.empty((len(x), a.shape[1], 2), np.intp), np.empty(len(x), np.intp)
    zeros = np.zeros(length, x.dtype)
    sign = -1.0 if after_sweep else 1.0
    own = np.intp(NODE_AFTER if after_sweep else WHOLE_LINE)
    for line in range(first, end):
        swept_until = line if after_sweep else first
        _list_couplings(a, bands, sources, margin, line, first, swept_until, np.bool_(False), own, terms, counts)
        for p in range(len(x)):
            start = p * x.shape[1] + margin + line * length
            sum_products(out, start, zeros, 0, sign, a, x, terms[p, : counts[p]], length)


@kernel
def prepare_smoother(a: Numbers, bands: Ints, sources: Ints, blocks: Numbers, first: int, end: int) -> None:
    """Fill blocks[line, kind, p, q, i]. D is inverted in the fields' order with no pivoting, so scale is immaterial."""
    _, _, fields, _, length = blocks.shape
    work = np.empty((fields, fields, length), blocks.dtype)
    factor = np.empty(length, blocks.dtype)
    for line in range(first, end):
        work.fill(0.0)
        for band in range(len(bands)):
            source = sources[line, band]
            if bands[band, LINE_STEP] == 0 and source != EMPTY:
                p, q = bands[band, ROW_FIELD], bands[band, COLUMN_FIELD]
                plane = bands[band, FIRST_PLANE] + bands[band, WIDTH] // 2
                for i in range(length):
                    work[p, q, i] = a[source, plane, i]
        _invert(work, factor)
        for p in range(fields):
            for q in range(fields):
                for i in range(length):
                    blocks[line, INVERSE, p, q, i] = work[p, q, i]
                for i in range(length):
                    blocks[line, SCALED_BEFORE, p, q, i] = 0.0
                    blocks[line, SCALED_AFTER, p, q, i] = 0.0
        for band in range(len(bands)):
            source = sources[line, band]
            if bands[band, LINE_STEP] == 0 and bands[band, WIDTH] == 3 and source != EMPTY:
                through, q, plane = bands[band, ROW_FIELD], bands[band, COLUMN_FIELD], bands[band, FIRST_PLANE]
                for p in range(fields):
                    for i in range(length):
                        blocks[line, SCALED_BEFORE, p, q, i] += work[p, through, i] * a[source, plane, i]
                    for i in range(length):
                        blocks[line, SCALED_AFTER, p, q, i] += work[p, through, i] * a[source, plane + 2, i]


@kernel
def _invert(work: Numbers, factor: Numbers) -> None:
    """Gauss-Jordan, in place, on each of the matrices work[:, :, i]. A zero pivot marks an absent unknown."""
    fields, _, length = work.shape
    for pivot in range(fields):
        for i in range(length):
            factor[i] = 1.0 / work[pivot, pivot, i] if work[pivot, pivot, i] != 0 else 0.0
            work[pivot, pivot, i] = 1.0
        for q in range(fields):
            for i in range(length):
                work[pivot, q, i] *= factor[i]
        for p in range(fields):
            if p == pivot:
                continue
            for i in range(length):
                factor[i] = work[p, pivot, i]
                work[p, pivot, i] = 0.0
            for q in range(fields):
                for i in range(length):
                    work[p, q, i] -= factor[i] * work[pivot, q, i]


@kernel
def sweep_up(
    a: Numbers, bands: Ints, sources: Ints, blocks: Numbers, b: Numbers, x: Numbers, first: int, end: int
) -> None:
    """One block Gauss-Seidel sweep from x = 0, in the nodes' order. A strip does not look at the lines before it."""
    _sweep(a, bands, sources, blocks, b, x, first, end, np.bool_(True))


@kernel
def sweep_down(
    a: Numbers, bands: Ints, sources: Ints, blocks: Numbers, b: Numbers, x: Numbers, first: int, end: int
) -> None:
    """One block Gauss-Seidel sweep from the present x, against the nodes' order."""
    _sweep(a, bands, sources, blocks, b, x, first, end, np.bool_(False))


@kernel
def _sweep(
    a: Numbers, bands: Ints, sources: Ints, blocks: Numbers, b: Numbers, x: Numbers, first: int, end: int, up: np.bool_
) -> None:
    """In each line, all that does not depend on the node just relaxed comes first, since that vectorises."""
    lines, _, length = a.shape
    margin = (x.shape[1] - lines * length) // 2
    fields = len(x)
    terms, counts = np.empty((fields, a.shape[1], 2), np.intp), np.empty(fields, np.intp)
    rest, zeros = np.empty((fields, length), x.dtype), np.zeros(length, x.dtype)
    own = np.intp(NO_NODE if up else NODE_BEFORE)
    for count in range(end - first):
        line = first + count if up else end - 1 - count
        start = margin + line * length
        _list_couplings(a, bands, sources, margin, line, first, line if up else first, up, own, terms, counts)
        for p in range(fields):
            sum_products(rest, p * length, b, p * x.shape[1] + start, -1.0, a, x, terms[p, : counts[p]], length)
        for p in range(fields):  # x = D^-1 rest
            for q in range(fields):
                terms[p, q, 0] = (((line * blocks.shape[1] + INVERSE) * fields + p) * fields + q) * length
                terms[p, q, 1] = q * length
            sum_products(x, p * x.shape[1] + start, zeros, 0, 1.0, blocks, rest, terms[p, :fields], length)
        _relax_line(blocks[line, SCALED_BEFORE if up else SCALED_AFTER], x, start, up)


@kernel
def _relax_line(scaled: Numbers, x: Numbers, start: int, up: np.bool_) -> None:
    """The recurrence x[i] -= scaled[i] x[the node just relaxed], for the line at `start`."""
    fields, _, length = scaled.shape
    step = 1 if up else -1
    first = 0 if up else length - 1
    if fields == 3:  # a salt and its potential: the recurrence stays in registers
        x0 = x1 = x2 = x[0, 0]  # a zero of the margin
        for count in range(length):
            k = np.uintp(first + step * count)
            at = np.uintp(start) + k
            x0, x1, x2 = (
                (x[0, at] - scaled[0, 0, k] * x0) - (scaled[0, 1, k] * x1 + scaled[0, 2, k] * x2),
                (x[1, at] - scaled[1, 0, k] * x0) - (scaled[1, 1, k] * x1 + scaled[1, 2, k] * x2),
                (x[2, at] - scaled[2, 0, k] * x0) - (scaled[2, 1, k] * x1 + scaled[2, 2, k] * x2),
            )
            x[0, at], x[1, at], x[2, at] = x0, x1, x2
        return
    for count in range(1, length):
        k = np.uintp(first + step * count)
        at = np.uintp(start) + k
        previous = np.uintp(start + first + step * (count - 1))
        for p in range(fields):
            value = x[p, at]
            for q in range(fields):
                value -= scaled[p, q, k] * x[q, previous]
            x[p, at] = value
