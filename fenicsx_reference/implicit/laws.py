"""Formulas of the solution, as UFL sees them: each is its tangent at the present fields,

    law = offset + sum_k slope_k s_k,

in the quantities s_k that it uses. The offset and the slopes are Functions, which are filled before each assembly from
the formula's values and central differences. The residual is then exact, and UFL's derivative is Newton's Jacobian.
So any formula or Python function will do, and a new one compiles nothing.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl

from fenicsx_reference.diagnostics import Units
from fenicsx_reference.implicit.space import LinearSpace
from fenicsx_reference.meshing.simplices import basis_gradients
from ghostfem.arrays import Bools, Floats
from ghostfem.case.fields import Field
from ghostfem.case.formula import FIELD, IONIC_STRENGTH, OVERPOTENTIAL, POTENTIAL, concentration_name
from ghostfem.case.model import Case

_ELEMENTS = {"centres": ("DG", 0), "corners": ("DG", 1), "nodes": ("Lagrange", 1)}
_STEP = 1e-6  # of a difference, relative to the quantity plus its floor
_FAINT = 1e-6  # the floor of a concentration, in the unit of density
_SIGNED = (POTENTIAL, OVERPOTENTIAL)
_NON_NEGATIVE = (
    "diffusivity",
    "forward",
    "backward",
    "equilibrium",
    "rate_constant",
    "relative_permittivity",
    "epsilon",
)


def _of_densities(case: Case, units: Units, densities: Any) -> dict[str, Any]:
    """What a formula may ask of them, in the case's units. `densities[row]` is an array or in UFL."""
    rows = range(len(case.species))
    names, valences = map(concentration_name, case.species), list(case.valences.values())
    state = {name: float(units.concentrations[row]) * densities[row] for row, name in enumerate(names)}
    return state | {IONIC_STRENGTH: units.density * sum(valences[row] ** 2 / 2 * densities[row] for row in rows)}


def _evaluated(field: Field, points: Floats, t: float, state: Mapping[str, Any]) -> Floats:
    return field.at_each(points, field.evaluate(points, t, state))


def value_at(case: Case, key: str, units: Units, points: Floats, t: float, densities: Floats) -> Floats:
    """A formula's values for the densities (points, species), with no field."""
    return _evaluated(case.field(key), points, t, _of_densities(case, units, densities.T))


class Sites:
    """Where laws are taken: at the "centres" or the "corners" of the cells, or at the "nodes"."""

    def __init__(self, space: LinearSpace, kind: str) -> None:
        self.space, self.kind = space, kind

    def chosen(self, nodes: Bools | None) -> tuple[Bools, Floats]:
        """Which sites count, and where those are. In cells, all of the liquid's do."""
        space = self.space
        if self.kind == "nodes":
            assert nodes is not None
            return nodes, space.points[nodes]
        if self.kind == "centres":
            return space.is_liquid, space.sampling_points().mean(axis=1)
        return np.repeat(space.is_liquid, space.dimension + 1), space.sampling_points().reshape(-1, space.dimension)

    def values(self, fields: Floats) -> Floats:
        """(sites, k), from nodal values (n, k)."""
        if self.kind == "nodes":
            return fields
        at_corners = self.space.at_corners(fields)
        return at_corners.mean(axis=1) if self.kind == "centres" else at_corners.reshape(-1, fields.shape[1])

    def squared_slopes(self, field: Floats) -> Floats:
        """(sites,): |grad field|^2, for sites in cells."""
        space = self.space
        slopes = (space.with_borrowed(field)[space.cells][..., None] * basis_gradients(space.corners)).sum(axis=1)
        return np.repeat((slopes**2).sum(axis=1), 1 if self.kind == "centres" else space.dimension + 1)


