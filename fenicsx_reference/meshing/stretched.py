"""A mesh of shapes that follows a graded or stretched grid.

Free triangles that are stretched a thousandfold have angles near 180 degrees, which ruin gradients. So the
grid's own nodes are kept away from the shapes, and gmsh only joins them to the walls, in coordinates that count
grid cells.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from fenicsx_reference.meshing.drawing import Drawing
from fenicsx_reference.meshing.session import gmsh, read_mesh
from fenicsx_reference.meshing.triangulation import Grid, Triangulation
from ghostfem.arrays import Bools, Floats
from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.errors import CaseError

# In cells. Further than this from the ends of a wall edge, a node cannot make a flat triangle with it.
_CLEARANCE = 0.72
_SAMPLES_A_CELL = 8
_TRIANGULATE_ONLY = 3
_SIDES = (*SIDES_BY_AXIS[0], *SIDES_BY_AXIS[1])


def mesh_on_grid(drawing: Drawing, grid: Grid, degree: int) -> Triangulation:
    """Wall edges are straight, so quadratic elements get twice as many of them."""
    paths = {
        curve: _side_nodes(curve, grid) if name in _SIDES else _wall_nodes(curve, grid, degree)
        for name, curves in drawing.walls.items()
        for curve in curves
    }
    outlines = [
        [abs(tag) for _, tag in gmsh.model.getBoundary([(2, surface)], oriented=False)] for surface in drawing.surfaces
    ]
    gmsh.model.add("on the grid")
    geo = gmsh.model.geo
    gmsh.option.setNumber("Geometry.AutoCoherence", 0)
    ends: dict[tuple[float, ...], int] = {}
    lines = {curve: _add_path(path, ends) for curve, path in paths.items()}
    surfaces, inner_points = [], []
    for outline in outlines:
        loops = geo.addCurveLoops([line for curve in outline for line in lines[curve]])
        surfaces.append(geo.addPlaneSurface(loops))
        inner_points.append([geo.addPoint(i, j, 0) for i, j in _inner_nodes([paths[curve] for curve in outline], grid)])
    geo.synchronize()
    for surface, points in zip(surfaces, inner_points, strict=True):
        gmsh.model.mesh.embed(0, points, 2, surface)
    gmsh.option.setNumber("Mesh.Algorithm", _TRIANGULATE_ONLY)
    gmsh.option.setNumber("Mesh.Smoothing", 0)
    gmsh.model.mesh.generate(2)
    walls = {name: [line for curve in curves for line in lines[curve]] for name, curves in drawing.walls.items()}
    counted = read_mesh(surfaces, walls)
    mesh = replace(counted, points=_from_cells(counted.points, grid))
    if (_signed_areas(mesh) * _signed_areas(counted) <= 0).any():
        raise CaseError("is too steep for the FEniCSx reference to mesh these shapes; add cells", "domain.grading")
    return mesh


def _to_cells(points: Floats, grid: Grid) -> Floats:
    axes = zip(points.T, (grid.x, grid.y), strict=True)
    return np.column_stack([np.interp(values, lines, np.arange(len(lines))) for values, lines in axes])


def _from_cells(points: Floats, grid: Grid) -> Floats:
    axes = zip(points.T, (grid.x, grid.y), strict=True)
    return np.column_stack([np.interp(values, np.arange(len(lines)), lines) for values, lines in axes])


def _signed_areas(mesh: Triangulation) -> Floats:
    corners = mesh.points[mesh.cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2


def _curve_points(curve: int, fractions: Floats) -> Floats:
    """(p, 2): points at these fractions of a curve's parameter range. Curves that meet give the same end point."""
    (start,), (end,) = gmsh.model.getParametrizationBounds(1, curve)
    points = gmsh.model.getValue(1, curve, start + (end - start) * fractions).reshape(-1, 3)[:, :2]
    corners = np.array([gmsh.model.getValue(0, tag, [])[:2] for tag in gmsh.model.getAdjacencies(1, curve)[1]])
    for index in (0, -1):
        points[index] = corners[np.linalg.norm(corners - points[index], axis=1).argmin()]
    return points


def _side_nodes(curve: int, grid: Grid) -> Floats:
    """The ends of a stretch of the box's side, and the grid's nodes between them, in cells."""
    start, end = sorted(_to_cells(_curve_points(curve, np.array([0.0, 1.0])), grid), key=sum)
    axis = int((end - start).argmax())
    between = np.arange(np.ceil(start[axis] + 0.3), end[axis] - 0.3)
    nodes = np.tile(np.round(start), (len(between), 1))
    nodes[:, axis] = between
    return np.vstack([start, nodes, end])


def _wall_nodes(curve: int, grid: Grid, degree: int) -> Floats:
    """Nodes along a shape, in cells: no further apart than a cell, and closer where it bends."""
    fractions = np.linspace(0, 1, _SAMPLES_A_CELL * (len(grid.x) + len(grid.y) + grid.edges_a_turn))
    for _ in range(3):  # each pass moves the samples to where the cells are small
        points = _curve_points(curve, fractions)
        heading = np.unwrap(np.angle(np.diff(points, axis=0) @ np.array([1, 1j])))
        turns = np.abs(np.gradient(heading)) * grid.edges_a_turn / (2 * np.pi)
        lengths = np.linalg.norm(np.diff(_to_cells(points, grid), axis=0), axis=1)
        travelled = np.concatenate([[0], np.cumsum(np.maximum(lengths, turns))])
        fractions = np.interp(np.linspace(0, travelled[-1], len(fractions)), travelled, fractions)
    edges = max(1, int(np.ceil(degree * travelled[-1] - 1e-6)))
    chosen = np.interp(np.linspace(0, 1, edges + 1), np.linspace(0, 1, len(fractions)), fractions)
    return _to_cells(_curve_points(curve, chosen), grid)


def _add_path(path: Floats, ends: dict[tuple[float, ...], int]) -> list[int]:
    """Lines of one element each. `ends` holds the points at which paths meet."""
    geo = gmsh.model.geo
    for end in (tuple(path[0]), tuple(path[-1])):
        if end not in ends:
            ends[end] = geo.addPoint(*end, 0)
    points = [ends[tuple(path[0])], *(geo.addPoint(i, j, 0) for i, j in path[1:-1]), ends[tuple(path[-1])]]
    lines = [geo.addLine(start, end) for start, end in pairwise(points)]
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    return lines


def _inner_nodes(outline: list[Floats], grid: Grid) -> Floats:
    """(p, 2): the grid's nodes that lie inside these closed paths and clear of them."""
    columns, rows = np.arange(1.0, len(grid.x) - 1), np.arange(1.0, len(grid.y) - 1)
    starts, ends = np.vstack([path[:-1] for path in outline]), np.vstack([path[1:] for path in outline])

    def inside(row: float) -> Bools:
        crossing = (starts[:, 1] > row) != (ends[:, 1] > row)
        start, along = starts[crossing], (ends - starts)[crossing]
        places = np.sort(start[:, 0] + (row - start[:, 1]) * along[:, 0] / along[:, 1])
        return np.searchsorted(places, columns) % 2 == 1

    nodes = np.array([(column, row) for row in rows for column in columns[inside(row)]]).reshape(-1, 2)
    return nodes[KDTree(np.vstack(outline)).query(nodes)[0] > _CLEARANCE]
