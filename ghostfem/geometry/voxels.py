"""Turns a stack of voxels into smooth walls, without shrinking its grains or closing its necks."""

from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ghostfem.arrays import Bools

Levels = NDArray[np.float32]

# The variance, in voxels squared, that a voxel's own width, the mean about a corner and interpolation add to a blur.
_INHERENT_VARIANCE = 0.5
# On the scale from -1 in the liquid to 1 in the solid:
_THIN_LEVEL = 0.6  # what a voxel of a sheet or a thread keeps, which is about what its neighbours have
_OPEN_LEVEL = 0.04  # a corner with less than this lies all but on the wall
_NECK_GAIN = 3.0  # gives a neck that is one voxel wide about the area of one voxel


def levels_at_corners(is_solid: Bools, smoothing: float) -> Levels:
    """A level set at the voxels' corners, positive in the solid. `smoothing` is the blur's width in voxels.

    A blur of variance s^2 moves a wall by s^2 times its mean curvature. Taking away s^2 / 2 times the Laplacian undoes
    that, and leaves the steps smoothed.
    """
    from scipy import ndimage

    signs = np.where(is_solid, np.float32(1), np.float32(-1))
    levels = signs
    if smoothing:
        levels = ndimage.gaussian_filter(signs, smoothing)
        levels -= (smoothing**2 + _INHERENT_VARIANCE) / 2 * ndimage.laplace(levels)
        is_thin = _is_thin(is_solid) | _is_thin(~is_solid)
        levels[is_thin] = signs[is_thin] * np.maximum(signs[is_thin] * levels[is_thin], _THIN_LEVEL)
    levels = np.pad(levels, 1, mode="edge")
    for axis in range(3):
        levels = np.add(*_pair(levels, axis)) / 2
    levels[np.abs(levels) < 1e-6] = 0  # a flat wall lies on the voxels' faces exactly
    _open_necks(levels, ~is_solid)
    return levels


def _pair(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of all entries but the last along an axis, and of all but the first."""
    before = (slice(None),) * axis
    return values[(*before, slice(-1))], values[(*before, slice(1, None))]


def _is_thin(phase: Bools) -> Bools:
    """The voxels of a phase that lie in no block of 2 x 2 x 2 of it. The stack's sides count as mirrors."""
    blocks = np.pad(phase, 1, mode="edge")
    for combine, axis in product((np.logical_and, np.logical_or), range(3)):
        blocks = combine(*_pair(blocks, axis))
    return phase & ~blocks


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
