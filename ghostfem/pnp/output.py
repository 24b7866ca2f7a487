"""Carries nodal fields to the liquid's true shape, in the case's units. No ghost value leaves the solver."""

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.cut_grid import FAN, SOLID, Cells
from ghostfem.geometry.grid import CORNERS
from ghostfem.pnp.problem import Problem, weighted_sum
from ghostfem.results.mesh import FieldMesh


class Output:
    """The mesh's points are the nodes in the liquid or on a wall, then the crossings of x-edges and of y-edges."""

    def __init__(self, problem: Problem) -> None:
        self.problem, cut = problem, problem.cut
        columns, count = problem.shape[1], problem.volumes.size
        # Each point lies `fractions` of the way from node `starts` to the node `steps` further on.
        starts = [np.flatnonzero(cut.active & (cut.sign != SOLID))]
        fractions = [np.zeros(len(starts[0]))]
        for crossings in cut.crossings:
            j, i = np.nonzero(~np.isnan(crossings))
            starts.append(j * columns + i)
            fractions.append(crossings[j, i])
        self._keys = np.concatenate([kind * count + nodes for kind, nodes in enumerate(starts)])
        start, fraction = np.concatenate(starts), np.concatenate(fractions)
        end = start + np.array([0, 1, columns])[self._keys // count]
        entries = (np.tile(np.arange(len(start)), 2), np.r_[start, end])
        self._at_points = sparse.csr_array((np.r_[1 - fraction, fraction], entries), shape=(len(start), count))

        triangles = self._points_of(cut.polygons)[:, FAN].reshape(-1, 3)
        j, i = np.nonzero(cut.whole)
        whole = Cells(cut.grid, j, i, CORNERS[None])
        self.mesh = FieldMesh(
            np.stack([self._at_points @ nodal.ravel() for nodal in cut.grid.nodes()], axis=1),
            triangles[triangles[:, 1] != triangles[:, 2]],
            np.searchsorted(self._keys, whole.nodes),
        )
        self._wall_values = []
        for conditions in problem.walls.values():
            points = np.unique(self._points_of(conditions.wall.segments))
            known = dict(conditions.reservoirs)
            if conditions.potential and not conditions.stern_length:
                known[len(problem.valence)] = conditions.potential
            if not conditions.wall.is_side:
                self._wall_values += [(k, points, datum.at(*self.mesh.points[points].T)) for k, datum in known.items()]

    def _points_of(self, cells: Cells) -> Ints:
        """The mesh's numbers for points that are corners or crossings of these cells."""
        corner = (cells.local == 1).astype(np.intp)
        kind = ((cells.local > 0) & (cells.local < 1)) @ np.array([1, 2])
        node = cells.nodes[:, :1] + corner @ np.array([1, self.problem.shape[1]])
        return np.searchsorted(self._keys, kind * self.problem.volumes.size + node)

    def at_points(self, fields: Floats, t: float) -> Floats:
        """(fields, points), in the solver's units. On a cut wall, a prescribed value is the wall's own."""
        values = np.array([self._at_points @ nodal.ravel() for nodal in fields])
        for field, points, known in self._wall_values:
            if field < len(fields):
                values[field, points] = known(t)
        return values

    def fields(self, fields: Floats, t: float) -> dict[str, Floats]:
        problem, pockets, physics = self.problem, self.problem.pockets, self.problem.case.physics
        mean = problem.floating * pockets.sum(problem.volumes * fields[-1]) / pockets.areas
        other_charge = problem.fixed_charge(t) - pockets.spread(problem.background(fields[:-1], t))
        values = self.at_points(np.array([*fields[:-1], fields[-1] - pockets.spread(mean), other_charge]), t)
        return dict(zip(problem.case.species, values[:-2] * problem.mass[:, None], strict=True)) | {
            "potential": physics.thermal_voltage * values[-2],
            "charge_density": physics.faraday * (weighted_sum(problem.valence, values[:-2]) + values[-1]),
        }
