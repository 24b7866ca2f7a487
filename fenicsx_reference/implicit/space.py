"""Linear elements in any dimension and symmetry, with the volumes and wall areas that lump terms at the nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from fenicsx_reference.meshing.simplices import LIQUID, Simplices, are_among, corner_sets, facet_areas, signed_volumes
from fenicsx_reference.meshing.triangulation import in_case_units
from fenicsx_reference.space import Space, dealt_out
from ghostfem.arrays import Floats, Ints
from ghostfem.case.model import Case

# The kinds of cell, and the tag of all that are not solid.
BULK, LAYER, SOLID, WET = 1, 2, 3, 4
# Data are sampled this share of the way from a cell's corner to its centre, so that a jump may lie on a facet.
_INWARDS = 1e-3


def revolved(case: Case, x: Any) -> Any:
    """What a symmetry puts into every integral: 1, 2 pi r or 4 pi r^2. `x` is in box units, as numbers or in UFL."""
    turns = 3 - case.domain.dimension - case.domain.extent_left_out
    if case.domain.symmetry == "planar":
        return 1.0
    return 2 * turns * np.pi * (x + case.domain.x[0] / case.domain.size) ** turns


class LinearSpace(Space):
    """`whole` is given on rank 0 alone.

    Attributes:
        points: (n, d): this rank's own nodes, in the case's units.
        corners, shares: (m, d + 1, d) and (m, d + 1): the cells' corners in box units, and the liquid that each
            stands for.
        on_wall, wet_areas, dry_areas: By wall, (n,): its nodes, and their shares of where it faces liquid and of where
            it faces a dielectric. The latter are weighted by that solid's permittivity, as the case states it.
    """

    def __init__(self, comm: MPI.Comm, case: Case, whole: Simplices | None) -> None:
        self.whole, self._case, dimension = whole, case, case.domain.dimension
        nothing = np.empty((0, dimension)), np.empty((0, dimension + 1), np.intp)
        super().__init__(dealt_out(comm, *((whole.points, whole.cells) if whole else nothing)), 1)
        geometry = self.mesh.geometry
        self.corners = geometry.x[geometry.dofmaps[0], :dimension]
        self._originals = np.zeros(len(self.places), np.int64)
        self._originals[self.cells] = geometry.input_global_indices[geometry.dofmaps[0]]
        self._nodes_of_ranks: Any = comm.gather(self._originals[: self.size])
        cells_of_ranks: Any = comm.gather(np.array(self.mesh.topology.original_cell_index))

        self.materials = comm.scatter([whole.materials[cells] for cells in cells_of_ranks] if whole else None)
        self.is_liquid = self.materials == LIQUID
        is_in_layer = comm.scatter([whole.is_in_layer[cells] for cells in cells_of_ranks] if whole else None)
        self.kinds = np.where(self.is_liquid, np.where(is_in_layer, LAYER, BULK), SOLID).astype(np.int32)
        self.present_kinds = set().union(*comm.allgather(set(self.kinds.tolist())))
        self.points = in_case_units(case.domain, self.scatter(whole and whole.points))
        self.pieces = self.scatter(whole and whole.pieces())
        self.piece_count = int(self.largest(self.pieces)) + 1
        self.shares = self._corner_volumes(is_tensor=comm.bcast(whole and whole.is_tensor))
        self.volumes = self.positive_volumes = self.nodal_sums(self.shares[..., None])[:, 0]

        self.on_wall, self.wet_areas, self.dry_areas = {}, {}, {}
        solids = _permittivities_at_nodes(case, whole) if whole else None
        for name in case.boundary:
            found = self.scatter(_wall_at_nodes(case, whole, name, solids) if whole and solids is not None else None)
            self.on_wall[name], self.wet_areas[name], self.dry_areas[name] = found[:, 0] > 0, found[:, 1], found[:, 2]

    def cell_measure(self, **metadata: Any) -> ufl.Measure:
        """Its subdomains are the cells' kinds, and WET."""
        parts = {kind: self.kinds == kind for kind in (BULK, LAYER, SOLID)} | {WET: self.is_liquid}
        tags = [(tag, np.flatnonzero(is_in).astype(np.int32)) for tag, is_in in parts.items()]
        return ufl.Measure("dx", domain=self.mesh, subdomain_data=tags, metadata=metadata)

    def facets_among(self, facets: Ints | None) -> Ints:
        """(k, 2): the liquid's cells that have one of these facets of rank 0's mesh, and the corner opposite it."""
        own = self._originals[self.cells][:, corner_sets(self.dimension + 1, self.dimension)[::-1]]
        is_among = are_among(own.reshape(-1, self.dimension), self.comm.bcast(facets)).reshape(self.cells.shape)
        return np.argwhere(is_among & self.is_liquid[:, None])

    def facet_measure(self, parts: Sequence[Ints], degree: int) -> ufl.Measure:
        """Subdomain k is part k, as `facets_among` gives it. Only the liquid's side counts, even on a dielectric."""
        entities = [(index, part.astype(np.int32).ravel()) for index, part in enumerate(parts)]
        return ufl.Measure("ds", domain=self.mesh, subdomain_data=entities, metadata={"quadrature_degree": degree})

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
        volumes = np.abs(signed_volumes(self.corners)) * self.is_liquid
        return volumes[:, None] * shares * revolved(self._case, centroids) * np.ones(count)

    def at_corners(self, values: Floats) -> Floats:
        """(m, d + 1, k), from nodal values (n, k)."""
        return self.with_borrowed(values)[self.cells]

    def nodal_means(self, values: Floats) -> Floats:
        """(n, k): the mean of values (m, d + 1, k) over each node's liquid. It is 0 where there is none."""
        return self.nodal_sums(self.shares[..., None] * values) / (self.volumes[:, None] + 1e-300)

    def sampling_points(self) -> Floats:
        """(liquid cells, d + 1, d): just inside each corner, in the case's units."""
        corners = self.corners[self.is_liquid]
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
