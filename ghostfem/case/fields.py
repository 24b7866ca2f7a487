"""Values that vary in space and time: numbers, formulas and Python functions behind one interface."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import formula
from ghostfem.case.laws import ARGUMENTS, required_arguments
from ghostfem.case.values import Value, lost_function
from ghostfem.case.waveforms import Waveform
from ghostfem.errors import CaseError, suggest


class _Concentrations(dict):
    """What a Python function gets as `c`. Both c["Na+"] and c("Na+") give that species'."""

    def __call__(self, species: str) -> Any:
        return self[species]

    def __missing__(self, species: str) -> Any:
        raise CaseError(f"there is no species {species!r}; {suggest(str(species), self)}")


class Field:
    """A case value as a function of place and time.

    Args:
        value: A number, a formula, a waveform, or a function of the coordinates and optionally of t.
        parameters: The names that a formula may use beside those.
        key: The dotted case key, for messages.
        coordinates: The names of the case's axes.
        wall: The side or the shape on which the value is taken, if it belongs to a wall.
        state: The quantities of the solution that it uses. `parameters` has a typical value of each, which stands
            in wherever no solution is at hand.
    """

    def __init__(
        self,
        value: Value | Waveform,
        parameters: Mapping[str, Any],
        key: str,
        coordinates: Sequence[str],
        wall: str = "",
        state: frozenset[str] = frozenset(),
    ) -> None:
        self.wall = wall
        self.state = state
        self.value = value
        self.parameters = parameters
        self.key = key
        self.coordinates = coordinates
        self.is_zero = isinstance(value, float) and value == 0
        self.depends_on_time = isinstance(value, Waveform) or (
            self._takes_time(value) if callable(value) else self.mentions("t")
        )

    def mentions(self, name: str) -> bool:
        """Whether the value is a formula that has this name in it."""
        return isinstance(self.value, str) and name in formula.parse(self.value).names

    @property
    def varies_in_space(self) -> bool:
        """Whether it may, by a coordinate."""
        if callable(self.value):
            return not self.state or not set(self._arguments).isdisjoint(self.coordinates)
        return any(map(self.mentions, self.coordinates))

    def evaluate(self, points: Floats, t: float, state: Mapping[str, Any]) -> Any:
        """Whatever comes of it with these values of the solution, which may carry derivatives."""
        place = np.moveaxis(points, -1, 0)
        variables = {**self.parameters, **state, **dict(zip(self.coordinates, place, strict=True)), "t": t}
        if isinstance(self.value, str):
            return formula.parse(self.value)(variables)
        if isinstance(self.value, Waveform):
            return self.value.corners(t)
        if not callable(self.value):
            return self.value
        if not self.state:
            return self._call(self.value, [*place, t] if self.depends_on_time else [*place], {})
        variables |= {name.removesuffix("()"): variables[name] for name in self.state}
        variables["c"] = _Concentrations({name[3:-2]: variables[name] for name in self.state if name.endswith("')")})
        return self._call(self.value, [], {name: variables[name] for name in self._arguments})

    def unchecked(self, points: Floats, t: float = 0.0) -> Floats:
        """The values at points (..., dimension). They may be anything, NaN included."""
        if isinstance(self.value, float):
            return np.full(points.shape[:-1], self.value)
        return self.at_each(points, self.evaluate(points, t, {}))

    def at_each(self, points: Floats, result: Any) -> Floats:
        """A result as an array with one entry for each point."""
        try:
            return np.array(np.broadcast_to(result, points.shape[:-1]), dtype=float)
        except (TypeError, ValueError) as error:
            raise CaseError("the function must return numbers in the shape of x", self.key) from error

    def __call__(self, points: Floats, t: float = 0.0, *, non_negative: bool = False) -> Floats:
        """Finite values at points (..., dimension), or a CaseError that names the key and the place."""
        values = self.unchecked(points, t)
        bad = ~np.isfinite(values)
        if non_negative and not bad.any():
            round_off = 1e-14 * np.abs(values).max(initial=0)
            bad = values < -round_off
        if bad.any():
            place = describe_point(points[bad][0])
            when = f" and t = {t:g}" if self.depends_on_time else ""
            need = "finite and not negative" if non_negative else "finite"
            raise CaseError(f"is {values[bad][0]:g} at {place}{when}; it must be {need}", self.key)
        return np.maximum(values, 0) if non_negative else values

    def _call(self, function: Callable[..., Any], arguments: list[Any], named: dict[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(*arguments, **named)
        except CaseError as error:
            raise CaseError(error.reason, self.key) from None
        except (TypeError, ValueError) as error:
            arrays = " and ".join(named or self.coordinates)
            reason = f"the function failed on arrays {arrays}, which need numpy's `where` and `exp` ({error})"
            raise CaseError(reason, self.key) from error

    def _takes_time(self, function: Callable[..., Any]) -> bool:
        """Whether the argument after the coordinates is the time: it is required, or it is called t."""
        if function is lost_function:
            return False
        if self.state:
            self._arguments = required_arguments(function)
            known = [*self.coordinates, "t", *sorted(ARGUMENTS)]
            for name in (name for name in self._arguments if name not in known):
                raise CaseError(f"a law gets its arguments by name, and '{name}' is none of {known}", self.key)
            return "t" in self._arguments
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):
            return False
        further = list(signature.parameters.values())[len(self.coordinates) :]
        timed = bool(further) and (further[0].name == "t" or further[0].default is inspect.Parameter.empty)
        names = [*self.coordinates, "t"] if timed else self.coordinates
        try:
            bound = signature.bind(*names).arguments
        except TypeError:
            bound = None
        misplaced_time = bound is not None and "t" in signature.parameters and bound.get("t") != "t"
        # In 1D, a function of (x, y) would silently get the time for its y.
        time_for_y = bound is not None and len(self.coordinates) == 1 and bound.get("y") == "t"
        if bound is None or misplaced_time or time_for_y:
            place = ", ".join(self.coordinates)
            raise CaseError(f"a function takes ({place}) or ({place}, t), not {signature}", self.key)
        return timed


def describe_point(point: Sequence[float] | Floats, digits: int = 6) -> str:
    """A place as messages show it, such as (0.5, 2e-09)."""
    return "(" + ", ".join(f"{coordinate:.{digits}g}" for coordinate in point) + ")"
