"""The checks that span a case's sections. They must go on accepting every case that a release stored."""

from typing import TYPE_CHECKING, Any

from ghostfem.case import formula, units
from ghostfem.case.adsorption import (
    check_wall_reaction,
    check_wall_species,
    keys_of_wall_species,
    sites_taken,
    unit_of_side,
)
from ghostfem.case.chemistry import MAX_REACTIONS, Reaction, Stoichiometry, WallReaction
from ghostfem.case.dimensions import check_unit
from ghostfem.case.domain import Domain
from ghostfem.case.fields import describe_point
from ghostfem.case.flow import check_flow, is_flow_alone
from ghostfem.case.judged import check_tolerance_for
from ghostfem.case.laws import check_laws, state_units
from ghostfem.case.motion import check_motion, keys_of_motion
from ghostfem.case.values import Derived, FieldFormula
from ghostfem.case.walls import Boundary
from ghostfem.case.waveforms import Waveform
from ghostfem.errors import CaseError, at_key

if TYPE_CHECKING:
    from ghostfem.case.model import Case

MAX_SPECIES = 32
MAX_WALLS = 1_000
# These are columns of probes.csv and arrays of the field files.
_TAKEN_NAMES = ("t", "x", "y", "potential", "charge_density")
_NEVER_IN_TIME = (".where", ".diffusivity", ".relative_permittivity", ".epsilon")


def check_case(case: "Case") -> None:
    """Raise a CaseError for the first thing that does not fit."""
    _check_names(case)
    _check_dimension(case)
    check_flow(case)
    _check_units(case)
    check_wall_species(case)
    _check_reactions(case)
    _check_scheme(case)
    check_motion(case)
    _check_impedance(case)
    check_tolerance_for(case)
    if case.time.steady and case.depends_on_time:
        raise CaseError("there is no steady state when a source or a wall value depends on t", "time.end")
    for name, wall in case.boundary.items():
        with at_key(f"boundary.{name}"):
            _check_wall(case, name, wall)
    _check_circuit(case)
    check_laws(case)
    if case.physics.epsilon == 0 and case.physics.migration:
        _check_neutral_walls(case)


def _check_names(case: "Case") -> None:
    coordinates = case.domain.coordinates
    if len(case.species) > MAX_SPECIES:
        raise CaseError(f"give at most {MAX_SPECIES} species", "species")
    walls = case.boundary.values()
    has_walls = any(wall.is_electrode or wall.surface_charge or wall.species for wall in walls)
    if not (case.species or has_walls or is_flow_alone(case)):
        raise CaseError(
            "is required, unless the case is about the field of its walls alone, or about its flow", "species"
        )
    if len(case.boundary) > MAX_WALLS:
        raise CaseError(f"give at most {MAX_WALLS:,} walls and patches", "boundary")
    for name in case.species:
        if name in (*_TAKEN_NAMES, *coordinates):
            raise CaseError("this name is a column of the results; rename the species", f"species.{name}")
    for name in case.parameters:
        if not name.isidentifier() or name in (*formula.RESERVED, *coordinates):
            raise CaseError(
                "a parameter's name has letters, digits and _ only, and is not a coordinate, t or pi",
                f"parameters.{name}",
            )
    for field in case.fields():
        is_constant = field.key.endswith(_NEVER_IN_TIME) and not (field.wall and not field.key.endswith(".where"))
        if isinstance(field.value, str):
            allowed = [*case.parameters, *([] if is_constant else ["t"])]
            is_a_length = field.key.startswith("domain.") and not field.key.endswith(".level_set")
            is_a_current = field.key == f"{field.key.rpartition('.')[0]}.circuit_current"
            allowed += [] if is_a_length or is_a_current else coordinates
            if case.may_be_law(field.key):
                allowed += [*formula.STATE, *map(formula.concentration_name, case.species)]
            formula.parse(field.value).check_names(allowed, field.key)
        elif is_constant and field.depends_on_time:
            raise CaseError("this value cannot depend on 't'", field.key)


