"""Solves a case: on its own grid or on a chosen one, and in memory or for a keeper of results."""

from collections.abc import Callable
from dataclasses import replace

from ghostfem.accuracy import doubts_about
from ghostfem.case.model import Case
from ghostfem.choosing.search import Keeper, Search
from ghostfem.choosing.verdict import Verdict
from ghostfem.errors import CaseError
from ghostfem.results.solution import Solution
from ghostfem.simulation import Progress, Simulation, grid_for, numerics

OnStep = Callable[[dict[str, float]], None]


def solve(case: Case, *, start: Solution | None = None, on_step: OnStep | None = None) -> Solution:
    """Solve a case, touching no file. Read the solution's `warnings`: they say where it is not to be trusted.

    Args:
        start: An earlier solution, on any grid. A steady state is sought from its last fields, which saves time and
            leaves the answer alone. A run in time takes its last concentrations in place of `initial`.
        on_step: Is called with each row of the history. If the grid is chosen, that is after the last run.

    Raises:
        CaseError: For bad input.
        SolveError: If the run fails. Its `solution` holds the run so far.
    """
    if not isinstance(case, Case):
        raise CaseError(f"solve takes a Case, not {type(case).__name__}; read a file or a shipped case with load_case")
    keeper = _InMemory(None if case.domain.is_chosen else on_step)
    with numerics():
        simulation = judged_run(case, keeper, start)
    if on_step and case.domain.is_chosen:
        for row in keeper.rows:
            on_step(row)
    return replace(keeper.solution, summary=simulation.run.summary("completed"))


def judged_run(
    case: Case, keeper: Keeper, start: Solution | None = None, resumed: tuple[Case, Progress] | None = None
) -> Simulation:
    """The finished run, with what is known of its error. The keeper has its results.

    Args:
        resumed: Where an earlier run stopped, and its case, which has any chosen grid in full.
    """
    if case.domain.is_chosen:
        return Search(case, keeper, start).answer(resumed)
    simulation = Simulation(case, grid_for(case), start=start, resumed=resumed[1] if resumed else None)
    simulation.run.on_wait = keeper.wait
    solution = keeper.finish(simulation, lambda: None)
    if case.domain.tolerance:
        key = "nodes" if case.domain.nodes else "cells"
        Verdict.of(simulation, solution()).enter(simulation, f"Remove domain.{key} to have a grid chosen for it.")
    else:
        simulation.run.doubts = doubts_about(simulation, solution)
    return simulation


def solve_unchecked(case: Case) -> Solution:
    """The same with no judgement of the grid, for the studies, which vary grids and steps on purpose."""
    with numerics():
        return Simulation(case, grid_for(case)).solution()


class _InMemory:
    solution: Solution

    def __init__(self, on_step: OnStep | None) -> None:
        self._on_step = on_step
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
        """Nothing asks a run in memory to stop."""
