"""Tensor grids, uniform or graded towards the box's sides."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.sections import Domain, Grading
from ghostfem.errors import CaseError

# A cell's corners, anticlockwise from the lower left, as (x, y) steps from that one.
CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
_STEEPEST_GROWTH = 3.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Node (j, i) is at (x[i], y[j]). Nodal arrays have the shape (len(y), len(x))."""

    x: Floats
    y: Floats

    @staticmethod
    def of(domain: Domain) -> "Grid":
        grading = domain.grading or Grading()
        return Grid(
            _grid_lines(domain.x, domain.cells[0], grading.left, grading.right),
            _grid_lines(domain.y, domain.cells[1], grading.bottom, grading.top),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @cached_property
    def widths(self) -> Floats:
        return _steps(self.x)

    @cached_property
    def heights(self) -> Floats:
        return _steps(self.y)

    def nodes(self) -> tuple[Floats, Floats]:
        x, y = np.meshgrid(self.x, self.y)
        return x, y

    def spacing(self) -> Floats:
        """The shortest edge at each node."""
        across, up = (np.minimum(np.r_[h[0], h], np.r_[h, h[-1]]) for h in (self.widths, self.heights))
        return np.minimum.outer(up, across)


def at_corners(nodal: np.ndarray) -> list[np.ndarray]:
    """Four views of a nodal array, each with one entry a cell, in the order of CORNERS."""
    rows, columns = nodal.shape
    return [nodal[dy : rows - 1 + dy, dx : columns - 1 + dx] for dx, dy in CORNERS]


def _steps(lines: Floats) -> Floats:
    """Uniform steps are made equal to the last bit, so that their cells' matrices are too."""
    steps = np.diff(lines)
    return np.full_like(steps, steps.mean()) if np.ptp(steps) < 1e-15 * np.abs(lines).max() else steps


def _grid_lines(ends: tuple[float, float], cells: int, first: float | None, last: float | None) -> Floats:
    """Widths grow by one constant ratio from each graded end."""
    length = ends[1] - ends[0]
    graded = [width for width in (first, last) if width]
    if not graded:
        return np.linspace(*ends, cells + 1)
    if max(graded) > length / cells * (1 + 1e-9):
        raise CaseError(f"{max(graded):g} is wider than a uniform cell, {length / cells:g}", "domain.grading")
    if min(graded) < 1e-11 * max(map(abs, ends)):
        raise CaseError(f"{min(graded):g} is lost in the round-off of the box's coordinates", "domain.grading")

    def widths(ratio: float) -> Floats:
        with np.errstate(over="ignore"):
            growth = ratio ** np.arange(cells)
            return np.minimum((first or np.inf) * growth, (last or np.inf) * growth[::-1]).clip(max=length)

    low, high = 1.0, _STEEPEST_GROWTH
    if widths(high).sum() < length:
        raise CaseError(
            f"{cells} cells cannot grow smoothly from {min(graded):g} to fill {length:g}; use more cells",
            "domain.grading",
        )
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if widths(middle).sum() < length else (low, middle)
    return np.r_[ends[0], ends[0] + np.cumsum(widths(high)[:-1]), ends[1]]
