"""A double layer that is too thin to resolve, as part of its wall.

The layer is in equilibrium with the neutral liquid next to it. It holds an excess Gamma of each ion, which is stored at
the wall and conducts along it:

    dGamma/dt + div_wall(-D (Gamma / n) (grad n + z n grad Phi)) = N . normal.

Wall and layer together are neutral, so Poisson's equation sees neither, and the fields are those outside the layer.
The model's error is about the Debye length over the wall's radius of curvature.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.wall_edges import WallEdges, edges_along
from ghostfem.physics.crowding import CrowdedLayer, molar_volumes
from ghostfem.physics.drift import Drifts
from ghostfem.physics.gouy_chapman import DiffuseLayer, Excess
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, AtNodes, Layer, Neighbours, Point, Term
from ghostfem.physics.walls import WallConditions

# Added to each density, as a share of the case's own, so that a layer stays finite where the ions run out.
_TRACE = 1e-12
# The co-ions that a layer lacks may take away this share of an edge's conductance, and no more.
_MOST_CONDUCTANCE_LOST = 0.9
_REMEMBERED = 16


class ThinDoubleLayer(Term):
    """At an electrode, zeta + stern_length sigma / eps = V - Phi. At an insulator, sigma is given."""

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self.conditions = conditions
        wall = conditions.wall
        has_area = wall.areas > 0
        self.nodes = wall.nodes[has_area]
        self._areas = wall.areas[has_area]
        # Ions that take up room also push neutral species out of the layer.
        self._sizes = molar_volumes(problem.case)
        self.species = list(range(problem.species)) if self._sizes.any() else np.flatnonzero(problem.valence).tolist()
        self._permittivity = wall.mean_at(self.nodes, conditions.permittivities)
        self._trace = _TRACE * (problem.ion_level or 1)
        # Each node feels the mean potential on its share of the wall. Its own lies off the wall by up to a cell.
        self._to_wall = wall.means[has_area]
        self._from_nodes = self._to_wall.tocoo()
        datum = conditions.potential or conditions.surface_charge
        assert datum
        self._given = datum.summed(wall.points, lambda values: wall.load(values)[has_area] / self._areas)
        elastance = wall.mean_at(self.nodes, conditions.stern_lengths / conditions.permittivities)
        self._factors: tuple[float, Floats | float] = (1.0, elastance) if conditions.potential else (0.0, 1.0)
        # At eps = 0 an electrode's layer holds nothing. The least permittivity still sets the liquid's potential.
        self._is_empty = bool(conditions.potential) and not problem.stated_permittivity
        self._edges = [] if self._is_empty else edges_along(wall, problem.geometry.edges, self.nodes)
        self._remembered: dict[bytes, Excess] = {}

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, conditions) for conditions in problem.walls.values() if conditions.is_thin]

    def _diffuse_layer(self, at: Point) -> DiffuseLayer:
        outside = at.fields[np.ix_(self.species, self.nodes)] + self._trace
        valence = self._problem.valence[self.species]
        if self._sizes.any():
            return CrowdedLayer(self._permittivity, valence, outside, self._sizes)
        return DiffuseLayer(self._permittivity, valence, outside)

    def meet(self, terms: Sequence[Term]) -> None:
        self._drifts = [Drifts(terms, species) for species in self.species]

    def at_own_potentials(self, at: Point) -> tuple[DiffuseLayer, Excess]:
        """The layer at each of `nodes`, for the potential at that node and not for the mean over its share."""
        layer = self._diffuse_layer(at)
        return layer, self._excess(layer, self._target(at, at.fields[self._problem.potential, self.nodes]))

    def _target(self, at: Point, liquid_potential: Floats) -> Floats:
        """The electrode's potential against the liquid, or the insulator's charge."""
        if self.conditions.potential:
            return self._given(at.t) + at.bias[self.conditions.index] - liquid_potential
        return self._given(at.t)

    def _at_wall(self, at: Point) -> tuple[DiffuseLayer, Excess]:
        layer = self._diffuse_layer(at)
        on_wall = self._to_wall @ at.fields[self._problem.potential, self.conditions.wall.nodes]
        return layer, self._excess(layer, self._target(at, on_wall))

    def _excess(self, layer: DiffuseLayer, target: Floats) -> Excess:
        """A step asks for the same few states again and again, so those are remembered."""
        key = layer.outside.tobytes() + target.tobytes()
        if key not in self._remembered:
            if len(self._remembered) == _REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[key] = layer.excess(*self._factors, target)
        return self._remembered[key]

    def storage(self, at: Point) -> Iterator[AtNodes]:
        layer, excess = self._at_wall(at)
        excess = self._within_the_volumes(excess)
        wall, entries = self.conditions.wall, self._from_nodes
        for index, ion in enumerate(self.species):
            amounts = self._areas * layer.outside[index]
            by = dict(zip(self.species, amounts * excess.by_density[index], strict=True))
            by[ion] = by[ion] + self._areas * excess.lengths[index]
            piece = AtNodes({ion: 1}, amounts * excess.lengths[index], by, self.nodes, self.conditions.index)
            if self.conditions.potential:
                by_voltage = amounts * excess.by_voltage[index]
                slopes = -by_voltage[entries.row] * entries.data
                by_potential = Neighbours(
                    self._problem.potential, entries.row.astype(np.intp), wall.nodes[entries.col], slopes
                )
                piece = replace(piece, by_bias=by_voltage, by_neighbours=[by_potential])
            yield piece

    def _within_the_volumes(self, excess: Excess) -> Excess:
        """A layer may lack more co-ions than a sliver of a cell holds. Neutral liquid is added to make up for that."""
        leanest = excess.lengths.argmin(axis=0)
        places = np.arange(len(leanest))
        lacking = -excess.lengths[leanest, places] - self._problem.volumes[self.nodes] / self._areas / 2
        is_short = lacking > 0
        return replace(
            excess,
            lengths=excess.lengths + is_short * lacking,
            by_density=excess.by_density - is_short * excess.by_density[leanest, :, places].T,
            by_voltage=excess.by_voltage - is_short * excess.by_voltage[leanest, places],
        )

    def residual(self, at: Point) -> Iterator[AlongEdges]:
        if not self._edges:
            return
        # An edge's flux may depend on its own two nodes only, so here each takes its own potential.
        excess = self.at_own_potentials(at)[1]
        for along in self._edges:
            for index in range(len(self.species)):
                yield self._surface_flux(at, along, index, excess)

    def _surface_flux(self, at: Point, along: WallEdges, index: int, excess: Excess) -> AlongEdges:
        """One ion's flux in the layer: that in the liquid, through a further area, (excess length) * (width)."""
        problem, ion = self._problem, self.species[index]
        potential, drifts = problem.potential, self._drifts[index]
        start, end = self.nodes[along.start], self.nodes[along.end]
        energy = drifts.energy(at.fields, at.t)
        rise = energy[end] - energy[start]
        conductance = problem.diffusivities[ion].on_edges[along.edges.axis][start] * along.weights
        for_unit_length = scharfetter_gummel(conductance, at.fields[ion, start], at.fields[ion, end], rise)
        length = (excess.lengths[index, along.start] + excess.lengths[index, along.end]) / 2
        least = -_MOST_CONDUCTANCE_LOST * along.edges.weights[start] / along.weights
        by_length = for_unit_length.flux * (length > least) / 2
        length = np.maximum(length, least)

        def by_end(place: Ints, by_density: Floats, by_rise: Floats) -> dict[int, Floats]:
            by = dict(zip(self.species, by_length * excess.by_density[index][:, place], strict=True))
            by[ion] = by[ion] + length * by_density
            by |= {field: slope * length * by_rise for field, slope in drifts.slopes.items()}
            if self.conditions.potential:
                by[potential] = by.get(potential, 0) - by_length * excess.by_voltage[index, place]
            return {field: along.spread(start, slopes) for field, slopes in by.items()}

        by_voltage = by_length * (excess.by_voltage[index, along.start] + excess.by_voltage[index, along.end])
        return AlongEdges(
            field=ion,
            edges=along.edges,
            flux=along.spread(start, length * for_unit_length.flux),
            by_start=by_end(along.start, for_unit_length.by_start, -for_unit_length.by_rise),
            by_end=by_end(along.end, for_unit_length.by_end, for_unit_length.by_rise),
            wall=self.conditions.index,
            by_bias=along.spread(start, by_voltage) if self.conditions.potential else None,
        )

    def layers(self, at: Point) -> Iterator[Layer]:
        layer, excess = self._at_wall(at)
        charge = -layer.valence @ (layer.outside * excess.lengths)
        yield Layer(
            wall=self.conditions.index,
            nodes=self.nodes,
            areas=self._areas,
            charge=charge * (not self._is_empty),
            zeta=excess.zeta,
            debye_lengths=np.sqrt(
                self._permittivity * bool(self._problem.stated_permittivity) / (layer.valence**2 @ layer.outside)
            ),
            thickness=layer.thickness(excess.zeta),
        )

    def free_energy(self, at: Point) -> float:
        """The layer's grand potential, what its ions have from the liquid, and the part of the wall or its source."""
        layer, excess = self._at_wall(at)
        charge = layer.wall_charge(excess.zeta)
        held = layer.outside * self._within_the_volumes(excess).lengths
        energy = layer.free_energy(excess.zeta) + (held * np.log(layer.outside)).sum(axis=0) + charge * excess.zeta
        if self.conditions.potential:
            voltage = self._given(at.t) + at.bias[self.conditions.index]
            energy += self._factors[1] * charge**2 / 2 - charge * voltage
        return float(self._areas @ energy)
