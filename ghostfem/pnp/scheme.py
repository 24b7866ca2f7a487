"""What all time schemes share: the start, the bookkeeping of a step, and the warnings."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.linalg.stencil import CENTRE, apply
from ghostfem.pnp.diagnostics import Diagnostics
from ghostfem.pnp.norms import Norms
from ghostfem.pnp.output import Output
from ghostfem.pnp.review import NOTABLE_CHARGE, is_charged, neutralised_share
from ghostfem.pnp.state import State
from ghostfem.pnp.system import GaugedSystem
from ghostfem.pnp.transport import Outflux, Stage, Transport
from ghostfem.stepping.stepper import Attempt, Measurement, StepError

# A correction of the mass beyond this many solver tolerances would hide a failed solve.
_LARGEST_CORRECTION = 1e3
_STEPS_AFTER_A_STALL = 3


@dataclass
class Tally:
    """Counts and extremes over a run, for its summary and warnings."""

    linear: Work = field(default_factory=Work)
    newton_iterations: int = 0
    first_order_steps: int = 0
    largest_repair: float = 0.0
    neutralised_share: float = 0.0
    smeared_share: float = 0.0


class Scheme(ABC):
    """A `Stepper` on the cut grid. Subclasses take the step."""

    name = "ghostfem"
    divides_fixed_steps = False

    def __init__(self, transport: Transport, setup_warnings: list[str], tally: Tally) -> None:
        self.transport, self.problem, self.poisson = transport, transport.problem, transport.poisson
        self.tally, self.norms, self.output = tally, Norms(self.problem), Output(self.problem)
        self._setup_warnings = setup_warnings
        self._fallbacks_before = 0
        self._depends_on_time = self.problem.case.depends_on_time
        self._diagnostics = Diagnostics(self.poisson, self.output)
        self._initial = self.problem.initial.copy()
        transport.impose(self._initial, 0.0)
        self.starts_charged = is_charged(self.problem, self._initial)
        conductivity = self.problem.conductivity(self._initial).max()
        self.relaxation_time = self.problem.epsilon / conductivity if conductivity else math.inf

    @abstractmethod
    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]: ...

    def current_free_potential(self, state: State) -> Floats:
        """The potential of neutral initial data at eps = 0, for the schemes that can run there."""
        return state.potential

    def consistent_fields(self, state: State, t: float) -> Floats:
        """The state's fields, with the potential as accurate as the densities."""
        return state.fields

    @property
    def unknowns(self) -> int:
        return self.problem.unknowns

    def initial_state(self) -> State:
        densities, zero = self._initial, np.zeros(len(self._initial))
        fields = np.array([*densities, self.solve_poisson(densities, 0.0, charged=self.starts_charged)])
        excursion = self.norms.excursion(densities)
        state = State(fields, np.zeros_like(fields), 0.0, self.transport.empty_table(), zero, zero, excursion)
        del self._poisson_system  # frees its memory; only `split` builds it again
        if self.problem.case.physics.epsilon == 0 and not self.starts_charged:
            fields[-1] = self.current_free_potential(state)
        stage = Stage(self.transport.weigh(densities), 1.0, 0.0)
        state.inflow[:] = self.transport.inflow(densities, stage, self.outflux_at(fields, 0.0))
        return state

    @abstractmethod
    def outflux_at(self, fields: Floats, t: float) -> Outflux:
        """The outflux, with the drift frozen at these fields."""

    @cached_property
    def _poisson_system(self) -> GaugedSystem:
        matrix = self.poisson.matrix
        system = GaugedSystem(
            self.problem, [(0, 0)], len(matrix), self.poisson.prescribed.mask[None], self.tally.linear
        )
        system.charges = np.zeros(0)
        system.matrix.set((0, 0), (1.0, matrix))
        return system

    def solve_poisson(self, densities: Floats, t: float, *, charged: bool = True) -> Floats:
        """The potential of these densities; of the walls alone if they are known not to be `charged`."""
        potential, system = np.zeros(self.problem.shape), self._poisson_system
        self.poisson.prescribed.impose(potential, t)
        system.begin(self.poisson.matrix[CENTRE])
        residual = self.poisson.residual(densities, potential, t)
        if not charged:
            residual += apply(self.poisson.mass, self.problem.charge(densities, t))
        return potential - system.correction(residual[None], self.norms.for_potential_alone())[0]

    @cached_property
    def cell_time(self) -> float:
        return float(self.problem.cut.grid.spacing().min() ** 2 / self.problem.diffusivity.max())

    def first_step(self, state: State) -> float:
        layer = self.relaxation_time if self.starts_charged else math.inf
        return math.sqrt(self.problem.case.time.tolerance) * min(layer, 10 * self.cell_time)

    def begin_step(self, system: GaugedSystem, state: State, a: float) -> tuple[Floats, Floats]:
        """Ready the system. Returns the fields and rates to extrapolate first guesses from."""
        problem = self.problem
        peaks = system.begin(
            self.screening(state.densities, a) * self.transport.stiffness[CENTRE], hard=state.hard_steps > 0
        )
        self._fallbacks_before = self.tally.linear.fallbacks
        fields, rates = state.fields.copy(), state.rates.copy()
        # The potential can be huge where there are no ions. Zero it where there are most, to keep its digits there.
        for nodal in (fields[-1], rates[-1]):
            nodal -= problem.pockets.spread(problem.floating * nodal.flat[peaks])
        if state.dt == 0 and self.starts_charged:
            fields[-1] /= 1 + a / self.relaxation_time
        return fields, rates

    def screening(self, densities: Floats, a: float) -> Floats:
        """The permittivity that the potential meets in an implicit stage."""
        return self.problem.epsilon + a * self.problem.conductivity(densities)

    def scales(self, state: State, guess: Floats, stage: Stage) -> Floats:
        """The scales of a stage's densities."""
        supplied = (
            stage.a * np.abs(self.transport.supply(stage.t)[0]).sum(axis=(1, 2)) / self.problem.pockets.areas.sum()
        )
        excursion = np.maximum(state.excursion, self.norms.excursion(guess))
        return self.norms.scales(guess, excursion, supplied)

    def conserve(self, densities: Floats, stage: Stage, outflux: Outflux, accuracy: Accuracy) -> Floats:
        """Mend a solved stage's mass in place, and return its inflow table."""
        correction = self.transport.mass_correction(densities, stage, outflux)
        densities += correction
        level = np.maximum(np.abs(densities).max(axis=(1, 2)), 1e-300)
        size = float(np.linalg.norm(accuracy.weights[: len(densities)] * correction))
        if not size <= max(_LARGEST_CORRECTION * accuracy.tolerance, 1e-5):
            raise StepError("the solve was too ill-conditioned to conserve mass")
        significant = level > 1e-12 * level.max()
        self.note_repair(float((np.abs(correction).max(axis=(1, 2)) / level)[significant].max()))
        return self.transport.inflow(densities, stage, outflux)

    def note_repair(self, size: float) -> None:
        self.tally.largest_repair = max(self.tally.largest_repair, size)

    def end_step(
        self, state: State, dt: float, new: tuple[Floats, Floats], inflow: Floats, error: Floats | None
    ) -> Attempt[State]:
        """`new` holds the fields and their rates, and `error` the estimate for the densities."""
        fields, rates = new
        excursion = np.maximum(state.excursion, self.norms.excursion(fields[:-1]))
        supplied, turnover = state.supplied + dt * inflow.sum(axis=0), state.turnover + dt * np.abs(inflow).sum(axis=0)
        stalled = self.tally.linear.fallbacks > self._fallbacks_before
        hard_steps = state.hard_steps - 1 if state.hard_steps else _STEPS_AFTER_A_STALL * stalled
        after = State(fields, rates, dt, inflow, supplied, turnover, excursion, hard_steps=hard_steps)
        if error is None or not self.problem.case.time.adaptive:
            return Attempt(after, None)
        return Attempt(after, self.norms.relative(error, self.norms.scales(after.densities, excursion)))

    def difference(self, one: State, other: State) -> float:
        return self.norms.relative(one.densities - other.densities, self.norms.scales(one.densities, one.excursion))

    def measure(self, state: State, t: float) -> Measurement:
        if state.turnover.any() or self._depends_on_time:
            share = neutralised_share(self.problem, state.densities, t)
            self.tally.neutralised_share = max(self.tally.neutralised_share, share)
        return self._diagnostics.measure(state, t)

    def statistics(self) -> dict[str, Any]:
        return {f"linear_{name}": count for name, count in asdict(self.tally.linear).items()} | {
            "largest_repair": self.tally.largest_repair
        }

    @property
    def warnings(self) -> list[str]:
        found, problem = list(self._setup_warnings), self.problem
        if self.tally.neutralised_share > NOTABLE_CHARGE >= neutralised_share(problem, problem.initial, 0.0):
            found.append(
                f"Walls or sources brought a net charge (up to {100 * self.tally.neutralised_share:.3g}% of all "
                "charge), and no wall fixes the potential, so a uniform background neutralised it. "
                "To avoid that, give a wall a potential."
            )
        time, tableau = problem.case.time, problem.case.tableau
        if self.starts_charged and not time.adaptive and (time.step or 0) > self.relaxation_time:
            damping = ", and this scheme does not damp the charge" * bool(tableau and abs(tableau.stiff_limit) > 0.5)
            found.append(
                f"The initial charge relaxes in about {self.relaxation_time:.1e}, within the first step, so the order "
                f"of accuracy drops{damping}. Remove time.step to let steps adapt to that layer."
            )
        if problem.case.physics.epsilon == 0 and self.starts_charged:
            found.append(
                "At epsilon = 0, charged initial data have no finite potential. They relax as in the limit of small "
                f"epsilon (computed at {problem.epsilon:.1e}); disregard the potential and the energy at t = 0."
            )
        return found
