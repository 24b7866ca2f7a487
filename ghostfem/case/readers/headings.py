"""What a column's heading says: which quantity it is, in which unit, and with which sign."""

import math
import re
from collections.abc import Sequence

from ghostfem.case.readers.lines import plain

IN_TIME = ("time", "potential", "current")
OF_A_SPECTRUM = ("frequency", "real", "imaginary", "modulus", "phase")

# By the quantity: a word of its heading, with the surest words first. The last are its units alone.
_WORDS = {
    "time": ("time|zeit|temps|tiempo|t", "elapsed|corrected", "s|sec|seconds|ms|min"),
    "potential": ("potential|voltage|ewe|vf|e|u", "vstep|vdc|ecell", "v|mv|volts"),
    "current": ("current|im|i|j", "idif|idc", "a|ma|ua|na|pa"),
}
_APPLIED = "applied|control|set|setpoint"
_NET_CURRENT = "net|diff?|idif|delta"
# A heading with one of these is about a quantity, and is not that quantity.
_OTHER_WORDS = {"range", "changes", "status", "real", "imag", "ohm", "hz", "degc"}

# By the quantity: its whole name, in small letters and with no spaces, brackets or sign.
_Z = "(z|impedance)"
_NAMES = {
    "frequency": "f|freq|frequency|frequencies|frequenz|hz",
    "real": f"{_Z}('|r|re|real)|(re|real)(part)?{_Z}?",
    "imaginary": f"{_Z}(''|\"|i|im|imag|imaginary)|(im|imag|imaginary)(part)?{_Z}?",
    "modulus": f"{_Z}(mod|mag|abs)?|(mod|modulus|magnitude|abs){_Z}?",
    "phase": f"{_Z}?(phase|phz|phi)(angle)?{_Z}?",
}
_MINUS = r"'?\s*(-|neg\b\.?|neg(?=[_A-Z])|negative|minus)"
_SPECTRAL_UNIT = re.compile(
    r"(?i)[\s_]*(?:\bin\s)?[(\[/,]?\s*(?P<prefix>[kmgu]?)\s?(?P<unit>hz|ohms?|ω|\?|deg(?:rees?)?|°|rad)"
    r"(?:[\s.*·]*(?P<length>[cm]?m)\^?(?P<power>2?))?\s*[)\]]?\s*$"
)
_ANY_UNIT = re.compile(r"(?i)(/|(?<!\bre)(?<!\bim)[(\[](?![yz]\w*\))).*")  # but not that of Re(Z) or Re(Y)
_QUOTES = str.maketrans({"′": "'", "’": "'", "‘": "'", "″": '"', "”": '"', "“": '"'})

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_SPELT_OUT = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
_PER_LENGTH = re.compile(r"(?i)A\s*(?:/\s*([cmu]?m)\^?(2?)|[ .*·]\s*([cmu]?m)\^?-([12]))\b")
# A power of ten, a micro sign that was lost in saving, or a current for each gram.
_UNCLEAR_UNIT = re.compile(r"(?i)\b1e[-+]?\d|\b10\^|\b10-\d|[x×]\s?10|[?\ufffd][sva]\b|A(/m?g\b| m?g\^?-1)")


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


class AmbiguousError(ValueError):
    """Two columns could be the same quantity."""


def _words(heading: str) -> list[str]:
    heading = re.sub(r"(?i)(?<=[(\[/])\s*([kmunp]) (?=[sva]\b)", r"\1", heading[:200])
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|m[VA]$)", " ", heading).lower())


def _has_word(heading: str, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in _words(heading))


def is_row_of_units(row: Sequence[str]) -> bool:
    """Whether these cells belong under a row of names."""
    cells = [" ".join(_words(cell)) for cell in row]
    if any(cell in _UNITS["time"] for cell in cells):
        return True
    is_unit = [
        any(cell.partition(" ")[0] in units for units in _UNITS.values()) or _SPECTRAL_UNIT.fullmatch(typed[:200])
        for cell, typed in zip(cells, row, strict=True)
    ]
    return sum(map(bool, is_unit)) > 1


