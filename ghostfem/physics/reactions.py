"""A reaction in the liquid, by mass action on concentrations:

    R = k_f prod_left c^nu - k_b prod_right c^nu,        K = k_f / k_b.

A fast reaction is one whose rate constants outrun transport by so much that only K matters.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.chemistry import CONSTANTS
from ghostfem.case.model import Case
from ghostfem.physics.mass_action import Conversion, product_of
from ghostfem.physics.mobility import mobile_nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term

# How much faster a fast reaction is than diffusion across a cell, and than the time to the first saved one.
_FASTER = 1e6
# Across cells below this share of the box it gains less, or its round-off would swamp diffusion across the box.
_SMALL_CELL = 0.03


class MassAction(Term):
    def __init__(self, problem: Problem, name: str) -> None:
        reaction = problem.case.reactions[name]
        self._count = problem.potential
        self._active = problem.cut.active
        self._conversion = Conversion.of(problem.case, reaction)
        forward, backward = fast_constants(problem, name) if reaction.is_fast else _stated(problem.case, name)
        self._directions = [(self._conversion.left, problem.volumes * forward)]
        if self._conversion.is_reversible:
            self._directions.append((self._conversion.right, -problem.volumes * backward))
        self.is_linear = not self._conversion.is_reversible and list(self._conversion.left.values()) == [1]

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        case = problem.case
        return [cls(problem, name) for name in case.reactions if problem.is_driven and is_plain(case, name)]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        rate, by = product_of(at.fields, *self._directions[0])
        for direction in self._directions[1:]:
            backward, slopes = product_of(at.fields, *direction)
            rate = rate + backward
            for species, slope in slopes.items():
                by[species] = by[species] + slope if species in by else slope
        yield AtNodes(self._conversion.losses, rate, by)

    def conversions(self) -> Iterator[Floats]:
        yield self._conversion.as_row(self._count)

    def changes(self) -> Iterator[tuple[Floats, Bools]]:
        yield self._conversion.as_row(self._count), self._active & any(k.any() for _, k in self._directions)


def is_plain(case: Case, name: str) -> bool:
    """Whether a reaction is mass action on concentrations, with constants that are numbers."""
    reaction = case.reactions[name]
    are_numbers = all(isinstance(getattr(reaction, key), float | None) for key in CONSTANTS)
    return are_numbers and reaction.rate is None and not case.physics.activity


def fastest_rate(problem: Problem) -> float:
    """The inverse of the shortest lifetime that finite rate constants give any species, at the typical levels."""
    rates = [0.0]
    case = problem.case
    for name in (name for name, one in case.reactions.items() if not one.is_fast):
        conversion = Conversion.of(case, case.reactions[name])
        for orders, constant in zip((conversion.left, conversion.right), _stated(case, name), strict=True):
            if orders:
                rates.append(constant * problem.typical_levels[list(orders)].max() ** (sum(orders.values()) - 1))
    return float(max(rates))


def _typical(case: Case, name: str, key: str) -> float | None:
    return None if getattr(case.reactions[name], key) is None else case.typical(f"reactions.{name}.{key}")


def _stated(case: Case, name: str) -> tuple[float, float]:
    """k_f and k_b, from any two of them and K. Of fields and laws they are typical values."""
    forward, backward, constant = (_typical(case, name, key) for key in CONSTANTS)
    if constant and forward is None:
        forward = constant * (backward or 0)
    return forward or 0.0, (forward or 0) / constant if constant else backward or 0.0


def fast_constants(problem: Problem, name: str) -> tuple[Floats, Floats]:
    """k_f and k_b at each node. The slower direction turns its most plentiful species over at the fast rate."""
    case, spacing = problem.case, problem.grid.spacing
    conversion, constant = Conversion.of(case, case.reactions[name]), case.typical(f"reactions.{name}.equilibrium")
    species = list(conversion.losses)
    diffusion = problem.diffusivity[species].max() / (spacing * np.maximum(spacing, _SMALL_CELL * problem.grid.span))
    first_saved = min([case.time.final, *(t for t in case.output.times if t)])
    level = max(problem.typical_levels[species].max(), 1e-3 * problem.typical_levels.max())
    products = level ** sum(conversion.left.values()), level ** sum(conversion.right.values()) / constant
    slower = 1.0 if not conversion.left else products[1] if not conversion.right else min(products)
    forward = _FASTER * (diffusion + 1 / first_saved) * level / slower
    # A reservoir that holds all of its species is in equilibrium already.
    for conditions in problem.walls.values():
        if conditions.reservoirs.keys() >= set(species) and all(mobile_nodes(problem, one) is None for one in species):
            forward[conditions.wall.held_nodes] = 0
    return forward, forward / constant
