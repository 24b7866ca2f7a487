"""How well the model of a thin double layer holds, from the solution."""

import math
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.gaps import gaps_at
from ghostfem.geometry.grid import corners as corners_of
from ghostfem.geometry.grid import shape_gradients
from ghostfem.physics.gouy_chapman import Profile
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer
from ghostfem.physics.walls import WallConditions

NOTABLE_ERROR = 0.03
_FAINTEST_DROP = 1e-4  # thermal volts across the box
_FAINTEST_CHANGE = 1e-6  # of a density


@dataclass(frozen=True)
class ErrorFactors:
    """The factors of the terms that the model leaves out. `scripts/any_debye_length.py` sets them against true errors.

    Attributes:
        overlap: Layers that face each other overlap within about this many Debye lengths.
        equilibrium: Of the square of the layer's thickness times the curvature.
        edge: A right-angled corner, or the rim of a patch, is off by a strip of this many Debye lengths.
        conduction: Of that square again, for the current that runs in the layer.
        charging, spectrum: Of the distance from the grid's wall to the `charging_depths`, over the liquid's length.
        charging_squared, spectrum_squared, reacting_squared: Of the square of the thickness over that length.
        relaxation: Of the thickness over that length, at frequencies that the layer cannot follow.
        drawn: A flux changes the salt that the layer sees as much as it changes it over this many Debye lengths.
        slip_if_curved, slip_in_a_gap: For a layer's slip: of its thickness over the radius, and over the gap.
    """

    overlap: float = 3.0
    equilibrium: float = 0.15
    edge: float = 0.5
    conduction: float = 6.0
    charging: float = 1.0
    spectrum: float = 2.0
    charging_squared: float = 3.0
    spectrum_squared: float = 5.0
    reacting_squared: float = 6.0
    relaxation: float = 1.0
    drawn: float = 0.5
    slip_if_curved: float = 2.2
    slip_in_a_gap: float = 2.0


FACTORS = ErrorFactors()


@dataclass(frozen=True, order=True)
class ModelError:
    """That of a wall's layer, as a share of what depends on it.

    Attributes:
        worst: Of any result, the impedance included.
        debye_length, scale: The Debye length and the wall's radius or gap, where that is worst.
        without_spectrum: Of the other results.
    """

    worst: float
    debye_length: float
    scale: float
    without_spectrum: float

    @staticmethod
    def stored(numbers: list[float]) -> "ModelError":
        """From its fields. The checkpoints of earlier releases lack the last."""
        return ModelError(*[*numbers, numbers[0]][:4])

    @staticmethod
    def are_of_flat_layers(stored: dict[str, list[float]]) -> bool:
        """Whether these are from such a release, whose layers knew no curvature."""
        return any(len(numbers) < 4 for numbers in stored.values())


