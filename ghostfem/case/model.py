"""A whole case: its sections, and what follows from them together."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from ghostfem.case import formula
from ghostfem.case.attachments import Attached
from ghostfem.case.axes import with_y_if_used
from ghostfem.case.chemistry import CONSTANTS, Reaction
from ghostfem.case.consistency import check_case
from ghostfem.case.domain import SIDES_BY_AXIS, Domain
from ghostfem.case.fields import Field
from ghostfem.case.fit import Fit
from ghostfem.case.flow import is_flow_alone
from ghostfem.case.ions import known_ion
from ghostfem.case.laws import may_be_law, state_used_by
from ghostfem.case.measurements import Impedance, Sweep
from ghostfem.case.motion import shapes_that_move
from ghostfem.case.overrides import apply_overrides
from ghostfem.case.parameters import read_parameters
from ghostfem.case.schemes import TABLEAUX
from ghostfem.case.sections import ImpliedEnd, ImpliedSteady, Method, Output, Physics, Species, Time
from ghostfem.case.shapes import Formula
from ghostfem.case.table import NAMED, Names, Table, map_values, schema_key
from ghostfem.case.tableau import Tableau
from ghostfem.case.units import Quantity
from ghostfem.case.values import (
    COORDINATES,
    Derived,
    Tabulated,
    TabulatedInt,
    Value,
    number,
    surrounded_by,
)
from ghostfem.case.walls import AsInitial, Boundary
from ghostfem.errors import CaseError, at_key, suggest

_WATER = 78.5  # the relative permittivity where none is given, because none matters
_FAINTEST_DROP = 1e-9  # thermal volts across the box
_TYPICAL_SAMPLES = 9  # along each axis


class Case(Table):
    """Everything that defines a run. Frozen: `with_changes` makes a variant."""

    parameters: Annotated[dict[str, Annotated[float, number(None)]], NAMED] = Names()
    domain: Domain
    physics: Physics
    species: Annotated[dict[str, Species], NAMED] = Names()
    reactions: Annotated[dict[str, Reaction], NAMED] = Names()
    boundary: Annotated[dict[str, Boundary], NAMED] = Names()
    time: Time = Time()
    method: Method = Method()
    output: Output = Output()
    sweep: Sweep | None = None
    impedance: Impedance | None = None
    fit: Fit | None = None

    def __init__(self, /, **keys: Any) -> None:
        """The parameters come first, since any number may be a formula in them."""
        parameters: dict[str, float] = {}
        for key, section in keys.items():
            if schema_key(key) == "parameters" and isinstance(section, Mapping):
                parameters = keys[key] = read_parameters(section)
        with surrounded_by(parameters=parameters):
            super().__init__(**keys)

    @classmethod
    def with_defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        return with_y_if_used(keys)

    @property
    def tableau(self) -> Tableau | None:
        """The semi-implicit scheme's tableau; None for `positive` and `split`."""
        scheme = self._scheme
        return scheme if isinstance(scheme, Tableau) else TABLEAUX.get(scheme)

    @property
    def scheme_name(self) -> str:
        scheme = self._scheme
        return scheme if isinstance(scheme, str) else scheme.name

    @property
    def _scheme(self) -> str | Tableau:
        # A frozen mobility cannot take the long steps that lead to a steady double layer.
        return "positive" if self.time.steady else self.method.scheme

    @property
    def is_one_to_one_salt(self) -> bool:
        return sorted(species.valence for species in self.species.values()) == [-1, 1]

    @property
    def formulation(self) -> str:
        """The unknowns of a semi-implicit scheme, with the default filled in."""
        return self.method.formulation or ("cq" if self.is_one_to_one_salt else "species")

    @property
    def span(self) -> float:
        """The box's longest side, among those that have several cells or a condition."""
        domain = self.domain
        if domain.is_chosen:
            return domain.size
        axes = zip(domain.box, domain.counts, SIDES_BY_AXIS, strict=False)
        used = [end - start for (start, end), cells, sides in axes if cells > 1 or self.used_walls.intersection(sides)]
        return max(used, default=domain.size)

    @property
    def depends_on_time(self) -> bool:
        """Whether any source or wall value does."""
        return any(field.depends_on_time for field in self.fields() if not field.key.endswith(".initial"))

    @property
    def moving_shapes(self) -> list[str]:
        """The holes, or the container, whose walls move."""
        return self._moving_shapes

    @cached_property
    def _moving_shapes(self) -> list[str]:
        return shapes_that_move(self.domain, self._fields)

    @property
    def used_walls(self) -> set[str]:
        """The sides and shapes that have conditions, if only on a patch."""
        return {wall.on or name for name, wall in self.boundary.items()}

    @property
    def valences(self) -> dict[str, int]:
        return {name: species.valence for name, species in self.species.items()}

    @property
    def ions(self) -> set[str]:
        """The names of the species that feel the field, and make it."""
        return {name for name, species in self.species.items() if species.valence and self.physics.migration}

    def rows_on(self, wall: str) -> dict[str, int]:
        """The numbers of what a wall holds. They follow those of the liquid's species, and of the walls before it."""
        if not self.boundary[wall].species:
            return {}
        earlier = list(self.boundary.values())[: list(self.boundary).index(wall)]
        first = len(self.species) + sum(len(one.valences) for one in earlier)
        return {name: row for row, name in enumerate(self.boundary[wall].valences, first)}

    @property
    def charged_by_species(self) -> list[str]:
        """The walls whose species make a field."""
        walls = self.boundary.items() if self.physics.migration else ()
        return [name for name, wall in walls if wall.species and any(wall.valences.values())]

    @property
    def screened_walls(self) -> list[str]:
        """The electrodes and charged insulators that hold no ion's concentration. Their double layers can be thin."""
        return [
            name
            for name, wall in self.boundary.items()
            if (wall.is_electrode or wall.surface_charge or any(wall.valences.values())) and not wall.has_no_layer
            if self.ions and self.ions.isdisjoint(wall.concentration)
        ]

    @property
    def thin_walls(self) -> list[str]:
        """The walls whose double layers are thin: those that ask for it, and at eps = 0 all that have one."""
        at_zero = self.screened_walls if self.physics.epsilon == 0 else []
        kinds = {name: wall.double_layer for name, wall in self.boundary.items()}
        return [name for name, kind in kinds.items() if kind == "thin" or (kind == "auto" and name in at_zero)]

    @property
    def permittivity(self) -> float:
        """The liquid's, in the unit of `Physics.scaled`. Of a field, it is a typical value."""
        key = f"physics.{self.physics.permittivity_key}"
        return float(self.physics.scaled(self.typical(key) if key in self._values else _WATER))

    def typical(self, key: str) -> float:
        """The number at a dotted key, or the median of a field's positive values over the box.

        That of a law is for typical concentrations. A diffusivity or a rate constant that is seen nowhere to be
        positive has 0.
        """
        value = self._values[key][0]
        if isinstance(value, float):
            return value
        median = self._median(self.field(key))
        if median or key.endswith((".diffusivity", ".forward", ".backward")):
            return median
        raise CaseError("must be positive in the liquid" + ", at the initial concentrations" * (key in self.laws), key)

    def _median(self, field: Field) -> float:
        lines = [np.linspace(low, high, 2 * _TYPICAL_SAMPLES + 1)[1::2] for low, high in self.domain.box]
        try:
            values = field.unchecked(np.stack(np.meshgrid(*lines), axis=-1))
        except CaseError:  # a Python function, which a stored case has lost
            return np.nan
        positive = values[np.isfinite(values) & (values > 0)]
        return float(np.median(positive)) if len(positive) else 0.0

    @property
    def laws(self) -> dict[str, Field]:
        """By key, the values that depend on the solution."""
        return self._laws

    @cached_property
    def _laws(self) -> dict[str, Field]:
        return {key: field for key, field in self._fields.items() if field.state}

    def unit(self, name: str, *, integral: bool = False) -> str:
        """What follows a number in a message: a space and the unit, or nothing in a dimensionless case.

        An `integral` over the liquid or over a wall is per metre or per square metre where the case leaves axes out.
        """
        if not self.physics.dimensional:
            return ""
        return f" {name}" + ("", "/m", "/m^2")[self.domain.extent_left_out if integral else 0]

    def field(self, key: str) -> Field:
        """The value at a dotted key, such as "boundary.left.flux.cation", as a function of place and time."""
        return self._fields[key]

    def fields(self) -> list[Field]:
        """Every value that may vary in space or time."""
        return list(self._fields.values())

    def _field(self, key: str, value: Value, wall: str) -> Field:
        state = state_used_by(value, self.species) if not isinstance(value, float) and self.may_be_law(key) else None
        if not state:
            return Field(value, self.parameters, key, self.domain.coordinates, wall)
        return Field(value, self.parameters | self._typical_state, key, self.domain.coordinates, wall, state)

    def may_be_law(self, key: str) -> bool:
        """Whether the value at a dotted key may depend on the solution."""
        for name, wall in self.boundary.items():
            if key.startswith((f"boundary.{name}.flux.", f"boundary.{name}.concentration.")):
                return any(key == f"boundary.{name}.flux.{species}" for species in wall.flux)
        return may_be_law(key)

    @cached_property
    def _typical_state(self) -> dict[str, Any]:
        """Each species as it is at first, or else in its richest reservoir, with next to no field."""
        state = dict.fromkeys(formula.STATE, 0.0) | {formula.FIELD: self.faintest_field}
        for name, species in self.species.items():
            key = f"species.{name}.initial"
            if isinstance(species.initial, str):
                formula.parse(species.initial).check_names([*self.parameters, *self.domain.coordinates, "t"], key)
            held = [wall.concentration.get(name) for wall in self.boundary.values()]
            level = self._median(Field(species.initial, self.parameters, key, self.domain.coordinates))
            level = level or max((one for one in held if isinstance(one, float)), default=0.0)
            state[formula.concentration_name(name)] = level
            state[formula.IONIC_STRENGTH] += species.valence**2 * level / species.mass / 2
        return {name: np.float64(value) for name, value in state.items()}

    @property
    def faintest_field(self) -> float:
        """field() is never below this, so that it has a slope everywhere, and a law may divide by it."""
        return _FAINTEST_DROP * self.physics.thermal_voltage / self.domain.size

    def has_shapes_of(self, other: "Case") -> bool:
        """Whether the two have the same liquid, and the same walls and patches in it."""
        return self is other or self._outline == other._outline

    @cached_property
    def _outline(self) -> tuple[Any, ...]:
        formulas = [field for field in self.fields() if field.key.startswith("domain.") or field.key.endswith(".where")]
        used = {name: value for name, value in self.parameters.items() if any(f.mentions(name) for f in formulas)}
        walls = [(name, wall.on, wall.where) for name, wall in self.boundary.items()]
        return self.domain.box, self.domain.area, self.domain.symmetry, self.domain.shapes, walls, used

    @property
    def attachments(self) -> list[tuple[Path, Attached]]:
        """Each file that the case names, with the table that holds its content."""
        tables = [*self.domain.shapes.values(), *(wall.waveform for wall in self.boundary.values())]
        return [(path, table) for table in tables if isinstance(table, Attached) and (path := dict(table)["file"])]

    def with_changes(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with dotted keys set, as in {"physics.epsilon": 1e-11}. None removes a key."""
        with surrounded_by(files={path: table.content for path, table in self.attachments}):
            return Case(**apply_overrides(as_stated(self), changes))

    def __copy__(self) -> Self:
        """A copy may be given other sections, so it works out anew what follows from them."""
        copy = super().__copy__()
        for derived in ("_values", "_fields", "_outline", "_typical_state", "_laws", "_moving_shapes"):
            vars(copy).pop(derived, None)
        return copy

    @cached_property
    def _fields(self) -> dict[str, Field]:
        return {key: self._field(key, *entry) for key, entry in self._values.items()}

    @cached_property
    def _values(self) -> dict[str, tuple[Value, str]]:
        """By key: each value, and the wall that it is taken on, if any."""
        values = {key: (value, "") for key, value in self._in_the_box()}
        for name, wall in self.boundary.items():
            on_wall = {key: getattr(wall, key) for key in ("where", "potential", "circuit_current", "surface_charge")}
            on_wall["pressure"] = wall.pressure
            on_wall |= {
                f"velocity.{axis}": speed for axis, speed in zip(COORDINATES, wall.velocity or (), strict=False)
            }
            for key in ("concentration", "flux"):
                on_wall |= {f"{key}.{ion}": value for ion, value in getattr(wall, key).items()}
            for label, reaction in wall.reactions.items():
                on_wall |= {f"reactions.{label}.{key}": getattr(reaction, key) for key in ("rate_constant", "rate")}
            for label, held in wall.species.items():
                on_wall[f"species.{label}.initial"] = None if held.starts_in_equilibrium else held.initial
            values |= {f"boundary.{name}.{key}": (value, wall.on or name) for key, value in on_wall.items()}
        return {key: entry for key, entry in values.items() if entry[0] is not None}

    def _in_the_box(self) -> Iterator[tuple[str, Any]]:
        for key in ("fixed_charge", self.physics.permittivity_key):
            yield f"physics.{key}", getattr(self.physics, key)
        for coordinate, component in zip(COORDINATES, self.physics.velocity or (), strict=False):
            yield f"physics.velocity.{coordinate}", component
        for name, shape in self.domain.shapes.items():
            if isinstance(shape, Formula):
                yield f"{Domain.key_of(name)}.level_set", shape.level_set
            yield from (
                (f"{Domain.key_of(name)}.{key}", one) for key, one in shape.lengths.items() if isinstance(one, str)
            )
        for name, species in self.species.items():
            for key in ("initial", "source", "diffusivity", "energy"):
                yield f"species.{name}.{key}", getattr(species, key)
        for name, reaction in self.reactions.items():
            for key in (*CONSTANTS, "rate"):
                yield f"reactions.{name}.{key}", getattr(reaction, key)

    @field_validator("species")
    @classmethod
    def _fill_in_ions(cls, named: dict[str, Species], info: ValidationInfo) -> dict[str, Species]:
        is_in_water = "physics" in info.data and info.data["physics"].dimensional
        return Names({name: _filled_in(name, species, is_in_water=is_in_water) for name, species in named.items()})

    @field_validator("boundary")
    @classmethod
    def _match_names(cls, walls: dict[str, Boundary], info: ValidationInfo) -> dict[str, Boundary]:
        if "domain" not in info.data or "species" not in info.data:
            return walls  # their own errors are reported first
        whole = [*info.data["domain"].sides, *info.data["domain"].shapes]
        species = info.data["species"]
        patches = [name for name, wall in walls.items() if wall.on]
        for name in patches:
            if name.lower() in map(str.lower, whole):
                raise CaseError("this name belongs to a whole wall; give the patch another", name)
        matched = {}
        for name, wall in _respell(walls, [*whole, *patches], "boundary", "").items():
            changes: dict[str, Any] = {"flux": Names(_respell(wall.flux, species, "species", f"{name}.flux."))}
            if wall.holds_initial:
                changes["concentration"] = AsInitial({ion: given.initial for ion, given in species.items()})
            else:
                changes["concentration"] = Names(
                    _respell(wall.concentration, species, "species", f"{name}.concentration.")
                )
            if wall.on:
                changes["on"] = _spelt(wall.on, whole, "side or shape", f"{name}.on")
            for ion in changes["concentration"].keys() & changes["flux"].keys():
                raise CaseError(
                    f"'{ion}' has both a concentration and a flux here; each one determines the other", name
                )
            matched[name] = wall.model_copy(update=changes)
        return Names(matched)

    @field_validator("impedance")
    @classmethod
    def _match_electrode(cls, impedance: Impedance | None, info: ValidationInfo) -> Impedance | None:
        if impedance is None or "boundary" not in info.data:
            return impedance
        if impedance.electrode is None:
            name = _spelt(impedance.target.strip(), list(info.data["boundary"]), "wall with conditions", "wall")
            return impedance.model_copy(update={"wall": name})
        electrodes = [name for name, wall in info.data["boundary"].items() if wall.is_electrode]
        if not electrodes:
            raise CaseError("no wall has a potential or a circuit_current", "electrode")
        name = _spelt(
            impedance.electrode.strip(), electrodes, "wall with a potential or a circuit_current", "electrode"
        )
        return impedance.model_copy(update={"electrode": name})

    def _implied_end(self) -> float | str:
        ends = [wall.waveform.corners.times[-1] for wall in self.boundary.values() if wall.waveform]
        if ends:
            return ImpliedEnd(max(ends))
        if self.sweep or self.impedance or self.fit or (is_flow_alone(self) and not self.depends_on_time):
            return ImpliedSteady("steady")
        if isinstance(self.time.end, ImpliedSteady):  # one run of a sweep, which must now say so itself
            return "steady"
        raise CaseError(
            'is required; give [time] an end, which is a time or "steady"',
            "time.end" if "time" in self.model_fields_set else "time",
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.time.is_end_stated:
            end = self._implied_end()
            with at_key("time"):
                vars(self)["time"] = self.time.ending_at(end)
        check_case(self)
        return self


def as_stated(case: Case) -> dict[str, Any]:
    """Nested dictionaries, with each parameter's unit, and the formula in place of each number that came from them."""
    stated = map_values(case.to_dict(), lambda v: v.restated(case.parameters) if isinstance(v, Derived) else v)
    for name, value in case.parameters.items():
        if isinstance(value, Quantity):
            stated["parameters"][name] = value.text
    return stated


def _filled_in(name: str, species: Species, *, is_in_water: bool) -> Species:
    """With what is left out of a known ion taken from the table."""
    ion = known_ion(name)
    filled: dict[str, Any] = {}
    if ion and species.valence is None:
        filled["valence"] = TabulatedInt(ion.valence)
    if ion and species.diffusivity is None and is_in_water and species.valence in (None, ion.valence):
        filled["diffusivity"] = Tabulated(ion.diffusivity)
    for key in ("valence", "diffusivity"):
        if getattr(species, key) is None and key not in filled:
            reason = "the table of ions has none for this one" if is_in_water or not ion else "the case has no units"
            raise CaseError(f"is required, since {reason}", f"{name}.{key}")
    return species.model_copy(update=filled)


def _spelt(typed: str, names: list[str], kind: str, key: str) -> str:
    """A name as its definition spells it. Letter case, or an ion's spelling, matters only where it tells two apart."""
    matches = [typed] if typed in names else [name for name in names if name.lower() == typed.lower()]
    matches = matches or [name for name in names if known_ion(typed) and known_ion(name) == known_ion(typed)]
    if len(matches) != 1:
        hint = " (a patch needs `on` and `where`)" * (kind == "boundary")
        raise CaseError(f"there is no such {kind}{hint}; {suggest(typed, names)}", key)
    return matches[0]


def _respell(named: Mapping[str, Any], known: Iterable[str], kind: str, prefix: str) -> dict[str, Any]:
    """References to names, spelt as their definitions are."""
    names, respelt = list(known), {}
    for typed, item in named.items():
        name = _spelt(typed, names, kind, prefix + typed)
        if name in respelt:
            raise CaseError("is given twice", prefix + name)
        respelt[name] = item
    return respelt
