"""A case's reactions as numbers, in the solver's units. Their arrays have an entry for each amount."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from fenicsx_reference.diagnostics import Units
from fenicsx_reference.implicit.activity import MOLAR
from ghostfem.arrays import Floats
from ghostfem.case.chemistry import CONSTANTS, Reaction, WallReaction
from ghostfem.case.model import Case
from ghostfem.case.wall_species import SOLID

# A fast reaction outruns diffusion across the box, and the first saved time, by these factors.
_FAST, _FAST_ON_A_WALL = 1e8, 1e6
_TRACE = 1e-30
_MOST_PASSES = 100


@dataclass(frozen=True)
class Direction:
    """One part of a rate: constant prod formula^power prod activity^order exp(transfer work).

    On a wall, work = n eta + dU. Here n electrons are taken, eta = V - Phi - E0, and dU is what the energies of the
    wall's species rise by. `factors` has the power of each formula, by its key. The backward constant is negative.
    """

    orders: Floats
    constant: float
    factors: Mapping[str, int]
    transfer: float | None = None


@dataclass(frozen=True)
class Kinetics:
    """`changes` is what one turn makes of each amount, and `standard_potential` is in thermal volts."""

    changes: Floats
    directions: tuple[Direction, ...]
    is_fast: bool = False
    electrons: float = 0.0
    standard_potential: float = 0.0

    @property
    def keys(self) -> set[str]:
        """Those of its formulas."""
        return {key for direction in self.directions for key in direction.factors}

    def log_constant(self, value: Callable[[str], Any]) -> Any:
        """ln K of a reaction that runs both ways. `value` gives that of a formula."""
        forward, backward = (
            np.log(abs(one.constant)) + sum(power * np.log(value(key)) for key, power in one.factors.items())
            for one in self.directions
        )
        return forward - backward


def _sides(case: Case, reaction: Reaction | WallReaction, wall: str, amounts: int) -> tuple[Floats, Floats, float]:
    """The coefficients on the left and on the right, and the electrons that are taken."""
    rows = {name: row for row, name in enumerate(case.species)} | (case.rows_on(wall) if wall else {})
    stated = reaction.stoichiometry(case.valences | (case.boundary[wall].valences if wall else {}))
    left, right = np.zeros((2, amounts))
    for side, named in ((left, stated.left), (right, stated.right)):
        side[[rows[name] for name in named]] = list(named.values())
    return left, right, stated.electrons


def _direction(stem: str, reaction: Any, orders: Floats, constant: float, **powers: int) -> Direction:
    """With these of the reaction's keys as factors. Those that are numbers go into the constant."""
    factors = {}
    for key, power in powers.items():
        if isinstance(value := getattr(reaction, key), float):
            constant *= value**power
        else:
            factors[f"{stem}.{key}"] = power
    return Direction(orders, float(constant), factors)


def _mass_action(stem: str, reaction: Any, left: Floats, right: Floats, sizes: Floats, unit: float) -> list[Direction]:
    """From any two of the constants. A fast reaction is given a forward one of 1.

    `sizes` and `unit` are those of the solver's units, for each amount and for the rate.
    """
    forward, backward, constant = (getattr(reaction, key) is not None for key in CONSTANTS)
    ahead = {"forward": 1} if forward else {"backward": 1, "equilibrium": 1} if backward else {}
    back = {"backward": 1} if backward else ahead | {"equilibrium": -1}
    directions = [_direction(stem, reaction, left, np.prod(sizes**left) / unit, **ahead)]
    if backward or constant:
        directions.append(_direction(stem, reaction, right, -np.prod(sizes**right) / unit, **back))
    return directions


def _shortest_time(case: Case) -> float:
    times = [t for t in (case.time.final, *case.output.times) if t]
    return min(times + ([1 / (2 * np.pi * max(case.impedance.hertz))] if case.impedance else []))


def _diffusion_rate(case: Case) -> float:
    """Of the fastest species, across the box."""
    return max((case.typical(f"species.{name}.diffusivity") for name in case.species), default=0) / case.domain.size**2


def _sped_up(case: Case, directions: list[Direction], levels: Floats, rate: float) -> list[Direction]:
    """So that the slower direction has this rate at these amounts."""
    speeds = [
        abs(one.constant)
        * np.prod(levels**one.orders)
        * np.prod([case.typical(k) ** p for k, p in one.factors.items()])
        for one in directions
        if one.orders.any()
    ]
    factor = rate / min(filter(None, speeds), default=abs(directions[0].constant))
    return [replace(one, constant=factor * one.constant) for one in directions]


