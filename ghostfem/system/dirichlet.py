"""The unknowns whose values walls fix, and what those walls take up in return."""

from collections.abc import Iterable

import numpy as np

from ghostfem.arrays import Floats, Ints, Numbers
from ghostfem.linalg.indexed import sum_into
from ghostfem.physics.term import Dirichlet


class FixedValues:
    """All Dirichlet conditions of a system whose unknowns have this shape, (fields, nodes).

    Where two walls fix the same unknown, each has half a share in it. `mask` marks the fixed unknowns.
    """

    def __init__(self, shape: tuple[int, int], conditions: Iterable[Dirichlet]) -> None:
        self._conditions = conditions = list(conditions)

        def for_each_claim(values: list[int]) -> Ints:
            return np.repeat(np.array(values, np.intp), [len(condition.nodes) for condition in conditions])

        # A claim is one condition's on one unknown. Places are in the flattened fields.
        self._fields = for_each_claim([condition.field for condition in conditions])
        self._walls = for_each_claim([condition.wall for condition in conditions])
        nodes = np.concatenate([np.empty(0, np.intp), *(condition.nodes for condition in conditions)])
        self._claimed = self._fields * shape[1] + nodes
        self._places, self._place_of_claim, claims = np.unique(self._claimed, return_inverse=True, return_counts=True)
        self._shares = 1 / claims[self._place_of_claim]
        self._follows_bias = for_each_claim([condition.follows_bias for condition in conditions])
        self.mask = np.zeros(shape, bool)
        self.mask.flat[self._places] = True

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def _shared(self, claimed: Numbers) -> Numbers:
        return sum_into(self._place_of_claim, self._shares * claimed, len(self._places))

    def impose(self, fields: Floats, t: float, bias: Floats | None = None) -> None:
        """Set the fixed values in `fields`, which may hold only the first few rows."""
        if not self._conditions:
            return
        claimed = np.concatenate([condition.values(t) for condition in self._conditions])
        if bias is not None:
            claimed += self._follows_bias * bias[self._walls]
        count = self._places.searchsorted(fields.size)
        fields.put(self._places[:count], self._shared(claimed)[:count])

    def by_bias(self, bias: Numbers) -> Numbers:
        """(fields, nodes): how the fixed values change with this change of the walls' potentials."""
        change = np.zeros(self.mask.shape, bias.dtype)
        change.put(self._places, self._shared(self._follows_bias * bias[self._walls]))
        return change

    def add_outflows(self, table: Numbers, residual: Numbers) -> None:
        """Add to table[wall, field] what must leave through each wall to balance the residual at its fixed nodes.

        The residual may hold only the first few rows.
        """
        is_given = slice(None) if residual.size == self.mask.size else self._claimed < residual.size
        unbalanced = self._shares[is_given] * residual.take(self._claimed[is_given])
        np.subtract.at(table, (self._walls[is_given], self._fields[is_given]), unbalanced)

    def work(self, field: int, values: Floats, residual: Floats) -> float:
        """The sum over one field's fixed nodes of its values times its residual: for the potential, sum V q."""
        fixed = self.mask[field]
        return float(values[fixed] @ residual[fixed])
