"""Sweeps: one run for each value, on all ranks and on a mesh of its own. A steady one starts from the last answer."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fenicsx_reference.implicit.pilots import Memory
from fenicsx_reference.parallel import together
from fenicsx_reference.runs import Watcher, solve_in_memory, solve_into_folder
from fenicsx_reference.settings import Settings
from ghostfem.case.model import Case
from ghostfem.case.points import sweep_points
from ghostfem.errors import SolveError
from ghostfem.results.folder import Folder
from ghostfem.results.reader import last_results
from ghostfem.results.solution import Solution
from ghostfem.results.sweeps import SWEEP_FILES, Outcome, SweepSolution, SweepWriter, sweep_summary, sweep_table


def sweep_in_memory(case: Case, settings: Settings) -> Solution:
    """A point that fails has no run and a warning. Raises SolveError if all do."""
    points, memory = sweep_points(case), Memory()
    runs: list[Solution | None] = []
    outcomes = []
    for point in points:
        try:
            run = solve_in_memory(point.case, settings, memory)
        except SolveError as error:
            runs.append(None)
            outcomes.append(Outcome.failure(error))
        else:
            runs.append(run)
            outcomes.append(Outcome.of(run))
    summary = sweep_summary(case, points, outcomes)
    if not any(runs):
        raise SolveError(summary["error"])
    return SweepSolution.of(case, sweep_table(case, points, outcomes), summary, runs)


def sweep_into_folder(
    comm: MPI.Comm, case: Case, settings: Settings, path: Path, *, force: bool, watcher: Watcher
) -> dict[str, Any]:
    """Returns the summary."""
    points, memory, writer = sweep_points(case), Memory(), None
    with ExitStack() as lock:
        with together(comm):
            if comm.rank == 0:
                Folder(path).check_free(SWEEP_FILES, force=force)
                lock.enter_context(Folder(path).locked())
                writer = SweepWriter(Folder(path), case, points)
                summary = writer.write()
        for point in points:
            place = comm.bcast(writer and writer.path_of(point))
            try:
                ran = solve_into_folder(comm, point.case, settings, place, force=False, watcher=watcher, memory=memory)
                outcome = Outcome(ran)
            except SolveError as error:
                outcome = Outcome.failure(error)
            with together(comm):
                if writer:
                    row = last_results(place) if outcome.status == "completed" else {}
                    writer.outcomes[point.index] = Outcome(outcome.summary, row)
                    summary = writer.write()
            if outcome.status == "interrupted":
                break
    return comm.bcast(summary if writer else None)
