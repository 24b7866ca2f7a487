"""The solver for a grid that ranks share. PETSc does all of its work.

GAMG finds coarse levels for the pores' Laplacian, and they serve every field. PETSc's multigrid makes Galerkin
operators on them, and smooths each node's fields together, as a double layer needs. Options that begin with
-ghostfem_ in PETSC_OPTIONS reach the Krylov method, the cycle (-ghostfem_cycle_) and GAMG (-ghostfem_levels_).
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.errors import CaseError
from ghostfem.linalg.aggregation import Network, Part
from ghostfem.linalg.algebraic import PartMatrix, SolverByParts
from ghostfem.linalg.flux_form import FluxFormMatrix
from ghostfem.linalg.interface import Accuracy, FluxFormSolver, LinearSolveError, Work
from ghostfem.linalg.solvers import return_free_memory
from ghostfem.machine import forget
from ghostfem.mpi import MpiRanks, started_petsc

PETSc = started_petsc()

_ROWS_AT_ONCE = 20_000
_MOST_ITERATIONS = 400
_RESTART = 20
# A step in time keeps what its solves leave. They go this much further, lest the answer depend on the number of ranks.
_STRICTER = 1e-2
_TIGHTEST = 1e-11
_GOOD_ENOUGH = 1e-7  # a solve that stalls below this reduction has met round-off
_ABSENT = 1e-30  # a fixed unknown's diagonal entry, relative to the largest. The coarse levels then do not feel it.
_SHIFT = 1e-8  # of the Laplacian's diagonal. An aggregate that is a whole pore would else have only round-off there.
_LEAST_WEIGHT = 1e-8
_LARGEST_BLOCK = 5  # that PETSc's Gauss-Seidel inverts as one
_OPTIONS: dict[str, float | str] = {
    "levels_pc_gamg_threshold": 0.02,
    "levels_pc_gamg_threshold_scale": 0.5,
    "levels_pc_gamg_aggressive_coarsening": 20,  # on all levels, or the coarse ones fill in and take most of the time
    "levels_pc_gamg_aggressive_square_graph": True,  # the other way, MIS-k, hangs on some rough pores
    "levels_pc_gamg_coarse_eq_limit": 250,
    "levels_pc_gamg_eigenvalues": "0.1,2",  # Gershgorin's bound, in place of an estimate
    "levels_mg_levels_ksp_type": "richardson",
    "levels_mg_coarse_pc_type": "none",
    "cycle_pc_mg_galerkin": "both",
    "cycle_mg_levels_ksp_type": "richardson",
    "cycle_mg_levels_ksp_max_it": 1,
    "cycle_mg_levels_sub_pc_factor_zeropivot": 1e-300,
    "cycle_mg_coarse_pc_type": "redundant",
    "cycle_mg_coarse_redundant_pc_factor_zeropivot": 1e-300,
    "cycle_redundant_pc_factor_zeropivot": 1e-300,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}


def _free_dropped_objects(ranks: MpiRanks) -> None:
    """petsc4py keeps a shared object that Python has dropped, until all ranks ask for this together."""
    ranks.gather(None)
    PETSc.garbage_cleanup(ranks.world)


class SharedNetwork:
    """A slab's edges. Its first and its last `plane` of nodes belong to its neighbours too.

    Args:
        groups: Which of its nodes lie in the largest pocket, and which in the others. Those are solved for apart.
        in_time: Whether the solves are those of steps in time.
    """

    def __init__(self, ranks: MpiRanks, network: Network, plane: int, groups: list[Bools], *, in_time: bool) -> None:
        self._ranks = ranks
        self.strictness = _STRICTER if in_time else 1.0
        options = PETSc.Options("ghostfem_")
        for name, value in _OPTIONS.items():
            if not options.hasName(name):
                options.setValue(name, value)
        self._make = lambda: [_SharedPart(ranks, network, plane, one) for one in groups if ranks.any(one.any())]

    @cached_property
    def parts(self) -> list["_SharedPart"]:
        return self._make()

    def solver(self, fixed: Bools, work: Work) -> FluxFormSolver:
        return DistributedSolver(self, fixed, work)

    def forget(self) -> None:
        forget(self, "parts")
        _free_dropped_objects(self._ranks)


class _SharedPart:
    """Some nodes, with their numbers among all ranks'. A node between two slabs is the upper one's own.

    Attributes:
        local: Those that this slab's cells use.
        numbers: One for each of them.
        interpolations: PETSc's, from the coarsest level on.
    """

    def __init__(self, ranks: MpiRanks, network: Network, plane: int, is_used: Bools) -> None:
        self.ranks, nodes = ranks, np.flatnonzero(is_used)
        below, _ = ranks.swap(is_used[:plane], is_used[-plane:])
        is_last = ranks.rank == ranks.count - 1
        is_own = is_used[: None if is_last else -plane].copy()
        is_own[:plane] |= False if below is None else below
        counts = ranks.gather(int(is_own.sum()))
        self.count, self.total = counts[ranks.rank], sum(counts)
        self._check_size(1)
        self._start = sum(counts[: ranks.rank])
        numbers = self._start + np.cumsum(is_own) - 1
        above = ranks.swap(numbers[:plane], numbers[:0])[1]
        self.numbers = (numbers if above is None else np.r_[numbers, above])[nodes].astype(PETSc.IntType)
        laplacian = network.laplacian(nodes)
        self.local = Part(nodes, [laplacian.astype(bool)], [])
        self.interpolations = self._coarsened(laplacian)

    def _check_size(self, fields: int) -> None:
        if self.total * fields > np.iinfo(PETSc.IntType).max:
            raise CaseError(
                f"{self.total * fields:,} unknowns are too many for this PETSc; use one with 64-bit indices",
                "domain.cells",
            )

    def _coarsened(self, laplacian: sparse.csr_array) -> list[Any]:
        laplacian.data[laplacian.data > 0] *= 1 + _SHIFT
        matrix = self.new_matrix(laplacian.indptr, laplacian.indices, 1)
        self.fill(matrix, laplacian.indptr, laplacian.indices, lambda entries: laplacian.data[entries])
        return_free_memory()
        levels = PETSc.PC().create(self.ranks.world)
        levels.setOptionsPrefix("ghostfem_levels_")
        levels.setType("gamg")
        levels.setOperators(matrix)
        levels.setFromOptions()
        levels.setUp()
        interpolations = [levels.getMGInterpolation(level) for level in range(1, levels.getMGLevels())]
        levels.destroy()
        matrix.destroy()
        return interpolations

    def new_matrix(self, starts: Ints, columns: Ints, fields: int) -> Any:
        """With room for this slab's pattern of blocks, and for what the slab below adds to its rows."""
        self._check_size(fields)
        _free_dropped_objects(self.ranks)
        is_own = self.numbers < self._start + self.count
        sizes = np.diff(starts)
        inside = np.add.reduceat(is_own[columns], starts[:-1], dtype=np.int32) if len(sizes) else sizes
        room = np.zeros((2, self.count), PETSc.IntType)
        room[:, self.numbers[is_own] - self._start] = inside[is_own], (sizes - inside)[is_own]
        sent = self.numbers[~is_own], (sizes - inside)[~is_own], inside[~is_own]
        if below := self.ranks.swap(sent, sent)[0]:
            room[:, below[0] - self._start] += below[1:]
        room = np.minimum(room, [[self.count], [self.total - self.count]]).astype(PETSc.IntType)
        size = (self.count * fields, self.total * fields)
        PETSc.Options().setValue(
            "mat_inode_limit", min(fields, _LARGEST_BLOCK)
        )  # so that no block reaches into the next
        room_by_row = tuple(np.repeat(fields * room, fields, axis=1))
        matrix = PETSc.Mat().create(self.ranks.world)
        matrix.setSizes((size, size), fields)
        matrix.setType("aij")
        matrix.setPreallocationNNZ(room_by_row)
        # A rank with no rows would have another default, and then wait for other messages.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        return matrix

    def fill(self, matrix: Any, starts: Ints, columns: Ints, blocks: Callable[[slice], Floats]) -> None:
        """Add this slab's rows. `blocks` gives the values of some entries."""
        for first in range(0, len(self.numbers), _ROWS_AT_ONCE):
            own = starts[first : first + _ROWS_AT_ONCE + 1]
            entries = slice(own[0], own[-1])
            pattern = (own - own[0]).astype(PETSc.IntType), self.numbers[columns[entries]]
            rows = self.numbers[first : first + _ROWS_AT_ONCE]
            values = np.ascontiguousarray(blocks(entries))
            matrix.setValuesBlockedIJV(*pattern, values, PETSc.InsertMode.ADD, rows)
        self.ranks.gather(None)
        matrix.assemble()

    def summed(self, values: Floats) -> Floats:
        """(own nodes, fields), from this slab's share (its nodes, fields) and that of the slab below."""
        is_own = self.numbers < self._start + self.count
        sums = np.zeros((self.count, values.shape[1]))
        sums[self.numbers[is_own] - self._start] = values[is_own]
        sent = self.numbers[~is_own], values[~is_own]
        if below := self.ranks.swap(sent, sent)[0]:
            sums[below[0] - self._start] += below[1]
        return sums

    def spread(self, own: Floats) -> Floats:
        """(this slab's nodes, fields), from the values at each rank's own."""
        is_own = self.numbers < self._start + self.count
        wanted = self.ranks.swap(self.numbers[:0], self.numbers[~is_own])[0]
        above = self.ranks.swap(own[:0] if wanted is None else own[wanted - self._start], own[:0])[1]
        return np.concatenate([own[self.numbers[is_own] - self._start], own[:0] if above is None else above])

    def interpolations_of(self, fields: int) -> Iterator[Any]:
        """For so many fields side by side."""
        for scalar in self.interpolations:
            if fields == 1:
                yield scalar
                continue
            starts, columns, shares = scalar.getValuesCSR()
            (rows, _), (_, all_columns) = sizes = scalar.getSizes()
            own = sparse.csr_array((shares, columns, starts), shape=(rows, all_columns))
            wide = sparse.csr_array(sparse.kron(own, sparse.eye_array(fields), format="csr"))
            arrays = wide.indptr.astype(PETSc.IntType), wide.indices.astype(PETSc.IntType), wide.data
            self.ranks.gather(None)
            yield PETSc.Mat().createAIJ(np.multiply(sizes, fields).tolist(), fields, csr=arrays, comm=self.ranks.world)


