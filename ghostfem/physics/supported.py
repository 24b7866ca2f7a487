"""An excess of supporting electrolyte, which the case does not list. It carries any current with no field."""

from collections.abc import Iterable, Iterator

from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.walls import WallConditions


class SupportedCapacitor(Term):
    """Phi = 0, so an electrode's Stern layer is its whole capacitance:    sigma = C V."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        assert conditions.potential
        self._potential = problem.potential
        self._conditions = conditions
        self._capacitances = conditions.wall.load(conditions.capacitances)
        self._voltage = conditions.mean_of(conditions.potential)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        walls = [] if problem.unknowns.has_field else problem.walls.values()
        return [cls(problem, conditions) for conditions in walls if conditions.potential and conditions.stern_length]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        conditions = self._conditions
        yield AtNodes(
            into={self._potential: -1},
            value=self._capacitances * (self._voltage(at.t) + at.bias[conditions.index]),
            nodes=conditions.wall.nodes,
            wall=conditions.index,
            by_bias=self._capacitances,
            is_screened=True,
        )
