"""A value of the case that may depend on the solution, with its exact derivatives."""

from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.fields import describe_point
from ghostfem.case.formula import FIELD, IONIC_STRENGTH, OVERPOTENTIAL, POTENTIAL, concentration_name
from ghostfem.errors import LawError
from ghostfem.physics.dual import Dual, value_of
from ghostfem.physics.places import Places, row_and_offset
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point

# A root or a logarithm has no finite slope at c = 0. There it gets that at this share of the species' typical level.
_TRACE = 1e-13
# Multiples of the typical levels at which a law is tried, to see where it is zero whatever the solution.
_TRIALS = (1e-7, 0.37, 1e3)
_ROUND_OFF = 1e-9  # of its largest value: how far a law that may reach 0 may pass it
_UNITS = {POTENTIAL: "V", FIELD: "V/m", OVERPOTENTIAL: "V"}


class Law:
    """The value at a dotted key, at some places and in the solver's unit. Calling it may raise LawError.

    Args:
        unit: The size of the solver's unit, in the case's.
        sign: "positive" or "non-negative", if it must be so.
        standard_potential: What overpotential() is counted from, in the solver's unit.
    """

    def __init__(
        self,
        problem: Problem,
        key: str,
        places: Places,
        unit: float = 1.0,
        sign: str = "",
        standard_potential: float = 0.0,
    ) -> None:
        self._problem = problem
        self._field = field = problem.case.field(key)
        self._places = places
        self._unit = unit
        self._sign = sign
        self._standard_potential = standard_potential
        names = enumerate(map(concentration_name, problem.case.species))
        self._named = {species: name for species, name in names if name in field.state}
        self._ions = np.flatnonzero(problem.charge_numbers).tolist() if IONIC_STRENGTH in field.state else []
        self._species = sorted({*self._named, *self._ions})

    def _state(self, at: Point, traces: Floats | None = None) -> dict[str, Any]:
        """The quantities that the law uses, in the case's units."""
        problem, places, used = self._problem, self._places, self._field.state
        volt = problem.case.physics.thermal_voltage
        densities = places.densities(at, self._species) if self._species else {}
        if traces is not None:
            densities = {one: Dual(np.maximum(n.value, traces[one]), n.by) for one, n in densities.items()}
        state = {name: _times(problem.species_mass[one], densities[one]) for one, name in self._named.items()}
        if IONIC_STRENGTH in used:
            parts = (problem.charge_numbers[ion] ** 2 / 2 * densities[ion] for ion in self._ions)
            state[IONIC_STRENGTH] = sum(parts, Dual(np.zeros(len(places.nodes)), {}))
        if POTENTIAL in used:
            state[POTENTIAL] = volt * places.potential(at)
        if FIELD in used:
            state[FIELD] = volt * places.field(at, problem.case.faintest_field / volt)
        if OVERPOTENTIAL in used:
            state[OVERPOTENTIAL] = volt * (places.drop(at) - self._standard_potential)
        return state

    def __call__(self, at: Point) -> Dual:
        """It is zero at the places that do not count."""
        state = self._state(at)
        law = self._evaluate(at.t, state)
        if not _is_finite(law):
            law = self._with_finite_slopes(law, at, state)
        if self._sign:
            round_off = _ROUND_OFF * law.value.max(initial=0)
            is_wrong = (law.value <= 0) & self._places.counts if self._sign == "positive" else law.value < -round_off
            self._refuse(is_wrong, law.value, state, at.t, f"it must be {self._sign}")
            np.maximum(law.value, 0, out=law.value)
        return _times(1 / self._unit, law)

    def _evaluate(self, t: float, state: dict[str, Any]) -> Dual:
        """It has the same keys, in the same order, whichever way a function's branches go."""
        points, counts = self._places.points, self._places.counts
        result = self._field.evaluate(points, t, state)
        by = result.by if isinstance(result, Dual) else {}
        keys = sorted({key for quantity in state.values() for key in quantity.by}, key=row_and_offset)
        value = np.where(counts, self._field.at_each(points, value_of(result)), 0.0)
        return Dual(value, {key: np.where(counts, by.get(key, 0.0), 0.0) for key in keys})

    def _with_finite_slopes(self, law: Dual, at: Point, state: dict[str, Any]) -> Dual:
        self._refuse(~np.isfinite(law.value), law.value, state, at.t, "it must be finite")
        levels = self._problem.typical_levels
        nearby = self._evaluate(at.t, self._state(at, _TRACE * np.where(levels > 0, levels, levels.max() or 1)))
        by: dict[Any, Any] = {key: np.where(np.isfinite(one), one, nearby.by[key]) for key, one in law.by.items()}
        # What is still not finite is a cusp, such as that of sqrt(abs(phi())), or zero times an infinite slope.
        return Dual(law.value, {key: np.where(np.isfinite(one), one, 0.0) for key, one in by.items()})

    def _refuse(self, is_wrong: Bools, values: Floats, state: dict[str, Any], t: float, need: str) -> None:
        if not is_wrong.any():
            return
        case, first = self._problem.case, int(np.where(is_wrong, np.nan_to_num(values), np.inf).argmin())
        where = [
            f"{name} = {quantity.value[first]:.4g}{case.unit(_UNITS.get(name, 'mol/m^3'))}"
            for name, quantity in state.items()
        ]
        where += [f"t = {t:.6g}"] * self._field.depends_on_time
        place = describe_point(self._places.points[first]) + (", where " + " and ".join(where) if where else "")
        raise LawError(self._field.key, f"is {values[first]:.4g} at {place}; {need}")

    def vanishes(self) -> Bools:
        """The places where it is zero because of where they are, as outside a layer."""
        problem = self._problem
        if not self._field.varies_in_space:
            return np.full(len(self._places.nodes), self._field.is_zero)
        levels = np.where(problem.typical_levels > 0, problem.typical_levels, 1.0)
        uneven = 1 + np.sin(np.arange(problem.potential + 1)[:, None] + np.arange(problem.grid.size) ** 2.0) / 2
        no_bias = np.zeros(len(problem.unknowns.biases))
        trials = (Point(np.r_[share * levels, 1][:, None] * uneven, 0.0, no_bias) for share in _TRIALS)
        with np.errstate(all="ignore"):
            return ~np.any([self._evaluate(0.0, self._state(at)).value for at in trials], axis=0)


def _times(factor: float, number: Dual) -> Dual:
    return number if factor == 1 else factor * number


def _is_finite(law: Dual) -> bool:
    return bool(np.isfinite(np.sum(sum(law.by.values(), law.value))))
