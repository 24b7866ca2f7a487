"""Carries the solver's fields to the liquid's true shape, in the case's units."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.control_volumes import Edges
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.level_sets import Dielectric
from ghostfem.geometry.symmetry import measure
from ghostfem.machine import forget
from ghostfem.physics.data import InTime
from ghostfem.physics.electric_laws import FixedChargeLaw
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, Point
from ghostfem.results.coverages import coverages
from ghostfem.results.layer_profiles import LayerProfiles
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.names import current_density_name, flux_name
from ghostfem.results.true_shape import TrueShape
from ghostfem.results.vtk_files import EncodedMesh

_FEW_PROBES = 20


class Output:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.shape = problem.share("true shape", lambda: TrueShape(problem.true_cut, problem.cut.active))
        self._is_uncut = not problem.case.domain.shapes
        self._solids = None
        if problem.case.domain.dielectrics:
            self._solids = problem.share(
                "solids", lambda: TrueShape(CutGrid(problem.grid, Dielectric(problem.case), snap=False))
            )
        self._probes = probes = problem.probes
        self._is_wet = problem.ranks.max(problem.has_probe & problem.true_cut.region.contains(probes))
        self._layers_at_probes = LayerProfiles(problem, probes)
        self._wall_values: list[tuple[int, Ints, InTime]] = []
        for conditions in problem.walls.values():
            if conditions.wall.is_side or conditions.wall.is_part:
                continue
            known = dict(conditions.reservoirs)
            if conditions.potential and not (
                conditions.stern_length
                or conditions.is_thin
                or conditions.has_no_layer
                or conditions.has_free_potential
            ):
                known[problem.potential] = conditions.potential
            facets = problem.true_cut.facets[conditions.wall.name]
            if known and len(facets):
                points = np.unique(self.shape.points_of(facets))
                places = self.shape.points[points]
                self._wall_values += [(row, points, datum.at(places)) for row, datum in known.items()]

    @cached_property
    def mesh(self) -> FieldMesh:
        """It is made on first use, since a run that only checks another has no need of it."""
        return FieldMesh.join([self.shape.mesh, self._solids.mesh]) if self._solids else self.shape.mesh

    @cached_property
    def encoded_mesh(self) -> EncodedMesh:
        """For the files. A vast mesh is then kept in this form alone."""
        encoded = EncodedMesh(self.mesh)
        if self._problem.grid.is_vast:
            forget(self, "mesh")
            self.shape.forget()
        return encoded

    @cached_property
    def _to_wet_probes(self) -> sparse.csr_array:
        return self._interpolation(self.shape.mesh)

    @cached_property
    def _to_probes(self) -> sparse.csr_array:
        return self._interpolation(self.mesh) if self._solids else self._to_wet_probes

    def _interpolation(self, mesh: FieldMesh) -> sparse.csr_array:
        """To the probes. It works on a copy or a part, since a mesh keeps its large tables for finding points."""
        grid, ranks, probes = self._problem.grid, self._problem.ranks, self._probes
        is_narrowed = grid.dimension == 3 and len(probes) <= _FEW_PROBES
        reach = np.array([2 * widths.max() for widths in grid.whole.widths])
        for part in [mesh.near(probes, reach), mesh] if is_narrowed else [mesh]:
            matrix, distances = sparse.csr_array((len(probes), len(mesh.points))), np.full(len(probes), np.inf)
            if len(part.triangles) + len(part.boxes):
                matrix, distances = replace(part).interpolation(probes)
            every = np.array(ranks.gather(distances))
            if (every.min(axis=0) <= reach.min() / 2).all():
                break
        return sparse.csr_array(matrix * (every.argmin(axis=0) == ranks.rank)[:, None])

    def at_points(self, fields: Floats, t: float) -> Floats:
        """(fields, points), in the solver's units. On a cut wall, a prescribed value is the wall's own."""
        if self._is_uncut:
            return fields
        values = np.array([self.shape.from_nodes @ row for row in fields]).reshape(
            len(fields), self.shape.from_nodes.shape[0]
        )
        for row, points, known in self._wall_values:
            if row < len(fields):
                values[row, points] = known(t)
        return values

    def fields(
        self, fields: Floats, fluxes: Iterable[AlongEdges], t: float, further: dict[str, Floats] | None = None
    ) -> dict[str, Floats]:
        """All that is stored, by name: arrays (points,) for scalars, and (points, dimension) for vectors.

        The `further` ones are on `shape` already.
        """
        named = self._scalars(fields, t) | self._vectors(fluxes) | (further or {})
        named |= coverages(self._problem, self.shape, fields)
        stored = {name: self.shape.on_mesh(named.pop(name)) for name in list(named)}
        if self._solids is None:
            return stored
        potential = self._solids.on_mesh(self._solids.from_nodes @ fields[-1])
        in_solids = {name: np.full((len(potential), *values.shape[1:]), np.nan) for name, values in stored.items()}
        in_solids["potential"] = self._problem.case.physics.thermal_voltage * potential
        return {name: np.concatenate([values, in_solids[name]]) for name, values in stored.items()}

    def at_probes(self, stored: dict[str, Floats], at: Point) -> dict[str, Floats]:
        """Each species and the potential at the probes, with any thin layer there. A solid has only the potential."""
        if not len(self._probes):
            return {}
        wet_points = self._to_wet_probes.shape[1]
        total = self._problem.ranks.sum
        species = {name: total(self._to_wet_probes @ stored[name][:wet_points]) for name in self._problem.case.species}
        wet = {name: np.where(self._is_wet, values, np.nan) for name, values in species.items()}
        return self._layers_at_probes.added_to(wet | {"potential": total(self._to_probes @ stored["potential"])}, at)

    def _scalars(self, fields: Floats, t: float) -> dict[str, Floats]:
        problem = self._problem
        pockets, physics = problem.pockets, problem.case.physics
        if problem.floating.any():
            mean_potential = problem.floating * pockets.sum(problem.volumes * fields[-1]) / pockets.volumes
            fields = np.vstack([fields[:-1], fields[-1] - pockets.spread(mean_potential)])
        *densities, potential = self.at_points(fields, t)
        fixed_charge = problem.fixed_charge(t)
        if "physics.fixed_charge" in problem.case.laws:
            fixed_charge = FixedChargeLaw(problem).charge(Point(fields, t, np.empty(0))).value
        other_charge = fixed_charge - pockets.spread(problem.background(fields[:-1], t))
        charge = problem.valence @ densities + self.shape.from_nodes @ other_charge
        concentrations = (problem.species_mass[:, None] * densities)[: problem.species]
        return dict(zip(problem.case.species, concentrations, strict=True)) | {
            "potential": physics.thermal_voltage * potential,
            "charge_density": physics.faraday * charge,
        }

    def _vectors(self, fluxes: Iterable[AlongEdges]) -> dict[str, Floats]:
        problem, case = self._problem, self._problem.case
        by_species = np.zeros((problem.potential, self.shape.from_nodes.shape[0], case.domain.dimension))
        for piece in fluxes:
            if piece.field < problem.potential and piece.wall is None:
                by_species[piece.field, :, problem.grid.axes[piece.edges.axis]] += self._flux_density(piece)
        if case.domain.has_axis:
            by_species[:, self.shape.points[:, 0] == 0, 0] = 0
        vectors = {
            flux_name(case, name): mass * flux
            for name, mass, flux in zip(case.species, problem.species_mass, by_species, strict=False)
        }
        return vectors | {
            current_density_name(case): case.physics.faraday * np.tensordot(problem.charge_numbers, by_species, 1)
        }

    def _flux_density(self, piece: AlongEdges) -> Floats:
        """At each point, the flux through the nearest faces across one axis, over their area."""
        edges = piece.edges
        # The edges are kept with their faces, so that no others can come to have their id.
        problem, make = self._problem, partial(self._faces, edges)
        _, swept, alone, area = make() if problem.grid.is_vast else problem.share(("faces", id(edges)), make)
        flux = self._at_points_from(edges, piece.flux / swept, alone)
        return np.divide(flux, area, out=np.zeros_like(flux), where=area > 0)

    def _faces(self, edges: Edges) -> tuple[Edges, Floats | float, Ints, Floats]:
        """The edges, the measure of the symmetry on them, the nodes that have none of them, and each point's area."""
        grid = self._problem.grid
        swept: Floats | float = 1.0
        if grid.domain.symmetry != "planar":  # or the outer of two faces would outweigh the inner
            middles = (edges.start(grid.points[:, 0]) + edges.end(grid.points[:, 0])) / 2
            swept = measure(grid, np.maximum(middles, grid.widths[0][0] / 3))
        areas = edges.weights * grid.edge_lengths(edges.axis) / swept
        alone = np.flatnonzero(self._problem.cut.active & (grid.completed(_at_both_ends(edges, areas)) == 0))
        return edges, swept, alone, self._at_points_from(edges, areas, alone)

    def _at_points_from(self, edges: Edges, values: Floats, alone: Ints) -> Floats:
        """A ghost node behind a reservoir has no edge of its own, and takes its neighbours' faces."""
        grid = self._problem.grid
        sums = grid.completed(_at_both_ends(edges, values))
        if grid.ranks.any(len(alone)):
            around = np.zeros_like(sums)
            for neighbours in self._problem.geometry.edges:
                is_wet = np.r_[neighbours.weights > 0, np.zeros(neighbours.stride, bool)]
                is_wet = neighbours.start(grid.counted(is_wet) if neighbours.axis < 2 else is_wet)
                neighbours.start(around)[:] += is_wet * neighbours.end(sums)
                neighbours.end(around)[:] += is_wet * neighbours.start(sums)
            sums[alone] = grid.completed(around)[alone]
        return self.shape.from_nodes @ sums


def _at_both_ends(edges: Edges, values: Floats) -> Floats:
    """The sum at each node of the values on its edges."""
    sums = np.zeros(len(values) + edges.stride)
    edges.start(sums)[:] = values
    edges.end(sums)[:] += values
    return sums
