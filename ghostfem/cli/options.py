"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.case.overrides import parse_settings

CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A case file, or the name of a shipped case.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the case, as in physics.epsilon=1e-11."),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write; by default a folder in results/.")]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Draw no pictures.")]
Format = Annotated[str, typer.Option("--format", metavar="png|pdf|svg", help="The format of the pictures.")]
Dpi = Annotated[
    float | None, typer.Option(metavar="N", help="The pictures' dots an inch; by default 110 in PNG, and else 300.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace the files that ghostfem wrote there before.")]


def read_case(name: str, settings: list[str] | None) -> Case:
    return load_case(name, parse_settings(settings or []))


def default_folder(name: str, suffix: str = "") -> Path:
    return Path("results") / (Path(name).stem + suffix)
