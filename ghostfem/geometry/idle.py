"""Finds the axes of a case along which nothing varies."""

import numpy as np

from ghostfem.case import shapes
from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.geometry.grading import grid_lines

_SAMPLE_TIMES = 50
_SAMPLE_PLACES = 101  # along each axis, where there is no grid yet
_SLIVER = 100  # a cell's width along an unused axis, over the whole box's along another


def idle_axes(case: Case) -> tuple[int, ...]:
    """The axes with no conditions on their sides, no shape or field that changes along them, and one cell or huge ones.

    Leaving them out makes the answer independent of their length, which is often left at 1 m beside nanometres.
    At least one axis is kept.
    """
    if case.moving_shapes:
        return ()
    domain = case.domain
    lengths = np.ptp(domain.box, axis=1)
    counts = (1,) * domain.dimension if domain.is_chosen else domain.counts
    is_unused = np.equal(counts, 1) | (lengths / counts > _SLIVER * lengths.min())
    idle = [axis for axis in range(domain.dimension) if is_unused[axis] and not _varies_along(case, axis)]
    return tuple(idle[1:] if len(idle) == domain.dimension else idle)


def _varies_along(case: Case, axis: int) -> bool:
    domain = case.domain
    if axis == 0 and domain.symmetry != "planar":
        return True
    if case.physics.viscosity:  # a side with no conditions still holds the liquid back
        return True
    if case.used_walls.intersection(SIDES_BY_AXIS[axis]):
        return True
    low, high = domain.box[axis]
    for name, shape in domain.shapes.items():
        if isinstance(shape, shapes.Rectangle):
            start, end = shape.ranges[axis]
            # A container's edge on the box is a wall of its own if it has conditions.
            on_side = name == "container" and name in case.used_walls and (start == low or end == high)
            if start > low or end < high or on_side:
                return True
        elif not isinstance(shape, shapes.Formula):
            return True
    return any(_field_varies(case, field, axis) for field in case.fields())


def _field_varies(case: Case, field: Field, axis: int) -> bool:
    """A Python function cannot be read, so it is tried at every node and at many times."""
    domain = case.domain
    if not callable(field.value):
        return field.mentions(domain.coordinates[axis])
    lines = [
        np.linspace(*ends, _SAMPLE_PLACES) if domain.is_chosen else grid_lines(domain, other)
        for other, ends in enumerate(domain.box)
    ]
    if not domain.is_chosen:
        lines[axis] = np.interp([0, 0.382, 1], [0, 1], domain.box[axis])
    points = np.moveaxis(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), axis, 0)
    times = np.linspace(0, case.time.final, _SAMPLE_TIMES) if field.depends_on_time else [0.0]
    for t in times:
        first, *others = field.unchecked(points, t)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            return True
    return False
