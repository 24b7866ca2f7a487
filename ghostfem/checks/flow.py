"""Refuses the walls that the flow's scheme would get wrong."""

import numpy as np

from ghostfem.case import shapes
from ghostfem.case.flow import open_sides
from ghostfem.errors import CaseError
from ghostfem.flow.liquid import stokes_of
from ghostfem.physics.problem import Problem

_SLIGHT = 0.02  # the slip length times the curvature
_LONGEST = 0.3
_CORNERS = 0.3  # so much of a flat wall's area may seem curved, next to its corners


def check_flow_walls(problem: Problem) -> None:
    if problem.case.physics.viscosity:
        _check_open_sides(problem)
        _check_slip(problem)


def _check_open_sides(problem: Problem) -> None:
    """A container that has conditions keeps an end that lies on the box as a wall."""
    case, grid = problem.case, problem.grid
    if "container" not in case.used_walls:
        return
    facets = problem.cut.facets["container"]
    for name in open_sides(case):
        axis, end = grid.sides[case.boundary[name].on or name]
        gaps = np.abs(facets.place(facets.local)[..., axis] - case.domain.box[axis][end]).max(axis=1)
        if ((gaps < 1e-9 * facets.size[:, axis]) & (np.abs(facets.normals[:, axis]) > 0.99)).any():
            raise CaseError(
                f"ends on the open side '{name}', which it would close; let it reach beyond the box", "domain.container"
            )


def _check_slip(problem: Problem) -> None:
    case = problem.case
    for name, given in case.boundary.items():
        shape = case.domain.shapes.get(given.on or name)
        if not given.slip_length or shape is None or isinstance(shape, shapes.Rectangle):
            continue
        boundary = stokes_of(problem).boundary
        elements, wall = boundary.elements_of(name), boundary.walls[name]
        length = min(wall.slip_length, problem.grid.span)
        curvatures, shares = boundary.curvatures[elements], boundary.areas[elements] / boundary.areas[elements].sum()
        is_curved = shares @ (length * np.abs(curvatures).max(axis=1) > _SLIGHT) > _CORNERS
        key = f"boundary.{name}.slip_length"
        if shares @ (length * np.abs(curvatures).max(axis=1) > _LONGEST) > _CORNERS:
            raise CaseError(
                f"may be at most {_LONGEST:g} times the radius of a curved wall. Beyond that the error falls so slowly "
                "and erratically that it cannot be estimated",
                key,
            )
        if is_curved and (given.velocity or (given.on or name) in case.moving_shapes):
            raise CaseError(
                "slip on a curved wall is modelled only if the wall is at rest; move the sides instead", key
            )
        if is_curved and problem.grid.dimension == 3 and not _is_curved_alike_along_the_axes(shape):
            raise CaseError(
                "in three dimensions, slip on a curved wall is modelled only for a ball, or a cylinder along an axis",
                key,
            )


def _is_curved_alike_along_the_axes(shape: shapes.Shape) -> bool:
    is_aligned = isinstance(shape, shapes.Cylinder) and np.equal(shape.start, shape.end).sum() == 2
    return bool(is_aligned or isinstance(shape, shapes.Circle))
