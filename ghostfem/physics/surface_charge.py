"""A wall with a fixed charge: a Neumann condition for the potential."""

from collections.abc import Iterable, Iterator

from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.walls import WallConditions


class SurfaceCharge(Term):
    """eps dPhi/dn = sigma, with the normal n pointing out of the liquid."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        assert conditions.surface_charge
        self._potential = problem.potential
        self._conditions = conditions
        self._charges = conditions.load(conditions.surface_charge)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        walls = [conditions for conditions in problem.walls.values() if not conditions.is_thin]
        return [cls(problem, wall) for wall in walls if wall.surface_charge and not wall.surface_charge.field.state]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        conditions = self._conditions
        yield AtNodes({self._potential: -1}, self._charges(at.t), nodes=conditions.wall.nodes, wall=conditions.index)
