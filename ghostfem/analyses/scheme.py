"""What all schemes share: the start, the bookkeeping of a step, and what is measured after it."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.analyses.effective import sample_properties
from ghostfem.analyses.state import Solved, State, Statistics
from ghostfem.arrays import Floats
from ghostfem.checks.charge import is_charged, neutralised_share, run_warnings
from ghostfem.checks.image_resolution import image_resolution
from ghostfem.checks.resolution_monitor import ResolutionMonitor
from ghostfem.errors import StepError
from ghostfem.linalg.interface import Accuracy
from ghostfem.machine import forget
from ghostfem.physics.activity import range_warnings
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer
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
        is_watched: False for a run that is only compared with another. It has no use for warnings and diagnostics.
        only_checks: True if that comparison is for the grid's error, which needs few digits.
    """

    name = "ghostfem"
    divides_fixed_steps = False
    is_watched = True
    only_checks = False

    def __init__(self, problem: Problem, fixed: FixedValues, statistics: Statistics) -> None:
        self.problem = problem
        self.statistics = statistics
        self.norms = Norms(problem)
        self.output = Output(problem)
        self.setup_warnings: list[str] = []
        self.initial = problem.initial.copy()
        fixed.impose(self.initial, 0.0)
        self.starts_charged = is_charged(problem, self.initial)
        conductivity = problem.ranks.highest(problem.conductivity(self.initial))
        self.relaxation_time = problem.permittivity / conductivity if conductivity else math.inf
        self._initial_strength = problem.highest_strength(self.initial)
        self._initial_share = neutralised_share(problem, problem.initial, 0.0)
        self._depends_on_time = problem.case.depends_on_time
        self._has_readings = bool(problem.on_walls or problem.case.physics.viscosity)
        self._fallbacks_before = 0
        self._steady: Measurement | None = None
        self._steady_fields: Floats | None = None
        self._resolution_monitor = ResolutionMonitor(problem, statistics.sharpness)
        self._electrode_walls = [conditions for conditions in problem.walls.values() if conditions.potential]
        self._energy_unit = problem.case.physics.faraday * problem.case.physics.thermal_voltage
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
    def stored_fields(self, state: State, fields: Floats, t: float) -> dict[str, Floats]:
        """Those of `Output.fields`, for a state with these `consistent_fields`."""

    def layers(self, state: State, t: float) -> list[Layer]:
        """The double layers that are part of their walls."""
        return []

    def total_amounts(self, state: State, t: float) -> Floats:
        """How much there is of each species."""
        return state.densities @ self.problem.volumes

    def reports(self, state: State) -> dict[str, float]:
        """The columns that terms add to the history."""
        return {}

    def readings(self, state: State, t: float) -> dict[str, float]:
        """Those that follow from the fields alone."""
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
        return self.problem.unknown_count

    @cached_property
    def cell_time(self) -> float:
        """How long the fastest species takes to cross the narrowest cell."""
        return float(self.problem.grid.narrowest**2 / self.problem.diffusivity.max())

    def initial_state(self) -> State:
        state = self.starting_from(self.initial_potential())
        if self.problem.case.physics.epsilon == 0 and not self.starts_charged:
            return self.starting_from(self.current_free_potential(state))
        return state

    def starting_from(self, potential: Floats) -> State:
        return self.starting_with(self.at_rest(self.problem.fields_of(self.initial, potential)))

    def starting_with(self, solved: Solved) -> State:
        nothing = np.zeros(len(self.initial))
        return State(
            fields=solved.fields,
            rates=np.zeros(solved.fields.shape),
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

    def gauge_for(self, state: State, duration: float) -> Gauge:
        """For stages of this duration. Each step begins with it."""
        self._fallbacks_before = self.statistics.linear.fallbacks
        problem = self.problem
        if not self._fixed_gauge:
            return self._fixed_gauge
        diagonal = problem.screening(state.densities, duration) * problem.geometry.connectivity
        return Gauge.at_peaks(problem, diagonal, exchanging=problem.exchanges_charge)

    @cached_property
    def _fixed_gauge(self) -> Gauge:
        return Gauge.at_peaks(self.problem, self.problem.volumes, exchanging=False)

    def begin_step(self, state: State, duration: float) -> tuple[Gauge, Floats, Floats]:
        """For stages of this duration: the gauge, and the fields and rates to extrapolate first guesses from."""
        gauge, potential = self.gauge_for(state, duration), self.problem.potential
        fields, rates = state.fields.copy(), state.rates.copy()
        fields[potential] = gauge.zero_at_pins(fields[potential])
        rates[potential] = gauge.zero_at_pins(rates[potential])
        if state.dt == 0 and self.starts_charged:
            fields[potential] /= 1 + duration / self.relaxation_time
        return gauge, fields, rates

    def scales(self, state: State, guess: Floats, supplied: Floats | None) -> Floats:
        """The scales of a stage's densities. `supplied` (species, nodes) is what sources and walls bring in it."""
        excursion = np.maximum(state.excursion, self.norms.excursion(guess, state.baseline))
        if supplied is None:
            return self.norms.scales(guess, excursion)
        return self.norms.scales(
            guess, excursion, self.problem.ranks.sum(np.abs(supplied).sum(axis=1)) / self.problem.volume
        )

    def accept_repair(self, repair: Floats, densities: Floats, accuracy: Accuracy) -> None:
        """Note what made an inexact solve conserve, or raise StepError if that was too much."""
        size = self.problem.ranks.norm(accuracy.weights[: len(repair)] * repair)
        if not size <= max(_LARGEST_REPAIR * accuracy.tolerance, 1e-5):
            raise StepError("the solve was too ill-conditioned to conserve mass")
        self.statistics.note_repair(repair, densities, self.problem.ranks)

    def end_step(self, state: State, dt: float, solved: Solved, rates: Floats, error: Floats | None) -> Attempt[State]:
        """`solved` has the step's mean inflow, and `error` is the estimate for the densities."""
        densities = solved.fields[self.problem.unknowns.densities]
        has_stalled = self.statistics.linear.fallbacks > self._fallbacks_before
        fed = solved.fed
        if fed is None:
            fed = (solved.total_charges - state.total_charges) / dt - self._currents(solved.inflow)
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
            fed=fed,
            reports=solved.reports,
            curvature=solved.curvature,
        )
        if error is None:
            return Attempt(after, None)
        return Attempt(after, self.norms.relative(error, self.norms.scales(densities, after.excursion)))

    def difference(self, one: State, other: State) -> float:
        return self.norms.relative(one.densities - other.densities, self.norms.scales(one.densities, one.excursion))

    def measure(self, state: State, t: float) -> Measurement:
        problem = self.problem
        physics, species = problem.case.physics, slice(problem.species)
        stored = problem.unknowns.species
        mass, masses = problem.species_mass[species], problem.species_mass[stored]
        if self.is_watched and self._fixed_gauge and (self._depends_on_time or state.turnover.any()):
            share = neutralised_share(problem, state.densities, t)
            self.statistics.neutralised_share = max(self.statistics.neutralised_share, share)
        layers = self.layers(state, t)
        if t > 0 and self.is_watched:
            self._resolution_monitor.record(state.fields, state.charges, layers, t)
        charges = state.charges.copy()
        zetas = {}
        for layer in layers:
            charges[layer.wall] += layer.areas @ layer.charge
            zetas[list(problem.walls)[layer.wall]] = physics.thermal_voltage * self._mean_zeta(layer)
        densities, walls = state.fields[species], problem.walls
        visible = self.output.at_points(densities, t)
        outflow = 0.0 - state.inflow[:-1]  # not -inflow, which would write -0.0 for none
        fed = (physics.faraday * state.fed + 0.0).tolist()
        has_energy = self.is_watched or "energy" in problem.case.domain.tolerance_for
        measurement = Measurement(
            mass=masses * self.total_amounts(state, t)[stored],
            absolute_mass=mass * problem.ranks.sum(np.abs(densities) @ problem.volumes),
            supplied=masses * state.supplied[stored],
            turnover=masses * state.turnover[stored],
            lowest=mass * problem.ranks.min(visible.min(axis=1, initial=np.inf)),
            highest=mass * problem.ranks.max(visible.max(axis=1, initial=-np.inf)),
            energy=self._energy_unit * (self.free_energy(state, t) - state.electrode_work) if has_energy else 0.0,
            peclet=self._peclet(state.potential) if problem.unknowns.has_field and self.is_watched else 0.0,
            charges=dict(zip(walls, (physics.faraday * charges + 0.0).tolist(), strict=True)),
            currents=dict(
                zip(walls, (physics.faraday * (outflow @ problem.charge_numbers) + 0.0).tolist(), strict=True)
            ),
            outfluxes=dict(zip(walls, mass * outflow[:, species], strict=True)),
            zetas=zetas,
            circuit_currents={wall.name: fed[wall.index] for wall in self._electrode_walls},
            voltages={wall.name: self._voltage(wall, state, t) for wall in self._electrode_walls},
            reports=self.reports(state) | self.readings(state, t) if self._has_readings else self.reports(state),
            conserved_sums=self.conserved_sums,
        )
        self._steady = measurement if problem.case.time.steady and t > 0 else None
        self._steady_fields = state.fields if self._steady else None
        if self._steady:
            forget(self, "_sample_entries")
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
        return float(np.abs(self.problem.valence).max() * self.problem.ranks.max(drop))

    def summary_entries(self) -> dict[str, Any]:
        counts = {f"linear_{name}": count for name, count in asdict(self.statistics.linear).items()}
        counts["largest_repair"] = self.statistics.largest_repair
        counts["ranks"] = self.problem.ranks.count
        return counts | (self._sample_entries if self.is_watched else {})

    @cached_property
    def _sample_entries(self) -> dict[str, Any]:
        return image_resolution(self.problem, self._steady_fields) | sample_properties(self.problem, self._steady)

    @property
    def warnings(self) -> list[str]:
        """One rank may ask for them alone, so they take no sum over ranks."""
        relaxation_time = self.relaxation_time if self.starts_charged else math.inf
        charge = run_warnings(self.problem, self._initial_share, self.statistics.neutralised_share, relaxation_time)
        strength = max(self.statistics.sharpness.ionic_strength, self._initial_strength)
        return [*self.setup_warnings, *charge, *range_warnings(self.problem.case, strength)]
