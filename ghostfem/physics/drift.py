"""What moves a species beside its own gradient: the slope of its energy, and the flow of the liquid.

N = -D (grad n + n grad psi) + n u,        psi = the sum of the energies, in kT.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.data import Datum, NodalSampler
from ghostfem.physics.dual import Dual
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point, Term


class Drift(Term):
    """A term with a part in psi or in u. The fluxes in the liquid, at reservoirs and along walls all follow it."""

    is_flow = False

    def slopes(self, species: int) -> dict[int, float]:
        """The species' energy per unit of each field that it is proportional to."""
        return {}

    def energy(self, t: float, species: int) -> Floats | None:
        """The species' energy at the nodes, as far as it does not depend on the fields."""
        return None

    def follows_law(self, species: int) -> bool:
        """Whether the species has an energy that depends on the fields in some other way."""
        return False

    def energy_by_law(self, at: Point, species: int) -> Dual:
        """That energy, at the nodes."""
        raise NotImplementedError

    def osmotic_pressure(self, at: Point) -> Floats | None:
        """If the energy is that of the species among each other: what it adds to sum n at the nodes, in units of RT."""
        return None

    def flows(self, at: Point, species: int) -> list[Floats]:
        """For a term that `is_flow`: for each axis, the volume that carries a species along each edge in unit time."""
        raise NotImplementedError


class Drifts:
    """All that acts on one species; false if nothing does. `slopes` are the derivatives of psi by the fields."""

    def __init__(self, terms: Sequence[Term], species: int) -> None:
        drifts = [term for term in terms if isinstance(term, Drift)]
        self._species = species
        self.slopes = {field: slope for term in drifts for field, slope in term.slopes(species).items()}
        self._stated = [term for term in drifts if term.energy(0.0, species) is not None]
        self._by_law = [term for term in drifts if term.follows_law(species)]
        self._flow = next((term for term in drifts if term.is_flow), None)

    def __bool__(self) -> bool:
        return bool(self.slopes or self._stated or self._flow)

    def energy(self, fields: Floats, t: float) -> Floats:
        """psi at the nodes, for a species whose energy is no law."""
        parts = [fields[field] if slope == 1 else slope * fields[field] for field, slope in self.slopes.items()]
        parts += [energy for term in self._stated if (energy := term.energy(t, self._species)) is not None]
        return sum(parts[1:], parts[0]) if parts else np.zeros(fields.shape[1])

    def whole_energy(self, at: Point) -> Dual:
        """psi at the nodes, for any species."""
        energy = Dual(self.energy(at.fields, at.t), dict(self.slopes))
        return sum((term.energy_by_law(at, self._species) for term in self._by_law), energy)

    def flows(self, at: Point) -> list[Floats] | None:
        return self._flow.flows(at, self._species) if self._flow else None


class Migration(Drift):
    """psi = z Phi."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)]

    def slopes(self, species: int) -> dict[int, float]:
        valence = float(self._problem.valence[species])
        return {self._problem.potential: valence} if valence else {}


class StatedEnergy(Drift):
    """psi = U(x, t), as the case gives it: a partition into a membrane, a barrier, or a band offset."""

    def __init__(self, problem: Problem, species: int, energy: Datum) -> None:
        self._volumes = problem.volumes
        self._species = species
        self._energy = NodalSampler(problem.cut)(energy)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        fields = (problem.case.field(f"species.{name}.energy") for name in problem.case.species)
        return [
            cls(problem, one, Datum(field)) for one, field in enumerate(fields) if not (field.is_zero or field.state)
        ]

    def energy(self, t: float, species: int) -> Floats | None:
        return self._energy(t) if species == self._species else None

    def free_energy(self, at: Point) -> float:
        return float(self._volumes @ (at.fields[self._species] * self._energy(at.t)))
