"""Coarse levels that follow the pores, by smoothed aggregation of a grid's weighted edges.

A coarser tensor grid would join pores that lie side by side and do not touch. Aggregates grow along strong edges only,
so they never do. They depend on the geometry alone, and serve every field and every matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.linalg.compiled import kernel
from ghostfem.linalg.interface import FluxFormSolver, Work
from ghostfem.machine import forget

_STRONG = 0.08  # of the geometric mean of two diagonal entries; halved from level to level
_FELT = 0.1  # of a node's strongest edge. Interpolation follows no weaker one.
_DAMPING = 2 / 3
_FEWEST_NODES = 250
_LEAST_COARSENING = 0.8

Arrays = tuple[Floats, Ints, Ints]  # a sparse matrix: its entries, their columns, and where each row starts


@dataclass(frozen=True, eq=False)
class Part:
    """Some nodes that no edge joins to the others.

    Attributes:
        nodes: Their numbers in the grid.
        patterns: Which of them an edge joins, with the diagonal; and the same on each coarser level.
        interpolations: For each coarser level, the matrix from its values to those of the level before.
    """

    nodes: Ints
    patterns: list[sparse.csr_array]
    interpolations: list[sparse.csr_array]


class Network:
    """The edges of a grid with so many nodes: by stride, the weight from each node i to i + stride, or 0."""

    def __init__(self, size: int, weights: Mapping[int, Floats]) -> None:
        self.size = size
        self._weights = weights

    @cached_property
    def parts(self) -> list[Part]:
        """The largest connected piece, and then all others together.

        Sealed pores need further solves of their own, which then leave the large piece alone.
        """
        whole = self.laplacian(np.flatnonzero(self._is_used))
        labels = connected_components(whole, directed=True, connection="strong")[1]  # which needs no transpose
        is_largest = labels == np.bincount(labels).argmax()
        del whole
        groups = (np.flatnonzero(self._is_used)[chosen] for chosen in (is_largest, ~is_largest))
        return [_part(nodes, self.laplacian(nodes)) for nodes in groups if len(nodes)]

    def solver(self, fixed: Bools, work: Work) -> FluxFormSolver:
        from ghostfem.linalg.algebraic import AlgebraicSolver

        return AlgebraicSolver(self, fixed, work)

    def forget(self) -> None:
        forget(self, "parts")

    @cached_property
    def _is_used(self) -> Bools:
        is_used = np.zeros(self.size, bool)
        for stride, weights in self._weights.items():
            is_used[:-stride] |= weights > 0
            is_used[stride:] |= weights > 0
        return is_used

    def laplacian(self, nodes: Ints) -> sparse.csr_array:
        """Among some nodes, which no edge joins to the others."""
        rows = np.empty(self.size, np.int32)
        rows[nodes] = np.arange(len(nodes))
        strides, weights = zip(*sorted(self._weights.items()), strict=True)
        return _matrix(*_stencils(nodes, rows, strides, weights), len(nodes))


def _matrix(entries: Floats, columns: Ints, starts: Ints, width: int) -> sparse.csr_array:
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, width))


def _arrays(matrix: sparse.csr_array) -> Arrays:
    return matrix.data, matrix.indices, matrix.indptr


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    return _matrix(np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr, matrix.shape[1])


def _part(nodes: Ints, laplacian: sparse.csr_array) -> Part:
    patterns = [_pattern(laplacian)]
    interpolations: list[sparse.csr_array] = []
    while laplacian.shape[0] > _FEWEST_NODES:
        interpolation = _interpolation(laplacian, _STRONG / 2 ** len(interpolations))
        if interpolation.shape[1] > _LEAST_COARSENING * laplacian.shape[0]:
            break
        interpolations.append(interpolation)
        product = _galerkin(_arrays(interpolation.T.tocsr()), _arrays(laplacian), _arrays(interpolation))
        laplacian = _matrix(*product, interpolation.shape[1])
        laplacian.sort_indices()
        patterns.append(_pattern(laplacian))
    return Part(nodes, patterns, interpolations)


def _interpolation(laplacian: sparse.csr_array, strong: float) -> sparse.csr_array:
    """A constant on each aggregate, smoothed by one step of Jacobi's method. Each row sums to 1."""
    count = laplacian.shape[0]
    leaders = _leaders(_arrays(laplacian), np.sqrt(np.abs(laplacian.diagonal())), strong)
    following = _matrix(np.ones(count), leaders, np.arange(count + 1, dtype=np.int32), count)
    aggregates, labels = connected_components(following, directed=False)
    return _matrix(*_smoothed_constants(_arrays(laplacian), labels), aggregates)


@kernel
def _stencils(nodes: Ints, rows: Ints, strides: tuple[int, ...], weights: tuple[Floats, ...]) -> Arrays:
    """The Laplacian's rows for some nodes. `rows` has each one's place among them."""
    axes = len(strides)
    entries, columns = np.empty((2 * axes + 1) * len(nodes)), np.empty((2 * axes + 1) * len(nodes), np.int32)
    starts, count = np.zeros(len(nodes) + 1, np.int32), 0
    for row, node in enumerate(nodes):
        total, diagonal = 0.0, 0
        for way in range(-axes, axes + 1):
            if way == 0:
                columns[count], diagonal, count = row, count, count + 1
                continue
            along, neighbour = weights[abs(way) - 1], node + np.sign(way) * strides[abs(way) - 1]
            edge = min(node, neighbour)
            if 0 <= edge < len(along) and along[edge] > 0:
                entries[count], columns[count], count = -along[edge], rows[neighbour], count + 1
                total += along[edge]
        entries[diagonal], starts[row + 1] = total, count
    return entries[:count], columns[:count], starts


