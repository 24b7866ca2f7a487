"""Which of an image's pixels are dark, and so belong to the shape. Arrays may have any number of axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghostfem.arrays import Bools
from ghostfem.case.image_files import Pixels
from ghostfem.errors import CaseError

# Whole numbers that span no more than this are labels, however they are laid out.
_SPAN_OF_LABELS = 16
# Up to this share of a camera's pixels may be hot or dead.
_STRAY_SHARE = 1e-3
# Two phases lie this many standard deviations apart. An even ramp, cut in half, reaches 3.5.
_LEAST_SEPARATION = 4.0
_MID_GREYS = tuple((2**bits - 1) / 2 for bits in (1, 8, 10, 12, 14, 16))


def dark_pixels(pixels: Pixels, threshold: float | None = None, labels: Sequence[int] | None = None) -> Bools:
    """The pixels that have one of the `labels`, or are darker than `threshold`, or else are plainly the dark ones."""
    if labels is not None:
        return _with_labels(pixels, labels)
    greys = pixels.greys
    if threshold is None and greys.min() == greys.max():
        if pixels.labels.min() == pixels.labels.max():
            return np.full(greys.shape, _is_dark_throughout(pixels))
        return dark_pixels(Pixels(pixels.labels, pixels.labels))  # the palette gives its labels no colours
    dark = darker_than(pixels, _plain_threshold(pixels) if threshold is None else threshold)
    if dark.all() or not dark.any():
        raise CaseError(f"must lie among the image's values, from {greys.min():g} to {greys.max():g}", "threshold")
    return dark


def darker_than(pixels: Pixels, threshold: float) -> Bools:
    level = np.float64(threshold)
    return pixels.greys > level if pixels.white_is_zero else pixels.greys < level


def _with_labels(pixels: Pixels, labels: Sequence[int]) -> Bools:
    chosen = np.isin(pixels.labels, labels)
    if not chosen.any():
        raise CaseError(f"no pixel has such a label; the image holds {_listed(pixels.labels)}", "labels")
    return chosen


def _is_dark_throughout(pixels: Pixels) -> bool:
    """Whether an image of one value is dark. The label 1 is the light one of two."""
    value = pixels.greys.flat[0]
    is_low = value != 1 and value < _mid_grey(pixels.greys)
    return bool(is_low) != pixels.white_is_zero


def _plain_threshold(pixels: Pixels) -> float:
    """The level that parts dark from light. Raises a CaseError where the image leaves that open."""
    greys = pixels.greys
    levels, counts = np.unique(greys, return_counts=True)
    levels = levels.astype(float)
    if len(levels) == 2:
        return float(levels.mean())

    middle = _mid_grey(greys)
    smaller_side = min(counts[levels < middle].sum(), counts[levels > middle].sum())
    strays = 0 if greys.dtype == np.uint8 else _STRAY_SHARE * greys.size
    fills_its_scale = smaller_side > strays
    if fills_its_scale and middle > 1:
        return middle
    if _are_labels(greys, levels):
        raise CaseError(
            f"the image holds the labels {_listed(pixels.labels)}; say which of them are the shape, as in "
            f"labels = [{pixels.labels.min():.0f}], or give a `threshold`",
            "file",
        )
    return middle if fills_its_scale else _between_two_phases(levels, counts)


def _mid_grey(greys: NDArray[Any]) -> float:
    """Half way from black to white on the scale that the type of number implies."""
    if greys.dtype.kind == "f":
        return 0.5 if greys.max() <= 1 else 127.5 if greys.max() <= 255 else np.inf
    if greys.dtype == np.uint8:
        return 127.5
    return 32767.5 if greys.max() <= 65535 else np.inf


def _are_labels(greys: NDArray[Any], levels: NDArray[Any]) -> bool:
    """Labels are a few whole numbers, or fill flat patches. Shades of grey are found at edges and in noise."""
    if (levels == levels.round()).all() and levels[-1] - levels[0] <= _SPAN_OF_LABELS:
        return True
    is_flat = np.ones(greys.shape, bool)
    for axis in range(greys.ndim):
        for shift in (-1, 1):
            is_flat &= greys == np.roll(greys, shift, axis)
    patches = len(np.unique(greys[is_flat]))
    return patches >= 3 and patches > len(levels) / 2


def _between_two_phases(levels: NDArray[Any], counts: NDArray[Any]) -> float:
    """Half way between the means of the two classes that leave the least variance within them (Otsu's method)."""
    shares = counts / counts.sum()
    mean = shares @ levels
    deviations = levels - mean
    share_below = np.cumsum(shares)[:-1]
    moment_below = np.cumsum(shares * deviations)[:-1]
    variance_between = moment_below**2 / (share_below * (1 - share_below))
    cut = variance_between.argmax()
    low = mean + moment_below[cut] / share_below[cut]
    high = mean - moment_below[cut] / (1 - share_below[cut])
    variance_within = shares @ deviations**2 - variance_between[cut]
    middle = float(low + high) / 2
    if (high - low) ** 2 < _LEAST_SEPARATION**2 * variance_within:
        raise CaseError(
            f"the image's values run from {levels[0]:g} to {levels[-1]:g}, and do not fall into a dark and a light "
            f"group; give the level that parts them, as in threshold = {middle:.4g}, or list the shape's `labels`",
            "file",
        )
    # A picture that fills 12 bits, say, then has the same shape as its copy in 8.
    return next((grey for grey in _MID_GREYS if abs(grey - middle) < 0.1 * (high - low)), middle)


def _listed(values: NDArray[Any]) -> str:
    words = [f"{value:.10g}" for value in np.unique(values)[:9]]
    if len(words) > 8:
        words[-1] = f"... {values.max():.10g}"
    return ", ".join(words)
