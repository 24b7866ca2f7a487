"""The default scheme on data that break the others."""

import numpy as np
import pytest
from exact import gap, l2_error, order, salt
from hypothesis import given, settings
from hypothesis import strategies as st

import ghostfem as gf
from ghostfem.analyses import stage
from ghostfem.runs.solve import solve_unchecked
from ghostfem.simulation import Simulation, grid_for, numerics
from ghostfem.studies import compare

# At t = 0.1, in units of 1e-6, from an independent implementation; good to about 0.5%.
PAPER_PROBES = {
    1e-4: ([4.175, 4.675, 3.561, 2.429, 1.742], [7.072, 5.259, 6.496, 1.380, 0.5210]),
    1e-9: ([3.495, 3.451, 3.368, 3.010, 2.927], [7.285, 6.660, 5.654, 1.294, 0.3133]),
    1e-11: ([3.503, 3.448, 3.379, 3.011, 2.924], [7.046, 6.418, 5.616, 1.375, 0.3773]),
}


def assert_physical(case, most_stages):
    """Every unknown of every step is looked at, ghost nodes too."""
    with numerics():
        run = Simulation(case, grid_for(case)).run
        energy = []
        for step in run:
            assert run.state.densities.min() >= 0
            energy.append(step.row["energy"])
    summary = run.summary("completed")
    assert summary["mass_drift"] < 1e-11
    stages = summary["steps"] * (1 if case.time.adaptive else 2)
    assert stages <= most_stages
    return summary, np.array(energy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "epsilon", "accuracy"),
    [
        ("I2", 1e-4, 1e-3),
        ("I2", 1e-9, 3e-3),
        ("positive", 1e-4, 1.1e-3),
        ("positive", 1e-9, 1e-3),
        ("positive", 1e-11, 8e-3),
    ],
)
def test_the_papers_case_meets_the_known_probes(scheme, epsilon, accuracy):
    solution = solve_unchecked(gf.load_case("bubble", {"physics.epsilon": epsilon, "method.scheme": scheme}))
    for name, known in zip(("cation", "anion"), PAPER_PROBES[epsilon], strict=True):
        assert solution.probes[name][-5:] * 1e6 == pytest.approx(known, rel=accuracy)
    assert solution.summary["mass_drift"] < 1e-11
    assert solution.summary["linear_fallbacks"] == 0
    assert ["net charge" in warning for warning in solution.warnings] == [True]


def largest_l2(one, other):
    return max(difference.l2 for difference in compare(one, other))


@pytest.mark.exhaustive
def test_the_colliding_clouds_converge():
    coarse, medium, fine = (solve_unchecked(gf.load_case("bubble", {"domain.cells": [n, n]})) for n in (100, 200, 400))
    assert largest_l2(coarse, fine) < 0.025
    assert largest_l2(medium, fine) < 0.006


@pytest.mark.slow
def test_a_drifting_cloud_is_second_order_far_above_a_peclet_number_of_two():
    """A tracer in a uniform field of 4000 thermal volts is a Gaussian that moves and spreads."""

    def cloud(x, t):
        spread = 0.004 + 4 * t
        return np.sqrt(0.004 / spread) * np.exp(-((x - 0.3 - 4000 * t) ** 2) / spread)

    sizes, errors = np.array([100, 200, 400]), []
    for cells in sizes:
        case = gf.Case(
            domain={"cells": [cells]},
            physics={"epsilon": 1e6},
            species={"ion": {"valence": 1, "diffusivity": 1, "initial": cloud}},
            boundary={"left": {"potential": 4000}, "right": {"potential": 0}},
            time={"end": 1e-4, "step": 1e-4 / cells},
        )
        solution = solve_unchecked(case)
        assert solution.summary["min_concentration"] >= 0
        errors.append(l2_error(solution, "ion", cloud))
    assert 2 < order(1 / sizes, errors) < 2.6
    assert errors[-1] < 6e-4


OVERSHOOTS = pytest.param(
    40, 1e-16, 0.15, marks=pytest.mark.xfail(reason="one step of a high order raises the free energy by 3e-7 of it")
)
EVERY_PAPER_CASE = [
    pytest.param(100, 10.0**-power, offset, marks=() if offset == 0.05 else pytest.mark.exhaustive)
    for power in range(2, 17, 2)
    for offset in (0.05, 0.1, 0.15)
]


