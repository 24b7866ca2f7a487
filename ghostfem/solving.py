"""Solves a case in memory."""

from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.results.solution import Solution
from ghostfem.runs.in_memory import OnStep, run_in_memory
from ghostfem.simulation import Simulation, grid_for, numerics


def solve(case: Case, *, start: Solution | None = None, on_step: OnStep | None = None, jobs: int = 1) -> Solution:
    """Solve a case. Read the solution's `warnings`: they say where it is not to be trusted.

    With `[impedance]`, the solution has `frequencies` and `impedance`. With `[sweep]`, it has the table `sweep`, and
    each point's own solution in `runs`. A point that fails has NaN there, and a warning.

    Args:
        start: An earlier solution, on any grid. A steady state is sought from its last fields, which saves time and
            leaves the answer alone. A run in time takes its last concentrations in place of `initial`.
        on_step: Is called with each row of the history. If the grid is chosen, that is after the last run.
        jobs: Over how many processes to spread a sweep. With one, no file is touched.

    Raises:
        CaseError: For bad input.
        SolveError: If the run fails, or every point of a sweep does. Its `solution` holds the run so far.
    """
    if not isinstance(case, Case):
        raise CaseError(f"solve takes a Case, not {type(case).__name__}; read a file or a shipped case with load_case")
    with numerics():
        if not case.sweep:
            return run_in_memory(case, start, on_step)[0]
        from ghostfem.sweeping.in_memory import sweep_in_memory

        return sweep_in_memory(case, start, on_step, jobs)


def solve_unchecked(case: Case) -> Solution:
    """The same with no judgement of the grid, for the studies, which vary grids and steps on purpose."""
    with numerics():
        return Simulation(case, grid_for(case)).solution()
