"""Says which grid to try next, until the estimated error meets the tolerance. `runs.run` takes the steps.

Cheap pilot runs first find where the small cells must go. Each run after them may be the answer.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from ghostfem.adaptivity.estimate import Error, Estimate, estimate_error
from ghostfem.adaptivity.indicators import Indicators
from ghostfem.adaptivity.initial_grid import AxisSizes, InitialGrid
from ghostfem.adaptivity.planner import Planner
from ghostfem.adaptivity.precedent import Precedent
from ghostfem.adaptivity.report import enter_estimate, warnings_about_layers, warnings_about_the_grid
from ghostfem.adaptivity.scales import quantities_of
from ghostfem.case.model import Case
from ghostfem.checks.roughness import SMOOTH
from ghostfem.errors import CaseError, SolveError
from ghostfem.ranks import ALONE, Ranks
from ghostfem.results.solution import Solution
from ghostfem.simulation import Progress, Simulation, Start, grid_for

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class RefinementOptions:
    """The settings of the refinement.

    Attributes:
        pilot_fineness, pilot_tolerance: Of the pilots' grids, at most, and of their steps.
        found: Pilots end when the indicators are within this factor of their target.
        unseen: A run does not count as the answer while its indicators are beyond this factor, for `most_unseen` runs,
            unless its error is below `exact`.
        aim: The next grid is meant to have this share of the error that is allowed.
        least_finer, most_finer: Bounds on the factor by which it is finer.
        first_steps: `time.tolerance` is at most this share of the tolerance.
        steps_share: The steps are shortened if they make more than this share of what is allowed.
        explained, local_order: Indicators that come to this share of the error say alone where the cells are to
            shrink. They are to fall by this power of the factor, since such errors are often of first order.
        stalled: The refinement ends when two runs in a row have not cut the error to this share.
        luckiest: An estimate is no less than this share of what second order makes of the last one.
        most_shared, shared_growth: So many points of a sweep in a row may take their estimate from the points before,
            with its rise carried on, times this factor for each, and times the growth of their indicators.
    """

    pilot_fineness: float = 0.5
    pilot_tolerance: float = 1e-2
    most_pilots: int = 6
    found: float = 2.5
    unseen: float = 5.0
    most_unseen: int = 3
    exact: float = 1e-9
    most_runs: int = 9
    aim: float = 0.7
    least_finer: float = 1.25
    most_finer: float = 3.0
    first_steps: float = 0.1
    steps_share: float = 0.3
    explained: float = 0.15
    local_order: float = 3.0
    stalled: float = 0.8
    luckiest: float = 0.5
    most_shared: int = 2
    shared_growth: float = 1.15


OPTIONS = RefinementOptions()


class ErrorControl:
    """For a case with its own grid: there is one run, and its error is estimated.

    Args:
        start: That of `solve`, or the neighbours in a sweep.
        wait: Is called now and then during long work, which it may stop by raising.
        second_grid: Whether a grid that has no tolerance is checked against another.
    """

    precedent: Precedent | None = None  # for the next point of a sweep
    initial_grid: InitialGrid | None = None

    def __init__(
        self,
        case: Case,
        start: Start | None,
        wait: Callable[[], None],
        *,
        second_grid: bool = True,
        ranks: Ranks = ALONE,
    ) -> None:
        self._ranks = ranks
        self._started = time.perf_counter()
        self._case = case
        self._start = start
        self._wait = wait
        self._second_grid = second_grid

    def first_case(self, resumed: Case | None) -> Case:
        """With its grid in full. `resumed` is that of a run which was stopped."""
        return resumed or self._case

    def simulation(self, case: Case, progress: Progress | None = None) -> Simulation:
        simulation = Simulation(
            case, grid_for(case, self._ranks), start=self._start, resumed=progress, started=self._started
        )
        simulation.run.on_wait = self._wait
        if case.domain.tolerance or not self._second_grid:
            simulation.ignore_roughness()
        return simulation

    def watch(self) -> None:
        """To be called after each step."""

    def assess(self, simulation: Simulation, solution: Callable[[], Solution]) -> None:
        """Enter what is known of a finished run's error into its summary. `solution` is called if need be."""
        domain = self._case.domain
        if domain.tolerance:
            remedy = f"Remove domain.{'nodes' if domain.nodes else 'cells'} to have a grid chosen for it."
            enter_estimate(simulation, estimate_error(simulation, solution()), remedy)
            return
        warnings = warnings_about_layers(simulation)
        # How smooth the species look says nothing of a spectrum or of a flow.
        is_smooth = simulation.scheme.statistics.sharpness.roughness < SMOOTH
        if self._second_grid and (not is_smooth or simulation.spectrum or self._case.physics.viscosity):
            warnings += warnings_about_the_grid(simulation, estimate_error(simulation, solution()))
        simulation.run.later_warnings = warnings

    def next_case(self) -> Case | None:
        """What to solve after the run that was just assessed, or None if that is the answer."""
        return None

    def after_failure(self, error: Exception) -> Case | None:
        """What to solve in place of a run that has failed, if anything."""
        return None


