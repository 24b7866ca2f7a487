"""An independent solver for ghostfem's cases: conforming finite elements in FEniCSx, parallel under MPI."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pathlib import Path

    from ghostfem.case.model import Case
    from ghostfem.results.solution import Solution

__all__ = ["solve"]


def solve(
    case: Case,
    *,
    degree: int = 1,
    mesh: str | Path | None = None,
    solver: str = "mumps",
    adapt: bool = True,
    resolution: float = 1.0,
) -> Solution:
    """Solve a case in this process alone, touching no result file.

    Args:
        degree: Of the elements. The semi-implicit schemes also have 2.
        mesh: A gmsh .geo or .msh file that replaces the case's shapes.
        solver: "mumps" or "iterative".
        adapt: Whether the implicit scheme refines its mesh. If not, that is even, and as fine as the case's cells.
        resolution: The implicit scheme's cells are so many times smaller than it would choose.

    Raises:
        CaseError: For what the reference cannot solve.
        SolveError: If the run fails.
    """
    from fenicsx_reference.backend import load_dolfinx
    from fenicsx_reference.settings import Settings, check_supported

    settings = Settings(degree, mesh, solver, adapt, resolution)
    load_dolfinx()
    check_supported(case, settings)
    from fenicsx_reference.runs import solve_in_memory
    from fenicsx_reference.sweeps import sweep_in_memory

    return (sweep_in_memory if case.sweep else solve_in_memory)(case, settings)
