"""Sums up the sealed pores and thin places of a tomogram, which are normal there, and warns only if they matter."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools
from ghostfem.case.shapes import Image
from ghostfem.geometry.resolution import is_tomogram, thin_nodes
from ghostfem.physics.problem import Problem

_NOTABLY_SEALED = 0.25  # of the liquid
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
        walls, gaps = problem.share("thin nodes", lambda: [int(nodes.sum()) for nodes in thin_nodes(problem.cut)])
        return Pores(int(is_sealed.sum()), float(volumes[is_sealed].sum() / volumes.sum()), gaps, walls)

    def __str__(self) -> str:
        sealed = "No pore is sealed"
        if self.sealed:
            count = "1 sealed pore holds" if self.sealed == 1 else f"{self.sealed:,} sealed pores hold"
            sealed = f"{count} {100 * self.sealed_share:.2g}% of the liquid"
        return f"{sealed}; necks are thinner than two cells at {self.gaps:,} nodes, and walls at {self.walls:,}."


def pore_warnings(problem: Problem) -> list[str]:
    """One warning at most."""
    if not is_tomogram(problem.case.domain):
        return []
    pores = Pores.of(problem)
    reservoirs = [conditions for conditions in problem.walls.values() if conditions.reservoirs]
    reached = [problem.pockets.holding(conditions.wall.held_nodes) for conditions in reservoirs]
    is_joined = bool((np.sum(reached, axis=0) > 1).any()) if len(reservoirs) > 1 else None
    in_voxels = _voxels_join(problem, [conditions.wall.name for conditions in reservoirs])
    finer = "Use a cell for each voxel, or more."
    if in_voxels is not None and in_voxels != is_joined:
        fault = "loses the necks that join" if in_voxels else "leaks through the walls that part"
        matter = f"The grid {fault} the reservoirs in the image. {finer}"
    elif is_joined is False:
        matter = "No pore joins the reservoirs, so nothing flows between them. Check `labels`, `invert` and the axis."
    elif pores.gaps + pores.walls > _NOTABLY_THIN * problem.cut.liquid.sum():
        matter = "Much of the pore space is too fine for the grid. Use more cells."
    elif reservoirs and pores.sealed_share > _NOTABLY_SEALED:
        matter = "Much of the liquid meets no reservoir. Check that `labels` or `invert` pick the solid."
    else:
        return []
    return [f"{matter} {pores}"]


def _voxels_join(problem: Problem, walls: list[str]) -> bool | None:
    """Whether liquid voxels join two of these sides face to face; None unless one stack is the whole box."""
    from scipy import ndimage

    domain, sides = problem.case.domain, problem.grid.sides
    (name, shape), *others = domain.shapes.items()
    if others or len(walls) < 2 or not sides.keys() >= set(walls) or not isinstance(shape, Image):
        return None
    if not np.allclose(shape.ranges(domain.box), domain.box, rtol=0, atol=1e-6 * domain.size):
        return None
    is_liquid: Bools = shape.dark(3) == (shape.invert != (name == "container"))
    labels = ndimage.label(is_liquid)[0]
    on_sides = np.concatenate([np.unique(labels.take(-sides[wall][1], 2 - sides[wall][0])) for wall in walls])
    return bool((np.bincount(on_sides)[1:] > 1).any())
