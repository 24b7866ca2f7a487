"""A block preconditioner for the stage system, whose quality depends little on eps, the step or the mesh.

The species' block A = M + h D K is a heat equation, which multigrid handles. Eliminating it leaves the potential with

    S = eps K + sum z^2 M A^-1 h D K[E].

Waves too long to diffuse within the step see a conductor, S = K[eps + h sum z^2 D E]. Shorter ones come to
equilibrium and see Debye screening, S = eps K + M[sum z^2 E]. Each wave takes the smaller of the two, so the sum of
their inverses is S^-1 to within a factor of about 2.
"""

from typing import Any

import numpy as np

from fenicsx_reference.matrices import Matrix, PETSc, hold
from fenicsx_reference.semi_implicit.linear import use_multigrid
from fenicsx_reference.semi_implicit.potential import PotentialOperator
from fenicsx_reference.semi_implicit.problem import Problem
from ghostfem.arrays import Bools, Floats


class _Cycle:
    """One multigrid cycle as an approximate inverse."""

    def __init__(self, comm: Any, prefix: str) -> None:
        self._cycle = PETSc.PC().create(comm)
        self._cycle.setOptionsPrefix(prefix)
        use_multigrid(self._cycle)
        self._cycle.setFromOptions()

    def update(self, matrix: Matrix) -> None:
        self._cycle.setOperators(matrix)
        self._cycle.setUp()
        self._result, self._given = matrix.createVecs()

    def __call__(self, values: Floats) -> Floats:
        self._given.array[:] = values.ravel()
        self._cycle.apply(self._given, self._result)
        return self._result.array_r.reshape(values.shape).copy()


class StagePreconditioner:
    """PETSc calls `apply`. Unknowns are stored node by node, with the potential last."""

    def __init__(self, problem: Problem, storage: Matrix) -> None:
        self._problem, self._fields = problem, len(problem.valence) + 1
        comm, rows = storage.comm, np.arange(*storage.getOwnershipRange(), dtype=PETSc.IntType)
        self._species_rows = PETSc.IS().createGeneral(rows.reshape(-1, self._fields)[:, :-1].ravel(), comm)
        self._species_rows.setBlockSize(self._fields - 1)
        self._conductor, self._screening = PotentialOperator(problem), PotentialOperator(problem)
        self._cycles = {name: _Cycle(comm, f"{name}_") for name in ("species", "conductor", "screening")}
        self._length = 0.0

    def update(self, system: Matrix, held: Bools, mobility: Floats, length: float) -> None:
        problem, mobility = self._problem, np.abs(mobility)
        self._system, self._held = system, held
        self._vector, self._product = system.createVecs()
        if length != self._length:
            block = system.createSubMatrix(self._species_rows, self._species_rows)
            hold(block, held[:, :-1])
            self._cycles["species"].update(block)
            self._length = length
        conductor = self._conductor.assemble(length * problem.conductivity(mobility), 0.0)
        # With no ions nothing screens, and the operator needs a little screening to stay regular.
        screening = self._screening.assemble(0.0, problem.valence**2 @ mobility + problem.permittivity)
        for name, matrix in (("conductor", conductor), ("screening", screening)):
            hold(matrix, held[:, -1])
            self._cycles[name].update(matrix)

    def apply(self, _: Any, given: Any, result: Any) -> None:
        residual = given.array_r.reshape(-1, self._fields)
        correction = np.zeros_like(residual)
        correction[:, :-1] = self._cycles["species"](residual[:, :-1])
        charge = self._left_over(residual, correction)[:, -1]
        correction[:, -1] = self._cycles["conductor"](charge) + self._cycles["screening"](charge)
        correction[:, :-1] += self._cycles["species"](self._left_over(residual, correction)[:, :-1])
        result.array[:] = np.where(self._held, residual, correction).ravel()

    def _left_over(self, residual: Floats, correction: Floats) -> Floats:
        self._vector.array[:] = np.where(self._held, 0, correction).ravel()
        self._system.mult(self._vector, self._product)
        return np.where(self._held, 0, residual - self._product.array_r.reshape(residual.shape))