def place_called(headings: Sequence[str], name: str) -> int | None:
    """The column with this heading, with or without its unit."""
    wanted = plain(name).strip().lower()
    for unit in ("$", r"\s*[/(\[].*", r"\s*(\([^(]*\)|\[[^[]*\])$"):  # the last is for "WE(1).Current (A)"
        for place, heading in enumerate(headings):
            if re.sub(unit, "", heading.lower()) == wanted:
                return place
    return None


def place_of(quantity: str, headings: Sequence[str], places: Sequence[int], *, applied: bool = False) -> int | None:
    """Among these places, the column that is most surely this quantity: as it was measured, or as it was `applied`."""
    places = [place for place in places if place < len(headings)]
    if quantity in _NAMES:
        found = [place for place in places if re.fullmatch(_NAMES[quantity], _spectral_name(headings[place]))]
        if len(found) > 1 and quantity != "phase":
            # A table may have both Z'' and -Z''.
            found = [place for place in found if not is_negated(headings[place])] or found
        return _only(quantity, headings, found)
    fitting = [place for place in places if _may_be(quantity, headings[place])]
    if quantity != "time":
        fitting = [place for place in fitting if _has_word(headings[place], _APPLIED) == applied]
    for words in [_APPLIED] if applied else _WORDS[quantity]:
        found = [place for place in fitting if _has_word(headings[place], words)]
        if found:
            ranks = [_rank(headings[place]) for place in found]
            return _only(quantity, headings, [p for p, rank in zip(found, ranks, strict=True) if rank == min(ranks)])
    return None


def _rank(heading: str) -> tuple[bool, int, bool]:
    """The circuit's current beats the ions', a plain "Time" beats "Step time", and a net current beats its parts."""
    is_from_circuit = heading.startswith("circuit_current")
    return not is_from_circuit, len(_words(heading)), not is_net_current(heading)


def _only(quantity: str, headings: Sequence[str], places: Sequence[int]) -> int | None:
    if len(places) > 1:
        listed = " and ".join(f"'{headings[place]:.40}' (column {place + 1})" for place in places[:2])
        raise AmbiguousError(f"both {listed} could be the {quantity}; name those to read by `columns`")
    return places[0] if places else None


def is_net_current(heading: str) -> bool:
    """Whether it is the difference that a pulse technique records."""
    return _has_word(heading, _NET_CURRENT) and not _has_other_unit(heading, "current")


def _may_be(quantity: str, heading: str) -> bool:
    is_about_it = not _OTHER_WORDS.isdisjoint(_words(heading))
    is_amplitude = heading.startswith("|")
    is_temperature = re.search(r"°|\bdeg\b|[(/]\s*K\b", heading, re.IGNORECASE) and quantity == "time"
    is_charge = re.search(r"A[ .*·]?h\b", heading, re.IGNORECASE)
    return not (is_about_it or is_amplitude or is_temperature or is_charge or _has_other_unit(heading, quantity))


def _unit_words(heading: str) -> list[str]:
    words = _words(heading)
    return words[1:] or words


def _has_other_unit(heading: str, quantity: str) -> bool:
    # A scan rate, or a column that is volts or amperes by turns.
    if re.search(r"[VA]\s*/\s*(s|m?A)\b|/[Vv]/[Mm][Aa]\b", heading):
        return True
    kinds = {kind for kind, units in _UNITS.items() if not units.keys().isdisjoint(_unit_words(heading))}
    return bool(kinds) and quantity not in kinds


def has_unit_of(quantity: str, heading: str) -> bool:
    """For one of the quantities `IN_TIME`."""
    return any(word in _UNITS[quantity] for word in _unit_words(heading))


def is_negated(heading: str) -> bool:
    """Whether the column holds minus its quantity, as "-Im(Z)" and "neg. Phase" do."""
    return bool(re.match(_MINUS + r"\s*[^\W\d]|-\s*[<(]", heading, re.IGNORECASE))


