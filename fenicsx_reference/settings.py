"""The reference's own choices, and the cases that it refuses."""

from dataclasses import dataclass
from pathlib import Path

from ghostfem.case.consistency import keys_beyond_the_paper
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, suggest

DEGREES = (1, 2)
SOLVERS = ("mumps", "iterative")


@dataclass(frozen=True)
class Settings:
    degree: int = 1
    mesh: str | Path | None = None
    solver: str = "mumps"

    def __post_init__(self) -> None:
        if self.degree not in DEGREES:
            raise CaseError(f"must be 1 or 2, not {self.degree!r}", "degree")
        if self.solver not in SOLVERS:
            raise CaseError(f"unknown choice {self.solver!r}; {suggest(str(self.solver), SOLVERS)}", "solver")


def check_supported(case: Case) -> None:
    """Raise a CaseError for a case that the reference would get wrong."""
    if case.domain.symmetry != "planar":
        raise CaseError("the FEniCSx reference solves planar cases only", "domain.symmetry")
    if case.domain.dimension != 2:
        raise CaseError("the FEniCSx reference needs two dimensions, or a strip such as [100, 1]", "domain.cells")
    if not case.domain.cells:
        raise CaseError("is required by the FEniCSx reference, which takes its mesh size from it", "domain.cells")
    for key in keys_beyond_the_paper(case):
        raise CaseError("the FEniCSx reference does not have this", key)
    if case.domain.refine:
        raise CaseError("the FEniCSx reference refines only towards the sides, by domain.grading", "domain.refine")
    for name in case.thin_walls:
        raise CaseError(
            "the FEniCSx reference resolves every double layer, so it needs a positive epsilon and no thin layer",
            f"boundary.{name}.double_layer",
        )
    if case.time.steady:
        raise CaseError("the FEniCSx reference solves transient cases only; give a long end time", "time.end")
    if case.physics.scaled_permittivity == 0:
        _check_quasi_neutral(case)


def _check_quasi_neutral(case: Case) -> None:
    """At eps = 0 a double layer has no width, so a wall that would carry one gives a mesh-dependent answer."""
    ions = {name for name, species in case.species.items() if species.valence}
    if not ions:
        raise CaseError("at 0, with no charged species, nothing determines the potential", "physics.epsilon")
    for name, wall in case.boundary.items():
        held = ions & wall.concentration.keys()
        insulating = wall.potential is None and not held
        contact = wall.potential is not None and not wall.stern_length and held == ions
        if not (insulating or contact):
            raise CaseError(
                "at epsilon = 0 the FEniCSx reference takes walls with ion fluxes only, or with a potential and a "
                "concentration of every ion and no Stern layer; this wall needs a positive epsilon",
                f"boundary.{name}",
            )
