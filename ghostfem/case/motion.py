"""Which walls move and how, and the checks of that and of the small swing that gives a dilatational modulus."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.domain import Domain
from ghostfem.case.fields import Field
from ghostfem.case.shapes import Circle, Formula
from ghostfem.errors import CaseError

if TYPE_CHECKING:
    from ghostfem.case.model import Case


def shapes_that_move(domain: Domain, fields: Mapping[str, Field]) -> list[str]:
    """From a case's fields by their keys. `Case.moving_shapes` keeps the answer, since each step asks for it."""

    def moves(name: str, key: str) -> bool:
        field = fields.get(f"{Domain.key_of(name)}.{key}")
        return bool(field and field.depends_on_time)

    shapes = domain.shapes.items()
    return [name for name, shape in shapes if any(moves(name, key) for key in ("level_set", *shape.lengths))]


def lengths_at(case: "Case", shape: str, key: str, t: float = 0.0) -> Floats:
    """Those of a shape's `lengths` whose keys start so, such as "radi" or "center", at a time."""
    values = []
    for part, value in case.domain.shapes[shape].lengths.items():
        if part.startswith(key):
            whole = f"{Domain.key_of(shape)}.{part}"
            origin = np.zeros(case.domain.dimension)
            length = case.field(whole).unchecked(origin, t) if isinstance(value, str) else value
            if not np.isfinite(length) or (key != "center" and length <= 0):
                need = "finite" if key == "center" else "positive"
                raise CaseError(f"this is {length:g}; it must be {need}", whole)
            values.append(length)
    return np.array(values, float)


def keys_of_motion(case: "Case") -> list[str]:
    """The keys that move a wall."""
    keys = [field.key for field in case.fields() if field.key.startswith("domain.") and field.depends_on_time]
    return keys + ["impedance.wall"] * bool(case.impedance and case.impedance.wall)


def open_walls(case: "Case") -> list[str]:
    """Those that the displaced liquid crosses. They are at rest."""
    if case.physics.viscosity:
        return [name for name, wall in case.boundary.items() if wall.pressure is not None]
    moving = [*case.moving_shapes, case.impedance and case.impedance.wall]
    walls = case.boundary.items()
    return [name for name, wall in walls if (wall.concentration or wall.outflow) and (wall.on or name) not in moving]


def check_motion(case: "Case") -> None:
    keys = keys_of_motion(case)
    if not keys:
        return
    if case.impedance and case.impedance.wall:
        _check_swing(case, case.impedance.wall)
    if case.moving_shapes:
        _check_moving_shapes(case, keys[0])
    against: dict[str, tuple[object, str]] = {
        "physics.velocity": (case.physics.velocity, "the wall's motion sets the flow"),
        "fit": (case.fit, "a fit keeps its geometry"),
    }
    for name, species in case.species.items():
        against[f"species.{name}.diffusivity"] = (species.diffusivity == 0, "the liquid carries every species along")
    for key, (is_given, reason) in against.items():
        if is_given:
            raise CaseError(f"cannot go with a wall that moves ({keys[0]}): {reason}", key)


def _check_moving_shapes(case: "Case", key: str) -> None:
    domain = case.domain
    if domain.dimension == 3:
        raise CaseError("walls move in one and two dimensions only; use an axisymmetric case", key)
    if case.time.steady:
        raise CaseError("a wall that moves has no steady state; give time.end, or remove t", key)
    for name in domain.dielectrics:
        raise CaseError(
            "the field cannot enter a solid while a wall moves; remove this",
            f"{Domain.key_of(name)}.{case.physics.permittivity_key}",
        )
    for name in case.moving_shapes:
        if domain.dimension == 1 and isinstance(domain.shapes[name], Formula):
            raise CaseError(
                'in one dimension a wall moves by a radius or a center; write shape = "circle"',
                f"{Domain.key_of(name)}.level_set",
            )
        for patch in (patch for patch, wall in case.boundary.items() if wall.on == name):
            raise CaseError(
                "a patch would not go with its moving wall; give it a shape of its own", f"boundary.{patch}"
            )
        if name in case.boundary and case.boundary[name].velocity:
            raise CaseError("follows from the motion of the shape; remove this", f"boundary.{name}.velocity")
        if name in case.boundary and case.boundary[name].outflow:
            raise CaseError(
                "the liquid follows this wall, and cannot cross it; remove this", f"boundary.{name}.outflow"
            )


def _check_swing(case: "Case", name: str) -> None:
    domain, wall = case.domain, case.boundary[name]
    is_a_radius = domain.dimension == 1 and domain.symmetry != "planar"
    is_round = isinstance(domain.shapes.get(name), Circle) and domain.dimension > 1
    if not (is_round or is_a_radius):
        raise CaseError(
            "must be a circle or a sphere, or a wall of a case in one dimension with spherical or axial symmetry",
            "impedance.wall",
        )
    if case.physics.viscosity:
        raise CaseError("a modulus is found with a potential flow; remove this", "physics.viscosity")
    if wall.surface_tension is None:
        raise CaseError(f"the modulus is that of a tension; give boundary.{name}.surface_tension", "impedance.wall")
    if name in domain.dielectrics:
        raise CaseError("the field cannot enter a solid whose wall moves; remove its permittivity", "impedance.wall")
    for other, given in case.boundary.items():
        if given.on == name:
            raise CaseError("a patch would not go with its moving wall; remove it", f"boundary.{other}")
        if given.circuit_current is not None or given.resistance:
            raise CaseError("a modulus is found at set potentials, with no resistance", f"boundary.{other}")
    if case.species and not open_walls(case):
        raise CaseError(
            'the liquid that it displaces has no way out; give a far wall concentration = "initial", or outflow = true',
            "impedance.wall",
        )
