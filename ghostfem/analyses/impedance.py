"""The response of a steady state to a small signal, exp(i omega t), on one wall's potential:

    (dF/du + i omega dS/du) du = -(dF/dV + i omega dS/dV) dV.

The admittance is the current that the circuit then feeds, i omega dQ less what ions carry out of the liquid, over dV.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghostfem.analyses.coupling import with_flow
from ghostfem.analyses.flow_response import FlowResponse
from ghostfem.analyses.newton import SteadyNewton
from ghostfem.analyses.state import Response, State, Statistics
from ghostfem.arrays import Floats, Numbers
from ghostfem.checks.inertia import InertiaMonitor
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.linalg.flux_form import FluxFormVector, NodeBlock
from ghostfem.linalg.interface import Accuracy
from ghostfem.system.bordering import Condition
from ghostfem.system.circuit import Circuit
from ghostfem.system.equations import Equations, Exchange
from ghostfem.system.linear_step import BORDER_REDUCTION, LinearStep
from ghostfem.system.linearisation import Linearisation


@dataclass(frozen=True)
class SignalOptions:
    """The settings of the response.

    Attributes:
        tolerance: The relative error that may remain in the fields' response.
        least_loss: Where the current is nearly all capacitive, its real part needs a tolerance that is down to
            this share of that.
        remembered: How many earlier frequencies make the first guess.
        slow: Below this times the box's rate of diffusion, closed amounts are held by equations of their own.
    """

    tolerance: float = 1e-7
    least_loss: float = 1e-3
    remembered: int = 6
    slow: float = 1e-3


OPTIONS = SignalOptions()


class SmallSignal:
    """About a steady state, for the wall with this index. Other walls keep their potential or their current."""

    def __init__(self, equations: Equations, state: State, wall: int, statistics: Statistics) -> None:
        self._equations = equations
        self._wall = wall
        self._circuit = Circuit(equations, driven=wall)
        self._linear_step = LinearStep(equations.problem, equations.fixed.mask, statistics.linear)
        flow = LiquidFlow.of(equations)
        at = with_flow(flow, equations.at(state.fields, 0.0, state.fields, state.bias))
        self._storage = equations.storage(at)
        self._residual = equations.residual(at)
        newton = SteadyNewton(equations, self._linear_step, statistics, lambda: None)
        self._closed = newton.closed
        self._units, self._weights, gauge = newton.linearised(at)
        self._gauge = replace(gauge, exchanging=np.zeros_like(gauge.exchanging))  # no signal reaches a floating pocket
        self._tolerance = OPTIONS.tolerance * OPTIONS.least_loss
        self._guesses: dict[bytes, _Extrapolation] = {}
        self._flow_response = None
        if flow and flow.follows_fields:
            self._flow_response = FlowResponse(equations, flow, at, self._units)
            self._inertia = InertiaMonitor(flow, statistics.inertia)

    def response(self, omega: float) -> Response:
        """At an angular frequency, which may be 0. A rising or falling series is solved fastest. Raises StepError."""
        equations, circuit, storage = self._equations, self._circuit, self._storage
        linear = (
            self._residual.with_storage(storage, storage.vector.nodal, 1j * omega)
            if omega
            else self._residual.holding(storage)
        )
        conditions = self._load(linear, omega)

        def respond(forcing: FluxFormVector, change: Numbers) -> Numbers:
            return self._solve(linear, omega, forcing, change, conditions)

        def with_circuit(fields: Numbers, by_flow: Exchange | None = None) -> Response:
            """From the fields that follow the signal while the free walls keep their potentials."""

            def exchanged(fields: Numbers, bias: Numbers) -> Exchange:
                change = equations.exchange(linear, fields, bias, linear.after(fields, bias).total, is_change=True)
                return change + by_flow if by_flow else change

            bias, exchange = signal, exchanged(fields, signal)
            if circuit:
                rates = 1j * omega if omega else 1.0 * circuit.is_insulated
                misses = rates * exchange.charges - exchange.currents
                fields, bias = circuit.balanced(linear, fields, bias, misses, rates, respond)
                exchange = exchanged(fields, bias)
            charge = exchange.charges[self._wall]
            return Response(omega, fields, bias, charge, 1j * omega * charge - exchange.currents[self._wall])

        def follow(forcing: FluxFormVector, by_flow: Exchange) -> Response:
            return with_circuit(direct + self._solve(linear, None, forcing, 0 * signal, conditions), by_flow)

        signal = np.eye(len(circuit.is_free), dtype=complex if omega else float)[self._wall]
        on_walls = equations.fixed.by_bias(signal)
        direct = on_walls + respond(linear.after(on_walls, signal), signal)
        found = with_fixed_flow = with_circuit(direct)
        if self._flow_response:
            found = self._flow_response.settled(found, follow)
            share = abs(found.current - with_fixed_flow.current) / (abs(found.current) + 1e-300)
            self._inertia.record_signal(omega, share, partial(self._flow_response.velocities, found.fields, found.bias))
        self._tolerance = OPTIONS.tolerance * np.clip(10 * abs(np.cos(np.angle(found.current))), OPTIONS.least_loss, 1)
        return found

    def _load(self, linear: Linearisation, omega: float) -> list[Condition]:
        """A closed amount makes the matrix singular as omega goes to 0, just as it does in the steady state."""
        penalties: list[NodeBlock] = []
        conditions: list[Condition] = []
        if omega * self._equations.problem.diffusion_time < OPTIONS.slow:
            penalties, conditions = self._closed.borders(
                self._storage, self._units, self._closed.totals(self._storage.value)
            )
        self._linear_step.solver.refresh()
        self._linear_step.load(linear.jacobian, self._units, self._gauge, penalties)
        return conditions

    def _solve(
        self,
        linear: Linearisation,
        omega: float | None,
        forcing: FluxFormVector,
        change: Numbers,
        conditions: list[Condition],
    ) -> Numbers:
        """With an `omega`, the responses at earlier frequencies give the first guess."""
        problem = self._equations.problem
        no_charges = 0 * problem.valence
        accuracy = Accuracy(self._weights, 0.0, self._tolerance, is_stiff=True)
        if conditions:
            kept = self._closed.keeping(conditions, self._gained(change))
            return self._linear_step.step(forcing, accuracy.precisely(BORDER_REDUCTION), no_charges, kept)
        if omega is None or problem.grid.dimension == 1:  # whose solver is exact, and has no use for a guess
            return self._linear_step.step(forcing, accuracy, no_charges)

        earlier = self._guesses.setdefault(change.tobytes(), _Extrapolation(self._weights))
        guess = earlier.at(omega)
        if guess is None:
            step = self._linear_step.step(forcing, accuracy, no_charges)
        else:
            accuracy = replace(accuracy, tolerance=self._tolerance * float(np.linalg.norm(self._weights * guess)))
            step = guess + self._linear_step.step(forcing + linear.jacobian @ guess, accuracy, no_charges)
        earlier.add(omega, step)
        return step

    def _gained(self, change: Numbers) -> Numbers:
        """What is stored when the walls' potentials change, and the free unknowns stay."""
        return self._storage.after(self._equations.fixed.by_bias(change), change).total


