"""ghostfem on other people's machines: upgrades, old libraries, containers, terminals and platforms."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import psutil
import pytest

import ghostfem as gf
from ghostfem.case.files import shipped_cases, shipped_text
from ghostfem.case.text import in_ascii
from ghostfem.machine import memory_at_hand

ROOT = Path(__file__).parent.parent


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")


def run(command, folder, **variables):
    """What a command prints. It must succeed."""
    done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, check=False)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")[-5000:]
    return done.stdout


SMALL_PACKAGE = {
    "small/__init__.py": "",
    "small/constants.py": "BASE = 1",
    "small/derived.py": "from .constants import BASE\nFACTOR = 10 * BASE",
    "small/pictures.py": "COLOUR = 'red'",
    "small/kernels.py": """
from ghostfem.linalg.compiled import kernel
from small.derived import FACTOR

@kernel
def scale(value):
    return FACTOR * value
""",
}


@pytest.mark.slow
def test_compiled_code_is_kept_until_a_source_that_it_uses_changes(tmp_path):
    def result_and_cache_hits():
        code = "from small.kernels import scale; print(scale(2), len(scale.stats.cache_hits))"
        return run([sys.executable, "-B", "-c", code], tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    write_files(tmp_path, SMALL_PACKAGE)
    assert result_and_cache_hits() == [b"20", b"0"]
    write_files(tmp_path, {"small/pictures.py": "COLOUR = 'blue'"})
    assert result_and_cache_hits() == [b"20", b"1"]
    write_files(tmp_path, {"small/constants.py": "BASE = 3"})
    assert result_and_cache_hits() == [b"60", b"0"]
    stored = [(path.relative_to(tmp_path).parts[0], path.suffix) for path in tmp_path.rglob("*.nb?")]
    assert sorted(stored) == [("cache", ".nbc"), ("cache", ".nbi")]


NO_LIMIT_IN_VERSION_1 = "9223372036854771712\n"
CONTROL_GROUPS = {
    "version 1": {"sys/fs/cgroup/memory/memory.limit_in_bytes": "500000000\n"},
    "version 2": {"sys/fs/cgroup/memory.max": "500000000\n"},
    "a batch job in version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000\n",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "500000000\n",
        "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
    },
    "a nested group in version 2": {
        "proc/self/cgroup": "0::/user.slice/run.scope\n",
        "sys/fs/cgroup/memory.max": "max\n",
        "sys/fs/cgroup/user.slice/memory.max": "900000000\n",
        "sys/fs/cgroup/user.slice/run.scope/memory.max": "500000000\n",
    },
    "a branch mounted elsewhere": {
        "proc/self/cgroup": "4:memory:/docker/abc/job\n",
        "proc/self/mountinfo": "40 30 0:35 /docker/abc /cgroup/mem ro,nosuid master:9 - cgroup cgroup rw,memory\n",
        "cgroup/mem/job/memory.limit_in_bytes": "500000000\n",
    },
}


@pytest.mark.parametrize("system", CONTROL_GROUPS)
def test_a_control_group_limits_the_memory(tmp_path, system):
    write_files(tmp_path, CONTROL_GROUPS[system])
    assert memory_at_hand(tmp_path) == 500_000_000


def test_with_no_limit_the_memory_is_the_machines(tmp_path):
    assert memory_at_hand(tmp_path) == psutil.virtual_memory().total
    write_files(tmp_path, {"sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1})
    assert memory_at_hand(tmp_path) == psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("encoding", "name"), [("ascii", "porous"), ("cp1252", "conical-pore"), ("cp437", "four-ions")]
)
def test_a_printed_case_reads_back_from_any_terminal(tmp_path, encoding, name):
    printed = run([sys.executable, "-m", "ghostfem", "cases", name], tmp_path, PYTHONIOENCODING=encoding)
    (tmp_path / "my.toml").write_bytes(printed)
    assert printed.isascii()
    assert gf.load_case(tmp_path / "my.toml") == gf.load_case(name)


def test_every_shipped_case_means_the_same_in_ascii(tmp_path):
    for name in shipped_cases():
        (tmp_path / "my.toml").write_text(in_ascii(shipped_text(name)), "ascii")
        assert gf.load_case(tmp_path / "my.toml") == gf.load_case(name)
    text = 'file = "/home/José/5 µm  #°/𝛼.png"\nx = "5 µm"\n'
    assert tomllib.loads(in_ascii(text)) == {"file": "/home/José/5 µm  #°/𝛼.png", "x": "5 um"}


# Stands in for each Python that the set-up meets. It logs its calls, and makes environments of further stand-ins.
STAND_IN = """#!/bin/sh
echo "$*" >> "$LOG"
fill() { mkdir -p "$1/bin" "$1/lib"; for name in $2; do cp "$0" "$1/bin/$name"; done; }
case "$*" in
    "-m venv"*) for folder; do :; done; fill "$folder" "python ghostfem pytest";;
    *conda_install.py*) [ "$OFFERED" != "${OFFERED#*rattler}" ] && fill "$3" "python mpiexec hydra_pmi_proxy";;
    create*) [ "$OFFERED" != "${OFFERED#*mamba}" ] && fill "$5" "python mpiexec hydra_pmi_proxy";;
    "-n 2"*dolfinx*) [ "$OFFERED" = "${OFFERED#*broken}" ];;
    *purelib*) echo "${0%/bin/python}/lib";;
    *reference*) case "$OFFERED" in *wheel*) fill .venv mpiexec;; *no-dolfinx*) ;; *) exit 1;; esac;;
    -W*) echo install ok installed;;
