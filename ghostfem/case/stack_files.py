"""Stacks of slices decoded to one array (slices, rows, columns): multi-page TIFF, .npy, and folders of images.

A folder is held as a ZIP archive of its slices, so that a case has one file's content for each shape.
"""

import re
import zipfile
from collections.abc import Iterable, Iterator
from io import BytesIO
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ghostfem.case.image_files import MAX_IMAGE_BYTES, MAX_PAGES, Pixels, has_several_pages, read_pages, read_pixels
from ghostfem.case.tiff_metadata import open_tiff
from ghostfem.errors import CaseError

MAX_VOXELS = 1_000_000_000
_SLICE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".gif", ".pgm", ".pbm")


def is_archive(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def is_array(content: bytes) -> bool:
    return content.startswith(b"\x93NUMPY")


def is_stack(content: bytes) -> bool:
    if is_array(content):
        return read_array(content).greys.ndim == 3
    return _tiff_volume(content) is not None or is_archive(content) or has_several_pages(content)


def _tiff_volume(content: bytes) -> Any:
    """The one series of a TIFF that was saved as an array of three axes, or else None.

    Such a file may hold any type of number, all slices under one page, or three slices as if they were colours.
    """
    tiff = open_tiff(content)
    volume = tiff.series[0] if tiff is not None and (tiff.is_shaped or tiff.is_imagej or tiff.is_ome) else None
    if volume is None or (not tiff.is_shaped and "S" in volume.axes and volume.ndim == 3):
        return None
    if sum(count > 1 for count, axis in zip(volume.shape, volume.axes, strict=True) if axis != "S") > 3:
        raise CaseError(f"it has the shape {volume.shape}; save one channel at one time as a stack", "file")
    return volume if volume.ndim == 3 and volume.keyframe.colormap is None else None


def archive_of(folder: Path) -> bytes:
    """The folder's slices. The same ones always give the same bytes."""
    paths = [folder / name for name in _slices_among(path.name for path in folder.iterdir() if path.is_file())]
    if sum(path.stat().st_size for path in paths) > MAX_IMAGE_BYTES:
        raise ValueError(f"its slices have more than {MAX_IMAGE_BYTES:,} bytes")
    content = BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path in paths:
            archive.writestr(zipfile.ZipInfo(path.name), path.read_bytes())
    return content.getvalue()


def _slices_among(names: Iterable[str]) -> list[str]:
    """The images, in the order of the numbers in their names, so that 9 comes before 10."""
    paths = map(PurePosixPath, names)
    images = [str(path) for path in paths if path.suffix.lower() in _SLICE_SUFFIXES and path.name[0] != "."]
    if not 1 <= len(images) <= MAX_PAGES:
        raise ValueError(f"it holds {len(images):,} images, and a stack has from 1 to {MAX_PAGES:,} slices")
    series = {re.sub("[0-9]+", "#", name.lower()): name for name in sorted(images, reverse=True)}
    if len(series) > 1 and len(series) < len(images):
        one, other = list(series.values())[:2]
        raise ValueError(f"'{one}' and '{other}' are not named as slices of one stack; keep only the slices there")
    images.sort(
        key=lambda name: [int(part) if part.isdecimal() else part for part in re.split("([0-9]+)", name.lower())]
    )
    numbers = [int(digits) for name in images for digits in re.findall("[0-9]+", name)[-1:]]
    steps = np.diff(numbers)
    if len(series) == 1 and len(steps) > 1 and 0 < steps.min() < steps.max():
        gap = int(steps.argmax())
        raise ValueError(
            f"its slices are unevenly numbered: some are missing between {images[gap]} and {images[gap + 1]}"
        )
    return images


def first_slice(archive: bytes) -> bytes:
    with zipfile.ZipFile(BytesIO(archive)) as slices:
        return slices.read(_slices_among(slices.namelist())[0])


def read_array(content: bytes) -> Pixels:
    """Of a .npy file, with two axes or three."""
    return _as_pixels(np.load(BytesIO(content), allow_pickle=False))


def _as_pixels(array: np.ndarray, *, white_is_zero: bool = False) -> Pixels:
    if array.ndim not in (2, 3) or array.dtype.kind not in "biuf" or not 0 < array.size <= MAX_VOXELS:
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}, and not numbers along two or three axes")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ValueError("some of its values are NaN or infinite; give them a value")
    values = array.astype(np.uint8) if array.dtype.kind == "b" else array
    return Pixels(values, values, white_is_zero)


def read_stack(content: bytes) -> Pixels:
    """The first row of each slice is its top one, as in a single image."""
    if is_array(content):
        return read_array(content)
    volume = _tiff_volume(content)
    if volume is not None and volume.size > MAX_VOXELS:
        raise ValueError(f"it has more than {MAX_VOXELS:,} voxels")
    if volume is not None and (array := _decoded(volume)) is not None:
        return _as_pixels(array, white_is_zero=volume.keyframe.photometric == 0)
    slices: list[Pixels] = []
    for name, page in _archived(content) if is_archive(content) else _numbered(content):
        first = slices[0] if slices else page
        if page.greys.shape != first.greys.shape:
            sizes = [" x ".join(map(str, one.greys.shape[::-1])) for one in (page, first)]
            raise CaseError(
                f"the slices are uneven: {name} has {sizes[0]} pixels, and the first has {sizes[1]}; "
                "crop them to one size",
                "file",
            )
        if (page.greys.dtype, page.white_is_zero) != (first.greys.dtype, first.white_is_zero):
            raise CaseError(f"{name} stores its greys in another way than the first slice; save them all alike", "file")
        slices.append(page)
        if len(slices) * prod(page.greys.shape) > MAX_VOXELS:
            raise ValueError(f"it has more than {MAX_VOXELS:,} voxels")
    greys = np.stack([page.greys for page in slices])
    has_palette = any(page.labels is not page.greys for page in slices)
    return Pixels(greys, np.stack([page.labels for page in slices]) if has_palette else greys, slices[0].white_is_zero)


def _decoded(volume: Any) -> np.ndarray | None:
    """None for a compression, such as LZW, that only Pillow knows."""
    try:
        return volume.asarray()
    except (ValueError, ImportError, NotImplementedError):
        return None


def _numbered(content: bytes) -> Iterator[tuple[str, Pixels]]:
    return ((f"page {number}", page) for number, page in enumerate(read_pages(content), 1))


def _archived(content: bytes) -> Iterator[tuple[str, Pixels]]:
    with zipfile.ZipFile(BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_IMAGE_BYTES:
            raise ValueError(f"its slices have more than {MAX_IMAGE_BYTES:,} bytes")
        for name in _slices_among(archive.namelist()):
            yield name, read_pixels(archive.read(name))
