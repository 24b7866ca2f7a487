"""Joins a case, a grid and a scheme into a run."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.neighbours import Neighbour, Neighbours
from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.spectrum import Spectrum
from ghostfem.analyses.start import Guess, guess_from, with_amounts_of
from ghostfem.analyses.state import State, Tally
from ghostfem.analyses.steady import Steady
from ghostfem.analyses.transient import Transient
from ghostfem.arrays import Floats, Numbers
from ghostfem.case.model import Case
from ghostfem.checks.memory import check_memory
from ghostfem.checks.review import review
from ghostfem.errors import SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.idle import idle_axes
from ghostfem.physics.problem import Problem
from ghostfem.results.solution import Solution
from ghostfem.results.writer import probe_columns, probe_rows
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.driver import Position, Run, SteadyRun, Step
from ghostfem.system.equations import Equations

Start = Solution | Neighbours


@dataclass(frozen=True, eq=False)
class Frame:
    """What is saved at one time: the fields by name, and the rows of probes.csv."""

    t: float
    fields: dict[str, Floats]
    probes: list[list[float]]


@dataclass(frozen=True, eq=False)
class Progress:
    """All that a run needs to go on."""

    state: State
    position: Position
    tally: Tally


@cache
def _thread_pools() -> Any:
    from scipy.linalg import blas  # noqa: F401  (its library must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread, since its idle threads spin against ours. No overflow warnings: the monitor reports those."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def grid_for(case: Case) -> Grid:
    """The case's grid. The paper's schemes need both axes even of a strip."""
    check_memory(case)
    return Grid.of(case.domain, idle_axes(case) if case.scheme_name == "positive" else ())


def control_for(case: Case) -> StepControl:
    is_multistep = case.scheme_name == "positive" and case.time.adaptive and not case.time.steady
    return StepControl(case, is_multistep=is_multistep)


def _scheme_for(problem: Problem, tally: Tally, guess: Guess | None, control: StepControl) -> Scheme:
    case = problem.case
    if case.time.steady:
        return Steady(problem, tally, guess)
    if case.scheme_name == "positive":
        return Transient(problem, tally, guess, control.left_out)
    from ghostfem.galerkin.semi_implicit import SemiImplicit
    from ghostfem.galerkin.split import Split

    return SemiImplicit(problem, case.tableau, tally) if case.tableau else Split(problem, tally)


class Simulation:
    """A run of ghost-FEM, and the fields that it has reached.

    Args:
        start: For a steady state, the first guess. In time, the initial concentrations.
        resumed: Where an earlier run of the same case stopped.
        control: What chooses the steps, if not the case.
        started: `time.perf_counter()` at the start of any work that went before, and that counts as set-up.
    """

    def __init__(
        self,
        case: Case,
        grid: Grid,
        *,
        start: Start | None = None,
        resumed: Progress | None = None,
        control: StepControl | None = None,
        started: float | None = None,
    ) -> None:
        started = started or time.perf_counter()
        self.start = start
        control = control or control_for(case)
        like = start.known[-1].problem if isinstance(start, Neighbours) else None
        problem = Problem(case, grid, control.telling_times, like)
        warnings = review(problem)
        guess = None
        if start is not None:
            guess = start.guess(problem) if isinstance(start, Neighbours) else guess_from(start, problem)
        if isinstance(start, Solution) and guess and not case.time.steady:
            problem.initial = with_amounts_of(start, problem, guess.fields[:-1])
        self.scheme = _scheme_for(problem, resumed.tally if resumed else Tally(), guess, control)
        self.scheme.setup_warnings = warnings
        self.mesh = self.scheme.output.mesh
        kind = SteadyRun if case.time.steady else Run
        self.run: Run[State] = kind(
            case,
            self.scheme,
            started,
            (self.scheme.resumed(resumed.state), resumed.position) if resumed else None,
            control,
        )

    def ignore_roughness(self) -> None:
        """For a run whose check by a second grid does not depend on how smooth it looks."""
        self.scheme.tally.sharpness.roughness = 1.0

    def as_start(self) -> Neighbours:
        """The steady state that the run has reached, as the first guess for another grid."""
        return Neighbours([Neighbour(self.scheme.problem, self.run.state)])

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """The impedance about the steady state that the run has reached, if the case asks for it."""
        impedance = self.run.case.impedance
        return self.response_of(impedance.electrode) if impedance else None

    def impedance(self) -> Numbers:
        """At all of the case's frequencies. The summary then says how long they took."""
        assert self.spectrum
        impedance = self.spectrum.impedance(self.spectrum.frequencies)
        self.run.findings["impedance_seconds"] = self.spectrum.seconds
        return impedance

    def response_of(self, wall: str) -> Spectrum:
        scheme, run = self.scheme, self.run
        return Spectrum(Equations.of(scheme.problem), run.state, wall, scheme.tally, run.on_wait)

    def frame(self) -> Frame:
        scheme, position = self.scheme, self.run.position
        t = position.t
        nodal = scheme.consistent_fields(self.run.state, position.data_time)
        fields = scheme.output.fields(nodal, scheme.fluxes(nodal, position.data_time), position.data_time)
        return Frame(t, fields, probe_rows(self.run.case, t, scheme.output.at_probes(fields)))

    def solution(self, on_step: Callable[[Step], None] | None = None) -> Solution:
        """Run to the end, keeping every saved frame. A SolveError carries the run so far."""
        steps: list[Step] = []
        frames: list[Frame] = []
        try:
            for step in self.run:
                steps.append(step)
                if step.saved:
                    frames.append(self.frame())
                if on_step:
                    on_step(step)
        except SolveError as error:
            if frames[-1].t < self.run.position.t:
                frames.append(self.frame())
            error.solution = self._collected(steps, frames, self.run.summary("failed", error))
            raise
        return self._collected(steps, frames, self.run.summary("completed"))

    def _collected(self, steps: list[Step], frames: list[Frame], summary: dict[str, Any]) -> Solution:
        case = self.run.case
        history = np.concatenate([step.rows for step in steps]).T.copy()
        columns = probe_columns(case)
        probes = np.reshape([row for frame in frames for row in frame.probes], (-1, len(columns)))
        return Solution(
            case=case,
            times=np.array([frame.t for frame in frames]),
            history=dict(zip(steps[0].columns, history, strict=True)),
            probes=dict(zip(columns, probes.T, strict=True)),
            summary=summary,
            mesh=self.mesh,
            _frames=[frame.fields for frame in frames],
        )
