"""Reads times and values from a table in a text file, as potentiostats and spreadsheets save it."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.text import decode
from ghostfem.errors import CaseError

MAX_TABLE_BYTES = 100_000_000
MAX_ROWS = 1_000_000
_LONGEST_PREAMBLE = 1_000  # lines

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]+|\.)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
# What stands where a number was meant to, unlike the label of a title or of a total.
_DAMAGED = re.compile(r"|.*\d.*|[-+]?(?:nan|inf|infinity|n/?a)|#[A-Z/]+[!?]?", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "μ": "u", "µ": "u", "²": "2", "⁻": "-"})
_TYPOGRAPHY |= dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"), "")

# By the quantity: what its column may be called, with the surest names first. What was set beats what was measured.
_NAMES = {
    "time": ("time|zeit|temps|tiempo|t", "elapsed|corrected", "s|sec|seconds|ms|min"),
    "potential": ("applied|control|set|setpoint", "potential|voltage|ewe|vf|e|u", "v|mv|volts"),
    "current": ("applied|control|set|setpoint", "current|im|i|j", "a|ma|ua|na|pa"),
}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_SPELT_OUT = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}


def _sizes(symbol: str, *words: str) -> dict[str, float]:
    """A unit's symbol and words with each prefix, in small letters."""
    spelt = {prefix + word + s: size for prefix, size in _SPELT_OUT.items() for word in words for s in ("", "s")}
    return {prefix + symbol: size for prefix, size in _PREFIXES.items()} | spelt


_UNITS = {
    "time": _sizes("s", "sec", "second")
    | {"msec": 1e-3}
    | dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0)
    | dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    "potential": _sizes("v", "volt"),
    "current": _sizes("a", "amp", "ampere"),
}
_PER_LENGTH = re.compile(r"A\s*(?:/\s*([cmu]?)m\^?(2?)|[ .*·]\s*([cmu]?)m\^?-([12]))\b")


@dataclass(frozen=True, eq=False)
class Columns:
    """The two columns in SI. `unit` is the SI unit of the values, if the file names any."""

    times: Floats
    values: Floats
    unit: str | None


@dataclass(frozen=True)
class _Layout:
    """The index of the first row of numbers, and for the times and the values, their column and its heading."""

    first_row: int
    places: tuple[int, int]
    headings: tuple[str, str]
    width: int


def read_columns(content: bytes, quantity: str, named: Sequence[str | int] | None = None) -> Columns:
    """The times, and the "potential" or the "current". Raises ValueError for what is unreadable or ambiguous.

    Args:
        named: The headings of the two columns, or their numbers from 1, where the file leaves that open.
    """
    rows = _rows(content)
    layout = _by_headings(rows, quantity, named) or _by_position(rows, quantity, named)
    line_numbers, cells = _cells(rows, layout)
    if any("," in cell for cell in cells) and any("." in cell for cell in cells):
        raise ValueError("it has numbers with commas and with points; use one decimal mark, and no thousands separator")
    times, values = np.array([cell.replace(",", ".") for cell in cells], float).reshape(-1, 2).T
    for row in np.flatnonzero(~np.isfinite(times + values) | (np.diff(times, prepend=0) < 0))[:1]:
        raise ValueError(f"line {line_numbers[row]} is not finite, or its time is below 0 or below the one before")
    size, unit = _unit_in(layout.headings[1], quantity)
    return Columns(times * _unit_in(layout.headings[0], "time")[0], values * size, unit)


