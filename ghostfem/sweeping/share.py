"""Solves some of a sweep's points, each into its own folder. `python -m` runs it as one of several jobs."""

import json
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ghostfem.case.files import load_case
from ghostfem.case.points import SweepPoint, sweep_points
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.folder import Folder
from ghostfem.results.reader import last_results, load_solution
from ghostfem.results.sweeps import NOT_RUN, Outcome, point_folder
from ghostfem.results.writer import CASE, SUMMARY
from ghostfem.runs.in_folder import GO_ON, run_in_folder, stop_requests
from ghostfem.simulation import numerics
from ghostfem.sweeping.chain import Chain, in_solving_order


def outcome_in(path: Path) -> Outcome:
    """Of the point whose folder this is. Its summary is written last."""
    with suppress(OSError, ValueError):
        summary = json.loads((path / SUMMARY).read_bytes())
        return Outcome(summary, last_results(path) if summary["status"] == "completed" else {})
    return NOT_RUN


def solve_share(
    out: Path, points: Sequence[SweepPoint], share: Sequence[SweepPoint], checkpoint_seconds: float
) -> Iterator[SweepPoint]:
    """Yields each point of the share when its folder holds its answer, or its failure."""

    def path_of(point: SweepPoint) -> Path:
        return out / point_folder(point.index, len(points))

    with numerics(), stop_requests() as stop:

        def wait() -> None:
            if stop.is_set():
                raise KeyboardInterrupt(f"stopped before the last point; {GO_ON}")

        chain = Chain(points, None, wait)
        ordered = in_solving_order(points)
        for earlier in ordered[: ordered.index(share[0])][-1:] if share else ():
            if earlier.case.time.steady and outcome_in(path_of(earlier)).status == "completed":
                chain.start = load_solution(path_of(earlier))
        for point in share:
            wait()
            _solve(chain, point, path_of(point), checkpoint_seconds)
            yield point


def _solve(chain: Chain, point: SweepPoint, path: Path, checkpoint_seconds: float) -> None:
    """A steady state has no steps at which to checkpoint, and is written when it is done."""
    try:
        if point.case.time.steady:
            chain.solve(point).save(path, force=True)
        else:
            is_begun = outcome_in(path).status == "interrupted"
            run_in_folder(point.case, path, force=not is_begun, resume=is_begun, checkpoint_seconds=checkpoint_seconds)
    except (CaseError, SolveError) as error:
        if partial := getattr(error, "solution", None):
            partial.save(path, force=True)
        elif point.case.time.steady or outcome_in(path).status != "failed":
            Folder(path).write(SUMMARY, json.dumps(Outcome.failure(error).summary).encode())


def _work(out: Path) -> None:
    """Reads its orders from standard input, and prints the index of each point that it has done."""
    orders = json.loads(sys.stdin.readline())

    def end_with_the_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_the_parent, daemon=True).start()
    points = sweep_points(load_case(out / CASE))
    with suppress(KeyboardInterrupt):
        for point in solve_share(out, points, [points[index] for index in orders["points"]], orders["seconds"]):
            print(point.index, flush=True)


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
