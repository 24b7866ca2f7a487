"""Whole runs: into memory on one process, or into a result folder on many."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from fenicsx_reference.frames import Frames
from fenicsx_reference.implicit.pilots import Memory, choose_mesh, guess_on
from fenicsx_reference.implicit.space import LinearSpace
from fenicsx_reference.implicit.stepper import ImplicitStepper
from fenicsx_reference.parallel import together
from fenicsx_reference.semi_implicit.stepper import ReferenceStepper
from fenicsx_reference.settings import Settings, check_supported, is_implicit
from ghostfem.arrays import Floats, Numbers
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError, StepError
from ghostfem.results.folder import Folder
from ghostfem.results.solution import Solution
from ghostfem.results.writer import IMPEDANCE, RESULT_FILES, ResultWriter, probe_columns
from ghostfem.stepping.driver import Run, SteadyRun, Step


class Watcher(Protocol):
    """Is told how a run goes, and may stop it."""

    def wait(self) -> None:
        """Is called now and then on rank 0 while that chooses the mesh. It may raise KeyboardInterrupt."""

    def go_on(self, run: Run[Any]) -> bool:
        """Is asked after each step, and within a steady solve. It must answer alike on all ranks."""


@dataclass(frozen=True)
class _Started:
    run: Run[Any]
    stepper: ImplicitStepper | ReferenceStepper
    frames: Frames

    def frame(self) -> tuple[dict[str, Floats], list[list[float]]]:
        """The fields of the run's last state, which rank 0 alone gets, and the rows of probes.csv."""
        position = self.run.position
        return self.frames.take(self.stepper.fields(self.run.state, position.data_time), position.t)

    def spectrum(self) -> tuple[Floats, Numbers] | None:
        """The frequencies and the impedance, once the run has ended."""
        asked, stepper = self.run.case.impedance, self.stepper
        if not (asked and isinstance(stepper, ImplicitStepper)):
            return None
        try:
            return np.array(asked.hertz), stepper.stages.impedance(self.run.state.stage)
        except StepError as failure:
            raise SolveError(f"The impedance was not found: {failure}.") from None


@contextmanager
def _start(
    comm: MPI.Comm, case: Case, settings: Settings, memory: Memory, wait: Callable[[], None]
) -> Iterator[_Started]:
    started = time.perf_counter()
    check_supported(case, settings)
    if not is_implicit(case, settings):
        yield _start_semi_implicit(comm, case, settings, started)
        return
    whole = None
    memory.forget_unless_like(case)
    with together(comm, is_long=True):
        if comm.rank == 0:
            whole = choose_mesh(case, settings, memory, wait)
    space = LinearSpace(comm, case, whole)
    stepper = ImplicitStepper(case, space, settings, guess_on(space, memory.answer))
    try:
        frames = Frames(case, space)
        stepper.warnings += memory.warnings + frames.warnings
        yield _Started(
            (SteadyRun if case.time.steady else Run)(case, stepper, started, control=stepper.control), stepper, frames
        )
    finally:
        stepper.stages.close()


def _start_semi_implicit(comm: MPI.Comm, case: Case, settings: Settings, started: float) -> _Started:
    stepper = ReferenceStepper(comm, case, settings)
    frames = Frames(case, stepper.problem.space)
    stepper.warnings += frames.warnings
    if case.method.scheme == "positive":  # the time loop words its advice by the scheme that really runs
        case = case.model_copy(update={"method": case.method.model_copy(update={"scheme": "I2"})})
    return _Started(Run(case, stepper, started), stepper, frames)


def solve_in_memory(case: Case, settings: Settings, memory: Memory | None = None) -> Solution:
    rows: list[dict[str, float]] = []
    times: list[float] = []
    saved: list[dict[str, Floats]] = []
    probes: list[list[float]] = []

    def solution(
        status: str, error: Exception | None = None, spectrum: tuple[Floats, Numbers] | None = None
    ) -> Solution:
        history = {column: np.array([row[column] for row in rows]) for column in rows[0]}
        columns = probe_columns(case)
        sampled = dict(zip(columns, np.reshape(probes, (-1, len(columns))).T, strict=True))
        summary, mesh = run.summary(status, error), started.frames.mesh
        return Solution(case, np.array(times), history, sampled, summary, mesh, saved, *spectrum or (None, None))

    with threadpool_limits(1), _start(MPI.COMM_SELF, case, settings, memory or Memory(), lambda: None) as started:
        run = started.run
        try:
            for step in run:
                rows.append(step.row)
                if step.saved:
                    fields, values = started.frame()
                    times.append(run.position.t)
                    saved.append(fields)
                    probes.extend(values)
            return solution("completed", spectrum=started.spectrum())
        except SolveError as error:
            error.solution = solution("failed", error)
            raise


class _SharedFolder:
    """Rank 0 writes all files."""

    def __init__(self, comm: MPI.Comm, started: _Started, writer: ResultWriter | None) -> None:
        self._comm, self._started, self._run, self._writer = comm, started, started.run, writer

    def on_root(self, action: Callable[[ResultWriter], Any]) -> Any:
        result = None
        with together(self._comm):
            if self._writer:
                result = action(self._writer)
        return result

    def add_step(self, step: Step) -> None:
        self.on_root(lambda writer: writer.add_rows(step.columns, step.rows))
        if step.saved:
            fields, probes = self._started.frame()
            self.on_root(
                lambda writer: writer.add_frame(self._run.position.t, self._started.frames.mesh, fields, probes)
            )
            self.write_summary("interrupted")  # what a killed run leaves can still be opened

    def write_summary(self, status: str, error: Exception | None = None) -> None:
        self.on_root(lambda writer: writer.write_summary(self._run.summary(status, error)))


class _StopRequest(Exception):
    """Ends a steady solve on all ranks at once."""


def solve_into_folder(
    comm: MPI.Comm,
    case: Case,
    settings: Settings,
    path: Path,
    *,
    force: bool,
    watcher: Watcher,
    memory: Memory | None = None,
) -> dict[str, Any]:
    """Returns the summary."""
    names = [*RESULT_FILES, *[IMPEDANCE] * bool(case.impedance)]
    with threadpool_limits(1), ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                Folder(path).check_free(names, force=force)
        # Bad input shows here, before anything is written.
        started = stack.enter_context(_start(comm, case, settings, memory or Memory(), watcher.wait))
        run, writer = started.run, None
        with together(comm):
            if comm.rank == 0:
                stack.enter_context(Folder(path).locked())
                folder = Folder(path)  # another run may have used it while this one was meshing
                folder.check_free(names, force=force)
                writer = ResultWriter(folder, case)
        results = _SharedFolder(comm, started, writer)

        def stop_if_asked() -> None:
            if not watcher.go_on(run) and not run.finished:
                raise _StopRequest

        run.on_wait, status = stop_if_asked, "completed"
        try:
            for step in run:
                results.add_step(step)
                stop_if_asked()
            if spectrum := started.spectrum():
                results.on_root(lambda writer: writer.write_impedance(*spectrum))
        except _StopRequest:
            status = "interrupted"
        except (CaseError, SolveError) as error:
            results.write_summary("failed", error)
            raise
        results.write_summary(status)
        return run.summary(status)
