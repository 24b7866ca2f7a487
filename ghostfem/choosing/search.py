"""Solves on better and better grids, until the estimated error meets the tolerance.

Cheap pilot runs first find where the small cells must go. Each run after them may be the answer.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from ghostfem.analyses.neighbours import Neighbours
from ghostfem.case.model import Case
from ghostfem.choosing.estimate import errors_of
from ghostfem.choosing.indicators import Indicators
from ghostfem.choosing.planner import Planner
from ghostfem.choosing.seeds import AxisWishes
from ghostfem.choosing.verdict import Verdict
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.solution import Solution
from ghostfem.simulation import Progress, Simulation, Start, grid_for

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class SearchOptions:
    """The settings of the search.

    Attributes:
        pilot_fineness, pilot_tolerance: Of the pilots' grids, at most, and of their steps.
        found: Pilots end when the indicators are within this factor of their target.
        unseen: A run does not count as the answer while its indicators are beyond this factor, for `most_unseen` runs.
        aim: The next grid is meant to have this share of the error that is allowed.
        least_finer, most_finer: Bounds on the factor by which it is finer.
        steps_share: The steps are shortened if they make more than this share of what is allowed.
        stalled: The search ends when two runs in a row have not cut the error to this share.
        luckiest: An estimate is no less than this share of what second order makes of the last one.
    """

    pilot_fineness: float = 0.5
    pilot_tolerance: float = 1e-2
    most_pilots: int = 6
    found: float = 2.5
    unseen: float = 5.0
    most_unseen: int = 3
    most_runs: int = 9
    aim: float = 0.7
    least_finer: float = 1.25
    most_finer: float = 3.0
    steps_share: float = 0.3
    stalled: float = 0.8
    luckiest: float = 0.5


OPTIONS = SearchOptions()


class Keeper(Protocol):
    """Takes a run to its end and keeps its results, in memory or in a folder, in place of the last run's."""

    def finish(self, simulation: Simulation, watch: Callable[[], None]) -> Callable[[], Solution]:
        """`watch` is called after each step. Returns what gives the solution, if that is needed."""

    def wait(self) -> None:
        """Is called now and then during other work, which it may stop by raising."""


@dataclass(eq=False)
class _Trial:
    """A finished run that may be the answer."""

    simulation: Simulation
    solution: Solution
    indicators: Indicators

    @cached_property
    def verdict(self) -> Verdict:
        verdict = Verdict.of(self.simulation, self.solution)
        _LOG.debug(
            "run on %s cells: indicators %.2g, %s", self.solution.case.domain.counts, self.indicators.worst, verdict
        )
        return verdict


