"""Solves one case into a result folder, with checkpoints, so that the run survives being stopped."""

import json
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.analyses.state import State, Tally
from ghostfem.arrays import Floats
from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.checks.watch import Sharpness
from ghostfem.choosing.planner import settled
from ghostfem.errors import CaseError, SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.linalg.interface import Work
from ghostfem.results.checkpoint import (
    Checkpoint,
    check_same_problem,
    check_same_walls,
    read_checkpoint,
    write_checkpoint,
)
from ghostfem.results.folder import Folder
from ghostfem.results.reader import load_solution
from ghostfem.results.solution import Solution
from ghostfem.results.writer import CASE, IMPEDANCE, PROBES, RESULT_FILES, SUMMARY, Extent, ResultWriter
from ghostfem.runs.judged import judged_run
from ghostfem.simulation import Progress, Simulation, grid_for, numerics
from ghostfem.stepping.driver import Position, Run
from ghostfem.stepping.monitor import Monitor

GO_ON = "run the same command with --resume to go on"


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
    names = [*RESULT_FILES, *[IMPEDANCE] * bool(case.impedance)]
    folder.check_free(names, force=force or (resume and PROBES in folder.owned))  # a run writes it first
    resumed_case = _as_chosen(folder, case) if resume and case.domain.is_chosen else case
    checkpoint = _resume_point(folder, resumed_case) if resume else None
    with numerics(), ExitStack() as locks, stop_requests() as stop:
        resumed = (resumed_case, _restore(resumed_case, grid_for(resumed_case), checkpoint)) if checkpoint else None
        keeper = _InFolder(folder, locks, stop, checkpoint.extent if checkpoint else None, checkpoint_seconds, on_step)
        simulation = judged_run(case, keeper, resumed=resumed)
        with keeper.reporting_failure():
            if simulation.spectrum:
                keeper.writer.write_impedance(simulation.spectrum.frequencies, simulation.impedance())
            summary = simulation.run.summary("completed")
            keeper.writer.write_summary(summary)
    return summary


class _InFolder:
    """A `Keeper` that writes as the run goes. `extent` is what the first run, if it is resumed, has written."""

    writer: ResultWriter

    def __init__(
        self,
        folder: Folder,
        locks: ExitStack,
        stop: threading.Event,
        extent: Extent | None,
        checkpoint_seconds: float,
        on_step: Callable[[Run[State]], None],
    ) -> None:
        self._folder = folder
        self._locks = locks
        self._stop = stop
        self._extent = extent
        self._checkpoint_seconds = checkpoint_seconds
        self._on_step = on_step
        self._simulation: Simulation | None = None

    def wait(self) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt(f"stopped before the end; {GO_ON}")

    def finish(self, simulation: Simulation, watch: Callable[[], None]) -> Callable[[], Solution]:
        if self._simulation is None:
            self._locks.enter_context(self._folder.locked())
        self._simulation = simulation
        run = simulation.run
        if self._extent:
            check_same_walls(self._folder, run.case, self._extent, simulation.mesh)
        self.writer = writer = ResultWriter(self._folder, run.case, self._extent)
        self._extent = None
        with self.reporting_failure():
            writer.write_summary(run.summary("interrupted"))  # what holds if the process is killed
            last_checkpoint = time.monotonic()
            for step in run:
                writer.add_step(step.row)
                if step.saved:
                    _save_frame(simulation, writer)
                stopping = self._stop.is_set() and not run.finished
                if step.saved or stopping or time.monotonic() - last_checkpoint >= self._checkpoint_seconds:
                    _save_checkpoint(simulation, writer)
                    last_checkpoint = time.monotonic()
                if stopping:
                    raise KeyboardInterrupt(f"stopped at t = {run.position.t:.6g}; {GO_ON}")
                watch()
                self._on_step(run)
        return partial(load_solution, self._folder.path)

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        """Keeps what a run that fails has reached, and says so in its summary."""
        assert self._simulation
        simulation, writer = self._simulation, self.writer
        try:
            yield
        except (SolveError, CaseError) as error:
            _save_checkpoint(simulation, writer)
            if writer.extent.frames[-1][0] < simulation.run.position.t:
                _save_frame(simulation, writer)
            writer.write_summary(simulation.run.summary("failed", error))
            raise
        except OSError as error:
            failure = SolveError(f"Cannot write to {self._folder.path}: {error.strerror}. Make room, then {GO_ON}.")
            with suppress(OSError):
                writer.write_summary(simulation.run.summary("failed", failure))
            raise failure from error


