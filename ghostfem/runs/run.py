"""One run: the case is solved on a grid, its error is estimated, and if need be it is solved on a better one."""

from collections.abc import Callable
from typing import Protocol

from ghostfem.adaptivity.precedent import Precedent
from ghostfem.adaptivity.refinement import ErrorControl, Refinement
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.results.solution import Solution
from ghostfem.simulation import Progress, Simulation, Start
from ghostfem.stepping.history import Step


class Recorder(Protocol):
    """Observes a run, and keeps its results. It decides nothing, but may stop the run by raising."""

    def begin(self, simulation: Simulation) -> None:
        """A simulation starts. The last one that was kept stays as it is."""

    def add(self, step: Step) -> None: ...

    def solution(self) -> Solution:
        """Of the simulation that has just taken its last step."""

    def keep(self) -> None:
        """That simulation's error is in its summary, and it is the best answer so far."""

    def fail(self, error: Exception) -> None:
        """The latest simulation has failed. What it reached matters only if none was kept."""

    def end(self, simulation: Simulation) -> None:
        """The one that was kept is the answer."""


def error_control_for(
    case: Case,
    start: Start | None = None,
    wait: Callable[[], None] = lambda: None,
    *,
    precedent: Precedent | None = None,
    second_grid: bool = True,
) -> ErrorControl:
    if case.domain.is_chosen:
        return Refinement(case, start, wait, precedent)
    return ErrorControl(case, start, wait, second_grid=second_grid)


def run(control: ErrorControl, recorder: Recorder, resumed: tuple[Case, Progress] | None = None) -> Simulation:
    """Returns the simulation that is the answer. `resumed` is where an earlier run stopped, with its grid in full."""
    best = None
    stopped_case, progress = resumed or (None, None)
    case: Case | None = control.first_case(stopped_case)
    while case:
        try:
            simulation = control.simulation(case, progress)
            _take_steps(simulation, control, recorder)
        except (SolveError, MemoryError) as error:
            case = control.after_failure(error)
            if not (case or best):
                raise _as_solve_error(error) from None
        else:
            control.assess(simulation, recorder.solution)
            recorder.keep()
            best, case = simulation, control.next_case()
        progress = None
    assert best
    try:
        recorder.end(best)
    except MemoryError as error:
        raise _as_solve_error(error) from None
    return best


def _take_steps(simulation: Simulation, control: ErrorControl, recorder: Recorder) -> None:
    recorder.begin(simulation)
    try:
        for step in simulation.run:
            recorder.add(step)
            control.watch()
    except (SolveError, CaseError) as error:
        recorder.fail(error)
        raise


def _as_solve_error(error: Exception) -> Exception:
    if not isinstance(error, MemoryError):
        return error
    cause = f" ({error})" * bool(str(error))
    return SolveError(f"The memory ran out{cause}. Use fewer cells or a larger domain.tolerance, or use a symmetry.")