class ThinLayerError:
    """At each place the error is the sum of the terms that the model leaves out, as far as the case brings them in.

    The wall's error is the largest of the mean over its area, of the error next to a probe, and of the share of the
    current that it affects. That last one finds the tip of a pore, which has next to no area.
    """

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self._conditions = conditions
        wall, grid = conditions.wall, problem.grid
        self._nodes = nodes = wall.nodes[wall.areas > 0]
        self._areas = wall.areas[wall.areas > 0]
        self._gaps = problem.share(("gaps", conditions.name), lambda: gaps_at(wall, nodes))
        curvature = wall.curvature
        total, gaussian = (wall.mean_of_facets(nodes, values) for values in (curvature.total, curvature.gaussian))
        self._bends = np.sqrt(np.abs(total**2 - 2 * gaussian))  # the principal curvatures' root sum of squares
        self._scales = np.minimum(math.sqrt(2) / (self._bends + 1e-300), self._gaps)
        self._edges = self._edge_lengths()
        probes = np.reshape(problem.case.output.probes, (-1, problem.case.domain.dimension))[:, list(grid.axes)]
        places = grid.points[nodes][:, list(grid.axes)]
        nearest = np.array([np.linalg.norm(places - probe, axis=1).argmin() for probe in probes], np.intp)
        self._by_probes = nearest[np.linalg.norm(places[nearest] - probes, axis=1) < 2 * self._scales[nearest]]

    def _edge_lengths(self) -> Floats:
        """The length of corners and of a patch's rim, for unit area. At a corner the wall turns within one cell."""
        wall, nodes, grid = self._conditions.wall, self._nodes, self._problem.grid
        if grid.dimension == 1:
            return np.zeros(len(nodes))
        in_plane = wall.curvature.along.sum(axis=1)
        lengths = np.linalg.norm(np.ptp(wall.facets.local, axis=1) * wall.facets.size, axis=1)
        corners = wall.mean_of_facets(nodes, np.abs(in_plane) * np.minimum(np.abs(in_plane) * lengths, 1) ** 2 / 2)
        if not wall.is_part:
            return corners
        # A node's share of the patch falls from 1 to 0 across the rim, and the patch has half of that fall.
        slopes = np.einsum("fk,kd->fd", self._shares_at_corners(), shape_gradients(np.full(grid.dimension, 0.5)))
        slopes /= wall.facets.size
        slopes -= wall.facets.normals * (slopes * wall.facets.normals).sum(axis=1, keepdims=True)
        return corners + 2 * wall.mean_of_facets(nodes, np.linalg.norm(slopes, axis=1))

    def _shares_at_corners(self) -> Floats:
        """(facets, 2^d): the patch's share of each corner's area. A corner off a side has that of the one on it."""
        wall, grid = self._conditions.wall, self._problem.grid
        nodes = wall.facets.nodes
        if wall.is_side:
            axis, end = grid.sides[wall.name]
            nodes = nodes + (end - corners_of(grid.dimension)[:, axis]) * grid.strides[axis]
        shares = np.zeros(grid.size)
        shares[wall.nodes] = wall.shares_of_whole
        return shares[nodes]

    def by_shape(self, debye_length: float) -> float:
        """Before there is a solution: what is left even if the wall's offset is right."""
        thickness = np.full(len(self._nodes), debye_length)
        errors = self._in_equilibrium(thickness)
        if self._conditions.potential and self._is_dynamic:
            errors += FACTORS.charging_squared * (thickness / self._scales) ** 2
        return float(self._over_the_wall(errors, 0 * errors).sum())

    @property
    def _is_dynamic(self) -> bool:
        return bool(self._problem.case.impedance) or not self._problem.case.time.steady

    def __call__(self, layer: Layer, fields: Floats) -> ModelError:
        problem, profile = self._problem, layer.profile
        if not problem.stated_permittivity:
            return ModelError(0.0, 0.0, float(self._scales.min()), 0.0)
        debye = profile.layer.debye_lengths
        thickness = np.maximum(debye, profile.thickness)
        errors = self._in_equilibrium(thickness) + self._of_fluxes(layer, thickness, fields)
        with_spectrum = errors
        if self._conditions.potential and self._is_dynamic:
            depths, shares = profile.charging_depths()
            misplaced = (shares * np.abs(depths - self._conditions.wall.offset)).sum(axis=0)
            misplaced = (misplaced + profile.mean_over_ions(np.abs(layer.added))) / self._scales
            ratios = thickness / self._scales
            if impedance := problem.case.impedance:
                slowness = 2 * math.pi * max(impedance.hertz) * thickness**2 / problem.diffusivity[layer.species].min()
                with_spectrum = errors + FACTORS.spectrum * misplaced + FACTORS.spectrum_squared * ratios**2
                with_spectrum += FACTORS.relaxation * ratios * np.minimum(slowness, 1)
            else:
                with_spectrum = errors = errors + FACTORS.charging * misplaced + FACTORS.charging_squared * ratios**2
        of_current = self._of_conduction(profile, thickness, fields[problem.potential])
        parts, without = (self._over_the_wall(local, of_current) for local in (with_spectrum, errors))
        worst = parts.argmax()
        return ModelError(
            min(float(parts.sum()), 1.0),
            float(debye[worst]),
            float(self._scales[worst]),
            min(float(without.sum()), 1.0),
        )

    def _over_the_wall(self, errors: Floats, of_current: Floats) -> Floats:
        """Each node's part in the wall's error."""
        by_probes = np.zeros_like(errors)
        if len(self._by_probes):
            worst_probe = self._by_probes[errors[self._by_probes].argmax()]
            by_probes[worst_probe] = min(errors[worst_probe], 1)
        return max(self._areas * np.minimum(errors, 1) / self._areas.sum(), of_current, by_probes, key=np.sum)

    def _in_equilibrium(self, thickness: Floats) -> Floats:
        overlap = (FACTORS.overlap * thickness / self._gaps) ** 3  # in truth it falls exponentially
        errors = FACTORS.equilibrium * (thickness * self._bends) ** 2 + FACTORS.edge * thickness * self._edges + overlap
        if self._problem.case.physics.viscosity:
            errors += thickness * (FACTORS.slip_if_curved * self._bends + FACTORS.slip_in_a_gap / self._gaps)
        return errors

    def _of_fluxes(self, layer: Layer, thickness: Floats, fields: Floats) -> Floats:
        """What crosses the layer takes it out of equilibrium, by its thickness over that of the diffusion layer."""
        problem, conditions, profile = self._problem, self._conditions, layer.profile
        errors, drawn = np.zeros((2, len(thickness)))
        for row, species in enumerate(layer.species):
            density = fields[species, problem.cut.active]
            spread = np.ptp(density) + _FAINTEST_CHANGE * density.max()
            if not spread or not (conditions.reacts_with(species) or species in conditions.fluxes):
                continue
            steepness = np.minimum(np.sqrt(self._heat(fields[species])[0]) / spread, self._steepest(species))
            if conditions.name in problem.case.charged_by_species:  # what it has adsorbed weighs as so much liquid
                steepness /= 1 + steepness * np.abs(layer.charge) / (
                    np.abs(profile.layer.valence) @ profile.layer.outside
                )
            left_out = np.maximum(-profile.resistances[row] - conditions.wall.offset, 0)
            if self._is_dynamic:  # what the layer stores meets a part of its resistance, too
                left_out += thickness * np.minimum(np.abs(profile.lengths[row]) * steepness, 1) + np.abs(
                    layer.added[row]
                )
            errors = np.maximum(errors, left_out * steepness + FACTORS.reacting_squared * (thickness * steepness) ** 2)
            drawn += problem.valence[species] ** 2 * steepness * spread
        return errors + FACTORS.drawn * thickness * drawn / (profile.layer.valence**2 @ profile.layer.outside)

    def _steepest(self, species: int) -> float:
        """One over the diffusion layer's thickness at a hundredth of the first saved time. No earlier one counts."""
        case = self._problem.case
        if case.time.steady:
            return math.inf
        first = min((t for t in case.output.times if t > 0), default=case.time.final) / 100
        return 1 / math.sqrt(math.pi * self._problem.diffusivity[species] * first)

    def _of_conduction(self, profile: Profile, thickness: Floats, potential: Floats) -> Floats:
        """The share of the current that runs next to each node, as far as the model has it wrong."""
        problem = self._problem
        squares, total = self._heat(potential)
        faintest = problem.volumes.sum() * (_FAINTEST_DROP / problem.grid.span) ** 2
        shares = self._areas * squares / (total + faintest)  # for unit thickness
        in_layer = shares * profile.mean_over_ions(np.maximum(profile.lengths, 0))
        bent = thickness * self._bends
        doubtful = np.minimum(
            FACTORS.overlap * np.maximum(bent / 2, (FACTORS.overlap * thickness / self._gaps) ** 2), 1
        )
        of_layer = in_layer / (1 + in_layer.sum()) * np.minimum(FACTORS.conduction * bent**2, 1)
        return np.maximum(shares * (thickness * doubtful + self._lacking(profile)), of_layer)

    def _lacking(self, profile: Profile) -> Floats:
        """The length of co-ions that the layer lacks beyond what its nodes hold, and so cannot lack as it conducts."""
        return profile.mean_over_ions(
            np.maximum(-profile.lengths - self._problem.volumes[self._nodes] / self._areas, 0)
        )

    def _heat(self, field: Floats) -> tuple[Floats, float]:
        """The square of a field's gradient at the wall's nodes, and its integral over the liquid."""
        problem = self._problem
        heat = np.zeros(problem.grid.size)
        for edges in problem.geometry.edges:
            halves = edges.weights * edges.rise(field) ** 2 / 2
            edges.start(heat)[:] += halves
            edges.end(heat)[:] += halves
        return heat[self._nodes] / problem.geometry.volumes[self._nodes], float(heat.sum())


def thin_layer_warnings(problem: Problem, worst: dict[str, list[float]], notable: float = NOTABLE_ERROR) -> list[str]:
    """From the fields of each thin layer's worst `ModelError` in a run."""
    metres = problem.case.unit("m")
    found = []
    for name, numbers in worst.items():
        error = ModelError.stored(numbers)
        if error.worst > notable:
            size = f"roughly {100 * error.worst:.2g}%" if error.worst < 0.5 else "50% or more"
            what = "What depends on it" if error.without_spectrum > notable else "The impedance"
            found.append(
                f"The double layer at '{name}' is not thin: the Debye length next to it reaches "
                f"{error.debye_length:.2g}{metres}, and the wall's radius or gap is {error.scale:.2g}{metres}. {what} "
                f'may be off by {size}. Set boundary.{name}.double_layer = "resolved", which needs cells finer than '
                "the Debye length there, and on a curved wall may take far longer."
            )
    return found
