"""Orders in time and in space, and the limit of small eps, for any case and either solver.

Each study returns its table. With `out`, it also writes the table and a plot there, and keeps its runs, so that
the same call goes on after an interruption. `jobs` processes share the runs.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.case.model import Case
from ghostfem.checks.charge import debye_length
from ghostfem.errors import CaseError
from ghostfem.physics.problem import Problem
from ghostfem.results.solution import Solution
from ghostfem.simulation import grid_for
from ghostfem.stepping.monitor import BAD_UNDERSHOOT
from ghostfem.studies.comparison import compare
from ghostfem.studies.sweep import Progress, Task, sweep, try_to_solve
from ghostfem.studies.table import Row, Table

# Below this, a difference is the linear solver's tolerance, and its slope means nothing.
_NOISE = 1e-9


def status_of(solution: Solution | None) -> str:
    if solution is None:
        return "diverged"
    if solution.summary["min_concentration"] < BAD_UNDERSHOOT:
        return "undershoot"
    return "first order" if solution.summary.get("first_order_steps") else "ok"


def distance(one: Solution | None, other: Solution | None) -> float | None:
    """The relative L2 difference at the end: the largest over the species."""
    if one is None or other is None:
        return None
    return max(d.l2 for d in compare(one, other, last_only=True) if d.field != "potential")


def order_rows(
    name: str, sizes: Sequence[float], runs: Sequence[Solution | None], against: Sequence[Solution | None]
) -> list[Row]:
    """A row a run: its difference from the run that it is set against, and the slope from the row before."""
    rows: list[Row] = []
    for size, run, other in zip(sizes, runs, against, strict=True):
        difference, order = distance(run, other), None
        before = rows[-1]["difference"] if rows else None
        if difference and before and min(difference, before) > _NOISE:
            order = math.log(before / difference) / math.log(rows[-1][name] / size)
        rows.append({name: size, "difference": difference, "order": order, "status": status_of(run)})
    return rows


def with_steps(case: Case, count: int) -> Case:
    if case.time.steady:
        raise CaseError("this study needs an end time, not a steady state", "time.end")
    return case.with_changes({"time.step": case.time.final / count, "output": None})


def time_order(
    case: Case,
    *,
    steps: Sequence[int] = (10, 20, 40, 80, 160),
    solver: str = "ghostfem",
    out: str | Path | None = None,
    jobs: int = 1,
    force: bool = False,
    on_progress: Progress | None = None,
) -> Table:
    """Richardson orders from these numbers of fixed steps: each run is set against the next."""
    _check_rising(steps, "steps")
    sizes = [case.time.final / count for count in steps]
    title = f"Order in time of {case.tableau or case.scheme_name} ({solver})"
    options = (solver, out, jobs, force, on_progress)
    return _study("time-order", title, ("dt", sizes), [with_steps(case, count) for count in steps], None, *options)


def space_order(
    case: Case,
    *,
    scales: Sequence[float] = (0.25, 0.5, 1, 2),
    solver: str = "ghostfem",
    out: str | Path | None = None,
    jobs: int = 1,
    force: bool = False,
    on_progress: Progress | None = None,
) -> Table:
    """Richardson orders from the case's grid times these scales. An axis with one or two cells stays as it is."""
    _check_rising(scales, "scales")
    domain, cases = case.domain, []
    if not domain.cells:
        raise CaseError("is required, since this study scales the number of cells", "domain.cells")
    coarsest = [max(4, round(count * scales[0])) for count in domain.cells]
    for scale in scales:
        cells = [
            round(least * scale / scales[0]) if count > 2 else count
            for least, count in zip(coarsest, domain.cells, strict=True)
        ]
        changes: dict[str, Any] = {
            "domain.cells": cells,
            "output": None,
            "time.tolerance": min(case.time.tolerance, 1e-4),
        }
        for side, width in (domain.grading.to_dict() if domain.grading else {}).items():
            axis = next(axis for axis, sides in enumerate(SIDES_BY_AXIS) if side in sides)
            changes[f"domain.grading.{side}"] = width * domain.cells[axis] / cells[axis]
        if domain.refine:
            finer = max(cells) / max(domain.cells)
            changes["domain.refine"] = [place.to_dict() | {"size": place.size / finer} for place in domain.refine]
        cases.append(case.with_changes(changes))
    sizes = [domain.size / max(variant.domain.counts) for variant in cases]
    title = f"Order in space of {case.scheme_name} ({solver})"
    return _study("space-order", title, ("h", sizes), cases, None, solver, out, jobs, force, on_progress)


def ap_limit(
    case: Case,
    *,
    epsilons: Sequence[float] | None = None,
    solver: str = "ghostfem",
    out: str | Path | None = None,
    jobs: int = 1,
    force: bool = False,
    on_progress: Progress | None = None,
) -> Table:
    """At one fixed step (the case's, or a twentieth of its time), each eps set against eps = 0.

    By default the Debye length falls from a tenth of the box to 1e-6 of it. In a dimensional case, the relative
    permittivity takes the place of eps.
    """
    dimensional = case.physics.dimensional
    name = "relative_permittivity" if dimensional else "epsilon"
    case = with_steps(
        case, round(case.time.final / case.time.step) or 1 if case.time.step and not case.time.steady else 20
    )
    if epsilons is None:
        at_one = case.with_changes({f"physics.{name}": 1})
        debye = debye_length(Problem(at_one, grid_for(at_one)))
        if debye == math.inf:
            raise CaseError("this study needs ions at the start, or in a reservoir", "species")
        epsilons = [10.0 ** (round(2 * math.log10(case.domain.size / debye)) - power) for power in range(2, 13, 2)]
    _check_rising(epsilons[::-1], "epsilons, in reverse,")
    limit = case.with_changes({"method.scheme": "I2"} if case.scheme_name == "split" else {})
    limit = limit.with_changes({f"physics.{name}": 1e-9 * epsilons[-1] * dimensional})
    cases = [case.with_changes({f"physics.{name}": epsilon}) for epsilon in epsilons]
    title = f"Distance of {case.scheme_name} from the quasi-neutral limit, at dt = {case.time.step:g} ({solver})"
    return _study("ap-limit", title, (name, epsilons), cases, limit, solver, out, jobs, force, on_progress)


def _check_rising(values: Sequence[float], name: str) -> None:
    if len(values) < 2 or min(values) <= 0 or sorted(set(values)) != list(values):
        raise CaseError(f"{name} must be two or more positive values that rise")


def _study(
    name: str,
    title: str,
    varied: tuple[str, Sequence[float]],
    cases: list[Case],
    limit: Case | None,
    solver: str,
    out: str | Path | None,
    jobs: int,
    force: bool,
    on_progress: Progress | None,
) -> Table:
    tasks = [Task(try_to_solve, case, (solver,)) for case in [*cases, *filter(None, [limit])]]
    with sweep(tasks, out, jobs, force, on_progress) as work:
        runs = work.outcomes(tasks[::-1])[::-1]  # the longest first
        against = [runs.pop()] * len(cases) if limit else [*runs[1:], None]
        if limit and against[0] is None:
            title += "; the limit itself diverged"
        table = Table(title, order_rows(*varied, runs, against))
        if work.reports:
            from ghostfem.pictures.style import png
            from ghostfem.studies.charts import convergence

            work.folder.write(f"{name}.csv", table.to_csv())
            work.folder.write(f"{name}.png", png(convergence(table, varied[0])))
    return table