def _check_dimension(case: "Case") -> None:
    domain = case.domain
    if domain.has_axis and "left" in case.used_walls:
        what = "centre" if domain.symmetry == "spherical" else "axis"
        raise CaseError(
            f"x = 0 is the {what} of symmetry, which takes no condition; start domain.x above 0 for a wall there",
            "boundary." + next(name for name, wall in case.boundary.items() if (wall.on or name) == "left"),
        )
    axes = ", ".join(domain.coordinates)
    for probe in case.output.probes:
        if len(probe) != domain.dimension:
            raise CaseError(
                f"a probe has one coordinate for each of the case's axes ({axes}), "
                f"but {describe_point(probe)} has {len(probe)}",
                "output.probes",
            )
    if case.physics.velocity and len(case.physics.velocity) != domain.dimension:
        raise CaseError(f"give one component for each of the case's axes ({axes})", "physics.velocity")


def _check_units(case: "Case") -> None:
    if not case.physics.dimensional:
        _check_no_units(case.to_dict())
    fluxes = {f"boundary.{name}.flux.{ion}" for name, wall in case.boundary.items() for ion in wall.flux}
    for field in case.fields():
        if isinstance(field.value, FieldFormula):
            # In a flux of concentrations alone they have always passed for bare numbers.
            is_bare = field.key in fluxes and field.state.isdisjoint(formula.STATE)
            with at_key(field.key):
                check_unit(field.value, field.value.unit, case.parameters if is_bare else _names(case, field.value))
    wrong = "epsilon" if case.physics.dimensional else "relative_permittivity"
    for name, shape in case.domain.shapes.items():
        if getattr(shape, wrong):
            raise CaseError(
                f"give {case.physics.permittivity_key}, as [physics] does", f"{Domain.key_of(name)}.{wrong}"
            )
    left_out = case.domain.extent_left_out
    why = f"integrals in this case are {('totals', 'per unit length', 'per unit area')[left_out]}"
    why += " (with domain.area they are totals)" * (left_out == 2)
    for name, wall in case.boundary.items():
        with at_key(f"boundary.{name}.resistance"):
            _check_powers(case, wall.resistance, ("ohm", "ohm*m", "ohm*m^2")[left_out], why)
        with at_key(f"boundary.{name}.circuit_current"):
            _check_powers(case, wall.circuit_current, ("A", "A/m", "A/m^2")[left_out], why)
            if wall.waveform is wall.circuit_current is not None:
                _check_waveform(case, wall.waveform, ("A", "A/m", "A/m^2")[left_out], why)
        with at_key(f"boundary.{name}.potential"):
            if wall.waveform is wall.potential is not None:
                _check_waveform(case, wall.waveform, "V", "this is a potential")


def _names(case: "Case", text: str) -> dict[str, float]:
    """The parameters, with the units of the solution's quantities if a formula needs them."""
    has_units = case.physics.dimensional and formula.parse(text).state
    return case.parameters | state_units(case) if has_units else case.parameters


def _check_waveform(case: "Case", waveform: Waveform | None, unit: str, why: str) -> None:
    assert waveform
    for level in waveform.levels:
        _check_powers(case, level, unit, why)
    with at_key("scan_rate"):
        _check_powers(case, waveform.scan_rate, f"{unit}/s", why)
    if (named := waveform.corners.unit) and not case.physics.dimensional:
        raise CaseError("its headings have units, but the case is dimensionless; drop them", "file")
    if named and units.powers_of(named) != units.powers_of(unit):
        raise CaseError(f"its values are in {named}, but {why}, so they must convert to {unit}", "file")


def _check_impedance(case: "Case") -> None:
    if not case.impedance:
        return
    if not case.time.steady or case.depends_on_time:
        raise CaseError(
            "is the response about a steady state; remove time.end, and any waveform or t in the data", "impedance"
        )
    if (name := case.impedance.electrode) is None:
        return
    wall = case.boundary[name]
    if case.physics.migration:
        if not any(other.potential is not None for other in case.boundary.values() if other is not wall):
            raise CaseError(
                f"the current through '{name}' has no way back; give the counter electrode or a reservoir a potential",
                "impedance.electrode",
            )
    elif not (wall.reactions or wall.has_stern_layer):
        raise CaseError(
            f"nothing carries a current at '{name}'; give it a reaction, or a stern_capacitance", "impedance.electrode"
        )


