"""What a TIFF says of itself: which axes it has, and how large its voxels are."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

_SILENCE = logging.NullHandler()
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12, "å": 1e-10, "angstrom": 1e-10}
_METRES |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns"), 1e-6)
_METRES_BY_TAG = {2: 0.0254, 3: 0.01}  # the values of ResolutionUnit
# A plain resolution that is coarser than this, in metres, is a printer's or a screen's, and not the specimen's.
_FINEST_PRINT = 5e-6


@dataclass(frozen=True)
class TiffMetadata:
    """A file's own account of its array.

    Attributes:
        counts: The length of each axis in the stored order, by tifffile's letters: X, Y and Z, C for channels, T for
            times, S for colours, and others for axes with no name.
        voxel_size: In metres, along those of X, Y and Z for which the file gives it.
    """

    counts: dict[str, int] = field(default_factory=dict)
    voxel_size: dict[str, float] = field(default_factory=dict)

    @property
    def stack_axes(self) -> str:
        """The order of a stack's three axes, as in "zyx". An axis of any other kind stands for z."""
        letters = [letter.lower() if letter in "XY" else "z" for letter in self.counts]
        is_plain = "S" not in self.counts and sorted(letters) == ["x", "y", "z"]
        return "".join(letters) if is_plain else "zyx"


def open_tiff(content: bytes) -> Any:
    """A TIFF that holds one series of images, or else None."""
    if not content.startswith((b"II", b"MM")):
        return None
    import tifffile

    logging.getLogger("tifffile").addHandler(_SILENCE)
    with suppress(Exception):  # Pillow then says what is wrong with it
        tiff = tifffile.TiffFile(BytesIO(content))
        if len(tiff.series) == 1:
            return tiff
    return None


@lru_cache(maxsize=4)
def read_metadata(content: bytes) -> TiffMetadata:
    """Empty for any other kind of file."""
    tiff = open_tiff(content)
    if tiff is None:
        return TiffMetadata()
    series = tiff.series[0]
    counts = {letter: count for letter, count in zip(series.axes, series.shape, strict=True) if count > 1}
    try:
        sizes = _ome_sizes(tiff) if tiff.is_ome else _imagej_sizes(tiff) if tiff.is_imagej else _plain_sizes(tiff)
    except (ArithmeticError, KeyError, TypeError, ValueError, ElementTree.ParseError):
        sizes = {}  # the pixels are sound, whatever is written beside them
    return TiffMetadata(counts, {axis: size for axis, size in sizes.items() if size > 0})


def _ome_sizes(tiff: Any) -> dict[str, float]:
    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
    stated = {} if pixels is None else pixels.attrib
    return {
        axis: float(stated[key]) * _METRES[stated.get(f"{key}Unit", "um").lower()]
        for axis in "XYZ"
        if (key := f"PhysicalSize{axis}") in stated
    }


def _imagej_sizes(tiff: Any) -> dict[str, float]:
    stated = tiff.imagej_metadata
    sizes = _pixel_in_units(tiff) | ({"Z": abs(stated["spacing"])} if "spacing" in stated else {})
    units = {axis: stated.get(f"{axis.lower()}unit", stated["unit"]) for axis in sizes}
    return {axis: size * _METRES[str(units[axis]).lower()] for axis, size in sizes.items()}


def _plain_sizes(tiff: Any) -> dict[str, float]:
    unit = _METRES_BY_TAG[tiff.pages.first.tags["ResolutionUnit"].value]
    sizes = {axis: size * unit for axis, size in _pixel_in_units(tiff).items()}
    return sizes if max(sizes.values()) < _FINEST_PRINT else {}


def _pixel_in_units(tiff: Any) -> dict[str, float]:
    """The tags hold pixels for each unit of length, as a fraction."""
    fractions = {axis: tiff.pages.first.tags[f"{axis}Resolution"].value for axis in "XY"}
    return {axis: length / pixels for axis, (pixels, length) in fractions.items()}
