"""Makes Scharfetter and Gummel's flux second order where drift outweighs diffusion.

Above a cell Peclet number x of 2, that flux carries the density of the upwind node, and smears whatever moves. A factor
on the edge's conductance moves the carried density C to the middle of the edge:

    factor = 1 - sign(x) (1/2 - 1/|x|) slope(C) / C,        C = -flux / (conductance x).

The slope is van Leer's limited difference of C between the edges before and after. The factor is positive, so the
M-matrix, Boltzmann's equilibria and the decay of the free energy all stay. It is 1 for |x| <= 2.
"""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.physics.scharfetter_gummel import bernoulli

_LEAST_FACTOR = 0.1
_GREATEST_FACTOR = 2.0
# C has no limit where the drift vanishes. The limiter then takes its slope from the other side.
_SMALLEST_RISE = 1e-3


class DriftLimiter:
    """For the edges along one axis. It leaves alone those that touch a wall or the box, and their neighbours."""

    def __init__(self, geometry: ControlVolumes, edges: Edges) -> None:
        self._stride = stride = edges.stride
        liquid = geometry.cut.liquid
        is_whole = edges.start(liquid) & edges.end(liquid) & (edges.weights > 0)
        self._is_limited = np.zeros_like(is_whole)
        self._is_limited[stride:-stride] = is_whole[: -2 * stride] & is_whole[stride:-stride] & is_whole[2 * stride :]
        self._lengths = geometry.grid.edge_lengths(edges.axis)

    def factors(self, density: Floats, rise: Floats) -> Floats | None:
        """One for each edge, or None if all are 1. `rise` is that of `scharfetter_gummel`."""
        chosen = np.flatnonzero((np.abs(rise) > 2) & self._is_limited)
        if not len(chosen):
            return None
        stride = self._stride
        carried = self._carried(density, rise)
        here = carried[chosen]
        length = self._lengths[chosen]
        before = (here - carried[chosen - stride]) * 2 * length / (length + self._lengths[chosen - stride])
        after = (carried[chosen + stride] - here) * 2 * length / (length + self._lengths[chosen + stride])
        is_monotone = (np.sign(before) * np.sign(after) > 0) & (here != 0)
        with np.errstate(all="ignore"):
            relative_slope = np.where(is_monotone, 2 / (here / before + here / after), 0)
        shift = np.copysign(0.5, rise[chosen]) - 1 / rise[chosen]
        factors = np.ones(len(rise))
        factors[chosen] = np.clip(1 - shift * relative_slope, _LEAST_FACTOR, _GREATEST_FACTOR)
        return factors

    def _carried(self, density: Floats, rise: Floats) -> Floats:
        start, end = density[: -self._stride], density[self._stride :]
        size = np.maximum(np.abs(rise), _SMALLEST_RISE)
        upwind = np.where(rise > 0, end, start)
        downwind = np.where(rise > 0, start, end)
        return upwind + bernoulli(size) / size * (upwind - downwind)
