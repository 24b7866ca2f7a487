"""Writes the stack of the shipped case `tomogram`: overlapping spheres at random, black on white."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.spatial import KDTree

TARGET = Path(__file__).parents[1] / "ghostfem/case/shipped/tomogram.tif"


def sphere_pack(voxels: int, porosity: float, diameter: float = 12.0, seed: int = 1) -> NDArray[np.bool_]:
    """Which voxels of a cube are solid. Spheres are added until the porosity is reached."""
    radius = diameter / 2
    expected = -np.log(porosity) * (voxels + diameter) ** 3 / (4 / 3 * np.pi * radius**3)
    centres = np.random.default_rng(seed).uniform(-radius, voxels + radius, (int(2 * expected) + 10, 3))
    places = KDTree(np.indices((voxels,) * 3).reshape(3, -1).T + 0.5)
    solid = np.zeros(voxels**3, bool)
    filled = 0
    for centre in centres:
        if filled >= (1 - porosity) * solid.size:
            break
        inside = places.query_ball_point(centre, radius)
        filled += int((~solid[inside]).sum())
        solid[inside] = True
    return solid.reshape((voxels,) * 3)


if __name__ == "__main__":
    first, *others = (Image.fromarray(np.where(page, 0, 255).astype(np.uint8)) for page in sphere_pack(40, 0.4, seed=3))
    first.save(TARGET, save_all=True, append_images=others, compression="tiff_adobe_deflate")
