"""The sections of a case, but for the domain. docs/case-file.md describes every key."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, cast

from pydantic import BeforeValidator, PlainValidator, model_validator

from ghostfem.case import units
from ghostfem.case.schemes import SCHEMES
from ghostfem.case.shapes import Point
from ghostfem.case.table import Table
from ghostfem.case.tableau import Tableau
from ghostfem.case.values import (
    ONE_AN_AXIS,
    Value,
    canonical,
    choice,
    number,
    number_or_field,
    to_choice,
    to_number,
    varying,
    whole_number,
    yes_or_no,
)
from ghostfem.errors import CaseError

MAX_STEPS = 10_000_000


_ACTIVITY_LAWS = ("davies", "debye-huckel")
MAX_BA = 100


def _without_umlaut(given: Any) -> Any:
    return re.sub("(?i)h(ü|ue)ckel", "huckel", given) if isinstance(given, str) else given


class Activity(Table):
    """A law for the ions' activity coefficients: Davies's, or Debye and Hückel's extended one."""

    law: Annotated[str, choice(*_ACTIVITY_LAWS), BeforeValidator(_without_umlaut)]
    Ba: Annotated[float, number(sign="non-negative")] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.Ba is not None and self.law == "davies":
            raise CaseError('belongs to the law "debye-huckel"; Davies has 1 in its place', "Ba")
        if (self.Ba or 0) > MAX_BA:
            raise CaseError(f"is about 1.5, in M^-1/2, and may be up to {MAX_BA}, not {self.Ba:g}", "Ba")
        return self


def _law_alone(given: Any) -> Any:
    return {"law": given} if isinstance(given, str) else given