@kernel
def _leaders(laplacian: Arrays, sizes: Floats, strong: float) -> Ints:
    """In turn, each node whose strong neighbours are all free becomes their leader.

    Each node left over follows its strongest edge, to a node that was gathered if it can.
    """
    entries, columns, starts = laplacian
    leaders = np.full(len(sizes), -1, np.int32)
    for node in range(len(sizes)):
        is_free, is_alone = leaders[node] < 0, True
        for entry in range(starts[node], starts[node + 1] if is_free else 0):
            if -entries[entry] > strong * sizes[node] * sizes[columns[entry]] and columns[entry] != node:
                is_free &= leaders[columns[entry]] < 0
                is_alone = False
        if is_free and not is_alone:
            leaders[node] = node
            for entry in range(starts[node], starts[node + 1]):
                if -entries[entry] > strong * sizes[node] * sizes[columns[entry]]:
                    leaders[columns[entry]] = node
    is_gathered = leaders >= 0
    for node in range(len(sizes)):
        if is_gathered[node]:
            continue
        leaders[node], best = node, 0.0
        for entry in range(starts[node], starts[node + 1]):
            other, rank = columns[entry], -entries[entry]
            rank *= 1e30 if is_gathered[other] and rank > strong * sizes[node] * sizes[other] else 1
            if other != node and rank > 0 and rank >= best:
                leaders[node], best = other, rank
    return leaders


@kernel
def _smoothed_constants(laplacian: Arrays, labels: Ints) -> Arrays:
    """Each node takes a third from its own aggregate, and the rest from its neighbours', by the edges' weights."""
    entries, columns, starts = laplacian
    shares, aggregates = np.empty(len(entries)), np.empty(len(entries), np.int32)
    firsts, count = np.zeros(len(starts), np.int32), 0
    for node in range(len(labels)):
        strongest = total = 0.0
        for entry in range(starts[node], starts[node + 1]):
            strongest = max(strongest, -entries[entry] * (columns[entry] != node))
        for entry in range(starts[node], starts[node + 1]):
            total -= entries[entry] if -entries[entry] >= _FELT * strongest and columns[entry] != node else 0.0
        shares[count], aggregates[count], count = 1 - _DAMPING * (total > 0), labels[node], count + 1
        for entry in range(starts[node], starts[node + 1] if total > 0 else 0):
            if -entries[entry] >= _FELT * strongest and columns[entry] != node:
                place = firsts[node]
                while place < count and aggregates[place] != labels[columns[entry]]:
                    place += 1
                if place == count:
                    shares[count], aggregates[count], count = 0.0, labels[columns[entry]], count + 1
                shares[place] -= _DAMPING * entries[entry] / total
        firsts[node + 1] = count
    return shares[:count].copy(), aggregates[:count].copy(), firsts


@kernel
def _galerkin(restriction: Arrays, fine: Arrays, interpolation: Arrays) -> Arrays:
    """Their product, as in `block_kernels`. Entries that are zero stay, so its pattern serves any matrix."""
    rows, nodes = len(restriction[2]) - 1, len(fine[2]) - 1
    one, unused = np.uintp(1), np.uint32(nodes)
    slots, reached, sums = np.full(nodes, unused), np.empty(nodes + 1, np.uint32), np.zeros(nodes)
    latest_rows, totals = np.full(rows, -1, np.int32), np.zeros(rows)
    entries, columns = np.empty(len(fine[0]) + rows + 1), np.empty(len(fine[0]) + rows + 1, np.int32)
    starts = np.zeros(rows + 1, np.int32)
    for row in range(rows):
        if starts[row] + rows >= len(entries):
            entries, columns = np.concatenate((entries, entries)), np.concatenate((columns, columns))
        count, total = np.uint32(0), np.uintp(starts[row])
        for term in range(np.uintp(restriction[2][row]), np.uintp(restriction[2][row + 1])):
            share, node = restriction[0][term], np.uintp(restriction[1][term])
            for entry in range(np.uintp(fine[2][node]), np.uintp(fine[2][node + one])):
                column = np.uintp(fine[1][entry])
                slots[column] = slot = min(slots[column], count)
                reached[slot] = column
                count = np.uint32(count + (slot == count))
                sums[slot] += share * fine[0][entry]
        for slot in range(count):
            node, value = np.uintp(reached[slot]), sums[slot]
            slots[node], sums[slot] = unused, 0.0
            for term in range(np.uintp(interpolation[2][node]), np.uintp(interpolation[2][node + one])):
                column = np.uintp(interpolation[1][term])
                columns[total] = column
                total += np.uintp(latest_rows[column] != row)
                latest_rows[column] = row
                totals[column] += interpolation[0][term] * value
        for entry in range(np.uintp(starts[row]), total):
            entries[entry], totals[columns[entry]] = totals[columns[entry]], 0.0
        starts[row + 1] = total
    return entries[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts
