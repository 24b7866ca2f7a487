"""The command line, on real ranks."""

import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from chemistry_cases import frumkin
from reference_cases import HOLE, salt_case

from fenicsx_reference import solve
from ghostfem.case.files import case_files, load_case
from ghostfem.results.reader import load_solution

pytestmark = pytest.mark.reference

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
HANG = 300  # seconds
MODULE = ("-m", "fenicsx_reference")
# Two pockets: one floats and exchanges ions, and the other has every kind of wall.
EVERYTHING = {
    "domain.cells": [20, 20],
    "domain.holes.hole": HOLE | {"radius": 0.15},
    "domain.holes.dam": {"shape": "rectangle", "x": [0.7, 0.8], "y": [-1, 2]},
    "boundary.left": {"potential": "0.2 * y + t", "concentration": {"cation": 1.5, "anion": 1.5}},
    "boundary.hole": {"potential": -0.5, "stern_length": 0.1, "flux": {"cation": "0.1 * x"}},
    "boundary.dam.surface_charge": 0.01,
    "boundary.right.concentration.anion": 0.6,
    "species.anion.source": "x * (1 + t)",
    "output.probes": [[0.1, 0.1], [0.9, 0.9], [0.5, 0.2], [0.1, 0.9]],
}


def command(folder, case, ranks, *arguments, program=MODULE):
    (folder / "cell.toml").write_bytes(case_files(case)["case.toml"])
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *program, "cell.toml", *arguments]


def launch(folder, *arguments, **options):
    return subprocess.run(
        command(folder, *arguments, **options), cwd=folder, capture_output=True, text=True, timeout=HANG
    )


def assert_one_message(done, status, text):
    assert done.returncode == status, done.stderr
    assert len(done.stderr.splitlines()) == 1, done.stderr
    assert text in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "degree", "solver"), [(2, 1, "mumps"), (3, 1, "mumps"), (2, 2, "iterative")])
def test_ranks_agree_with_one(tmp_path, ranks, degree, solver):
    case = salt_case(EVERYTHING)
    done = launch(tmp_path, case, ranks, "--no-plots", "--degree", str(degree), "--solver", solver)
    assert done.returncode == 0, done.stderr
    serial, parallel = solve(case, degree=degree), load_solution(tmp_path / "results" / "cell-fenicsx")
    expected = {"solver": "fenicsx", "status": "completed", "ranks": ranks, "degree": degree}
    assert expected.items() <= parallel.summary.items()
    assert len(list(tmp_path.glob("results/cell-fenicsx/fields/*.vtu"))) == len(serial.times)
    assert len(parallel.mesh.triangles) == len(serial.mesh.triangles)
    pairs = [(serial.history[name], parallel.history[name]) for name in serial.history if name != "dt"]
    pairs += [(serial.probes[name], parallel.probes[name]) for name in serial.probes]
    for t in serial.times:
        pairs += [(field, parallel.sample(name, serial.points, t)) for name, field in serial.fields(t).items()]
    for one, many in pairs:
        np.testing.assert_allclose(many, one, rtol=0, atol=1e-9 * np.abs(one).max())


@pytest.mark.slow_unless(name=["frumkin"], ranks=[2])
@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.parametrize("name", ["frumkin", "cone"])
def test_the_implicit_scheme_gives_one_answer_on_any_ranks(tmp_path, name, ranks):
    case, serial = solved_alone(name)
    done = launch(tmp_path, case, ranks, "--no-plots", "--out", "out", "--resolution", "0.5")
    assert done.returncode == 0, done.stderr
    parallel = load_solution(tmp_path / "out")
    assert parallel.summary["ranks"] == ranks
    column = "circuit_current:" + ("top" if name == "cone" else "left")
    assert parallel.history[column][-1] == pytest.approx(serial.history[column][-1], rel=1e-8, abs=0)
    if case.impedance:
        assert parallel.impedance == pytest.approx(serial.impedance, rel=1e-6, abs=0)


# A charged surfactant diffuses along a bubble that slips, in a flow, with laws.
SURFACTANT_IN_A_FLOW = {
    "method.scheme": "positive",
    "time": {"end": 0.01, "step": 0.01},
    "domain.holes.hole": HOLE,
    "physics": {"epsilon": "0.01 / (1 + 0.01 * field())", "viscosity": 1},
    "species.anion.source": "-c('anion')^2",
    "boundary.left": {"potential": 0.5, "concentration": "initial", "pressure": 10},
    "boundary.right": {"potential": 0, "concentration": "initial", "pressure": 0},
    "boundary.hole": {"slip_length": 0.1, "sites": 0.2, "species": {"A*": {"diffusivity": 1, "initial": "0.1 * x"}}},
    "boundary.hole.reactions.on": {"equation": "cation + anion + * <=> A*", "equilibrium": 2},
    "output.probes": [[0.1, 0.1], [0.9, 0.9]],
}