class DistributedSolver(SolverByParts):
    """Each rank gives its own cells' share of the matrix and of the right side, and gets the solution at its nodes."""

    def __init__(self, network: SharedNetwork, fixed: Bools, work: Work) -> None:
        super().__init__(lambda: [_PartSolver(part, fixed, network.strictness) for part in network.parts], work)


class _PartSolver(PartMatrix):
    def __init__(self, shared: _SharedPart, fixed: Bools, strictness: float) -> None:
        super().__init__(shared.local, fixed)
        self._strictness = strictness
        self._shared = shared
        self._matrix: Any = None
        self._cycle: Any = None
        self._entries_in_use = -1

    def load(self, matrix: FluxFormMatrix, units: Floats) -> None:
        super().load(matrix, units)
        top, shared = self._top, self._shared
        assert top
        if shared.ranks.any(len(top.columns) != self._entries_in_use):
            self._matrix, self._cycle = shared.new_matrix(top.starts, top.columns, top.fields), None
            self._entries_in_use = len(top.columns)
        else:
            self._matrix.zeroEntries()
        for field in range(top.fields):
            entries = top.blocks[:, self._pairs.index((field, field))]
            largest = shared.ranks.max(np.abs(entries[top.diagonal]).max(initial=0)) or 1.0
            entries[top.diagonal[~self._is_free[:, field]]] = _ABSENT * largest
        shared.fill(
            self._matrix, top.starts, top.columns, lambda some: np.moveaxis(top.in_full(top.blocks[some]), -1, 0)
        )
        self.release()

    def _new_cycle(self, fields: int) -> Any:
        cycle = PETSc.PC().create(self._shared.ranks.world)
        cycle.setOptionsPrefix("ghostfem_cycle_")
        cycle.setOperators(self._matrix)
        cycle.setType("mg" if self._shared.interpolations else "redundant")
        if self._shared.interpolations:
            cycle.setMGLevels(len(self._shared.interpolations) + 1)
            for level, interpolation in enumerate(self._shared.interpolations_of(fields), 1):
                cycle.setMGInterpolation(level, interpolation)
                cycle.getMGSmoother(level).getPC().setType("sor" if fields <= _LARGEST_BLOCK else "bjacobi")
        cycle.setFromOptions()
        return cycle

    def solve(self, right_side: Floats, accuracy: Accuracy, solution: Floats) -> int:
        shared = self._shared
        own = shared.summed(np.where(self._is_free, self._own(right_side), 0))
        if not shared.ranks.any(own.any()):
            return 0
        weights = np.sqrt(shared.summed(np.square(self._own(accuracy.weights) * self._units)))
        weights = np.maximum(weights, _LEAST_WEIGHT * shared.ranks.highest(weights))
        self._cycle = self._cycle or self._new_cycle(own.shape[1])
        x, b = self._matrix.createVecs()
        b.array[:] = own.ravel()
        cycles = 0
        while True:
            is_fresh, self.coarse_is_stale = self.coarse_is_stale, False
            self._cycle.setReusePreconditioner(not is_fresh)
            has_converged, count = self._iterate(b, x, weights.ravel(), accuracy, _MOST_ITERATIONS if is_fresh else 40)
            cycles += count
            if has_converged:
                break
            if is_fresh:
                raise LinearSolveError("multigrid stalled")
            self.coarse_is_stale = True
        if accuracy.is_stiff and shared.interpolations:
            self._cycle.getMGSmoother(len(shared.interpolations)).solve(b, x)
        solution[:, shared.local.nodes] = (self._units * shared.spread(x.array.reshape(own.shape))).T
        return cycles

    def _iterate(self, b: Any, x: Any, weights: Floats, accuracy: Accuracy, most: int) -> tuple[bool, int]:
        """Solve into x. Returns whether that succeeded, and the number of cycles."""
        world = self._shared.ranks.world
        krylov = PETSc.KSP().create(world)
        krylov.setOptionsPrefix("ghostfem_")
        krylov.setConvergenceHistory()
        if accuracy.is_symmetric:
            krylov.setType("cg")
            krylov.setPC(self._cycle)
            krylov.setTolerances(accuracy.reduction, 0.0, max_it=most)
            krylov.solve(b, x)
        else:
            operator = _Weighted(self._matrix, self._cycle, weights)
            shell = PETSc.Mat().createPython(self._matrix.getSizes(), operator, world)
            krylov.setOperators(shell)
            krylov.getPC().setType("none")
            krylov.setGMRESRestart(_RESTART)
            reduction = max(accuracy.reduction * self._strictness, _TIGHTEST)
            krylov.setTolerances(reduction, self._strictness * accuracy.tolerance, max_it=most)
            krylov.setFromOptions()
            start = b.duplicate()
            operator.cycle(b, start)
            krylov.solve(start, x)
            if not krylov.getIterationNumber():  # even a right side below the tolerance gets one cycle
                start.copy(x)
            x.array[:] /= weights
            shell.destroy()
        sizes, count = krylov.getConvergenceHistory(), krylov.getIterationNumber() + 1
        has_converged = krylov.is_converged or (len(sizes) > 1 and sizes[-1] < _GOOD_ENOUGH * sizes[0])
        krylov.destroy()
        return has_converged, count


class _Weighted:
    """W M A / W, with the cycle M and the weights W. GMRES's residual is then the error, in the norm that counts."""

    def __init__(self, matrix: Any, cycle: Any, weights: Floats) -> None:
        self._matrix, self._cycle, self._weights = matrix, cycle, weights
        self._unweighted, self._product = matrix.createVecs()

    def cycle(self, b: Any, out: Any) -> None:
        self._cycle.apply(b, out)
        out.array[:] *= self._weights

    def mult(self, shell: Any, x: Any, out: Any) -> None:
        np.divide(x.array_r, self._weights, out=self._unweighted.array)
        self._matrix.mult(self._unweighted, self._product)
        self.cycle(self._product, out)
