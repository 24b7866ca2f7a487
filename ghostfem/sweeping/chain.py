"""Solves the points of a sweep one after another, each steady state from its neighbours."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ghostfem.analyses.neighbours import MOST_NEIGHBOURS, Neighbour, Neighbours
from ghostfem.case.points import SweepPoint, driven_wall
from ghostfem.results.solution import Solution
from ghostfem.runs.in_memory import Extras, OnStep, run_in_memory

_CHECKED_EVERY = 20  # points


def in_solving_order(points: Sequence[SweepPoint]) -> list[SweepPoint]:
    """As given if the values rise or fall, and otherwise sorted, so that each has a near neighbour."""
    values = [point.value for point in points]
    if not isinstance(values[0], float) or values in (sorted(values), sorted(values, reverse=True)):
        return list(points)
    return sorted(points, key=lambda point: point.value)


class Chain:
    """For all the `points` of a sweep, of which it is given some to solve, in their solving order.

    Attributes:
        start: Where the first steady state is sought from, and where each run in time starts.
    """

    def __init__(
        self, points: Sequence[SweepPoint], start: Solution | None, wait: Callable[[], None] = lambda: None
    ) -> None:
        self.start = start
        self._places = _places(points)
        self._known: deque[Neighbour] = deque(maxlen=MOST_NEIGHBOURS)
        self._notes: dict[str, Any] = {}
        self._extras = Extras(capacitance_of=_blocking_electrode(points), wait=wait)
        ordered = in_solving_order(points)
        # A grid is least adequate at the ends of a range of numbers. Any other point differs in kind, and is checked.
        is_range = isinstance(points[0].value, float) and driven_wall(list(points))
        self._checked = {point.index for point in ([*ordered[::_CHECKED_EVERY], ordered[-1]] if is_range else points)}

    def solve(self, point: SweepPoint, on_step: OnStep | None = None) -> Solution:
        """Raises as `solve` does. A failure leaves the neighbours as they were."""
        place = self._places[point.index]
        is_steady = point.case.time.steady
        start = Neighbours(list(self._known), place, self._notes) if self._known and is_steady else self.start
        extras = replace(self._extras, second_grid=point.index in self._checked)
        solution, simulation = run_in_memory(point.case, start, on_step, extras)
        if is_steady:
            reached = Neighbour(simulation.scheme.problem, simulation.run.state, place)
            if self._known and not self._known[-1].suits(reached.problem):
                self._known.clear()
            self._known.append(reached)
        return solution


def _places(points: Sequence[SweepPoint]) -> list[float]:
    """Where each lies along the sweep: at its value, or at the logarithm if those are more evenly spaced."""
    values = [point.value for point in points]
    if not isinstance(values[0], float):
        return [0.0] * len(points)
    places = np.array(values)
    distinct = np.unique(places)
    if len(distinct) > 2 and distinct[0] > 0:
        linear, logarithmic = np.diff(distinct), np.diff(np.log(distinct))
        if logarithmic.max() / logarithmic.min() < linear.max() / linear.min():
            return np.log(places).tolist()
    return places.tolist()


def _blocking_electrode(points: Sequence[SweepPoint]) -> str | None:
    """The wall whose differential capacitance the sweep shows, if there is one."""
    name = driven_wall(list(points))
    walls = [point.case.boundary[name] for point in points] if name else []
    return name if all(wall.potential is not None and wall.is_blocking for wall in walls) else None
