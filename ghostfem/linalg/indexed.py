"""Matrices in flux form as one list of entries. On a small grid, a few calls of numpy then do the work of many."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostfem.arrays import Ints, Numbers
from ghostfem.linalg.flux_form import FluxFormMatrix


def sum_into(places: Ints, values: Numbers, size: int) -> Numbers:
    """The array of this size to which each value has been added at its place."""
    if values.dtype.kind == "c":
        return np.bincount(places, values.real, size) + 1j * np.bincount(places, values.imag, size)
    return np.bincount(places, values, size)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a matrix lie. Several may share a place.

    Attributes:
        shape: (fields, nodes), which flattened gives the columns.
        strides: Those of the edges.
        rows: Into the flattened array (1 + strides, fields, nodes). Its first part has the terms at the nodes, and each
            further one the fluxes along the edges that start at them.
    """

    shape: tuple[int, int]
    strides: tuple[int, ...]
    rows: Ints
    columns: Ints

    @cached_property
    def size(self) -> int:
        """The number of columns."""
        return self.shape[0] * self.shape[1]

    def is_same(self, other: "Pattern | None") -> bool:
        if other is self or other is None:
            return other is self
        is_alike = (self.shape, self.strides) == (other.shape, other.strides)
        return is_alike and np.array_equal(self.rows, other.rows) and np.array_equal(self.columns, other.columns)

    @cached_property
    def diagonal(self) -> Ints:
        """(fields, nodes): for each unknown, an entry at its own node; or -1."""
        entries = np.full(self.size, -1)
        on_diagonal = np.flatnonzero(self.rows == self.columns)
        entries[self.rows[on_diagonal]] = on_diagonal
        return entries.reshape(self.shape)


@dataclass(eq=False, slots=True)
class IndexedMatrix:
    pattern: Pattern
    values: Numbers

    @staticmethod
    def of(matrix: "FluxFormMatrix | IndexedMatrix", shape: tuple[int, int]) -> "IndexedMatrix":
        """The entries of a matrix for arrays of this shape."""
        if isinstance(matrix, IndexedMatrix):
            return matrix
        fields, count = shape
        nodes = np.arange(count)
        strides = tuple(sorted({edges.stride for edges in matrix.edge_blocks}))
        rows, columns, values = [], [], []
        for edges in matrix.edge_blocks:
            starts = nodes[: -edges.stride]
            rows += [((1 + strides.index(edges.stride)) * fields + edges.row) * count + starts] * 2
            columns += [edges.column * count + starts, edges.column * count + edges.stride + starts]
            values += [edges.by_start, edges.by_end]
        for block in matrix.node_blocks:
            rows.append(block.row * count + nodes[block.nodes])
            columns.append(block.column * count + nodes[block.column_nodes])
            values.append(block.values)
        pattern = Pattern(shape, strides, np.concatenate(rows), np.concatenate(columns))
        return IndexedMatrix(pattern, np.concatenate(values))

    def __add__(self, other: FluxFormMatrix) -> "IndexedMatrix":
        """With blocks on the diagonal, at places that the pattern has."""
        values = self.values.copy()
        for block in other.node_blocks:
            values[self.pattern.diagonal[block.row, block.nodes]] += block.values
        return IndexedMatrix(self.pattern, values)


Matrix = FluxFormMatrix | IndexedMatrix
