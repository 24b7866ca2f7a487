"""Common ions in water at 25 °C and infinite dilution, under the spellings that people type.

The diffusivities are those of P. Vanýsek, "Ionic conductivity and diffusion at infinite dilution", in the CRC Handbook
of Chemistry and Physics.
"""

import re
from dataclasses import dataclass

SOURCE = "the CRC Handbook, for water at 25 °C and infinite dilution"
TEMPERATURE = 298.15

# By valence: each formula's diffusivity, in 1e-9 m^2/s.
_TABLE = {
    1: {"H": 9.311, "Li": 1.029, "Na": 1.334, "K": 1.957, "Rb": 2.072, "Cs": 2.056, "NH4": 1.957, "Ag": 1.648},
    2: {
        **{"Mg": 0.706, "Ca": 0.792, "Sr": 0.791, "Ba": 0.847, "Mn": 0.712, "Fe": 0.719},
        **{"Co": 0.732, "Ni": 0.661, "Cu": 0.714, "Zn": 0.703, "Cd": 0.719, "Pb": 0.945},
    },
    3: {"Al": 0.541, "Fe": 0.604, "La": 0.619},
    -1: {
        **{"OH": 5.273, "F": 1.475, "Cl": 2.032, "Br": 2.080, "I": 2.045, "NO3": 1.902, "NO2": 1.912, "ClO4": 1.792},
        **{"HCO3": 1.185, "HSO4": 1.385, "H2PO4": 0.959, "HCOO": 1.454, "CH3COO": 1.089, "SCN": 1.758},
    },
    -2: {"CO3": 0.923, "SO4": 1.065, "HPO4": 0.759},
    -3: {"PO4": 0.824, "Fe(CN)6": 0.896},
    -4: {"Fe(CN)6": 0.735},
}
_OTHER_FORMULAS = {"H3O": "H", "HO": "OH", "CH3CO2": "CH3COO", "OAc": "CH3COO", "HCO2": "HCOO"}
_PLAIN = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻−–", "01234567890123456789+---", " ^_{}[]()")


@dataclass(frozen=True)
class Ion:
    formula: str
    valence: int
    diffusivity: float


def _spellings(formula: str, valence: int) -> set[str]:
    sign, count = "+" if valence > 0 else "-", abs(valence)
    charges = {sign * count, f"{sign}{count}"} | ({f"{count}{sign}"} if count > 1 else set())
    return {formula.translate(_PLAIN) + charge for charge in charges}


IONS = [
    Ion(formula, valence, float(f"{diffusivity}e-9"))
    for valence, ions in _TABLE.items()
    for formula, diffusivity in ions.items()
]
_BY_SPELLING = {
    spelling: ion
    for ion in IONS
    for formula in [ion.formula, *(other for other, usual in _OTHER_FORMULAS.items() if usual == ion.formula)]
    for spelling in _spellings(formula, ion.valence)
}


def known_ion(name: str) -> Ion | None:
    """The ion that a name such as Ca2+, Ca++, Ca^2+, Ca+2 or Ca²⁺ stands for. Letter case counts, as in Co and CO."""
    return _BY_SPELLING.get(re.sub(r"\(aq\)$", "", name).translate(_PLAIN))
