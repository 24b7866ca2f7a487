"""`read_measurement`: a scan, a transient or a spectrum, from the file that an instrument or a spreadsheet saved."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.case.attachments import content_of, locate, reading
from ghostfem.case.readers import makers
from ghostfem.case.readers.headings import (
    IN_TIME,
    OF_A_SPECTRUM,
    AmbiguousError,
    has_unit_of,
    is_negated,
    is_net_current,
    place_called,
    place_of,
    unit_in,
)
from ghostfem.case.readers.lines import MAX_TABLE_BYTES, Row, lines_of, rows_of
from ghostfem.case.readers.tables import DataTable, first_table, tables_under_headings
from ghostfem.case.values import is_list
from ghostfem.errors import CaseError, suggest

Column = str | int  # a heading, or a number from 1
Wanted = Sequence[Column] | Mapping[str, Column]
Places = dict[str, int]  # by quantity, from 0

_QUANTITIES = (*IN_TIME, *OF_A_SPECTRUM)
_OUT_OF_CONTROL = 0.05  # V, between the measured potential and an applied one that reads 0
_CLEAR_PHASE = 0.02  # rad


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """The columns of a file, in SI, as arrays (rows,). What the file lacks is None.

    Attributes:
        time: As the file has it, which need not start at 0.
        potential: As it was applied, if the file has that, and otherwise as it was measured.
        current: With the file's sign, unless it says that a reduction is positive. Of a pulse technique, the net one.
        frequencies: In Hz.
        impedance: Z = Re Z + i Im Z, so that a capacitor's Im Z is negative.
        scan_rate: In V/s, if the header states one.
        quiet_time: The seconds for which the header says that the first potential was held before the scan.
        is_pulsed: Whether the rows are the samples of a square wave or of differential pulses.
        units: The SI unit of each array whose heading names one, such as "A/m^2" for a current density.
        warnings: What of the file was left out.
    """

    time: Floats | None = None
    potential: Floats | None = None
    current: Floats | None = None
    frequencies: Floats | None = None
    impedance: Numbers | None = None
    scan_rate: float | None = None
    quiet_time: float = 0.0
    is_pulsed: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def _arrays(self) -> dict[str, Numbers]:
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}

    def __repr__(self) -> str:
        arrays = self._arrays()
        return f"<Measurement: {max(map(len, arrays.values()), default=0):,} rows of {', '.join(arrays)}>"


def read_measurement(path: str | Path, columns: Wanted | None = None, *, sheet: str | int | None = None) -> Measurement:
    """Read what a potentiostat exported, or a plain table in text or in a workbook. A CaseError names what is unclear.

    Args:
        columns: Those to read, each by its heading or by its number from 1, where the file leaves that open. A
            dictionary says what each is, as in {"potential": 1, "current": 2}.
        sheet: A workbook's sheet, by its name or by its number from 1.
    """
    file = locate(path)
    with reading(file, "a measurement"):
        return measurement_in(content_of(file, MAX_TABLE_BYTES), columns, sheet)


def measurement_in(content: bytes, columns: Wanted | None = None, sheet: str | int | None = None) -> Measurement:
    """Likewise from a file's content. Raises ValueError for what is unreadable or ambiguous."""
    lines = lines_of(content, sheet)
    rows, measurements = makers.curves_side_by_side(rows_of(makers.table_lines(lines)))
    if columns is not None:
        found = _read(*_named(rows, _checked(columns)), is_named=True)
    elif measurements:
        found = _first_of_several(rows, measurements)
    else:
        found = _read(*_by_headings(rows))
    if found.current is not None and makers.states_cathodic_positive(lines):
        found = replace(found, current=-found.current)
    return replace(found, scan_rate=makers.stated_scan_rate(lines), quiet_time=makers.stated_quiet_time(lines))


def _first_of_several(rows: Sequence[Row], measurements: list[list[range]]) -> Measurement:
    """Its cycles are joined. The other measurements began from a fresh liquid, so they are no further cycles."""
    table = first_table(rows)
    cycles = [_read(*_by_headings(rows, columns)) for columns in measurements[0]]
    joined: dict[str, Any] = {
        name: np.concatenate([cycle._arrays()[name] for cycle in cycles]) for name in cycles[0]._arrays()
    }
    warnings = [warning for cycle in cycles for warning in cycle.warnings]
    if len(measurements) > 1:
        second = [place + 1 for place in measurements[1][0] if table.heading(place)]
        warnings.append(
            f"The file holds {len(measurements)} measurements side by side, and the first was read. For another "
            f"curve, name its columns, as in columns = {second}."
        )
    return replace(cycles[0], **joined, warnings=warnings)


