"""Compiled Scharfetter-Gummel fluxes. From node i to node j, with x = z (Phi_j - Phi_i):

flux = w (Bern(x) n_i - Bern(-x) n_j),    Bern(x) = x / (exp(x) - 1).
"""

import math

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.compiled import kernel
from ghostfem.linalg.stencil import CENTRE, EAST, NORTH, SOUTH, WEST

# Below this, the series is exact to round-off, and the closed form is not.
_SERIES_RANGE = 0.25


@kernel
def bernoulli(x: float) -> tuple[float, float, float, float]:
    """Bern(x), Bern(-x), Bern'(x) and Bern'(-x), for any finite x."""
    y = abs(x)
    if y < _SERIES_RANGE:
        s = x * x
        even = 1 + s * (1 / 12 + s * (-1 / 720 + s * (1 / 30240 + s * (-1 / 1209600 + s * (1 / 47900160)))))
        odd = x * (1 / 6 + s * (-1 / 180 + s * (1 / 5040 + s * (-1 / 151200 + s * (1 / 4790016)))))
        return even - x / 2, even + x / 2, odd - 0.5, -odd - 0.5
    decay = math.exp(-y) if y < 700 else 0.0
    small = y * decay / (1 - decay)
    slope = (decay - small) / (1 - decay)
    if x > 0:
        return small, small + y, slope, -1 - slope
    return small + y, small, -1 - slope, slope


@kernel
def bernoulli_table(x: Floats) -> Floats:
    """(4, len(x)): `bernoulli` at each x."""
    table = np.empty((4, len(x)))
    for i in range(len(x)):
        table[0, i], table[1, i], table[2, i], table[3, i] = bernoulli(x[i])
    return table


@kernel
def edge_fluxes(
    stiffness: Floats,
    factor: float,
    z: float,
    n: Floats,
    unit: Floats,
    potential: Floats,
    outflux: Floats,
    by_density: Floats,
    by_potential: Floats,
    first: int,
    end: int,
) -> None:
    """Each node's outflux in rows from `first` to `end`, for edge weights -factor * stiffness, and the
    five-point stencils of its derivatives by n / unit and by the potential."""
    ny, nx = n.shape
    # For each edge: its flux, and that flux's derivatives by n_i, by n_j and by Phi_j.
    below, above, across = np.zeros((4, nx)), np.zeros((4, nx)), np.zeros((4, nx + 1))
    for j in range(max(first - 1, 0), end):
        below, above = above, below
        if j + 1 < ny:
            _edges(stiffness[NORTH, j], factor, z, n[j], n[j + 1], potential[j], potential[j + 1], above, np.intp(0))
        else:
            above.fill(0.0)
        if j < first:
            continue
        _edges(stiffness[EAST, j], factor, z, n[j], n[j, 1:], potential[j], potential[j, 1:], across, np.intp(1))
        for i in range(nx):
            outflux[j, i] = (across[0, i + 1] - across[0, i]) + (above[0, i] - below[0, i])
        for i in range(nx):
            by_density[CENTRE, j, i] = (across[1, i + 1] - across[2, i] + above[1, i] - below[2, i]) * unit[j, i]
            by_density[SOUTH, j, i] = -below[1, i] * unit[max(j - 1, 0), i]
            by_density[NORTH, j, i] = above[2, i] * unit[min(j + 1, ny - 1), i]
        by_density[WEST, j, 0] = by_density[EAST, j, nx - 1] = 0.0
        for i in range(nx - 1):
            by_density[WEST, j, i + 1] = -across[1, i + 1] * unit[j, i]
            by_density[EAST, j, i] = across[2, i + 1] * unit[j, i + 1]
        for i in range(nx):
            by_potential[CENTRE, j, i] = -(across[3, i] + across[3, i + 1] + below[3, i] + above[3, i])
            by_potential[WEST, j, i], by_potential[EAST, j, i] = across[3, i], across[3, i + 1]
            by_potential[SOUTH, j, i], by_potential[NORTH, j, i] = below[3, i], above[3, i]


@kernel
def _edges(
    stiffness: Floats,
    factor: float,
    z: float,
    n_from: Floats,
    n_to: Floats,
    potential_from: Floats,
    potential_to: Floats,
    out: Floats,
    shift: np.intp,
) -> None:
    for i in range(len(n_to)):
        weight, at = -factor * stiffness[i], np.uintp(i + shift)
        forward, backward, forward_slope, backward_slope = bernoulli(z * (potential_to[i] - potential_from[i]))
        out[0, at] = weight * (forward * n_from[i] - backward * n_to[i])
        out[1, at], out[2, at] = weight * forward, -weight * backward
        out[3, at] = z * weight * (forward_slope * n_from[i] + backward_slope * n_to[i])
