"""Tells whether a case that gives no grid has a second axis, from its keys as they were typed."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ghostfem.case import formula
from ghostfem.case.laws import ARGUMENTS, required_arguments
from ghostfem.case.table import Table, schema_key
from ghostfem.case.values import is_list
from ghostfem.errors import CaseError

# Tables whose keys are the user's names.
_NAME_TABLES = ("holes", "species", "boundary", "concentration", "flux", "reactions")
_TEXT_KEYS = ("equation", "on", "file", "columns", "key", "electrode")
_PLANE_SHAPES = ("ellipse", "polygon", "image")


def entries(table: Any) -> dict[str, Any]:
    """A table's entries under the schema's spelling of their keys; none for what is no table."""
    if isinstance(table, Table):
        return table.to_dict()
    if not isinstance(table, Mapping):
        return {}
    return {schema_key(key): value for key, value in table.items() if value is not None}


def uses_y(value: Any, key: str = "") -> bool:
    """Whether any range, shape, probe, formula or function in nested tables involves y."""
    if isinstance(value, Table | Mapping):
        found = entries(value)
        if key in _NAME_TABLES:
            return any(uses_y(item) for item in found.values())
        has_plane_shape = schema_key(found.get("shape", "")) in _PLANE_SHAPES
        has_y = not found.keys().isdisjoint({"y", "bottom", "top"})
        return has_plane_shape or has_y or any(uses_y(item, name) for name, item in found.items())
    if is_list(value):
        if key in _TEXT_KEYS:
            return False
        if key == "probes":
            return any(is_list(probe) and len(probe) > 1 for probe in value)
        return (key in ("center", "velocity") and len(value) > 1) or any(uses_y(item) for item in value)
    with suppress(CaseError, TypeError, ValueError):  # what is no formula, or a function with no signature
        if isinstance(value, str) and key not in _TEXT_KEYS:
            return "y" in formula.parse(value).names
        if callable(value):
            named = required_arguments(value)
            if key not in ("initial", "level_set", "where", "potential") and not ARGUMENTS.isdisjoint(named):
                return "y" in named  # a law gets its arguments by name
            return _takes_y(inspect.signature(value))
    return False


def _takes_y(signature: inspect.Signature) -> bool:
    """A second argument that is required, and is not called t, is y."""
    further = list(signature.parameters.values())[1:2]
    return any(second.name == "y" or (second.name != "t" and _is_required(second)) for second in further)


def _is_required(parameter: inspect.Parameter) -> bool:
    is_positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    return is_positional and parameter.default is parameter.empty


def with_y_if_used(keys: dict[str, Any]) -> dict[str, Any]:
    """A case's keys, with the default range of y added to a domain that has no grid, if any other section uses y."""
    domain = entries(keys.get("domain"))
    if not isinstance(keys.get("domain"), Table | Mapping) or not domain.keys().isdisjoint({"cells", "nodes", "y"}):
        return keys
    walls = entries(keys.get("boundary"))
    sides = {schema_key(entries(wall).get("on", name)) for name, wall in walls.items()} - entries(
        domain.get("holes")
    ).keys()
    others = {key: section for key, section in keys.items() if key != "parameters"}
    if sides.isdisjoint({"bottom", "top"}) and not uses_y(others):
        return keys
    typed = keys["domain"].to_dict() if isinstance(keys["domain"], Table) else keys["domain"]
    return keys | {"domain": {key: value for key, value in typed.items() if schema_key(key) != "y"} | {"y": (0.0, 1.0)}}
