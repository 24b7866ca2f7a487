"""Fits a mesh to a formula, an image or a surface: near nodes move onto the wall, and the other edges are split."""

from dataclasses import replace

import numpy as np

from fenicsx_reference.meshing.simplices import Simplices, signed_volumes
from fenicsx_reference.meshing.solids import Test, crossings
from ghostfem.arrays import Bools, Floats, Ints

# Shares of an edge: a node this near to the wall moves onto it, and one that cannot move counts as on it.
_NEAR, _ON = 0.3, 0.01
# A move may not shrink a cell below this share of its volume.
_LEAST_VOLUME = 0.2


def cut_out(mesh: Simplices, is_solid: Test) -> tuple[Simplices, Bools]:
    """A mesh with facets along the solid's wall, and which of its cells are in the solid."""
    signs = np.where(is_solid(mesh.points), 1, -1)
    edges = mesh.edges()
    edges = edges[signs[edges].prod(axis=1) < 0]
    if len(edges):
        mesh, moved = _snapped(mesh, edges, crossings(is_solid, *mesh.points[edges.T]))
        signs[moved] = 0
        edges = edges[signs[edges].prod(axis=1) < 0]
    if len(edges):
        mesh = mesh.split(edges, crossings(is_solid, *mesh.points[edges.T]).clip(_ON, 1 - _ON))
    side = np.r_[signs, np.zeros(len(edges), int)][mesh.cells].sum(axis=1)
    inside = side > 0
    if (side == 0).any():  # all of such a cell's corners are on the wall
        inside[side == 0] = is_solid(mesh.points[mesh.cells[side == 0]].mean(axis=1))
    return replace(mesh, is_tensor=False), inside


def _snapped(mesh: Simplices, edges: Ints, fractions: Floats) -> tuple[Simplices, Ints]:
    """The mesh with nodes moved along these edges to the wall, and the nodes that are now on it."""
    ends = np.concatenate([edges, edges[:, ::-1]])
    fractions = np.r_[fractions, 1 - fractions]
    on_wall = ends[fractions < _ON, 0]
    # A node stays on the box's sides, and on the walls of other shapes.
    on_sides = np.c_[mesh.points < 1e-12, mesh.points > mesh.points.max(axis=0) - 1e-12]
    leaves_a_side = (on_sides[ends[:, 0]] & ~on_sides[ends[:, 1]]).any(axis=1)
    materials_met = sum(mesh.marked(mesh.cells[mesh.materials == one]) for one in np.unique(mesh.materials))
    may_move = (fractions < _NEAR) & ~leaves_a_side & (np.asarray(materials_met)[ends[:, 0]] == 1)
    order = np.flatnonzero(may_move)[np.argsort(fractions[may_move])]
    nodes, first = np.unique(ends[order, 0], return_index=True)
    chosen = order[first]
    shifts = fractions[chosen, None] * (mesh.points[ends[chosen, 1]] - mesh.points[nodes])

    before = signed_volumes(mesh.points[mesh.cells])
    while True:
        points = mesh.points.copy()
        points[nodes] += shifts
        is_crushed = signed_volumes(points[mesh.cells]) / before < _LEAST_VOLUME
        if not is_crushed.any():
            return replace(mesh, points=points), np.r_[nodes, on_wall]
        is_harmless = ~mesh.marked(mesh.cells[is_crushed])[nodes]
        nodes, shifts = nodes[is_harmless], shifts[is_harmless]