@dataclass(eq=False)
class _Trial:
    """A finished run that may be the answer."""

    simulation: Simulation
    case: Case
    indicators: Indicators
    estimate: Estimate


class Refinement(ErrorControl):
    """For a case with no grid. A `precedent` is what the point before found, in a sweep."""

    _trial: _Trial | None = None

    def __init__(self, case: Case, start: Start | None, wait: Callable[[], None], precedent: Precedent | None) -> None:
        super().__init__(case, start, wait)
        self._precedent = precedent or (Precedent(start.case) if isinstance(start, Solution) else None)
        self._planner = Planner(case, self._precedent)
        self.initial_grid = self._planner.initial
        self._time_tolerance = min(case.time.tolerance, float(f"{OPTIONS.first_steps * self._planner.tolerance:.3g}"))
        self._grids_tried = self._runs = self._stalls = 0
        self._least_share = 0.0  # of the last run's errors, which those of the next cannot be below

    def first_case(self, resumed: Case | None = None) -> Case:
        planner = self._planner
        if resumed:
            planner.thin = [name for name in resumed.thin_walls if name not in self._case.thin_walls]
            self._time_tolerance = resumed.time.tolerance
            return resumed
        grid = planner.grid_of_precedent() if not self._grids_tried else None
        if grid is None:
            grid = planner.grid(planner.fineness, *(self._piloted() if len(planner.initial.axes) > 1 else []))
        return planner.case_on(grid, self._time_tolerance)

    def simulation(self, case: Case, progress: Progress | None = None) -> Simulation:
        simulation = super().simulation(case, progress)
        self._grids_tried += 1
        self._was_resumed = progress is not None and not case.time.steady
        self._indicators = Indicators(simulation, self._planner.potential_weights(simulation.problem))
        return simulation

    def watch(self) -> None:
        self._indicators.watch()

    def assess(self, simulation: Simulation, solution: Callable[[], Solution]) -> None:
        finished = simulation.sketched(solution())
        estimate, shared = self._shared_estimate(simulation, finished), True
        if estimate is None:
            estimate, shared = estimate_error(simulation, finished), False
        if self._trial and self._runs:
            before = self._trial.estimate
            # A feature that the indicators are still closing in on need not show in the error yet.
            has_stalled = estimate.of_grid > OPTIONS.stalled * before.of_grid and not self._is_unseen(self._trial)
            self._stalls = self._stalls + 1 if has_stalled and not self._planner.has_sheaths else 0
            estimate = estimate.at_least(before.shares, self._least_share)
        self._runs += 1
        self._trial = _Trial(simulation, finished.case, self._indicators, estimate)
        self._hand_on(self._trial, is_shared=shared)
        self._remember(simulation)
        self._enter("A finer grid was being tried when the run stopped; use --resume to go on with it.")
        worst = [(error.of.name, error.share, error.of_steps, error.place) for error in estimate.judged[:2]]
        _LOG.debug("run on %s cells, %d steps: %s", finished.case.domain.counts, simulation.run.position.steps, worst)

    def _shared_estimate(self, simulation: Simulation, solution: Solution) -> Estimate | None:
        """That of the points before on the same grid, if it leaves room for what the indicators say has changed."""
        before = self._precedent
        if not before or self._grids_tried > 1 or simulation.spectrum or not before.is_like(solution.case):
            return None
        if len(before.estimates) < 2 or before.shared >= OPTIONS.most_shared:
            return None
        growth = OPTIONS.shared_growth ** (before.shared + 1) * max(1, self._indicators.worst / before.indicated)
        errors = []
        for quantity in quantities_of(simulation, solution):
            earlier, later = (shares.get(quantity.name, math.inf) for shares in before.estimates)
            rise = (before.shared + 1) * max(later - earlier, 0.0)
            errors.append(Error(quantity, growth * (max(earlier, later) + rise)))
        estimate = Estimate.of(simulation, errors, self._planner.tolerance)
        is_known = all(math.isfinite(error.share) for error in errors)
        return estimate if is_known and estimate.of_grid <= estimate.allowed else None

    def _hand_on(self, trial: _Trial, *, is_shared: bool) -> None:
        before, case, estimate = self._precedent, trial.case, trial.estimate
        if before and is_shared:
            self.precedent = replace(before, case=case, shared=before.shared + 1)
        elif self._case.time.steady:
            self.precedent = replace(
                self._planner.precedent(case),
                excess=min(estimate.of_grid / estimate.allowed, 1.0),
                estimates=[*(before.estimates[-1:] if before and before.is_like(case) else ()), estimate.shares],
                indicated=trial.indicators.worst + 1e-300,
            )

    def _enter(self, remedy: str) -> None:
        assert self._trial
        enter_estimate(self._trial.simulation, self._trial.estimate, remedy)
        self._trial.simulation.run.entries["grids_tried"] = self._grids_tried

    def next_case(self) -> Case | None:
        trial, planner = self._trial, self._planner
        assert trial
        if self._reconsider(trial.simulation):
            self._runs = self._stalls = 0
            return self.first_case()
        is_unseen = self._runs <= OPTIONS.most_unseen and self._is_unseen(trial)
        is_met = trial.estimate.of_grid <= trial.estimate.allowed and not is_unseen
        if is_met or planner.is_capped or self._stalls == 2 or self._runs == OPTIONS.most_runs:
            self._enter(self._remedy())
            return None
        if self._was_resumed:
            trial.indicators = self._watched_again(trial.case)
        case, factor = self._finer_case(trial)
        if case is None:
            self._enter("Shorten time.step, or remove it so that steps adapt.")
        is_comparable = factor > 1 and not is_unseen and case and case.time == trial.case.time
        self._least_share = OPTIONS.luckiest / factor**2 if is_comparable else 0.0
        return case

    def _watched_again(self, case: Case) -> Indicators:
        """Those of a resumed run have not seen its start, and would ask for another grid than an unbroken run's."""
        self._pilot(case)
        self._grids_tried -= 1
        return self._indicators

    def _is_unseen(self, trial: _Trial) -> bool:
        """Whether the grid may miss a feature so wholly that coarser ones agree with it.

        A run in time in one dimension starts with small cells at each wall, and its whole history is compared.
        """
        if len(self._planner.initial.axes) == 1 and not self._case.time.steady:
            return False
        if trial.estimate.of_grid < OPTIONS.exact:  # the indicators then see round-off
            return False
        return trial.indicators.worst > OPTIONS.unseen * self._planner.target()

    def after_failure(self, error: Exception) -> Case | None:
        if self._runs == 0 and isinstance(error, SolveError) and self._planner.after_failure():
            return self.first_case()
        if self._trial:
            lack = "did not fit in the memory" if isinstance(error, MemoryError) else "gave no answer"
            self._enter(f"A finer grid {lack}.")
        return None

    def _remedy(self) -> str:
        if self._planner.is_capped:
            return (
                f"This is the best grid that fits in the memory at hand and in domain.max_nodes, which is "
                f"{self._planner.most_nodes:,}. Raise that or domain.tolerance, or use a symmetry of the case."
            )
        corners = "where two conditions clash at a corner, where a wall has a cusp, and "
        return (
            f"Finer grids did not help. That is so {corners * (len(self._planner.initial.axes) > 1)}near round-off. "
            "Raise domain.tolerance, or name the results that matter in domain.tolerance_for."
        )

    def _remember(self, simulation: Simulation) -> None:
        """A steady state is the first guess for the next grid."""
        if self._case.time.steady:
            self._start = simulation.as_start()

    def _reconsider(self, simulation: Simulation) -> bool:
        """Whether the run has shown that some wall needs the other kind of double layer."""
        resolution = simulation.scheme.statistics.sharpness
        errors = {name: worst[0] for name, worst in resolution.thin_layers.items()}
        has_changed = self._planner.reconsider(errors, resolution.thinnest_layer)
        if has_changed and self._case.time.steady:
            self._start = None
        return has_changed

    def _piloted(self) -> list[AxisSizes]:
        """The sizes that the last pilot with an answer asks of the first real grid."""
        planner = self._planner
        fineness = min(planner.fineness / 2, OPTIONS.pilot_fineness)
        steps = max(self._case.time.tolerance, OPTIONS.pilot_tolerance)
        sizes: list[AxisSizes] = []
        found: list[AxisSizes] = []
        for _ in range(OPTIONS.most_pilots):
            try:
                simulation = self._pilot(planner.case_on(planner.grid(fineness, *sizes), steps))
            except (CaseError, SolveError):  # the real run will say what is wrong, if it is not the coarse grid
                break
            indicators = self._indicators
            sizes = [indicators.sizes(planner.target(fineness))]
            found = [indicators.sizes(planner.target())]
            if not self._reconsider(simulation) and indicators.worst < OPTIONS.found * planner.target(fineness):
                break
        return found

    def _pilot(self, case: Case) -> Simulation:
        simulation = self.simulation(case)
        for _ in simulation.run:
            self._wait()
            self.watch()
        self._remember(simulation)
        _LOG.debug("pilot on %s cells: indicators %.2g", case.domain.counts, self._indicators.worst)
        return simulation

    def _finer_case(self, trial: _Trial) -> tuple[Case | None, float]:
        """The case with smaller cells, shorter steps or both, and the factor by which those that matter have shrunk.

        There is none if the error is that of steps which the case fixes.
        """
        planner, time, estimate = self._planner, self._case.time, trial.estimate
        excess = estimate.of_grid / estimate.allowed
        if not time.steady and 1 < excess < math.inf:
            of_cells, of_steps = estimate.of_cells / estimate.allowed, estimate.of_steps / estimate.allowed
            if not time.adaptive and of_steps > 1 > of_cells:
                return None, 1.0
            if time.adaptive and of_steps > OPTIONS.steps_share:
                shorter = max(OPTIONS.aim * OPTIONS.steps_share / of_steps, OPTIONS.most_finer**-2)
                self._time_tolerance = max(float(f"{shorter * self._time_tolerance:.1e}"), 1e-9)
            excess = of_cells / (1 - OPTIONS.steps_share)
        factor = min(max(math.sqrt(excess / OPTIONS.aim), OPTIONS.least_finer), OPTIONS.most_finer) if excess > 1 else 1
        everywhere, target = factor, planner.target()
        worst = trial.indicators.worst
        is_local = self._is_unseen(trial) if time.steady else worst > target
        if factor > OPTIONS.least_finer and is_local:
            # Such an error is that of a thin layer, and all the other cells are small enough.
            everywhere, target = OPTIONS.least_finer, min(target, worst / factor**2)
        elif factor > 1 and worst > OPTIONS.explained * estimate.of_cells and not self._stalls:
            everywhere, target = 1.0, worst / factor**OPTIONS.local_order
        kept = [along.finer(everywhere) for along in planner.keeps(trial.simulation.problem.grid)]
        grid = planner.grid(planner.fineness, kept, trial.indicators.sizes(target))
        return planner.case_on(grid, self._time_tolerance), factor
