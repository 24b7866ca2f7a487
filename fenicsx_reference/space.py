"""Lagrange elements on a mesh that is dealt out to the ranks. Both solvers' spaces build on this one."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from mpi4py import MPI

from fenicsx_reference.parallel import reduce, together
from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.errors import CaseError

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# A quadratic triangle as four linear ones, in basix's node order.
_QUARTERS = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]


def dealt_out(comm: MPI.Comm, points: Floats, cells: Ints) -> mesh.Mesh:
    """This rank's part of a mesh of straight or curved simplices, which the other ranks than 0 give as empty."""
    (count, nodes_a_cell), dimension = comm.bcast(cells.shape), points.shape[1]
    _check_enough_cells(count // comm.size)
    degree = 1 if nodes_a_cell == dimension + 1 else 2
    element = basix.ufl.element("Lagrange", _CELL_NAMES[dimension], degree, shape=(dimension,))
    cells = cells.reshape(-1, nodes_a_cell).astype(np.int64)
    part = mesh.create_mesh(comm, cells, ufl.Mesh(element), np.ascontiguousarray(points))
    with together(comm):
        _check_enough_cells(part.topology.index_map(dimension).size_local)
    for lower in {0, dimension - 1}:
        part.topology.create_connectivity(lower, dimension)
        part.topology.create_connectivity(dimension, lower)
    return part


def _check_enough_cells(cells_on_a_rank: int) -> None:
    if cells_on_a_rank == 0:
        raise CaseError("are too few to share among these ranks; use more cells or fewer ranks", "domain.cells")


class Space:
    """A nodal array has a row for each of this rank's own `size` nodes. A subclass sets those from `is_liquid` on.

    Attributes:
        cells: (m, nodes of a cell): this rank's cells. Nodes that they borrow are numbered from `size` on.
        places: The own and the borrowed nodes, in box units.
        is_liquid: (m,): false for the cells of a solid that the field enters.
        volumes: (n,): each node's share of the liquid.
        positive_volumes: The same for norms, since a quadratic element's corner has no volume.
        pieces, piece_count: (n,): the connected piece of the mesh that each node is in, and how many there are.
    """

    is_liquid: Bools
    volumes: Floats
    positive_volumes: Floats
    pieces: Ints
    piece_count: int

    def __init__(self, part: mesh.Mesh, degree: int) -> None:
        self.mesh, self.degree, self.comm, self.dimension = part, degree, part.comm, part.topology.dim
        self.scalars = fem.functionspace(part, ("Lagrange", degree))
        dofmap = self.scalars.dofmap
        self.size, self.global_size = dofmap.index_map.size_local, dofmap.index_map.size_global
        self.cells = dofmap.list.astype(np.intp)
        self.places = self.scalars.tabulate_dof_coordinates()[:, : self.dimension]
        self._spaces: dict[tuple[str, int, int], fem.FunctionSpace] = {}
        self._buffers: dict[int, fem.Function] = {}

    @property
    def simplices(self) -> Ints:
        """The cells, with each quadratic one cut into linear ones."""
        return self.cells if self.degree == 1 else self.cells[:, _QUARTERS].reshape(-1, 3)

    def function(self, columns: int | None = None, element: tuple[str, int] | None = None) -> fem.Function:
        """A scalar, or a vector of so many columns. Those may be of another element, such as ("DG", 0)."""
        if columns is None:
            return fem.Function(self.scalars)
        key = (*(element or ("Lagrange", self.degree)), max(columns, 1))
        if key not in self._spaces:
            self._spaces[key] = fem.functionspace(self.mesh, (*key[:2], key[2:]))
        return fem.Function(self._spaces[key])

    def assign(self, function: fem.Function, values: Floats) -> None:
        function.x.array[: values.size] = values.ravel()
        function.x.scatter_forward()

    def _buffer(self, columns: int) -> fem.Function:
        if columns not in self._buffers:
            self._buffers[columns] = self.function(columns)
        return self._buffers[columns]

    def with_borrowed(self, values: Floats) -> Floats:
        """Nodal values, (n,) or (n, k), at all of `places`."""
        buffer = self._buffer(int(np.prod(values.shape[1:])))
        self.assign(buffer, values)
        return buffer.x.array.reshape(-1, *values.shape[1:]).copy()

    def nodal_sums(self, values: Floats) -> Floats:
        """(n, k): the sum of values (m, nodes of a cell, k) over the cells at each node, on whichever ranks."""
        buffer = self._buffer(values.shape[2])
        sums = buffer.x.array.reshape(len(self.places), -1)
        for column, part in enumerate(np.moveaxis(values, 2, 0)):
            sums[:, column] = np.bincount(self.cells.ravel(), part.ravel(), len(sums))
        buffer.x.scatter_reverse(la.InsertMode.add)
        return sums[: self.size, : values.shape[2]].copy()

    def load(self, form: Any) -> Floats:
        """A compiled linear form, tested with each of this rank's own basis functions, as a flat array."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local * vector.block_size].copy()

    def total(self, values: np.ndarray) -> Any:
        """The sum along the first axis and over the ranks."""
        return reduce(self.comm, values.sum(axis=0))

    def largest(self, values: np.ndarray) -> Any:
        """The maximum along the first axis and over the ranks."""
        return reduce(self.comm, np.asarray(values, float).max(axis=0, initial=-np.inf), MPI.MAX)

    def piece_totals(self, values: Floats) -> Floats:
        """The sum over each connected piece of the mesh."""
        return reduce(self.comm, np.bincount(self.pieces, values, self.piece_count))
