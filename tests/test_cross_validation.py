"""ghost-FEM against the FEniCSx reference, which runs on two MPI ranks."""

import re
from pathlib import Path

import numpy as np
import pytest
from exact import hole, order, salt

import ghostfem as gf
from fenicsx_reference.settings import Settings, check_supported
from ghostfem.case.files import shipped_cases
from ghostfem.case.motion import keys_of_motion
from ghostfem.runs.solve import solve_unchecked
from ghostfem.studies import compare, crosscheck, reference_program
from ghostfem.studies.agreement import differences
from ghostfem.studies.sweep import try_to_solve

# A large hole with a cloud against it, so that a wrong wall shows.
CLOUD = "0.2 + exp(-((x - 0.5)^2 + (y - 0.2)^2) / 0.04)"
SIZES = np.array([12, 24, 48, 96])
RESERVOIR = {"potential": 0, "concentration": "initial"}


def near_the_hole(cells, epsilon=1e-6, formulation="cq"):
    domain = hole(0.23, (0.52, 0.49))
    return salt(
        CLOUD, epsilon=epsilon, cells=cells, domain=domain, end=0.02, step=0.005, scheme="I2", formulation=formulation
    )


def on_two_ranks(case, folder, **options):
    outcome = crosscheck.crosscheck(case, folder, ranks=2, force=True, plots=False, **options)
    runs = outcome.reference.runs if case.sweep else [outcome.reference]
    assert {run.summary["ranks"] for run in runs} == {2}
    return outcome


def largest_difference(case, reference):
    return max(difference.l2 for difference in differences(gf.solve(case), reference))


def assert_converging(pairs):
    differences = [max(d.l2 for d in compare(*pair, last_only=True) if d.field != "potential") for pair in pairs]
    assert 1.95 < order(1 / SIZES, differences) < 2.02
    assert differences[-1] < 1e-4


@pytest.mark.reference
@pytest.mark.slow_unless(epsilon=[1e-11], formulation=["cq"])
@pytest.mark.parametrize("formulation", ["cq", "species"])
@pytest.mark.parametrize("epsilon", [1e-11, 1e-6, 1e-2])
def test_the_difference_falls_at_second_order(tmp_path, epsilon, formulation):
    *coarse, finest = (near_the_hole(cells, epsilon, formulation) for cells in SIZES)
    outcome = on_two_ranks(finest, tmp_path)
    assert_converging(
        [
            *((solve_unchecked(case), try_to_solve(case, "fenicsx")) for case in coarse),
            (outcome.ghost, outcome.reference),
        ]
    )
    assert outcome.differences[-1].l2 < 1e-3


@pytest.fixture(scope="module")
def references():
    return [try_to_solve(near_the_hole(cells), "fenicsx") for cells in SIZES]


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize(
    "slip", [{"species.anion.diffusivity": 0.51}, {"domain.holes.hole.radius": 0.23 * 1.02}], ids=str
)
def test_a_two_percent_slip_on_one_side_fails_that_check(references, slip):
    with pytest.raises(AssertionError):
        assert_converging([(solve_unchecked(reference.case.with_changes(slip)), reference) for reference in references])


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize(
    ("scheme", "epsilon", "accuracy", "cells"),
    [("I2", 1e-4, 5e-3, 32), pytest.param("positive", 1e-9, 1e-2, 32, marks=pytest.mark.exhaustive)]
    + [("I2", 1e-4, 1.5e-4, 100), ("I2", 1e-9, 2.5e-4, 100)]
    + [pytest.param("positive", *run, 100, marks=pytest.mark.exhaustive) for run in [(1e-9, 1e-3), (1e-11, 5e-3)]],
)
def test_the_papers_case_agrees_at_its_end(tmp_path, scheme, epsilon, accuracy, cells):
    changes = {"method.scheme": scheme, "physics.epsilon": epsilon, "domain.cells": [cells] * 2, "output.times": []}
    outcome = on_two_ranks(gf.load_case("bubble", changes), tmp_path)
    assert max(difference.l2 for difference in outcome.differences if difference.t == 0.1) < accuracy


PAGE = (Path(__file__).parent.parent / "docs/reference-solver.md").read_text("utf-8")
PRINTED = {name: float(percent) / 100 for name, percent in re.findall(r"(?m)^\| `([\w-]+)` \| ([0-9.]+)%", PAGE)}
IN_CI = ("conical-pore", "diode", "double-layer", "randles", "dynamic-tension", "perovskite", "nanopore-flow")


@pytest.mark.reference
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name in IN_CI else pytest.mark.exhaustive)
        for name in shipped_cases()
        if name in PRINTED
    ],
)
def test_a_shipped_case_agrees_as_closely_as_the_manual_says(name, tmp_path):
    assert on_two_ranks(gf.load_case(name), tmp_path).worst[1].l2 < min(0.02, 1.5 * PRINTED[name])


