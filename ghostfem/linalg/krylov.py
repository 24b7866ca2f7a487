"""GMRES with left preconditioning, so that with a good preconditioner its residual is the error itself."""

import math
from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats


def gmres_cycle(
    operator: Callable[[Floats], Floats], start: Floats, metric: Floats, target: float, basis: Floats
) -> tuple[Floats, float, int]:
    """Minimise |start - operator(x)|, where |v|^2 = sum(metric * v^2), until it is below `target`.

    `basis` is work space with a row for each iteration allowed. Returns x, that norm, and the iterations taken.
    """
    size = math.sqrt(start @ (metric * start))
    triangle = np.zeros((len(basis), len(basis)))
    rotations: list[tuple[float, float]] = []
    remainder = [size]
    vector, count = start, 0
    while count < len(basis) and size > 0 and abs(remainder[-1]) > target:
        np.multiply(vector, 1 / size, out=basis[count])
        vector = operator(basis[count])
        count += 1
        # The operator is near the identity; taking that part out first keeps one Gram-Schmidt pass accurate.
        vector -= basis[count - 1]
        overlaps = basis[:count] @ (metric * vector)
        vector -= overlaps @ basis[:count]
        size = math.sqrt(vector @ (metric * vector))
        column = overlaps.tolist()
        column[-1] += 1
        for k, (cos, sin) in enumerate(rotations):
            column[k], column[k + 1] = cos * column[k] + sin * column[k + 1], cos * column[k + 1] - sin * column[k]
        length = math.hypot(column[-1], size)
        if not 0 < length < math.inf:
            return np.zeros_like(start), math.inf, count
        cos, sin = column[-1] / length, size / length
        rotations.append((cos, sin))
        triangle[:count, count - 1] = [*column[:-1], length]
        remainder[-1:] = cos * remainder[-1], -sin * remainder[-1]
    factors = np.array(remainder[:count])
    for k in reversed(range(count)):
        factors[k] = (factors[k] - triangle[k, k + 1 : count] @ factors[k + 1 :]) / triangle[k, k]
    return factors @ basis[:count], abs(remainder[-1]), count
