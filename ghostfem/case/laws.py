"""Laws: the values of a case that depend on the solution. Which keys may, on what, and what they rule out."""

import inspect
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from ghostfem.case import formula, units
from ghostfem.case.formula import FIELD, IONIC_STRENGTH, OVERPOTENTIAL, POTENTIAL
from ghostfem.errors import CaseError

if TYPE_CHECKING:
    from ghostfem.case.model import Case

_LAW_KEYS = {
    "physics": ("relative_permittivity", "epsilon", "fixed_charge"),
    "species": ("diffusivity", "energy", "source"),
    "reactions": ("forward", "backward", "equilibrium", "rate"),
    "boundary": ("surface_charge", "rate", "rate_constant"),
}
_UNITS = {POTENTIAL: "V", FIELD: "V/m", IONIC_STRENGTH: "mol/m^3", OVERPOTENTIAL: "V"}
# The arguments by which a Python function asks for the solution.
ARGUMENTS = frozenset({"c", *(name.removesuffix("()") for name in _UNITS)})


def may_be_law(key: str) -> bool:
    """For a dotted key that is not a wall's flux, which always may."""
    return key.rpartition(".")[2] in _LAW_KEYS.get(key.partition(".")[0], ())


def required_arguments(function: Any) -> list[str]:
    """The names of those that have no default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY))
    return [one.name for one in named if one.default is one.empty]


def state_used_by(value: Any, species: Iterable[str]) -> frozenset[str]:
    """The quantities of the solution that a value uses, under a formula's names. A function's `c` is all species."""
    if isinstance(value, str):
        return formula.parse(value).state
    arguments = ARGUMENTS.intersection(required_arguments(value)) if callable(value) else frozenset()
    concentrations = map(formula.concentration_name, species if "c" in arguments else ())
    return frozenset([*concentrations, *(f"{name}()" for name in arguments - {"c"})])


def state_units(case: "Case") -> dict[str, float]:
    """A quantity of the right dimension for each name of the solution, for the check of a formula's unit."""
    named = _UNITS | dict.fromkeys(map(formula.concentration_name, case.species), "mol/m^3")
    return {name: units.unknown_quantity(unit) for name, unit in named.items()}


def keys_against_thin_layer(case: "Case", wall: str) -> Iterator[str]:
    """The keys for whose sake this wall's double layer must be resolved."""
    yield from keys_against_gouy_chapman(case, wall)
    for name, given in case.boundary[wall].species.items():
        if given.valence and given.diffusivity and case.domain.dimension > 1:
            yield f"boundary.{wall}.species.{name}.diffusivity"


def keys_against_gouy_chapman(case: "Case", wall: str) -> Iterator[str]:
    """The keys that state what Gouy and Chapman's layer at this wall does not have."""
    if case.physics.activity:
        yield "physics.activity"
    yield from (f"species.{name}.diffusivity" for name in sorted(case.ions) if case.species[name].diffusivity == 0)
    for key, field in case.laws.items():
        if field.wall:
            is_own = key.startswith(f"boundary.{wall}.")
            acts = is_own and (key == f"boundary.{wall}.surface_charge" or FIELD in field.state)
        elif key.startswith("reactions.") or key.endswith(".source"):
            acts = not field.state.isdisjoint({FIELD, POTENTIAL})
        else:
            acts = True
        if acts:
            yield key


def check_laws(case: "Case") -> None:
    """Raise a CaseError for a law that does not fit the rest of the case."""
    physics = case.physics
    for key, field in case.laws.items():
        for name in sorted(field.state & {POTENTIAL, FIELD}) if not physics.migration else ():
            raise CaseError(f"{name} is always 0 with physics.migration = false; remove one of the two", key)
        if OVERPOTENTIAL in field.state:
            _check_overpotential(case, key)
        is_fast = any(key == f"reactions.{name}.equilibrium" for name, one in case.reactions.items() if one.is_fast)
        if is_fast and POTENTIAL in field.state:
            raise CaseError("cannot use phi() in a fast reaction; give forward or backward too", key)
    for name, wall in case.boundary.items():
        if wall.stern_length and f"physics.{physics.permittivity_key}" in case.laws:
            raise CaseError(
                "is counted in a permittivity that depends on the solution here; give stern_capacitance",
                f"boundary.{name}.stern_length",
            )
    for name in case.thin_walls:
        for key in keys_against_thin_layer(case, name):
            remedy = "give epsilon a positive value" if physics.epsilon == 0 else 'write "resolved"'
            raise CaseError(f"a thin double layer cannot honour {key}; {remedy}", f"boundary.{name}.double_layer")
    for species in (name for name, given in case.species.items() if given.diffusivity == 0):
        _check_immobile(case, species)


def _check_overpotential(case: "Case", key: str) -> None:
    for name, wall in case.boundary.items():
        for label, reaction in wall.reactions.items():
            if key.rpartition(".")[0] == f"boundary.{name}.reactions.{label}":
                if not wall.is_electrode:
                    raise CaseError("overpotential() needs the wall's potential, or its circuit_current", key)
                if reaction.standard_potential is None:
                    raise CaseError("overpotential() needs the reaction's standard_potential", key)
                return
    raise CaseError("overpotential() belongs in a reaction on a wall", key)


def _check_immobile(case: "Case", species: str) -> None:
    for name, wall in case.boundary.items():
        reacting = (one.stoichiometry(case.valences | wall.valences) for one in wall.reactions.values())
        if species in wall.flux or any(one.left.get(species) != one.right.get(species) for one in reacting):
            raise CaseError(
                f"'{species}' is immobile, so none of it comes to this wall or leaves it; give it a diffusivity",
                f"boundary.{name}",
            )
