"""Ions that take up room, after Bikerman. Every species has the further energy

    w = -ln(1 - sum v n),        v = N_A size^3.

Where ions pack, the free volume is far below the round-off of that sum. So w is an unknown of its own, in the
auxiliary row, and the formula is its equation. It then acts as the pressure that keeps the volume from overfilling.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.units import AVOGADRO
from ghostfem.errors import CaseError
from ghostfem.physics.drift import Drift
from ghostfem.physics.gouy_chapman import DiffuseLayer, Section, second_quotient
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term

_LARGEST_CHANGE = 4.0  # of w, in one Newton step
_FULLEST = 1 - 1e-12
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)


def molar_volumes(case: Case) -> Floats:
    """v for each species. In a dimensionless case it is size^3."""
    return np.array([species.size for species in case.species.values()]) ** 3 * (
        AVOGADRO if case.physics.dimensional else 1
    )


class Crowding(Drift):
    def __init__(self, problem: Problem) -> None:
        self._volumes = problem.volumes
        self._row = problem.unknowns.species.stop
        self._sizes = molar_volumes(problem.case)
        self._by_density = {species: -size * problem.volumes for species, size in enumerate(self._sizes) if size}
        problem.keep("room", lambda: self._check_room(problem))  # once, before any earlier solution takes over

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if molar_volumes(problem.case).any() else []

    def _check_room(self, problem: Problem) -> None:
        parts = {"the initial liquid": dict(enumerate(problem.initial[: len(self._sizes)]))}
        for name, wall in problem.walls.items():
            parts[f"the reservoir at '{name}'"] = {
                species: wall.on_wall(level)(0.0) for species, level in wall.reservoirs.items()
            }
        for place, densities in parts.items():
            filled = {species: self._sizes[species] * density for species, density in densities.items()}
            if np.max(sum(filled.values())) >= 1:
                worst = list(problem.case.species)[max(filled, key=lambda species: filled[species].max())]
                raise CaseError(
                    f"the species overfill the volume: in {place} they take up {np.max(sum(filled.values())):.3g} "
                    "times as much as there is. Lower the sizes or the concentrations",
                    f"species.{worst}.size",
                )

    def slopes(self, species: int) -> dict[int, float]:
        return {self._row: 1.0}

    def complete(self, densities: Floats) -> None:
        densities[self._row] = -np.log1p(-np.minimum(self._sizes @ densities[: len(self._sizes)], _FULLEST))

    def residual(self, at: Point) -> Iterator[AtNodes]:
        pressure = at.fields[self._row]
        unfilled = -np.expm1(-pressure) - self._sizes @ at.fields[: len(self._sizes)]
        by = self._by_density | {self._row: self._volumes * np.exp(-pressure)}
        yield AtNodes({self._row: 1}, self._volumes * unfilled, by)

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        return _LARGEST_CHANGE / max(np.abs(step[self._row]).max(), _LARGEST_CHANGE)

    def free_energy(self, at: Point) -> float:
        """(f ln f + 1 - f) / v, with the free volume f. For species of several sizes, v is their mean."""
        pressure = at.fields[self._row]
        filled = -np.expm1(-pressure)
        particles = at.fields[: len(self._sizes)].sum(axis=0)
        return float(self._volumes @ (particles * (1 - pressure * (1 - filled) / (filled + 1e-300)) * (filled > 0)))


@dataclass(frozen=True, eq=False)
class CrowdedLayer(DiffuseLayer):
    """A diffuse layer whose densities are n exp(-z psi) / Z, with Z = 1 + sum v n (exp(-z psi) - 1).

    For species of unequal size, P has no closed form, and is integrated too.
    """

    sizes: Floats

    def _by_species(self, psi: Floats) -> tuple[Floats, Floats, Floats]:
        """The valences, the sizes and the densities outside, shaped to go with psi."""
        shape = (-1, *[1] * (psi.ndim - 1))
        return (
            self.valence.reshape(*shape, 1),
            self.sizes.reshape(*shape, 1),
            self.outside.reshape(*shape, psi.shape[-1]),
        )

    def _local(self, psi: Floats) -> tuple[Floats, Floats, Floats]:
        """For each species: its density over that outside; the enrichment; and d(ln Z)/d(its density) / psi."""
        valence, sizes, outside = self._by_species(psi)
        exponent = -valence * psi
        dilute = -valence * (1 + exponent * second_quotient(exponent))
        swelling = (sizes * outside * dilute).sum(axis=0)
        partition = 1 + psi * swelling
        return np.exp(exponent) / partition, (dilute - swelling) / partition, sizes * dilute / partition

    def _across(self, psi: Floats) -> tuple[Floats, Floats]:
        """In two parts, which meet where the first counter-ion begins to pack."""
        valence, sizes, outside = self._by_species(psi)
        onsets = -np.log(sizes * outside + 1e-300) / np.maximum(-valence * psi, 1e-3)
        split = np.clip(onsets.min(axis=0), 0.02, 0.5)
        shape = (-1, *[1] * psi.ndim)
        points, weights = (_GAUSS_POINTS.reshape(shape) + 1) / 2, _GAUSS_WEIGHTS.reshape(shape) / 2
        return np.concatenate([points * split, split + points * (1 - split)]), np.concatenate(
            [weights * split, weights * (1 - split)]
        )

    def _section(self, psi: Floats) -> Section:
        shares, weights = self._across(psi)
        valence, _, outside = self._by_species(shares)
        factors, enrichment, crowding = self._local(shares * psi)
        pressure = -(weights * shares * (valence * outside * enrichment).sum(axis=0)).sum(axis=0)
        charge = (valence * outside * factors).sum(axis=0)
        by_density = -(weights * shares * (valence * enrichment - charge * crowding)).sum(axis=1)
        factors, enrichment, crowding = self._local(psi)
        depth = np.sqrt(self.permittivity / (2 * pressure))
        return Section(depth, enrichment, by_density / pressure, -factors[:, None] * crowding)

    def log_factors(self, zeta: Floats) -> tuple[Floats, Floats, Floats]:
        valence, sizes, outside = self._by_species(zeta)
        factors, _, crowding = self._local(zeta)
        return np.log(factors), -valence + (sizes * outside * valence * factors).sum(axis=0), -zeta * crowding
