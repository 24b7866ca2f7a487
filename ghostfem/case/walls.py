"""A `[boundary]` table: the conditions on one wall, or on a patch of it."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from ghostfem.case.chemistry import WallReaction
from ghostfem.case.table import NAMED, Names, Table
from ghostfem.case.values import (
    ONE_AN_AXIS,
    Value,
    canonical,
    choice,
    number,
    surroundings,
    to_field,
    to_number,
    varying,
    yes_or_no,
)
from ghostfem.case.wall_species import FREE_SITE, SOLID, Amount, WallSpecies
from ghostfem.case.waveforms import Waveform
from ghostfem.errors import CaseError


class AsInitial(Names):
    """Each species' initial value, for a wall with `concentration = "initial"`. The case fills it in."""

    def __reduce__(self) -> tuple[Any, ...]:
        return AsInitial, (dict(self),)


Levels = Annotated[dict[str, Annotated[Value, varying("mol/m^3", "non-negative")]], NAMED]
_LEFT_OPEN = "<initial>"
FREE_SLIP = "free"


def _levels(given: Any) -> Any:
    if isinstance(given, AsInitial) or (isinstance(given, str) and canonical(given) == "initial"):
        return {_LEFT_OPEN: 0.0}
    if isinstance(given, str | int | float):
        raise CaseError(f'expected a value for each species, as in {{ "K+" = 1 }}, or "initial", not {given!r:.60}')
    return given


def _slip_length(given: Any) -> float | str:
    is_free = isinstance(given, str) and canonical(given) == FREE_SLIP and given not in surroundings().parameters
    return FREE_SLIP if is_free else to_number(given, "m", "non-negative")


def _drive(quantity: str, unit: str | None) -> PlainValidator:
    """What a circuit sets: a field, or a waveform."""

    def read(given: Any) -> Value | Waveform:
        if isinstance(given, Mapping | Waveform):
            return (given if isinstance(given, Waveform) else Waveform(**given)).as_drive(quantity)
        return to_field(given, unit)

    return PlainValidator(read)


class Boundary(Table):
    """Conditions on one wall. What is not named stays at zero flux and zero normal field.

    With `on` and `where` it is a patch: the part of that wall where a formula holds.
    """

    omitted_defaults: ClassVar[tuple[str, ...]] = ("double_layer", "zero_charge_potential", "outflow")

    on: str | None = None
    where: Annotated[Value, varying("", any_formula=True)] | None = None
    potential: Annotated[Value | Waveform, _drive("potential", "V")] | None = None
    circuit_current: Annotated[Value | Waveform, _drive("current", None)] | None = None
    resistance: Annotated[float, number(None, "non-negative")] | None = None
    stern_length: Annotated[float, number("m", "non-negative")] | None = None
    stern_capacitance: Annotated[float, number("F/m^2", "positive")] | None = None
    zero_charge_potential: Annotated[float, number("V")] = 0.0
    surface_charge: Annotated[Value, varying("C/m^2")] | None = None
    concentration: Annotated[Levels, BeforeValidator(_levels)] = Names()
    flux: Annotated[dict[str, Annotated[Value, varying("mol/m^2/s")]], NAMED] = Names()
    outflow: Annotated[bool, yes_or_no()] = False
    pressure: Annotated[Value, varying("Pa")] | None = None
    velocity: Annotated[tuple[Annotated[Value, varying("m/s")], ...], ONE_AN_AXIS] | None = None
    slip_length: Annotated[float | str, PlainValidator(_slip_length)] | None = None
    double_layer: Annotated[str, choice("auto", "resolved", "thin", "none")] = "auto"
    reactions: Annotated[dict[str, WallReaction], NAMED] = Names()
    species: Annotated[dict[str, WallSpecies], NAMED] = Names()
    sites: Amount | None = None
    surface_tension: Annotated[float, number("N/m", "non-negative")] | None = None

    @property
    def valences(self) -> dict[str, int]:
        """Of all that it holds, with any free sites first."""
        return ({FREE_SITE: 0} if self.sites else {}) | {name: one.valence for name, one in self.species.items()}

    @property
    def adsorbates(self) -> list[str]:
        """Its species that are no deposits."""
        return [name for name in self.species if not name.endswith(SOLID)]

    @property
    def is_electrode(self) -> bool:
        """Whether it is in a circuit."""
        return self.potential is not None or self.circuit_current is not None

    @property
    def waveform(self) -> Waveform | None:
        return next((drive for drive in (self.potential, self.circuit_current) if isinstance(drive, Waveform)), None)

    @property
    def is_scanned(self) -> bool:
        """Whether its potential is a waveform with a ramp."""
        if not isinstance(self.potential, Waveform):
            return False
        corners = self.potential.corners
        return bool(((corners.times[1:] > corners.times[:-1]) & (corners.values[1:] != corners.values[:-1])).any())

    @property
    def is_blocking(self) -> bool:
        """Whether nothing crosses it."""
        return not (self.reactions or self.concentration or self.flux or self.lets_species_flow_out)

    @property
    def lets_species_flow_out(self) -> bool:
        """An open side does so unasked."""
        return self.outflow or self.pressure is not None

    @property
    def has_stern_layer(self) -> bool:
        return bool(self.stern_length or self.stern_capacitance)

    @property
    def has_no_layer(self) -> bool:
        """On a bare electrode with a double layer, a reaction would not feel the voltage."""
        reacts = not all(reaction.is_mass_action for reaction in self.reactions.values())
        is_bare = self.is_electrode and reacts and not self.has_stern_layer
        return self.double_layer == "none" or (self.double_layer == "auto" and is_bare)

    @property
    def holds_initial(self) -> bool:
        return isinstance(self.concentration, AsInitial) or _LEFT_OPEN in self.concentration

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({"concentration": "initial"} if self.holds_initial else {})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.on is None) != (self.where is None):
            raise CaseError('a patch needs both the wall that it is `on`, and `where` on it, as in "x < 5e-6"')
        given = [key for key in ("potential", "circuit_current", "surface_charge") if getattr(self, key) is not None]
        if len(given) > 1:
            raise CaseError(f"give {given[0]} or {given[1]}, not both: each one determines the other")
        if self.stern_length is not None and self.stern_capacitance is not None:
            raise CaseError("give stern_length or stern_capacitance, not both: each one determines the other")
        needs = "a Stern layer needs the electrode's potential, or its circuit_current"
        if self.stern_length is not None and not self.is_electrode:
            raise CaseError(needs + "; on an insulator give stern_capacitance" * bool(self.species), "stern_length")
        if self.stern_capacitance is not None and not (self.is_electrode or any(self.valences.values())):
            raise CaseError(f"{needs}, or charged species on the wall", "stern_capacitance")
        for key in ("resistance", "zero_charge_potential"):
            if getattr(self, key) and not self.is_electrode:
                raise CaseError("belongs to an electrode; give the wall a potential or a circuit_current", key)
        for name in sorted(self.flux if self.holds_initial else self.concentration.keys() & self.flux.keys()):
            raise CaseError(f"'{name}' has both a concentration and a flux here; each one determines the other")
        return self
