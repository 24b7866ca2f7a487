"""Solvers for    A u + B p = f,    B^T u = h,    with A symmetric and positive definite, as in Stokes flow."""

from collections.abc import Callable
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, minres, splu

from ghostfem.arrays import Floats
from ghostfem.linalg.interface import LinearSolveError
from ghostfem.machine import memory_free

_SHIFT = 1e-10  # makes the matrix quasi-definite, so that any symmetric order has factors
_EXACT = 1e-14
_ACCEPTED = 1e-9
_MOST_REFINEMENTS = 8
_BYTES_AN_UNKNOWN = 2_000
_TOLERANCE = 1e-5  # of the velocity's energy norm
_ROUND_OFF = 1e-12
_STEPS_A_LOOK = 10
_MOST_STEPS = 1_500
_MOST_RESTARTS = 4


def _scales(a: sparse.csr_array, b: sparse.csr_array) -> Floats:
    """With them on both sides of the whole matrix, A and B^T diag(A)^-1 B have a unit diagonal."""
    return np.r_[a.diagonal(), b.power(2).T @ (1 / a.diagonal())] ** -0.5


class DirectSaddlePoint:
    """Sparse LU with no pivoting, of a slightly shifted matrix. Refinement takes the shift out again."""

    is_exact = True

    def __init__(self, a: sparse.csr_array, b: sparse.csr_array) -> None:
        self._count = a.shape[0]
        self._scales = _scales(a, b)
        if (needed := _BYTES_AN_UNKNOWN * len(self._scales)) > memory_free():
            raise MemoryError(f"the flow's factorisation needs about {needed / 1e9:.2g} GB")
        scaling = sparse.diags_array(self._scales)
        self._matrix = (scaling @ sparse.block_array([[a, b], [b.T, None]]) @ scaling).tocsr()
        shifted = self._matrix - sparse.diags_array(np.repeat([0, _SHIFT], b.shape))
        self._has_pivoted = False
        try:
            self._factors = splu(
                shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            self._pivot()

    def _pivot(self) -> None:
        if self._has_pivoted:
            raise LinearSolveError("the matrix is singular to working precision")
        self._has_pivoted = True
        try:
            self._factors = splu(self._matrix.tocsc())
        except RuntimeError as failure:
            raise LinearSolveError("the matrix is singular") from failure

    def solve(self, f: Floats, h: Floats) -> tuple[Floats, Floats]:
        right_side = self._scales * np.r_[f, h]
        if not np.isfinite(right_side.sum()):
            raise LinearSolveError("the forces are not finite")
        x, error = self._refined(right_side)
        while not error <= _ACCEPTED:  # without pivoting, the factors can be quite wrong
            self._pivot()
            x, error = self._refined(right_side)
        x *= self._scales
        return x[: self._count], x[self._count :]

    def _refined(self, right_side: Floats) -> tuple[Floats, float]:
        """The solution, and its relative residual."""
        x, residual, error = np.zeros_like(right_side), right_side, np.inf
        for _ in range(_MOST_REFINEMENTS):
            x += self._factors.solve(residual)
            residual = right_side - self._matrix @ x
            before, error = error, np.linalg.norm(residual) / (np.linalg.norm(right_side) + np.linalg.norm(x) + 1e-300)
            if error <= _EXACT or not error < before / 4:
                break
        return x, float(error)


def _cycle(matrix: sparse.sparray) -> LinearOperator:
    """One symmetric cycle of classical algebraic multigrid."""
    import pyamg

    rows = sparse.csr_matrix(matrix)
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    smoothers = [("gauss_seidel", {"sweep": sweep}) for sweep in ("forward", "backward")]
    levels = pyamg.ruge_stuben_solver(
        rows, presmoother=smoothers[0], postsmoother=smoothers[1], max_coarse=300, coarse_solver="splu"
    )
    return levels.aspreconditioner()


class IterativeSaddlePoint:
    """MINRES, with a multigrid cycle for the velocity. Each solve starts from the last solution.

    The pressure's preconditioner is the inverse of each node's volume, which suits open liquid, plus a cycle on Darcy's
    equation, which suits long pores. Darcy's conductances are the flows under a unit force.

    Args:
        rise: B without its areas.
        areas, lengths: Those of the edges that carry the velocities.
    """

    is_exact = False

    def __init__(
        self, a: sparse.csr_array, b: sparse.csr_array, rise: sparse.sparray, areas: Floats, lengths: Floats
    ) -> None:
        self._a, self._b, self._count = a, b, a.shape[0]
        self._scales = _scales(a, b)
        self._viscous = _cycle(a)
        speeds = cg(a, areas * lengths, rtol=1e-2, maxiter=20, M=self._viscous)[0]
        speeds = np.maximum(speeds, areas * lengths / a.diagonal())
        self._darcy = _cycle(rise.T @ sparse.diags_array(areas * speeds / lengths) @ rise)
        self._x = np.zeros(len(self._scales))

    def _product(self, x: Floats) -> Floats:
        u, p = np.split(self._scales * x, [self._count])
        return self._scales * np.r_[self._a @ u + self._b @ p, u @ self._b]

    def _preconditioned(self, residual: Floats) -> Floats:
        forces, losses = np.split(residual / self._scales, [self._count])
        step = np.r_[self._viscous @ forces, self._darcy @ losses] / self._scales
        step[self._count :] += residual[self._count :]
        return step

    def _size(self, residual: Floats) -> float:
        return float(np.sqrt(abs(residual @ self._preconditioned(residual))))

    def solve(self, f: Floats, h: Floats) -> tuple[Floats, Floats]:
        right_side = self._scales * np.r_[f, h]
        whole = self._size(right_side)
        if not np.isfinite(whole):
            raise LinearSolveError("the forces are not finite")
        x = self._x if self._size(right_side - self._product(self._x)) < whole else np.zeros_like(right_side)

        def is_solved(x: Floats) -> bool:
            u = (self._scales * x)[: self._count]
            allowed = max(_TOLERANCE * np.sqrt(u @ (self._a @ u)), _ROUND_OFF * whole)
            return bool(self._size(right_side - self._product(x)) <= allowed)

        for _ in range(_MOST_RESTARTS):
            if is_solved(x):
                self._x, x = x, self._scales * x
                return x[: self._count], x[self._count :]
            x = self._iterated(x, right_side - self._product(x), is_solved)
        raise LinearSolveError("MINRES did not converge")

    def _iterated(self, start: Floats, residual: Floats, is_solved: Callable[[Floats], bool]) -> Floats:
        """scipy's own test of convergence is against the size of the pressure too, so ours stops it."""
        size, steps = self._size(residual), count(1)
        matrix, operator = (
            LinearOperator((len(start),) * 2, one, dtype=float) for one in (self._product, self._preconditioned)
        )

        def look(change: Floats) -> None:
            if next(steps) % _STEPS_A_LOOK == 0 and is_solved(start + size * change):
                raise StopIteration(change)

        try:
            change = minres(matrix, residual / size, rtol=0, maxiter=_MOST_STEPS, M=operator, callback=look)[0]
        except StopIteration as stop:
            change = stop.value
        return start + size * change
