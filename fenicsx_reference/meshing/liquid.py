"""The mesh of the liquid, dealt out to the ranks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dolfinx import graph, io, mesh
from dolfinx.mesh import MeshTags
from mpi4py import MPI

from fenicsx_reference.meshing.triangulation import Grid, Triangulation
from fenicsx_reference.parallel import together
from fenicsx_reference.settings import Settings
from fenicsx_reference.space import dealt_out
from ghostfem.arrays import Ints
from ghostfem.case.model import Case
from ghostfem.errors import CaseError

WALL_TAG = 1


@dataclass(frozen=True)
class Liquid:
    """This rank's part of the mesh, in box units.

    `walls` has the facets of each wall of `case.boundary`. All carry WALL_TAG, so one compiled form serves any wall.
    `cell_pieces` numbers the connected piece of liquid that each cell is in.
    """

    mesh: mesh.Mesh
    walls: dict[str, MeshTags]
    cell_pieces: Ints


def triangulate(case: Case, settings: Settings) -> Triangulation:
    grid = Grid.of(case.domain, settings.degree)
    if settings.mesh is None and not case.domain.shapes:
        return grid.triangulate()
    from fenicsx_reference.meshing.generators import mesh_file, mesh_shapes  # a plain box does without gmsh

    if settings.mesh is None:
        whole = mesh_shapes(case.domain, grid, settings.degree)
    else:
        whole = mesh_file(Path(settings.mesh), case, grid, settings.degree)
    for name in case.boundary:
        if not len(whole.walls.get(name, ())):
            raise CaseError("this wall does not touch the liquid, so its conditions have no effect", f"boundary.{name}")
    return whole


def mesh_liquid(comm: MPI.Comm, case: Case, settings: Settings) -> Liquid:
    no_edges = np.empty((0, 2), np.intp)
    whole = Triangulation(np.empty((0, 2)), np.empty((0, 3), np.intp), dict.fromkeys(case.boundary, no_edges))
    with together(comm):
        if comm.rank == 0:
            whole = triangulate(case, settings)
    part = dealt_out(comm, whole.points, whole.cells)
    walls = {
        name: _tag(part, 1, whole.walls[name], np.full(len(whole.walls[name]), WALL_TAG)) for name in case.boundary
    }
    pieces = _tag(part, 2, whole.cells[:, :3], whole.pieces())
    return Liquid(part, walls, pieces.values[np.argsort(pieces.indices)].astype(np.intp))


def _tag(part: mesh.Mesh, dimension: int, corners: Ints, values: Ints) -> MeshTags:
    """Values on edges or cells that rank 0 names by their corners."""
    entities = np.ascontiguousarray(corners, np.int64)
    local, local_values = io.distribute_entity_data(part, dimension, entities, values.astype(np.int32))
    return mesh.meshtags_from_entities(part, dimension, graph.adjacencylist(local), local_values)
