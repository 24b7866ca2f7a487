"""The fully implicit scheme as a stepper for ghostfem's time loop."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fenicsx_reference.diagnostics import result_fields, summary_entries
from fenicsx_reference.implicit import steady
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.diagnostics import measure
from fenicsx_reference.implicit.space import LinearSpace
from fenicsx_reference.implicit.stages import Effort, Stage, Stages
from fenicsx_reference.settings import Settings
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.schemes import TABLEAUX
from ghostfem.errors import StepError
from ghostfem.results.names import pressure_name, velocity_name
from ghostfem.results.samples import sampled_wall
from ghostfem.stepping.control import StepControl
from ghostfem.stepping.stepper import Attempt, Measurement

_TABLEAU = TABLEAUX["I2"]  # its implicit half: two stages, of second order and L-stable
_GAMMA = _TABLEAU.implicit[0][0]
# If the second stage would start this far below zero, relative to a species' largest, the step is implicit Euler's.
_NEGATIVE = 1e-3
# After the start or a jump, errors count in full from this share of the way to the next saved time or jump on. Earlier
# ones have died away by then.
_FIRST_INSTANTS, _FIRST_IF_SAMPLED = 0.02, 1.0  # a pulse technique measures only at the end of each level
# Clouds of ions are swept along if their own charge is this share of all, and makes so many thermal volts. Steps follow
# that unless it is over within this share of the way to the first saved time.
_CHARGED, _SWEEPING, _OUT_OF_REACH = 0.01, 100.0, 1e-8
# The error of a signal that is weaker than its background is relative to the signal, down to this share.
_WEAKEST_SIGNAL = 0.005
_POTENTIAL_WEIGHT = 0.3  # of its error, beside that of the densities
_NOTABLE_SPILL = 0.05


@dataclass(frozen=True)
class State:
    """What a run carries from step to step.

    Attributes:
        outfluxes: (walls, species): the mean over the last step.
        ledger: (2, species): the net and the gross amount that walls and sources have brought since t = 0.
        slope: (n, fields): the rate of change in the last step, from which the next is guessed.
        adsorbing: (walls,): the mean rate, over the last step, at which the charge of each wall's species rose.
    """

    stage: Stage
    outfluxes: Floats
    ledger: Floats
    slope: Floats
    adsorbing: Floats | float = 0.0


class ImplicitStepper:
    """`guess` is of the steady state: its fields on this rank's nodes, and the walls' biases."""

    name = "fenicsx"
    divides_fixed_steps = True

    def __init__(self, case: Case, space: LinearSpace, settings: Settings, guess: tuple[Floats, Floats] | None) -> None:
        self.case, self._space, self._settings, self._guess = case, space, settings, guess
        self._statistics: Counter[str] = Counter()
        self.data = data = Data(case, space)
        self.stages = Stages(data, settings.solver, self._statistics)
        self.unknowns = space.global_size * data.fields
        tolerance = min(1e-4, 0.03 * case.time.tolerance) if case.time.adaptive else 1e-10
        self._effort = Effort(tolerance, 20 if case.time.adaptive else 40, may_lag=True)
        self._first_instants = _FIRST_IF_SAMPLED if sampled_wall(case) else _FIRST_INSTANTS
        self._sweeping_time = np.inf
        self.warnings: list[str] = []
        if space.dimension > 1 and data.spilt_share > _NOTABLE_SPILL:
            self.warnings.append(
                "The velocity has a divergence or crosses a solid wall, so liquid is made and lost there, with what it "
                "carries. Give the flow of an incompressible liquid, and an outlet outflow = true."
            )

    @cached_property
    def control(self) -> StepControl:
        return StepControl(self.case)

    def _share_of_piece(self, t: float) -> float:
        """How far t lies on the way from the last jump, or the start, to the next saved time or jump after that."""
        age = self.control.age(t)[0]
        ends = np.r_[self.control.stops, self.control.jumps] - (t - age)
        return age / ends[ends > 1e-9 * (t - age)].min(initial=np.inf)

    def _cell_time(self) -> float:
        """Of diffusion across the smallest cell."""
        space, data = self._space, self.data
        widths = np.linalg.norm(space.corners - np.roll(space.corners, 1, axis=1), axis=2).min(axis=1)
        return 1 / (float(space.largest(data.diffusivities.max(axis=1, initial=0) / widths**2)) or 1.0)

    def initial_state(self) -> State:
        if self.case.time.starts_steady:
            stage = self.settled(lambda: None)
            self.data.initial = stage.fields
        else:
            stage = self.stages.initial(1e-3 * self._cell_time())
            self._sweeping_time = np.inf if self.case.time.steady else self._relaxation_of_clouds(stage)
        return State(stage, stage.exchange.outfluxes, np.zeros((2, self.data.count)), np.zeros_like(stage.fields))

    def _relaxation_of_clouds(self, start: Stage) -> float:
        """The time in which charged clouds of ions pull together; infinite if there are none to follow.

        Where they end up depends on their path, so the errors of these first instants do not die away.
        """
        data, space = self.data, self._space
        strength = start.fields[:, : data.count] @ data.charges**2
        net, gross = space.total(space.volumes[:, None] * np.c_[np.abs(start.charge), strength])
        if not (net > _CHARGED * gross > 0 and space.largest(np.abs(start.fields[:, data.potential])) > _SWEEPING):
            return np.inf
        conductivity = space.largest(strength) * space.largest(data.diffusivities.ravel())
        time = float(space.largest(data.permittivities) / (conductivity + 1e-300))
        return time if time > _OUT_OF_REACH * self.control.stops[0] else np.inf

    def settled(self, on_solve: Callable[[], None], start: Stage | None = None) -> Stage:
        """The steady state of the data at t = 0. `on_solve` may stop the search by raising."""
        start = start or self.stages.initial(1e-3 * self._cell_time())
        self.stages.on_solve = on_solve
        return steady.steady_state(self.stages, start, [self._guess] if self._guess else [], 100 * self._cell_time())

    def first_step(self, state: State) -> float:
        if self.case.time.steady:
            return self._cell_time()
        return min(1e-4 * min([self.control.stops[0], *filter(None, self.control.jumps)]), 0.1 * self._sweeping_time)

    def restarted(self, state: State) -> State:
        return replace(state, slope=np.zeros_like(state.slope))

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        start, count = state.stage, self.data.amounts
        known = start.fields, start.exchange.charges
        self.stages.sharpen(self._ahead(start.fields, dt / 2 * state.slope))
        first = self._stage(t + _GAMMA * dt, known, _GAMMA * dt, start, _GAMMA * dt * state.slope)
        early = (first.fields - start.fields) / (_GAMMA * dt)
        charging = (first.exchange.charges - known[1]) / (_GAMMA * dt)
        onwards = start.fields + (1 - _GAMMA) * dt * early, known[1] + (1 - _GAMMA) * dt * charging
        lowest, highest = self._space.largest(np.stack([-onwards[0], np.abs(first.fields)], axis=1))[:, :count]
        if (lowest > _NEGATIVE * highest + 1e-14).any():
            self._statistics["first_order_steps"] += 1
            last = self._stage(t + dt, known, dt, first, 0 * early)
            late, parts = (last.fields - start.fields) / dt, [(1.0, last)]
            error = dt * (late - early) / (1 - _GAMMA)
        else:
            last = self._stage(t + dt, onwards, _GAMMA * dt, first, (1 - _GAMMA) * dt * early)
            late, parts = (last.fields - onwards[0]) / (_GAMMA * dt), [(1 - _GAMMA, first), (_GAMMA, last)]
            error = dt * np.tensordot(np.asarray(_TABLEAU.error_weights), [early, late], 1)

        outfluxes = sum(weight * stage.exchange.outfluxes for weight, stage in parts)
        gains = sum(weight * stage.gains for weight, stage in parts)
        slope = (last.fields - first.fields) / ((1 - _GAMMA) * dt)
        adsorbing = (last.exchange.adsorbed - start.exchange.adsorbed) / dt
        after = State(last, np.asarray(outfluxes), state.ledger + dt * _flows(gains, outfluxes), slope, adsorbing)
        counts = min(1.0, self._share_of_piece(t + dt) / self._first_instants)
        if np.isfinite(self._sweeping_time) and t < 10 * self._sweeping_time:
            counts = 1.0
        return Attempt(after, counts * max(self._relative_size(error, after), self._of_potential(error, last)))

    def _ahead(self, fields: Floats, change: Floats) -> Floats:
        """An extrapolation in which no density falls by more than a factor."""
        count, ahead = self.data.amounts, fields + change
        ahead[:, :count] = np.maximum(ahead[:, :count], np.minimum(fields[:, :count], 0.2 * fields[:, :count]))
        return ahead

    def _stage(self, t: float, known: tuple[Floats, Floats], length: float, near: Stage, change: Floats) -> Stage:
        try:
            return self.stages.solve(t, known, length, (self._ahead(near.fields, change), near.bias), self._effort)
        except StepError:
            # At the start, the potential of charged walls that no ion screens yet is a far worse guess than none.
            guess = (self.data.initial, 0 * near.bias) if t <= length else (near.fields, near.bias)
            return self.stages.solve(t, known, length, guess, Effort(self._effort.tolerance, 40))

    def steady_state(self, state: State, on_iteration: Callable[[], None]) -> tuple[State, float]:
        stages, count = self.stages, self.data.count
        stage = self.settled(on_iteration, state.stage)
        duration = 10 * steady.diffusion_time(stages)
        # What was exchanged on the way is not known. So the ledger tests the closed amounts, and the final flows.
        ledger = duration * _flows(stage.gains, stage.exchange.outfluxes)
        is_open = ledger[1] > 0
        is_open |= is_open.any() and bool(self.data.reactions)
        change = self._space.total(self._space.volumes[:, None] * (stage.fields - state.stage.fields)[:, :count])
        ledger += is_open * np.array([change, np.abs(change)])
        return State(stage, stage.exchange.outfluxes, ledger, state.slope), duration

    def difference(self, one: State, other: State) -> float:
        return self._relative_size(one.stage.fields - other.stage.fields, one)

    def _relative_size(self, error: Floats, state: State) -> float:
        """The largest, over the species, of the RMS of error / (|n| + mean |n|).

        Each node counts alike, since the mesh is fine where things happen, however small that place is.
        """
        data, space = self.data, self._space
        amounts, is_there = state.stage.fields[:, : data.amounts], data.capacities > 0
        nodes = space.total(is_there)
        floors = 1e-3 * np.where(data.levels > 0, data.levels, data.levels[data.levels > 0].min(initial=1))
        scale = np.abs(amounts) + np.maximum(space.total(np.abs(amounts)) / nodes, floors)
        signal = space.largest(np.abs(amounts - data.initial[:, : data.amounts]) / scale).clip(_WEAKEST_SIGNAL, 1)
        relative = np.where(data.is_held[:, : data.amounts], 0, error[:, : data.amounts] / scale / signal)
        return float(np.sqrt((space.total(relative**2) / nodes).max(initial=0)))

    def _of_potential(self, error: Floats, stage: Stage) -> float:
        """The last of a relaxing charge no longer shows in the densities, but its field does.

        The RMS of the potential's error is relative to that of the potential, plus a thermal volt.
        """
        space, row = self._space, self.data.potential
        miss, size = np.sqrt(space.total(np.c_[error[:, row], stage.fields[:, row]] ** 2) / space.global_size)
        return float(_POTENTIAL_WEIGHT * miss / (size + 1))

    def fields(self, state: State, t: float) -> dict[str, Floats]:
        """The results at this rank's nodes."""
        data, stage = self.data, state.stage
        densities, potential = stage.fields[:, : data.count], stage.fields[:, data.potential]
        found = result_fields(self.case, data.units, densities, potential, stage.charge)
        for adlayer in data.adlayers.values():
            found |= adlayer.coverages(stage.fields)
        if self.stages.stokes and stage.flow:
            found[velocity_name(self.case)] = data.units.length * self.stages.stokes.at_nodes(stage.flow)
            found[pressure_name(self.case)] = data.units.pressure * stage.flow.pressure
        return found

    def measure(self, state: State, t: float) -> Measurement:
        return measure(self.stages, state.stage, state.outfluxes, state.ledger, state.adsorbing)

    def summary_entries(self) -> dict[str, Any]:
        counts = ("linear_setups", "linear_iterations", "newton_iterations", "first_order_steps")
        return {
            "scheme": "positive",
            "formulation": "species",
            **summary_entries(self._space, self._settings),
            "linear_solves": self._statistics["newton_iterations"],
            **{key: self._statistics[key] for key in counts},
        }


def _flows(gains: Any, outfluxes: Any) -> Floats:
    """(2, species): the net and the gross rate at which each species is brought in."""
    return np.array([gains - outfluxes.sum(axis=0), np.abs(gains) + np.abs(outfluxes).sum(axis=0)])
