"""What earlier releases gave and stored: their answers, their results, their checkpoints, and a user's program."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact import gap

import ghostfem as gf
from ghostfem.runs.solve import run_to_folder, solve_unchecked

STORED = Path(__file__).parent / "stored"
RELEASE_1 = STORED / "release-1"
ANSWERS = json.loads((RELEASE_1 / "answers.json").read_text())

RELEASE_2 = STORED / "release-2"
ANSWERS_2 = json.loads((RELEASE_2 / "answers.json").read_text())


def assert_near(found, expected, tolerance, scale=0):
    assert np.abs(np.subtract(found, expected)).max(initial=0) <= tolerance * np.abs(expected).max(initial=scale)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in ("bubble", "porous", "four-ions"))) for name in ANSWERS],
)
def test_release_1s_cases_give_the_same_answers(name):
    """Release 1 smeared the clouds of `bubble`, so that entry holds the converged values, with a tolerance to match.

    Its default scheme took other steps, so those answers agree only as far as the steps' error, of both, allows.
    """
    answer = ANSWERS[name]
    case = gf.load_case(RELEASE_1 / "cases" / f"{answer['case']}.toml", answer["changes"])
    has_other_steps = case.scheme_name == "positive" and case.time.adaptive and not case.time.steady
    tolerance = answer.get("tolerance", case.time.tolerance if has_other_steps else 1e-5)
    solution = solve_unchecked(case)
    for field, values in answer["fields"].items():
        # A potential that has died away is set against what it was.
        earlier = np.abs(answer["probes"][field]).max(initial=0) * (field == "potential")
        assert_near(solution.sample(field, answer["points"]), values, tolerance, earlier)
    for field, values in answer["probes"].items():
        assert_near(solution.probes[field][solution.probes["t"] > 0], values, tolerance)
    last = answer["last_row"]
    for kind in ("mass:", "charge:", "current:", "energy"):
        columns = [column for column in last if column.startswith(kind)]
        # Where nothing flows the currents are round-off, and are set against 1 mA/m.
        noise = 1e-3 * (kind == "current:" and name in ("double-layer", "charged-cylinder", "porous"))
        found = [solution.history[column][-1] for column in columns]
        assert_near(found, [last[column] for column in columns], tolerance, noise)


@pytest.mark.slow
@pytest.mark.reference
def test_release_1s_program_runs(tmp_path):
    subprocess.run([sys.executable, RELEASE_1 / "program.py", tmp_path, "--with-reference"], check=True)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_result_opens(version):
    stored = gf.load_solution(STORED / f"format-{version}")
    assert stored.summary["format"] == version
    assert stored.times.tolist() == [0, 0.01, 0.02]
    assert stored.sample("Na+", stored.case.output.probes) == pytest.approx(stored.probes["Na+"][-1:], rel=1e-14)
    again = gf.solve(stored.case)
    assert gap(again, stored) < 1e-6
    assert version == 1 or gap(again, stored, ["flux:Na+"]) < 1e-6


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes_to_a_later_end(version, tmp_path):
    shutil.copytree(STORED / f"format-{version}", tmp_path / "run")
    later = gf.load_case(tmp_path / "run" / "case.toml", {"time.end": 0.04})
    run_to_folder(later, tmp_path / "run", resume=True)
    resumed = gf.load_solution(tmp_path / "run")
    assert resumed.times.tolist() == [0, 0.01, 0.02, 0.04]
    assert gap(resumed, gf.solve(later)) < 1e-6


@pytest.mark.parametrize("name", ["strip", "steady-strip", "galerkin"])
def test_a_run_that_release_1_left_half_done_is_finished(name, tmp_path):
    shutil.copytree(STORED / f"format-1-{name}", tmp_path / "run")
    before = gf.load_solution(tmp_path / "run")
    columns, rows = list(before.history), len(before.history["t"])
    run_to_folder(before.case, tmp_path / "run", resume=True)
    resumed = gf.load_solution(tmp_path / "run")
    assert (resumed.summary["status"], list(resumed.history)) == ("completed", columns)
    assert (resumed.history["t"][:rows] == before.history["t"]).all()
    assert resumed.summary["mass_drift"] < 1e-11
    assert gap(resumed, gf.solve(before.case), [*before.case.species, "potential"]) < (
        3e-5 if name == "strip" else 1e-6
    )


@pytest.mark.slow_unless(name=["voltammogram", "double-layer-scan", "current-step", "randles", "rotating-disc"])
@pytest.mark.parametrize("name", ANSWERS_2)
def test_release_2s_cases_give_the_same_answers_within_the_estimates(name):
    answer, solution = ANSWERS_2[name], gf.solve(gf.load_case(RELEASE_2 / "cases" / f"{name}.toml"))
    tolerance = answer["error_estimate"] + solution.summary["error_estimate"]
    if "impedance" in answer:
        assert solution.impedance == pytest.approx(np.dot([1, 1j], answer["impedance"]), rel=tolerance, abs=0)
    for column, values in answer.get("sweep", {}).items():
        assert_near(solution.sweep[column], values, tolerance)
    for column, values in answer.get("history", {}).items():
        assert_near(
            np.interp(answer["history"]["t"], solution.history["t"], solution.history[column]), values, tolerance
        )
    assert solution.warnings == []


@pytest.mark.slow
def test_release_2s_program_runs(tmp_path):
    subprocess.run([sys.executable, RELEASE_2 / "program.py", tmp_path], check=True)


@pytest.mark.parametrize(
    "name", ["2-scan", "2-circuit", pytest.param("2-thin-layer", marks=pytest.mark.slow), "3-scan"]
)
def test_a_run_that_was_left_half_done_is_finished(name, tmp_path):
    shutil.copytree(STORED / f"format-{name}", tmp_path / "run")
    before = gf.load_solution(tmp_path / "run")
    run_to_folder(before.case, tmp_path / "run", resume=True)
    resumed, unbroken = gf.load_solution(tmp_path / "run"), gf.solve(before.case)
    assert (resumed.summary["status"], len(resumed.warnings)) == ("completed", len(unbroken.warnings))
    assert (resumed.history["t"][: len(before.history["t"])] == before.history["t"]).all()
    assert resumed.summary["mass_drift"] < 1e-11
    assert gap(resumed, unbroken) < 2 * before.case.time.tolerance


@pytest.mark.parametrize("name", ["sweep", "spectrum"])
def test_a_sweep_and_a_spectrum_of_release_2_open_and_resume(name, tmp_path):
    shutil.copytree(STORED / f"format-2-{name}", tmp_path / "run")
    before = gf.load_solution(tmp_path / "run")
    run_to_folder(before.case, tmp_path / "run", resume=True)
    resumed, unbroken = gf.load_solution(tmp_path / "run"), gf.solve(before.case)
    if name == "spectrum":
        assert resumed.impedance == pytest.approx(before.impedance, rel=1e-9, abs=0)
        return
    column = "circuit_current:left"
    assert resumed.sweep[column][:2].tolist() == before.sweep[column][:2].tolist()
    assert_near(resumed.sweep[column], unbroken.sweep[column], 1e-3)
