"""How much memory a case needs, known before anything is allocated."""

from collections.abc import Sequence
from math import prod

from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.errors import CaseError
from ghostfem.linalg.direct import factor_bytes
from ghostfem.machine import memory_at_hand
from ghostfem.ranks import ALONE, Ranks

_PROGRAM_BYTES = 2.5e8
_MORE_ON_RANKS = 1.5  # for PETSc's coarsening
_BYTES_A_VOXEL = 24  # while a stack is smoothed


def expected_bytes(case: Case, counts: Sequence[int] | None = None) -> float:
    """The peak for a command-line run, to within about a third. `counts` are the cells, if not the case's own."""
    domain = case.domain
    shape = tuple(cells + 1 for cells in reversed(counts or domain.counts))
    fields = len(case.species) + 1
    pairs = 3 * fields - 2
    # Uneven grids coarsen along one axis at a time.
    levels = 3 if domain.grading or domain.refine or not domain.cells else 1.33
    matrices = levels * (max(9, 3**domain.dimension / 2) * pairs + 3 * fields**2)
    doubles_a_node = 60 + 45 * fields + matrices
    is_direct = case.method.linear_solver == "direct"
    factors = factor_bytes(shape, fields, is_complex=bool(case.impedance)) if is_direct else 0
    if case.impedance:  # complex matrices beside the real ones, and the responses at earlier frequencies
        doubles_a_node += 2 * matrices + 60 * fields
    if case.physics.viscosity:  # its factors in two dimensions, and its multigrid in three
        doubles_a_node += 650 if domain.dimension == 2 else 400
    if domain.dimension == 3 and domain.shapes and _only_diffuses(case) and not is_direct:
        doubles_a_node = 45 + 25 * len(case.species)
    stacks = [one for one in domain.shapes.values() if isinstance(one, Image) and domain.dimension == 3]
    voxels = sum(prod(stack.pixel_counts(3)) for stack in stacks)
    return _PROGRAM_BYTES + _BYTES_A_VOXEL * voxels + 8 * doubles_a_node * prod(shape) + factors


def _only_diffuses(case: Case) -> bool:
    """Whether its steady state takes one symmetric solve, as far as the case tells."""
    reacts = case.reactions or any(wall.reactions or wall.flux or wall.is_electrode for wall in case.boundary.values())
    is_driven = case.physics.has_flow or case.laws or (case.physics.migration and case.ions)
    return case.time.steady and not (reacts or is_driven or case.impedance)


def check_memory(case: Case, ranks: Ranks = ALONE) -> None:
    """On ranks, it is of those that share this machine."""
    here = ranks.on_this_machine()
    shared = (expected_bytes(case) - _PROGRAM_BYTES) * (_MORE_ON_RANKS if ranks.count > 1 else 1)
    needed = here * (_PROGRAM_BYTES + shared / ranks.count)
    if needed > (present := memory_at_hand()):
        other = ', or method.linear_solver = "auto"' if case.method.linear_solver == "direct" else ""
        other = other or ", or ranks on more machines" * (case.domain.dimension == 3)
        raise CaseError(
            f"this grid needs about {needed / 1e9:,.1f} GB of memory, and {present / 1e9:.1f} GB are at hand; "
            f"use fewer cells{other}",
            "domain.cells",
        )
