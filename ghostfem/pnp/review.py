"""Looks a problem over before it is solved: refuses what has no solution, and warns of what will be inexact."""

import math

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError
from ghostfem.geometry.resolution import resolution_warnings
from ghostfem.pnp.problem import Problem, WallConditions, weighted_sum
from ghostfem.pnp.slips import NOT_NEUTRAL, holds_all_ions, likely_slips, reservoir_charge

NOTABLE_CHARGE = 1e-6  # as a share of the ions' charge
_CELLS_A_LAYER = 2


def review(problem: Problem) -> list[str]:
    """The warnings about a problem's set-up. Raises CaseError if it has no solution."""
    _check_data(problem)
    found = resolution_warnings(problem.cut) + likely_slips(problem)
    if problem.case.time.steady:
        _check_steady_supply(problem)
        if problem.case.method.scheme != "positive":
            found.append('A steady state is always found with the "positive" scheme, so method.scheme is ignored.')
    for name, conditions in problem.walls.items():
        found += _layer_warning(problem, name, conditions)
    share = neutralised_share(problem, problem.initial, 0.0)
    if share > NOTABLE_CHARGE:
        found.append(
            f"The initial data carry a net charge ({100 * share:.3g}% of all charge), and no wall fixes the potential, "
            "so a uniform background neutralises it. To avoid that, balance the charges or give a wall a potential."
        )
    return found


def neutralised_share(problem: Problem, densities: Floats, t: float) -> float:
    """The background's charge over the total of all charges, signs ignored."""
    if not problem.floating.any():
        return 0.0
    background = np.abs(problem.background(densities, t)) @ problem.pockets.areas
    ions = np.abs(problem.valence) @ problem.mean(np.abs(densities)) * problem.pockets.areas.sum()
    return float(background / max(ions, background)) if background else 0.0


def is_charged(problem: Problem, densities: Floats) -> bool:
    """Whether initial densities hold a space charge, beyond the background and round-off."""
    left = problem.charge(densities, 0.0) - problem.pockets.spread(problem.background(densities, 0.0))
    return bool(np.abs(left).max() > 1e-13 * weighted_sum(np.abs(problem.valence), densities).max())


def debye_length(problem: Problem) -> float:
    """The shortest at the start, in the liquid or in a reservoir."""
    strengths = [float(weighted_sum(problem.valence**2, problem.initial).max())]
    for conditions in problem.walls.values():
        reservoir = (
            problem.valence[s] ** 2 * conditions.on_wall(g)(0.0).max() for s, g in conditions.reservoirs.items()
        )
        strengths.append(sum(reservoir))
    return math.sqrt(problem.case.physics.scaled_permittivity / max(strengths)) if max(strengths) else math.inf


def _check_data(problem: Problem) -> None:
    """Evaluating a value checks it, so most bad ones are refused before the run, and not in the middle of it."""
    values = [problem.fixed_charge, *problem.sources.values()]
    for c in problem.walls.values():
        values += map(
            c.on_wall, filter(None, [c.potential, c.surface_charge, *c.reservoirs.values(), *c.fluxes.values()])
        )
    for t in _sample_times(problem):
        for value in values:
            value(t)


def _check_steady_supply(problem: Problem) -> None:
    for s, name in enumerate(problem.case.species):
        loads = [c.wall.load(c.on_wall(c.fluxes[s])(0.0)) for c in problem.walls.values() if s in c.fluxes]
        loads += [problem.volumes * problem.sources[s](0.0)] if s in problem.sources else []
        if loads:
            net, gross = (problem.pockets.sum(np.sum(parts, axis=0)) for parts in (loads, np.abs(loads)))
            if (~problem.open[s] & (np.abs(net) > 1e-12 * gross)).any():
                raise CaseError(
                    f"there is no steady state: the sources and wall fluxes of '{name}' do not cancel on this grid, "
                    "and no reservoir takes up the rest. Give a wall its concentration, or give an end time",
                    "time.end",
                )


def _sample_times(problem: Problem) -> Floats:
    return np.linspace(0, problem.case.time.final, 24) if problem.case.depends_on_time else np.zeros(1)


def _layer_warning(problem: Problem, name: str, conditions: WallConditions) -> list[str]:
    debye = debye_length(problem)
    if debye == math.inf or not _has_layer(problem, conditions):
        return []
    if debye == 0:
        return [
            f"The conditions at '{name}' need a double layer, and there is none at epsilon = 0, so the potential "
            "and the current depend on the grid. Give epsilon a positive value, or hold all ions there, neutrally."
        ]
    # Gouy-Chapman: at a drop psi, the counter-ions lie within debye / cosh(z psi / 2) of the wall.
    z, times = np.abs(problem.valence).max(), _sample_times(problem)
    if conditions.surface_charge:
        largest = max(np.abs(conditions.on_wall(conditions.surface_charge)(t)).max() for t in times)
        sinh = z * largest * debye / (2 * problem.epsilon)
    else:
        drop = z * max(_voltage(problem, conditions, t) for t in times) if conditions.potential else 0
        sinh = math.sinh(min(drop / 2, 100))
        if conditions.stern_length:
            sinh = min(sinh, drop * debye / (2 * conditions.stern_length))
    thickness = debye / math.hypot(1, sinh)
    wall = conditions.wall
    spacing = np.abs(wall.normals * wall.segments.size).max()
    if spacing * _CELLS_A_LAYER <= thickness:
        return []
    cure = f"Set domain.grading.{name} = {thickness / 10:.1e}" if wall.is_side else "Use more cells"
    if conditions.potential is None and conditions.surface_charge is None:
        cure += ", or give this reservoir a potential, since its zero normal field is what makes the layer"
    m = " m" * problem.case.physics.dimensional
    return [
        f"The double layer at '{name}' is about {thickness:.2g}{m} thick, and cells there are {spacing:.2g}{m} wide, "
        f"so the layer and that wall's charge are not resolved. {cure}."
    ]


def _has_layer(problem: Problem, conditions: WallConditions) -> bool:
    if conditions.surface_charge:
        return not conditions.surface_charge.field.is_zero
    if conditions.potential and holds_all_ions(problem, conditions):
        return reservoir_charge(problem, conditions) > NOT_NEUTRAL
    return bool(conditions.potential) or holds_all_ions(problem, conditions)


def _voltage(problem: Problem, conditions: WallConditions, t: float) -> float:
    """An electrode's largest potential against the liquid, which follows the reservoirs, or else all electrodes."""
    electrodes = {c: c.on_wall(c.potential)(t) for c in problem.walls.values() if c.potential}
    anchors = [values for c, values in electrodes.items() if c.reservoirs] or list(electrodes.values())
    return float(np.abs(electrodes[conditions] - np.mean([values.mean() for values in anchors])).max())
