"""A run's outcome, from either solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ghostfem.arrays import Floats, Numbers
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, suggest
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region, with_dielectrics
from ghostfem.results.folder import Folder
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.overview import as_html, overview
from ghostfem.results.samples import samples_of
from ghostfem.results.vtk_files import in_space
from ghostfem.results.writer import RESULT_FILES, ResultWriter, probe_columns

if TYPE_CHECKING:
    import pyvista
    from matplotlib.figure import Figure


class _FirstPoints(Sequence[Mapping[str, Floats]]):
    def __init__(self, frames: Sequence[Mapping[str, Floats]], count: int) -> None:
        self._frames = frames
        self._count = count

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: Any) -> Any:
        return {name: values[: self._count] for name, values in self._frames[index].items()}


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Fields at the saved `times`, with the run's `history`, `probes` and `summary`, all in the case's units.

    The scalar fields are each species by name, "potential" and "charge_density". The vector fields are
    "flux:<species>" and "current_density". `history` and `probes` map the columns of history.csv and probes.csv to
    arrays. Wherever `t` is left out, it is the last saved time.

    A case with `[impedance]` has the complex `impedance` at each of the `frequencies`, or the `modulus`.
    Where walls move, `mesh` and `points` are those of the last saved time, and `at` gives those of another.
    """

    case: Case
    times: Floats
    history: Mapping[str, Floats]
    probes: Mapping[str, Floats]
    summary: Mapping[str, Any]
    mesh: FieldMesh
    _frames: Sequence[Mapping[str, Floats]]
    frequencies: Floats | None = None
    impedance: Numbers | None = None
    _meshes: Sequence[FieldMesh] | None = None  # one for each saved time, if walls move

    @property
    def points(self) -> Floats:
        """(n, dimension): where `field` gives its values. They lie in the liquid, or in a solid with a field."""
        return self.mesh.points

    @property
    def modulus(self) -> Numbers | None:
        """The dilatational modulus at each of the `frequencies`, if `[impedance]` names a wall."""
        return self.impedance if self.case.impedance and self.case.impedance.wall else None

    def at(self, t: float | None) -> "Solution":
        """The solution whose last saved time is t, with the `points` that belong to its fields then."""
        index = self._index(t)
        if index == len(self.times) - 1:
            return self
        mesh = self._meshes[index] if self._meshes else self.mesh
        return replace(self, times=self.times[: index + 1], mesh=mesh)

    @property
    def warnings(self) -> list[str]:
        """What limits the result's accuracy, each with its remedy. A sound run has none."""
        return list(self.summary["warnings"])

    @property
    def samples(self) -> dict[str, Floats] | None:
        """The columns of samples.csv, for a staircase, a square wave or differential pulses."""
        return samples_of(self.case, self.history)

    @cached_property
    def in_liquid(self) -> "Solution":
        """Without the solids that the field enters, in which every other field is NaN. Their points come last."""
        if not self.case.domain.dielectrics:
            return self
        count = int(np.isfinite(self.field("charge_density", self.times[0])).sum())
        if count == len(self.points):
            return self
        return replace(self, mesh=self.mesh.first(count), _frames=_FirstPoints(self._frames, count))

    def fields(self, t: float | None = None) -> Mapping[str, Floats]:
        """Every scalar field by name, at a saved time."""
        return {name: values for name, values in self._frame(t).items() if values.ndim == 1}

    def field(self, name: str, t: float | None = None) -> Floats:
        """One field's values at the `points` of that time: (n,) for a scalar, and (n, dimension) for a vector."""
        fields = self._frame(t)
        if name not in fields:
            raise CaseError(f"there is no field '{name}'; {suggest(name, fields)}")
        return fields[name]

    def sample(self, name: str, points: ArrayLike, t: float | None = None) -> Floats:
        """One field at any points (p, dimension), which in 1D may be plain numbers. It is NaN outside the liquid."""
        if name != "potential" and self.in_liquid is not self:
            return self.in_liquid.sample(name, points, t)
        if self._meshes and (then := self.at(t)) is not self:
            return then.sample(name, points)
        places = self._as_points(points)
        matrix, distance = self.mesh.interpolation(places)
        values = matrix @ self.field(name, t)
        off_mesh = np.flatnonzero(distance)
        if len(off_mesh):
            # The mesh's straight walls cut slivers off a curved shape; points in those are still liquid.
            try:
                in_solids = name == "potential" and self.case.domain.dielectrics
                region = with_dielectrics(self.case) if in_solids else Region(self.case, t=float(self.times[-1]))
                is_liquid = region.contains(places[off_mesh])
            except CaseError:  # the shape was a Python function, which a stored case does not hold
                is_liquid = np.zeros(len(off_mesh), bool)
            widest_cell = max(widths.max() for widths in Grid.of(self.case.domain).widths)
            values[off_mesh[~is_liquid | (distance[off_mesh] >= widest_cell)]] = np.nan
        return values

    def to_pyvista(self, t: float | None = None) -> "pyvista.UnstructuredGrid":
        """The liquid's true shape, with every field as point data."""
        import pyvista

        if self._meshes and (then := self.at(t)) is not self:
            return then.to_pyvista()
        present = {np.uint8(kind): corners for kind, corners in self.mesh.cells().items() if len(corners)}
        grid = pyvista.UnstructuredGrid(present, in_space(self.points))
        for name, values in self._frame(t).items():
            grid.point_data[name] = in_space(values).copy()
        return grid

    def _frame(self, t: float | None) -> Mapping[str, Floats]:
        return self._frames[self._index(t)]

    def _index(self, t: float | None) -> int:
        if t is None:
            return len(self.times) - 1
        index = int(np.abs(self.times - t).argmin())
        if not abs(self.times[index] - t) <= 1e-9 * abs(t):
            raise CaseError(f"t = {t:g} was not saved (the nearest is {self.times[index]:.9g}); add it to output.times")
        return index

    def _as_points(self, points: ArrayLike) -> Floats:
        dimension = self.mesh.dimension
        given = np.asarray(points, dtype=float)
        places = given.reshape(-1, 1) if dimension == 1 and given.ndim < 2 else np.atleast_2d(given)
        if places.ndim != 2 or places.shape[1] != dimension or not np.isfinite(places).all():
            coordinates = ", ".join(self.case.domain.coordinates)
            raise CaseError(f"points must be finite, and each must be [{coordinates}], as in {[[0.5] * dimension]}")
        return places

    def plot(self, name: str | None = None, *, dpi: float | None = None) -> "Figure":
        """A matplotlib figure: the measured curve if the case has one, and else the fields.

        `name` asks for another of the pictures that `plot_results` draws, such as "fields", "profiles" or "grid".
        Give `dpi` here, and not only to `savefig`, to have the fields painted at that resolution.
        """
        drawings = import_module("ghostfem.pictures.choice").drawings_of(self)  # pictures build on this class
        if name is not None and name not in drawings:
            raise CaseError(f"this solution has no picture '{name}'; {suggest(name, drawings)}")
        with import_module("ghostfem.pictures.export").resolution(dpi):
            return drawings[name or next(iter(drawings))]()

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return as_html(self.summary, self._overview())

    def _overview(self) -> dict[str, str]:
        return overview(self.case, self.summary, self.history)

    def in_memory(self) -> "Solution":
        """With all fields read, so that it no longer needs the folder that it was loaded from."""
        return replace(self, _frames=list(self._frames), _meshes=self._meshes and list(self._meshes))

    def save(self, folder: str | Path, *, force: bool = False) -> None:
        """Write a result folder. Earlier results there are replaced only with `force`."""
        self._save(Folder(folder), {}, force=force)

    def _save(self, target: Folder, further_files: Mapping[str, bytes], *, force: bool) -> None:
        """The summary goes last, and so marks a folder that is complete."""
        target.check_free(RESULT_FILES, force=force)
        # They may be read from the very folder that is being replaced.
        frames = [(self.at(t).mesh, self._frame(t)) for t in self.times]
        probes = np.column_stack([self.probes[column] for column in probe_columns(self.case)])
        with target.locked():
            writer = ResultWriter(target, self.case)
            writer.add_rows(list(self.history), np.column_stack(list(self.history.values())))
            for t, (mesh, fields) in zip(self.times, frames, strict=True):
                writer.add_frame(float(t), mesh, fields, probes[probes[:, 0] == t].tolist())
            if self.frequencies is not None and self.impedance is not None:
                writer.write_impedance(self.frequencies, self.impedance)
            for name, content in further_files.items():
                target.write(name, content)
            writer.write_summary(self.summary)

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Solution, {summary['status']}: {', '.join(self.case.species)} at {len(self.times)} times up to "
            f"t = {self.times[-1]:g}; {summary['unknowns']:,} unknowns, {summary['steps']} steps>"
        )
