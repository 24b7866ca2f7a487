"""PETSc's linear solvers for the coupled Jacobian. Options on the command line override every choice made here."""

from typing import Any

import numpy as np

from fenicsx_reference.matrices import Matrix, PETSc
from ghostfem.arrays import Bools

_DEFAULTS = {
    "mumps": {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        # Rows differ by tens of decades, and not alike from one matrix to the next, so each is scaled afresh.
        "mat_mumps_icntl_6": 0,
        "mat_mumps_icntl_8": 7,
        "mat_mumps_icntl_14": 100,  # room for pivots that are put off
        # Smaller pivots spoil the factors so much that a dense double layer gains or loses ions in a long step.
        "mat_mumps_cntl_1": 1e-3,
    },
    # Stokes's matrix is symmetric, with zeros on its diagonal. GMRES shows up factors that are wrong.
    "saddle": {
        "ksp_type": "gmres",
        "ksp_rtol": 1e-9,
        "ksp_max_it": 10,
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    },
    # Multigrid on whole nodes. Its smoother solves for all fields at once, since Debye screening binds them.
    "iterative": {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 100,
        "ksp_max_it": 500,
        "ksp_rtol": 1e-7,
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 1000,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "asm",
        "mg_levels_sub_pc_type": "ilu",
        "mg_levels_sub_pc_factor_levels": 1,
        "mg_levels_sub_pc_factor_zeropivot": 1e-300,
        "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    },
}


def configure(solver: Any, prefix: str, method: str) -> None:
    """Set up a SNES or a KSP whose options have this prefix, as long as the user gives no others.

    Each method's defaults are kept under a prefix of their own, since PETSc reads some of them only at a solve.
    """
    options, own = PETSc.Options(), f"{prefix}{method}_"
    given = options.getAll()
    for name, value in _DEFAULTS[method].items():
        if not options.hasName(own + name):
            options[own + name] = value
    for name, value in given.items():
        if name.startswith(tuple(prefix + part for part in ("snes_", "ksp_", "pc_", "mat_", "mg_", "sub_"))):
            options.getString(name, "")  # marks it as used
            options[own + name.removeprefix(prefix)] = value
    solver.setOptionsPrefix(own)
    solver.setFromOptions()


def with_held_rows(matrix: Matrix, is_held: Bools, into: Matrix = None) -> Matrix:
    """A copy in which the rows and columns of the held values are those of the identity."""
    if into is None:
        into = matrix.duplicate()
        into.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.copy(into, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    into.zeroRowsColumns((np.flatnonzero(is_held) + into.getOwnershipRange()[0]).astype(PETSc.IntType))
    return into
