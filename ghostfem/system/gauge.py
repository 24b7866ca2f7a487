"""The potential in a floating pocket, which no wall fixes, is free by a constant.

One node there is tied to its present value by a penalty, and the background charge is chosen so that the penalty
vanishes. A dense row for the mean would ruin both the factorisation and the smoother.
"""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.physics.problem import Problem
from ghostfem.system.bordering import Condition

# A penalty's share of the diagonal: weak enough that smooth errors hardly feel it, which would slow multigrid down.
PENALTY_STRENGTH = 0.01


@dataclass(frozen=True, eq=False)
class Gauge:
    """The penalties for one step; false if no pocket floats. The potential is the last field.

    Attributes:
        anchors: A node of each pocket, which is pinned if the pocket floats; -1 if it is another rank's.
        penalties: What is added to the diagonal at each of `pins`.
        is_needed: Whether any pocket floats, on any rank.
        exchanging: The floating pockets whose charge after the step is not known beforehand.
    """

    problem: Problem
    anchors: Ints
    penalties: Floats
    exchanging: Bools
    is_needed: bool = False

    @staticmethod
    def at_peaks(problem: Problem, diagonal: Floats, exchanging: Bools | bool) -> "Gauge":
        """Pin each pocket where the potential's diagonal entry is largest, since it is best determined there."""
        anchors = problem.pockets.peaks(diagonal)
        penalties = PENALTY_STRENGTH * diagonal[anchors[problem.floating & (anchors >= 0)]]
        return Gauge(problem, anchors, penalties, problem.floating & exchanging, bool(problem.floating.any()))

    @staticmethod
    def none(problem: Problem) -> "Gauge":
        """For equations without the potential."""
        return Gauge(problem, np.empty(0, np.intp), np.empty(0), np.zeros(problem.pockets.count, bool))

    def __bool__(self) -> bool:
        return self.is_needed

    @property
    def pins(self) -> Ints:
        return self.anchors[self.problem.floating & (self.anchors >= 0)]

    def zero_at_pins(self, potential: Floats) -> Floats:
        """The potential can be huge where there are no ions. This shift keeps its digits where there are most."""
        if not self:
            return potential
        pockets = self.problem.pockets
        return potential - pockets.spread(self.problem.floating * pockets.at(self.anchors, potential))

    def neutralised(self, residual: Numbers, charges: Floats) -> Numbers:
        """The residual (fields, nodes), with the background taken out of the potential's as far as it is known.

        Charge is conserved, so in a closed pocket the Jacobian's rows for the potential and those for the other
        fields, weighted by `charges`, sum to zero. The background makes the residual do so too.
        """
        problem, pockets = self.problem, self.problem.pockets
        if not self:
            return residual
        sums = pockets.sum(residual)
        excess = problem.floating * (sums[-1] + ~self.exchanging * (charges @ sums[:-1]))
        return np.vstack([residual[:-1], residual[-1] - problem.volumes * pockets.spread(excess / pockets.volumes)])

    def conditions(self, fields: int) -> list[Condition]:
        """The rest of the background, which must bring the pins of exchanging pockets back to where they were."""
        if not self.exchanging.any():
            return []

        def column() -> Floats:
            values = np.zeros((fields, self.problem.grid.size))
            values[-1] = self.problem.volumes * self.problem.pockets.spread(self.exchanging)
            return values

        return [Condition(column, lambda step: self.problem.pockets.at(self.anchors, step[-1]), 0.0, self.exchanging)]
