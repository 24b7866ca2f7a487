"""Every experiment of Astuto's paper (arXiv:2511.07964). docs/paper.md sets the results beside its claims."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.case.schemes import TABLEAUX
from ghostfem.runs.solve import solve_unchecked as solve
from ghostfem.studies import experiments
from ghostfem.studies.sweep import Progress, Sweep, Task, sweep
from ghostfem.studies.table import Row, Table

_NEUTRAL = "5e-6 * (1 + 0.5 * cos(pi * x) * cos(pi * y))"
DATA: dict[str, dict[str, Any]] = {
    "as printed": {"method.mobility": "raw"},
    "clipped": {},
    "well prepared": {"species.cation.initial": f"23 * {_NEUTRAL}", "species.anion.initial": f"265 * {_NEUTRAL}"},
}
NEUTRALITY_RUNS = ((1e-9, 0.1), (1e-10, 0.1), (1e-11, 0.05), (1e-11, 0.1), (1e-11, 0.15))
PROFILE_TIMES = (1e-4, 1e-3, 1e-2, 0.1, 10.0)
_CUT_SIZES = (0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5)


def paper(
    *,
    quick: bool = False,
    out: str | Path | None = None,
    jobs: int = 1,
    force: bool = False,
    on_progress: Progress | None = None,
) -> dict[str, Table]:
    """The study's tables by name. `quick` takes a coarse grid, two values of eps and fewer steps."""
    cells = 12 if quick else 100
    base = load_case("bubble", {"domain.cells": [cells, cells], "output": None})
    epsilons = (1e-4, 1e-11) if quick else (1e-4, 1e-6, 1e-8, 1e-9, 1e-10, 1e-11)
    ladders = _ladders(base, epsilons, (4, 8, 16) if quick else (10, 20, 40, 80))
    tolerance = 1e-2 if quick else 1e-4
    with sweep([task for _, task in ladders], out, jobs, force, on_progress) as work:
        cost = _cost(work, base)
        resolved = [base.with_changes({"physics.epsilon": eps, "time.tolerance": tolerance}) for eps in epsilons]
        truths = dict(
            zip(epsilons, work.outcomes([Task(experiments.settled_samples, c) for c in resolved]), strict=True)
        )
        times = sorted(
            {*PROFILE_TIMES, *(float(f"1e{p}") * f for p in range(-8, 1) for f in ((1,) if quick else (1, 2, 5)))}
        )
        long_runs = [
            _variant(base, *run).with_changes({"time.end": 10, "output.times": times, "time.tolerance": 10 * tolerance})
            for run in NEUTRALITY_RUNS
        ]
        solutions = work.outcomes([Task(solve, case) for case in long_runs])
        orders = _time_orders(work, ladders, truths)
        tables = {"time-orders": orders, "order-summary": _order_summary(orders), "cost": cost}
        tables |= _neutrality(work, base, solutions) | {"profiles": _profiles(solutions)}
        tables["conditioning"] = _conditioning(work, base.with_changes({"domain.cells": [min(cells, 40)] * 2}))
        if work.reports:
            from ghostfem.studies.charts import paper_pictures

            for name, table in tables.items():
                work.folder.write(f"{name}.csv", table.to_csv())
            for name, content in paper_pictures(tables, solutions, quick=quick):
                work.folder.write(f"{name}.png", content)
    return tables


def _variant(base: Case, epsilon: float, offset: float) -> Case:
    return base.with_changes({"physics.epsilon": epsilon, "parameters.offset": offset})


def _ladders(base: Case, epsilons: tuple[float, ...], steps: tuple[int, ...]) -> list[tuple[Row, Task]]:
    methods = [*product(TABLEAUX, ("species", "cq")), ("split", "species"), ("positive", "species")]
    ladders = []
    for (data, changes), (scheme, formulation), epsilon in product(DATA.items(), methods, epsilons):
        if data != "clipped" or scheme in TABLEAUX:  # the others have no mobility to clip
            case = base.with_changes(
                changes | {"physics.epsilon": epsilon, "method.scheme": scheme, "method.formulation": formulation}
            )
            labels = {"data": data, "scheme": scheme, "formulation": formulation, "epsilon": epsilon}
            ladders.append((labels, Task(experiments.richardson_ladder, case, (steps,))))
    return ladders


def _error(samples: Any, truth: Any) -> float | None:
    """The largest error at the sample points, relative to that species' largest value there."""
    if samples is None:
        return None
    return float((np.abs(np.subtract(samples, truth)).max(axis=1) / np.max(truth, axis=1)).max())


