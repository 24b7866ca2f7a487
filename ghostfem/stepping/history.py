"""The history's columns, and its rows between the ends of long steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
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
    row = [t, dt, *now.mass.tolist()[: len(case.species)], now.energy]
    for wall in case.boundary:
        row += now.charges[wall], now.currents[wall]
    row += lowest, now.peclet
    for wall in case.boundary:
        row += now.outfluxes[wall].tolist()
    for wall, current in now.circuit_currents.items():
        row += current, now.voltages[wall]
    return list(map(float, [*row, *now.zetas.values(), *now.reports.values()]))


@dataclass(slots=True)
class Step:
    """An accepted step, and whether its fields are to be saved.

    Attributes:
        ends: The history's rows at its end and at those of the steps before it, through which a polynomial goes.
        parts: Into how many rows of equal length that polynomial cuts it.
        is_read: Whether one more follows, so short that its means are the values at the end, as at a saved time.
    """

    columns: list[str]
    ends: list[list[float]]
    saved: bool
    parts: int = 1
    is_read: bool = False

    @property
    def rows(self) -> Floats:
        """(rows, columns)."""
        return rows_of([self])

    @property
    def row(self) -> dict[str, float]:
        """That at its end, with the means over the whole step."""
        return dict(zip(self.columns, self.ends[0], strict=True))


def rows_of(steps: Sequence[Step]) -> Floats:
    """The history of some steps, (rows, columns). Many at once take little longer than one.

    A column of means is interpolated by its integral. The amounts then balance in each row as they do in each step.
    """
    counts = np.array([step.parts + step.is_read for step in steps])
    rows = np.repeat([step.ends[0] for step in steps], counts, axis=0)
    if divided := [step for step, count in zip(steps, counts, strict=True) if count > 1]:
        rows[np.repeat(counts > 1, counts)] = _dense_output(divided, counts[counts > 1])
    return rows


def _dense_output(steps: Sequence[Step], counts: Ints) -> Floats:
    kinds = np.array([column.partition(":")[0] for column in steps[0].columns])
    means, bounded = np.isin(kinds, STEP_MEANS), np.isin(kinds, _WITHIN_THEIR_ENDS)
    longest = max(len(step.ends) for step in steps)
    # (steps, ends, columns). The steps that have fewer ends repeat their last one, which then gets no weight.
    table = np.array([step.ends + step.ends[-1:] * (longest - len(step.ends)) for step in steps])
    changes = table - table[:, :1]
    changes[:, 1:, means] = -np.cumsum(table[:, :-1, means] * table[:, :-1, 1:2], axis=1)
    is_there = np.arange(longest) < np.array([len(step.ends) for step in steps])[:, None]
    nodes = np.where(is_there, changes[:, :, 0] / table[:, :1, 1], np.nan)

    owners, lasts = np.repeat(np.arange(len(steps)), counts), np.cumsum(counts) - 1
    firsts, parts = lasts - counts + 1, np.array([step.parts for step in steps])
    shares = np.minimum(np.arange(len(owners)) - (firsts + parts - 1)[owners], -_LAST_PART) / parts[owners]
    shares[lasts] = 0
    rows = np.einsum("re,rec->rc", interpolation(nodes[owners], shares), changes[owners])
    starts = changes[owners, 1][:, bounded]
    rows[:, bounded] = rows[:, bounded].clip(np.minimum(starts, 0), np.maximum(starts, 0))

    before = np.roll(rows, 1, axis=0)
    before[firsts] = changes[:, 1]
    integrals = rows[:, means] - before[:, means]
    rows += table[owners, 0]
    earlier_times = np.roll(rows[:, 0], 1)
    earlier_times[firsts] = table[:, 1, 0]
    rows[:, 1] = rows[:, 0] - earlier_times
    rows[:, means] = integrals / rows[:, 1:2] + 0.0
    return rows
