"""Stokes's saddle point over ranks, by PETSc's MINRES. The preconditioner is that of `IterativeSaddlePoint`."""

from typing import Any

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats
from ghostfem.linalg.interface import LinearSolveError
from ghostfem.mpi import MpiRanks, started_petsc

PETSc = started_petsc()

_TOLERANCE = 1e-9
_MOST_STEPS = 3_000
_OPTIONS: dict[str, float | str] = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
    "pc_gamg_threshold": 0.02,
}


class DistributedSaddlePoint:
    """A u + R^T G p = R^T g,    G^T R u = 0.

    Each rank gives the rows of A, R and G for its own edges, with the columns numbered among all ranks' edges, or
    among their pressures. Of those it has so many of its `own`. `areas` and `lengths` are its own edges'.
    """

    def __init__(self, ranks: MpiRanks, rows: list[sparse.csr_array], own: int, areas: Floats, lengths: Floats) -> None:
        self._ranks, self._count = ranks, len(areas)
        self._a, self._r, rise = (
            self._matrix(one, count) for one, count in zip(rows, [len(areas)] * 2 + [own], strict=True)
        )
        rows.clear()
        b = self._r.transposeMatMult(rise)
        transposed = b.transpose(PETSc.Mat())
        self._whole = PETSc.Mat().createNest([[self._a, b], [transposed, None]], comm=ranks.world)
        self._viscous = _cycle(self._a)

        diagonal = self._a.getDiagonal().array.copy()
        force, speeds = self._vector(areas * lengths), self._vector(0 * areas)
        _krylov("cg", self._viscous, 1e-2, 20).solve(force, speeds)
        weighted = rise.copy()
        weighted.diagonalScale(self._vector(areas * np.maximum(speeds.array, force.array / diagonal) / lengths))
        darcy = rise.transposeMatMult(weighted)
        self._darcy = _cycle(darcy)
        self._losses, self._pressures = darcy.createVecs()
        self._forces, self._velocities = force, speeds

        starts, columns, entries = transposed.getValuesCSR()
        squares = self._matrix(sparse.csr_array((entries**2, columns, starts), (own, b.getSize()[0])), len(areas))
        squares.mult(self._vector(1 / diagonal), self._losses)
        self._volumes = self._losses.array.copy()
        for matrix in (squares, weighted, rise):
            matrix.destroy()
        self.iterations = 0

    def _matrix(self, rows: sparse.csr_array, own_columns: int) -> Any:
        rows.sum_duplicates()
        arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._ranks.gather(None)
        sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=self._ranks.world)

    def _vector(self, own: Floats) -> Any:
        vector = PETSc.Vec().createMPI((len(own), None), comm=self._ranks.world)
        vector.array[:] = own
        return vector

    def apply(self, preconditioner: Any, residual: Any, step: Any) -> None:
        """What PETSc calls for the preconditioner."""
        self._forces.array[:], self._losses.array[:] = np.split(residual.array_r, [self._count])
        self._viscous.apply(self._forces, self._velocities)
        self._darcy.apply(self._losses, self._pressures)
        step.array[: self._count] = self._velocities.array_r
        step.array[self._count :] = self._pressures.array_r + self._losses.array_r / self._volumes

    def solve(self, pushes: Floats) -> tuple[Floats, Floats]:
        """This rank's own u and p, for its edges' g."""
        self._ranks.gather(None)
        self._r.multTranspose(self._vector(pushes), self._forces)
        right_side = self._vector(np.r_[self._forces.array_r, 0 * self._volumes])
        solution = right_side.duplicate()
        preconditioner = PETSc.PC().createPython(self, self._ranks.world)
        preconditioner.setOperators(self._whole)
        krylov = _krylov("minres", preconditioner, _TOLERANCE, _MOST_STEPS)
        krylov.solve(right_side, solution)
        has_converged, self.iterations = krylov.is_converged, self.iterations + krylov.getIterationNumber()
        krylov.destroy()
        preconditioner.destroy()
        if not has_converged:
            raise LinearSolveError("MINRES did not converge")
        velocities, pressures = np.split(solution.array.copy(), [self._count])
        return velocities, pressures


def _cycle(matrix: Any) -> Any:
    """One symmetric cycle of hypre's algebraic multigrid, or else of GAMG."""
    options = PETSc.Options("ghostfem_flow_")
    for name, value in _OPTIONS.items():
        if not options.hasName(name):
            options.setValue(name, value)
    cycle = PETSc.PC().create(matrix.comm)
    cycle.setOptionsPrefix("ghostfem_flow_")
    cycle.setOperators(matrix)
    cycle.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
    cycle.setFromOptions()
    cycle.setUp()
    return cycle


def _krylov(kind: str, preconditioner: Any, reduction: float, most: int) -> Any:
    krylov = PETSc.KSP().create(preconditioner.comm)
    krylov.setType(kind)
    krylov.setPC(preconditioner)
    krylov.setTolerances(reduction, 0.0, max_it=most)
    return krylov
