"""Diffusivities and the permittivity where the terms need them. Each may be a field, and may jump."""

from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.fields import describe_point
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.edge_means import means_on_edges
from ghostfem.physics.data import Datum, NodalSampler


class Coefficient:
    """A positive property of the liquid, in the solver's unit. `typical` is its value, or for a field its median."""

    def __init__(self, case: Case, key: str, cut: CutGrid, typical: float) -> None:
        self.typical = typical
        self._cut = cut
        self._field = next(
            (field for field in case.fields() if field.key == key and not isinstance(field.value, float)), None
        )
        self._factor = typical / case.typical(key) if self._field else 1.0

    @property
    def is_uniform(self) -> bool:
        return self._field is None

    def at(self, points: Floats) -> Floats:
        """The values at points of the liquid."""
        if self._field is None:
            return np.full(points.shape[:-1], self.typical)
        values = self._field(points)
        for place, value in zip(points[values <= 0], values[values <= 0], strict=True):
            raise CaseError(f"is {value:g} at {describe_point(place)}; it must be positive", self._field.key)
        return self._factor * values

    @cached_property
    def at_nodes(self) -> Floats:
        if self._field is None:
            return np.broadcast_to(self.typical, self._cut.grid.size)
        nodal = self._factor * NodalSampler(self._cut)(Datum(self._field))(0.0)
        return np.where(nodal > 0, nodal, self.typical)

    @cached_property
    def on_edges(self) -> list[Floats]:
        """For each axis, the mean over each edge's volume."""
        grid = self._cut.grid
        if self._field is None:
            return [np.broadcast_to(self.typical, grid.size - stride) for stride in grid.strides]
        pairs = zip(means_on_edges(self._cut, self.at), grid.strides, strict=True)
        return [np.where(np.isnan(means), self.at_nodes[:-stride], means) for means, stride in pairs]
