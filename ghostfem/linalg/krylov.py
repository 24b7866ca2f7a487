"""GMRES with left preconditioning, so that with a good preconditioner its residual is the error itself."""

import math
from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats

# While each iteration cuts the residual to this share or less, the residual is a good estimate of the error.
_FAST = 0.2


def gmres_cycle(
    operator: Callable[[Floats], Floats], start: Floats, metric: Floats, target: float, basis: Floats
) -> tuple[Floats, float, int]:
    """Minimise |start - operator(x)|, where |v|^2 = sum(metric * v^2), until it is below `target`.

    `basis` is work space, with one row more than the iterations allowed.
    Returns x, the estimate of its error, and the iterations taken.
    """
    hessenberg = np.zeros((len(basis), len(basis) - 1))
    weighted = metric * start
    first = size = error = math.sqrt(start @ weighted)
    np.multiply(start, 1 / size, out=basis[0])
    # The residual is a multiple of the Hessenberg matrix's left null vector, which grows by an entry an iteration.
    null, count, rate = np.ones(len(basis)), 0, 1.0
    while count < len(basis) - 1 and size > 0 and error * (rate if rate < _FAST else 1) > target:
        vector = operator(basis[count])
        # The operator is near the identity; taking that part out first keeps one Gram-Schmidt pass accurate.
        vector -= basis[count]
        column = hessenberg[: count + 2, count]
        count += 1
        column[:-1] = basis[:count] @ np.multiply(metric, vector, out=weighted)
        vector -= np.dot(column[:-1], basis[:count], out=weighted)
        size = math.sqrt(vector @ np.multiply(metric, vector, out=weighted))
        column[-2:] += 1, size
        if not math.isfinite(size):
            return np.zeros_like(start), math.inf, count
        np.multiply(vector, 1 / size if size else 0, out=basis[count])
        null[count] = -(null[:count] @ column[:-1]) / (size or 1e-100)
        error, earlier = first / math.hypot(*null[: count + 1]), error
        rate = max(error / earlier, (error / first) ** (1 / count))
    matrix, wanted = hessenberg[: count + 1, :count], np.r_[first, np.zeros(count)]
    factors = np.r_[np.linalg.lstsq(matrix, wanted, rcond=1e-30)[0], 0]
    if rate < _FAST:  # adding the residual is one more iteration, for free
        factors += wanted - matrix @ factors[:-1]
        error *= rate
    return factors @ basis[: count + 1], error, count
