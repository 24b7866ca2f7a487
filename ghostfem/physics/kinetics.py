"""A reaction on a wall, by Butler and Volmer. Written as a reduction with n electrons, it runs at

    r = k0 c0 [ prod_left (c / c0)^nu exp(-alpha n eta) - prod_right (c / c0)^nu exp((1 - alpha) n eta) ]

on unit area, with eta = V - Phi - E0 in thermal volts and c0 = 1 M. It draws the current -n F r from the circuit.
With activities, those take the place of c. A stated `rate` takes the place of all of r, for the equation as written.

With adsorbed species, the sites take the place of the leading c0, and amount / sites that of c / c0. Without electrons
there is also plain mass action. If the products' energy on the wall exceeds the reactants' by dU, the two directions
gain the factors exp(-alpha dU) and exp((1 - alpha) dU).
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import StepError
from ghostfem.physics.activity import ActivityCoefficients
from ghostfem.physics.dual import Dual
from ghostfem.physics.law import Law
from ghostfem.physics.mass_action import product_of
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Surface
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.wall_activity import WallEnergies, deposit_activity, monolayers
from ghostfem.physics.wall_constants import fast_constants, stated_constants
from ghostfem.physics.wall_places import OnWall
from ghostfem.physics.walls import WallConditions

_LARGEST_CHANGE = 5.0  # of an exponent, in one Newton step
_LARGEST_RISE = 2.0  # of an energy on the wall, in kT, in one Newton step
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
        self._problem, self._given, self._key = problem, given, f"boundary.{conditions.name}.reactions.{name}"
        self.is_plain = isinstance(given.rate_constant, float) or given.is_mass_action
        self._law: Law | None = None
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
        forward, backward = stated_constants(problem.case, conditions.name, given, conversion)
        if given.is_fast:
            forward, backward = fast_constants(problem, conditions.name, conversion, forward / backward)
        ways = [(conversion.left, forward, forwards), (conversion.right, -backward, backwards)]
        self.directions = ways[: 1 + conversion.is_reversible]

        adlayer = problem.on_walls.adlayers.get(conditions.name)
        self.energies = WallEnergies(problem.case, conditions, adlayer) if adlayer else None
        self._monolayers = monolayers(adlayer) if adlayer else {}
        self._hindered = 1 - given.transfer_coefficient if electrons < 0 else given.transfer_coefficient

    @property
    def is_stated(self) -> bool:
        """Whether the case gives its whole rate."""
        return self._given.rate is not None

    def take_law(self, places: OnWall) -> None:
        key, sign = ("rate", "") if self.is_stated else ("rate_constant", "non-negative")
        self._law = Law(self._problem, f"{self._key}.{key}", places, 1.0, sign, self.standard_potential)

    def rate(self, at: Point, densities: dict[int, Dual], drop: Dual) -> Dual:
        """From the densities or the activities at the wall, and V - Phi."""
        if not self._law:
            return self._butler_volmer(at, densities, drop)
        if not self.is_stated:
            return self._law(at) * self._butler_volmer(at, densities, drop)
        # Even a rate of order zero changes its species, so that no steady state may take their amounts for kept.
        rate = self._law(at)
        return Dual(rate.value, dict.fromkeys(self.conversion.losses, 0.0) | rate.by)

    def _butler_volmer(self, at: Point, densities: dict[int, Dual], drop: Dual) -> Dual:
        rise = None
        if self.energies:
            rise = self.energies.rise(at.fields, at.t, self.conversion.losses)
            solids = self._monolayers.keys() & densities.keys()
            densities = densities | {row: deposit_activity(densities[row], self._monolayers[row]) for row in solids}
        values = {species: density.value for species, density in densities.items()}
        overpotential = drop.value - self.standard_potential
        products, parts = [], []
        for way, (orders, constant, exponent) in enumerate(self.directions):
            power = exponent * overpotential
            if rise is not None:
                power = power + (way - self._hindered) * rise.value
            coefficient = constant * np.exp(np.minimum(power, _LARGEST_EXPONENT))
            product, slopes = product_of(values, orders, coefficient)
            products.append(product)
            parts += [(slope, densities[species]) for species, slope in slopes.items()]
            if self.conversion.electrons:
                parts.append((exponent * product, drop))
            if rise is not None:
                parts.append(((way - self._hindered) * product, rise))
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
        case = self._problem.case
        adlayer = self._problem.on_walls.adlayers.get(self._conditions.name)
        self._surface = Surface(
            self._problem, self._conditions, terms, (adlayer.nodes, adlayer.areas) if adlayer else None
        )
        self._places: Surface | OnWall = self._surface
        self._coefficients = None
        self.has_law = not all(reaction.is_plain for reaction in self._reactions)
        if self.has_law or case.physics.activity:
            self._places = places = OnWall(self._problem, self._surface)
            self._coefficients = ActivityCoefficients(case, places.points) if case.physics.activity else None
            for reaction in (one for one in self._reactions if not one.is_plain):
                reaction.take_law(places)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        coefficients = self._coefficients
        densities, drop = self._surface.state(
            at, [*self._species, *coefficients.ions] if coefficients else self._species
        )
        if coefficients:
            dissolved = [one for one in self._species if one < self._problem.species]
            densities = densities | coefficients.activities(densities, dissolved)
        densities = self._surface.hindered(at, densities, lambda at_wall: self._losses(at, at_wall, drop))
        for reaction, rate in zip(self._reactions, self._rates(at, densities, drop), strict=True):
            yield self._places.piece(rate, reaction.conversion.losses, reaction.report)

    def _rates(self, at: Point, densities: dict[int, Dual], drop: Dual) -> list[Dual]:
        if isinstance(self._places, OnWall) and not self._coefficients:  # a law takes densities, and not activities
            with self._places.seeing(densities):
                return [reaction.rate(at, densities, drop) for reaction in self._reactions]
        return [reaction.rate(at, densities, drop) for reaction in self._reactions]

    def _losses(self, at: Point, densities: dict[int, Dual], drop: Dual) -> dict[int, Dual]:
        """What all the reactions take of each species."""
        rates = list(
            zip((one.conversion.losses for one in self._reactions), self._rates(at, densities, drop), strict=True)
        )
        parts = {one: [(losses.get(one, 0.0), rate) for losses, rate in rates] for one in self._species}
        return {
            one: Dual.chained(np.sum([nu * rate.value for nu, rate in own], axis=0), own) for one, own in parts.items()
        }

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        share = self._share_for_voltage(at, step, bias_step)
        energies = self._reactions[0].energies
        if energies and energies.slopes.any():
            change = float(np.abs(energies.slopes @ energies.amounts(step)).max())
            share = min(share, _LARGEST_RISE / max(change, _LARGEST_RISE))
        return share

    def _share_for_voltage(self, at: Point, step: Floats, bias_step: Floats) -> float:
        conditions = self._conditions
        if not self._steepest or not (self._problem.unknowns.has_field or bias_step[conditions.index]):
            return 1.0
        drop = self._surface.state(at, ())[1]
        if conditions.current and all(
            self._problem.ranks.lowest(np.abs(drop.value - one.standard_potential)) > _HOPELESS and not one.is_stated
            for one in self._reactions
            if one.report
        ):
            raise StepError(f"the voltage of '{conditions.name}' runs away")
        change = self._steepest * float(np.abs(self._surface.change(drop, step, bias_step)).max(initial=0))
        return _LARGEST_CHANGE / max(change, _LARGEST_CHANGE)
