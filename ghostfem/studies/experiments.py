"""The measurements of the paper's study. Each returns what JSON can hold, so that it can be kept."""

from typing import Any

import numpy as np

from ghostfem.case.model import Case
from ghostfem.galerkin.space import Space
from ghostfem.galerkin.stencils import to_sparse
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.results.solution import Solution
from ghostfem.runs.solve import solve_unchecked as solve
from ghostfem.studies.convergence import order_rows, status_of, with_steps
from ghostfem.studies.sweep import try_to_solve
from ghostfem.studies.table import Row

SAMPLE_POINTS = [[0.5, 0.2], [0.3, 0.1], [0.7, 0.3], [0.5, 0.7], [0.9, 0.9]]


def richardson_ladder(case: Case, steps: tuple[int, ...]) -> list[Row]:
    """Order rows, each with its run's concentrations at the sample points."""
    runs = [try_to_solve(with_steps(case, count)) for count in steps]
    rows = order_rows("dt", [case.time.final / count for count in steps], runs, [*runs[1:], None])
    return [row | {"samples": run and samples_of(run)} for row, run in zip(rows, runs, strict=True)]


def samples_of(solution: Solution, t: float | None = None) -> list[list[float]]:
    return [solution.sample(name, SAMPLE_POINTS, t).tolist() for name in solution.case.species]


def settled_samples(case: Case) -> list[list[float]]:
    return samples_of(solve(case))


def outcome(case: Case) -> Row:
    run = try_to_solve(case)
    return {"status": status_of(run), "samples": run and samples_of(run)}


def step_cost(case: Case) -> Row:
    solve(case.with_changes({"time.end": case.time.step}))  # so that nothing compiles on the clock
    summary = min((solve(case).summary for _ in range(3)), key=lambda summary: summary["seconds"]["stepping"])
    return {
        "seconds_a_step": summary["seconds"]["stepping"] / summary["steps"],
        "cycles_a_stage": summary["linear_iterations"] / summary["linear_solves"],
    }


def charge_left(solution: Solution) -> list[float]:
    """At each saved time, the L2 norm of the charge density over that at the start."""
    points, weights = solution.mesh.quadrature()
    at_points = solution.mesh.interpolation(points)[0]
    norms = np.sqrt([weights @ (at_points @ solution.field("charge_density", t)) ** 2 for t in solution.times])
    return (norms / norms[0]).tolist()


def behind_a_diagonal(case: Case, cut_size: float) -> Case:
    """The case in the liquid behind a diagonal wall, which passes its nearest nodes at this share of a cell."""
    wall = f"(x + y - 1) / sqrt(2) - {cut_size / case.domain.counts[0]!r}"
    changes: dict[str, Any] = {"domain.holes": {}, "domain.container": {"shape": "formula", "level_set": wall}}
    return case.with_changes(changes | {"output": None})


def condition_numbers(case: Case) -> Row:
    """Of B + h L, the matrix of a diffusion step with dt = h."""
    numbers = {}
    for name, snap in (("snapped", True), ("not_snapped", False)):
        space = Space(CutGrid.of(case, snap=snap))
        active = space.cut.active
        matrix = to_sparse(space.mass() + space.stiffness() / case.domain.counts[0])[active][:, active]
        numbers[name] = float(np.linalg.cond(matrix.toarray()))
    return numbers
