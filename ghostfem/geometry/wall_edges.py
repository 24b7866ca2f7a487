"""The edges that carry what flows along a wall, and the lengths that say how curved or narrow it is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.control_volumes import Edges
from ghostfem.geometry.grid import corners
from ghostfem.geometry.wall import Wall

_RAY_SAMPLES = 200
_MOST_RAYS = 500


@dataclass(frozen=True, eq=False)
class WallEdges:
    """Those of `edges` that belong to a wall's cells.

    Attributes:
        start, end: Their ends, as places in the list of nodes that `edges_along` was given.
        weights: The integral of N_i + N_j over the wall, over the length squared. Times the thickness of a film on
            the wall, that is the weight which the film adds to the edge. It is never negative, and first order.
    """

    edges: Edges
    start: Ints
    end: Ints
    weights: Floats

    def spread(self, first_nodes: Ints, values: Floats) -> Floats:
        """Values for the edges that start at these nodes, with zeros for all the others along the axis."""
        everywhere = np.zeros(len(self.edges.weights))
        everywhere[first_nodes] = values
        return everywhere


def edges_along(wall: Wall, all_edges: Sequence[Edges], nodes: Ints) -> list[WallEdges]:
    """For each axis, the edges between these sorted nodes of the wall. A wall in one dimension has none."""
    facets, grid = wall.facets, wall.cut.grid
    if grid.dimension == 1:
        return []
    found = []
    for edges in all_edges:
        lows = np.flatnonzero(corners(grid.dimension)[:, edges.axis] == 0)
        shares = wall.corner_areas[:, lows] + wall.corner_areas[:, lows + 2**edges.axis]
        weights = np.zeros(grid.size)
        np.add.at(weights, facets.nodes[:, lows], shares / facets.size[:, [edges.axis]] ** 2)
        starts = np.intersect1d(np.flatnonzero(weights), nodes)
        starts = starts[np.isin(starts + edges.stride, nodes)]
        if len(starts):
            start, end = np.searchsorted(nodes, [starts, starts + edges.stride])
            found.append(WallEdges(edges, start, end, weights[starts]))
    return found


def radii_and_gaps(wall: Wall, nodes: Ints) -> tuple[Floats, Floats]:
    """Next to each of these nodes: the wall's radius of curvature as a sphere's, and the gap that it faces."""
    from scipy.spatial import KDTree

    grid = wall.cut.grid
    chosen = np.unique(np.linspace(0, len(wall.facets) - 1, _MOST_RAYS).astype(np.intp))
    facets = wall.facets[chosen]
    middles = facets.place(facets.local).mean(axis=1)
    inwards = np.zeros_like(middles)
    inwards[:, list(grid.axes)] = -facets.normals
    curvature = np.zeros(len(facets)) if wall.is_side else _curvature(wall, middles, facets.size.min(axis=1))
    turned = {"planar": 0, "axisymmetric": 1, "spherical": 2}[grid.domain.symmetry]
    if turned:
        curvature += turned * inwards[:, 0] / middles[:, 0]

    distances = np.geomspace(facets.size.min(axis=1) / 2, grid.span, _RAY_SAMPLES, axis=1)
    rays = middles[:, None] + distances[..., None] * inwards[:, None]
    if turned:
        rays[..., 0] = np.abs(rays[..., 0])
    low, high = np.transpose(grid.domain.box)
    is_blocked = wall.cut.region(np.clip(rays, low, high)) > 0
    gaps = np.where(is_blocked, distances, grid.span).min(axis=1)
    # A side that the ray meets head on may be a mirror, or a wall.
    for axis in grid.axes:
        is_facing = np.abs(inwards[:, axis]) > 0.99
        far_side = np.where(inwards[:, axis] > 0, high[axis], low[axis])
        gaps[is_facing] = np.minimum(gaps, np.abs(far_side - middles[:, axis]))[is_facing]
    nearest = KDTree(middles).query(grid.points[nodes])[1]
    return 2 / (np.abs(curvature[nearest]) + 1e-300), gaps[nearest]


def _curvature(wall: Wall, points: Floats, steps: Floats) -> Floats:
    """The divergence of the normal into the liquid, by differences over a cell."""
    region, axes = wall.cut.region, wall.cut.grid.axes
    shifts = [np.outer(steps, np.eye(points.shape[1])[axis]) for axis in axes]

    def normal(at: Floats) -> Floats:
        gradient = np.array([region(at - shift) - region(at + shift) for shift in shifts])
        return gradient / (np.linalg.norm(gradient, axis=0) + 1e-300)

    return sum((normal(points + shift) - normal(points - shift))[k] for k, shift in enumerate(shifts)) / (2 * steps)
