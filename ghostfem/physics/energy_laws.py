"""Parts of a species' energy psi that depend on the solution: a stated law, and ln gamma."""

from collections.abc import Iterable, Iterator

from ghostfem.arrays import Floats
from ghostfem.case.formula import FIELD
from ghostfem.errors import CaseError
from ghostfem.physics.activity import ActivityCoefficients
from ghostfem.physics.drift import Drift
from ghostfem.physics.dual import Dual
from ghostfem.physics.law import Law
from ghostfem.physics.places import Nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point, Term

_NEUTRAL = 0.01  # the share of all charge that may be unbalanced


class EnergyLaw(Drift):
    """psi = U(c, Phi, |grad Phi|, x, t). It acts on its own species alone."""

    def __init__(self, problem: Problem, species: int, key: str) -> None:
        if FIELD in problem.case.field(key).state and problem.grid.dimension > 1:
            raise CaseError("an energy may use field() in one dimension only", key)
        self._volumes = problem.volumes
        self._species = species
        self._energy = Law(problem, key, Nodes(problem.geometry, problem.potential))

    @classmethod
    def of(cls, problem: Problem) -> Iterator[Term]:
        for species, name in enumerate(problem.case.species if problem.case.laws else ()):
            if (key := f"species.{name}.energy") in problem.case.laws:
                yield cls(problem, species, key)

    def follows_law(self, species: int) -> bool:
        return species == self._species

    def energy_by_law(self, at: Point, species: int) -> Dual:
        return self._energy(at)

    def free_energy(self, at: Point) -> float:
        """The integral of n U, with U as it is now."""
        return float(self._volumes @ (at.fields[self._species] * self._energy(at).value))


class Activities(Drift):
    """psi = ln gamma, so that N = -D n grad(ln a + z Phi)."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._nodes = Nodes(problem.geometry, problem.potential)
        self._coefficients = ActivityCoefficients(problem.case, self._nodes.points)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.case.physics.activity else []

    def follows_law(self, species: int) -> bool:
        return species in self._coefficients.ions

    def energy_by_law(self, at: Point, species: int) -> Dual:
        return self._coefficients.logarithm(self._nodes.densities(at, self._coefficients.ions), species)

    def osmotic_pressure(self, at: Point) -> Floats:
        densities = at.fields[: self._problem.species]
        of_ions = (densities * self._coefficients.logarithms(densities)).sum(axis=0)
        return of_ions - self._coefficients.excess_energy(densities)

    def free_energy(self, at: Point) -> float:
        return float(self._problem.volumes @ self._coefficients.excess_energy(at.fields))

    def warnings(self) -> list[str]:
        problem = self._problem
        charges = (problem.charge_numbers * problem.mean(problem.initial))[: problem.species]
        if problem.unknowns.has_field or abs(charges.sum()) <= _NEUTRAL * abs(charges).sum():
            return []
        return [
            "The ionic strength counts only the species that the case lists, and those are not neutral. List the "
            "supporting electrolyte too, or the activity coefficients are too near to 1."
        ]
