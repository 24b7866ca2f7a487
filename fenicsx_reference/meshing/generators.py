"""Meshes from gmsh: of a case's shapes, or from a user's file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fenicsx_reference.meshing.drawing import Drawing, draw_liquid
from fenicsx_reference.meshing.session import gmsh, gmsh_session, read_mesh
from fenicsx_reference.meshing.stretched import mesh_on_grid
from fenicsx_reference.meshing.triangulation import Grid, Triangulation, to_box_units
from ghostfem.case.domain import Domain
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, suggest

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
    _set_order(degree)
    return read_mesh(drawing.surfaces, drawing.walls)


def _set_order(degree: int) -> None:
    """Curve the edges on walls for quadratic elements, unless that would fold a cell."""
    kinds = gmsh.model.mesh.getElementTypes(2)
    if any(gmsh.model.mesh.getElementProperties(kind)[2] != degree for kind in kinds):
        gmsh.model.mesh.setOrder(degree)
    if degree > 1 and len(kinds):
        cells = np.concatenate(gmsh.model.mesh.getElements(2)[1])
        if gmsh.model.mesh.getElementQualities(cells, "minSJ").min() <= 0:
            gmsh.model.mesh.setOrder(1)


def mesh_file(path: Path, case: Case, grid: Grid, degree: int) -> Triangulation:
    """The file is in the case's units, and its physical curves are the walls.

    A .geo script sees the case's parameters, and `size`, the element size that matches the case's cells.
    """
    suffix = path.suffix.lower()
    if suffix not in (".geo", ".msh"):
        raise CaseError(f"expected a gmsh file that ends in .geo or .msh, not {path}", "mesh")
    if not path.is_file():
        raise CaseError(f"there is no file {path}", "mesh")
    with gmsh_session(f"gmsh cannot use {path}", "mesh"):
        size = grid.element_size * case.domain.size
        if suffix == ".geo":
            for name, value in ({"size": size} | case.parameters).items():
                gmsh.parser.setNumber(name, [value])
        gmsh.merge(str(path))
        if suffix == ".geo" and not len(gmsh.model.mesh.getElementTypes(2)):
            gmsh.model.mesh.generate(2)
        _set_order(degree)
        groups = _physical_groups(1)
        for name in case.boundary:
            if name.lower() not in groups:
                hint = suggest(name, groups) if groups else "it names none"
                raise CaseError(f"{path} has no physical curve of this name; {hint}", f"boundary.{name}")
        surfaces = set().union(*_physical_groups(2).values()) or {tag for _, tag in gmsh.model.getEntities(2)}
        mesh = read_mesh(sorted(surfaces), {name: sorted(groups[name.lower()]) for name in case.boundary})
    mesh = replace(mesh, points=to_box_units(case.domain, mesh.points))
    if (mesh.points < -1e-6).any() or (mesh.points > np.array([grid.x[-1], grid.y[-1]]) + 1e-6).any():
        raise CaseError(f"{path} reaches outside domain.x and domain.y; it must be in the case's units", "mesh")
    for name, edges in mesh.walls.items():
        if not mesh.is_outer(edges):
            raise CaseError(f"in {path}, this curve is not on the boundary of the liquid", f"boundary.{name}")
    return mesh


def _physical_groups(dimension: int) -> dict[str, set[int]]:
    """Entity tags by the group's name in lower case, or by its number if it has no name."""
    groups: dict[str, set[int]] = {}
    for _, tag in gmsh.model.getPhysicalGroups(dimension):
        name = gmsh.model.getPhysicalName(dimension, tag).lower() or str(tag)
        groups.setdefault(name, set()).update(gmsh.model.getEntitiesForPhysicalGroup(dimension, tag))
    return groups
