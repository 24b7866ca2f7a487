"""The error of a finished run, by Richardson's rule from repeats on other grids.

If the error is C h^p, the differences between grids of the widths h, 2h and 4h are in the ratio r = 2^p, and the
error on the first is their first difference over r - 1.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ghostfem.adaptivity.quantities import Quantity
from ghostfem.adaptivity.scales import quantities_of
from ghostfem.analyses.diffusion import is_pure_diffusion
from ghostfem.arrays import Numbers
from ghostfem.checks.charge import debye_length
from ghostfem.checks.review import thin_places
from ghostfem.checks.thin_layers import ModelError
from ghostfem.errors import CaseError, SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.regridding import coarser, finer
from ghostfem.results.solution import Solution
from ghostfem.simulation import Simulation
from ghostfem.system.equations import Equations


@dataclass(frozen=True)
class EstimateOptions:
    """The settings of the estimate.

    Attributes:
        safety: The factor on Richardson's value, since cut cells converge a little erratically.
        slowest, fastest: Bounds on the ratio r.
        unseen_in_1d, unseen, unseen_for_steps: The ratio that is taken where there is no third run to show it.
        steps_alone, by_luck: Two runs in time may agree by chance. So an error below this times `time.tolerance` is
            raised towards that, by up to this factor.
        sound: A larger error than this need not fall at any order.
        notable_in_1d, notable: What a grid that is given with no tolerance may be off by, without a warning. The
            estimate from a finer grid, which only one dimension can afford, is the surer.
        parts: Into how many that finer grid cuts each cell, if it has no more than `most_cells`.
        cells_a_layer: How many of its first cells span the thinnest double layer.
        finest: They need be no thinner than this share of the Debye length.
    """

    safety: float = 1.25
    slowest: float = 1.5
    fastest: float = 4.0
    unseen_in_1d: float = 3.0
    unseen: float = 2.4
    unseen_for_steps: float = 3.5
    steps_alone: float = 1.0
    by_luck: float = 1.6
    sound: float = 0.1
    notable_in_1d: float = 0.022
    notable: float = 0.05
    parts: int = 3
    most_cells: int = 20_000
    cells_a_layer: int = 30
    finest: float = 1e-4


OPTIONS = EstimateOptions()


@dataclass(frozen=True, eq=False)
class Error:
    """That of one quantity, as a `share` of its scale.

    Attributes:
        place: The time or the frequency at which it is worst.
        of_steps: The part of it that the steps make, if that is known.
    """

    of: Quantity
    share: float
    place: float = 0.0
    may_be_more: bool = False
    of_steps: float = 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors of a finished run.

    Attributes:
        errors: Those of the grid and the steps together. They are infinite if no other grid gave an answer.
        of_layers: That of an electrode's layer which its cells do not resolve. A coarser grid cannot show it.
        of_model: That of taking double layers to be thin.
        of_model_without_spectrum: The same for all results but the impedance.
    """

    tolerance: float
    errors: list[Error]
    of_layers: float
    of_model: float
    of_model_without_spectrum: float

    @staticmethod
    def of(simulation: Simulation, errors: list[Error], tolerance: float) -> "Estimate":
        resolution, walls = simulation.scheme.statistics.sharpness, simulation.problem.walls
        at_electrodes = [share for name, (share, _) in resolution.layer_errors.items() if walls[name].potential]
        thin = [ModelError.stored(numbers) for numbers in resolution.thin_layers.values()]
        of_model = max((error.worst for error in thin), default=0.0)
        without_spectrum = max((error.without_spectrum for error in thin), default=0.0)
        return Estimate(tolerance, errors, max(at_electrodes, default=0.0), of_model, without_spectrum)

    @property
    def judged(self) -> list[Error]:
        """The worst first."""
        return sorted((error for error in self.errors if error.of.is_judged), key=lambda error: -error.share)

    @property
    def of_grid(self) -> float:
        """With the steps', of the results that are judged."""
        return max([self.of_layers, *(error.share for error in self.judged)])

    @property
    def of_steps(self) -> float:
        return max((error.of_steps for error in self.judged), default=0.0)

    @property
    def of_cells(self) -> float:
        return max([self.of_layers, *(error.share - error.of_steps for error in self.judged)])

    @property
    def allowed(self) -> float:
        """What the thin layers leave of the tolerance. Cells that are far better than the model would be wasted."""
        return max(self.tolerance - self.of_model, self.of_model / 2)

    @property
    def shares(self) -> dict[str, float]:
        """By the quantity's name."""
        return {error.of.name: error.share for error in sorted(self.errors, key=lambda error: error.share)}

    def at_least(self, shares: Mapping[str, float], factor: float) -> "Estimate":
        """With each error at least another run's times a factor. Cut cells can make three grids agree by luck."""
        least = {name: factor * share for name, share in shares.items() if share < OPTIONS.sound}
        return replace(self, errors=[replace(e, share=max(e.share, least.get(e.of.name, 0))) for e in self.errors])


