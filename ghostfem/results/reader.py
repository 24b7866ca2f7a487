"""Opens a result folder. Fields are read when they are asked for, one saved time at a time."""

import csv
import json
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import ParseError

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.solution import Solution
from ghostfem.results.sweep_columns import last_probes
from ghostfem.results.sweeps import SWEEP, SweepSolution, point_folder, read_sweep_table
from ghostfem.results.vtk_files import read_pvd, read_vtu_fields, read_vtu_mesh
from ghostfem.results.writer import CASE, FRAMES, HISTORY, PROBES, SUMMARY, read_table, spectrum_file
from ghostfem.version import RESULT_FORMAT

_SAMPLES = 32
Item = TypeVar("Item")


def load_solution(folder: str | Path) -> Solution:
    """Open the results of either solver, whether the run completed or not."""
    return _load(folder, with_mesh=True)


def load_without_mesh(folder: Path) -> Solution:
    """For the tables and the summary alone."""
    return _load(folder, with_mesh=False)


def _load(folder: str | Path, *, with_mesh: bool) -> Solution:
    path = Path(folder).absolute()
    if not (path / SUMMARY).is_file():
        raise CaseError(f"{folder} is not a result folder: it has no {SUMMARY}")
    with _reading(path):
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["format"] > RESULT_FORMAT:
            raise CaseError(
                f"{folder} has result format {summary['format']}, from a newer ghostfem; upgrade to open it"
            )
        case = load_case(path / CASE)
        if case.sweep:
            return _load_sweep(path, case, summary)
        frames = read_pvd(path / FRAMES)
        name, dimension = spectrum_file(case), case.domain.dimension
        spectrum = list(read_table(path / name).values()) if case.impedance and (path / name).exists() else None
        files = [parts for _, parts in frames]
        meshes = _Stored(path, files, partial(_read_mesh, path, dimension=dimension))
        mesh = FieldMesh.of_points(np.empty((0, dimension)))
        if with_mesh:
            mesh = meshes[len(frames) - 1 if case.moving_shapes else 0]
        return Solution(
            case,
            np.array([t for t, _ in frames]),
            read_table(path / HISTORY),
            read_table(path / PROBES),
            summary,
            mesh,
            _Stored(path, files, _FieldReader(path, files, mesh, moves=bool(case.moving_shapes))),
            spectrum[0] if spectrum else None,
            spectrum[1] + 1j * spectrum[2] if spectrum else None,
            meshes if case.moving_shapes else None,
        )


def _read_mesh(folder: Path, files: list[str], dimension: int) -> FieldMesh:
    return FieldMesh.join([read_vtu_mesh(folder / name, dimension) for name in files])


def _load_sweep(path: Path, case: Case, summary: Mapping[str, Any]) -> Solution:
    table = read_sweep_table(path / SWEEP)
    return SweepSolution.of(case, table, summary, _StoredRuns(path, summary["point_status"]))


class _StoredRuns(Sequence[Solution | None]):
    """The points of a sweep, each opened when it is asked for."""

    def __init__(self, folder: Path, statuses: Sequence[str]) -> None:
        self._folder = folder
        self._statuses = statuses
        self._load = lru_cache(maxsize=4)(load_solution)

    def __len__(self) -> int:
        return len(self._statuses)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        if self._statuses[index] != "completed":
            return None
        return self._load(self._folder / point_folder(range(len(self))[index], len(self)))


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except CaseError:
        raise
    except (OSError, ValueError, LookupError, TypeError, ParseError, zlib.error) as error:
        raise CaseError(f"the results in {folder} are incomplete or damaged: {error}") from error


def last_history_row(folder: Path) -> dict[str, float]:
    """Read without holding the rest, which a long run makes large."""
    with (folder / HISTORY).open(encoding="utf-8-sig", newline="") as file:
        (row,) = deque(csv.DictReader(file), maxlen=1)
    return {column: float(value) for column, value in row.items()}


def last_results(folder: Path) -> dict[str, float]:
    """A run's row in the table of a sweep."""
    probes = read_table(folder / PROBES)
    return last_history_row(folder) | (last_probes(load_case(folder / CASE), probes) if len(probes["t"]) else {})


def _fingerprint(path: Path) -> int:
    """From samples all along the file, so that it costs little however large that is."""
    with path.open("rb") as file:
        size = mark = file.seek(0, os.SEEK_END)
        for sample in range(_SAMPLES):
            file.seek(size * sample // _SAMPLES)
            mark = zlib.crc32(file.read(64), mark)
    return mark


class _Stored(Sequence[Item]):
    """What `read` makes of each saved time's files, when it is asked for. Only the latest is kept."""

    def __init__(self, folder: Path, files: list[list[str]], read: Callable[[list[str]], Item]) -> None:
        self._folder = folder
        self._files = files
        self._read = read
        self._latest: dict[int, Item] = {}

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._latest:
            files = self._files[index]
            with _reading(self._folder):
                self._latest = {index: self._read(files)}
        return self._latest[index]


class _FieldReader:
    """Reads one saved time's fields, as long as its files are those that were there on loading."""

    def __init__(self, folder: Path, files: list[list[str]], mesh: FieldMesh, *, moves: bool) -> None:
        self._folder = folder
        self._files = files
        self._mesh = mesh
        self._moves = moves
        self._dimension = mesh.dimension
        self._marks = {name: _fingerprint(folder / name) for parts in files for name in parts}

    def __call__(self, files: list[str]) -> Mapping[str, Floats]:
        if any(_fingerprint(self._folder / name) != self._marks[name] for name in files):
            raise CaseError(f"the results in {self._folder} were replaced after loading; load them again")
        fields = self._read(files)
        differs = len(files) != len(self._files[0]) or len(fields["potential"]) != len(self._mesh.points)
        return self._at_first_points(fields, files) if differs and not self._moves else fields

    def _read(self, files: list[str]) -> dict[str, Floats]:
        parts = [read_vtu_fields(self._folder / name, self._dimension) for name in files]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _at_first_points(self, fields: dict[str, Floats], files: list[str]) -> dict[str, Floats]:
        """A run that resumed on other ranks, or from an earlier release, has the same points in another order."""
        from scipy.spatial import KDTree

        def marked(points: Floats, values: dict[str, Floats]) -> Floats:
            """A dielectric's points lie apart from the liquid's at the same place."""
            return np.c_[points, np.isnan(values["charge_density"]) * np.ptp(self._mesh.points)]

        own = marked(_read_mesh(self._folder, files, self._dimension).points, fields)
        nearest = KDTree(own).query(marked(self._mesh.points, self._read(self._files[0])))[1]
        return {name: values[nearest] for name, values in fields.items()}
