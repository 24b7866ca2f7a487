"""The nonlinear problem in UFL. Its Jacobian, and its response to an electrode's potential, are UFL's derivatives.

An implicit stage of length h from the known densities solves, for all linear test functions v and q,

    storage (n - known, v) + h [ (-N, grad v) - (source + reactions, v) + <outflux, v> ] = 0,
    (eps grad Phi, grad q) - (sum z n + fixed charge, q) - <sigma, q> = 0,

with N = -D (grad n + n grad psi) + n u and psi = z Phi + U + ln gamma - ln(free volume). With storage = 0 it is a
steady state. What a wall holds obeys the first equation on that wall, with the flux J of `_along_wall`.

Terms with no gradient are lumped at the nodes. Every number is in one Constant, so new values compile nothing.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, exp, grad

from fenicsx_reference.implicit.activity import log_coefficient
from fenicsx_reference.implicit.adlayers import Adlayer
from fenicsx_reference.implicit.chemistry import Kinetics
from fenicsx_reference.implicit.data import LEAST_PERMITTIVITY, Data
from fenicsx_reference.implicit.laws import Law, Sites
from fenicsx_reference.implicit.space import BULK, LAYER, SOLID, WET, revolved
from fenicsx_reference.meshing.simplices import corner_sets, signed_volumes
from ghostfem.arrays import Bools, Floats

Expression = Any

_IN_CELLS = ("DG", 0)
_LARGEST_EXPONENT = 300.0
_TRACE = 1e-30
_ROUNDED = 0.05  # of a monolayer, on either side of it


def fitting_factor(x: Expression) -> Expression:
    """(x / 2) coth(x / 2), in a form that neither overflows nor divides by zero."""
    size = ufl.max_value(abs(x), 0.005)
    decay = exp(-size)
    return ufl.conditional(abs(x) < 0.01, 1 + x**2 / 12 - x**4 / 720, size / 2 * (1 + decay) / (1 - decay))


def edge_flux(start: Expression, end: Expression, rise: Expression) -> Expression:
    """Scharfetter and Gummel's flux between two densities, for unit conductance, up a `rise` in psi."""
    return fitting_factor(rise) * (start - end) - rise * (start + end) / 2


def mass_action(densities: Sequence[Expression], orders: Floats) -> Expression:
    product = 1.0
    for density, order in zip(densities, orders, strict=True):
        if order % 1:
            product *= (ufl.max_value(density, 0) + _TRACE) ** float(order)
        elif order:
            product *= density ** int(order)
    return product


def deposit_activity(layers: Expression) -> Expression:
    """min(1, layers), with a parabola in place of the corner."""
    rounded = 1 - ufl.max_value(1 + _ROUNDED - layers, 0) ** 2 / (4 * _ROUNDED)
    return ufl.conditional(layers < 1 - _ROUNDED, layers, rounded)