def estimate_error(simulation: Simulation, solution: Solution) -> Estimate:
    """On a grid that is given with no tolerance, it is that of the cells alone."""
    case, grid = solution.case, simulation.problem.grid
    solution = _with_spectrum(simulation, simulation.sketched(solution))
    quantities = quantities_of(simulation, solution)
    is_given = not case.domain.tolerance
    if is_given and grid.dimension == 1 and grid.size <= OPTIONS.most_cells:
        for other in _repeats(simulation, solution, [_finer_grid(simulation)]):
            errors = [_against_finer(quantity, solution, other) for quantity in quantities]
            return Estimate.of(simulation, errors, OPTIONS.notable_in_1d)

    unknown = [Error(quantity, math.inf) for quantity in quantities]
    estimate = Estimate.of(simulation, unknown, case.domain.tolerance or OPTIONS.notable)
    if not quantities:
        return estimate
    unseen = OPTIONS.unseen_in_1d if grid.dimension == 1 else OPTIONS.unseen
    coarse, rough = coarser(grid), None
    if not (is_given or case.time.steady):
        # One number may agree with the next run's by chance, but hardly a whole history. So one repeat may do.
        least = OPTIONS.steps_alone * case.time.tolerance * case.time.adaptive
        for rough in _repeats(simulation, solution, [coarse], longer=2):
            errors = [richardson(one, [one.difference(solution, rough)], unseen) for one in quantities]
            estimate = replace(
                estimate,
                errors=[
                    replace(error, share=max(error.share, min(least, OPTIONS.by_luck * error.share)))
                    for error in errors
                ],
            )
        if estimate.of_grid <= estimate.allowed:
            return estimate

    runs = [solution]
    for other in _repeats(simulation, solution, [coarse, coarser(coarse)]):
        runs.append(other)
        errors = [richardson(one, [one.difference(*pair) for pair in pairwise(runs)], unseen) for one in quantities]
        if rough:
            errors = [_with_steps(error, runs[1], rough) for error in errors]
        estimate = replace(estimate, errors=errors)
        if not case.time.steady and estimate.of_grid <= estimate.allowed:
            break
    return estimate


def _with_steps(error: Error, coarse: Solution, rough: Solution) -> Error:
    """The two runs have one grid, and the second has the longer steps."""
    of_steps = richardson(error.of, [error.of.difference(coarse, rough)], OPTIONS.unseen_for_steps).share
    return replace(error, share=error.share + of_steps, of_steps=of_steps)


def richardson(quantity: Quantity, differences: Sequence[Numbers], unseen: float) -> Error:
    """From the difference between the first two grids, and perhaps that between the next two."""
    first = differences[0]
    worst = np.abs(first).argmax()
    once, place = float(abs(first[worst])), float(quantity.places[worst])
    if len(differences) == 1:
        return Error(quantity, OPTIONS.safety * once / (unseen - 1), place)
    second = differences[1]
    twice = float(np.abs(second).max())
    # Differences that change sign show no order, and count as first.
    ratio = twice / once if (first[worst] * np.conj(second[worst])).real > 0 else 2.0
    by_chance = math.sqrt(once * twice) / 6  # if the two finest grids agree by luck
    share = max(once / (min(max(ratio, OPTIONS.slowest), OPTIONS.fastest) - 1), by_chance)
    return Error(quantity, OPTIONS.safety * share, place, may_be_more=ratio < OPTIONS.slowest)


def _against_finer(quantity: Quantity, solution: Solution, other: Solution) -> Error:
    difference = np.abs(quantity.difference(solution, other))
    left = OPTIONS.parts**-2  # what the finer grid leaves of a second-order error
    return Error(quantity, float(difference.max()) / (1 - left), float(quantity.places[difference.argmax()]))


def _finer_grid(simulation: Simulation) -> Grid:
    """In one dimension. It is also graded into each wall's double layer."""
    problem = simulation.problem
    grid, thinnest = problem.grid, simulation.scheme.statistics.sharpness.thinnest_layer
    walls = [conditions.wall for conditions in problem.walls.values() if not conditions.is_thin]
    has_layers = problem.stated_permittivity and thinnest < grid.span
    places = np.array([point[grid.axes[0]] for wall in walls for point in wall.points if has_layers])
    # A bare electrode's layer can be thinner than any grid. This is fine enough to show that.
    finest = min(OPTIONS.finest * debye_length(problem), grid.spacing.min() / OPTIONS.cells_a_layer)
    return finer(grid, OPTIONS.parts, places, max(thinnest / OPTIONS.cells_a_layer, finest))


def _repeats(simulation: Simulation, solution: Solution, grids: list[Grid], longer: float = 1) -> Iterator[Solution]:
    """The run on each grid in turn, with steps that are so many times `longer`, as long as there is an answer."""
    run, other, own = simulation.run, simulation, simulation.problem.grid
    control = run.control if run.case.time.steady else run.control.coarser(longer, solution.times.tolist())
    for grid in grids:
        start = other.as_start() if run.case.time.steady else simulation.start
        if run.case.time.steady and (own.ranks.count > 1 or is_pure_diffusion(Equations.of(simulation.problem))):
            start = None  # the slabs of two grids do not match, and a linear problem needs no guess
        try:
            other = Simulation(run.case, own.part_of(grid), start=start, control=control, is_repeat=True)
            if grid is not grids[0] and thin_places(other.problem) and not thin_places(simulation.problem):
                return  # it has lost a thin wall or a narrow gap, and so shows nothing of the order
            other.run.on_wait = run.on_wait
            other.scheme.only_checks = not run.case.domain.tolerance
            other.sketch = simulation.sketch
            repeated = _with_spectrum(other, other.sketched(other.solution(run.on_wait, with_mesh=not other.sketch)))
        except (CaseError, SolveError, MemoryError) as error:
            own.ranks.agreed(error)
            return
        yield repeated


def _with_spectrum(simulation: Simulation, solution: Solution) -> Solution:
    """At the few frequencies by which a grid is judged."""
    if not (spectrum := simulation.spectrum):
        return solution
    return replace(solution, frequencies=spectrum.telling, impedance=spectrum.impedance(spectrum.telling))