def _rows(content: bytes) -> list[list[str]]:
    """Each line's cells, by the separator with which the most of them are numbers."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook; save the sheet as CSV")
    try:
        text = decode(content)
    except CaseError:  # only the headings can hold more than ASCII
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    lines = re.split("\r\n|\r|\n", text.translate(_TYPOGRAPHY))
    if len(lines) > MAX_ROWS + _LONGEST_PREAMBLE:
        raise ValueError(f"it has more than {MAX_ROWS:,} rows")

    def share_of_numbers(separator: str) -> float:
        rows = [_split(line, separator) for line in lines[: 2 * _LONGEST_PREAMBLE]]
        return sum(len(_numeric(row)) / sum(map(bool, row)) for row in rows if len(_numeric(row)) > 1)

    separator = max("\t;,| ", key=share_of_numbers)
    return [_split(line, separator) if line.strip("-= " + separator) else [] for line in lines]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return re.findall(r"\S+(?: [(\[]\S+[)\]])?", line.replace('"', "").lstrip("#% "))
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def _numeric(row: Sequence[str]) -> list[int]:
    return [place for place, cell in enumerate(row) if _NUMBER.fullmatch(cell)]


def _words(heading: str) -> list[str]:
    heading = re.sub(r"(?i)(?<=[(\[/])\s*([kmunp]) (?=[sva]\b)", r"\1", heading)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|m[VA]$)", " ", heading).lower())


def _by_headings(rows: list[list[str]], quantity: str, named: Sequence[str | int] | None) -> _Layout | None:
    """The first table whose headings name both columns. A row of units may lie between them and the numbers."""
    filled = [index for index, row in enumerate(rows[:_LONGEST_PREAMBLE]) if any(row)]
    for order, index in enumerate(filled):
        if len(_numeric(rows[index])) < 2:
            continue
        above = [rows[other] for other in filled[max(order - 2, 0) : order]]
        for count in (2, 1):
            headings = _joined(above[-count:]) if len(above) >= count else None
            places = headings and _places(headings, _numeric(rows[index]), quantity, named)
            if headings and places:
                return _Layout(index, places, (headings[places[0]], headings[places[1]]), len(headings))
    return None


def _joined(header: list[list[str]]) -> list[str] | None:
    """One heading a column, from a row of names and perhaps one of units. None if these rows are not that."""
    if any(_numeric(row) or sum(map(bool, row)) < 2 for row in header):
        return None
    if len(header) == 2 and not any(map(_is_a_time_unit, header[1])):
        return None
    names, units = header[0], header[1] if len(header) == 2 else []
    return [
        f"{name} ({unit})" if unit else name for name, unit in zip(names, [*units, *[""] * len(names)], strict=False)
    ]


def _is_a_time_unit(cell: str) -> bool:
    return " ".join(_words(cell)) in _UNITS["time"]


def _places(
    headings: list[str], numeric: list[int], quantity: str, named: Sequence[str | int] | None
) -> tuple[int, int] | None:
    if named:
        found = [name - 1 if isinstance(name, int) else _called(headings, name) for name in named]
        return (found[0], found[1]) if all(0 <= place < len(headings) for place in found) else None
    time = _best(headings, numeric, "time")
    others = [place for place in numeric if place != time and place < len(headings)]
    value = _best(headings, others, quantity)
    if len(numeric) == 2 and len(others) == 1:
        value = others[0]
    elif len(numeric) == 2 and time is None and value is not None:
        time = next((place for place in others if place != value), None)
    return None if time is None or value is None else (time, value)


def _called(headings: list[str], name: str) -> int:
    """The column with this heading, with or without its unit; or -1."""
    wanted = name.translate(_TYPOGRAPHY).strip().lower()
    for form in (lambda text: text, lambda text: re.split(r"\s*[/(\[]", text)[0]):
        for place, heading in enumerate(headings):
            if form(heading.lower()) == wanted:
                return place
    return -1


def _best(headings: list[str], places: list[int], quantity: str) -> int | None:
    """The column that is most surely this quantity."""
    fitting = [place for place in places if place < len(headings) and not _has_other_unit(headings[place], quantity)]
    for names in _NAMES[quantity]:
        found = [place for place in fitting if any(re.fullmatch(names, word) for word in _words(headings[place]))]
        # A plain "Time" beats "Step time".
        plainest = [
            place for place in found if len(_words(headings[place])) == min(len(_words(headings[p])) for p in found)
        ]
        if len(plainest) > 1:
            listed = " and ".join(f"'{headings[place]:.40}'" for place in plainest[:2])
            raise ValueError(f"both {listed} could be the {quantity}; name the two columns by `columns`")
        if plainest:
            return plainest[0]
    return None


def _unit_words(heading: str) -> list[str]:
    words = _words(heading)
    return words[1:] or words


def _has_other_unit(heading: str, quantity: str) -> bool:
    if re.search(r"[VA]\s*/\s*(s|m?A)\b", heading):  # a scan rate, or a column that is volts or amperes by turns
        return True
    kinds = {kind for kind, units in _UNITS.items() if not units.keys().isdisjoint(_unit_words(heading))}
    return bool(kinds) and quantity not in kinds


def _by_position(rows: list[list[str]], quantity: str, named: Sequence[str | int] | None) -> _Layout:
    """For a table whose headings, if it has any, say nothing."""
    first = next((index for index, row in enumerate(rows[:_LONGEST_PREAMBLE]) if len(_numeric(row)) > 1), None)
    if first is None:
        raise ValueError("it has no rows with two numbers, a time and a value")
    places = _numeric(rows[first])
    above = next((row for row in reversed(rows[:first]) if any(row)), [])
    headings = above if sum(map(bool, above)) > 1 else []
    listed = f"; its headings are {', '.join(repr(cell[:30]) for cell in headings[:20] if cell)}" * bool(headings)
    if named and not all(isinstance(name, int) and name - 1 in places for name in named):
        raise ValueError(f"it has no columns {list(named)} of numbers{listed}")
    if named:
        places = [int(name) - 1 for name in named]
    if len(places) != 2:
        raise ValueError(
            f"line {first + 1} has {len(places)} numbers, and no headings say which are the time and the {quantity}; "
            f"name them, as in columns = [1, 2], or check for decimal commas{listed}"
        )
    time, value = (headings[place] if place < len(headings) else "" for place in places)
    return _Layout(first, (places[0], places[1]), (time, value), len(rows[first]))


def _cells(rows: list[list[str]], layout: _Layout) -> tuple[list[int], list[str]]:
    """The line of each row, and its two numbers. Between rows there may be only comments and the headings again."""
    line_numbers, cells = [], []
    header = rows[max(layout.first_row - 3, 0) : layout.first_row]
    stray = 0
    above = rows[layout.first_row - 1] if layout.first_row else []
    if len(above) == len(rows[layout.first_row]) and _is_damaged(_pair_in(above, layout)):
        raise _not_a_row(rows, layout.first_row)
    for number, row in enumerate(rows[layout.first_row :], layout.first_row + 1):
        pair = _pair_in(row, layout)
        is_number = [bool(_NUMBER.fullmatch(cell)) for cell in pair]
        if all(is_number) and not stray and not any(row[layout.width :]):
            line_numbers.append(number)
            cells += pair
        elif not any(row) or _is_a_comment(row[0]) or row in header or "TABLE" in row:
            continue
        elif is_number[0] or (is_number[1] and stray) or _is_damaged(pair):
            raise _not_a_row(rows, stray or number)
        else:
            stray = stray or number  # a footer, unless more rows follow
    if len(line_numbers) < 2:
        raise ValueError("it has fewer than two rows")
    return line_numbers, cells


def _pair_in(row: list[str], layout: _Layout) -> list[str]:
    return [row[place] if place < len(row) else "" for place in layout.places]


def _is_a_comment(cell: str) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is none."""
    return cell.startswith(("#", "%", "//")) and not re.fullmatch(r"#(?:N/A|[A-Z/0]+[!?])", cell)


