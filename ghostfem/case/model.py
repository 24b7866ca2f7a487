"""A whole case: its sections, and the checks that span them."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import ValidationInfo, field_validator, model_validator

from ghostfem.case import formula
from ghostfem.case.axes import with_y_if_used
from ghostfem.case.dimensions import check_unit
from ghostfem.case.domain import SIDES_BY_AXIS, Domain
from ghostfem.case.fields import Field, describe_point
from ghostfem.case.overrides import apply_overrides
from ghostfem.case.parameters import read_parameters
from ghostfem.case.schemes import TABLEAUX
from ghostfem.case.sections import Boundary, Method, Output, Physics, Species, Time
from ghostfem.case.shapes import Formula, Image
from ghostfem.case.table import NAMED, Names, Table, map_values, schema_key
from ghostfem.case.tableau import Tableau
from ghostfem.case.units import PURE, Measured, Quantity
from ghostfem.case.values import Derived, FieldFormula, Value, number, surrounded_by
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
        used = [end - start for (start, end), cells, sides in axes if cells > 1 or self.boundary.keys() & sides]
        return max(used, default=domain.size)

    @property
    def depends_on_time(self) -> bool:
        """Whether any source or wall value does."""
        return any(field.depends_on_time for field in self.fields() if not field.key.endswith(".initial"))

    @property
    def ions(self) -> set[str]:
        """The names of the species that carry a charge."""
        return {name for name, species in self.species.items() if species.valence}

    @property
    def screened_walls(self) -> list[str]:
        """The electrodes and charged insulators that hold no ion's concentration. Their double layers can be thin."""
        charged = {
            name: wall for name, wall in self.boundary.items() if wall.potential is not None or wall.surface_charge
        }
        return [name for name, wall in charged.items() if self.ions and self.ions.isdisjoint(wall.concentration)]

    @property
    def thin_walls(self) -> list[str]:
        """The walls whose double layers are thin: those that ask for it, and at eps = 0 all that have one."""
        at_zero = self.screened_walls if self.physics.epsilon == 0 else []
        kinds = {name: wall.double_layer for name, wall in self.boundary.items()}
        return [name for name, kind in kinds.items() if kind == "thin" or (kind == "auto" and name in at_zero)]

    def unit(self, name: str, *, integral: bool = False) -> str:
        """What follows a number in a message: a space and the unit, or nothing in a dimensionless case.

        An `integral` over the liquid or over a wall is per metre or per square metre where the case leaves axes out.
        """
        if not self.physics.dimensional:
            return ""
        return f" {name}" + ("", "/m", "/m^2")[self.domain.extent_left_out if integral else 0]

    def field(self, key: str) -> Field:
        """The value at a dotted key, such as "boundary.left.flux.cation", as a function of place and time."""
        return Field(self._values()[key], self.parameters, key, self.domain.coordinates)

    def fields(self) -> list[Field]:
        """Every value that may vary in space or time."""
        coordinates = self.domain.coordinates
        return [Field(value, self.parameters, key, coordinates) for key, value in self._values().items()]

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
        domain, matched = info.data["domain"], {}
        for name, wall in _respell(walls, [*domain.sides, *domain.shapes], "boundary", "").items():
            keys = wall.to_dict()
            for key in keys.keys() & {"concentration", "flux"}:
                keys[key] = _respell(keys[key], info.data["species"], "species", f"{name}.{key}.")
            matched[name] = Boundary(**keys)
        return Names(matched)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_names()
        self._check_dimension()
        self._check_units()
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
        self._check_thin_walls()
        if self.physics.epsilon == 0:
            self._check_neutral_walls()
        return self

    def _check_units(self) -> None:
        if not self.physics.dimensional:
            _check_no_units(self.to_dict())
        for field in self.fields():
            if isinstance(field.value, FieldFormula):
                try:
                    check_unit(field.value, field.value.unit, self.parameters)
                except CaseError as error:
                    raise CaseError(error.reason, field.key) from None

    def _check_dimension(self) -> None:
        domain = self.domain
        if domain.has_axis and "left" in self.boundary:
            what = "centre" if domain.symmetry == "spherical" else "axis"
            raise CaseError(
                f"x = 0 is the {what} of symmetry, which takes no condition; start domain.x above 0 for a wall there",
                "boundary.left",
            )
        for probe in self.output.probes:
            if len(probe) != domain.dimension:
                raise CaseError(
                    f"a probe has one coordinate for each of the case's axes ({', '.join(domain.coordinates)}), "
                    f"but {describe_point(probe)} has {len(probe)}",
                    "output.probes",
                )
        if self.scheme_name != "positive" and domain.symmetry != "planar":
            raise CaseError(
                f'the scheme {self.scheme_name} is planar; use method.scheme = "positive"', "domain.symmetry"
            )
        if self.scheme_name != "positive" and domain.dimension != 2:
            raise CaseError(
                f"the scheme {self.scheme_name} needs two dimensions, or a strip such as [100, 1]; "
                'or use method.scheme = "positive"',
                "domain.cells",
            )

    def _check_thin_walls(self) -> None:
        ions = self.ions
        for name in self.thin_walls:
            wall, key = self.boundary[name], f"boundary.{name}.double_layer"
            if wall.potential is None and wall.surface_charge is None:
                raise CaseError("a thin double layer needs the wall's potential or its surface_charge", key)
            if not ions or ions & wall.concentration.keys():
                reason = "a reservoir of ions has" if ions else "a liquid with no ions has"
                raise CaseError(f"{reason} no thin double layer; remove this key", key)
            if self.scheme_name != "positive":
                raise CaseError(
                    f"this wall needs a double layer that is thin, which the scheme {self.scheme_name} does not have; "
                    'use method.scheme = "positive"',
                    key,
                )

    def _check_neutral_walls(self) -> None:
        """A double layer has no width at epsilon = 0, so none can be resolved."""
        ions = self.ions
        for name, wall in self.boundary.items():
            reservoirs = ions.intersection(wall.concentration)
            if (wall.surface_charge or name in self.screened_walls) and name not in self.thin_walls:
                raise CaseError(
                    "a charged wall or a blocking electrode needs a double layer, and at epsilon = 0 only a thin one "
                    "can be had, at a wall that is no reservoir; give epsilon a positive value",
                    f"boundary.{name}",
                )
            if ions and reservoirs == ions and wall.potential is None:
                raise CaseError(
                    "at epsilon = 0, nothing fixes the current through a reservoir of all ions; give it a potential",
                    f"boundary.{name}",
                )

    def _check_names(self) -> None:
        coordinates = self.domain.coordinates
        if not 1 <= len(self.species) <= MAX_SPECIES:
            raise CaseError(f"give from 1 to {MAX_SPECIES} species", "species")
        for name in self.species:
            if name in (*_TAKEN_NAMES, *coordinates):
                raise CaseError("this name is a column of the results; rename the species", f"species.{name}")
        for name in self.parameters:
            if not name.isidentifier() or name in (*formula.RESERVED, *coordinates):
                raise CaseError(
                    "a parameter's name has letters, digits and _ only, and is not a coordinate, t or pi",
                    f"parameters.{name}",
                )
        for field in self.fields():
            if isinstance(field.value, str):
                time = [] if field.key.startswith("domain.") else ["t"]
                formula.parse(field.value).check_names([*coordinates, *time, *self.parameters], field.key)


def as_stated(case: Case) -> dict[str, Any]:
    """Nested dictionaries, with each parameter's unit, and the formula in place of each number that came from them."""
    stated = map_values(case.to_dict(), lambda v: v.restated(case.parameters) if isinstance(v, Derived) else v)
    for name, value in case.parameters.items():
        if isinstance(value, Quantity):
            stated["parameters"][name] = value.text
    return stated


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


def _check_no_units(value: Any, key: str = "") -> None:
    """Refuse a quantity in nested tables, for a dimensionless case. An angle is a pure number, and may stay."""
    if isinstance(value, Quantity) and value.powers == PURE:
        return
    if isinstance(value, Quantity) and value.shadow:
        raise value.shadow.error()
    if isinstance(value, Measured):
        raise CaseError(
            "has a unit, but the case is dimensionless; drop the unit, or replace physics.epsilon "
            "by temperature and relative_permittivity",
            key,
        )
    if isinstance(value, list):
        for item in value:
            _check_no_units(item, key)
    elif isinstance(value, dict):
        for name, item in value.items():
            _check_no_units(item, f"{key}.{name}" if key else name)
