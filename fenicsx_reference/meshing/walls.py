"""Finds the facets of each wall and of each patch, and drops the solids that the field does not enter."""

from dataclasses import replace

import numpy as np

from fenicsx_reference.meshing.simplices import LIQUID, Simplices, corner_sets
from fenicsx_reference.meshing.solids import Test, crossings, solid_of
from fenicsx_reference.meshing.triangulation import in_case_units
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.shapes import Polygon, Rectangle
from ghostfem.errors import CaseError

_DIGITS = 13


def with_walls(box: Simplices, case: Case) -> Simplices:
    """From a mesh of the whole box, in which each cell has its material."""
    domain = case.domain
    if not (box.materials == LIQUID).any():
        raise CaseError("the shapes leave no liquid in the box", "domain")
    numbers = {name: number for number, name in enumerate(domain.shapes, 1)}
    has_field = np.isin(box.materials, [LIQUID, *(numbers[name] for name in domain.dielectrics)])
    facets, cells = box.facets()
    is_outer = cells[:, 1] < 0

    walls = {}
    outer = facets[is_outer & has_field[cells[:, 0]]]
    centres = box.points[outer].mean(axis=1)
    gaps = np.stack([centres, box.points.max(axis=0) - centres], axis=2).reshape(len(outer), len(domain.sides))
    sides = gaps.argmin(axis=1)
    # An edge of a container that has conditions is its wall, even where it lies along the box.
    is_container = np.zeros(len(outer), bool)
    if "container" in case.used_walls and isinstance(domain.container, Rectangle | Polygon):
        outwards = np.eye(box.dimension)[sides // 2] * np.where(sides % 2, 1, -1)[:, None]
        is_container = solid_of(case, "container")(centres + 1e-9 * outwards) & ~((sides == 0) & domain.has_axis)
    for index, name in enumerate(domain.sides):
        walls[name] = outer[(sides == index) & ~is_container]

    inner, cells = facets[~is_outer], cells[~is_outer]
    for name, number in numbers.items():
        faces = box.materials[cells] == LIQUID if name in domain.dielectrics else has_field[cells]
        walls[name] = inner[((box.materials[cells] == number) & faces[:, ::-1]).any(axis=1)]
    if is_container.any():
        walls["container"] = np.concatenate([walls["container"], outer[is_container]])
    return replace(box, walls=walls).only(has_field)


def with_patches(mesh: Simplices, case: Case) -> Simplices:
    """With the walls of `case.boundary` alone, and any shapes that a solved flow pushes.

    A patch that the mesh does not name is cut from its wall.
    """
    patches = {name: wall.on for name, wall in case.boundary.items() if wall.on and name not in mesh.walls}
    for name, whole in patches.items():
        if mesh.dimension > 1 and not mesh.is_tensor:  # a tensor grid has lines through a patch's ends
            mesh = _split_along_edge(mesh, whole, _patch_test(case, name))
    walls, taken = dict(mesh.walls), {whole: np.zeros(len(mesh.walls[whole]), bool) for whole in patches.values()}
    for name, whole in patches.items():
        is_in = _patch_test(case, name)(mesh.points[mesh.walls[whole]].mean(axis=1))
        if (is_in & taken[whole]).any():
            raise CaseError("this patch overlaps another", f"boundary.{name}.where")
        taken[whole] |= is_in
        walls[name] = mesh.walls[whole][is_in]
    walls |= {whole: mesh.walls[whole][~is_taken] for whole, is_taken in taken.items()}
    for name in case.boundary:
        if not len(walls[name]):
            raise CaseError("this wall does not touch the liquid, so its conditions have no effect", f"boundary.{name}")
    kept = [*case.boundary, *(case.domain.shapes if case.physics.viscosity else ())]
    return replace(mesh, walls={name: walls[name] for name in kept if name in walls})


def _patch_test(case: Case, name: str) -> Test:
    where = case.field(f"boundary.{name}.where")

    # A face at y = 1e-8 must not pass "y < 1e-8" by round-off, so places are rounded to decimal numbers.
    decimals = _DIGITS - int(np.ceil(np.log10(np.abs(case.domain.box).max())))

    def holds(points: Floats) -> np.ndarray:
        return where(np.round(in_case_units(case.domain, points), decimals)) != 0

    return holds


def _split_along_edge(mesh: Simplices, wall: str, is_in_patch: Test) -> Simplices:
    ends = mesh.walls[wall][:, corner_sets(mesh.dimension, 2)].reshape(-1, 2)
    edges = np.unique(np.sort(ends, axis=1), axis=0)
    edges = edges[is_in_patch(mesh.points[edges[:, 0]]) != is_in_patch(mesh.points[edges[:, 1]])]
    fractions = crossings(is_in_patch, *mesh.points[edges.T])
    is_between = np.abs(fractions - 0.5) < 0.49
    return mesh.split(edges[is_between], fractions[is_between])
