"""Finds the walls and gaps that are too thin for the grid, and says where they are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.fields import describe_point
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import corners
from ghostfem.geometry.outlines import LIQUID, SOLID
from ghostfem.linalg.stencil import neighbour_steps

_PLACES_SHOWN = 3
_SHORT_WAY = 3  # cells
_NODES_AT_ONCE = 20_000


def thin_nodes(cut: CutGrid) -> tuple[Bools, Bools]:
    """The ghost nodes whose unknown is shared by liquid on two sides, and the liquid nodes in gaps one node wide."""
    around = cut.surroundings
    liquid = around.liquid.reshape(around.grid.shape)
    walls, gaps = _between(liquid, around.ghost.reshape(liquid.shape)), _between(~liquid, liquid)
    if liquid.ndim == 3:  # the solid round a thread of liquid is all joined
        padded = np.pad(liquid, 1, mode="edge")
        sides = np.array([_shifted(padded, step) + 1 * _shifted(padded, -step) for step in np.eye(3, dtype=int)], "i1")
        gaps |= liquid & (sides.max(axis=0) == 2) & (sides.sum(axis=0) == 2)
    return cut.grid.counted(cut.own(walls.ravel())), cut.grid.counted(cut.own(gaps.ravel()))


def resolution_warnings(cut: CutGrid) -> list[str]:
    if not cut.region.names:
        return []
    if cut.grid.domain.is_tomogram:  # thin places are normal in one, and are summed up rather than named
        return _unseen_holes(cut)
    points = cut.grid.points
    in_walls, in_gaps = thin_nodes(cut)
    leaks = [points[in_walls], *_hidden_between_nodes(cut, SOLID)]
    gaps = [points[in_gaps], *_hidden_between_nodes(cut, LIQUID)]
    found = _unseen_holes(cut)
    for places, what in (
        (np.concatenate(leaks), "A wall is thinner than two cells, so ions and field leak through it,"),
        (
            points[cut.grid.counted(cut.dried)],
            "A wall is thinner than two cells, and was widened so that nothing leaks through it,",
        ),
        (np.concatenate(gaps), "A gap is narrower than two cells, so it is closed or badly resolved,"),
    ):
        if len(places := cut.grid.ranks.joined(places)):
            found.append(f"{what} {_describe(places)}. {_more_cells(cut)}, or widen it.")
    return found


def _more_cells(cut: CutGrid) -> str:
    return "Use more cells" if cut.grid.domain.cells else "Ask for small cells there by domain.refine"


def _describe(places: Floats) -> str:
    shown = places[np.unique(np.linspace(0, len(places) - 1, _PLACES_SHOWN).astype(int))]
    more = f" and {len(places) - len(shown)} more places" if len(places) > len(shown) else ""
    return "near " + ", ".join(describe_point(place, 4) for place in shown) + more


def _shifted(padded: Bools, step: Ints) -> Bools:
    """Each node's neighbour, in an array with a margin of one node."""
    return padded[tuple(slice(1 + along, size - 1 + along) for along, size in zip(step, padded.shape, strict=True))]


def _between(marked: Bools, among: Bools) -> Bools:
    """Those of some nodes with marked neighbours on opposite sides, which no short way through marked nodes joins.

    There is such a way at the tip of any sharp corner, where a short cut of a cell or two does no harm.
    """
    padded = np.pad(marked, 1, mode="edge")
    found = np.zeros_like(marked)
    for step in neighbour_steps(marked.ndim)[: 3**marked.ndim // 2]:
        found |= among & _shifted(padded, step) & _shifted(padded, -step)
    around = _labels_around(marked, np.argwhere(found), 1)
    opposite = around[:, ::-1]
    found[found] = ((around != opposite) & (around > 0) & (opposite > 0)).any(axis=1)
    around = _labels_around(marked, np.argwhere(found), _SHORT_WAY)
    found[found] = ((around > 0) & (around != around.max(axis=1, keepdims=True))).any(axis=1)
    return found


def _labels_around(marked: Bools, nodes: Ints, reach: int) -> Ints:
    """(nodes, 3^d): for each one's marked neighbours, a number shared by those that are joined within this reach."""
    dimension = marked.ndim
    labels = np.zeros((len(nodes), 3**dimension), np.int32)
    if not len(nodes):
        return labels
    from scipy import ndimage

    windows = sliding_window_view(np.pad(marked, reach, mode="edge"), (2 * reach + 1,) * dimension)
    within_a_window = np.zeros((3,) * (dimension + 1), bool)
    within_a_window[1] = ndimage.generate_binary_structure(dimension, 1)
    middle = (slice(None), *[slice(reach - 1, reach + 2)] * dimension)
    for start in range(0, len(nodes), _NODES_AT_ONCE):
        some = slice(start, start + _NODES_AT_ONCE)
        labels[some] = ndimage.label(windows[tuple(nodes[some].T)], within_a_window)[0][middle].reshape(
            -1, 3**dimension
        )
    return labels


def _unseen_holes(cut: CutGrid) -> list[str]:
    found = []
    is_dry = cut.grid.counted(~cut.liquid)
    for index, name in enumerate(cut.region.names):
        if name == "container":
            continue
        levels = cut.region.solid(index, cut.grid.points[is_dry]) if cut.region.names[1:] else cut.level[is_dry]
        inside = cut.grid.ranks.sum(int((levels >= 0).sum()))
        # In one dimension a single node, at the end of the box, marks a wall well enough.
        if inside < min(cut.grid.dimension, 2):
            effect = "only one grid node lies in it" if inside else "no grid node lies in it, so it is ignored"
            found.append(f"The hole '{name}' is smaller than a cell, or outside the box: {effect}. {_more_cells(cut)}.")
    return found


def _hidden_between_nodes(cut: CutGrid, phase: int) -> list[Floats]:
    """For each axis, the places where an edge passes through this phase, though no corner of its cells is in it."""
    grid = cut.grid
    level = phase * cut.level
    cell_has_phase = np.any(grid.at_corners(cut.sign == phase), axis=0)
    if phase == SOLID:
        cell_has_phase |= ~cut.wet  # a wall of one cell, with its faces on the grid's lines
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
