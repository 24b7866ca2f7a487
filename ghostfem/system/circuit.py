"""Walls whose potentials a circuit decides. Each adds one unknown, its bias, and one equation:

    d(charge)/dt - (the ions' current out of the liquid) = the current that the circuit feeds.

That current is set, or is -bias / resistance. A bordered solve keeps the stencil: one more solve for each such wall.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.physics.term import Point
from ghostfem.physics.unknowns import Place
from ghostfem.system.equations import Equations, Exchange
from ghostfem.system.linearisation import Linear

# From the residual that a change of the walls' potentials makes, and from that change, to the free unknowns' step.
Respond = Callable[[FluxFormVector, Numbers], Numbers]


@dataclass(eq=False, slots=True)
class Charging:
    """d(charge)/dt = rates (charge - known), with an entry for each wall. `offset` is added to the equations."""

    rates: Numbers | complex
    known: Floats | float
    offset: Floats | float = 0.0


class Circuit:
    """`is_free` marks the walls whose biases are unknown. That of a `driven` wall is given, whatever its circuit."""

    def __init__(self, equations: Equations, driven: int | None = None) -> None:
        self._equations = equations
        walls = list(equations.problem.walls.values())
        biases = enumerate(equations.problem.unknowns.biases)
        self.is_free = np.array([bias.place is Place.CIRCUIT and wall != driven for wall, bias in biases], bool)
        self._has_unknowns = bool(self.is_free.any())
        joined = equations.problem.ranks.joined
        self._currents = {wall.index: wall.current.at(joined(wall.wall.points[:1])) for wall in walls if wall.current}
        self._conductances = np.array(
            [1 / wall.resistance if wall.resistance and not wall.current else 0 for wall in walls]
        )
        # In a steady state no current decides such a wall's potential, but its charge does.
        self.is_insulated = np.array([bool(wall.current) and wall.is_blocking for wall in walls], bool)

    def __bool__(self) -> bool:
        return self._has_unknowns

    def misses(self, exchange: Exchange, bias: Floats, t: float, charging: Charging) -> Numbers:
        """By how much each wall's equation fails."""
        fed = -self._conductances * bias
        for wall, current in self._currents.items():
            fed[wall] = current(t)[0]
        return charging.rates * (exchange.charges - charging.known) - exchange.currents - fed + charging.offset

    def response(self, linear: Linear, bias_step: Numbers, respond: Respond) -> tuple[Numbers, Exchange]:
        """How the fields, and what the walls exchange, follow a change of the walls' potentials."""
        on_walls = self._equations.fixed.by_bias(bias_step)
        step = on_walls + respond(linear.after(on_walls, bias_step), bias_step)
        return step, self._equations.exchange(
            linear, step, bias_step, linear.after(step, bias_step).total, is_change=True
        )

    def completed(
        self, at: Point, linear: Linear, steps: tuple[Floats, Floats], charging: Charging, respond: Respond
    ) -> tuple[Floats, Floats]:
        """The Newton step of the fields and of the biases, from that in which the free biases stay."""
        step, bias_step = steps
        if not self:
            return step, bias_step
        remainder = (linear.vector + linear.after(step, bias_step)).total
        exchange = self._equations.exchange(linear, step, bias_step, remainder)
        misses = self.misses(exchange, at.bias + bias_step, at.t, charging)
        return self.balanced(linear, step, bias_step, misses, charging.rates, respond)

    def balanced(
        self,
        linear: Linear,
        step: Numbers,
        bias_step: Numbers,
        misses: Numbers,
        rates: Numbers | complex,
        respond: Respond,
    ) -> tuple[Numbers, Numbers]:
        """Both steps, with those changes of the free biases that cancel the `misses` of their equations."""
        units = np.eye(len(self.is_free), dtype=step.dtype)[self.is_free]
        responses = [self.response(linear, unit, respond) for unit in units]
        slopes = [
            rates * change.charges - change.currents + self._conductances * unit
            for unit, (_, change) in zip(units, responses, strict=True)
        ]
        try:
            multiples = np.linalg.solve(np.transpose(slopes)[self.is_free], -misses[self.is_free])
        except np.linalg.LinAlgError:
            raise StepError("the current at a wall does not depend on its voltage") from None
        followed = sum(multiple * fields for multiple, (fields, _) in zip(multiples, responses, strict=True))
        return step + followed, bias_step + multiples @ units
