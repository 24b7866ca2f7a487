"""Reactions as the user states them, and their equations."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from ghostfem.case.ions import known_ion
from ghostfem.case.table import Table
from ghostfem.case.values import Value, number, number_or_field, to_number, to_number_or_field, varying
from ghostfem.case.wall_species import FREE_SITE, SOLID
from ghostfem.errors import CaseError, suggest

MAX_REACTIONS = 200
MAX_COEFFICIENT = 100
_MAX_LENGTH = 2_000
_BOTH_WAYS = ("<=>", "<->", "<-->", "⇌", "⇄", "↔", "=")
_ARROW = re.compile(r"(<=>|<-->|<->|⇌|⇄|↔|(?<=\s)-->|->|=>|→|=)")
_ELECTRON = ("e-", "e", "e^-", "e⁻")


@dataclass(frozen=True)
class Stoichiometry:
    """An equation among a case's species. What has unit activity is left out.

    Attributes:
        left, right: Each species' coefficient.
        electrons: How many the reaction takes from the electrode. It is negative for an oxidation.
    """

    left: Mapping[str, float]
    right: Mapping[str, float]
    electrons: float
    is_reversible: bool


def _sides(equation: str) -> tuple[list[str], list[str], bool]:
    """The terms on the left and on the right, and whether the reaction runs both ways."""
    left, *arrows, right = _ARROW.split(f" {equation} ")
    if len(arrows) != 1:
        raise ValueError
    terms = [[term.strip() for term in re.split(r"\s\+\s", side.strip()) if term.strip()] for side in (left, right)]
    return terms[0], terms[1], arrows[0] in _BOTH_WAYS


def _equation(given: Any) -> str:
    if not isinstance(given, str) or len(given) > _MAX_LENGTH or not given.isprintable():
        raise CaseError(f"expected one line of up to {_MAX_LENGTH:,} characters, not {given!r:.60}")
    equation = given.strip().replace("−", "-")
    try:
        _sides(equation)
    except ValueError:
        raise CaseError(f'needs one arrow, as in "HA <=> H+ + A-" or "A -> B", but it is \'{equation:.60}\'') from None
    return equation


def _species_called(name: str, species: Iterable[str]) -> str | None:
    """The species with this name, or the one that is the same known ion."""
    same = [other for other in species if known_ion(name) and known_ion(other) == known_ion(name)]
    return name if name in species else same[0] if len(same) == 1 else None


def _statistics(terms: list[str], species: Mapping[str, int], *, at_wall: bool) -> tuple[dict[str, float], float]:
    """The coefficients of one side's species, and its electrons."""
    coefficients: dict[str, float] = {}
    electrons = 0.0
    for term in terms:
        match = re.fullmatch(r"([0-9]*\.?[0-9]+)(?:/([1-9][0-9]*))?\s*\*?\s*(\S.*)", term)
        count, name = (float(match[1]) / int(match[2] or 1), match[3]) if match and term not in species else (1.0, term)
        if not 0 < count <= MAX_COEFFICIENT:
            raise CaseError(f"a coefficient lies above 0 and up to {MAX_COEFFICIENT}, not at {count:g}")
        found = _species_called(name, species)
        if at_wall and name in _ELECTRON and (name == "e-" or not found):
            if found:
                raise CaseError("'e-' is the electrode's electron here, and also a species; rename the species")
            electrons += count
        elif found:
            coefficients[found] = coefficients.get(found, 0) + count
        elif name != "H2O" and not name.endswith(("(s)", "(g)", "(l)")):
            hint = "an electron belongs in a wall's reaction" if name in _ELECTRON else suggest(name, species)
            hint = "a free site needs the wall's `sites`" if name == FREE_SITE else hint
            raise CaseError(
                f"'{name}' is no species; {hint} (set terms apart by ' + ', and end a solid or a gas in (s) or (g))"
            )
    return coefficients, electrons


