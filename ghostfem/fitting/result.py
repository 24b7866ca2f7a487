"""The outcome of a fit, and its folder."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.case.files import case_files
from ghostfem.case.model import Case
from ghostfem.results.folder import Folder
from ghostfem.results.sweeps import table_bytes
from ghostfem.results.writer import CASE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT, TABLE = "fit.json", "fit.csv"
FIT_FILES = (FIT, TABLE, CASE)


@dataclass(frozen=True, eq=False)
class Curve:
    """One file beside the model, in SI. Arrays have an entry for each of the file's rows.

    Attributes:
        quantity: "current", "potential" or "impedance".
        axes: The "time", the "potential" or the "frequency" of each row.
        is_used: Whether it counted in the fit.
    """

    name: str
    quantity: str
    axes: Mapping[str, Floats]
    data: Numbers
    model: Numbers
    is_used: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The constants that match the data best. Read its `warnings`: they say what is not to be trusted.

    Attributes:
        case: With those constants.
        parameters: By key, the "value" and its standard "error", in SI. A fit that was stopped has no errors.
        correlations: Between the constants' errors, in the order of `parameters`.
        rms: Of model less data, in the data's unit. For spectra, or data of several kinds, it is `relative_rms`.
        relative_rms: The same over the largest value that was measured, or for a spectrum over each |Z|.
        undetermined: The keys that the data do not fix.
        curves: One for each file.
    """

    case: Case
    status: str
    parameters: dict[str, dict[str, Any]]
    rms: float
    relative_rms: float
    curves: Sequence[Curve]
    correlations: Floats | None = None
    undetermined: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def plot(self) -> "Figure":
        """A matplotlib figure of the data, the model and the residuals."""
        return import_module("ghostfem.pictures.fit").fit_figure(self)

    def save(self, folder: str | Path, *, force: bool = False) -> None:
        """Write fit.json, fit.csv and the fitted case.toml. Earlier results there are replaced only with `force`."""
        target = Folder(folder)
        target.check_free(FIT_FILES, force=force)
        with target.locked():
            target.clear()
            write_fit(target, self)

    def __repr__(self) -> str:
        values = ", ".join(f"{key} = {entry['value']:.4g}" for key, entry in self.parameters.items())
        return f"<FitResult, {self.status}: {values}; rms {100 * self.relative_rms:.2g}%>"


def write_fit(folder: Folder, result: FitResult) -> None:
    """The caller has checked and locked the folder."""
    for name, content in case_files(result.case).items():
        folder.write(name, content)
    folder.write(TABLE, table_bytes(_table(result.curves)))
    summary = {name: getattr(result, name) for name in ("status", "parameters", "rms", "relative_rms", "undetermined")}
    summary["correlations"] = None if result.correlations is None else result.correlations.tolist()
    folder.write(FIT, json.dumps(summary | {"warnings": result.warnings}, indent=2).encode() + b"\n")


def _table(curves: Sequence[Curve]) -> dict[str, np.ndarray]:
    """The files' rows one after another. A column that a file lacks has NaN there."""
    parts = []
    for curve in curves:
        part = {"file": np.full(len(curve.data), curve.name), **curve.axes}
        for name, values in (("data", curve.data), ("model", curve.model)):
            part |= (
                {f"Re({name})": values.real, f"Im({name})": values.imag} if np.iscomplexobj(values) else {name: values}
            )
        parts.append(part | {"used": curve.is_used.astype(int)})
    columns = sorted(dict.fromkeys(column for part in parts for column in part), key=lambda column: column == "used")
    return {
        column: np.concatenate([part.get(column, np.full(len(part["file"]), np.nan)) for part in parts])
        for column in columns
    }