class Forms:
    """The forms, and the Functions and numbers that they read.

    Attributes:
        residual: The whole problem.
        walls: The part of it that lies on the walls whose switches are on.
        laws: By key, the formulas that must be brought up to date with the fields.
        sharpening: In each cell, a factor for each species' flux along each edge.
    """

    def __init__(self, data: Data) -> None:
        self._data, space, case = data, data.space, data.case
        self.columns: list[Hashable] = [*data.nodal, "background"]
        self.fields, self.known = space.function(data.fields), space.function(data.fields)
        self.nodal, self.voltages = space.function(len(self.columns)), space.function(len(case.boundary))
        self.energies = space.function(data.count)
        self.materials = space.function(data.count + 1 + space.dimension, _IN_CELLS)
        self._edges = corner_sets(space.dimension + 1, 2).tolist()
        self.sharpening = space.function(data.count * len(self._edges), _IN_CELLS)
        self.sharpening.x.array[:] = 1

        self._energies: dict[str, dict[int, Expression]] = {}
        self.laws: dict[str, Law] = {}
        reactions = len(data.reactions) + sum(map(len, data.wall_reactions.values()))
        on_walls = (data.amounts - data.count + 2) ** 2
        room = 8 + 2 * len(case.boundary) + 2 * data.count + 6 * reactions + on_walls
        self._numbers = fem.Constant(space.mesh, np.zeros(room))
        self._used = 0
        self._storage, self._length = self._number(1), self._number(1)
        self._switches = {name: self._number(1) for name in case.boundary}
        self._charges = [self._number(charge) for charge in data.charges]

        self._tests = ufl.TestFunction(self.fields.function_space)
        self._densities = [self.fields[row] for row in range(data.amounts)]
        self._potential, self._q = self.fields[data.potential], self._tests[data.potential]
        self._activities = self._set_activities()
        at_nodes = ufl.Measure("dP", domain=space.mesh)
        terms = sum(self._on_wall(index, name) for index, name in enumerate(case.boundary))
        self.walls = None if isinstance(terms, int | ufl.classes.Zero) else terms * at_nodes
        self._dx = space.cell_measure(quadrature_degree=1)
        self.residual = self._in_cells() + (self._at_nodes() + self._exponents() + terms) * at_nodes
        self.residual += self._at_corners() + self._along_walls()

    def _number(self, value: float) -> Expression:
        """UFL sorts separate Constants by their serial numbers as text, which now and then changes a signature."""
        self._numbers.value[self._used] = value
        self._used += 1
        return self._numbers[self._used - 1]

    def set_stage(self, storage: float, length: float) -> None:
        self._numbers.value[:2] = storage, length

    def switch_on(self, wall: int | None) -> None:
        """One wall alone, or with None all of them."""
        count = len(self._switches)
        self._numbers.value[2 : 2 + count] = 1 if wall is None else np.arange(count) == wall

    def _column(self, *key: str) -> Expression:
        return self.nodal[self.columns.index(key if len(key) > 1 else key[0])]

    def _law(self, key: str, sites: str, unit: float = 1.0, where: Bools | None = None) -> Expression:
        """A formula at the "centres" or the "corners" of the liquid's cells, or at some "nodes"."""
        if key not in self.laws:
            self.laws[key] = Law(self._data.case, key, self._data.units, Sites(self._data.space, sites), unit, where)
        return self.laws[key].tangent(self.fields, self.voltages)

    def _set_activities(self) -> list[Expression]:
        """What mass action counts of each amount."""
        data, activities = self._data, list(self._densities)
        if exponent := data.exponents.get("activity"):
            for row in np.flatnonzero(data.valence).tolist():
                activities[row] *= exp(float(data.valence[row] ** 2) * self.fields[exponent])
        for adlayer in data.adlayers.values():
            for row, monolayer in adlayer.monolayers.items():
                activities[row] = deposit_activity(activities[row] / self._number(monolayer))
        return activities

    def _weight(self) -> Expression:
        return revolved(self._data.case, ufl.SpatialCoordinate(self._data.space.mesh)[0])

    def _in_cells(self) -> Expression:
        data, space = self._data, self._data.space
        transport = {BULK: self._edge_averaged, LAYER: self._least_squares, SOLID: lambda row: 0}
        moving = [row for row, one in enumerate(data.case.species.values()) if one.diffusivity != 0]
        total = 0
        for kind in sorted(space.present_kinds | {BULK}):
            displacement = self._permittivity(kind) * dot(grad(self._potential), grad(self._q))
            total += self._weight() * (displacement + self._length * sum(map(transport[kind], moving))) * self._dx(kind)
        return total

    def _permittivity(self, kind: int) -> Expression:
        data = self._data
        key = f"physics.{data.case.physics.permittivity_key}"
        if kind == SOLID or key not in data.case.laws:
            return self.materials[data.count]
        return self._law(key, "centres", 1 / float(data.permittivity(np.ones(1))[0])) + LEAST_PERMITTIVITY

    def _diffusivity(self, row: int) -> Expression:
        data = self._data
        key = f"species.{list(data.case.species)[row]}.diffusivity"
        return self._law(key, "centres", data.units.length**2) if key in data.case.laws else self.materials[row]

    def _rises(self, field: Expression) -> list[Expression]:
        """A linear field at each corner of the cell, less its value at the first."""
        along = dot(grad(field), ufl.Jacobian(self._data.space.mesh))
        return [0, *(along[axis] for axis in range(self._data.space.dimension))]

    def _corners(self, field: Expression) -> list[Expression]:
        """A linear field at each corner of the cell. The one quadrature point is at the centre."""
        rises = self._rises(field)
        return [field - sum(rises) / len(rises) + rise for rise in rises]

    def _psi(self, row: int) -> Expression:
        data, species = self._data, list(self._data.case.species)[row]
        psi = self._charges[row] * self._potential
        if (key := f"species.{species}.energy") in data.exponents:
            psi += self.fields[data.exponents[key]]
        elif not data.case.field(key).is_zero:
            psi += self.energies[row]
        if "activity" in data.exponents:
            psi += float(data.valence[row] ** 2) * self.fields[data.exponents["activity"]]
        return psi + self.fields[data.exponents["crowding"]] if "crowding" in data.exponents else psi

    def _velocity(self) -> Expression:
        return ufl.as_vector(
            [self.materials[self._data.count + 1 + axis] for axis in range(self._data.space.dimension)]
        )

    def _edge_fluxes(self, row: int) -> list[Expression]:
        """N . (x_j - x_i) along each edge. Each is exact for a Boltzmann profile, and for a uniform density."""
        diffusivity = self._diffusivity(row)
        density, psi = self._corners(self._densities[row]), self._rises(self._psi(row))
        if self._data.case.physics.has_flow:
            slowness = ufl.conditional(diffusivity > 0, 1 / ufl.max_value(diffusivity, _TRACE), 0)
            downstream = slowness * dot(self._velocity(), ufl.Jacobian(self._data.space.mesh))
            psi = [0, *(rise - downstream[axis] for axis, rise in enumerate(psi[1:]))]
        factors = [self.sharpening[row * len(self._edges) + edge] for edge in range(len(self._edges))]
        return [
            factor * diffusivity * edge_flux(density[i], density[j], psi[j] - psi[i])
            for factor, (i, j) in zip(factors, self._edges, strict=True)
        ]

    def _edge_averaged(self, row: int) -> Expression:
        """(-N, grad v), as Xu and Zikatanov have it.

        With l_i the corners' linear functions, the Laplacian is a sum over the edges with weights -grad l_i . grad l_j.
        """
        space = self._data.space
        inverse = ufl.JacobianInverse(space.mesh)
        slopes = [inverse[axis, :] for axis in range(space.dimension)]
        slopes.insert(0, -sum(slopes[1:], slopes[0]))
        test = self._rises(self._tests[row])
        fluxes = zip(self._edge_fluxes(row), self._edges, strict=True)
        return sum(-dot(slopes[i], slopes[j]) * flux * (test[i] - test[j]) for flux, (i, j) in fluxes)

    def _least_squares(self, row: int) -> Expression:
        """(-N, grad v) in a flat cell, with the one vector N whose components best fit those along the edges.

        Where such a cell has an obtuse angle, the edge-averaged form has large weights of both signs. Across a double
        layer they no longer cancel, and would conduct along the wall.
        """
        space = self._data.space
        jacobian = ufl.Jacobian(space.mesh)
        corners = [ufl.zero(space.dimension), *(jacobian[:, axis] for axis in range(space.dimension))]
        edges = [corners[j] - corners[i] for i, j in self._edges]
        directions = sum((ufl.outer(edge, edge) / dot(edge, edge) for edge in edges), ufl.zero(*jacobian.ufl_shape))
        slope = dot(ufl.inv(directions), grad(self._tests[row]))
        fluxes = zip(self._edge_fluxes(row), edges, strict=True)
        return -sum(flux * dot(edge, slope) / dot(edge, edge) for flux, edge in fluxes)

    def _at_nodes(self) -> Expression:
        data, volume = self._data, self._column("volume")
        charge = self._column("fixed charge") - self._column("background")
        charge += sum(z * self._densities[row] for row, z in enumerate(self._charges))
        total = -volume * charge * self._q
        for row, name in enumerate(data.case.species):
            loss = -volume * self._column("source", name)
            if ("spill", name) in self.columns:
                loss += self._column("spill", name) * self._densities[row]
            total += self._stored(row, volume) + self._length * loss * self._tests[row]
        for name, adlayer in data.adlayers.items():
            total += sum(self._stored(row, self._column("area", name)) for row in adlayer.rows.values())
        for reaction in (one for one in data.reactions if not one.keys):
            total += self._length * volume * self._reacting(reaction, lambda key: 1)
        return total

    def _stored(self, row: int, capacity: Expression) -> Expression:
        return self._storage * capacity * (self._densities[row] - self.known[row]) * self._tests[row]

    def _exponents(self) -> Expression:
        """The equation that defines each of them, at each node."""
        data, total = self._data, 0
        densities = self._densities[: data.count]
        for key, row in data.exponents.items():
            if key == "crowding":
                filled = sum(self._number(size) * n for size, n in zip(data.ion_volumes, densities, strict=True))
                miss = exp(-self.fields[row]) - (1 - filled)
            elif key == "activity":
                strength = sum(float(z**2 / 2) * n for z, n in zip(data.valence, densities, strict=True))
                strength = self._number(data.units.density) * ufl.max_value(strength, 0)
                miss = self.fields[row] - log_coefficient(data.case, strength, self._column("limiting slope"))
            else:
                miss = self.fields[row] - self._law(key, "nodes", where=data.space.volumes > 0)
            total += miss * self._tests[row]
        return total

    def _at_corners(self) -> Expression:
        """What formulas make in the liquid, at each corner of each cell. They may so jump, and use the cell's field."""
        data, space, total = self._data, self._data.space, 0
        for row, name in enumerate(data.case.species):
            if (key := f"species.{name}.source") in data.case.laws:
                total -= self._length * self._law(key, "corners", data.units.concentrations[row]) * self._tests[row]
        if "physics.fixed_charge" in data.case.laws:
            total -= self._law("physics.fixed_charge", "corners", data.units.density) * self._q
        for reaction in (one for one in data.reactions if one.keys):
            total += self._length * self._reacting(reaction, lambda key: self._law(key, "corners"))
        if isinstance(total, int):
            return 0
        # The rule gives each corner an equal part of the cell, and the weights turn that into the corner's own share.
        weights, parts = space.function(1, ("DG", 1)), np.abs(signed_volumes(space.corners)) / (space.dimension + 1)
        weights.x.array[:] = (space.shares / parts[:, None]).ravel()
        # It has a subdomain of its own, since FFCx reuses the values of a one-point rule in other rules of its kernel.
        return weights[0] * total * self._dx(WET, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})

    def _reacting(self, reaction: Kinetics, value: Callable[[str], Expression], work: Expression = None) -> Expression:
        """What a reaction takes of each amount, tested. `work` is that of one turn on a wall, in kT."""
        rate = 0
        for direction in reaction.directions:
            one_way = self._number(direction.constant) * mass_action(self._activities, direction.orders)
            for key, power in direction.factors.items():
                one_way *= value(key) ** power
            if work is not None and direction.transfer is not None:
                one_way *= exp(ufl.min_value(self._number(direction.transfer) * work, _LARGEST_EXPONENT))
            rate += one_way
        return -rate * sum(float(gain) * self._tests[row] for row, gain in enumerate(reaction.changes) if gain)

    def _on_wall(self, index: int, name: str) -> Expression:
        data, case, wall = self._data, self._data.case, self._data.case.boundary[name]
        area, drop = self._column("area", name), self.voltages[index] - self._potential

        def law(key: str, unit: float = 1.0) -> Expression:
            return self._law(key, "nodes", unit, data.space.wet_areas[name] > 0)

        charge = 0
        if wall.has_stern_layer and wall.is_electrode:
            neutral = self._number(wall.zero_charge_potential / case.physics.thermal_voltage)
            charge = self._column("capacitance", name) * (drop - neutral)
        if (key := f"boundary.{name}.surface_charge") in case.laws:
            charge += area * law(key, data.units.surface_charge)
        elif wall.surface_charge is not None:
            charge += area * self._column("surface charge", name)
        if name in case.charged_by_species:
            charge += area * self._adsorbed_charge(data.adlayers[name])

        leaving, energies = 0, self._wall_energies(name)
        for reaction in data.wall_reactions[name]:
            works = [float(reaction.changes[row]) * energy for row, energy in energies.items() if reaction.changes[row]]
            if reaction.electrons:
                works.append(reaction.electrons * (drop - self._number(reaction.standard_potential)))
            leaving += area * self._reacting(reaction, law, sum(works) if works else None)
        for row, species in enumerate(case.species):
            if (key := f"boundary.{name}.flux.{species}") in case.laws:
                leaving -= area * law(key, data.units.concentrations[row] * data.units.length) * self._tests[row]
            elif species in wall.flux:
                leaving -= area * self._column("flux", name, species) * self._tests[row]
            if wall.lets_species_flow_out:
                leaving += self._column("outflow", name, species) * self._densities[row] * self._tests[row]
        return self._switches[name] * (self._length * leaving - charge * self._q)

    def _adsorbed_charge(self, adlayer: Adlayer) -> Expression:
        pairs = zip(adlayer.rows.values(), adlayer.valence, strict=True)
        return sum(float(z) * self._densities[row] for row, z in pairs if z)

    def _wall_energies(self, name: str) -> dict[int, Expression]:
        """By row, where it is not nil: U_k = sum_j g_kj theta_j + z_k sigma / C."""
        if name in self._energies or not (adlayer := self._data.adlayers.get(name)):
            return self._energies.get(name, {})
        rows, energies = list(adlayer.rows.values()), {}
        for row, z, slopes in zip(rows, adlayer.valence, adlayer.energy_slopes, strict=True):
            parts = [self._number(one) * self._densities[other] for other, one in zip(rows, slopes, strict=True) if one]
            if adlayer.elastance and z and ("surface charge", name) in self.columns:
                parts.append(self._number(z * adlayer.elastance) * self._column("surface charge", name))
            if parts:
                energies[row] = sum(parts)
        self._energies[name] = energies
        return energies

    def _along_walls(self) -> Expression:
        space = self._data.space
        names = [name for name, adlayer in self._data.adlayers.items() if adlayer.diffusivities and space.dimension > 1]
        ds = space.facet_measure(
            [space.facets_among(space.whole.walls[name] if space.whole else None) for name in names], 1
        )
        return sum(self._weight() * self._length * self._along_wall(name) * ds(tag) for tag, name in enumerate(names))

    def _along_wall(self, name: str) -> Expression:
        """(-J, grad v), with J = -D (free (grad Gamma + Gamma grad(z Phi + U)) - Gamma grad free) along the wall.

        `free` is the share of the sites that are free. Those move the other way.
        """
        data, adlayer = self._data, self._data.adlayers[name]
        normal, energies = ufl.FacetNormal(data.space.mesh), self._wall_energies(name)

        def slope(field: Expression) -> Expression:
            return grad(field) - dot(grad(field), normal) * normal

        total = 0
        for species, diffusivity in adlayer.diffusivities.items():
            row, z = adlayer.rows[species], data.case.boundary[name].valences[species]
            amount, test = self._densities[row], self._tests[row]
            drive = slope(amount)
            if z and data.case.physics.migration:
                drive += z * amount * slope(self._potential)
            if row in energies:
                drive += amount * slope(energies[row])
            if adlayer.free is not None:
                free = self._densities[adlayer.free] / self._number(adlayer.sites)
                drive, test = free * drive - amount * slope(free), test - self._tests[adlayer.free]
            total += self._number(diffusivity) * dot(drive, slope(test))
        return total
