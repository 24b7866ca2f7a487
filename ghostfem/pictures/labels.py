"""Names and numbers as a journal prints them: SO₄²⁻, and 3×10⁻⁵.

They are plain Unicode, since matplotlib's mathematics takes longer to start than a chart takes to draw.
"""

import re

from matplotlib.ticker import ScalarFormatter

from ghostfem.case.model import Case
from ghostfem.results.names import velocity_name
from ghostfem.results.readable import raised

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_ELEMENTS = (
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr "
    "Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re "
    "Os Ir Pt Au Hg Tl Pb Bi Th U"
)
_COUNT = r"(?:[2-9]|[1-9]\d+)?"
_FORMULA = re.compile(rf"(?:[(\[]|(?:{'|'.join(_ELEMENTS.split())}|[)\]]){_COUNT})+")


def typeset(case: Case, name: str) -> str:
    """A species with its charge raised and its counts lowered, or a field in words. Any other name stays as it is.

    The valence tells the 2 of Ca2+ from the 4 of NH4+. Only in a formula of real elements is a digit a count.
    """
    valences = case.valences | {one: z for wall in case.boundary.values() for one, z in wall.valences.items()}
    if name not in valences:
        return {"charge_density": "charge density", velocity_name(case): "speed"}.get(name, name)
    state = re.search(r"(\*|\((s|l|g|aq)\))?$", name)
    assert state
    formula, charge = _parted(name[: state.start()], round(valences[name]))
    if _FORMULA.fullmatch(formula):
        formula = formula.translate(_SUBSCRIPTS)
    return formula + raised(charge) + state[0]


def _parted(name: str, valence: int) -> tuple[str, str]:
    """The name without its charge, and that charge, which is empty unless the name ends in it."""
    size, sign = abs(valence), "+" if valence > 0 else "-"
    charge = f"{size}{sign}" if size > 1 else sign
    for ending in (f"^{charge}", f" {charge}", charge, f"{sign}{size}", sign * size) if valence else ():
        if name.endswith(ending) and name != ending:
            return name.removesuffix(ending), charge
    return name, ""


def with_powers(text: str) -> str:
    """A number that Python has written, with 3e-05 as 3×10⁻⁵, and 1e-05 as 10⁻⁵."""

    def power(match: re.Match[str]) -> str:
        factor = "" if match[1] == "1" else f"{match[1]}×"
        return f"{factor}10{raised(str(int(match[2].replace('−', '-'))))}"

    return re.sub(r"([\d.]+)e([-−+]?\d+)", power, text)


class Ticks(ScalarFormatter):
    """matplotlib's usual numbers along an axis, with their common factor as a power of ten."""

    def get_offset(self) -> str:
        text = with_powers(super().get_offset())
        return "×" * text.startswith("10") + text
