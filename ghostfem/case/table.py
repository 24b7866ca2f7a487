"""The base of every table in a case: frozen, tolerant of how keys are typed, strict about which."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, model_validator

from ghostfem.case.values import canonical
from ghostfem.errors import CaseError, suggest

_SPELLINGS = {"centre": "center", "ba": "Ba"}
_PLAIN_WORDS = {
    "missing": "is required",
    "dict_type": "expected a table of keys and values",
    "tuple_type": "expected a list in brackets",
}


def schema_key(typed: Any) -> str:
    key = canonical(str(typed))
    return _SPELLINGS.get(key, key)


class Names(dict):
    """A table whose keys are the user's names. It is frozen, since a change would pass no check."""

    def _refuse(self, *arguments: Any, **keys: Any) -> NoReturn:
        raise TypeError("a case is frozen; make a variant with case.with_changes")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Names, (dict(self),)


def _tidy_names(named: Mapping[str, Any]) -> dict[str, Any]:
    tidy = {}
    for typed, item in named.items():
        name = typed.strip().replace("−", "-")
        if not name or len(name) > 100 or not name.isprintable():
            raise CaseError(f"the name {typed!r:.60} must have 1 to 100 printable characters")
        if name[0] in "=+-@":
            raise CaseError(f"a name cannot start with '{name[0]}': a spreadsheet would read it as a formula", name)
        if name in tidy:
            raise CaseError("is given twice", name)
        tidy[name] = item
    return Names(tidy)


NAMED = AfterValidator(_tidy_names)


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    # Keys that `to_dict` leaves out while they have their default, so that a case which an earlier release
    # stored is still written the same.
    omitted_defaults: ClassVar[tuple[str, ...]] = ()

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _first_problem(error) from None

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping):
            raise CaseError(f"expected a table of keys and values, not {given!r:.60}")
        matched = {}
        for typed, value in given.items():
            key = schema_key(typed)
            if key not in cls.model_fields:
                raise CaseError(f"unknown key; {suggest(key, cls.model_fields)}", str(typed))
            if key in matched:
                raise CaseError("is given twice", key)
            matched[key] = value
        return cls.with_defaults({key: value for key, value in matched.items() if value is not None})

    @classmethod
    def with_defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """The keys as given, with those defaults added that depend on other keys."""
        return keys

    def to_dict(self) -> dict[str, Any]:
        """Nested dictionaries and lists that build this table again."""
        stated = {key: value for key, value in self if value is not None and value not in ({}, ())}
        for key in self.omitted_defaults:
            if stated.get(key) == type(self).model_fields[key].default:
                del stated[key]
        return {key: _plain(value) for key, value in stated.items()}


def map_values(nested: Any, function: Callable[[Any], Any]) -> Any:
    """Nested dictionaries and lists, with the function applied to each value in them."""
    if isinstance(nested, dict):
        return {key: map_values(item, function) for key, item in nested.items()}
    return [map_values(item, function) for item in nested] if isinstance(nested, list) else function(nested)


def _plain(value: Any) -> Any:
    if isinstance(value, Table):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value


def _first_problem(error: ValidationError) -> CaseError:
    problem = error.errors()[0]
    path = [part for part in problem["loc"] if isinstance(part, str)]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, CaseError):
        return CaseError(cause.reason, ".".join(filter(None, [*path, cause.key])))
    return CaseError(_PLAIN_WORDS.get(problem["type"], problem["msg"]), ".".join(path))
