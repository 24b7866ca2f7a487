"""Whole runs: into memory on one process, or into a result folder on many."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from fenicsx_reference.frames import Frames
from fenicsx_reference.parallel import together
from fenicsx_reference.settings import Settings
from fenicsx_reference.state import State
from fenicsx_reference.stepper import ReferenceStepper
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.folder import Folder, write_atomically
from ghostfem.results.solution import Solution
from ghostfem.results.vtk_files import encode_vtu
from ghostfem.results.writer import RESULT_FILES, ResultWriter, probe_columns
from ghostfem.stepping.driver import Run, Step


def _start(comm: MPI.Comm, case: Case, settings: Settings) -> tuple[Run[State], Frames]:
    started = time.perf_counter()
    stepper = ReferenceStepper(comm, case, settings)
    frames = Frames(stepper)
    stepper.warnings += frames.warnings
    if case.method.scheme == "positive":  # the time loop words its advice by the scheme that really runs
        case = case.model_copy(update={"method": case.method.model_copy(update={"scheme": "I2"})})
    return Run(case, stepper, started), frames


def solve_in_memory(case: Case, settings: Settings) -> Solution:
    rows: list[dict[str, float]] = []
    times: list[float] = []
    saved: list[dict[str, Floats]] = []
    probes: list[list[float]] = []

    def solution(status: str, error: Exception | None = None) -> Solution:
        history = {column: np.array([row[column] for row in rows]) for column in rows[0]}
        columns = probe_columns(case)
        sampled = dict(zip(columns, np.reshape(probes, (-1, len(columns))).T, strict=True))
        return Solution(case, np.array(times), history, sampled, run.summary(status, error), frames.mesh, saved)

    with threadpool_limits(1):
        run, frames = _start(MPI.COMM_SELF, case, settings)
        try:
            for step in run:
                rows.append(step.row)
                if step.saved:
                    fields, values = frames.take(run.state, run.position)
                    times.append(run.position.t)
                    saved.append(fields)
                    probes.extend(values)
        except SolveError as error:
            error.solution = solution("failed", error)
            raise
    return solution("completed")


class _SharedFolder:
    """Rank 0 keeps the tables and the list of files, and every rank writes its own part of each frame."""

    def __init__(
        self, comm: MPI.Comm, path: Path, run: Run[State], frames: Frames, writer: ResultWriter | None
    ) -> None:
        self._comm, self._path, self._run, self._frames, self._writer = comm, path, run, frames, writer

    def _on_root(self, action: Callable[[ResultWriter], Any]) -> Any:
        result = None
        with together(self._comm):
            if self._writer:
                result = action(self._writer)
        return result

    def add_step(self, step: Step) -> None:
        self._on_root(lambda writer: writer.add_step(step.row))
        if step.saved:
            t = self._run.position.t
            fields, probes = self._frames.take(self._run.state, self._run.position)
            names = self._comm.bcast(self._on_root(lambda writer: writer.claim_frame(self._comm.size)))
            with together(self._comm):
                write_atomically(self._path / names[self._comm.rank], encode_vtu(self._frames.mesh, fields))
            self._on_root(lambda writer: writer.list_frame(t, names, probes))
            self.write_summary("interrupted")  # what a killed run leaves can still be opened

    def write_summary(self, status: str, error: Exception | None = None) -> None:
        self._on_root(lambda writer: writer.write_summary(self._run.summary(status, error)))


def solve_into_folder(
    comm: MPI.Comm, case: Case, settings: Settings, path: Path, *, force: bool, go_on: Callable[[Run[State]], bool]
) -> dict[str, Any]:
    """Returns the summary. `go_on` is asked after each step, and must answer alike on all ranks."""
    with threadpool_limits(1), ExitStack() as lock:
        with together(comm):
            if comm.rank == 0:
                Folder(path).check_free(RESULT_FILES, force=force)
        run, frames = _start(comm, case, settings)  # bad input shows here, before anything is written
        writer = None
        with together(comm):
            if comm.rank == 0:
                lock.enter_context(Folder(path).locked())
                folder = Folder(path)  # another run may have used it while this one was meshing
                folder.check_free(RESULT_FILES, force=force)
                writer = ResultWriter(folder, case)
        results = _SharedFolder(comm, path, run, frames, writer)
        try:
            for step in run:
                results.add_step(step)
                if not go_on(run):
                    break
        except (CaseError, SolveError) as error:
            results.write_summary("failed", error)
            raise
        status = "completed" if run.finished else "interrupted"
        results.write_summary(status)
        return run.summary(status)
