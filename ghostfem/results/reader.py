"""Opens a result folder. Fields are read when they are asked for, one saved time at a time."""

import csv
import json
import os
import zlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.files import load_case
from ghostfem.errors import CaseError
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.solution import Solution
from ghostfem.results.vtk_files import read_pvd, read_vtu_fields, read_vtu_mesh
from ghostfem.results.writer import CASE, FRAMES, HISTORY, PROBES, SUMMARY
from ghostfem.version import RESULT_FORMAT

_SAMPLES = 32


def load_solution(folder: str | Path) -> Solution:
    """Open the results of either solver, whether the run completed or not."""
    path = Path(folder).absolute()
    if not (path / SUMMARY).is_file():
        raise CaseError(f"{folder} is not a result folder: it has no {SUMMARY}")
    with _reading(path):
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["format"] > RESULT_FORMAT:
            raise CaseError(
                f"{folder} has result format {summary['format']}, from a newer ghostfem; upgrade to open it"
            )
        frames = read_pvd(path / FRAMES)
        case = load_case(path / CASE)
        dimension = case.domain.dimension
        return Solution(
            case,
            np.array([t for t, _ in frames]),
            _read_table(path / HISTORY),
            _read_table(path / PROBES),
            summary,
            FieldMesh.join([read_vtu_mesh(path / name, dimension) for name in frames[0][1]]),
            _StoredFrames(path, [files for _, files in frames], dimension),
        )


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


def _read_table(path: Path) -> dict[str, Floats]:
    lines = path.read_text("utf-8-sig").split("\n")[:-1]  # a killed run may leave half a row at the end
    header, *rows = csv.reader(lines)
    return dict(zip(header, np.array(rows, dtype=float).reshape(-1, len(header)).T, strict=True))


def _fingerprint(path: Path) -> int:
    """From samples all along the file, so that it costs little however large that is."""
    with path.open("rb") as file:
        size = mark = file.seek(0, os.SEEK_END)
        for sample in range(_SAMPLES):
            file.seek(size * sample // _SAMPLES)
            mark = zlib.crc32(file.read(64), mark)
    return mark


class _StoredFrames(Sequence[Mapping[str, Floats]]):
    def __init__(self, folder: Path, files: list[list[str]], dimension: int) -> None:
        self._folder = folder
        self._files = files
        self._dimension = dimension
        self._marks = {name: _fingerprint(folder / name) for parts in files for name in parts}
        self._latest: dict[int, Mapping[str, Floats]] = {}

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._latest:
            files = self._files[index]
            with _reading(self._folder):
                if any(_fingerprint(self._folder / name) != self._marks[name] for name in files):
                    raise CaseError(f"the results in {self._folder} were replaced after loading; load them again")
                parts = [read_vtu_fields(self._folder / name, self._dimension) for name in files]
            self._latest = {index: {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}}
        return self._latest[index]
