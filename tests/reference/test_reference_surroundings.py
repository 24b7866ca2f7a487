"""Signals, the compiler and its cache, and launchers. Each test has processes of its own."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from reference_cases import salt_case

from ghostfem.case.files import case_files

pytestmark = pytest.mark.reference

HANG = 300  # seconds
REFERENCE = [sys.executable, "-m", "fenicsx_reference", "cell.toml", "--no-plots", "--force"]
IMPLICIT = {"method.scheme": "positive", "domain": {"cells": 12}}


def write(folder, changes):
    (folder / "cell.toml").write_bytes(case_files(salt_case(changes))["case.toml"])


def run(folder, *options, **variables):
    return subprocess.run(
        [*REFERENCE, *options], cwd=folder, env=os.environ | variables, capture_output=True, text=True, timeout=HANG
    )


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.01)


def test_gmsh_leaves_the_signal_handlers_of_c_alone():
    script = """
import faulthandler, os, signal
from fenicsx_reference.meshing.session import gmsh_session
faulthandler.register(signal.SIGTERM)
with gmsh_session("", ""):
    os.kill(os.getpid(), signal.SIGTERM)
os.kill(os.getpid(), signal.SIGTERM)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=HANG)
    assert (done.returncode, done.stderr.count("most recent call first")) == (0, 2)


@pytest.mark.slow
def test_a_missing_compiler_is_named(tmp_path):
    write(tmp_path, IMPLICIT)
    done = run(tmp_path, CC="no-such-compiler", XDG_CACHE_HOME=str(tmp_path))
    assert (done.returncode, "no C compiler 'no-such-compiler'" in done.stderr) == (1, True)
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_run_that_is_killed_while_it_compiles_does_not_stall_the_next(tmp_path):
    write(tmp_path, IMPLICIT)
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen(REFERENCE, cwd=tmp_path, env=variables, start_new_session=True) as process:
        wait_for(lambda: list(tmp_path.glob("fenics/ghostfem/*.c")), process)
        os.killpg(process.pid, signal.SIGKILL)
    assert not list(tmp_path.glob("fenics/ghostfem/*.cached"))
    done = run(tmp_path, XDG_CACHE_HOME=str(tmp_path))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("rank", "lines"), [("0", 1), ("1", 0)])
def test_of_the_ranks_that_pmix_starts_only_the_first_speaks(tmp_path, rank, lines):
    done = run(tmp_path, "--degree", "3", PMIX_RANK=rank)
    assert len(done.stderr.splitlines()) == lines


def test_a_later_rank_that_mpi_sees_alone_does_not_solve_the_case_again(tmp_path):
    write(tmp_path, IMPLICIT)
    done = run(tmp_path, SLURM_PROCID="1")
    assert (done.returncode, "launched as one of several" in done.stderr) == (2, True)
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_sigterm_to_the_cross_check_ends_its_ranks(tmp_path):
    write(tmp_path, {"time.end": 5, "domain.cells": [6, 6]})
    command = [sys.executable, "-m", "ghostfem", "crosscheck", "cell.toml", "--out", "out", "--no-plots"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        wait_for((tmp_path / "out/fenicsx/summary.json").exists, process)
        children = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        assert process.wait(HANG) == 130
    assert len(children) >= 3
    assert [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE] == []