@pytest.mark.slow
def test_walls_laws_and_flow_give_one_answer_on_any_ranks(tmp_path):
    case = salt_case(SURFACTANT_IN_A_FLOW)
    done = launch(tmp_path, case, 2, "--no-plots", "--out", "out", "--no-adapt")
    assert done.returncode == 0, done.stderr
    serial, parallel = solve(case, adapt=False), load_solution(tmp_path / "out")
    for column in ("coverage:hole:A*", "flow_rate:right", "force:hole:x", "current:left", "mass:anion"):
        assert parallel.history[column] == pytest.approx(serial.history[column], rel=1e-6)
    assert parallel.probes["cation"] == pytest.approx(serial.probes["cation"], rel=1e-6)
    assert parallel.field("velocity") == pytest.approx(serial.field("velocity"), abs=1e-6)


@cache
def solved_alone(name):
    impedance = {"electrode": "left", "frequencies": [0.1, 1e4]}
    case = load_case("conical-pore") if name == "cone" else frumkin(-0.05).with_changes({"impedance": impedance})
    return case, solve(case, resolution=0.5)


@pytest.mark.slow
def test_bad_input_on_one_rank_gives_one_message_and_no_folder(tmp_path):
    done = launch(tmp_path, salt_case(initial="where(x + y > 1.99, -1, 1)"), 2, "--out", "out")
    assert_one_message(done, 2, "species.cation.initial")
    assert not (tmp_path / "out").exists()


def test_a_bad_option_gives_one_message(tmp_path):
    assert_one_message(launch(tmp_path, salt_case(), 2, "--degree", "3"), 2, "--degree")


@pytest.mark.slow
def test_a_failed_run_keeps_what_it_had(tmp_path):
    case = salt_case({"method.scheme": "split", "time.end": 0.5})
    done = launch(tmp_path, case, 2, "--out", "out", "--set", "physics.epsilon=1e-8")
    assert_one_message(done, 1, "diverged")
    kept = load_solution(tmp_path / "out")
    assert kept.summary["status"] == "failed"
    assert kept.field("cation", 0).max() == pytest.approx(1.5)


@pytest.mark.slow
def test_a_crash_on_one_rank_ends_all(tmp_path):
    script = """
import sys
from fenicsx_reference.backend import load_dolfinx
load_dolfinx()
from mpi4py import MPI
from fenicsx_reference.cli import main
from fenicsx_reference.semi_implicit.stepper import ReferenceStepper
if MPI.COMM_WORLD.rank == 1:
    ReferenceStepper.attempt = lambda *_: 1 / 0
sys.exit(main(sys.argv[1:]))
"""
    assert launch(tmp_path, salt_case(), 2, "--out", "out", program=("-c", script)).returncode != 0


@pytest.mark.slow
def test_petsc_options_pictures_and_force(tmp_path):
    done = launch(tmp_path, salt_case(), 1, "--out", "out", "-ksp_converged_reason", "-ksp_max_it", "25", "-ksp_typo")
    assert done.returncode == 0, done.stderr
    assert "CONVERGED_RTOL" in done.stdout
    assert done.stderr.splitlines() == ["warning: PETSc did not use the option -ksp_typo."]
    assert list(tmp_path.glob("out/*.png"))
    assert_one_message(launch(tmp_path, salt_case(), 1, "--out", "out"), 2, "--force")
    other_solver = ("-pc_factor_mat_solver_type", "superlu_dist", "-ksp_view")
    done = launch(tmp_path, salt_case(), 1, "--out", "out", "--force", "--no-plots", *other_solver)
    assert done.returncode == 0, done.stderr
    assert "factorization: superlu_dist" in done.stdout
    assert not list(tmp_path.glob("out/*.png"))


@pytest.mark.slow
def test_a_signal_stops_the_run_in_order(tmp_path):
    endless = command(tmp_path, salt_case({"time.end": 1e4}), 0, "--out", "out")
    with subprocess.Popen(endless, cwd=tmp_path) as process:
        try:
            while not (tmp_path / "out" / "summary.json").exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(signal.SIGTERM)
            assert process.wait(HANG) == 130
        finally:
            process.kill()
    assert load_solution(tmp_path / "out").summary["status"] == "interrupted"
