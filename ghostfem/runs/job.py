"""Solves a share of a sweep's points, each into its own folder."""

import json
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ghostfem.analyses.neighbours import MOST_NEIGHBOURS
from ghostfem.case.files import load_case
from ghostfem.case.points import SweepPoint, sweep_points
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.folder import Folder
from ghostfem.results.reader import last_results, load_solution
from ghostfem.results.sweeps import NOT_RUN, Outcome, point_folder
from ghostfem.results.writer import CASE, SUMMARY
from ghostfem.runs.checkpoints import as_chosen
from ghostfem.runs.continuation import Continuation
from ghostfem.runs.folder import run_in_folder
from ghostfem.runs.stopping import GO_ON, DiskError, stop_requests
from ghostfem.simulation import numerics

_CONTINUATION = "continuation.npz"


def outcome_in(path: Path) -> Outcome:
    """Of the point whose folder this is. Its summary is written last."""
    with suppress(OSError, ValueError):
        summary = json.loads((path / SUMMARY).read_bytes())
        return Outcome(summary, last_results(path) if summary["status"] == "completed" else {})
    return NOT_RUN


def solve_stored_share(out: Path, indices: Sequence[int], checkpoint_seconds: float) -> Iterator[int]:
    """`solve_share` in a process of its own, which has the case from the sweep's folder."""
    points = sweep_points(load_case(out / CASE))
    return solve_share(out, points, [points[index] for index in indices], checkpoint_seconds)


def solve_share(
    out: Path, points: Sequence[SweepPoint], share: Sequence[SweepPoint], checkpoint_seconds: float
) -> Iterator[int]:
    """Yields the index of each point that was not yet done, when its folder holds its answer or its failure."""
    with numerics(), stop_requests() as stop:

        def wait() -> None:
            if stop.is_set():
                raise KeyboardInterrupt(f"stopped before the last point; {GO_ON}")

        continuation = Continuation(points, None, wait)
        done_before: deque[tuple[SweepPoint, Path]] = deque(maxlen=MOST_NEIGHBOURS)
        for point in share:
            wait()
            path = out / point_folder(point.index, len(points))
            if outcome_in(path).status == "completed":
                done_before.append((point, path))
                continue
            while done_before:
                _take_up(continuation, *done_before.popleft())
            try:
                _solve(continuation, point, path, checkpoint_seconds)
            except OSError as error:
                raise DiskError.of(error, out) from error
            yield point.index


def _take_up(continuation: Continuation, point: SweepPoint, path: Path) -> None:
    """Make a point that was done earlier a neighbour again. Release 2 stored only its solution."""
    if (path / _CONTINUATION).exists():
        case = as_chosen(Folder(path), point.case) if point.case.domain.is_chosen else point.case
        continuation.restore(point, case, (path / _CONTINUATION).read_bytes())
    elif point.case.time.steady:
        continuation.start = load_solution(path)


def _solve(continuation: Continuation, point: SweepPoint, path: Path, checkpoint_seconds: float) -> None:
    """A steady state has no steps at which to checkpoint, and is written when it is done."""
    try:
        if point.case.time.steady:
            solution = continuation.solve(point)
            solution._save(Folder(path), {_CONTINUATION: continuation.stored()}, force=True)
        else:
            is_begun = outcome_in(path).status == "interrupted"
            run_in_folder(point.case, path, force=not is_begun, resume=is_begun, checkpoint_seconds=checkpoint_seconds)
    except DiskError:
        raise
    except (CaseError, SolveError) as error:
        if partial := getattr(error, "solution", None):
            partial.save(path, force=True)
        elif point.case.time.steady or outcome_in(path).status != "failed":
            Folder(path).write(SUMMARY, json.dumps(Outcome.failure(error).summary).encode())
