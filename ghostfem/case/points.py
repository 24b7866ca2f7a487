"""The cases that a sweep stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostfem.case import formula
from ghostfem.case.model import Case
from ghostfem.case.overrides import value_at
from ghostfem.case.values import surrounded_by, to_number
from ghostfem.errors import CaseError


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """One run of a sweep. Its `value` is a number in the key's own unit, or else text."""

    index: int
    value: float | str
    case: Case


def sweep_points(case: Case) -> list[SweepPoint]:
    """In the order given. Raises CaseError if any of them is no valid case."""
    assert case.sweep
    key = case.sweep.key
    try:
        with surrounded_by(parameters=case.parameters):
            settings = case.sweep.settings()
    except CaseError as error:
        raise CaseError(error.reason, "sweep.values") from None
    points = []
    for index, setting in enumerate(settings):
        try:
            variant = case.with_changes({"sweep": None, key: setting})
        except CaseError as error:
            raise CaseError(f"with {key} = {setting!r:.60}, {error}", "sweep") from None
        points.append(SweepPoint(index, _value_in(variant, key, setting), variant))
    if all(isinstance(point.value, float) for point in points):
        return points
    return [SweepPoint(point.index, _as_text(settings[point.index]), point.case) for point in points]


def _value_in(case: Case, key: str, setting: Any) -> float | str:
    """As the case has understood it. A key that has its default is not listed, and counts as it was typed."""
    value = value_at(case.to_dict(), key)
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    try:
        with surrounded_by(parameters=case.parameters):
            if isinstance(value, str) and not formula.parse(value).names <= case.parameters.keys():
                return value
            return float(to_number(setting if value is None else value, None))
    except CaseError:
        return _as_text(setting)


def _as_text(setting: Any) -> str:
    if isinstance(setting, Mapping):
        return "{" + ", ".join(f"{key} = {_as_text(item)}" for key, item in setting.items()) + "}"
    if isinstance(setting, tuple | list):
        return "[" + ", ".join(map(_as_text, setting)) + "]"
    return str(setting).lower() if isinstance(setting, bool) else getattr(setting, "__name__", str(setting))


def driven_wall(points: list[SweepPoint]) -> str | None:
    """The wall whose steady potential or current a sweep changes, the most if there are several; or None."""
    cases = [point.case for point in points]
    if not all(case.time.steady for case in cases):
        return None
    spans = {}
    for name in cases[0].boundary:
        levels = [_drive_of(case, name) for case in cases]
        if np.isfinite(levels).all() and np.ptp(levels) > 0:
            spans[name] = np.ptp(levels)
    return max(spans, key=lambda name: spans[name], default=None)


def _drive_of(case: Case, name: str) -> float:
    if name not in case.boundary or not case.boundary[name].is_electrode:
        return np.nan
    key = "potential" if case.boundary[name].potential is not None else "circuit_current"
    try:
        return float(case.field(f"boundary.{name}.{key}").unchecked(np.mean(case.domain.box, axis=1)))
    except CaseError:  # a Python function, which a stored case has lost
        return np.nan