class Law:
    """The formula at a dotted key, over `unit`. One that uses nothing of the solution is its offset alone.

    Attributes:
        values: (sites,): the last ones, which are 0 where they do not count.
        is_broken: Whether its last value was not finite somewhere, or had the wrong sign. It is NaN there.
    """

    def __init__(self, case: Case, key: str, units: Units, sites: Sites, unit: float, nodes: Bools | None) -> None:
        self._case, self._field, self._units, self._sites, self._unit = case, case.field(key), units, sites, unit
        self._names = sorted(self._field.state)
        self._counts, self._points = sites.chosen(nodes)
        self._function = sites.space.function(1 + len(self._names), _ELEMENTS[sites.kind])
        self._potential = len(case.species) + sum(len(case.rows_on(name)) for name in case.boundary)
        self._wall, self._standard_potential = next(self._reactions_that_have(key), (0, 0.0))
        self.values, self._t, self.is_broken = np.zeros(len(self._counts)), np.nan, False

    def _reactions_that_have(self, key: str) -> Iterator[tuple[int, float]]:
        """The wall's index and E0, if the key is in a reaction on a wall."""
        for index, (name, wall) in enumerate(self._case.boundary.items()):
            for label, reaction in wall.reactions.items():
                if key.rpartition(".")[0] == f"boundary.{name}.reactions.{label}":
                    yield index, reaction.standard_potential or 0.0

    def _state(self, fields: Any, voltages: Any, squared_slope: Any) -> dict[str, Any]:
        """The quantities that it uses, in the case's units. The first two are indexed by row and by wall."""
        units, potential = self._units, fields[self._potential]
        state = _of_densities(self._case, units, fields) | {POTENTIAL: units.potential * potential}
        if FIELD in self._names:
            state[FIELD] = ((units.potential / units.length) ** 2 * squared_slope + self._case.faintest_field**2) ** 0.5
        if OVERPOTENTIAL in self._names:
            state[OVERPOTENTIAL] = units.potential * (voltages[self._wall] - potential) - self._standard_potential
        return {name: state[name] for name in self._names}

    def tangent(self, fields: Any, voltages: Any) -> Any:
        """In UFL, for the Functions of the fields and of the walls' potentials."""
        slope = ufl.grad(fields[self._potential])
        state = self._state(fields, voltages, ufl.dot(slope, slope))
        return self._function[0] + sum(self._function[k] * state[name] for k, name in enumerate(self._names, 1))

    def update(self, fields: Floats, voltages: Floats, t: float) -> None:
        """For the nodal fields (n, fields) and the walls' potentials (n, walls)."""
        if not self._names and (t == self._t or not (self._field.depends_on_time or np.isnan(self._t))):
            return
        sites, counts, self._t = self._sites, self._counts, t
        squared_slopes = sites.squared_slopes(fields[:, self._potential])[counts] if FIELD in self._names else None
        at_walls = voltages[counts].T if sites.kind == "nodes" else None
        state = self._state(sites.values(fields)[counts].T, at_walls, squared_slopes)
        state = {name: value if name in _SIGNED else np.maximum(value, 0) for name, value in state.items()}
        values = self._at(state)
        if self._field.key.rpartition(".")[2] in _NON_NEGATIVE:
            values[values < -1e-12 * np.abs(values).max(initial=0)] = np.nan
        self.is_broken = not np.isfinite(values).all()
        self.values[counts] = values

        columns = np.zeros((len(counts), 1 + len(self._names)))
        for column, name in enumerate(self._names, 1):
            columns[counts, column] = slopes = self._slopes(state, name)
            values = values - slopes * state[name]
        columns[counts, 0] = values
        sites.space.assign(self._function, columns)

    def _at(self, state: Mapping[str, Floats]) -> Floats:
        return _evaluated(self._field, self._points, self._t, state) / self._unit

    def _slopes(self, state: Mapping[str, Floats], name: str) -> Floats:
        units = self._units
        floors = dict.fromkeys(_SIGNED, units.potential) | {FIELD: units.potential / units.length}
        step = _STEP * (np.abs(state[name]) + floors.get(name, _FAINT * units.density))
        low, high = state[name] - step, state[name] + step
        if name not in _SIGNED:
            low = np.maximum(low, state[name] / 2)
        with np.errstate(all="ignore"):
            slopes = (self._at({**state, name: high}) - self._at({**state, name: low})) / (high - low)
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def at_nodes(self) -> Floats:
        """(n,): its last values, for a law at the nodes or at the corners."""
        space = self._sites.space
        if self._sites.kind == "nodes":
            return self.values.copy()
        return space.nodal_means(self.values.reshape(*space.cells.shape, 1))[:, 0]
