"""Warnings about what a wall holds, or should have been said to hold."""

import math
from collections.abc import Iterator

from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions

_MOLAR = 1000.0  # mol/m^3
_FAR_FROM_EQUILIBRIUM = 2.0  # the ratio of the two directions' rates
_NOTABLE = 1e-6  # M: a solid that is less soluble than this at the scan's start hardly dissolves


def wall_species_warnings(problem: Problem) -> Iterator[str]:
    for name, adlayer in problem.on_walls.adlayers.items():
        is_taken = any(adlayer.free in one.losses for one in problem.walls[name].reactions.values())
        adsorbed = [adlayer.rows[species] for species in adlayer.given.adsorbates]
        if adlayer.given.sites and not is_taken and not problem.initial[adsorbed].any():
            yield (
                f"The sites of '{name}' are all free at the start, and no reaction takes one, so the wall stays bare. "
                "Give one of its species an `initial` amount, such as that of the sites."
            )
    for name, conditions in problem.walls.items():
        if problem.case.boundary[name].is_scanned:
            yield from _dissolving_from_the_start(problem, conditions)


def _dissolving_from_the_start(problem: Problem, conditions: WallConditions) -> Iterator[str]:
    """By Nernst's equation for the initial liquid, which has the potential of any reference."""
    case, name = problem.case, conditions.name
    wall = case.boundary[name]
    others = [one for one in problem.walls.values() if one.potential and one is not conditions]
    others *= case.physics.migration
    if any(one.reactions or one.current for one in others):
        return
    drop = conditions.mean_potential(0.0) - sum(one.mean_potential(0.0) / len(others) for one in others)
    levels = problem.mean(problem.initial) / (_MOLAR if case.physics.dimensional else 1.0)
    for label, given in wall.reactions.items():
        conversion = conditions.reactions[label]
        if not (conversion.electrons and conversion.is_reversible) or given.rate is not None:
            continue
        if any(row >= problem.species for row in conversion.losses):
            continue
        standard = ((given.standard_potential or 0.0) - wall.zero_charge_potential) / case.physics.thermal_voltage
        sides = conversion.left, conversion.right
        for solids, sign, (used, made) in zip(given.solids, (1, -1), (sides, sides[::-1]), strict=True):
            solids = [solid for solid in solids if solid not in case.species]
            if not (solids and made) or not all(levels[row] for row in used):
                continue
            saturated = sign * conversion.electrons * float(standard - drop)
            saturated += sum(order * math.log(levels[row]) for row, order in used.items())
            present = sum(order * math.log(max(levels[row], _NOTABLE)) for row, order in made.items())
            if saturated > present + math.log(_FAR_FROM_EQUILIBRIUM):
                yield (
                    f"The scan at '{name}' dissolves '{solids[0]}' from its very start, as if the electrode were made "
                    f'of it. If only what is plated can be stripped, add [boundary.{name}.species."{solids[0]}"] with '
                    "initial = 0: a deposit, which runs out. Otherwise start the scan where no current flows."
                )
