"""Carries nodal values from one tensor grid to another over the same box."""

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.geometry.grid import Grid


def have_same_lines(one: Grid, other: Grid) -> bool:
    return one.axes == other.axes and all(map(np.array_equal, one.lines, other.lines))


def transferred(values: Floats, known: Bools, source: Grid, target: Grid) -> Floats:
    """(rows, the target's nodes), multilinear among the `known` nodes. Where there is none, the nearest one counts."""
    if known.all():
        return _multilinear(values, source, target)
    *sums, weights = _multilinear(np.vstack([np.where(known, values, 0), known]), source, target)
    is_reached = weights > 1e-9
    found = np.divide(sums, weights, out=np.zeros((len(values), target.size)), where=is_reached)
    if is_reached.all():
        return found
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~is_reached.reshape(target.shape), None, False, True)
    return found[:, np.ravel_multi_index(tuple(nearest), target.shape).ravel()]


def _multilinear(values: Floats, source: Grid, target: Grid) -> Floats:
    shaped = values.reshape(len(values), *source.shape)
    for axis, (old, new) in enumerate(zip(source.lines, target.lines, strict=True)):
        cell = np.searchsorted(old[1:-1], new, "right")
        share = target.along(((new - old[cell]) / (old[cell + 1] - old[cell])).clip(0, 1), axis)
        shaped = (1 - share) * shaped.take(cell, -1 - axis) + share * shaped.take(cell + 1, -1 - axis)
    return shaped.reshape(len(values), -1)
