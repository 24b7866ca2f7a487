"""What a study measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ghostfem.results.writer import csv_bytes

Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """Rows that map column names to values. A value is None where it could not be measured."""

    title: str
    rows: Sequence[Row]

    def column(self, name: str) -> list[Any]:
        """One column's value in each row."""
        return [row[name] for row in self.rows]

    def where(self, **values: Any) -> "Table":
        """The rows that have these values."""
        return Table(self.title, [row for row in self.rows if all(row[key] == values[key] for key in values)])

    def to_csv(self) -> bytes:
        return csv_bytes([self.rows[0].keys(), *(row.values() for row in self.rows)])

    def __str__(self) -> str:
        lines = (
            [list(self.rows[0]), *([_text(*entry) for entry in row.items()] for row in self.rows)] if self.rows else []
        )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join([self.title, *("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)])


def _text(column: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if column == "order" else f"{value:.3g}"
    return "-" if value is None else str(value)
