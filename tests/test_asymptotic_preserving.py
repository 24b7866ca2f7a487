"""One suite for both solvers: what holds at a fixed step as the Debye length goes to zero."""

import numpy as np
import pytest
from exact import disc_mode, gap, hole, l2_error, order, salt

from ghostfem.studies.convergence import distance
from ghostfem.studies.sweep import try_to_solve

MODE = "1 + 0.5 * cos(pi * x) * cos(pi * y)"
FENICSX = pytest.mark.reference
SOLVERS = pytest.mark.parametrize("solver", ["ghostfem", pytest.param("fenicsx", marks=FENICSX)])
METHODS = pytest.mark.parametrize(
    ("solver", "method"),
    [
        pytest.param(solver, method, id="-".join([solver, *method.values()]), marks=[FENICSX] * (solver == "fenicsx"))
        for solver in ("ghostfem", "fenicsx")
        for method in [{"scheme": "I2", "formulation": f} for f in ("cq", "species")] + [{"scheme": "positive"}]
    ],
)


def run(solver, epsilon, anion=None, step=0.01, **method):
    return try_to_solve(salt(MODE, anion, epsilon=epsilon, domain=hole(), step=step, **method), solver)


@METHODS
def test_stable_at_one_step_and_tending_to_the_limit_at_the_rate_epsilon(solver, method):
    epsilons = [1e-2, 1e-4, 1e-5, 1e-6, 1e-7, 1e-11]
    *runs, limit = (run(solver, epsilon, **method) for epsilon in [*epsilons, 0])
    for solution in [*runs, limit]:
        assert 0.7 < solution.field("cation").min() < solution.field("cation").max() < 1.3
        assert solution.summary["mass_drift"] < 1e-11
        assert solution.summary["steps"] == 5
    gaps = [gap(solution, limit) for solution in runs]
    assert order(epsilons[1:-1], gaps[1:-1]) == pytest.approx(1, abs=0.02)
    assert gaps[3] < 1e-5
    assert gaps[-1] < 1e-9


@METHODS
@pytest.mark.parametrize("epsilon", [1e-11, 0])
def test_the_limit_is_ambipolar_diffusion(solver, method, epsilon):
    domain, exact = disc_mode((0.53, 0.46))
    solution = try_to_solve(
        salt(exact, epsilon=epsilon, cells=32, domain=domain, end=0.01, step=1e-3, **method), solver
    )
    assert max(l2_error(solution, name, exact) for name in ("cation", "anion")) < 2e-3
    assert l2_error(solution, "potential", lambda *at: -0.5 * np.log(exact(*at)), up_to_a_constant=True) < 1e-3


@pytest.mark.slow_unless(epsilon=[1e-11])
@METHODS
@pytest.mark.parametrize("epsilon", [1e-11, 0])
def test_the_time_order_is_kept_in_the_limit(solver, method, epsilon):
    coarse, middle, fine = (run(solver, epsilon, step=0.05 / steps, **method) for steps in (10, 20, 40))
    assert 1.9 < np.log2(distance(coarse, middle) / distance(middle, fine)) < 2.2
    assert distance(middle, fine) < 1e-5


@METHODS
@pytest.mark.parametrize("epsilon", [1e-6, 1e-11, 0])
def test_charged_data_relax_to_neutrality(solver, method, epsilon):
    solution = run(solver, epsilon, anion=1, **method)
    first, last = (np.abs(solution.field("charge_density", t)).max() for t in (0, 0.05))
    assert first > 0.45
    assert last < 100 * epsilon + 1e-8
    assert 0.8 < solution.field("anion").min() < solution.field("anion").max() < 1.2


def adsorbing(epsilon, reactions):
    species = {"A*": {"valence": -1}} | ({"C*": {"valence": 1}} if len(reactions) > 1 else {})
    wall = {"double_layer": "thin", "species": species, "reactions": reactions}
    return try_to_solve(
        salt(MODE, epsilon=epsilon, domain=hole(), step=0.01).with_changes({"boundary.hole": wall}), "ghostfem"
    )


ANION, CATION = {"equation": "anion <=> A*", "backward": 10}, {"equation": "cation <=> C*", "backward": 10}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reactions", "rate", "bound"),
    [
        ({"a": ANION | {"forward": 3}, "c": CATION | {"forward": 1}}, 1 / 2, 4e-7),
        ({"a": {"equation": "anion <=> A*", "equilibrium": 1}}, 1 / 3, 3e-4),
    ],
    ids=["both ions", "one ion"],
)
def test_adsorbing_ions_tend_to_the_limit_at_no_growing_cost(reactions, rate, bound):
    """A layer holds ions in proportion to the Debye length. An ion that adsorbs alone is repelled by its own charge:
    by Grahame's equation, its amount goes as the cube root of epsilon.
    """
    epsilons = [1e-8, 1e-10, 1e-12]
    *runs, limit = (adsorbing(epsilon, reactions) for epsilon in [*epsilons, 0])
    gaps = [gap(solution, limit) for solution in runs]
    assert order(epsilons, gaps) == pytest.approx(rate, abs=0.01)
    assert gaps[-1] < bound
    for solution in [*runs, limit]:
        assert solution.summary["steps"] == 5
        assert solution.summary["newton_iterations"] < 2 * runs[0].summary["newton_iterations"]
        assert solution.summary["mass_drift"] < 1e-13


@SOLVERS
def test_split_fails_at_the_same_step(solver):
    # Where the step resolves the charge's relaxation it works, to the first order of its lagged potential.
    assert gap(run(solver, 1, scheme="split"), run(solver, 1, scheme="I2")) < 0.02
    for epsilon in (1e-4, 1e-6, 1e-11):
        failed = run(solver, epsilon, scheme="split")
        assert failed is None or gap(failed, run(solver, epsilon, scheme="I2")) > 0.5
