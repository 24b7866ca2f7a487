"""A case's values where the discretisation needs them, as functions of time."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.case.values import Field
from ghostfem.geometry.cut_grid import CutGrid

Result = TypeVar("Result")
InTime = Callable[[float], Floats]


def remembered(function: Callable[[float], Result], *, varies: bool) -> Callable[[float], Result]:
    """The function, evaluated anew only when its result can differ. Callers must not change what it returns."""
    latest = lru_cache(maxsize=1)(function)
    return latest if varies else lambda t: latest(0.0)


def at_points(field: Field, x: Floats, y: Floats, unit: float, *, non_negative: bool = False) -> InTime:
    return remembered(lambda t: field(x, y, t, non_negative=non_negative) / unit, varies=field.depends_on_time)


def at_nodes(field: Field, cut: CutGrid, unit: float, *, non_negative: bool = False) -> InTime:
    """Nodal values. A field need be valid only in the liquid: at a ghost node it may be anything."""

    def evaluate(t: float) -> Floats:
        values = np.zeros(cut.grid.shape)
        if field.is_zero:
            return values
        x, y = cut.grid.nodes()
        values[cut.liquid] = field(x[cut.liquid], y[cut.liquid], t, non_negative=non_negative)
        values[cut.ghost] = field.unchecked(x[cut.ghost], y[cut.ghost], t)
        undefined = ~np.isfinite(values)
        if undefined.any():
            from scipy.ndimage import distance_transform_edt

            j, i = distance_transform_edt(~cut.liquid, return_distances=False, return_indices=True)
            values[undefined] = values[j[undefined], i[undefined]]
        return (np.maximum(values, 0) if non_negative else values) / unit

    return remembered(evaluate, varies=field.depends_on_time)


class PrescribedNodes:
    """The nodes at which walls fix one field. Where two walls meet, each has half a share."""

    def __init__(self, shape: tuple[int, int], walls: dict[str, tuple[Ints, InTime]]) -> None:
        claims = np.zeros(shape[0] * shape[1], np.int8)
        for nodes, _ in walls.values():
            claims[nodes] += 1
        self.mask = (claims > 0).reshape(shape)
        self._nodes = np.flatnonzero(claims)
        self._walls = {name: (nodes, 1 / claims[nodes], values) for name, (nodes, values) in walls.items()}

    def impose(self, nodal: Floats, t: float) -> None:
        nodal.flat[self._nodes] = 0
        for nodes, shares, values in self._walls.values():
            nodal.flat[nodes] += shares * values(t)

    def reactions(self, residual: Floats) -> dict[str, Floats]:
        """For each wall, its share of what the equations leave unbalanced at each of its nodes."""
        return {name: shares * residual.flat[nodes] for name, (nodes, shares, _) in self._walls.items()}
