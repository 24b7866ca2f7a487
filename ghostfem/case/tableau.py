"""Double Butcher tableaux for the semi-implicit Runge-Kutta schemes, and what follows from their entries."""

from itertools import product
from typing import Annotated, Self

import numpy as np
from numpy.polynomial import Polynomial
from pydantic import model_validator

from ghostfem.arrays import Floats
from ghostfem.case.table import Table
from ghostfem.case.values import number
from ghostfem.errors import CaseError

Row = tuple[Annotated[float, number()], ...]
# Tableaux are usually printed to ten digits.
_TOLERANCE = 1e-8
_HIGHEST_ORDER = 4


class Tableau(Table):
    """A scheme of s stages: two s x s matrices and s weights that both share.

    With slopes k_j, stage i freezes the mobility at E = c + dt sum_j explicit[i][j] k_j and solves for
    I = c + dt sum_j implicit[i][j] k_j. The step ends at c + dt sum_i weights[i] k_i.
    """

    name: str = "custom"
    explicit: tuple[Row, ...]
    implicit: tuple[Row, ...]
    weights: Row

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.weights)
        for key, rows in (("explicit", self.explicit), ("implicit", self.implicit)):
            if size == 0 or len(rows) != size or any(len(row) != size for row in rows):
                raise CaseError(f"must be {size} x {size}, to match the weights", key)
        if np.triu(self.explicit).any():
            raise CaseError("must be zero on and above the diagonal", "explicit")
        if np.triu(self.implicit, 1).any():
            raise CaseError("must be zero above the diagonal", "implicit")
        diagonal = np.diag(self.implicit)
        if diagonal[0] < 0 or (diagonal[1:] <= 0).any() or not diagonal.any():
            raise CaseError("the diagonal must be positive; only the first of several stages may have 0", "implicit")
        if self.order == 0:
            raise CaseError(f"must sum to 1, not {sum(self.weights):.10g}", "weights")
        return self

    @property
    def stages(self) -> int:
        return len(self.weights)

    @property
    def nodes(self) -> Floats:
        """Each stage's time, as a fraction of the step. Sources and wall values are taken there."""
        return np.sum(self.implicit, axis=1)

    def order_defect(self, order: int) -> float:
        """The largest violation among the conditions that this order (1 to 4) adds, coupling ones included."""
        b, halves = np.array(self.weights), (np.array(self.explicit), np.array(self.implicit))
        defects = []
        for p, q, r in product(halves, repeat=3):
            cp, cq, cr = p.sum(axis=1), q.sum(axis=1), r.sum(axis=1)
            conditions = {
                1: [(np.ones_like(b), 1)],
                2: [(cp, 2)],
                3: [(cp * cq, 3), (p @ cq, 6)],
                4: [(cp * cq * cr, 4), (cp * (q @ cr), 8), (p @ (cq * cr), 12), (p @ q @ cr, 24)],
            }
            defects += [abs(b @ tree - 1 / density) for tree, density in conditions[order]]
        return float(max(defects))

    @property
    def order(self) -> int:
        """The classical order, looked for up to 4."""
        failed = (order for order in range(1, _HIGHEST_ORDER + 1) if self.order_defect(order) > _TOLERANCE)
        return next(failed, _HIGHEST_ORDER + 1) - 1

    @property
    def stiffly_accurate(self) -> bool:
        """Whether a step ends on its last stage, which satisfies Poisson's equation."""
        return bool(np.allclose(self.implicit[-1], self.weights, rtol=0, atol=_TOLERANCE))

    def _stability_function(self) -> tuple[Polynomial, Polynomial]:
        """Numerator and denominator of R(z) = det(1 - z (A - 1 b')) / det(1 - z A), for the implicit half."""
        a = np.array(self.implicit)
        return Polynomial(np.poly(a - np.array(self.weights)).real), Polynomial(np.poly(np.diag(a))).trim()

    @property
    def stiff_limit(self) -> float:
        """R(-infinity): what one step leaves of a charge imbalance as the Debye length goes to zero."""
        top, bottom = self._stability_function()
        if np.abs(top.coef[bottom.degree() + 1 :]).max(initial=0) > _TOLERANCE:
            return np.inf
        limit = float(top.coef[bottom.degree()] / bottom.coef[-1])
        return limit if abs(limit) > 100 * _TOLERANCE else 0.0

    @property
    def a_stable(self) -> bool:
        top, bottom = self._stability_function()
        axis = 1j * np.logspace(-3, 3, 2001)  # the poles are on the right, so the imaginary axis decides
        return bool(max(np.abs(top(axis) / bottom(axis)).max(), abs(self.stiff_limit)) <= 1 + 100 * _TOLERANCE)

    @property
    def l_stable(self) -> bool:
        return self.a_stable and self.stiff_limit == 0

    @property
    def error_weights(self) -> Floats | None:
        """d such that dt sum_i d_i k_i is about dt^2 c'' / 5, or None if the implicit stages share one time."""
        stages = np.flatnonzero(np.diag(self.implicit))
        early, late = stages[self.nodes[stages].argmin()], stages[self.nodes[stages].argmax()]
        span = self.nodes[late] - self.nodes[early]
        if span < 0.1:
            return None
        weights = np.zeros(self.stages)
        weights[[early, late]] = -0.2 / span, 0.2 / span
        return weights

    def __str__(self) -> str:
        stability = "L-stable" if self.l_stable else "A-stable" if self.a_stable else "not A-stable"
        accuracy = "stiffly accurate" if self.stiffly_accurate else "not stiffly accurate"
        return (
            f"{self.name}: {self.stages} stage{'s' * (self.stages > 1)}, order {self.order}, {stability}, "
            f"{accuracy}, R(-inf) = {self.stiff_limit:.3g}"
        )
