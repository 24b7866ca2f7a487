"""Sweeps: their answers, their files, and what becomes of them when a point fails or the run is killed."""

import csv
import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ghostfem as gf
from ghostfem.case.points import sweep_points
from ghostfem.results.curves import rectification
from ghostfem.runs.solve import run_to_folder

SMALL_DIODE = {"domain.cells": [60, 6]}
FEW = ["--set", "domain.cells=[200]", "--set", "sweep.values=[-0.2, 0.1, -0.4, 0]", "--no-plots"]


def table_in(folder):
    with (Path(folder) / "sweep.csv").open(encoding="utf-8") as file:
        return list(csv.reader(file))


def test_points_agree_with_runs_of_their_own_and_need_fewer_iterations():
    voltages = [0.3, -0.1, 0.1, 0.2, 0.0, 0.4, -0.2, 0.5]
    swept = gf.solve(gf.load_case("diode", SMALL_DIODE | {"sweep.values": voltages}))
    alone = [gf.solve(point.case) for point in sweep_points(swept.case)]
    assert list(swept.sweep) == ["boundary.left.potential", *alone[0].history]
    assert swept.sweep["boundary.left.potential"].tolist() == voltages
    currents = [run.history["circuit_current:left"][-1] for run in alone]
    assert swept.sweep["circuit_current:left"] == pytest.approx(currents, rel=1e-5, abs=1e-9)
    assert swept.runs[2].field("K+") == pytest.approx(alone[2].field("K+"), rel=1e-4)
    # 37 of 73. On this coarse grid, both ways repeat their last solves for the limiter.
    assert swept.summary["newton_iterations"] < 0.55 * sum(run.summary["newton_iterations"] for run in alone)


def test_the_diodes_currents():
    """DEVSIM gives these currents on the same grid, in `python -m benchmarks diode`."""
    swept = gf.solve(gf.load_case("diode", {"sweep.values": {"start": 0, "stop": 1, "count": 11}}))
    assert swept.sweep["current:right"][[1, 5, 10]] == pytest.approx([5.9025e-4, 1.06145e-3, 1.31252e-3], rel=3e-5)
    assert swept.summary["newton_iterations"] <= 36
    assert swept.warnings == []


def test_a_wide_stride_is_taken_in_parts():
    swept = gf.solve(gf.load_case("co2-reduction", {"sweep.values": ["-0.8 V", "-2 V"]}))
    alone = gf.solve(gf.load_case("co2-reduction", {"sweep": None, "parameters.voltage": "-2 V"}))
    assert swept.sweep["circuit_current:left"][1] == pytest.approx(alone.history["circuit_current:left"][-1], rel=2e-3)


