"""Cases with no grid: their errors against known answers, their double layers, and what is stored."""

import json
import signal

import numpy as np
import pytest
from exact import THERMAL_VOLTAGE, debye_length, gap, in_water, reservoir, salt
from known_cases import KNOWN, NO_GRID, held, solute, sphere_in_a_bath

import ghostfem as gf
from ghostfem.adaptivity import planner
from ghostfem.case.files import shipped_cases
from ghostfem.runs.solve import run_to_folder

QUICK = ("Gouy", "Weakly", "capillary", "diode", "-0.4 V", "wires", "step", "cube")


@pytest.mark.parametrize(
    "title",
    [title if any(word in title for word in QUICK) else pytest.param(title, marks=pytest.mark.slow) for title in KNOWN],
)
def test_the_estimate_bounds_the_true_error(title):
    case, true_error = KNOWN[title]()
    solution = gf.solve(case)
    estimate = solution.summary["error_estimate"]
    assert true_error(solution) <= min(2 * estimate, 0.006)
    assert estimate <= 0.01
    assert estimate <= 10 * true_error(solution) or title == "Conical pore at -0.4 V"
    assert solution.warnings == []
    if title == "Charging sphere, cut":
        assert np.prod(np.add(solution.case.domain.counts, 1)) < 10_000


def test_a_wall_whose_charges_cancel_needs_no_vast_grid():
    solution = gf.solve(gf.load_case("diode", NO_GRID | {"boundary.left.potential": 0}))
    assert solution.summary["unknowns"] < 10_000
    assert solution.warnings == []


@pytest.mark.slow
def test_a_tighter_tolerance_is_met_too():
    case, true_error = KNOWN["Slit that narrows in a step"]()
    solution = gf.solve(case.with_changes({"domain.tolerance": 3e-4}))
    assert true_error(solution) < 2 * solution.summary["error_estimate"] <= 6e-4


@pytest.mark.slow_unless(ratio=[0.3, 1e-5])
@pytest.mark.parametrize(
    ("ratio", "kind"),
    [(0.3, "resolved"), (0.1, "thin"), (0.03, "thin"), (0.01, "thin"), (1e-5, "thin")],
)
def test_a_cut_sphere_has_the_right_charge_at_any_debye_length(ratio, kind):
    radius, wall = debye_length(1) / ratio, {"potential": 2 * THERMAL_VOLTAGE}
    in_1d = sphere_in_a_bath(radius, 5 * radius, wall, 1, dimension=1).with_changes({"domain.tolerance": 1e-4})
    cut = gf.solve(sphere_in_a_bath(radius, 5 * radius, wall, 1))
    error = abs(cut.history["charge:ball"][-1] / gf.solve(in_1d).history["charge:left"][-1] - 1)
    assert cut.case.boundary["ball"].double_layer == kind
    assert error < min(1.5 * cut.summary["error_estimate"], 0.009)
    assert ratio >= 0.01 or np.prod(cut.case.domain.counts) < 8_000
    assert cut.warnings == []


def test_at_epsilon_zero_a_sphere_has_no_charge():
    domain = {
        "symmetry": "axisymmetric",
        "x": [0, 5],
        "y": [0, 5],
        "holes": {"ball": gf.Circle(center=(0, 0), radius=1)},
    }
    walls = {"ball": {"potential": 2}, "top": {"potential": 0, "concentration": {"cation": 1, "anion": 1}}}
    solution = gf.solve(salt(1, epsilon=0, end="steady").with_changes({"domain": domain, "boundary": walls}))
    assert solution.history["charge:ball"][-1] == 0
    assert solution.history["zeta:ball"][-1] == pytest.approx(2, rel=1e-6)
    assert solution.warnings == []


def flat_electrode(**changes):
    walls = {"bottom": {"potential": 0.05, "stern_length": 1e-9}, "top": reservoir(1), "left": {}}
    return in_water({"x": [0, 1e-5], "y": [0, 1e-5]}, 1, walls).with_changes(changes)