def _time_orders(work: Sweep, ladders: list[tuple[Row, Task]], truths: dict[float, Any]) -> Table:
    rows = []
    for (labels, _), ladder in zip(ladders, work.outcomes([task for _, task in ladders]), strict=True):
        rows += [labels | row for row in ladder]
    species_runs = {
        (r["data"], r["scheme"], r["epsilon"], r["dt"]): r["samples"] for r in rows if r["formulation"] == "species"
    }
    for row in rows:
        samples, twin = row.pop("samples"), species_runs[row["data"], row["scheme"], row["epsilon"], row["dt"]]
        row["error"] = None if row["data"] == "well prepared" else _error(samples, truths[row["epsilon"]])
        row["from_species"] = _error(samples, twin) if twin and row["formulation"] == "cq" else None
    return Table("Richardson orders in time at t = 0.1", rows)


def _order_summary(orders: Table) -> Table:
    lines: dict[tuple[str, ...], Row] = {}
    labels = ("data", "scheme", "formulation", "epsilon")
    for *method, epsilon in dict.fromkeys(tuple(row[label] for label in labels) for row in orders.rows):
        ladder = orders.where(**dict(zip(labels, (*method, epsilon), strict=True)))
        order, statuses = ladder.rows[-2]["order"], ladder.column("status")
        if order is None:
            entry = "diverged" if "diverged" in statuses else "-"
        else:
            entry = f"{order:.2f}" + "*" * (set(statuses) != {"ok"})
        lines.setdefault(tuple(method), dict(zip(labels, method, strict=False)))[f"{epsilon:.0e}"] = entry
    return Table(
        "Order from the three shortest steps, by eps (*: some run undershot, diverged or fell back on first order)",
        list(lines.values()),
    )


def _cost(work: Sweep, base: Case) -> Table:
    labels = [{"formulation": f, "epsilon": eps} for eps in (1e-4, 1e-9) for f in ("species", "cq")]
    fixed = base.with_changes({"method.scheme": "I2", "time.step": 0.01})
    cases = [
        fixed.with_changes({"method.formulation": at["formulation"], "physics.epsilon": at["epsilon"]}) for at in labels
    ]
    costs = work.outcomes([Task(experiments.step_cost, case) for case in cases], alone=True)
    return Table("Cost of an I2 step, dt = 0.01, clipped", [at | cost for at, cost in zip(labels, costs, strict=True)])


def _neutrality(work: Sweep, base: Case, solutions: list[Any]) -> dict[str, Table]:
    printed = {
        (run, mobility): _variant(base, *run).with_changes(
            {"method.scheme": "I2", "method.mobility": mobility, "time.step": 1e-2 if run[0] > 1e-11 else 1e-3}
        )
        for run in NEUTRALITY_RUNS
        for mobility in ("raw", "clipped")
    }
    outcomes = dict(zip(printed, work.outcomes([Task(experiments.outcome, c) for c in printed.values()]), strict=True))
    curves, summary = [], []
    for run, solution in zip(NEUTRALITY_RUNS, solutions, strict=True):
        labels, left = {"epsilon": run[0], "offset": run[1]}, experiments.charge_left(solution)
        curves += [
            labels | {"t": float(t), "charge_left": share} for t, share in zip(solution.times, left, strict=True)
        ]
        falling = np.minimum.accumulate(np.maximum(left[1:], 1e-300))
        row: Row = labels | {
            f"t_to_{share:.0%}": float(np.exp(np.interp(-np.log(share), -np.log(falling), np.log(solution.times[1:]))))
            for share in (0.1, 0.01)
        }
        for mobility in ("raw", "clipped"):
            found = outcomes[run, mobility]
            row |= {
                f"I2_{mobility}": found["status"],
                f"{mobility}_error": _error(found["samples"], experiments.samples_of(solution, 0.1)),
            }
        summary.append(row)
    return {
        "neutrality": Table("The charge's L2 norm over its first value", curves),
        "neutrality-summary": Table("When the charge has fallen, and how I2 fares at the paper's steps", summary),
    }


def _profiles(solutions: list[Any]) -> Table:
    y, rows = np.linspace(0, 1, 201), []
    for (epsilon, offset), solution in zip(NEUTRALITY_RUNS, solutions, strict=True):
        for t in PROFILE_TIMES if epsilon == 1e-11 else ():
            values = np.transpose(
                [y, *(solution.sample(name, np.c_[0 * y + 0.5, y], t) for name in ("cation", "anion"))]
            )
            rows += [{"offset": offset, "t": t, "y": at, "cation": c, "anion": a} for at, c, a in values.tolist()]
    return Table("Concentrations along x = 0.5, at eps = 1e-11", rows)


def _conditioning(work: Sweep, base: Case) -> Table:
    tasks = [Task(experiments.condition_numbers, experiments.behind_a_diagonal(base, size)) for size in _CUT_SIZES]
    rows = [{"cut_size": size} | numbers for size, numbers in zip(_CUT_SIZES, work.outcomes(tasks), strict=True)]
    return Table(
        f"Condition number of B + h L on {base.domain.counts[0]} cells a side, against distance to the wall / h", rows
    )
