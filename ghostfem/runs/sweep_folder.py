"""Solves a sweep into a folder. Each point is kept as soon as it is done, so a sweep that is stopped can go on."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ghostfem.adaptivity.planner import on_first_grid
from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.case.points import SweepPoint, sweep_points
from ghostfem.case.values import PYTHON_FUNCTION
from ghostfem.checks.review import review
from ghostfem.errors import CaseError, SolveError
from ghostfem.mpi import mpi_world
from ghostfem.physics.problem import Problem
from ghostfem.results.checkpoint import check_same_problem
from ghostfem.results.folder import Folder
from ghostfem.results.sweeps import SWEEP, SWEEP_FILES, SweepWriter, point_folder
from ghostfem.results.writer import CASE, SUMMARY
from ghostfem.runs.continuation import in_solving_order
from ghostfem.runs.job import outcome_in, solve_share, solve_stored_share
from ghostfem.runs.stopping import GO_ON, DiskError
from ghostfem.runs.workers import MAX_JOBS, over_processes, together
from ghostfem.simulation import grid_for, numerics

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
        writer = None
        paths = [out / point_folder(point.index, len(points)) for point in points]
        shares = _shares_of(in_solving_order(points), world.size if world else min(jobs, len(points)))
        finished: Iterable[int]
        if world or len(shares) == 1:
            finished = solve_share(out, points, shares[world.rank if world else 0], checkpoint_seconds)
        else:
            finished = _over_jobs(out, shares, checkpoint_seconds)
        try:
            writer = together(
                world, lambda: _opened(case, points, out, lock, force=force, resume=resume) if leads else None
            )
            together(world, lambda: _follow(finished, paths, writer, on_point))
            summary = together(world, lambda: _written(writer, paths) if writer else {})
        except BaseException as error:
            with suppress(OSError):
                if writer:
                    _written(writer, paths)
            if isinstance(error, OSError):
                raise DiskError.of(error, out) from error
            raise
    return world.bcast(summary) if world else summary


def _shares_of(points: Sequence[SweepPoint], count: int) -> list[list[SweepPoint]]:
    """Steady states stay beside their neighbours. Runs in time are dealt out, since their cost drifts along a sweep."""
    if not points[0].case.time.steady:
        return [list(points[first::count]) for first in range(count)]
    return [list(points[len(points) * part // count : len(points) * (part + 1) // count]) for part in range(count)]


def _over_jobs(out: Path, shares: Sequence[Sequence[SweepPoint]], checkpoint_seconds: float) -> Iterator[int]:
    tasks = [(out, [point.index for point in share], checkpoint_seconds) for share in shares]
    try:
        yield from over_processes(solve_stored_share, tasks, len(tasks))
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"stopped before the last point; {GO_ON}") from None
    except DiskError:
        raise
    except SolveError as error:
        raise SolveError(f"{error} Then {GO_ON}.") from None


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
