"""What a run writes so that it can go on later, and how it does, from any release's format."""

import json
import math
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from ghostfem.adaptivity.planner import settled
from ghostfem.analyses.state import State, Statistics
from ghostfem.arrays import Floats
from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.checks.inertia import Inertia
from ghostfem.checks.resolution_monitor import Resolution
from ghostfem.errors import CaseError
from ghostfem.geometry.grid import Grid
from ghostfem.linalg.interface import Work
from ghostfem.physics.problem import Problem
from ghostfem.results.checkpoint import Checkpoint, check_same_problem, read_checkpoint, write_checkpoint
from ghostfem.results.checkpoint_parts import PARTS, on_nodes
from ghostfem.results.folder import Folder
from ghostfem.results.output import Output
from ghostfem.results.reader import load_solution
from ghostfem.results.writer import CASE, SUMMARY, ResultWriter
from ghostfem.simulation import Progress, Simulation, grid_for
from ghostfem.stepping.driver import Position
from ghostfem.stepping.monitor import Monitor

_SAME_PLACE = 1e-6  # of the box's size


def progress_of(simulation: Simulation) -> dict[str, Any]:
    return {"position": asdict(simulation.run.position), "tally": asdict(simulation.scheme.statistics)}


def save_checkpoint(simulation: Simulation, writer: ResultWriter) -> None:
    run = simulation.run
    write_checkpoint(writer, vars(run.state), progress_of(simulation))
    writer.write_summary(run.summary("interrupted"))


def as_chosen(folder: Folder, case: Case) -> Case:
    """The case with the choices that the run in the folder had made, if it had come so far."""
    stored = load_case(folder.path / CASE) if CASE in folder.owned and (folder.path / CASE).exists() else None
    if not stored or not stored.domain.nodes:
        return case
    kinds = {name: wall.double_layer for name, wall in stored.boundary.items()}
    return settled(case, stored.domain.nodes.to_dict(), kinds, min(stored.time.tolerance, case.time.tolerance))


def resume_point(folder: Folder, case: Case) -> Checkpoint | None:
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


def has_other_walls(folder: Folder, case: Case, checkpoint: Checkpoint) -> bool:
    """Whether the run was begun by release 1 or 2, whose smoothing made other walls of its image."""
    if checkpoint.format > 2 or not any(isinstance(shape, Image) for shape in case.domain.shapes.values()):
        return False
    stored, mesh = load_solution(folder.path).mesh, Output(Problem(case, grid_for(case))).mesh
    points = mesh.points[: len(stored.points)]  # those releases had no points inside cut bricks
    is_joined_alike = np.array_equal(stored.boxes, mesh.boxes) and stored.points.shape == points.shape
    return not is_joined_alike or np.abs(stored.points - points).max() > _SAME_PLACE * case.domain.size


def restored(case: Case, grid: Grid, checkpoint: Checkpoint) -> Progress:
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
    if PARTS in checkpoint.progress or grid.whole is not grid:
        first = grid.first_plane * grid.strides[-1]
        arrays = on_nodes(arrays, checkpoint.folder, checkpoint.progress.get(PARTS, []), first, first + grid.size)
    parts = {"linear": Work(**counts["linear"]), "sharpness": Resolution(**counts["sharpness"])}
    parts["inertia"] = Inertia(**counts.get("inertia", {}))
    return Progress(State(**arrays), position, Statistics(**counts | parts))


def _on_flat_nodes(fields: Floats, grid: Grid) -> Floats:
    """Format 1 stored (fields, rows, columns), with both ends of a strip's idle axis."""
    idle = tuple(2 - axis for axis in (0, 1) if axis not in grid.axes)
    return np.mean(fields, axis=idle).reshape(len(fields), -1)
