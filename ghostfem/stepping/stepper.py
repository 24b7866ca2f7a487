"""What a solver provides so that `Run` can drive it. Under MPI, every number here is the same on all ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from ghostfem.arrays import Floats

State = TypeVar("State")


@dataclass(slots=True)
class Attempt(Generic[State]):
    """The state after a step, and its local error in the norm of `Stepper.difference`.

    The error is of order dt^2. It is None for a scheme with no estimate, which is then run by step doubling.

    Attributes:
        errors_by_order: From a multistep scheme: the error, of order dt^(k + 1), that each order k would have made.
        degree: That of the polynomial through the last steps which gives the solution within this one.
        bend: How far that polynomial strays from a straight line, in the same norm.
    """

    state: State
    error: float | None
    errors_by_order: Mapping[int, float] = field(default_factory=dict)
    degree: int = 1
    bend: float = 0.0


@dataclass(slots=True)
class Measurement:
    """Diagnostics of one state, in the case's units.

    Arrays have one entry a species. In `mass`, `supplied` and `turnover`, entries for what the walls hold follow.
    """

    mass: Floats  # integral of c
    absolute_mass: Floats  # integral of |c|
    supplied: Floats  # net mass that walls and sources have brought since t = 0
    turnover: Floats  # the same, with each wall's and source's share counted as positive
    lowest: Floats
    highest: Floats
    energy: float
    peclet: float  # the largest |z| * (potential drop along a cell edge), in thermal volts
    charges: dict[str, float] = field(default_factory=dict)  # on each wall of `case.boundary`
    currents: dict[str, float] = field(default_factory=dict)  # out of the liquid through each of them
    outfluxes: dict[str, Floats] = field(default_factory=dict)  # the same for each species, as mass in unit time
    zetas: dict[str, float] = field(default_factory=dict)  # the mean zeta potential of each thin double layer
    circuit_currents: dict[str, float] = field(default_factory=dict)  # into each electrode, from its circuit
    voltages: dict[str, float] = field(default_factory=dict)  # of that circuit's source
    reports: dict[str, float] = field(default_factory=dict)  # further columns of the history
    conserved_sums: Floats | None = None  # (sums, species): what reactions in the liquid conserve, if there are any


class Stepper(Protocol[State]):
    """A discretised problem with a time scheme. It never changes a state that it was given."""

    @property
    def name(self) -> str: ...

    @property
    def unknowns(self) -> int: ...

    @property
    def divides_fixed_steps(self) -> bool:
        """Whether a failed fixed step is retried in parts, instead of ending the run."""

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the set-up, and about the steps so far."""

    def initial_state(self) -> State: ...

    def first_step(self, state: State) -> float:
        """A step short enough for the initial layer."""

    def attempt(self, state: State, t: float, dt: float) -> Attempt[State]:
        """Step from t to t + dt, or raise StepError."""

    def restarted(self, state: State) -> State:
        """The state just after a jump in the data, from which errors are measured afresh."""

    def difference(self, one: State, other: State) -> float:
        """The relative difference of two states' concentrations: the largest over the species."""

    def measure(self, state: State, t: float) -> Measurement: ...

    def summary_entries(self) -> dict[str, Any]:
        """Further entries for the summary."""


class MultistepStepper(Stepper[State], Protocol[State]):
    """A stepper that builds on the steps before, and so must be told where the solution is not smooth."""

    def without_past(self, state: State) -> State: ...


class SteadyStepper(Stepper[State], Protocol[State]):
    """A stepper that can also go straight to the steady state."""

    def steady_state(self, state: State, on_iteration: Callable[[], None]) -> tuple[State, float]:
        """The steady state that follows from `state`, and a nominal time for getting there; or raise StepError.

        `on_iteration` is called now and then, and may stop the search by raising.
        """
