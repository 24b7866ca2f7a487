"""Runs a study's tasks over cores or MPI ranks, keeping each outcome on disk so that the study can go on later."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.case.values import PYTHON_FUNCTION
from ghostfem.errors import CaseError, SolveError, suggest
from ghostfem.mpi import mpi_world
from ghostfem.results.folder import Folder
from ghostfem.results.reader import load_solution
from ghostfem.results.solution import Solution
from ghostfem.results.writer import CASE, SUMMARY
from ghostfem.runs.solve import solve_unchecked as solve
from ghostfem.runs.workers import over_processes, together
from ghostfem.version import __version__

Progress = Callable[[int, int], None]
_OUTCOME, _IDENTITY = "outcome.json", "study.json"


def try_to_solve(case: Case, solver: str = "ghostfem") -> Solution | None:
    """The solution, or None if the run diverged."""
    solvers = {point.name: point for point in entry_points(group="ghostfem.solvers")}
    if solver != "ghostfem" and solver not in solvers:
        raise CaseError(f"unknown solver '{solver}'; {suggest(solver, ['ghostfem', *solvers])}")
    try:
        # The studies vary the grid on purpose, so the reference may not refine its mesh.
        return solve(case) if solver == "ghostfem" else solvers[solver].load()(case, adapt=False)
    except SolveError:
        return None


@dataclass(frozen=True)
class Task:
    """function(case, *arguments), which returns a Solution or anything that JSON can hold."""

    function: Callable[..., Any]
    case: Case
    arguments: tuple[Any, ...] = ()

    @property
    def portable(self) -> bool:
        """A Python function in a case can neither be sent to another process nor recognised later."""
        return PYTHON_FUNCTION.encode() not in case_files(self.case)[CASE]

    @property
    def key(self) -> str:
        stated = (__version__, self.function.__name__, case_files(self.case), self.arguments)
        return hashlib.sha256(repr(stated).encode()).hexdigest()[:16]


def _perform(task: Task, path: Path) -> None:
    outcome = task.function(task.case, *task.arguments)
    if isinstance(outcome, Solution):
        outcome.save(path, force=True)
    else:
        Folder(path).write(_OUTCOME, json.dumps(outcome).encode())


def _performed(task: Task, path: Path) -> Iterator[None]:
    _perform(task, path)
    yield


class Sweep:
    """One study's folder and workers. Under MPI every rank makes the same calls, and only the leader writes reports."""

    def __init__(self, folder: Folder, jobs: int, on_progress: Progress | None, *, keeps_files: bool) -> None:
        self.folder, self._jobs, self._world = folder, jobs, mpi_world() if keeps_files else None
        self.leads = self._world is None or self._world.rank == 0
        self.reports = keeps_files and self.leads
        self._on_progress = on_progress or (lambda done, total: None)

    def together(self, action: Callable[[], None]) -> None:
        """Run an action on each rank. An error on one is raised on all, so that none waits for ever."""
        together(self._world, action)

    def claim(self, tasks: Sequence[Task], *, force: bool) -> None:
        """Refuse a folder that holds something else than this very study, unless `force` empties it."""
        identity = json.dumps(
            {"tasks": hashlib.sha256("".join(task.key for task in tasks).encode()).hexdigest()}
        ).encode()
        path = self.folder.path / _IDENTITY
        if force or not (all(task.portable for task in tasks) and path.is_file() and path.read_bytes() == identity):
            self.folder.check_free([_IDENTITY], force=force)
            for run in self.folder.path.glob("runs/*/"):
                Folder(run).clear()
            self.folder.clear()
            self.folder.write(_IDENTITY, identity)

    def outcomes(self, tasks: Sequence[Task], *, alone: bool = False) -> list[Any]:
        """Each task's outcome. Tasks that time themselves are run `alone`."""
        paths = [self.folder.path / "runs" / (task.key if task.portable else str(n)) for n, task in enumerate(tasks)]
        waiting = {
            p: task
            for p, task in zip(paths, tasks, strict=True)
            if not any((p / n).exists() for n in (_OUTCOME, SUMMARY))
        }
        share = list(waiting.items())
        if self._world:
            self._world.barrier()  # all have looked before any writes
            share = share * self.leads if alone else share[self._world.rank :: self._world.size]
        self.together(lambda: self._perform_all(share, 1 if alone or self._world else self._jobs))
        return [json.loads((p / _OUTCOME).read_bytes()) if (p / _OUTCOME).exists() else load_solution(p) for p in paths]

    def _perform_all(self, share: list[tuple[Path, Task]], jobs: int) -> None:
        self._on_progress(0, len(share))
        if min(jobs, len(share)) < 2 or not all(task.portable for _, task in share):
            for done, (path, task) in enumerate(share, 1):
                _perform(task, path)
                self._on_progress(done, len(share))
            return
        for done, _ in enumerate(over_processes(_performed, [(task, path) for path, task in share], jobs), 1):
            self._on_progress(done, len(share))


@contextmanager
def sweep(
    tasks: Sequence[Task], out: str | Path | None, jobs: int, force: bool, on_progress: Progress | None
) -> Iterator[Sweep]:
    """The sweep for a study of these tasks; in a temporary folder if there is no `out`."""
    with ExitStack() as stack:
        folder = Folder(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        work = Sweep(folder, jobs, on_progress, keeps_files=out is not None)
        work.together(lambda: work.claim(tasks, force=force) if work.leads else None)
        yield work
