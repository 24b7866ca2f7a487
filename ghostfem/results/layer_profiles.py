"""The fields inside thin double layers, from those outside. At the distance x from the wall,

    Phi = Phi_outside + psi(x),        density = b(psi) (n_outside - resistance(x) * loss / D),

where the loss is what the wall takes of a species, and the resistance that between x and the liquid outside.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.level_sets import distance, uphill
from ghostfem.geometry.short_edges import reacting_nodes
from ghostfem.linalg.flux_form import add_at
from ghostfem.physics.gouy_chapman import Profile, potential_at
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Layer, Point
from ghostfem.physics.walls import WallConditions
from ghostfem.system.equations import Equations

REACH = 12.0  # Debye lengths: a layer has died away there


@dataclass(frozen=True, eq=False)
class _Beside:
    """The points that face a wall: their numbers and their distances, and the matrix to them from its layer's nodes."""

    numbers: Ints
    distances: Floats
    from_nodes: sparse.csr_array


class LayerProfiles:
    """At some points (p, dimension) of the liquid."""

    def __init__(self, problem: Problem, points: Floats) -> None:
        self._problem = problem
        self._points = points
        walls = [one for one in problem.walls.values() if one.is_thin and problem.stated_permittivity and len(points)]
        self._walls = {conditions.index: (conditions, self._beside(conditions)) for conditions in walls}

    def _beside(self, conditions: WallConditions) -> _Beside:
        from scipy.spatial import KDTree

        grid, wall, points = self._problem.grid, conditions.wall, self._points
        if wall.is_side:
            axis, end = grid.sides[wall.name]
            feet = points.copy()
            feet[:, grid.axes[axis]] = grid.lines[axis][-end]
            distances = np.abs(points - feet).sum(axis=1)
        else:
            region = self._problem.true_cut.region
            solid, step = partial(region.solid, region.names.index(wall.name)), 1e-4 * wall.facets.size.min()
            distances = np.maximum(-distance(solid, points, step), 0)
            feet = points + np.minimum(distances, grid.span)[:, None] * uphill(solid, points, step)
        axes = list(grid.axes)
        misses, nearest = KDTree(wall.points[:, axes]).query(feet[:, axes])
        widths = np.repeat(np.linalg.norm(wall.facets.size, axis=1), len(wall.points) // len(wall.facets))
        numbers = np.flatnonzero(misses <= widths[nearest])  # or another solid hides that part of the wall
        numbers = numbers[self._is_on(conditions.name, feet[numbers])]
        return _Beside(numbers, distances[numbers], wall.values[nearest[numbers]][:, wall.areas > 0])

    def _is_on(self, name: str, feet: Floats) -> Bools:
        """Whether these places on a side or a shape belong to the patch, or to the rest, that has this name."""
        case = self._problem.case
        if case.boundary[name].on:
            return case.field(f"boundary.{name}.where")(feet) != 0
        patches = [case.field(f"boundary.{patch}.where") for patch, wall in case.boundary.items() if wall.on == name]
        return ~np.any([np.zeros(len(feet)), *(where(feet) for where in patches)], axis=0)

    def added_to(self, outside: dict[str, Floats], at: Point) -> dict[str, Floats]:
        """Scalar fields at the points, by name and in the case's units, with the layers of these nodal fields."""
        if not self._walls:
            return outside
        problem, names = self._problem, list(self._problem.case.species)
        physics = problem.case.physics
        fields = {name: values.copy() for name, values in outside.items()}
        for layer in Equations.of(problem).layers(at):
            conditions, beside = self._walls[layer.wall]
            is_inside = beside.distances < REACH * (beside.from_nodes @ _extents(layer.profile))
            if not is_inside.any():
                continue
            beside = _Beside(beside.numbers[is_inside], beside.distances[is_inside], beside.from_nodes[is_inside])
            rest = _beyond(layer.profile, beside)
            # The faint charge at the wall's nodes is a part of the layer.
            shift = beside.from_nodes @ layer.shift * np.exp(-beside.distances / rest.layer.debye_lengths)
            fields["potential"][beside.numbers] += physics.thermal_voltage * (rest.zeta + shift)
            for row, species in enumerate(layer.species):
                factors = np.exp(rest.at_wall.log_factors[row] - problem.valence[species] * shift)
                if conditions.reacts_with(species):
                    factors *= self._share_left(at, layer, species, beside, rest.resistances[row])
                fields[names[species]][beside.numbers] *= factors
        if "charge_density" in fields:
            for name, valence, mass in zip(names, problem.valence, problem.species_mass, strict=False):
                fields["charge_density"] += physics.faraday * valence / mass * (fields[name] - outside[name])
        return fields

    def _share_left(self, at: Point, layer: Layer, species: int, beside: _Beside, resistances: Floats) -> Floats:
        """1 - resistance * loss / (D n), with the loss and the density of the nearest node that reacts."""
        from scipy.spatial import KDTree

        problem, wall = self._problem, self._walls[layer.wall][0].wall
        nodes, areas = reacting_nodes(problem.geometry, wall)
        losses = np.zeros(problem.grid.size)
        for piece in Equations.of(problem).residual(at).pieces:
            if isinstance(piece, AtNodes) and piece.wall == layer.wall and piece.depends_on_fields:
                add_at(losses, piece.nodes, piece.into.get(species, 0) * piece.value)
        nearest = KDTree(problem.grid.points[nodes]).query(self._points[beside.numbers])[1]
        if wall.offset:
            slabs = beside.from_nodes @ (wall.slab_volumes[wall.areas > 0] / layer.areas)
            resistances = resistances + wall.offset * np.maximum(wall.offset - beside.distances, 0) / slabs
        carried = problem.diffusivities[species].at(self._points[beside.numbers]) * at.fields[species, nodes[nearest]]
        return np.maximum(1 - np.maximum(resistances, 0) * (losses[nodes] / areas)[nearest] / (carried + 1e-300), 0)


def _extents(profile: Profile) -> Floats:
    """Packed ions make a layer thicker than the Debye length."""
    return np.maximum(profile.layer.debye_lengths, profile.thickness)


def _beyond(profile: Profile, beside: _Beside) -> Profile:
    """For each point, the part of the layer that lies beyond it. Its zeta is psi at the point."""
    layer, to_points = profile.layer, beside.from_nodes
    permittivity, curvature = (
        to_points @ (values + 0 * profile.zeta) for values in (layer.permittivity, layer.curvature)
    )
    layer = replace(layer, permittivity=permittivity, outside=(to_points @ layer.outside.T).T, curvature=curvature)
    return Profile(layer, potential_at(layer, to_points @ profile.zeta, beside.distances))
