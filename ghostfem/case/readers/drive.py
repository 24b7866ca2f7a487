"""The times and the values with which a file drives a wall."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.case.readers import makers
from ghostfem.case.readers.headings import is_net_current, unit_in
from ghostfem.case.readers.lines import Row, lines_of, rows_of
from ghostfem.case.readers.measurement import Column, Measurement, measurement_in, place_in_time, table_with
from ghostfem.case.readers.tables import DataTable, first_table, tables_under_headings

_LEAST_SCAN = 0.02  # of the range of potentials: a shorter way back is noise
_PULSED = "it has the samples of a pulse technique, and not the pulses; state them by `square_wave` or `pulse`"


@dataclass(frozen=True, eq=False)
class Drive:
    """Arrays (rows,) in SI. `unit` is the SI unit of the values, if the file names any."""

    times: Floats
    values: Floats
    unit: str | None
    warnings: Sequence[str]


def read_drive(
    content: bytes,
    quantity: str,
    columns: Sequence[Column] | None = None,
    sheet: str | int | None = None,
    scan_rate: float | None = None,
) -> Drive:
    """The "potential" or the "current" against time. Raises ValueError for what is unreadable or ambiguous.

    Args:
        columns: The time and the value, where the file leaves that open. With a scan rate, the potential and current.
        scan_rate: For a scan that has no times, in place of any that its header states.
    """
    if scan_rate:
        scan = measurement_in(content, columns, sheet)
        if quantity != "potential" or not _is_a_scan_without_times(scan):
            raise ValueError("`scan_rate` is for a file of potentials that has no times; remove it")
        return _at_scan_rate(scan, scan_rate)
    lines = lines_of(content, sheet)
    try:
        return _in_time(rows_of(makers.table_lines(lines)), quantity, columns)
    except ValueError as error:
        try:
            scan = measurement_in(content, columns, sheet)
        except ValueError:
            raise error from None
        if quantity != "potential" or not _is_a_scan_without_times(scan):
            raise
    return _at_scan_rate(scan, scan.scan_rate)


def drive_of(found: Measurement, quantity: str, scan_rate: float | None) -> tuple[Drive, Floats]:
    """The same from a measurement that has this quantity, with the time of each of its rows."""
    if quantity == "potential" and _is_a_scan_without_times(found):
        assert found.potential is not None
        drive = _at_scan_rate(found, scan_rate or found.scan_rate)
        return drive, found.quiet_time + times_of_scan(found.potential, scan_rate or found.scan_rate or 0)
    assert found.time is not None
    if scan_rate:
        raise ValueError("`scan_rate` is for a file of potentials that has no times; remove it")
    if (np.diff(found.time, prepend=0) < 0).any():
        raise ValueError("it has a time that is below 0 or below the one before")
    return Drive(found.time, getattr(found, quantity), found.units.get(quantity), found.warnings), found.time


def _is_a_scan_without_times(found: Measurement) -> bool:
    return found.time is None and found.potential is not None and found.frequencies is None


def _at_scan_rate(scan: Measurement, scan_rate: float | None) -> Drive:
    assert scan.potential is not None
    if scan.is_pulsed:
        raise ValueError(_PULSED)
    if not scan_rate:
        raise ValueError("it is not a table in time, and states no scan rate; give its `scan_rate`")
    vertices = _vertices(scan.potential)
    times = scan.quiet_time + times_of_scan(scan.potential, scan_rate)
    return Drive(times[vertices], scan.potential[vertices], scan.units.get("potential"), scan.warnings)


def times_of_scan(potentials: Floats, scan_rate: float) -> Floats:
    """Each row's time from the first, t = (the way that the potential has gone) / scan rate. Noise adds no way."""
    vertices = _vertices(potentials)
    way = np.zeros(len(potentials))
    for start, end in pairwise(vertices):
        along = np.sign(potentials[end] - potentials[start]) * (potentials[start : end + 1] - potentials[start])
        way[start : end + 1] = way[start] + np.minimum(np.maximum.accumulate(along), along[-1])
    return way / scan_rate


def _vertices(potentials: Floats) -> Ints:
    """The first row, those at which the scan turns back, and the last."""
    least = _LEAST_SCAN * np.ptp(potentials)
    values = potentials.tolist()
    vertices, furthest, direction = [0], 0, 0.0
    for row, value in enumerate(values):
        gone = value - values[furthest]
        if direction * gone > 0:
            furthest = row
        elif abs(gone) > least:
            vertices += [furthest] if direction else []
            furthest, direction = row, np.sign(gone)
    return np.unique([*vertices, furthest, len(values) - 1])


def _in_time(rows: Sequence[Row], quantity: str, columns: Sequence[Column] | None) -> Drive:
    table, places = table_with(rows, columns) if columns else _time_and_value(rows, quantity)
    seconds, _ = unit_in(table.heading(places[0]), "time")
    size, unit = unit_in(table.heading(places[1]), quantity)
    if table.heading(places[1]).lower().startswith("vstep") and any(map(is_net_current, table.headings)):
        raise ValueError(_PULSED)
    found = table.read(places)
    times, values = found.values
    for row in np.flatnonzero(np.diff(seconds * times, prepend=0) < 0)[:1]:
        raise ValueError(f"line {found.lines[row]} has a time that is below 0 or below the one before")
    return Drive(seconds * times, size * values, unit, found.warnings)


def _time_and_value(rows: Sequence[Row], quantity: str) -> tuple[DataTable, list[int]]:
    """Of two columns, one heading settles both. With none, the time is the first."""
    for table in tables_under_headings(rows):
        time = place_in_time(table, "time", table.places, prefer_applied=False)
        others = [place for place in table.places if place != time and place < table.width]
        value = place_in_time(table, quantity, others, prefer_applied=True)
        if len(table.places) == 2 and len(others) == 1:
            value = others[0]
        elif len(table.places) == 2 and time is None and value is not None:
            time = next((place for place in others if place != value), None)
        if time is not None and value is not None:
            return table, [time, value]
    table = first_table(rows)
    if len(table.places) != 2:
        raise ValueError(
            f"line {table.first + 1} has {len(table.places)} numbers, and no headings say which are the time and the "
            f"{quantity}; name them, as in columns = [1, 2], or check for decimal commas{table.listed_headings}"
        )
    return table, table.places
