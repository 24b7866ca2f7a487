"""A user's gmsh file. It is in the case's units, and its physical groups are the walls and the dielectrics."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fenicsx_reference.meshing import script
from fenicsx_reference.meshing.session import gmsh, gmsh_session, read_simplices
from fenicsx_reference.meshing.simplices import LIQUID, Simplices, are_among
from fenicsx_reference.meshing.triangulation import to_box_units
from fenicsx_reference.meshing.walls import with_patches
from ghostfem.arrays import Floats
from ghostfem.case.formula import NUMBER
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, suggest

_GROUP_NAMES = ("point", "curve", "surface")
_SCALING = re.compile(rf"^[^/\n]*Mesh\.ScalingFactor\s*=\s*({NUMBER})\s*;", re.MULTILINE)


@contextmanager
def opened(path: Path, case: Case, size: float, order: int) -> Iterator[None]:
    """A gmsh session that holds the file's mesh. A script sees the case's parameters, and the element `size`."""
    suffix = path.suffix.lower()
    if suffix not in (".geo", ".msh"):
        raise CaseError(f"expected a gmsh file that ends in .geo or .msh, not {path}", "mesh")
    if not path.is_file():
        raise CaseError(f"there is no file {path}", "mesh")
    with tempfile.TemporaryDirectory() as folder, gmsh_session(f"gmsh cannot use {path}", "mesh"):
        made = Path(folder) / "made.msh"
        if suffix == ".geo":
            _run_script(path, made, case, size, order)
        gmsh.merge(str(made if suffix == ".geo" else path))
        if suffix == ".msh" and case.domain.dimension == 2:
            script.set_order(gmsh, order)
        yield


def _run_script(path: Path, result: Path, case: Case, size: float, order: int) -> None:
    text, domain = path.read_text("utf-8", "replace"), case.domain
    unit = float(scaling[1]) or 1.0 if (scaling := _SCALING.search(text)) else 1.0
    if "OpenCASCADE" in text and domain.size / unit < 1e-4:
        raise CaseError(
            f"OpenCASCADE joins points that are 1e-7 apart, so it cannot draw this box. Draw {path} in nanometres or "
            "micrometres, and add Mesh.ScalingFactor = 1e-9; or 1e-6;",
            "mesh",
        )
    numbers = json.dumps({"size": size / unit} | case.parameters)
    arguments = [path.absolute(), result, domain.dimension, order, domain.size / unit, numbers]
    command = [sys.executable, "-P", script.__file__, *map(str, arguments)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode == script.FAILED:
        raise CaseError(f"gmsh cannot use {path}: {done.stderr.strip()[-500:]}", "mesh")
    if done.returncode or not result.exists():
        cause = f"gmsh crashed with status {done.returncode}" if done.returncode else "remove its Exit command"
        raise CaseError(f"{path} ends before its mesh is read; {cause}", "mesh")


def physical_groups(dimension: int) -> dict[str, set[int]]:
    """Entity tags by the group's name in lower case, or by its number if it has no name."""
    groups: dict[str, set[int]] = {}
    for _, tag in gmsh.model.getPhysicalGroups(dimension):
        name = gmsh.model.getPhysicalName(dimension, tag).lower() or str(tag)
        groups.setdefault(name, set()).update(gmsh.model.getEntitiesForPhysicalGroup(dimension, tag))
    return groups


def parts_and_walls(path: Path, case: Case) -> tuple[list[int], dict[str, list[int]]]:
    """The tags of the open file's meshed parts, and those of each wall. A patch that it does not name gets its wall."""
    dimension = case.domain.dimension
    groups, walls = physical_groups(dimension - 1), {}
    for name, wall in case.boundary.items():
        sought = wall.on if wall.on and name.lower() not in groups else name
        if sought.lower() not in groups:
            hint = suggest(sought, groups) if groups else "it names none"
            kind = _GROUP_NAMES[dimension - 1]
            raise CaseError(f"{path} has no physical {kind} of this name; {hint}", f"boundary.{sought}")
        walls[sought] = sorted(groups[sought.lower()])
    named = set().union(*physical_groups(dimension).values())
    return sorted(named or {tag for _, tag in gmsh.model.getEntities(dimension)}), walls


def within_the_box(path: Path, case: Case, points: Floats) -> Floats:
    """The points in box units."""
    points = to_box_units(case.domain, points)
    extents = to_box_units(case.domain, np.transpose(case.domain.box)[1])
    if (points < -1e-6).any() or (points > extents + 1e-6).any() or np.ptp(points, axis=0).max() < 1e-2:
        raise CaseError(
            f"{path} does not fit the case's box; it must be in the case's units, to which Mesh.ScalingFactor can "
            "bring a script",
            "mesh",
        )
    return points


def read_file(path: Path, case: Case, size: float) -> Simplices:
    """For the implicit scheme, in any dimension."""
    domain = case.domain
    with opened(path, case, size, 1):
        parts, walls = parts_and_walls(path, case)
        materials, regions = dict.fromkeys(parts, LIQUID), physical_groups(domain.dimension)
        for name in domain.dielectrics:
            if name.lower() not in regions:
                raise CaseError(
                    f"{path} has no physical group of this name for the solid's inside", domain.key_of(name)
                )
            materials |= dict.fromkeys(regions[name.lower()], 1 + list(domain.shapes).index(name))
        mesh = read_simplices(domain.dimension, materials, walls)
    facets, cells = mesh.facets()
    bounding = facets[(cells[:, 1] < 0) | (np.diff(mesh.materials[cells] == LIQUID)[:, 0])]
    for name, on_wall in mesh.walls.items():
        if not are_among(on_wall, bounding).all():
            raise CaseError(f"in {path}, this wall is not on the boundary of the liquid", f"boundary.{name}")
    mesh = mesh.only(np.ones(len(mesh.cells), bool))
    return with_patches(replace(mesh, points=within_the_box(path, case, mesh.points)), case)