def _check_powers(case: "Case", value: Any, unit: str, why: str) -> None:
    """For a value whose unit depends on the rest of the case, and which is in SI base units by now."""
    if isinstance(value, units.Quantity) and value.powers != units.powers_of(unit):
        raise CaseError(
            f"'{value.text}' has the wrong unit: {why}, so it needs one that converts to {unit or 'a pure number'}"
        )
    if isinstance(value, Derived | FieldFormula):
        text = value.text if isinstance(value, Derived) else value
        check_unit(text, unit, _names(case, text))


def _check_no_units(value: Any, key: str = "") -> None:
    """Refuse a quantity in nested tables, for a dimensionless case. An angle is a pure number, and may stay."""
    if isinstance(value, units.Quantity) and value.powers == units.PURE:
        return
    if isinstance(value, units.Quantity) and value.shadow:
        raise value.shadow.error()
    if isinstance(value, units.Measured):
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


def _check_reactions(case: "Case") -> None:
    at_walls = {
        f"boundary.{wall}.reactions.{name}": (given, one)
        for wall, given in case.boundary.items()
        for name, one in given.reactions.items()
    }
    if len(case.reactions) + len(at_walls) > MAX_REACTIONS:
        raise CaseError(f"give at most {MAX_REACTIONS} reactions, those on walls included", "reactions")
    for name, reaction in case.reactions.items():
        with at_key(f"reactions.{name}.equation"):
            stoichiometry = reaction.stoichiometry(case.valences)
        with at_key(f"reactions.{name}"):
            _check_constants(case, reaction, stoichiometry)
    for key, (wall, on_wall) in at_walls.items():
        with at_key(f"{key}.equation"):
            stoichiometry = on_wall.stoichiometry(case.valences | wall.valences)
        with at_key(key):
            check_wall_reaction(case, wall, on_wall)
            _check_wall_constants(case, wall, on_wall, stoichiometry)
        if stoichiometry.electrons and on_wall.standard_potential is None and on_wall.rate is None:
            raise CaseError("is required for a reaction with electrons", f"{key}.standard_potential")
    if case.reactions or at_walls or any(species.size for species in case.species.values()):
        for name in (name for name, species in case.species.items() if species.mass != 1):
            raise CaseError(
                "reactions and sizes count moles; give concentrations so, and remove this", f"species.{name}.mass"
            )


def _check_constants(case: "Case", reaction: Reaction, stoichiometry: Stoichiometry) -> None:
    left, right = sum(stoichiometry.left.values()), sum(stoichiometry.right.values())
    for key, order in (("forward", left), ("backward", right)):
        with at_key(key):
            _check_powers(
                case, getattr(reaction, key), f"{_molar(1 - order) or 1}/s", f"this direction is of order {order:g}"
            )
    with at_key("equilibrium"):
        why = f"the reaction turns {left:g} dissolved particles into {right:g}"
        _check_powers(case, reaction.equilibrium, _molar(right - left), why)


def _check_wall_constants(case: "Case", wall: Boundary, reaction: WallReaction, stated: Stoichiometry) -> None:
    constant = reaction.rate_constant
    with at_key("rate_constant"):
        if sites_taken(wall, stated.left) or sites_taken(wall, stated.right):
            if type(constant) is units.Measured:
                raise CaseError(
                    "is in m/s, but for a reaction of adsorbed species it needs a unit that converts to 1/s"
                )
            _check_powers(case, constant, "1/s", "this is a reaction of adsorbed species")
        elif isinstance(constant, float):
            _check_powers(case, constant, "m/s", "no adsorbed species takes part")
    if not reaction.is_mass_action:
        return
    (left_mol, left_m), (right_mol, right_m) = unit_of_side(wall, stated.left), unit_of_side(wall, stated.right)
    for key, powers in (
        ("forward", (1 - left_mol, -2 - left_m, -1)),
        ("backward", (1 - right_mol, -2 - right_m, -1)),
        ("equilibrium", (right_mol - left_mol, right_m - left_m, 0)),
    ):
        unit = " * ".join(f"{name}^{power:g}" for name, power in zip(("mol", "m", "s"), powers, strict=True) if power)
        with at_key(key):
            _check_powers(case, getattr(reaction, key), unit, "mass action on a wall counts mol/m^3 and mol/m^2")


