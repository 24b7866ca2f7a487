"""The multigrid V(1,1) cycle: block Gauss-Seidel on each node's fields, and Galerkin coarse operators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.linalg import coarse_kernels, kernels
from ghostfem.linalg.coarsening import COARSE_LINE, coarsen, line_interpolation, line_product
from ghostfem.linalg.compiled import over_strips, side_by_side, strips_of
from ghostfem.linalg.stencil import BlockStencil, Reach, strides_of

# A grid is solved exactly once its band factors in about the time of one cycle on the finest grid.
_FLOPS_ALWAYS_CHEAP = 2e6
_FLOPS_AN_UNKNOWN = 50
# Coarse functions can coincide on what little liquid they cover; this share more on the diagonal keeps their matrix
# regular. The finest grid takes none, since in a strong double layer it would outweigh the exchange with the bulk.
_COARSE_SHIFT = 1e-12


def hierarchy(matrix: BlockStencil, lines: Sequence[Floats], depth: int = 0, budget: float = 0) -> "Level":
    """Levels for matrices with this one's pattern, on the grid with these lines (x first). `update` fills them."""
    unknowns = matrix.fields * matrix.nodes
    budget = budget or _FLOPS_ALWAYS_CHEAP + _FLOPS_AN_UNKNOWN * unknowns
    cross_section = matrix.nodes // max(matrix.shape)
    is_narrow = cross_section <= 3 ** (len(lines) - 1)
    if is_narrow or unknowns * (matrix.fields * cross_section) ** 2 <= budget:
        return _BandedLevel(matrix, _COARSE_SHIFT if depth else 0.0)
    return _SmoothedLevel(matrix, lines, depth, budget)


class Level(ABC):
    """A matrix, and an approximate inverse of it. Vectors have margins of zeros, as in `kernels`."""

    def __init__(self, matrix: BlockStencil) -> None:
        self.matrix = matrix
        self.strips = strips_of(matrix.shape)
        self.margin = int(strides_of(matrix.shape).sum())
        self.inside = np.s_[:, self.margin : self.margin + matrix.nodes]
        self._sources = np.empty((len(matrix.data), len(matrix.bands)), np.intp)
        self._stencil = (matrix.data, matrix.bands, self._sources)

    def vector(self) -> Numbers:
        return np.zeros((self.matrix.fields, self.matrix.nodes + 2 * self.margin), self.matrix.data.dtype)

    def multiply(self, x: Numbers, out: Numbers) -> None:
        over_strips(kernels.multiply, self.strips, *self._stencil, x, out)

    def update(self, *, coarse_too: bool) -> None:
        """Follow a change in the matrix's entries."""
        over_strips(kernels.find_sources, self.strips, *self._stencil)

    @abstractmethod
    def cycle(self, b: Numbers, x: Numbers) -> None:
        """Overwrite x with the approximate solution of A x = b."""

    @abstractmethod
    def local_solve(self, b: Numbers, x: Numbers) -> None:
        """The same with no coarse grid. It sees an error at one node for certain, which a poor cycle may not."""


class _BandedLevel(Level):
    """Solved exactly. The band numbers each node's fields side by side, and the longest axis last."""

    def __init__(self, matrix: BlockStencil, shift: float) -> None:
        super().__init__(matrix)
        self._shift = shift
        longest_first = np.argsort(matrix.shape, kind="stable")[::-1]
        node_order = np.arange(matrix.nodes).reshape(matrix.shape).transpose(longest_first).ravel()
        field_numbers = np.arange(matrix.fields)
        self._places = (node_order[:, None] + self.margin + field_numbers * self.vector().shape[1]).ravel()
        band_row = np.argsort((node_order[:, None] + field_numbers * matrix.nodes).ravel())
        self._entries, rows, columns = matrix.entries()
        distances = band_row[columns] - band_row[rows]
        self._width = int(np.abs(distances).max())
        self._band = np.empty((len(band_row), 2 * self._width + 1), matrix.data.dtype)
        self._band_entries = np.ravel_multi_index((band_row[rows], self._width + distances), self._band.shape)

    def update(self, *, coarse_too: bool) -> None:
        super().update(coarse_too=coarse_too)
        self._band.fill(0)
        self._band.reshape(-1)[self._band_entries] = self.matrix.flat[self._entries]
        self._band[:, self._width] *= 1 + self._shift
        coarse_kernels.factor_banded(self._band)

    def cycle(self, b: Numbers, x: Numbers) -> None:
        coarse_kernels.solve_banded(self._band, self._places, b.reshape(-1), x.reshape(-1))

    def local_solve(self, b: Numbers, x: Numbers) -> None:
        self.cycle(b, x)


