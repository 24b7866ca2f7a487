"""Solves one case, touching no file."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ghostfem.case.model import Case
from ghostfem.errors import SolveError
from ghostfem.results.solution import Solution
from ghostfem.runs.judged import judged_run
from ghostfem.simulation import Simulation, Start

OnStep = Callable[[dict[str, float]], None]


@dataclass(frozen=True)
class Extras:
    """What a sweep asks of a point.

    Attributes:
        second_grid: That of `judged_run`.
        capacitance_of: The wall whose dQ/dV is wanted.
        wait: Is called now and then, and may stop the run by raising.
    """

    second_grid: bool = True
    capacitance_of: str | None = None
    wait: Callable[[], None] = lambda: None


def run_in_memory(
    case: Case, start: Start | None, on_step: OnStep | None, extras: Extras | None = None
) -> tuple[Solution, Simulation]:
    """The arguments are those of `solve`."""
    extras = extras or Extras()
    keeper = _InMemory(None if case.domain.is_chosen else on_step, extras.wait)
    simulation = judged_run(case, keeper, start, second_grid=extras.second_grid)
    for row in keeper.rows if case.domain.is_chosen else ():
        if on_step:
            on_step(row)
    solution = keeper.solution
    try:
        if spectrum := simulation.spectrum:
            solution = replace(solution, frequencies=spectrum.frequencies, impedance=simulation.impedance())
        if extras.capacitance_of:
            simulation.run.findings["capacitance"] = simulation.response_of(extras.capacitance_of).capacitance()
    except SolveError as error:
        error.solution = replace(solution, summary=simulation.run.summary("failed", error))
        raise
    return replace(solution, summary=simulation.run.summary("completed")), simulation


class _InMemory:
    solution: Solution

    def __init__(self, on_step: OnStep | None, wait: Callable[[], None]) -> None:
        self._on_step = on_step
        self._wait = wait
        self.rows: list[dict[str, float]] = []

    def finish(self, simulation: Simulation, watch: Callable[[], None]) -> Callable[[], Solution]:
        def after_step(row: dict[str, float]) -> None:
            self.rows.append(row)
            watch()
            if self._on_step:
                self._on_step(row)

        self.rows = []
        self.solution = solution = simulation.solution(after_step)
        return lambda: solution

    def wait(self) -> None:
        self._wait()
