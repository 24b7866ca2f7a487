"""A problem's flow. Without inertia it follows the fields and the walls at once, so it is a function of a `Point`."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.flow import flow_columns
from ghostfem.case.walls import FREE_SLIP
from ghostfem.flow.body_force import BodyForce
from ghostfem.flow.boundary import Contacts, FlowWall
from ghostfem.flow.forces import WallForces
from ghostfem.flow.slip import LayerFlow, SlippingWall
from ghostfem.flow.stokes import Drive, Motion, Stokes
from ghostfem.geometry.motion import wall_velocities
from ghostfem.physics.openings import Openings, wall_velocity
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point
from ghostfem.system.equations import Equations


@dataclass(frozen=True, eq=False)
class Flowing:
    """The flow at one point: that of the liquid, and by the wall's name, that within each thin double layer."""

    at: Point
    motion: Motion
    layers: dict[str, LayerFlow]


def stokes_of(problem: Problem) -> Stokes:
    """Shared by all problems with the same geometry and kinds of wall, and with it its factors."""
    case, grid = problem.case, problem.grid
    kinds = dict.fromkeys([*grid.sides, *case.domain.shapes], (0.0, False))
    for name, wall in case.boundary.items():
        slip_length = np.inf if wall.slip_length == FREE_SLIP else float(wall.slip_length or 0)
        kinds[name] = slip_length, wall.pressure is not None
    if case.domain.has_axis:
        del kinds["left"]

    def made() -> Stokes:
        if grid.whole is not grid:
            from ghostfem.flow.on_slabs import SlabStokes

            return SlabStokes(problem, kinds)
        walls = {name: FlowWall(wall, *kind) for name, kind in kinds.items() if (wall := problem.wall(name))}
        return Stokes(problem.geometry, walls, case.method.linear_solver)

    return problem.share("stokes", made, version=(kinds, case.method.linear_solver))


