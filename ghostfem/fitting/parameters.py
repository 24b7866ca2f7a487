"""The keys that a fit varies, and the optimiser's coordinates for them, in which a change of 1 is large."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import units
from ghostfem.case.model import Case
from ghostfem.case.overrides import value_at
from ghostfem.case.values import surrounded_by, to_number
from ghostfem.errors import CaseError

_REACH = math.log(1e8)  # how far a positive constant may go from its start, with no bounds
_POTENTIAL_SCALE = 2.0  # thermal volts


@dataclass(frozen=True)
class Parameter:
    """value = start exp(x) if it `is_logarithmic`, and else start + scale x.

    Attributes:
        unit: The SI unit that a parameter was given in, and keeps. Other keys have theirs by themselves.
        bounds: Of x.
    """

    key: str
    start: float
    unit: str
    is_logarithmic: bool
    scale: float
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def value(self, x: float) -> float:
        return float(self.start * math.exp(x) if self.is_logarithmic else self.start + self.scale * x)

    def coordinate(self, value: float) -> float:
        if not self.is_logarithmic:
            return (value - self.start) / self.scale
        return math.log(value / self.start) if value > 0 else -_REACH

    def slope(self, x: float) -> float:
        """d value / dx."""
        return self.value(x) if self.is_logarithmic else self.scale

    def setting(self, x: float) -> Any:
        return _with_unit(self.value(x), self.unit)


def settings_at(parameters: Sequence[Parameter], x: Floats) -> dict[str, Any]:
    """For `Case.with_changes`."""
    return {parameter.key: parameter.setting(coordinate) for parameter, coordinate in zip(parameters, x, strict=True)}


def parameters_of(case: Case) -> list[Parameter]:
    assert case.fit
    return [_bounded(case, _parameter(case, key), case.fit.bounds.get(key)) for key in case.fit.vary]


def _with_unit(value: float, unit: str) -> Any:
    return f"{value!r} {unit}" if unit else value


def _takes(case: Case, key: str, setting: Any) -> bool:
    try:
        case.with_changes({key: setting})
    except CaseError:
        return False
    return True


def _stated_number(case: Case, key: str) -> float:
    stated = value_at(case.to_dict(), key)
    if stated is None:
        case.with_changes({key: 1.0})  # which says so if the key is misspelt
        raise CaseError(f"the case gives '{key}' no value to start from; state one", "fit.vary")
    try:
        with surrounded_by(parameters=case.parameters):
            if isinstance(stated, bool | int) or key.lower().startswith(("time.", "sweep.", "domain.tolerance")):
                raise CaseError("is no constant of the model")
            return to_number(stated, None)
    except CaseError:
        raise CaseError(
            f"'{key}' is {stated!r:.60}, and no number that can vary. For part of a formula or a list, use a parameter",
            "fit.vary",
        ) from None


def _parameter(case: Case, key: str) -> Parameter:
    """What may not be negative, as a rate constant or a diffusivity, goes by its logarithm."""
    start = _stated_number(case, key)
    stated = value_at(case.to_dict(), key)
    unit = units.si_name(stated) if isinstance(stated, units.Quantity) else ""
    potential = _POTENTIAL_SCALE * case.physics.thermal_voltage
    is_a_potential = key.lower().endswith("potential") or getattr(stated, "powers", None) == units.powers_of("V")
    if is_a_potential:
        return Parameter(key, float(start), unit, False, potential)
    has_a_sign = _takes(case, key, _with_unit(-abs(float(start)) or -1.0, unit))
    if not (start or has_a_sign):
        raise CaseError(f"'{key}' is 0, which gives it no scale; start it at a rough guess", "fit.vary")
    is_logarithmic = start > 0 and (not has_a_sign or _is_positive_by_nature(stated))
    return Parameter(key, float(start), unit, is_logarithmic, abs(float(start)) or potential)


def _is_positive_by_nature(stated: Any) -> bool:
    """A formula takes a parameter of either sign, but these kinds have only one."""
    kinds = ("m^2/s", "1/s", "mol/m^3", "m^3/mol/s")
    return getattr(stated, "powers", None) in [units.powers_of(kind) for kind in kinds]


def _bounded(case: Case, parameter: Parameter, given: Sequence[Any] | None) -> Parameter:
    key = parameter.key
    bounds = (-_REACH, _REACH) if parameter.is_logarithmic else parameter.bounds
    if given:
        with surrounded_by(parameters=case.parameters):
            low, high = (to_number(end, None) for end in given)
        for end in (end for end in (low, high) if isinstance(end, units.Quantity)):
            if not _takes(case, key, _with_unit(parameter.start, units.si_name(end))):
                raise CaseError(f"'{end.text}' does not have the unit of {key}", "fit.bounds")
        if not low <= parameter.start <= high:
            raise CaseError(f"{key} starts at {parameter.start:g}, which is outside them", "fit.bounds")
        bounds = parameter.coordinate(low), parameter.coordinate(high)
    return replace(parameter, bounds=bounds)


def bounds_of(parameters: Sequence[Parameter]) -> tuple[Floats, Floats]:
    low, high = np.transpose([parameter.bounds for parameter in parameters])
    return low, high
