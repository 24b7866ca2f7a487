"""Warnings about data that are likely a mistake: a wrong unit, a missing ion, a feature that the grid misses."""

import re

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import ions
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.case.values import Tabulated
from ghostfem.case.waveforms import Waveform
from ghostfem.checks.charge import debye_length
from ghostfem.geometry.grid import shape_functions
from ghostfem.geometry.symmetry import measure
from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions

NOT_NEUTRAL = 0.01  # as a share of all charge
_HUGE_POTENTIAL = 100  # thermal volts
_POLAR = 30  # relative permittivity
_FROZEN = 150  # K
_OTHER_TEMPERATURE = 6  # K
_FAST = 5e-7  # m^2/s
_HUGE_VOLTAGE = 20  # V, at an electrode with reactions
_HUGE_CAPACITANCE = 5  # F/m^2
# A waveform is noisy if so many of its turns are smaller than this share of its range.
_NOISY_TURNS, _NOISE = 50, 3e-3
_BADLY_SAMPLED = 0.05
_MOST_SAMPLES = 200_000
_MOST_SAMPLES_A_CELL = 64
# Steps of a lattice that is even along every axis.
_LATTICE = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1])


def input_warnings(problem: Problem) -> list[str]:
    case = problem.case
    found = _unit_slips(case) + _electrode_slips(case) if case.physics.temperature else []
    found += _noisy_waveforms(case)
    for name, conditions in problem.walls.items():
        share = reservoir_charge(problem, conditions)
        if share > NOT_NEUTRAL and _wants_neutrality(problem) and not _cuts_through_a_layer(problem, conditions):
            found.append(
                f"The reservoir at '{name}' is not neutral (its net charge is {share:.0%} of all charge), so a double "
                "layer forms there. Check its concentrations against the valences."
            )
    return found + _charged_start(problem) + _missed_features(problem)


def _cuts_through_a_layer(problem: Problem, conditions: WallConditions) -> bool:
    """Whether a reservoir's ions follow its varying potential by Boltzmann's law, as across a long channel."""
    if not conditions.potential:
        return False
    potential = conditions.on_wall(conditions.potential)(0.0)
    levels = [(problem.valence[ion], conditions.on_wall(level)(0.0)) for ion, level in conditions.reservoirs.items()]
    spreads = [np.ptp(np.log(level + 1e-300) + valence * potential) for valence, level in levels if valence]
    return bool(max(spreads) < 0.1 * np.ptp(potential))


def _wants_neutrality(problem: Problem) -> bool:
    """Whether there are charges of both signs, in a box that is wider than the Debye length."""
    signs = np.r_[problem.valence, problem.fixed_charge(0.0)]
    return problem.ranks.lowest(signs) < 0 < problem.ranks.highest(signs) and debye_length(problem) < problem.grid.span


def holds_all_ions(problem: Problem, conditions: WallConditions) -> bool:
    charged = set(np.flatnonzero(problem.valence))
    return bool(charged) and conditions.reservoirs.keys() >= charged


def reservoir_charge(problem: Problem, conditions: WallConditions) -> float:
    """The net charge over all charge in a reservoir of all the ions, where that is largest; 0 for any other wall."""
    if not holds_all_ions(problem, conditions):
        return 0.0
    charges = [problem.valence[s] * conditions.on_wall(level)(0.0) for s, level in conditions.reservoirs.items()]
    wall = conditions.wall
    charges.append(wall.values @ problem.fixed_charge(0.0)[wall.nodes])
    net = np.abs(np.sum(charges, axis=0))
    gross = np.abs(charges).sum(axis=0)
    return problem.ranks.highest(net / (gross + 1e-300))


def _unit_slips(case: Case) -> list[str]:
    physics = case.physics
    found = []
    # Semiconductors and gases may be cold, and their carriers fast.
    permittivity = case.permittivity / physics.scaled(1.0)
    is_polar_liquid = permittivity > _POLAR
    if is_polar_liquid and (physics.temperature or 0) < _FROZEN:
        found.append(f'The temperature is {physics.temperature:g} K. For degrees Celsius, write "25 °C".')
    if permittivity < 1 - 1e-12:
        found.append("The relative permittivity is below that of a vacuum. It has no unit; water's is about 78.")
    diffusivities = {name: case.typical(f"species.{name}.diffusivity") for name in case.species}
    are_all_fast = all(diffusivity > _FAST for diffusivity in diffusivities.values())
    for name, diffusivity in diffusivities.items():
        is_ion = re.fullmatch(r"[A-Z].*[+-]", name)
        if is_polar_liquid and diffusivity > _FAST and (are_all_fast or is_ion):
            found.append(
                f"The diffusivity of '{name}' is {diffusivity:g} m^2/s, and an ion's in water is about 1e-9. "
                'For another unit, write it, as in "1.3e-5 cm^2/s".'
            )
    tabulated = [name for name, species in case.species.items() if isinstance(species.diffusivity, Tabulated)]
    if tabulated and abs((physics.temperature or 0) - ions.TEMPERATURE) > _OTHER_TEMPERATURE:
        found.append(
            f"The diffusivity of '{tabulated[0]}' comes from a table for 25 °C, and changes by about 2% a degree. "
            f"Give each species its own for {physics.temperature:g} K."
        )
    if any(species.mass != 1 for species in case.species.values()):
        found.append(
            "A species' mass divides its charge, which is right only if its concentration is a mass density. "
            "For concentrations in mol/m^3, remove it."
        )
    return found


