"""Cuts one rank's slab, so that its walls are those of the whole grid."""

from copy import copy

import numpy as np

from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region
from ghostfem.geometry.slab import Slab

# The layers of cells beyond a slab that are looked at, and the slices of a stack that are smoothed beyond those.
_HALO_CELLS, _HALO_SLICES = 6, 12


def cut_of(grid: Grid, region: Region) -> CutGrid:
    return SlabCut(grid, region) if isinstance(grid, Slab) else CutGrid(grid, region)


class SlabCut(CutGrid):
    """Keeping an image's pores changes voxels and nodes one after another, so its effects have no fixed reach.

    The halo is therefore doubled until all neighbours agree on the nodes and the crossings where they meet.
    """

    def __init__(self, grid: Slab, region: Region) -> None:
        self.grid, plane, factor = grid, grid.strides[2], 1
        while True:
            wide = grid.widened(factor * _HALO_CELLS)
            self.region = region.about(grid, wide, factor * _HALO_SLICES)
            self._wide = around = CutGrid(wide, self.region)
            self._start = (grid.first_plane - wide.first_plane) * plane
            if not grid.ranks.any(self._differs_from_the_slab_below()):
                break
            factor *= 2
        self.sign, self.snapped, self.dried = (self.own(one) for one in (around.sign, around.snapped, around.dried))
        self.crossings = [
            along[self._start : self._start + grid.size - stride]
            for along, stride in zip(around.crossings, grid.strides, strict=True)
        ]
        vars(self)["level"] = self.own(around.level)
        layers = slice(self._start // plane, self._start // plane + grid.cell_shape[0])
        self.wet, self.whole = around.wet[layers], around.whole[layers]
        around.forget()

    def _differs_from_the_slab_below(self) -> bool:
        plane, around = self.grid.strides[2], self._wide

        def about(first: int) -> np.ndarray:
            """The signs in a plane and in those beside it, and the crossings in that plane."""
            signs = around.sign[max(first - plane, 0) : first + 2 * plane]
            return np.concatenate([signs, *(along[first : first + plane] for along in around.crossings[:2])])

        lowest = about(self._start)
        below = self.grid.ranks.swap(lowest, about(self._start + self.grid.size - plane))[0]
        return below is not None and not np.allclose(below, lowest, rtol=0, atol=1e-12, equal_nan=True)

    def wider_alone(self) -> CutGrid:
        """The `surroundings` as a grid of their own, which takes no sums over ranks."""
        wide, cut = self._wide.grid, copy(self._wide)
        cut.grid = Grid(wide.domain, wide.lines, wide.axes)
        return cut

    @property
    def surroundings(self) -> CutGrid:
        return self._wide

    def own(self, nodal: np.ndarray) -> np.ndarray:
        return nodal[self._start : self._start + self.grid.size]
