"""The `[sweep]` and `[impedance]` sections."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ghostfem.case import units
from ghostfem.case.attachments import locate
from ghostfem.case.table import Table, schema_key
from ghostfem.case.text import split_key
from ghostfem.case.values import choice, is_list, is_quantity, to_number, whole_number
from ghostfem.errors import CaseError

MAX_POINTS = 10_000
MAX_FREQUENCIES = 10_000


def as_typed(given: Any) -> Any:
    """A value for some other key, which will check it. It is kept in a form that a case file can hold."""
    if isinstance(given, Table):
        given = given.to_dict()
    if isinstance(given, Mapping):
        return {key: as_typed(item) for key, item in given.items()}
    if is_list(given):
        return tuple(map(as_typed, given))
    if isinstance(given, np.generic):
        return given.item()
    if given is None:
        raise CaseError("a value cannot be None")
    return str(given) if isinstance(given, Path) else given


def _end(given: Any) -> Any:
    to_number(given, None)
    return given.replace("−", "-") if isinstance(given, str) else as_typed(given)


class Range(Table):
    """`count` values from `start` to `stop`, both included."""

    start: Annotated[Any, PlainValidator(_end)]
    stop: Annotated[Any, PlainValidator(_end)]
    count: Annotated[int, whole_number(1, MAX_POINTS)]
    spacing: Annotated[str, choice("linear", "log", "logarithmic")] | None = None

    def numbers(self, start: float, stop: float, spacing: str) -> list[float]:
        """Between these values of the ends, with this spacing unless another is given. Round ones are kept round."""
        if (self.spacing or spacing) == "linear":
            values = np.linspace(start, stop, self.count)
            values[np.abs(values) < 1e-13 * max(abs(start), abs(stop))] = 0
        elif np.sign(start) * np.sign(stop) > 0:
            values = np.geomspace(start, stop, self.count)
        else:
            raise CaseError("a logarithmic range cannot reach or cross zero")
        return [float(f"{value:.14g}") for value in values]


def _list_or_range(given: Any, most: int) -> tuple[Any, ...] | Range:
    if isinstance(given, Mapping | Range):
        return given if isinstance(given, Range) else Range(**given)
    listed = given if is_list(given) or isinstance(given, range) else [given]
    if not 1 <= len(listed) <= most:
        raise CaseError(f"give from 1 to {most:,} values in brackets, or {{ start = .., stop = .., count = .. }}")
    return tuple(listed)


def _swept_values(given: Any) -> tuple[Any, ...] | Range:
    values = _list_or_range(given, MAX_POINTS)
    if isinstance(values, Range):
        return values
    return as_typed([value.replace("−", "-") if is_quantity(value) else value for value in values])


def _swept_key(given: Any) -> str:
    if not isinstance(given, str) or not given.strip()[:1].isalpha() or len(given) > 500 or not given.isprintable():
        raise CaseError(f'expected a dotted key, such as "boundary.top.potential", not {given!r:.60}')
    if schema_key(split_key(given)[0]) == "sweep":
        raise CaseError("a sweep cannot change itself")
    return given.strip()


class Sweep(Table):
    """One run for each of the `values` of a dotted `key`. They are a list, or a table of start, stop and count."""

    key: Annotated[str, PlainValidator(_swept_key)]
    values: Annotated[tuple[Any, ...] | Range, PlainValidator(_swept_values)]

    @classmethod
    def with_defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """File names start from the case file's folder, which is known only now."""
        if str(keys.get("key")).lower().endswith(".file") and is_list(keys.get("values")):
            return keys | {"values": [str(locate(name)) for name in keys["values"]]}
        return keys

    def settings(self) -> list[Any]:
        """The values as the key is to be given them. Those of a range keep its unit, so that the key can check it."""
        if not isinstance(self.values, Range):
            return list(self.values)
        ends = [to_number(end, None) for end in (self.values.start, self.values.stop)]
        named = {units.si_name(end) for end in ends if isinstance(end, units.Quantity)}
        if len(named) > 1:
            raise CaseError("start and stop have units of different kinds")
        numbers = self.values.numbers(ends[0], ends[1], "linear")
        return [f"{number!r} {unit}" for unit in named if unit for number in numbers] or numbers


def _frequency(given: Any) -> float:
    if is_quantity(given) and ("rad" in given or "rpm" in given):
        raise CaseError(f"'{given}' is an angular speed; give the frequency in Hz")
    frequency = to_number(given, "Hz", "positive")
    if not 1e-30 < frequency < 1e30:
        raise CaseError(f"must lie between 1e-30 and 1e30, not {frequency:g}")
    return frequency


def _frequencies(given: Any) -> tuple[float, ...] | Range:
    values = _list_or_range(given, MAX_FREQUENCIES)
    if not isinstance(values, Range):
        return tuple(map(_frequency, values))
    return values.model_copy(update={"start": _frequency(values.start), "stop": _frequency(values.stop)})


class Impedance(Table):
    """The response of the `electrode`'s circuit to a small sine wave about the steady state. Frequencies are in Hz.

    With a `wall` in its place, it is the response of that wall's tension to a small swing of its radius.
    """

    electrode: str | None = None
    wall: str | None = None
    frequencies: Annotated[tuple[float, ...] | Range, PlainValidator(_frequencies)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.electrode is not None and self.wall is not None:
            raise CaseError("give an electrode for an impedance, or a wall for a dilatational modulus, but not both")
        if self.electrode is None and self.wall is None:
            raise CaseError("is required; or give `wall`, for a dilatational modulus", "electrode")
        return self

    @property
    def target(self) -> str:
        """The name of the electrode, or of the wall."""
        return self.electrode or self.wall or ""

    @property
    def hertz(self) -> list[float]:
        given = self.frequencies
        return given.numbers(given.start, given.stop, "log") if isinstance(given, Range) else list(map(float, given))
