"""Brings a solved flow and the species that drive it into agreement. Each Newton iteration takes a new flow.

That alone would converge slowly where the flow carries much, so the flows are mixed by Anderson's method.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.physics.term import Point

_DEPTH = 8


class Anderson:
    """For the fixed point x = g(x). The next x is that mixture of the last few g whose residual is least."""

    def __init__(self, weights: Floats, depth: int = _DEPTH) -> None:
        self._weights = weights
        self._known: deque[tuple[Numbers, Numbers]] = deque(maxlen=depth + 1)

    def forget(self) -> None:
        self._known.clear()

    def size(self, x: Numbers) -> float:
        return float(np.linalg.norm(self._weights * x))

    def following(self, x: Numbers, g: Numbers) -> Numbers:
        residual = (self._weights * (g - x)).ravel()
        earlier = list(self._known)
        self._known.append((g, residual))
        if not earlier:
            return g
        changes = np.array([residual - other for _, other in earlier]).T
        sizes = np.linalg.norm(changes, axis=0) + 1e-300
        shares = np.linalg.lstsq(changes / sizes, residual, rcond=1e-10)[0] / sizes
        return g - sum(share * (g - other) for share, (other, _) in zip(shares, earlier, strict=True))


def flow_weights(flow: LiquidFlow) -> Floats:
    """With them, the norm of a `Point.flow` is its Peclet number across the box."""
    problem, wet = flow.problem, flow.stokes.wet
    natural = problem.diffusivity.max() / problem.grid.span * math.sqrt(problem.volumes.sum())
    return wet.spread(np.sqrt(wet.lengths / wet.areas)) / natural


def with_flow(flow: LiquidFlow | None, at: Point) -> Point:
    """The point with its own flow, if the problem has one."""
    return replace(at, flow=flow.carrying(flow.at(at))) if flow and flow.problem.species else at


class Coupling:
    """For one nonlinear solve.

    Attributes:
        mismatch: How far the flow that led to the latest fields was from the one that they drive, as a share of it.
    """

    def __init__(self, flow: LiquidFlow) -> None:
        self._flow = flow
        self._mixer = Anderson(flow.problem.keep("flow weights", lambda: flow_weights(flow)))
        self._latest: Floats | None = None
        self.mismatch = math.inf if flow.follows_fields else 0.0

    def following(self, at: Point, *, is_near: bool) -> Point:
        """The iterate with its next flow. Unless it `is_near` its own solution, earlier flows say nothing of that."""
        if self._latest is None:
            self._latest = with_flow(self._flow, at).flow
        elif self._flow.follows_fields:
            driven, mixer = self._flow.carrying(self._flow.at(at)), self._mixer
            self.mismatch = mixer.size(driven - self._latest) / (1 + mixer.size(driven))
            if not is_near:
                mixer.forget()
            self._latest = mixer.following(self._latest, driven)
        return replace(at, flow=self._latest)
