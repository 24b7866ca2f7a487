"""A case's values on a mesh, in the solver's units.

Lengths are in box sizes, potentials in thermal volts, and densities n = c / mass in units of the largest that the case
states. Time keeps the case's unit. The fields at a node are the species, Phi, and with crowding -ln(free volume).
"""

from collections.abc import Hashable

import numpy as np

from fenicsx_reference.implicit import chemistry
from fenicsx_reference.implicit.space import Space, revolved
from fenicsx_reference.meshing.scales import highest_levels
from fenicsx_reference.meshing.simplices import LIQUID, basis_gradients, signed_volumes
from fenicsx_reference.parallel import together
from ghostfem.arrays import Bools, Floats
from ghostfem.case.model import Case
from ghostfem.case.units import AVOGADRO
from ghostfem.errors import CaseError

NO_WALL = -1
# Where the ions vanish, only eps determines Phi. This much of it changes nothing else.
_LEAST_PERMITTIVITY = 1e-20


class Data:
    """`set_time` brings the values that depend on time up to date.

    Attributes:
        nodal: The columns (n,) of what the terms at nodes and on walls need, by key.
        voltages: (n, walls): each electrode's stated potential.
        holder: (n, fields): the wall that holds each value, or NO_WALL. At a corner the later wall does.
        is_held, held_values: (n, fields). Species are also held, at 0, in solids.
    """

    def __init__(self, case: Case, space: Space) -> None:
        self.case, self.space, species = case, space, case.species.values()
        self.count = self.potential = len(species)
        self.valence = np.array([one.valence for one in species], float)
        self.charges = self.valence * case.physics.migration
        self.masses = np.array([one.mass for one in species])
        self._is_liquid = space.materials == LIQUID
        self._in_liquid = space.sampling_points()
        self._centres = self._in_liquid.mean(axis=1)

        initial = self._in_volume([f"species.{name}.initial" for name in case.species], 0, signed=False) / self.masses
        levels = np.maximum(list(highest_levels(case).values()), space.largest(initial))
        self._set_units(float(levels.max(initial=0)) or 1.0)
        self.levels = levels / self.density_unit
        self.ion_volumes = np.array([one.size**3 for one in species]) * self.density_unit
        self.ion_volumes *= AVOGADRO if case.physics.dimensional else 1
        self.is_crowded = bool(self.ion_volumes.any())
        self.fields = self.count + 1 + self.is_crowded
        self.laws = [chemistry.bulk_law(case, one, self.density_unit, self.levels) for one in case.reactions.values()]
        self._fast = [law for law, one in zip(self.laws, case.reactions.values(), strict=True) if one.is_fast]
        self.wall_laws = {
            name: [chemistry.wall_law(case, one, self.density_unit) for one in wall.reactions.values()]
            for name, wall in case.boundary.items()
        }

        self.nodal: dict[Hashable, Floats] = {"volume": space.volumes}
        with together(space.comm):
            self._set_materials()
        self._set_holders()
        self.t = np.nan
        self._is_driven = case.depends_on_time
        self.set_time(0.0)
        self.initial = self._starting_fields(chemistry.in_equilibrium(self._fast, initial / self.density_unit))

    def _set_units(self, density: float) -> None:
        domain, physics = self.case.domain, self.case.physics
        self.density_unit, self.length = density, domain.size
        area = domain.area or domain.size ** (2 - domain.extent_left_out)
        self.amount_unit = density * area * domain.size
        self.charge_unit = physics.faraday * self.amount_unit
        self._surface_charge_unit = physics.faraday * density * domain.size

    def _permittivity(self, stated: Floats) -> Floats:
        return self.case.physics.scaled(stated) / (self.length**2 * self.density_unit)

    def _set_materials(self) -> None:
        """Diffusivities and the permittivity in each cell, and the walls' capacitances."""
        case, space = self.case, self.space
        key = f"physics.{case.physics.permittivity_key}"
        has_permittivity = getattr(case.physics, case.physics.permittivity_key) is not None
        self.diffusivities = np.zeros((len(space.cells), self.count))
        for index, name in enumerate(case.species):
            stated = case.field(f"species.{name}.diffusivity")(self._centres, non_negative=True)
            if not stated.all():
                raise CaseError("the FEniCSx reference has no immobile species", f"species.{name}.diffusivity")
            self.diffusivities[self._is_liquid, index] = stated / self.length**2
        stated = np.array([1, *(shape.permittivity or 0 for shape in case.domain.shapes.values())], float)
        stated = stated[space.materials]
        if has_permittivity:
            stated[self._is_liquid] = case.field(key)(self._centres, non_negative=True)
        self.permittivities = np.maximum(self._permittivity(stated), _LEAST_PERMITTIVITY)

        for name, wall in case.boundary.items():
            wet, dry = space.wet_areas[name], space.dry_areas[name]
            self.nodal["area", name] = wet
            if wall.stern_length:
                weighted = wet * self._at_nodes(key, wet > 0, 0) + dry
                self.nodal["capacitance", name] = self._permittivity(weighted) * self.length / wall.stern_length
            elif wall.stern_capacitance:
                areas = wet + (dry / case.typical(key) if has_permittivity else 0)
                per_area = wall.stern_capacitance * case.physics.thermal_voltage / self._surface_charge_unit
                self.nodal["capacitance", name] = per_area * areas

    def _set_holders(self) -> None:
        case, space = self.case, self.space
        self.holder = np.full((space.size, self.fields), NO_WALL)
        for index, (name, wall) in enumerate(case.boundary.items()):
            if wall.is_electrode and case.physics.migration and not (wall.has_stern_layer or wall.has_no_layer):
                self.holder[space.on_wall[name], self.potential] = index
            for row, species in enumerate(case.species):
                if species in wall.concentration:
                    self.holder[space.on_wall[name] & (space.volumes > 0), row] = index
        self.is_held = self.holder != NO_WALL
        self.is_held[space.volumes == 0, : self.count] = True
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
            self.nodal["fixed charge"] = self._in_volume(["physics.fixed_charge"], t)[:, 0] / self.density_unit
        for name, mass in zip(names, self.masses, strict=True):
            if is_due(key := f"species.{name}.source"):
                self.nodal["source", name] = self._in_volume([key], t)[:, 0] / (mass * self.density_unit)
        with together(self.space.comm):
            is_wet = self.space.volumes > 0
            self.energies = np.zeros((self.space.size, self.count))
            for row, name in enumerate(names):
                self.energies[:, row] = self._at_nodes(f"species.{name}.energy", is_wet, t)
            self._set_wall_values(t)
            self._set_velocities(t)
        if case.physics.velocity:
            self._set_flows_at_nodes()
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
                self.fed_currents[index] = case.field(f"{key}.circuit_current")(anywhere, t)[0] / self.charge_unit
            if wall.surface_charge is not None:
                stated = self._at_nodes(f"{key}.surface_charge", is_wet, t)
                self.nodal["surface charge", name] = stated / self._surface_charge_unit
            holds = self.holder[:, self.potential] == index
            neutral = wall.zero_charge_potential / physics.thermal_voltage
            self.held_values[holds, self.potential] = self.voltages[holds, index] - neutral
            for row, species in enumerate(case.species):
                unit = self.masses[row] * self.density_unit
                if species in wall.flux:
                    stated = self._at_nodes(f"{key}.flux.{species}", is_wet, t)
                    self.nodal["flux", name, species] = stated / (unit * self.length)
                if species in wall.concentration:
                    holds = self.holder[:, row] == index
                    stated = self._at_nodes(f"{key}.concentration.{species}", holds, t, signed=False)
                    self.held_values[holds, row] = stated[holds] / unit
            is_given = np.array([species in wall.concentration for species in case.species], bool)
            if laws := [law for law in self._fast if is_given[law.left != law.right].all()]:
                densities = self.held_values[:, : self.count]
                densities[on_wall] = chemistry.in_equilibrium(laws, densities[on_wall])

    def _set_velocities(self, t: float) -> None:
        self.velocities = np.zeros((len(self.space.cells), self.space.dimension))
        for axis, name in enumerate(self.case.domain.coordinates if self.case.physics.velocity else ()):
            stated = self.case.field(f"physics.velocity.{name}")(self._centres, t)
            self.velocities[self._is_liquid, axis] = stated / self.length

    def _set_flows_at_nodes(self) -> None:
        """What the flow brings to a node leaves through an outlet there, or stays at an inlet.

        Anywhere else it is spilt, with the species that it carries. In one dimension that is the loss across the axis.
        In more it is the error of the divergence, so a uniform solution stays uniform.
        """
        space = self.space
        volumes = np.abs(signed_volumes(space.corners)) * revolved(self.case, space.corners[..., 0].mean(axis=1))
        brought = volumes[:, None] * np.einsum("mcd,md->mc", basis_gradients(space.corners), self.velocities)
        left = space.nodal_sums(brought[..., None])[:, 0]
        self.through_flow = float(space.total(np.abs(left)))
        for name, wall in sorted(self.case.boundary.items(), key=lambda entry: not entry[1].outflow):
            if wall.outflow:
                self.nodal["outflow", name] = np.where(space.on_wall[name], left, 0)
            if wall.outflow or wall.concentration or wall.flux:
                left = np.where(space.on_wall[name], 0, left)
        self.nodal["spill"] = left

    def _starting_fields(self, densities: Floats) -> Floats:
        fields = np.zeros((self.space.size, self.fields))
        fields[:, : self.count] = densities
        fields = np.where(self.is_held, self.held_values, fields)
        if self.is_crowded:
            filled = fields[:, : self.count] @ self.ion_volumes
            if self.space.largest(filled) >= 1:
                raise CaseError("the ions' sizes and concentrations fill more than all space", "species")
            fields[:, -1] = -np.log1p(-filled)
        return fields

    def _at_nodes(self, key: str, where: Bools, t: float, *, signed: bool = True) -> Floats:
        values = np.zeros(self.space.size)
        if where.any() and not (field := self.case.field(key)).is_zero:
            values[where] = field(self.space.points[where], t, non_negative=not signed)
        return values

    def _in_volume(self, keys: list[str], t: float, *, signed: bool = True) -> Floats:
        """(n, keys): each field's mean over the liquid that a node stands for."""
        fields = [self.case.field(key) for key in keys]
        if all(field.is_zero for field in fields):
            return np.zeros((self.space.size, len(keys)))
        values = np.zeros((*self.space.cells.shape, len(keys)))
        with together(self.space.comm):
            for column, field in enumerate(fields):
                values[self._is_liquid, :, column] = field(self._in_liquid, t, non_negative=not signed)
        return self.space.nodal_means(values)
