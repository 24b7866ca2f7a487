"""A species that a wall holds: an adsorbate, a surface group or a deposit."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator

from ghostfem.case import formula, units
from ghostfem.case.table import Names, Table
from ghostfem.case.values import Value, canonical, number, surroundings, to_field, to_number, whole_number
from ghostfem.errors import CaseError

FREE_SITE = "*"
EQUILIBRIUM = "equilibrium"
SOLID = "(s)"
MAX_WALL_SPECIES = 32
MAX_INTERACTION = 50
_MONOLAYER = 1e-5  # mol/m^2


def _in_moles(given: Any) -> Any:
    """A number of particles on unit area, such as "4.6 / nm^2", as moles. Anything else is left as it is."""
    text = formula.plain_text(given) if isinstance(given, str) else ""
    if not units.looks_like_quantity(text):
        return given
    try:
        counted = units.to_quantity(text, surroundings().parameters)
    except CaseError:
        return given
    is_a_count = counted.powers == units.powers_of("m^-2") and not counted.shadow
    return units.Measured(counted / units.AVOGADRO) if is_a_count else given


def _initial(given: Any) -> Value:
    if isinstance(given, str) and canonical(given) == EQUILIBRIUM:
        return EQUILIBRIUM
    return to_field(_in_moles(given), "mol/m^2", "non-negative")


def _interaction(given: Any) -> float | dict[str, float]:
    def energy(one: Any) -> float:
        value = to_number(one)
        if abs(value) > MAX_INTERACTION:
            raise CaseError(f"is in units of kT, and lies within ±{MAX_INTERACTION}, not at {value:g}")
        return value

    if isinstance(given, Mapping):
        return Names({str(name).strip().replace("−", "-"): energy(one) for name, one in given.items()})
    return energy(given)


Amount = Annotated[float, PlainValidator(lambda given: to_number(_in_moles(given), "mol/m^2", "positive"))]


class WallSpecies(Table):
    """A species on a wall. One whose name ends in (s) is a deposit, and takes no sites."""

    omitted_defaults: ClassVar[tuple[str, ...]] = ("valence", "diffusivity", "interaction")

    valence: Annotated[int, whole_number(-100, 100)] = 0
    initial: Annotated[Value, PlainValidator(_initial)] = 0.0
    diffusivity: Annotated[float, number("m^2/s", "non-negative")] = 0.0
    interaction: Annotated[float | dict[str, float], PlainValidator(_interaction)] = 0.0
    monolayer: Amount | None = None

    @property
    def starts_in_equilibrium(self) -> bool:
        return isinstance(self.initial, str) and self.initial == EQUILIBRIUM

    @property
    def full_layer(self) -> float:
        """The amount from which a deposit has unit activity."""
        return self.monolayer or _MONOLAYER

    def interactions(self, own_name: str) -> Mapping[str, float]:
        """Frumkin's g with each species that this one names."""
        if isinstance(self.interaction, Mapping):
            return self.interaction
        return {own_name: self.interaction} if self.interaction else {}
