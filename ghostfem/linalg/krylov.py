"""GMRES with left preconditioning, so that with a good preconditioner its residual is the error itself."""

import math
from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.linalg.compiled import kernel, side_by_side, strips_of

# While each iteration cuts the residual to this share or less, the residual is a good estimate of the error.
_FAST = 0.2
_ENTRIES_A_PART = 100_000  # the fewest that are worth a thread
_CHUNK = 1024  # entries that are worked on together, while they are in the cache


def gmres_cycle(
    operator: Callable[[Numbers], Numbers], start: Numbers, size: float, metric: Floats, target: float, basis: Numbers
) -> tuple[Numbers, float, int]:
    """Minimise |start - operator(x)|, where |v|^2 = sum(metric * |v|^2), until it is below `target`.

    Args:
        size: |start|.
        basis: Work space, with one row more than the iterations allowed.

    Returns:
        x, the estimate of its error, and the iterations taken.
    """
    hessenberg = np.zeros((len(basis), len(basis)), basis.dtype)  # transposed
    np.multiply(start, 1 / size, out=basis[0])
    # The residual is a multiple of the Hessenberg matrix's left null vector, which grows by an entry an iteration.
    null = np.ones(len(basis), basis.dtype)
    error, length, rate = size, size, 1.0
    count = 0
    while count < len(basis) - 1 and length > 0 and error * (rate if rate < _FAST else 1) > target:
        column = hessenberg[count, : count + 2]
        count += 1
        orthogonalise(operator(basis[count - 1]), basis, count, metric, column)
        length = float(column[-1].real)
        if not math.isfinite(length):
            return np.zeros_like(start), math.inf, count
        null[count] = -(null[:count] @ column[:-1]) / (length or 1e-100)
        earlier = error
        error = size / math.hypot(*np.abs(null[: count + 1]))
        rate = max(error / earlier, (error / size) ** (1 / count))
    matrix = hessenberg[:count, : count + 1].T
    wanted = np.r_[size, np.zeros(count)]
    factors = np.r_[np.linalg.lstsq(matrix, wanted, rcond=1e-30)[0], 0]
    if rate < _FAST:  # adding the residual is one more iteration, for free
        factors += wanted - matrix @ factors[:-1]
        error *= rate
    return factors @ basis[: count + 1], error, count


def orthogonalise(vector: Numbers, basis: Numbers, count: int, metric: Floats, column: Numbers) -> None:
    """Write the next basis vector to basis[count], and the `count` + 1 coefficients of `vector` to `column`."""
    parts = strips_of((len(vector), 1), _ENTRIES_A_PART)
    column[:-1] = sum(side_by_side(lambda part: _overlaps(vector, basis, count, metric, *part), parts, len(vector)))
    square = sum(side_by_side(lambda part: _take_out(basis, count, metric, column, *part), parts, len(vector)))
    column[count - 1] += 1
    column[count] = length = math.sqrt(square) if square >= 0 else math.nan
    scale = 1 / length if length > 0 else 0.0
    side_by_side(lambda part: basis[count, slice(*part)].__imul__(scale), parts, len(vector))


@kernel
def _overlaps(vector: Numbers, basis: Numbers, count: int, metric: Floats, first: int, end: int) -> Numbers:
    """Of the new vector with those before it, in the entries from `first` to `end`.

    The operator is near the identity; taking that part out first keeps one Gram-Schmidt pass accurate.
    """
    overlaps = np.zeros(count, basis.dtype)
    weighted = np.empty(_CHUNK, basis.dtype)
    for start in range(first, end, _CHUNK):
        part = slice(start, min(start + _CHUNK, end))
        out, given, latest, weights = basis[count, part], vector[part], basis[count - 1, part], metric[part]
        for i in range(len(out)):
            out[i] = given[i] - latest[i]
            weighted[i] = weights[i] * out[i]
        for k in range(count):
            overlaps[k] += np.vdot(basis[k, part], weighted[: len(out)])
    return overlaps


@kernel
def _take_out(basis: Numbers, count: int, metric: Floats, overlaps: Numbers, first: int, end: int) -> float:
    """Subtract those overlaps from the new vector, and return the square of what is left."""
    weighted = np.empty(_CHUNK, basis.dtype)
    square = 0.0
    for start in range(first, end, _CHUNK):
        part = slice(start, min(start + _CHUNK, end))
        out, weights = basis[count, part], metric[part]
        for k in range(count):
            earlier, overlap = basis[k, part], overlaps[k]
            for i in range(len(out)):
                out[i] -= overlap * earlier[i]
        for i in range(len(out)):
            weighted[i] = weights[i] * out[i]
        square += np.vdot(out, weighted[: len(out)]).real
    return square
