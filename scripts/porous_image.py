"""Draws the image of the shipped `porous` case: seeded elliptical grains that keep a gap between them."""

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt

from ghostfem.case.files import SHIPPED

WIDTH, HEIGHT, GAP = 800, 400, 14


def grains(seed: int = 7) -> np.ndarray:
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    solid = np.zeros((HEIGHT, WIDTH), bool)
    forbidden = ends = (x < 2 * GAP) | (x >= WIDTH - 2 * GAP)
    for size in np.geomspace(55, 14, 3000):
        offset = (x + 1j * y - random.uniform(0, WIDTH) - 1j * random.uniform(0, HEIGHT)) * np.exp(
            6.3j * random.random()
        )
        grain = np.hypot(offset.real, offset.imag / random.uniform(0.6, 1)) < size
        # A grain either cuts well into the top or the bottom, or stays clear of them.
        grazes = any(
            grain[band].any() and grain[row].sum() < size for band, row in ((np.s_[:GAP], 0), (np.s_[-GAP:], -1))
        )
        if not grazes and not (grain & forbidden).any():
            solid |= grain
            forbidden = ends | (distance_transform_edt(~solid) < GAP)
    return solid


if __name__ == "__main__":
    Image.fromarray(~grains()).save(SHIPPED / "porous.png", optimize=True)