def _molar(power: float) -> str:
    return "" if not power else "M" if power == 1 else f"M^{power:g}"


def keys_of_laws(case: "Case") -> list[str]:
    """The keys that state a law, a rate that is no constant mass action, activities, or a species that cannot move."""
    keys = [*case.laws, *(f"species.{name}.diffusivity" for name, one in case.species.items() if one.diffusivity == 0)]
    for field in case.fields():
        is_of_reaction = field.key.startswith("reactions.") or (".reactions." in field.key and field.wall)
        if is_of_reaction and (field.key.endswith(".rate") or not isinstance(field.value, float)):
            keys.append(field.key)
    return keys + ["physics.activity"] * bool(case.physics.activity)


def keys_beyond_the_paper(case: "Case") -> list[str]:
    """The keys that state physics which the paper's schemes do not have."""
    physics = case.physics
    used: dict[str, Any] = {
        "reactions": case.reactions,
        "physics.velocity": physics.velocity,
        "physics.viscosity": physics.viscosity,
        "physics.migration": not physics.migration,
    }
    used["species"] = not case.species
    used[f"physics.{physics.permittivity_key}"] = not isinstance(getattr(physics, physics.permittivity_key), float)
    used |= {f"{Domain.key_of(name)}.{physics.permittivity_key}": True for name in case.domain.dielectrics}
    for name, species in case.species.items():
        used[f"species.{name}.diffusivity"] = not isinstance(species.diffusivity, float)
        used |= {f"species.{name}.{key}": getattr(species, key) for key in ("size", "energy")}
    for name, wall in case.boundary.items():
        for key in ("on", "resistance", "stern_capacitance", "zero_charge_potential", "outflow", "reactions"):
            used[f"boundary.{name}.{key}"] = getattr(wall, key)
        used[f"boundary.{name}.circuit_current"] = wall.circuit_current is not None
    used |= dict.fromkeys([*keys_of_laws(case), *keys_of_wall_species(case), *keys_of_motion(case)], True) | {
        "time.start": case.time.starts_steady
    }
    return [key for key, is_used in used.items() if is_used]


def _check_scheme(case: "Case") -> None:
    scheme, domain = case.scheme_name, case.domain
    if scheme == "positive":
        return
    if domain.symmetry != "planar":
        raise CaseError(f'the scheme {scheme} is planar; use method.scheme = "positive"', "domain.symmetry")
    if domain.dimension != 2:
        raise CaseError(
            f'the scheme {scheme} needs two dimensions, or a strip such as [100, 1]; or use method.scheme = "positive"',
            "domain.cells",
        )
    for key in keys_beyond_the_paper(case):
        raise CaseError(f'the scheme {scheme} does not have this; use method.scheme = "positive"', key)
    if case.tableau and case.method.formulation == "cq" and not case.is_one_to_one_salt:
        raise CaseError(
            '"cq" needs a 1:1 salt (two species, of valence +1 and -1); use "species"', "method.formulation"
        )
    if scheme == "split" and case.physics.epsilon == 0:
        raise CaseError('"split" divides by epsilon, so it cannot run at 0; use "positive" or "I2"', "method.scheme")


