"""The solver for one dimension: banded LU, with each edge's flux as an unknown of its own.

Eliminating a node from a tridiagonal matrix subtracts one conductance from the sum of two. Where conductances span
sixteen decades, as between a strong double layer and the bulk, that loses the small ones. Here each node has the
equations

    flux[i] - flux[i - 1] + (terms at the node) = b[i],        by_start x[i] + by_end x[i + 1] - flux[i] = g[i],

where b and g are the right side's nodal part and its fluxes. No such difference is ever formed.
It needs no compiled code of ours, so a small case starts at once.
"""

import numpy as np
from scipy.linalg import lapack

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.linalg.indexed import IndexedMatrix, Matrix, Pattern, sum_into
from ghostfem.linalg.interface import Accuracy, FluxFormSolver, LinearSolveError, Work

# Balances are scaled up by this, so that pivoting takes each flux from one of them, where it is exact.
_BALANCE_FIRST = 1e4
# The size of a flux that depends on no free unknown. Its equation then only hands its known value on.
_NO_SIZE = 1e-200
_ROUTINES = {"f": (lapack.dgbtrf, lapack.dgbtrs), "c": (lapack.zgbtrf, lapack.zgbtrs)}


class _Band:
    """Where a pattern's entries go in LAPACK's band storage, followed by those that tie the fluxes in.

    Equations and unknowns are laid out as the pattern's rows are, (2, fields, nodes). In the band they go node by
    node: `ranks` has the place of each there, and `order` is its inverse.
    """

    def __init__(self, pattern: Pattern) -> None:
        fields, nodes = pattern.shape
        self.pattern = pattern
        self.ranks = np.arange(2 * pattern.size).reshape(nodes, 2 * fields).T.ravel()
        self.order = np.arange(2 * pattern.size).reshape(2 * fields, nodes).T.ravel()
        balances, fluxes = self.ranks.reshape(2, -1)
        # The last node starts no edge, so nothing comes into the first one from there.
        incoming = np.where(balances < 2 * fields, fluxes, fluxes - 2 * fields)
        rows = np.concatenate([self.ranks[pattern.rows], balances, balances[1:], balances, fluxes])
        columns = np.concatenate([self.ranks[pattern.columns], fluxes, incoming[1:], balances, fluxes])
        self.below = int((rows - columns).max())
        self.above = int((columns - rows).max())
        self.height = 2 * self.below + self.above + 1  # pivoting fills `below` more diagonals
        self.places = columns * self.height + self.below + self.above + rows - columns
        self.minus_ones = np.full(pattern.size, -1.0)


class BandedSolver(FluxFormSolver):
    """For a chain of nodes. `fixed` (fields, nodes) marks unknowns that stay zero."""

    is_exact = True

    def __init__(self, fixed: Bools, work: Work) -> None:
        self._is_free = 1.0 * ~fixed
        self._weights = np.r_[_BALANCE_FIRST * self._is_free.ravel(), np.ones(fixed.size)]
        self._work = work
        self._band: _Band | None = None

    def load(self, matrix: Matrix, units: Floats) -> None:
        """Factor the matrix. The units guide the pivoting."""
        entries = IndexedMatrix.of(matrix, units.shape)
        pattern, count = entries.pattern, units.size
        if self._band is None or not pattern.is_same(self._band.pattern):
            self._band = _Band(pattern)
        band = self._band
        self._units = units * self._is_free
        values = entries.values * self._units.ravel()[pattern.columns]

        # Each equation, and each flux, is measured in the terms that make it up.
        sizes = np.bincount(pattern.rows, np.abs(values), 2 * count)
        balances, fluxes = sizes[:count], sizes[count:]
        balances += fluxes
        balances[1:] += fluxes[:-1]
        fluxes += _NO_SIZE
        self._scales = scales = np.divide(self._weights, sizes, out=np.zeros(2 * count), where=sizes > 0)
        values *= scales[pattern.rows]
        outgoing = scales[:count] * fluxes
        incoming = scales[1:count] * fluxes[:-1]
        is_absent = scales[:count] == 0
        values = np.concatenate([values, outgoing, -incoming, is_absent, band.minus_ones])
        stored = sum_into(band.places, values, 2 * count * band.height).reshape(-1, band.height).T
        factor, self._substitute = _ROUTINES[values.dtype.kind]
        self._factors, self._pivots, status = factor(stored, band.below, band.above, overwrite_ab=True)
        if status:
            raise LinearSolveError("the matrix is singular")

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        band, units = self._band, self._units
        assert band
        self._work.solves += 1
        parts = np.zeros((2, *units.shape), self._factors.dtype)
        parts[0] = right_side.nodal
        for (field, _), flux in right_side.fluxes.items():
            parts[1][field][..., :-1] += flux
        scaled = (self._scales * parts.ravel())[band.order]
        solution = self._substitute(self._factors, band.below, band.above, scaled, self._pivots, overwrite_b=True)[0]
        return solution[band.ranks[: units.size]].reshape(units.shape) * units
