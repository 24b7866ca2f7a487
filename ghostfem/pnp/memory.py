"""How much memory a case needs, known before anything is allocated."""

from pathlib import Path

import psutil

from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.linalg.direct import factor_bytes

_PROGRAM_BYTES = 2.5e8
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def expected_bytes(case: Case) -> float:
    """The peak for a command-line run, to within about a third."""
    columns, rows = (cells + 1 for cells in case.domain.cells)
    fields = len(case.species) + 1
    levels = 3 if case.domain.grading else 1.33  # graded grids coarsen along one axis at a time
    doubles = 60 + 45 * fields + levels * (9 * (3 * fields - 2) + 3 * fields**2)
    factors = factor_bytes((rows, columns), fields) if case.method.linear_solver == "direct" else 0
    return _PROGRAM_BYTES + 8 * doubles * rows * columns + factors


def check_memory(case: Case) -> None:
    needed, present = expected_bytes(case), psutil.virtual_memory().total
    if _CONTAINER_LIMIT.is_file() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdecimal():
        present = min(present, int(limit))
    if needed > present:
        other = ', or method.linear_solver = "auto"' if case.method.linear_solver == "direct" else ""
        raise CaseError(
            f"this grid needs about {needed / 1e9:,.0f} GB of memory, and the machine has {present / 1e9:.0f} GB; "
            f"use fewer cells{other}",
            "domain.cells",
        )
