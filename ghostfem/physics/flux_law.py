"""A species' flux through a wall that depends on the concentrations there, by the case's own formula."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import formula
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Dual, Surface
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.walls import WallConditions

# A formula may be any at all, so its slopes are differences, over this share of a concentration.
_NUDGE = 1e-5
_FAINTEST = 1e-8  # of a species' typical level


class FluxLaw(Term):
    """-N . n = flux(c, x, t), positive into the liquid."""

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        self._problem = problem
        self._conditions = conditions
        self._species = species
        self._law = conditions.flux_laws[species]
        names = list(problem.case.species)
        used = formula.concentrations_in(self._law.field.value)
        self._names = {names.index(name): formula.concentration_name(name) for name in used}

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, wall, species) for wall in problem.walls.values() for species in wall.flux_laws]

    def meet(self, terms: Sequence[Term]) -> None:
        self._surface = surface = Surface(self._problem, self._conditions, terms)
        wall = self._conditions.wall
        self._points = np.transpose([wall.mean_at(surface.nodes, coordinate) for coordinate in wall.points.T])

    def _inflow(self, densities: dict[int, Floats], t: float) -> Floats:
        mass = self._problem.species_mass
        given = {name: mass[species] * densities[species] for species, name in self._names.items()}
        return self._law.field.given(given).unchecked(self._points, t) / self._law.unit

    def residual(self, at: Point) -> Iterator[AtNodes]:
        at_wall = self._surface.state(at, self._names)[0]
        densities = {species: density.value for species, density in at_wall.items()}
        inflow = self._inflow(densities, at.t)
        parts = []
        for species, density in densities.items():
            # Both nudges are upwards, since a formula need have no value below zero.
            nudge = _NUDGE * (np.abs(density) + _FAINTEST * (self._problem.typical_levels[species] or 1))
            once, twice = (self._inflow(densities | {species: density + k * nudge}, at.t) for k in (1, 2))
            parts.append(((4 * once - 3 * inflow - twice) / (2 * nudge), at_wall[species]))
        yield self._surface.piece(Dual.chained(inflow, parts), {self._species: -1})
