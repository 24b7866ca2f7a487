"""A run's outcome, from either solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, suggest
from ghostfem.geometry.level_sets import Region
from ghostfem.results.folder import Folder
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.writer import RESULT_FILES, ResultWriter, probe_columns

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Fields at the saved `times`, with the run's `history`, `probes` and `summary`, all in the case's units.

    The fields are each species by name, "potential" and "charge_density". `history` and `probes` map the
    columns of history.csv and probes.csv to arrays. Wherever `t` is left out, it is the last saved time.
    """

    case: Case
    times: Floats
    history: Mapping[str, Floats]
    probes: Mapping[str, Floats]
    summary: Mapping[str, Any]
    mesh: FieldMesh
    _frames: Sequence[Mapping[str, Floats]]

    @property
    def points(self) -> Floats:
        """(n, 2): where `field` gives its values. All lie in the liquid or on its walls."""
        return self.mesh.points

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def fields(self, t: float | None = None) -> Mapping[str, Floats]:
        """Every field by name, at a saved time."""
        if t is None:
            return self._frames[len(self.times) - 1]
        index = int(np.abs(self.times - t).argmin())
        if not abs(self.times[index] - t) <= 1e-9 * abs(t):
            raise CaseError(f"t = {t:g} was not saved (the nearest is {self.times[index]:.9g}); add it to output.times")
        return self._frames[index]

    def field(self, name: str, t: float | None = None) -> Floats:
        """(n,): one field's values at `points`."""
        fields = self.fields(t)
        if name not in fields:
            raise CaseError(f"there is no field '{name}'; {suggest(name, fields)}")
        return fields[name]

    def sample(self, name: str, points: ArrayLike, t: float | None = None) -> Floats:
        """(p,): one field at any points (p, 2). It is NaN at a point that is not in the liquid."""
        places = np.atleast_2d(np.asarray(points, dtype=float))
        if places.ndim != 2 or places.shape[1] != 2 or not np.isfinite(places).all():
            raise CaseError("points must be finite [x, y] pairs, as in [[0.5, 0.2]]")
        matrix, distance = self.mesh.interpolation(places)
        values = matrix @ self.field(name, t)
        (off_mesh,) = np.nonzero(distance)
        if len(off_mesh):
            # The mesh's straight walls cut slivers off a curved shape; points in those are still liquid.
            try:
                liquid = Region(self.case).contains(places[off_mesh])
            except CaseError:  # the shape was a Python function, which a stored case does not hold
                liquid = np.zeros(len(off_mesh), bool)
            sliver = distance[off_mesh] < self.case.domain.size / min(self.case.domain.cells)
            values[off_mesh[~(liquid & sliver)]] = np.nan
        return values

    def to_pyvista(self, t: float | None = None) -> "pyvista.UnstructuredGrid":
        """The liquid's true shape, with every field as point data."""
        import pyvista

        cells = {pyvista.CellType.TRIANGLE: self.mesh.triangles, pyvista.CellType.QUAD: self.mesh.rectangles}
        present = {kind: corners for kind, corners in cells.items() if len(corners)}
        grid = pyvista.UnstructuredGrid(present, np.pad(self.points, ((0, 0), (0, 1))))
        for name, values in self.fields(t).items():
            grid.point_data[name] = values.copy()
        return grid

    def save(self, folder: str | Path, *, force: bool = False) -> None:
        """Write a result folder. Earlier results there are replaced only with `force`."""
        target = Folder(folder)
        target.check_free(RESULT_FILES, force=force)
        frames = list(self._frames)  # they may be read from the very folder that is being replaced
        probes = np.column_stack([self.probes[column] for column in probe_columns(self.case)])
        with target.locked():
            writer = ResultWriter(target, self.case)
            for values in zip(*self.history.values(), strict=True):
                writer.add_step(dict(zip(self.history, map(float, values), strict=True)))
            for t, fields in zip(self.times, frames, strict=True):
                writer.add_frame(float(t), self.mesh, fields, probes[probes[:, 0] == t].tolist())
            writer.write_summary(self.summary)

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Solution, {summary['status']}: {', '.join(self.case.species)} at {len(self.times)} times up to "
            f"t = {self.times[-1]:g}; {summary['unknowns']:,} unknowns, {summary['steps']} steps>"
        )
