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


def assert_near(found, expected, tolerance, scale=0):
    assert np.abs(np.subtract(found, expected)).max(initial=0) <= tolerance * np.abs(expected).max(initial=scale)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in ("bubble", "porous", "four-ions"))) for name in ANSWERS],
)
def test_release_1s_cases_give_the_same_answers(name):
    """Release 1 smeared the clouds of `bubble`, so that entry holds the converged values, with a tolerance to match."""
    answer = ANSWERS[name]
    tolerance = answer.get("tolerance", 1e-5)
    solution = solve_unchecked(gf.load_case(RELEASE_1 / "cases" / f"{answer['case']}.toml", answer["changes"]))
    for field, values in answer["fields"].items():
        # A potential that has died away is set against what it was.
        earlier = np.abs(answer["probes"][field]).max(initial=0) * (field == "potential")
        assert_near(solution.sample(field, answer["points"]), values, tolerance, earlier)
    for field, values in answer["probes"].items():
        assert_near(solution.probes[field][solution.probes["t"] > 0], values, tolerance)
    last = answer["last_row"]
    for kind in ("mass:", "charge:", "current:", "energy"):
        columns = [column for column in last if column.startswith(kind)]
        # In equilibrium the currents are round-off, and are set against 1 mA/m.
        noise = 1e-3 * (kind == "current:" and name in ("double-layer", "charged-cylinder"))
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
    assert gap(resumed, gf.solve(before.case), [*before.case.species, "potential"]) < 1e-6
