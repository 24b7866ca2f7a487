"""Stokes's equations, with a quadratic velocity and a linear pressure. For all v and q,

    (2 mu e(u), e(v)) - (p, div v) + <mu / b (u - u_wall), v> = (f, v) - <p_open n, v>,        (div u, q) = 0,

where e is the symmetric gradient, and b a wall's slip length. About an axis, e also has the hoop strain u_r / r. The
unknown is mu u, so the matrix holds no viscosity. It is factored once.

The pressure's test functions are the species'. The mean velocity of each cell therefore conserves the liquid at each
of their nodes.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner, sym

from fenicsx_reference.compiling import compiled
from fenicsx_reference.flow.body_force import body_force
from fenicsx_reference.flow.walls import FlowWall, flow_walls
from fenicsx_reference.gauge import Gauge
from fenicsx_reference.implicit.data import Data
from fenicsx_reference.implicit.solvers import configure
from fenicsx_reference.implicit.space import revolved
from fenicsx_reference.matrices import Matrix, PETSc, add_form, apply, assembled, hold
from fenicsx_reference.meshing.simplices import LIQUID, signed_volumes
from fenicsx_reference.meshing.triangulation import in_case_units
from fenicsx_reference.parallel import together
from fenicsx_reference.space import Space
from ghostfem.arrays import Floats
from ghostfem.errors import CaseError, StepError

_DEGREE = 4  # of the quadrature
_PENALTY = 1e9  # on the flow across a wall that slips, relative to the viscous term of its node
_UNBALANCED = 0.01  # of what the walls of a closed cell bring in and take out


@dataclass(frozen=True)
class Flow:
    """In the solver's units.

    Attributes:
        velocity: (quadratic nodes, d).
        pressure: (n,).
        in_cells: (m, d): the mean velocity, which carries the species.
    """

    velocity: Floats
    pressure: Floats
    in_cells: Floats


class Stokes:
    def __init__(self, data: Data) -> None:
        self._data, self._space = data, data.space
        case, space, dimension = data.case, data.space, data.space.dimension
        self.viscosity = (case.physics.viscosity or 0.0) / data.units.pressure
        self.quadratic = Space(space.mesh, 2)
        self.walls = flow_walls(case, space, self.quadratic)
        self._points = in_case_units(case.domain, self.quadratic.places[: self.quadratic.size])
        self.velocity, self._stated = self.quadratic.function(dimension), self.quadratic.function(dimension + 1)
        self._force, self._is_wet = space.function(dimension, ("DG", 1)), space.function(1, ("DG", 0))
        self._is_wet.x.array[:] = space.is_liquid
        self.weight = self._is_wet[0] * revolved(case, ufl.SpatialCoordinate(space.mesh)[0])
        self.dx = ufl.Measure("dx", domain=space.mesh, metadata={"quadrature_degree": _DEGREE})
        self._volumes = np.abs(signed_volumes(space.corners)) * revolved(case, space.corners[..., 0].mean(axis=1))

        self._set_held()
        self._set_matrix()
        tests, means = (
            ufl.TestFunction(one.function_space) for one in (self.velocity, space.function(dimension, ("DG", 0)))
        )
        self._load = compiled(self.weight * dot(self._force, tests) * self.dx)
        self._means = compiled(self.weight * dot(self.velocity, means) * self.dx)
        # On a wall the stated columns are a traction along each axis, and a pressure.
        traction = ufl.as_vector([self._stated[axis] for axis in range(dimension)])
        traction -= self._stated[dimension] * ufl.FacetNormal(space.mesh)
        driven = [wall for wall in self.walls if wall.is_open or (wall.slips and wall.given.velocity)]
        self._wall_loads = {wall: compiled(self.weight * dot(traction, tests) * self.ds(wall)) for wall in driven}

    def close(self) -> None:
        self._solver.destroy()

    def ds(self, wall: FlowWall) -> ufl.Measure:
        return self._space.facet_measure([wall.facets], _DEGREE)(0)

    def _set_held(self) -> None:
        """The velocities that walls and solids fix, and one pressure in each closed piece of liquid."""
        space, quadratic = self._space, self.quadratic
        in_liquid = quadratic.nodal_sums(np.ones((*quadratic.cells.shape, 1)) * space.is_liquid[:, None, None])
        held = np.repeat(in_liquid == 0, space.dimension, axis=1)
        is_open = np.zeros(space.size, bool)
        for wall in self.walls:
            if not wall.slips:
                held |= wall.nodes[:, None] & ~(wall.is_open & wall.is_across)
            if wall.is_open:
                is_open |= space.wet_areas[wall.name] > 0
        # A dielectric joins pieces for the field, but not for the flow. Each of its inner nodes is then a piece.
        apart, whole = copy(space), space.whole
        apart.pieces = space.scatter(whole and replace(whole, cells=whole.cells[whole.materials == LIQUID]).pieces())
        apart.piece_count = int(space.largest(apart.pieces)) + 1
        self._pieces, self._gauge = apart, Gauge(apart, is_open)
        self._is_held = np.r_[held.ravel(), self._gauge.pins(np.ones(space.size))]

    def _friction(self, wall: FlowWall) -> float:
        """1 / b."""
        length = wall.given.slip_length
        return self._data.units.length / length if isinstance(length, float) and length else 0.0

    def _set_matrix(self) -> None:
        space, case = self._space, self._data.case
        u, v = (kind(self.velocity.function_space) for kind in (ufl.TrialFunction, ufl.TestFunction))
        p, q = ufl.TrialFunction(space.scalars), ufl.TestFunction(space.scalars)
        hoops = [0, 0]
        if case.domain.symmetry != "planar":
            radius = revolved(case, ufl.SpatialCoordinate(space.mesh)[0]) / (2 * np.pi)
            hoops = [u[0] / radius, v[0] / radius]
        stress = 2 * (inner(sym(grad(u)), sym(grad(v))) + hoops[0] * hoops[1])
        viscous = assembled(compiled(self.weight * stress * self.dx))
        divergence = assembled(compiled(-self.weight * (ufl.div(u) + hoops[0]) * q * self.dx))
        nothing = assembled(compiled(p * q * self.dx))  # it only makes room for the pins
        nothing.zeroEntries()
        for wall in (wall for wall in self.walls if self._friction(wall)):
            friction = fem.Constant(space.mesh, self._friction(wall))
            add_form(viscous, compiled(self.weight * friction * dot(u, v) * self.ds(wall)))
        self._stiffness = _PENALTY * viscous.getDiagonal().array_r.reshape(-1, space.dimension).max(axis=1)
        self._forbid_crossing(viscous)

        blocks = [[viscous, divergence.copy().transpose()], [divergence, nothing]]
        self._matrix = PETSc.Mat()
        PETSc.Mat().createNest(blocks, comm=space.comm).convert("aij", self._matrix)
        with_held = self._matrix.copy()
        hold(with_held, self._is_held)
        self._solver = PETSc.KSP().create(space.comm)
        self._solver.setOperators(with_held)
        configure(self._solver, "flow_", "saddle")

    def _forbid_crossing(self, viscous: Matrix) -> None:
        """At the nodes of walls that slip, along each node's one normal. Facet by facet, a curve would jam."""
        for wall in (wall for wall in self.walls if wall.slips):
            for node in np.flatnonzero(wall.nodes).tolist():
                block = self._stiffness[node] * np.outer(wall.normals[node], wall.normals[node])
                viscous.setValuesBlockedLocal([node], [node], block, addv=True)
        viscous.assemble()

    def _stated_on(self, wall: FlowWall, t: float) -> Floats:
        """(quadratic nodes, d + 1): its velocity times the viscosity, and its pressure."""
        case, units, stated = (
            self._data.case,
            self._data.units,
            np.zeros((len(self._points), self._space.dimension + 1)),
        )
        with together(self._space.comm):
            for axis, name in enumerate(case.domain.coordinates if wall.given.velocity else ()):
                speeds = case.field(f"boundary.{wall.name}.velocity.{name}")(self._points[wall.nodes], t)
                stated[wall.nodes, axis] = self.viscosity * speeds / units.length
            if wall.is_open:
                pressures = case.field(f"boundary.{wall.name}.pressure")(self._points[wall.nodes], t)
                stated[wall.nodes, -1] = pressures / units.pressure
        return stated

    def _from_walls(self, t: float) -> tuple[Floats, Floats]:
        """Their load, and the velocities that they hold. At a corner, each wall decides what crosses it."""
        load, held = np.zeros((2, len(self._points), self._space.dimension))
        stated = {wall: self._stated_on(wall, t) for wall in self.walls}
        sticking = [wall for wall in self.walls if not (wall.slips or wall.is_open)]
        for wall in sorted(sticking, key=lambda wall: bool(wall.given.velocity)):
            held[wall.nodes] = stated[wall][wall.nodes, :-1]
        for wall, values in stated.items():
            speeds = values[:, :-1]
            if not wall.is_open:
                held[wall.is_across] = speeds[wall.is_across]
            if wall.slips:
                load += (self._stiffness * (speeds * wall.normals).sum(axis=1))[:, None] * wall.normals
            if wall in self._wall_loads:
                self.quadratic.assign(self._stated, np.c_[self._friction(wall) * speeds, values[:, -1]])
                load += self._space.load(self._wall_loads[wall]).reshape(load.shape)
        return load, held

    def solve(self, fields: Floats, t: float) -> Flow:
        """The flow that these fields drive, with the walls' values at t. Raises StepError."""
        space, split = self._space, self._points.size
        self._force.x.array[:] = body_force(self._data, fields).ravel()
        load, held = self._from_walls(t)
        known = np.where(self._is_held, np.r_[held.ravel(), np.zeros(space.size)], 0)
        right = np.r_[load.ravel() + space.load(self._load), np.zeros(space.size)] - apply(self._matrix, known)
        right[split:] -= self._unbalanced(right[split:])

        solution, given = self._matrix.createVecs()
        given.array[:] = np.where(self._is_held, 0, right)
        self._solver.solve(given, solution)
        if self._solver.getConvergedReason() < 0:
            raise StepError("Stokes's equations have no single solution; does any wall hold the liquid back?")
        found = known + solution.array_r
        velocity = found[:split].reshape(self._points.shape) / self.viscosity
        self.quadratic.assign(self.velocity, velocity)
        in_cells = space.load(self._means).reshape(-1, space.dimension) / self._volumes[:, None]
        return Flow(velocity, self._gauge.centred(found[split:]) * (space.volumes > 0), in_cells)

    def _unbalanced(self, outflows: Floats) -> Floats:
        """(n,): what the walls of a closed piece bring in, spread over it. That may only be the mesh's error."""
        if any(wall.slips and wall.given.velocity for wall in self.walls):
            return 0 * outflows
        net, gross = (self._pieces.piece_totals(values) for values in (outflows, np.abs(outflows)))
        if (self._gauge.floating & (np.abs(net) > _UNBALANCED * gross)).any():
            raise CaseError("the walls' velocities bring liquid into a closed cell; give a side a pressure", "boundary")
        return self._space.volumes * self._gauge.mean(outflows)

    def at_nodes(self, flow: Flow) -> Any:
        """(n, d): its velocity at the corners of the cells."""
        linear = self._space.function(self._space.dimension)
        self.quadratic.assign(self.velocity, flow.velocity)
        linear.interpolate(self.velocity)
        return linear.x.array.reshape(-1, self._space.dimension)[: self._space.size]
