"""The nonlinear problem in UFL. Its Jacobian, and its response to an electrode's potential, are UFL's derivatives.

An implicit stage of length h from the known densities solves, for all linear test functions v and q,

    storage (n - known, v) + h [ (-N, grad v) - (source + reactions, v) + <outflux, v> ] = 0,
    (eps grad Phi, grad q) - (sum z n + fixed charge, q) - <sigma, q> = 0,

with N = -D (grad n + n grad psi) + n u and psi = z Phi + U - ln(free volume). With storage = 0 it is a steady state.
Terms with no gradient are lumped at the nodes. Every number is in one Constant, so new values compile nothing.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

from fenicsx_reference.implicit.chemistry import Law
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.space import BULK, LAYER, SOLID, revolved
from fenicsx_reference.meshing.simplices import corner_sets
from ghostfem.arrays import Floats

Expression = Any

_LARGEST_EXPONENT = 300.0
_TRACE = 1e-30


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


class Forms:
    """The forms, and the Functions and numbers that they read.

    Attributes:
        residual: The whole problem.
        walls: The part of it that lies on the walls whose switches are on.
        sharpening: In each cell, a factor for each species' flux along each edge.
    """

    def __init__(self, data: Data) -> None:
        self._data, space, case = data, data.space, data.case
        self.columns: list[Hashable] = [*data.nodal, "background"]
        self.fields, self.known = space.function(data.fields), space.function(data.fields)
        self.nodal, self.voltages = space.function(len(self.columns)), space.function(len(case.boundary))
        self.energies = space.function(data.count)
        self.materials = space.function(data.count + 1 + space.dimension, in_cells=True)
        self._edges = corner_sets(space.dimension + 1, 2).tolist()
        self.sharpening = space.function(data.count * len(self._edges), in_cells=True)
        self.sharpening.x.array[:] = 1

        laws = len(data.laws) + sum(map(len, data.wall_laws.values()))
        self._numbers = fem.Constant(space.mesh, np.zeros(2 + 2 * len(case.boundary) + 2 * data.count + 5 * laws))
        self._used = 0
        self._storage, self._length = self._number(1), self._number(1)
        self._switches = {name: self._number(1) for name in case.boundary}
        self._charges = [self._number(charge) for charge in data.charges]

        self._tests = ufl.TestFunction(self.fields.function_space)
        self._densities = [self.fields[row] for row in range(data.count)]
        self._potential, self._q = self.fields[data.potential], self._tests[data.potential]
        tags = mesh.meshtags(space.mesh, space.dimension, np.arange(len(space.kinds), dtype=np.int32), space.kinds)
        self._dx = ufl.Measure("dx", domain=space.mesh, subdomain_data=tags, metadata={"quadrature_degree": 1})
        at_nodes = ufl.Measure("dP", domain=space.mesh)
        on_walls = sum(self._on_wall(index, name) for index, name in enumerate(case.boundary))
        self.walls = None if isinstance(on_walls, int | ufl.classes.Zero) else on_walls * at_nodes
        self.residual = self._in_cells() + (self._at_nodes() + on_walls) * at_nodes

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

    def _in_cells(self) -> Expression:
        data, space = self._data, self._data.space
        weight = revolved(data.case, ufl.SpatialCoordinate(space.mesh)[0])
        displacement = self.materials[data.count] * dot(grad(self._potential), grad(self._q))
        transport = {BULK: self._edge_averaged, LAYER: self._least_squares, SOLID: lambda row: 0}
        return sum(
            weight * (displacement + self._length * sum(map(transport[kind], range(data.count)))) * self._dx(kind)
            for kind in sorted(space.present_kinds | {BULK})
        )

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
        if not data.case.field(f"species.{species}.energy").is_zero:
            psi += self.energies[row]
        return psi + self.fields[data.fields - 1] if data.is_crowded else psi

    def _velocity(self) -> Expression:
        return ufl.as_vector(
            [self.materials[self._data.count + 1 + axis] for axis in range(self._data.space.dimension)]
        )

    def _edge_fluxes(self, row: int) -> list[Expression]:
        """N . (x_j - x_i) along each edge. Each is exact for a Boltzmann profile, and for a uniform density."""
        diffusivity = self.materials[row]
        density, psi = self._corners(self._densities[row]), self._rises(self._psi(row))
        if self._data.case.physics.velocity:
            downstream = dot(self._velocity(), ufl.Jacobian(self._data.space.mesh)) / diffusivity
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
        charge += sum(z * n for z, n in zip(self._charges, self._densities, strict=True))
        total = -volume * charge * self._q
        for row, (name, density) in enumerate(zip(data.case.species, self._densities, strict=True)):
            loss = -volume * self._column("source", name)
            if "spill" in self.columns:
                loss += self._column("spill") * density
            total += (self._storage * volume * (density - self.known[row]) + self._length * loss) * self._tests[row]
        for law in data.laws:
            total += self._length * volume * self._reacting(law, None)
        if data.is_crowded:
            filled = sum(self._number(size) * n for size, n in zip(data.ion_volumes, self._densities, strict=True))
            total += (exp(-self.fields[data.fields - 1]) - (1 - filled)) * self._tests[data.fields - 1]
        return total

    def _reacting(self, law: Law, drop: Expression) -> Expression:
        """What a reaction takes of each species, tested. `drop` is V - Phi at an electrode."""
        forward = self._number(law.forward) * mass_action(self._densities, law.left)
        backward = self._number(law.backward) * mass_action(self._densities, law.right)
        if law.electrons:
            overpotential = drop - self._number(law.standard_potential)
            forward *= exp(ufl.min_value(self._number(law.forward_slope) * overpotential, _LARGEST_EXPONENT))
            backward *= exp(ufl.min_value(self._number(law.backward_slope) * overpotential, _LARGEST_EXPONENT))
        taken = sum(float(loss) * self._tests[row] for row, loss in enumerate(law.left - law.right) if loss)
        return (forward - backward) * taken

    def _on_wall(self, index: int, name: str) -> Expression:
        case, wall = self._data.case, self._data.case.boundary[name]
        area, drop = self._column("area", name), self.voltages[index] - self._potential
        charge = 0
        if wall.has_stern_layer:
            neutral = self._number(wall.zero_charge_potential / case.physics.thermal_voltage)
            charge = self._column("capacitance", name) * (drop - neutral)
        if wall.surface_charge is not None:
            charge = area * self._column("surface charge", name)
        leaving = sum(area * self._reacting(law, drop) for law in self._data.wall_laws[name])
        for row, species in enumerate(case.species):
            if species in wall.flux:
                leaving -= area * self._column("flux", name, species) * self._tests[row]
            if wall.outflow:
                leaving += self._column("outflow", name) * self._densities[row] * self._tests[row]
        return self._switches[name] * (self._length * leaving - charge * self._q)
