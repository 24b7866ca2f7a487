"""The lines of a text file or of a workbook's sheet, and the cells of each line."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from ghostfem.case.text import decode
from ghostfem.errors import CaseError, suggest

MAX_TABLE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_ROWS = 1_000_000
MAX_CELLS = 50_000_000  # of a workbook
LONGEST_PREAMBLE = 1_000  # lines

NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]+|\.)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
Row = list[str]

# The third mu is the capital, which a change of letter case makes of the others.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "²": "2", "⁻": "-", "\u2126": "Ω"})
_TYPOGRAPHY |= dict.fromkeys(map(ord, "μµ\u039c"), "u") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"), "")
_OWN_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a workbook of the old kind; save it as .xlsx or as CSV",
    b"BIO-LOGIC MODULAR FILE": "in EC-Lab's binary format; export it as text (.mpt)",
}


def plain(text: str) -> str:
    """With typographic signs replaced by those of a keyboard."""
    return text.replace("Âµ", "u").translate(_TYPOGRAPHY)


def lines_of(content: bytes, sheet: str | int | None = None) -> list[str]:
    """A sheet's cells are joined by tabs. Raises ValueError for what is no table."""
    for mark, kind in _OWN_FORMATS.items():
        if content.startswith(mark):
            raise ValueError(f"it is {kind}")
    if content.startswith(b"PK\x03\x04"):
        return [plain(line) for line in _lines_of_workbook(content, sheet)]
    if sheet is not None:
        raise ValueError("it is no workbook, so it has no `sheet`")
    try:
        text = decode(content)
    except CaseError:  # only the headings can hold more than ASCII
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    lines = re.split("\r\n|\r|\n", plain(text), maxsplit=MAX_ROWS + LONGEST_PREAMBLE)
    _check_length(lines)
    return lines


def _check_length(lines: list[str]) -> None:
    if len(lines) > MAX_ROWS + LONGEST_PREAMBLE:
        raise ValueError(f"it has more than {MAX_ROWS:,} rows")


def _lines_of_workbook(content: bytes, sheet: str | int | None) -> list[str]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("it is an archive, but no .xlsx workbook; save the table as .xlsx or as CSV")
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about styles and charts
        pages = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        return _lines_of_sheet(_only_sheet(pages) if sheet is None else _named_sheet(pages, sheet))


def _only_sheet(pages: Sequence[Any]) -> Any:
    """The one that holds a table of numbers."""

    def has_table(page: Any) -> bool:
        return sum(len(numeric(row)) > 1 for row in rows_of(_lines_of_sheet(page, LONGEST_PREAMBLE))) > 1

    filled = [page for page in pages if has_table(page)] if len(pages) > 1 else pages
    if len(filled) > 1:
        titles = ", ".join(repr(page.title) for page in filled[:20])
        raise ValueError(f"{len(filled)} of its sheets hold a table; name one by `sheet`: {titles}")
    return (filled or pages)[0]


def _named_sheet(pages: Sequence[Any], sheet: str | int) -> Any:
    for number, page in enumerate(pages, 1):
        if sheet == number or (isinstance(sheet, str) and sheet.strip().lower() == page.title.strip().lower()):
            return page
    raise ValueError(f"it has no sheet {sheet!r:.60}; {suggest(str(sheet), [page.title for page in pages])}")


def _lines_of_sheet(page: Any, most: int | None = None) -> list[str]:
    page.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    lines, cells = [], 0
    for row in page.iter_rows(max_row=most, values_only=True):
        lines.append("\t".join("" if cell is None else " ".join(str(cell).split()) for cell in row))
        cells += len(row)
        _check_length(lines)
        if cells > MAX_CELLS:
            raise ValueError(f"it has more than {MAX_CELLS:,} cells")
    return lines


def rows_of(lines: Sequence[str]) -> list[Row]:
    """Each line's cells. An empty line, or a rule of dashes, has none."""
    separator = separator_of(lines)
    return [_split(line, separator) if line.strip("-= " + separator) else [] for line in lines]


def separator_of(lines: Sequence[str]) -> str:
    """The one with which the most cells are numbers."""
    first = [line for line in lines if line][: 2 * LONGEST_PREAMBLE]

    def share_of_numbers(separator: str) -> float:
        rows = [_split(line, separator) for line in first]
        return sum(len(numeric(row)) / sum(map(bool, row)) for row in rows if len(numeric(row)) > 1)

    separator = max("\t;,| ", key=share_of_numbers)
    return "\t" if separator == " " and _is_parted_by_tabs(first) else separator


def _is_parted_by_tabs(lines: Sequence[str]) -> bool:
    """Spaces find more numbers than tabs do in a cell such as "100 uA", and in settings above the table."""
    by_tabs, by_spaces = ([len(numeric(_split(line, gap))) > 1 for line in lines] for gap in "\t ")
    start = by_tabs.index(True) if any(by_tabs) else 0
    has_headings = start > 0 and "\t" in lines[start - 1].strip() and not by_spaces[start - 1]
    return has_headings and sum(by_tabs[start:]) >= sum(by_spaces[start:])


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        return re.findall(r"\S+(?: [(\[]\S+[)\]])?", re.sub('(?<![Zz])"', "", line).lstrip("#% "))
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def numeric(row: Sequence[str]) -> list[int]:
    """The places of the cells that are numbers."""
    return [place for place, cell in enumerate(row) if NUMBER.fullmatch(cell)]
