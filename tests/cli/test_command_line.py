import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ghostfem as gf
from ghostfem.case.files import shipped_cases

SMALL = ("bubble", "--no-plots", "--out", "out", "--set", "domain.cells=[24, 24]", "--set", "output.times=[]")
QUICK = (*SMALL, "--set", "physics.epsilon=1e-4", "--set", "time.step=0.05")


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_run_writes_the_promised_files(cli):
    result = cli("run", *QUICK, "--set", "boundary.left.flux.cation=0")
    assert result.exit_code == 0
    assert "warning: The initial data carry a net charge" in result.stderr
    assert "warning" not in result.stdout
    written = summary()
    assert (written["format"], written["status"], written["solver"], written["steps"]) == (
        2,
        "completed",
        "ghostfem",
        2,
    )
    assert {"unknowns", "rejected_steps", "mass_drift", "min_concentration", "warnings", "versions"} < written.keys()
    assert written["seconds"].keys() == {"setup", "stepping", "total"}
    history, probes = (Path("out", name).read_text().splitlines() for name in ("history.csv", "probes.csv"))
    assert history[0].startswith("t,dt,mass:cation,mass:anion,energy,charge:left,current:left")
    assert (probes[0], len(history), len(probes)) == ("t,x,y,cation,anion,potential", 4, 11)
    assert cli("run", "out/case.toml", "--out", "again", "--no-plots").exit_code == 0
    assert Path("again/probes.csv").read_text().splitlines() == probes


def test_force_replaces_only_what_ghostfem_wrote(cli):
    cli("run", *QUICK, "--set", "output.times=[0.01, 0.02]")
    for name in ("notes.txt", "fields/mine.vtu"):
        Path("out", name).write_text("mine")
    before = Path("out/history.csv").read_bytes()
    for refused in ((), ("--force", "--set", "output.probes=[[0.5, 0.5]]")):
        assert cli("run", *QUICK, *refused).exit_code == 2
        assert Path("out/history.csv").read_bytes() == before
    assert cli("run", *QUICK, "--force").exit_code == 0
    assert sorted(path.name for path in Path("out/fields").iterdir()) == ["00000.vtu", "00001.vtu", "mine.vtu"]
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_users_own_file_is_never_replaced(cli):
    Path("out").mkdir()
    Path("out/case.toml").write_text("mine")
    result = cli("run", *QUICK, "--force")
    assert (result.exit_code, Path("out/case.toml").read_text()) == (2, "mine")
    assert "not a file that ghostfem wrote" in result.stderr


def test_a_diverging_run_stops_keeps_what_it_had_and_names_the_remedy(cli):
    settings = ["method.scheme=I2", "method.mobility=raw", "time.step=0.01", "output.times=[1e-7, 1e-5]"]
    settings.append("domain.cells=[40, 40]")  # on 24 cells, round-off decides whether it diverges
    result = cli("run", *SMALL, *(f"--set={setting}" for setting in settings))
    assert result.exit_code == 1
    assert "diverged" in result.stderr
    assert 'method.scheme = "positive"' in result.stderr
    kept = gf.load_solution("out")
    assert kept.summary["status"] == "failed"
    assert 0 < kept.times[-1] == kept.history["t"][-1] < 0.1


def test_a_bad_undershoot_warns(cli):
    result = cli("run", *SMALL, "--set", "method.scheme=I2", "--set", "time.end=1e-4", "--set", "time.tolerance=0.01")
    assert result.exit_code == 0
    assert "went negative" in result.stderr
    assert summary()["min_concentration"] < -0.01


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("species.cation.initial=x - 0.5", "species.cation.initial: is -0.5 at (0, 0)"),
        ("species.cation.initial=1 / x", "species.cation.initial: is inf"),
        ("species.anion.source=log(-1)", "species.anion.source: is nan"),
        ("species.anion.diffusivity=-1", "species.anion.diffusivity: must be non-negative"),
        ("species.anion.initial=open('f')", "species.anion.initial: unknown function"),
        ("physics.epsilon=inf", "physics.epsilon: must be finite"),
        ("physics.epsilom=1", "did you mean 'epsilon'"),
        ("parameters.ofset=1", "did you mean 'offset'"),
        ("domain.holes.bubble.radius=5", "domain: no grid node lies in the liquid"),
        ("domain.holes.bubble.radius=5 nm", "domain.holes.bubble.radius: has a unit"),
        ("domain.holes.bubble={shape='image', file='none.png'}", "domain.holes.bubble.file: there is no file"),
        ("domain.grading.left=1e-14", "domain.grading"),
        ("output.probes=[[0.5, 0.5]]", "output.probes: the probe (0.5, 0.5) lies inside the hole 'bubble'"),
        ("output.probes=[[2, 0.5]]", "outside the box"),
        ("domain.cells=[900000, 900000]", "domain.cells: this grid needs about"),
        ("time.step=1e-30", "time.step: this makes 1e+29 steps"),
        ("method.scheme=I7", "method.scheme: unknown choice"),
        ("time.end", "KEY=VALUE"),
    ],
)
@pytest.mark.parametrize("command", ["run", "check"])
def test_bad_input_gets_one_message_and_writes_nothing(cli, command, setting, words):
    result = cli(command, "bubble", "--set", setting)
    assert result.exit_code == 2
    assert words in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    "words", [("run", "buble"), ("run", "none.toml"), ("run", "."), ("plot", "."), ("cases", "x"), ("study", "x")]
)
def test_things_that_are_not_there(cli, words):
    assert cli(*words).exit_code == 2


@pytest.mark.parametrize("name", shipped_cases())
def test_each_shipped_case_is_listed_and_its_copy_checks(cli, name):
    assert name in cli("cases").stdout
    Path("mine.toml").write_text(cli("cases", name).stdout, "utf-8")
    result = cli("check", "mine.toml")
    assert result.exit_code == 0
    assert all(topic in result.stdout for topic in ("unknowns", "Debye length", "net charge", "expected memory"))
    assert result.stderr.count("warning") == (name == "bubble")


def run_python(code, **variables):
    """-P makes it import the installed ghostfem, as the tests do, and not a source tree in the working folder."""
    return subprocess.run(
        [sys.executable, "-P", "-c", code], capture_output=True, text=True, check=True, env=os.environ | variables
    ).stdout


@pytest.mark.parametrize("words", [["--help"], ["check", "nanochannel"]])
def test_light_commands_load_nothing_heavy(words):
    heavy = ("numba", "pyvista", "vtkmodules", "matplotlib", "dolfinx", "fenicsx_reference")
    code = f"import sys; from ghostfem.cli.main import app; app({words}, standalone_mode=False)"
    assert run_python(f"{code}; print([name for name in {heavy} if name in sys.modules])").endswith("[]\n")


@pytest.mark.slow
def test_a_second_run_compiles_nothing():
    changes = {"domain.cells": [32, 32], "time.end": 1e-7}
    for scheme in ("I2", "positive"):
        gf.solve(gf.load_case("bubble", changes | {"method.scheme": scheme}))
    solves = f"[gf.solve(gf.load_case('bubble', {changes} | {{'method.scheme': s}})) for s in ('I2', 'positive')]"
    log = run_python(f"import ghostfem as gf; {solves}", NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log
