"""Judges a finished run's accuracy by repeating it, step for step, on another grid.

In one dimension that grid is finer, and resolves the walls' double layers. In more it is coarser, which adds about a
quarter to the time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.analyses.spectrum import Spectrum
from ghostfem.arrays import Floats
from ghostfem.checks.charge import debye_length
from ghostfem.checks.differences import Comparison, Difference
from ghostfem.checks.layers import layer_warnings
from ghostfem.checks.review import has_layer
from ghostfem.checks.roughness import SMOOTH
from ghostfem.checks.thin_layers import thin_layer_warnings
from ghostfem.errors import CaseError, SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.regridding import coarser, finer
from ghostfem.results.solution import Solution
from ghostfem.simulation import Simulation


@dataclass(frozen=True)
class AccuracyOptions:
    """When to doubt a result.

    Attributes:
        notable_in_1d, notable: Errors above these are reported. The estimate from a coarser grid is the less sure.
        parts: Into how many the finer grid cuts each cell.
        cells_a_layer: How many of its first cells span the thinnest double layer.
        finest: They need be no thinner than this share of the Debye length.
        most_cells: A grid in one dimension with more cells than this is checked by a coarser one.
    """

    notable_in_1d: float = 0.022
    notable: float = 0.04
    parts: int = 3
    cells_a_layer: int = 30
    finest: float = 1e-4
    most_cells: int = 20_000
    most_named: int = 3


OPTIONS = AccuracyOptions()


def doubts_about(simulation: Simulation, solution: Callable[[], Solution]) -> list[str]:
    """Warnings about the quantities of a finished run that its grid gets wrong. `solution` is called if need be."""
    problem, sharpness = simulation.scheme.problem, simulation.scheme.tally.sharpness
    found = doubts_about_layers(simulation)
    if sharpness.roughness < SMOOTH and not simulation.spectrum:
        return found
    check = _Check(simulation, solution())
    errors = None
    if problem.grid.dimension == 1 and problem.grid.size <= OPTIONS.most_cells:
        errors = check.against_finer()
    return found + _describe(simulation, check.against_coarser() if errors is None else errors)


def doubts_about_layers(simulation: Simulation) -> list[str]:
    """Those that need no second grid."""
    problem, sharpness = simulation.scheme.problem, simulation.scheme.tally.sharpness
    return layer_warnings(problem, sharpness.layer_errors) + thin_layer_warnings(problem, sharpness.thin_layers)


class _Check:
    def __init__(self, simulation: Simulation, solution: Solution) -> None:
        self._simulation = simulation
        self._problem = simulation.scheme.problem
        self._solution = solution
        self._comparison = Comparison(self._problem, solution)

    def against_finer(self) -> list[Difference] | None:
        """The notable errors, or None if the finer grid gave no answer."""
        problem = self._problem
        walls = np.array(
            [
                place
                for conditions in problem.walls.values()
                if not conditions.is_thin
                for place in conditions.wall.points
            ]
        )
        places = walls.reshape(-1, problem.case.domain.dimension)[:, problem.grid.axes[0]]
        thinnest = self._simulation.scheme.tally.sharpness.thinnest_layer
        if not problem.stated_permittivity or not thinnest < problem.grid.span:
            places = places[:0]
        # A bare electrode's layer can be thinner than any grid. This is fine enough to show that.
        finest = min(OPTIONS.finest * debye_length(problem), problem.grid.spacing.min() / OPTIONS.cells_a_layer)
        wall_width = max(thinnest / OPTIONS.cells_a_layer, finest)
        differences = self._differences(finer(problem.grid, OPTIONS.parts, places, wall_width))
        if differences is None:
            return None
        # What the finer grid leaves of a second-order error.
        errors = [replace(found, share=found.share / (1 - OPTIONS.parts**-2)) for found in differences.values()]
        return [error for error in errors if error.share > OPTIONS.notable_in_1d]

    def against_coarser(self) -> list[Difference]:
        """The notable errors, by Richardson's rule. A third grid gives the order where that decides the matter."""
        coarse = coarser(self._problem.grid)
        once = self._differences(coarse) or {}
        doubted = [found for found in once.values() if found.share > OPTIONS.notable]
        twice = (self._differences(coarser(coarse)) if doubted else None) or {}
        errors = []
        for found in doubted:
            # With the error C h^p, the two differences are in the ratio 2^p + 1.
            ratio = twice[found.quantity].share / found.share if found.quantity in twice else 4.0
            errors.append(replace(found, share=found.share / np.clip(ratio - 2, 1.4, 3), may_be_more=ratio < 3))
        return [error for error in errors if error.share > OPTIONS.notable]

    def _differences(self, grid: Grid) -> dict[str, Difference] | None:
        """The largest difference of each quantity on another grid, or None if the case cannot be solved there."""
        solution, case = self._solution, self._problem.case
        times: Floats = solution.history["t"]
        found: list[Difference] = []
        rows = {}
        try:
            start = self._simulation.as_start() if case.time.steady else self._simulation.start
            other = Simulation(case, grid, start=start, control=self._simulation.run.control.following(times))
            other.run.on_wait = self._simulation.run.on_wait
            for step in other.run:
                other.run.on_wait()
                t = times[-1] if case.time.steady and step.row["t"] else step.row["t"]
                rows[t] = step.row
                if t > 0 and t in solution.times:
                    found += self._comparison.of_fields(t, other.scheme.output, other.frame().fields)
            if (ours := self._simulation.spectrum) and other.spectrum:
                found.append(_of_spectra(ours, other.spectrum))
        except (CaseError, SolveError):
            return None
        # Release 1 kept the rows of a steady run's path, and a resumed run still has them.
        matching = [rows.get(t, rows[times[-1]]) for t in times]
        history = {column: np.array([row[column] for row in matching]) for column in rows[0.0]}
        found += self._comparison.of_walls(history)
        return {one.quantity: one for one in sorted(found, key=lambda one: one.share) if math.isfinite(one.share)}


