"""Holds what an image's file says of its axes and its voxels against what the case makes of them."""

import numpy as np

from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.case.tiff_metadata import TiffMetadata
from ghostfem.errors import CaseError

_SAME_SIZE = 0.01  # relative
# tifffile calls the slices of any stack channels, unless it is told otherwise. More than this many are likely slices.
_MOST_CHANNELS = 4
_IF_SLICES = 'If they are slices, say so with axes = "zyx"'


def image_warnings(case: Case) -> list[str]:
    """Raises CaseError if a stack's slices would be its file's colours, channels or times."""
    found = []
    for name, shape in case.domain.shapes.items():
        if isinstance(shape, Image):
            key = case.domain.key_of(name)
            if case.domain.dimension == 3 and not shape.axes:
                found += _check_slices(shape.metadata, key)
            found += _other_voxel_size(case, shape, key)
    return found


def _check_slices(metadata: TiffMetadata, key: str) -> list[str]:
    counts = metadata.counts
    if "Z" in counts:
        return []
    if counts.get("C", 0) > _MOST_CHANNELS:
        return [f"The file of {key} has {counts['C']} channels, which are taken for slices along z. {_IF_SLICES}."]
    kinds = {"T": "times", "C": "channels"} | ({"S": "colours"} if len(counts) == 3 else {})
    for letter, kind in kinds.items():
        if letter in counts:
            raise CaseError(
                f"it holds one picture in {counts[letter]} {kind}, and no slices along z. {_IF_SLICES}", f"{key}.file"
            )
    return []


def _other_voxel_size(case: Case, shape: Image, key: str) -> list[str]:
    """A dimensionless case has no metres, so there only the voxel's proportions are compared."""
    domain, stored = case.domain, shape.stored_voxel_size()
    in_case = np.ptp(shape.ranges(domain.box), axis=1) / shape.pixel_counts(domain.dimension)[::-1]
    axes = [axis for axis in "xyz"[: domain.dimension] if axis in stored]
    if not axes:
        return []
    in_file, in_case = np.array([stored[axis] for axis in axes]), in_case[["xyz".index(axis) for axis in axes]]
    ratios = in_case / in_file
    if np.allclose(ratios, 1 if case.physics.dimensional else ratios[0], rtol=_SAME_SIZE, atol=0):
        return []
    file_text, case_text = (" x ".join(f"{size:.4g}" for size in sizes) for sizes in (in_file, in_case))
    return [
        f"The file of {key} gives its {'voxels' if domain.dimension == 3 else 'pixels'} as {file_text} m along "
        f"{', '.join(axes)}, but the case makes them {case_text}{case.unit('m')}. Check the box, or give `voxel_size`."
    ]
