"""Solves a case in memory."""

from collections.abc import Callable
from dataclasses import replace

from ghostfem.accuracy import doubts_about
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.results.solution import Solution
from ghostfem.simulation import Simulation, grid_for, numerics


def solve(
    case: Case, *, start: Solution | None = None, on_step: Callable[[dict[str, float]], None] | None = None
) -> Solution:
    """Solve a case, touching no file. Read the solution's `warnings`: they say where it is not to be trusted.

    Args:
        start: An earlier solution, on any grid. A steady state is sought from its last fields, which saves time and
            leaves the answer alone. A run in time takes its last concentrations in place of `initial`.
        on_step: Is called with each row of the history.

    Raises:
        CaseError: For bad input.
        SolveError: If the run fails. Its `solution` holds the run so far.
    """
    if not isinstance(case, Case):
        raise CaseError(f"solve takes a Case, not {type(case).__name__}; read a file or a shipped case with load_case")
    with numerics():
        simulation = Simulation(case, grid_for(case), start=start)
        solution = simulation.solution(on_step)
        simulation.run.doubts = doubts_about(simulation, lambda: solution)
    return replace(solution, summary=simulation.run.summary("completed"))


def solve_unchecked(case: Case) -> Solution:
    """The same with no judgement of the grid, for the studies, which vary grids and steps on purpose."""
    with numerics():
        return Simulation(case, grid_for(case)).solution()
