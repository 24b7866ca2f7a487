"""Writes a run into a result folder as it goes, with checkpoints, so that it survives being stopped.

Once the folder holds a finished answer, a run on a finer grid goes into a folder within. It takes that answer's place
only when it is finished too, and has its error.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ghostfem.analyses.state import State
from ghostfem.case.model import Case
from ghostfem.errors import SolveError
from ghostfem.results.folder import CHECKPOINT, Folder
from ghostfem.results.reader import load_solution, load_without_mesh
from ghostfem.results.solution import Solution
from ghostfem.results.writer import PROBES, RESULT_FILES, SUMMARY, Extent, ResultWriter, spectrum_file
from ghostfem.runs.checkpoints import as_chosen, has_other_walls, restored, resume_point, save_checkpoint
from ghostfem.runs.run import error_control_for, run
from ghostfem.runs.stopping import GO_ON, DiskError, stop_requests
from ghostfem.simulation import Simulation, grid_for, numerics
from ghostfem.stepping.driver import Run
from ghostfem.stepping.history import Step

_LOG = logging.getLogger(__name__)
_FINER = "finer-grid/"
_OTHER_WALLS = (
    "An earlier release began this run, and made other walls of its image. So it goes on from the start, and the "
    "results so far stay until it has ended."
)


def run_in_folder(
    case: Case,
    out: Path,
    *,
    force: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = math.inf,
    on_step: Callable[[Run[State]], None] = lambda run: None,
) -> dict[str, Any]:
    """Returns the summary. Nothing on disk changes until the case has been set up without error."""
    folder = Folder(out)
    names = [*RESULT_FILES, *[spectrum_file(case)] * bool(case.impedance), *[_FINER] * case.domain.is_chosen]
    is_begun = PROBES in folder.owned or _FINER in folder.owned  # a run writes one of them first
    folder.check_free(names, force=force or (resume and is_begun))
    was_refining = resume and _FINER in folder.owned and (out / _FINER / CHECKPOINT).exists()
    latest = Folder(out / _FINER) if was_refining else folder
    stopped_case = as_chosen(latest, case) if resume and case.domain.is_chosen else case
    checkpoint = resume_point(latest, stopped_case) if resume else None
    with numerics(), ExitStack() as locks, stop_requests() as stop:
        resumed = None
        recorder = InFolder(folder, locks, stop, checkpoint_seconds, on_step)
        if checkpoint and has_other_walls(latest, stopped_case, checkpoint):
            _LOG.warning(_OTHER_WALLS)
            recorder.go_on_from(None, is_refining=True)
        elif checkpoint:
            resumed = stopped_case, restored(stopped_case, grid_for(stopped_case), checkpoint)
            recorder.go_on_from(checkpoint.extent, is_refining=was_refining)
        try:
            run(error_control_for(case, wait=recorder.wait), recorder, resumed)
        except OSError as error:
            raise recorder.disk_failure(error) from error
    return recorder.summary


class InFolder:
    """A `Recorder`. It holds the folder's lock, from its first simulation on, in `locks`.

    Attributes:
        summary: That of the answer, once the run has ended.
    """

    summary: dict[str, Any]

    def __init__(
        self,
        folder: Folder,
        locks: ExitStack,
        stop: threading.Event,
        checkpoint_seconds: float,
        on_step: Callable[[Run[State]], None],
    ) -> None:
        self._folder = folder
        self._locks = locks
        self._stop = stop
        self._checkpoint_seconds = checkpoint_seconds
        self._on_step = on_step
        self._extent: Extent | None = None
        self._has_answer = False
        self._writer: ResultWriter | None = None

    def go_on_from(self, extent: Extent | None, *, is_refining: bool) -> None:
        """The first simulation has written so much. If it `is_refining`, the folder holds an earlier answer."""
        self._extent, self._has_answer = extent, is_refining

    def wait(self) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt(f"stopped before the end; {GO_ON}")

    def begin(self, simulation: Simulation) -> None:
        if self._writer is None:
            self._locks.enter_context(self._folder.locked())
        self._simulation = simulation
        target = Folder(self._folder.claim(_FINER)) if self._has_answer else self._folder
        self._writer = ResultWriter(target, simulation.run.case, self._extent)
        self._extent = None
        self._writer.write_summary(simulation.run.summary("interrupted"))  # what holds if the process is killed
        self._last_checkpoint = time.monotonic()

    def add(self, step: Step) -> None:
        simulation, writer = self._simulation, self._writer
        assert writer
        writer.add_rows(step.columns, step.rows)
        if step.saved:
            self._save_frame(writer)
        is_stopping = self._stop.is_set() and not simulation.run.finished
        if step.saved or is_stopping or time.monotonic() - self._last_checkpoint >= self._checkpoint_seconds:
            save_checkpoint(simulation, writer)
            self._last_checkpoint = time.monotonic()
        if is_stopping:
            kept = f" on a finer grid, and {self._folder.path} holds the answer before it" * self._has_answer
            raise KeyboardInterrupt(f"stopped at t = {simulation.run.position.t:.6g}{kept}; {GO_ON}")
        self._on_step(simulation.run)

    def _save_frame(self, writer: ResultWriter) -> None:
        frame = self._simulation.frame()
        writer.add_frame(frame.t, self._simulation.present_scheme.output.encoded_mesh, frame.fields, frame.probes)

    def solution(self) -> Solution:
        assert self._writer
        return (load_without_mesh if self._simulation.sketch else load_solution)(self._writer.folder.path)

    def keep(self) -> None:
        writer = self._writer
        assert writer
        writer.write_summary(self._simulation.run.summary("interrupted"))
        if self._has_answer:
            self._folder.replace_by(_FINER, last=(CHECKPOINT, SUMMARY))
            writer.folder = self._folder
        self._kept_writer, self._has_answer = writer, True

    def fail(self, error: Exception) -> None:
        simulation, writer = self._simulation, self._writer
        assert writer
        save_checkpoint(simulation, writer)
        if writer.extent.frames[-1][0] < simulation.run.position.t:
            self._save_frame(writer)
        writer.write_summary(simulation.run.summary("failed", error))

    def end(self, simulation: Simulation) -> None:
        writer = self._writer = self._kept_writer
        self._simulation = simulation
        if _FINER in self._folder.owned:
            self._folder.clear(keep=self._folder.owned - {_FINER})
        try:
            if simulation.spectrum:
                writer.write_impedance(simulation.spectrum.frequencies, simulation.impedance())
        except SolveError as error:
            writer.write_summary(simulation.run.summary("failed", error))
            raise
        self.summary = simulation.run.summary("completed")
        writer.write_summary(self.summary)
        self._on_step(simulation.run)  # the last one that it saw may have been given up

    def disk_failure(self, error: OSError) -> DiskError:
        """What to raise. The summary says so too, if there is room for that."""
        failure = DiskError.of(error, self._folder.path)
        with suppress(OSError):
            if self._writer:
                self._writer.write_summary(self._simulation.run.summary("failed", failure))
        return failure
