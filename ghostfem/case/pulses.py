"""Staircase, square-wave and differential-pulse scans: the levels that they hold, and when each one ends."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from ghostfem.arrays import Floats
from ghostfem.case.table import Table
from ghostfem.case.values import number
from ghostfem.errors import CaseError

MAX_TREADS = 100_000
_SHORTEST_LEVEL = 1e-9  # of the whole scan: the solver takes closer times for one


class SquareWave(Table):
    """Each tread lasts one period. It is first `amplitude` beyond the tread, in the scan's direction, then behind."""

    amplitude: Annotated[float, number("V", "positive")]
    frequency: Annotated[float, number("Hz", "positive")]


class Pulse(Table):
    """Each tread lasts one `period`. For its last `width`, it is `height` beyond the tread, in the scan's direction."""

    height: Annotated[float, number("V", "positive")]
    width: Annotated[float, number("s", "positive")]
    period: Annotated[float, number("s", "positive")]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.width >= self.period:
            raise CaseError(f"must be shorter than the period, which is {self.period:g}", "width")
        return self


@dataclass(frozen=True)
class Treads:
    """A scan in steps. They follow from a waveform's keys, so all are equal.

    Attributes:
        potentials: (treads,), with no pulse.
        levels: (treads, levels), the one or two potentials that each holds in turn.
        ends: (treads, levels), the time at which each level ends, and its current is sampled.
        forward: Which of two levels is the one beyond the tread.
    """

    potentials: Floats = field(compare=False)
    levels: Floats = field(compare=False)
    ends: Floats = field(compare=False)
    forward: int = field(compare=False)


def treads_of(path: Floats, step: float, timing: float | SquareWave | Pulse) -> Treads:
    """From the first potential of the path to each of the others. The `timing` of a plain staircase is its scan rate.

    Tread k lies k steps from the vertex before it. The last lies at the next vertex, even if that step is shorter.
    """
    counts = np.ceil(np.abs(np.diff(path)) / step - 1e-6)
    if counts.sum() > MAX_TREADS:
        raise CaseError(f"this makes {counts.sum():,.0f} treads; the limit is {MAX_TREADS:,}", "step")
    if not counts.any():
        raise CaseError("the waveform takes no time; give it a vertex that differs from the start", "vertices")
    legs = [
        np.r_[start + np.sign(end - start) * step * np.arange(1, count), end]
        for (start, end), count in zip(pairwise(path), counts, strict=True)
        if count
    ]
    potentials = np.concatenate(legs)
    directions = np.repeat(np.sign(np.diff(path)), counts.astype(int))

    if isinstance(timing, SquareWave):
        period, offsets, shares = 1 / timing.frequency, [timing.amplitude, -timing.amplitude], [0.5, 1]
    elif isinstance(timing, Pulse):
        period, offsets, shares = timing.period, [0, timing.height], [1 - timing.width / timing.period, 1]
    else:
        period, offsets, shares = step / timing, [0], [1]
    if np.diff(shares, prepend=0).min() < _SHORTEST_LEVEL * len(potentials):
        raise CaseError(f"each level must last at least {_SHORTEST_LEVEL:g} of the whole scan", "pulse.width")
    levels = potentials[:, None] + directions[:, None] * offsets
    ends = period * (np.arange(len(potentials))[:, None] + np.array(shares, float))
    return Treads(potentials, levels, ends, forward=int(np.argmax(offsets)))
