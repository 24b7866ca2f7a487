"""The linear response of the electrodes' currents to their potentials, about a solution.

It gives the impedance, and the slopes with which the potentials of electrodes in a circuit are found. PETSc is built
for real numbers here, so (K + i omega M)(a + i b) = f is solved as the real block system

    [ K        -omega M ] [a]   [f]
    [ omega M   K       ] [b] = [0].
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fenicsx_reference.implicit.equations import Equations
from fenicsx_reference.implicit.solvers import configure, with_held_rows
from fenicsx_reference.matrices import Matrix, PETSc, apply
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError


class Response:
    """About the fields of the last `linearise`, for the problem that is posed."""

    def __init__(self, equations: Equations, method: str) -> None:
        self._equations, self._method = equations, method
        self._solvers: dict[bool, Any] = {}
        self._matrix: Matrix = None
        self._blocks: Matrix = None

    def __call__(self, walls: Sequence[int], omega: float = 0.0) -> tuple[Numbers, Numbers]:
        """How these walls' charges, and the currents that ions carry out through them, follow each one's potential.

        Both are (walls, walls), with a column for each potential. For `omega`, a steady state must be posed.
        """
        equations, data = self._equations, self._equations.data
        storage = np.zeros_like(data.initial)
        storage[:, : data.amounts] = omega * equations.length * data.capacities
        self._matrix = with_held_rows(equations.jacobian, equations.is_held, self._matrix)
        solver = self._solver(self._as_blocks(np.where(equations.is_held, 0, storage)) if omega else self._matrix)

        charges, currents = np.zeros((2, len(walls), len(walls)), complex)
        for column, bias_step in enumerate(np.eye(len(data.case.boundary))[list(walls)]):
            step = np.zeros(data.initial.shape, complex)
            forcing = equations.wall_change(step.real, bias_step)
            step[:, data.potential] = equations.on_electrodes(bias_step)
            for _ in range(2):  # the second pass removes the round-off of the first
                change = self._applied(step, storage) + forcing
                step -= self._solved(solver, np.where(equations.is_held, 0, change), is_complex=bool(omega))
            change = self._applied(step, storage) + forcing
            for unit, part, bias in ((1, np.real, bias_step), (1j, np.imag, 0 * bias_step))[: 1 + bool(omega)]:
                exchange = equations.exchange_change(part(change), part(step), bias)
                charges[:, column] += unit * exchange.charges[list(walls)]
                currents[:, column] += unit * exchange.outfluxes[list(walls)] @ data.valence
        return charges, currents

    def _applied(self, step: Numbers, storage: Floats) -> Numbers:
        jacobian = self._equations.jacobian
        return apply(jacobian, step.real) + 1j * apply(jacobian, step.imag) + 1j * storage * step

    def _as_blocks(self, storage: Floats) -> Matrix:
        """Each rank's rows are its real parts, and then its imaginary parts."""
        diagonal = self._matrix.createVecLeft()
        diagonal.array[:] = storage.ravel()
        lower = PETSc.Mat().createAIJ(self._matrix.getSizes(), nnz=1, comm=self._matrix.comm)
        lower.setDiagonal(diagonal)
        lower.assemble()
        upper = lower.copy()
        upper.scale(-1)
        nested = PETSc.Mat().createNest([[self._matrix, upper], [lower, self._matrix]], comm=self._matrix.comm)
        blocks = PETSc.Mat()
        nested.convert("aij", blocks)
        for part in (nested, upper, lower, diagonal, *([self._blocks] if self._blocks else [])):
            part.destroy()
        self._blocks = blocks
        return blocks

    def _solver(self, matrix: Matrix) -> Any:
        is_complex = matrix is not self._matrix
        if is_complex and self._solvers.get(True):
            self._solvers.pop(True).destroy()
        if is_complex not in self._solvers:
            self._solvers[is_complex] = solver = PETSc.KSP().create(matrix.comm)
            solver.setOperators(matrix)
            configure(solver, "response_", "mumps" if is_complex else self._method)
        return self._solvers[is_complex]

    def _solved(self, solver: Any, right_side: Numbers, *, is_complex: bool) -> Numbers:
        solution, given = solver.getOperators()[0].createVecs()
        given.array[:] = np.ravel([right_side.real, right_side.imag][: 1 + is_complex])
        solver.solve(given, solution)
        if solver.getConvergedReason() < 0:
            raise StepError("the linear response to an electrode's potential was not found")
        parts = solution.array_r.reshape(-1, *right_side.shape)
        return parts[0] + 1j * parts[1] if is_complex else parts[0] + 0j
