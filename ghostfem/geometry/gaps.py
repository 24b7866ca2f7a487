"""How wide the liquid is that a wall faces."""

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.wall import Wall

_RAY_SAMPLES = 200
_MOST_RAYS = 500


def gaps_at(wall: Wall, nodes: Ints) -> Floats:
    """Next to each of these nodes, along the wall's normal."""
    from scipy.spatial import KDTree

    grid = wall.cut.grid
    chosen = np.unique(np.linspace(0, len(wall.facets) - 1, _MOST_RAYS).astype(np.intp))
    facets = wall.facets[chosen]
    middles = facets.place(facets.local).mean(axis=1)
    inwards = np.zeros_like(middles)
    inwards[:, list(grid.axes)] = -facets.normals

    distances = np.geomspace(facets.size.min(axis=1) / 2, grid.span, _RAY_SAMPLES, axis=1)
    rays = middles[:, None] + distances[..., None] * inwards[:, None]
    if grid.domain.symmetry != "planar":
        rays[..., 0] = np.abs(rays[..., 0])
    low, high = np.transpose(grid.domain.box)
    is_blocked = wall.cut.region(np.clip(rays, low, high)) > 0
    gaps = np.where(is_blocked, distances, grid.span).min(axis=1)
    # A side that the ray meets head on may be a mirror, or a wall.
    for axis in grid.axes:
        is_facing = np.abs(inwards[:, axis]) > 0.99
        far_side = np.where(inwards[:, axis] > 0, high[axis], low[axis])
        gaps[is_facing] = np.minimum(gaps, np.abs(far_side - middles[:, axis]))[is_facing]
    return gaps[KDTree(middles).query(grid.points[nodes])[1]] + wall.offset
