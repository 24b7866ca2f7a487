"""Solves a case into a result folder, with checkpoints, so that the run survives being stopped."""

import json
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.accuracy import doubts_about
from ghostfem.analyses.state import State, Tally
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.checks.watch import Sharpness
from ghostfem.errors import CaseError, SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.linalg.interface import Work
from ghostfem.results.checkpoint import Checkpoint, check_same_problem, read_checkpoint, write_checkpoint
from ghostfem.results.folder import Folder
from ghostfem.results.reader import load_solution
from ghostfem.results.writer import CASE, PROBES, RESULT_FILES, SUMMARY, ResultWriter
from ghostfem.simulation import Progress, Simulation, grid_for, numerics
from ghostfem.stepping.driver import Position, Run
from ghostfem.stepping.monitor import Monitor

_GO_ON = "run the same command with --resume to go on"


def run_to_folder(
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
    folder.check_free(RESULT_FILES, force=force or (resume and PROBES in folder.owned))  # a run writes it first
    checkpoint = _resume_point(folder, case) if resume else None
    with numerics():
        grid = grid_for(case)
        simulation = Simulation(case, grid, resumed=_restore(case, grid, checkpoint) if checkpoint else None)
        run = simulation.run
        with folder.locked(), _stop_requests() as stop:
            writer = ResultWriter(folder, case, checkpoint.extent if checkpoint else None)
            run.on_wait = partial(_stop_if_asked, stop)
            try:
                writer.write_summary(run.summary("interrupted"))  # what holds if the process is killed
                last_checkpoint = time.monotonic()
                for step in run:
                    writer.add_step(step.row)
                    if step.saved:
                        _save_frame(simulation, writer)
                    stopping = stop.is_set() and not run.finished
                    if step.saved or stopping or time.monotonic() - last_checkpoint >= checkpoint_seconds:
                        _save_checkpoint(simulation, writer)
                        last_checkpoint = time.monotonic()
                    if stopping:
                        raise KeyboardInterrupt(f"stopped at t = {run.position.t:.6g}; {_GO_ON}")
                    on_step(run)
                run.doubts = doubts_about(simulation, partial(load_solution, out))
                summary = run.summary("completed")
                writer.write_summary(summary)
            except (SolveError, CaseError) as error:
                _save_checkpoint(simulation, writer)
                if writer.extent.frames[-1][0] < run.position.t:
                    _save_frame(simulation, writer)
                writer.write_summary(run.summary("failed", error))
                raise
            except OSError as error:
                failure = SolveError(f"Cannot write to {out}: {error.strerror}. Make room, then {_GO_ON}.")
                with suppress(OSError):
                    writer.write_summary(run.summary("failed", failure))
                raise failure from error
    return summary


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


def _stop_if_asked(stop: threading.Event) -> None:
    if stop.is_set():
        raise KeyboardInterrupt(f"stopped before the end; {_GO_ON}")


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event, so that the step in hand can end. A second one stops at once."""
    stop = threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt(_GO_ON)
        stop.set()

    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {kind: signal.signal(kind, request) for kind in (signal.SIGINT, signal.SIGTERM) if in_main_thread}
    try:
        yield stop
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)
