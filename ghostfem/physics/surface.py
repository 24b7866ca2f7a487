"""What a reaction on a wall sees: the concentrations right there, and the electrode's potential against the liquid."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.short_edges import reacting_nodes
from ghostfem.physics.double_layer import ThinDoubleLayer
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Neighbours, Point, Term
from ghostfem.physics.walls import WallConditions

# What a value may depend on beside the fields at its own node: the wall's bias, and the mean potential on the wall.
BIAS, MEAN_POTENTIAL = -1, -2


@dataclass(frozen=True, eq=False)
class Local:
    """A value at each node of a surface, with its derivatives by fields, by BIAS and by MEAN_POTENTIAL."""

    value: Floats
    by: dict[int, Floats]

    @staticmethod
    def chained(value: Floats, parts: Iterable[tuple[Floats | float, "Local"]]) -> "Local":
        """A function of other values, from its partial derivative by each of them."""
        by: dict[int, Floats] = {}
        for partial, inner in parts:
            for key, slopes in inner.by.items():
                by[key] = by.get(key, 0) + partial * slopes
        return Local(value, by)


class Surface:
    """The nodes at which a wall reacts, with their `areas`. Behind a cut wall they stand for the wall itself.

    With a Stern layer, the values are those at its outer plane, which is Frumkin's correction. A thin double layer
    gives them from the liquid outside it.
    """

    def __init__(self, problem: Problem, conditions: WallConditions, terms: Sequence[Term]) -> None:
        self._problem = problem
        self.conditions = conditions
        wall = conditions.wall
        self.nodes, self.areas = reacting_nodes(problem.geometry, wall)
        self._places = np.searchsorted(wall.nodes, self.nodes)
        self._ones = np.ones(len(self.nodes))
        self._voltage = conditions.mean_of(conditions.potential) if conditions.potential else None
        layers = (term for term in terms if isinstance(term, ThinDoubleLayer) and term.conditions is conditions)
        self._layer = next(layers, None)
        # A resolved layer's potential changes much between a ghost node and the wall.
        is_charged = conditions.surface_charge or (conditions.potential and not conditions.has_no_layer)
        self._means = wall.means[self._places] if is_charged and not wall.is_side and not self._layer else None

    def state(self, at: Point, species: Iterable[int]) -> tuple[dict[int, Local], Local]:
        """These species' densities at the wall, and V - Phi there. V is counted from the potential of zero charge."""
        problem, ones = self._problem, self._ones
        outside = {one: self._field(at, one) for one in species}
        potential = self._field(at, problem.potential)
        if self._layer:
            rise, log_factors = self._across_thin_layer(at, self._layer)
        elif self._means is not None:
            mean = self._means @ at.fields[problem.potential, self.conditions.wall.nodes]
            rise = Local(mean - potential.value, {MEAN_POTENTIAL: ones, problem.potential: -ones})
            valences = {one: problem.valence[one] for one in outside}
            log_factors = {one: Local.chained(-z * rise.value, [(-z, rise)]) for one, z in valences.items() if z}
        else:
            rise, log_factors = Local(0 * ones, {}), {}

        densities = dict(outside)
        for one in outside.keys() & log_factors.keys():
            factor = np.exp(log_factors[one].value)
            at_wall = factor * outside[one].value
            densities[one] = Local.chained(at_wall, [(factor, outside[one]), (at_wall, log_factors[one])])
        voltage = self._voltage(at.t)[self._places] if self._voltage else 0 * ones
        electrode = Local(voltage + at.bias[self.conditions.index], {BIAS: ones})
        drop = electrode.value - potential.value - rise.value
        return densities, Local.chained(drop, [(1, electrode), (-1, potential), (-1, rise)])

    def _field(self, at: Point, row: int) -> Local:
        return Local(at.fields[row, self.nodes], {row: self._ones})

    def _across_thin_layer(self, at: Point, term: ThinDoubleLayer) -> tuple[Local, dict[int, Local]]:
        """zeta, and for each species the logarithm of its density at the wall over that outside."""
        layer, excess = term.at_own_potentials(at)
        places = np.searchsorted(term.nodes, self.nodes)
        by = dict(zip(term.species, excess.zeta_by_density[:, places], strict=True))
        if self.conditions.potential:
            by |= {BIAS: excess.zeta_by_voltage[places], self._problem.potential: -excess.zeta_by_voltage[places]}
        zeta = Local(excess.zeta[places], by)
        values, by_zeta, by_density = (part[:, places] for part in layer.log_factors(excess.zeta))
        at_fixed_zeta = Local(values, dict(zip(term.species, by_density, strict=True)))
        return zeta, {
            species: Local.chained(values[row], [(by_zeta[row], zeta), (1, at_fixed_zeta)])
            for row, species in enumerate(term.species)
        }

    def change(self, local: Local, step: Floats, bias_step: Floats) -> Floats:
        """How a value changes with a step, to first order."""
        steps = {BIAS: bias_step[self.conditions.index]}
        if self._means is not None:
            steps[MEAN_POTENTIAL] = self._means @ step[self._problem.potential, self.conditions.wall.nodes]
        return sum(
            (slopes * (steps[key] if key < 0 else step[key, self.nodes]) for key, slopes in local.by.items()),
            0 * self._ones,
        )

    def piece(self, rate: Local, losses: Mapping[int, float], report: tuple[str, float] | None = None) -> AtNodes:
        """The part of F of a process that runs at this rate on unit area."""
        by = {key: self.areas * slopes for key, slopes in rate.by.items()}
        by_neighbours = []
        if self._means is not None and MEAN_POTENTIAL in by:
            entries = self._means.tocoo()
            slopes = by[MEAN_POTENTIAL][entries.row] * entries.data
            nodes = self.conditions.wall.nodes[entries.col]
            by_neighbours.append(Neighbours(self._problem.potential, entries.row.astype(np.intp), nodes, slopes))
        return AtNodes(
            into=losses,
            value=self.areas * rate.value,
            by={field: slopes for field, slopes in by.items() if field >= 0},
            nodes=self.nodes,
            wall=self.conditions.index,
            by_bias=by.get(BIAS),
            by_neighbours=by_neighbours,
            report=report,
        )
