"""A case's shapes as an OpenCASCADE model, in box units."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fenicsx_reference.meshing.session import gmsh
from fenicsx_reference.meshing.simplices import LIQUID
from fenicsx_reference.meshing.solids import SAMPLED, by_precedence
from fenicsx_reference.meshing.triangulation import to_box_units
from ghostfem.arrays import Bools, Floats
from ghostfem.case.domain import Domain
from ghostfem.case.model import Case
from ghostfem.case.shapes import Box, Circle, Cylinder, Ellipse, Polygon, Rectangle, Sphere
from ghostfem.errors import CaseError


@dataclass(frozen=True)
class Drawing:
    """The tags of the liquid's surfaces, and of the curves on each wall that it touches."""

    surfaces: list[int]
    walls: dict[str, list[int]]


def draw_box(case: Case) -> dict[int, int]:
    """The whole box, cut up by the shapes that gmsh can draw. Returns the material of each part, by its tag."""
    domain, occ = case.domain, gmsh.model.occ
    dimension, extents = domain.dimension, to_box_units(domain, np.transpose(domain.box)[1])
    box = occ.addRectangle(0, 0, 0, *extents) if dimension == 2 else occ.addBox(0, 0, 0, *extents)
    drawn = [(number, name) for number, name in by_precedence(case) if not isinstance(domain.shapes[name], SAMPLED)]
    tools = [(dimension, _draw_shape(domain, name)) for _, name in drawn]
    fragments = occ.fragment([(dimension, box)], tools)[1] if tools else [[(dimension, box)]]
    in_box, *in_shapes = ({tag for _, tag in parts} for parts in fragments)
    occ.remove([entity for entity in occ.getEntities(dimension) if entity[1] not in in_box], recursive=True)
    occ.synchronize()
    materials = dict.fromkeys(sorted(in_box), LIQUID)
    for (number, name), inside in zip(drawn, in_shapes, strict=True):
        materials |= dict.fromkeys(in_box - inside if name == "container" else in_box & inside, number)
    return materials


def draw_liquid(domain: Domain) -> Drawing:
    occ = gmsh.model.occ
    width, height = to_box_units(domain, np.transpose(domain.box)[1])
    box = occ.addRectangle(0, 0, 0, width, height)
    # Cutting everything by everything records which shape each fragment, and so each curve, came from.
    fragments = occ.fragment([(2, box)], [(2, _draw_shape(domain, name)) for name in domain.shapes])[1]
    occ.synchronize()
    in_box, *in_shapes = ({tag for _, tag in parts} for parts in fragments)
    inside = dict(zip(domain.shapes, in_shapes, strict=True))
    liquid = (in_box & inside.get("container", in_box)).difference(*(inside[name] for name in domain.holes))
    if not liquid:
        raise CaseError("the shapes leave no liquid in the box", "domain")

    outlines, box_outline = {name: _outline(parts) for name, parts in inside.items()}, _outline(in_box)
    walls: dict[str, list[int]] = {}
    for curve in sorted(_outline(liquid)):
        if curve in box_outline:
            x, y, _ = occ.getCenterOfMass(1, curve)
            name = domain.sides[int(np.abs([x, x - width, y, y - height]).argmin())]
        else:
            name = next(name for name, outline in outlines.items() if curve in outline)
        walls.setdefault(name, []).append(curve)
    gmsh.model.removeEntities([entity for entity in gmsh.model.getEntities(2) if entity[1] not in liquid], True)
    return Drawing(sorted(liquid), walls)


def _outline(surfaces: Iterable[int]) -> set[int]:
    return {abs(tag) for _, tag in gmsh.model.getBoundary([(2, tag) for tag in surfaces], oriented=False)}


def _draw_shape(domain: Domain, name: str) -> int:
    occ, shape = gmsh.model.occ, domain.shapes[name]
    match shape:
        case Sphere():
            return occ.addSphere(*to_box_units(domain, shape.center), float(shape.radius) / domain.size)
        case Box():
            low, high = to_box_units(domain, np.transpose(shape.ranges))
            return occ.addBox(*low, *(high - low))
        case Cylinder():
            start, end = to_box_units(domain, [shape.start, shape.end])
            return occ.addCylinder(*start, *(end - start), shape.radius / domain.size)
        case Circle():
            radius = float(shape.radius) / domain.size
            return occ.addDisk(*to_box_units(domain, shape.center), 0, radius, radius)
        case Ellipse():
            # OpenCASCADE wants the longer axis first.
            minor, major = np.sort(shape.radii) / domain.size
            angle = np.radians(shape.angle + (90 if float(shape.radii[0]) < float(shape.radii[1]) else 0))
            axes = {"zAxis": [0, 0, 1], "xAxis": [np.cos(angle), np.sin(angle), 0]}
            return occ.addDisk(*to_box_units(domain, shape.center), 0, major, minor, **axes)
        case Rectangle():
            low, high = to_box_units(domain, np.transpose(shape.ranges))
            return occ.addRectangle(*low, 0, *(high - low))
        case Polygon():
            corners = to_box_units(domain, shape.points)
            corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
            if _crosses_itself(corners):
                raise CaseError("the FEniCSx reference cannot mesh a polygon that crosses itself", domain.key_of(name))
            points = [occ.addPoint(x, y, 0) for x, y in corners]
            lines = [occ.addLine(start, end) for start, end in zip(points, np.roll(points, -1), strict=True)]
            return occ.addPlaneSurface([occ.addCurveLoop(lines)])
    raise CaseError(
        f"the FEniCSx reference cannot draw a shape of the kind '{shape.shape}' for the semi-implicit schemes; "
        'use method.scheme = "positive", or give it a gmsh file with --mesh',
        domain.key_of(name),
    )


def _crosses_itself(corners: Floats) -> bool:
    starts = corners @ np.array([1, 1j])
    ends = np.roll(starts, -1)

    def separates(start: Floats, end: Floats, one: Floats, other: Floats) -> Bools:
        across = np.conj(end - start)
        left, right = (np.round(((point - start) * across).imag, 15) for point in (one, other))
        return left * right < 0

    return len(np.unique(starts)) < len(starts) or any(
        (separates(start, end, starts, ends) & separates(starts, ends, start, end)).any()
        for start, end in zip(starts, ends, strict=True)
    )
