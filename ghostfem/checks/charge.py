"""How much net charge the data carry, and the warnings that come of it."""

import math

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.problem import Problem

_NOTABLE_CHARGE = 1e-6  # as a share of the ions' charge
_NOTABLE_BESIDE_CUT_WALLS = 3e-3


def neutralised_share(problem: Problem, densities: Floats, t: float) -> float:
    """The background's charge over the total of all charges, signs ignored."""
    if not problem.floating.any():
        return 0.0
    background = np.abs(problem.background(densities, t)) @ problem.pockets.volumes
    ions = problem.ranks.sum(np.abs(problem.valence) @ np.abs(densities) @ problem.volumes)
    return float(background / max(ions, background)) if background else 0.0


def is_charged(problem: Problem, densities: Floats) -> bool:
    """Whether initial densities hold a space charge, beyond the background and round-off."""
    left = problem.charge(densities, 0.0) - problem.pockets.spread(problem.background(densities, 0.0))
    return problem.ranks.highest(np.abs(left)) > 1e-13 * problem.ranks.highest(np.abs(problem.valence) @ densities)


def debye_length(problem: Problem) -> float:
    """The shortest at the start, in the liquid or in a reservoir.

    A tiny sealed pore holds its wall's counter-ions at a great concentration, which says nothing of the other pores.
    """
    at_nodes = problem.valence**2 @ problem.initial
    if problem.filled_pores.any():
        at_nodes *= problem.pockets.spread(~problem.filled_pores)
    strengths = [problem.ranks.highest(at_nodes)]
    for conditions in problem.walls.values():
        levels = {s: problem.ranks.highest(conditions.on_wall(one)(0.0)) for s, one in conditions.reservoirs.items()}
        strengths.append(sum(problem.valence[s] ** 2 * level for s, level in levels.items()))
    if not max(strengths):
        return math.inf
    return math.sqrt(problem.stated_permittivity / max(strengths))


def _notable_share(problem: Problem) -> float:
    """A cut wall's area, and the volume beside it, are only as exact as the grid."""
    walls = problem.walls.values()
    is_inexact = any(conditions.surface_charge and not conditions.wall.is_side for conditions in walls)
    return _NOTABLE_BESIDE_CUT_WALLS if is_inexact else _NOTABLE_CHARGE


def setup_warnings(problem: Problem) -> list[str]:
    share = neutralised_share(problem, problem.initial, 0.0)
    if share <= _notable_share(problem):
        return []
    return [
        f"The initial data carry a net charge ({100 * share:.3g}% of all charge), and no wall fixes the potential, "
        "so a uniform background neutralises it. To avoid that, balance the charges or give a wall a potential."
    ]


def run_warnings(problem: Problem, initial_share: float, largest_share: float, relaxation_time: float) -> list[str]:
    """The warnings about charge in a run.

    Args:
        initial_share, largest_share: The `neutralised_share` at the start, and the largest so far.
        relaxation_time: The time in which the initial charge is screened; infinite if there is none.
    """
    case = problem.case
    found = []
    if largest_share > _notable_share(problem) >= initial_share:
        found.append(
            f"Walls or sources brought a net charge (up to {100 * largest_share:.3g}% of all charge), and no wall "
            "fixes the potential, so a uniform background neutralised it. To avoid that, give a wall a potential."
        )
    if not case.time.adaptive and (case.time.step or 0) > relaxation_time:
        is_undamped = case.tableau and abs(case.tableau.stiff_limit) > 0.5
        damping = ", and this scheme does not damp the charge" if is_undamped else ""
        found.append(
            f"The initial charge relaxes in about {relaxation_time:.1e}, within the first step, so the order "
            f"of accuracy drops{damping}. Remove time.step to let steps adapt to that layer."
        )
    if case.physics.epsilon == 0 and relaxation_time < math.inf and not case.time.steady:
        found.append(
            "At epsilon = 0, charged initial data have no finite potential. They relax as in the limit of small "
            f"epsilon (computed at {problem.permittivity:.1e}); disregard the potential and the energy at t = 0."
        )
    return found
