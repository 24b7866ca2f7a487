"""Multigrid against the direct solver, through whole runs. Work is counted in iterations, never in seconds."""

import pytest
from exact import gap, hole, salt

import ghostfem as gf
from ghostfem.linalg import compiled, multigrid
from ghostfem.runs.solve import solve_unchecked

BUMP = "1e-3 + exp(-((x - 0.3)^2 + (y - 0.25)^2) / 0.02)"


def stepped(epsilon=1e-6, scheme="I2", solver="multigrid", **domain):
    domain = {"cells": (48, 48), **hole(0.13, (0.6, 0.6)), **domain}
    return salt(BUMP, epsilon=epsilon, domain=domain, end=2e-3, step=1e-3, scheme=scheme, linear_solver=solver)


def iterations(solution):
    return solution.summary["linear_iterations"] / solution.summary["linear_solves"]


@pytest.mark.parametrize("cells", [48, 160])
@pytest.mark.parametrize("epsilon", [1e-1, 1e-6, 1e-13, 0])
def test_iterations_depend_on_neither_size_nor_epsilon(epsilon, cells):
    assert 2 < iterations(solve_unchecked(stepped(epsilon, cells=(cells, cells)))) < 13


@pytest.mark.slow_unless(scheme=["positive"])
@pytest.mark.parametrize("scheme", ["I2", "positive"])
@pytest.mark.parametrize(
    "domain",
    [
        {"cells": (53, 37)},
        {"cells": (301, 17), "x": (0, 20)},
        {"cells": (24, 120)},
        {"cells": (60, 40), "grading": {"left": 1e-5, "top": 1e-3}},
    ],
    ids=["prime", "long", "stretched", "graded"],
)
def test_multigrid_gives_the_direct_solvers_answer(scheme, domain):
    iterative, direct = (solve_unchecked(stepped(1e-4, scheme, solver, **domain)) for solver in ("multigrid", "direct"))
    assert gap(iterative, direct) < 1e-8
    assert 1.5 < iterations(iterative) < 16
    assert iterative.summary["mass_drift"] < 1e-13
    # With exact solves, the discretisation must conserve mass by itself.
    assert direct.summary["largest_repair"] < 1e-11


def test_multigrid_resolves_a_double_layer_on_a_graded_grid():
    changes = {"domain.cells": [100, 24], "boundary.left.potential": "0.15 + 0.05 * cos(pi * y / 40e-9)"}
    iterative, direct = (
        solve_unchecked(gf.load_case("double-layer", changes | {"method.linear_solver": name}))
        for name in ("auto", "direct")
    )
    assert gap(iterative, direct, ["Cl-", "potential"]) < 1e-6
    assert iterative.summary["linear_fallbacks"] == 0
    assert iterations(iterative) < 8


def test_threads_leave_the_answer_alone(monkeypatch):
    case = stepped(scheme="positive")
    alone = solve_unchecked(case)
    monkeypatch.setenv("GHOSTFEM_THREADS", "3")
    monkeypatch.setattr(compiled, "_NODES_A_STRIP", 100)
    shared = solve_unchecked(case)
    assert 0 < gap(shared, alone) < 1e-9
    assert gap(solve_unchecked(case), shared) == 0
    assert iterations(shared) < iterations(alone) + 1


def test_auto_falls_back_when_multigrid_stalls(monkeypatch):
    expected = solve_unchecked(stepped(solver="direct"))
    monkeypatch.setattr(multigrid, "_RESTART", 1)
    monkeypatch.setattr(multigrid, "_MOST_RESTARTS", 1)
    solution = solve_unchecked(stepped(solver="auto"))
    assert solution.summary["linear_fallbacks"] == 5  # four stages, and the saved potential
    assert gap(solution, expected) < 1e-10
    with pytest.raises(gf.SolveError, match="multigrid stalled"):
        solve_unchecked(stepped(solver="multigrid"))
