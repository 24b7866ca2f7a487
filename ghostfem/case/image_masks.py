"""From an image file's content to its dark pixels, as they are stored.

Each variant of a case, and each checkpoint, asks for these again, so the latest few are kept.
"""

from functools import lru_cache

import numpy as np

from ghostfem.arrays import Bools
from ghostfem.case.image_files import plain_darkness, read_pixels
from ghostfem.case.segmentation import dark_pixels, darker_than
from ghostfem.case.stack_files import is_archive, is_array, is_stack, read_stack, stack_shape
from ghostfem.errors import CaseError


@lru_cache(maxsize=4)
def dark_page(content: bytes, page: int | None, threshold: float | None, labels: tuple[int, ...] | None) -> Bools:
    if not (is_array(content) or is_archive(content)):
        return _read_only(dark_pixels(read_pixels(content, page), threshold, labels))
    pixels = read_stack(content)
    if pixels.greys.ndim == 2:
        return _read_only(dark_pixels(pixels, threshold, labels))
    if not page or page > len(pixels.greys):
        raise CaseError(f"choose one of the stack's {len(pixels.greys)} slices", "page")
    return dark_voxels(content, threshold, labels)[page - 1]


@lru_cache(maxsize=4)
def dark_voxels(content: bytes, threshold: float | None, labels: tuple[int, ...] | None) -> Bools:
    return _read_only(dark_pixels(read_stack(content), threshold, labels))


def dark_slices(content: bytes, some: slice, threshold: float | None, labels: tuple[int, ...] | None) -> Bools:
    """By a threshold or by labels. Unlike a whole stack, they may all be of one phase."""
    pixels = read_stack(content, some)
    return np.isin(pixels.labels, labels or ()) if threshold is None else darker_than(pixels, threshold)


holds_a_stack = lru_cache(maxsize=4)(is_stack)
stored_shape = lru_cache(maxsize=4)(stack_shape)


@lru_cache(maxsize=4)
def plainly_dark(content: bytes) -> Bools:
    return _read_only(plain_darkness(content) > 0.5)


def _read_only(pixels: Bools) -> Bools:
    pixels.setflags(write=False)
    return pixels
