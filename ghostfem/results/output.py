"""Carries the solver's fields to the liquid's true shape, in the case's units."""

from collections.abc import Iterable

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.symmetry import measure
from ghostfem.physics.data import InTime
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges
from ghostfem.results.names import current_density_name, flux_name
from ghostfem.results.true_shape import TrueShape


class Output:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._shape = TrueShape(problem.cut)
        self.mesh = self._shape.mesh
        self._wall_values: list[tuple[int, Ints, InTime]] = []
        for conditions in problem.walls.values():
            if conditions.wall.is_side:
                continue
            points = np.unique(self._shape.points_of(conditions.wall.facets))
            known = dict(conditions.reservoirs)
            if conditions.potential and not conditions.stern_length and not conditions.is_thin:
                known[problem.potential] = conditions.potential
            self._wall_values += [(row, points, datum.at(self._shape.points[points])) for row, datum in known.items()]

    def at_points(self, fields: Floats, t: float) -> Floats:
        """(fields, points), in the solver's units. On a cut wall, a prescribed value is the wall's own."""
        values = np.array([self._shape.from_nodes @ nodal for nodal in fields])
        for row, points, known in self._wall_values:
            if row < len(fields):
                values[row, points] = known(t)
        return values

    def fields(self, fields: Floats, fluxes: Iterable[AlongEdges], t: float) -> dict[str, Floats]:
        """All that is stored, by name: arrays (points,) for scalars, and (points, dimension) for vectors."""
        named = self._scalars(fields, t) | self._vectors(fluxes)
        return {name: np.concatenate([values] * self._shape.copies) for name, values in named.items()}

    def _scalars(self, fields: Floats, t: float) -> dict[str, Floats]:
        problem = self._problem
        pockets, physics = problem.pockets, problem.case.physics
        mean_potential = problem.floating * pockets.sum(problem.volumes * fields[-1]) / pockets.volumes
        gauged = np.vstack([fields[:-1], fields[-1] - pockets.spread(mean_potential)])
        *densities, potential = self.at_points(gauged, t)
        other_charge = problem.fixed_charge(t) - pockets.spread(problem.background(fields[:-1], t))
        charge = problem.valence @ densities + self._shape.from_nodes @ other_charge
        concentrations = problem.species_mass[:, None] * densities
        return dict(zip(problem.case.species, concentrations, strict=True)) | {
            "potential": physics.thermal_voltage * potential,
            "charge_density": physics.faraday * charge,
        }

    def _vectors(self, fluxes: Iterable[AlongEdges]) -> dict[str, Floats]:
        problem, case = self._problem, self._problem.case
        by_species = np.zeros((problem.potential, len(self._shape.points), case.domain.dimension))
        for piece in fluxes:
            if piece.field < problem.potential and piece.wall is None:
                by_species[piece.field, :, problem.grid.axes[piece.edges.axis]] += self._flux_density(piece)
        if case.domain.has_axis:
            by_species[:, self._shape.points[:, 0] == 0, 0] = 0
        vectors = {
            flux_name(case, name): mass * flux
            for name, mass, flux in zip(case.species, problem.species_mass, by_species, strict=True)
        }
        return vectors | {
            current_density_name(case): case.physics.faraday * np.tensordot(problem.valence, by_species, 1)
        }

    def _flux_density(self, piece: AlongEdges) -> Floats:
        """At each point, the flux through the nearest faces across one axis, over their area."""
        grid, edges = self._problem.grid, piece.edges
        # Without the measure of a symmetry, so that the outer of two faces does not outweigh the inner.
        middles = (edges.start(grid.points[:, 0]) + edges.end(grid.points[:, 0])) / 2
        swept = measure(grid, np.maximum(middles, grid.widths[0][0] / 3))
        along_edges = np.array([piece.flux, edges.weights * grid.edge_lengths(edges.axis)]) / swept
        sums = np.zeros((2, grid.size))
        edges.start(sums)[:] += along_edges
        edges.end(sums)[:] += along_edges
        # A ghost node behind a reservoir has no edge of its own, and takes its neighbours' faces.
        around = np.zeros_like(sums)
        for neighbours in self._problem.geometry.edges:
            is_wet = neighbours.weights > 0
            neighbours.start(around)[:] += is_wet * neighbours.end(sums)
            neighbours.end(around)[:] += is_wet * neighbours.start(sums)
        flux, area = (self._shape.from_nodes @ nodal for nodal in np.where(sums[1] > 0, sums, around))
        return np.divide(flux, area, out=np.zeros_like(flux), where=area > 0)
