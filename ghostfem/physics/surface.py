"""What a reaction on a wall sees: the concentrations right there, and the electrode's potential against the liquid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.errors import StepError
from ghostfem.geometry.short_edges import reacting_nodes
from ghostfem.physics.data import Datum
from ghostfem.physics.double_layer import ThinDoubleLayer, Varying
from ghostfem.physics.dual import ONE, Dual
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Neighbours, Point, Term
from ghostfem.physics.walls import WallConditions

# What a value may depend on beside the fields at its own node: the wall's bias, and the mean potential on the wall.
BIAS, MEAN_POTENTIAL = -1, -2
_AT_THE_WALL = -3  # and below: the densities at the wall, while they are being solved for
_MOST_ITERATIONS = 40
_SETTLED = 1e-9
_LEAST_KEPT = 1e-8  # of a density, in one iteration


# From the densities at the wall to what it takes of each species, on unit area.
Losses = Callable[[dict[int, Dual]], Mapping[int, Dual]]


def _inverses(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise StepError("the reactions behind a thin double layer are too fast for round-off") from None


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
        self._whole_areas = problem.grid.completed(self.areas, self.nodes)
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
            excess = self._layer.at_own_potentials(at)
            drop, rows = self._of_layer(excess.drop), enumerate(self._layer.species)
            log_factors = {one: self._of_layer(excess.log_factors[row]) for row, one in rows if one in densities}
            potential = Dual.chained(potential.value + drop.value, [(1.0, potential), (1.0, drop)])
        elif self._means is not None:
            mean = Dual(self._mean_potential(at.fields), {MEAN_POTENTIAL: ONE})
            rise = Dual.chained(mean.value - potential.value, [(1.0, mean), (-1.0, potential)])
            valences = {one: problem.valence[one] for one in densities}
            log_factors = {one: Dual.chained(-z * rise.value, [(-z, rise)]) for one, z in valences.items() if z}
            potential = mean
        for one in sorted(densities.keys() & log_factors.keys()):
            factor = np.exp(log_factors[one].value)
            at_wall = factor * densities[one].value
            densities[one] = Dual.chained(at_wall, [(factor, densities[one]), (at_wall, log_factors[one])])
        return densities, Dual.chained(electrode.value - potential.value, [(1.0, electrode), (-1.0, potential)])

    def _mean_potential(self, fields: Floats) -> Floats:
        wall = self.conditions.wall
        return wall.completed(wall.means @ fields[self._problem.potential, wall.nodes])[self._places]

    def electrode(self, at: Point) -> Dual:
        """V."""
        return Dual(self._voltage(at.t) + at.bias[self.conditions.index], {BIAS: ONE})

    def _field(self, at: Point, row: int) -> Dual:
        return Dual(at.fields[row][self.nodes], {row: ONE})

    def _of_layer(self, varying: Varying) -> Dual:
        """A thin layer's value at these nodes."""
        assert self._layer
        places = np.searchsorted(self._layer.nodes, self.nodes)
        by = dict(zip(self._layer.species, varying.by_density[:, places], strict=True))
        by |= self._layer.by_adsorbed(varying.by_voltage[places], places)
        if self.conditions.potential:
            by |= {BIAS: varying.by_voltage[places], self._problem.potential: -varying.by_voltage[places]}
        return Dual(varying.value[places], by)

    def hindered(self, at: Point, densities: dict[int, Dual], losses: Losses) -> dict[int, Dual]:
        """The densities of `state`, less what a thin layer's resistance takes of them while the wall uses them up:

            density at the wall = b (n - resistance * loss / D).

        That holds back a co-ion above all, which is scarce in the layer. The losses depend on these densities.
        """
        species = [one for one in densities if self._layer and one in self._layer.species and self._moves(one)]
        if not species:
            return densities
        assert self._layer
        excess, delays = self._layer.at_own_potentials(at), []
        for one in species:
            row = self._layer.species.index(one)
            log_factor, resistance = self._of_layer(excess.log_factors[row]), self._of_layer(excess.resistances[row])
            factor = np.exp(log_factor.value) / self._diffusivities[one]
            product = factor * resistance.value
            delays.append(Dual.chained(product, [(product, log_factor), (factor, resistance)]))

        keys = [_AT_THE_WALL - row for row in range(len(species))]
        values = np.array([densities[one].value for one in species])
        for _ in range(_MOST_ITERATIONS):
            lost = losses(densities | {one: Dual(values[row], {keys[row]: ONE}) for row, one in enumerate(species)})
            misses = []
            for one, delay, value in zip(species, delays, values, strict=True):
                loss = lost.get(one, Dual(0 * value, {}))
                parts: list[tuple[Floats | float, Dual]] = [
                    (1.0, densities[one]),
                    (-loss.value, delay),
                    (-delay.value, loss),
                ]
                misses.append(Dual.chained(densities[one].value - delay.value * loss.value - value, parts))
            slopes = np.array([[miss.by.pop(key, 0.0) + 0 * miss.value for key in keys] for miss in misses])
            inverse = np.moveaxis(_inverses(np.eye(len(keys)) - np.moveaxis(slopes, -1, 0)), 0, -1)
            steps = np.einsum("ijp,jp->ip", inverse, [miss.value for miss in misses])
            values = np.maximum(values + steps, _LEAST_KEPT * values)
            if not (np.abs(steps) > _SETTLED * values).any():
                break
        return densities | {
            one: Dual.chained(values[row], zip(inverse[row], misses, strict=True)) for row, one in enumerate(species)
        }

    def _moves(self, species: int) -> bool:
        return bool(self._diffusivities[species].all())

    @cached_property
    def _diffusivities(self) -> list[Floats]:
        wall = self.conditions.wall
        return [wall.mean_at(self.nodes, one.at(wall.points)) for one in self._problem.diffusivities]

    def change(self, value: Dual, step: Floats, bias_step: Floats) -> Floats:
        """How a value changes with a step, to first order."""
        steps = {BIAS: bias_step[self.conditions.index]}
        if self._means is not None:
            steps[MEAN_POTENTIAL] = self._mean_potential(step)
        parts = (slopes * (steps[key] if key < 0 else step[key][self.nodes]) for key, slopes in value.by.items())
        return np.asarray(sum(parts))

    def piece(self, rate: Dual, losses: Mapping[int, float], report: tuple[str, float] | None = None) -> AtNodes:
        """The part of F of a process that runs at this rate on unit area."""
        by = {key: self.areas * slopes for key, slopes in rate.by.items()}
        by_bias, by_neighbours = by.pop(BIAS, None), []
        if self._means is not None and MEAN_POTENTIAL in by:
            entries = self._means.tocoo()
            del by[MEAN_POTENTIAL]  # each rank has its share of the mean, for the node's whole area
            slopes = (self._whole_areas * rate.by[MEAN_POTENTIAL])[entries.row] * entries.data
            nodes = self.conditions.wall.nodes[entries.col]
            by_neighbours.append(Neighbours(self._problem.potential, entries.row.astype(np.intp), nodes, slopes))
        value = self.areas * rate.value
        return AtNodes(losses, value, by, self.nodes, self.conditions.index, by_bias, by_neighbours, report)