def _electrode_slips(case: Case) -> list[str]:
    found = []
    for name, wall in case.boundary.items():
        stated = wall.potential.corners.values if isinstance(wall.potential, Waveform) else wall.potential
        if wall.reactions and isinstance(stated, float | np.ndarray) and np.abs(stated).max() > _HUGE_VOLTAGE:
            found.append(
                f"The potential at '{name}' reaches {np.abs(stated).max():g} V. For millivolts, write the unit, as in "
                '"300 mV".'
            )
        if (wall.stern_capacitance or 0) > _HUGE_CAPACITANCE:
            found.append(
                f"The Stern capacitance at '{name}' is {wall.stern_capacitance:g} F/m^2, and a metal's in water is "
                'about 0.2. For another unit, write it, as in "20 uF/cm^2".'
            )
    return found


def _noisy_waveforms(case: Case) -> list[str]:
    found = []
    for name, wall in case.boundary.items():
        if wall.waveform and wall.waveform.file:
            found += [f"In the file of the waveform at '{name}': {text}" for text in wall.waveform.corners.warnings]
            values = wall.waveform.corners.values
            changes = np.diff(values)
            is_small_turn = (changes[1:] * changes[:-1] < 0) & (np.abs(changes[1:]) < _NOISE * np.ptp(values))
            if is_small_turn.sum() > _NOISY_TURNS:
                found.append(
                    f"The waveform at '{name}' turns {is_small_turn.sum():,} times by a very little, as a measured "
                    "signal does. The run follows that noise, which is slow and puts spikes on the current. Name the "
                    "applied signal in `columns`, or give the vertices and the scan rate."
                )
    return found


def _charged_start(problem: Problem) -> list[str]:
    """Beside an electrode no background steps in, so a net charge makes a potential of charge L^2 / 8 eps."""
    pockets = problem.pockets
    if (problem.case.time.steady or problem.case.time.starts_steady) and problem.open[problem.valence != 0].all():
        return []  # the start is forgotten
    net = np.abs(pockets.sum(problem.volumes * problem.charge(problem.initial, 0.0))) * ~problem.floating
    mobile = np.abs(problem.valence) @ pockets.sum(problem.volumes * problem.initial)
    gross = mobile + pockets.sum(problem.volumes * np.abs(problem.fixed_charge(0.0)))
    is_huge = net / pockets.volumes * problem.grid.span**2 / 8 > _HUGE_POTENTIAL * problem.permittivity
    if not (is_huge & (net > NOT_NEUTRAL * gross)).any():
        return []
    share = (net[is_huge] / gross[is_huge]).max()
    return [
        f"The initial data are not neutral (the net charge is {share:.0%} of all charge), so the run starts with a "
        "huge potential that drives ions out of the bulk. Check the concentrations against the valences, and add the "
        "counter-ions of any fixed charge to `initial`."
    ]


def _missed_features(problem: Problem) -> list[str]:
    """Fields are taken at the nodes. Ions soon spread, so only their amount matters; a fixed charge keeps its shape."""
    case = problem.case
    sampled = {"physics.fixed_charge": problem.fixed_charge(0.0)}
    for species, name in enumerate(case.species):
        mass = problem.species_mass[species]
        sampled[f"species.{name}.initial"] = mass * problem.initial[species]
        if species in problem.sources:
            sampled[f"species.{name}.source"] = mass * problem.sources[species](0.0)
    found = []
    for key, nodal in sampled.items():
        field = case.field(key)
        if isinstance(field.value, float) or field.state:
            continue
        stated, seen = _between_nodes(problem, field, nodal)
        misses = np.abs(stated - seen) if key == "physics.fixed_charge" else stated - seen
        error, *amounts = problem.ranks.sum(np.array([misses.sum(), np.abs(stated).sum(), np.abs(seen).sum()]))
        share = abs(error) / (max(amounts) or 1)
        if share > _BADLY_SAMPLED:
            found.append(f"{key} varies too sharply for the grid, which gets {share:.0%} of it wrong. Use more cells.")
    return found


def _between_nodes(problem: Problem, field: Field, nodal: Floats) -> tuple[Floats, Floats]:
    """Terms of a quadrature over the whole cells, for the field as stated and as the nodes interpolate it."""
    grid = problem.grid
    cells = grid.cells(problem.cut.whole)
    count = int(np.clip(_MOST_SAMPLES // max(problem.ranks.sum(len(cells)), 1), 1, _MOST_SAMPLES_A_CELL))
    order = np.arange(count)[:, None]
    local = np.hstack([(order + 0.5) / count, (0.5 + _LATTICE * order) % 1])[:, : grid.dimension]
    seen = nodal[cells.nodes] @ shape_functions(local).T
    points = cells.place(local[None])
    stated = field.unchecked(points)
    volumes = cells.size.prod(axis=1, keepdims=True) * measure(grid, points[..., 0])
    return volumes * np.where(np.isfinite(stated), stated, seen), volumes * seen
