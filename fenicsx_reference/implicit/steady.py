"""Steady states: straight by Newton's method if it can, and else along steps of growing length."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.stages import Effort, Stage, Stages
from ghostfem.arrays import Floats
from ghostfem.errors import StepError

_DIRECT, _ON_THE_WAY = Effort(1e-8, 50, removes_round_off=True), Effort(1e-2, 25)
# A closed species keeps its amount through steps that are this many times longer than diffusion across the box.
_LONG = 100.0
_SETTLED = 1e-6
_MOST_STEPS, _MOST_REPEATS = 300, 20


def steady_state(stages: Stages, start: Stage, guesses: Sequence[tuple[Floats, Floats]], first_step: float) -> Stage:
    """The one that follows from `start`. Each guess has fields and biases. Raises StepError."""
    # The potential of charged walls that no ion screens yet is a far worse guess than none.
    start = replace(start, fields=stages.data.initial, bias=0 * start.bias)
    for guess in [*guesses, (start.fields, start.bias)]:
        try:
            return _settled(stages, start, guess)
        except StepError:
            continue
    length, failure = first_step, StepError("the fields do not settle")
    for _ in range(_MOST_STEPS):
        try:
            if length > diffusion_time(stages):
                return _settled(stages, start, (start.fields, start.bias))
        except StepError as error:
            failure = error
        try:
            start = stages.solve(0.0, _known(start), length, (start.fields, start.bias), _ON_THE_WAY)
            length *= 5
        except StepError as error:
            length, failure = length / 8, error
        if not 1e-8 * first_step < length < 1e8 * diffusion_time(stages):
            break
    raise failure


def diffusion_time(stages: Stages) -> float:
    """Across the box, for the slowest species."""
    diffusivities = stages.data.diffusivities
    return float(stages.data.space.largest(1 / diffusivities[diffusivities > 0]).clip(min=0)) or 1.0


def _hold_up(data: Data) -> float:
    """How many times longer than diffusion it takes the scarcest species that reacts on a wall to fill that wall."""
    amounts = data.levels * data.space.total(data.capacities)
    reacts = np.any(
        [np.zeros(data.amounts), *(one.changes for some in data.wall_reactions.values() for one in some)], axis=0
    )
    scarcest = amounts[: data.count][(reacts & (amounts > 0))[: data.count]].min(initial=np.inf)
    return max(1.0, amounts[data.count :].max(initial=0) / scarcest)


def _known(stage: Stage) -> tuple[Floats, Floats]:
    return stage.fields, stage.exchange.charges


def _settled(stages: Stages, start: Stage, guess: tuple[Floats, Floats]) -> Stage:
    """Where a species is closed in, F = 0 is singular. Very long steps then find the state that keeps its amount."""
    data, space = stages.data, stages.data.space
    reaches_a_reservoir = all(space.piece_totals(holder >= 0).all() for holder in data.holder.T[: data.count])
    is_shut_in = bool(data.adlayers) or space.largest((data.diffusivities[space.is_liquid] == 0).ravel()) > 0
    is_open = reaches_a_reservoir and not (is_shut_in or stages.circuit.has_floating_conductor)
    length = np.inf if is_open else _LONG * diffusion_time(stages) * (_hold_up(data) if reaches_a_reservoir else 1)
    has_flow = data.case.physics.has_flow and bool(data.count)
    stages.sharpen(None)
    stage = stages.solve(0.0, _known(start), length, guess, _DIRECT)
    for repeat in range(_MOST_REPEATS):
        if is_open and (not has_flow or repeat == 3):
            return stage
        if has_flow and repeat < 3:
            stages.sharpen(stage.fields)
        before, stage = stage, stages.solve(0.0, _known(stage), length, (stage.fields, stage.bias), _DIRECT.lagging())
        densities = np.abs(stage.fields[:, : data.amounts])
        changes = np.abs(stage.fields - before.fields)[:, : data.amounts]
        if (space.largest(changes) <= _SETTLED * (space.largest(densities) + 1e-8)).all():
            return stage
        length *= 4
    raise StepError("the fields do not settle")
