"""One implicit stage, with the gauge and the circuits. Steps and steady states are both made of these."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fenicsx_reference.implicit.circuit import Circuit
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.equations import Equations, Exchange
from fenicsx_reference.implicit.gauge import Gauge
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
        background: (n,): the charge that is taken away from floating pieces.
    """

    fields: Floats
    bias: Floats
    exchange: Exchange
    currents: Floats
    gains: Floats
    background: Floats


@dataclass(frozen=True)
class Effort:
    """How closely, and how hard, Newton's method solves."""

    tolerance: float
    most_iterations: int
    may_lag: bool = False


class Stages:
    def __init__(self, data: Data, method: str, statistics: Counter[str]) -> None:
        self.data, self._equations = data, Equations(data)
        self._gauge = Gauge(data, counts_kinetics=True)
        self._newton = Newton(self._equations, method, statistics)
        self.circuit = Circuit(data, Response(self._equations, method))
        self.sharpening = Sharpening(data)
        self.on_solve: Callable[[], None] = lambda: None

    def close(self) -> None:
        self._newton.close()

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
        equations, (fields, bias) = self._equations, guess
        storage = bool(np.isfinite(length))
        for _ in range(_MOST_CIRCUIT_ITERATIONS):
            equations.pose(t, known[0], length if storage else 1.0, bias, storage=storage)
            background = self._gauge.background(known[0], equations.length) if self._gauge else 0 * fields[:, 0]
            fields, exchange = self._solved(fields, self._gauge, background, effort)
            currents = (exchange.charges - known[1]) / length - exchange.outfluxes @ self.data.valence
            step = np.zeros_like(bias)
            if self.circuit.free:
                equations.linearise(fields)
                step = self.circuit.correction(currents, bias, 1 / length)
            if np.abs(step).max(initial=0) < max(effort.tolerance, 1e-7):
                return Stage(fields, bias, exchange, currents, self._gains(fields), background)
            bias = bias + self.circuit.limited(step)
        raise StepError("no potential was found at which an electrode passes its circuit's current")

    def _solved(self, guess: Floats, gauge: Gauge, background: Floats, effort: Effort) -> tuple[Floats, Exchange]:
        equations, potential = self._equations, self.data.potential
        self.on_solve()
        equations.set_background(background)
        if gauge:
            pins = gauge.pins(guess)
            equations.is_held[pins, potential] = True
            equations.held_values[pins, potential] = guess[pins, potential]
        fields, residual = self._newton.solve(guess, effort.tolerance, effort.most_iterations, may_lag=effort.may_lag)
        exchange = equations.exchange(residual)
        if gauge:
            fields[:, potential] -= gauge.mean(self.data.space.volumes * fields[:, potential])
        return fields, exchange

    def _gains(self, fields: Floats) -> Floats:
        data, nodal = self.data, self.data.nodal
        gains = np.zeros((data.space.size, data.count))
        for row, name in enumerate(data.case.species):
            gains[:, row] = nodal["volume"] * nodal["source", name] - nodal.get("spill", 0) * fields[:, row]
        return data.space.total(gains)

    def initial(self, instant: float) -> Stage:
        """The initial densities with their potential. Electrodes in a circuit start with no charge.

        At eps = 0 the potential is the one that lets no charge build up, which a stage of an `instant` finds.
        """
        data, equations, effort = self.data, self._equations, Effort(1e-9, 30)
        gauge = Gauge(data, counts_kinetics=False)
        bias, background = np.zeros(len(data.case.boundary)), gauge.background(data.initial, 0.0)
        for is_last in (False, True) if self.circuit.chargeable else (True,):
            equations.pose(0.0, data.initial, instant, bias)
            if data.case.physics.epsilon == 0:
                charge = data.initial[:, : data.count] @ data.charges + data.nodal["fixed charge"]
                fields, exchange = self._solved(data.initial, self._gauge, charge, effort)
            else:
                is_frozen = np.arange(data.fields) != data.potential
                equations.is_held[:, is_frozen] = True
                equations.held_values[:, is_frozen] = data.initial[:, is_frozen]
                fields, exchange = self._solved(data.initial, gauge, background, Effort(1e-9, 1000))
            if not is_last:
                equations.linearise(fields)
                bias = bias + self.circuit.discharge(exchange)
        fields[:, : data.count] = data.initial[:, : data.count]
        return Stage(fields, bias, exchange, -exchange.outfluxes @ data.valence, self._gains(fields), background)

    def impedance(self, steady: Stage) -> Numbers:
        """At the case's frequencies, in its units."""
        case, equations = self.data.case, self._equations
        assert case.impedance
        equations.pose(0.0, steady.fields, 1.0, steady.bias, storage=False)
        if self._gauge:
            equations.is_held[self._gauge.pins(steady.fields), self.data.potential] = True
        equations.linearise(steady.fields)
        return self.circuit.impedance(list(case.boundary).index(case.impedance.target), case.impedance.hertz)