def _as_chosen(folder: Folder, case: Case) -> Case:
    """The case with the choices that the run in the folder had made, if it had come so far."""
    stored = load_case(folder.path / CASE) if CASE in folder.owned and (folder.path / CASE).exists() else None
    if not stored or not stored.domain.nodes:
        return case
    kinds = {name: wall.double_layer for name, wall in stored.boundary.items()}
    return settled(case, stored.domain.nodes.to_dict(), kinds, min(stored.time.tolerance, case.time.tolerance))


def _save_frame(simulation: Simulation, writer: ResultWriter) -> None:
    frame = simulation.frame()
    writer.add_frame(frame.t, simulation.mesh, frame.fields, frame.probes)


def _save_checkpoint(simulation: Simulation, writer: ResultWriter) -> None:
    run = simulation.run
    write_checkpoint(
        writer, vars(run.state), {"position": asdict(run.position), "tally": asdict(simulation.scheme.tally)}
    )
    writer.write_summary(run.summary("interrupted"))


def _resume_point(folder: Folder, case: Case) -> Checkpoint | None:
    """None if the run was stopped before its first checkpoint, and so starts again."""
    checkpoint = read_checkpoint(folder, case)
    if checkpoint is None and (folder.path / SUMMARY).exists():
        with suppress(json.JSONDecodeError):
            if json.loads((folder.path / SUMMARY).read_bytes()).get("steps"):
                raise CaseError(
                    f"cannot resume: {folder.path} has results but no checkpoint; use --force to start again"
                )
        if (folder.path / CASE).exists():
            check_same_problem((folder.path / CASE).read_text("utf-8"), case)
    return checkpoint


def _restore(case: Case, grid: Grid, checkpoint: Checkpoint) -> Progress:
    stored, counts = checkpoint.progress["position"], checkpoint.progress["tally"]
    position = Position(**stored | {"monitor": Monitor(**stored["monitor"])})
    last_saved = checkpoint.extent.frames[-1][0]
    if position.t > case.time.final or last_saved < position.t == case.time.final:
        raise CaseError(f"cannot resume: the run has already reached t = {position.t:g}", "time.end")
    saved = [t for t, _ in checkpoint.extent.frames]
    for t in case.output.times if not case.time.steady else ():
        if t <= position.t and not any(math.isclose(t, earlier) for earlier in saved):
            raise CaseError(f"cannot resume: the run has passed t = {t:g} without saving it", "output.times")
    for key, before in checkpoint.changed.items():
        if key in ("time.step", "time.tolerance", "time.max_step") and position.steps:
            position.notes.append(f"Up to t = {position.t:.6g}, where the run was resumed, {key} was {before}.")
    arrays: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in checkpoint.arrays.items()}
    if checkpoint.format == 1:
        arrays |= {name: _on_flat_nodes(arrays[name], grid) for name in ("fields", "rates")}
        counts.pop("smeared_share", None)
        counts["sharpness"] = {"roughness": 1.0}  # the earlier steps were not watched
    parts = {"linear": Work(**counts["linear"]), "sharpness": Sharpness(**counts["sharpness"])}
    return Progress(State(**arrays), position, Tally(**counts | parts))


def _on_flat_nodes(fields: Floats, grid: Grid) -> Floats:
    """Format 1 stored (fields, rows, columns), with both ends of a strip's idle axis."""
    idle = tuple(2 - axis for axis in (0, 1) if axis not in grid.axes)
    return np.mean(fields, axis=idle).reshape(len(fields), -1)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event, so that the step in hand can end. A second one stops at once."""
    stop = threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt(GO_ON)
        stop.set()

    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {kind: signal.signal(kind, request) for kind in (signal.SIGINT, signal.SIGTERM) if in_main_thread}
    try:
        yield stop
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)
