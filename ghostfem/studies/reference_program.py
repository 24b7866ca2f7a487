"""Starts the FEniCSx reference as a program of its own, under MPI, and sees that it ends when this process does."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.writer import CASE

_SECONDS_TO_STOP = 10


def find_mpiexec() -> str:
    """The launcher that belongs to this environment's MPI. Raises CaseError if the reference cannot run."""
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    missing = [name for name in ("dolfinx", "gmsh", "mpi4py") if find_spec(name) is None]
    if missing or not launcher:
        raise CaseError(
            f"the FEniCSx reference needs {', '.join(missing or ['mpiexec'])}, which this environment lacks. "
            "In a clone of ghostfem, run `make setup`, which installs FEniCSx's own build into .venv. "
            "docs/reference-solver.md has the other ways"
        )
    return launcher


def check_taken(case: Case, options: Sequence[str]) -> None:
    """Raise a CaseError if the reference refuses the case."""
    _run([], case, ["--check", *options], "the FEniCSx reference does not solve this case")


def run_reference(case: Case, out: Path, ranks: int, options: Sequence[str]) -> None:
    launcher = [find_mpiexec(), "-n", str(ranks)]
    _run(launcher, case, ["--out", str(out), "--no-plots", *options], "the FEniCSx reference stopped")


def _run(launcher: list[str], case: Case, options: list[str], failure: str) -> None:
    with tempfile.TemporaryDirectory() as folder, _terminating_as_interrupt():
        for name, content in case_files(case).items():
            (Path(folder) / name).write_bytes(content)
        command = [*launcher, sys.executable, "-m", "fenicsx_reference", str(Path(folder) / CASE), *options]
        with subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as process:
            try:
                output = process.communicate()[0]
            except BaseException:
                _stop(process)
                raise
    if process.returncode:
        said = output.strip()[-1500:].rpartition("error: ")[2]
        raise (CaseError if process.returncode == 2 else SolveError)(f"{failure}: {said}")


def _stop(process: "subprocess.Popen[str]") -> None:
    """The launcher passes a signal on. At the first the ranks end after their step, and at the second at once."""
    for send in (process.terminate, process.terminate, process.kill):
        send()
        try:
            process.wait(_SECONDS_TO_STOP)
            return
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            continue


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGTERM, *([signal.SIGHUP] if hasattr(signal, "SIGHUP") else [])] if is_main else []
    watched = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in watched:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in watched:
            signal.signal(number, signal.SIG_DFL)
