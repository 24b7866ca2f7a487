"""Finds the walls and gaps that are too thin for the grid, and says where they are."""

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.geometry.cut_grid import LIQUID, SOLID, CutGrid, edge_ends
from ghostfem.geometry.grid import at_corners

_RING = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))
_PLACES_SHOWN = 3


def resolution_warnings(cut: CutGrid) -> list[str]:
    if not cut.region.names:
        return []
    nodes = np.stack(cut.grid.nodes(), axis=-1)
    # Liquid on two sides of one ghost node shares that node's unknown.
    leaks = [nodes[cut.ghost & _between(cut.liquid)], _hidden_between_nodes(cut, SOLID)]
    gaps = [nodes[cut.liquid & _between(~cut.liquid)], _hidden_between_nodes(cut, LIQUID)]
    found = _unseen_holes(cut)
    for places, what in (
        (np.concatenate(leaks), "A wall is thinner than two cells, so ions and field leak through it,"),
        (np.concatenate(gaps), "A gap is narrower than two cells, so it is closed or badly resolved,"),
    ):
        if len(places):
            found.append(f"{what} {_describe(places)}. Use more cells, or widen it.")
    return found


def _describe(places: Floats) -> str:
    shown = places[np.unique(np.linspace(0, len(places) - 1, _PLACES_SHOWN).astype(int))]
    more = f" and {len(places) - len(shown)} more places" if len(places) > len(shown) else ""
    return "near " + ", ".join(f"({x:.4g}, {y:.4g})" for x, y in shown) + more


def _between(marked: Bools) -> Bools:
    """The nodes with marked neighbours on opposite sides, which no run of marked neighbours joins."""
    rows, columns = marked.shape
    padded = np.pad(marked, 1, mode="edge")
    ring = np.array([padded[j : j + rows, i : i + columns] for j, i in _RING])
    found = np.zeros_like(marked)
    for start in range(4):
        turned = np.roll(ring, -start, axis=0)
        found |= turned[0] & turned[4] & ~turned[1:4].all(axis=0) & ~turned[5:].all(axis=0)
    return found


def _unseen_holes(cut: CutGrid) -> list[str]:
    found = []
    x, y = cut.grid.nodes()
    dry = ~cut.liquid
    for index, name in enumerate(cut.region.names):
        if name == "container":
            continue
        inside = int((cut.region.solid(index, x[dry], y[dry]) >= 0).sum())
        if inside < 2:
            effect = "only one grid node lies in it" if inside else "no grid node lies in it, so it is ignored"
            found.append(f"The hole '{name}' is smaller than a cell, or outside the box: {effect}. Use more cells.")
    return found


def _hidden_between_nodes(cut: CutGrid, phase: int) -> Floats:
    """Places (p, 2) where an edge passes through this phase, though no corner of its two cells is in it."""
    level = phase * cut.level
    seen = np.any(at_corners(cut.sign == phase), axis=0)
    places = []
    for dx, dy in ((1, 0), (0, 1)):
        # The level set can peak inside an edge only next to a node at which it peaks along the grid line.
        padded = np.pad(level, ((dy, dy), (dx, dx)), constant_values=-np.inf)
        before, after = (padded[:, :-2], padded[:, 2:]) if dx else (padded[:-2], padded[2:])
        peaks = (level >= np.maximum(before, after)) & (level > np.minimum(before, after))
        beside = np.logical_or(*edge_ends(np.pad(seen, ((dx, dx), (dy, dy))), dy))
        j, i = np.nonzero(np.logical_or(*edge_ends(peaks, dx)) & ~beside)
        start = np.stack([cut.grid.x[i], cut.grid.y[j]], axis=1)
        edge = np.stack([cut.grid.x[i + dx], cut.grid.y[j + dy]], axis=1) - start
        best, value = np.full(len(j), 0.5), np.zeros(len(j))
        for zoom in range(1, 6):
            fractions = best[:, None] + np.linspace(-1, 1, 7) * 0.375 / 4 ** (zoom - 1)
            trial = start[:, None] + fractions[..., None] * edge[:, None]
            values = phase * cut.region(trial[..., 0], trial[..., 1])
            best, value = fractions[np.arange(len(j)), values.argmax(axis=1)], values.max(axis=1)
        size = np.maximum(*(np.abs(end[j, i]) for end in edge_ends(level, dx)))
        real = (value > 1e-9 * size) & (value > 1e-12 * np.abs(level).max()) & (np.abs(best - 0.5) < 0.49)
        places.append((start + best[:, None] * edge)[real])
    return np.concatenate(places)