@pytest.mark.exhaustive
@pytest.mark.reference
def test_electrophoresis_agrees_in_all_but_the_fields_in_its_steepest_layers(tmp_path):
    for pair in on_two_ranks(gf.load_case("electrophoresis"), tmp_path).pairs:
        for difference in pair.differences:
            bound = 0.02 if pair.value > -0.09 else 0.1
            assert difference.l2 < (bound if difference.field in ("K+", "Cl-", "potential") else 7e-3)


@pytest.mark.parametrize("name", shipped_cases())
def test_the_reference_refuses_no_shipped_case_but_for_a_moving_wall_or_a_stack(name):
    case = gf.load_case(name)
    if name == "tomogram" or any(keys_of_motion(case)):
        with pytest.raises(gf.CaseError, match=r"walls that move|too narrow"):
            check_supported(case, Settings())
    else:
        check_supported(case, Settings())


def junction_with_activities():
    strong = {"circuit_current": 0, "concentration": {"Na+": 100, "Cl-": 100}}
    return gf.Case(
        domain={"x": [0, 1e-4]},
        physics={"temperature": 298.15, "relative_permittivity": 78.4, "activity": "davies"},
        species={"Na+": {"initial": 10}, "Cl-": {"initial": 10}},
        boundary={"left": {"potential": 0, "concentration": "initial"}, "right": strong},
        time={"end": "steady"},
    )


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize(
    ("case", "accuracy"),
    [(junction_with_activities(), 3e-4), (gf.load_case("square-wave", {"boundary.left.potential.step": 0.2}), 6e-3)],
    ids=["activities", "pulses"],
)
def test_activities_and_pulses_agree(case, accuracy, tmp_path):
    assert on_two_ranks(case, tmp_path).worst[1].l2 < accuracy


def crowded_electrode():
    """It reduces the protons of a weak acid, which a flow brings, in a double layer that is crowded and saturated."""
    salt = {name: {"initial": 100, "size": 7e-10} for name in ("K+", "Cl-")}
    acid = {"H+": {"initial": 1}, "CH3COO-": {"initial": 1}}
    acid["HA"] = {"valence": 0, "initial": 10, "diffusivity": 5e-10}
    reduction = {"equation": "H+ + e- -> H(s)", "rate_constant": 1e-3, "standard_potential": 0}
    return gf.Case(
        domain={"x": [0, 1e-7], "tolerance": 1e-3},
        physics={
            "temperature": 298.15,
            "relative_permittivity": "20 + 58.5 / sqrt(1 + (field() / 1e8)^2)",
            "velocity": ["-5e12 * x^2"],
        },
        species=salt | acid,
        reactions={"acid": {"equation": "HA <=> H+ + CH3COO-", "equilibrium": 0.1, "forward": 1e5}},
        boundary={
            "left": {"potential": -0.2, "stern_capacitance": 1, "reactions": {"r": reduction}},
            "right": RESERVOIR,
        },
        time={"end": "steady"},
    )


@pytest.mark.slow
@pytest.mark.reference
def test_laws_crowding_a_reaction_and_a_given_flow_agree_and_each_of_them_counts(tmp_path):
    case = crowded_electrode()
    outcome = on_two_ranks(case, tmp_path)
    assert outcome.worst[1].l2 < 7.5e-3
    for left_out in (
        {"physics.relative_permittivity": 78.5},
        {"species.K+.size": None, "species.Cl-.size": None},
        {"reactions": None},
        {"physics.velocity": None},
    ):
        assert largest_difference(case.with_changes(left_out), outcome.reference) > 0.05


@pytest.mark.slow
@pytest.mark.reference
def test_a_charged_dielectric_sphere_agrees_in_three_dimensions(tmp_path):
    ball = gf.Sphere(center=[0.45, 0.5, 0.55], radius=0.3, epsilon=0.05)
    case = gf.Case(
        domain={"cells": [16] * 3, "holes": {"ball": ball}},
        physics={"epsilon": 0.1},
        species={name: {"valence": z, "diffusivity": 1, "initial": 1} for name, z in (("cation", 1), ("anion", -1))},
        boundary={"left": RESERVOIR | {"potential": 2}, "right": RESERVOIR, "ball": {"surface_charge": -0.4}},
        time={"end": "steady"},
    )
    outcome = on_two_ranks(case, tmp_path, resolution=0.7)
    assert outcome.worst[1].l2 < 0.012
    assert largest_difference(case.with_changes({"domain.holes.ball.epsilon": None}), outcome.reference) > 0.02


