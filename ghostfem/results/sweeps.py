"""The results of a sweep, from either solver: its table, its summary, its folder and its solution."""

import csv
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ghostfem.arrays import Floats, Numbers
from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.case.points import SweepPoint, sweep_points
from ghostfem.errors import CaseError
from ghostfem.results.curves import largest_current
from ghostfem.results.folder import Folder
from ghostfem.results.overview import overview
from ghostfem.results.solution import Solution
from ghostfem.results.sweep_columns import PROBE, last_probes
from ghostfem.results.voltammetry import voltammogram_of
from ghostfem.results.vtk_files import encode_pvd, read_pvd
from ghostfem.results.writer import CASE, FRAMES, SUMMARY, csv_bytes
from ghostfem.version import RESULT_FORMAT

SWEEP, CAPACITANCE = "sweep.csv", "capacitance.csv"
SWEEP_FILES = (SWEEP, SUMMARY, CASE, FRAMES, CAPACITANCE)

# How the entries of the points' summaries combine.
_COUNTS = ["steps", "rejected_steps", "newton_iterations", "first_order_steps", "grids_tried"]
_COUNTS += ["linear_solves", "linear_iterations", "linear_fallbacks"]
_COMBINED: dict[str, Callable[[list[Any]], Any]] = {
    **dict.fromkeys(_COUNTS, sum),
    **dict.fromkeys(("unknowns", "t", "mass_drift", "max_peclet", "largest_repair", "residual", "error_estimate"), max),
    **dict.fromkeys(("solver", "scheme", "versions"), lambda values: values[0]),
    "min_concentration": min,
}
_MOST_WARNINGS = 10


@dataclass(frozen=True)
class Outcome:
    """What became of one point: its summary, and if it completed, its history's and its probes' last values."""

    summary: Mapping[str, Any]
    row: Mapping[str, float] = field(default_factory=dict)

    @staticmethod
    def of(solution: Solution) -> "Outcome":
        if solution.summary["status"] != "completed":
            return Outcome(solution.summary)
        row = {name: float(values[-1]) for name, values in solution.history.items()}
        return Outcome(solution.summary, row | last_probes(solution.case, solution.probes))

    @staticmethod
    def failure(error: Exception) -> "Outcome":
        return Outcome({"format": RESULT_FORMAT, "status": "failed", "error": str(error)})

    @property
    def status(self) -> str:
        return self.summary["status"]


NOT_RUN = Outcome({"status": "not run"})


def point_folder(index: int, count: int) -> str:
    return f"points/{index:0{max(3, len(str(count - 1)))}d}/"


