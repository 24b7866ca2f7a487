"""What is peculiar to each maker's export: where its table lies, and what its header says of the scan.

Lines that are no part of the table are emptied and not removed, so that a message can name a line of the file.
"""

import re
from collections.abc import Sequence
from datetime import datetime

from ghostfem.case.readers.lines import LONGEST_PREAMBLE, NUMBER, Row, numeric, separator_of

_GAP = r'"?[\t;,]"?'  # a spreadsheet may have saved the file again
_EC_LAB_CLOCK = re.compile(r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d(?:[.,]\d{1,6})?")


def table_lines(lines: list[str]) -> list[str]:
    """The lines as a plain table of headings and rows, if they are in a maker's own layout."""
    for layout in (_biologic, _gamry, _zplot, _versastudio, _palmsens):
        if table := layout(lines):
            return table
    return lines


def _find(lines: Sequence[str], pattern: str, start: int = 0, end: int | None = LONGEST_PREAMBLE) -> int | None:
    """The first line that starts with the pattern."""
    matches = re.compile(pattern, re.IGNORECASE).match
    return next((index for index, line in enumerate(lines[start:end], start) if matches(line)), None)


def _biologic(lines: list[str]) -> list[str] | None:
    """EC-Lab and BT-Lab state the header's length, but an edited file may no longer have it."""
    stated = _find(lines, r'"?Nb header lines\s*:\s*\d')
    if stated is None:
        return None
    length = int(re.findall(r"\d{1,9}", lines[stated])[0])
    headings = rf'(.*{_GAP}|"?)(time/s|freq/Hz|<?E(we|cell)>?/V)({_GAP}|"?$)'
    start = _find(lines, headings, max(length - 1, 0), None) or _find(lines, headings, 0, None)
    return None if start is None else [""] * start + _with_elapsed_times(lines[start:])


def _with_elapsed_times(lines: list[str]) -> list[str]:
    """An export may have the date and the time of day under `time/s`. They become seconds from the first row."""
    first = _EC_LAB_CLOCK.search("\n".join(lines[1:3]))
    if not first:
        return lines
    mark = "," if "," in first[0] else "."

    def moment(clock: str) -> float:
        whole, _, fraction = clock.replace(",", ".").partition(".")
        since = datetime.strptime(whole, "%m/%d/%Y %H:%M:%S") - datetime(2000, 1, 1)
        return since.total_seconds() + float(f"0.{fraction}")

    start = moment(first[0])
    return [_EC_LAB_CLOCK.sub(lambda at: f"{moment(at[0]) - start:.6f}".replace(".", mark), line) for line in lines]


def _gamry(lines: list[str]) -> list[str] | None:
    """Each entry opens with its name and its type, as in `CURVE1 TABLE`. A table's stated count of rows may be wrong.

    A spectrum is the table ZCURVE, and any other technique has CURVE, or one numbered table for each cycle.
    """
    opening = rf'"?(\w*CURVE)\d*{_GAP}TABLE\b'
    if _find(lines, opening) is None:
        return None
    owners, owner = [], ""
    for line in lines:
        if re.match(rf'"?\w+{_GAP}[A-Z]{{5,}}\b', line) or re.match(opening, line, re.IGNORECASE):
            opened = re.match(opening, line, re.IGNORECASE)
            owner = opened[1].upper() if opened else ""
            owners.append("")
        else:
            owners.append(owner)
    wanted = next((name for name in ("ZCURVE", "CURVE", *owners) if name and name in owners), None)
    if wanted is None:
        return None
    return [line if name == wanted else "" for line, name in zip(lines, owners, strict=True)]


def _zplot(lines: list[str]) -> list[str] | None:
    """ZPlot's format, which Autolab writes too. Its headings may be one quoted text, and (a) and (b) are no units."""
    start = _find(lines, r"""[\s"]*Freq ?\(Hz\).*Z'\s?\(a\).*Z''\s?\(b\)""")
    if start is None:
        return None
    rows = ["" if re.match(r'(?i)[\s"]*End Comments', line) else line for line in lines[start + 1 :]]
    headings = re.findall(r'[^\s",;]+(?: \(\w+\))?', re.sub(r"(?i)\s?\([ab]\)", "", lines[start]))
    return [""] * start + [separator_of(rows).join(headings), *rows]


def _versastudio(lines: list[str]) -> list[str] | None:
    """The rows lie in sections <Segment1>, ..., each after its `Definition`. E2 and Z2 are a second electrode's."""
    if _find(lines, "<Application>") is None:
        return None
    table, is_inside = [], False
    for line in lines:
        is_inside = is_inside and not line.startswith("<")
        if line.startswith("Definition=Segment"):
            headings = re.sub(r"^Definition=|,\s*\d+\s*$", "", line)
            line, is_inside = re.sub(r"\b([EZ])2\b", r"Second \1", headings), True
        table.append(line if is_inside else "")
    return table if any(table) else None


def _palmsens(lines: list[str]) -> list[str] | None:
    """Some versions put each whole line in quotes. The times of the measurements stand above the headings."""
    if _find(lines, r'"?(Date and time( measurement)?|File date):') is None:
        return None
    unquoted = [re.sub(r'^"([^"]*,[^"]*)"$', r"\1", line) for line in lines]
    return ["" if re.match(r'(?i)[\s",;]*Date and time measurement', line) else line for line in unquoted]


def curves_side_by_side(rows: list[Row]) -> tuple[list[Row], list[list[range]]]:
    """Of a PalmSens export: the rows without the curves' titles, and for each measurement, each cycle's columns.

    A curve's title stands above its first column, and a cycle's title has `Scan` and its number. Other files have
    no such measurements.
    """
    filled = [row for row in rows[:LONGEST_PREAMBLE] if any(row)]
    first = next((index for index, row in enumerate(filled) if len(numeric(row)) > 1), 0)
    if first < 2:
        return rows, []
    titles = {place: title.lower() for place, title in enumerate(filled[first - 2]) if title}
    if len(titles) < 2 or not all(re.search(r"\b[ie] vs\.? \w", title) for title in titles.values()):
        return rows, []
    measurements: list[list[range]] = []
    next_cycle = ""
    for (start, title), end in zip(titles.items(), [*list(titles)[1:], len(filled[first - 1])], strict=True):
        if title != next_cycle:
            measurements.append([])
        measurements[-1].append(range(start, end))
        following, is_cycle = re.subn(r"(?<=scan )\d{1,9}", lambda number: str(int(number[0]) + 1), title)
        next_cycle = following if is_cycle else ""
    return [[] if row is filled[first - 2] else row for row in rows], measurements


def stated_scan_rate(lines: Sequence[str]) -> float | None:
    """In V/s, if the header states just one: as CH Instruments or EC-Lab does, or as in "Scan rate: 50 mV/s"."""
    header = "\n".join(line[:200] for line in lines[:LONGEST_PREAMBLE])
    number, unit = rf"(?P<number>{NUMBER.pattern})", r"(?P<prefix>m?)V/s(?:ec)?\b"
    forms = (
        rf"^\W*scan rate ?[(\[]{unit}[)\]][ \t=:;,]+{number}[ \t;,\"]*$",
        rf"^\W*scan rate[ \t=:;,]+{number}[ \t;,]*{unit}",
        rf"^dE/dt[ \t]+{number}[ \t]*\ndE/dt unit[ \t]+{unit}",
    )
    rates = {
        float(found["number"].replace(",", ".")) * (1e-3 if found["prefix"] else 1)
        for form in forms
        for found in re.finditer(form, header, re.IGNORECASE | re.MULTILINE)
    }
    return rates.pop() if len(rates) == 1 and min(rates) > 0 else None


def stated_quiet_time(lines: Sequence[str]) -> float:
    """The seconds for which CH Instruments' header says that the first potential was held before the scan."""
    pattern = rf"\W*Quiet Time \(s(?:ec)?\)[ \t=]+({NUMBER.pattern})"
    found = (re.match(pattern, line, re.IGNORECASE) for line in lines[:LONGEST_PREAMBLE])
    return next((abs(float(match[1].replace(",", "."))) for match in found if match), 0.0)


def states_cathodic_positive(lines: Sequence[str]) -> bool:
    """Whether the header says in words that a reduction counts as positive.

    Gamry's CONVENTION is no such statement: under either value, its files have a reduction as negative.
    """
    words = r"\b(cathodic( currents?)?( is| are)?\W{1,3}positive|anodic( currents?)?( is| are)?\W{1,3}negative)\b"
    return _find(lines, rf".{{0,200}}{words}") is not None
