"""The reference's own choices, which of its schemes solves a case, and the cases that it refuses."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ghostfem.case.consistency import keys_beyond_the_paper
from ghostfem.case.formula import FIELD
from ghostfem.case.model import Case
from ghostfem.case.motion import keys_of_motion
from ghostfem.case.points import sweep_points
from ghostfem.case.shapes import Formula, Image
from ghostfem.errors import CaseError, suggest

DEGREES = (1, 2)
SOLVERS = ("mumps", "iterative")
RESOLUTIONS = (0.1, 100.0)
ALONG_A_STACK = 32  # the most cells across the box on a stack's walls
_CELLS_A_PORE = 3  # the fewest in the liquid's volume over its walls' area


@dataclass(frozen=True)
class Settings:
    degree: int = 1
    mesh: str | Path | None = None
    solver: str = "mumps"
    adapt: bool = True
    resolution: float = 1.0

    def __post_init__(self) -> None:
        if self.degree not in DEGREES:
            raise CaseError(f"must be 1 or 2, not {self.degree!r}", "degree")
        if self.solver not in SOLVERS:
            raise CaseError(f"unknown choice {self.solver!r}; {suggest(str(self.solver), SOLVERS)}", "solver")
        if not RESOLUTIONS[0] <= self.resolution <= RESOLUTIONS[1]:
            raise CaseError("must lie between {:g} and {:g}".format(*RESOLUTIONS), "resolution")


def is_implicit(case: Case, settings: Settings) -> bool:
    """Whether the fully implicit scheme runs. I2 stands in for `positive` where only I2 can do what is asked."""
    if case.scheme_name != "positive":
        return False
    return _refusal_by_implicit(case, settings) is None or _refusal_by_semi_implicit(case, settings) is not None


def check_supported(case: Case, settings: Settings) -> None:
    """Raise a CaseError for a case that the reference would get wrong. This needs neither dolfinx nor a mesh."""
    for one in [point.case for point in sweep_points(case)] if case.sweep else [case]:
        refuse = _refusal_by_implicit if is_implicit(one, settings) else _refusal_by_semi_implicit
        if refusal := _refusal_at_zero_epsilon(one) or refuse(one, settings):
            raise refusal


def _refusal_by_implicit(case: Case, settings: Settings) -> CaseError | None:
    if settings.degree != 1:
        return CaseError("the FEniCSx reference's implicit scheme has linear elements; raise the resolution", "degree")
    if refusal := _refusal_of_narrow_pores(case, settings):
        return refusal
    for key in keys_of_motion(case):
        return CaseError("the FEniCSx reference has no walls that move", key)
    for key, law in case.laws.items():
        if FIELD in law.state and (law.wall or key.endswith(".energy")):
            return CaseError("the FEniCSx reference has field() only within cells, not on a wall or in an energy", key)
    if case.impedance and case.physics.viscosity:
        return CaseError("the FEniCSx reference has no impedance with a flow that is solved for", "impedance")
    has_electrode = any(wall.is_electrode for wall in case.boundary.values())
    for name, wall in case.boundary.items():
        if not has_electrode and case.ions and (case.ions & wall.concentration.keys() or wall.lets_species_flow_out):
            return CaseError(
                "the FEniCSx reference needs a potential on some wall where ions can come and go; give this one 0",
                f"boundary.{name}",
            )
    return None


def _refusal_of_narrow_pores(case: Case, settings: Settings) -> CaseError | None:
    """Where a stack's necks are about one cell wide, the current changes by some percent from one mesh to the next."""
    domain = case.domain
    for name, shape in domain.shapes.items():
        if not isinstance(shape, Image) or domain.dimension < 3 or settings.mesh:
            continue
        is_liquid = ~shape.dark(3).T ^ shape.invert ^ (name == "container")
        voxel = np.ptp(shape.ranges(domain.box), axis=1) / is_liquid.shape
        steps = sum(np.diff(is_liquid, axis=axis).sum() / voxel[axis] for axis in range(3))
        area_by_volume = 2 / 3 * steps / (is_liquid.sum() or 1)  # smoothing takes a third off the steps' area
        cell = max(float(voxel.min()), domain.size / ALONG_A_STACK)
        if (needed := _CELLS_A_PORE * cell * area_by_volume) > settings.resolution:
            return CaseError(
                "this stack's pores are too narrow for the FEniCSx reference's mesh, whose currents would be some "
                f"percent off. Give it --resolution {needed + 0.05:.1f} or more, which takes minutes and gigabytes",
                domain.key_of(name),
            )
    return None


def _refusal_by_semi_implicit(case: Case, settings: Settings) -> CaseError | None:
    domain, remedy = case.domain, '; use method.scheme = "positive"'
    lacking = [*keys_beyond_the_paper(case), *(f"boundary.{name}.double_layer" for name in case.thin_walls)]
    lacking += ["domain.symmetry"] * (domain.symmetry != "planar") + ["domain.cells"] * (domain.dimension != 2)
    lacking += ["time.end"] * case.time.steady + ["domain.refine"] * bool(domain.refine)
    if not settings.mesh:
        lacking += [domain.key_of(name) for name, shape in domain.shapes.items() if isinstance(shape, Formula | Image)]
    for key in lacking:
        hint = ", or give a gmsh file with --mesh" * key.startswith(("domain.holes", "domain.container"))
        return CaseError(f"the FEniCSx reference's semi-implicit schemes do not have this{remedy}{hint}", key)
    if not domain.cells:
        return CaseError(f"is required by the FEniCSx reference's semi-implicit schemes{remedy}", "domain.cells")
    return None


def _refusal_at_zero_epsilon(case: Case) -> CaseError | None:
    """There a double layer has no width, so a wall that would carry one gives a mesh-dependent answer."""
    if case.physics.epsilon != 0 or not case.physics.migration:
        return None
    if not case.ions:
        return CaseError("at 0, with no charged species, nothing determines the potential", "physics.epsilon")
    for name, wall in case.boundary.items():
        held = case.ions & wall.concentration.keys()
        is_insulating = not (wall.is_electrode or wall.surface_charge or held)
        is_contact = wall.is_electrode and not wall.has_stern_layer and held == case.ions
        if not (is_insulating or is_contact or wall.has_no_layer):
            return CaseError(
                "the FEniCSx reference resolves every double layer, and at epsilon = 0 this wall's has no width. It "
                "takes walls with ion fluxes or reactions only, or with a potential and a concentration of every ion "
                "and no Stern layer; this wall needs a positive epsilon",
                f"boundary.{name}",
            )
    return None
