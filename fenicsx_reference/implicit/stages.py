"""One implicit stage, with the gauge, the circuits and the flow. Steps and steady states are both made of these."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fenicsx_reference.flow.coupling import settled_flow
from fenicsx_reference.flow.readings import FlowReadings
from fenicsx_reference.flow.stokes import Flow, Stokes
from fenicsx_reference.gauge import Gauge
from fenicsx_reference.implicit.circuit import Circuit
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.equations import Equations, Exchange
from fenicsx_reference.implicit.floating import background_charge, gauge_of
from fenicsx_reference.implicit.newton import Newton
from fenicsx_reference.implicit.response import Response
from fenicsx_reference.implicit.sharpening import Sharpening
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError

_MOST_CIRCUIT_ITERATIONS = 60


@dataclass(frozen=True)
class Stage:
    """A solution, in the solver's units.

    Attributes:
        fields: (n, fields).
        bias: (walls,): what the circuits add to the walls' stated potentials.
        currents: (walls,): what the circuits feed to the walls.
        gains: (species,): the rate at which sources, and a flow that spills, bring each species in.
        charge: (n,): the liquid's charge density, less the background of floating pieces.
        wall_charge: (n,): that of the insulators and of what the walls hold, on each node's area.
    """

    fields: Floats
    bias: Floats
    exchange: Exchange
    currents: Floats
    gains: Floats
    charge: Floats
    wall_charge: Floats
    flow: Flow | None = None


@dataclass(frozen=True)
class Effort:
    """How closely, and how hard, Newton's method solves.

    Attributes:
        may_lag: Whether an earlier Jacobian may serve.
        removes_round_off: From the walls' fluxes, at the cost of one more linear solve.
    """

    tolerance: float
    most_iterations: int
    may_lag: bool = False
    removes_round_off: bool = False

    def lagging(self) -> "Effort":
        """For a solve that starts from the answer to nearly the same problem."""
        return replace(self, may_lag=True)


class Stages:
    def __init__(self, data: Data, method: str, statistics: Counter[str]) -> None:
        self.data, self._equations = data, Equations(data)
        self._gauge = gauge_of(data, counts_kinetics=True)
        self._newton = Newton(self._equations, method, statistics)
        self.circuit = Circuit(data, Response(self._equations, method))
        self.sharpening = Sharpening(data)
        self.on_solve: Callable[[], None] = lambda: None
        self.stokes = Stokes(data) if data.case.physics.viscosity else None
        self._readings = FlowReadings(data, self.stokes) if self.stokes else None

    def close(self) -> None:
        self._newton.close()
        if self.stokes:
            self.stokes.close()

    def flow_readings(self, stage: Stage) -> dict[str, float]:
        """The history's columns for the flow of the last stage."""
        if not (self._readings and stage.flow):
            return {}
        return dict(self._readings(stage.flow, stage.fields[:, self.data.potential], self._equations.permittivities()))

    def sharpen(self, fields: Floats | None) -> None:
        """Freeze the fluxes' factors at these fields, or with None do without them."""
        factors = self._equations.forms.sharpening.x.array
        factors[:] = 1 if fields is None or not self.data.count else self.sharpening.factors(fields).ravel()

    def solve(
        self, t: float, known: tuple[Floats, Floats], length: float, guess: tuple[Floats, Floats], effort: Effort
    ) -> Stage:
        """The stage that ends at t, or with an infinite length the steady state. Raises StepError.

        Args:
            known: The fields and the walls' charges from which the stage starts.
            guess: Of the fields and the biases at its end.
        """
        if not (stokes := self.stokes):
            return self._in_given_flow(t, known, length, guess, effort)
        stages: list[Stage] = []

        def sweep() -> Flow:
            near = (stages[0].fields, stages[0].bias) if stages else guess
            stages[:] = [self._in_given_flow(t, known, length, near, effort.lagging() if stages else effort)]
            return stokes.solve(stages[0].fields, t)

        flow = settled_flow(self.data, sweep, effort.tolerance)
        return replace(stages[0], flow=flow)

    def _in_given_flow(
        self, t: float, known: tuple[Floats, Floats], length: float, guess: tuple[Floats, Floats], effort: Effort
    ) -> Stage:
        equations, (fields, bias) = self._equations, guess
        storage = bool(np.isfinite(length))
        for _ in range(_MOST_CIRCUIT_ITERATIONS):
            equations.pose(t, known[0], length if storage else 1.0, bias, storage=storage)
            background = background_charge(self.data, self._gauge, known[0], equations.length)
            fields, exchange = self._solved(fields, self._gauge, background, effort)
            currents = (exchange.charges - known[1]) / length - exchange.outfluxes @ self.data.valence
            step = np.zeros_like(bias)
            if self.circuit.free:
                equations.linearise(fields)
                step = self.circuit.correction(currents, bias, 1 / length)
            if np.abs(step).max(initial=0) < max(effort.tolerance, 1e-7):
                return self._stage(fields, bias, exchange, currents, background)
            bias, effort = bias + self.circuit.limited(step), effort.lagging()
        raise StepError("no potential was found at which an electrode passes its circuit's current")

    def _solved(self, guess: Floats, gauge: Gauge, background: Floats, effort: Effort) -> tuple[Floats, Exchange]:
        equations, potential = self._equations, self.data.potential
        self.on_solve()
        equations.set_background(background)
        if gauge:
            pins = gauge.pins(self._conductivity(guess))
            equations.is_held[pins, potential] = True
            equations.held_values[pins, potential] = guess[pins, potential]
        fields, residual = self._newton.solve(guess, effort.tolerance, effort.most_iterations, may_lag=effort.may_lag)
        if effort.removes_round_off:
            residual = self._newton.without_round_off(residual)
        exchange = equations.exchange(fields, residual)
        if gauge:
            fields[:, potential] = gauge.centred(fields[:, potential])
        return fields, exchange

    def _conductivity(self, fields: Floats) -> Floats:
        return np.abs(fields[:, : self.data.count]) @ self.data.charges**2

    def _stage(self, fields: Floats, bias: Floats, exchange: Exchange, currents: Floats, background: Floats) -> Stage:
        """With what follows from the fields of the last solve."""
        data, nodal, present = self.data, self.data.nodal, self._equations.present
        gains = np.zeros((data.space.size, data.count))
        for row, name in enumerate(data.case.species):
            gains[:, row] = nodal["volume"] * present(f"species.{name}.source", ("source", name))
            gains[:, row] -= nodal.get(("spill", name), 0) * fields[:, row]
        charge = fields[:, : data.count] @ data.charges + present("physics.fixed_charge", "fixed charge") - background
        on_walls = np.zeros(data.space.size)
        for name, wall in data.case.boundary.items():
            if wall.surface_charge is not None:
                on_walls += nodal["area", name] * present(f"boundary.{name}.surface_charge", ("surface charge", name))
            if name in data.case.charged_by_species:
                on_walls += data.adlayers[name].charges(fields)
        return Stage(fields, bias, exchange, currents, data.space.total(gains), charge, on_walls)

    def initial(self, instant: float) -> Stage:
        """The initial densities with their potential. Electrodes in a circuit start with no charge.

        At eps = 0 the potential is the one that lets no charge build up, which a stage of an `instant` finds.
        """
        data, equations, effort = self.data, self._equations, Effort(1e-9, 30)
        gauge = gauge_of(data, counts_kinetics=False)
        bias, background = np.zeros(len(data.case.boundary)), background_charge(data, gauge, data.initial, 0.0)
        for is_last in (False, True) if self.circuit.chargeable else (True,):
            equations.pose(0.0, data.initial, instant, bias)
            if data.case.physics.epsilon == 0:
                charge = data.initial[:, : data.count] @ data.charges + data.nodal["fixed charge"]
                fields, exchange = self._solved(data.initial, self._gauge, charge, effort)
            else:
                is_frozen = np.arange(data.fields) < data.amounts
                equations.is_held[:, is_frozen] = True
                equations.held_values[:, is_frozen] = data.initial[:, is_frozen]
                fields, exchange = self._solved(data.initial, gauge, background, Effort(1e-9, 1000))
            if not is_last:
                equations.linearise(fields)
                bias = bias + self.circuit.discharge(exchange)
        fields[:, : data.amounts] = data.initial[:, : data.amounts]
        stage = self._stage(fields, bias, exchange, -exchange.outfluxes @ data.valence, background)
        return replace(stage, flow=self.stokes.solve(fields, 0.0)) if self.stokes else stage

    def impedance(self, steady: Stage) -> Numbers:
        """At the case's frequencies, in its units."""
        case, equations = self.data.case, self._equations
        assert case.impedance
        equations.pose(0.0, steady.fields, 1.0, steady.bias, storage=False)
        if self._gauge:
            equations.is_held[self._gauge.pins(self._conductivity(steady.fields)), self.data.potential] = True
        equations.linearise(steady.fields)
        return self.circuit.impedance(list(case.boundary).index(case.impedance.target), case.impedance.hertz)