class _SmoothedLevel(Level):
    def __init__(self, matrix: BlockStencil, lines: Sequence[Floats], depth: int, budget: float) -> None:
        super().__init__(matrix)
        axes = coarsen(lines, from_end=depth % 2 == 1)
        along_x = (axes[0].kept, axes[0].before, axes[0].after)
        interpolation = line_interpolation(axes[1:])
        self._transfer = (*along_x, interpolation.terms, interpolation.weights)
        product = line_product(axes[1:])
        starts = np.searchsorted(product.terms[:, COARSE_LINE], np.arange(product.coarse_lines + 1))
        self._product = (*along_x, product.terms, product.weights, starts)

        coarse_lines = [axis.lines for axis in axes]
        coarse_shape = tuple(len(along) for along in reversed(coarse_lines))
        coarse = BlockStencil(coarse_shape, dict.fromkeys(matrix.reaches, Reach.CELLS), matrix.data.dtype)
        self.coarse = hierarchy(coarse, coarse_lines, depth + 1, budget)
        self._blocks = np.empty((len(matrix.data), 3, matrix.fields, matrix.fields, len(lines[0])), matrix.data.dtype)
        self._residual = self.vector()
        self._coarse_b = self.coarse.vector()
        self._coarse_x = self.coarse.vector()
        # On the way down, a strip's first lines wait for both their neighbours, so that no thread reads what
        # another writes.
        waiting = int(strides_of(matrix.shape[:-1]).sum())
        self._seams = [(first, first + waiting) for first, _ in self.strips[1:]]
        self._between_seams = [(first + waiting * (first > 0), end) for first, end in self.strips]

    def update(self, *, coarse_too: bool) -> None:
        super().update(coarse_too=coarse_too)
        over_strips(kernels.prepare_smoother, self.strips, *self._stencil, self._blocks)
        if coarse_too:
            matrix = self.matrix
            matrices = (matrix.data, matrix.bands, matrix.band_at, self._sources, self.coarse.matrix.data)
            over_strips(coarse_kernels.galerkin_product, self.coarse.strips, *matrices, *self._product)
            self.coarse.update(coarse_too=True)

    def local_solve(self, b: Numbers, x: Numbers) -> None:
        over_strips(kernels.sweep_up, self.strips, *self._stencil, self._blocks, b, x)

    def cycle(self, b: Numbers, x: Numbers) -> None:
        self.local_solve(b, x)
        over_strips(kernels.residual_of_sweep, self.strips, *self._stencil, x, self._residual)
        self._carry(coarse_kernels.restrict, self._residual, self._coarse_b)
        self.coarse.cycle(self._coarse_b, self._coarse_x)
        self._carry(coarse_kernels.prolong, self._coarse_x, x)
        over_strips(kernels.sweep_down, self._between_seams, *self._stencil, self._blocks, b, x)
        for seam in self._seams:
            kernels.sweep_down(*self._stencil, self._blocks, b, x, *seam)

    def _carry(self, transfer: Callable[..., None], source: Numbers, target: Numbers) -> None:
        """From one level to the other. Threads take a field each."""
        parts = [slice(field, field + 1) for field in range(len(source))] if len(self.strips) > 1 else [slice(None)]
        side_by_side(lambda part: transfer(source[part], target[part], *self._transfer), parts, self.matrix.nodes)