def test_a_probe_inside_a_layer_has_it_resolved():
    assert gf.solve(flat_electrode()).case.thin_walls == ["bottom"]
    probed = gf.solve(flat_electrode(**{"output.probes": [[0, 1e-8]]}))
    assert probed.case.thin_walls == []
    assert 0.013 < probed.probes["potential"][-1] < 0.016


@pytest.mark.slow
def test_a_layer_whose_salt_runs_out_is_resolved():
    drained = {"K+": -1.9e-4, "Cl-": -1.9e-4}  # the limit is 2e-4
    assert gf.solve(flat_electrode(**{"domain.tolerance": 3e-3})).case.thin_walls == ["bottom"]
    solution = gf.solve(flat_electrode(**{"boundary.bottom.flux": drained, "domain.tolerance": 3e-3}))
    assert solution.case.thin_walls == []
    assert solution.warnings == []


def test_a_layer_below_round_off_is_thin_even_in_one_dimension():
    solution = gf.solve(in_water({"x": [0, 1e-3]}, 10, {"right": {"potential": 0.8}, "left": reservoir(10)}))
    assert solution.case.thin_walls == ["right"]
    assert solution.history["zeta:right"][-1] == pytest.approx(0.8)


@pytest.mark.parametrize("limit", ["nodes", "memory"])
def test_a_tolerance_out_of_reach_gives_the_best_answer_and_says_so(limit, monkeypatch):
    case, true_error = KNOWN["Slit that narrows in a step"]()
    changes = {"domain.tolerance": 1e-7}
    if limit == "nodes":
        changes["domain.max_nodes"] = 8_000
    else:
        monkeypatch.setattr(planner, "memory_left", lambda: 5.5e8)
    solution = gf.solve(case.with_changes(changes))
    assert true_error(solution) < 2 * solution.summary["error_estimate"] < 5e-3
    assert ["is not met" in warning and "memory" in warning for warning in solution.warnings] == [True]


def test_fixed_steps_that_spoil_the_tolerance_are_named():
    case = solute({}, "1 + cos(pi * x)", {}, 0.4, probes=[0]).with_changes({"time.step": 0.1, "domain.tolerance": 1e-4})
    assert "Shorten time.step" in gf.solve(case).warnings[-1]


@pytest.mark.slow
def test_steps_are_shortened_for_the_tolerance():
    case = solute({}, "1 + cos(pi * x)", {}, 0.1, probes=[0]).with_changes(
        {"domain.tolerance": 2e-5, "time.tolerance": 0.1}
    )
    solution = gf.solve(case)
    assert abs(solution.probes["A"][-1] - 1 - np.exp(-0.1 * np.pi**2)) / 2 < 2e-5


def test_the_command_says_what_it_chose_and_the_stored_case_repeats_the_run(cli, tmp_path):
    settings = [word for key in NO_GRID for word in ("--set", f"{key}=none")]
    assert "chosen by the run" in cli("check", "nanochannel", *settings).stdout
    printed = cli("run", "nanochannel", "--out", "one", "--no-plots", *settings).stdout
    assert "The estimated error is" in printed
    assert "Its double layer is resolved" in printed
    assert printed.count("+/-") >= 3
    assert cli("run", "one/case.toml", "--out", "two", "--no-plots").exit_code == 0
    one, two = gf.load_solution("one"), gf.load_solution("two")
    assert two.case == one.case
    assert gap(one, two) < 1e-8
    assert (
        json.loads((tmp_path / "two/summary.json").read_text())["error_estimate"]
        <= one.summary["error_estimate"] * 1.01
    )


