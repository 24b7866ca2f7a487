"""Chooses the mesh, by runs on meshes that are twice as coarse as the one that they lead to.

Rank 0 does this alone, so the mesh does not depend on the number of ranks.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fenicsx_reference.frames import as_field_mesh
from fenicsx_reference.implicit.data import exponents_of
from fenicsx_reference.implicit.space import LinearSpace
from fenicsx_reference.implicit.stages import Stage
from fenicsx_reference.implicit.stepper import ImplicitStepper
from fenicsx_reference.meshing.indicator import Sample, edge_errors
from fenicsx_reference.meshing.layers import with_layers
from fenicsx_reference.meshing.plans import Plan, first_plan
from fenicsx_reference.meshing.scales import Targets, even_size, first_cells, layer_growth
from fenicsx_reference.meshing.simplices import LIQUID, Simplices
from fenicsx_reference.meshing.triangulation import in_case_units
from fenicsx_reference.settings import Settings
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import SolveError, StepError
from ghostfem.stepping.driver import Run

_COARSENESS = 2.0
_PILOT_TOLERANCE = 1e-2  # of its steps
_GOOD_ENOUGH = 1.7  # no further pilot is run if no cell shrinks by more
_SAMPLES_IN_TIME = 16
# Above this cell Peclet number, fields are also sampled every few steps.
_FRONT, _STEPS_A_SAMPLE, _MOST_SAMPLES = 4.0, 3, 100
# If the nodes allow no better than so many times the error that is aimed at, the user is told.
_NOTABLY_COARSE = 40.0
_QUADRATIC_GAIN = 3.0  # by which a velocity's elements are taken to be better than linear ones
_FAINTEST_FLOW = 1e-7  # a Peclet number


@dataclass(frozen=True)
class Answer:
    """A steady state on a whole mesh, from which that on another mesh is guessed."""

    mesh: Simplices
    fields: Floats
    bias: Floats

    def on(self, mesh: Simplices) -> tuple[Floats, Floats]:
        return as_field_mesh(self.mesh.points, self.mesh.cells).interpolation(mesh.points)[0] @ self.fields, self.bias


@dataclass
class Memory:
    """What one point of a sweep hands to the next."""

    case: Case | None = None
    answer: Answer | None = None
    warnings: list[str] = field(default_factory=list)

    def forget_unless_like(self, case: Case) -> None:
        def layout(one: Case) -> object:
            return list(one.species), [(name, one.rows_on(name)) for name in one.boundary], exponents_of(one)

        if self.case is None or layout(self.case) != layout(case):
            self.answer = None
        self.case, self.warnings = case, []


def choose_mesh(case: Case, settings: Settings, memory: Memory, wait: Callable[[], None]) -> Simplices:
    """`memory` gets the last pilot's answer. `wait` is called now and then, and may stop the search by raising."""
    if settings.mesh:
        return _from_file(case, settings)
    plan = first_plan(case, as_given=not settings.adapt and not case.domain.is_chosen)
    if not settings.adapt:
        return plan.mesh(1 / settings.resolution)
    looseness = 1.0
    for _ in range(3 if any(True for _ in _data_samples(case, None)) else 0):
        mesh = plan.mesh(_COARSENESS)
        earlier, (plan, looseness) = plan, _refined(plan, mesh, list(_data_samples(case, mesh)))
        if plan.shrinkage(earlier) < _GOOD_ENOUGH:
            break
        plan = plan.renewed()
    at_first = case.model_copy(update={"time": case.time.model_copy(update={"end": "steady"})})
    for piloted in [at_first] * case.time.starts_steady + [case]:
        for _ in range(Targets.of(piloted).pilots):
            mesh = plan.mesh(_COARSENESS)
            try:
                samples, exponents = _pilot(piloted, mesh, settings, memory, wait)
            except SolveError:  # the finer mesh may succeed, and if it does not, its run keeps what it reaches
                break
            earlier, (plan, looseness) = plan, _refined(plan.with_thinner_layers(mesh, exponents), mesh, samples)
            if plan.shrinkage(earlier) < _GOOD_ENOUGH:
                break
            plan = plan.renewed()
    if looseness > _NOTABLY_COARSE * settings.resolution**2:
        memory.warnings.append(
            f"The mesh stops at about {plan.targets.most_nodes:,} nodes, where the sharpest features are interpolated "
            f"to {min(1, looseness * plan.targets.error):.0%} only. Raise --resolution to see whether that matters."
        )
    return plan.mesh(1 / settings.resolution)


def _from_file(case: Case, settings: Settings) -> Simplices:
    """The file's mesh is not refined, but unless told otherwise it gets flat cells along the walls that have layers."""
    from fenicsx_reference.meshing.files import read_file

    assert settings.mesh
    targets, coarseness = Targets.of(case), 1 / settings.resolution
    size = even_size(case) or 1 / targets.fewest_cells
    mesh = read_file(Path(settings.mesh), case, coarseness * size * case.domain.size)
    return with_layers(mesh, first_cells(case) if settings.adapt else {}, layer_growth(case), coarseness)


