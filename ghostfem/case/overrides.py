"""Changes to a case by dotted key, as given to --set."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from ghostfem.case.sections import ImpliedSteady
from ghostfem.case.table import Table, schema_key
from ghostfem.case.text import parse_toml, split_key
from ghostfem.case.values import is_quantity
from ghostfem.errors import CaseError, suggest

# Tables whose keys are the user's names, in which "Cl" and "Cl-" differ.
_NAME_TABLES = ("parameters", "species", "holes", "boundary", "concentration", "flux", "reactions")


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Overrides from KEY=VALUE texts. A value is TOML or bare text; an empty one, or `none`, removes the key."""
    overrides: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise CaseError(f"--set takes KEY=VALUE, as in physics.epsilon=1e-11, not '{setting}'")
        if text.lower() in ("", "none"):
            overrides[key] = None
            continue
        try:
            overrides[key] = parse_toml(f"value = {text}")["value"]
        except CaseError as error:
            if re.match(r"[\[{\"']", text):
                raise CaseError(f"cannot read the value: {error.reason}", key) from None
            overrides[key] = text
    return overrides


def apply_overrides(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of nested dictionaries with each dotted key set, or removed where its value is None."""
    changed = dict(table)
    for dotted, value in overrides.items():
        *parents, last = split_key(dotted)
        section, section_name = changed, ""
        for part in parents:
            key = _existing_key(section, part, section_name)
            child = section.get(key, {})
            if not isinstance(child, Mapping | Table):
                raise CaseError(f"'{key}' is a value, not a table", dotted)
            section[key] = child.to_dict() if isinstance(child, Table) else dict(child)
            section, section_name = section[key], schema_key(part)
        key = _existing_key(section, last, section_name)
        if section_name == "parameters" and key not in section and not _mentions([table, overrides], key):
            hint = suggest(key, section) if section else "the case has none"
            raise CaseError(f"no formula uses such a parameter; {hint}", dotted)
        if value is None and key in section:
            del section[key]
        elif value is None and section_name in _NAME_TABLES:
            raise CaseError(f"there is none to remove; {suggest(key, section)}".removesuffix("; choose from "), dotted)
        else:
            section[key] = value  # a table checks even a key whose value is None
    return _as_one_run(changed, table, overrides)


def _as_one_run(changed: dict[str, Any], before: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """To set the key that a case sweeps is to ask for that one value. It stays steady if the sweep implied that."""
    sweep = _existing_key(before, "sweep", "")
    stated = before.get(sweep)
    swept = value_at(stated.to_dict() if isinstance(stated, Table) else stated or {}, "key")
    if not isinstance(swept, str):
        return changed
    keys = [[part.lower() for part in split_key(dotted)] for dotted in (swept, *overrides)]
    if keys[0] in keys[1:] and not any(parts[0] == "sweep" for parts in keys[1:]):
        del changed[sweep]
    time = _existing_key(changed, "time", "")
    if (
        changed.get(sweep) is None
        and isinstance(given := changed.get(time) or {}, Mapping)
        and not value_at(given, "end")
    ):
        changed[time] = {**given, _existing_key(given, "end", ""): ImpliedSteady("steady")}
    return changed


def value_at(table: Mapping[str, Any], dotted: str) -> Any:
    """The value of a dotted key in nested dictionaries, or None."""
    value: Any = table
    section_name = ""
    for part in split_key(dotted):
        if not isinstance(value, Mapping):
            return None
        value, section_name = value.get(_existing_key(value, part, section_name)), schema_key(part)
    return value


def _existing_key(section: Mapping[str, Any], typed: str, section_name: str) -> str:
    """The key as the section already spells it."""
    if typed in section or section_name == "parameters":
        return typed
    spelling = (lambda name: name.strip().lower()) if section_name in _NAME_TABLES else schema_key
    return next((key for key in section if spelling(key) == spelling(typed)), typed)


def _mentions(value: Any, name: str) -> bool:
    """Whether any formula in nested tables has this word. A misspelt parameter would otherwise change nothing."""
    if isinstance(value, Table):
        value = value.to_dict()
    if isinstance(value, Mapping):
        value = [item for key, item in value.items() if key not in ("key", "vary")]  # keys are no formulas
    if isinstance(value, list | tuple):
        return any(_mentions(item, name) for item in value)
    return isinstance(value, str) and not is_quantity(value) and name in re.findall(r"\w+", value)