def test_a_run_on_a_chosen_grid_resumes(tmp_path):
    case = solute({}, 1, {"left": held(0)}, 0.1, probes=[0.2])
    with pytest.raises(KeyboardInterrupt):
        run_to_folder(
            case, tmp_path, on_step=lambda run: run.position.steps == 30 and signal.raise_signal(signal.SIGINT)
        )
    summary = run_to_folder(case, tmp_path, resume=True)
    assert summary["error_estimate"] < 0.01
    assert gf.load_solution(tmp_path).probes["A"][-1] == pytest.approx(gf.solve(case).probes["A"][-1], rel=1e-3)
    with pytest.raises(gf.CaseError, match="cannot resume"):
        run_to_folder(case.with_changes({"species.A.diffusivity": 2}), tmp_path, resume=True)


def test_a_start_lends_its_grid_and_rows_are_told_once():
    case = KNOWN["Ionic diode"]()[0]
    first, rows = gf.solve(case), []
    second = gf.solve(case.with_changes({"boundary.left.potential": 0.45}), start=first, on_step=rows.append)
    assert (second.summary["grids_tried"], second.case.domain.nodes) == (1, first.case.domain.nodes)
    assert [row["t"] for row in rows] == second.history["t"].tolist()


@pytest.mark.parametrize(
    ("changes", "dimension"),
    [
        ({}, 1),
        ({"domain.z": [0, 1]}, 3),
        ({"domain.y": [0, 1]}, 2),
        ({"boundary.top": held(1)}, 2),
        ({"domain.holes.top": {"shape": "rectangle", "x": [0.8, 1]}, "boundary.top": held(1)}, 1),
        ({"domain.holes.post": {"shape": "circle", "center": [0.5, 0.5], "radius": 0.1}}, 2),
        ({"output.probes": [[0.5, 0.5]]}, 2),
        ({"output.probes": [0.2, 0.5]}, 1),
        ({"species.A.source": "y"}, 2),
        ({"species.A.source": lambda x, y: y}, 2),
        ({"species.A.source": lambda x, t: t}, 1),
        ({"parameters.z": 2, "species.A.initial": "z"}, 1),
        ({"domain.nodes": {"x": [0, 0.4, 1], "y": ["-1", 2]}}, 2),
    ],
)
def test_the_dimension_is_that_which_the_case_uses(changes, dimension):
    assert solute({}, 1, {}, 1).with_changes(changes).domain.dimension == dimension


@pytest.mark.parametrize(
    ("domain", "words"),
    [
        ({"nodes": {"x": [0, 0.6, 0.5, 1]}}, "domain.nodes.x: the coordinates must rise"),
        ({"nodes": {"x": [0, 1]}, "cells": [4]}, "remove one of the two"),
        ({"nodes": {"x": [0, 1]}, "x": [0, 2]}, "remove domain.nodes"),
        ({"nodes": {"x": list(range(50_000))}}, "40,000"),
        ({"tolerance": 5}, "domain.tolerance: must lie between"),
    ],
)
def test_a_bad_grid_is_refused(domain, words):
    with pytest.raises(gf.CaseError, match=words):
        solute(domain, 1, {})


TAKE_MINUTES = {name: [pytest.mark.exhaustive] for name in ("porous", "tomogram")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=TAKE_MINUTES.get(name, ()))
        for name in shipped_cases()
        if name not in ("bubble", "surfactant-trap") and gf.load_case(name).domain.cells
    ],
)
def test_a_shipped_case_agrees_with_itself_on_a_chosen_grid(name):
    case = gf.load_case(name, {"boundary.left.potential": 1} if name == "diode" else {})
    given, chosen = gf.solve(case), gf.solve(case.with_changes(NO_GRID))
    assert chosen.warnings == []
    if not case.output.probes:
        current = given.history["circuit_current:left"][-1]
        assert chosen.history["circuit_current:left"][-1] == pytest.approx(current, rel=0.01, abs=0)
        return
    for field in [*case.species, "potential"]:
        ours, theirs = (solution.probes[field][solution.probes["t"] > 0] for solution in (chosen, given))
        assert ours == pytest.approx(theirs, abs=0.03 * np.abs(given.probes[field]).max())
