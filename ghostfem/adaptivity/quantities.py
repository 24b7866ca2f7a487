"""The results of a run as quantities that can be compared with another run's, each relative to its own scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.results.solution import Solution
from ghostfem.stepping.history import STEP_MEANS


@dataclass(eq=False)
class Quantity:
    """One result, at some times or frequencies.

    Attributes:
        kind: The key in the summary's `errors`.
        name: What a message calls it.
        places: The time or the frequency of each value.
        scales: What the error of each value is relative to.
        read: Gives a run's values. They are NaN where they say nothing.
        size, last_size: The scale of the largest value at a saved time, and that at the end.
        round_off: Smaller differences are no error.
    """

    kind: str
    name: str
    places: Floats
    scales: Floats | float
    read: Callable[[Solution], Numbers]
    size: float
    last_size: float
    is_judged: bool = True
    round_off: float = 0.0

    def difference(self, one: Solution, other: Solution) -> Numbers:
        """Relative to the scales, with its sign."""
        change = self.read(one) - self.read(other)
        return np.where(np.abs(change) > self.round_off, change, 0) / self.scales


@dataclass(eq=False)
class Distribution(Quantity):
    """A field, whose `read` gives (times, points). Its difference is the share that is misplaced, by these weights."""

    weights: Floats | float = 1.0

    def difference(self, one: Solution, other: Solution) -> Numbers:
        return np.nansum(np.abs(self.read(one) - self.read(other)) * self.weights, axis=1) / self.scales


class Transition(Quantity):
    """A result that leaps when a reactant runs out, under a set current or where a deposit is stripped.

    A leap that comes 1% late is 1% wrong. So the difference is the distance from the other run's curve, with each
    time relative to itself.
    """

    def difference(self, one: Solution, other: Solution) -> Numbers:
        differences = super().difference(one, other)
        ours, theirs = np.nan_to_num(self.read(one)), np.nan_to_num(self.read(other))
        scales = np.broadcast_to(self.scales, ours.shape)
        largest = 0.0
        # No distance exceeds the plain difference, so the rest cannot matter once that is below the largest so far.
        for row in np.argsort(-np.abs(differences)) if len(ours) > 1 else ():
            if abs(differences[row]) <= largest:
                break
            corners = self.places / self.places[row] - 1 + 1j * (theirs - ours[row]) / scales[row]
            starts, lines = corners[:-1], np.diff(corners)
            along = np.clip(-(starts * lines.conj()).real / (np.abs(lines) ** 2 + 1e-300), 0, 1)
            distance = float(np.abs(starts + along * lines).min())
            differences[row] = np.copysign(distance, differences[row])
            largest = max(largest, distance)
        return differences


class Rows:
    """Reads the history of any run at the rows of one `solution` that are judged.

    Attributes:
        times, is_saved: Of those rows.
    """

    def __init__(self, solution: Solution, are_judged: Callable[[Floats], Bools]) -> None:
        self._are_judged = are_judged
        self._is_steady = solution.case.time.steady
        self._gaps: dict[Solution, Floats] = {}
        history = solution.history
        self.indices = np.array([-1]) if self._is_steady else np.flatnonzero(self._gaps_of(solution) == 0)
        self.times = history["t"][self.indices]
        self.is_saved = np.isin(self.times, solution.times)
        self._middles = self.times - history["dt"][self.indices] / 2

    def _gaps_of(self, run: Solution) -> Floats:
        """0 at the rows that are judged, and NaN at the others, so that nothing is interpolated across a jump."""
        if run not in self._gaps:
            self._gaps[run] = np.where(self._are_judged(run.history["t"]), 0.0, np.nan)
        return self._gaps[run]

    def read(self, run: Solution, column: str) -> Floats:
        """A mean over a row counts as the value at that row's middle."""
        history = run.history
        if self._is_steady:
            return history[column][-1:]
        values = history[column] + self._gaps_of(run)
        if column.partition(":")[0] in STEP_MEANS:
            return np.interp(self._middles, history["t"] - history["dt"] / 2, values)
        return np.interp(self.times, history["t"], values)
