"""PETSc solves with held values. Options on the command line override every choice made here."""

from collections import Counter
from typing import Any

import numpy as np

from fenicsx_reference.matrices import SAME_PATTERN, Matrix, PETSc, apply, hold
from fenicsx_reference.parallel import reduce
from ghostfem.arrays import Bools, Floats
from ghostfem.errors import CaseError, StepError

_TOLERANCE = 1e-11
_MOST_ITERATIONS = {"mumps": 30, "iterative": 400}
_RESTART = 200
# MUMPS numbers its controls.
_PIVOT_THRESHOLD, _COLUMN_PERMUTATION, _ORDERING, _SCALING, _BLOCKS = 1, 6, 7, 8, 15
_METIS = 5
_MULTIGRID_DEFAULTS = {
    # Coefficients change by orders of magnitude from one stage to another, and the aggregates must follow them.
    "pc_gamg_reuse_interpolation": "false",
    "pc_gamg_threshold": "0.05",
    "pc_gamg_aggressive_coarsening": "0",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": "1e-300",
}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


def use_multigrid(preconditioner: Any) -> None:
    preconditioner.setType("gamg")
    options = PETSc.Options(preconditioner.getOptionsPrefix())
    for name, value in _MULTIGRID_DEFAULTS.items():
        if not options.hasName(name):
            options[name] = value


class LinearSolver:
    """Solves with the matrix last given to `update`. The first one fixes the sparsity and the symbolic factors.

    MUMPS runs inside a Krylov method too: one iteration checks fresh factors, and a few more mend old ones.
    """

    def __init__(self, pattern: Matrix, method: str, prefix: str, statistics: Counter[str], shell: Any = None) -> None:
        """`shell` is a Python preconditioner that replaces plain multigrid in the iterative method."""
        self._operator, self._statistics = pattern, statistics
        self._comm = pattern.comm.tompi4py()
        self._matrix = pattern.duplicate()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._held = np.zeros(0, bool)
        self._correction, self._residual = pattern.createVecs()
        self._krylov = krylov = PETSc.KSP().create(pattern.comm)
        krylov.setOptionsPrefix(prefix)
        krylov.setOperators(self._matrix)
        krylov.setType("fgmres")
        krylov.setGMRESRestart(min(_RESTART, _MOST_ITERATIONS[method]))
        krylov.setTolerances(rtol=_TOLERANCE, atol=0, max_it=_MOST_ITERATIONS[method])
        if method == "mumps":
            krylov.pc.setType("lu")
            krylov.pc.setFactorSolverType("mumps")
        elif shell is None:
            use_multigrid(krylov.pc)
        else:
            krylov.pc.setType("python")
            krylov.pc.setPythonContext(shell)
        try:
            krylov.setFromOptions()
            if krylov.pc.getType() == "lu":
                krylov.pc.setFactorSetUpSolverType()
                if krylov.pc.getFactorSolverType() == "mumps":
                    self._tune_mumps(krylov.pc)
        except PETSc.Error as error:
            raise CaseError(f"PETSc does not accept its options: {str(error).splitlines()[-1]}") from None

    def _tune_mumps(self, preconditioner: Any) -> None:
        factors = preconditioner.getFactorMatrix()
        factors.setOptionsPrefix(preconditioner.getOptionsPrefix())
        # Order the graph of nodes, not of unknowns. Each node's species then come before its potential, which gives
        # that row a sound pivot even at eps = 0, so the search for pivots and the scaling for it can be skipped.
        if (fields := self._matrix.getBlockSize()) > 1:
            factors.setMumpsIcntl(_BLOCKS, -fields)
        factors.setMumpsIcntl(_ORDERING, _METIS)
        factors.setMumpsIcntl(_COLUMN_PERMUTATION, 0)
        factors.setMumpsIcntl(_SCALING, 0)
        factors.setMumpsCntl(_PIVOT_THRESHOLD, 0.0)

    def update(self, operator: Matrix, held: Bools, *, keep_preconditioner: bool = False) -> None:
        """`operator` must stay as it is for as long as it is solved with."""
        self._operator, self._held = operator, held
        operator.copy(self._matrix, SAME_PATTERN)
        hold(self._matrix, held)
        self._krylov.pc.setReusePreconditioner(keep_preconditioner)
        self._statistics["setups"] += not keep_preconditioner

    def solve(self, right_side: Floats, *guesses: Floats) -> Floats:
        """Corrects the guess with the least residual, to which the tolerance is relative. Held unknowns stay."""
        residuals = [np.where(self._held, 0, right_side - apply(self._operator, guess)).ravel() for guess in guesses]
        sizes = np.sqrt(reduce(self._comm, [residual @ residual for residual in residuals]))
        best = int(np.nan_to_num(sizes, nan=np.inf).argmin())
        guess, residual, size = guesses[best], residuals[best], float(sizes[best])
        if not np.isfinite(size):
            raise StepError("the fields are no longer finite")
        if size == 0:
            return guess.copy()
        self._residual.array[:] = residual / size
        self._krylov.solve(self._residual, self._correction)
        self._statistics["iterations"] += self._krylov.getIterationNumber()
        self._statistics["solves"] += 1
        if (reason := self._krylov.getConvergedReason()) < 0:
            raise StepError(f"the linear solver failed with PETSc's {_REASONS.get(reason, reason)}")
        return guess + np.where(self._held, 0, size * self._correction.array_r.reshape(guess.shape))
