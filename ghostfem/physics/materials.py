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
    """A property of the liquid, in the solver's unit. It is positive, but that a diffusivity may be 0.

    `typical` is its value, or for a field its median. That also stands in for a law, which terms evaluate themselves.
    """

    def __init__(self, case: Case, key: str, cut: CutGrid, typical: float) -> None:
        self.typical = typical
        self.key = key
        self.is_law = key in case.laws
        self._cut = cut
        self._may_vanish = key.endswith(".diffusivity")
        varying = (field for field in case.fields() if field.key == key and not isinstance(field.value, float))
        self._field = None if self.is_law else next(varying, None)
        self._factor = typical / case.typical(key) if self._field and not self._may_vanish else 1.0

    @property
    def is_uniform(self) -> bool:
        return self._field is None

    def at(self, points: Floats) -> Floats:
        """The values at points of the liquid."""
        if self._field is None:
            return np.full(points.shape[:-1], self.typical)
        values = self._field(points)
        is_wrong, need = (values < 0, "not be negative") if self._may_vanish else (values <= 0, "be positive")
        for place, value in zip(points[is_wrong], values[is_wrong], strict=True):
            raise CaseError(f"is {value:g} at {describe_point(place)}; it must {need}", self.key)
        return self._factor * values

    @cached_property
    def at_nodes(self) -> Floats:
        if self._field is None:
            return np.broadcast_to(self.typical, self._cut.grid.size)
        nodal = self._factor * NodalSampler(self._cut)(Datum(self._field))(0.0)
        return np.where(nodal > 0, nodal, self.typical * (nodal < 0 if self._may_vanish else 1))

    @cached_property
    def on_edges(self) -> list[Floats]:
        """For each axis, the mean over each edge's volume."""
        grid = self._cut.grid
        if self._field is None:
            return [np.broadcast_to(self.typical, grid.size - stride) for stride in grid.strides]
        with np.errstate(divide="ignore"):  # where a species cannot move, its resistance is infinite
            pairs = zip(means_on_edges(self._cut, self.at), grid.strides, strict=True)
        return [np.where(np.isnan(means), self.at_nodes[:-stride], means) for means, stride in pairs]