def _by_headings(rows: Sequence[Row], among: Sequence[int] | None = None) -> tuple[DataTable, Places]:
    """The first table whose headings name a spectrum, or two of the time, the potential and the current."""
    for table in tables_under_headings(rows):
        places = _recognised(table, table.places_with_numbers if among is None else among)
        if _is_a_spectrum(places) or (len(places) > 1 and "frequency" not in places):
            if among is None:
                _check_none_is_lost(table, places)
            return table, places
    table = first_table(rows)
    table.read(table.places)  # a damaged first row hides the headings
    raise ValueError(
        f"no headings say what the {len(table.places)} numbers of line {table.first + 1} are. Name them, as in "
        f'columns = {{ "potential" = 1, "current" = 2 }}, or check for decimal commas{table.listed_headings}'
    )


def _recognised(table: DataTable, among: Sequence[int]) -> Places:
    places: Places = {}
    frequency = place_of("frequency", table.headings, among)
    # Some instruments write the columns of a spectrum, filled with zeros, into every file.
    if frequency is not None and _has_any_but_zero(table, frequency):
        for quantity in OF_A_SPECTRUM:
            # The modulus is needed only in place of the parts.
            if quantity != "modulus" or not _is_a_spectrum(places):
                places |= _entry(quantity, place_of(quantity, table.headings, among))
    is_spectrum = _is_a_spectrum(places)
    if not is_spectrum and "real" not in places:
        places = {}
    for quantity in IN_TIME:
        free = [place for place in among if place not in places.values()]
        with suppress(*[AmbiguousError] * is_spectrum):  # a spectrum does without them
            places |= _entry(quantity, place_in_time(table, quantity, free, prefer_applied=quantity == "potential"))
    return places


def _entry(quantity: str, place: int | None) -> Places:
    return {} if place is None else {quantity: place}


def _is_a_spectrum(places: Places) -> bool:
    return places.keys() >= {"frequency", "real", "imaginary"} or places.keys() >= {"frequency", "modulus", "phase"}


def _has_any_but_zero(table: DataTable, place: int) -> bool:
    cells = (row[place] for row in table.rows[table.first :] if place < len(row) and row != table.headings)
    return any(cell.lower().partition("e")[0].strip("-+0.,") for cell in cells)


def place_in_time(table: DataTable, quantity: str, among: Sequence[int], *, prefer_applied: bool) -> int | None:
    """The column of the time, the potential or the current. Of the last two, a file may have two kinds."""
    if quantity == "time":
        return place_of(quantity, table.headings, among)
    first = place_of(quantity, table.headings, among, applied=prefer_applied)
    if first is None:
        return place_of(quantity, table.headings, among, applied=not prefer_applied)
    if prefer_applied and quantity == "potential":
        with suppress(ValueError):  # a measured potential that cannot be read has no say
            measured = place_of(quantity, table.headings, among)
            if measured is not None and _was_out_of_control(table, first, measured):
                return measured
    return first


def _was_out_of_control(table: DataTable, applied: int, measured: int) -> bool:
    """At open circuit or under a set current, instruments write 0 for the applied potential."""
    set_to, found = table.read([applied, measured]).values
    strays = np.abs(found[set_to == 0]) * abs(unit_in(table.heading(measured), "potential")[0])
    return len(strays) > 2 and np.median(strays) > _OUT_OF_CONTROL


def _check_none_is_lost(table: DataTable, places: Places) -> None:
    """A column of a quantity whose cells are no plain numbers must not pass for one that the file lacks."""
    unread = [place for place in range(table.width) if place not in table.places_with_numbers]
    for quantity in () if _is_a_spectrum(places) else IN_TIME:
        place = None if quantity in places else place_of(quantity, table.headings, unread)
        if place is not None and has_unit_of(quantity, table.heading(place)):
            table.read([*places.values(), place])


def _checked(columns: Wanted) -> Wanted:
    names = list(columns.values()) if isinstance(columns, Mapping) else columns
    are_fit = is_list(names) and all(
        isinstance(name, str) or (isinstance(name, Integral) and not isinstance(name, bool) and int(name) > 0)
        for name in names
    )
    if not are_fit or not 2 <= len(set(names)) == len(names) <= len(_QUANTITIES):
        raise CaseError('expected two or more different headings or numbers from 1, as in ["E", "I"]', "columns")
    for quantity in columns if isinstance(columns, Mapping) else ():
        if quantity not in _QUANTITIES:
            raise CaseError(f"unknown quantity {quantity!r:.60}; {suggest(str(quantity), _QUANTITIES)}", "columns")
    return columns


def table_with(rows: Sequence[Row], names: Sequence[Column]) -> tuple[DataTable, list[int]]:
    """The first table that has these columns, and their places."""
    for table in tables_under_headings(rows):
        found = [place_called(table.headings, name) if isinstance(name, str) else name - 1 for name in names]
        places = [place for place in found if place is not None and place < table.width]
        if len(places) == len(names):
            return table, places
    table = first_table(rows)
    places = [name - 1 for name in names if not isinstance(name, str) and name - 1 in table.places]
    if len(places) < len(names):
        raise ValueError(f"it has no columns {list(names)} of numbers{table.listed_headings}")
    return table, places


