"""Keeps a run's results in memory."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import SolveError
from ghostfem.results.solution import Solution
from ghostfem.simulation import Record, Simulation
from ghostfem.stepping.history import Step

OnStep = Callable[[dict[str, float]], None]


class InMemory:
    """A `Recorder`. `on_step` gets each row of the history: as it comes if that `is_live`, and else at the end.

    Attributes:
        answer: The solution, once the run has ended.
        capacitance_of: The wall whose dQ/dV goes into the summary, if any.
    """

    answer: Solution

    def __init__(self, on_step: OnStep | None, *, is_live: bool, capacitance_of: str | None = None) -> None:
        self._on_step = on_step
        self._is_live = is_live
        self._capacitance_of = capacitance_of
        self._solution: Solution | None = None

    def begin(self, simulation: Simulation) -> None:
        self._record = Record(simulation)
        self._solution = None

    def add(self, step: Step) -> None:
        self._record.add(step)
        if self._is_live and self._on_step:
            self._tell(step.columns, step.rows)

    def _tell(self, columns: Iterable[str], rows: Floats) -> None:
        if self._on_step:
            for row in rows.tolist():
                self._on_step(dict(zip(columns, row, strict=True)))

    def solution(self) -> Solution:
        self._solution = self._solution or self._record.solution()
        return self._solution

    def keep(self) -> None:
        self.answer = self.solution()

    def fail(self, error: Exception) -> None:
        if isinstance(error, SolveError):
            error.solution = self._record.until_failure(error)

    def end(self, simulation: Simulation) -> None:
        solution = self.answer
        if not self._is_live:
            self._tell(solution.history, np.column_stack(list(solution.history.values())))
        try:
            if spectrum := simulation.spectrum:
                solution = replace(solution, frequencies=spectrum.frequencies, impedance=simulation.impedance())
            if self._capacitance_of:
                simulation.run.entries["capacitance"] = simulation.response_of(self._capacitance_of).capacitance()
        except SolveError as error:
            error.solution = replace(solution, summary=simulation.run.summary("failed", error))
            raise
        self.answer = replace(solution, summary=simulation.run.summary("completed"))
