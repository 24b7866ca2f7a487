"""An experiment's model on grids and steps that stay as they are, so that it is a smooth function of its constants.

Its sensitivities are differences of these discrete equations. The runs for all constants take each step together and
share one linear solver, so that the factors of one's Jacobian serve the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghostfem.adaptivity.initial_grid import InitialGrid
from ghostfem.adaptivity.planner import settled
from ghostfem.arrays import Floats, Numbers
from ghostfem.case.model import Case
from ghostfem.fitting.experiments import Experiment
from ghostfem.geometry.regridding import coarser
from ghostfem.results.solution import Solution
from ghostfem.runs.memory import InMemory
from ghostfem.runs.run import error_control_for, run
from ghostfem.simulation import Record, Simulation, control_for, grid_for
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.frozen import FrozenSteps

Settings = Mapping[str, Any]


@dataclass(eq=False)
class _Run:
    """One run as the error control left it. `initial` is its initial grid, if the grid was chosen."""

    changes: Settings
    simulation: Simulation
    solution: Solution
    initial: InitialGrid | None


class FrozenModel:
    """Solves the experiment with these settings as `solve` would, and keeps what that chose.

    Attributes:
        values, warnings, error_estimate: Those of that solve. The estimate is 0 if the case has no tolerance.
    """

    def __init__(self, case: Case, experiment: Experiment, settings: Settings) -> None:
        self._case = case
        self._experiment = experiment
        self._runs: list[_Run] = []
        start, precedent = None, None
        for changes in experiment.runs:
            stated = case.with_changes({**settings, **changes})
            control = error_control_for(stated, start, precedent=precedent)
            recorder = InMemory(None, is_live=False)
            simulation = run(control, recorder)
            self._runs.append(_Run(changes, simulation, recorder.answer, control.initial_grid))
            if stated.time.steady:
                start, precedent = simulation.as_start(), control.precedent
        solutions = [one.solution for one in self._runs]
        self.values = experiment.read(solutions)
        self.warnings = list(dict.fromkeys(warning for solution in solutions for warning in solution.warnings))
        self.error_estimate = max(solution.summary.get("error_estimate", 0.0) for solution in solutions)

    def __call__(self, variants: Sequence[Settings]) -> list[Numbers]:
        """The model's values for each of some settings, which should lie close together. Raises as `solve` does."""
        by_run = [_in_step([self._simulation(one, settings) for settings in variants]) for one in self._runs]
        return [self._experiment.read(solutions) for solutions in zip(*by_run, strict=True)]

    def discretisation_error(self) -> Numbers:
        """Roughly that of `values`, by Richardson's rule from cells and steps that are twice as large."""
        repeats = []
        for one in self._runs:
            case, start = one.solution.case, one.simulation.as_start() if one.solution.case.time.steady else None
            control = control_for(case).coarser(2, ())
            repeats += _in_step([Simulation(case, coarser(one.simulation.problem.grid), start=start, control=control)])
        return (self._experiment.read(repeats) - self.values) / 3

    def _simulation(self, frozen: _Run, settings: Settings) -> Simulation:
        case, earlier = self._case.with_changes({**settings, **frozen.changes}), frozen.simulation
        if frozen.initial:
            chosen = frozen.solution.case
            kinds = {name: wall.double_layer for name, wall in chosen.boundary.items()}
            case = settled(case, _moved_lines(frozen, case), kinds, chosen.time.tolerance)
        if case.time.steady:
            return Simulation(case, grid_for(case), start=earlier.as_start())
        control: StepControl | None = None
        if case.time.adaptive:
            control = FrozenSteps(case, earlier.run.steps_taken, is_multistep=earlier.run.control.is_multistep)
        return Simulation(case, grid_for(case), control=control, like=earlier.problem)


def _moved_lines(frozen: _Run, case: Case) -> dict[str, list[float]]:
    """The chosen grid's lines, stretched so that those through walls, rims and jumps stay on them."""
    nodes, before = frozen.solution.case.domain.nodes, frozen.initial
    assert nodes and before
    lines: list[Floats] = [np.array(along) for along in nodes.lines]
    anchors = dict(zip(before.axes, zip(before.anchors, before.anchors_for(case), strict=False), strict=False))
    for axis, along in enumerate(lines):
        old, new = anchors.get(axis, ((), ()))
        if len(old) != len(new) or not len(old):
            old, new = along[[0, -1]], np.array(case.domain.box[axis])
        if not np.array_equal(old, new):
            lines[axis] = np.interp(along, old, new)
    return {name: along.tolist() for name, along in zip(case.domain.coordinates, lines, strict=True)}


def _in_step(simulations: Sequence[Simulation]) -> list[Solution]:
    """Their solutions. Each takes a step in turn."""
    records = [Record(simulation) for simulation in simulations]
    running = {record: iter(simulation.run) for record, simulation in zip(records, simulations, strict=True)}
    for simulation in simulations:
        simulation.scheme.is_watched = False
    while running:
        for record, steps in list(running.items()):
            if step := next(steps, None):
                record.add(step)
            else:
                del running[record]
    return [
        replace(record.solution(), impedance=simulation.impedance() if simulation.spectrum else None)
        for record, simulation in zip(records, simulations, strict=True)
    ]
