"""A run in time that begins from the steady state of its values at t = 0."""

import math
from dataclasses import replace

import numpy as np

from ghostfem.analyses.start import Guess
from ghostfem.analyses.state import Solved, State, Statistics
from ghostfem.analyses.steady import Steady
from ghostfem.analyses.transient import Transient
from ghostfem.checks.review import check_steady_supply
from ghostfem.errors import CaseError, SolveError, StepError
from ghostfem.physics.problem import Problem
from ghostfem.stepping.control import StepControl
from ghostfem.system.equations import Equations


def steady_at_first(problem: Problem, guess: Guess | None) -> State:
    """A steady state takes all of its data at t = 0, so the case needs no other change than its end."""
    case = problem.case
    time = case.time.model_copy(update={"end": "steady"})
    steady = Problem(case.model_copy(update={"time": time}), problem.grid, like=problem)
    for name, wall in steady.walls.items():
        if wall.current and wall.is_blocking and steady.ranks.any(wall.on_wall(wall.current)(0.0).any()):
            raise CaseError(
                f"there is no steady state, since the current at t = 0 charges '{name}' for ever", "time.start"
            )
    try:
        Equations.of(steady)
        check_steady_supply(steady)
    except CaseError as error:
        reason = error.reason.replace("give an end time", "start from the initial values")
        raise CaseError(reason, "time.start" if error.key == "time.end" else error.key) from None
    scheme = Steady(steady, Statistics(), guess)
    try:
        return scheme.steady_state(scheme.initial_state(), lambda: None)[0]
    except StepError as failure:
        raise SolveError(
            f"No steady state was found to start from: {failure}. Check that what walls and sources bring in at t = 0 "
            "can also leave, or remove time.start."
        ) from None


class TransientFromSteady(Transient):
    """The case's initial values only say how much there is of what no reservoir holds."""

    def __init__(self, problem: Problem, statistics: Statistics, guess: Guess | None, control: StepControl) -> None:
        self._start = steady_at_first(problem, guess)
        problem.initial = self._start.densities.copy()
        problem.typical_levels = np.maximum(problem.typical_levels, problem.mean(problem.initial))
        super().__init__(problem, statistics, None, control)
        self.starts_charged, self.relaxation_time = False, math.inf  # its charge is screened already

    def initial_state(self) -> State:
        start = self._start
        solved = Solved(
            start.fields,
            start.inflow,
            start.charges,
            start.electrode_work,
            start.bias,
            start.total_charges,
            start.reports,
        )
        return self.starting_with(replace(solved, fed=start.fed))
