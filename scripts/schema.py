"""Writes the JSON Schema of the case file, from the case model. Each key's description comes from docs/case-file.md."""

import json
import re
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from ghostfem.case.files import SCHEMA
from ghostfem.case.model import Case
from ghostfem.case.schemes import SCHEMES
from ghostfem.case.table import Table

MANUAL = Path(__file__).parent.parent / "docs" / "case-file.md"
# The heading under which the manual describes each table's keys.
HEADINGS = {
    "Domain": "`[domain]`",
    "Physics": "`[physics]`",
    "Activity": "Activities",
    "Species": "`[species.NAME]`",
    "Reaction": "`[reactions.NAME]`",
    "Boundary": "`[boundary.NAME]`",
    "WallReaction": "Reactions on a wall",
    "WallSpecies": "Species on a wall",
    "Waveform": "Waveforms",
    "SquareWave": "Pulses",
    "Pulse": "Pulses",
    "Time": "`[time]`",
    "Sweep": "`[sweep]`",
    "Impedance": "`[impedance]`",
    "Fit": "`[fit]`",
    "FitData": "`[[fit.data]]`",
    "Method": "`[method]`",
    "Output": "`[output]`",
}
Schema = dict[str, Any]
NUMBER: Schema = {"type": ["number", "string"]}  # text is a quantity or a formula
# Keys that take a form which their type in the model does not show.
ALSO = {
    ("Boundary", "concentration"): {"const": "initial"},
    ("Boundary", "slip_length"): {"const": "free"},
    ("Method", "scheme"): {"enum": list(SCHEMES)},
    ("Physics", "activity"): {"enum": ["davies", "debye-huckel"]},
    ("Time", "end"): {"const": "steady"},
}
ONE_OF = {"Impedance": ("electrode", "wall")}


def descriptions(heading: str) -> dict[str, str]:
    """By key, the last cell of its row in the first table under a heading, with its unit if it has one."""
    section = MANUAL.read_text("utf-8").partition(f"# {heading}\n")[2]
    header, _, *rows = re.search(r"(?m)(^\|.*\n)+", section)[0].splitlines()
    found = {}
    for row in rows:
        keys, *others, meaning = (cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1])
        text = re.sub(r"\[([^]]*)\]\([^)]*\)|\*", lambda match: match[1] or "", meaning)
        unit = f" [{others[0]}]" if "Unit" in header and others[0] else ""
        found |= dict.fromkeys(re.findall(r"`(\w+)", keys), text + unit)
    return found


def of_type(kind: Any, marks: list[Any], tables: dict[str, Schema]) -> Schema:
    """`marks` are the validators on the type, and `tables` collects the schema of each table that is met."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return of_type(arguments[0], [*marks, *arguments[1:]], tables)
    for mark in marks:
        if choices := getattr(getattr(mark, "func", None), "keywords", {}).get("choices"):
            return {"enum": list(choices)}
    if origin in (Union, UnionType):
        kinds = [one for one in arguments if one is not NoneType]
        if len(kinds) > 1 and all("shape" in getattr(one, "model_fields", ()) for one in kinds):
            return of_shapes(kinds, tables)
        return any_of([of_type(one, [], tables) for one in kinds])
    if origin is dict:
        return {"type": "object", "additionalProperties": of_type(arguments[1], [], tables)}
    if origin is tuple:
        item = of_type(arguments[0], [], tables)
        listed = {"type": "array", "items": item}
        if arguments[-1] is not ...:
            return listed | {"minItems": len(arguments), "maxItems": len(arguments)}
        return any_of([listed, item or NUMBER])  # a value alone stands for a list of one
    if isinstance(kind, type) and issubclass(kind, Table):
        return of_table(kind, tables)
    plain = {float: NUMBER, int: {"type": ["integer", "string"]}, bool: {"type": "boolean"}, Any: {}}
    return plain.get(kind, {"type": "string"})


def any_of(options: list[Schema]) -> Schema:
    is_implied = [option == {"type": "string"} and NUMBER in options for option in options]
    distinct = list({json.dumps(one): one for one, skip in zip(options, is_implied, strict=True) if not skip}.values())
    return distinct[0] if len(distinct) == 1 else {"anyOf": distinct}


def of_shapes(kinds: list[type[Table]], tables: dict[str, Schema]) -> Schema:
    """The key `shape` says which other keys there are."""
    kinds = list(dict.fromkeys(one for kind in kinds for one in (kind, *kind.__subclasses__())))
    names = [kind.model_fields["shape"].default for kind in kinds]
    cases = [
        {"if": {"properties": {"shape": {"const": name}}}, "then": of_table(kind, tables)}
        for name, kind in zip(names, kinds, strict=True)
    ]
    tables["Shape"] = {
        "type": "object",
        "required": ["shape"],
        "properties": {"shape": {"enum": names}},
        "allOf": cases,
    }
    return {"$ref": "#/definitions/Shape"}


def of_table(table: type[Table], tables: dict[str, Schema]) -> Schema:
    name = table.__name__
    if name not in tables:
        described = descriptions(HEADINGS[name]) if name in HEADINGS else {}
        properties = {}
        for key, field in table.model_fields.items():
            schema = of_type(field.annotation, field.metadata, tables)
            schema = {"anyOf": [ALSO[name, key], schema]} if (name, key) in ALSO else schema
            properties[key] = {"description": described[key], "allOf": [schema]} if key in described else schema
        tables[name] = {
            "description": (table.__doc__ or name).strip().partition("\n")[0],
            "type": "object",
            "properties": properties,
            "required": [key for key, field in table.model_fields.items() if field.is_required()],
            "additionalProperties": False,
        }
        if name in ONE_OF:
            tables[name]["oneOf"] = [{"required": [key]} for key in ONE_OF[name]]
    return {"$ref": f"#/definitions/{name}"}


def schema_text() -> str:
    tables: dict[str, Schema] = {}
    of_table(Case, tables)
    top = tables.pop("Case") | {"description": "A case for ghostfem."}
    whole = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "ghostfem case",
        **top,
        "definitions": tables,
    }
    return json.dumps(whole, indent=1) + "\n"


if __name__ == "__main__":
    SCHEMA.write_text(schema_text(), "ascii")
