"""One case over several ranks, into a result folder that all of them see.

Each rank writes its slab's fields and its part of the checkpoint. The first keeps the tables, the summary and the list
of files. Whatever the ranks decide, they decide together.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.adaptivity.refinement import ErrorControl
from ghostfem.analyses.state import State
from ghostfem.case.model import Case
from ghostfem.checks.splitting import obstacles
from ghostfem.errors import CaseError
from ghostfem.ranks import Ranks
from ghostfem.results.checkpoint import write_checkpoint
from ghostfem.results.checkpoint_parts import PARTS, encode_part, nodal_and_shared
from ghostfem.results.folder import Folder, write_atomically
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.reader import load_without_mesh
from ghostfem.results.solution import Solution
from ghostfem.results.vtk_files import encode_vtu
from ghostfem.results.writer import PROBES, RESULT_FILES, Extent, ResultWriter
from ghostfem.runs.checkpoints import has_other_walls, progress_of, restored, resume_point
from ghostfem.runs.run import run
from ghostfem.runs.stopping import GO_ON, DiskError, stop_requests
from ghostfem.simulation import Simulation, grid_for, numerics
from ghostfem.stepping.driver import Run
from ghostfem.stepping.history import Step


def why_not_on_ranks(case: Case) -> CaseError | None:
    if obstacle := next(obstacles(case), None):
        return obstacle
    if find_spec("petsc4py") is None:
        return CaseError("splitting a case over ranks needs petsc4py; install it, or run the case without mpiexec")
    return None


def run_on_ranks(
    case: Case,
    out: Path,
    ranks: Ranks,
    *,
    force: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = math.inf,
    on_step: Callable[[Run[State]], None] = lambda run: None,
) -> dict[str, Any]:
    """As `run_in_folder`. Every rank calls it, and gets the same summary or the same error."""
    with numerics(), ExitStack() as locks, stop_requests() as stop:
        recorder = OnRanks(out, ranks, locks, stop.is_set, checkpoint_seconds, on_step)
        try:
            if obstacle := why_not_on_ranks(case):
                raise obstacle
            folder, resumed = Folder(out), None
            folder.check_free(RESULT_FILES, force=force or (resume and PROBES in folder.owned))
            if checkpoint := resume_point(folder, case) if resume else None:
                if checkpoint.format <= 2 and has_other_walls(folder, case, checkpoint):
                    raise CaseError("an earlier release made other walls of this image; start again with --force")
                resumed = case, restored(case, grid_for(case, ranks), checkpoint)
                recorder.extent = checkpoint.extent
                del checkpoint
            run(ErrorControl(case, None, recorder.wait, ranks=ranks), recorder, resumed)
            ranks.gather(None)
        except (Exception, KeyboardInterrupt) as error:
            raise recorder.ended_by(ranks.agreed(error)) from None
    return recorder.summary


class OnRanks:
    """A `Recorder` for one grid.

    Attributes:
        extent: How much a run that resumes had written.
        summary: The latest.
    """

    def __init__(
        self,
        out: Path,
        ranks: Ranks,
        locks: ExitStack,
        is_told_to_stop: Callable[[], bool],
        checkpoint_seconds: float,
        on_step: Callable[[Run[State]], None],
    ) -> None:
        self._out = out
        self._ranks = ranks
        self._locks = locks
        self._is_told_to_stop = is_told_to_stop
        self._checkpoint_seconds = checkpoint_seconds
        self._on_step = on_step
        self._writer: ResultWriter | None = None  # on the first rank alone
        self.extent: Extent | None = None
        self.summary: dict[str, Any] = {}

    def wait(self) -> None:
        if self._ranks.any(self._is_told_to_stop()):
            raise KeyboardInterrupt(f"stopped before the end; {GO_ON}")

    def begin(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._ranks.gather(None)  # no file changes until all have set the case up
        if self._ranks.rank == 0:
            folder = Folder(self._out)
            self._locks.enter_context(folder.locked())
            self._writer = ResultWriter(folder, simulation.run.case, self.extent)
        self._write_summary("interrupted")
        self._last_checkpoint = time.monotonic()
        self._last_saved = self.extent.frames[-1][0] if self.extent else -math.inf

    def add(self, step: Step) -> None:
        ranks, run = self._ranks, self._simulation.run
        if self._writer:
            self._writer.add_rows(step.columns, step.rows)
        if step.saved:
            self._save_frame()
        is_stopping = ranks.any(self._is_told_to_stop()) and not run.finished
        is_due = ranks.any(time.monotonic() - self._last_checkpoint >= self._checkpoint_seconds)
        if step.saved or is_stopping or is_due:
            self._save_checkpoint()
            self._last_checkpoint = time.monotonic()
        if is_stopping:
            raise KeyboardInterrupt(f"stopped at t = {run.position.t:.6g}; {GO_ON}")
        self._on_step(run)

    def _save_frame(self) -> None:
        """A slab with no liquid has no file."""
        ranks, simulation = self._ranks, self._simulation
        frame, mesh = simulation.frame(), simulation.scheme.output.encoded_mesh
        writing = np.flatnonzero(ranks.gather(simulation.problem.cut.wet.any())).tolist()
        names = ranks.gather(self._writer.claim_frame(len(writing)) if self._writer else [])[0]
        if ranks.rank in writing:
            write_atomically(self._out / names[writing.index(ranks.rank)], encode_vtu(mesh, frame.fields))
        ranks.gather(None)
        if self._writer:
            self._writer.list_frame(frame.t, names, frame.probes)
        self._last_saved = frame.t

    def _save_checkpoint(self) -> None:
        """The parts get new names, so the checkpoint before stays whole until this one is."""
        ranks, simulation, writer = self._ranks, self._simulation, self._writer
        problem = simulation.problem
        nodal, shared = nodal_and_shared(vars(simulation.run.state), problem.cut.active)
        names = ranks.gather(writer.claim_checkpoint_parts(ranks.count) if writer else [])[0]
        write_atomically(self._out / names[ranks.rank], encode_part(nodal))
        firsts = ranks.gather(problem.grid.first_plane * problem.grid.strides[2])
        if writer:
            sizes = [*np.diff(firsts).tolist(), problem.grid.whole.size - firsts[-1] - problem.grid.strides[2]]
            parts = [
                (name, first, first + size + problem.grid.strides[2])
                for name, first, size in zip(names, firsts, sizes, strict=True)
            ]
            write_checkpoint(writer, shared, progress_of(simulation) | {PARTS: parts})
        self._write_summary("interrupted")

    def _write_summary(self, status: str, error: Exception | None = None) -> None:
        self.summary = self._simulation.run.summary(status, error)
        if self._writer:
            self._writer.write_summary(self.summary)

    def solution(self) -> Solution:
        """The tables alone, as the first rank has written them."""
        stored = load_without_mesh(self._out) if self._writer else None
        tables = self._ranks.gather(stored and (stored.times, stored.history, stored.probes))[0]
        assert tables
        return Solution(self._simulation.run.case, *tables, self.summary, FieldMesh.of_points(np.empty((0, 3))), [])

    def keep(self) -> None:
        pass

    def fail(self, error: Exception) -> None:
        error = self._ranks.agreed(error)  # type: ignore[assignment]
        self._save_checkpoint()
        if self._last_saved < self._simulation.run.position.t:
            self._save_frame()
        self._write_summary("failed", error)
        raise error

    def end(self, simulation: Simulation) -> None:
        self._write_summary("completed")
        self._on_step(simulation.run)

    def ended_by(self, error: BaseException) -> BaseException:
        """What to raise. The summary says so too, as of the last checkpoint, since the ranks may now be anywhere."""
        failure = DiskError.of(error, self._out) if isinstance(error, OSError) else error
        if self._writer and self.summary.get("status") == "interrupted" and not isinstance(error, KeyboardInterrupt):
            with suppress(OSError):
                self._writer.write_summary(self.summary | {"status": "failed", "error": str(failure) or repr(failure)})
        return failure
