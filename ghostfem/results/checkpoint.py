"""Checkpoints: plain arrays and JSON in one .npz file, with no pickles."""

import io
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.files import case_files, comparable
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.results.checkpoint_parts import PARTS
from ghostfem.results.folder import CHECKPOINT, Folder
from ghostfem.results.writer import CASE, CHECKPOINT_PARTS, Extent, ResultWriter
from ghostfem.version import CHECKPOINT_FORMAT

# These say how far and how finely to go on. Any other change makes it a different problem.
_MAY_CHANGE = ("time.", "output.times", "method.linear_solver", "domain.tolerance_for", "fit.")


@dataclass(frozen=True)
class Checkpoint:
    format: int
    arrays: Mapping[str, Floats]
    progress: dict[str, Any]
    extent: Extent
    changed: dict[str, Any]  # the earlier value of each key that the case has changed
    folder: Path


def write_checkpoint(writer: ResultWriter, arrays: Mapping[str, Any], progress: Mapping[str, Any]) -> None:
    writer.sync()
    header = {
        "format": CHECKPOINT_FORMAT,
        "case": case_files(writer.case)[CASE].decode(),
        "progress": progress,
        "table_bytes": writer.extent.table_bytes,
        "frames": writer.extent.frames,
    }
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    writer.folder.write(CHECKPOINT, content.getvalue())
    parts = writer.extent.checkpoint_parts = _part_files(progress)
    if earlier := {name for name in writer.folder.owned if name.startswith(CHECKPOINT_PARTS)} - set(parts):
        writer.folder.clear(keep=writer.folder.owned - earlier)


def _part_files(progress: Mapping[str, Any]) -> list[str]:
    return [name for name, _, _ in progress.get(PARTS, ())]


def read_checkpoint(folder: Folder, case: Case) -> Checkpoint | None:
    """The folder's checkpoint, if it has one. Raises CaseError unless `case` can go on from it."""
    path = folder.path / CHECKPOINT
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(arrays.pop("header").tobytes())
        version = header["format"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise CaseError(f"cannot resume: {path} is damaged; start again with --force") from error
    if version > CHECKPOINT_FORMAT:
        raise CaseError(f"{path} has checkpoint format {version}, from a newer ghostfem; upgrade to resume it")
    changed = check_same_problem(header["case"], case)
    frames = [(t, files) for t, files in header["frames"]]
    extent = Extent(header["table_bytes"], frames, _part_files(header["progress"]))
    return Checkpoint(version, arrays, header["progress"], extent, changed, folder.path)


def check_same_problem(stored: str, case: Case) -> dict[str, Any]:
    """Raise CaseError if the case differs from the text of a stored one in anything but how to go on.

    Returns the stored value of each key that differs.
    """
    before, now = (dict(_entries(comparable(text))) for text in (stored, case_files(case)[CASE].decode()))
    changed = {key: before.get(key, "not set") for key in {**before, **now} if _differ(before.get(key), now.get(key))}
    for key, value in changed.items():
        # A steady run follows its path too loosely to be continued as a transient.
        if not key.startswith(_MAY_CHANGE) or value == "steady":
            raise CaseError(
                f"cannot resume, because this was {value} and is now {now.get(key, 'not set')}. "
                "Restore it, or start again with --force or in another folder",
                key,
            )
    return changed


def _differ(one: Any, other: Any) -> bool:
    """The last bit of a converted unit may differ from one release to the next."""
    if isinstance(one, float) and isinstance(other, float):
        return not math.isclose(one, other, rel_tol=1e-14)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) != len(other) or any(map(_differ, one, other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() != other.keys() or any(_differ(one[key], other[key]) for key in one)
    return one != other


def _entries(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    if prefix in ("species.", "boundary."):
        yield prefix[:-1], list(table)  # their order is that of the stored arrays and columns
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _entries(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
