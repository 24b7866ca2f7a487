"""Finds double layers that are too thin for the grid, from the solution.

A cell much wider than a layer still holds the layer's charge, so currents stay right. It does so at too small a
potential, though, and since a grid twice as coarse does the same, comparing grids cannot show that. Gouy and Chapman
give the potential that the charge really needs.
"""

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.case.laws import keys_against_thin_layer
from ghostfem.physics.gouy_chapman import DiffuseLayer, potential_where
from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions

_BEST_RESOLVED = 0.25  # of a wall's points
_NOTABLE_ERROR = 0.035
_FAINTEST_POTENTIAL = 1e-3  # thermal volts


def layer_errors(problem: Problem, fields: Floats, t: float) -> dict[str, list[float]]:
    """For each wall with a Stern layer or a fixed charge, the error of its layer's potential.

    For an electrode it is the mean. Of a charged insulator only the best-resolved part counts, and the probes next to
    it, since its layer needs resolving only where it matters.

    Returns:
        By the wall's name: the error as a share of the range of all potentials, and in thermal volts.
    """
    errors, ranks = {}, problem.ranks
    for name, conditions in problem.walls.items():
        if (
            conditions.is_thin
            or conditions.has_no_layer
            or conditions.has_free_potential
            or name in problem.case.charged_by_species
            or any(keys_against_thin_layer(problem.case, name))  # Gouy and Chapman's layer is then no yardstick
            or not (conditions.stern_length or conditions.surface_charge)
        ):
            continue
        charge = _charge_density(problem, conditions, fields[-1], t)
        missing = np.abs(_missing_potential(problem, conditions, fields[:-1], charge, t))
        if not problem.ranks.any(missing.any()):
            continue
        if conditions.stern_length:
            error = conditions.wall.average(missing)
        else:
            best = ranks.quantile(missing[np.abs(charge) >= ranks.highest(np.abs(charge)) / 2], _BEST_RESOLVED)
            error = max(best, ranks.highest(missing[_beside_probes(problem, conditions)]))
        errors[name] = [error / max(_voltage_range(problem, fields[-1], t) + error, _FAINTEST_POTENTIAL), error]
    return errors


def _voltage_range(problem: Problem, potential: Floats, t: float) -> float:
    """From the lowest potential of the liquid and the electrodes to the highest."""
    walls = problem.walls.values()
    voltages = [conditions.on_wall(conditions.potential)(t) for conditions in walls if conditions.potential]
    potentials = np.concatenate([potential[problem.cut.liquid], *voltages])
    return problem.ranks.highest(potentials) - problem.ranks.lowest(potentials)


def layer_warnings(problem: Problem, errors: dict[str, list[float]]) -> list[str]:
    """From the worst `layer_errors` of a run."""
    case = problem.case
    found = []
    for name, (share, error) in errors.items():
        if share > _NOTABLE_ERROR:
            conditions = problem.walls[name]
            doubted = f"charge:{name} is off by roughly {share:.0%}"
            if conditions.surface_charge:
                volts = error * case.physics.thermal_voltage
                doubted = f"the potential on that wall is off by roughly {volts:.2g}{case.unit('V')}"
            cure = f"Set domain.grading.{conditions.wall.name}" if conditions.wall.is_side else "Use domain.refine"
            found.append(
                f"The double layer at '{name}' is thinner than the cells there, so {doubted}. {cure} to make "
                "those cells a fifth of the Debye length or less."
            )
    return found


def _charge_density(problem: Problem, conditions: WallConditions, potential: Floats, t: float) -> Floats:
    """At the wall's points."""
    if conditions.surface_charge:
        return conditions.on_wall(conditions.surface_charge)(t)
    assert conditions.potential
    wall = conditions.wall
    drop = conditions.on_wall(conditions.potential)(t) - wall.values @ potential[wall.nodes]
    return conditions.capacitances * drop


def _missing_potential(
    problem: Problem, conditions: WallConditions, densities: Floats, charge: Floats, t: float
) -> Floats:
    """At the wall's points: the zeta potential that the charge needs, less the one that the grid gives it."""
    wall, valence = conditions.wall, problem.valence
    at_wall = np.maximum(wall.values @ densities[:, wall.nodes].T, 0).T
    is_coarse = wall.cell_widths**2 * (valence**2 @ at_wall) > problem.permittivity
    missing = np.zeros(len(charge))
    if not is_coarse.any() or not valence.min() < 0 < valence.max() or problem.potential > problem.species:
        return missing
    at_wall, charge = at_wall[:, is_coarse], charge[is_coarse]
    fixed = (wall.values @ problem.fixed_charge(t)[wall.nodes])[is_coarse]

    def outside(zeta: Floats) -> Floats:
        return at_wall * np.exp(valence[:, None] * zeta[..., None, :])

    # The liquid outside is neutral, and in equilibrium with that at the wall.
    given = potential_where(lambda zeta: valence @ outside(zeta) + fixed, valence, len(charge), rounds=8)
    needed = DiffuseLayer(problem.permittivity, valence, outside(given) + 1e-300).zeta_where(0, 1, charge)
    # A coarse cell can only make the potential too small.
    missing[is_coarse] = np.where(np.abs(needed) > np.abs(given), needed - given, 0)
    return missing


def _beside_probes(problem: Problem, conditions: WallConditions) -> Ints:
    """The wall's points whose cells hold a probe."""
    facets = conditions.wall.facets
    probes = problem.probes[problem.has_probe][:, list(problem.grid.axes)]
    is_beside = np.zeros(len(facets), bool)
    for probe in probes:
        cell = [np.searchsorted(lines[1:-1], place) for lines, place in zip(problem.grid.lines, probe, strict=True)]
        is_beside |= (facets.index == cell).all(axis=1)
    return np.flatnonzero(np.repeat(is_beside, len(conditions.wall.points) // (len(facets) or 1)))
