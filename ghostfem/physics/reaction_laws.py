"""What the liquid makes and uses up by a law: a source, a whole rate, or mass action that is not of constants alone.

With activities a = gamma c, mass action is R = k_f prod_left a^nu - k_b prod_right a^nu, and K = k_f / k_b.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.chemistry import CONSTANTS
from ghostfem.physics.activity import ActivityCoefficients
from ghostfem.physics.dual import Dual
from ghostfem.physics.law import Law
from ghostfem.physics.mass_action import Conversion, product_with_slopes
from ghostfem.physics.places import Nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.reactions import fast_constants, is_plain
from ghostfem.physics.term import AtNodes, Point, Term


class SourceLaw(Term):
    """dn/dt = ... + source(c, Phi, |grad Phi|, x, t)."""

    has_law = True

    def __init__(self, problem: Problem, species: int, key: str) -> None:
        self._species = species
        self._count = problem.potential
        self._nodes = Nodes(problem.geometry, problem.potential)
        self._source = Law(problem, key, self._nodes, problem.species_mass[species])

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Term]:
        for species, name in enumerate(problem.case.species if problem.case.laws and problem.is_driven else ()):
            if (key := f"species.{name}.source") in problem.case.laws:
                yield cls(problem, species, key)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        yield self._nodes.piece(self._source(at), {self._species: -1})

    def changes(self) -> Iterator[tuple[Floats, Bools]]:
        yield np.eye(self._count)[self._species], ~self._source.vanishes()


class ReactionLaw(Term):
    has_law = True

    def __init__(self, problem: Problem, name: str) -> None:
        case, reaction = problem.case, problem.case.reactions[name]
        self._count = problem.potential
        self._conversion = conversion = Conversion.of(case, reaction)
        self._nodes = nodes = Nodes(problem.geometry, problem.potential)
        signs = dict(zip((*CONSTANTS, "rate"), ("non-negative", "non-negative", "positive", ""), strict=True))
        self._laws = {
            key: Law(problem, f"reactions.{name}.{key}", nodes, sign=sign)
            for key, sign in signs.items()
            if getattr(reaction, key) is not None
        }
        self._fast = fast_constants(problem, name)[0] if reaction.is_fast else None
        self._coefficients = ActivityCoefficients(case, nodes.points) if case.physics.activity else None
        self._reacting = sorted(conversion.left | conversion.right)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        case = problem.case
        return [cls(problem, name) for name in case.reactions if problem.is_driven and not is_plain(case, name)]

    def _constants(self, at: Point) -> tuple[Any, Any]:
        """k_f and k_b, from any two of them and K."""
        stated: list[Any] = [self._laws[key](at) if key in self._laws else None for key in CONSTANTS]
        forward, backward, constant = stated
        if constant is None:
            return forward, backward
        if backward is not None:
            return constant * backward, backward
        forward = self._fast if forward is None else forward
        return forward, forward / np.where(self._nodes.counts, constant, 1.0)

    def _mass_action(self, at: Point) -> Dual:
        conversion, coefficients = self._conversion, self._coefficients
        activities = self._nodes.densities(at, [*self._reacting, *(coefficients.ions if coefficients else ())])
        if coefficients:
            activities = coefficients.activities(activities, self._reacting)
        forward, backward = self._constants(at)
        rate = forward * product_with_slopes(activities, conversion.left)
        return rate - backward * product_with_slopes(activities, conversion.right) if conversion.is_reversible else rate

    def residual(self, at: Point) -> Iterator[AtNodes]:
        rate = self._laws["rate"](at) if "rate" in self._laws else self._mass_action(at)
        losses = self._conversion.losses
        # Even a rate of order zero changes its species, so that no steady state may take their amounts for kept.
        yield self._nodes.piece(Dual(rate.value, dict.fromkeys(losses, 0.0) | rate.by), losses)

    def conversions(self) -> Iterator[Floats]:
        yield self._conversion.as_row(self._count)

    def changes(self) -> Iterator[tuple[Floats, Bools]]:
        rates = [law.vanishes() for key, law in self._laws.items() if key != "equilibrium"]
        yield self._conversion.as_row(self._count), ~np.all(rates, axis=0) if rates else self._nodes.counts
