"""A case's values where the discretisation needs them, as functions of time and in the solver's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.fields import Field
from ghostfem.case.formula import IONIC_STRENGTH, concentration_name
from ghostfem.case.model import Case
from ghostfem.case.waveforms import Waveform
from ghostfem.geometry.continuation import Continuation
from ghostfem.geometry.cut_grid import CutGrid

Result = TypeVar("Result")
InTime = Callable[[float], Floats]


def remembered(function: Callable[[float], Result], *, varies: bool) -> Callable[[float], Result]:
    """The function, evaluated anew only when its result can differ. Callers must not change what it returns."""
    latest = lru_cache(maxsize=1)(function)
    return latest if varies else lambda t: latest(0.0)


def field_free_state(case: Case, densities: Floats) -> dict[str, Floats]:
    """What `Field.evaluate` needs for a law, in a liquid with these densities (species, places) and no field."""
    named = zip(case.species.items(), densities, strict=True)
    state = {concentration_name(name): species.mass * density for (name, species), density in named}
    return state | {IONIC_STRENGTH: np.square(list(case.valences.values())) @ densities / 2}


@dataclass(frozen=True, eq=False)
class Datum:
    """One value of the case, with the size of the solver's unit for it, and the `origin` that it is counted from."""

    field: Field
    unit: float = 1.0
    non_negative: bool = False
    origin: float = 0.0

    @staticmethod
    def zero() -> "Datum":
        return Datum(Field(0.0, {}, "", ()))

    def at(self, points: Floats) -> InTime:
        """The values at fixed points."""
        return self.summed(points, lambda values: values)

    def summed(self, points: Floats, quadrature: Callable[[Floats], Floats]) -> InTime:
        """A quadrature of the values at fixed points, such as `Wall.load`. It must be linear."""
        if isinstance(self.field.value, Waveform):  # it is the same all over, so one sum serves all times
            of_ones, corners = quadrature(np.ones(points.shape[:-1])), self.field.value.corners
            return lambda t: of_ones * ((corners.at(t) - self.origin) / self.unit)
        return remembered(lambda t: quadrature(self.values(points, t)), varies=self.depends_on_time)

    def values(self, points: Floats, t: float) -> Floats:
        return (self.field(points, t, non_negative=self.non_negative) - self.origin) / self.unit

    @property
    def depends_on_time(self) -> bool:
        return self.field.depends_on_time


class NodalSampler:
    """Takes fields at the nodes. A field need be valid only in the liquid, and what it is in a solid does not count."""

    def __init__(self, cut: CutGrid) -> None:
        self._cut = cut

    @cached_property
    def _continuation(self) -> Continuation:
        return Continuation(self._cut)

    def __call__(self, datum: Datum) -> InTime:
        if datum.field.is_zero:  # such an array takes no memory until it is written to
            return remembered(lambda t: np.zeros(self._cut.grid.size), varies=False)
        return remembered(lambda t: self._values(datum, t) / datum.unit, varies=datum.field.depends_on_time)

    def _values(self, datum: Datum, t: float) -> Floats:
        cut, field = self._cut, datum.field
        if isinstance(field.value, float):
            return np.where(cut.active, field.value, 0.0)
        values = np.zeros(cut.grid.size)
        values[cut.liquid] = field(cut.grid.points[cut.liquid], t, non_negative=datum.non_negative)
        if cut.ghost.any():
            values[cut.ghost] = self._continuation(lambda points: field.unchecked(points, t))
        return np.maximum(values, 0) if datum.non_negative else values
