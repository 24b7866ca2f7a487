"""Writes a result folder as a run goes, keeping no field in memory. docs/results.md gives the format."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.results.folder import CHECKPOINT, Folder
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.samples import sampled_wall, samples_of
from ghostfem.results.vtk_files import EncodedMesh, encode_pvd, encode_vtu

SUMMARY, CASE, HISTORY, PROBES, FRAMES = "summary.json", "case.toml", "history.csv", "probes.csv", "fields.pvd"
IMPEDANCE, MODULUS, SAMPLES = "impedance.csv", "modulus.csv", "samples.csv"
CHECKPOINT_PARTS = "checkpoint/"
RESULT_FILES = (SUMMARY, CASE, HISTORY, PROBES, FRAMES, CHECKPOINT)


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def read_table(path: Path) -> dict[str, Floats]:
    lines = path.read_text("utf-8-sig").split("\n")[:-1]  # a killed run may leave half a row at the end
    header, *rows = csv.reader(lines)
    return dict(zip(header, np.array(rows, dtype=float).reshape(-1, len(header)).T, strict=True))


def spectrum_file(case: Case) -> str:
    return MODULUS if case.impedance and case.impedance.wall else IMPEDANCE


def probe_columns(case: Case) -> list[str]:
    return ["t", *case.domain.coordinates, *case.species, "potential"]


def probe_rows(case: Case, t: float, values: Mapping[str, Floats]) -> list[list[float]]:
    """Rows of probes.csv, from each field's values at the case's probes."""
    names = [*case.species, "potential"]
    return [[t, *point, *(float(values[name][i]) for name in names)] for i, point in enumerate(case.output.probes)]


@dataclass
class Extent:
    """How much has been written. A checkpoint holds this, and a resumed run cuts the files back to it."""

    table_bytes: dict[str, int] = field(default_factory=lambda: {HISTORY: 0, PROBES: 0})
    frames: list[tuple[float, list[str]]] = field(default_factory=list)
    checkpoint_parts: list[str] = field(default_factory=list)


class ResultWriter:
    """Starts the folder afresh, or cuts it back to `extent`. The caller has checked and locked the folder."""

    def __init__(self, folder: Folder, case: Case, extent: Extent | None = None) -> None:
        self.folder, self.case, self.extent = folder, case, extent or Extent()
        self._columns: list[str] = []
        stated = case_files(case)
        if sampled_wall(case):
            folder.check_free([SAMPLES], force=True)  # before the run, and not after it
        if extent is None:
            folder.clear()
            self._append(PROBES, [probe_columns(case)])
        else:
            self._cut_back(stated)
        for name, content in stated.items():
            folder.write(name, content)

    def _cut_back(self, stated: Iterable[str]) -> None:
        sizes, path = self.extent.table_bytes, self.folder.path
        frame_files = [name for _, files in self.extent.frames for name in files]
        for name in [*sizes, *frame_files]:
            if not (path / name).is_file() or (path / name).stat().st_size < sizes.get(name, 1):
                raise CaseError(f"cannot resume: {path / name} is missing or cut short; start again with --force")
        self.folder.write(FRAMES, encode_pvd(self.extent.frames, is_steady=self.case.time.steady))
        for name, size in sizes.items():
            os.truncate(path / name, size)
        self.folder.clear(keep=[*RESULT_FILES, *stated, *frame_files, *self.extent.checkpoint_parts])
        # A history that an earlier release began goes on with the columns that it has.
        with (path / HISTORY).open(encoding="utf-8-sig", newline="") as file:
            self._columns = next(csv.reader(file), [])

    def add_rows(self, columns: list[str], rows: Floats) -> None:
        """Of the history, (rows, columns)."""
        header = [] if self._columns else [columns]
        self._columns = self._columns or columns
        kept = rows if self._columns == columns else rows[:, [columns.index(column) for column in self._columns]]
        self._append(HISTORY, [*header, *kept.tolist()])

    def claim_frame(self, parts: int = 1) -> list[str]:
        """File names for the next saved time, one for each rank that writes a part of the mesh."""
        stem = f"fields/{len(self.extent.frames):05d}"
        names = [f"{stem}.vtu"] if parts == 1 else [f"{stem}-{part}.vtu" for part in range(parts)]
        for name in names:
            self.folder.claim(name)
        return names

    def claim_checkpoint_parts(self, count: int) -> list[str]:
        """File names for each rank's part of the next checkpoint, which are not those of the last."""
        turn = next(one for one in "ab" if f"{CHECKPOINT_PARTS}{one}-0.npz" not in self.extent.checkpoint_parts)
        names = [f"{CHECKPOINT_PARTS}{turn}-{part}.npz" for part in range(count)]
        for name in names:
            self.folder.claim(name)
        return names

    def list_frame(self, t: float, files: Sequence[str], probes: Sequence[Sequence[float]]) -> None:
        """Enter a saved time whose files are complete."""
        self._append(PROBES, probes)
        self.extent.frames.append((t, list(files)))
        self.folder.write(FRAMES, encode_pvd(self.extent.frames, is_steady=self.case.time.steady))

    def add_frame(
        self, t: float, mesh: FieldMesh | EncodedMesh, fields: Mapping[str, Floats], probes: Sequence[Sequence[float]]
    ) -> None:
        files = self.claim_frame()
        self.folder.write(files[0], encode_vtu(mesh, fields))
        self.list_frame(t, files, probes)

    def write_impedance(self, frequencies: Floats, impedance: Numbers) -> None:
        """The heading is a comment, so that programs which expect three bare columns can read the file."""
        rows = np.column_stack([frequencies, impedance.real, impedance.imag]).tolist()
        name = spectrum_file(self.case)
        symbol = "E" if name == MODULUS else "Z"
        self.folder.write(name, csv_bytes([["# frequency", f"Re({symbol})", f"Im({symbol})"], *rows]))

    def _write_samples(self) -> None:
        if samples := samples_of(self.case, read_table(self.folder.path / HISTORY)):
            self.folder.write(SAMPLES, csv_bytes([list(samples), *np.column_stack(list(samples.values())).tolist()]))

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """With it go the sampled currents of a run that has ended."""
        if sampled_wall(self.case) and summary["status"] != "interrupted" and self._columns:
            self._write_samples()
        self.folder.write(SUMMARY, json.dumps(summary, indent=2).encode() + b"\n")

    def sync(self) -> None:
        """Put the tables on the disk, so that a checkpoint may count on them."""
        for name in self.extent.table_bytes:
            with self.folder.claim(name).open("ab") as file:
                os.fsync(file.fileno())

    def _append(self, name: str, rows: Iterable[Iterable[Any]]) -> None:
        content = csv_bytes(rows)
        with self.folder.claim(name).open("ab") as file:
            file.write(content)
        self.extent.table_bytes[name] += len(content)
