"""Gives ghost nodes the values that continue a field from the liquid, whatever the field is inside the solid."""

from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.linalg.stencil import neighbour_steps

_HALVINGS = 20
_PROBE = 0.01  # the distance between samples next to the wall, as a share of the way from liquid to ghost node
_SMALL_JUMP = 1e-4  # relative to the value at the wall


class Continuation:
    """Each ghost node is looked at along the line from its nearest liquid neighbour."""

    def __init__(self, cut: CutGrid) -> None:
        self.ghosts = np.flatnonzero(cut.ghost)
        around = cut.surroundings
        start = around.grid.points[_liquid_neighbours(around, cut.own(np.arange(around.grid.size))[self.ghosts])]
        line = cut.grid.points[self.ghosts] - start
        wall = np.zeros(len(line))  # the last place known to be liquid, as a share of the line
        for halving in range(_HALVINGS):
            further = wall + 0.5 ** (halving + 1)
            wall = np.where(cut.region(start + further[:, None] * line) < 0, further, wall)
        self._wall = np.maximum(wall - 0.5**_HALVINGS, 0)
        self._probe = np.minimum(_PROBE, self._wall / 2)
        places = [0 * wall, self._wall - 2 * self._probe, self._wall - self._probe, self._wall, 1 + 0 * wall]
        self._points = start + np.array(places)[..., None] * line

    def __call__(self, field: Callable[[Floats], Floats]) -> Floats:
        """The field's own value at each ghost node where it goes on smoothly, and else an extrapolation."""
        inner, second, first, at_wall, at_ghost = field(self._points)
        beyond = 1 - self._wall
        with np.errstate(all="ignore"):
            linear = np.nan_to_num((at_wall - first) / self._probe * beyond)
            quadratic = np.nan_to_num((at_wall - 2 * first + second) / self._probe**2 * beyond**2 / 2)
            secant = np.nan_to_num((at_wall - inner) / self._wall * beyond)
            # Of the two slopes take the gentler, in case the field has a jump or an infinite slope in the liquid.
            change = np.where(np.abs(secant) < np.abs(linear), secant, linear) * (secant * linear > 0)
            expected = at_wall + change
            slack = 3 * np.abs(quadratic) + np.abs(change) / 2 + _SMALL_JUMP * np.abs(at_wall)
            is_smooth = np.abs(at_ghost - expected) <= slack
        return np.where(is_smooth, at_ghost, np.where(np.isfinite(expected), expected, inner))


def _liquid_neighbours(cut: CutGrid, ghosts: Ints) -> Ints:
    """For each ghost node, the nearest liquid node that shares a cell with it."""
    grid = cut.grid
    index = np.stack(np.unravel_index(ghosts, grid.shape), axis=-1)
    around = index[:, None] + neighbour_steps(grid.dimension)
    neighbours = np.ravel_multi_index(tuple(np.moveaxis(around, -1, 0)), grid.shape, mode="clip")
    distances = np.linalg.norm(grid.points[neighbours] - grid.points[ghosts, None], axis=-1)
    nearest = np.where(cut.liquid[neighbours], distances, np.inf).argmin(axis=1)
    return neighbours[np.arange(len(ghosts)), nearest]
