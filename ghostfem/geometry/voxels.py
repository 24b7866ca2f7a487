"""Turns the pixels of an image, or the voxels of a stack, into smooth walls that keep its pores as they are joined.

A blur rounds off the steps. Where it would join, part, make or end a pore, or erase a sheet or a thread, the voxels are
*kept* as the cubes that they are. Arrays have the axes (z, y, x) or (y, x), and places are counted in voxels.
"""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from ghostfem.arrays import Bools, Floats
from ghostfem.ranks import ALONE, Ranks

Levels = NDArray[np.floating]

# The variance, in voxels squared, that a voxel's own width, the mean about a corner and interpolation add to a blur.
_INHERENT_VARIANCE = 0.5
# On the scale of the levels, which change by about 1 over a voxel at a wall:
_LARGEST_SHIFT = 0.08
_OPEN_LEVEL = 0.05  # liquid with less depth than this is all but closed
_SAFE_LEVEL = 0.5  # a voxel with more depth than this is in no danger
_SAMPLES = 1_000_000
# A thin feature of no more than this many voxels along each of its directions is a step like any other.
_LONGEST_STEP = 3


@dataclass(frozen=True)
class Window:
    """The part of a stack of so many `slices` that one rank smooths, from the `first` on. It answers for its `own`."""

    slices: int
    first: int
    own: range
    ranks: Ranks


@dataclass(frozen=True, eq=False)
class SmoothedImage:
    """Called with places (axes, n), it is positive in the solid. It is like a distance in voxels only near a wall.

    Attributes:
        levels: The blurred image: at the pixels' centres in a plane, and at the voxels' corners in a stack.
        is_liquid: The voxels after smoothing. They form the same pores as the image's own.
        kept_corners: The corners of the kept voxels. From there the cubes fade into the blur, over one voxel.
        is_near_kept: The voxels that have such a corner.
    """

    levels: Levels
    is_liquid: Bools
    kept_corners: Bools
    is_near_kept: Bools

    @staticmethod
    def of(is_solid: Bools, smoothing: float, sides: Floats, window: Window | None = None) -> "SmoothedImage":
        """`smoothing` is the blur's width in voxels, and `sides` are a voxel's lengths.

        With a `window`, `is_solid` holds only those slices of a stack.
        """
        if is_solid.ndim == 2:
            levels = _blurred_distance(is_solid, smoothing, sides / sides.min())
            thin, walls = _thin_places(is_solid, levels)
            is_liquid, kept = _smooth_voxels(is_solid, levels > -_OPEN_LEVEL, thin, walls)
        else:
            levels = _blurred_phases(is_solid, smoothing)
            thin, walls = _thin_places(is_solid, _means(levels))
            if smoothing:
                window = window or Window(len(is_solid), 0, range(len(is_solid)), ALONE)
                levels -= _shift_to_keep_volume(levels, is_solid, _any_of_pairs(_corners_of(thin)), window)
            becomes_solid = _means(levels) > -_OPEN_LEVEL / max(smoothing, 1)
            is_liquid, kept = _smooth_voxels(is_solid, becomes_solid, thin, walls)
            kept |= _shut_off(levels, is_liquid & ~kept)
        kept_corners = _corners_of(kept)
        return SmoothedImage(levels, is_liquid, kept_corners, _any_of_pairs(kept_corners))

    def __call__(self, places: Floats) -> Floats:
        offset = 0.5 if self.levels.ndim == 2 else 0.0
        values = _interpolated(self.levels, places - offset)
        near = np.flatnonzero(self.is_near_kept[_voxels_at(places, self.is_liquid.shape)])
        # Rounding puts a node that is meant to lie on a cube's face exactly there.
        places = places[:, near].round(9)
        share = _interpolated(self.kept_corners.view(np.uint8), places).round(12)
        values[near] = share * _depth_in_cubes(self.is_liquid, places) + (1 - share) * values[near]
        return values


def _interpolated(values: np.ndarray, indices: Floats) -> Floats:
    from scipy import ndimage

    return ndimage.map_coordinates(values, indices, float, order=1, mode="nearest")


