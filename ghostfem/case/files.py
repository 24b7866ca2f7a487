"""Case files: the user's, the shipped ones, and the copy that goes with a result."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from ghostfem.case.attachments import Attached
from ghostfem.case.model import Case, as_stated
from ghostfem.case.overrides import apply_overrides
from ghostfem.case.parameters import read_parameters
from ghostfem.case.shapes import Image
from ghostfem.case.stack_files import is_archive
from ghostfem.case.table import map_values
from ghostfem.case.text import decode, parse_toml
from ghostfem.case.units import Quantity
from ghostfem.case.values import PYTHON_FUNCTION, canonical, surrounded_by, to_choice, to_degrees
from ghostfem.errors import CaseError, suggest

SHIPPED = Path(__file__).with_name("shipped")
SCHEMA = Path(__file__).with_name("case.schema.json")
MAX_FILE_BYTES = 4_000_000


def shipped_cases() -> dict[str, str]:
    """Each shipped case's name, and the first line of its file, which says what it is."""
    paths = sorted(SHIPPED.glob("*.toml"))
    return {path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for path in paths}


def find_case(source: str | Path) -> Path:
    """The file itself, or else the shipped case of that name."""
    path = Path(source)
    try:
        if path.exists() and not path.is_dir():
            return path
    except OSError as error:
        raise CaseError(f"cannot read {source!s:.100}: {error.strerror}") from None
    for name in shipped_cases():
        if canonical(name) == canonical(str(source)):
            return SHIPPED / f"{name}.toml"
    if path.is_dir():
        raise CaseError(f"{path} is a folder; give a case file, such as {path / 'case.toml'}")
    if path.suffix or len(path.parts) > 1:
        raise CaseError(f"there is no case file {path}")
    raise CaseError(f"'{source}' is neither a file nor a shipped case; {suggest(str(source), shipped_cases())}")


def load_case(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case file, or a shipped case by name. `overrides` sets dotted keys, as --set does."""
    path = find_case(source)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise CaseError(f"a case file holds at most {MAX_FILE_BYTES:,} bytes")
        table = parse_toml(decode(content))
    except OSError as error:
        raise CaseError(f"cannot read {path}: {error.strerror}") from None
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None
    with surrounded_by(folder=path.parent):
        return Case(**apply_overrides(table, overrides or {}))


def case_files(case: Case) -> dict[str, bytes]:
    """By file name, a `case.toml` that states the whole case, and the files that it refers to.

    Parameters keep their units. All else is in SI.
    """
    attached = case.attachments
    names = {path: _copy_name(path, [table for other, table in attached if other == path]) for path, _ in attached}

    def storable(value: Any) -> Any:
        if isinstance(value, Path):
            return names.get(value, str(value))  # a file that is only fitted to is not copied
        return PYTHON_FUNCTION if callable(value) else value

    text = tomli_w.dumps(map_values(as_stated(case), storable))
    return {names[path]: table.content for path, table in attached} | {"case.toml": text.encode()}


def _copy_name(path: Path, tables: list[Attached]) -> str:
    """The name in a result folder of a file that these tables use."""
    first = tables[0]
    if not isinstance(first, Image):
        return f"{type(first).__name__.lower()}-{first.digest}{path.suffix}"
    plain = all(isinstance(image, Image) and image.may_be_read_plainly for image in tables)
    return first.copy_name(plain=plain) + (".zip" if is_archive(first.content) else path.suffix)


def comparable(text: str) -> dict[str, Any]:
    """The tables of a stored `case.toml`, in a form that does not depend on the units of its parameters.

    Those are given in SI, as release 1 stored them. Angles are worked out, since only there does a unit change a value.
    """
    table = parse_toml(text)
    parameters = read_parameters(table.get("parameters", {}))
    for name, value in parameters.items():
        if isinstance(value, Quantity):
            table["parameters"][name] = float(value)
    domain = table.get("domain", {})
    with surrounded_by(parameters=parameters):
        for shape in [domain.get("container", {}), *domain.get("holes", {}).values()]:
            if "angle" in shape:
                shape["angle"] = float(to_degrees(shape["angle"]))
    return table


def shipped_text(name: str) -> str:
    """A shipped case's file, with its images named in full so that a copy runs from any folder."""
    text = (SHIPPED / f"{to_choice(name, tuple(shipped_cases()))}.toml").read_text("utf-8")
    return re.sub(r'(?m)^file = "(.*?)"', lambda line: tomli_w.dumps({"file": str(SHIPPED / line[1])}).strip(), text)
