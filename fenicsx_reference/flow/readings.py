"""What crosses each wall, and the force of the liquid and the field on it.

The stress S is the viscous one, less the pressure, plus Maxwell's. It is least accurate on the wall itself. But it has
no divergence, so with a weight chi that is 1 on the wall and falls to 0 on the others,

    force = -integral of S grad chi + the integral of chi S n over the other walls, which is small.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from scipy.spatial import KDTree
from ufl import dot, grad, inner, sym

from fenicsx_reference.compiling import compiled
from fenicsx_reference.flow.stokes import Flow, Stokes
from fenicsx_reference.implicit.data import Data
from ghostfem.arrays import Floats
from ghostfem.case.flow import flow_columns


class FlowReadings:
    def __init__(self, data: Data, stokes: Stokes) -> None:
        self._data, self._stokes, space, dimension = data, stokes, data.space, data.space.dimension
        self._pressure, self._potential = space.function(), space.function()
        self._materials = space.function(2, ("DG", 0))
        viscosity, permittivity = self._materials[0], self._materials[1]
        field, identity, normal = grad(self._potential), ufl.Identity(dimension), ufl.FacetNormal(space.mesh)
        stress = 2 * viscosity * sym(grad(stokes.velocity)) - self._pressure * identity
        stress += permittivity * (ufl.outer(field, field) - dot(field, field) / 2 * identity)

        # The first test functions take a force along each axis, and the last one a flow rate.
        tests = ufl.TestFunction(space.function(dimension + 1).function_space)
        along = ufl.as_vector([tests[axis] for axis in range(dimension)])
        self._inside = compiled(stokes.weight * inner(stress, grad(along)) * stokes.dx)
        on_wall = dot(dot(stress, normal), along) + dot(stokes.velocity, normal) * tests[dimension]
        self._on_walls = [compiled(stokes.weight * on_wall * stokes.ds(wall)) for wall in stokes.walls]
        self._weights = self._weights_of_walls()

    def _weights_of_walls(self) -> Floats:
        """(walls, n): chi, which sums to 1. It is 0 where another wall is twice as near. The axis is no wall."""
        space, stokes = self._data.space, self._stokes
        places, distances = stokes.quadratic.places[: stokes.quadratic.size], []
        for wall in stokes.walls:
            nodes = np.concatenate(space.comm.allgather(places[wall.nodes]))
            is_axis = not wall.name and wall.slips
            distances.append(KDTree(nodes).query(space.places[: space.size])[0] + is_axis)
        nearest = np.min(distances, axis=0)
        weights = np.maximum(2 * nearest - distances + 1e-14, 0) ** 2
        return weights / weights.sum(axis=0)

    def __call__(self, flow: Flow, potential: Floats, permittivities: Floats) -> Iterator[tuple[str, float]]:
        """Columns of the history. `permittivities` are those of the cells."""
        data, stokes, space, units = self._data, self._stokes, self._data.space, self._data.units
        stokes.quadratic.assign(stokes.velocity, flow.velocity)
        space.assign(self._pressure, flow.pressure)
        space.assign(self._potential, potential)
        space.assign(self._materials, np.c_[np.full(len(permittivities), stokes.viscosity), permittivities])
        on_walls = [space.load(form).reshape(space.size, -1) for form in self._on_walls]
        left_over = sum(on_walls) - space.load(self._inside).reshape(space.size, -1)
        found: dict[tuple[str, ...], float] = {}
        for wall, weight, own in zip(stokes.walls, self._weights, on_walls, strict=True):
            found["flow_rate", wall.name] = units.volume * space.total(own[:, -1])
            forces = units.pressure * units.area * space.total(weight[:, None] * left_over - own)
            found |= {
                ("force", wall.name, axis): force
                for axis, force in zip(data.case.domain.coordinates, forces, strict=False)
            }
        for column in flow_columns(data.case):
            yield ":".join(column), float(found.get(tuple(column), 0.0))
