"""Solves one case on its own grid or on a chosen one, for a keeper of results."""

from ghostfem.accuracy import doubts_about, doubts_about_layers
from ghostfem.case.model import Case
from ghostfem.choosing.search import Keeper, Search
from ghostfem.choosing.verdict import Verdict
from ghostfem.simulation import Progress, Simulation, Start, grid_for


def judged_run(
    case: Case,
    keeper: Keeper,
    start: Start | None = None,
    resumed: tuple[Case, Progress] | None = None,
    *,
    second_grid: bool = True,
) -> Simulation:
    """The finished run, with what is known of its error. The keeper has its results.

    Args:
        resumed: Where an earlier run stopped, and its case, which has any chosen grid in full.
        second_grid: Whether a grid that is given with no tolerance is checked against another.
    """
    if case.domain.is_chosen:
        return Search(case, keeper, start).answer(resumed)
    simulation = Simulation(case, grid_for(case), start=start, resumed=resumed[1] if resumed else None)
    simulation.run.on_wait = keeper.wait
    if case.domain.tolerance or not second_grid:
        simulation.ignore_roughness()
    solution = keeper.finish(simulation, lambda: None)
    if case.domain.tolerance:
        key = "nodes" if case.domain.nodes else "cells"
        Verdict.of(simulation, solution()).enter(simulation, f"Remove domain.{key} to have a grid chosen for it.")
    else:
        simulation.run.doubts = doubts_about(simulation, solution) if second_grid else doubts_about_layers(simulation)
    return simulation
