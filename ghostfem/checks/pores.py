"""Sums up a tomogram's sealed pores and thin places, which are normal there, and warns of necks that a grid loses."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ghostfem.arrays import Bools, Ints
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.resolution import thin_nodes
from ghostfem.geometry.slab import joined_labels
from ghostfem.geometry.voxels import as_stack
from ghostfem.physics.problem import Problem

_NOTABLY_SEALED = 0.25  # of the liquid
_NOTABLY_CUT_OFF = 0.02  # of the liquid
_NOTABLY_THIN = 0.08  # thin places for each liquid node


@dataclass(frozen=True)
class Pores:
    """What the grid makes of a pore space. A pore is sealed if it meets no reservoir, or else if it is not the largest.

    Attributes:
        sealed_share: The sealed pores' share of the liquid.
        gaps, walls: How many nodes lie in a gap, or in a wall, that is thinner than two cells.
    """

    sealed: int
    sealed_share: float
    gaps: int
    walls: int

    @staticmethod
    def of(problem: Problem) -> "Pores":
        volumes = problem.pockets.volumes
        is_sealed = ~problem.open.any(axis=0)
        is_sealed[volumes.argmax()] &= not is_sealed.all()
        walls, gaps = problem.share("thin nodes", lambda: [_count(problem, nodes) for nodes in thin_nodes(problem.cut)])
        walls += _count(problem, problem.grid.counted(problem.cut.dried))
        return Pores(int(is_sealed.sum()), float(volumes[is_sealed].sum() / volumes.sum()), gaps, walls)

    def __str__(self) -> str:
        sealed = "No pore is sealed"
        if self.sealed:
            count = "1 sealed pore holds" if self.sealed == 1 else f"{self.sealed:,} sealed pores hold"
            sealed = f"{count} {100 * self.sealed_share:.2g}% of the liquid"
        return f"{sealed}; necks are thinner than two cells at {self.gaps:,} nodes, and walls at {self.walls:,}."


def _count(problem: Problem, nodes: Bools) -> int:
    return problem.ranks.sum(int(nodes.sum()))


def pore_warnings(problem: Problem) -> list[str]:
    """One warning at most. A plane image's thin places are named elsewhere, so only its lost necks count here."""
    if not problem.cut.region.images():
        return []
    lost = _lost_necks(problem)
    if not problem.case.domain.is_tomogram:
        return [lost] if lost else []
    pores = Pores.of(problem)
    reservoirs = [conditions for conditions in problem.walls.values() if conditions.reservoirs]
    reached = [problem.pockets.holding(conditions.wall.held_nodes) for conditions in reservoirs]
    if lost:
        matter = lost
    elif len(reservoirs) > 1 and not (np.sum(reached, axis=0) > 1).any():
        matter = "No pore joins the reservoirs, so nothing flows between them. Check `labels`, `invert` and the axis."
    elif pores.gaps + pores.walls > _NOTABLY_THIN * _count(problem, problem.grid.counted(problem.cut.liquid)):
        matter = "Much of the pore space is too fine for the grid. Use more cells."
    elif reservoirs and pores.sealed_share > _NOTABLY_SEALED:
        matter = "Much of the liquid meets no reservoir. Check that `labels` or `invert` pick the solid."
    else:
        return []
    return [f"{matter} {pores}"]


def _lost_necks(problem: Problem) -> str | None:
    """A warning if the grid parts a pore of the image. With a second shape, which may do so by right, there is none."""
    if len(problem.cut.region.names) > 1:
        return None
    overlap = problem.share("pores and pockets", lambda: _Overlap.of(problem.cut))
    passing = [conditions.wall for conditions in problem.walls.values() if not conditions.is_blocking]
    cure = f"Set domain.cells to three cells for each {'voxel' if problem.grid.dimension == 3 else 'pixel'}."
    for one, other in combinations([wall for wall in passing if wall.is_side and not wall.is_part], 2):
        through = np.intersect1d(overlap.on_sides[one.name], overlap.on_sides[other.name])
        joins = problem.pockets.holding(one.held_nodes) & problem.pockets.holding(other.held_nodes)
        if not np.isin(through, overlap.pores[joins[overlap.pockets]]).all():
            return f"The grid loses the necks by which a pore of the image joins '{one.name}' to '{other.name}'. {cure}"
    if overlap.cut_off_share > _NOTABLY_CUT_OFF:
        return f"The grid loses necks of the image, and so cuts off {overlap.cut_off_share:.0%} of the liquid. {cure}"
    return None


@dataclass(frozen=True, eq=False)
class _Overlap:
    """How an image's pores lie in the grid's pockets.

    Attributes:
        pores, pockets, voxels: For each pocket, its pore and the voxels that they share.
        on_sides: The pores that reach each side of the box.
    """

    pores: Ints
    pockets: Ints
    voxels: Ints
    on_sides: dict[str, Ints]

    @staticmethod
    def of(cut: CutGrid) -> "_Overlap":
        from scipy import ndimage

        (image,) = cut.region.images().values()
        grid, ranks = cut.grid, cut.grid.ranks
        is_liquid, lines = image.within(cut.surroundings.grid)
        lines[0] = lines[0][grid.first_plane - cut.surroundings.grid.first_plane :][: grid.shape[0]]
        # A rank's slices run from that which holds its first plane to that which holds the next rank's.
        low, high = np.where([grid.reaches(-1, end) for end in (0, 1)], [-np.inf, np.inf], lines[0][[0, -1]] + 1e-6)
        first, last = np.clip([low, high], 0, len(is_liquid) - 1).astype(int)
        pores = joined_labels(ranks, ndimage.label(is_liquid[first : last + 1])[0] - 1)
        centres = [first + np.arange(len(pores)) + 0.5, *(np.arange(count) + 0.5 for count in pores.shape[1:])]
        in_cells = as_stack(np.where(cut.wet, grid.at_corners(cut.pockets)[0], -1))
        cells = (
            np.clip(np.searchsorted(along, places) - 1, 0, count - 1)
            for along, places, count in zip(lines, centres, in_cells.shape, strict=True)
        )
        pockets = in_cells[np.ix_(*cells)]
        is_shared = (pores >= 0) & (pockets >= 0) & ((low < centres[0]) & (centres[0] <= high))[:, None, None]
        base = grid.whole.size
        pairs, voxels = np.unique(base * pores[is_shared].astype(np.intp) + pockets[is_shared], return_counts=True)
        pairs, places = np.unique(ranks.joined(pairs), return_inverse=True)
        voxels = np.bincount(places, ranks.joined(voxels)).astype(np.intp)
        # A wet cell of a coarse grid may reach over into another pore, so each pocket counts for its chief one alone.
        order = np.argsort(-voxels, kind="stable")
        chief = order[np.unique(pairs[order] % base, return_index=True)[1]]
        pairs, voxels = pairs[chief], voxels[chief]
        on_sides = {
            name: ranks.joined(np.setdiff1d(pores.take(-end, 2 - axis) if grid.reaches(axis, end) else -1, -1))
            for name, (axis, end) in grid.sides.items()
        }
        return _Overlap(pairs // base, pairs % base, voxels, on_sides)

    @property
    def cut_off_share(self) -> float:
        """Of the liquid: what lies outside its pore's largest pocket."""
        largest = np.zeros(self.pores.max(initial=0) + 1, np.intp)
        np.maximum.at(largest, self.pores, self.voxels)
        total = int(self.voxels.sum())
        return (total - int(largest.sum())) / max(total, 1)