class Physics(Table):
    """Either `epsilon` (dimensionless), or `temperature` and `relative_permittivity` (SI)."""

    omitted_defaults: ClassVar[tuple[str, ...]] = ("migration",)

    epsilon: Annotated[Value, number_or_field("", "non-negative")] | None = None
    temperature: Annotated[float, number("K", "positive")] | None = None
    relative_permittivity: Annotated[Value, number_or_field("", "positive")] | None = None
    fixed_charge: Annotated[Value, varying("mol/m^3")] = 0.0
    velocity: Annotated[tuple[Annotated[Value, varying("m/s")], ...], ONE_AN_AXIS] | None = None
    viscosity: Annotated[float, number("Pa*s", "positive")] | None = None
    migration: Annotated[bool, yes_or_no()] = True
    activity: Annotated[Activity, BeforeValidator(_law_alone)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [value is not None for value in (self.epsilon, self.temperature, self.relative_permittivity)]
        needs_no_permittivity = given == [False, True, False] and not self.migration
        may_be_flow_alone = self.viscosity and not (given[0] or given[2])  # the case checks that it is
        if self.viscosity and self.velocity:
            raise CaseError("give viscosity to have the flow solved, or velocity to state it, but not both")
        if given not in ([True, False, False], [False, True, True]) and not (
            needs_no_permittivity or may_be_flow_alone
        ):
            raise CaseError(
                "give either epsilon, or both temperature and relative_permittivity; with an excess of supporting "
                "electrolyte, give temperature and migration = false"
            )
        if self.activity and self.relative_permittivity is None:
            raise CaseError("needs temperature and relative_permittivity, from which its constant follows", "activity")
        return self

    @property
    def dimensional(self) -> bool:
        return self.epsilon is None

    @property
    def has_flow(self) -> bool:
        """Whether one is stated, or solved for."""
        return bool(self.velocity or self.viscosity)

    @property
    def thermal_voltage(self) -> float:
        """RT/F in volts, or 1. The solvers' potential is in this unit."""
        return 1.0 if self.temperature is None else units.GAS_CONSTANT * self.temperature / units.FARADAY

    @property
    def faraday(self) -> float:
        """F in C/mol, or 1. The solvers' charge is in this unit."""
        return units.FARADAY if self.dimensional else 1.0

    @property
    def permittivity_key(self) -> str:
        return "relative_permittivity" if self.dimensional else "epsilon"

    def scaled(self, permittivity: Any) -> Any:
        """eps in -eps Laplace(Phi) = sum z n, for potential and charge in those two units, from that key's value."""
        if not self.dimensional:
            return permittivity
        return permittivity * units.VACUUM_PERMITTIVITY * self.thermal_voltage / self.faraday

    @property
    def scaled_permittivity(self) -> float:
        """That of a liquid in which it is one number. `Case.permittivity` serves any."""
        return float(self.scaled(getattr(self, self.permittivity_key)))


def _sign_first(given: Any) -> Any:
    """A valence as chemists write it: 2+ or 2-."""
    return re.sub(r"^\s*([0-9]+)([-+−])\s*$", r"\2\1", given) if isinstance(given, str) else given


class Species(Table):
    """One kind of ion or neutral solute. Its concentration c carries the charge valence * c / mass.

    A case fills in the `valence` and the `diffusivity` of a known ion, and refuses any other species without them.
    """

    omitted_defaults: ClassVar[tuple[str, ...]] = ("size", "energy")

    valence: Annotated[int, whole_number(-100, 100), BeforeValidator(_sign_first)] = cast(int, None)
    diffusivity: Annotated[Value, number_or_field("m^2/s", "non-negative")] = cast(float, None)
    mass: Annotated[float, number(sign="positive")] = 1.0
    initial: Annotated[Value, varying("mol/m^3", "non-negative")]
    source: Annotated[Value, varying("mol/m^3/s")] = 0.0
    size: Annotated[float, number("m", "non-negative")] = 0.0
    energy: Annotated[Value, varying("")] = 0.0


def _end(given: Any) -> float | str:
    if isinstance(given, ImpliedSteady):
        return given
    if isinstance(given, str) and canonical(given) in ("steady", "steady_state"):
        return "steady"
    return to_number(given, "s", "positive")


Duration = Annotated[float, number("s", "positive")]


class ImpliedEnd(float):
    """The end of a case's waveforms. It is not stored, so that it follows a change in them."""


class ImpliedSteady(str):
    """Likewise for the steady state that a sweep or an impedance is about."""


class Time(Table):
    """Steps have the length `step`, or else adapt to `tolerance` and stay below `max_step`.

    A case fills in the `end` if it has a waveform, a sweep or an impedance, and refuses to do without it otherwise.
    """

    omitted_defaults: ClassVar[tuple[str, ...]] = ("start",)

    start: Annotated[str, choice("initial", "steady")] = "initial"
    end: Annotated[float | str, PlainValidator(_end)] = cast(float, None)
    step: Duration | None = None
    tolerance: Annotated[float, number(sign="positive")] = 1e-3
    max_step: Duration | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1e-10 <= self.tolerance <= 0.5:
            raise CaseError(f"must lie between 1e-10 and 0.5, not {self.tolerance:g}", "tolerance")
        return self if self.end is None else self.ending_at(self.end)

    def ending_at(self, end: float | str) -> Self:
        time = self if end is self.end else self.model_copy(update={"end": end})
        for key, step in (("step", time.step), ("max_step", time.max_step)):
            if step and not time.steady and time.final / step > MAX_STEPS:
                raise CaseError(f"this makes {time.final / step:.3g} steps; the limit is {MAX_STEPS:,}", key)
        return time

    @property
    def is_end_stated(self) -> bool:
        return self.end is not None and not isinstance(self.end, ImpliedEnd | ImpliedSteady)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_dict().items() if key != "end" or self.is_end_stated}

    @property
    def steady(self) -> bool:
        return self.end == "steady"

    @property
    def starts_steady(self) -> bool:
        """Whether a run in time begins from the steady state of its values at t = 0."""
        return self.start == "steady" and not self.steady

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
    """The time-stepping scheme and the linear solver. The defaults suit nearly every case."""

    scheme: Annotated[str | Tableau, PlainValidator(_scheme)] = "positive"
    formulation: Annotated[str, choice("cq", "species")] | None = None
    mobility: Annotated[str, choice("clipped", "raw")] = "clipped"
    linear_solver: Annotated[str, choice("auto", "direct", "multigrid")] = "auto"


class Output(Table):
    """Fields are saved at the start, at the end and at `times`, and sampled there at `probes`."""

    times: tuple[Annotated[float, number("s", "non-negative")], ...] = ()
    probes: tuple[Point, ...] = ()
