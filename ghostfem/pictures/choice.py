"""Which pictures suit a solution."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ghostfem.case.flow import is_flow_alone
from ghostfem.pictures import (
    close_up,
    coverages,
    curves,
    fields,
    flow,
    grid,
    history,
    measurements,
    modulus,
    sweeps,
    walls,
)
from ghostfem.pictures.places import at_one_time, live_axes, refinements
from ghostfem.results.solution import Solution
from ghostfem.results.sweeps import SweepSolution

Drawings = dict[str, Callable[[], Figure]]


def drawings_of(solution: Solution) -> Drawings:
    """By name, the means to draw each picture. The most telling comes first. A sweep shows its last point's fields."""
    runs = sweeps.some_runs(solution) if isinstance(solution, SweepSolution) else [("", solution)]
    last = runs[-1][1]
    drawings: Drawings = {}
    if last.modulus is not None:
        drawings["modulus"] = partial(modulus.moduli, runs)
    elif last.impedance is not None:
        drawings["impedance"] = partial(measurements.spectra, runs)
    if all(measurements.recorded_wall(run) for _, run in runs) and len(last.history["t"]) > 2:
        drawings["voltammogram"] = partial(measurements.voltammogram, runs)
    if isinstance(solution, SweepSolution):
        drawings["sweep"] = partial(sweeps.swept_curve, solution)
    if any(wall.species for wall in last.case.boundary.values()):
        drawings["coverage"] = partial(coverages.coverages, last.in_liquid)
    if last.case.physics.viscosity:
        drawings["flow"] = partial(flow.flow, last.in_liquid)
    return drawings | _of_fields(last)


def _of_fields(stored: Solution) -> Drawings:
    solution = stored.in_liquid
    drawings: Drawings = {
        "fields": partial(fields.snapshot, stored),
        "profiles": partial(curves.profiles, solution),
        "history": partial(history.history, solution),
        "grid": partial(grid.grid_of, solution),
    }
    if solution.case.moving_shapes:
        solution = at_one_time(solution, None)
    if is_flow_alone(solution.case):
        return {name: drawings[name] for name in ("fields", "history", "grid")}
    if not (solution.case.species or solution.case.physics.migration):  # all that happens is on the walls
        return {"history": drawings["history"]}
    if solution.case.domain.shapes and len(live_axes(solution)) == 3:
        drawings["walls"] = partial(walls.walls, solution)
    if refinements(solution.case.domain):
        drawings["close-up"] = partial(close_up.close_up, solution)
    return drawings
