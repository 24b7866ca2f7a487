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

_STRONG = 0.08  # of the geometric mean of two diagonal entries; halved from level to level
_FELT = 0.1  # of a node's strongest edge. Interpolation follows no weaker one.
_FEWEST_NODES = 250
_LEAST_COARSENING = 0.8


@dataclass(frozen=True, eq=False)
class Part:
    """Some nodes that no edge joins to the others.

    Attributes:
        nodes: Their numbers in the grid.
        pattern: Which of them an edge joins, with the diagonal.
        interpolations: For each coarser level, the matrix from its values to those of the level before.
    """

    nodes: Ints
    pattern: sparse.csr_array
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
        upper = sparse.diags_array(list(self._weights.values()), offsets=list(self._weights), shape=(self.size,) * 2)
        links = (upper + upper.T).tocsr()
        links.eliminate_zeros()
        is_used = np.diff(links.indptr) > 0
        labels = connected_components(links, directed=False)[1]
        is_largest = labels == np.bincount(labels).argmax()
        groups = (np.flatnonzero(is_largest), np.flatnonzero(is_used & ~is_largest))
        return [_part(nodes, links[nodes][:, nodes]) for nodes in groups if len(nodes)]


def _part(nodes: Ints, links: sparse.csr_array) -> Part:
    laplacian = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()
    pattern = laplacian.astype(bool)
    interpolations: list[sparse.csr_array] = []
    while laplacian.shape[0] > _FEWEST_NODES:
        interpolation = _interpolation(laplacian, _STRONG / 2 ** len(interpolations))
        if interpolation.shape[1] > _LEAST_COARSENING * laplacian.shape[0]:
            break
        interpolations.append(interpolation)
        laplacian = interpolation.T.tocsr() @ (laplacian @ interpolation)
    return Part(nodes, pattern, interpolations)


def _interpolation(laplacian: sparse.csr_array, strong: float) -> sparse.csr_array:
    """A constant on each aggregate, smoothed by one step of Jacobi's method. Each row sums to 1."""
    count = laplacian.shape[0]
    starts, columns = laplacian.indptr, laplacian.indices
    rows = np.repeat(np.arange(count, dtype=columns.dtype), np.diff(starts))
    weights = np.maximum(-laplacian.data, 0) * (rows != columns)
    sizes = np.sqrt(np.abs(laplacian.diagonal()))
    is_strong = weights > strong * sizes[rows] * sizes[columns]
    leaders = np.full(count, -1)
    _gather(starts.astype(np.intp), columns.astype(np.int32, copy=False), is_strong, leaders)
    # Each node left over follows its strongest edge, to a node that was gathered if it can.
    ranks = weights * np.where(is_strong & (leaders >= 0)[columns], 1e30, 1)
    is_best = (ranks == _row_maxima(ranks, rows, count)[rows]) & (leaders < 0)[rows] & (ranks > 0)
    leaders[rows[is_best]] = columns[is_best]
    leaders = np.where(leaders < 0, np.arange(count), leaders)
    following = sparse.csr_array((np.ones(count), leaders, np.arange(count + 1)), shape=(count, count))
    aggregates, labels = connected_components(following, directed=False)
    constants = sparse.csr_array(
        (np.ones(count), labels, np.arange(count + 1, dtype=labels.dtype)), (count, aggregates)
    )

    weights *= weights >= _FELT * _row_maxima(weights, rows, count)[rows]
    totals = np.bincount(rows, weights, count)
    means = sparse.csr_array((weights / (totals[rows] + 1e-300), columns, starts), shape=(count, count))
    damping = 2 / 3 * (totals > 0)
    return (sparse.diags_array(1 - damping) @ constants + sparse.diags_array(damping) @ (means @ constants)).tocsr()


def _row_maxima(values: Floats, rows: Ints, count: int) -> Floats:
    maxima = np.zeros(count)
    np.maximum.at(maxima, rows, values)
    return maxima


@kernel
def _gather(starts: Ints, columns: Ints, is_strong: Bools, leaders: Ints) -> None:
    """In turn, each node whose strong neighbours are all free becomes their leader. A free node's leader is -1."""
    for node in range(len(leaders)):
        is_free, is_alone = leaders[node] < 0, True
        for entry in range(starts[node], starts[node + 1]):
            if is_strong[entry]:
                is_free &= leaders[columns[entry]] < 0
                is_alone = False
        if is_free and not is_alone:
            leaders[node] = node
            for entry in range(starts[node], starts[node + 1]):
                if is_strong[entry]:
                    leaders[columns[entry]] = node
