"""Turns a stack of voxels into smooth walls, without shrinking its grains or closing its necks."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ghostfem.arrays import Bools

Levels = NDArray[np.float32]

# The variance, in voxels squared, that a voxel's own width, the mean about a corner and interpolation add to a blur.
_INHERENT_VARIANCE = 0.5
# On the scale from -1 in the liquid to 1 in the solid:
_LARGEST_SHIFT = 0.08  # well below what a sheet of one voxel has
_OPEN_LEVEL = 0.04  # a corner with less than this lies all but on the wall
_NECK_GAIN = 3.0  # gives a neck that is one voxel wide about the area of one voxel
_SAMPLES = 1_000_000


def levels_at_corners(is_solid: Bools, smoothing: float) -> Levels:
    """A level set at the voxels' corners, positive in the solid. `smoothing` is the blur's width in voxels.

    A blur of variance s^2 moves a wall by s^2 times its mean curvature. Taking away s^2 times the Laplacian undoes
    that, and leaves the steps smoothed.
    """
    from scipy import ndimage

    levels: Levels = np.where(is_solid, np.float32(1), np.float32(-1))
    if smoothing:
        levels = ndimage.gaussian_filter(levels, smoothing)
        levels -= (smoothing**2 + _INHERENT_VARIANCE) * ndimage.laplace(levels)
    levels = np.pad(levels, 1, mode="edge")
    for axis in range(3):
        levels = np.add(*_pair(levels, axis)) / 2
    levels[np.abs(levels) < 1e-6] = 0  # a flat wall lies on the voxels' faces exactly
    levels -= _shift_to_keep_volume(levels, is_solid) if smoothing else 0
    _open_necks(levels, ~is_solid)
    return levels


def _pair(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of all entries but the last along an axis, and of all but the first."""
    before = (slice(None),) * axis
    return values[(*before, slice(-1))], values[(*before, slice(1, None))]


def _shift_to_keep_volume(levels: Levels, is_solid: Bools) -> float:
    """The level at which the solid has the volume of its voxels, by sampling. It is 0 unless that is surely wrong."""
    from scipy import ndimage

    places = np.random.default_rng(0).random((3, min(_SAMPLES, 50 * is_solid.size))) * np.c_[list(is_solid.shape)]
    values = ndimage.map_coordinates(levels, places, order=1)
    in_voxels = is_solid[tuple(places.astype(np.intp))]
    gained, lost = ((values > 0) & ~in_voxels).sum(), ((values <= 0) & in_voxels).sum()
    if abs(gained - lost) <= 4 * np.sqrt(gained + lost):
        return 0.0
    return float(np.clip(np.quantile(values, 1 - in_voxels.mean()), -_LARGEST_SHIFT, _LARGEST_SHIFT))


def _open_necks(levels: Levels, is_liquid: Bools) -> None:
    """Give each face between two liquid voxels a liquid corner, so that a grid with a cell for each voxel joins them.

    A neck that would slip between the grid's lines is thus moved onto one of them, by half a voxel.
    """
    opened = []
    for axis in range(3):
        is_passage = np.logical_and(*_pair(np.pad(is_liquid, np.eye(3, dtype=int)[:, [axis]], "edge"), axis))
        first, second = (other for other in range(3) if other != axis)
        at_corners = [corner for half in _pair(levels, first) for corner in _pair(half, second)]
        closed = np.nonzero(is_passage & (reduce(np.minimum, at_corners) > -_OPEN_LEVEL))
        best = np.argmin([corner[closed].round(3) for corner in at_corners], axis=0)
        index = np.array(closed)
        index[[first, second]] += np.array(np.divmod(best, 2))
        opened.append(index)
    chosen = tuple(np.concatenate(opened, axis=1))
    levels[chosen] = -2 * _OPEN_LEVEL - _NECK_GAIN * np.maximum(levels[chosen], 0)