class Search:
    """For a case with no grid. `start` is that of `solve`."""

    def __init__(self, case: Case, keeper: Keeper, start: Start | None = None) -> None:
        self._started = time.perf_counter()
        self._case = case
        self._keeper = keeper
        self._start = start
        self._earlier = getattr(start, "case", None)
        notes = start.notes if isinstance(start, Neighbours) else {}
        self._planner = notes["planner"] = Planner(case, notes.get("planner"))
        self._time_tolerance = min(case.time.tolerance, self._planner.tolerance / 10)
        self._grids_tried = 0

    def answer(self, resumed: tuple[Case, Progress] | None = None) -> Simulation:
        """The last run, with its verdict entered. `resumed` is a run of this search that was stopped."""
        planner = self._planner
        if resumed:
            planner.thin = [name for name in resumed[0].thin_walls if name not in self._case.thin_walls]
            self._time_tolerance = resumed[0].time.tolerance
        trial = self._first_trial(resumed)
        stalls = 0
        for count in range(1, OPTIONS.most_runs):
            verdict = trial.verdict
            is_unseen = count <= OPTIONS.most_unseen and trial.indicators.worst > OPTIONS.unseen * planner.target()
            if (verdict.of_grid <= verdict.allowed and not is_unseen) or planner.is_capped or stalls == 2:
                break
            case, factor = self._finer_case(trial)
            if case is None:
                return self._ended(trial, "Shorten time.step, or remove it so that steps adapt.")
            try:
                finer = self._trial(case)
            except (SolveError, MemoryError):
                return self._ended(self._trial(trial.simulation.run.case), "A finer grid gave no answer.")
            if self._reconsider(finer.simulation):
                trial, stalls = self._first_trial(), 0
                continue
            stalls = stalls + 1 if finer.verdict.of_grid > OPTIONS.stalled * verdict.of_grid else 0
            if factor > 1 and not is_unseen and case.time == trial.simulation.run.case.time:
                finer.verdict = finer.verdict.no_better_than(verdict, OPTIONS.luckiest / factor**2)
            trial = finer
        return self._ended(trial, self._remedy())

    def _first_trial(self, resumed: tuple[Case, Progress] | None = None) -> _Trial:
        """The first run whose double layers stay as they are."""
        while True:
            case, progress = resumed or (self._first_case(), None)
            resumed = None
            try:
                trial = self._trial(case, progress)
            except SolveError:
                if not self._planner.after_failure():
                    raise
            else:
                if not self._reconsider(trial.simulation):
                    return trial

    def _remedy(self) -> str:
        if self._planner.is_capped:
            return (
                f"This is the best grid that fits in the memory at hand and in domain.max_nodes, which is "
                f"{self._planner.most_nodes:,}. Raise that or domain.tolerance, or use a symmetry of the case."
            )
        return (
            "Finer grids did not help. That is so where two conditions clash at a corner, where a wall has a cusp, and "
            "near round-off; smooth such a place, or raise domain.tolerance."
        )

    def _ended(self, trial: _Trial, remedy: str) -> Simulation:
        trial.verdict.enter(trial.simulation, remedy)
        trial.simulation.run.findings["grids_tried"] = self._grids_tried
        return trial.simulation

    def _simulation(self, case: Case, progress: Progress | None = None) -> tuple[Simulation, Indicators]:
        simulation = Simulation(case, grid_for(case), start=self._start, resumed=progress, started=self._started)
        simulation.run.on_wait = self._keeper.wait
        simulation.ignore_roughness()
        self._grids_tried += 1
        return simulation, Indicators(simulation, self._planner.potential_weights(simulation.scheme.problem))

    def _trial(self, case: Case, progress: Progress | None = None) -> _Trial:
        simulation, indicators = self._simulation(case, progress)
        solution = self._keeper.finish(simulation, indicators.watch)()
        self._remember(simulation)
        return _Trial(simulation, solution, indicators)

    def _remember(self, simulation: Simulation) -> None:
        """A steady state is the first guess for the next grid."""
        if self._case.time.steady:
            self._start = simulation.as_start()

    def _reconsider(self, simulation: Simulation) -> bool:
        sharpness = simulation.scheme.tally.sharpness
        errors = {name: worst[0] for name, worst in sharpness.thin_layers.items()}
        has_changed = self._planner.reconsider(errors, sharpness.thinnest_layer)
        if has_changed and self._case.time.steady:
            self._start = None
        return has_changed

    def _first_case(self) -> Case:
        planner = self._planner
        if self._earlier and (grid := planner.grid_of(self._earlier)):
            return planner.case_on(grid, self._time_tolerance)
        wishes = self._piloted() if len(planner.seeds.axes) > 1 else []
        return planner.case_on(planner.grid(planner.fineness, *wishes), self._time_tolerance)

    def _piloted(self) -> list[AxisWishes]:
        """What the last pilot that had an answer wishes for the first real grid."""
        planner = self._planner
        fineness = min(planner.fineness / 2, OPTIONS.pilot_fineness)
        steps = max(self._case.time.tolerance, OPTIONS.pilot_tolerance)
        wishes: list[AxisWishes] = []
        found: list[AxisWishes] = []
        for _ in range(OPTIONS.most_pilots):
            try:
                simulation, indicators = self._pilot(planner.case_on(planner.grid(fineness, *wishes), steps))
            except (CaseError, SolveError):  # the real run will say what is wrong, if it is not the coarse grid
                break
            wishes = [indicators.wishes(planner.target(fineness))]
            found = [indicators.wishes(planner.target())]
            if not self._reconsider(simulation) and indicators.worst < OPTIONS.found * planner.target(fineness):
                break
        return found

    def _pilot(self, case: Case) -> tuple[Simulation, Indicators]:
        simulation, indicators = self._simulation(case)

        def after_step(row: dict[str, float]) -> None:
            self._keeper.wait()
            indicators.watch()

        simulation.solution(after_step)
        self._remember(simulation)
        _LOG.debug("pilot on %s cells: indicators %.2g", case.domain.counts, indicators.worst)
        return simulation, indicators

    def _finer_case(self, trial: _Trial) -> tuple[Case | None, float]:
        """The case with smaller cells, shorter steps or both, and the factor by which those that matter have shrunk.

        There is none if the error is that of steps which the case fixes.
        """
        planner, time, verdict = self._planner, self._case.time, trial.verdict
        excess = verdict.of_grid / verdict.allowed
        if not time.steady and 1 < excess < math.inf:
            shares = [error.share for error in errors_of(trial.simulation, trial.solution, of_steps=False)]
            of_cells = max([verdict.of_layers, *shares]) / verdict.allowed
            of_steps = excess - of_cells
            if not time.adaptive and of_steps > 1 > of_cells:
                return None, 1.0
            # Beside a far larger error of the cells, that difference says little.
            if time.adaptive and of_steps > OPTIONS.steps_share * max(1, of_cells / OPTIONS.most_finer):
                shorter = max(OPTIONS.aim * OPTIONS.steps_share / of_steps, OPTIONS.most_finer**-2)
                self._time_tolerance = max(float(f"{shorter * self._time_tolerance:.1e}"), 1e-9)
            excess = of_cells / (1 - OPTIONS.steps_share)
        factor = min(max(math.sqrt(excess / OPTIONS.aim), OPTIONS.least_finer), OPTIONS.most_finer) if excess > 1 else 1
        everywhere, target = factor, planner.target()
        if not time.steady and factor > OPTIONS.least_finer and trial.indicators.worst > target:
            # Such an error is that of a young diffusion layer, and all the other cells are small enough.
            everywhere, target = OPTIONS.least_finer, min(target, trial.indicators.worst / factor**2)
        kept = [along.finer(everywhere) for along in planner.keeps(trial.simulation.scheme.problem.grid)]
        grid = planner.grid(planner.fineness, kept, trial.indicators.wishes(target))
        return planner.case_on(grid, self._time_tolerance), factor