class _Extrapolation:
    """The response at a new frequency from those at earlier ones, by minimal rational interpolation:

        u(omega) = sum_j q_j u_j / (omega - omega_j) / sum_j q_j / (omega - omega_j),

    where the unit vector q makes |sum_j q_j u_j| least. The response is a sum of poles, which this finds.
    """

    def __init__(self, weights: Floats) -> None:
        self._weights = weights
        self._known: deque[tuple[float, Numbers]] = deque()
        self._products = np.empty((0, 0), complex)

    def add(self, omega: float, fields: Numbers) -> None:
        if len(self._known) == OPTIONS.remembered:
            self._known.popleft()
            self._products = self._products[1:, 1:]
        self._known.append((omega, fields))
        weighted = self._weights**2 * fields
        self._products = np.pad(self._products, (0, 1))
        self._products[:, -1] = [np.vdot(other, weighted) for _, other in self._known]
        self._products[-1] = self._products[:, -1].conj()

    def at(self, omega: float) -> Numbers | None:
        gaps = np.array([omega - other for other, _ in self._known])
        sizes = np.sqrt(self._products.diagonal().real)
        if not len(gaps) or not gaps.all() or not sizes.all():
            return None
        least = np.linalg.eigh(self._products / np.outer(sizes, sizes))[1][:, 0] / sizes
        shares = least / gaps / (least / gaps).sum()
        if not np.abs(shares).sum() < 1e6:  # next to a pole that is none of the system's
            return None
        return np.asarray(sum(share * fields for share, (_, fields) in zip(shares, self._known, strict=True)))
