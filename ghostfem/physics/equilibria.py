"""Brings stated concentrations to the equilibrium of the fast reactions, as they would come to it at once."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.physics.data import Datum
from ghostfem.physics.mass_action import Conversion

_HALVINGS = 70
_MOST_ITERATIONS = 200
_SETTLED = 1e-13
_LEAST_KEPT = 0.01


@dataclass(frozen=True, eq=False)
class Equilibria:
    """sum over the species of gains * ln n = ln K, for each fast reaction. `gains` is (reactions, species)."""

    gains: Floats
    log_constants: Floats

    @staticmethod
    def among(case: Case, species: list[int]) -> "Equilibria":
        """Those of the case's fast reactions that change none but these species."""
        gains, constants = [], []
        for reaction in case.reactions.values():
            conversion = Conversion.of(case, reaction)
            if reaction.is_fast and conversion.losses.keys() <= set(species):
                gains.append(-conversion.as_row(len(case.species))[species])
                constants.append(reaction.equilibrium)
        return Equilibria(np.reshape(gains, (len(gains), len(species))), np.log(np.array(constants, float)))

    def __call__(self, densities: Floats) -> Floats:
        """The densities (species, places) in equilibrium, with the same conserved sums."""
        if not len(self.gains):
            return densities
        mixtures, places = np.unique(densities, axis=1, return_inverse=True)
        if mixtures.shape[1] > 1:
            return self._settled(mixtures)[:, places.ravel()]
        reactions = tuple(map(tuple, self.gains.tolist())), tuple(self.log_constants.tolist())
        return _one_mixture(*reactions, tuple(mixtures.ravel().tolist()))[:, places.ravel()]

    def _settled(self, mixtures: Floats) -> Floats:
        for _ in range(len(self.gains)):
            for gains, log_constant in zip(self.gains, self.log_constants, strict=True):
                mixtures = _settled_alone(mixtures, gains, log_constant)
        return self._settled_together(mixtures)

    def _settled_together(self, densities: Floats) -> Floats:
        """Newton's method on the free energy, among the reactions whose species are all there."""
        can_run = ~((self.gains != 0) @ (densities == 0))
        for _ in range(_MOST_ITERATIONS):
            roots = np.sqrt(densities + 1e-300)
            affinities = can_run * (2 * self.gains @ np.log(roots) - self.log_constants[:, None])
            matrices = can_run.T[..., None] * self.gains / roots.T[:, None]
            change = -roots * (np.linalg.pinv(matrices, 1e-13) @ affinities.T[..., None])[..., 0].T * (densities > 0)
            relative = change / roots**2
            densities = densities + change / np.maximum(-relative.min(axis=0) / (1 - _LEAST_KEPT), 1)
            if np.abs(relative).max() < _SETTLED:
                break
        return densities


@lru_cache(maxsize=64)
def _one_mixture(
    gains: tuple[tuple[float, ...], ...], log_constants: tuple[float, ...], mixture: tuple[float, ...]
) -> Floats:
    """A uniform reservoir asks for the same one on every grid, for each species and at many times."""
    return Equilibria(np.array(gains), np.array(log_constants))._settled(np.array(mixture)[:, None])


def _settled_alone(densities: Floats, gains: Floats, log_constant: float) -> Floats:
    """By bisection on the extent of one reaction. That makes whatever it can make from nothing."""
    involved = gains != 0
    present, counts = densities[involved], gains[involved, None]
    unbounded = present.sum(axis=0) + np.exp(log_constant / (gains.sum() or 1)) / np.abs(counts).min()
    low = np.where(counts > 0, -present / counts, -unbounded).max(axis=0)
    high = np.where(counts < 0, -present / counts, unbounded).min(axis=0)
    # A little is left of everything, so that no logarithm is infinite afterwards.
    low, high = low + 1e-12 * (high - low), high - 1e-12 * (high - low)
    for _ in range(_HALVINGS):
        extent = (low + high) / 2
        is_short = (counts * np.log(present + counts * extent + 1e-300)).sum(axis=0) < log_constant
        low, high = np.where(is_short, extent, low), np.where(is_short, high, extent)
    return densities + gains[:, None] * (low + high) / 2


@dataclass(frozen=True, eq=False)
class _InEquilibrium(Datum):
    """The level of the species `row`, of the `mixture` that a reservoir holds."""

    mixture: tuple[Datum, ...] = ()
    row: int = 0
    equilibria: Equilibria | None = None

    def values(self, points: Floats, t: float) -> Floats:
        assert self.equilibria
        return self.equilibria(np.array([datum.values(points, t) for datum in self.mixture]))[self.row]

    @property
    def depends_on_time(self) -> bool:
        return any(datum.depends_on_time for datum in self.mixture)


def in_equilibrium(case: Case, levels: dict[int, Datum]) -> dict[int, Datum]:
    """A reservoir's levels, by species, after the fast reactions among them."""
    equilibria = Equilibria.among(case, list(levels))
    if not len(equilibria.gains):
        return levels
    mixture = tuple(levels.values())
    return {
        species: _InEquilibrium(datum.field, mixture=mixture, row=row, equilibria=equilibria)
        for row, (species, datum) in enumerate(levels.items())
    }
