"""A case's reactions as numbers, in the solver's unit of density."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.linalg import null_space

from ghostfem.arrays import Floats
from ghostfem.case.chemistry import Reaction, WallReaction
from ghostfem.case.model import Case

_MOLAR = 1000.0  # mol/m^3
# A fast reaction outruns diffusion across the box, and the first saved time, by this factor.
_FAST = 1e8
_TRACE = 1e-30


@dataclass(frozen=True)
class Law:
    """rate = forward exp(forward_slope eta) prod n^left - backward exp(backward_slope eta) prod n^right.

    `left` and `right` have an entry for each species. eta = V - Phi - standard_potential, in thermal volts.
    """

    left: Floats
    right: Floats
    forward: float
    backward: float
    forward_slope: float = 0.0
    backward_slope: float = 0.0
    standard_potential: float = 0.0
    electrons: float = 0.0


def _coefficients(case: Case, reaction: Reaction | WallReaction) -> tuple[Floats, Floats]:
    stated = reaction.stoichiometry(case.valences)
    left, right = (np.array([side.get(name, 0.0) for name in case.species]) for side in (stated.left, stated.right))
    return left, right


def bulk_law(case: Case, reaction: Reaction, unit: float, levels: Floats) -> Law:
    """`unit` is the solver's unit of density, and `levels` are the species' typical densities in it."""
    left, right = _coefficients(case, reaction)
    stated = reaction.forward, reaction.backward, reaction.equilibrium
    forward, backward, constant = cast(tuple[float | None, ...], stated)  # `check_supported` refuses any law
    if constant and reaction.is_fast:
        times = [t for t in (case.time.final, *case.output.times) if t]
        diffusion = max(case.typical(f"species.{name}.diffusivity") for name in case.species) / case.domain.size**2
        level = unit * max(levels[left != right].max(), 1e-3)
        speeds = [level ** side.sum() * factor for side, factor in ((left, 1), (right, 1 / constant)) if side.any()]
        forward = _FAST * (diffusion + 1 / min(times)) * level / min(speeds)
    if constant:
        forward = constant * (backward or 0) if forward is None else forward
        backward = forward / constant
    return Law(left, right, (forward or 0) * unit ** (left.sum() - 1), (backward or 0) * unit ** (right.sum() - 1))


def wall_law(case: Case, reaction: WallReaction, unit: float) -> Law:
    """Butler and Volmer's, per unit area, with lengths in box units."""
    left, right = _coefficients(case, reaction)
    electrons, alpha = reaction.stoichiometry(case.valences).electrons, reaction.transfer_coefficient
    reducing, oxidising = -alpha * abs(electrons), (1 - alpha) * abs(electrons)
    standard = (_MOLAR if case.physics.dimensional else 1.0) / unit
    speed = cast(float, reaction.rate_constant) / case.domain.size
    return Law(
        left,
        right,
        forward=speed * standard ** (1 - left.sum()),
        backward=speed * standard ** (1 - right.sum()) * reaction.is_reversible,
        forward_slope=reducing if electrons > 0 else oxidising,
        backward_slope=oxidising if electrons > 0 else reducing,
        standard_potential=(reaction.standard_potential or 0) / case.physics.thermal_voltage,
        electrons=electrons,
    )


def conserved_sums(laws: list[Law]) -> Floats | None:
    """(sums, species): what these reactions leave alone; None if there are none."""
    return null_space(np.array([law.right - law.left for law in laws])).T if laws else None


def in_equilibrium(laws: list[Law], densities: Floats) -> Floats:
    """Densities (places, species) after these reactions have come to rest.

    In equilibrium ln n = particular + sums^T multipliers. The multipliers minimise the convex function
    sum n - totals . multipliers, which Newton's method does in steps of at most a few e-folds.
    """
    if not laws or not len(densities):
        return densities
    changes = np.array([law.right - law.left for law in laws])
    involved = changes.any(axis=0)
    changes = changes[:, involved]
    particular = np.linalg.lstsq(changes, [np.log(law.forward / law.backward) for law in laws])[0]
    sums = null_space(changes).T
    mixtures, places = np.unique(densities[:, involved], axis=0, return_inverse=True)
    mixtures = mixtures + _TRACE
    logarithms = particular + (np.log(mixtures + 1e-8) - particular) @ sums.T @ sums
    for _ in range(300 * bool(len(sums))):
        roots = np.exp(logarithms / 2)
        inverse = np.linalg.pinv(sums * roots[:, None], 1e-13)
        misses = (mixtures - roots**2) @ sums.T
        steps = np.einsum("psi,psj,pj->pi", inverse, inverse, misses) @ sums
        logarithms += steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / 2, 1)
        if np.abs(steps).max() < 1e-10:
            break
    settled = densities.copy()
    settled[:, involved] = np.exp(logarithms)[places.ravel()]
    return settled
