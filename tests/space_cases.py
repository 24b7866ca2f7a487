"""Cases and shapes in three dimensions."""

import numpy as np

import ghostfem as gf
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.wall import Wall

OFF_CENTRE = gf.Sphere(center=[0.48, 0.53, 0.51], radius=0.3)
RAYLEIGH_RADIUS = (0.9 / (4 * np.pi)) ** (1 / 3)  # of spheres that fill 0.3 of a cubic array
RAYLEIGH = 1 - 0.9 / (2.3 - 0.392 * 0.3 ** (10 / 3))  # their relative conductivity, by Rayleigh's series
CUBE_FACES = [[0, 2, 3, 1], [4, 5, 7, 6], [0, 1, 5, 4], [2, 6, 7, 3], [0, 4, 6, 2], [1, 3, 7, 5]]


def diffusion(cells, *, container=None, sides=("left", "right"), box=None, **holes):
    """A neutral species diffuses from one side of a unit cube to another."""
    domain = {"cells": [cells] * 3 if isinstance(cells, int) else cells, "holes": holes, "container": container}
    return gf.Case(
        domain=domain | (box or {}),
        physics={"epsilon": 1},
        species={"A": {"valence": 0, "diffusivity": 1, "initial": 1}},
        boundary={side: {"concentration": {"A": level}} for side, level in zip(sides, (1, 0), strict=False)},
        time={"end": "steady"},
    )


def measures(case):
    """The liquid's volume, and the area of each boundary that it has."""
    cut = CutGrid.of(case)
    areas = {name: Wall(cut, name).weights.sum() for name, facets in cut.facets.items() if len(facets)}
    return ControlVolumes(cut).volumes.sum(), areas


def stack(folder, solid, **keys):
    path = folder / f"stack-{len(list(folder.iterdir()))}.npy"
    np.save(path, solid)
    return gf.Image(file=path, labels=[1], **keys)


def voxel_ball(counts, radius):
    centres = np.meshgrid(*((np.arange(count) + 0.5) / count - 0.5 for count in counts), indexing="ij")
    return sum(along**2 for along in centres) < radius**2


def boxes_as_obj(path, *boxes, faces=CUBE_FACES):
    """Each box is its low and its high corner."""
    lines = []
    for number, ends in enumerate(boxes):
        lines += [f"v {ends[k & 1][0]} {ends[k >> 1 & 1][1]} {ends[k >> 2][2]}" for k in range(8)]
        lines += ["f " + " ".join(str(8 * number + corner + 1) for corner in face) for face in faces]
    path.write_text("\n".join(lines) + "\n")
    return path


def ball_as_surface(path, radius, center):
    import pyvista

    pyvista.Sphere(radius=radius, center=center, theta_resolution=100, phi_resolution=100).save(path)
    return path
