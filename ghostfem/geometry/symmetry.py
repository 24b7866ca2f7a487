"""What symmetry adds to integrals: the measure 2 pi r or 4 pi r^2, and how a cell is shared among its corners."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.grid import Cells, Grid, shape_functions


def measure(grid: Grid, x: Floats) -> Floats:
    """What turns an integral over the grid's axes into one over the domain, at places with this first coordinate."""
    if grid.domain.symmetry == "axisymmetric":
        return grid.depth * 2 * np.pi * x
    if grid.domain.symmetry == "spherical":
        return 4 * np.pi * x**2
    return np.full_like(x, grid.depth)


def outer_share(grid: Grid, cells: np.ndarray, s: Floats) -> Floats:
    """The share that the outer end takes of a point, the fraction s of the way across these cells of the first axis.

    In a planar case it is the hat function, s. With symmetry, that would give a node on the axis a third too much
    volume, and cost the scheme a factor ln h there. So it is s + b s (1 - s), with the one b for which the discrete
    Laplacian of r^2 is exact at every node. It stays between 0 and 1.
    """
    if grid.domain.symmetry == "planar":
        return s
    h = grid.widths[0][cells]
    r = grid.lines[0][cells] + h / 2
    bulge = h / (4 * r) if grid.domain.symmetry == "axisymmetric" else 20 * r * h / (60 * r**2 + 3 * h**2)
    return s + bulge * s * (1 - s)


def corner_shares(cells: Cells, local: Floats) -> Floats:
    """(cells, points, 2^d): each corner's share of local points (cells, points, d). They sum to 1."""
    if cells.grid.domain.symmetry == "planar":
        return shape_functions(local)
    shifted = local.copy()
    shifted[..., 0] = outer_share(cells.grid, cells.index[:, :1], local[..., 0])
    return shape_functions(shifted)