def _spectral_name(heading: str) -> str:
    name = re.sub(f"^{_MINUS}", "", heading[:200].translate(_QUOTES), flags=re.IGNORECASE)
    # An unknown unit goes too, so that it can be refused by name.
    bare = (_SPECTRAL_UNIT if _SPECTRAL_UNIT.search(name) else _ANY_UNIT).sub("", name)
    return re.sub(r"[\s_.#%<>|()]", "", bare or name).lower()


def unit_in(heading: str, quantity: str) -> tuple[float, str | None]:
    """The factor that takes a column to SI, and that SI unit. If the heading names none, the numbers are in SI."""
    if quantity in _NAMES:
        size, unit = _spectral_unit(heading, quantity)
    else:
        size, unit = _unit_in_time(heading, quantity)
    return -size if is_negated(heading) else size, unit


def _unknown_unit(heading: str, usual: str) -> ValueError:
    return ValueError(f"the unit of the column '{heading:.40}' is not known; convert it to {usual}")


def _unit_in_time(heading: str, quantity: str) -> tuple[float, str | None]:
    others = [_WORDS[other][0] for other in IN_TIME if other != quantity]
    is_named_otherwise = any(re.fullmatch(names, word) for names in others for word in _words(heading)[:1])
    # What is in brackets or after a slash comes first: "Cell A current (uA)" is not in amperes.
    words = [*_words("".join(re.findall(r"[(\[/].*", heading))), *_unit_words(heading)]
    sizes = [_UNITS[quantity][word] for word in words if word in _UNITS[quantity]]
    if _has_other_unit(heading, quantity) or (is_named_otherwise and not sizes):
        raise ValueError(f"the column '{heading:.40}' is not a {quantity}; name those to read by `columns`")
    ends_in_a_unit = re.search(r"[(\[]\s*\w+\s*[)\]]\s*$|/\s*\w+\s*$", heading) and not re.search(r"\bvs\b", heading)
    if _UNCLEAR_UNIT.search(heading) or (ends_in_a_unit and not sizes):
        raise _unknown_unit(heading, "s, V or A")
    if not sizes:
        return 1.0, None
    if quantity == "current" and (per := _PER_LENGTH.search(heading)):
        power = int(per[2] or per[4] or 1)
        return sizes[0] / _LENGTHS[(per[1] or per[3]).lower()] ** power, f"A/m^{power}"
    return sizes[0], {"time": "s", "potential": "V", "current": "A"}[quantity]


def _spectral_unit(heading: str, quantity: str) -> tuple[float, str | None]:
    """A code page without Ω saves it as a question mark. A phase is in degrees unless it says otherwise."""
    usual = {"frequency": "Hz", "phase": "degrees"}.get(quantity, "ohm")
    found = _SPECTRAL_UNIT.search(heading[:200])
    if not found:
        if _ANY_UNIT.search(heading):
            raise _unknown_unit(heading, usual)
        return math.pi / 180 if quantity == "phase" else 1.0, None
    prefix, unit = found["prefix"], found["unit"]
    kinds = {"Hz": "hz", "degrees": r"deg.*|°|rad|\?", "ohm": r"ohms?|ω|\?"}
    if not re.fullmatch(kinds[usual], unit.lower()):
        raise _unknown_unit(heading, usual)
    if quantity == "phase":
        return 1.0 if unit.lower() == "rad" else math.pi / 180, "rad"
    if prefix + unit in ("mhz", "MHZ", "MOHM", "MOHMS"):
        raise ValueError(f"the column '{heading:.40}' could be in milli or in mega; write m{usual} or M{usual}")
    size = {"M": 1e6, "g": 1e9, "G": 1e9}.get(prefix) or _PREFIXES[prefix.lower()]
    if not found["length"]:
        return size, usual
    power = int(found["power"] or 1)
    return size * _LENGTHS[found["length"].lower()] ** power, f"ohm*m^{power}"
