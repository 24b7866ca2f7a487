"""Refuses a case that needs a wall with a potential in some part of the liquid, and has none there."""

from typing import TYPE_CHECKING

import numpy as np

from ghostfem.case.formula import POTENTIAL
from ghostfem.errors import CaseError

if TYPE_CHECKING:
    from ghostfem.physics.problem import Problem


def check_grounding(problem: "Problem") -> None:
    _check_references(problem)
    _check_laws(problem)


def _check_references(problem: "Problem") -> None:
    """A potential that a circuit decides, or that reaches into a solid, has no zero mean to fall back on."""
    if not problem.case.physics.migration:
        return
    cut = problem.field_geometry.cut
    fixing = [wall.field_wall.nodes for wall in problem.walls.values() if wall.potential and not wall.current]
    referenced = problem.ranks.joined(np.unique(cut.pockets[np.concatenate([np.empty(0, np.intp), *fixing])]))
    for name, conditions in problem.walls.items():
        if conditions.current and not problem.ranks.any(np.isin(cut.pockets[conditions.wall.nodes], referenced).any()):
            raise CaseError(
                "no wall with a potential touches the same liquid, so the current has no way back",
                f"boundary.{name}.circuit_current",
            )
    if cut is not problem.cut and not np.isin(cut.pockets[cut.active], referenced).all():
        raise CaseError("the field enters a solid, so some wall of each connected part needs a potential", "boundary")


def _check_laws(problem: "Problem") -> None:
    """Where the potential floats it has no zero, and the background could not follow a charge that changes."""
    for key, law in problem.case.laws.items():
        is_charge = key.endswith((".fixed_charge", ".surface_charge"))
        if (is_charge or POTENTIAL in law.state) and problem.floating.any():
            what = "a charge that depends on the solution" if is_charge else "phi()"
            raise CaseError(f"{what} needs a wall with a potential in each connected part of the liquid", key)
