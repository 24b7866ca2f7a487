"""A state as result fields and probe values, in the case's units. Rank 0, which has the whole mesh, gets them."""

import numpy as np

from fenicsx_reference.implicit.stepper import ImplicitStepper, State
from fenicsx_reference.meshing.simplices import LIQUID, Simplices, signed_volumes
from fenicsx_reference.meshing.triangulation import in_case_units
from ghostfem.arrays import Floats, Ints
from ghostfem.case.fields import describe_point
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.writer import probe_rows
from ghostfem.stepping.driver import Position

# Straight edges cut slivers off a curved liquid. A probe within this share of the box is in such a sliver.
_SLIVER = 2e-3


def as_field_mesh(points: Floats, cells: Ints) -> FieldMesh:
    """With every cell turned the same way, so that a renderer lights them alike."""
    cells = cells.copy()
    is_turned = signed_volumes(points[cells]) < 0
    cells[is_turned, :2] = cells[is_turned, 1::-1]
    return FieldMesh(points, cells) if points.shape[1] > 1 else FieldMesh(points, np.empty((0, 3), np.intp), cells)


class Frames:
    """`mesh` has the liquid's points, and then those of the dielectrics, in which all but the potential is NaN."""

    is_in_parts = False

    def __init__(self, stepper: ImplicitStepper) -> None:
        self._data = stepper.data
        self.warnings: list[str] = []
        if whole := stepper.data.space.whole:
            self._lay_out(whole)

    def _lay_out(self, whole: Simplices) -> None:
        case = self._data.case
        points = np.clip(in_case_units(case.domain, whole.points), *np.transpose(case.domain.box))
        parts, self._nodes = [], []
        for cells in (whole.cells[whole.materials == LIQUID], whole.cells[whole.materials != LIQUID]):
            nodes, numbers = np.unique(cells, return_inverse=True)
            self._nodes.append(nodes)
            parts += [as_field_mesh(points[nodes], numbers.reshape(cells.shape))] if len(cells) else []
        self.mesh = FieldMesh.join(parts)

        probes = np.reshape(case.output.probes, (-1, case.domain.dimension))
        self._in_liquid, to_liquid = parts[0].interpolation(probes)
        self._anywhere, to_mesh = self.mesh.interpolation(probes)
        self._is_outside = to_mesh > _SLIVER * case.domain.size
        self._is_dry = self._is_outside | (to_liquid > to_mesh + 1e-9 * case.domain.size)
        self.warnings = [
            f"The probe at {describe_point(probe)} is not in the liquid; its values are NaN."
            for probe in probes[self._is_outside]
        ]

    def take(self, state: State, position: Position) -> tuple[dict[str, Floats], list[list[float]]]:
        """The fields at the points of `mesh`, and the rows of probes.csv."""
        data, case, stage = self._data, self._data.case, state.stage
        densities = stage.fields[:, : data.count]
        charge = densities @ data.charges + data.nodal["fixed charge"] - stage.background
        whole = data.space.gather(
            np.c_[
                data.density_unit * data.masses * densities,
                case.physics.thermal_voltage * stage.fields[:, data.potential],
                case.physics.faraday * data.density_unit * charge,
            ]
        )
        if whole is None:
            return {}, []
        (wet, dry), fields, probes = self._nodes, {}, {}
        for name, values in zip([*case.species, "potential", "charge_density"], whole.T, strict=True):
            if name == "potential":
                fields[name] = np.r_[values[wet], values[dry]]
                probes[name] = np.where(self._is_outside, np.nan, self._anywhere @ fields[name])
            else:
                fields[name] = np.r_[values[wet], np.full(len(dry), np.nan)]
                probes[name] = np.where(self._is_dry, np.nan, self._in_liquid @ values[wet])
        return fields, probe_rows(case, position.t, probes)
