"""A mesh dealt out to the ranks, with linear elements. A nodal array has a row for each of this rank's own nodes."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from mpi4py import MPI

from fenicsx_reference.meshing.simplices import LIQUID, Simplices, facet_areas, signed_volumes
from fenicsx_reference.meshing.triangulation import in_case_units
from fenicsx_reference.parallel import reduce, together
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError

# The tags of the cells.
BULK, LAYER, SOLID = 1, 2, 3
_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# Data are sampled this share of the way from a cell's corner to its centre, so that a jump may lie on a facet.
_INWARDS = 1e-3


def revolved(case: Case, x: Any) -> Any:
    """What a symmetry puts into every integral: 1, 2 pi r or 4 pi r^2. `x` is in box units, as numbers or in UFL."""
    turns = 3 - case.domain.dimension - case.domain.extent_left_out
    if case.domain.symmetry == "planar":
        return 1.0
    return 2 * turns * np.pi * (x + case.domain.x[0] / case.domain.size) ** turns


class Space:
    """`whole` is given on rank 0 alone.

    Attributes:
        points: (n, d): this rank's own nodes, in the case's units.
        cells, corners: (m, d + 1) and (m, d + 1, d): this rank's cells, and their corners in box units. Nodes that
            they borrow from other ranks are numbered from `size` on.
        volumes: (n,): each node's share of the liquid.
        on_wall, wet_areas, dry_areas: By wall, (n,): its nodes, and their shares of where it faces liquid and of where
            it faces a dielectric. The latter are weighted by that solid's permittivity, as the case states it.
    """

    def __init__(self, comm: MPI.Comm, case: Case, whole: Simplices | None) -> None:
        self.comm, self.whole, self._case = comm, whole, case
        self.dimension = dimension = case.domain.dimension
        self.mesh = self._dealt_out(whole)
        self._spaces: dict[tuple[str, int], fem.FunctionSpace] = {}
        self._buffers: dict[int, fem.Function] = {}
        dofmap = self.function(1).function_space.dofmap
        self.size, self.global_size = dofmap.index_map.size_local, dofmap.index_map.size_global
        self.cells = dofmap.list.astype(np.intp)
        geometry = self.mesh.geometry
        self.corners = geometry.x[geometry.dofmaps[0], :dimension]
        originals = np.zeros(self.size + dofmap.index_map.num_ghosts, np.int64)
        originals[self.cells] = geometry.input_global_indices[geometry.dofmaps[0]]
        self._nodes_of_ranks: Any = comm.gather(originals[: self.size])
        cells_of_ranks: Any = comm.gather(np.array(self.mesh.topology.original_cell_index))

        self.materials = comm.scatter([whole.materials[cells] for cells in cells_of_ranks] if whole else None)
        is_in_layer = comm.scatter([whole.is_in_layer[cells] for cells in cells_of_ranks] if whole else None)
        self.kinds = np.where(self.materials != LIQUID, SOLID, np.where(is_in_layer, LAYER, BULK)).astype(np.int32)
        self.present_kinds = set().union(*comm.allgather(set(self.kinds.tolist())))
        self.points = in_case_units(case.domain, self.scatter(whole and whole.points))
        self.pieces = self.scatter(whole and whole.pieces())
        self.piece_count = int(self.largest(self.pieces)) + 1
        self._shares = self._corner_volumes(is_tensor=comm.bcast(whole and whole.is_tensor))
        self.volumes = self.nodal_sums(self._shares[..., None])[:, 0]

        self.on_wall, self.wet_areas, self.dry_areas = {}, {}, {}
        solids = _permittivities_at_nodes(case, whole) if whole else None
        for name in case.boundary:
            found = self.scatter(_wall_at_nodes(case, whole, name, solids) if whole and solids is not None else None)
            self.on_wall[name], self.wet_areas[name], self.dry_areas[name] = found[:, 0] > 0, found[:, 1], found[:, 2]

    def _dealt_out(self, whole: Simplices | None) -> mesh.Mesh:
        dimension = self.dimension
        cells = whole.cells if whole else np.empty((0, dimension + 1))
        points = whole.points if whole else np.empty((0, dimension))
        with together(self.comm):
            _check_enough_cells(len(cells) // self.comm.size if whole else 1)
        element = basix.ufl.element("Lagrange", _CELL_NAMES[dimension], 1, shape=(dimension,))
        part = mesh.create_mesh(self.comm, cells.astype(np.int64), ufl.Mesh(element), np.ascontiguousarray(points))
        with together(self.comm):
            _check_enough_cells(part.topology.index_map(dimension).size_local)
        part.topology.create_connectivity(0, dimension)
        part.topology.create_connectivity(dimension, 0)
        return part

    def _corner_volumes(self, *, is_tensor: bool) -> Floats:
        """(m, d + 1): the liquid that each corner of a cell stands for."""
        x, count = self.corners[..., 0], self.dimension + 1
        shares: Any = 1 / count
        centroids = (x + x.sum(axis=1, keepdims=True)) / (count + 1)
        if is_tensor and self.dimension == 2:
            # Each corner of a rectangle gets its quarter, whichever way the diagonal runs.
            is_right_angle = ((self.corners[:, :, None] == self.corners[:, None]).sum(axis=2) == 2).all(axis=2)
            shares = np.where(is_right_angle, 0.5, 0.25)
            centroids = (x + x.min(axis=1, keepdims=True) + x.max(axis=1, keepdims=True)) / 3
        volumes = np.abs(signed_volumes(self.corners)) * (self.materials == LIQUID)
        return volumes[:, None] * shares * revolved(self._case, centroids) * np.ones(count)

    def function(self, columns: int, *, in_cells: bool = False) -> fem.Function:
        """A vector of so many linear functions, or of constants in each cell."""
        key = ("DG" if in_cells else "Lagrange", max(columns, 1))
        if key not in self._spaces:
            self._spaces[key] = fem.functionspace(self.mesh, (key[0], 0 if in_cells else 1, (key[1],)))
        return fem.Function(self._spaces[key])

    def assign(self, function: fem.Function, values: Floats) -> None:
        function.x.array[: values.size] = values.ravel()
        function.x.scatter_forward()

    def _buffer(self, columns: int) -> fem.Function:
        if columns not in self._buffers:
            self._buffers[columns] = self.function(columns)
        return self._buffers[columns]

    def at_corners(self, values: Floats) -> Floats:
        """(m, d + 1, k), from nodal values (n, k)."""
        buffer = self._buffer(values.shape[1])
        self.assign(buffer, values)
        return buffer.x.array.reshape(-1, values.shape[1])[self.cells]

    def nodal_sums(self, values: Floats) -> Floats:
        """(n, k): the sum of values (m, d + 1, k) over the cells at each node, whichever ranks they are on."""
        buffer = self._buffer(values.shape[2])
        sums = buffer.x.array.reshape(-1, values.shape[2])
        for column, part in enumerate(np.moveaxis(values, 2, 0)):
            sums[:, column] = np.bincount(self.cells.ravel(), part.ravel(), len(sums))
        buffer.x.scatter_reverse(la.InsertMode.add)
        return sums[: self.size].copy()

    def nodal_means(self, values: Floats) -> Floats:
        """The same, as the mean over each node's liquid. It is 0 where there is none."""
        return self.nodal_sums(self._shares[..., None] * values) / (self.volumes[:, None] + 1e-300)

    def sampling_points(self) -> Floats:
        """(liquid cells, d + 1, d): just inside each corner, in the case's units."""
        corners = self.corners[self.materials == LIQUID]
        return in_case_units(self._case.domain, corners + _INWARDS * (corners.mean(axis=1, keepdims=True) - corners))

    def scatter(self, values: Any) -> Any:
        """This rank's rows of an array that rank 0 has for the whole mesh."""
        return self.comm.scatter([values[nodes] for nodes in self._nodes_of_ranks] if self.whole else None)

    def gather(self, values: Floats) -> Any:
        """The reverse of that. The other ranks get None."""
        parts = self.comm.gather(values)
        if parts is None:
            return None
        whole = np.empty((self.global_size, *values.shape[1:]))
        whole[np.concatenate(self._nodes_of_ranks)] = np.concatenate(parts)
        return whole

    def total(self, values: Floats) -> Any:
        """The sum over all nodes."""
        return reduce(self.comm, values.sum(axis=0))

    def largest(self, values: np.ndarray) -> Any:
        """The maximum over all nodes."""
        return reduce(self.comm, np.asarray(values, float).max(axis=0, initial=-np.inf), MPI.MAX)

    def piece_totals(self, values: Floats) -> Floats:
        """The sum over each connected piece of the mesh."""
        return reduce(self.comm, np.bincount(self.pieces, values, self.piece_count))


