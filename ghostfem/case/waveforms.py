"""A wall's potential or current as an instrument applies it: sweeps between vertices, steps, or a table."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, PrivateAttr, model_validator

from ghostfem.arrays import Bools, Floats
from ghostfem.case.attachments import Attached, FileName, reading
from ghostfem.case.values import is_list, number, to_number, whole_number
from ghostfem.case.waveform_files import MAX_TABLE_BYTES, read_columns
from ghostfem.errors import CaseError

MAX_CORNERS = 1_000_000
MAX_CYCLES = 100_000
# Each corner costs a step. A longer table than this loses those that bend it by less than this share of its range.
_ALWAYS_KEPT = 200
_SLIGHTEST_BEND = 1e-4

_KINDS = (
    {"start", "vertices", "scan_rate"},
    {"times", "values"},
    {"durations", "values"},
    {"file"},
)


def _numbers(unit: str | None, sign: str = "") -> PlainValidator:
    def read(given: Any) -> tuple[float, ...]:
        listed = given if is_list(given) else [given]
        if not 1 <= len(listed) <= MAX_CORNERS:
            raise CaseError(f"give from 1 to {MAX_CORNERS:,} values in brackets")
        return tuple(to_number(value, unit, sign) for value in listed)

    return PlainValidator(read)


def _two_columns(given: Any) -> tuple[str | int, ...]:
    is_pair = is_list(given) and len(given) == 2 and given[0] != given[1]
    if not is_pair or not all(isinstance(name, str) or (isinstance(name, int) and name > 0) for name in given):
        raise CaseError('expected the time and the value, by heading or by number from 1, as in ["t", "E"] or [1, 3]')
    return tuple(given)


@dataclass(frozen=True)
class Corners:
    """A piecewise linear function of time. A repeated time is a jump. They follow from the keys, so all are equal."""

    times: Floats = field(compare=False)
    values: Floats = field(compare=False)
    unit: str | None = field(default=None, compare=False)  # if a file names one

    def __call__(self, t: Any) -> Floats:
        """At a jump it has the earlier value. It keeps its first value before the table, and its last after it."""
        after = 1 + self.times[1:-1].searchsorted(t)
        start, end = self.times[after - 1], self.times[after]
        share = np.maximum(np.minimum(t, end) - start, 0) / (end - start + 1e-300)
        first, last = self.values[after - 1], self.values[after]
        return np.where((t >= end) & (t > start), last, first + share * (last - first))

    def at(self, t: float) -> float:
        """The same for one time, in a tenth of the time that arrays take."""
        after = bisect_left(self.times, t, 1, len(self.times) - 1)
        start, end = self.times[after - 1 : after + 1].tolist()
        first, last = self.values[after - 1 : after + 1].tolist()
        return first if t <= start else last if t >= end else first + (t - start) / (end - start) * (last - first)


class Waveform(Attached):
    """One of four kinds, each of which may be repeated for some `cycles`.

    - From `start` to each of the `vertices` in turn, at the `scan_rate`.
    - Straight lines through `times` and `values`, with a repeated time for a jump.
    - Steps: each of the `values` is held for its one of the `durations`.
    - Times and values from a `file`, in the `columns` that its headings show or that are named.
    """

    omitted_defaults: ClassVar[tuple[str, ...]] = ("cycles",)

    start: Annotated[float, number(None)] | None = None
    vertices: Annotated[tuple[float, ...], _numbers(None)] | None = None
    scan_rate: Annotated[float, number(None, "positive")] | None = None
    times: Annotated[tuple[float, ...], _numbers("s", "non-negative")] | None = None
    durations: Annotated[tuple[float, ...], _numbers("s", "positive")] | None = None
    values: Annotated[tuple[float, ...], _numbers(None)] | None = None
    file: FileName | None = None
    columns: Annotated[tuple[str | int, ...], PlainValidator(_two_columns)] | None = None
    cycles: Annotated[int, whole_number(1, MAX_CYCLES)] = 1
    _corners: Corners | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for kind in _KINDS for key in kind if getattr(self, key) is not None}
        if given not in _KINDS or (self.columns and not self.file):
            raise CaseError(
                "a waveform has start, vertices and scan_rate; or times and values; or durations and values; or a "
                f"file, with its columns. This one has {', '.join(sorted(given)) or 'none of them'}"
            )
        when = self.times or self.durations
        if when and self.values and len(when) != len(self.values):
            raise CaseError(f"give one for each of the {len(when)} {'times' if self.times else 'durations'}", "values")
        if self.times and (np.diff(self.times) < 0).any():
            raise CaseError("must not fall; repeat a time for a jump", "times")
        if self.file:
            with reading(self.file, "a waveform"):
                self._load(self.file, MAX_TABLE_BYTES)
        return self

    def as_drive(self, quantity: str) -> "Waveform":
        """A copy that stands for a "potential" or a "current", which decides the column of a file."""
        copy = self.model_copy()
        copy._corners = corners = self._repeated(self._one_cycle(quantity))
        if not 0 < corners.times[-1] < np.inf:
            raise CaseError("the waveform takes no time; give it two different vertices, or a time above 0")
        return copy

    @property
    def corners(self) -> Corners:
        """Of the waveform of a wall."""
        assert self._corners is not None
        return self._corners

    @property
    def levels(self) -> tuple[float, ...]:
        """The potentials or currents as they were stated."""
        return (*([] if self.start is None else [self.start]), *(self.vertices or ()), *(self.values or ()))

    def _one_cycle(self, quantity: str) -> Corners:
        if self.file:
            with reading(self.file, "a waveform"):
                table = read_columns(self.content, quantity, self.columns)
            kept = _telling(table.times, table.values)
            return Corners(table.times[kept], table.values[kept], table.unit)
        if self.vertices and self.scan_rate:
            if self.cycles > 1 and len(set(self.vertices)) < 2:
                raise CaseError("a cycle needs two different vertices, such as the far end and the start", "vertices")
            _check_count(len(self.vertices) * self.cycles)
            values = np.r_[self.start, np.tile(self.vertices, self.cycles)]
            return Corners(np.r_[0, np.cumsum(np.abs(np.diff(values)))] / self.scan_rate, values)
        if self.durations:
            return Corners(np.repeat(np.r_[0, np.cumsum(self.durations)], 2)[1:-1], np.repeat(self.levels, 2))
        times, values = np.array(self.times), np.array(self.values)
        if len(times) == 1:
            return Corners(np.r_[0, times], np.r_[values, values])
        kept = _telling(times, values)
        return Corners(times[kept], values[kept])

    def _repeated(self, once: Corners) -> Corners:
        """A cycle runs from 0 to the last time. A sweep between vertices has its cycles already."""
        if self.cycles == 1 or self.vertices:
            return once
        _check_count(len(once.times) * self.cycles)
        starts = np.arange(self.cycles)[:, None]
        shares = np.r_[0, once.times] / (once.times[-1] or 1)
        values = np.tile(np.r_[once.values[0], once.values], self.cycles)
        return Corners(((starts + shares) * once.times[-1]).ravel(), values, once.unit)


def _check_count(corners: int) -> None:
    if corners > MAX_CORNERS:
        raise CaseError(f"this makes {corners:,} corners; the limit is {MAX_CORNERS:,}", "cycles")


def _telling(times: Floats, values: Floats) -> Bools:
    """Which rows to keep: both sides of each jump, and those without which the line would stray (Douglas-Peucker)."""
    if len(times) <= _ALWAYS_KEPT:
        return np.ones(len(times), bool)
    is_jump = np.diff(times) == 0
    kept = np.r_[True, is_jump] | np.r_[is_jump, True]
    for _ in range(60):
        piece = np.cumsum(kept) - 1
        misses = np.where(kept, 0, np.abs(values - np.interp(times, times[kept], values[kept])))
        worst = np.maximum.reduceat(misses, np.flatnonzero(kept))[piece]
        is_bend = misses > _SLIGHTEST_BEND * np.ptp(values)
        if not is_bend.any():
            break
        kept |= is_bend & (misses >= worst * (1 - 1e-9))
    return kept | is_bend
