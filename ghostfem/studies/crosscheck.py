"""Runs one case in both solvers, and compares them. The reference runs as a program of its own, under MPI."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import astuple, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.folder import Folder
from ghostfem.results.reader import load_solution
from ghostfem.results.solution import Solution
from ghostfem.results.writer import CASE, RESULT_FILES, csv_bytes
from ghostfem.runner import run_to_folder
from ghostfem.studies.comparison import Difference, compare

TABLE, PICTURE = "differences.csv", "crosscheck.png"


@dataclass(frozen=True)
class Crosscheck:
    ghost: Solution
    reference: Solution
    differences: list[Difference]


def find_mpiexec() -> str:
    """The launcher that belongs to this environment's MPI. Raises CaseError if the reference cannot run."""
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    missing = [name for name in ("dolfinx", "gmsh", "mpi4py") if find_spec(name) is None]
    if missing or not launcher:
        raise CaseError(
            f"the FEniCSx reference needs {', '.join(missing or ['mpiexec'])}, which this environment lacks. "
            'In a clone of ghostfem, run `make setup`, or `pip install ".[reference]"` (Linux x86_64, Python 3.12 or '
            "later). Elsewhere, use dolfinx 0.11 from conda-forge, or the container: see docs/reference-solver.md"
        )
    return launcher


def crosscheck(
    case: Case, out: Path, *, ranks: int, force: bool, plots: bool, on_step: Callable[[Any], None] = lambda run: None
) -> Crosscheck:
    """Writes each solver's result folder, the table of differences and the picture into `out`."""
    launcher, folder = find_mpiexec(), Folder(out)
    folder.check_free([TABLE, PICTURE], force=force)
    Folder(out / "fenicsx").check_free(RESULT_FILES, force=force)
    run_to_folder(case, out / "ghostfem", force=force, on_step=on_step)
    folder.clear()
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "fenicsx_reference", str(out / "ghostfem" / CASE)]
    options = ["--out", str(out / "fenicsx"), "--no-plots", *["--force"] * force]
    finished = subprocess.run([*command, *options], stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if finished.returncode:
        said = (finished.stderr or finished.stdout).strip()[-1500:].rpartition("error: ")[2]
        raise (CaseError if finished.returncode == 2 else SolveError)(f"the FEniCSx reference stopped: {said}")
    ghost, reference = load_solution(out / "ghostfem"), load_solution(out / "fenicsx")
    differences = compare(ghost, reference)
    folder.write(TABLE, csv_bytes([("t", "field", "l2", "maximum"), *map(astuple, differences)]))
    if plots:
        from ghostfem.pictures.fields import comparison
        from ghostfem.pictures.style import png

        folder.write(PICTURE, png(comparison(ghost, reference)))
    return Crosscheck(ghost, reference, differences)
