"""Solves the points of a sweep one after another, each steady state from its neighbours."""

import io
import json
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ghostfem.adaptivity.precedent import Precedent
from ghostfem.analyses.neighbours import MOST_NEIGHBOURS, Neighbour, Neighbours
from ghostfem.case.judged import judged_in_a_sweep
from ghostfem.case.model import Case
from ghostfem.case.points import SweepPoint, driven_wall
from ghostfem.physics.problem import Problem
from ghostfem.results.solution import Solution
from ghostfem.runs.memory import InMemory, OnStep
from ghostfem.runs.run import error_control_for, run
from ghostfem.simulation import grid_for

_CHECKED_EVERY = 20  # points


def in_solving_order(points: Sequence[SweepPoint]) -> list[SweepPoint]:
    """As given if the values rise or fall, and otherwise sorted, so that each has a near neighbour."""
    values = [point.value for point in points]
    if not isinstance(values[0], float) or values in (sorted(values), sorted(values, reverse=True)):
        return list(points)
    return sorted(points, key=lambda point: point.value)


class Continuation:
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
        self._precedent: Precedent | None = None
        self._wait = wait
        self._driven = driven_wall(list(points))
        self._capacitor = _blocking_electrode(points, self._driven)
        ordered = in_solving_order(points)
        # A grid is least adequate at the ends of a range of numbers. Any other point differs in kind, and is checked.
        is_range = isinstance(points[0].value, float) and self._driven
        self._checked = {point.index for point in ([*ordered[::_CHECKED_EVERY], ordered[-1]] if is_range else points)}

    def solve(self, point: SweepPoint, on_step: OnStep | None = None) -> Solution:
        """Raises as `solve` does. A failure leaves the neighbours as they were."""
        case, place = self._judging_the_curve(point.case), self._places[point.index]
        start = Neighbours(list(self._known), place) if self._known and case.time.steady else self.start
        second_grid = point.index in self._checked
        control = error_control_for(case, start, self._wait, precedent=self._precedent, second_grid=second_grid)
        recorder = InMemory(on_step, is_live=not case.domain.is_chosen, capacitance_of=self._capacitor)
        simulation = run(control, recorder)
        if case.time.steady:
            state = simulation.run.state
            self._remember(Neighbour(simulation.problem, state.fields, state.bias, state.total_charges, place))
            self._precedent = control.precedent
        return recorder.answer

    def _judging_the_curve(self, case: Case) -> Case:
        """A point alone does not know what the sweep measures."""
        if not (case.domain.is_chosen or case.domain.tolerance):
            return case
        domain = case.domain.model_copy(update={"tolerance_for": judged_in_a_sweep(case, self._driven)})
        return case.model_copy(update={"domain": domain})

    def _remember(self, reached: Neighbour) -> None:
        if self._known and not self._known[-1].suits(reached.problem):
            self._known.clear()
        self._known.append(reached)

    def stored(self) -> bytes:
        """What the steady point that was just solved hands to those after it."""
        last, content = self._known[-1], io.BytesIO()
        header = json.dumps(self._precedent.to_dict() if self._precedent else None).encode()
        arrays: dict[str, Any] = {"fields": last.fields, "bias": last.bias, "total_charges": last.total_charges}
        np.savez(content, precedent=np.frombuffer(header, np.uint8), **arrays)
        return content.getvalue()

    def restore(self, point: SweepPoint, case: Case, stored: bytes) -> None:
        """As if that point had just been solved. `case` has its grid. A damaged file costs only a good first guess."""
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(io.BytesIO(stored)) as arrays:
            problem = Problem(case, grid_for(case), like=self._known[-1].problem if self._known else None)
            parts = arrays["fields"], arrays["bias"], arrays["total_charges"]
            self._remember(Neighbour(problem, *parts, place=self._places[point.index]))
            precedent = json.loads(arrays["precedent"].tobytes())
            self._precedent = precedent and Precedent(case, **precedent)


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


def _blocking_electrode(points: Sequence[SweepPoint], name: str | None) -> str | None:
    """The driven wall, if the sweep shows its differential capacitance."""
    walls = [point.case.boundary[name] for point in points] if name else []
    return name if all(wall.potential is not None and wall.is_blocking for wall in walls) else None
