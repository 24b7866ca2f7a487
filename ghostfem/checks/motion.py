"""Follows the walls' motion before a run, so that what cannot be solved is refused at the start."""

import numpy as np

from ghostfem.case.domain import Domain
from ghostfem.errors import CaseError
from ghostfem.geometry.level_sets import Region, distance
from ghostfem.geometry.resolution import resolution_warnings
from ghostfem.physics.carrying import problem_at
from ghostfem.physics.problem import Problem
from ghostfem.stepping.data_steps import DataSteps

_MOST_TIMES = 12
_MOST_JUMPS = 50
_LEAST_JUMP = 1e-6  # of the box


def motion_warnings(problem: Problem) -> list[str]:
    """About gaps and solids that become too thin for the grid. Raises CaseError for a motion that it cannot follow."""
    case = problem.case
    if not case.moving_shapes:
        return []
    data = DataSteps(case)
    for t in data.jumps[:_MOST_JUMPS]:
        _check_no_jump(problem, t, t + 3 * data.slack(t))
    found: list[str] = []
    is_watched = problem.grid.dimension > 1 and not resolution_warnings(problem.cut)  # those of the start are given
    times = data.telling_times
    for t in times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))].tolist():
        cut = problem_at(problem, t).cut
        if is_watched and not found:
            found = [f"At t = {t:.3g}{case.unit('s')}: {warning}" for warning in resolution_warnings(cut)]
    return found


def _check_no_jump(problem: Problem, before: float, after: float) -> None:
    case, cut = problem.case, problem_at(problem, before).cut
    for name in case.moving_shapes:
        points = cut.facets[name].place(cut.facets[name].local)[:, 0]
        step = _LEAST_JUMP * case.domain.size
        old, new = (distance(Region(case, [name], t=t), points, step) for t in (before, after))
        if np.abs(new - old).max(initial=0) > step:
            raise CaseError(
                f"its wall jumps at t = {after:.6g}{case.unit('s')}, and the liquid would have to follow infinitely "
                "fast. Move it over a short time instead, as tanh does",
                Domain.key_of(name),
            )
