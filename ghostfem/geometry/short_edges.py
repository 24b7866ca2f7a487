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
        axes: The axis that each runs along.
        reach: How far along that edge the wall is, from 0 at the inner node to 1.
        weights: The face's area over the shortened length.
        points: Where the edges meet the wall.
    """

    inner: Ints
    ghost: Ints
    axes: Ints
    reach: Floats
    weights: Floats
    points: Floats

    @property
    def starts(self) -> Ints:
        """The numbers of the uncut edges."""
        return np.minimum(self.inner, self.ghost)

    def pick(self, along_axes: Sequence[Floats]) -> Floats:
        """These edges' values, from those of all edges along each axis."""
        picked = np.zeros(len(self.axes))
        for axis, values in enumerate(along_axes):
            picked[self.axes == axis] = values[self.starts[self.axes == axis]]
        return picked


def shorten(
    geometry: ControlVolumes, holding: Sequence[Wall], reacting: Sequence[Wall] = ()
) -> tuple[list[Edges], list[ShortEdges | None]]:
    """The edges of a field that is held on some walls, and the short edges of each of those that is cut.

    Nitsche's method would extrapolate to the ghost nodes, where a concentration may then be negative. Short edges
    keep the M-matrix. Towards the `reacting` walls they stay among the others, so that the ghost nodes there have
    the values on the wall itself. A fast reaction then acts in the right place.
    """
    cut_walls = [wall for wall in (*holding, *reacting) if not wall.is_side]
    if not cut_walls:
        return geometry.edges, [None] * len(holding)
    # Up to the wall, a short edge carries the flux of a whole cell's width.
    edges = geometry.edges_if_whole([wall.facets for wall in cut_walls])
    whole_weights = [along.weights.copy() for along in edges]
    for wall in (wall for wall in reacting if not wall.is_side):
        is_behind = _marked(wall, wall.nodes) & wall.cut.ghost
        short = _short_edges(edges, whole_weights, wall, is_behind)
        for along, uncut in zip(edges, geometry.edges, strict=True):
            is_beyond = along.start(wall.cut.ghost) & along.end(wall.cut.ghost)
            along.weights[is_beyond] = uncut.weights[is_beyond]
            chosen = short.axes == along.axis
            along.weights[short.starts[chosen]] = short.weights[chosen]
    held = np.zeros(geometry.grid.size, bool)
    for wall in holding:
        held[wall.held_nodes] = True
    return edges, [None if wall.is_side else _taken_out(edges, wall, held) for wall in holding]


def reacting_nodes(geometry: ControlVolumes, wall: Wall) -> tuple[Ints, Floats]:
    """The nodes that stand for a reacting wall, and the part of its area that each takes.

    Behind a cut wall they are the ghost nodes. Each takes what its short edges would bring it of a uniform flux.
    """
    areas = wall.areas
    if not wall.is_side:
        edges = geometry.edges_if_whole([wall.facets])
        is_behind = _marked(wall, wall.nodes) & wall.cut.ghost
        short = _short_edges(edges, [along.weights for along in edges], wall, is_behind)
        places = np.searchsorted(wall.nodes, short.ghost)
        faces = short.weights * np.linalg.norm(short.points - wall.cut.grid.points[short.inner], axis=1)
        seen = 1.0 * np.bincount(places, faces * np.sqrt(wall.normal_squares[short.axes, places]), len(wall.nodes))
        seen *= wall.shares_of_whole * (wall.whole_areas > 0)
        if wall.offset:
            seen[areas > 0] *= wall.mean_of_facets(wall.nodes[areas > 0], wall.true_shares)
        areas = seen * wall.area / total if (total := wall.ranks.sum(seen.sum())) else areas
    is_reacting = wall.completed(areas) > 0
    return wall.nodes[is_reacting], areas[is_reacting]


def _marked(wall: Wall, nodes: Ints) -> Bools:
    marked = np.zeros(wall.cut.grid.size, bool)
    marked[nodes] = True
    return marked


def _taken_out(all_edges: list[Edges], wall: Wall, held: Bools) -> ShortEdges:
    """The edges that end behind a wall, which are taken out of `all_edges`."""
    is_behind = _marked(wall, wall.held_nodes)
    short = _short_edges(all_edges, [edges.weights for edges in all_edges], wall, is_behind)
    is_inner = wall.cut.liquid | held
    for edges in all_edges:
        edges.weights[
            (edges.end(is_behind) & edges.start(is_inner)) | (edges.start(is_behind) & edges.end(is_inner))
        ] = 0
    return short


def _short_edges(all_edges: list[Edges], whole_weights: list[Floats], wall: Wall, is_behind: Bools) -> ShortEdges:
    cut = wall.cut
    parts = []
    for edges, whole in zip(all_edges, whole_weights, strict=True):
        for ghost_is_end in (True, False):
            at_inner, at_ghost = (edges.start, edges.end) if ghost_is_end else (edges.end, edges.start)
            chosen = np.flatnonzero(at_ghost(is_behind) & (whole > 0) & at_inner(cut.liquid))
            fraction = cut.crossings[edges.axis][chosen]
            # An edge with no crossing ends at a node on the wall.
            reach = np.nan_to_num(fraction if ghost_is_end else 1 - fraction, nan=1.0)
            ends = (chosen, chosen + edges.stride)
            axes = np.full(len(chosen), edges.axis)
            parts.append((*(ends if ghost_is_end else ends[::-1]), axes, reach, whole[chosen] / reach))
    inner, ghost, axes, reach, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    nodes = cut.grid.points
    points = nodes[inner] * (1 - reach[:, None]) + nodes[ghost] * reach[:, None]
    # With symmetry, a face's area is that at its own radius.
    shortened, uncut = (measure(cut.grid, (nodes[inner, 0] + end[:, 0]) / 2) for end in (points, nodes[ghost]))
    weights *= np.divide(shortened, uncut, out=np.ones_like(uncut), where=uncut > 0)
    return ShortEdges(inner, ghost, axes, reach, weights, points)
