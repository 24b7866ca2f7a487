"""How errors are measured in time. Every scale comes from the solution, so that no result depends on the units."""

from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.interface import Accuracy
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer

_FIXED_STEP_TOLERANCE = 1e-10
_SOLVER_SHARE = 1e-3  # of time.tolerance
_NEUTRAL = 0.01  # the Debye length over a cell's width, below which the ions' equations cancel
_DRAINED = 1e-6  # a species that is below this share of its typical level is not followed
_FAINTEST_ZETA = 1e-3  # thermal volts. A thin layer's charge is followed down to that of this zeta potential.
_RIPPLE = 1e-2  # of a density. Where walls move, the steps follow a fainter signal by following the motion.
_SPARSE = 1e-3  # of a full layer on a wall
_FOOT = 0.1  # of the scarcest reactant: a voltammogram's densities are followed no more closely than against this


class Norms:
    """Root mean squares over the nodes, each counted by the wet share of its cells.

    A species' error is relative to |n| + mean |n|. With adaptive steps it is also relative to the species'
    excursion from a baseline, where that is smaller: a weak signal is then followed as closely as a strong one.

    Attributes:
        weights, potential_weights: One a node. Their squares sum to 1. The latter take in dielectrics.
        has_fast_walls: Whether a wall has a reaction in equilibrium, whose huge rates nearly cancel.
        solver_tolerance: The error that a stage's solve may leave.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        time = problem.case.time
        shares = problem.geometry.wet_shares
        self.weights = np.sqrt(shares / problem.ranks.sum(shares.sum()))
        self.potential_weights = self.weights
        if problem.field_geometry is not problem.geometry:
            self.potential_weights = np.sqrt(
                problem.field_geometry.wet_shares / problem.field_geometry.wet_shares.sum()
            )
        self.solver_tolerance = _SOLVER_SHARE * time.tolerance if time.adaptive else _FIXED_STEP_TOLERANCE
        charging = problem.walls.values() if problem.stated_permittivity else ()
        self._thin_electrodes = [one.wall for one in charging if one.is_thin and one.potential]
        self._initial_mean = problem.mean(problem.initial)[:, None]
        self._squared_weights = self.weights**2
        self._follows_excursion = time.adaptive and not time.steady
        self._is_estimated = self._follows_excursion and bool(problem.case.domain.tolerance)
        # Below this share of the mean, an excursion is too close to round-off to be followed.
        self._faintest = max(_RIPPLE if problem.has_moved else 1e-5, 1e-9 / time.tolerance)
        self._least_signal = _FOOT * _scanned_levels(problem) if self._is_estimated else 0.0
        self._on_walls = problem.on_walls
        self.has_fast_walls = any(
            one.is_fast for wall in problem.case.boundary.values() for one in wall.reactions.values()
        )
        widest = max(widths.max() for widths in problem.grid.widths)
        self._is_neutral = bool(problem.permittivity < (_NEUTRAL * widest) ** 2 * problem.ion_level)
        self._least_levels = np.maximum(_DRAINED * problem.typical_levels, self._least_signal)

    def size(self, nodal: Floats) -> Floats:
        """The root mean square of each field."""
        return np.sqrt(self._means(nodal * nodal))

    def _means(self, nodal: Floats) -> Floats:
        return self._on_walls.with_own_means(self._problem.ranks.sum(nodal @ self._squared_weights), nodal)

    @cached_property
    def density_weights(self) -> Floats:
        """`weights`, or if walls hold species, such weights for each density: (rows, nodes)."""
        if not self._on_walls:
            return self.weights
        weights = np.tile(self.weights, (self._problem.potential, 1))
        weights[self._on_walls.rows] = np.sqrt(self._on_walls.shares)
        return weights

    def excursion(self, densities: Floats, baseline: Floats) -> Floats:
        """How far each species is from the baseline, or from its initial mean if that is empty."""
        return self.size(densities - (baseline if baseline.size else self._initial_mean))

    def scales(self, densities: Floats, excursion: Floats, supplied: Floats | float = 0.0) -> Floats:
        """What each density's error is relative to. `supplied` is a mean density that is about to be added."""
        scales = np.abs(densities)
        # A chosen grid has its nodes where the answer is decided, so the thin tail of a cloud need not be followed.
        means = self._means(scales) if self._is_estimated else self._problem.mean(scales)
        level = np.maximum(means + supplied, self._least_levels)
        if not level.all():
            level[level == 0] = level.max() or 1.0  # an absent species stays absent, so any scale serves
        scales += level[:, None]
        if self._follows_excursion:
            signal = 2 * excursion + self._faintest * level + (supplied + self._least_signal)
            np.minimum(scales, signal[:, None], out=scales)
        return scales

    def relative(self, error: Floats, scales: Floats) -> float:
        """The error of the worst species."""
        return float(self.size(error / scales)[self._problem.unknowns.species].max(initial=0))

    def relative_sizes(self, errors: Floats, scales: Floats) -> Floats:
        """The same for several errors (count, species, nodes), with the species' own scales."""
        return self.size(errors / scales).max(axis=1, initial=0)

    def layer_scale(self, layer: Layer, earlier: Floats) -> float:
        """What the error in a thin layer's charge is relative to. `earlier` is its density a step before."""
        faintest = _FAINTEST_ZETA * self._problem.permittivity / layer.profile.layer.debye_lengths
        return float(layer.areas @ (np.maximum(np.abs(earlier), np.abs(layer.charge)) + faintest))

    def accuracy(self, scales: Floats, potential: Floats | None = None, screening: Floats | float = 0.0) -> Accuracy:
        """What a linear solve needs, for the species and, if it is given, for the potential.

        An error in the potential counts in full where it would displace the ions' whole charge within one cell.
        Elsewhere the potential is ill-determined, and moves nothing. `screening` is that of `Problem.screening`.
        """
        weights = np.zeros((len(scales) + (potential is not None), len(self.weights)))
        np.divide(self.density_weights, scales, out=weights[: len(scales)])
        if potential is not None and self._problem.unknowns.has_field:
            charge = np.abs(self._problem.valence) @ scales * self._problem.grid.spacing**2
            weights[-1] = self.potential_weights * screening / (screening + charge)
            for wall in self._thin_electrodes:  # a thin layer's charge follows the potential at once
                weights[-1, wall.nodes] = np.maximum(weights[-1, wall.nodes], np.sqrt(wall.areas / wall.areas.sum()))
            weights[-1] /= 1 + self._problem.ranks.norm(weights[-1] * potential)
        return Accuracy(weights, self.solver_tolerance, rows_cancel=self.has_fast_walls or self._is_neutral)

    def for_potential_alone(self) -> Accuracy:
        return Accuracy(self.potential_weights[None], 0.0, 1e-11)


def _scanned_levels(problem: Problem) -> Floats:
    """The density of the scarcest reactant that is present, at the walls whose potential is a waveform; or 0.

    For what such a wall holds, it is a small part of a full layer.
    """
    walls = [wall for wall in problem.walls.values() if problem.case.boundary[wall.name].waveform]
    present = problem.mean(problem.initial)[: problem.species]
    levels = [level for species, level in enumerate(present) if any(wall.reacts_with(species) for wall in walls)]
    scanned = np.full(problem.potential, min((level for level in levels if level), default=0.0))
    scanned[problem.on_walls.rows] = _SPARSE * problem.typical_levels[problem.on_walls.rows] * bool(walls)
    return scanned
