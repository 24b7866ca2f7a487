"""The `[fit]` section. Its files are read only by a fit, so a run ignores them."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from ghostfem.case.attachments import FileName
from ghostfem.case.measurements import as_typed
from ghostfem.case.table import Names, Table, schema_key
from ghostfem.case.text import split_key
from ghostfem.case.values import is_list, number, to_number
from ghostfem.case.waveforms import sheet_of
from ghostfem.errors import CaseError, at_key

MAX_VARIED = 100
MAX_FILES = 1_000


def _key(given: Any) -> str:
    if not isinstance(given, str) or not given.strip()[:1].isalpha() or len(given) > 500 or not given.isprintable():
        raise CaseError(f'expected a dotted key, such as "parameters.D", not {given!r:.60}')
    if schema_key(split_key(given)[0]) == "fit":
        raise CaseError("a fit cannot change itself")
    return given.strip()


def _varied(given: Any) -> tuple[str, ...]:
    listed = given if is_list(given) else [given]
    if not 1 <= len(listed) <= MAX_VARIED:
        raise CaseError(f"give from 1 to {MAX_VARIED} keys in brackets")
    keys = tuple(map(_key, listed))
    if len(set(keys)) < len(keys):
        raise CaseError("a key is given twice")
    return keys


def _ends(given: Any) -> tuple[Any, ...]:
    """They keep their units, which what they bound will check."""
    if not is_list(given) or len(given) != 2 or not to_number(given[0], None) < to_number(given[1], None):
        raise CaseError(f"expected [low, high], not {given!r:.60}")
    return as_typed(given)


def _by_key(given: Any, prefix: str = "") -> dict[str, Any]:
    """TOML makes nested tables of a dotted key that is not quoted."""
    if not isinstance(given, Mapping):
        raise CaseError(f'expected a table such as {{ "parameters.c" = "2 mM" }}, not {given!r:.60}')
    flat: dict[str, Any] = {}
    for key, value in given.items():
        is_nested = isinstance(value, Mapping) and (prefix or "." not in str(key))
        flat |= _by_key(value, f"{prefix}{key}.") if is_nested else {_key(f"{prefix}{key}"): as_typed(value)}
    return Names(flat)


def _bounds(given: Any) -> dict[str, Any]:
    bounds = {}
    for key, ends in _by_key(given).items():
        with at_key(key):
            bounds[key] = _ends(ends)
    return Names(bounds)


def _sign(given: Any) -> int:
    if to_number(given) not in (1, -1):
        raise CaseError("must be 1, or -1 for a file in which a reduction is positive")
    return int(to_number(given))


class FitData(Table):
    """One measured file. Its potentials or its frequencies drive the electrode, in place of the case's."""

    omitted_defaults: ClassVar[tuple[str, ...]] = ("sign", "weight")

    file: FileName
    scan_rate: Annotated[float, number("V/s", "positive")] | None = None
    set: Annotated[dict[str, Any], PlainValidator(_by_key)] = Names()
    columns: Annotated[Any, PlainValidator(as_typed)] = None
    sheet: Annotated[str | int, PlainValidator(sheet_of)] | None = None
    sign: Annotated[int, PlainValidator(_sign)] = 1
    weight: Annotated[float, number(sign="positive")] = 1.0
    range: Annotated[tuple[Any, ...], PlainValidator(_ends)] | None = None


def _files(given: Any) -> Any:
    listed = given if is_list(given) else [given]
    if not 1 <= len(listed) <= MAX_FILES:
        raise CaseError(f"give from 1 to {MAX_FILES:,} files, each under [[fit.data]]")
    return tuple(listed)


class Fit(Table):
    """The numeric keys to `vary`, each from the case's value, until the case matches all the `data` at once."""

    vary: Annotated[tuple[str, ...], PlainValidator(_varied)]
    bounds: Annotated[dict[str, Any], PlainValidator(_bounds)] = Names()
    electrode: str | None = None
    data: Annotated[tuple[FitData, ...], BeforeValidator(_files)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in self.bounds.keys() - set(self.vary):
            raise CaseError(f"'{key}' is not among the keys in fit.vary", "bounds")
        for key in {key for data in self.data for key in data.set} & set(self.vary):
            raise CaseError(f"'{key}' is varied, so it cannot also be set for a file", "data")
        return self
