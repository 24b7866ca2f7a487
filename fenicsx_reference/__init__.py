"""An independent solver for ghostfem's cases: conforming finite elements in FEniCSx, parallel under MPI."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pathlib import Path

    from ghostfem.case.model import Case
    from ghostfem.results.solution import Solution

__all__ = ["solve"]


def solve(case: Case, *, degree: int = 1, mesh: str | Path | None = None, solver: str = "mumps") -> Solution:
    """Solve a case in this process alone, touching no result file.

    `degree` is 1 or 2, `mesh` a gmsh .geo or .msh file that replaces the case's shapes, and `solver` "mumps"
    or "iterative". Raises CaseError for what the reference cannot solve, and SolveError if the run fails.
    """
    from fenicsx_reference.backend import load_dolfinx
    from fenicsx_reference.settings import Settings

    settings = Settings(degree, mesh, solver)
    load_dolfinx()
    from fenicsx_reference.runs import solve_in_memory

    return solve_in_memory(case, settings)