class _Reacting(Table):
    equation: Annotated[str, PlainValidator(_equation)]

    @property
    def is_reversible(self) -> bool:
        return _sides(self.equation)[2]

    def _check_constants(self) -> None:
        given = [key for key in CONSTANTS if getattr(self, key) is not None]
        if not self.is_reversible and given != ["forward"]:
            raise CaseError('a reaction that runs one way, "->", takes `forward` alone; write "<=>" for both ways')
        if self.is_reversible and len(given) != 2 and given != ["equilibrium"]:
            raise CaseError("give two of forward, backward and equilibrium, or equilibrium alone for a fast reaction")

    def stoichiometry(self, valences: Mapping[str, int]) -> Stoichiometry:
        """For species with these valences. Raises CaseError if a name is unknown, or the charges do not balance."""
        *sides, is_reversible = _sides(self.equation)
        at_wall = isinstance(self, WallReaction)
        (left, taken), (right, given) = (_statistics(terms, valences, at_wall=at_wall) for terms in sides)
        before = sum(count * valences[name] for name, count in left.items()) - taken
        after = sum(count * valences[name] for name, count in right.items()) - given
        if abs(before - after) > 1e-9:
            also = "the number of e-" if at_wall else 'name a partner that is in excess too, as in "Ox + Z -> Red + Z+"'
            raise CaseError(
                f"the charges do not balance: {before:+g} on the left, and {after:+g} on the right; "
                f"check the valences and the coefficients, and {also}"
            )
        if left == right and taken == given:
            raise CaseError("changes no species")
        return Stoichiometry(left, right, taken - given, is_reversible)


Constant = Annotated[Value, number_or_field(None, "positive")]
Rate = Annotated[Value, number_or_field(None, "non-negative")]
CONSTANTS = ("forward", "backward", "equilibrium")


class Reaction(_Reacting):
    """A reaction in the liquid, by mass action or at a stated `rate`. With `equilibrium` alone, it is fast."""

    forward: Rate | None = None
    backward: Rate | None = None
    equilibrium: Constant | None = None
    rate: Annotated[Value, varying("mol/m^3/s")] | None = None

    @property
    def is_fast(self) -> bool:
        return self.forward is None and self.backward is None and self.rate is None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in CONSTANTS if getattr(self, key) is not None]
        if self.rate is not None:
            if given:
                raise CaseError(f"give rate or {given[0]}, not both: a rate takes the place of mass action")
            return self
        self._check_constants()
        return self


def _rate_constant(given: Any) -> Any:
    """In m/s, or in 1/s for adsorbed species. The case checks which, and a value in 1/s remembers its unit."""
    try:
        return to_number_or_field(given, "m/s", "positive")
    except CaseError as error:
        try:
            to_number(given, "1/s", "positive")
        except CaseError:
            raise error from None
        return to_number(given, None)


class WallReaction(_Reacting):
    """Butler and Volmer's kinetics, mass action, or a stated `rate`.

    `transfer_coefficient` is the reduction's, however the equation is written.
    """

    rate_constant: Annotated[Value, PlainValidator(_rate_constant)] | None = None
    rate: Annotated[Value, varying("mol/m^2/s")] | None = None
    standard_potential: Annotated[float, number("V")] | None = None
    transfer_coefficient: Annotated[float, number(sign="non-negative")] = 0.5
    forward: Annotated[float, number(None, "non-negative")] | None = None
    backward: Annotated[float, number(None, "non-negative")] | None = None
    equilibrium: Annotated[float, number(None, "positive")] | None = None

    @property
    def is_mass_action(self) -> bool:
        return any(getattr(self, key) is not None for key in CONSTANTS)

    @property
    def is_fast(self) -> bool:
        return self.equilibrium is not None and self.forward is None and self.backward is None

    @property
    def solids(self) -> list[list[str]]:
        """Those on the left, and those on the right."""
        sides = _sides(self.equation)[:2]
        return [[term.lstrip("0123456789./* ") for term in side if term.endswith(SOLID)] for side in sides]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_mass_action:
            for key in (
                key for key in ("rate_constant", "rate", "standard_potential") if getattr(self, key) is not None
            ):
                raise CaseError("does not go with forward, backward or equilibrium, which state mass action", key)
            self._check_constants()
        elif self.rate is None and self.rate_constant is None:
            raise CaseError("is required, unless the reaction has a `rate`, or is mass action", "rate_constant")
        if self.rate is not None and (self.rate_constant is not None or self.transfer_coefficient != 0.5):
            raise CaseError("is the whole law; remove rate_constant and transfer_coefficient, or else this", "rate")
        if self.transfer_coefficient > 1:
            raise CaseError(f"must lie between 0 and 1, not {self.transfer_coefficient:g}", "transfer_coefficient")
        return self
