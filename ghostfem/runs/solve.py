"""The ways in: a case is solved in memory, or into a result folder."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.results.solution import Solution
from ghostfem.runs.memory import InMemory, OnStep
from ghostfem.runs.run import error_control_for, run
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
        if case.sweep:
            from ghostfem.runs.sweep import sweep_in_memory

            return sweep_in_memory(case, start, on_step, jobs)
        recorder = InMemory(on_step, is_live=not case.domain.is_chosen)
        run(error_control_for(case, start), recorder)
        return recorder.answer


def solve_unchecked(case: Case) -> Solution:
    """The same with no judgement of the grid, for the studies, which vary grids and steps on purpose."""
    with numerics():
        return Simulation(case, grid_for(case)).solution()


def run_to_folder(
    case: Case,
    out: Path,
    *,
    force: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = math.inf,
    jobs: int = 1,
    on_step: Callable[[Any], None] = lambda run: None,
    on_point: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Returns the summary. Nothing on disk changes until the case has been set up without error.

    Args:
        on_step: Is called with a single run after each of its steps, and with the answer at the end.
        on_point: Is called with how many points of a sweep are done, and how many there are.
    """
    if not case.sweep:
        from ghostfem.runs.folder import run_in_folder

        return run_in_folder(
            case, out, force=force, resume=resume, checkpoint_seconds=checkpoint_seconds, on_step=on_step
        )
    from ghostfem.runs.sweep_folder import sweep_in_folder

    return sweep_in_folder(
        case, out, force=force, resume=resume, checkpoint_seconds=checkpoint_seconds, jobs=jobs, on_point=on_point
    )
