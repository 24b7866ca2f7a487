"""How much memory a case needs, known before anything is allocated."""

from math import prod
from pathlib import Path

import psutil

from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.linalg.direct import factor_bytes

_PROGRAM_BYTES = 2.5e8
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def expected_bytes(case: Case) -> float:
    """The peak for a command-line run, to within about a third."""
    domain = case.domain
    shape = tuple(cells + 1 for cells in reversed(domain.cells))
    fields = len(case.species) + 1
    pairs = 3 * fields - 2
    # Uneven grids coarsen along one axis at a time.
    levels = 3 if domain.grading or domain.refine else 1.33
    matrices = levels * (max(9, 3**domain.dimension / 2) * pairs + 3 * fields**2)
    doubles_a_node = 60 + 45 * fields + matrices
    factors = factor_bytes(shape, fields) if case.method.linear_solver == "direct" else 0
    return _PROGRAM_BYTES + 8 * doubles_a_node * prod(shape) + factors


def memory_at_hand() -> int:
    """The machine's memory in bytes, or the container's share of it."""
    present = psutil.virtual_memory().total
    if _CONTAINER_LIMIT.is_file() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdecimal():
        present = min(present, int(limit))
    return present


def check_memory(case: Case) -> None:
    needed, present = expected_bytes(case), memory_at_hand()
    if needed > present:
        other = ', or method.linear_solver = "auto"' if case.method.linear_solver == "direct" else ""
        raise CaseError(
            f"this grid needs about {needed / 1e9:,.0f} GB of memory, and the machine has {present / 1e9:.0f} GB; "
            f"use fewer cells{other}",
            "domain.cells",
        )
