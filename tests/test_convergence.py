"""Orders in space and time against exact solutions. Each test bounds the slope and the error."""

from itertools import pairwise

import numpy as np
import pytest
from exact import AMBIPOLAR, disc_mode, gap, hole, l2_error, manufactured, order, salt

import ghostfem as gf
from ghostfem.galerkin.space import Space
from ghostfem.galerkin.stencils import to_sparse
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.runs.solve import solve_unchecked
from ghostfem.studies.comparison import compare

MODE = "1 + 0.5 * cos(pi * x) * cos(pi * y)"


@pytest.mark.slow_unless(center=[(0.53, 0.46)])
@pytest.mark.parametrize("scheme", ["I2", "positive"])
@pytest.mark.parametrize("center", [(0.53, 0.46), (0.487, 0.521)])
def test_second_order_in_an_off_centre_disc(scheme, center):
    domain, concentration = disc_mode(center)
    sizes, errors = np.array([20, 40, 80]), []
    for cells in sizes:
        case = salt(
            concentration, epsilon=1e-11, cells=cells, domain=domain, end=0.01, step=0.02 / cells, scheme=scheme
        )
        solution = solve_unchecked(case)
        potential = l2_error(
            solution, "potential", lambda *at: -0.5 * np.log(concentration(*at)), up_to_a_constant=True
        )
        errors.append([l2_error(solution, "cation", concentration), potential])
    for column in np.transpose(errors):
        assert 1.97 < order(1 / sizes, column) < 2.01
        assert column[-1] < 4e-4


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["I2", "positive"])
@pytest.mark.parametrize(
    ("electrical", "ionic"),
    [(electrical, ionic) for electrical in ("potential", "stern") for ionic in ("reservoir", "flux", "mixed")]
    + [("surface_charge", "reservoir"), ("surface_charge", "flux")],
)
def test_three_ions_with_each_condition_on_a_cut_circle(scheme, electrical, ionic):
    sizes, errors = np.array([16, 32, 64]), []
    if scheme == "positive" and electrical != "potential" and ionic != "flux":
        sizes = np.array([24, 48, 96])  # on 16 cells the first ion's error is a fifth below its trend
    for cells in sizes:
        case, exact = manufactured(electrical, ionic, scheme=scheme, cells=cells, steps=cells // 4)
        solution = solve_unchecked(case)
        errors.append([l2_error(solution, name, field) for name, field in exact.items()])
        assert solution.summary["mass_drift"] < 1e-12
    for column in np.transpose(errors):
        assert 1.92 < order(1 / sizes, column) < 2.08
        assert column[-1] < 2.5e-4


def time_errors(cases):
    """Each solution's L2 distance from the next, finer one: the largest over the species and the potential."""
    solutions = [solve_unchecked(case) for case in cases]
    return [max(difference.l2 for difference in compare(*pair, last_only=True)) for pair in pairwise(solutions)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "conditions"),
    [
        ("I2", ("stern", "flux")),
        ("positive", ("potential", "reservoir")),
        ("I2", ("potential", "reservoir")),
        ("positive", ("stern", "flux")),
    ],
    ids=str,
)
def test_time_dependent_walls_keep_second_order(scheme, conditions):
    steps = np.array([20, 40, 80])
    errors = time_errors(manufactured(*conditions, scheme=scheme, cells=10, steps=n, end=0.4)[0] for n in steps)
    assert 1.87 < order(1 / steps[:-1], errors) < 1.97
    assert errors[-1] < 1e-4


@pytest.mark.slow_unless(epsilon=[1e-11])
@pytest.mark.parametrize("epsilon", [1e-2, 1e-6, 1e-11, 0])
@pytest.mark.parametrize(
    ("scheme", "least", "most"), [("I2", 1.9, 2.03), ("I4", 1.98, 2.03), ("I6", 2.93, 3), ("positive", 1.99, 2.03)]
)
def test_time_order_at_any_epsilon(scheme, least, most, epsilon):
    steps = np.array([20, 40, 80])
    errors = time_errors(salt(MODE, epsilon=epsilon, cells=10, end=0.1, step=0.1 / n, scheme=scheme) for n in steps)
    assert least < order(1 / steps[:-1], errors) < most
    assert errors[-1] < (2.5e-6 if scheme == "I6" else 1e-4)


