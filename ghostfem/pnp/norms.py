"""How errors are measured. Every scale comes from the solution, so that no result depends on the units."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.linalg.interface import Accuracy
from ghostfem.pnp.problem import Problem, weighted_sum

_FIXED_STEP_TOLERANCE = 1e-10
_STEADY_TOLERANCE = 1e-8
_SOLVER_SHARE = 1e-3  # of time.tolerance
_DRAINED = 1e-6  # a species that falls below this share of its initial mean is followed no further


class Norms:
    """Root mean squares over the nodes, each counted by the wet share of its cells.

    A species' error is relative to |n| + mean |n|. With adaptive steps it is also relative to the species'
    excursion from its initial mean, where that is smaller: a weak signal is then followed as closely as a strong one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, grid, time = problem, problem.cut.grid, problem.case.time
        across, up = (np.convolve(h, [0.5, 0.5]) for h in (grid.widths, grid.heights))
        shares = problem.volumes / np.outer(up, across)
        self._weights = np.sqrt(shares / shares.sum())
        self._spacing_squared = grid.spacing() ** 2
        self._initial_mean = problem.mean(problem.initial)
        self._follows_excursion = time.adaptive and not time.steady
        # Below this share of the mean, an excursion is too close to round-off to be followed.
        self._faintest = max(1e-5, 1e-9 / time.tolerance)
        self.solver_tolerance = _SOLVER_SHARE * time.tolerance if time.adaptive else _FIXED_STEP_TOLERANCE
        if time.steady:
            self.solver_tolerance = _STEADY_TOLERANCE

    def size(self, nodal: Floats) -> Floats:
        """The root mean square of each field."""
        weighted = self._weights * nodal
        return np.sqrt(np.einsum("...ji,...ji->...", weighted, weighted))

    def excursion(self, densities: Floats) -> Floats:
        return self.size(densities - self._initial_mean[:, None, None])

    def scales(self, densities: Floats, excursion: Floats, supplied: Floats | float = 0.0) -> Floats:
        """What each error is relative to. `supplied` is a mean density that is about to be added."""
        scales = np.abs(densities)
        level = np.maximum(self.problem.mean(scales) + supplied, _DRAINED * self._initial_mean)
        level[level == 0] = level.max() or 1.0  # an absent species stays absent, so any scale serves
        scales += level[:, None, None]
        if self._follows_excursion:
            np.minimum(scales, (2 * excursion + self._faintest * level + supplied)[:, None, None], out=scales)
        return scales

    def relative(self, error: Floats, scales: Floats) -> float:
        return float(self.size(error / scales).max())

    def accuracy(self, scales: Floats, potential: Floats | None = None, screening: Floats | float = 0.0) -> Accuracy:
        """What a linear solve needs, for the species and, if given, the potential.

        An error in the potential counts in full where it would displace the ions' whole charge within one cell;
        `screening` is eps + a * conductivity. Elsewhere the potential is ill-determined, and moves nothing.
        """
        weights = np.empty((len(scales) + (potential is not None), *self.problem.shape))
        np.divide(self._weights, scales, out=weights[: len(scales)])
        if potential is not None:
            charge = weighted_sum(np.abs(self.problem.valence), scales) * self._spacing_squared
            weights[-1] = self._weights * screening / (screening + charge)
            weights[-1] /= 1 + np.linalg.norm(weights[-1] * potential)
        return Accuracy(weights, self.solver_tolerance)

    def for_potential_alone(self) -> Accuracy:
        return Accuracy(self._weights[None], 0.0, 1e-11)