ELECTRODE = """
[domain]
x = [0, "30 nm"]
y = [0, "30 nm"]
cells = [80, 80]
holes.electrode = { shape = "circle", center = ["17 nm", "14 nm"], radius = "6 nm" }

[physics]
temperature = "298.15 K"
relative_permittivity = 78.5

[species]
"Ca2+" = { valence = 2, diffusivity = 0.8e-9, initial = "1 mM" }
"Na+" = { valence = 1, diffusivity = 1.3e-9, initial = "2 mM" }
"Cl-" = { valence = -1, diffusivity = 2.0e-9, initial = "4 mM" }

[boundary]
electrode = { potential = "-0.03 * tanh(t / 2e-8)", stern_length = "1 nm" }
left = { potential = 0, concentration = { "Ca2+" = 1, "Na+" = 2, "Cl-" = 4 } }

[time]
end = "100 ns"
step = "4 ns"
"""


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.renderer
def test_crosscheck_of_three_ions_at_a_cut_electrode_with_a_stern_layer(cli):
    Path("electrode.toml").write_text(ELECTRODE)
    result = cli("crosscheck", "electrode.toml", "--out", "out", "--tolerance", 0.005)
    assert (result.exit_code, "The solvers agree" in result.stdout) == (0, True)
    assert Path("out/crosscheck.png").stat().st_size > 50_000
    ours, theirs = (gf.load_solution(f"out/{name}").history for name in ("ghostfem", "fenicsx"))
    for column in ("charge:electrode", "current:left", "energy"):
        assert ours[column][5:] == pytest.approx(theirs[column][5:], rel=2.5e-3, abs=0)


@pytest.mark.slow
@pytest.mark.reference
def test_crosscheck_fails_above_its_tolerance(cli):
    result = cli(
        "crosscheck", "ambipolar", "--set", "domain.cells=[12, 12]", "--tolerance", 1e-4, "--no-plots", "--ranks", 1
    )
    assert (result.exit_code, "The solvers differ" in result.stderr) == (1, True)


@pytest.mark.slow
@pytest.mark.reference
def test_a_failed_crosscheck_of_a_case_with_no_grid_gives_both_errors(cli):
    changes = ("--set", "sweep.values=[-0.25]", "--set", "boundary.left.stern_capacitance=0.2")
    result = cli("crosscheck", "hydrogen-evolution", *changes, "--tolerance", 0, "--no-plots", "--ranks", 1)
    assert (result.exit_code, "and the reference's" in result.stderr) == (1, True)


def test_crosscheck_without_dolfinx_says_how_to_get_it(cli, monkeypatch):
    monkeypatch.setattr(reference_program, "find_spec", lambda name: None)
    result = cli("crosscheck", "bubble")
    assert (result.exit_code, "make setup" in result.stderr) == (2, True)
    assert list(Path().iterdir()) == []


def curved_wall(domain, walls, **sections):
    """In 3 mM KCl, whose Debye length is 5.6 nm."""
    return gf.Case(
        domain=domain | {"symmetry": "axisymmetric", "tolerance": 2e-3},
        physics={"temperature": 298.15, "relative_permittivity": 78.5},
        species={"K+": {"initial": 3}, "Cl-": {"initial": 3}},
        boundary=walls,
        time={"end": "steady"},
        **sections,
    )


THIN = {"double_layer": "thin"}


def electrode_of(radii):
    shapes = {
        "holes": {"ball": gf.Ellipse(center=(0, 0), radii=radii)},
        "container": gf.Circle(center=(0, 0), radius=5e-7),
    }
    walls = {"ball": THIN | {"potential": 0.08, "stern_length": 5e-10}, "container": RESERVOIR}
    impedance = {"electrode": "ball", "frequencies": [1e3, 1e5]}
    return curved_wall({"x": [0, 5.1e-7], "y": [0, 5.1e-7]} | shapes, walls, impedance=impedance)


def rounded_pore():
    """Its neck is 56 nm in radius. The membrane's rim is half a circle, so its wall curves both ways."""
    membrane = gf.Formula(level_set="hypot(min(x - 1.56e-7, 0), y) - 1e-7")
    walls = {"membrane": THIN | {"surface_charge": -0.01}, "bottom": RESERVOIR | {"potential": 0.01}, "top": RESERVOIR}
    return curved_wall({"x": [0, 4e-7], "y": [-4e-7, 4e-7], "holes": {"membrane": membrane}}, walls)


@pytest.mark.exhaustive
@pytest.mark.reference
@pytest.mark.parametrize(
    ("case", "accuracy"),
    [(electrode_of((1e-7, 1e-7)), 8e-3), (electrode_of((1e-7, 2e-7)), 1.2e-2), (rounded_pore(), 2e-3)],
    ids=["sphere", "ellipsoid", "pore"],
)
def test_thin_layers_on_curved_walls_agree_with_resolved_ones(case, accuracy, tmp_path):
    assert on_two_ranks(case, tmp_path).worst[1].l2 < accuracy
