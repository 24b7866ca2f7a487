"""Finds a table among the rows of a file, and reads columns of numbers from it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.readers.headings import is_row_of_units
from ghostfem.case.readers.lines import LONGEST_PREAMBLE, NUMBER, Row, numeric

# What stands where a number was meant to, unlike the label of a title or of a total.
_DAMAGED = re.compile(r"|.*\d.*|[-+]?(?:nan|inf|infinity|n/?a)|#[A-Z/]+[!?]?", re.IGNORECASE)
_SUBTITLE = re.compile(r"(?i)(segment|step|cycle|scan) ?\d+:?|(forward|reverse):")
_TOTAL = re.compile(r"(?i)((grand |sub)?total|sum|mean|average):?")
_ROWS_LOOKED_AT = 5


@dataclass(frozen=True, eq=False)
class Columns:
    """Numbers as the file has them, in an array (columns, rows), with the line of each row."""

    values: Floats
    lines: list[int]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class DataTable:
    """The `rows` of a whole file, of which the table's numbers start at `first`. Its `headings` may be none."""

    rows: Sequence[Row]
    first: int
    headings: Row
    width: int

    @property
    def places(self) -> list[int]:
        """The columns that start with a number."""
        return numeric(self.rows[self.first])

    @property
    def places_with_numbers(self) -> list[int]:
        """Those too whose first cells are empty or damaged."""
        rows = self.rows[self.first : self.first + _ROWS_LOOKED_AT]
        return sorted({place for row in rows for place in numeric(row) if place < self.width})

    def heading(self, place: int) -> str:
        return self.headings[place] if place < len(self.headings) else ""

    @property
    def listed_headings(self) -> str:
        """The end of a message."""
        listed = ", ".join(repr(cell[:30]) for cell in self.headings[:20] if cell)
        return f"; its headings are {listed}" if listed else ""

    def read(self, places: Sequence[int]) -> Columns:
        """Between rows there may be only comments, subtitles and the headings again. A footer may follow."""
        above = self.rows[self.first - 1] if self.first else []
        if len(above) == len(self.rows[self.first]) and _is_damaged(_cells_at(above, places)):
            raise self._not_a_row(self.first)
        header = [row for row in self.rows[: self.first] if any(row)][-3:]
        lines, cells = [], []
        footer = ragged = 0  # the lines at which they start
        for line, row in enumerate(self.rows[self.first :], self.first + 1):
            wanted = _cells_at(row, places)
            is_number = [bool(NUMBER.fullmatch(cell)) for cell in wanted]
            if row and _TOTAL.fullmatch(row[0]):
                continue
            if all(is_number) and not (footer or ragged) and not any(row[self.width :]):
                lines.append(line)
                cells += wanted
            elif not any(row) or _is_a_comment(row) or row in header or "TABLE" in row:
                continue
            elif any(is_number) and "" in wanted and sum(is_number) == sum(map(bool, wanted)) and not footer:
                ragged = ragged or line  # some columns end here, unless whole rows follow
            elif is_number[0] or (any(is_number) and footer) or _is_damaged(wanted):
                raise self._not_a_row(ragged or footer or line)
            else:
                footer = footer or line
        if len(lines) < 2:
            raise self._not_a_row(ragged) if ragged else ValueError("it has fewer than two rows")
        values = _as_numbers(cells).reshape(-1, len(places)).T
        for row_index in np.flatnonzero(~np.isfinite(values).all(axis=0))[:1]:
            raise ValueError(f"line {lines[row_index]} is not finite")
        left_out = f"The rows from line {ragged} on are left out, since one of the columns ends before them."
        return Columns(values, lines, [left_out] if ragged else [])

    def _not_a_row(self, line: int) -> ValueError:
        shown = " | ".join(self.rows[line - 1])[:60]
        return ValueError(
            f"line {line} is not a row of the table, with a plain number in each column that is read and no "
            f"thousands separator: {shown}"
        )


def tables_under_headings(rows: Sequence[Row]) -> Iterator[DataTable]:
    """Each place at which numbers follow a row of headings, or one of names and one of units."""
    filled = [index for index, row in enumerate(rows) if any(row)][:LONGEST_PREAMBLE]
    for order, index in enumerate(filled):
        if len(numeric(rows[index])) < 2:
            continue
        above = [rows[other] for other in filled[max(order - 2, 0) : order]]
        are_text = [not numeric(row) and sum(map(bool, row)) > 1 for row in above]
        if are_text == [True, True] and is_row_of_units(above[1]):
            joined = [f"{name} ({unit})" if unit else name for name, unit in zip_longest(*above, fillvalue="")]
            yield DataTable(rows, index, joined, len(joined))
        if above and are_text[-1]:
            yield DataTable(rows, index, above[-1], len(above[-1]))


def first_table(rows: Sequence[Row]) -> DataTable:
    """For a file whose headings, if it has any, say nothing."""
    filled = [index for index, row in enumerate(rows) if any(row)][:LONGEST_PREAMBLE]
    for order, index in enumerate(filled):
        if len(numeric(rows[index])) > 1:
            above = rows[filled[order - 1]] if order else []
            return DataTable(rows, index, above if sum(map(bool, above)) > 1 else [], len(rows[index]))
    raise ValueError("it has no rows with two numbers")


def _as_numbers(cells: list[str]) -> Floats:
    if any("," in cell for cell in cells) and any("." in cell for cell in cells):
        raise ValueError("it has numbers with commas and with points; use one decimal mark, and no thousands separator")
    return np.array([cell.replace(",", ".") for cell in cells], float)


def _cells_at(row: Row, places: Sequence[int]) -> Row:
    return [row[place] if place < len(row) else "" for place in places]


def _is_a_comment(row: Row) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is none."""
    if _SUBTITLE.fullmatch(row[0]) and not any(row[1:]):
        return True
    return row[0].startswith(("#", "%", "//")) and not re.fullmatch(r"#(?:N/A|[A-Z/0]+[!?])", row[0])


def _is_damaged(cells: Row) -> bool:
    """Whether one cell is a number, and the others were meant to be."""
    is_meant = all(_DAMAGED.fullmatch(cell) for cell in cells) and not _is_a_comment(cells)
    return is_meant and any(NUMBER.fullmatch(cell) for cell in cells)