@pytest.mark.parametrize("formulation", ["species", "cq"])
@pytest.mark.parametrize("scheme", gf.TABLEAUX)
def test_at_epsilon_zero_each_scheme_is_its_heat_equation(scheme, formulation):
    case = salt(
        MODE, epsilon=0, cells=12, domain=hole(0.21), end=0.03, step=0.01, scheme=scheme, formulation=formulation
    )
    cut = CutGrid.of(case)
    active, (x, y) = cut.active, cut.grid.points.T
    mass, stiffness = (to_sparse(s)[active][:, active].toarray() for s in (Space(cut).mass(), Space(cut).stiffness()))
    z = -0.01 * AMBIPOLAR * np.linalg.solve(mass, stiffness)
    c, a = (1 + 0.5 * np.cos(np.pi * x) * np.cos(np.pi * y))[cut.active], np.array(case.tableau.implicit)
    for _ in range(3):
        slopes = np.linalg.solve(np.eye(len(a) * len(c)) - np.kron(a, z), np.tile(z @ c, len(a))).reshape(len(a), -1)
        c = c + case.tableau.weights @ slopes
    found = solve_unchecked(case.with_changes({"method.linear_solver": "direct"})).sample(
        "anion", np.c_[x[cut.liquid], y[cut.liquid]]
    )
    # I3 also uses the initial potential, which is found by a very short step.
    assert found == pytest.approx(c[cut.liquid[cut.active]], abs=1e-9 if scheme == "I3" else 1e-12)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-11, 0])
@pytest.mark.parametrize("scheme", gf.TABLEAUX)
def test_the_formulations_agree(scheme, epsilon):
    one, other = (
        solve_unchecked(
            salt(MODE, epsilon=epsilon, cells=24, domain=hole(), end=0.02, step=0.005, scheme=scheme, formulation=f)
        )
        for f in ("species", "cq")
    )
    assert gap(one, other) < 1e-8
    assert max(one.summary["mass_drift"], other.summary["mass_drift"]) < 1e-11


@pytest.mark.slow_unless(scheme=["I2", "positive"])
@pytest.mark.parametrize("scheme", [*gf.TABLEAUX, "split", "positive"])
def test_every_scheme_adapts_its_steps_to_the_same_answer(scheme):
    case = salt(MODE, "1 + 0.3 * cos(pi * x)", epsilon=0.05, cells=12, scheme=scheme)
    case = case.with_changes({"time.tolerance": 2e-4 if scheme != "split" else 2e-5, "output.times": [0.0123]})
    solution = solve_unchecked(case)
    fine = solve_unchecked(
        case.with_changes({"time.step": 5e-4, "method.scheme": "positive" if scheme == "positive" else "I6"})
    )
    assert gap(solution, fine) < 1e-3
    assert gap(solution, fine, ["potential"]) < 2e-2
    assert solution.times.tolist() == [0, 0.0123, 0.05]
    assert solution.summary["steps"] < 300


@pytest.mark.slow
def test_a_tenth_of_the_tolerance_leaves_an_eighth_of_the_error():
    case = gf.load_case("bubble", {"domain.cells": [24, 24], "physics.epsilon": 1e-9, "output.times": []})
    *solutions, fine = (solve_unchecked(case.with_changes({"time.tolerance": tol})) for tol in (1e-2, 1e-3, 1e-4, 5e-6))
    errors = [gap(solution, fine) for solution in solutions]
    assert errors[0] > 6 * errors[1] > 48 * errors[2]
    assert errors[1] < 1.5e-4
