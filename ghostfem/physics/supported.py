"""An excess of supporting electrolyte, which the case does not list. It carries any current with no field."""

from collections.abc import Iterable, Iterator

from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term


class SupportingElectrolyte(Term):
    """Phi = 0. An electrode's Stern layer is then its whole capacitance:    sigma = C V."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._capacitors = [
            (conditions, conditions.wall.load(conditions.capacitances), conditions.mean_of(conditions.potential))
            for conditions in problem.walls.values()
            if conditions.potential and conditions.stern_length
        ]

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [] if problem.case.physics.migration else [cls(problem)]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        potential, volumes = self._problem.potential, self._problem.volumes
        yield AtNodes({potential: 1}, volumes * at.fields[potential], by={potential: volumes})
        for conditions, capacitances, voltage in self._capacitors:
            charge = capacitances * (voltage(at.t) + at.bias[conditions.index])
            yield AtNodes(
                {potential: -1},
                charge,
                nodes=conditions.wall.nodes,
                wall=conditions.index,
                by_bias=capacitances,
                is_screened=True,
            )
