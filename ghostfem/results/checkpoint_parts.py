"""A checkpoint whose nodal arrays lie in one file for each rank. Any number of ranks can go on from it, or none."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.errors import CaseError

# Under this key a checkpoint lists each part's file, its first node in the whole grid, and the node after its last.
PARTS = "parts"
_NODAL = ("fields", "rates", "baseline")
_TABLE = "differences"  # each of its rows begins with the fields, and goes on with what all ranks share


def nodal_and_shared(arrays: Mapping[str, Any], active: Bools | bool = True) -> tuple[dict[str, Any], dict[str, Any]]:
    """A state's arrays whose last axis is the nodes', with zeros at inactive ones, and the rest."""
    shared = dict(arrays)
    nodal = {name: shared.pop(name) for name in _NODAL if np.size(arrays.get(name, ()))}
    if np.size(table := arrays.get(_TABLE, ())):
        size = arrays["fields"].size
        nodal[_TABLE], shared[_TABLE] = table[:, :size].reshape(len(table), *arrays["fields"].shape), table[:, size:]
    return {name: values * active for name, values in nodal.items()}, shared


def encode_part(nodal: Mapping[str, Any]) -> bytes:
    content = io.BytesIO()
    np.savez(content, **nodal)
    return content.getvalue()


def on_nodes(
    arrays: Mapping[str, Any], folder: Path, parts: Sequence[tuple[str, int, int]], first: int, end: int
) -> dict[str, Any]:
    """A state's arrays for a range of nodes. `arrays` are the checkpoint's own, and hold all if it has no parts."""
    whole, shared = ({}, dict(arrays)) if parts else nodal_and_shared(arrays)
    nodal = {name: values[..., first:end].copy() for name, values in whole.items()}
    for file, start, stop in parts:
        low, high = max(first, start), min(end, stop)
        for name, values in _read(folder / file).items() if low < high else ():
            target = nodal.setdefault(name, np.zeros((*values.shape[:-1], end - first)))[
                ..., low - first : high - first
            ]
            # A node between two slabs may be active in only one of them.
            np.copyto(target, values[..., low - start : high - start], where=target == 0)
    if _TABLE in nodal:
        nodal[_TABLE] = np.hstack([nodal[_TABLE].reshape(len(shared[_TABLE]), -1), shared[_TABLE]])
    return shared | nodal


def _read(path: Path) -> dict[str, Floats]:
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise CaseError(f"cannot resume: {path} is missing or damaged; start again with --force") from error