def _refined(plan: Plan, mesh: Simplices, samples: list[Sample]) -> tuple[Plan, float]:
    """The plan that meets its error within its nodes, and the factor by which that error had to be raised."""
    edges, errors = edge_errors(mesh, samples)
    lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=1)[:, 0], axis=1)
    sizes = lengths * np.sqrt(plan.targets.error / (errors + 1e-30))
    most_nodes, looseness = max(plan.targets.most_nodes, 1.3 * plan.node_count()), 1.0
    while (refined := plan.refined(mesh, edges, sizes * np.sqrt(looseness))).node_count() > most_nodes:
        looseness *= 1.5
    return refined, looseness


def _density_sample(values: Floats) -> Sample:
    """An error is relative to the density there, or to the whole range of a density that varies little."""
    sizes = np.abs(values)
    signal = max(np.ptp(values), 1e-2 * sizes.max())
    return values, np.minimum(sizes + 0.1 * np.quantile(sizes, 0.9) + 1e-6 * sizes.max(), signal), False


def _velocity_samples(velocity: Floats, diffusivities: Floats) -> list[Sample]:
    """An error is relative to the speed there, plus the usual one. The round-off of an equilibrium does not count."""
    speeds = np.linalg.norm(velocity, axis=1)
    if speeds.max() <= _FAINTEST_FLOW * diffusivities.max(initial=0):
        return []
    sizes = np.minimum(speeds + np.median(speeds) + 1e-2 * speeds.max(), speeds.max())
    return [(component, _QUADRATIC_GAIN * sizes, False) for component in velocity.T]


def _data_samples(case: Case, mesh: Simplices | None) -> Iterator[Sample]:
    """The fields of the case that vary over the liquid."""
    for given in case.fields():
        varies = callable(given.value) or any(map(given.mentions, case.domain.coordinates))
        if varies and not given.wall and given.key.endswith((".initial", ".source", ".fixed_charge", ".energy")):
            if mesh is None:
                yield np.zeros(0), 0.0, False
                continue
            values = np.nan_to_num(given.unchecked(in_case_units(case.domain, mesh.points)), posinf=0, neginf=0)
            yield values, float(np.abs(values[mesh.cells[mesh.materials == LIQUID]]).max()) / 2, False


def _pilot(
    case: Case, mesh: Simplices, settings: Settings, memory: Memory, wait: Callable[[], None]
) -> tuple[list[Sample], Floats]:
    """Its fields at the times that matter, and Boltzmann's exponent (times, n) for the most highly charged ion."""
    loose = {"tolerance": max(case.time.tolerance, _PILOT_TOLERANCE), "step": None}
    case = case.model_copy(update={"time": case.time.model_copy(update=loose)})
    space = LinearSpace(MPI.COMM_SELF, case, mesh)
    stepper = ImplicitStepper(case, space, settings, guess_on(space, memory.answer))
    data = stepper.data
    try:
        found = [stepper.settled(wait)] if case.time.steady else list(_stages_in_time(stepper, wait))
    except StepError as failure:
        raise SolveError(str(failure)) from None
    finally:
        stepper.stages.close()
    states = [space.gather(stage.fields) for stage in found]
    if case.time.steady:
        memory.answer = Answer(mesh, states[-1], found[-1].bias)

    potentials = np.array([fields[:, data.potential] for fields in states])
    faintest = max(1e-3, 1e-2 * min(float(np.ptp(potentials)), 1))
    samples: list[Sample] = [(potential, max(float(np.ptp(potential)), faintest), True) for potential in potentials]
    for row in range(data.count):
        peak = max(np.abs(fields[:, row]).max() for fields in states)
        is_there = [np.abs(fields[:, row]).max() > max(1e-3 * peak, 1e-20) for fields in states]
        samples += [_density_sample(fields[:, row]) for fields, there in zip(states, is_there, strict=True) if there]
    for stage in found:
        if stepper.stages.stokes and stage.flow:
            samples += _velocity_samples(space.gather(stepper.stages.stokes.at_nodes(stage.flow)), data.diffusivities)
    return samples, np.abs(data.charges).max(initial=0) * potentials


def _stages_in_time(stepper: ImplicitStepper, wait: Callable[[], None]) -> Iterator[Stage]:
    case, due, taken = stepper.case, 0.0, 0
    run = Run(case, stepper, time.perf_counter(), control=stepper.control)
    for step in run:
        wait()
        is_due = case.depends_on_time and run.position.t > due
        # A front that is smeared between two saved times stays smeared.
        is_due |= run.position.steps % _STEPS_A_SAMPLE == 0 and step.row["peclet"] > _FRONT and taken < _MOST_SAMPLES
        if run.position.steps and (step.saved or is_due):
            yield run.state.stage
            due, taken = run.position.t + case.time.final / _SAMPLES_IN_TIME, taken + 1


def guess_on(space: LinearSpace, answer: Answer | None) -> tuple[Floats, Floats] | None:
    """The answer that rank 0 may have, on each rank's nodes."""
    fields, bias = answer.on(space.whole) if answer and space.whole else (None, None)
    bias = space.comm.bcast(bias)
    return None if bias is None else (space.scatter(fields), bias)
