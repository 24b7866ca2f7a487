"""Matrices on a tensor grid, stored as stencils.

A stencil is an array (points, rows, columns): entry [k, j, i] couples node (j, i) to its neighbour
OFFSETS[k]. It has the first 1, 5 or 9 of those points, and zeros towards neighbours off the grid.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats

CENTRE, WEST, EAST, SOUTH, NORTH, SOUTH_WEST, SOUTH_EAST, NORTH_WEST, NORTH_EAST = range(9)
OFFSETS = np.array([(0, 0), (0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)])  # (dj, di)
POINT_AT = np.array([[SOUTH_WEST, SOUTH, SOUTH_EAST], [WEST, CENTRE, EAST], [NORTH_WEST, NORTH, NORTH_EAST]])


def apply(stencil: Floats, nodal: Floats) -> Floats:
    """The stencil times a nodal array."""
    if len(stencil) == 1:
        return stencil[CENTRE] * nodal
    from ghostfem.linalg.kernels import apply_stencil

    return apply_stencil(np.ascontiguousarray(stencil), np.ascontiguousarray(nodal))


def to_sparse(stencil: Floats) -> sparse.csr_array:
    _, rows, columns = stencil.shape
    k, j, i = np.nonzero(stencil)
    entries = (j * columns + i, (j + OFFSETS[k, 0]) * columns + i + OFFSETS[k, 1])
    return sparse.csr_array((stencil[k, j, i], entries), shape=(rows * columns, rows * columns))


def plus_sparse(stencil: Floats, matrix: sparse.sparray) -> Floats:
    """A new stencil, with the entries of a matrix that couples only neighbours added."""
    entries = matrix.tocoo()
    (j, i), (to_j, to_i) = (np.divmod(index, stencil.shape[2]) for index in (entries.row, entries.col))
    points = POINT_AT[1 + to_j - j, 1 + to_i - i]
    total = np.zeros((9 if points.max(initial=0) > NORTH else max(5, len(stencil)), *stencil.shape[1:]))
    total[: len(stencil)] = stencil
    np.add.at(total, (points, j, i), entries.data)
    return total


class BlockStencil:
    """A matrix over several fields, with a stencil for each coupled pair (row field, column field).

    An unknown whose diagonal entry is zero is absent: its row and column are empty, and solvers return 0 for it.
    `data` is (rows, pairs, points, columns), so that a sweep over a grid row reads one stretch of memory.
    """

    def __init__(self, shape: tuple[int, int], pairs: Sequence[tuple[int, int]], points: int) -> None:
        self.shape, self.pairs = shape, list(pairs)
        self.row_fields, self.column_fields = np.array(self.pairs).T.copy()
        self.fields = int(self.row_fields.max()) + 1
        self.data = np.zeros((shape[0], len(self.pairs), points, shape[1]))

    def __getitem__(self, pair: tuple[int, int]) -> Floats:
        """A view of one pair's stencil."""
        return self.data[:, self.pairs.index(pair)].transpose(1, 0, 2)

    def set(self, pair: tuple[int, int], *terms: tuple[float, Floats]) -> None:
        """Make a pair's stencil the sum of factor * stencil over the terms."""
        from ghostfem.linalg.kernels import add_to_block

        # Species often share one stencil, and each pass over a block costs memory traffic.
        for count, stencil in enumerate({id(stencil): stencil for _, stencil in terms}.values()):
            factor = sum(factor for factor, term in terms if term is stencil)
            add_to_block(self.data, self.pairs.index(pair), float(factor), np.ascontiguousarray(stencil), count == 0)

    def remove(self, unknowns: Bools) -> None:
        """Empty the rows and columns of the marked unknowns (fields, rows, columns)."""
        for field in np.flatnonzero(unknowns.any(axis=(1, 2))):
            j, i = np.nonzero(unknowns[field])
            for pair in np.flatnonzero(self.row_fields == field):
                self.data[j, pair, :, i] = 0
            points = np.arange(self.data.shape[2])
            from_j, from_i = j[:, None] - OFFSETS[points, 0], i[:, None] - OFFSETS[points, 1]
            inside = (from_j >= 0) & (from_j < self.shape[0]) & (from_i >= 0) & (from_i < self.shape[1])
            for pair in np.flatnonzero(self.column_fields == field):
                self.data[from_j[inside], pair, np.nonzero(inside)[1], from_i[inside]] = 0

    def to_sparse(self) -> sparse.csr_array:
        """With unknowns in the order of a flattened (fields, rows, columns) array."""
        fields = range(self.fields)
        blocks = [[to_sparse(self[p, q]) if (p, q) in self.pairs else None for q in fields] for p in fields]
        return sparse.block_array(blocks, format="csr")