def _check_wall(case: "Case", name: str, wall: Boundary) -> None:
    migration = case.physics.migration
    if wall.waveform and wall.waveform.treads and not case.time.adaptive:
        raise CaseError(
            "its currents are sampled where each level ends, which fixed steps miss; give time.max_step for time.step",
            "potential.step",
        )
    for reaction, given in wall.reactions.items():
        if given.stoichiometry(case.valences | wall.valences).electrons and not wall.is_electrode:
            hint = ". In a fit, give potential = 0, and the file's potentials take its place" * bool(case.fit)
            raise CaseError(
                f"its electrons need the wall's potential, or its circuit_current{hint}", f"reactions.{reaction}"
            )
    if wall.outflow and not (case.physics.has_flow or keys_of_motion(case)):
        raise CaseError("species leave with the flow, so give physics.velocity or viscosity", "outflow")
    if wall.surface_charge and not migration:
        raise CaseError("has no effect with physics.migration = false; remove one of the two", "surface_charge")
    if wall.stern_length and case.physics.dimensional and not case.physics.relative_permittivity:
        raise CaseError("needs physics.relative_permittivity; or give stern_capacitance", "stern_length")
    if (wall.on or name) in case.domain.dielectrics and wall.is_electrode:
        raise CaseError("an electrode conducts, so the field cannot enter it; remove the shape's permittivity")
    with at_key("double_layer"):
        if (
            wall.double_layer == "none"
            and migration
            and (wall.has_stern_layer or not wall.reactions or not wall.is_electrode)
        ):
            raise CaseError('"none" is for an electrode with reactions and with no Stern layer; remove this key')
        if name in case.thin_walls:
            _check_thin_wall(case, name, wall)


def _check_thin_wall(case: "Case", name: str, wall: Boundary) -> None:
    ions = case.ions
    if not wall.is_electrode and wall.surface_charge is None and name not in case.charged_by_species:
        raise CaseError(
            "a thin double layer needs the wall's potential or its surface_charge, or charged species on it"
        )
    if not ions or ions & wall.concentration.keys():
        reason = "a reservoir of ions has" if ions else "a liquid with no migrating ions has"
        raise CaseError(f"{reason} no thin double layer; remove this key")
    if (wall.on or name) in case.domain.dielectrics:
        raise CaseError("the field enters this solid, so its double layer must be resolved, at a positive permittivity")
    if case.scheme_name != "positive":
        raise CaseError(
            f"this wall needs a double layer that is thin, which the scheme {case.scheme_name} does not have; "
            'use method.scheme = "positive"'
        )


def _check_circuit(case: "Case") -> None:
    walls = case.boundary
    if not case.physics.migration and case.physics.fixed_charge:
        raise CaseError("has no effect with physics.migration = false; remove one of the two", "physics.fixed_charge")
    has_reference = not case.physics.migration or any(wall.potential is not None for wall in walls.values())
    for name, wall in walls.items():
        if wall.circuit_current is None:
            continue
        key = f"boundary.{name}.circuit_current"
        if not has_reference:
            raise CaseError(
                "no wall has a potential, so the current has no way back and the voltages have no reference; "
                "give the other electrode or the reservoir `potential = 0`",
                key,
            )
        if not (case.physics.migration or wall.reactions or wall.has_stern_layer):
            raise CaseError("nothing carries it; give the wall a reaction, or a stern_capacitance", key)
        if case.time.steady and wall.is_blocking and wall.circuit_current:
            raise CaseError(
                "a steady current needs a reaction or a reservoir at this wall, which would otherwise charge for ever; "
                "or give an end time",
                key,
            )


def _check_neutral_walls(case: "Case") -> None:
    """A double layer has no width at epsilon = 0, so none can be resolved."""
    ions = case.ions
    for name, wall in case.boundary.items():
        if (
            wall.surface_charge or name in (*case.screened_walls, *case.charged_by_species)
        ) and name not in case.thin_walls:
            raise CaseError(
                "a charged wall or a blocking electrode needs a double layer, and at epsilon = 0 only a thin one "
                "can be had, at a wall that is no reservoir; give epsilon a positive value",
                f"boundary.{name}",
            )
        if ions and ions <= wall.concentration.keys() and not wall.is_electrode:
            raise CaseError(
                "at epsilon = 0, nothing fixes the current through a reservoir of all ions; give it a potential",
                f"boundary.{name}",
            )