def _of_spectra(ours: Spectrum, other: Spectrum) -> Difference:
    frequencies = ours.telling
    shares = np.abs(ours.impedance(frequencies) / other.impedance(frequencies) - 1)
    return Difference("the impedance", shares.max(), frequencies[shares.argmax()])


def _describe(simulation: Simulation, errors: list[Difference]) -> list[str]:
    if not errors:
        return []
    problem = simulation.scheme.problem
    case = problem.case
    # What an instrument would measure comes first.
    errors = sorted(
        errors,
        key=lambda error: (not error.quantity.startswith(("charge:", "current:", "the impedance")), -error.share),
    )
    named = []
    for error in errors[: OPTIONS.most_named]:
        when = "" if case.time.steady else f" (at t = {error.t:.3g}{case.unit('s')})"
        if error.quantity == "the impedance":
            when = f" (at the frequency {error.t:.3g}{case.unit('Hz')})"
        size = f"roughly {error.share:.0%}"
        if error.may_be_more or error.share > 0.5:
            size = f"{min(error.share, 0.5):.0%} or more"
        named.append(f"{error.quantity} is off by {size}{when}")
    return [f"The grid is too coarse: {'; '.join(named)}. {_cure(simulation)}"]


def _cure(simulation: Simulation) -> str:
    problem = simulation.scheme.problem
    case = problem.case
    thinnest = simulation.scheme.tally.sharpness.thinnest_layer
    layered = [conditions for conditions in problem.walls.values() if has_layer(problem, conditions)]
    coarse = [conditions for conditions in layered if conditions.wall.cell_widths.max() > thinnest / 3]
    if not coarse or not problem.stated_permittivity:
        return "Use more cells, or put small ones where the fields change fastest by domain.grading or domain.refine."
    conditions = coarse[0]
    name = conditions.name
    if thinnest < OPTIONS.finest * debye_length(problem) < math.inf:
        return f"At this voltage the double layer at '{name}' is extremely thin. Give that wall a stern_length."
    cure = f"Use more cells, or domain.refine, to have cells of {thinnest / 10:.1e} there"
    if conditions.wall.is_side:
        side = conditions.wall.name
        cure = f"Set domain.grading.{side} = {thinnest / 10:.1e}, with enough cells that they grow by under 10% each"
    if not conditions.potential and not conditions.surface_charge:
        cure += "; or give this reservoir a potential, since its zero normal field is what makes the layer"
    return f"The double layer at '{name}' is about {thinnest:.2g}{case.unit('m')} thick. {cure}."
