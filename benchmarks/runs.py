"""Runs a solver in a process of its own, on a set number of cores, and reads what it cost."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import ghostfem
from ghostfem.case.files import case_files
from ghostfem.studies.crosscheck import find_mpiexec

ROOT = Path(__file__).parent.parent
RELEASE_2 = "4e3e7e1"
_LAUNCHER = [sys.executable, str(Path(__file__).with_name("launcher.py"))]


@dataclass(frozen=True)
class Cost:
    solution: ghostfem.Solution
    peak_bytes: int
    processor_seconds: float  # of the whole program, on all its threads

    @property
    def seconds(self) -> float:
        """Of the steps after the first: without imports, compilation, meshing or files."""
        return float(self.solution.summary["seconds"]["stepping"])

    @property
    def per_step(self) -> float:
        summary = self.solution.summary
        return self.seconds / (summary["steps"] - 1 + summary["rejected_steps"])


class Bench:
    """Keeps every run's results in one scratch folder."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch

    def ghost(self, case: ghostfem.Case, cores: int = 1, environment: Mapping[str, str] | None = None) -> Cost:
        return self._run([*_LAUNCHER, "ghostfem", "run"], [], case, cores, environment or {})

    def reference(self, case: ghostfem.Case, ranks: int = 1, *, refactoring: bool = False) -> Cost:
        """With MUMPS, its faster solver here, and its tolerance loosened to about ghostfem's.

        `refactoring` makes new numeric factors at every stage, as a plain direct solve does.
        """
        program = [find_mpiexec(), "-n", str(ranks), *_LAUNCHER, "refactoring" if refactoring else "reference"]
        return self._run(program, ["-ksp_rtol", "1e-4" if case.time.adaptive else "1e-8"], case, ranks, {})

    def _run(
        self, program: list[str], options: list[str], case: ghostfem.Case, cores: int, environment: Mapping[str, str]
    ) -> Cost:
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        for name, content in case_files(case).items():
            (folder / name).write_bytes(content)
        command = [*program, str(folder / "case.toml"), "--out", str(folder / "out"), "--no-plots", *options]
        variables = {**os.environ, "GHOSTFEM_THREADS": str(cores), "OMP_NUM_THREADS": "1", **environment}
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                command, env=variables, stdout=log, stderr=log, preexec_fn=lambda: os.sched_setaffinity(0, allowed)
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError((folder / "log").read_text())
        return Cost(ghostfem.load_solution(folder / "out"), 1024 * usage.ru_maxrss, usage.ru_utime + usage.ru_stime)


def release_2(folder: Path) -> Path:
    """That folder, with release 2's package in it."""
    folder.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", RELEASE_2, "ghostfem"], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def peer_environment(name: str, *packages: str) -> Path:
    """An environment of its own for another solver, which is made on first use inside ours."""
    folder = Path(sys.prefix) / "peers" / name
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", str(folder)], check=True)
        subprocess.run([str(folder / "bin/python"), "-m", "pip", "install", "--quiet", *packages], check=True)
        (folder / "ready").touch()
    return folder
