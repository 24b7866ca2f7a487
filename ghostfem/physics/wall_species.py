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
from ghostfem.physics.wall_rows import Film

_KEPT = 1e4  # the rate at which a steady state's sums are restored, over that of diffusion across the box


class WallAmounts(Term):
    """S = area amount, for all walls."""

    is_linear = True

    def __init__(self, problem: Problem) -> None:
        self._films = films = list(problem.on_walls.films.values())
        self._energies = [WallEnergies(problem.case, problem.walls[film.name], film) for film in films]

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.on_walls else []

    def storage(self, at: Point) -> Iterator[AtNodes]:
        for film in self._films:
            for row in film.rows.values():
                yield AtNodes({row: 1}, film.areas * at.fields[row, film.nodes], {row: film.areas}, film.nodes)

    def free_energy(self, at: Point) -> float:
        """That of mixing, of Frumkin's interaction, and of an insulator's Stern layer. A deposit has none."""
        total = 0.0
        for film, energies in zip(self._films, self._energies, strict=True):
            amounts = energies.amounts(at.fields)
            mixes = [name == FREE_SITE or name in film.given.adsorbates for name in film.rows]
            pairs = (amounts * (energies.interactions @ amounts)).sum(axis=0)
            stern = energies.elastance * energies.charge(amounts, at.t) ** 2
            total += mixing_energy(film.areas, amounts[mixes]) + film.areas @ (pairs + stern) / 2
        return float(total)

    def readings(self, at: Point) -> Iterator[tuple[str, float]]:
        totals: dict[str, float] = {}
        for film in self._films:
            for name in film.given.species:
                amounts = at.fields[film.rows[name], film.nodes]
                totals[f"mass:{name}"] = totals.get(f"mass:{name}", 0.0) + float(film.areas @ amounts)
                yield f"coverage:{film.name}:{name}", film.mean(amounts)
        yield from totals.items()


class AdsorbedCharge(Term):
    """It counts towards the wall's charge, so a circuit feeds its change too."""

    is_linear = True

    def __init__(self, problem: Problem, film: Film) -> None:
        self._potential, self._wall, self._nodes = problem.potential, problem.walls[film.name].index, film.nodes
        self._slopes = {row: valence * film.areas for row, valence in film.valences.items()}

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, problem.on_walls.films[name]) for name in problem.case.charged_by_species]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        charge = np.sum([slopes * at.fields[row, self._nodes] for row, slopes in self._slopes.items()], axis=0)
        yield AtNodes({self._potential: -1}, charge, self._slopes, self._nodes, self._wall)


class KeptOnWall(Term):
    """A steady state keeps, at each node, the sums that neither reactions nor diffusion change, such as the sites.

    As in `immobile`, sum w (amount - initial) = 0 is added to the equation of the species that leads the sum.
    """

    def __init__(self, problem: Problem, film: Film) -> None:
        self._film, self._initial = film, problem.initial
        rows = list(film.rows.values())
        changes = [one.as_row(problem.potential)[rows] for one in problem.walls[film.name].reactions.values()]
        rates = np.full(len(film.nodes), _KEPT / problem.diffusion_time)
        for name, species in film.given.species.items():
            if species.diffusivity and problem.grid.dimension > 1 and problem.is_driven:
                changes.append(np.array([(other == name) - (other == FREE_SITE) for other in film.rows], float))
                rates += species.diffusivity / problem.grid.spacing[film.nodes] ** 2
        self._sums = {
            leader: {row: weight * rates * film.areas for row, weight in zip(rows, weights, strict=True) if weight}
            for leader, weights in zip(rows, null_space(np.reshape(changes, (-1, len(rows)))), strict=True)
            if weights.any()
        }

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem, film) for film in problem.on_walls.films.values() if problem.case.time.steady]

    def residual(self, at: Point) -> Iterator[AtNodes]:
        nodes = self._film.nodes
        for leader, weights in self._sums.items():
            parts = [weight * (at.fields[row, nodes] - self._initial[row, nodes]) for row, weight in weights.items()]
            yield AtNodes({leader: 1}, np.sum(parts, axis=0), weights, nodes)
