"""The checks on a case whose flow is solved for."""

from typing import TYPE_CHECKING

from ghostfem.case.walls import FREE_SLIP, Boundary
from ghostfem.errors import CaseError, at_key

if TYPE_CHECKING:
    from ghostfem.case.model import Case

_WALL_KEYS = ("pressure", "velocity", "slip_length")


def is_flow_alone(case: "Case") -> bool:
    """Whether the flow is all that there is to solve for."""
    is_electrical = any(wall.is_electrode or wall.surface_charge or wall.species for wall in case.boundary.values())
    return bool(case.physics.viscosity) and not (case.species or is_electrical or case.physics.fixed_charge)


def open_sides(case: "Case") -> list[str]:
    return [name for name, wall in case.boundary.items() if wall.pressure is not None]


def force_axes(case: "Case") -> tuple[str, ...]:
    """Those along which a wall can feel a force. About an axis of symmetry, the radial forces cancel."""
    return case.domain.coordinates[case.domain.symmetry != "planar" :]


def stands_for_more_liquid(case: "Case", name: str) -> bool:
    """Whether a wall is on a side that is open, a mirror or has a velocity, and so most likely no solid."""
    wall = case.boundary.get(name)
    if wall is None or (wall.on or name) not in case.domain.sides:
        return False
    return wall.pressure is not None or bool(wall.velocity) or wall.slip_length == FREE_SLIP


def flow_columns(case: "Case") -> list[list[str]]:
    """The history's columns for the flow, each split at its colons. A shape feels a force, with conditions or none."""
    if not case.physics.viscosity:
        return []
    walls = dict.fromkeys([*case.boundary, *case.domain.shapes])
    forces = [["force", wall, axis] for wall in walls for axis in force_axes(case)]
    return [*(["flow_rate", wall] for wall in case.boundary), *forces]


def check_flow(case: "Case") -> None:
    physics = case.physics
    for name, wall in case.boundary.items():
        with at_key(f"boundary.{name}"):
            _check_wall(case, name, wall)
    if not physics.viscosity:
        return
    if physics.epsilon is None and physics.temperature is None and not is_flow_alone(case):
        raise CaseError("is required, unless the case is about the flow alone", "physics.temperature")
    if physics.dimensional and physics.migration and not physics.relative_permittivity and not is_flow_alone(case):
        raise CaseError("is required, unless migration = false", "physics.relative_permittivity")
    if case.domain.dimension == 1:
        raise CaseError(
            "a flow is solved in two or three dimensions; give the domain a y, or state physics.velocity instead",
            "physics.viscosity",
        )
    for name in (name for name, species in case.species.items() if species.diffusivity == 0):
        raise CaseError(
            "what holds this species in place would resist the flow too, which is not modelled",
            f"species.{name}.diffusivity",
        )


def _check_wall(case: "Case", name: str, wall: Boundary) -> None:
    given = [key for key in _WALL_KEYS if getattr(wall, key) is not None]
    if given and not case.physics.viscosity:
        raise CaseError("belongs to a flow that is solved for; give physics.viscosity", given[0])
    if wall.velocity and len(wall.velocity) != case.domain.dimension:
        raise CaseError(f"give one component for each axis ({', '.join(case.domain.coordinates)})", "velocity")
    if wall.velocity and wall.slip_length == FREE_SLIP:
        raise CaseError("a wall that is free of shear cannot drag the liquid; remove one of the two", "velocity")
    if wall.pressure is None:
        return
    if (wall.on or name) not in case.domain.sides:
        raise CaseError("only a side of the box can be open; let the liquid reach one", "pressure")
    for key in given[1:]:
        raise CaseError(f"give pressure or {key}, not both: the liquid crosses an open side at right angles", key)
    if name in case.screened_walls or wall.species:
        raise CaseError(
            "the liquid cannot cross a wall that has a double layer or holds species; give an open side the "
            "concentration of its ions",
            "pressure",
        )
