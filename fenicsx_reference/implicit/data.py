"""A case's values on a mesh, in the solver's units.

The unit of density is the largest that the case states. The fields at a node are, in this order: the liquid's species,
what the walls hold, Phi, and some exponents that follow from those. What a wall holds is kept at 0 away from it.
"""

from collections.abc import Hashable

import numpy as np

from fenicsx_reference.diagnostics import Units
from fenicsx_reference.implicit import chemistry
from fenicsx_reference.implicit.activity import limiting_slopes, log_coefficient
from fenicsx_reference.implicit.adlayers import Adlayer
from fenicsx_reference.implicit.laws import value_at
from fenicsx_reference.implicit.space import LinearSpace, revolved
from fenicsx_reference.meshing.scales import highest_levels
from fenicsx_reference.meshing.simplices import basis_gradients, signed_volumes
from fenicsx_reference.parallel import together
from ghostfem.arrays import Bools, Floats
from ghostfem.case.formula import concentration_name
from ghostfem.case.model import Case
from ghostfem.case.units import AVOGADRO
from ghostfem.case.walls import Boundary
from ghostfem.errors import CaseError

NO_WALL = -1
# Where the ions vanish, only eps determines Phi. This much of it changes nothing else.
LEAST_PERMITTIVITY = 1e-20


def exponents_of(case: Case) -> list[str]:
    """The parts of psi that are nonlinear in the fields. Each is a field of its own, so that it is linear in a cell."""
    is_crowded = any(one.size for one in case.species.values())
    energies = [key for name in case.species if (key := f"species.{name}.energy") in case.laws]
    return ["crowding"] * is_crowded + ["activity"] * bool(case.physics.activity) + energies


def _passing(wall: Boundary, species: str, outflows: Floats) -> Floats:
    """The flows with which a species crosses an outlet or an open side. A reservoir that lacks it brings none in."""
    if wall.outflow:
        return outflows
    if species in wall.flux:
        return 0 * outflows
    return np.maximum(outflows, 0) if wall.concentration else outflows


