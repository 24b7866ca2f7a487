"""What a run's summary says of its error: the estimate, its parts, and warnings with their remedies."""

import math

from ghostfem.adaptivity import estimate as estimates
from ghostfem.adaptivity.estimate import Error, Estimate
from ghostfem.adaptivity.scales import THE_IMPEDANCE, THE_MODULUS
from ghostfem.case.judged import judges_only_currents
from ghostfem.checks.charge import debye_length
from ghostfem.checks.layers import layer_warnings
from ghostfem.checks.review import has_layer
from ghostfem.checks.thin_layers import NOTABLE_ERROR, thin_layer_warnings
from ghostfem.geometry.regridding import coarser
from ghostfem.geometry.slab import FEWEST_LAYERS
from ghostfem.simulation import Simulation

_HOPELESS = 1.0  # JSON has no infinity, and an error beyond this says no more than this does
_LEAST = 1e-9  # where a grid is exact, what the solver leaves remains
_MOST_NAMED = 3


def warnings_about_layers(simulation: Simulation, of_grid: float = 0.0) -> list[str]:
    """Those that need no second grid. The grid's error, if it is known, takes up a part of the tolerance."""
    problem, resolution = simulation.problem, simulation.scheme.statistics.sharpness
    tolerance = problem.case.domain.tolerance or NOTABLE_ERROR
    notable = max(tolerance - of_grid, 2 / 3 * tolerance)
    thin = thin_layer_warnings(problem, resolution.thin_layers, notable)
    unresolved = resolution.layer_errors
    if problem.case.domain.tolerance and judges_only_currents(problem.case):  # an insulator's potential is not asked
        unresolved = {name: errors for name, errors in unresolved.items() if problem.walls[name].potential}
    return layer_warnings(problem, unresolved) + thin


def enter_estimate(simulation: Simulation, estimate: Estimate, remedy: str) -> None:
    """For a run with a tolerance. `remedy` ends the warning, if that is not met."""
    run = simulation.run
    largest: dict[str, float] = {}
    last: dict[str, float] = {}
    for error in estimate.errors:
        of_model = estimate.of_model if error.of.name == THE_IMPEDANCE else estimate.of_model_without_spectrum
        kind, share = error.of.kind, min(max(error.share, estimate.of_layers, _LEAST) + of_model, _HOPELESS)
        largest[kind] = max(largest.get(kind, 0.0), float(share * error.of.size))
        last[kind] = max(last.get(kind, 0.0), float(share * error.of.last_size))
    total = float(min(max(estimate.of_grid, _LEAST) + estimate.of_model, _HOPELESS))
    run.entries |= {"error_estimate": total, "errors": largest, "errors_at_end": last}
    run.later_warnings = warnings_about_layers(simulation, estimate.of_grid)
    if estimate.of_grid > estimate.allowed:
        worst = estimate.judged[0].of.name if estimate.judged else "the charge"
        size = f"about {100 * total:.2g}%" if total < _HOPELESS else "100% or more"
        if math.isinf(estimate.of_grid):
            size = "unknown, since a coarser grid gave no answer"
        run.later_warnings.append(
            f"The tolerance of {100 * estimate.tolerance:.2g}% is not met: the error is {size}, and is largest for "
            f"{worst}. {remedy}"
        )


def warnings_about_the_grid(simulation: Simulation, estimate: Estimate) -> list[str]:
    """For a grid that is given with no tolerance. The worst of each kind is named, and what is measured comes first."""
    worst = {error.of.kind: error for error in estimate.judged[::-1] if estimate.tolerance < error.share < math.inf}
    is_measured = ("charge", "current", "impedance", "modulus")
    errors = sorted(worst.values(), key=lambda error: (error.of.kind not in is_measured, -error.share))
    named = "; ".join(_described(simulation, error) for error in errors[:_MOST_NAMED])
    grid = simulation.problem.grid
    if grid.ranks.count > 1 and (most := coarser(grid).cell_shape[0] // FEWEST_LAYERS) < grid.ranks.count:
        return [f"The grid was not checked, since a coarser one has too few layers along z. Use at most {most} ranks."]
    return [f"The grid is too coarse: {named}. {_remedy(simulation)}"] if errors else []


def _described(simulation: Simulation, error: Error) -> str:
    case = simulation.run.case
    when = "" if case.time.steady else f" (at t = {error.place:.3g}{case.unit('s')})"
    if error.of.name in (THE_IMPEDANCE, THE_MODULUS):
        when = f" (at the frequency {error.place:.3g}{case.unit('Hz')})"
    is_a_bound = error.may_be_more or error.share > 0.5
    size = f"{min(error.share, 0.5):.0%} or more" if is_a_bound else f"roughly {error.share:.0%}"
    return f"{error.of.name} is off by {size}{when}"


def _remedy(simulation: Simulation) -> str:
    problem, case = simulation.problem, simulation.run.case
    thinnest = simulation.scheme.statistics.sharpness.thinnest_layer
    layered = [conditions for conditions in problem.walls.values() if has_layer(problem, conditions)]
    coarse = [conditions for conditions in layered if problem.ranks.highest(conditions.wall.cell_widths) > thinnest / 3]
    if not coarse or not problem.stated_permittivity:
        return "Use more cells, or put small ones where the fields change fastest by domain.grading or domain.refine."
    conditions = coarse[0]
    name = conditions.name
    if thinnest < estimates.OPTIONS.finest * debye_length(problem) < math.inf:
        return f"At this voltage the double layer at '{name}' is extremely thin. Give that wall a stern_length."
    cure = f"Use more cells, or domain.refine, to have cells of {thinnest / 10:.1e} there"
    if conditions.wall.is_side:
        side = conditions.wall.name
        cure = f"Set domain.grading.{side} = {thinnest / 10:.1e}, with enough cells that they grow by under 10% each"
    if not (conditions.potential or conditions.surface_charge or name in case.charged_by_species):
        cure += "; or give this reservoir a potential, since its zero normal field is what makes the layer"
    return f"The double layer at '{name}' is about {thinnest:.2g}{case.unit('m')} thick. {cure}."
