"""One case over several ranks, against the same case in one process, whose linear solvers share no code with PETSc."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import rank_cases
from rank_cases import CASES
from scipy.spatial import KDTree
from space_cases import diffusion, stack

import ghostfem as gf
from ghostfem.case.files import case_files
from ghostfem.checks.splitting import obstacles
from ghostfem.machine import launched_size
from ghostfem.mpi import mpi_world
from ghostfem.runs.solve import run_to_folder
from ghostfem.studies.crosscheck import find_mpiexec

needs_mpi = pytest.mark.reference
# The tests share their cores, so a rank that waits must not spin.
ENVIRONMENT = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIEXEC_TIMEOUT": "900"}


def command(ranks, *words):
    return [find_mpiexec(), "-n", str(ranks), sys.executable, *map(str, words)]


def run_words(folder, *options):
    return ["-m", "ghostfem", "run", folder / "case.toml", "--out", folder / "out", "--no-plots", *options]


def launched(ranks, *words):
    return subprocess.run(command(ranks, *words), env=ENVIRONMENT, capture_output=True, text=True)


def written(case, folder):
    for name, content in case_files(case).items():
        (folder / name).write_bytes(content)


def assert_same(ours, alone, tolerance=1e-6):
    """Each column against the largest of its kind, and each field against the largest of its unit."""
    for column, values in alone.history.items():
        kind = column.partition(":")[0]
        scale = max(abs(other[-1]) for name, other in alone.history.items() if name.partition(":")[0] == kind)
        if kind != "dt":
            assert ours.history[column][-1] == pytest.approx(values[-1], abs=tolerance * scale), column
    for name, values in alone.probes.items():
        assert ours.probes[name] == pytest.approx(values, abs=tolerance * np.abs(values).max(initial=0))
    distances, nearest = KDTree(alone.points).query(ours.points)
    assert distances.max() < 1e-12 * alone.case.domain.size
    assert len(ours.mesh.triangles) == len(alone.mesh.triangles)
    for name, values in alone.fields().items():
        assert ours.field(name) == pytest.approx(values[nearest], abs=3 * tolerance * np.abs(values).max()), name
    assert [ours.summary.get(key) for key in ("unknowns", "pores")] == [
        alone.summary.get(key) for key in ("unknowns", "pores")
    ]
    for key in alone.summary.keys() & {"porosity", "wall_area", "half_voxel_change", "permeability"}:
        assert ours.summary[key] == pytest.approx(alone.summary[key], rel=tolerance), key


@needs_mpi
def test_two_ranks_give_the_answer_of_one_process(tmp_path):
    import pyvista

    case = CASES["diffusion"](tmp_path)
    written(case, tmp_path)
    alone = gf.solve(case)
    done = launched(2, *run_words(tmp_path))
    assert (done.returncode, done.stdout.count("Results:")) == (0, 1), done.stderr
    ours = gf.load_solution(tmp_path / "out")
    assert_same(ours, alone)
    assert (ours.summary["ranks"], alone.summary["ranks"]) == (2, 1)
    assert ours.summary["linear_iterations"] < 1.5 * alone.summary["linear_iterations"]
    assert len(ours.warnings) == len(alone.warnings)
    parts = pyvista.read(tmp_path / "out/fields.pvd")
    assert (len(parts), parts.combine().volume) == (2, pytest.approx(alone.summary["porosity"]))


@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.exhaustive)])
def test_each_effect_adds_up_over_slabs(tmp_path, ranks):
    names = [name for name in CASES if ranks == 2 or name != "dry_slab"]
    for name in names:
        run_to_folder(CASES[name](tmp_path), tmp_path / name)
    done = launched(ranks, rank_cases.__file__, "split", *(tmp_path / name for name in names))
    assert done.returncode == 0, done.stderr
    for name in names:
        ours, alone = gf.load_solution(tmp_path / f"{name}-split"), gf.load_solution(tmp_path / name)
        # One process solves a flow only to 1e-5.
        assert_same(ours, alone, 5e-6 if name == "permeable" else 1e-6)
        assert len(ours.warnings) == len(alone.warnings), name


def in_time(folder):
    walls = {"front": {"concentration": {"A": 1}}}
    return rank_cases.cube({"rock": rank_cases.rock(folder, 12)}, {"A": {"initial": 0}}, walls, {"end": 0.02})


@needs_mpi
@pytest.mark.slow
def test_a_stopped_run_resumes_on_any_number_of_ranks(tmp_path):
    case = in_time(tmp_path).with_changes({"output.times": [0.005, 0.01]})
    written(case, tmp_path)
    summary = tmp_path / "out/summary.json"
    words = command(2, *run_words(tmp_path, "--checkpoint-seconds", "0"))
    with subprocess.Popen(words, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (summary.exists() and json.loads(summary.read_bytes())["steps"] > 3):
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert process.communicate()[1].count("--resume") == 1
    assert json.loads(summary.read_bytes())["status"] == "interrupted"

    done = launched(3, *run_words(tmp_path, "--resume", "--set", "time.end=0.01", "--set", "output.times=[0.005]"))
    assert done.returncode == 0, done.stderr
    run_to_folder(case, tmp_path / "out", resume=True)
    assert not (tmp_path / "out/checkpoint").exists()
    assert_same(gf.load_solution(tmp_path / "out"), gf.solve(case), 1e-5)


@needs_mpi
@pytest.mark.slow
def test_an_error_on_one_rank_ends_all_with_its_message(tmp_path):
    """The second rank cannot write its part of a saved time. Later, a source has no value in its slab alone."""
    case = in_time(tmp_path).with_changes({"time.step": 0.005, "output.times": [0.01]})
    written(case, tmp_path)
    (obstacle := tmp_path / "out/fields/.00001-1.vtu.part").mkdir(parents=True)
    done = launched(2, *run_words(tmp_path))
    assert (done.returncode, done.stderr.count("error: Cannot write to")) == (1, 1), done.stderr
    assert gf.load_solution(tmp_path / "out").summary["status"] == "failed"
    obstacle.rmdir()
    assert launched(2, *run_words(tmp_path, "--resume")).returncode == 0
    assert_same(gf.load_solution(tmp_path / "out"), gf.solve(case))

    done = launched(2, *run_words(tmp_path, "--force", "--set", 'species.A.source="sqrt(0.8 - z)"'))
    assert (done.returncode, done.stderr.count("error: species.A.source")) == (2, 1), done.stderr

    refused = launched(2, "-m", "ghostfem", "run", "bubble", "--out", tmp_path / "plane")
    assert (refused.returncode, refused.stderr.count("cannot be split over ranks")) == (2, 1)
    assert not (tmp_path / "plane").exists()


@needs_mpi
@pytest.mark.slow
def test_a_fault_in_a_stack_is_reported_by_whichever_rank_reads_it(tmp_path):
    greys = np.zeros((96, 4, 4))
    greys[:, 0] = 1
    case = diffusion(8, rock=stack(tmp_path, greys))
    written(case, tmp_path)
    done = launched(2, *run_words(tmp_path, "--set", "domain.holes.rock.labels=[7]"))
    assert (done.returncode, done.stderr.count("error: domain.holes.rock.labels: no pixel has")) == (2, 1), done.stderr
    greys[-1, 2, 2] = np.nan
    np.save(tmp_path / "faulty.npy", greys)
    changes = ["--set", "domain.holes.rock.file='faulty.npy'", "--set", "domain.cells=[4, 4, 96]"]
    done = launched(2, *run_words(tmp_path, *changes))
    assert (done.returncode, done.stderr.count("error: domain.holes.rock.file: cannot read")) == (2, 1), done.stderr


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"domain.cells": None}, "domain.cells"),
        ({"method.linear_solver": "direct"}, "method.linear_solver"),
        ({"species.P.diffusivity": "1 + x"}, "species.P.diffusivity"),
        ({"species.P.size": 0.1}, "species.P.size"),
        ({"physics.velocity": [1, 0, 0]}, "physics.velocity"),
        ({"boundary.ball.double_layer": "thin"}, "boundary.ball.double_layer"),
    ],
)
def test_what_cannot_be_split_is_named(changes, key):
    case = rank_cases.salt({"ball": rank_cases.BALL}, {"left": rank_cases.bath(0), "ball": {"surface_charge": 0.1}})
    assert not list(obstacles(case))
    assert [obstacle.key for obstacle in obstacles(case.with_changes(changes))] == [key]


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        ({}, 0),
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, 0),  # a batch script's own command
        ({"SLURM_STEP_NUM_TASKS": "8", "PMIX_RANK": "3"}, 8),
        ({"PMI_SIZE": "4"}, 4),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, 2),
        ({"PMIX_RANK": "1"}, None),
    ],
)
def test_launchers_are_recognised(environment, size):
    assert launched_size(environment) == size


def test_a_launcher_that_mpi_does_not_know_is_refused(monkeypatch):
    from types import SimpleNamespace

    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1))))
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(gf.CaseError, match="4 processes were started, but MPI joins 1"):
        mpi_world()


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/job/step\n", "sys/fs/cgroup/job/cpu.max": "50000 100000\n"},
        {
            "proc/self/cgroup": "3:cpu,cpuacct:/job\n",
            "proc/self/mountinfo": "1 1 0:1 / /limits/cpu\\040time rw - cgroup cgroup rw,cpu,cpuacct\n",
            "limits/cpu time/job/cpu.cfs_quota_us": "100000\n",
            "limits/cpu time/job/cpu.cfs_period_us": "100000\n",
        },
    ],
)
def test_a_containers_quota_of_cores_is_obeyed(tmp_path, monkeypatch, files):
    from ghostfem.machine import cores_at_hand

    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(64)), raising=False)
    for name, text in files.items():
        Path(tmp_path, name).parent.mkdir(parents=True, exist_ok=True)
        Path(tmp_path, name).write_text(text)
    assert (cores_at_hand(tmp_path), cores_at_hand(tmp_path / "elsewhere")) == (1, 64)
