"""Stacks of slices decoded to one array (slices, rows, columns): multi-page TIFF, .npy, and folders of images.

A folder is held as a ZIP archive of its slices, so that a case has one file's content for each shape.
"""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from io import BytesIO
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ghostfem.case.image_files import MAX_IMAGE_BYTES, MAX_PAGES, Pixels, has_several_pages, page_readers, read_pixels
from ghostfem.case.tiff_metadata import open_tiff
from ghostfem.errors import CaseError

MAX_VOXELS = 1_000_000_000
ALL_SLICES = slice(None)
_SLICE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".gif", ".pgm", ".pbm")


def is_archive(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def is_array(content: bytes) -> bool:
    return content.startswith(b"\x93NUMPY")


def is_stack(content: bytes) -> bool:
    if is_array(content):
        return _stored_array(content).ndim == 3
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


def _stored_array(content: bytes) -> np.ndarray:
    """A view of a .npy file's numbers, with two axes or three."""
    file, npy = BytesIO(content), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    _check_layout(shape, dtype)
    if len(content) < file.tell() + prod(shape) * dtype.itemsize:
        raise ValueError("it is cut short")
    return np.ndarray(shape, dtype, content, file.tell(), order="F" if is_fortran else "C")


def _check_layout(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) not in (2, 3) or dtype.kind not in "biuf" or not prod(shape):
        raise ValueError(f"it holds {dtype} of shape {shape}, and not numbers along two or three axes")
    if prod(shape) > MAX_VOXELS:
        raise ValueError(f"it has more than {MAX_VOXELS:,} voxels")


def _as_pixels(array: np.ndarray, *, white_is_zero: bool = False) -> Pixels:
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ValueError("some of its values are NaN or infinite; give them a value")
    values = array.astype(np.uint8) if array.dtype.kind == "b" else array
    return Pixels(values, values, white_is_zero)


def stack_shape(content: bytes) -> tuple[int, ...]:
    """As it is stored. At most one slice is decoded."""
    if is_array(content):
        return _stored_array(content).shape
    if (volume := _tiff_volume(content)) is not None:
        _check_layout(volume.shape, volume.dtype)
        return volume.shape
    readers = _slice_readers(content)
    first = next(readers)[1]().greys
    shape = (1 + sum(1 for _ in readers), *first.shape)
    _check_layout(shape, first.dtype)
    return shape


def read_stack(content: bytes, some: slice = ALL_SLICES) -> Pixels:
    """Some of its slices. The first row of each is its top one, as in a single image."""
    if is_array(content):
        return _as_pixels(_stored_array(content)[some])
    shape = stack_shape(content)
    wanted, volume = range(shape[0])[some], _tiff_volume(content)
    if volume is not None and (array := _decoded(content, volume, some)) is not None:
        return _as_pixels(array, white_is_zero=volume.keyframe.photometric == 0)
    slices: list[Pixels] = []
    for number, (name, read) in enumerate(_slice_readers(content)):
        if number and number not in wanted:
            continue
        page = read()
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
    slices = slices[-len(wanted) :]
    greys = np.stack([page.greys for page in slices])
    has_palette = any(page.labels is not page.greys for page in slices)
    return Pixels(greys, np.stack([page.labels for page in slices]) if has_palette else greys, slices[0].white_is_zero)


def _decoded(content: bytes, volume: Any, some: slice) -> np.ndarray | None:
    """None for a compression, such as LZW, that only Pillow knows."""
    try:
        if volume.dataoffset is not None and volume.dataoffset + volume.nbytes <= len(content):
            dtype = volume.dtype.newbyteorder(volume.parent.byteorder)
            return np.ndarray(volume.shape, dtype, content, volume.dataoffset)[some]
        if len(volume) == volume.shape[0]:
            return volume.parent.asarray(key=some, series=0).reshape(-1, *volume.shape[1:])
        return volume.asarray()[some]
    except (ValueError, ImportError, NotImplementedError):
        return None


def _slice_readers(content: bytes) -> Iterator[tuple[str, Callable[[], Pixels]]]:
    """Each slice's name, and what decodes it, as in `page_readers`."""
    if not is_archive(content):
        yield from ((f"page {number}", read) for number, read in enumerate(page_readers(content), 1))
        return
    with zipfile.ZipFile(BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_IMAGE_BYTES:
            raise ValueError(f"its slices have more than {MAX_IMAGE_BYTES:,} bytes")
        for name in _slices_among(archive.namelist()):
            yield name, partial(_read_member, archive, name)


def _read_member(archive: zipfile.ZipFile, name: str) -> Pixels:
    return read_pixels(archive.read(name))
