"""The multigrid V(1,1) cycle: block Gauss-Seidel on each node's fields, and Galerkin coarse operators."""

from abc import ABC, abstractmethod

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg import coarse_kernels, kernels
from ghostfem.linalg.coarsening import coarsen
from ghostfem.linalg.compiled import over_strips, strips_of
from ghostfem.linalg.stencil import BlockStencil

# A grid is solved exactly once its band factors in about the time of one cycle.
_FLOPS_ALWAYS_CHEAP, _FLOPS_AN_UNKNOWN = 2e6, 50
# Coarse functions can coincide on what little liquid they cover; this keeps their matrix regular.
# The finest grid takes none, since in a strong double layer it would outweigh the exchange with the bulk.
_COARSE_SHIFT = 1e-12


def hierarchy(matrix: BlockStencil, x: Floats, y: Floats, depth: int = 0, budget: float = 0) -> "Level":
    """Levels for matrices with this one's pattern, on the grid with lines x and y. `update` fills them."""
    unknowns = matrix.fields * len(x) * len(y)
    budget = budget or _FLOPS_ALWAYS_CHEAP + _FLOPS_AN_UNKNOWN * unknowns
    shortest = min(len(x), len(y))
    if shortest <= 3 or unknowns * (matrix.fields * shortest) ** 2 <= budget:
        return _BandedLevel(matrix, _COARSE_SHIFT if depth else 0.0)
    return _SmoothedLevel(matrix, x, y, depth, budget)


class Level(ABC):
    """A matrix, and an approximate inverse of it. Vectors have a rim of zeros, as in `kernels`."""

    def __init__(self, matrix: BlockStencil) -> None:
        self.matrix, self.strips = matrix, strips_of(matrix.shape)
        self._sources = np.empty((matrix.shape[0], len(matrix.pairs)), np.intp)
        self._arrays = (matrix.data, matrix.row_fields, matrix.column_fields, self._sources)

    def vector(self) -> Floats:
        return np.zeros((self.matrix.fields, self.matrix.shape[0] + 2, self.matrix.shape[1] + 2))

    def multiply(self, x: Floats, out: Floats) -> None:
        over_strips(kernels.multiply, self.strips, *self._arrays, x, out)

    def update(self, *, coarse_too: bool) -> None:
        """Follow a change in the matrix's entries."""
        over_strips(kernels.find_sources, self.strips, self.matrix.data, self._sources)

    @abstractmethod
    def cycle(self, b: Floats, x: Floats) -> None:
        """Overwrite x with the approximate solution of A x = b."""

    @abstractmethod
    def local_solve(self, b: Floats, x: Floats) -> None:
        """The same with no coarse grid. It sees an error at one node for certain, which a poor cycle may not."""


class _BandedLevel(Level):
    def __init__(self, matrix: BlockStencil, shift: float) -> None:
        super().__init__(matrix)
        self._shift = shift
        (rows, columns), fields = matrix.shape, matrix.fields
        self._strides = (columns * fields, fields) if columns <= rows else (fields, rows * fields)
        width = sum(self._strides) + fields - 1
        self._band = np.empty((rows * columns * fields, 2 * width + 1))

    def update(self, *, coarse_too: bool) -> None:
        super().update(coarse_too=coarse_too)
        coarse_kernels.factor_banded(*self._arrays[:3], *self._strides, self._shift, self._band)

    def cycle(self, b: Floats, x: Floats) -> None:
        coarse_kernels.solve_banded(self._band, *self._strides, b, x)

    def local_solve(self, b: Floats, x: Floats) -> None:
        self.cycle(b, x)


class _SmoothedLevel(Level):
    def __init__(self, matrix: BlockStencil, x: Floats, y: Floats, depth: int, budget: float) -> None:
        super().__init__(matrix)
        across, up = coarsen(x, y, from_end=depth % 2 == 1)
        self._transfer = (across.parent, across.share, up.parent, up.share)
        self._product = (across.terms, across.weights, up.terms, up.weights)
        coarse = BlockStencil((len(up.lines), len(across.lines)), matrix.pairs, 9)
        self.coarse = hierarchy(coarse, across.lines, up.lines, depth + 1, budget)
        self._blocks = np.empty((len(y), 3, matrix.fields, matrix.fields, len(x)))
        self._residual, self._coarse_b, self._coarse_x = self.vector(), self.coarse.vector(), self.coarse.vector()

    def update(self, *, coarse_too: bool) -> None:
        super().update(coarse_too=coarse_too)
        over_strips(kernels.prepare_smoother, self.strips, *self._arrays, self._blocks)
        if coarse_too:
            data = (self.matrix.data, self._sources, self.coarse.matrix.data)
            over_strips(coarse_kernels.galerkin_product, self.coarse.strips, *data, *self._product)
            self.coarse.update(coarse_too=True)

    def local_solve(self, b: Floats, x: Floats) -> None:
        over_strips(kernels.sweep_up, self.strips, *self._arrays, self._blocks, b, x)

    def cycle(self, b: Floats, x: Floats) -> None:
        self.local_solve(b, x)
        over_strips(kernels.residual_of_sweep, self.strips, *self._arrays, x, self._residual)
        coarse_kernels.restrict(self._residual, self._coarse_b, *self._transfer)
        self.coarse.cycle(self._coarse_b, self._coarse_x)
        coarse_kernels.prolong(self._coarse_x, x, *self._transfer)
        # The rows between strips wait for both neighbours, so that no thread reads what another writes.
        sweep = (*self._arrays, self._blocks, b, x)
        over_strips(kernels.sweep_down, [(first + (first > 0), end) for first, end in self.strips], *sweep)
        for first, _ in self.strips[1:]:
            kernels.sweep_down(*sweep, first, first + 1)
