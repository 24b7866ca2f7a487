"""A case on a mesh, in the solver's units.

Lengths are in box sizes, potentials in thermal volts, and densities n = c / m in units of the largest initial one.
Time keeps the case's unit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fenicsx_reference.diagnostics import Units
from fenicsx_reference.matrices import Matrix, apply
from fenicsx_reference.meshing.triangulation import from_box_units
from fenicsx_reference.parallel import together
from fenicsx_reference.semi_implicit.space import GalerkinSpace
from ghostfem.arrays import Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.walls import Boundary
from ghostfem.errors import CaseError

NO_WALL = -1
# Where the ions vanish, only eps determines Phi. Below this eps, a share of each species' peak mobility does instead.
_NEGLIGIBLE_PERMITTIVITY, _MOBILITY_FLOOR = 1e-12, 1e-9


@dataclass(frozen=True)
class Wall:
    """`capacitance` is eps / stern_length, or 0 where there is no Stern layer."""

    name: str
    conditions: Boundary
    nodes: Ints
    mass: Matrix
    capacitance: float


@dataclass(frozen=True)
class Forcing:
    """Sources and wall values at one time, for S species, W walls and this rank's N nodes."""

    supply: Floats  # (S, N): sources and wall fluxes, tested with each basis function
    source_totals: Floats  # (S,)
    wall_inflows: Floats  # (W, S): the integral of each prescribed flux
    gross_supply: Floats  # (S,): all of these, counted as positive
    reservoirs: Floats  # (S, N): the density where it is held
    electrodes: Floats  # (N,): the potential where it is held
    fixed_charge: Floats  # (N,)
    wall_values: list[Floats]  # each wall's potential or surface charge, at its nodes
    wall_charge: Floats  # (N,): surface charges and capacitance * V, tested with each basis function


