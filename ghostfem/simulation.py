"""Joins a case, a grid and a scheme into a run."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.modulus import Modulus
from ghostfem.analyses.moving import MovingWalls
from ghostfem.analyses.neighbours import Neighbour, Neighbours
from ghostfem.analyses.scheme import Scheme
from ghostfem.analyses.spectrum import Spectrum
from ghostfem.analyses.start import Guess, guess_from, with_amounts_of
from ghostfem.analyses.state import State, Statistics
from ghostfem.analyses.steady import Steady
from ghostfem.analyses.steady_start import TransientFromSteady
from ghostfem.analyses.transient import Transient
from ghostfem.arrays import Floats, Numbers
from ghostfem.case.model import Case
from ghostfem.checks.memory import check_memory
from ghostfem.checks.review import review
from ghostfem.checks.thin_layers import ModelError
from ghostfem.errors import SolveError
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.idle import idle_axes
from ghostfem.geometry.slab import Slab
from ghostfem.linalg.solvers import return_free_memory
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point
from ghostfem.ranks import ALONE, Ranks
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.sketch import Sketch
from ghostfem.results.solution import Solution
from ghostfem.results.writer import probe_columns, probe_rows
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.driver import Position, Run, SteadyRun
from ghostfem.stepping.history import Step, rows_of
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
    statistics: Statistics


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


def grid_for(case: Case, ranks: Ranks = ALONE) -> Grid:
    """The case's grid, or this rank's part of it. The paper's schemes need both axes even of a strip."""
    check_memory(case, ranks)
    if ranks is not ALONE:
        return Slab.of_rank(Grid.of(case.domain), ranks)
    return Grid.of(case.domain, idle_axes(case) if case.scheme_name == "positive" else ())


def control_for(case: Case) -> StepControl:
    is_multistep = case.scheme_name == "positive" and case.time.adaptive and not case.time.steady
    return StepControl(case, is_multistep=is_multistep)


def _scheme_for(problem: Problem, statistics: Statistics, guess: Guess | None, control: StepControl) -> Scheme:
    case = problem.case
    if case.time.steady:
        return Steady(problem, statistics, guess)
    if case.scheme_name == "positive":
        kind = TransientFromSteady if case.time.starts_steady else Transient
        return kind(problem, statistics, guess, control)
    from ghostfem.galerkin.semi_implicit import SemiImplicit
    from ghostfem.galerkin.split import Split

    return SemiImplicit(problem, case.tableau, statistics) if case.tableau else Split(problem, statistics)