def _check_enough_cells(cells_on_a_rank: int) -> None:
    if cells_on_a_rank == 0:
        raise CaseError("are too few to share among these ranks; use more cells or fewer ranks", "domain.cells")


def _permittivities_at_nodes(case: Case, whole: Simplices) -> Floats:
    """(n,): that of the dielectric which a node is inside, or 0 for a node of the liquid."""
    stated = np.array([0, *(shape.permittivity or 0 for shape in case.domain.shapes.values())], float)
    permittivities = np.zeros(len(whole.points))
    permittivities[whole.cells] = stated[whole.materials, None]
    permittivities[whole.cells[whole.materials == LIQUID]] = 0
    return permittivities


def _wall_at_nodes(case: Case, whole: Simplices, name: str, solids: Floats) -> Floats:
    """(n, 3): whether each node is on the wall, its wet area, and its dry area times the solid's permittivity."""
    facets = whole.walls[name]
    corners = whole.points[facets]
    x, count = corners[..., 0], whole.dimension
    areas = facet_areas(corners)[:, None] / count * revolved(case, (x + x.sum(axis=1, keepdims=True)) / (count + 1))
    areas = np.broadcast_to(areas, facets.shape)
    behind = solids[facets].max(axis=1, keepdims=True)
    sums = [
        np.bincount(facets.ravel(), (areas * weight).ravel(), len(whole.points)) for weight in (behind == 0, behind)
    ]
    return np.column_stack([whole.marked(facets), *sums])
