"""Species on a wall: what it stores of them, their charge, and what a steady state keeps of them.

    d(amount_k)/dt + div_wall J_k = sum nu_k r,        eps dPhi/dn = sigma + sum z_k amount_k.

The reactions r are in `kinetics`, and the flux J is in `wall_diffusion`.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.case.wall_species import FREE_SITE
from ghostfem.physics.accumulation import mixing_energy
from ghostfem.physics.mass_action import null_space
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term
from ghostfem.physics.wall_activity import WallEnergies
from ghostfem.physics.wall_rows import Adlayer

_KEPT = 1e4  # the rate at which a steady state's sums are restored, over that of diffusion across the box


class WallAmounts(Term):
    """S = area amount, for all walls."""

    is_linear = True

    def __init__(self, problem: Problem) -> None:
        self._adlayers = adlayers = list(problem.on_walls.adlayers.values())
        self._energies = [WallEnergies(problem.case, problem.walls[adlayer.name], adlayer) for adlayer in adlayers]

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.on_walls else []

    def storage(self, at: Point) -> Iterator[AtNodes]:
        for adlayer in self._adlayers:
            for row in adlayer.rows.values():
                yield AtNodes(
                    {row: 1}, adlayer.areas * at.fields[row, adlayer.nodes], {row: adlayer.areas}, adlayer.nodes
                )

    def free_energy(self, at: Point) -> float:
        """That of mixing, of Frumkin's interaction, and of an insulator's Stern layer. A deposit has none."""
        total = 0.0
        for adlayer, energies in zip(self._adlayers, self._energies, strict=True):
            amounts = energies.amounts(at.fields)
            mixes = [name == FREE_SITE or name in adlayer.given.adsorbates for name in adlayer.rows]
            pairs = (amounts * (energies.interactions @ amounts)).sum(axis=0)
            stern = energies.elastance * energies.charge(amounts, at.t) ** 2
            total += mixing_energy(adlayer.areas, amounts[mixes]) + float(adlayer.areas @ (pairs + stern)) / 2
        return total

    def readings(self, at: Point) -> Iterator[tuple[str, float]]:
        totals: dict[str, float] = {}
        for adlayer in self._adlayers:
            for name in adlayer.given.species:
                amounts = at.fields[adlayer.rows[name], adlayer.nodes]
                totals[f"mass:{name}"] = totals.get(f"mass:{name}", 0.0) + float(adlayer.areas @ amounts)
                yield f"coverage:{adlayer.name}:{name}", adlayer.mean(amounts)
        yield from totals.items()


class AdsorbedCharge(Term):
    """It counts towards the wall's charge, so a circuit feeds its change too. A thin layer screens it instead."""

    is_linear = True

    def __init__(self, problem: Problem, adlayer: Adlayer) -> None:
        self._potential, self._wall, self._nodes = problem.potential, problem.walls[adlayer.name].index, adlayer.nodes
        self._slopes = {row: valence * adlayer.areas for row, valence in adlayer.valences.items()}

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        resolved = [name for name in problem.case.charged_by_species if not problem.walls[name].is_thin]
        return [cls(problem, problem.on_walls.adlayers[name]) for name in resolved]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        charge = np.sum([slopes * at.fields[row, self._nodes] for row, slopes in self._slopes.items()], axis=0)
        yield AtNodes({self._potential: -1}, charge, self._slopes, self._nodes, self._wall)


class KeptOnWall(Term):
    """A steady state keeps, at each node, the sums that neither reactions nor diffusion change, such as the sites.

    As in `immobile`, sum w (amount - initial) = 0 is added to the equation of the species that leads the sum.
    """

    def __init__(self, problem: Problem, adlayer: Adlayer) -> None:
        self._adlayer, self._initial = adlayer, problem.initial
        rows = list(adlayer.rows.values())
        changes = adlayer.changes_by(problem.walls[adlayer.name].reactions.values())
        rates = np.full(len(adlayer.nodes), _KEPT / problem.diffusion_time)
        if problem.grid.dimension > 1 and problem.is_driven:
            changes = np.vstack([changes, adlayer.changes_by_diffusion()])
            rates += (
                max(one.diffusivity for one in adlayer.given.species.values())
                / problem.grid.spacing[adlayer.nodes] ** 2
            )
        self._sums = {
            leader: {row: weight * rates * adlayer.areas for row, weight in zip(rows, weights, strict=True) if weight}
            for leader, weights in zip(rows, null_space(changes), strict=True)
            if weights.any()
        }

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, adlayer) for adlayer in problem.on_walls.adlayers.values() if problem.case.time.steady]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        nodes = self._adlayer.nodes
        for leader, weights in self._sums.items():
            parts = [weight * (at.fields[row, nodes] - self._initial[row, nodes]) for row, weight in weights.items()]
            yield AtNodes({leader: 1}, np.sum(parts, axis=0), weights, nodes)
