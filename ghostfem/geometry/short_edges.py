"""Edges that end on a cut wall, for a field whose value is held there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.geometry.symmetry import measure
from ghostfem.geometry.wall import Wall


@dataclass(frozen=True, eq=False)
class ShortEdges:
    """Edges from liquid nodes towards ghost nodes, each cut off where it meets the wall.

    Attributes:
        inner, ghost: The nodes at the ends of the uncut edge.
        reach: How far along that edge the wall is, from 0 at the inner node to 1.
        weights: The face's area over the shortened length.
        points: Where the edges meet the wall.
    """

    inner: Ints
    ghost: Ints
    reach: Floats
    weights: Floats
    points: Floats


def shorten(geometry: ControlVolumes, walls: Sequence[Wall]) -> tuple[list[Edges], dict[str, ShortEdges]]:
    """The edges that remain when a field is held on these walls, and the short edges of each wall that is cut.

    Nitsche's method would extrapolate to the ghost nodes, where a concentration may then be negative. Short edges
    keep the M-matrix.
    """
    cut_walls = [wall for wall in walls if not wall.is_side]
    if not cut_walls:
        return geometry.edges, {}
    held = np.zeros(geometry.grid.size, bool)
    for wall in walls:
        held[wall.held_nodes] = True
    # Up to the wall, a short edge carries the flux of a whole cell's width.
    edges = geometry.edges_if_whole([wall.facets for wall in cut_walls])
    return edges, {wall.name: _take_short_edges(edges, wall, held) for wall in cut_walls}


def _take_short_edges(all_edges: list[Edges], wall: Wall, held: Bools) -> ShortEdges:
    """Take the edges that end behind a wall out of `all_edges`."""
    cut = wall.cut
    is_behind = np.zeros_like(held)
    is_behind[wall.held_nodes] = True
    parts = []
    for edges in all_edges:
        for ghost_is_end in (True, False):
            at_inner, at_ghost = (edges.start, edges.end) if ghost_is_end else (edges.end, edges.start)
            reaches_ghost = at_ghost(is_behind) & (edges.weights > 0)
            chosen = np.flatnonzero(reaches_ghost & at_inner(cut.liquid))
            fraction = cut.crossings[edges.axis][chosen]
            # An edge with no crossing ends at a node on the wall.
            reach = np.nan_to_num(fraction if ghost_is_end else 1 - fraction, nan=1.0)
            ends = (chosen, chosen + edges.stride)
            parts.append((*(ends if ghost_is_end else ends[::-1]), reach, edges.weights[chosen] / reach))
            edges.weights[reaches_ghost & at_inner(cut.liquid | held)] = 0
    inner, ghost, reach, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    nodes = cut.grid.points
    points = nodes[inner] * (1 - reach[:, None]) + nodes[ghost] * reach[:, None]
    # With symmetry, a face's area is that at its own radius.
    shortened, whole = (measure(cut.grid, (nodes[inner, 0] + end[:, 0]) / 2) for end in (points, nodes[ghost]))
    weights *= np.divide(shortened, whole, out=np.ones_like(whole), where=whole > 0)
    return ShortEdges(inner, ghost, reach, weights, points)
