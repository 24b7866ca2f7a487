"""What the choice of a grid found for one case, and hands to a similar one: the next point of a sweep."""

from dataclasses import dataclass, field, fields
from typing import Any

from ghostfem.adaptivity.initial_grid import InitialGrid
from ghostfem.case.model import Case
from ghostfem.physics.problem import Problem

_NOT_STORED = ("case", "initial", "problem")


@dataclass(frozen=True, eq=False)
class Precedent:
    """All that decides anything is plain numbers, so that a resumed sweep repeats an unbroken one.

    Attributes:
        case: With its grid in full.
        anchors: Those of its initial grid, by which its cells follow a shape that moves.
        excess: Its estimated error over what was allowed.
        estimates: The last two that were made on this grid, as shares by the quantity's name.
        indicated: The worst indicator at the last of them.
        shared: How many points have since done without one of their own.
        initial, problem: What need not be made again, if it serves.
    """

    case: Case
    debye_length: float = 0.0
    anchors: list[list[float]] = field(default_factory=list)
    excess: float = 1.0
    estimates: list[dict[str, float]] = field(default_factory=list)
    indicated: float = 0.0
    shared: int = 0
    initial: InitialGrid | None = None
    problem: Problem | None = None

    def is_like(self, case: Case) -> bool:
        """Whether a case has the same grid, shapes and kinds of double layer."""
        ours = self.case
        return (
            ours.domain.nodes == case.domain.nodes and ours.has_shapes_of(case) and ours.thin_walls == case.thin_walls
        )

    def to_dict(self) -> dict[str, Any]:
        """The arguments that build it again, beside the case."""
        return {one.name: getattr(self, one.name) for one in fields(self) if one.name not in _NOT_STORED}
