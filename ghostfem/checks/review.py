"""Looks a problem over before it is solved: refuses what has no solution, and warns of what is likely a mistake."""

import numpy as np

from ghostfem.checks import charge
from ghostfem.checks.flow import check_flow_walls
from ghostfem.checks.image_metadata import image_warnings
from ghostfem.checks.inputs import NOT_NEUTRAL, holds_all_ions, input_warnings, reservoir_charge
from ghostfem.checks.motion import motion_warnings
from ghostfem.checks.pores import pore_warnings
from ghostfem.checks.splitting import check_terms
from ghostfem.checks.turns import check_turns
from ghostfem.checks.wall_species import wall_species_warnings
from ghostfem.errors import CaseError, LawError
from ghostfem.geometry.resolution import resolution_warnings
from ghostfem.physics.mobility import immobile_at
from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions
from ghostfem.system.conserved import ConservedAmounts
from ghostfem.system.equations import Equations
from ghostfem.system.linearisation import supply_of

_SAMPLE_TIMES = 24
_ROUND_OFF = 1e-12


def review(problem: Problem, *, with_pores: bool = True) -> list[str]:
    """The warnings about a problem's set-up. Raises CaseError if it has no solution."""
    case = problem.case
    check_terms(problem)
    check_turns(case)
    _check_data(problem)
    _check_laws(problem)
    check_flow_walls(problem)
    found = (
        image_warnings(case)
        + thin_places(problem)
        + (pore_warnings(problem) if with_pores else [])
        + input_warnings(problem)
    )
    found += [*wall_species_warnings(problem), *motion_warnings(problem)]
    found += [warning for term in Equations.of(problem).terms for warning in term.warnings()]
    if case.time.steady:
        check_steady_supply(problem)
        if case.method.scheme != "positive":
            found.append('A steady state is always found with the "positive" scheme, so method.scheme is ignored.')
    if charge.debye_length(problem) == 0:
        found += [
            f"The conditions at '{name}' need a double layer, and there is none at epsilon = 0, so the potential "
            "and the current depend on the grid. Give epsilon a positive value, or hold all ions there, neutrally."
            for name, conditions in problem.walls.items()
            if has_layer(problem, conditions)
        ]
    return found + charge.setup_warnings(problem)


def thin_places(problem: Problem) -> list[str]:
    """Warnings about the walls and gaps that the grid is too coarse for."""
    return problem.share("resolution", lambda: resolution_warnings(problem.cut))


def _check_data(problem: Problem) -> None:
    """Evaluating a value checks it, so most bad ones are refused before the run, and not in the middle of it."""
    values = [problem.fixed_charge, *problem.sources.values()]
    for conditions in problem.walls.values():
        values += [conditions.on_wall(datum) for datum in conditions.data if not datum.field.state]
    case = problem.case
    for t in np.linspace(0, case.time.final, _SAMPLE_TIMES) if case.depends_on_time else [0.0]:
        for value in values:
            value(t)


def _check_laws(problem: Problem) -> None:
    """They must hold in the initial liquid, with the reservoirs in place."""
    equations = Equations.of(problem)
    if any(term.has_law for term in equations.terms):
        fields = problem.fields_of(problem.initial)
        equations.fixed.impose(fields[: problem.potential], 0.0)
        try:
            with np.errstate(all="ignore"):
                equations.check_laws(equations.at(fields, 0.0))
        except LawError as error:
            raise CaseError(f"at the start it {error.reason}", error.key) from None
    for name in problem.case.thin_walls:
        for key in immobile_at(problem, name):
            raise CaseError(
                f'a thin double layer cannot honour {key}; write "resolved"', f"boundary.{name}.double_layer"
            )


def check_steady_supply(problem: Problem) -> None:
    """What is supplied to a closed sum must cancel."""
    if not problem.sources and not any(conditions.fluxes for conditions in problem.walls.values()):
        return
    equations = Equations.of(problem)
    residual = equations.residual(equations.at(problem.fields_of(problem.initial), 0.0))
    closed = ConservedAmounts.of(equations)
    supply = supply_of(residual)
    is_unbalanced = np.abs(closed.totals(supply)) > _ROUND_OFF * closed.totals(np.abs(supply))
    for species in np.flatnonzero(is_unbalanced.any(axis=1)):
        raise CaseError(
            f"there is no steady state: the sources and wall fluxes of '{list(problem.case.species)[species]}' do not "
            "cancel on this grid, and no reservoir takes up the rest. Give a wall its concentration, "
            "or give an end time",
            "time.end",
        )


def has_layer(problem: Problem, conditions: WallConditions) -> bool:
    """Whether a wall's conditions make a double layer that the grid must resolve."""
    if conditions.is_thin or conditions.has_no_layer:
        return False
    if conditions.name in problem.case.charged_by_species:
        return True
    if conditions.surface_charge:
        return not conditions.surface_charge.field.is_zero
    if conditions.potential and holds_all_ions(problem, conditions):
        return reservoir_charge(problem, conditions) > NOT_NEUTRAL
    return bool(conditions.potential) or holds_all_ions(problem, conditions)
