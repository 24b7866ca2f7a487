"""A whole case: its sections, and the checks that span them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import ValidationInfo, field_validator, model_validator

from ghostfem.case import formula
from ghostfem.case.overrides import apply_overrides
from ghostfem.case.schemes import TABLEAUX
from ghostfem.case.sections import NAMED, SIDES, Boundary, Domain, Method, Output, Physics, Species, Time
from ghostfem.case.shapes import Formula, Image
from ghostfem.case.table import Names, Table, map_values, schema_key
from ghostfem.case.tableau import Tableau
from ghostfem.case.units import Measured
from ghostfem.case.values import Derived, Field, Value, number, surrounded_by, to_number
from ghostfem.errors import CaseError, suggest

MAX_SPECIES = 32
# These are columns of probes.csv and arrays of the field files.
_TAKEN_NAMES = ("t", "x", "y", "potential", "charge_density")


class Case(Table):
    """Everything that defines a run. Frozen: `with_changes` makes a variant."""

    parameters: Annotated[dict[str, Annotated[float, number(None)]], NAMED] = Names()
    domain: Domain
    physics: Physics
    species: Annotated[dict[str, Species], NAMED]
    boundary: Annotated[dict[str, Boundary], NAMED] = Names()
    time: Time
    method: Method = Method()
    output: Output = Output()

    def __init__(self, /, **keys: Any) -> None:
        """The parameters come first, since any number may be a formula in them."""
        parameters: dict[str, float] = {}
        with surrounded_by(parameters=parameters):
            for key, section in keys.items():
                if schema_key(key) == "parameters" and isinstance(section, Mapping):
                    for name, value in section.items():
                        try:
                            parameters[str(name).strip()] = float(to_number(value, None))
                        except CaseError as error:
                            raise CaseError(error.reason, f"parameters.{name}") from None
            super().__init__(**keys)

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
        """The box's longest side, but for the idle one of a problem in one dimension."""
        axes = zip((self.domain.x, self.domain.y), self.domain.cells, (SIDES[:2], SIDES[2:]), strict=True)
        used = [end - start for (start, end), cells, sides in axes if cells > 1 or self.boundary.keys() & sides]
        return max(used, default=self.domain.size)

    @property
    def depends_on_time(self) -> bool:
        return any(self.field(key).depends_on_time for key in self._values() if not key.endswith(".initial"))

    def field(self, key: str) -> Field:
        """The value at a dotted key, such as "boundary.left.flux.cation", as a function of x, y and t."""
        return Field(self._values()[key], self.parameters, key)

    def with_changes(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with dotted keys set, as in {"physics.epsilon": 1e-11}. None removes a key."""
        images = {shape.file: shape.content for shape in self.domain.shapes.values() if isinstance(shape, Image)}
        with surrounded_by(images=images):
            return Case(**apply_overrides(as_stated(self), changes))

    def _values(self) -> dict[str, Value]:
        values: dict[str, Value | None] = {"physics.fixed_charge": self.physics.fixed_charge}
        for name, shape in self.domain.shapes.items():
            if isinstance(shape, Formula):
                values[f"{Domain.key_of(name)}.level_set"] = shape.level_set
        for name, species in self.species.items():
            values |= {f"species.{name}.initial": species.initial, f"species.{name}.source": species.source}
        for name, wall in self.boundary.items():
            values |= {f"boundary.{name}.{key}": getattr(wall, key) for key in ("potential", "surface_charge")}
            for key in ("concentration", "flux"):
                values |= {f"boundary.{name}.{key}.{ion}": value for ion, value in getattr(wall, key).items()}
        return {key: value for key, value in values.items() if value is not None}

    @field_validator("boundary")
    @classmethod
    def _match_names(cls, walls: dict[str, Boundary], info: ValidationInfo) -> dict[str, Boundary]:
        if "domain" not in info.data or "species" not in info.data:
            return walls  # their own errors are reported first
        matched = {}
        for name, wall in _respell(walls, [*SIDES, *info.data["domain"].shapes], "boundary", "").items():
            keys = wall.to_dict()
            for key in keys.keys() & {"concentration", "flux"}:
                keys[key] = _respell(keys[key], info.data["species"], "species", f"{name}.{key}.")
            matched[name] = Boundary(**keys)
        return Names(matched)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_names()
        if not self.physics.dimensional:
            for key in _keys_with_units(self.to_dict()):
                raise CaseError(
                    "has a unit, but the case is dimensionless; drop the unit, or replace physics.epsilon "
                    "by temperature and relative_permittivity",
                    key,
                )
        if self.tableau and self.method.formulation == "cq" and not self.is_one_to_one_salt:
            raise CaseError(
                '"cq" needs a 1:1 salt (two species, of valence +1 and -1); use "species"', "method.formulation"
            )
        if self.scheme_name == "split" and self.physics.epsilon == 0:
            raise CaseError(
                '"split" divides by epsilon, so it cannot run at 0; use "positive" or "I2"', "method.scheme"
            )
        if self.time.steady and self.depends_on_time:
            raise CaseError("there is no steady state when a source or a wall value depends on t", "time.end")
        if self.physics.epsilon == 0:
            self._check_neutral_walls()
        return self

    def _check_neutral_walls(self) -> None:
        """A double layer has no width at epsilon = 0, so no wall may need one."""
        ions = {name for name, species in self.species.items() if species.valence}
        for name, wall in self.boundary.items():
            reservoirs = ions.intersection(wall.concentration)
            if wall.surface_charge or (ions and wall.potential is not None and not reservoirs):
                raise CaseError(
                    "a charged wall or a blocking electrode needs a double layer, and there is none at epsilon = 0; "
                    "give epsilon a positive value, or make the wall a reservoir",
                    f"boundary.{name}",
                )
            if ions and reservoirs == ions and wall.potential is None:
                raise CaseError(
                    "at epsilon = 0, nothing fixes the current through a reservoir of all ions; give it a potential",
                    f"boundary.{name}",
                )

    def _check_names(self) -> None:
        if not 1 <= len(self.species) <= MAX_SPECIES:
            raise CaseError(f"give from 1 to {MAX_SPECIES} species", "species")
        for name in self.species:
            if name in _TAKEN_NAMES:
                raise CaseError("this name is a column of the results; rename the species", f"species.{name}")
        for name in self.parameters:
            if not name.isidentifier() or name in formula.RESERVED:
                raise CaseError(
                    "a parameter's name has letters, digits and _ only, and is not x, y, t or pi", f"parameters.{name}"
                )
        for key, value in self._values().items():
            if isinstance(value, str):
                time = [] if key.startswith("domain.") else ["t"]
                formula.parse(value).check_names(["x", "y", *time, *self.parameters], key)


def as_stated(case: Case) -> dict[str, Any]:
    """Nested dictionaries, with the formula in place of each number that came from the parameters."""
    return map_values(case.to_dict(), lambda v: v.restated(case.parameters) if isinstance(v, Derived) else v)


def _respell(named: Mapping[str, Any], known: Iterable[str], kind: str, prefix: str) -> dict[str, Any]:
    """References to names, spelt as their definitions are. Letter case matters only where it tells two apart."""
    names, respelt = list(known), {}
    for typed, item in named.items():
        matches = [typed] if typed in names else [name for name in names if name.lower() == typed.lower()]
        if len(matches) != 1:
            raise CaseError(f"there is no such {kind}; {suggest(typed, names)}", prefix + typed)
        if matches[0] in respelt:
            raise CaseError("is given twice", prefix + matches[0])
        respelt[matches[0]] = item
    return respelt


def _keys_with_units(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, Measured):
        yield key
    elif isinstance(value, list):
        for item in value:
            yield from _keys_with_units(item, key)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _keys_with_units(item, f"{key}.{name}" if key else name)