@pytest.mark.slow_unless(cells=[40], epsilon=[1e-8])
@pytest.mark.parametrize(("cells", "epsilon", "offset"), [(40, 1e-8, 0.05), OVERSHOOTS, *EVERY_PAPER_CASE])
def test_the_papers_case_stays_physical(cells, epsilon, offset):
    case = gf.load_case(
        "bubble", {"domain.cells": [cells] * 2, "physics.epsilon": epsilon, "parameters.offset": offset}
    )
    summary, energy = assert_physical(case, most_stages=480 if cells == 100 else 330)
    assert np.diff(energy).max() <= 1e-14 * abs(energy[-1])
    assert summary["largest_repair"] < 1e-6  # a thousandth of the time tolerance: nothing real was clipped


@pytest.mark.slow
def test_charged_data_at_epsilon_zero_give_the_limit():
    case = gf.load_case("bubble", {"domain.cells": [24, 24], "output.times": []})
    limit, small = (gf.solve(case.with_changes({"physics.epsilon": epsilon})) for epsilon in (0, 1e-15))
    assert gap(limit, small, ["cation", "anion", "potential"]) < 1e-3
    assert any("disregard the potential" in warning for warning in limit.warnings)


@pytest.mark.slow
def test_fixed_steps_stay_positive_and_say_when_they_lose_order():
    case = gf.load_case("bubble", {"domain.cells": [32, 32], "time.step": 0.01, "output.times": []})
    summary, _ = assert_physical(case, most_stages=120)
    assert summary["first_order_steps"] > 0
    assert any("taken at first order" in warning for warning in summary["warnings"])
    assert any("within the first step" in warning for warning in summary["warnings"])


def test_a_fixed_step_divides_itself_and_returns_to_its_multiples(monkeypatch):
    monkeypatch.setattr(stage, "OPTIONS", stage.StageOptions(most_iterations=4))
    changes = {"time.end": 4e-4, "time.step": 1e-4, "domain.cells": [60, 1]}
    solution = gf.solve(gf.load_case("double-layer", changes))
    assert solution.summary["rejected_steps"] > 0
    assert all(np.isclose(solution.history["t"], k * 1e-4, rtol=1e-12, atol=0).any() for k in range(5))
    assert solution.summary["min_concentration"] >= 0


def test_a_sink_that_takes_too_much_fails_with_the_reason():
    case = salt(1, epsilon=1e-2, cells=4, end=2).with_changes({f"species.{n}.source": -1 for n in ("cation", "anion")})
    with pytest.raises(gf.SolveError, match=r"turn negative.*sink") as failure:
        gf.solve(case)
    assert failure.value.solution.times[-1] == pytest.approx(1, abs=1e-3)


def test_an_outflow_above_the_limiting_current_fails_at_sands_time():
    case = salt(1, epsilon=1, domain={"cells": (200, 1)}, end=1).with_changes(
        {"species": {"solute": {"valence": 0, "diffusivity": 1, "initial": 1}}, "boundary.left.flux.solute": -5}
    )
    with pytest.raises(gf.SolveError, match="turn negative") as failure:
        gf.solve(case)
    assert failure.value.solution.times[-1] == pytest.approx(np.pi / (4 * 5**2), rel=5e-3)
    assert failure.value.solution.summary["steps"] < 200


place = st.floats(0.1, 0.9).map(lambda v: round(v, 3))
initial_data = st.one_of(
    st.builds("where(x < {}, 1, {})".format, place, st.sampled_from([0, 1e-12, 1e-3])),
    st.builds("where(hypot(x - {}, y - {}) < 0.25, 1, 0)".format, place, place),
    st.builds("exp(-((x - {})^2 + (y - {})^2) / 0.01)".format, place, place),
    st.sampled_from(["10^(-12 * y)", "1e-12", "1", "0"]),
)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    cation=initial_data,
    anion=st.none() | initial_data,
    epsilon=st.sampled_from([1, 1e-3, 1e-6, 1e-9, 1e-13, 0]),
    diffusivities=st.tuples(*[st.sampled_from([0.01, 0.3, 1, 20])] * 2),
    holes=st.lists(st.builds(gf.Circle, center=st.tuples(place, place), radius=st.floats(0.05, 0.3)), max_size=2),
    cells=st.tuples(st.integers(6, 26), st.integers(6, 26)),
)
def test_no_data_give_a_negative_value_lost_mass_or_a_crash(cation, anion, epsilon, diffusivities, holes, cells):
    domain = {"cells": cells, "holes": {f"h{i}": shape for i, shape in enumerate(holes)}}
    changes = {f"species.{name}.diffusivity": d for name, d in zip(("cation", "anion"), diffusivities, strict=True)}
    case = salt(cation, anion, epsilon=epsilon, domain=domain).with_changes(changes | {"time.tolerance": 1e-2})
    assert_physical(case, most_stages=600)
