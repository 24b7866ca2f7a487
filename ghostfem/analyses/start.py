"""An earlier solution as the start of a run, on whatever grid it had."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.checks.charge import is_charged
from ghostfem.errors import CaseError
from ghostfem.physics.problem import Problem
from ghostfem.results.names import coverage_name
from ghostfem.results.solution import Solution


@dataclass(frozen=True, eq=False)
class Guess:
    """The fields at a problem's nodes, with each wall's bias and total charge, in the solver's units."""

    fields: Floats
    bias: Floats
    charges: Floats
    is_complete: bool = False  # whether the spare row is set
    fallback: "Guess | None" = None  # a safer one, if this one is extrapolated


def guess_from(solution: Solution, problem: Problem, t: float | None = None) -> Guess:
    """An electrode that the solution has too is biased to the potential that it had there.

    With a saved time `t`, the guess is for that time of the problem too. Else it is the last, for the problem's start.
    """
    fields = _fields_from(solution, problem, t)
    row = -1 if t is None else np.abs(solution.history["t"] - t).argmin()
    physics, last = problem.case.physics, {column: values[row] for column, values in solution.history.items()}
    bias, charges = np.zeros((2, len(problem.walls)))
    for name, conditions in problem.walls.items():
        if conditions.potential and f"voltage:{name}" in last:
            voltage = (
                last[f"voltage:{name}"]
                - (solution.case.boundary[name].resistance or 0) * last[f"circuit_current:{name}"]
            )
            voltage -= problem.case.boundary[name].zero_charge_potential
            bias[conditions.index] = voltage / physics.thermal_voltage - conditions.mean_potential(t or 0.0)
            charges[conditions.index] = last[f"charge:{name}"] / physics.faraday
    return Guess(fields, bias, charges)


def _fields_from(solution: Solution, problem: Problem, t: float | None) -> Floats:
    """The solution's fields at the problem's nodes, in the solver's units.

    A node outside its liquid takes the nearest value. A species that it lacks has the case's initial values.
    """
    if not isinstance(solution, Solution):
        raise CaseError(
            f"expected a Solution, not {type(solution).__name__}; open a folder with load_solution", "start"
        )
    case = problem.case
    if solution.mesh.dimension != case.domain.dimension:
        raise CaseError(
            f"is a solution in {solution.mesh.dimension}D, and the case is {case.domain.dimension}D", "start"
        )
    if solution.case.physics.dimensional != case.physics.dimensional:
        raise CaseError("one of the solution and the case has units, and the other has none", "start")
    if case.species and not case.species.keys() & solution.case.species.keys():
        raise CaseError("the solution has none of the case's species", "start")

    active, liquid = problem.cut.active, solution.at(t).in_liquid
    to_nodes = liquid.mesh.interpolation(problem.grid.points[active])[0]
    fields = np.vstack([problem.initial, np.zeros(problem.grid.size)])
    for species, name in enumerate(case.species):
        if name in solution.case.species:
            fields[species, active] = np.maximum(to_nodes @ liquid.field(name, t), 0) / problem.species_mass[species]
    fields[-1, active] = to_nodes @ liquid.field("potential", t) / case.physics.thermal_voltage
    if case.domain.dielectrics:
        solid = problem.field_geometry.cut.active & ~active
        to_solid = solution.mesh.interpolation(problem.grid.points[solid])[0]
        fields[-1, solid] = to_solid @ solution.field("potential", t) / case.physics.thermal_voltage
    _take_coverages(solution, problem, fields, t)
    if not np.isfinite(fields).all():
        raise CaseError("the solution's fields are not finite", "start")
    return fields


def _take_coverages(solution: Solution, problem: Problem, fields: Floats, t: float | None) -> None:
    """Each node takes the amount at the nearest point of the solution's wall, scaled to keep the mean."""
    for wall, adlayer in problem.on_walls.adlayers.items():
        for name in adlayer.given.species:
            column = f"coverage:{wall}:{name}"
            if column in solution.history:
                stored = solution.field(coverage_name(solution.case, wall, name), t)
                is_known = np.isfinite(stored)
                amounts = np.maximum(stored[is_known][adlayer.nearest(solution.at(t).points[is_known])], 0)
                mean = np.interp(np.inf if t is None else t, solution.history["t"], solution.history[column])
                factor = mean / (adlayer.mean(amounts) or 1)
                fields[adlayer.rows[name], adlayer.nodes] = factor * amounts
        adlayer.fill_free_sites(fields)


def with_amounts_of(solution: Solution, problem: Problem, densities: Floats) -> Floats:
    """The densities, scaled to the solution's amounts if it filled the same liquid. Interpolation loses them."""
    before, case = solution.case, problem.case
    is_same_liquid = all(
        getattr(before.domain, key) == getattr(case.domain, key) for key in ("box", "area", "symmetry", "shapes")
    )
    is_same_liquid = is_same_liquid and not before.moving_shapes
    if not is_same_liquid or before.thin_walls or case.thin_walls or problem.potential > problem.unknowns.species.stop:
        return densities
    scaled = densities.copy()
    for species, name in enumerate(case.species):
        amount = problem.species_mass[species] * problem.volumes @ densities[species]
        if name in before.species and amount > 0:
            scaled[species] *= max(solution.history[f"mass:{name}"][-1], 0) / amount
    # Each ion has its own factor, which must not charge a neutral liquid.
    return scaled if is_charged(problem, densities) or not is_charged(problem, scaled) else densities
