"""TOML as people save and type it: any common encoding, and slips that have only one meaning."""

import codecs
import re
import tomllib
from collections.abc import Callable
from typing import Any

from ghostfem.errors import CaseError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Signs of Windows-1252 that belong in a case. Any other byte could be a letter of another code page.
_SAFE_LEGACY_SIGNS = "µ°²³·×–“”‘’\xa0"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_MAX_REPAIRS = 2_000
_ASCII_UNITS = {"µ": "u", "μ": "u", "°": "deg", "²": "^2", "³": "^3", "Å": "angstrom"}


def decode(content: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise CaseError("this is not a text file in a known encoding; save it as UTF-8") from None
    text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if any(not sign.isascii() and sign not in _SAFE_LEGACY_SIGNS for sign in _without_comment(line)):
            raise CaseError(f"line {number} is not UTF-8, and its code page cannot be told; save the file as UTF-8")
    return text


def in_ascii(text: str) -> str:
    """TOML that means the same in ASCII alone, which no terminal or shell alters. It may have no literal strings."""

    def spell_unit(quantity: re.Match[str]) -> str:
        return quantity[0].translate(str.maketrans(_ASCII_UNITS))

    def escape(sign: re.Match[str]) -> str:
        code = ord(sign[0])
        return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

    # A file's name must stay as it is, so only comments and whole quantities are respelt.
    quantity_or_comment = r"""(?m)"[-+]?[0-9.][^"\n]*"(?!\s*=)|(?:^|(?<=  ))#[^"\n]*$"""
    return re.sub(r"[^\x00-\x7f]", escape, re.sub(quantity_or_comment, spell_unit, text))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML. A line that is not valid is mended if its meaning is plain, and is reported otherwise."""
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a\0")
    lines = re.split("\r\n|\r|\n", re.sub("[\xa0\u2009\u202f]", " ", text))
    typed = list(lines)
    for number, line in enumerate(lines, 1):
        # Valid TOML, but [0,1, 0,5] is two numbers to its author.
        if re.search(r"\[\s*[0-9]+,[0-9]+(?:, +[0-9]+,[0-9]+)+\s*\]", _without_comment(line)):
            raise _comma_error(number, line)
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise CaseError("brackets are nested too deeply") from None
        except ValueError as error:
            place = re.search(r"at line (\d+)", str(error))
            if place is None:
                raise CaseError(f"not valid TOML: {error}") from None
            index = min(int(place[1]), len(lines)) - 1
            line = _without_comment(lines[index])
            mended = next((new for mend in _REPAIRS if (new := mend(line)) != line), None)
            if mended is not None and len(line) < 30_000:
                lines[index] = mended
            elif re.search(r"(=\s*[-+]?[0-9]+,[0-9])|([0-9],0[0-9])", line):
                raise _comma_error(index + 1, typed[index]) from None
            else:
                reason = str(error).split(" (at line")[0]
                raise CaseError(f"line {index + 1} is not valid TOML ({reason}): {typed[index].strip()[:80]}") from None
    raise CaseError("not valid TOML: too many lines need mending")


def split_key(dotted: str) -> list[str]:
    """The parts of a dotted key. A part that holds a dot is quoted."""
    parts = [part.strip() for part in re.findall(rf"\s*(?:{_QUOTED})\s*|[^.]+", dotted)] or [""]
    return [part[1:-1] if re.fullmatch(_QUOTED, part) else part for part in parts]


def _comma_error(number: int, line: str) -> CaseError:
    return CaseError(f"line {number} seems to have a decimal comma; write decimals with a point: {line.strip()[:80]}")


def _without_comment(line: str) -> str:
    return _outside_quotes(line, "#.*", lambda match: "")


def _outside_quotes(line: str, pattern: str, replace: Callable[[str], str]) -> str:
    return re.sub(f"({_QUOTED})|{pattern}", lambda match: match[1] or replace(match[0]), line)


def _quote_key(dotted: str) -> str:
    if all(re.fullmatch(rf"\s*(?:{_QUOTED}|[A-Za-z0-9_-]+)\s*", part) for part in dotted.split(".")):
        return dotted
    if re.search(r"""["'\\]""", dotted):
        return dotted
    return ".".join(f'"{part}"' for part in split_key(dotted))


def _quote_keys(line: str) -> str:
    """[species.Na+], `stern length = 1` and { Na+ = 1 }."""
    header = re.fullmatch(r"\s*\[([^\[\],]+)\]\s*", line)
    if header:
        return line.replace(header[1], _quote_key(header[1]))
    return _outside_quotes(line, r"""(?:^|(?<=[{,]))[^="'{}\[\],]+(?==)""", _quote_key)


def _quote_values(line: str) -> str:
    """`scheme = I2`, `radius = 10 nm`, `step = .5` and `invert = True`."""

    def quote(text: str) -> str:
        value = text.strip()
        if value.lower() in ("true", "false"):
            return text.lower()
        try:
            tomllib.loads(f"value = {value or 0}")
        except ValueError:
            return text if re.match(r"0[0-9]", value) else f' "{value}"'
        return text

    if "=" not in line:
        return line
    return _outside_quotes(line, r"""(?<=[=\[,])[^="'{}\[\],\\]+(?=[,\]}]|$)""", quote)


_REPAIRS: tuple[Callable[[str], str], ...] = (lambda line: line.translate(_TYPOGRAPHY), _quote_keys, _quote_values)
