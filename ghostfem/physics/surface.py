"""What a reaction on a wall sees: the concentrations right there, and the electrode's potential against the liquid."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.short_edges import reacting_nodes
from ghostfem.physics.data import Datum
from ghostfem.physics.double_layer import ThinDoubleLayer
from ghostfem.physics.dual import ONE, Dual
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Neighbours, Point, Term
from ghostfem.physics.walls import WallConditions

# What a value may depend on beside the fields at its own node: the wall's bias, and the mean potential on the wall.
BIAS, MEAN_POTENTIAL = -1, -2


class Surface:
    """The nodes at which a wall reacts, with their `areas`. Behind a cut wall they stand for the wall itself.

    With a Stern layer, the values are those at its outer plane, which is Frumkin's correction. A thin double layer
    gives them from the liquid outside it.
    """

    def __init__(
        self,
        problem: Problem,
        conditions: WallConditions,
        terms: Sequence[Term],
        shares: tuple[Ints, Floats] | None = None,
    ) -> None:
        """`shares` are the nodes and their areas, if they are not those of a reaction."""
        self._problem = problem
        self.conditions = conditions
        wall = conditions.wall
        self.nodes, self.areas = shares or reacting_nodes(problem.geometry, wall)
        self._places = np.searchsorted(wall.nodes, self.nodes)
        self._voltage = conditions.mean_of(conditions.potential or Datum.zero(), self._places)
        layers = (term for term in terms if isinstance(term, ThinDoubleLayer) and term.conditions is conditions)
        self._layer = next(layers, None)
        # A resolved layer's potential changes much between a ghost node and the wall.
        is_charged = conditions.surface_charge or (conditions.potential and not conditions.has_no_layer)
        is_charged = is_charged or conditions.name in problem.case.charged_by_species
        self._means = wall.means[self._places] if is_charged and not wall.is_side and not self._layer else None

    def state(self, at: Point, species: Iterable[int]) -> tuple[dict[int, Dual], Dual]:
        """These species' densities at the wall, and V - Phi there. V is counted from the potential of zero charge."""
        problem = self._problem
        densities = {one: self._field(at, one) for one in species}
        electrode = self.electrode(at)
        if not problem.unknowns.has_field:
            return densities, electrode

        potential = self._field(at, problem.potential)
        log_factors: dict[int, Dual] = {}
        if self._layer:
            zeta, log_factors = self._across_thin_layer(at, self._layer)
            potential = Dual.chained(potential.value + zeta.value, [(1.0, potential), (1.0, zeta)])
        elif self._means is not None:
            mean = Dual(self._means @ at.fields[problem.potential, self.conditions.wall.nodes], {MEAN_POTENTIAL: ONE})
            rise = Dual.chained(mean.value - potential.value, [(1.0, mean), (-1.0, potential)])
            valences = {one: problem.valence[one] for one in densities}
            log_factors = {one: Dual.chained(-z * rise.value, [(-z, rise)]) for one, z in valences.items() if z}
            potential = mean
        for one in sorted(densities.keys() & log_factors.keys()):
            factor = np.exp(log_factors[one].value)
            at_wall = factor * densities[one].value
            densities[one] = Dual.chained(at_wall, [(factor, densities[one]), (at_wall, log_factors[one])])
        return densities, Dual.chained(electrode.value - potential.value, [(1.0, electrode), (-1.0, potential)])

    def electrode(self, at: Point) -> Dual:
        """V."""
        return Dual(self._voltage(at.t) + at.bias[self.conditions.index], {BIAS: ONE})

    def _field(self, at: Point, row: int) -> Dual:
        return Dual(at.fields[row][self.nodes], {row: ONE})

    def _across_thin_layer(self, at: Point, term: ThinDoubleLayer) -> tuple[Dual, dict[int, Dual]]:
        """zeta, and for each species the logarithm of its density at the wall over that outside."""
        layer, excess = term.at_own_potentials(at)
        places = np.searchsorted(term.nodes, self.nodes)
        by = dict(zip(term.species, excess.zeta_by_density[:, places], strict=True))
        if self.conditions.potential:
            by |= {BIAS: excess.zeta_by_voltage[places], self._problem.potential: -excess.zeta_by_voltage[places]}
        zeta = Dual(excess.zeta[places], by)
        values, by_zeta, by_density = (part[:, places] for part in layer.log_factors(excess.zeta))
        at_fixed_zeta = Dual(values, dict(zip(term.species, by_density, strict=True)))
        return zeta, {
            species: Dual.chained(values[row], [(by_zeta[row], zeta), (1, at_fixed_zeta)])
            for row, species in enumerate(term.species)
        }

    def change(self, value: Dual, step: Floats, bias_step: Floats) -> Floats:
        """How a value changes with a step, to first order."""
        steps = {BIAS: bias_step[self.conditions.index]}
        if self._means is not None:
            steps[MEAN_POTENTIAL] = self._means @ step[self._problem.potential, self.conditions.wall.nodes]
        parts = (slopes * (steps[key] if key < 0 else step[key][self.nodes]) for key, slopes in value.by.items())
        return np.asarray(sum(parts))

    def piece(self, rate: Dual, losses: Mapping[int, float], report: tuple[str, float] | None = None) -> AtNodes:
        """The part of F of a process that runs at this rate on unit area."""
        by = {key: self.areas * slopes for key, slopes in rate.by.items()}
        by_bias, by_neighbours = by.pop(BIAS, None), []
        if self._means is not None and MEAN_POTENTIAL in by:
            entries = self._means.tocoo()
            slopes = by.pop(MEAN_POTENTIAL)[entries.row] * entries.data
            nodes = self.conditions.wall.nodes[entries.col]
            by_neighbours.append(Neighbours(self._problem.potential, entries.row.astype(np.intp), nodes, slopes))
        value = self.areas * rate.value
        return AtNodes(losses, value, by, self.nodes, self.conditions.index, by_bias, by_neighbours, report)
