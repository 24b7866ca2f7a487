"""Result fields and probe values, in the case's units. Rank 0 gathers them."""

from collections.abc import Mapping

import numpy as np
from dolfinx import geometry
from mpi4py import MPI

from fenicsx_reference.meshing.simplices import signed_volumes
from fenicsx_reference.meshing.triangulation import in_case_units, to_box_units
from fenicsx_reference.parallel import reduce
from fenicsx_reference.space import Space
from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.fields import describe_point
from ghostfem.case.model import Case
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.writer import probe_rows

# Straight edges cut slivers off a curved liquid. A probe within this share of its cell, or of the box, is in one.
_OF_A_CELL, _OF_THE_BOX = 0.1, 2e-3


def as_field_mesh(points: Floats, cells: Ints) -> FieldMesh:
    """With every cell turned the same way, so that a renderer lights them alike."""
    cells = cells.copy()
    is_turned = signed_volumes(points[cells]) < 0
    cells[is_turned, :2] = cells[is_turned, 1::-1]
    return FieldMesh(points, cells) if points.shape[1] > 1 else FieldMesh(points, np.empty((0, 3), np.intp), cells)


class Probes:
    """Evaluates fields at points (p, d) in box units, each in the nearest of some cells, on whichever rank.

    Attributes:
        distances: (p,): from those cells; infinite for a point that is too far to count as inside.
    """

    def __init__(self, space: Space, points: Floats, counts: Bools) -> None:
        self._space, self._function, mesh, dimension = space, space.function(), space.mesh, space.dimension
        places, among = np.pad(points, ((0, 0), (0, 3 - dimension))), np.flatnonzero(counts).astype(np.int32)
        cells, distances = np.zeros(len(places), np.int32), np.full(len(places), np.inf)
        if len(places) and len(among):
            tree = geometry.bb_tree(mesh, dimension, entities=among)
            midpoints = geometry.create_midpoint_tree(mesh, dimension, among)
            cells = geometry.compute_closest_entity(tree, midpoints, mesh, places)
            distances = np.sqrt(geometry.squared_distance(mesh, dimension, cells, places))
            distances[distances > np.maximum(_OF_A_CELL * mesh.h(dimension, cells), _OF_THE_BOX)] = np.inf
        self.distances = reduce(space.comm, distances, MPI.MIN)
        owners = reduce(space.comm, np.where(distances == self.distances, space.comm.rank, np.inf), MPI.MIN)
        self._ours = (owners == space.comm.rank) & np.isfinite(self.distances)
        self._places, self._cells = places[self._ours], cells[self._ours]

    def __call__(self, field: Floats) -> Floats:
        """From nodal values. Outside, it is NaN."""
        values = np.where(np.isfinite(self.distances), 0.0, np.nan)
        self._space.assign(self._function, field)
        if len(self._cells):
            values[self._ours] = self._function.eval(self._places, self._cells).ravel()
        return reduce(self._space.comm, values)


class Frames:
    """`mesh` has the liquid's points, and then those of the dielectrics, in which all but the potential is NaN."""

    def __init__(self, case: Case, space: Space) -> None:
        self._case, self._space = case, space
        self._lay_out()
        points = to_box_units(case.domain, np.reshape(case.output.probes, (-1, space.dimension)))
        self._anywhere = Probes(space, points, np.ones_like(space.is_liquid))
        self._in_liquid = Probes(space, points, space.is_liquid)
        self._is_dry = self._in_liquid.distances > self._anywhere.distances + 1e-9
        self.warnings = [
            f"The probe at {describe_point(probe)} is not in the liquid; its values are NaN."
            for probe, distance in zip(case.output.probes, self._anywhere.distances, strict=True)
            if np.isinf(distance)
        ]

    def _gathered(self, values: np.ndarray) -> np.ndarray | None:
        parts = self._space.comm.gather(values)
        return None if parts is None else np.concatenate(parts)

    def _lay_out(self) -> None:
        """The points are sorted by place, so their order does not depend on the ranks."""
        space, domain = self._space, self._case.domain
        numbers = space.scalars.dofmap.index_map.local_to_global(np.arange(len(space.places), dtype=np.int32))
        cells = self._gathered(numbers[space.simplices])
        is_liquid = self._gathered(np.repeat(space.is_liquid, len(space.simplices) // len(space.cells)))
        places = self._gathered(space.places[: space.size])
        if cells is None or is_liquid is None or places is None:
            return
        points = np.clip(in_case_units(domain, places), *np.transpose(domain.box))
        order = np.lexsort(places.round(13).T[::-1])
        parts, self._nodes = [], []
        for own in (cells[is_liquid], cells[~is_liquid]):
            ranks, corners = np.unique(np.argsort(order)[own], return_inverse=True)
            corners = corners.reshape(own.shape)
            self._nodes.append(order[ranks])
            if len(own):
                parts.append(as_field_mesh(points[order[ranks]], corners[np.argsort(corners.min(axis=1))]))
        self.mesh = FieldMesh.join(parts)

    def take(self, nodal: Mapping[str, Floats], t: float) -> tuple[dict[str, Floats], list[list[float]]]:
        """These fields at the points of `mesh`, and the rows of probes.csv."""
        probes = {name: np.where(self._is_dry, np.nan, self._in_liquid(nodal[name])) for name in self._case.species}
        probes["potential"] = self._anywhere(nodal["potential"])
        fields = {}
        for name, own in nodal.items():
            if (values := self._gathered(own)) is not None:
                wet, dry = (values[nodes] for nodes in self._nodes)
                fields[name] = np.concatenate([wet, dry if name == "potential" else np.full_like(dry, np.nan)])
        return fields, probe_rows(self._case, t, probes)
