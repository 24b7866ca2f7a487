"""A state as result fields and probe values, in the case's units."""

import numpy as np
from dolfinx import geometry
from mpi4py import MPI

from fenicsx_reference.meshing.triangulation import from_box_units, to_box_units
from fenicsx_reference.parallel import reduce
from fenicsx_reference.space import Space
from fenicsx_reference.state import State
from fenicsx_reference.stepper import ReferenceStepper
from ghostfem.arrays import Floats
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.writer import probe_rows
from ghostfem.stepping.driver import Position

# Straight edges cut slivers off a curved liquid. A probe within this share of a cell's size is in such a sliver.
_SLIVER = 0.1


class Probes:
    """Evaluates fields at points (p, 2), each on the rank whose cells are nearest. Outside the liquid gives NaN."""

    def __init__(self, space: Space, points: Floats) -> None:
        self._space, self._function, mesh = space, space.function(), space.liquid.mesh
        places = np.pad(points, ((0, 0), (0, 1)))
        cells, distances = np.zeros(0, np.int32), np.zeros(0)
        if len(places):
            own = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
            trees = geometry.bb_tree(mesh, 2), geometry.create_midpoint_tree(mesh, 2, own)
            cells = geometry.compute_closest_entity(*trees, mesh, places)
            distances = np.sqrt(geometry.squared_distance(mesh, 2, cells, places))
            distances[distances > _SLIVER * mesh.h(2, cells)] = np.inf
        nearest = reduce(space.comm, distances, MPI.MIN)
        self.outside = np.isinf(nearest)
        owners = reduce(space.comm, np.where(distances == nearest, space.comm.rank, np.inf), MPI.MIN)
        self._ours = (owners == space.comm.rank) & ~self.outside
        self._places, self._cells = places[self._ours], cells[self._ours]

    def __call__(self, field: Floats) -> Floats:
        """`field` covers all of `space.points`."""
        values = np.where(self.outside, np.nan, 0.0)
        if len(self._cells):
            self._function.x.array[:] = field
            values[self._ours] = self._function.eval(self._places, self._cells).ravel()
        return reduce(self._space.comm, values)


class Frames:
    """`mesh` is this rank's part of the liquid, in linear triangles."""

    is_in_parts = True

    def __init__(self, stepper: ReferenceStepper) -> None:
        self._stepper, space, case = stepper, stepper.problem.space, stepper.problem.case
        self.mesh = FieldMesh(from_box_units(case.domain, space.points), _anticlockwise(space))
        self._probes = Probes(space, to_box_units(case.domain, np.reshape(case.output.probes, (-1, 2))))
        self.warnings = [
            f"The probe at ({x:g}, {y:g}) is not in the liquid; its values are NaN."
            for (x, y), outside in zip(case.output.probes, self._probes.outside, strict=True)
            if outside
        ]

    def take(self, state: State, position: Position) -> tuple[dict[str, Floats], list[list[float]]]:
        """The fields at the points of `mesh`, and the rows of probes.csv."""
        problem, case = self._stepper.problem, self._stepper.problem.case
        state = self._stepper.to_save(state, position.data_time)
        charge = self._stepper.charge(state, position.data_time)
        fields = dict(zip(case.species, problem.density_unit * problem.masses[:, None] * state.densities, strict=True))
        fields["potential"] = case.physics.thermal_voltage * state.potential
        fields["charge_density"] = case.physics.faraday * problem.density_unit * charge
        fields = {name: problem.space.with_borrowed(values) for name, values in fields.items()}
        return fields, probe_rows(case, position.t, {name: self._probes(values) for name, values in fields.items()})


def _anticlockwise(space: Space) -> np.ndarray:
    """dolfinx turns cells either way, which a renderer would light unevenly."""
    corners = space.points[space.triangles]
    clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return np.where(clockwise[:, None], space.triangles[:, ::-1], space.triangles)