def test_values_are_reported_in_si():
    def values(key, given):
        return [
            point.value
            for point in sweep_points(gf.load_case("rotating-disc", {"sweep": {"key": key, "values": given}}))
        ]

    assert values("boundary.left.potential", {"start": "-100 mV", "stop": 0.1, "count": 3}) == [-0.1, 0, 0.1]
    assert values("species.Ox.initial", {"start": "1 uM", "stop": "1 M", "count": 3, "spacing": "log"}) == [
        1e-3,
        1,
        1e3,
    ]
    assert values("physics.temperature", ["25 °C", 300]) == [298.15, 300]
    assert values("parameters.turns", ["60 / min"]) == pytest.approx([1])
    assert values("domain.cells", [[10], 20]) == [10, 20]
    assert values("method.linear_solver", ["auto", "direct"]) == ["auto", "direct"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sweep.key": "boundary.left.potental"}, "did you mean 'potential'"),
        ({"sweep.key": "parameters.nothing"}, "no formula uses such a parameter"),
        ({"sweep.values": {"start": "1 nm", "stop": "2 nm", "count": 2}}, "wrong unit"),
        ({"sweep.values": {"start": -1, "stop": 1, "count": 3, "spacing": "log"}}, "cannot reach or cross zero"),
        ({"sweep.values": []}, "from 1 to 10,000"),
        ({"sweep.values.count": 10**5}, "from 1 to 10000"),
        ({"sweep.key": "sweep.key"}, "cannot change itself"),
    ],
)
def test_bad_sweeps(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.solve(gf.load_case("rotating-disc", changes))


def test_the_folder_holds_the_table_and_each_points_fields(cli):
    assert cli("run", "rotating-disc", "--out", "out", *FEW).exit_code == 0
    header, *rows = table_in("out")
    stored = gf.load_solution("out")
    assert [float(row[0]) for row in rows] == [-0.2, 0.1, -0.4, 0]
    assert header[1:] == list(stored.runs[2].history)
    assert [float(cell) for cell in rows[2][1:]] == [values[-1] for values in stored.runs[2].history.values()]
    assert stored.runs[2].sample("Ox", [0])[0] < 0.02 < stored.runs[1].sample("Ox", [0])[0]
    assert stored.summary["newton_iterations"] == sum(run.summary["newton_iterations"] for run in stored.runs)

    stored.save("out", force=True)
    assert table_in("out") == [header, *rows]
    assert cli("run", "rotating-disc", "--out", "out", *FEW).exit_code == 2
    assert cli("run", "randles", "--out", "out", "--force", "--no-plots").exit_code == 0
    assert not Path("out/points").exists()


def test_a_point_that_fails_is_marked_and_the_rest_are_kept(cli):
    """The second of these lies inside no liquid."""
    hole = 'domain.holes.slab={ shape = "rectangle", x = ["far", "1 mm"] }'
    settings = [
        "parameters.far=1e-3",
        hole.replace("1 mm", "2 mm"),
        "sweep.key=parameters.far",
        "sweep.values=[1e-3, 3e-5, 1.5e-3]",
    ]
    ran = cli("run", "rotating-disc", "--out", "out", *FEW, *(word for one in settings for word in ("--set", one)))
    assert ran.exit_code == 1
    assert "1 of 3 points failed" in ran.stderr
    stored = gf.load_solution("out")
    assert np.isnan(stored.sweep["current:left"]).tolist() == [False, True, False]
    assert [run is None for run in stored.runs] == [False, True, False]
    in_memory = gf.solve(stored.case)
    assert in_memory.summary["point_status"] == stored.summary["point_status"] == ["completed", "failed", "completed"]
    assert "At parameters.far = 3e-05: boundary.right: this wall does not touch" in in_memory.warnings[0]


def test_text_stays_text_in_the_table(cli):
    values = 'sweep.values=["-1e3 * x", "+1e3 * x"]'
    assert (
        cli(
            "run", "rotating-disc", "--out", "out", *FEW, "--set", "sweep.key=species.Ox.energy", "--set", values
        ).exit_code
        == 0
    )
    assert [row[0] for row in table_in("out")[1:]] == ["'-1e3 * x", "'+1e3 * x"]
    assert gf.load_solution("out").sweep["species.Ox.energy"].tolist() == ["-1e3 * x", "+1e3 * x"]


def test_a_spectrum_at_each_point():
    changes = {"sweep": {"key": "boundary.left.potential", "values": [0, 0.05]}, "impedance.frequencies": [1, 100]}
    swept = gf.solve(gf.load_case("randles", changes))
    alone = gf.solve(sweep_points(swept.case)[1].case)
    assert swept.impedance.shape == (2, 2)
    assert swept.impedance[1] == pytest.approx(alone.impedance, rel=1e-3)


def test_the_rectification_ratio():
    voltages, ratios = rectification(np.array([0.2, -0.1, 0, 0.1, 0.3, -0.2]), np.array([1, -3, 0, 2, 9, -4]))
    assert (voltages.tolist(), ratios.tolist()) == ([0.1, 0.2], [1.5, 4])


def command(folder, *more):
    return [sys.executable, "-m", "ghostfem", "run", "rotating-disc", "--out", str(folder), "--no-plots", *more]


@pytest.mark.slow
def test_a_sweep_goes_on_after_a_kill_and_over_two_jobs(tmp_path):
    whole = gf.solve(gf.load_case("rotating-disc", {"domain.cells": 200}))
    grid = ["--set", "domain.cells=200"]
    with subprocess.Popen(command(tmp_path, *grid)) as process:
        while not (tmp_path / "points/003/summary.json").exists() and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    assert json.loads((tmp_path / "summary.json").read_bytes())["status"] == "interrupted"
    done = (tmp_path / "points/002/history.csv").stat().st_mtime_ns

    assert (
        subprocess.run(command(tmp_path, "--resume", "--set", "domain.cells=201"), capture_output=True).returncode == 2
    )
    subprocess.run(command(tmp_path, *grid, "--resume", "--jobs", "2"), check=True, capture_output=True)
    assert (tmp_path / "points/002/history.csv").stat().st_mtime_ns == done
    assert gf.load_solution(tmp_path).sweep["current:left"] == pytest.approx(whole.sweep["current:left"], rel=1e-6)


@pytest.mark.reference
@pytest.mark.slow
def test_a_sweep_over_the_ranks_of_mpiexec(tmp_path):
    from ghostfem.studies.crosscheck import find_mpiexec

    ran = subprocess.run(
        [find_mpiexec(), "-n", "2", *command(tmp_path, *FEW)], check=True, capture_output=True, text=True
    )
    assert ran.stdout.count("Solved 4 of 4 points") == 1
    stored = gf.load_solution(tmp_path)
    assert stored.sweep["current:left"] == pytest.approx(gf.solve(stored.case).sweep["current:left"], rel=1e-6)


@pytest.mark.slow
def test_runs_in_time_over_two_jobs():
    scan = {"start": 0.2, "vertices": [-0.2], "scan_rate": 1}
    changes = {"physics.velocity": None, "boundary.left.potential": scan, "time": None, "domain.x": [0, 5e-4]}
    changes |= {"boundary.left.reactions.couple.rate_constant": 10}
    sweep = {"key": "boundary.left.potential.scan_rate", "values": [0.1, 0.4]}
    swept = gf.solve(gf.load_case("rotating-disc", changes | {"sweep": sweep}), jobs=2)
    slow, fast = swept.runs
    peak = -0.4463 * 96485.33 * np.sqrt(38.922 * 0.1 * 1e-9)
    assert swept.largest_currents("left") == pytest.approx([peak, 2 * peak], rel=2e-3)
    assert swept.plot("sweep").axes[0].get_ylabel() == "largest current (A/m²)"
    assert (slow.times[-1], fast.times[-1]) == pytest.approx((4, 1))


def test_setting_the_swept_key_asks_for_that_one_value():
    swept = gf.load_case("rotating-disc", {"time": None})
    one = swept.with_changes({"boundary.left.potential": -0.1})
    assert (one.sweep, one.to_dict()["time"]["end"]) == (None, "steady")
    assert swept.with_changes({"parameters.turns": 1}).sweep == swept.sweep


@pytest.mark.parametrize("name", ["junction", pytest.param("pipette", marks=pytest.mark.slow)])
def test_a_resumed_sweep_repeats_an_unbroken_one(name, tmp_path):
    case = gf.load_case(name)
    run_to_folder(case, tmp_path / "unbroken")
    for stop in (4, 6):
        with pytest.raises(KeyboardInterrupt, match="--resume"):
            run_to_folder(
                case,
                tmp_path / "resumed",
                resume=True,
                on_point=lambda done, total, stop=stop: done == stop and signal.raise_signal(signal.SIGINT),
            )
    summary = run_to_folder(case, tmp_path / "resumed", resume=True)
    assert table_in(tmp_path / "resumed") == table_in(tmp_path / "unbroken")
    assert summary["error_estimate"] == gf.load_solution(tmp_path / "unbroken").summary["error_estimate"]


@pytest.mark.parametrize("jobs", ["1", pytest.param("2", marks=pytest.mark.slow)])
def test_a_full_disk_stops_a_sweep_with_the_way_to_go_on(jobs, tmp_path):
    def with_little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))  # enough for all but the fields

    words = command(tmp_path, *FEW, "--jobs", jobs)
    stopped = subprocess.run(words, capture_output=True, text=True, preexec_fn=with_little_room)
    assert stopped.returncode == 1
    assert "Make room, then run the same command with --resume" in " ".join(stopped.stderr.split())
    subprocess.run([*words, "--resume"], check=True, capture_output=True)
    assert gf.load_solution(tmp_path).summary["status"] == "completed"
