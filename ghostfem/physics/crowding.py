"""Ions that take up room, after Bikerman. Every species has the further energy

    w = -ln(1 - sum v n),        v = N_A size^3.

Where ions pack, the free volume is far below the round-off of that sum. So w is an unknown of its own, in the
auxiliary row, and the formula is its equation. It then acts as the pressure that keeps the volume from overfilling.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError
from ghostfem.physics.crowded_layer import molar_volumes
from ghostfem.physics.drift import Drift
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term

_LARGEST_CHANGE = 4.0  # of w, in one Newton step
_FULLEST = 1 - 1e-12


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

    def osmotic_pressure(self, at: Point) -> Floats:
        """The whole is w / v. For species of several sizes, v is their mean."""
        energy = at.fields[self._row] + 1e-300
        return at.fields[: len(self._sizes)].sum(axis=0) * (energy / -np.expm1(-energy) - 1)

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
