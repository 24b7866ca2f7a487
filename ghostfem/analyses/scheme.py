"""What all schemes share: the start, the bookkeeping of a step, and what is measured after it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.effective import sample_properties
from ghostfem.analyses.state import Solved, State, Tally
from ghostfem.arrays import Floats
from ghostfem.checks.charge import is_charged, neutralised_share, run_warnings
from ghostfem.checks.image_resolution import image_resolution
from ghostfem.checks.watch import Watch
from ghostfem.errors import StepError
from ghostfem.linalg.interface import Accuracy
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Layer
from ghostfem.physics.walls import WallConditions
from ghostfem.results.output import Output
from ghostfem.stepping.stepper import Attempt, Measurement
from ghostfem.system.dirichlet import FixedValues
from ghostfem.system.gauge import Gauge
from ghostfem.system.norms import Norms

# A repair beyond this many solver tolerances would hide a failed solve.
_LARGEST_REPAIR = 1e3
_STEPS_AFTER_A_STALL = 3


class Scheme(ABC):
    """A `Stepper` on the cut grid. Subclasses take the step.

    Attributes:
        initial: The densities at the start, with the reservoirs' values in place.
        relaxation_time: The shortest time in which an initial charge is screened.
    """

    name = "ghostfem"
    divides_fixed_steps = False

    def __init__(self, problem: Problem, fixed: FixedValues, tally: Tally) -> None:
        self.problem = problem
        self.tally = tally
        self.norms = Norms(problem)
        self.output = Output(problem)
        self.setup_warnings: list[str] = []
        self.initial = problem.initial.copy()
        fixed.impose(self.initial, 0.0)
        self.starts_charged = is_charged(problem, self.initial)
        conductivity = problem.conductivity(self.initial).max()
        self.relaxation_time = problem.permittivity / conductivity if conductivity else math.inf
        self._depends_on_time = problem.case.depends_on_time
        self._fallbacks_before = 0
        self._steady: Measurement | None = None
        self._steady_fields: Floats | None = None
        self._watch = Watch(problem, tally.sharpness)
        liquid = problem.cut.liquid
        self._wet_edges = [
            edges.start(liquid) & edges.end(liquid) & (edges.weights > 0) for edges in problem.geometry.edges
        ]

    @abstractmethod
    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]: ...

    @abstractmethod
    def initial_potential(self) -> Floats:
        """The solution of Poisson's equation for `initial`; for the walls alone, unless the run `starts_charged`."""

    @abstractmethod
    def at_rest(self, fields: Floats) -> Solved:
        """What the walls exchange with these fields at t = 0, if nothing is being stored."""

    @abstractmethod
    def free_energy(self, state: State, t: float) -> float:
        """In units of RT, without `state.electrode_work`."""

    @abstractmethod
    def fluxes(self, fields: Floats, t: float) -> Iterable[AlongEdges]:
        """The fluxes along the edges, from which the stored flux fields are made."""

    def layers(self, state: State, t: float) -> list[Layer]:
        """The double layers that are part of their walls."""
        return []

    def total_amounts(self, state: State, t: float) -> Floats:
        """How much there is of each species."""
        return state.densities @ self.problem.volumes

    def reports(self, state: State) -> dict[str, float]:
        """The columns that terms add to the history."""
        return {}

    @property
    def conserved_sums(self) -> Floats | None:
        """(sums, species): the weights of what reactions in the liquid conserve, if there are any."""
        return None

    def current_free_potential(self, state: State) -> Floats:
        """The potential of neutral initial data at eps = 0, for the schemes that can run there."""
        return state.potential

    def consistent_fields(self, state: State, t: float) -> Floats:
        """The state's fields, with the potential as accurate as the densities."""
        return state.fields

    @property
    def unknowns(self) -> int:
        return self.problem.unknowns

    @cached_property
    def cell_time(self) -> float:
        """How long the fastest species takes to cross the narrowest cell."""
        return float(self.problem.grid.spacing.min() ** 2 / self.problem.diffusivity.max())

    def initial_state(self) -> State:
        state = self.starting_from(np.vstack([self.initial, self.initial_potential()]))
        if self.problem.case.physics.epsilon == 0 and not self.starts_charged:
            return self.starting_from(np.vstack([self.initial, self.current_free_potential(state)]))
        return state

    def starting_from(self, fields: Floats) -> State:
        return self.starting_with(self.at_rest(fields))

    def starting_with(self, solved: Solved) -> State:
        nothing = np.zeros(len(self.initial))
        return State(
            fields=solved.fields,
            rates=np.zeros_like(solved.fields),
            dt=0.0,
            inflow=solved.inflow,
            supplied=nothing,
            turnover=nothing,
            excursion=self.norms.excursion(self.initial, np.empty(0)),
            charges=solved.charges,
            electrode_work=solved.electrode_work,
            bias=solved.bias,
            bias_rates=0 * solved.bias,
            total_charges=solved.total_charges,
            fed=-self._currents(solved.inflow) if solved.fed is None else solved.fed,
            reports=solved.reports,
        )

    def _currents(self, inflow: Floats) -> Floats:
        """What ions carry out of the liquid through each wall."""
        return 0.0 - inflow[:-1] @ self.problem.charge_numbers

    def resumed(self, state: State) -> State:
        """A stored state, with what its format lacked."""
        nothing = np.zeros(len(self.problem.walls))
        if len(state.bias) == len(nothing):
            return state
        return replace(state, charges=nothing, bias=nothing, bias_rates=nothing, total_charges=nothing, fed=nothing)

    def first_step(self, state: State) -> float:
        layer = self.relaxation_time if self.starts_charged else math.inf
        return math.sqrt(self.problem.case.time.tolerance) * min(layer, 10 * self.cell_time)

    def restarted(self, state: State) -> State:
        """The response to a small jump is then followed as closely as that to a large one before it."""
        calm = replace(state, rates=0 * state.rates, bias_rates=0 * state.bias_rates)
        return replace(calm, excursion=0 * state.excursion, baseline=state.densities)

    def begin_step(self, state: State, duration: float) -> tuple[Gauge, Floats, Floats]:
        """For stages of this duration: the gauge, and the fields and rates to extrapolate first guesses from."""
        problem = self.problem
        self._fallbacks_before = self.tally.linear.fallbacks
        diagonal = problem.screening(state.densities, duration) * problem.geometry.connectivity
        gauge = Gauge.at_peaks(problem, diagonal, exchanging=problem.exchanges_charge)
        fields, rates = state.fields.copy(), state.rates.copy()
        fields[-1] = gauge.zero_at_pins(fields[-1])
        rates[-1] = gauge.zero_at_pins(rates[-1])
        if state.dt == 0 and self.starts_charged:
            fields[-1] /= 1 + duration / self.relaxation_time
        return gauge, fields, rates

    def scales(self, state: State, guess: Floats, supplied: Floats) -> Floats:
        """The scales of a stage's densities. `supplied` (species, nodes) is what sources and walls bring in it."""
        mean_supplied = np.abs(supplied).sum(axis=1) / self.problem.pockets.volumes.sum()
        excursion = np.maximum(state.excursion, self.norms.excursion(guess, state.baseline))
        return self.norms.scales(guess, excursion, mean_supplied)

    def accept_repair(self, repair: Floats, densities: Floats, accuracy: Accuracy) -> None:
        """Note what made an inexact solve conserve, or raise StepError if that was too much."""
        size = float(np.linalg.norm(accuracy.weights[: len(repair)] * repair))
        if not size <= max(_LARGEST_REPAIR * accuracy.tolerance, 1e-5):
            raise StepError("the solve was too ill-conditioned to conserve mass")
        self.tally.note_repair(repair, densities)

    def end_step(self, state: State, dt: float, solved: Solved, rates: Floats, error: Floats | None) -> Attempt[State]:
        """`solved` has the step's mean inflow, and `error` is the estimate for the densities."""
        densities = solved.fields[:-1]
        has_stalled = self.tally.linear.fallbacks > self._fallbacks_before
        mean_fed = (solved.total_charges - state.total_charges) / dt - self._currents(solved.inflow)
        after = State(
            fields=solved.fields,
            rates=rates,
            dt=dt,
            inflow=solved.inflow,
            supplied=state.supplied + dt * solved.inflow.sum(axis=0),
            turnover=state.turnover + dt * np.abs(solved.inflow).sum(axis=0),
            excursion=np.maximum(state.excursion, self.norms.excursion(densities, state.baseline)),
            hard_steps=state.hard_steps - 1 if state.hard_steps else _STEPS_AFTER_A_STALL * has_stalled,
            charges=solved.charges,
            electrode_work=solved.electrode_work,
            baseline=state.baseline,
            bias=solved.bias,
            bias_rates=(solved.bias - state.bias) / dt,
            total_charges=solved.total_charges,
            fed=mean_fed if solved.fed is None else solved.fed,
            reports=solved.reports,
        )
        if error is None:
            return Attempt(after, None)
        return Attempt(after, self.norms.relative(error, self.norms.scales(densities, after.excursion)))

    def difference(self, one: State, other: State) -> float:
        return self.norms.relative(one.densities - other.densities, self.norms.scales(one.densities, one.excursion))

    def measure(self, state: State, t: float) -> Measurement:
        problem = self.problem
        physics, species = problem.case.physics, slice(problem.species)
        mass = problem.species_mass[species]
        if state.turnover.any() or self._depends_on_time:
            share = neutralised_share(problem, state.densities, t)
            self.tally.neutralised_share = max(self.tally.neutralised_share, share)
        layers = self.layers(state, t)
        if t > 0:
            self._watch.record(state.fields, state.charges, layers, t)
        charges = state.charges.copy()
        zetas = {}
        for layer in layers:
            charges[layer.wall] += layer.areas @ layer.charge
            zetas[list(problem.walls)[layer.wall]] = physics.thermal_voltage * self._mean_zeta(layer)
        visible = self.output.at_points(state.densities[species], t)
        outflow = 0.0 - state.inflow[:-1, species]  # not -inflow, which would write -0.0 for none
        electrodes = {name: conditions for name, conditions in problem.walls.items() if conditions.potential}
        measurement = Measurement(
            mass=mass * self.total_amounts(state, t)[species],
            absolute_mass=mass * (np.abs(state.densities[species]) @ problem.volumes),
            supplied=mass * state.supplied[species],
            turnover=mass * state.turnover[species],
            lowest=mass * visible.min(axis=1),
            highest=mass * visible.max(axis=1),
            energy=physics.faraday * physics.thermal_voltage * (self.free_energy(state, t) - state.electrode_work),
            peclet=self._peclet(state.potential),
            charges=dict(zip(problem.walls, physics.faraday * charges + 0.0, strict=True)),
            currents=dict(zip(problem.walls, physics.faraday * self._currents(state.inflow) + 0.0, strict=True)),
            outfluxes=dict(zip(problem.walls, mass * outflow, strict=True)),
            zetas=zetas,
            circuit_currents={name: physics.faraday * state.fed[wall.index] + 0.0 for name, wall in electrodes.items()},
            voltages={name: self._voltage(wall, state, t) for name, wall in electrodes.items()},
            reports=self.reports(state),
            conserved_sums=self.conserved_sums,
        )
        self._steady = measurement if problem.case.time.steady and t > 0 else None
        self._steady_fields = state.fields if self._steady else None
        return measurement

    def _voltage(self, conditions: WallConditions, state: State, t: float) -> float:
        """At the source. That of a wall whose potential varies along it is the mean."""
        case = self.problem.case
        voltage = float(conditions.mean_potential(t))
        if conditions.current:
            voltage += state.bias[conditions.index] + conditions.resistance * state.fed[conditions.index]
        return case.physics.thermal_voltage * voltage + case.boundary[conditions.name].zero_charge_potential

    def _mean_zeta(self, layer: Layer) -> float:
        """At eps = 0, a fixed charge has no finite zeta potential."""
        problem = self.problem
        is_insulator = not list(problem.walls.values())[layer.wall].potential
        if is_insulator and not problem.stated_permittivity:
            return math.nan
        return float(np.average(layer.zeta, weights=layer.areas))

    def _peclet(self, potential: Floats) -> float:
        pairs = zip(self.problem.geometry.edges, self._wet_edges, strict=True)
        drop = max(np.abs(edges.rise(potential) * is_wet).max() for edges, is_wet in pairs)
        return float(np.abs(self.problem.valence).max() * drop)

    def statistics(self) -> dict[str, Any]:
        counts = {f"linear_{name}": count for name, count in asdict(self.tally.linear).items()}
        counts |= image_resolution(self.problem, self._steady_fields)
        return counts | {"largest_repair": self.tally.largest_repair} | sample_properties(self.problem, self._steady)

    @property
    def warnings(self) -> list[str]:
        relaxation_time = self.relaxation_time if self.starts_charged else math.inf
        charge = run_warnings(self.problem, self.tally.neutralised_share, relaxation_time)
        return [*self.setup_warnings, *charge]
