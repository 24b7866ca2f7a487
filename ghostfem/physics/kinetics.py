"""A reaction on a wall, by Butler and Volmer. Written as a reduction with n electrons, it runs at

    r = k0 c0 [ prod_left (c / c0)^nu exp(-alpha n eta) - prod_right (c / c0)^nu exp((1 - alpha) n eta) ]

on unit area, with eta = V - Phi - E0 in thermal volts and c0 = 1 M. It draws the current -n F r from the circuit.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import StepError
from ghostfem.physics.mass_action import product_of
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Dual, Surface
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.walls import WallConditions

_MOLAR = 1000.0  # mol/m^3
_LARGEST_CHANGE = 5.0  # of an exponent, in one Newton step
_LARGEST_EXPONENT = 300.0
# A set current that drives every reaction of a wall this far is carried by none of them.
_HOPELESS = 100.0


class _Reaction:
    """One reaction's constants, in the solver's units.

    Attributes:
        standard_potential: Counted from the potential of zero charge.
        directions: For each way that it runs: the orders of its reactants, its signed constant, and its exponent for
            unit eta.
    """

    def __init__(self, problem: Problem, conditions: WallConditions, name: str) -> None:
        physics, wall = problem.case.physics, problem.case.boundary[conditions.name]
        given = wall.reactions[name]
        self.conversion = conversion = conditions.reactions[name]
        electrons = conversion.electrons
        self.standard_potential = (
            (given.standard_potential or 0.0) - wall.zero_charge_potential
        ) / physics.thermal_voltage
        self.report = (
            (f"reaction_current:{conditions.name}:{name}", -electrons * physics.faraday) if electrons else None
        )

        reducing = -given.transfer_coefficient * abs(electrons)
        oxidising = (1 - given.transfer_coefficient) * abs(electrons)
        forwards, backwards = (reducing, oxidising) if electrons > 0 else (oxidising, reducing)
        ways = [(conversion.left, 1, forwards), (conversion.right, -1, backwards)][: 1 + conversion.is_reversible]
        standard = _MOLAR if physics.dimensional else 1.0
        self.directions = [
            (orders, sign * given.rate_constant * standard ** (1 - sum(orders.values())), exponent)
            for orders, sign, exponent in ways
        ]

    def rate(self, densities: dict[int, Dual], drop: Dual) -> Dual:
        """From the densities at the wall, and V - Phi."""
        values = {species: density.value for species, density in densities.items()}
        overpotential = drop.value - self.standard_potential
        products, parts = [], []
        for orders, constant, exponent in self.directions:
            coefficient = constant * np.exp(np.minimum(exponent * overpotential, _LARGEST_EXPONENT))
            product, slopes = product_of(values, orders, coefficient)
            products.append(product)
            parts += [(slope, densities[species]) for species, slope in slopes.items()]
            if self.conversion.electrons:
                parts.append((exponent * product, drop))
        return Dual.chained(sum(products[1:], products[0]), parts)


class ButlerVolmer(Term):
    """All the reactions of one wall."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self._conditions = conditions
        self._reactions = [_Reaction(problem, conditions, name) for name in conditions.reactions]
        self._species = sorted({species for one in conditions.reactions.values() for species in one.left | one.right})
        self._steepest = max(abs(exponent) for one in self._reactions for _, _, exponent in one.directions)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, conditions) for conditions in problem.walls.values() if conditions.reactions]

    def meet(self, terms: Sequence[Term]) -> None:
        self._surface = Surface(self._problem, self._conditions, terms)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        densities, drop = self._surface.state(at, self._species)
        for reaction in self._reactions:
            yield self._surface.piece(reaction.rate(densities, drop), reaction.conversion.losses, reaction.report)

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        conditions = self._conditions
        if not self._steepest or not (self._problem.unknowns.has_field or bias_step[conditions.index]):
            return 1.0
        drop = self._surface.state(at, ())[1]
        if conditions.current and all(
            np.abs(drop.value - one.standard_potential).min() > _HOPELESS for one in self._reactions if one.report
        ):
            raise StepError(f"the voltage of '{conditions.name}' runs away")
        change = self._steepest * float(np.abs(self._surface.change(drop, step, bias_step)).max())
        return _LARGEST_CHANGE / max(change, _LARGEST_CHANGE)