class Simulation:
    """A run of ghost-FEM, and the fields that it has reached.

    Args:
        start: For a steady state, the first guess. In time, the initial concentrations.
        resumed: Where an earlier run of the same case stopped.
        control: What chooses the steps, if not the case.
        started: `time.perf_counter()` at the start of any work that went before, and that counts as set-up.
        like: A problem whose geometry and linear solver are shared, if it has the same shapes and grid.
        is_repeat: Whether it is only compared with another run, so that nobody reads its warnings or its summary.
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
        like: Problem | None = None,
        is_repeat: bool = False,
    ) -> None:
        started = started or time.perf_counter()
        self.start = start
        control = control or control_for(case)
        like = start.known[-1].problem if isinstance(start, Neighbours) else like
        self.problem = problem = Problem(case, grid, control.telling_times, like)
        warnings = review(problem, with_pores=not is_repeat)
        guess = None
        if start is not None:
            guess = start.guess(problem) if isinstance(start, Neighbours) else guess_from(start, problem)
        if isinstance(start, Solution) and guess and not (case.time.steady or case.time.starts_steady):
            problem.initial = with_amounts_of(start, problem, guess.fields[:-1])
        self.scheme = _scheme_for(problem, resumed.statistics if resumed else Statistics(), guess, control)
        self.scheme.setup_warnings, self.scheme.is_watched = warnings, not is_repeat
        self._sketched: dict[float, dict[str, Floats]] = {}
        self._moving = None
        if case.moving_shapes and isinstance(self.scheme, Transient):
            self._moving = MovingWalls(self.scheme, control)
        kind = SteadyRun if case.time.steady else Run
        self.run: Run[State] = kind(
            case,
            self._moving or self.scheme,
            started,
            (self.scheme.resumed(resumed.state), resumed.position) if resumed else None,
            control,
        )
        if resumed and ModelError.are_of_flat_layers(resumed.statistics.sharpness.thin_layers):
            self._balance_from_here()
        if grid.is_vast and not case.physics.viscosity:
            self._spare_memory()

    def _spare_memory(self) -> None:
        """The sketch and the summary are the last to need the cut cells, and keep what they make of them."""
        _ = self.sketch, self.scheme.summary_entries()
        self.problem.geometry.forget()
        return_free_memory()

    def _balance_from_here(self) -> None:
        """Release 2's thin layers held slightly other amounts for the same fields. That is no leak of this run's."""
        position, state = self.run.position, self.run.state
        units = self.problem.species_mass[: self.problem.species]
        amounts = self.scheme.total_amounts(state, position.data_time) - state.supplied
        position.monitor.initial_mass = (units * amounts[: len(units)]).tolist()

    @property
    def mesh(self) -> FieldMesh:
        return self.present_scheme.output.mesh

    @cached_property
    def sketch(self) -> Sketch | None:
        """Where its fields are compared with another run's, if not on its mesh. A repeat is given the first run's."""
        return Sketch.of(self.problem) if self.problem.grid.dimension == 3 and not self.problem.on_walls else None

    def sketched(self, solution: Solution) -> Solution:
        """Its solution at the sketch's places, if it has one. What was saved before a run resumed is NaN there."""
        if not self.sketch:
            return solution
        unknown = dict.fromkeys([*solution.case.species, "potential"], np.full(len(self.sketch.places), np.nan))
        frames = [self._sketched.get(t, unknown) for t in solution.times.tolist()]
        return replace(solution, mesh=FieldMesh.of_points(self.sketch.places), _frames=frames)

    @property
    def present_scheme(self) -> Scheme:
        """That on the geometry which the run has reached. It is `scheme`, unless walls have moved."""
        t = self.run.position.data_time
        return self._moving.at(t) if self._moving and t else self.scheme

    def ignore_roughness(self) -> None:
        """For a run whose check by a second grid does not depend on how smooth it looks."""
        self.scheme.statistics.sharpness.roughness = 1.0

    def as_start(self) -> Neighbours:
        """The steady state that the run has reached, as the first guess for another grid."""
        state = self.run.state
        return Neighbours([Neighbour(self.problem, state.fields, state.bias, state.total_charges)])

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """The impedance about the steady state that the run has reached, if the case asks for it."""
        impedance = self.run.case.impedance
        return self.response_of(impedance.target) if impedance else None

    def impedance(self) -> Numbers:
        """At all of the case's frequencies. The summary then says how long they took."""
        assert self.spectrum
        impedance = self.spectrum.impedance(self.spectrum.frequencies)
        self.run.entries["impedance_seconds"] = self.spectrum.seconds
        return impedance

    def response_of(self, wall: str) -> Spectrum:
        scheme, run = self.scheme, self.run
        kind = Modulus if run.case.impedance and run.case.impedance.wall == wall else Spectrum
        return kind(Equations.of(scheme.problem), run.state, wall, scheme.statistics, run.on_wait)

    def frame(self, *, with_mesh: bool = True) -> Frame:
        """Without the mesh it has no fields, unless the probes need them."""
        scheme, position = self.present_scheme, self.run.position
        t = position.t
        nodal = scheme.consistent_fields(self.run.state, position.data_time)
        if self.sketch and t:
            self._sketched[t] = self.sketch.fields(self.problem, nodal)
        if not (with_mesh or self.run.case.output.probes):
            return Frame(t, {}, [])
        fields = scheme.stored_fields(self.run.state, nodal, position.data_time)
        at_probes = scheme.output.at_probes(fields, Point(nodal, position.data_time, self.run.state.bias))
        return Frame(t, fields, probe_rows(self.run.case, t, at_probes))

    def solution(self, on_step: Callable[[], None] = lambda: None, *, with_mesh: bool = True) -> Solution:
        """Run to the end, keeping every saved frame. A SolveError carries the run so far."""
        record = Record(self, with_mesh=with_mesh)
        try:
            for step in self.run:
                record.add(step)
                on_step()
        except SolveError as error:
            error.solution = record.until_failure(error)
            raise
        return record.solution()


class Record:
    """The steps and the saved frames of a simulation, in memory."""

    def __init__(self, simulation: Simulation, *, with_mesh: bool = True) -> None:
        """Without the mesh, the solution is only `Simulation.sketched`."""
        self._simulation = simulation
        self._with_mesh = with_mesh
        self._steps: list[Step] = []
        self._frames: list[Frame] = []
        self._meshes: list[FieldMesh] = []  # of each frame, if walls move

    def add(self, step: Step) -> None:
        self._steps.append(step)
        if step.saved:
            self._save_frame()

    def _save_frame(self) -> None:
        self._frames.append(self._simulation.frame(with_mesh=self._with_mesh))
        if self._simulation.run.case.moving_shapes:
            self._meshes.append(self._simulation.mesh)

    def until_failure(self, error: Exception) -> Solution:
        """With the last fields that the run reached."""
        run = self._simulation.run
        if self._frames[-1].t < run.position.t:
            self._save_frame()
        return replace(self.solution(), summary=run.summary("failed", error))

    def solution(self) -> Solution:
        run, frames = self._simulation.run, self._frames
        history = rows_of(self._steps).T.copy()
        columns = probe_columns(run.case)
        probes = np.reshape([row for frame in frames for row in frame.probes], (-1, len(columns)))
        return Solution(
            case=run.case,
            times=np.array([frame.t for frame in frames]),
            history=dict(zip(self._steps[0].columns, history, strict=True)),
            probes=dict(zip(columns, probes.T, strict=True)),
            summary=run.summary("completed"),
            mesh=self._simulation.mesh if self._with_mesh else FieldMesh.of_points(np.empty((0, 3))),
            _meshes=self._meshes or None,
            _frames=[frame.fields for frame in frames],
        )