def sweep_table(case: Case, points: Sequence[SweepPoint], outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
    """The swept values, and each column of the last rows, and the probes. A point that has no answer has NaN."""
    assert case.sweep
    columns = dict.fromkeys(column for outcome in outcomes for column in outcome.row)
    ordered = sorted(columns, key=lambda column: column.startswith(PROBE))
    table = {column: np.array([outcome.row.get(column, math.nan) for outcome in outcomes]) for column in ordered}
    if any("permeability" in outcome.summary for outcome in outcomes):
        table["permeability"] = np.array([outcome.summary.get("permeability", math.nan) for outcome in outcomes])
    return {case.sweep.key: np.array([point.value for point in points])} | table


def sweep_summary(case: Case, points: Sequence[SweepPoint], outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The counts and the seconds of all points together, and the worst of their errors."""
    statuses = [outcome.status for outcome in outcomes]
    is_over = set(statuses) <= {"completed", "failed"}
    summary: dict[str, Any] = {
        "format": RESULT_FORMAT,
        "status": "interrupted" if not is_over else "failed" if "failed" in statuses else "completed",
    }
    failed = [
        (point, one.summary["error"]) for point, one in zip(points, outcomes, strict=True) if one.status == "failed"
    ]
    failures = _grouped(case, failed, len(points))
    if failed:
        summary["error"] = f"{len(failed)} of {len(points)} points failed, and have NaN in {SWEEP}. {failures[0]}"
    ran = [outcome.summary for outcome in outcomes if "seconds" in outcome.summary]
    for key, combine in _COMBINED.items():
        if values := [one[key] for one in ran if key in one]:
            summary[key] = combine(values)
    summary["seconds"] = {part: sum(one["seconds"][part] for one in ran) for part in ("setup", "stepping", "total")}
    summary |= {"points": len(points), "point_status": statuses}
    if any("capacitance" in one for one in ran):
        summary["capacitance"] = [outcome.summary.get("capacitance") for outcome in outcomes]
    pairs = [(point, one) for point, one in zip(points, outcomes, strict=True) if one.status == "completed"]
    warnings = _grouped(case, [(point, text) for point, one in pairs for text in one.summary["warnings"]], len(pairs))
    return summary | {"warnings": [*(f"There is no answer. {text}" for text in failures), *warnings]}


def _grouped(case: Case, messages: Sequence[tuple[SweepPoint, str]], count: int) -> list[str]:
    """Messages that differ only in their numbers are given once, as the last point has them."""
    assert case.sweep
    groups: dict[str, list[tuple[SweepPoint, str]]] = {}
    for point, text in messages:
        groups.setdefault(re.sub(r"[-+]?[0-9][-+0-9.e]*", "", text), []).append((point, text))
    found = []
    for group in list(groups.values())[:_MOST_WARNINGS]:
        point, text = group[-1]
        value = f"{point.value:g}" if isinstance(point.value, float) else point.value
        others = f" and at {len(group) - 1} more" * (len(group) > 1)
        is_everywhere = len(group) == count and all(other == text for _, other in group)
        found.append(text if is_everywhere else f"At {case.sweep.key} = {value}{others}: {text}")
    return found


def table_bytes(table: Mapping[str, np.ndarray]) -> bytes:
    """Text starts with an apostrophe where a spreadsheet would take it for a formula or a number."""

    def cell(value: Any) -> Any:
        return "'" + value if isinstance(value, str) and not value[:1].isalpha() else value

    rows = zip(*(values.tolist() for values in table.values()), strict=True)
    return csv_bytes([list(table), *(map(cell, row) for row in rows)])


def read_sweep_table(path: Path) -> dict[str, np.ndarray]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        (key, *header), *rows = csv.reader(file)
    values, *columns = zip(*rows, strict=True)
    try:
        swept = np.array(values, float)
    except ValueError:
        swept = np.array([value.removeprefix("'") for value in values])
    return {key: swept} | {name: np.array(column, float) for name, column in zip(header, columns, strict=True)}


class SweepWriter:
    """Keeps a sweep's own files. Each point is a result folder within. The caller has checked and locked the folder."""

    def __init__(self, folder: Folder, case: Case, points: Sequence[SweepPoint], *, afresh: bool = True) -> None:
        self._folder = folder
        self._case = case
        self._points = points
        self._frames: dict[int, list[str]] = {}
        self.outcomes = [NOT_RUN] * len(points)
        if afresh:
            folder.clear()
        for name, content in case_files(case).items():
            folder.write(name, content)
        for point in points:
            folder.claim(point_folder(point.index, len(points)))

    def path_of(self, point: SweepPoint) -> Path:
        return self._folder.path / point_folder(point.index, len(self._points))

    def write(self) -> dict[str, Any]:
        """Write the files from `outcomes`, and return the summary."""
        table = sweep_table(self._case, self._points, self.outcomes)
        summary = sweep_summary(self._case, self._points, self.outcomes)
        self._folder.write(SWEEP, table_bytes(table))
        if "capacitance" in summary:
            swept = dict(list(table.items())[:1])
            self._folder.write(
                CAPACITANCE, table_bytes(swept | {"capacitance": np.array(summary["capacitance"], float)})
            )
        self._folder.write(FRAMES, encode_pvd(self._last_frames()))
        self._folder.write(SUMMARY, json.dumps(summary, indent=2).encode() + b"\n")
        return summary

    def _last_frames(self) -> list[tuple[float, list[str]]]:
        """For ParaView, each point's last fields, with its number in place of the time."""
        for point, outcome in zip(self._points, self.outcomes, strict=True):
            if outcome.status == "completed" and point.index not in self._frames:
                prefix = point_folder(point.index, len(self._points))
                self._frames[point.index] = [prefix + name for name in read_pvd(self.path_of(point) / FRAMES)[-1][1]]
        return sorted(self._frames.items())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepSolution(Solution):
    """The solution of a case with `[sweep]`. Its fields, history and probes are those of the last point that has any.

    Attributes:
        sweep: The columns of sweep.csv as arrays: the swept key, the last row of each point's history, and its probes.
        runs: Each point's own solution, or None if it failed.
    """

    sweep: Mapping[str, np.ndarray]
    runs: Sequence[Solution | None]
    _last: Solution

    @staticmethod
    def of(
        case: Case, table: Mapping[str, np.ndarray], summary: Mapping[str, Any], runs: Sequence[Solution | None]
    ) -> "SweepSolution":
        """With `[impedance]`, the impedance has a row for each point."""
        last = next((run for run in reversed(runs) if run is not None), None)
        if last is None:
            raise CaseError(f"no point of the sweep has an answer. {summary.get('error', 'It was stopped too early.')}")
        parts = {part.name: getattr(last, part.name) for part in fields(Solution)}
        parts |= {"case": case, "summary": summary, "impedance": _stacked(runs, last.impedance)}
        return SweepSolution(**parts, sweep=table, runs=runs, _last=last)

    @property
    def capacitance(self) -> Floats | None:
        """dQ/dV at each point, if the sweep changes the potential of a blocking electrode."""
        return np.array(self.summary["capacitance"], float) if "capacitance" in self.summary else None

    def largest_currents(self, wall: str) -> Floats:
        """The peak or the plateau of each point's voltammogram at a wall; NaN where a point has no answer."""
        curves = [run and voltammogram_of(run.case, run.history, wall) for run in self.runs]
        return np.array([largest_current(*curve).current if curve and len(curve[0]) else np.nan for curve in curves])

    @property
    def samples(self) -> dict[str, Floats] | None:
        return self._last.samples

    @cached_property
    def in_liquid(self) -> Solution:
        return self._last.in_liquid

    def sample(self, name: str, points: ArrayLike, t: float | None = None) -> Floats:
        return self._last.sample(name, points, t)

    def save(self, folder: str | Path, *, force: bool = False) -> None:
        """Write the sweep's folder. Earlier results there are replaced only with `force`."""
        target, points = Folder(folder), sweep_points(self.case)
        target.check_free(SWEEP_FILES, force=force)
        runs = [run and run.in_memory() for run in self.runs]  # they may be read from this very folder
        with target.locked():
            writer = SweepWriter(target, self.case, points)
            for point, run, status in zip(points, runs, self.summary["point_status"], strict=True):
                if run:
                    run.save(writer.path_of(point))
                writer.outcomes[point.index] = Outcome.of(run) if run else Outcome({"status": status, "error": ""})
            writer.write()
            target.write(SUMMARY, json.dumps(self.summary, indent=2).encode() + b"\n")

    def _overview(self) -> dict[str, str]:
        key, values = next(iter(self.sweep.items()))
        return {"sweep": f"{len(values)} values of {key}, from {values[0]} to {values[-1]}"} | overview(
            self.case, self.summary, {}
        )

    def __repr__(self) -> str:
        done = self.summary["point_status"].count("completed")
        return f"<Solution, {self.summary['status']}: {done} of {len(self.runs)} values of {next(iter(self.sweep))}>"


def _stacked(runs: Sequence[Solution | None], example: Numbers | None) -> Numbers | None:
    if example is None:
        return None
    spectra = [run.impedance if run else None for run in runs]
    return np.array([one if one is not None and len(one) == len(example) else np.nan * example for one in spectra])
