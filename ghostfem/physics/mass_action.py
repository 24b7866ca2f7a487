"""The law of mass action, which reactions in the liquid and on walls share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.chemistry import Reaction, WallReaction
from ghostfem.case.model import Case
from ghostfem.physics.dual import Dual

# Added to a density under a power below 1, whose slope at zero would be infinite.
_TRACE = 1e-30


@dataclass(frozen=True)
class Conversion:
    """An equation, by the species' numbers. `losses` is what one turn of it takes of each, or minus what it gives."""

    left: dict[int, float]
    right: dict[int, float]
    losses: dict[int, float]
    electrons: float
    is_reversible: bool

    @staticmethod
    def of(case: Case, reaction: Reaction | WallReaction, wall: str | None = None) -> "Conversion":
        valences, rows = case.valences, {name: row for row, name in enumerate(case.species)}
        if wall:
            valences, rows = valences | case.boundary[wall].valences, rows | case.rows_on(wall)
        stated = reaction.stoichiometry(valences)
        left, right = ({rows[name]: count for name, count in side.items()} for side in (stated.left, stated.right))
        losses = {species: left.get(species, 0) - right.get(species, 0) for species in sorted(left | right)}
        changed = {species: loss for species, loss in losses.items() if loss}
        return Conversion(left, right, changed, stated.electrons, stated.is_reversible)

    def as_row(self, count: int) -> Floats:
        """The losses of so many species."""
        return np.array([self.losses.get(species, 0.0) for species in range(count)])


def product_of(
    densities: Mapping[int, Floats] | Floats, orders: Mapping[int, float], constant: Floats | float
) -> tuple[Floats, dict[int, Floats]]:
    """A constant times the product of n^order over some species, and its derivative by each of them."""
    product: Any = constant
    slopes: dict[int, Floats] = {}
    for species, order in orders.items():
        factor, slope = densities[species], product
        if order != 1:
            base = factor if order % 1 == 0 else np.maximum(factor, 0) + _TRACE
            factor, slope = base**order, product * order * base ** (order - 1)
        for earlier in slopes:
            slopes[earlier] = slopes[earlier] * factor
        slopes[species] = slope
        product = product * factor
    return product, slopes


def product_with_slopes(densities: Mapping[int, Dual], orders: Mapping[int, float]) -> Dual:
    """The same product, of values that carry their own derivatives."""
    product, slopes = product_of({one: densities[one].value for one in orders}, orders, 1.0)
    return Dual.chained(product, [(slope, densities[one]) for one, slope in slopes.items()])


def null_space(changes: Floats) -> Floats:
    """(species, species): row k is the sum led by k that none of the changes (rows) alters, or zero."""
    count = changes.shape[1]
    basis = np.eye(count)
    for change in changes:
        altered = basis @ change
        altered[np.abs(altered) < 1e-9] = 0
        if altered.any():
            last = np.flatnonzero(altered)[-1]
            basis -= np.outer(altered / altered[last], basis[last])
    return basis
