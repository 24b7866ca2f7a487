"""Compiled grid transfers, Galerkin products, and the banded solve on the coarsest grid.

Vectors are laid out as in `kernels`. Along x, `kept`, `before` and `after` are an `AxisCoarsening`'s. Across the
lines, `terms` and `weights` are a `Coupling`'s.
"""

import numpy as np

from ghostfem.arrays import Floats, Ints, Numbers
from ghostfem.linalg.coarsening import COARSE_LINE, COARSE_NEIGHBOUR, FINE_LINE, FINE_NEIGHBOUR
from ghostfem.linalg.compiled import kernel
from ghostfem.linalg.kernels import EMPTY
from ghostfem.linalg.stencil import FIRST_PLANE, WIDTH

_ONE, _TWO = np.uintp(1), np.uintp(2)


@kernel
def restrict(
    fine: Numbers, coarse: Numbers, kept: Ints, before: Floats, after: Floats, terms: Ints, weights: Floats
) -> None:
    """coarse = P' fine."""
    length, coarse_length = kept[-1] + 1, len(kept)
    margin = (fine.shape[1] - (terms[-1, FINE_LINE] + 1) * length) // 2
    coarse_margin = (coarse.shape[1] - (terms[-1, COARSE_LINE] + 1) * coarse_length) // 2
    total = np.zeros(length + 2, fine.dtype)
    for p in range(len(fine)):
        for term in range(len(terms)):
            start = np.uintp(margin + terms[term, FINE_LINE] * length)
            weight = weights[term]
            for i in range(length):
                total[i + 1] += weight * fine[p, start + np.uintp(i)]
            line = terms[term, COARSE_LINE]
            if term + 1 < len(terms) and terms[term + 1, COARSE_LINE] == line:
                continue
            start = np.uintp(coarse_margin + line * coarse_length)
            for i in range(coarse_length):
                at = np.uintp(kept[i])
                coarse[p, start + np.uintp(i)] = before[i] * total[at] + total[at + _ONE] + after[i] * total[at + _TWO]
            total.fill(0.0)


@kernel
def prolong(
    coarse: Numbers, fine: Numbers, kept: Ints, before: Floats, after: Floats, terms: Ints, weights: Floats
) -> None:
    """fine += P coarse."""
    length, coarse_length = kept[-1] + 1, len(kept)
    margin = (fine.shape[1] - (terms[-1, FINE_LINE] + 1) * length) // 2
    coarse_margin = (coarse.shape[1] - (terms[-1, COARSE_LINE] + 1) * coarse_length) // 2
    values = np.zeros(length + 2, fine.dtype)
    for p in range(len(fine)):
        for term in range(len(terms)):
            line = terms[term, COARSE_LINE]
            if term == 0 or terms[term - 1, COARSE_LINE] != line:
                start = np.uintp(coarse_margin + line * coarse_length)
                for i in range(coarse_length):
                    at = np.uintp(kept[i])
                    value = coarse[p, start + np.uintp(i)]
                    following = coarse[p, start + np.uintp(i) + _ONE]
                    values[at + _ONE] = value
                    # Where no node was removed, the next turn writes over this.
                    values[at + _TWO] = after[i] * value + (1 - after[i]) * following
            start = np.uintp(margin + terms[term, FINE_LINE] * length)
            weight = weights[term]
            for i in range(length):
                fine[p, start + np.uintp(i)] += weight * values[i + 1]


@kernel
def galerkin_product(
    fine: Numbers,
    bands: Ints,
    band_at: Ints,
    sources: Ints,
    coarse: Numbers,
    kept: Ints,
    before: Floats,
    after: Floats,
    terms: Ints,
    weights: Floats,
    starts: Ints,
    first: int,
    end: int,
) -> None:
    """coarse = P' fine P in the coarse lines from `first` to `end`: across the lines first, and then along x.

    The coarse stencil is full. The terms of a coarse line begin at starts[line].
    """
    pairs, neighbours = band_at.shape
    length = fine.shape[2]
    half = np.empty((neighbours, 3, length + 2), fine.dtype)
    for line in range(first, end):
        count = starts[line + 1] - starts[line]
        for pair in range(pairs):
            repeats = line > first and count == starts[line] - starts[line - 1]
            for term in range(starts[line], starts[line + 1]):
                if not repeats:
                    break
                earlier = term - count
                repeats &= weights[term] == weights[earlier]
                repeats &= terms[term, COARSE_NEIGHBOUR] == terms[earlier, COARSE_NEIGHBOUR]
                repeats &= terms[term, FINE_NEIGHBOUR] == terms[earlier, FINE_NEIGHBOUR]
                band = band_at[pair, terms[term, FINE_NEIGHBOUR]]
                if band >= 0:
                    repeats &= sources[terms[term, FINE_LINE], band] == sources[terms[earlier, FINE_LINE], band]
            if repeats:
                for plane in range(3 * neighbours * pair, 3 * neighbours * (pair + 1)):
                    for i in range(len(kept)):
                        coarse[line, plane, i] = coarse[line - 1, plane, i]
                continue

            half.fill(0.0)
            for term in range(starts[line], starts[line + 1]):
                band = band_at[pair, terms[term, FINE_NEIGHBOUR]]
                source = sources[terms[term, FINE_LINE], band] if band >= 0 else EMPTY
                if source == EMPTY:
                    continue
                neighbour, weight = terms[term, COARSE_NEIGHBOUR], weights[term]
                for k in range(bands[band, WIDTH]):
                    plane = bands[band, FIRST_PLANE] + k
                    side = k if bands[band, WIDTH] == 3 else 1
                    for i in range(length):
                        half[neighbour, side, i + 1] += weight * fine[source, plane, i]

            for n in range(neighbours):
                plane = 3 * (neighbours * pair + n)
                for i in range(len(kept)):
                    left = np.uintp(kept[i])
                    here, right = left + _ONE, left + _TWO
                    # The coarse row's couplings to the fine nodes before it and after it.
                    to_left = half[n, 0, here] + before[i] * half[n, 1, left]
                    to_right = half[n, 2, here] + after[i] * half[n, 1, right]
                    coarse[line, plane, i] = (1 - before[i]) * to_left + before[i] * half[n, 0, left]
                    coarse[line, plane + 2, i] = (1 - after[i]) * to_right + after[i] * half[n, 2, right]
                    coarse[line, plane + 1, i] = (
                        half[n, 1, here]
                        + before[i] * (to_left + half[n, 2, left])
                        + after[i] * (to_right + half[n, 0, right])
                    )


@kernel
def factor_banded(band: Numbers) -> None:
    """LU with no pivoting, in place, of band[row, width + column - row]. The diagonal gets each pivot's reciprocal."""
    size, width = band.shape[0], band.shape[1] // 2
    upper = np.empty(width, band.dtype)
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
def solve_banded(band: Numbers, places: Ints, b: Numbers, x: Numbers) -> None:
    """Solve with the factors. Row k of the band is the entry places[k] of the flattened vectors b and x."""
    size, width = band.shape[0], band.shape[1] // 2
    work = np.zeros(size + 2 * width, band.dtype)
    for row in range(size):
        work[width + row] = b[places[row]] - np.dot(band[row, :width], work[row : row + width])
    for row in range(size - 1, -1, -1):
        known = np.dot(band[row, width + 1 :], work[width + row + 1 : 2 * width + row + 1])
        work[width + row] = (work[width + row] - known) * band[row, width]
        x[places[row]] = work[width + row]
