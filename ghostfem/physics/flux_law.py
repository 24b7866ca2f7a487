"""A species' flux through a wall that depends on the solution there, by the case's own law."""

from collections.abc import Iterable, Iterator, Sequence

from ghostfem.physics.dual import Dual
from ghostfem.physics.law import Law
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Surface
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.wall_places import OnWall
from ghostfem.physics.walls import WallConditions


class FluxLaw(Term):
    """-N . n = flux(c, Phi, x, t), positive into the liquid."""

    has_law = True

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        self._problem = problem
        self._conditions = conditions
        self._species = species

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, wall, species) for wall in problem.walls.values() for species in wall.flux_laws]

    def meet(self, terms: Sequence[Term]) -> None:
        problem, stated = self._problem, self._conditions.flux_laws[self._species]
        self._surface = Surface(problem, self._conditions, terms)
        self._places = OnWall(problem, self._surface)
        self._inflow = Law(problem, stated.field.key, self._places, stated.unit)

    def residual(self, at: Point) -> Iterator[AtNodes]:
        def losses(densities: dict[int, Dual]) -> dict[int, Dual]:
            with self._places.seeing(densities):
                return {self._species: -self._inflow(at)}

        densities = self._surface.hindered(at, self._surface.state(at, [self._species])[0], losses)
        yield self._places.piece(losses(densities)[self._species], {self._species: 1})