def _named(rows: Sequence[Row], columns: Wanted) -> tuple[DataTable, Places]:
    """A list's columns are what their headings say. Those that say nothing follow the order of `IN_TIME`."""
    if isinstance(columns, Mapping):
        table, listed = table_with(rows, list(columns.values()))
        return table, _complete(dict(zip(columns, listed, strict=True)))
    if set(columns) <= set(_QUANTITIES) and not first_table(rows).headings:
        return _named(rows, {str(quantity): number for number, quantity in enumerate(columns, 1)})
    table, listed = table_with(rows, columns)
    places = _recognised(table, listed)
    if len(places) == len(listed):
        return table, _complete(places)
    fitting = [
        dict(zip(order, listed, strict=True))
        for order in (IN_TIME, ("potential", "current"), ("time", "current"), ("time", "potential"))
        if len(order) == len(listed) and places.items() <= set(zip(order, listed, strict=True))
    ]
    if not _may_be_times(table.read(listed).values[0]):
        fitting = [one for one in fitting if "time" not in one]
    if len(fitting) != 1:
        raise ValueError(
            f"it is not clear what the columns {list(columns)} are; say so, as in "
            f'columns = {{ "time" = {listed[0] + 1}, "current" = {listed[1] + 1} }}'
        )
    return table, fitting[0]


def _may_be_times(values: Floats) -> bool:
    return bool((np.diff(values, prepend=0) >= 0).all())


def _complete(places: Places) -> Places:
    if not _is_a_spectrum(places) and not places.keys().isdisjoint(OF_A_SPECTRUM):
        raise CaseError("a spectrum needs frequency, real and imaginary; or frequency, modulus and phase", "columns")
    return places


def _read(table: DataTable, places: Places, *, is_named: bool = False) -> Measurement:
    is_spectrum = _is_a_spectrum(places)
    if is_spectrum and is_named and "phase" not in places:
        with suppress(AmbiguousError):  # the phase may settle the sign of Im Z
            places = places | _entry("phase", place_of("phase", table.headings, table.places))
    scales = {quantity: unit_in(table.heading(place), quantity) for quantity, place in places.items()}
    columns = table.read(list(places.values()))
    values = {quantity: scales[quantity][0] * row for quantity, row in zip(places, columns.values, strict=True)}
    names = {"frequency": "frequencies", "real": "impedance", "modulus": "impedance"} | {name: name for name in IN_TIME}
    units = {names[quantity]: unit for quantity, (_, unit) in scales.items() if unit and quantity in names}
    arrays: dict[str, Any] = {quantity: values[quantity] for quantity in IN_TIME if quantity in values}
    warnings = columns.warnings
    if is_spectrum:
        arrays |= {"frequencies": values["frequency"], "impedance": _impedance(table, places, values, is_named)}
        is_measured = values["frequency"] > 0
        if not is_measured.any():
            raise ValueError("none of its frequencies is above 0")
        if not is_measured.all():
            arrays = {name: array[is_measured] for name, array in arrays.items()}
            warnings = [*warnings, f"The rows that have no frequency are left out ({(~is_measured).sum():,} of them)."]
    is_pulsed = "current" in places and is_net_current(table.heading(places["current"]))
    return Measurement(**arrays, is_pulsed=is_pulsed, units=units, warnings=warnings)


def _impedance(table: DataTable, places: Places, values: Mapping[str, Floats], is_named: bool) -> Numbers:
    """Z = Re Z + i Im Z = |Z| exp(i phase).

    PalmSens writes -Im Z under Z'', beside a "neg. Phase". So where Im Z and the phase differ in sign, the one whose
    heading states a sign is believed.
    """
    if "imaginary" not in values or "real" not in values:
        return values["modulus"] * np.exp(1j * values["phase"])
    impedance = values["real"] + 1j * values["imaginary"]
    sine = np.sin(values.get("phase", 0 * values["real"]))
    agreement = np.sign(sine * values["imaginary"])[np.abs(sine) > _CLEAR_PHASE]
    if agreement.sum() >= 0:
        return impedance
    part, phase = (table.heading(places[quantity]) for quantity in ("imaginary", "phase"))
    if is_negated(phase) and not is_negated(part):
        return impedance.conj()
    if is_named or is_negated(part) != is_negated(phase):
        return impedance
    raise ValueError(
        f"'{part:.40}' and '{phase:.40}' have opposite signs, so one of them is negated. Put a minus sign before that "
        "heading, or name the columns to read by `columns`"
    )
