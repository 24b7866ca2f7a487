"""Solves a sweep into a folder. Each point is kept as soon as it is done, so a sweep that is stopped can go on."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.case.points import SweepPoint, sweep_points
from ghostfem.case.values import PYTHON_FUNCTION
from ghostfem.checks.review import review
from ghostfem.choosing.planner import on_first_grid
from ghostfem.errors import CaseError, SolveError
from ghostfem.physics.problem import Problem
from ghostfem.results.checkpoint import check_same_problem
from ghostfem.results.folder import Folder
from ghostfem.results.sweeps import SWEEP, SWEEP_FILES, SweepWriter, point_folder
from ghostfem.results.writer import CASE, SUMMARY
from ghostfem.runs.in_folder import GO_ON
from ghostfem.simulation import grid_for, numerics
from ghostfem.sweeping.chain import in_solving_order
from ghostfem.sweeping.share import outcome_in, solve_share
from ghostfem.sweeping.workers import MAX_JOBS, mpi_world, over_processes, shares_of, together

_BETWEEN_TABLES = 1.0  # seconds


def sweep_in_folder(
    case: Case,
    out: Path,
    *,
    force: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = math.inf,
    jobs: int = 1,
    over_ranks: bool = True,
    on_point: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Returns the summary, whose status is "failed" if any point has. Under MPI, rank 0 keeps the sweep's own files."""
    if not isinstance(jobs, int) or not 1 <= jobs <= MAX_JOBS:
        raise CaseError(f"must be a whole number from 1 to {MAX_JOBS:,}, not {jobs!r}", "jobs")
    points = sweep_points(case)
    if jobs > 1 and PYTHON_FUNCTION.encode() in case_files(case)[CASE]:
        raise CaseError("a Python function cannot reach other processes; write it as a formula, or use one job", "jobs")
    world = mpi_world() if over_ranks else None
    leads = world is None or world.rank == 0

    with ExitStack() as lock:
        writer = together(
            world, lambda: _opened(case, points, out, lock, force=force, resume=resume) if leads else None
        )
        paths = [out / point_folder(point.index, len(points)) for point in points]
        waiting = together(
            world, lambda: [p for p in in_solving_order(points) if outcome_in(paths[p.index]).status != "completed"]
        )
        finished: Iterable[int]
        if world is None and min(jobs, len(waiting)) > 1:
            finished = over_processes(out, shares_of(waiting, min(jobs, len(waiting))), checkpoint_seconds)
        else:
            share = shares_of(waiting, world.size)[world.rank] if world else waiting
            finished = (point.index for point in solve_share(out, points, share, checkpoint_seconds))

        try:
            together(world, lambda: _follow(finished, paths, writer, on_point))
        finally:
            summary = _written(writer, paths) if writer else {}
    summary = world.bcast(summary) if world else summary
    if summary["status"] == "interrupted":
        raise SolveError(
            f"A job ended before its points were done, perhaps for want of memory. Use fewer, and {GO_ON}."
        )
    return summary


def _opened(
    case: Case, points: Sequence[SweepPoint], out: Path, lock: ExitStack, *, force: bool, resume: bool
) -> SweepWriter:
    folder = Folder(out)
    goes_on = resume and SWEEP in folder.owned and (out / SWEEP).exists()
    is_hardly_begun = resume and SUMMARY not in folder.owned
    folder.check_free(
        [*SWEEP_FILES, *(point_folder(p.index, len(points)) for p in points)], force=force or goes_on or is_hardly_begun
    )
    if goes_on:
        for key in check_same_problem((out / CASE).read_text("utf-8"), case):
            raise CaseError("cannot resume, because the points that are done had another value; restore it", key)
    else:
        _check_set_up(points)
    lock.enter_context(folder.locked())
    writer = SweepWriter(folder, case, points, afresh=not goes_on)
    _written(writer, [writer.path_of(point) for point in points])
    return writer


def _check_set_up(points: Sequence[SweepPoint]) -> None:
    """A fault that the first, the middle and the last point all have is one of the case, and so is refused."""
    errors = []
    for index in dict.fromkeys([0, len(points) // 2, len(points) - 1]):
        try:
            with numerics():
                case = on_first_grid(points[index].case)
                review(Problem(case, grid_for(case)))
        except CaseError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def _follow(
    finished: Iterable[int], paths: Sequence[Path], writer: SweepWriter | None, on_point: Callable[[int, int], None]
) -> None:
    """Keep the table up to date as points are done."""
    done = sum(outcome.status == "completed" for outcome in writer.outcomes) if writer else 0
    last_written = -math.inf
    on_point(done, len(paths))
    for count, index in enumerate(finished, done + 1):
        on_point(count, len(paths))
        if writer:
            writer.outcomes[index] = outcome_in(paths[index])
            if time.monotonic() - last_written > _BETWEEN_TABLES:
                writer.write()
                last_written = time.monotonic()


def _written(writer: SweepWriter, paths: Sequence[Path]) -> dict[str, Any]:
    writer.outcomes = [outcome_in(path) for path in paths]
    return writer.write()
