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
from ghostfem.physics.surface import Local, Surface
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.walls import WallConditions

_MOLAR = 1000.0  # mol/m^3
_LARGEST_CHANGE = 5.0  # of an exponent, in one Newton step
_LARGEST_EXPONENT = 300.0
# A set current that drives every reaction of a wall this far is carried by none of them.
_HOPELESS = 100.0


class ButlerVolmer(Term):
    """All the reactions of one wall."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self._conditions = conditions
        self._given = problem.case.boundary[conditions.name]
        self._standard = _MOLAR if problem.case.physics.dimensional else 1.0
        self._species = sorted({species for one in conditions.reactions.values() for species in one.left | one.right})

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, conditions) for conditions in problem.walls.values() if conditions.reactions]

    def meet(self, terms: Sequence[Term]) -> None:
        self._surface = Surface(self._problem, self._conditions, terms)

    def _overpotential(self, name: str, drop: Local) -> Floats:
        standard = (self._given.reactions[name].standard_potential or 0.0) - self._given.zero_charge_potential
        return drop.value - standard / self._problem.case.physics.thermal_voltage

    def _directions(self, name: str) -> list[tuple[float, dict[int, float], float]]:
        """For each way that a reaction runs: its sign, the orders of its reactants, and its exponent for unit eta."""
        conversion, alpha = self._conditions.reactions[name], self._given.reactions[name].transfer_coefficient
        reducing, oxidising = -alpha * abs(conversion.electrons), (1 - alpha) * abs(conversion.electrons)
        forwards, backwards = (reducing, oxidising) if conversion.electrons > 0 else (oxidising, reducing)
        return [(1.0, conversion.left, forwards), (-1.0, conversion.right, backwards)][: 1 + conversion.is_reversible]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        densities, drop = self._surface.state(at, self._species)
        values = {species: density.value for species, density in densities.items()}
        for name, conversion in self._conditions.reactions.items():
            overpotential = self._overpotential(name, drop)
            rate, parts = np.zeros_like(overpotential), []
            for sign, orders, exponent in self._directions(name):
                constant = (
                    sign * self._given.reactions[name].rate_constant * self._standard ** (1 - sum(orders.values()))
                )
                coefficient = constant * np.exp(np.minimum(exponent * overpotential, _LARGEST_EXPONENT))
                product, slopes = product_of(values, orders)
                rate += coefficient * product
                parts += [(coefficient * slope, densities[species]) for species, slope in slopes.items()]
                parts += [(exponent * coefficient * product, drop)] if conversion.electrons else []
            column = f"reaction_current:{self._conditions.name}:{name}"
            report = (column, -conversion.electrons * self._problem.case.physics.faraday)
            yield self._surface.piece(
                Local.chained(rate, parts), conversion.losses, report if conversion.electrons else None
            )

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        drop = self._surface.state(at, ())[1]
        electrochemical = [name for name, one in self._conditions.reactions.items() if one.electrons]
        if not electrochemical:
            return 1.0
        if self._conditions.current and all(
            np.abs(self._overpotential(name, drop)).min() > _HOPELESS for name in electrochemical
        ):
            raise StepError(f"the voltage of '{self._conditions.name}' runs away")
        steepest = max(abs(exponent) for name in electrochemical for _, _, exponent in self._directions(name))
        change = steepest * np.abs(self._surface.change(drop, step, bias_step)).max()
        return _LARGEST_CHANGE / max(change, _LARGEST_CHANGE)
