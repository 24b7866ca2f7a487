"""Solves a sweep in memory."""

import tempfile
from pathlib import Path

from ghostfem.case.model import Case
from ghostfem.case.points import sweep_points
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.reader import load_solution
from ghostfem.results.solution import Solution
from ghostfem.results.sweeps import NOT_RUN, Outcome, SweepSolution, sweep_summary, sweep_table
from ghostfem.runs.continuation import Continuation, in_solving_order
from ghostfem.runs.memory import OnStep


def sweep_in_memory(case: Case, start: Solution | None, on_step: OnStep | None, jobs: int) -> Solution:
    """The arguments are those of `solve`."""
    if jobs != 1:
        if start or on_step:
            raise CaseError("start and on_step cannot reach other processes; use jobs=1", "jobs")
        return _over_processes(case, jobs)
    points = sweep_points(case)
    continuation = Continuation(points, start)
    outcomes = [NOT_RUN] * len(points)
    runs: list[Solution | None] = [None] * len(points)
    errors: list[Exception] = []
    for point in in_solving_order(points):
        try:
            runs[point.index] = solution = continuation.solve(point, on_step)
            outcomes[point.index] = Outcome.of(solution)
        except (CaseError, SolveError) as error:
            errors[:] = errors or [error]
            partial = getattr(error, "solution", None)
            outcomes[point.index] = Outcome.of(partial) if partial else Outcome.failure(error)
    if not any(runs):
        raise errors[0]
    return SweepSolution.of(case, sweep_table(case, points, outcomes), sweep_summary(case, points, outcomes), runs)


def _over_processes(case: Case, jobs: int) -> Solution:
    from ghostfem.runs.sweep_folder import sweep_in_folder

    with tempfile.TemporaryDirectory() as folder:
        summary = sweep_in_folder(case, Path(folder), jobs=jobs, over_ranks=False)
        if "completed" not in summary["point_status"]:
            raise SolveError(summary["error"])
        stored = load_solution(folder)
        assert isinstance(stored, SweepSolution)
        return SweepSolution.of(case, stored.sweep, summary, [run and run.in_memory() for run in stored.runs])