def _voxels_at(places: Floats, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return tuple(np.clip(along, 0, count - 1).astype(np.intp) for along, count in zip(places, shape, strict=True))


def _depth_in_cubes(is_liquid: Bools, places: Floats) -> Floats:
    """The distance to the voxels of the other phase, up to half a voxel. It is negative in the liquid."""
    own = np.array(_voxels_at(places, is_liquid.shape))
    from_centre = places - own - 0.5
    phase = is_liquid[tuple(own)]
    depth = np.full(len(phase), 0.5)
    for steps in product((0, 1), repeat=len(places)):
        moved = np.c_[list(steps)]
        neighbour = _voxels_at(own + moved * np.sign(from_centre), is_liquid.shape)
        gap = np.linalg.norm(moved * (0.5 - np.abs(from_centre)), axis=0)
        np.minimum(depth, gap, out=depth, where=is_liquid[neighbour] != phase)
    return np.where(phase, -depth, depth)


def _blurred_distance(is_solid: Bools, smoothing: float, sides: Floats) -> Levels:
    """The blurred signed distance to the edge of the solid pixels, at their centres."""
    from scipy import ndimage

    signs = np.where(is_solid, 1.0, -1.0)
    if is_solid.all() or not is_solid.any():
        return signs * (sides @ is_solid.shape)
    # Each transform measures to the centre of a pixel across the edge, half a pixel too far.
    gap = sum(ndimage.distance_transform_edt(part, sampling=sides) for part in (is_solid, ~is_solid))
    return ndimage.gaussian_filter(signs * (gap - 0.5), smoothing, mode="nearest")


def _blurred_phases(is_solid: Bools, smoothing: float) -> Levels:
    """At the voxels' corners, from -1 in the liquid to 1 in the solid.

    A blur of variance s^2 moves a wall by s^2 times its mean curvature. Taking away s^2 times the Laplacian undoes
    that, and leaves the steps smoothed.
    """
    from scipy import ndimage

    levels = np.where(is_solid, np.float32(1), np.float32(-1))
    if smoothing:
        levels = ndimage.gaussian_filter(levels, smoothing)
        levels -= (smoothing**2 + _INHERENT_VARIANCE) * ndimage.laplace(levels)
    levels = _means(np.pad(levels, 1, mode="edge"))
    levels[np.abs(levels) < 1e-6] = 0  # a flat wall lies on the voxels' faces exactly
    return levels


def _pair(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of all entries but the last along an axis, and of all but the first."""
    before = (slice(None),) * axis
    return values[(*before, slice(-1))], values[(*before, slice(1, None))]


def _means(values: Levels, axes: tuple[int, ...] = (0, 1, 2)) -> Levels:
    """Half way between neighbours, along each of some axes."""
    for axis in axes:
        values = np.add(*_pair(values, axis))
        values /= 2
    return values


def _any_of_pairs(marked: Bools) -> Bools:
    """The voxels that have a marked corner."""
    for axis in range(marked.ndim):
        marked = np.logical_or(*_pair(marked, axis))
    return marked


def _corners_of(voxels: Bools) -> Bools:
    return _any_of_pairs(np.pad(voxels, 1))


def _shift_to_keep_volume(levels: Levels, is_solid: Bools, left_out: Bools, window: Window) -> float:
    """The level at which the solid has the volume of its voxels, by sampling. It is 0 unless that is surely wrong."""
    shape = [window.slices, *is_solid.shape[1:]]
    places = np.random.default_rng(0).random((3, min(_SAMPLES, 50 * prod(shape)))) * np.c_[shape]
    places = places[:, (places[0] >= window.own.start) & (places[0] < window.own.stop)]
    places[0] -= window.first
    places = places[:, ~left_out[_voxels_at(places, is_solid.shape)]]
    values = window.ranks.joined(_interpolated(levels, places))
    in_voxels = window.ranks.joined(is_solid[_voxels_at(places, is_solid.shape)])
    gained, lost = ((values > 0) & ~in_voxels).sum(), ((values <= 0) & in_voxels).sum()
    if abs(gained - lost) <= 4 * np.sqrt(gained + lost):
        return 0.0
    return float(np.clip(np.quantile(values, 1 - in_voxels.mean()), -_LARGEST_SHIFT, _LARGEST_SHIFT))


def as_stack(values: np.ndarray) -> np.ndarray:
    """A view with three axes."""
    return values if values.ndim == 3 else values[None]


def _thin_places(is_solid: Bools, at_centres: Levels) -> tuple[Bools, Bools]:
    """The thin voxels that the blur endangers, and those of them that are walls between pores."""
    from ghostfem.geometry.digital_topology import thin_voxels

    is_at_risk = np.where(is_solid, at_centres < _SAFE_LEVEL, at_centres > -_SAFE_LEVEL)
    thin, walls = np.zeros((2, *is_solid.shape), bool)
    is_liquid = np.ascontiguousarray(as_stack(~is_solid))
    thin[is_at_risk], walls[is_at_risk] = thin_voxels(is_liquid, np.argwhere(as_stack(is_at_risk)).copy())
    return thin, walls


def _shut_off(levels: Levels, is_liquid: Bools) -> Bools:
    """The liquid voxels that share a face which the blur closes, though it leaves their centres open."""
    found = np.zeros_like(is_liquid)
    for axis in range(3):
        at_faces = _means(levels, tuple(other for other in range(3) if other != axis))
        for end, at_face in zip((0, 1), _pair(at_faces, axis), strict=True):
            padded = np.pad(is_liquid, np.eye(3, dtype=int)[:, [axis]] * [1 - end, end], mode="edge")
            found |= np.logical_and(*_pair(padded, axis)) & (at_face >= 0)
    return found


def _smooth_voxels(is_solid: Bools, becomes_solid: Bools, thin: Bools, walls: Bools) -> tuple[Bools, Bools]:
    """The liquid voxels after smoothing, and the voxels that are kept as cubes.

    Those are the walls between pores, the long thin features, and the voxels whose change would alter the pores. A
    first trial finds the last kind. It wears a neck down to a thread, so the second spares the neighbours too.
    """
    from scipy import ndimage

    is_changed = becomes_solid != is_solid
    features = ndimage.label(thin, np.ones((3,) * thin.ndim))[0][thin]
    kept = walls.copy()
    kept[thin] |= np.bincount(features)[features] > _LONGEST_STEP ** (thin.ndim - 1)
    kept |= _flipped(is_solid, is_changed & ~kept)[1]
    kept |= is_changed & _any_of_pairs(_corners_of(kept))
    is_liquid, stuck = _flipped(is_solid, is_changed & ~kept)
    return is_liquid, kept | stuck


def _flipped(is_solid: Bools, wanted: Bools) -> tuple[Bools, Bools]:
    """The liquid once the wanted voxels have changed their phase, and those of them that could not without harm."""
    from ghostfem.geometry.digital_topology import flip_harmless

    is_liquid, is_pending = np.ascontiguousarray(~is_solid), wanted.copy()
    flip_harmless(as_stack(is_liquid), as_stack(is_pending), np.argwhere(as_stack(wanted)).copy())
    return is_liquid, is_pending
