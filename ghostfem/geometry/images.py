"""An image or a stack in its place in the box: its level set, and the grid's nodes as its pores need them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.domain import Domain
from ghostfem.case.shapes import Image
from ghostfem.errors import at_key
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.voxels import SmoothedImage, Window, as_stack

_ROUND_OFF = 1e-6  # of a voxel
_BLUR_REACH = 4  # widths
_POINTS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class PlacedImage:
    """`low` is the image's lowest corner, and `voxel` a voxel's lengths, both along x, y and z.

    `smooth` gives the smoothed image on first use. That begins at the slice `first`, if it is one rank's part.
    """

    shape: Image
    key: str
    smooth: Callable[[], SmoothedImage]
    low: Floats
    voxel: Floats
    is_container: bool
    first: int = 0

    @staticmethod
    def of(domain: Domain, name: str) -> "PlacedImage":
        shape = domain.shapes[name]
        assert isinstance(shape, Image)
        low, high = np.transpose(shape.ranges(domain.box))
        voxel = (high - low) / shape.pixel_counts(domain.dimension)[::-1]
        is_container = name == "container"
        aspect = tuple(voxel[::-1] / voxel.min()) if domain.dimension == 2 else (1.0, 1.0, 1.0)
        smooth = partial(_smoothed, shape, is_container, aspect)
        return PlacedImage(shape, domain.key_of(name), smooth, low, voxel, is_container)

    @cached_property
    def smoothed(self) -> SmoothedImage:
        return self.smooth()

    def about(self, slab: Grid, wide: Grid, halo: int) -> "PlacedImage":
        """Only the slices that a wider slab about a rank's own meets, and a `halo` beyond the blur's reach."""
        slices, smoothing = self.shape.pixel_counts(3)[0], self.shape.smoothing
        planes = np.r_[slab.lines[2][[0, -1]], wide.lines[2][[0, -1]]]
        start, stop, low, high = np.clip((planes - self.low[2]) / self.voxel[2], 0, slices).astype(int).tolist()
        own = range(0 if slab.reaches(2, 0) else start, slices if slab.reaches(2, 1) else stop)
        margin = halo + math.ceil(_BLUR_REACH * smoothing)
        first, end = max(min(low, own.start) - margin, 0), max(high, own.stop) + margin
        with at_key(self.key):
            dark = self.shape.dark_slices(slice(first, end))
        if not (slab.ranks.any(dark.any()) and slab.ranks.any(not dark.all())):
            with at_key(self.key):
                self.shape.dark(3)  # which refuses labels or a threshold that part nothing
        is_solid = dark != (self.shape.invert != self.is_container)
        smoothed = SmoothedImage.of(is_solid, smoothing, np.ones(3), Window(slices, first, own, slab.ranks))
        return replace(self, smooth=lambda: smoothed, first=first)

    def level_set(self, points: Floats) -> Floats:
        """Negative inside the shape, which runs on beyond the image's edges."""
        flat = points.reshape(-1, len(self.low))
        values = np.empty(len(flat))
        for start in range(0, len(flat), _POINTS_AT_ONCE):
            some = slice(start, start + _POINTS_AT_ONCE)
            places = ((flat[some] - self.low) / self.voxel).T[::-1]
            places[0] -= self.first
            values[some] = self.smoothed(places)
        return self.voxel.min() * (1 if self.is_container else -1) * values.reshape(points.shape[:-1])

    def within(self, grid: Grid) -> tuple[Bools, list[Floats]]:
        """The liquid voxels (z, y, x) in a grid's box, and the grid's lines along those axes, counted in voxels.

        Where the image ends inside the box, one more layer of voxels stands for all that lies beyond it.
        """
        is_liquid = self.smoothed.is_liquid
        lines: list[Floats] = []
        parts = []
        for along, low, voxel, count in zip(
            grid.lines[::-1], self.low[::-1], self.voxel[::-1], is_liquid.shape, strict=True
        ):
            places = (along - low) / voxel - (0 if lines else self.first)
            first = int(np.clip(np.floor(places[0] + _ROUND_OFF), -1, count))
            end = int(np.clip(np.ceil(places[-1] - _ROUND_OFF), first + 1, count + 1))
            lines.append(places - first)
            parts.append(slice(first + 1, end + 1))
        framed = np.pad(is_liquid, 1, constant_values=not self.is_container)
        return np.ascontiguousarray(as_stack(framed[tuple(parts)])), [np.full(1, 0.5)] * (3 - len(lines)) + lines

    def followed(self, grid: Grid, sign: np.ndarray, level: Floats) -> np.ndarray:
        """The nodes' signs, changed so that the grid joins the pores as the voxels do."""
        from ghostfem.geometry.pore_nodes import follow_pores

        is_liquid, (z, y, x) = self.within(grid)
        changed = sign.copy()
        in_voxels = as_stack(level.reshape(grid.shape)) / self.voxel.min()
        cell = max(np.median(widths) / voxel for widths, voxel in zip(grid.whole.widths, self.voxel, strict=True))
        follow_pores(as_stack(changed.reshape(grid.shape)), in_voxels, is_liquid, (z, y, x), float(cell))
        return changed

    def liquid_cells(self, grid: Grid) -> Bools:
        """The cells whose centres lie in liquid voxels."""
        is_liquid, lines = self.within(grid)
        centres = [(along[:-1] + along[1:]) / 2 if len(along) > 1 else along for along in lines]
        voxels = (
            np.clip(along, 0, count - 1).astype(int) for along, count in zip(centres, is_liquid.shape, strict=True)
        )
        return is_liquid[np.ix_(*voxels)].reshape(grid.cell_shape)


# Each grid of a case, and each look at its solution, asks for these again.
@lru_cache(maxsize=2)
def _smoothed(shape: Image, is_container: bool, aspect: tuple[float, ...]) -> SmoothedImage:
    is_solid = shape.dark(len(aspect)) != (shape.invert != is_container)
    return SmoothedImage.of(is_solid, shape.smoothing, np.array(aspect))
