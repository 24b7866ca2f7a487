"""The solver for one dimension: banded LU, with each edge's flux as an unknown of its own.

Eliminating a node from a tridiagonal matrix subtracts one conductance from the sum of two. Where conductances span
sixteen decades, as between a strong double layer and the bulk, that loses the small ones. Here each node has the
equations

    flux[i] - flux[i - 1] + (terms at the node) = b[i],        by_start x[i] + by_end x[i + 1] - flux[i] = g[i],

where b and g are the right side's nodal part and its fluxes. No such difference is ever formed.
It needs no compiled code of ours, so a small case starts at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import get_lapack_funcs

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.linalg.flux_form import FluxFormMatrix, FluxFormVector, add_at, add_divergence
from ghostfem.linalg.interface import Accuracy, LinearSolveError, Work

# (equation, unknown, steps from the equation's node to the unknown's) -> the entry at each node.
# A node's equations and unknowns are numbered with the fields first, and then their fluxes to the next node.
_Diagonals = dict[tuple[int, int, int], Numbers]
# Balances are scaled up by this, so that pivoting takes each flux from one of them, where it is exact.
_BALANCE_FIRST = 1e4


@dataclass(frozen=True, eq=False)
class _Factors:
    band: Numbers
    pivots: np.ndarray
    below: int
    above: int
    row_scales: Floats  # (2 fields, nodes), zero where an unknown is absent


class ChainSolver:
    """Solves with a `FluxFormMatrix` on a chain of nodes. `fixed` (fields, nodes) marks unknowns that stay zero."""

    def __init__(self, fixed: Bools, work: Work) -> None:
        self._fixed = fixed
        self._work = work

    def refresh(self, *, hard: bool = False) -> None:
        """Nothing is kept from one matrix to the next."""

    def release(self) -> None:
        """It holds little."""

    def load(self, matrix: FluxFormMatrix, units: Floats) -> None:
        """Factor the matrix. `units` (fields, nodes) is the natural size of each unknown, which guides pivoting."""
        self._units = np.where(self._fixed, 0, units)
        diagonals, row_scales = _equations(matrix, self._units, self._fixed)
        band, below, above = _as_band(diagonals, 2 * len(units))
        (factor,) = get_lapack_funcs(("gbtrf",), (band,))
        band, pivots, status = factor(band, below, above, overwrite_ab=True)
        if status:
            raise LinearSolveError("the matrix is singular")
        self._factors = _Factors(band, pivots, below, above, row_scales)

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        """x (fields, nodes) with matrix x = right_side."""
        self._work.solves += 1
        factors = self._factors
        fields, nodes = right_side.nodal.shape
        stacked = np.zeros((nodes, 2 * fields), factors.band.dtype)
        stacked[:, :fields] = right_side.nodal.T
        for (field, _), flux in right_side.fluxes.items():
            has_equation = factors.row_scales[fields + field, :-1] > 0
            stacked[:-1, fields + field] = flux
            # An edge that depends on no free unknown has no equation, and its flux is simply known.
            add_divergence(stacked[:, field], 1, flux * ~has_equation)
        stacked *= factors.row_scales.T
        (substitute,) = get_lapack_funcs(("gbtrs",), (factors.band,))
        solution, _ = substitute(factors.band, factors.below, factors.above, stacked.ravel(), factors.pivots)
        return solution.reshape(nodes, -1)[:, :fields].T * self._units


def _equations(matrix: FluxFormMatrix, units: Floats, fixed: Bools) -> tuple[_Diagonals, Floats]:
    """The scaled equations, and the factors that scaled them."""
    fields, nodes = units.shape
    dtype = matrix.dtype
    diagonals: _Diagonals = {}

    def diagonal(equation: int, unknown: int, step: int) -> Numbers:
        if (equation, unknown, step) not in diagonals:
            diagonals[equation, unknown, step] = np.zeros(nodes, dtype)
        return diagonals[equation, unknown, step]

    for edges in matrix.edge_blocks:
        diagonal(fields + edges.row, edges.column, 0)[:-1] += edges.by_start * units[edges.column, :-1]
        diagonal(fields + edges.row, edges.column, 1)[:-1] += edges.by_end * units[edges.column, 1:]
    for block in matrix.node_blocks:
        values = block.values * units[block.column, block.column_nodes]
        if block.neighbours is None:
            add_at(diagonal(block.row, block.column, 0), block.nodes, values)
            continue
        steps = block.neighbours - np.arange(nodes)[block.nodes]
        for step in (-1, 0, 1):
            add_at(diagonal(block.row, block.column, step), block.nodes, values * (steps == step))

    largest = np.zeros((2 * fields, nodes))
    for (equation, _, _), values in diagonals.items():
        np.maximum(largest[equation], np.abs(values), out=largest[equation])
    # Each flux is measured in the largest term that makes it up.
    outgoing = largest[fields:]
    incoming = np.roll(outgoing, 1, axis=1)
    largest[:fields] = np.maximum(largest[:fields], np.maximum(outgoing, incoming))
    largest[:fields][fixed] = 0
    scales = np.divide(1, largest, out=np.zeros_like(largest), where=largest > 0)
    scales[:fields] *= _BALANCE_FIRST
    for (equation, _, _), values in diagonals.items():
        values *= scales[equation]
    for field in range(fields):
        flux = fields + field
        diagonals[field, flux, 0] = outgoing[field] * scales[field]
        diagonals[field, flux, -1] = -incoming[field] * scales[field]
        diagonals[flux, flux, 0] = np.full(nodes, -1.0)
        diagonal(field, field, 0)[scales[field] == 0] = 1
    return diagonals, scales


def _as_band(diagonals: _Diagonals, size: int) -> tuple[Numbers, int, int]:
    """LAPACK's band storage for `size` unknowns a node, and the numbers of diagonals below and above the main one."""
    distances = [unknown + step * size - equation for equation, unknown, step in diagonals]
    below = max(0, -min(distances))
    above = max(0, max(distances))
    nodes = len(next(iter(diagonals.values())))
    dtype = np.result_type(*{values.dtype for values in diagonals.values()})
    # Indexed by the column, as (node, unknown), and then by the diagonal. Pivoting fills `below` more of those.
    band = np.zeros((nodes, size, 2 * below + above + 1), dtype)
    for ((_, unknown, step), values), distance in zip(diagonals.items(), distances, strict=True):
        rows = slice(max(0, -step), nodes - max(0, step))
        columns = slice(max(0, step), nodes - max(0, -step))
        band[columns, unknown, below + above - distance] = values[rows]
    return band.reshape(nodes * size, -1).T, below, above
