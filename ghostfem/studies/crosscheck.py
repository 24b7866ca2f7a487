"""Runs one case in both solvers and compares them. Where they differ, it finds which is the less converged."""

import tempfile
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.case.model import Case
from ghostfem.case.points import sweep_points
from ghostfem.case.values import surrounded_by
from ghostfem.errors import CaseError, SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.results.folder import Folder
from ghostfem.results.reader import load_solution
from ghostfem.results.solution import Solution
from ghostfem.results.sweeps import SweepSolution
from ghostfem.results.writer import RESULT_FILES, csv_bytes
from ghostfem.runs.solve import run_to_folder, solve
from ghostfem.studies.agreement import differences, largest_results
from ghostfem.studies.comparison import Difference
from ghostfem.studies.reference_program import check_taken, find_mpiexec, run_reference

__all__ = ["Crosscheck", "crosscheck", "find_mpiexec"]

TABLE, PICTURE, CURVES = "differences.csv", "crosscheck.png", "curves.png"
# Of a sweep in two or three dimensions, the reference solves so many points, evenly spread.
SOME_POINTS = 5


@dataclass(frozen=True)
class Pair:
    """One run of each solver. `case` is as the user stated it, and `value` is that of a sweep's key."""

    case: Case
    value: float | str | None
    ghost: Solution
    reference: Solution
    differences: list[Difference]


@dataclass(frozen=True)
class Crosscheck:
    ghost: Solution
    reference: Solution
    pairs: list[Pair]

    @property
    def differences(self) -> list[Difference]:
        return [difference for pair in self.pairs for difference in pair.differences]

    @property
    def worst(self) -> tuple[Pair, Difference]:
        found = [(pair, difference) for pair in self.pairs for difference in pair.differences]
        return max(found, key=lambda entry: np.nan_to_num(entry[1].l2, nan=np.inf))


def crosscheck(
    case: Case,
    out: Path,
    *,
    ranks: int,
    force: bool,
    plots: bool,
    all_points: bool = False,
    resolution: float = 1.0,
    on_step: Callable[[Any], None] = lambda run: None,
) -> Crosscheck:
    """Writes each solver's result folder, the table of differences and the pictures into `out`."""
    find_mpiexec()
    folder = Folder(out)
    folder.check_free([TABLE, PICTURE, CURVES], force=force)
    Folder(out / "fenicsx").check_free(RESULT_FILES, force=force)
    indices, for_reference = _points_to_check(case, all_points=all_points)
    options = ["--resolution", str(resolution)]
    check_taken(for_reference, options)
    summary = run_to_folder(case, out / "ghostfem", force=force, on_step=on_step)
    if summary["status"] == "failed":
        raise SolveError(summary["error"])
    folder.clear()
    ghost = load_solution(out / "ghostfem")
    if not (case.sweep or case.time.steady or case.output.times):  # a scan saves its vertices and peaks unasked
        for_reference = case.with_changes({"output.times": ghost.times[1:-1].tolist()})
    run_reference(for_reference, out / "fenicsx", ranks, [*options, *["--force"] * force])
    reference = load_solution(out / "fenicsx")
    outcome = Crosscheck(ghost, reference, _pairs(case, ghost, reference, indices))

    header = ["t", "field", "l2", "maximum", *["point"] * bool(case.sweep)]
    rows = [
        [*astuple(difference), index][: len(header)]
        for index, pair in zip(indices, outcome.pairs, strict=True)
        for difference in pair.differences
    ]
    folder.write(TABLE, csv_bytes([header, *rows]))
    if plots:
        _draw(folder, outcome)
    return outcome


def _points_to_check(case: Case, *, all_points: bool) -> tuple[list[int], Case]:
    """The indices of the sweep's points that the reference solves, and the case that has those alone."""
    if not case.sweep:
        return [0], case
    count = len(sweep_points(case))
    if all_points or case.domain.dimension == 1 or count <= SOME_POINTS:
        return list(range(count)), case
    indices = np.linspace(0, count - 1, SOME_POINTS).round().astype(int).tolist()
    with surrounded_by(parameters=case.parameters):
        settings = case.sweep.settings()
    return indices, case.with_changes({"sweep.values": [settings[index] for index in indices]})


def _pairs(case: Case, ghost: Solution, reference: Solution, indices: list[int]) -> list[Pair]:
    if not (isinstance(ghost, SweepSolution) and isinstance(reference, SweepSolution)):
        return [Pair(case, None, ghost, reference, differences(ghost, reference))]
    points, theirs = sweep_points(case), [run for run in reference.runs if run]
    largest, pairs = largest_results(theirs), []
    for index, their_run in zip(indices, theirs, strict=True):
        run, point = ghost.runs[index], points[index]
        assert run
        pairs.append(Pair(point.case, point.value, run, their_run, differences(run, their_run, largest)))
    return pairs


def _draw(folder: Folder, outcome: Crosscheck) -> None:
    from ghostfem.pictures.agreement import compared_curves
    from ghostfem.pictures.fields import comparison
    from ghostfem.pictures.style import png

    pair = outcome.worst[0]
    folder.write(PICTURE, png(comparison(pair.ghost.in_liquid, pair.reference.in_liquid)))
    if figure := compared_curves(outcome.ghost, outcome.reference):
        folder.write(CURVES, png(figure))


def own_errors(outcome: Crosscheck, *, ranks: int, resolution: float = 1.0) -> tuple[float, float]:
    """Estimates of ghostfem's and of the reference's error in the result where they differ most; NaN if there is none.

    Each solver repeats its run with cells and steps twice as long. At second order, a third of the change is its error.
    """
    pair, worst = outcome.worst
    largest = largest_results([one.reference for one in outcome.pairs])

    def error(coarse: Callable[[], Solution], fine: Solution) -> float:
        try:
            found = [one for one in differences(coarse(), fine, largest) if one.field == worst.field]
        except (CaseError, SolveError):
            return np.nan
        return min(found, key=lambda one: abs(one.t - worst.t)).l2 / 3 if found else np.nan

    def coarse_ghost() -> Solution:
        case = pair.ghost.case
        lines = {
            axis: np.r_[along[:-1:2], along[-1]].tolist()
            for axis, along in zip("xyz", Grid.of(case.domain).lines, strict=False)
        }
        unset = dict.fromkeys(["domain.cells", "domain.grading", "domain.refine", "domain.tolerance"])
        return solve(case.with_changes(unset | {"domain.nodes": lines} | _longer_steps(case)))

    def coarse_reference() -> Solution:
        changes, domain = _longer_steps(pair.case), pair.case.domain
        if pair.reference.summary["scheme"] != "positive":  # these schemes take their mesh from the case
            changes["domain.cells"] = [-(-count // 2) for count in domain.counts]
            graded = domain.grading.to_dict() if domain.grading else {}
            changes |= {f"domain.grading.{side}": 2 * width for side, width in graded.items()}
        with tempfile.TemporaryDirectory() as folder:
            run_reference(
                pair.case.with_changes(changes), Path(folder), ranks, ["--resolution", str(max(resolution / 2, 0.1))]
            )
            return load_solution(folder).in_memory()

    return error(coarse_ghost, pair.ghost), error(coarse_reference, pair.reference)


def _longer_steps(case: Case) -> dict[str, Any]:
    time = case.time
    if time.steady:
        return {}
    return {"time.step": 2 * time.step} if time.step else {"time.tolerance": min(4 * time.tolerance, 0.5)}
