"""The units that nearly every case uses, read without pint, which takes longer to load than a small case to solve."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

# The exponents of m, kg, s, A, K, mol and cd.
Powers = tuple[float, ...]

_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "k": 3}
# By its symbol: the power of ten that a unit is of the SI one, and its exponents up to that of the mole.
_UNITS = {
    "m": (0, (1, 0, 0, 0, 0, 0)),
    "s": (0, (0, 0, 1, 0, 0, 0)),
    "A": (0, (0, 0, 0, 1, 0, 0)),
    "K": (0, (0, 0, 0, 0, 1, 0)),
    "mol": (0, (0, 0, 0, 0, 0, 1)),
    "Hz": (0, (0, 0, -1, 0, 0, 0)),
    "C": (0, (0, 0, 1, 1, 0, 0)),
    "V": (0, (2, 1, -3, -1, 0, 0)),
    "F": (0, (-2, -1, 4, 2, 0, 0)),
    "ohm": (0, (2, 1, -3, -2, 0, 0)),
    "Pa": (0, (-1, 1, -2, 0, 0, 0)),
    "L": (-3, (3, 0, 0, 0, 0, 0)),
    "M": (3, (-3, 0, 0, 0, 0, 1)),
}
_SYMBOLS = {
    prefix + symbol: (ten + shift, powers)
    for symbol, (ten, powers) in _UNITS.items()
    for prefix, shift in _PREFIXES.items()
}
_SYMBOLS |= _UNITS | {"MHz": (6, _UNITS["Hz"][1]), "Mohm": (6, _UNITS["ohm"][1])}
_FACTOR = re.compile(r"(\s*[*/]\s*|\s+|^)([^\W\d_]+)(?:\^(-?[0-9]))?")
_ICE_POINT = 273.15


@dataclass(frozen=True)
class CommonUnit:
    """A value v in this unit is v 10^decades + offset in SI."""

    decades: int
    powers: Powers
    offset: float = 0.0

    def to_si(self, number: str) -> float:
        """The power of ten joins the number's own, so that "100 nm" is 1e-7 to the last bit."""
        digits, _, exponent = number.lower().partition("e")
        return float(f"{digits}e{int(exponent or 0) + self.decades}") + self.offset


@lru_cache(maxsize=256)
def common_unit(written: str) -> CommonUnit | None:
    """Of a product of common units, such as "uF/cm^2"; None for anything else."""
    if written in ("°C", "degC"):
        return CommonUnit(0, (*map(float, _UNITS["K"][1]), 0.0), _ICE_POINT)
    written = re.sub("^1(?=/)", "", written)
    factors = list(_FACTOR.finditer(written))
    if "".join(factor[0] for factor in factors) != written or any(factor[2] not in _SYMBOLS for factor in factors):
        return None
    if any("/" in before[1] and "/" not in after[1] for before, after in pairwise(factors)):
        return None  # "mol/m^2 s" is for pint to decide
    decades, powers = 0, [0.0] * 7
    for factor in factors:
        exponent = int(factor[3] or 1) * (-1 if "/" in factor[1] else 1)
        ten, own = _SYMBOLS[factor[2]]
        decades += exponent * ten
        for base, power in enumerate(own):
            powers[base] += exponent * power
    return CommonUnit(decades, tuple(powers))
