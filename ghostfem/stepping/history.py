"""The history's columns, and its rows between the ends of long steps."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.stepping.differences import interpolation
from ghostfem.stepping.stepper import Measurement

STEP_MEANS = ("current", "outflux")  # the kinds of column that are means over `dt`, and not values at `t`
_WITHIN_THEIR_ENDS = ("energy", "min_concentration", "peclet")  # a polynomial could overshoot their bounds
_LAST_PART = 0.01


def columns_of(case: Case, now: Measurement) -> list[str]:
    columns = ["t", "dt", *(f"mass:{name}" for name in case.species), "energy"]
    columns += [f"{kind}:{wall}" for wall in case.boundary for kind in ("charge", "current")]
    columns += ["min_concentration", "peclet"]
    columns += [f"outflux:{wall}:{name}" for wall in case.boundary for name in case.species]
    columns += [f"{kind}:{wall}" for wall in now.circuit_currents for kind in ("circuit_current", "voltage")]
    return [*columns, *(f"zeta:{wall}" for wall in now.zetas), *now.reports]


def row_of(case: Case, now: Measurement, t: float, dt: float, lowest: float) -> list[float]:
    """In the order of `columns_of`."""
    row = [t, dt, *now.mass.tolist(), now.energy]
    for wall in case.boundary:
        row += now.charges[wall], now.currents[wall]
    row += lowest, now.peclet
    for wall in case.boundary:
        row += now.outfluxes[wall].tolist()
    for wall, current in now.circuit_currents.items():
        row += current, now.voltages[wall]
    return list(map(float, [*row, *now.zetas.values(), *now.reports.values()]))


class DenseOutput:
    """Rows within a step, from the polynomial through the rows of the last few steps.

    A column of means is interpolated by its integral. The amounts then balance in each row as they do in each step.
    """

    def __init__(self, columns: list[str]) -> None:
        kinds = [column.partition(":")[0] for column in columns]
        self._means = np.flatnonzero([kind in STEP_MEANS for kind in kinds])
        self._bounded = np.flatnonzero([kind in _WITHIN_THEIR_ENDS for kind in kinds])

    def rows(self, steps: list[list[float]], parts: int, *, is_read: bool) -> Floats:
        """Those that cut the step of steps[0] into equal parts. The other steps came before it, the latest first.

        Where the end `is_read`, as at a saved time or a vertex, the last row is so short that its means hold there.
        """
        end, dt = steps[0][:2]
        shares = np.arange(1 - parts, is_read) / parts
        if is_read:
            shares[-1] = -_LAST_PART / parts
        table = np.array(steps)
        changes = table - table[0]
        changes[1:, self._means] = -np.cumsum(table[:-1, self._means] * table[:-1, 1:2], axis=0)
        rows = np.zeros((len(shares) + 2, table.shape[1]))
        rows[0] = changes[1]
        rows[1:-1] = interpolation([(step[0] - end) / dt for step in steps], shares) @ changes
        before = rows[0, self._bounded]
        rows[:, self._bounded] = rows[:, self._bounded].clip(np.minimum(before, 0), np.maximum(before, 0))

        integrals = rows[:, self._means]
        rows += table[0]
        rows[0, 0] = steps[1][0]
        rows[1:, 1] = rows[1:, 0] - rows[:-1, 0]
        rows[1:, self._means] = (integrals[1:] - integrals[:-1]) / rows[1:, 1:2] + 0.0
        return rows[1:]
