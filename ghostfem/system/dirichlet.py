"""The unknowns whose values walls fix, and what those walls take up in return."""

from collections.abc import Iterable

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.physics.term import Dirichlet


class FixedValues:
    """All Dirichlet conditions of a system whose unknowns have this shape, (fields, nodes).

    Where two walls fix the same unknown, each has half a share in it. `mask` marks the fixed unknowns.
    """

    def __init__(self, shape: tuple[int, int], conditions: Iterable[Dirichlet]) -> None:
        self._conditions = list(conditions)
        claims = np.zeros(shape, np.int8)
        for condition in self._conditions:
            claims[condition.field, condition.nodes] += 1
        self.mask = claims > 0
        self._shares = [1 / claims[condition.field, condition.nodes] for condition in self._conditions]

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def impose(self, fields: Floats, t: float, bias: Floats | None = None) -> None:
        """Set the fixed values in `fields`, which may hold only the first few."""
        present = [pair for pair in zip(self._conditions, self._shares, strict=True) if pair[0].field < len(fields)]
        for condition, _ in present:
            fields[condition.field, condition.nodes] = 0
        for condition, shares in present:
            shift = bias[condition.wall] if condition.follows_bias and bias is not None else 0
            fields[condition.field, condition.nodes] += shares * (condition.values(t) + shift)

    def by_bias(self, bias: Numbers) -> Numbers:
        """(fields, nodes): how the fixed values change with this change of the walls' potentials."""
        change = np.zeros(self.mask.shape, bias.dtype)
        for condition, shares in zip(self._conditions, self._shares, strict=True):
            if condition.follows_bias:
                change[condition.field, condition.nodes] += shares * bias[condition.wall]
        return change

    def add_outflows(self, table: Numbers, residual: Numbers) -> None:
        """Add to table[wall, field] what must leave through each wall to balance the residual at its fixed nodes."""
        for condition, shares in zip(self._conditions, self._shares, strict=True):
            if condition.field < len(residual):
                table[condition.wall, condition.field] -= shares @ residual[condition.field, condition.nodes]

    def work(self, field: int, values: Floats, residual: Floats) -> float:
        """The sum over one field's fixed nodes of its values times its residual: for the potential, sum V q."""
        fixed = self.mask[field]
        return float(values[fixed] @ residual[fixed])