def in_liquid(case: Case, name: str, units: Units, levels: Floats) -> Kinetics:
    """`levels` are the typical amounts."""
    reaction, stem = case.reactions[name], f"reactions.{name}"
    left, right, _ = _sides(case, reaction, "", len(levels))
    if reaction.rate is not None:
        return Kinetics(right - left, (_direction(stem, reaction, 0 * left, 1 / units.density, rate=1),))
    directions = _mass_action(stem, reaction, left, right, np.full(len(levels), units.density), units.density)
    if reaction.is_fast:
        level = max(levels[left != right].max(), 1e-3)
        rate = _FAST * (_diffusion_rate(case) + 1 / _shortest_time(case) or 1.0) * level
        directions = _sped_up(case, directions, np.full(len(levels), level), rate)
    return Kinetics(right - left, tuple(directions), reaction.is_fast)


def on_wall(case: Case, wall: str, name: str, units: Units, levels: Floats) -> Kinetics:
    """Per unit area. Butler and Volmer's law counts a concentration against 1 M, and an adsorbate against the sites."""
    reaction, stem = case.boundary[wall].reactions[name], f"boundary.{wall}.reactions.{name}"
    left, right, electrons = _sides(case, reaction, wall, len(levels))
    is_dissolved, is_adsorbed = np.arange(len(levels)) < len(case.species), np.zeros(len(levels), bool)
    is_adsorbed[[row for species, row in case.rows_on(wall).items() if not species.endswith(SOLID)]] = True
    sizes = np.select([is_dissolved, is_adsorbed], [units.density, units.coverage], 1.0)
    found = Kinetics(
        right - left, (), reaction.is_fast, electrons, (reaction.standard_potential or 0) / units.potential
    )
    if reaction.rate is not None:
        return replace(found, directions=(_direction(stem, reaction, 0 * left, 1 / units.coverage, rate=1),))
    if reaction.is_mass_action:
        directions = _mass_action(stem, reaction, left, right, sizes, units.coverage)
    else:
        molar, sites = MOLAR if case.physics.dimensional else 1.0, case.boundary[wall].sites or 1.0
        sizes /= np.select([is_dissolved, is_adsorbed], [molar, sites], 1.0)
        leading = (sites if (left + right)[is_adsorbed].any() else molar) / units.coverage
        directions = [
            _direction(stem, reaction, side, sign * leading * np.prod(sizes**side), rate_constant=1)
            for side, sign in [(left, 1), (right, -1)][: 1 + reaction.is_reversible]
        ]
    if reaction.is_fast:
        # The scarcest reactant bounds the net rate: diffusion brings it to the wall, or the wall holds only so much.
        rate = _diffusion_rate(case) + 1 / _shortest_time(case) or 1.0
        supplies = levels * np.where(is_dissolved, np.sqrt(_diffusion_rate(case) * rate), rate)
        supply = min(filter(None, supplies[(left != right) & (is_dissolved | is_adsorbed)]), default=rate)
        directions = _sped_up(
            case, directions, np.where(is_dissolved | is_adsorbed, levels, 1), _FAST_ON_A_WALL * supply
        )
    alpha = 1 - reaction.transfer_coefficient if electrons < 0 else reaction.transfer_coefficient
    pairs = zip(directions, (-alpha, 1 - alpha), strict=False)
    return replace(found, directions=tuple(replace(one, transfer=transfer) for one, transfer in pairs))


def in_equilibrium(changes: Floats, log_constants: Callable[[Floats], Floats], densities: Floats) -> Floats:
    """Densities (places, species) after reactions with these changes (reactions, species) have come to rest.

    `log_constants` gives ln K (places, reactions) in terms of the densities, on which it may depend weakly.
    """
    settled, logs = densities, None
    for _ in range(_MOST_PASSES if len(densities) else 0):
        before, logs = logs, log_constants(settled)
        if before is not None and np.abs(logs - before).max() < 1e-10:
            break
        settled = _at_constants(changes, logs, densities)
    return settled


def _at_constants(changes: Floats, log_constants: Floats, densities: Floats) -> Floats:
    """In equilibrium ln n = particular + sums^T multipliers. The multipliers minimise the convex function
    sum n - totals . multipliers, which Newton's method does in steps of at most a few e-folds."""
    involved = changes.any(axis=0)
    changes = changes[:, involved]
    sums = null_space(changes).T
    distinct, places = np.unique(np.c_[log_constants, densities[:, involved]], axis=0, return_inverse=True)
    particular = distinct[:, : len(changes)] @ np.linalg.pinv(changes).T
    mixtures = distinct[:, len(changes) :] + _TRACE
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