def _is_damaged(pair: list[str]) -> bool:
    """Whether one cell is a number, and the other was meant to be."""
    is_meant = all(_DAMAGED.fullmatch(cell) for cell in pair) and not _is_a_comment(pair[0])
    return is_meant and any(_NUMBER.fullmatch(cell) for cell in pair)


def _not_a_row(rows: list[list[str]], line: int) -> ValueError:
    shown = " | ".join(rows[line - 1])[:60]
    return ValueError(
        f"line {line} is not a row of the table, with a plain number in each of the two columns and no thousands "
        f"separator: {shown}"
    )


def _unit_in(heading: str, quantity: str) -> tuple[float, str | None]:
    """The size in SI of the unit that a heading names, and that SI unit. With none, the numbers are in SI."""
    is_named_otherwise = any(
        re.fullmatch(_NAMES[other][other != "time"], word)
        for other in _NAMES.keys() - {quantity}
        for word in _words(heading)[:1]
    )
    sizes = [_UNITS[quantity][word] for word in _unit_words(heading) if word in _UNITS[quantity]]
    if _has_other_unit(heading, quantity) or (is_named_otherwise and not sizes):
        raise ValueError(f"the column '{heading:.40}' is not a {quantity}; name the time and the value by `columns`")
    if not sizes:
        if re.search(r"[(\[]\s*\w+\s*[)\]]\s*$|/\s*\w+\s*$", heading) and not re.search(r"\bvs\b", heading):
            raise ValueError(f"the unit of the column '{heading:.40}' is not known; convert it to s, V or A")
        return 1.0, None
    if quantity == "current" and (per := _PER_LENGTH.search(heading)):
        power = int(per[2] or per[4] or 1)
        length = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6}[per[1] or per[3] or ""]
        return sizes[0] / length**power, f"A/m^{power}"
    return sizes[0], {"time": "s", "potential": "V", "current": "A"}[quantity]
