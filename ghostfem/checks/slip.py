"""Refuses Navier's slip where the flow's scheme would get it wrong."""

import numpy as np

from ghostfem.case import shapes
from ghostfem.errors import CaseError
from ghostfem.flow.liquid import stokes_of
from ghostfem.physics.problem import Problem

_SLIGHT = 0.02  # the slip length times the curvature
_CORNERS = 0.3  # so much of a flat wall's area may seem curved, next to its corners


def check_slip(problem: Problem) -> None:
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
        if shares @ (1 / wall.slip_length + curvatures.min(axis=1) < -_SLIGHT / length) > _CORNERS:
            raise CaseError("exceeds the radius of this hollow wall, where slip is not modelled; shorten it", key)
        if is_curved and given.velocity:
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
