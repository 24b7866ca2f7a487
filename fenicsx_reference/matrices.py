"""Distributed PETSc matrices, acting on numpy arrays that hold this rank's entries."""

from importlib import import_module
from typing import Any

import numpy as np
from dolfinx.fem import petsc

from ghostfem.arrays import Bools, Floats

# petsc4py's type stubs reject its own enumerations and numpy indices, so it is used untyped.
PETSc: Any = import_module("petsc4py.PETSc")
Matrix = Any
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def assembled(form: Any, into: Matrix = None) -> Matrix:
    """A compiled bilinear form as a new matrix, or in place of what `into` holds."""
    matrix: Matrix = petsc.create_matrix(form) if into is None else into
    matrix.zeroEntries()
    add_form(matrix, form)
    return matrix


def add_form(matrix: Matrix, form: Any) -> None:
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()


def apply(matrix: Matrix, values: Floats) -> Floats:
    vector, product = matrix.createVecs()
    vector.array[:] = values.ravel()
    matrix.mult(vector, product)
    result = product.array_r.reshape(values.shape).copy()
    vector.destroy()
    product.destroy()
    return result


def hold(matrix: Matrix, held: Bools) -> None:
    """Replace the rows and columns of held unknowns by those of the identity."""
    matrix.zeroRowsColumns((np.flatnonzero(held) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
