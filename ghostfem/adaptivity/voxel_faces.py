"""Puts the lines of a tomogram's chosen grid on its voxels' faces.

Where smoothing would alter the pores, the voxels stay cubes. Lines that miss their faces bevel them, and the walls'
area, with its charge, then converges only at first order. With an even number of cells for each voxel, the cubes are
exact on the grid, and also on the coarser one that checks it.
"""

import math
from dataclasses import replace

import numpy as np

from ghostfem.geometry.grid import Grid
from ghostfem.geometry.images import PlacedImage
from ghostfem.geometry.resolution import is_tomogram

_FEWEST_CELLS_A_VOXEL = 1.3  # a coarser grid would have to grow too much
_SLACK = 0.2  # cells for each voxel, by which a grid may be coarser than was asked
_MOST_UNEVEN = 3.0  # the widest cell over the median. Beyond that, the grid follows something else.
_ROUND_OFF = 1e-6  # of a voxel


def on_voxel_faces(grid: Grid) -> Grid:
    """An even grid that is about as fine, if the only shape is a stack with cubes, and else the grid itself."""
    domain = grid.domain
    if not is_tomogram(domain) or len(domain.shapes) > 1 or domain.refine or grid.dimension < 3:
        return grid
    image = PlacedImage.of(domain, *domain.shapes)
    lines = []
    for along, widths, low, voxel in zip(grid.lines, grid.widths, image.low, image.voxel, strict=True):
        ends = (along[[0, -1]] - low) / voxel
        voxels = round(ends[1] - ends[0])
        is_even = widths.max() <= _MOST_UNEVEN * np.median(widths) and np.abs(ends - ends.round()).max() < _ROUND_OFF
        if not is_even or len(widths) < _FEWEST_CELLS_A_VOXEL * voxels:
            return grid
        cells_a_voxel = 2 * math.ceil((len(widths) / voxels - _SLACK) / 2)
        lines.append(np.linspace(along[0], along[-1], cells_a_voxel * voxels + 1))
    return replace(grid, lines=tuple(lines)) if image.smoothed.kept_corners.any() else grid
