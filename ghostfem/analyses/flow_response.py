"""How a solved flow takes part in the response to a small signal.

A change of the fields changes the flow, and that changes what the species' equations carry. Both are taken by
differences about the steady state, for the real and the imaginary part in turn.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghostfem.analyses.coupling import Anderson, flow_weights
from ghostfem.analyses.state import Response
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.flow.liquid import Flowing, LiquidFlow
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.physics.term import Point
from ghostfem.system.equations import Equations, Exchange

_RELATIVE_STEP = 1e-5
_PECLET_STEP = 1e-4  # of a cell
_SETTLED = 1e-4  # the relative change of the flow
_FAINTEST = 1e-8  # a Peclet number for a signal of one thermal volt
_MOST_ITERATIONS = 40

# From the residual and the walls' exchange that a change of the flow makes, to the response with that change.
Follow = Callable[[FluxFormVector, Exchange], Response]


class FlowResponse:
    """About the point `at`, which has its flow. `units` are the sizes of its fields."""

    def __init__(self, equations: Equations, flow: LiquidFlow, at: Point, units: Floats) -> None:
        self._equations, self._flow, self._at, self._units = equations, flow, at, units
        assert at.flow is not None
        self._steady, self._steady_flow = flow.at(at), at.flow
        self._weights = flow_weights(flow)
        wet = flow.stokes.wet
        self._peclets = wet.spread(wet.lengths / wet.areas) / equations.problem.diffusivity.min()

    def settled(self, found: Response, follow: Follow) -> Response:
        """The response whose flow is the one that it drives, from that `found` with a fixed flow."""
        mixer = Anderson(self._weights, _MOST_ITERATIONS // 2)
        change = self._driven(found.fields, found.bias)
        for _ in range(_MOST_ITERATIONS):
            found = follow(*self._effect(change))
            driven = self._driven(found.fields, found.bias)
            if mixer.size(driven - change) <= _SETTLED * mixer.size(driven) + _FAINTEST:
                return found
            change = mixer.following(change, driven)
        raise StepError("the flow and the ions did not come to agree")

    def _driven(self, fields: Numbers, bias: Numbers) -> Numbers:
        """The change of the flow."""
        return self._change(fields, bias, lambda flowing: self._flow.carrying(flowing) - self._steady_flow)

    def velocities(self, fields: Numbers, bias: Numbers) -> Numbers:
        """The change of those on the wet edges."""
        return self._change(fields, bias, lambda flowing: flowing.motion.velocities - self._steady.motion.velocities)

    def _change(self, fields: Numbers, bias: Numbers, difference: Callable[[Flowing], Floats]) -> Numbers:
        at = self._at
        step = _RELATIVE_STEP / max(np.abs(fields / self._units).max(), np.abs(bias).max(), 1e-300)

        def slope(fields: Floats, bias: Floats) -> Floats:
            moved = replace(at, fields=at.fields + step * fields, bias=at.bias + step * bias)
            return difference(self._flow.near(self._steady, moved)) / step

        real = slope(fields.real, bias.real)
        return real + 1j * slope(fields.imag, bias.imag) if np.iscomplexobj(fields) else real

    def _effect(self, change: Numbers) -> tuple[FluxFormVector, Exchange]:
        """How the residual and the walls' exchange follow a change of the flow, at constant fields."""
        equations, at = self._equations, self._at
        step = _PECLET_STEP / max(np.abs(change * self._peclets).max(), 1e-100)
        parts = [(1, change.real), (1j, change.imag)][: 1 + np.iscomplexobj(change)]
        residual, exchange = FluxFormVector(np.zeros(equations.shape)), None
        for unit, part in parts:
            for sign in (1, -1):
                linear = equations.residual(replace(at, flow=self._steady_flow + sign * step * part))
                weight = sign * unit / (2 * step)
                residual += weight * linear.vector
                exchanged = weight * equations.exchange(linear, 0 * at.fields, 0 * at.bias, linear.value)
                exchange = exchanged if exchange is None else exchange + exchanged
        assert exchange
        return residual, exchange
