"""The solvers for two and three dimensions: multigrid, with sparse LU to fall back on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.linalg.compiled import kernel, over_strips, strips_of
from ghostfem.linalg.direct import DirectSolver, factor_bytes
from ghostfem.linalg.flux_form import FluxFormMatrix, FluxFormVector, NodeBlock
from ghostfem.linalg.indexed import IndexedMatrix, Matrix, Pattern
from ghostfem.linalg.interface import NOTHING, Accuracy, FluxFormSolver, LinearSolveError, Work
from ghostfem.linalg.multigrid import MultigridSolver
from ghostfem.linalg.stencil import BlockStencil, Pair, Reach, point_between, strides_of
from ghostfem.machine import memory_free

_MOST_BYTES_IN_3D = 3e9  # larger factors would take many minutes each


class StencilSolver:
    """Solves with a `BlockStencil`. The arguments are those of `flux_form_solver`.

    With the method "auto", a stall of multigrid turns it to sparse LU until the next `refresh`, if the factors fit
    in memory.
    """

    def __init__(self, method: str, lines: Sequence[Floats], fixed: Bools, work: Work) -> None:
        self._method = method
        self._fixed = fixed
        self._work = work
        self._multigrid = MultigridSolver(lines, work)
        self._direct = DirectSolver(tuple(len(along) for along in reversed(lines)), fixed, work)
        self._direct_is_loaded = False
        self._matrix: BlockStencil | None = None
        self._stalled = False

    def refresh(self, *, hard: bool = False) -> None:
        self._multigrid.refresh()
        self._stalled = hard and self._method == "auto"

    def load(self, matrix: BlockStencil) -> None:
        """Take a matrix, and empty the rows and columns of the fixed unknowns in it."""
        if matrix is not self._matrix:
            self._matrix = matrix
            self._fixed_entries = matrix.positions_touching(self._fixed)
        matrix.flat[self._fixed_entries] = 0
        self._multigrid.load(matrix)
        self._direct_is_loaded = False

    def solve(self, right_side: Numbers, accuracy: Accuracy) -> Numbers:
        assert self._matrix is not None
        if len(self._fixed_entries):
            right_side = np.where(self._fixed, 0, right_side)
        if self._method == "direct":
            return self._solved_directly(right_side, accuracy)
        if not self._stalled:
            try:
                return self._multigrid.solve(right_side, accuracy)
            except LinearSolveError:
                needed = factor_bytes(self._matrix.shape, self._matrix.fields, is_complex=np.iscomplexobj(right_side))
                most = _MOST_BYTES_IN_3D if len(self._matrix.shape) == 3 else needed
                if self._method == "multigrid" or needed > min(memory_free(), most):
                    raise
                self._stalled = True
        self._work.fallbacks += 1
        return self._solved_directly(right_side, accuracy)

    def _solved_directly(self, right_side: Numbers, accuracy: Accuracy) -> Numbers:
        assert self._matrix is not None
        if not self._direct_is_loaded:
            whole = self._matrix.to_sparse().tocoo()
            whole.eliminate_zeros()
            pattern = Pattern(self._fixed.shape, (), whole.row.astype(np.intp), whole.col.astype(np.intp))
            self._direct.release()
            self._direct.load(IndexedMatrix(pattern, whole.data), NOTHING)
            self._direct_is_loaded = True
        return self._direct.solve(FluxFormVector(right_side), accuracy)


class GridSolver(FluxFormSolver):
    """Sums each matrix into a stencil, whose unknowns are x / units."""

    def __init__(self, method: str, lines: Sequence[Floats], fixed: Bools, work: Work) -> None:
        self._shape = tuple(len(along) for along in reversed(lines))
        self._solver = StencilSolver(method, lines, fixed, work)
        self._stencil: BlockStencil | None = None

    def refresh(self, *, hard: bool = False, kept: Numbers = NOTHING) -> None:
        self._solver.refresh(hard=hard)

    def load(self, matrix: Matrix, units: Floats) -> None:
        assert isinstance(matrix, FluxFormMatrix)
        reaches = _reaches(matrix)
        stencil = self._stencil
        if stencil is None or stencil.reaches != reaches or stencil.data.dtype != matrix.dtype:
            stencil = self._stencil = BlockStencil(self._shape, reaches, matrix.dtype)
        fill_stencil(stencil, matrix, units)
        self._units = units
        self._solver.load(stencil)

    def solve(self, right_side: FluxFormVector, accuracy: Accuracy) -> Numbers:
        in_units = replace(accuracy, weights=accuracy.weights * self._units)
        return self._units * self._solver.solve(right_side.total, in_units)


def _reaches(matrix: FluxFormMatrix) -> dict[Pair, Reach]:
    """The smallest stencil that holds each pair's blocks."""
    reaches = {(edges.row, edges.column): Reach.EDGES for edges in matrix.edge_blocks}
    for block in matrix.node_blocks:
        pair = (block.row, block.column)
        reach = Reach.NODE if block.neighbours is None else Reach.CELLS
        reaches[pair] = max(reach, reaches.get(pair, reach))
    return dict(sorted(reaches.items()))


def fill_stencil(stencil: BlockStencil, matrix: FluxFormMatrix, units: Floats) -> None:
    """Make the stencil that of the matrix, with each column multiplied by its unknown's unit."""
    stencil.data.fill(0)
    dimension = len(stencil.shape)
    points_apart = dict(zip(strides_of(stencil.shape).tolist(), strides_of((3,) * dimension), strict=True))
    strips = strips_of(stencil.shape)
    for edges in matrix.edge_blocks:
        points = stencil.centre + points_apart[edges.stride] * np.array([-1, 0, 1])
        planes = stencil.planes[edges.row, edges.column][points]
        arrays = (edges.by_start, edges.by_end, units[edges.column])
        over_strips(_add_edges, strips, stencil.data, planes, edges.stride, *arrays)
    for block in matrix.node_blocks:
        _add_nodes(stencil, block, units[block.column])


def _add_nodes(stencil: BlockStencil, block: NodeBlock, units: Floats) -> None:
    pair = (block.row, block.column)
    values = block.values * units[block.column_nodes]
    if isinstance(block.nodes, slice):
        diagonal = stencil.data[:, stencil.planes[pair][stencil.centre]]
        diagonal += values.reshape(diagonal.shape)
        return
    points = stencil.centre if block.neighbours is None else point_between(stencil.shape, block.nodes, block.neighbours)
    np.add.at(stencil.flat, stencil.positions(pair, points, block.nodes), values)


@kernel
def _add_edges(
    data: Numbers, planes: Ints, stride: int, by_start: Numbers, by_end: Numbers, units: Floats, first: int, end: int
) -> None:
    """Add an `EdgeBlock` to the lines from `first` to `end`. `planes` are those backwards, central and forwards."""
    length = data.shape[2]
    backwards, central, forwards = planes[0], planes[1], planes[2]
    for line in range(first, end):
        node = line * length
        for i in range(min(length, len(by_start) - node)):
            edge = np.uintp(node) + np.uintp(i)
            data[line, central, i] += by_start[edge] * units[edge]
            data[line, forwards, i] += by_end[edge] * units[edge + np.uintp(stride)]
        skipped = max(0, stride - node)
        for count in range(length - skipped):
            at = np.uintp(skipped) + np.uintp(count)
            edge = np.uintp(node + skipped - stride) + np.uintp(count)
            data[line, central, at] -= by_end[edge] * units[edge + np.uintp(stride)]
            data[line, backwards, at] -= by_start[edge] * units[edge]
