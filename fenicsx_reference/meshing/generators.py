"""The semi-implicit schemes' meshes from gmsh: of a case's shapes, or from a user's file."""

from dataclasses import replace
from pathlib import Path

from fenicsx_reference.meshing.drawing import Drawing, draw_liquid
from fenicsx_reference.meshing.files import opened, parts_and_walls, within_the_box
from fenicsx_reference.meshing.script import set_order
from fenicsx_reference.meshing.session import gmsh, gmsh_session, read_mesh
from fenicsx_reference.meshing.stretched import mesh_on_grid
from fenicsx_reference.meshing.triangulation import Grid, Triangulation
from ghostfem.case.domain import Domain
from ghostfem.case.model import Case
from ghostfem.errors import CaseError

# Short edges on a wall grow to the full size over this many elements.
_TRANSITION = 3


def mesh_shapes(domain: Domain, grid: Grid, degree: int) -> Triangulation:
    with gmsh_session("gmsh cannot mesh these shapes", "domain"):
        drawing = draw_liquid(domain)
        return _mesh_evenly(drawing, grid, degree) if grid.is_isotropic else mesh_on_grid(drawing, grid, degree)


def _mesh_evenly(drawing: Drawing, grid: Grid, degree: int) -> Triangulation:
    size, fields = grid.element_size, gmsh.model.mesh.field
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", grid.edges_a_turn)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    transition = fields.add("Extend")
    fields.setNumbers(transition, "SurfacesList", drawing.surfaces)
    fields.setNumbers(transition, "CurvesList", [curve for curves in drawing.walls.values() for curve in curves])
    fields.setNumber(transition, "DistMax", _TRANSITION * size)
    fields.setNumber(transition, "SizeMax", size)
    fields.setAsBackgroundMesh(transition)
    gmsh.model.mesh.generate(2)
    set_order(gmsh, degree)
    return read_mesh(drawing.surfaces, drawing.walls)


def mesh_file(path: Path, case: Case, grid: Grid, degree: int) -> Triangulation:
    """A .geo script gets the `size` that matches the case's cells."""
    with opened(path, case, grid.element_size * case.domain.size, degree):
        mesh = read_mesh(*parts_and_walls(path, case))
    mesh = replace(mesh, points=within_the_box(path, case, mesh.points))
    for name, edges in mesh.walls.items():
        if not mesh.is_outer(edges):
            raise CaseError(f"in {path}, this curve is not on the boundary of the liquid", f"boundary.{name}")
    return mesh
