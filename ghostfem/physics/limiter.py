"""Makes Scharfetter and Gummel's flux second order where drift outweighs diffusion.

Above a cell Peclet number x of 2, that flux carries the density of the upwind node, and smears whatever moves. A factor
on the edge's conductance moves the carried density C to the middle of the edge:

    factor = 1 - sign(x) (1/2 - 1/|x|) slope(C) / C,        C = -flux / (conductance x).

The slope is van Leer's limited difference of C between the edges before and after. The factor is positive, so the
M-matrix, Boltzmann's equilibria and the decay of the free energy all stay. It is 1 for |x| <= 2.
"""

from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.physics.scharfetter_gummel import bernoulli

STEEP = 2.0  # the cell Peclet number up to which the factor is 1
_LEAST_FACTOR = 0.1
_GREATEST_FACTOR = 2.0
# C has no limit where the drift vanishes. The limiter then takes its slope from the other side.
_SMALLEST_RISE = 1e-3


class DriftLimiter:
    """For the edges along one axis. It leaves alone those that a wall cuts.

    The first or last edge of a row takes the slope of its one neighbour.
    """

    def __init__(self, geometry: ControlVolumes, edges: Edges) -> None:
        self._geometry = geometry
        self._edges = edges
        self._stride = edges.stride

    @cached_property
    def _slope_from(self) -> np.ndarray:
        """For each edge, the one whose slope it takes, or -1."""
        edges, stride, liquid = self._edges, self._stride, self._geometry.cut.liquid
        is_whole = self._extended(edges.start(liquid) & edges.end(liquid) & (edges.weights > 0))[0]
        is_inner = np.zeros_like(is_whole)
        is_inner[stride:-stride] = is_whole[: -2 * stride] & is_whole[stride:-stride] & is_whole[2 * stride :]
        inner = np.flatnonzero(is_inner)
        slope_from = np.full(len(is_whole), -1, np.int32)
        for shift in (-stride, stride, 0):
            slope_from[inner + shift] = inner
        return slope_from

    def factors(self, density: Floats, rise: Floats) -> Floats | None:
        """One for each edge, or None if all are 1. `rise` is that of `scharfetter_gummel`."""
        grid, own_rise = self._geometry.grid, rise
        rise, own = self._extended(rise)
        chosen = np.flatnonzero((np.abs(rise) > STEEP) & (self._slope_from >= 0))
        if not grid.ranks.any(len(chosen)):
            return None
        carried = self._extended(self._carried(density, own_rise))[0]
        middle = self._slope_from[chosen]
        lengths = self._extended(grid.edge_lengths(self._edges.axis))[0]
        before = self._gradient(carried, lengths, middle - self._stride)
        after = self._gradient(carried, lengths, middle)
        here = carried[chosen]
        is_monotone = (np.sign(before) * np.sign(after) > 0) & (here != 0)
        with np.errstate(all="ignore"):
            relative_slope = np.where(is_monotone, 2 * lengths[chosen] / (here / before + here / after), 0)
        shift = np.copysign(0.5, rise[chosen]) - 1 / rise[chosen]
        factors = np.ones(len(rise))
        factors[chosen] = np.clip(1 - shift * relative_slope, _LEAST_FACTOR, _GREATEST_FACTOR)
        return factors[own]

    def _extended(self, along_edges: np.ndarray) -> tuple[np.ndarray, slice]:
        return self._geometry.grid.extended(along_edges, self._edges.axis)

    def _gradient(self, carried: Floats, lengths: Floats, edges: Ints) -> Floats:
        """From the middles of these edges to those of the next."""
        following = edges + self._stride
        return 2 * (carried[following] - carried[edges]) / (lengths[edges] + lengths[following])

    def _carried(self, density: Floats, rise: Floats) -> Floats:
        start, end = density[: -self._stride], density[self._stride :]
        size = np.maximum(np.abs(rise), _SMALLEST_RISE)
        upwind = np.where(rise > 0, end, start)
        downwind = np.where(rise > 0, start, end)
        return upwind + bernoulli(size) / size * (upwind - downwind)
