"""Runs that are stopped in every way, and then go on."""

import multiprocessing
import os
import resource
import signal
import sys
from functools import partial
from itertools import count

import numpy as np
import pytest
from exact import gap

import ghostfem as gf
from ghostfem.results.folder import Folder
from ghostfem.runs.solve import run_to_folder

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")
CHANGES = {"domain.cells": [26, 26], "physics.epsilon": 1e-9, "time.tolerance": 2e-3}


@pytest.fixture(scope="module", params=["positive", "I2"])
def unbroken(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run_to_folder(gf.load_case("bubble", CHANGES | {"method.scheme": request.param}), folder)
    return folder


def in_a_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    return child.exitcode


def assert_same_results(folder, unbroken):
    for name in [
        "history.csv",
        "probes.csv",
        "fields.pvd",
        *(f"fields/{path.name}" for path in unbroken.glob("fields/*")),
    ]:
        assert (folder / name).read_bytes() == (unbroken / name).read_bytes()
    assert gf.load_solution(folder).summary["status"] == "completed"


@pytest.mark.slow
def test_twenty_kills_change_nothing(unbroken, tmp_path):
    """The kill comes after seeded numbers of steps and of calls in the folder's code, so it lands amid writing."""
    case = gf.load_case(unbroken / "case.toml")

    def run_until(steps, calls):
        counter, taken = count(), count(1)

        def watch(frame, event, argument):
            if "results" in frame.f_code.co_filename and next(counter) == calls:
                os.kill(os.getpid(), signal.SIGKILL)

        def on_step(run):
            if next(taken) == steps:
                sys.setprofile(watch)

        sys.setprofile(None if steps else watch)
        run_to_folder(case, tmp_path, resume=True, checkpoint_seconds=0 if calls % 3 else 1e9, on_step=on_step)

    rows = set()
    for steps, calls in np.random.default_rng(5).integers(0, [4, 300], (20, 2)):
        assert in_a_child(partial(run_until, steps, calls if steps else 8 * calls)) == -signal.SIGKILL
        rows.add(sum(len(path.read_bytes().splitlines()) for path in tmp_path.glob("history.csv")))
    assert len(rows) > 8
    run_to_folder(case, tmp_path, resume=True)
    assert_same_results(tmp_path, unbroken)


@pytest.mark.slow_unless(unbroken=["positive"], number=[signal.SIGINT])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_after_the_step_in_hand(unbroken, tmp_path, number):
    case = gf.load_case(unbroken / "case.toml")
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        run_to_folder(case, tmp_path, on_step=lambda run: run.position.steps == 17 and signal.raise_signal(number))
    stopped = gf.load_solution(tmp_path).summary
    assert (stopped["status"], stopped["steps"]) == ("interrupted", 18)
    run_to_folder(case, tmp_path, resume=True)
    assert_same_results(tmp_path, unbroken)


@pytest.mark.slow
def test_a_full_disk_loses_nothing(unbroken, tmp_path):
    case = gf.load_case(unbroken / "case.toml")

    def fill_the_disk(run):
        if run.position.steps == 25:
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            size = (tmp_path / "history.csv").stat().st_size + 30  # in the middle of the next row
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    def run():
        with pytest.raises(gf.SolveError, match="Make room"):
            run_to_folder(case, tmp_path, on_step=fill_the_disk)

    assert in_a_child(run) == 0
    assert gf.load_solution(tmp_path).summary["status"] == "failed"
    run_to_folder(case, tmp_path, resume=True)
    assert_same_results(tmp_path, unbroken)


RUN = ("run", "capacitor", "--out", "out", "--no-plots", "--set", "time.step=0.01", "--set", "time.end=0.05")


def test_resume_to_a_later_end(cli):
    cli(*RUN)
    assert cli(*RUN, "--resume").exit_code == 0
    assert cli(*RUN, "--resume", "--set", "time.end=0.1").exit_code == 0
    resumed = gf.load_solution("out")
    assert resumed.history["t"] == pytest.approx(np.linspace(0, 0.1, 11))
    assert gap(resumed, gf.solve(resumed.case)) < 1e-12


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("parameters.voltage=0.03", "parameters.voltage: cannot resume, because this was 0.02 and is now 0.03"),
        ("domain.cells=[100, 1]", "domain.cells: cannot resume"),
        ("method.scheme=I2", "method.scheme: cannot resume"),
        ("time.end=0.02", "already reached"),
        ("output.times=[0.025]", "passed t = 0.025 without saving it"),
    ],
)
def test_resume_refuses_another_problem(cli, tmp_path, setting, words):
    cli(*RUN)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    result = cli(*RUN, "--resume", "--set", setting)
    assert result.exit_code == 2
    assert words in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize("name", ["checkpoint.npz", "history.csv"])
def test_resume_refuses_a_damaged_folder(cli, tmp_path, name):
    cli(*RUN)
    os.truncate(tmp_path / "out" / name, 100)
    result = cli(*RUN, "--resume")
    assert (result.exit_code, "cannot resume" in result.stderr) == (2, True)


def test_a_resumed_run_says_which_settings_its_earlier_steps_had(cli):
    cli(*RUN)
    cli(*RUN, "--resume", "--set", "time.step=0.005", "--set", "time.end=0.06")
    assert "Up to t = 0.05, where the run was resumed, time.step was 0.01." in gf.load_solution("out").warnings


def test_resume_leaves_the_folder_of_a_study_alone(cli):
    table = Folder("out").write("time-order.csv", b"dt")
    assert (cli(*RUN, "--resume").exit_code, table.exists()) == (2, True)


def test_two_runs_cannot_share_a_folder(cli):
    with Folder("out").locked():
        assert "another run is writing" in cli(*RUN).stderr


def test_a_run_with_laws_from_a_steady_state_goes_on_exactly(tmp_path):
    case = gf.load_case("perovskite", {"domain.cells": [70], "time.end": 3})
    run_to_folder(case, tmp_path / "unbroken")
    with pytest.raises(KeyboardInterrupt):
        run_to_folder(
            case,
            tmp_path / "broken",
            on_step=lambda run: run.position.steps == 5 and signal.raise_signal(signal.SIGINT),
        )
    run_to_folder(case, tmp_path / "broken", resume=True)
    assert_same_results(tmp_path / "broken", tmp_path / "unbroken")