class Problem:
    def __init__(self, case: Case, space: GalerkinSpace) -> None:
        self.case, self.space, self.length = case, space, case.domain.size
        self.valence = np.array([float(species.valence) for species in case.species.values()])
        self.diffusivity = np.array([species.diffusivity for species in case.species.values()]) / self.length**2
        self._points = from_box_units(case.domain, space.places[: space.size])
        with together(space.comm):
            initial = np.array([self._sample(f"species.{name}.initial", 0.0, signed=False) for name in case.species])
        initial /= np.array([[species.mass] for species in case.species.values()])
        self.units = Units(case, float(space.largest(initial.T).max()) or 1.0)
        self.permittivity = case.physics.scaled_permittivity / (self.length**2 * self.units.density)
        self.walls = [self._wall(name) for name in case.boundary]

        # Which wall holds each value. At a corner the later wall does, and takes the charge or flux found there.
        self.reservoir_of = np.full(initial.shape, NO_WALL)
        self.electrode_of = np.full(space.size, NO_WALL)
        for index, wall in enumerate(self.walls):
            if wall.conditions.potential is not None and not wall.capacitance:
                self.electrode_of[wall.nodes] = index
            for row, name in enumerate(case.species):
                if name in wall.conditions.concentration:
                    self.reservoir_of[row, wall.nodes] = index
        self.in_reservoir, self.on_electrode = self.reservoir_of != NO_WALL, self.electrode_of != NO_WALL
        self.is_anchor = np.zeros(space.size, bool)
        for wall in self.walls:
            self.is_anchor[wall.nodes] |= wall.conditions.potential is not None
        self.has_reservoirs = any(wall.conditions.concentration for wall in self.walls)

        self._driven = case.depends_on_time
        self._latest = 0.0, self._evaluate(0.0)
        self.initial = np.where(self.in_reservoir, self.forcing(0.0).reservoirs, initial / self.units.density)

    def forcing(self, t: float) -> Forcing:
        if self._driven and t != self._latest[0]:
            self._latest = t, self._evaluate(t)
        return self._latest[1]

    def rate(self, quantity: Callable[[Forcing], Floats], t: float, span: float) -> Floats:
        """A forcing's time derivative, from a small part of the `span` after t."""
        delta = 1e-4 * span
        now, soon, later = (quantity(self.forcing(t + steps * delta)) for steps in range(3))
        return (4 * (soon - now) - (later - now)) / (2 * delta)

    def mobility(self, densities: Floats) -> Floats:
        """(S, N): the densities that multiply the field in the drift term."""
        kept = densities if self.case.method.mobility == "raw" else np.maximum(densities, 0)
        if self.permittivity >= _NEGLIGIBLE_PERMITTIVITY:
            return kept
        peaks = self.space.largest(np.abs(densities).T)
        if not peaks[self.valence != 0].any():
            peaks[:] = self.permittivity == 0
        return kept + _MOBILITY_FLOOR * peaks[:, None]

    def conductivity(self, mobility: Floats) -> Floats:
        return (self.valence**2 * self.diffusivity) @ mobility

    def inflows(self, forcing: Forcing, reactions: Floats) -> Floats:
        """(W, S): what enters through each wall. `reactions` (S, N) is what the species' equations leave over."""
        held = np.array([np.where(self.reservoir_of == index, reactions, 0) for index in range(len(self.walls))])
        return forcing.wall_inflows + self.space.total(np.moveaxis(held.reshape(-1, *reactions.shape), 2, 0))

    def on_wall(self, wall: Wall, values: Floats) -> Floats:
        """(N,): values at a wall's nodes, integrated along it against each basis function."""
        field = np.zeros(self.space.size)
        field[wall.nodes] = values
        return apply(wall.mass, field)

    def _wall(self, name: str) -> Wall:
        conditions = self.case.boundary[name]
        capacitance = self.permittivity * self.length / conditions.stern_length if conditions.stern_length else 0.0
        return Wall(name, conditions, self.space.wall_nodes(name), self.space.wall_mass(name), capacitance)

    def _sample(self, key: str, t: float, nodes: Ints | slice = slice(None), *, signed: bool = True) -> Floats:
        points = self._points[nodes]
        return self.case.field(key)(points, t, non_negative=not signed) if len(points) else np.zeros(0)

    def _evaluate(self, t: float) -> Forcing:
        space, names = self.space, list(self.case.species)
        units = self.units.concentrations
        reservoirs, fluxes = np.zeros((len(names), space.size)), {}
        with together(space.comm):
            sources = np.array([self._sample(f"species.{name}.source", t) for name in names]) / units[:, None]
            fixed_charge = self._sample("physics.fixed_charge", t) / self.units.density
            wall_values = [self._wall_value(wall, t) for wall in self.walls]
            for index, wall in enumerate(self.walls):
                for row, name in enumerate(names):
                    if name in wall.conditions.concentration:
                        key = f"boundary.{wall.name}.concentration.{name}"
                        reservoirs[row, wall.nodes] = self._sample(key, t, wall.nodes, signed=False) / units[row]
                    if name in wall.conditions.flux:
                        key = f"boundary.{wall.name}.flux.{name}"
                        fluxes[index, row] = self._sample(key, t, wall.nodes) / (units[row] * self.length)
            if self.permittivity == 0:
                self._check_neutral_contacts(reservoirs, fixed_charge)

        supply = np.array([apply(space.mass, source) for source in sources])
        source_totals, gross_supply = space.total(supply.T), space.total(np.abs(supply).T)
        wall_inflows = np.zeros((len(self.walls), len(names)))
        for (index, row), flux in fluxes.items():
            load = self.on_wall(self.walls[index], flux)
            supply[row] += load
            wall_inflows[index, row] = space.total(load)
            gross_supply[row] += space.total(np.abs(load))
        electrodes, wall_charge = np.zeros(space.size), np.zeros(space.size)
        for wall, values in zip(self.walls, wall_values, strict=True):
            if wall.capacitance or wall.conditions.surface_charge is not None:
                wall_charge += (wall.capacitance or 1.0) * self.on_wall(wall, values)
            elif wall.conditions.potential is not None:
                electrodes[wall.nodes] = values
        return Forcing(
            supply,
            source_totals,
            wall_inflows,
            gross_supply,
            reservoirs,
            electrodes,
            fixed_charge,
            wall_values,
            wall_charge,
        )

    def _wall_value(self, wall: Wall, t: float) -> Floats:
        physics = self.case.physics
        if wall.conditions.potential is not None:
            return self._sample(f"boundary.{wall.name}.potential", t, wall.nodes) / physics.thermal_voltage
        if wall.conditions.surface_charge is not None:
            return self._sample(f"boundary.{wall.name}.surface_charge", t, wall.nodes) / self.units.surface_charge
        return np.zeros(len(wall.nodes))

    def _check_neutral_contacts(self, reservoirs: Floats, fixed_charge: Floats) -> None:
        net, gross = self.valence @ reservoirs + fixed_charge, np.abs(self.valence) @ reservoirs
        charged = self.electrode_of[self.on_electrode & (np.abs(net) > 1e-6 * gross + 1e-12)]
        if len(charged):
            raise CaseError(
                "at epsilon = 0 a reservoir must be neutral, fixed charge included; this one needs a positive epsilon",
                f"boundary.{self.walls[charged[0]].name}.concentration",
            )
