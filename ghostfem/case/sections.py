"""The sections of a case, but for the domain. docs/case-file.md describes every key."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from ghostfem.case import units
from ghostfem.case.schemes import SCHEMES
from ghostfem.case.shapes import Point
from ghostfem.case.table import NAMED, Names, Table
from ghostfem.case.tableau import Tableau
from ghostfem.case.values import Value, canonical, choice, number, to_choice, to_number, varying, whole_number
from ghostfem.errors import CaseError

MAX_STEPS = 10_000_000


class Physics(Table):
    """Either `epsilon` (dimensionless), or `temperature` and `relative_permittivity` (SI)."""

    epsilon: Annotated[float, number(sign="non-negative")] | None = None
    temperature: Annotated[float, number("K", "positive")] | None = None
    relative_permittivity: Annotated[float, number(sign="positive")] | None = None
    fixed_charge: Annotated[Value, varying("mol/m^3")] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [value is not None for value in (self.epsilon, self.temperature, self.relative_permittivity)]
        if given not in ([True, False, False], [False, True, True]):
            raise CaseError("give either epsilon, or both temperature and relative_permittivity")
        return self

    @property
    def dimensional(self) -> bool:
        return self.epsilon is None

    @property
    def thermal_voltage(self) -> float:
        """RT/F in volts, or 1. The solvers' potential is in this unit."""
        return 1.0 if self.temperature is None else units.GAS_CONSTANT * self.temperature / units.FARADAY

    @property
    def faraday(self) -> float:
        """F in C/mol, or 1. The solvers' charge is in this unit."""
        return units.FARADAY if self.dimensional else 1.0

    @property
    def scaled_permittivity(self) -> float:
        """eps in -eps Laplace(Phi) = sum z n, for potential and charge in those two units."""
        if self.relative_permittivity is None:
            return float(self.epsilon or 0)
        return self.relative_permittivity * units.VACUUM_PERMITTIVITY * self.thermal_voltage / self.faraday


def _sign_first(given: Any) -> Any:
    """A valence as chemists write it: 2+ or 2-."""
    return re.sub(r"^\s*([0-9]+)([-+−])\s*$", r"\2\1", given) if isinstance(given, str) else given


class Species(Table):
    """One kind of ion or neutral solute. Its concentration c carries the charge valence * c / mass."""

    valence: Annotated[int, whole_number(-100, 100), BeforeValidator(_sign_first)]
    diffusivity: Annotated[float, number("m^2/s", "positive")]
    mass: Annotated[float, number(sign="positive")] = 1.0
    initial: Annotated[Value, varying("mol/m^3", "non-negative")]
    source: Annotated[Value, varying("mol/m^3/s")] = 0.0


class Boundary(Table):
    """Conditions on one wall. What is not named stays at zero flux and zero normal field."""

    omitted_defaults: ClassVar[tuple[str, ...]] = ("double_layer",)

    potential: Annotated[Value, varying("V")] | None = None
    stern_length: Annotated[float, number("m", "non-negative")] | None = None
    surface_charge: Annotated[Value, varying("C/m^2")] | None = None
    concentration: Annotated[dict[str, Annotated[Value, varying("mol/m^3", "non-negative")]], NAMED] = Names()
    flux: Annotated[dict[str, Annotated[Value, varying("mol/m^2/s")]], NAMED] = Names()
    double_layer: Annotated[str, choice("auto", "resolved", "thin")] = "auto"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.potential is not None and self.surface_charge is not None:
            raise CaseError("give potential or surface_charge, not both: each one determines the other")
        if self.stern_length is not None and self.potential is None:
            raise CaseError("a Stern layer needs the electrode's potential", "stern_length")
        for name in sorted(self.concentration.keys() & self.flux.keys()):
            raise CaseError(f"'{name}' has both a concentration and a flux here; each one determines the other")
        return self


def _end(given: Any) -> float | str:
    if isinstance(given, str) and canonical(given) in ("steady", "steady_state"):
        return "steady"
    return to_number(given, "s", "positive")


Duration = Annotated[float, number("s", "positive")]


class Time(Table):
    """Steps have the length `step`, or else adapt to `tolerance` and stay below `max_step`."""

    end: Annotated[float | str, PlainValidator(_end)]
    step: Duration | None = None
    tolerance: Annotated[float, number(sign="positive")] = 1e-3
    max_step: Duration | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1e-10 <= self.tolerance <= 0.5:
            raise CaseError(f"must lie between 1e-10 and 0.5, not {self.tolerance:g}", "tolerance")
        for key, step in (("step", self.step), ("max_step", self.max_step)):
            if step and not self.steady and self.final / step > MAX_STEPS:
                raise CaseError(f"this makes {self.final / step:.3g} steps; the limit is {MAX_STEPS:,}", key)
        return self

    @property
    def steady(self) -> bool:
        return self.end == "steady"

    @property
    def final(self) -> float:
        """The end time; infinite for a steady case."""
        return math.inf if self.steady else float(self.end)

    @property
    def adaptive(self) -> bool:
        return self.step is None or self.steady


def _scheme(given: Any) -> str | Tableau:
    if isinstance(given, Mapping):
        return Tableau(**given)
    return given if isinstance(given, Tableau) else to_choice(given, SCHEMES)


class Method(Table):
    scheme: Annotated[str | Tableau, PlainValidator(_scheme)] = "positive"
    formulation: Annotated[str, choice("cq", "species")] | None = None
    mobility: Annotated[str, choice("clipped", "raw")] = "clipped"
    linear_solver: Annotated[str, choice("auto", "direct", "multigrid")] = "auto"


class Output(Table):
    """Fields are saved at the start, at the end and at `times`, and sampled there at `probes`."""

    times: tuple[Annotated[float, number("s", "non-negative")], ...] = ()
    probes: tuple[Point, ...] = ()
