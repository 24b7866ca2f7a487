"""Operators on one field, as arrays (9, rows, columns): entry [k, j, i] couples node (j, i) to its point k."""

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.linalg.stencil import BlockStencil, Pair, Reach, point_between

CENTRE = 4


def apply(stencil: Floats, nodal: Floats) -> Floats:
    """The stencil times a flat nodal array."""
    from ghostfem.galerkin.kernels import apply_stencil

    return apply_stencil(stencil, np.ascontiguousarray(nodal).reshape(stencil.shape[1:])).ravel()


def to_sparse(stencil: Floats) -> sparse.csr_array:
    matrix = BlockStencil(stencil.shape[1:], {(0, 0): Reach.CELLS})
    matrix.data[:] = stencil.transpose(1, 0, 2)
    return matrix.to_sparse()


def plus_sparse(stencil: Floats, matrix: sparse.csr_array, nodes: Ints) -> Floats:
    """A new stencil, with a matrix added that couples neighbours among these nodes."""
    entries = matrix.tocoo()
    rows, columns = nodes[entries.row], nodes[entries.col]
    total = stencil.copy()
    np.add.at(total.reshape(9, -1), (point_between(stencil.shape[1:], rows, columns), rows), entries.data)
    return total


def set_block(matrix: BlockStencil, pair: Pair, *terms: tuple[float, Floats]) -> None:
    """Make a pair's block the sum of factor * stencil over the terms."""
    from ghostfem.galerkin.kernels import add_to_block

    # Species often share one stencil, and each pass over a block costs memory traffic.
    distinct = {id(stencil): stencil for _, stencil in terms}
    for count, stencil in enumerate(distinct.values()):
        factor = sum(factor for factor, term in terms if term is stencil)
        add_to_block(matrix.data, int(matrix.planes[pair][0]), float(factor), stencil, count == 0)