class LiquidFlow:
    """What the walls and the species of these equations make the liquid do.

    Attributes:
        follows_fields: Whether the species drive the liquid. If not, the flow depends on the time alone.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.problem = problem = equations.problem
        physics = problem.case.physics
        assert physics.viscosity
        self.viscosity = physics.viscosity
        self.stokes = stokes_of(problem)
        self._openings = Openings.of(problem)
        self._body_force = BodyForce(equations, self.stokes.wet)
        self.follows_fields = bool(self._body_force)
        self._energy_unit = physics.faraday * physics.thermal_voltage  # RT
        self._depends_on_time = problem.case.depends_on_time
        self._slipping = {
            name: SlippingWall(self.stokes.wet, self.stokes.boundary, name)
            for name, conditions in problem.walls.items()
            if conditions.is_thin and problem.stated_permittivity
        }
        self._to_contacts = {name: wall.interpolation(self.stokes.contacts) for name, wall in self._slipping.items()}
        self._losses: Floats | None = None
        self._latest: tuple[tuple[float, bytes], Flowing] | None = None

    @staticmethod
    def of(equations: Equations) -> "LiquidFlow | None":
        problem = equations.problem
        is_solved = problem.case.physics.viscosity and problem.has_flow
        if is_solved and problem.grid.whole is not problem.grid:
            from ghostfem.flow.on_slabs import SlabFlow

            return problem.keep("liquid flow", lambda: SlabFlow(equations))
        return problem.keep("liquid flow", lambda: LiquidFlow(equations)) if is_solved else None

    def at(self, at: Point) -> Flowing:
        """The latest is remembered. Raises StepError."""
        key = at.t * self._depends_on_time, at.fields.tobytes() + at.bias.tobytes() if self.follows_fields else b""
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._solved(at)
        return self._latest[1]

    def at_start(self) -> Flowing:
        return self.at(self._equations.at(self.problem.fields_of(self.problem.initial), 0.0))

    def near(self, known: Flowing, at: Point) -> Flowing:
        """At a point close to a known one. The difference is solved for, so an iterative solve keeps its digits."""
        drive, layers = self._drive(at)
        change = self.stokes.solve(self.viscosity, drive - known.motion.drive)
        return Flowing(at, known.motion + change, layers)

    def _solved(self, at: Point) -> Flowing:
        drive, layers = self._drive(at)
        return Flowing(at, self.stokes.solve(self.viscosity, drive), layers)

    def _drive(self, at: Point) -> tuple[Drive, dict[str, LayerFlow]]:
        pushes, layers = np.zeros(self.stokes.wet.count), {}
        if self.follows_fields:
            on_species = self._body_force.on_species(at)
            pushes = self._energy_unit * self._body_force.pushes(at, on_species)
            for layer in self._equations.layers(at) if self._slipping else ():
                name = list(self.problem.walls)[layer.wall]
                layers[name] = self._slipping[name].layer_flow(layer, self._energy_unit * on_species)
        on_walls = self._wall_velocities(self.stokes.contacts, at.t)
        for name, layer_flow in layers.items():
            on_walls += self._to_contacts[name] @ layer_flow.slip(self.viscosity).ravel()
        leaving = self._openings.stated_at_nodes(at.t) + self._swept(at.t)
        return Drive(pushes, on_walls, leaving, self._pressures(at.t)), layers

    def displace(self, losses: Floats | None) -> None:
        """Take each node's loss of volume in unit time from a step's formula; or with None, from the walls' speed."""
        self._losses, self._latest = losses, None

    def _swept(self, t: float) -> Floats | float:
        """The volume that moving walls add to each node in unit time."""
        problem = self.problem
        if self._losses is not None or not problem.case.moving_shapes:
            return 0.0 if self._losses is None else -self._losses
        gains = np.zeros(problem.grid.size)
        for name, wall in ((name, wall) for name in problem.case.moving_shapes if (wall := problem.wall(name))):
            normals = np.repeat(wall.facets.normals, len(wall.points) // len(wall.facets), axis=0)
            gains[wall.nodes] += wall.load((wall_velocities(problem.case, name, wall.points, t) * normals).sum(axis=1))
        pockets, sizes = problem.pockets, np.abs(gains)
        return gains - sizes * pockets.spread(
            self.stokes.is_closed * pockets.sum(gains) / (pockets.sum(sizes) + 1e-300)
        )

    def _wall_velocities(self, contacts: Contacts, t: float) -> Floats:
        """Those that the case states, and those of the shapes that move."""
        case, boundary = self.problem.case, self.stokes.boundary
        velocities = self._stated_velocities(contacts, t)
        for name in (name for name in case.moving_shapes if name in boundary.walls):
            own = np.flatnonzero(np.isin(contacts.elements, boundary.elements_of(name)))
            velocities[own] = wall_velocities(case, name, contacts.points[own], t)[
                np.arange(len(own)), contacts.axes[own]
            ]
        return velocities

    def _stated_velocities(self, contacts: Contacts, t: float) -> Floats:
        boundary, velocities = self.stokes.boundary, np.zeros(len(contacts.axes))
        for name in (name for name, wall in self.problem.case.boundary.items() if wall.velocity):
            is_own = np.isin(contacts.elements, boundary.elements_of(name))
            for axis in range(self.problem.grid.dimension):
                chosen = is_own & (contacts.axes == axis)
                velocities[chosen] = wall_velocity(self.problem, name, axis, contacts.points[chosen], t)
        return velocities

    def _pressures(self, t: float) -> Floats:
        problem, pressures = self.problem, np.zeros(self.problem.grid.size)
        for name in self._openings.open_sides:
            wall = problem.walls[name].wall
            is_wet = problem.cut.region(wall.held_points) <= 0  # a formula need have no value in a solid
            pressure = partial(problem.case.field(f"boundary.{name}.pressure"), t=t)
            pressures[wall.held_nodes] = wall.mean_at(wall.held_nodes, pressure(wall.points))
            pressures[wall.held_nodes[is_wet]] = pressure(wall.held_points[is_wet])
        return pressures

    def carrying(self, flowing: Flowing) -> Floats:
        """`Point.flow`."""
        flows = np.tile(self.stokes.conserving(flowing.motion), (self.problem.species if flowing.layers else 1, 1))
        for name, layer_flow in flowing.layers.items():
            wall = self._slipping[name]
            shear = wall.shear(self._to_contacts[name], flowing.motion.drags)
            middles = _all_components(self.stokes.boundary.middles[wall.elements], wall.elements)
            velocity = self._stated_velocities(middles, flowing.at.t).reshape(shear.shape)
            flows[layer_flow.species] += wall.along_edges(layer_flow.carried(self.viscosity, shear, velocity))
        return self.stokes.wet.spread(flows)

    def on_walls(self, flowing: Flowing, points: Floats, elements: np.ndarray, t: float) -> Floats:
        """(points, d): the velocity of the wall at some points of these elements, with the slip of any thin layer."""
        contacts = _all_components(points, elements)
        velocities = self._wall_velocities(contacts, t)
        for name, layer_flow in flowing.layers.items():
            velocities += self._slipping[name].interpolation(contacts) @ layer_flow.slip(self.viscosity).ravel()
        return velocities.reshape(points.shape)

    @cached_property
    def _wall_forces(self) -> WallForces:
        return self.problem.share("wall forces", lambda: WallForces(self.stokes), version=self.stokes)

    def forces(self, at: Point) -> Floats:
        """(3, walls, d): the viscous, the pressure's and the electric force on each of the boundary's walls."""
        problem, motion, forces = self.problem, self.at(at).motion, self._wall_forces
        parts = [forces.viscous(motion), forces.of_pressure(motion)]
        potential = at.fields[problem.potential]
        if not (potential.any() or np.any(motion.drive.pushes)):
            return np.array([*parts, 0 * parts[0]])
        coefficient, wet = problem.permittivities, self.stokes.wet
        on_edges = problem.permittivity if coefficient.is_law else wet.pick(coefficient.on_edges)
        return np.array([*parts, forces.electric(motion, potential, self._energy_unit * on_edges * np.ones(wet.count))])

    def readings(self, at: Point) -> dict[str, float]:
        """The history's columns. A wall that the grid does not reach feels no force."""
        coordinates = self.problem.case.domain.coordinates
        leaving = self._openings.leaving(self.at(at).motion.flows @ self.stokes.wet.rise, at.t)
        forces = dict(zip(self.stokes.boundary.walls, self.forces(at).sum(axis=0), strict=True))
        found = {}
        for kind, wall, *axis in flow_columns(self.problem.case):
            if kind == "flow_rate":
                found[f"flow_rate:{wall}"] = float(np.sum(leaving.get(wall, 0.0)))
            else:
                found[f"force:{wall}:{axis[0]}"] = (
                    float(forces[wall][coordinates.index(axis[0])]) if wall in forces else 0.0
                )
        return found


def _all_components(points: Floats, elements: np.ndarray) -> Contacts:
    count, dimension = points.shape
    return Contacts(
        np.repeat(points, dimension, axis=0), np.tile(np.arange(dimension), count), np.repeat(elements, dimension)
    )
