"""A whole mesh as plain arrays, and the tensor grid that sets its resolution."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ghostfem.arrays import Floats, Ints
from ghostfem.case.domain import Domain, Grading


@dataclass(frozen=True)
class Triangulation:
    """points: (n, 2). cells: (m, 3), or (m, 6) when curved, in basix's order. walls: each one's edges (k, 2)."""

    points: Floats
    cells: Ints
    walls: dict[str, Ints]

    def pieces(self) -> Ints:
        """(m,): the connected piece of liquid that each cell is in, numbered from 0."""
        starts, ends = self.cells[:, :2].ravel(), self.cells[:, 1:3].ravel()
        links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(self.points),) * 2)
        labels = connected_components(links, directed=False)[1]
        return np.unique(labels[self.cells[:, 0]], return_inverse=True)[1]

    def is_outer(self, edges: Ints) -> bool:
        """Whether each of these edges belongs to exactly one cell."""
        key = np.array([len(self.points), 1])
        sides = np.sort(self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)) @ key
        distinct, counts = np.unique(sides, return_counts=True)
        return bool(np.isin(np.sort(edges) @ key, distinct[counts == 1]).all())


def to_box_units(domain: Domain, points: ArrayLike) -> Floats:
    """Coordinates from the box's lower left corner, with its longer side as the unit."""
    return (np.asarray(points, dtype=float) - np.transpose(domain.box)[0]) / domain.size


def in_case_units(domain: Domain, points: Floats) -> Floats:
    return np.transpose(domain.box)[0] + domain.size * points


def from_box_units(domain: Domain, points: Floats) -> Floats:
    # Round-off must not move a node out of the box, or across a jump in a formula on some ranks only.
    low, high = np.transpose(domain.box)
    return np.clip(low + domain.size * np.round(points, 14), low, high)


@dataclass(frozen=True)
class Grid:
    """Grid lines in box units. With them as element edges, the nodes are about as many as the case's."""

    x: Floats
    y: Floats

    @staticmethod
    def of(domain: Domain, degree: int) -> "Grid":
        grading = domain.grading or Grading()
        lines = []
        for (start, end), cells, first_widths in (
            (domain.x, domain.counts[0], (grading.left, grading.right)),
            (domain.box[1], domain.counts[1], (grading.bottom, grading.top)),
        ):
            low, high = (degree * width / (end - start) if width else np.inf for width in first_widths)
            lines.append(_graded_lines(-(-cells // degree), low, high) * (end - start) / domain.size)
        return Grid(*lines)

    @property
    def is_isotropic(self) -> bool:
        widths = np.concatenate([np.diff(self.x), np.diff(self.y)])
        even = all(np.allclose(np.diff(lines), lines[1], rtol=1e-6, atol=0) for lines in (self.x, self.y))
        return even and bool(widths.max() <= 2.001 * widths.min())

    @property
    def element_size(self) -> float:
        """The side of equilateral triangles with one node to a grid cell."""
        cell_area = self.x[-1] * self.y[-1] / ((len(self.x) - 1) * (len(self.y) - 1))
        return float(np.sqrt(2 / np.sqrt(3) * cell_area))

    @property
    def edges_a_turn(self) -> int:
        """The fewest edges round a circle. It grows with the grid, so that small holes converge too."""
        return max(16, max(len(self.x), len(self.y)) // 3)

    def triangulate(self) -> Triangulation:
        """The whole box, with each grid cell cut in two."""
        nodes = np.arange(len(self.x) * len(self.y)).reshape(len(self.y), len(self.x))
        quads = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=-1)
        # Diagonals alternate along the longer axis: parallel ones skew a strip that is only a few cells wide.
        turned = quads[:, 1::2] if len(self.x) >= len(self.y) else quads[1::2]
        turned[...] = np.roll(turned, 1, axis=-1)
        sides = {"left": nodes[:, 0], "right": nodes[:, -1], "bottom": nodes[0], "top": nodes[-1]}
        return Triangulation(
            np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2),
            quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
            {name: np.column_stack([line[:-1], line[1:]]) for name, line in sides.items()},
        )


def _graded_lines(cells: int, low: float, high: float) -> Floats:
    """Lines from 0 to 1, whose spacing grows at one ratio from the first widths `low` and `high`."""
    if min(low, high) * cells >= 1:
        return np.linspace(0, 1, cells + 1)
    steps = np.arange(cells)

    def widths(growth: float) -> Floats:
        return np.exp(np.minimum(np.log(low) + growth * steps, np.log(high) + growth * steps[::-1]).clip(max=0))

    slow, fast = 0.0, 50.0
    for _ in range(80):
        middle = (slow + fast) / 2
        slow, fast = (middle, fast) if widths(middle).sum() < 1 else (slow, middle)
    lines = np.concatenate([[0], np.cumsum(widths(fast))])
    return lines / lines[-1]
