"""A plan says how fine a case's mesh is at each place. It makes meshes, and finer plans."""

from typing import Protocol, Self

from fenicsx_reference.meshing.scales import Targets
from fenicsx_reference.meshing.simplices import Simplices
from fenicsx_reference.meshing.tensor import TensorPlan, fits_a_tensor_grid
from ghostfem.arrays import Floats, Ints
from ghostfem.case.model import Case


class Plan(Protocol):
    @property
    def targets(self) -> Targets: ...

    def mesh(self, coarseness: float) -> Simplices:
        """With cells that are so many times as large as the plan's."""

    def node_count(self) -> float:
        """About how many nodes its own mesh has, outside flat layers."""

    def refined(self, mesh: Simplices, edges: Ints, sizes: Floats) -> Self:
        """With cells no longer than `sizes` at these edges of one of its meshes."""

    def with_thinner_layers(self, mesh: Simplices, exponents: Floats) -> Self:
        """With first cells across which these Boltzmann exponents (samples, n) change little."""

    def shrinkage(self, earlier: Self) -> float:
        """The largest factor by which any cell has shrunk since the plan that this one was refined from."""

    def renewed(self) -> Self:
        """The same plan, in a form that can be refined again."""


def first_plan(case: Case, *, as_given: bool) -> Plan:
    """From the case alone. With `as_given`, the cells are even, and about as many as the case's."""
    if fits_a_tensor_grid(case):
        return TensorPlan.of(case, Targets.of(case), as_given=as_given)
    from fenicsx_reference.meshing.free import FreePlan  # a plain box does without gmsh

    return FreePlan.of(case, Targets.of(case), as_given=as_given)
