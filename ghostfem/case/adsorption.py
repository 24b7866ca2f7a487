"""The checks of the species on a wall, and of the reactions that they take part in."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from ghostfem.case.chemistry import WallReaction
from ghostfem.case.laws import keys_against_gouy_chapman
from ghostfem.case.wall_species import FREE_SITE, MAX_WALL_SPECIES, SOLID
from ghostfem.case.walls import Boundary
from ghostfem.errors import CaseError, at_key, suggest

if TYPE_CHECKING:
    from ghostfem.case.model import Case


def keys_of_wall_species(case: "Case") -> Iterator[str]:
    """The keys that state species on a wall, or mass action there."""
    for name, wall in case.boundary.items():
        if wall.species:
            yield f"boundary.{name}.species"
        yield from (f"boundary.{name}.reactions.{label}" for label, one in wall.reactions.items() if one.is_mass_action)


def check_wall_species(case: "Case") -> None:
    if sum(len(wall.species) for wall in case.boundary.values()) > MAX_WALL_SPECIES:
        raise CaseError(f"give at most {MAX_WALL_SPECIES} species on all walls together", "boundary")
    for name, wall in case.boundary.items():
        with at_key(f"boundary.{name}"):
            for key in ("sites", "surface_tension"):
                if getattr(wall, key) is not None and not wall.adsorbates:
                    raise CaseError("needs a species on this wall that is no deposit", key)
            if wall.sites and FREE_SITE in case.species:
                raise CaseError("'*' is a free site here, and also a species; rename the species", "sites")
            for species in wall.species:
                with at_key(f"species.{species}"):
                    _check_species(case, wall, species)
            _check_charge(case, name, wall)
            if wall.surface_tension is not None:
                with at_key("surface_tension"):
                    _check_tension(case, name, wall)


def _check_species(case: "Case", wall: Boundary, name: str) -> None:
    given = wall.species[name]
    if name in (*case.species, FREE_SITE, "e-"):
        raise CaseError("this name belongs to a species of the liquid, a free site or the electron; give another")
    if name.endswith(SOLID):
        for key in (key for key in ("valence", "diffusivity", "interaction") if getattr(given, key)):
            raise CaseError("a deposit is neutral, stays where it is and takes no sites; remove this", key)
        if given.starts_in_equilibrium:
            raise CaseError("a deposit has no amount at equilibrium; give a number", "initial")
        if case.time.steady or case.time.starts_steady:
            raise CaseError("a deposit grows or runs out, so it has no steady state; remove it for an unlimited solid")
        return
    if given.monolayer is not None:
        raise CaseError("belongs to a deposit, whose name ends in (s)", "monolayer")
    for other, energy in given.interactions(name).items():
        if not wall.sites:
            raise CaseError("counts the share of the sites that are taken; give the wall its `sites`", "interaction")
        if other not in wall.adsorbates:
            raise CaseError(f"no species '{other}' takes sites here; {suggest(other, wall.adsorbates)}", "interaction")
        if wall.species[other].interactions(other).get(name, energy) != energy:
            raise CaseError(f"differs from that of '{other}' with '{name}'; give it once", "interaction")


def _check_charge(case: "Case", name: str, wall: Boundary) -> None:
    if name not in case.charged_by_species:
        if wall.has_stern_layer and not wall.is_electrode:
            raise CaseError("has no effect with physics.migration = false; remove one of the two", "stern_capacitance")
        return
    if wall.has_no_layer:
        raise CaseError("its charged species need a double layer to screen them; give the wall a stern_capacitance")
    if wall.has_stern_layer and not wall.is_electrode and f"boundary.{name}.surface_charge" in case.laws:
        raise CaseError("cannot be a law behind an insulator's Stern layer", "surface_charge")
    for species, given in wall.species.items():
        if given.valence and given.diffusivity and (wall.on or name) in case.domain.shapes:
            raise CaseError(
                "a charged species can diffuse along a side of the box, but not along a shape; remove this",
                f"species.{species}.diffusivity",
            )
        if given.starts_in_equilibrium and not (case.time.steady or case.time.starts_steady):
            raise CaseError(
                'the equilibrium of a charged wall needs its double layer; add time.start = "steady"',
                f"species.{species}.initial",
            )


def _check_tension(case: "Case", name: str, wall: Boundary) -> None:
    if wall.is_electrode:
        raise CaseError("an electrode's tension follows its potential, which is not modelled; remove this")
    if name not in case.charged_by_species and not wall.surface_charge:
        return
    signs = {case.species[ion].valence > 0 for ion in case.ions}
    against = [*keys_against_gouy_chapman(case, name), *["physics.fixed_charge"] * bool(case.physics.fixed_charge)]
    against += [f"species.{species}.size" for species, given in case.species.items() if given.size]
    against += ["a liquid without ions of both signs"] * (len(signs) < 2)
    for key in against:
        raise CaseError(f"its part from the diffuse layer is Gouy and Chapman's, which cannot honour {key}")


def sites_taken(wall: Boundary, side: Mapping[str, float]) -> float:
    """By one side of an equation, the free ones included."""
    return sum(count for name, count in side.items() if name in wall.valences and not name.endswith(SOLID))


def check_wall_reaction(case: "Case", wall: Boundary, reaction: WallReaction) -> None:
    stated = reaction.stoichiometry(case.valences | wall.valences)
    left, right = sites_taken(wall, stated.left), sites_taken(wall, stated.right)
    if wall.sites and abs(left - right) > 1e-9:
        raise CaseError(
            f"the sites do not balance: {left:g} on the left, and {right:g} on the right; write * for a free one",
            "equation",
        )
    if reaction.is_mass_action and stated.electrons:
        raise CaseError("a reaction with electrons takes rate_constant and standard_potential, and not mass action")
    if reaction.rate is not None and not wall.valences.keys().isdisjoint([*stated.left, *stated.right]):
        raise CaseError("cannot depend on what the wall holds, so it would not stop when that runs out", "rate")
    if reaction.is_mass_action or not (left or right):
        return
    if not stated.electrons:
        raise CaseError("a reaction of adsorbed species with no electrons takes forward, backward or equilibrium")
    if not isinstance(reaction.rate_constant, float):
        raise CaseError("is a number in 1/s for a reaction of adsorbed species", "rate_constant")
    if not wall.sites and (left != 1 or (right != 1 and stated.is_reversible)):
        raise CaseError("its rate counts the share of the sites that are taken; give the wall its `sites`")


def unit_of_side(wall: Boundary, side: Mapping[str, float]) -> tuple[float, float]:
    """The powers of mol and of m in the product of one side's concentrations and amounts."""
    dissolved = sum(count for name, count in side.items() if name not in wall.valences)
    adsorbed = sites_taken(wall, side)
    return dissolved + adsorbed, -3 * dissolved - 2 * adsorbed