class Data:
    """`set_time` brings the values that depend on time up to date.

    Attributes:
        count, amounts, potential, fields: How many rows the liquid's species take, and those with the walls'; the
            row of Phi; and the number of all rows.
        exponents: The rows of "crowding", -ln(free volume); of "activity", ln gamma / z^2; and of each energy that
            is a law, by its key.
        nodal: The columns (n,) of what the terms at nodes and on walls need, by key. A law counts as 0 in them.
        capacities: (n, amounts): the volume or the area in which a node stores each amount.
        is_mobile: (n, count).
        voltages: (n, walls): each electrode's stated potential.
        holder: (n, fields): the wall that holds each value, or NO_WALL. At a corner the later wall does.
        is_held, held_values: (n, fields). Amounts are also held, at 0, where there is no room for them.
    """

    def __init__(self, case: Case, space: LinearSpace) -> None:
        self.case, self.space, species = case, space, case.species.values()
        self._set_rows()
        self.valence = np.array([one.valence for one in species], float)
        self.charges = self.valence * case.physics.migration
        self._in_liquid = space.sampling_points()
        self.centres = self._in_liquid.mean(axis=1)

        initial = self._in_volume([f"species.{name}.initial" for name in case.species], 0, signed=False)
        initial /= np.array([one.mass for one in species])
        levels = np.maximum(list(highest_levels(case).values()), space.largest(initial))
        self.units = units = Units(case, float(levels.max(initial=0)) or 1.0)
        self.ion_volumes = np.array([one.size**3 for one in species]) * units.density
        self.ion_volumes *= AVOGADRO if case.physics.dimensional else 1
        self.adlayers = {
            name: Adlayer(case, name, space, units) for name, wall in case.boundary.items() if wall.species
        }
        self.levels = np.concatenate([levels / units.density, *(one.levels for one in self.adlayers.values())])
        areas = [space.wet_areas[name] for name in case.boundary for _ in case.rows_on(name)]
        self.capacities = np.reshape([space.volumes] * self.count + areas, (self.amounts, space.size)).T

        self.reactions = [chemistry.in_liquid(case, name, units, self.levels) for name in case.reactions]
        self.wall_reactions = {
            name: [chemistry.on_wall(case, name, label, units, self.levels) for label in wall.reactions]
            for name, wall in case.boundary.items()
        }
        self.nodal: dict[Hashable, Floats] = {"volume": space.volumes}
        with together(space.comm):
            self._set_materials()
        self.is_mobile = space.nodal_means(self.diffusivities[:, None]) > 0
        self._set_holders()
        self.t = np.nan
        self._is_driven = case.depends_on_time
        self.set_time(0.0)
        self.initial = self._starting_fields(initial / units.density)

    def _set_rows(self) -> None:
        case = self.case
        self.count = len(case.species)
        self.amounts = self.potential = self.count + sum(len(case.rows_on(name)) for name in case.boundary)
        self.exponents = {key: row for row, key in enumerate(exponents_of(case), self.potential + 1)}
        self.fields = self.potential + 1 + len(self.exponents)

    def permittivity(self, stated: Floats) -> Floats:
        return self.case.physics.scaled(stated) / (self.units.length**2 * self.units.density)

    def _set_materials(self) -> None:
        """Diffusivities and the permittivity in each cell, and the walls' capacitances."""
        case, space = self.case, self.space
        key = f"physics.{case.physics.permittivity_key}"
        has_permittivity = getattr(case.physics, case.physics.permittivity_key) is not None
        self.diffusivities = np.zeros((len(space.cells), self.count))
        for index, name in enumerate(case.species):
            self.diffusivities[space.is_liquid, index] = self._diffusivity(name) / self.units.length**2
        stated = np.array([1, *(shape.permittivity or 0 for shape in case.domain.shapes.values())], float)
        stated = stated[space.materials]
        if has_permittivity:
            stated[self.space.is_liquid] = case.field(key)(self.centres, non_negative=True)
        if case.physics.activity:
            is_wet = space.volumes > 0
            self.nodal["limiting slope"] = np.zeros(space.size)
            self.nodal["limiting slope"][is_wet] = limiting_slopes(case, space.points[is_wet])
        self.permittivities = np.maximum(self.permittivity(stated), LEAST_PERMITTIVITY)

        for name, wall in case.boundary.items():
            wet, dry = space.wet_areas[name], space.dry_areas[name]
            self.nodal["area", name] = wet
            if wall.stern_length:
                weighted = wet * self._at_nodes(key, wet > 0, 0) + dry
                self.nodal["capacitance", name] = self.permittivity(weighted) * self.units.length / wall.stern_length
            elif wall.stern_capacitance:
                areas = wet + (dry / case.typical(key) if has_permittivity else 0)
                per_area = wall.stern_capacitance * case.physics.thermal_voltage / self.units.surface_charge
                self.nodal["capacitance", name] = per_area * areas

    def _diffusivity(self, species: str) -> Floats:
        """In the liquid's cells. That of a law is typical: the larger of those at the start and at the unit density."""
        field = self.case.field(f"species.{species}.diffusivity")
        stated = field(self.centres, non_negative=True)
        if not field.state:
            return stated
        full = dict(zip(map(concentration_name, self.case.species), self.units.concentrations, strict=True))
        other = field.at_each(self.centres, field.evaluate(self.centres, 0.0, full))
        return np.maximum(stated, np.nan_to_num(other, posinf=0))

    def _set_holders(self) -> None:
        case, space = self.case, self.space
        self.holder = np.full((space.size, self.fields), NO_WALL)
        for index, (name, wall) in enumerate(case.boundary.items()):
            if wall.is_electrode and case.physics.migration and not (wall.has_stern_layer or wall.has_no_layer):
                self.holder[space.on_wall[name], self.potential] = index
            for row, species in enumerate(case.species):
                if species in wall.concentration:
                    self.holder[space.on_wall[name] & self.is_mobile[:, row], row] = index
        self.is_held = self.holder != NO_WALL
        self.is_held[:, : self.amounts] |= self.capacities == 0
        self.is_held[space.volumes == 0, self.potential + 1 :] = True
        self.is_held[:, self.potential] |= not case.physics.migration

    def set_time(self, t: float) -> bool:
        """Returns whether anything has changed."""
        if t == self.t or not (self._is_driven or np.isnan(self.t)):
            return False
        is_first, self.t = np.isnan(self.t), t
        case, names = self.case, list(self.case.species)

        def is_due(key: str) -> bool:
            return is_first or case.field(key).depends_on_time

        if is_due("physics.fixed_charge"):
            self.nodal["fixed charge"] = self._in_volume(["physics.fixed_charge"], t)[:, 0] / self.units.density
        for name, unit in zip(names, self.units.concentrations, strict=True):
            if is_due(key := f"species.{name}.source"):
                self.nodal["source", name] = self._in_volume([key], t)[:, 0] / unit
        with together(self.space.comm):
            is_wet = self.space.volumes > 0
            self.energies = np.zeros((self.space.size, self.count))
            for row, name in enumerate(names):
                self.energies[:, row] = self._unless_law(f"species.{name}.energy", is_wet, t)
            self._set_wall_values(t)
            velocities = self._stated_velocities(t)
        if case.physics.velocity or is_first:
            self.carry_by(velocities)
        return True

    def _set_wall_values(self, t: float) -> None:
        case, space, physics = self.case, self.space, self.case.physics
        self.voltages = np.zeros((space.size, len(case.boundary)))
        self.held_values = np.zeros((space.size, self.fields))
        self.fed_currents = np.zeros(len(case.boundary))
        for index, (name, wall) in enumerate(case.boundary.items()):
            key, on_wall, is_wet = f"boundary.{name}", space.on_wall[name], space.wet_areas[name] > 0
            if wall.potential is not None:
                self.voltages[:, index] = self._at_nodes(f"{key}.potential", on_wall, t) / physics.thermal_voltage
            if wall.circuit_current is not None:
                anywhere = np.transpose(case.domain.box)[:1]
                self.fed_currents[index] = case.field(f"{key}.circuit_current")(anywhere, t)[0] / self.units.charge
            if wall.surface_charge is not None:
                stated = self._unless_law(f"{key}.surface_charge", is_wet, t)
                self.nodal["surface charge", name] = stated / self.units.surface_charge
            holds = self.holder[:, self.potential] == index
            neutral = wall.zero_charge_potential / physics.thermal_voltage
            self.held_values[holds, self.potential] = self.voltages[holds, index] - neutral
            for row, species in enumerate(case.species):
                unit = self.units.concentrations[row]
                if species in wall.flux:
                    stated = self._unless_law(f"{key}.flux.{species}", is_wet, t)
                    self.nodal["flux", name, species] = stated / (unit * self.units.length)
                if species in wall.concentration:
                    holds = self.holder[:, row] == index
                    stated = self._at_nodes(f"{key}.concentration.{species}", holds, t, signed=False)
                    self.held_values[holds, row] = stated[holds] / unit
            is_given = np.array([species in wall.concentration for species in case.species], bool)
            if fast := [
                one for one in self.reactions if one.is_fast and is_given[one.changes[: self.count] != 0].all()
            ]:
                self._equilibrate(fast, self.held_values[:, : self.count], on_wall & (space.volumes > 0))

    def _equilibrate(self, fast: list[chemistry.Kinetics], densities: Floats, where: Bools) -> None:
        """Bring the densities (n, count) at some nodes to rest under these reactions, in place."""
        points, changes = self.space.points[where], np.array([one.changes[: self.count] for one in fast])

        def log_constants(present: Floats) -> Floats:
            def value(key: str) -> Floats:
                return value_at(self.case, key, self.units, points, self.t, present)

            logs = np.column_stack([one.log_constant(value) + np.zeros(len(points)) for one in fast])
            return logs - np.outer(self._log_coefficient(present, where), changes @ self.valence**2)

        densities[where] = chemistry.in_equilibrium(changes, log_constants, densities[where])

    def _log_coefficient(self, densities: Floats, where: Bools) -> Floats:
        """ln gamma / z^2 at some nodes."""
        if not self.case.physics.activity:
            return np.zeros(len(densities))
        strength = self.units.density * densities @ self.valence**2 / 2
        return log_coefficient(self.case, strength, self.nodal["limiting slope"][where])

    def _stated_velocities(self, t: float) -> Floats:
        velocities = np.zeros((len(self.space.cells), self.space.dimension))
        for axis, name in enumerate(self.case.domain.coordinates if self.case.physics.velocity else ()):
            stated = self.case.field(f"physics.velocity.{name}")(self.centres, t)
            velocities[self.space.is_liquid, axis] = stated / self.units.length
        return velocities

    def carry_by(self, velocities: Floats) -> None:
        """Set those of the cells, (m, d). What they bring to a node leaves at an outlet there, or stays at an inlet.

        Anywhere else, a stated flow spills it, with the species that it carries. In one dimension that is the loss
        across the axis. In more it is the error of the divergence, so a uniform solution stays uniform.
        """
        space, self.velocities = self.space, velocities
        volumes = np.abs(signed_volumes(space.corners)) * revolved(self.case, space.corners[..., 0].mean(axis=1))
        brought = volumes[:, None] * np.einsum("mcd,md->mc", basis_gradients(space.corners), velocities)
        left = space.nodal_sums(brought[..., None])[:, 0]
        through_flow = float(space.total(np.abs(left)))
        mobile = dict(zip(self.case.species, self.is_mobile.T, strict=True))
        for name, wall in sorted(self.case.boundary.items(), key=lambda entry: not entry[1].lets_species_flow_out):
            for species in mobile if wall.lets_species_flow_out else ():
                self.nodal["outflow", name, species] = (
                    mobile[species] * space.on_wall[name] * _passing(wall, species, left)
                )
            if wall.lets_species_flow_out or wall.concentration or wall.flux:
                left = np.where(space.on_wall[name], 0, left)
        self.spilt_share = 0.0
        if self.case.physics.velocity:
            self.spilt_share = float(space.total(np.abs(left))) / (through_flow or 1.0)
            self.nodal |= {("spill", species): left * is_mobile for species, is_mobile in mobile.items()}

    def _starting_fields(self, densities: Floats) -> Floats:
        fields, is_wet = np.zeros((self.space.size, self.fields)), self.space.volumes > 0
        with together(self.space.comm):
            if fast := [one for one in self.reactions if one.is_fast]:
                self._equilibrate(fast, densities, is_wet)
            fields[:, : self.count] = densities
            fields = np.where(self.is_held, self.held_values, fields)
            for name, adlayer in self.adlayers.items():
                voltages = self.voltages[:, list(self.case.boundary).index(name)]
                adlayer.fill(fields[:, : self.amounts], self.wall_reactions[name], voltages)
        if row := self.exponents.get("crowding"):
            filled = fields[:, : self.count] @ self.ion_volumes
            if self.space.largest(filled) >= 1:
                raise CaseError("the ions' sizes and concentrations fill more than all space", "species")
            fields[:, row] = -np.log1p(-filled)
        if row := self.exponents.get("activity"):
            fields[is_wet, row] = self._log_coefficient(fields[is_wet, : self.count], is_wet)
        return fields

    def _unless_law(self, key: str, where: Bools, t: float) -> Floats:
        return self._at_nodes(key, where & (key not in self.case.laws), t)

    def _at_nodes(self, key: str, where: Bools, t: float, *, signed: bool = True) -> Floats:
        values = np.zeros(self.space.size)
        if where.any() and not (field := self.case.field(key)).is_zero:
            values[where] = field(self.space.points[where], t, non_negative=not signed)
        return values

    def _in_volume(self, keys: list[str], t: float, *, signed: bool = True) -> Floats:
        """(n, keys): each field's mean over the liquid that a node stands for."""
        fields = [self.case.field(key) for key in keys]
        if all(field.is_zero or field.state for field in fields):
            return np.zeros((self.space.size, len(keys)))
        values = np.zeros((*self.space.cells.shape, len(keys)))
        with together(self.space.comm):
            for column, field in enumerate(fields):
                values[self.space.is_liquid, :, column] = field(self._in_liquid, t, non_negative=not signed)
        return self.space.nodal_means(values)
