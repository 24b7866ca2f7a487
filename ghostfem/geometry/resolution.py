"""Finds the walls and gaps that are too thin for the grid, and says where they are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.fields import describe_point
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import corners
from ghostfem.geometry.outlines import LIQUID, SOLID

# A node's eight neighbours in order round it, as places in the 3 x 3 block.
_RING = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))
_PLACES_SHOWN = 3
_SHORT_WAY = 3  # cells


def resolution_warnings(cut: CutGrid) -> list[str]:
    if not cut.region.names:
        return []
    if cut.grid.dimension == 3:
        return _unseen_holes(cut)
    points = cut.grid.points
    # Liquid on two sides of one ghost node shares that node's unknown.
    leaks = [points[cut.ghost & _between(cut, cut.liquid)], *_hidden_between_nodes(cut, SOLID)]
    gaps = [points[cut.liquid & _between(cut, ~cut.liquid)], *_hidden_between_nodes(cut, LIQUID)]
    found = _unseen_holes(cut)
    for places, what in (
        (np.concatenate(leaks), "A wall is thinner than two cells, so ions and field leak through it,"),
        (np.concatenate(gaps), "A gap is narrower than two cells, so it is closed or badly resolved,"),
    ):
        if len(places):
            found.append(f"{what} {_describe(places)}. {_more_cells(cut)}, or widen it.")
    return found


def _more_cells(cut: CutGrid) -> str:
    return "Use more cells" if cut.grid.domain.cells else "Ask for small cells there by domain.refine"


def _describe(places: Floats) -> str:
    shown = places[np.unique(np.linspace(0, len(places) - 1, _PLACES_SHOWN).astype(int))]
    more = f" and {len(places) - len(shown)} more places" if len(places) > len(shown) else ""
    return "near " + ", ".join(describe_point(place, 4) for place in shown) + more


def _between(cut: CutGrid, marked: Bools) -> Bools:
    """The nodes with marked neighbours on opposite sides, which no run of marked neighbours joins."""
    plane = np.atleast_2d(marked.reshape(cut.grid.shape))
    rows, columns = plane.shape
    padded = np.pad(plane, 1, mode="edge")
    ring = np.array([padded[j : j + rows, i : i + columns] for j, i in _RING])
    found = np.zeros_like(plane)
    for start in range(4):
        turned = np.roll(ring, -start, axis=0)
        is_joined = turned[1:4].all(axis=0) | turned[5:].all(axis=0)
        found |= turned[0] & turned[4] & ~is_joined
    found[found] = ~_joined_nearby(plane, np.argwhere(found))
    return found.ravel()


def _joined_nearby(marked: Bools, nodes: Ints) -> Bools:
    """Whether all marked neighbours of each node (row, column) are joined by a short way round.

    That is so at the tip of any sharp corner, where a short cut of a cell or two does no harm.
    """
    if not len(nodes):
        return np.zeros(0, bool)
    from scipy import ndimage

    side = 2 * _SHORT_WAY + 1
    windows = sliding_window_view(np.pad(marked, _SHORT_WAY, mode="edge"), (side, side))[tuple(nodes.T)]
    within_a_window = np.zeros((3, 3, 3), bool)
    within_a_window[1] = True
    around = slice(_SHORT_WAY - 1, _SHORT_WAY + 2)
    labels = ndimage.label(windows, within_a_window)[0][:, around, around]
    return ((labels == 0) | (labels == labels.max(axis=(1, 2), keepdims=True))).all(axis=(1, 2))


def _unseen_holes(cut: CutGrid) -> list[str]:
    found = []
    dry_points = cut.grid.points[~cut.liquid]
    for index, name in enumerate(cut.region.names):
        if name == "container":
            continue
        inside = int((cut.region.solid(index, dry_points) >= 0).sum())
        # In one dimension a single node, at the end of the box, marks a wall well enough.
        if inside < cut.grid.dimension:
            effect = "only one grid node lies in it" if inside else "no grid node lies in it, so it is ignored"
            found.append(f"The hole '{name}' is smaller than a cell, or outside the box: {effect}. {_more_cells(cut)}.")
    return found


def _hidden_between_nodes(cut: CutGrid, phase: int) -> list[Floats]:
    """For each axis, the places where an edge passes through this phase, though no corner of its cells is in it."""
    grid = cut.grid
    level = phase * cut.level
    cell_has_phase = np.any(grid.at_corners(cut.sign == phase), axis=0)
    places = []
    for axis, stride in enumerate(grid.strides):
        is_edge = grid.edge_lengths(axis) > 0
        is_seen = np.zeros(grid.size, bool)
        for corner in np.flatnonzero(corners(grid.dimension)[:, axis] == 0):
            grid.at_corners(is_seen)[corner] |= cell_has_phase
        # The level set can peak inside an edge only next to a node at which it peaks along the grid line.
        before, after = np.full((2, grid.size), -np.inf)
        before[stride:][is_edge] = level[:-stride][is_edge]
        after[:-stride][is_edge] = level[stride:][is_edge]
        is_peak = (level >= np.maximum(before, after)) & (level > np.minimum(before, after))
        nodes = np.flatnonzero(is_edge & ~is_seen[:-stride] & (is_peak[:-stride] | is_peak[stride:]))

        start = grid.points[nodes]
        edge = grid.points[nodes + stride] - start
        fraction, peak = _peaks_along(cut, phase, start, edge)
        at_ends = np.maximum(np.abs(level[nodes]), np.abs(level[nodes + stride]))
        round_off = np.maximum(1e-9 * at_ends, 1e-12 * np.abs(level).max())
        is_real = (peak > round_off) & (np.abs(fraction - 0.5) < 0.49)
        places.append((start + fraction[:, None] * edge)[is_real])
    return places


def _peaks_along(cut: CutGrid, phase: int, start: Floats, edge: Floats) -> tuple[Floats, Floats]:
    """Where along each edge phase * level set is largest, and that value."""
    best = np.full(len(start), 0.5)
    for zoom in range(5):
        fractions = best[:, None] + np.linspace(-1, 1, 7) * 0.375 / 4**zoom
        values = phase * cut.region(start[:, None] + fractions[..., None] * edge[:, None])
        best = fractions[np.arange(len(start)), values.argmax(axis=1)]
    return best, values.max(axis=1)