esac
"""
SETUP_FILES = "Makefile pyproject.toml constraints.txt conda-forge.txt scripts/setup.sh scripts/fenicsx_venv.sh"


@pytest.mark.parametrize("ci", ["", "true"])
@pytest.mark.parametrize(
    ("offered", "taken"),
    [
        ("rattler mamba wheel", "own build"),
        ("mamba wheel", "own build"),
        ("rattler broken wheel", "wheel"),
        ("wheel", "wheel"),
        ("no-dolfinx", None),  # pip succeeds, but the extra leaves dolfinx out
        ("", None),
    ],
)
def test_setup_takes_the_best_reference_and_only_ci_insists_on_one(tmp_path, offered, taken, ci):
    write_files(tmp_path, {name: (ROOT / name).read_text("utf-8") for name in SETUP_FILES.split()})
    for name in ("python", "micromamba", "dpkg-query"):
        write_files(tmp_path, {f"bin/{name}": STAND_IN})
        (tmp_path / "bin" / name).chmod(0o755)
    log, venv = tmp_path / "calls.log", tmp_path / ".venv"
    variables = {"CI": ci, "MAKEFLAGS": "", "LOG": str(log), "OFFERED": offered, "PYTHON": str(tmp_path / "bin/python")}
    variables["PATH"] = f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"

    run(["make", "demo"], tmp_path, **variables)
    assert not re.search("reference|conda|rattler", log.read_text())
    tested = subprocess.run(["make", "test"], cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert (tested.returncode != 0) == (not taken and ci == "true")
    assert ("no FEniCSx reference" in tested.stderr) == (not taken)
    assert ("Trying the wheel" in tested.stderr) == (taken != "own build")
    assert (venv / "fenicsx").exists() == (taken == "own build")
    assert (venv / "bin/mpiexec").exists() == (venv / ".reference").exists() == bool(taken)
    assert (venv / "bin/ghostfem").exists()
    if taken:
        log.unlink()
        run(["make", "setup", "demo"], tmp_path, **variables)
        assert "install" not in log.read_text()


@pytest.mark.reference
@pytest.mark.skipif(not Path(sys.prefix, "fenicsx").is_dir(), reason="this FEniCSx is not the one of `make setup`")
def test_fenicsxs_own_build_has_hypre_and_mumps_on_two_ranks_with_nothing_activated(tmp_path):
    code = """
import sys
from petsc4py.PETSc import COMM_WORLD, Sys
sys.exit(not (COMM_WORLD.size == 2 and Sys.hasExternalPackage("hypre") and Sys.hasExternalPackage("mumps")))
"""
    run([Path(sys.prefix, "bin/mpiexec"), "-n", "2", sys.executable, "-c", code], tmp_path, PATH=os.defpath)


def python_3_11():
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")) / "versions"
    for candidate in filter(None, [shutil.which("python3.11"), *versions.glob("3.11*/bin/python")]):
        # A version manager's shim can be on PATH and still fail.
        if subprocess.run([candidate, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return candidate
    return (pytest.fail if os.environ.get("CI") else pytest.skip)("missing: Python 3.11")


COMMANDS = [
    "--help",
    "run --help",
    "cases",
    "check conical-pore",
    "run bubble --out bubble --set domain.cells=[32,32] --set method.scheme=I2",
    "run porous --out porous --no-plots",
    "run double-layer --out layer --no-plots",
    "run double-layer --out layer --no-plots --resume",
    "plot layer",
]
TESTS = ["test_images.py", "test_parameter_units.py", "test_case_files.py", "test_formulas.py", "test_command_line.py"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_installation_runs_a_case_and_a_fit(tmp_path, monkeypatch, source):
    """Both are made from the last commit, and get their dependencies from the package index."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(["git", "clone", "--quiet", ROOT, "clone"], tmp_path)
        run([sys.executable, "-m", "build", "--outdir", "dist", "clone"], tmp_path)
        (package,) = tmp_path.glob("dist/*.whl")
        shutil.rmtree(tmp_path / "clone")
    programs = tmp_path / "venv/bin"
    run([sys.executable, "-m", "venv", "venv"], tmp_path)
    run([programs / "pip", "install", "--quiet", "--no-compile", package], tmp_path)
    place = run([programs / "python", "-c", "import ghostfem; print(ghostfem.__file__)"], tmp_path)
    assert place.decode().startswith(str(tmp_path / "venv"))

    run([programs / "ghostfem", "run", "randles", "--out", "run"], tmp_path)
    assert (tmp_path / "run/impedance.png").stat().st_size > 10_000
    run([programs / "ghostfem", "fit", "couple-fit", "--out", "fit"], tmp_path)
    fitted = json.loads((tmp_path / "fit/fit.json").read_bytes())["parameters"]
    assert fitted["parameters.D"]["value"] == pytest.approx(7.6e-10, rel=0.02)  # from which its files were made


@pytest.mark.exhaustive
def test_the_lowest_declared_versions_work(tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert all(">=" in requirement for requirement in declared)
    lowest = [requirement.replace(">=", "==") for requirement in declared]
    source = tmp_path / "source"
    for folder in ("ghostfem", "fenicsx_reference", "tests"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    programs = tmp_path / "venv/bin"
    run([python_3_11(), "-m", "venv", "venv"], tmp_path)
    run([programs / "pip", "install", "--quiet", source, *lowest, "pytest", "hypothesis", "sympy"], tmp_path)
    for command in COMMANDS:
        run([programs / "ghostfem", *command.split()], tmp_path)
    assert list(tmp_path.glob("bubble/*.png"))
    files = [path for name in TESTS for path in source.glob(f"tests/**/{name}")]
    assert len(files) >= len(TESTS)
    run([programs / "pytest", "-q", "--tb=short", "--disable-warnings", *files], tmp_path)
