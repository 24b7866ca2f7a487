"""A wall's potential or current as an instrument applies it: sweeps between vertices, pulses, or a table."""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, PrivateAttr, model_validator

from ghostfem.arrays import Floats
from ghostfem.case.attachments import Attached, FileName, reading
from ghostfem.case.pulses import Pulse, SquareWave, Treads, treads_of
from ghostfem.case.readers.drive import Drive, read_drive
from ghostfem.case.readers.lines import MAX_TABLE_BYTES
from ghostfem.case.straightening import as_meant, without_slight_bends
from ghostfem.case.values import is_list, number, to_number, whole_number
from ghostfem.errors import CaseError

MAX_CORNERS = 1_000_000
MAX_CYCLES = 100_000
# A regular scatter below this root mean square is the rounding or the hum of a recorded potential. That of rounding to
# 1 mV is 0.29 mV. A current has no such scale, and gets a share of its range.
_FAINT_VOLTS, _FAINT_SHARE = 5e-4, 1e-3

_KINDS = (
    {"start", "vertices", "scan_rate"},
    {"start", "vertices", "step", "scan_rate"},
    {"start", "vertices", "step", "square_wave"},
    {"start", "vertices", "step", "pulse"},
    {"times", "values"},
    {"durations", "values"},
    {"file"},
    {"file", "scan_rate"},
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


def sheet_of(given: Any) -> str | int:
    if isinstance(given, bool) or not (isinstance(given, str) or (isinstance(given, int) and given > 0)):
        raise CaseError(f"expected a sheet's name, or its number from 1, not {given!r:.60}")
    return given


@dataclass(frozen=True)
class Corners:
    """A piecewise linear function of time. A repeated time is a jump. They follow from the keys, so all are equal."""

    times: Floats = field(compare=False)
    values: Floats = field(compare=False)
    unit: str | None = field(default=None, compare=False)  # if a file names one
    warnings: tuple[str, ...] = field(default=(), compare=False)  # about the file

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
    """One of five kinds, each of which may be repeated for some `cycles`.

    - From `start` to each of the `vertices` in turn, at the `scan_rate`.
    - The same way in treads of one `step`: a staircase at the `scan_rate`, a `square_wave`, or a `pulse` on each.
    - Straight lines through `times` and `values`, with a repeated time for a jump.
    - Steps: each of the `values` is held for its one of the `durations`.
    - Times and values from a `file`, in the `columns` that its headings show or that are named. A scan that has
      no times is run at its `scan_rate`.
    """

    omitted_defaults: ClassVar[tuple[str, ...]] = ("cycles",)

    start: Annotated[float, number(None)] | None = None
    vertices: Annotated[tuple[float, ...], _numbers(None)] | None = None
    scan_rate: Annotated[float, number(None, "positive")] | None = None
    step: Annotated[float, number("V", "positive")] | None = None
    square_wave: SquareWave | None = None
    pulse: Pulse | None = None
    times: Annotated[tuple[float, ...], _numbers("s", "non-negative")] | None = None
    durations: Annotated[tuple[float, ...], _numbers("s", "positive")] | None = None
    values: Annotated[tuple[float, ...], _numbers(None)] | None = None
    file: FileName | None = None
    columns: Annotated[tuple[str | int, ...], PlainValidator(_two_columns)] | None = None
    sheet: Annotated[str | int, PlainValidator(sheet_of)] | None = None
    cycles: Annotated[int, whole_number(1, MAX_CYCLES)] = 1
    _corners: Corners | None = PrivateAttr(None)
    _treads: Treads | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for kind in _KINDS for key in kind if getattr(self, key) is not None}
        if given not in _KINDS or ((self.columns or self.sheet) and not self.file):
            raise CaseError(
                "a waveform has start, vertices and scan_rate; or start, vertices and step, with one of scan_rate, "
                "square_wave and pulse; or times and values; or durations and values; or a file, with its columns "
                f"and its sheet. This one has {', '.join(sorted(given)) or 'none of them'}"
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
        if self.step:
            if quantity != "potential":
                raise CaseError("a scan in treads is for a potential; give a current its values and durations", "step")
            timing = self.square_wave or self.pulse or self.scan_rate
            assert timing
            copy._treads = treads_of(self._path(), self.step, timing)
        copy._corners = corners = self._repeated(copy._one_cycle(quantity))
        if not 0 < corners.times[-1] < np.inf:
            raise CaseError("the waveform takes no time; give it two different vertices, or a time above 0")
        return copy

    @property
    def corners(self) -> Corners:
        """Of the waveform of a wall."""
        assert self._corners is not None
        return self._corners

    @property
    def treads(self) -> Treads | None:
        """Of a wall's staircase, square wave or differential pulses."""
        return self._treads

    @property
    def levels(self) -> tuple[float, ...]:
        """The potentials or currents as they were stated."""
        return (*([] if self.start is None else [self.start]), *(self.vertices or ()), *(self.values or ()))

    def _path(self) -> Floats:
        """The start, and the vertices of all cycles."""
        assert self.vertices
        if self.cycles > 1 and len(set(self.vertices)) < 2:
            raise CaseError("a cycle needs two different vertices, such as the far end and the start", "vertices")
        _check_count(len(self.vertices) * self.cycles)
        return np.r_[self.start, np.tile(self.vertices, self.cycles)]

    def _one_cycle(self, quantity: str) -> Corners:
        if self.file:
            with reading(self.file, "a waveform"):
                return _recorded(self.content, quantity, self.columns, self.sheet, self.scan_rate)
        if treads := self._treads:
            # It jumps from the start to the first level at t = 0.
            times = np.repeat(np.r_[0, treads.ends.ravel()], 2)[:-1]
            return Corners(times, np.r_[self.start, np.repeat(treads.levels.ravel(), 2)])
        if self.vertices and self.scan_rate:
            values = self._path()
            return Corners(np.r_[0, np.cumsum(np.abs(np.diff(values)))] / self.scan_rate, values)
        if self.durations:
            return Corners(np.repeat(np.r_[0, np.cumsum(self.durations)], 2)[1:-1], np.repeat(self.levels, 2))
        times, values = np.array(self.times), np.array(self.values)
        if len(times) == 1:
            return Corners(np.r_[0, times], np.r_[values, values])
        return Corners(*without_slight_bends(times, values))

    def _repeated(self, once: Corners) -> Corners:
        """A cycle runs from 0 to the last time. A sweep between vertices has its cycles already."""
        if self.cycles == 1 or self.vertices:
            return once
        _check_count(len(once.times) * self.cycles)
        starts = np.arange(self.cycles)[:, None]
        shares = np.r_[0, once.times] / (once.times[-1] or 1)
        values = np.tile(np.r_[once.values[0], once.values], self.cycles)
        return Corners(((starts + shares) * once.times[-1]).ravel(), values, once.unit, once.warnings)


def _check_count(corners: int) -> None:
    if corners > MAX_CORNERS:
        raise CaseError(f"this makes {corners:,} corners; the limit is {MAX_CORNERS:,}", "cycles")


@lru_cache(maxsize=4)  # each variant of a case asks again
def _recorded(
    content: bytes,
    quantity: str,
    columns: tuple[str | int, ...] | None,
    sheet: str | int | None,
    scan_rate: float | None,
) -> Corners:
    return recorded_corners(read_drive(content, quantity, columns, sheet, scan_rate), quantity)


def recorded_corners(drive: Drive, quantity: str) -> Corners:
    """The few straight lines that a recorded "potential" or "current" was meant to be."""
    faint = _FAINT_VOLTS if quantity == "potential" else _FAINT_SHARE * np.ptp(drive.values)
    return Corners(*as_meant(drive.times, drive.values, faint), drive.unit, tuple(drive.warnings))
