"""Whether inertia would change a solved flow. The liquid is taken to be as dense as water.

The force that Stokes's equations leave out, density (du/dt + u . grad u), is put to them as a body force. The flow that
it drives is the first correction. In a straight channel there is none, however fast the liquid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.flow.stokes import Drive, Motion

DENSITY = 1000.0  # kg/m^3
NOTABLE = 0.03
_TURBULENT = 2000.0
_FASTER = 1.5  # a run in time is looked at again when its flow has grown by this factor


@dataclass
class Inertia:
    """The worst of a run so far.

    Attributes:
        speed: The root mean square of the fastest flow that was looked at.
        reynolds: Its Reynolds number, on the hydraulic diameter.
        convective, unsteady: The share by which u . grad u, and du/dt, would change the flow.
        lag: How long the liquid takes to get going.
    """

    speed: float = 0.0
    reynolds: float = 0.0
    convective: float = 0.0
    unsteady: float = 0.0
    lag: float = 0.0


class InertiaMonitor:
    def __init__(self, flow: LiquidFlow, worst: Inertia) -> None:
        self._flow, self._worst = flow, worst
        self._wet = flow.stokes.wet
        time, output = flow.problem.case.time, flow.problem.case.output
        self._first_saved = math.inf if time.steady else min((t for t in output.times if t > 0), default=time.final)
        self._before: tuple[float, Floats] | None = None

    def _size(self, velocities: Floats) -> float:
        volumes, problem = self._wet.areas * self._wet.lengths * self._flow.stokes.own_edges, self._flow.problem
        return math.sqrt(problem.ranks.sum(volumes @ velocities**2) / problem.volume)

    def _driven_by(self, acceleration: Floats) -> float:
        drive = Drive(pushes=DENSITY * acceleration * self._wet.lengths)
        return self._size(self._flow.stokes.solve(self._flow.viscosity, drive).velocities)

    def lag(self, velocities: Floats) -> float:
        """The time in which a flow of this form follows what drives it."""
        return self._driven_by(velocities) / (self._size(velocities) or 1)

    @property
    def longest_lag(self) -> float:
        """A bound on that, which needs no solve."""
        return DENSITY * self._flow.problem.grid.span**2 / self._flow.viscosity

    def record(self, motion: Motion, t: float) -> None:
        worst, u = self._worst, motion.velocities
        speed, problem = self._size(u), self._flow.problem
        if not problem.case.physics.dimensional:
            return
        if speed > _FASTER * worst.speed:
            boundary = self._flow.stokes.boundary
            area = problem.ranks.sum(boundary.areas @ (~boundary.is_open & self._flow.stokes.own_elements))
            diameter = 4 * problem.volume / (area or math.inf)
            worst.speed, worst.reynolds = speed, DENSITY * speed * diameter / self._flow.viscosity
            if self.longest_lag * problem.ranks.highest(np.abs(u)) / problem.grid.span > NOTABLE:
                worst.convective = max(worst.convective, self._driven_by(self._convection(u)) / speed)
        if self._before and t >= self._first_saved and t > self._before[0] and worst.speed:
            rate = self._size(u - self._before[1]) / (t - self._before[0]) / max(speed, worst.speed)
            if self.longest_lag * max(rate, 1 / t) > NOTABLE:
                worst.lag = worst.lag or self.lag(u)
                from_rest = math.exp(-t / worst.lag) if worst.lag and not problem.case.time.starts_steady else 0.0
                worst.unsteady = max(worst.unsteady, worst.lag * rate, from_rest)
        self._before = t, u

    def record_signal(self, omega: float, share: float, velocities: Callable[[], Numbers]) -> None:
        """The flow that a small signal drives makes this `share` of its current."""
        worst = self._worst
        if self._flow.problem.case.physics.dimensional and share * min(omega * self.longest_lag, 1) > NOTABLE:
            lag = self.lag(max(np.real(change := velocities()), np.imag(change), key=self._size))
            if (effect := share * min(omega * lag, 1)) > worst.unsteady:
                worst.unsteady, worst.lag = effect, lag

    def _convection(self, u: Floats) -> Floats:
        """u . grad u along each free edge."""
        wet, is_free = self._wet, self._flow.stokes.links.is_free
        carrying = wet.mean(wet.at_nodes(u))
        total = np.zeros(wet.count)
        for axis, speeds in enumerate(carrying):
            back, ahead = (wet.step(axis, sign) for sign in (-1, 1))
            ends = [np.where(step.neighbours >= 0, u[step.neighbours], u) for step in (back, ahead)]
            reach = sum(step.distances * (step.neighbours >= 0) for step in (back, ahead))
            total += speeds * (ends[1] - ends[0]) / np.where(reach > 0, reach, 1)
        return total * is_free


def inertia_warnings(worst: Inertia) -> list[str]:
    found = []
    if worst.convective > NOTABLE:
        found.append(
            f"Inertia, which Stokes's equations leave out, would change this flow by {_roughly(worst.convective)}: "
            f"for the density of water, its Reynolds number is {worst.reynolds:.2g}. Lower the speed, or state a flow "
            "that is known with physics.velocity."
        )
    elif worst.reynolds > _TURBULENT:
        found.append(
            f"For the density of water the Reynolds number is {worst.reynolds:.2g}, at which inertia would make this "
            "flow turbulent. Lower the speed."
        )
    if worst.unsteady > NOTABLE:
        found.append(
            f"Inertia is left out, so the flow follows its drive at once. Water would lag by {worst.lag:.2g} s, which "
            f"would change the result by {_roughly(worst.unsteady)}. Trust only far longer times and periods."
        )
    return found


def _roughly(share: float) -> str:
    return f"roughly {share:.0%}" if share < 0.5 else "50% or more"
