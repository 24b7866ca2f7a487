"""Brings stated concentrations to the equilibrium of the fast reactions, as they would come to it at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.physics.activity import ActivityCoefficients
from ghostfem.physics.data import Datum, field_free_state
from ghostfem.physics.mass_action import Conversion

_HALVINGS = 70
_MOST_ITERATIONS = 200
_PLAIN_ROUNDS = 20
_SETTLED = 1e-13
_LEAST_KEPT = 0.01


@dataclass(frozen=True, eq=False)
class Equilibria:
    """sum over the species of gains * ln a = ln K, for each fast reaction. `gains` is (reactions, species).

    `constants` gives ln K, (reactions, places), in terms of concentrations; it is None where those are numbers.
    """

    gains: Floats
    log_constants: Floats
    constants: Callable[[Floats, Floats], Floats] | None = None

    @staticmethod
    def among(case: Case, species: list[int]) -> "Equilibria":
        """Those of the case's fast reactions that change none but these species."""
        rows, keys = [], []
        for name, reaction in case.reactions.items():
            if reaction.is_fast and (conversion := Conversion.of(case, reaction)).losses.keys() <= set(species):
                rows.append(-conversion.as_row(len(case.species))[species])
                keys.append(f"reactions.{name}.equilibrium")
        gains = np.reshape(rows, (len(rows), len(species)))
        are_numbers = not case.physics.activity and all(isinstance(case.field(key).value, float) for key in keys)
        constants = None if are_numbers else partial(_local_constants, case, species, gains, keys)
        return Equilibria(gains, np.log(np.array([case.typical(key) for key in keys], float))[:, None], constants)

    def __call__(self, densities: Floats, points: Floats) -> Floats:
        """The densities (species, places) in equilibrium, with the same conserved sums."""
        if not len(self.gains):
            return densities
        if self.constants:
            return self._self_consistent(densities, points, self.constants)
        mixtures, places = np.unique(densities, axis=1, return_inverse=True)
        if mixtures.shape[1] > 1:
            return self._settled(mixtures)[:, places.ravel()]
        reactions = tuple(map(tuple, self.gains.tolist())), tuple(self.log_constants.ravel().tolist())
        return _one_mixture(*reactions, tuple(mixtures.ravel().tolist()))[:, places.ravel()]

    def _self_consistent(self, densities: Floats, points: Floats, constants: Callable[..., Floats]) -> Floats:
        """Settle with the constants of the mixture as it is, until those no longer change."""
        count, used = len(densities), constants(densities, points)
        for round_ in range(_MOST_ITERATIONS):
            kinds, places = np.unique(np.vstack([densities, used]), axis=1, return_inverse=True)
            fixed = Equilibria(self.gains, kinds[count:])
            densities = (fixed._settled_together if round_ else fixed._settled)(kinds[:count])[:, places.ravel()]
            change = constants(densities, points) - used
            if np.abs(change).max() < 10 * _SETTLED:
                return densities
            used = used + change / (1 + round_ // _PLAIN_ROUNDS)  # damping ends an oscillation
        raise CaseError("their equilibrium was not found; give them a forward or a backward constant too", "reactions")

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
            affinities = can_run * (2 * self.gains @ np.log(roots) - self.log_constants)
            matrices = can_run.T[..., None] * self.gains / roots.T[:, None]
            change = -roots * (np.linalg.pinv(matrices, 1e-13) @ affinities.T[..., None])[..., 0].T * (densities > 0)
            relative = change / roots**2
            densities = densities + change / np.maximum(-relative.min(axis=0) / (1 - _LEAST_KEPT), 1)
            if np.abs(relative).max() < _SETTLED:
                break
        return densities


def _local_constants(
    case: Case, species: list[int], gains: Floats, keys: list[str], densities: Floats, points: Floats
) -> Floats:
    """ln K in concentrations, with no field. The species that are not among `species` are as at the start."""
    whole = np.array([np.nan_to_num(case.field(f"species.{name}.initial").unchecked(points)) for name in case.species])
    whole[species] = densities
    whole = np.maximum(whole, 0)
    state, logarithms = field_free_state(case, whole), []
    for key in keys:
        constant = case.field(key).at_each(points, case.field(key).evaluate(points, 0.0, state))
        # It need have no value inside a solid. In the liquid, the reaction itself refuses that.
        logarithms.append(np.log(np.where(np.isfinite(constant) & (constant > 0), constant, case.typical(key))))
    if not case.physics.activity:
        return np.array(logarithms)
    return np.array(logarithms) - gains @ ActivityCoefficients(case, points).logarithms(whole)[species]


@lru_cache(maxsize=64)
def _one_mixture(
    gains: tuple[tuple[float, ...], ...], log_constants: tuple[float, ...], mixture: tuple[float, ...]
) -> Floats:
    """A uniform reservoir asks for the same one on every grid, for each species and at many times."""
    return Equilibria(np.array(gains), np.array(log_constants)[:, None])._settled(np.array(mixture)[:, None])


def _settled_alone(densities: Floats, gains: Floats, log_constant: Floats) -> Floats:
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
        return self.equilibria(np.array([datum.values(points, t) for datum in self.mixture]), points)[self.row]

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
