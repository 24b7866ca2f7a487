"""Flat cells along walls, for layers that are far thinner than the cells of a free mesh.

The liquid's cells draw back from the wall by about half of their height. The gap is filled with a stack of prisms on
each of the wall's facets, which are cut into simplices.
"""

from collections.abc import Mapping

import numpy as np

from fenicsx_reference.meshing.simplices import (
    LIQUID,
    Simplices,
    are_among,
    basis_gradients,
    corner_sets,
    signed_volumes,
)
from ghostfem.arrays import Bools, Floats, Ints

_DRAWN_BACK = 0.45  # of the way across the first cell
_LEAST_VOLUME = 0.15  # of what a cell had before
_LEAST_COSINE = 0.25  # between a column of nodes and the normal of any facet that it stands on


def with_layers(mesh: Simplices, first_widths: Mapping[str, float], growth: float, coarseness: float) -> Simplices:
    """Next to each named wall, cells are `first_widths` thick, and each is thicker than the last by 1.5 `growth`.

    With a `coarseness` of 2, there is one cell in place of two.
    """
    if not first_widths or mesh.dimension == 1:
        return mesh
    log_ratio = coarseness * np.log1p(1.5 * growth)
    first = np.full(len(mesh.points), np.inf)
    for name, width in first_widths.items():
        np.minimum.at(first, mesh.walls[name], coarseness * width)
    shore, normals, is_inner = mesh.shore()
    is_base = are_among(shore, np.concatenate([mesh.walls[name] for name in first_widths]))
    bases = shore[is_base]
    directions, cosines = _directions(len(first), shore, normals, is_base)
    # A column on the face of a dielectric would have to split that solid's cells too.
    directions[(cosines < _LEAST_COSINE) | mesh.marked(shore[is_inner & ~is_base])] = 0
    heights = _heights(mesh, bases, directions)
    counts = np.round(np.log1p(np.expm1(log_ratio) * heights * cosines.clip(0, 1) / first) / log_ratio).astype(int)
    counts[counts < 2] = 0

    # `columns` has the node at each level above each node. One that is too short repeats its top.
    levels = np.minimum(np.arange(counts.max() + 1), counts[:, None])
    columns = np.where(levels > 0, len(first) + (np.cumsum(counts) - counts)[:, None] + levels - 1, 0)
    columns += (levels == 0) * np.arange(len(first))[:, None]
    feet = np.repeat(np.arange(len(first)), counts)
    level = np.arange(len(feet)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    shares = np.expm1(level * log_ratio) / np.expm1(counts[feet] * log_ratio)
    points = np.concatenate([mesh.points, mesh.points[feet] + (shares * heights[feet])[:, None] * directions[feet]])

    flat = _stacked(bases, columns)
    cells = np.where((mesh.materials == LIQUID)[:, None], columns[mesh.cells, -1], mesh.cells)
    walls = {name: _widened(facets, shore[~is_base], bases, columns) for name, facets in mesh.walls.items()}
    materials = np.r_[mesh.materials, np.full(len(flat), LIQUID)]
    return Simplices(points, np.concatenate([cells, flat]), materials, walls, flat_cells=len(flat))


def _directions(count: int, shore: Ints, normals: Floats, is_base: Bools) -> tuple[Floats, Floats]:
    """Each node's unit vector away from its wall, and the least cosine of that with the normals of its facets.

    Where the wall ends, the vector runs along the next one.
    """
    dimension = normals.shape[1]
    directions, barred = np.zeros((count, dimension)), np.zeros((count, dimension, dimension))
    np.add.at(directions, shore[is_base], normals[is_base, None])
    np.add.at(barred, shore[~is_base], np.einsum("fi,fj->fij", normals, normals)[~is_base, None])
    ends = np.intersect1d(shore[is_base], shore[~is_base])
    strengths, axes = np.linalg.eigh(barred[ends])
    free = axes * (strengths < 0.1)[:, None]
    directions[ends] = np.einsum("nik,njk,nj->ni", free, free, directions[ends])
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-6)
    cosines = np.ones(count)
    np.minimum.at(cosines, shore[is_base], np.einsum("fcd,fd->fc", directions[shore[is_base]], normals[is_base]))
    return directions, cosines


def _heights(mesh: Simplices, bases: Ints, directions: Floats) -> Floats:
    """(n,): how far each node can move along its direction without crushing a cell or a prism."""
    moves = directions.any(axis=1)
    cells = mesh.cells[(mesh.materials == LIQUID) & moves[mesh.cells].any(axis=1)]
    gradients = basis_gradients(mesh.points[cells])
    steepest = np.zeros(len(mesh.points))
    np.maximum.at(steepest, cells, -np.einsum("mcd,mcd->mc", gradients, directions[cells]))
    heights = np.divide(_DRAWN_BACK, steepest, np.zeros_like(steepest), where=steepest > 0)

    def prism_corners(points: Floats) -> Floats:
        """The volume that each base makes with the direction at each of its corners."""
        tips = points[bases] + directions[bases]
        return np.column_stack(
            [signed_volumes(np.concatenate([points[bases], tip[:, None]], 1)) for tip in tips.swapaxes(0, 1)]
        )

    volumes, corners = signed_volumes(mesh.points[cells]), prism_corners(mesh.points)
    while True:
        points = mesh.points + heights[:, None] * directions
        is_crushed = mesh.marked(cells[signed_volumes(points[cells]) / volumes < _LEAST_VOLUME])
        is_crushed |= mesh.marked(
            bases[(moves[bases] & (prism_corners(points) * corners < 0.3 * corners**2)).any(axis=1)]
        )
        if not (is_crushed & (heights > 0)).any():
            return heights
        heights = np.where(is_crushed, 0.7 * heights * (heights > 1e-14), heights)


def _stacked(bases: Ints, columns: Ints) -> Ints:
    """The simplices that fill the prisms above these. Corners rise in their numbers' order, so neighbours agree."""
    above = columns[np.sort(bases, axis=1)]
    low, high = above[..., :-1].swapaxes(1, 2), above[..., 1:].swapaxes(1, 2)
    steps = [
        np.concatenate([high[..., : corner + 1], low[..., corner:]], axis=2)[high[..., corner] != low[..., corner]]
        for corner in range(bases.shape[1])
    ]
    return np.concatenate(steps)


def _widened(facets: Ints, beside: Ints, bases: Ints, columns: Ints) -> Ints:
    """A wall's facets. Those `beside` a layer draw back with the liquid's cells, and gain the layer's flank."""
    draws_back = are_among(facets, beside)
    rims = corner_sets(facets.shape[1], facets.shape[1] - 1)
    ridges = facets[draws_back][:, rims].reshape(-1, rims.shape[1])
    flanks = _stacked(ridges[are_among(ridges, bases[:, rims].reshape(-1, rims.shape[1]))], columns)
    return np.concatenate([facets[~draws_back], columns[facets[draws_back], -1], flanks])
