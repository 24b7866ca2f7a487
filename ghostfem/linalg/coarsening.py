"""Chooses each coarser tensor grid, and the linear interpolation from it.

A point smoother damps error only along a cell's shortest side, so cells are merged only along an axis on which they
are about the shortest. Stretched, graded and refined grids thus grow more even level by level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from ghostfem.arrays import Floats, Ints

_MOST_STRETCH = 1.45

# The columns of `Coupling.terms`. A neighbour is a number from 0 to 3^axes - 1, as in `neighbour_steps`.
COARSE_LINE, COARSE_NEIGHBOUR, FINE_LINE, FINE_NEIGHBOUR = range(4)


@dataclass(frozen=True, eq=False)
class AxisCoarsening:
    """Interpolation along one axis.

    Attributes:
        lines: The coarse grid lines.
        kept: The fine node that each coarse node lies on.
        before, after: Each coarse node's share in the fine node before that one, and in the one after it.
    """

    lines: Floats
    kept: Ints
    before: Floats
    after: Floats


@dataclass(frozen=True, eq=False)
class Coupling:
    """A sparse map between the lines of two grids: each row of `terms` has one weight. Sorted by COARSE_LINE."""

    terms: Ints
    weights: Floats
    fine_lines: int = 1
    coarse_lines: int = 1
    neighbours: int = 1


def coarsen(lines: Sequence[Floats], *, from_end: bool) -> list[AxisCoarsening]:
    """The coarsening of each axis.

    An odd cell is left over at one end; callers alternate `from_end` so that it is merged next time.
    """
    shortest_pairs = [(along[2:] - along[:-2]).min(initial=np.inf) for along in lines]
    return [
        _coarsen_axis(along, _MOST_STRETCH * np.delete(shortest_pairs, axis).min(initial=np.inf), from_end)
        for axis, along in enumerate(lines)
    ]


def _coarsen_axis(lines: Floats, widest: float, from_end: bool) -> AxisCoarsening:
    """Merge pairs of cells that together are no wider than `widest`."""
    keep = np.ones(len(lines), bool)
    removable = 1 + np.flatnonzero(lines[2:] - lines[:-2] <= widest)
    for node in removable[::-1] if from_end else removable:
        keep[node] = not (keep[node - 1] and keep[node + 1])
    removed = np.flatnonzero(~keep)
    to_next = (lines[removed + 1] - lines[removed]) / (lines[removed + 1] - lines[removed - 1])
    before, after = np.zeros((2, len(lines)))
    after[removed - 1] = np.round(to_next, 12)  # exactly 1/2 on a uniform grid
    before[removed + 1] = 1 - after[removed - 1]
    return AxisCoarsening(lines[keep], np.flatnonzero(keep), before[keep], after[keep])


def line_interpolation(axes: Sequence[AxisCoarsening]) -> Coupling:
    """The entries of P across the lines, for the axes after x: each coarse line's share in each fine one."""
    return reduce(_tensor_product, map(_interpolation, axes), _NO_AXIS)


def line_product(axes: Sequence[AxisCoarsening]) -> Coupling:
    """The terms of P' A P across the lines: each adds its weight times a fine band to a coarse one."""
    return reduce(_tensor_product, map(_galerkin_terms, axes), _NO_AXIS)


_NO_AXIS = Coupling(np.zeros((1, 4), np.intp), np.ones(1))


def _share(axis: AxisCoarsening, coarse: Ints, fine: Ints) -> Floats:
    """P[fine, coarse]. It is zero for a coarse node beyond the grid."""
    inside = (coarse >= 0) & (coarse < len(axis.kept))
    coarse = np.where(inside, coarse, 0)
    distance = fine - axis.kept[coarse]
    return inside * ((distance == 0) + (distance == -1) * axis.before[coarse] + (distance == 1) * axis.after[coarse])


def _interpolation(axis: AxisCoarsening) -> Coupling:
    coarse = np.repeat(np.arange(len(axis.kept)), 3)
    fine = axis.kept[coarse] + np.tile([-1, 0, 1], len(axis.kept))
    terms = np.stack([coarse, 0 * coarse, fine, 0 * coarse], axis=1)
    weights = _share(axis, coarse, fine)
    return Coupling(terms[weights != 0], weights[weights != 0], axis.kept[-1] + 1, len(axis.kept))


def _galerkin_terms(axis: AxisCoarsening) -> Coupling:
    rows = _interpolation(axis)
    coarse, fine = rows.terms[:, COARSE_LINE], rows.terms[:, FINE_LINE]
    all_terms, all_weights = [], []
    for coarse_step, fine_step in product((-1, 0, 1), repeat=2):
        all_terms.append(rows.terms + np.array([0, coarse_step + 1, 0, fine_step + 1]))
        all_weights.append(rows.weights * _share(axis, coarse + coarse_step, fine + fine_step))
    terms, weights = np.concatenate(all_terms), np.concatenate(all_weights)
    return Coupling(terms[weights != 0], weights[weights != 0], rows.fine_lines, rows.coarse_lines, 3)


def _tensor_product(fast: Coupling, slow: Coupling) -> Coupling:
    """The coupling over the axes of both, where lines are numbered along those of `fast` first."""
    counts = np.array([fast.coarse_lines, fast.neighbours, fast.fine_lines, fast.neighbours])
    terms = (slow.terms[:, None] * counts + fast.terms).reshape(-1, 4)
    weights = np.outer(slow.weights, fast.weights).ravel()
    order = np.argsort(terms[:, COARSE_LINE], kind="stable")
    return Coupling(
        terms[order],
        weights[order],
        fast.fine_lines * slow.fine_lines,
        fast.coarse_lines * slow.coarse_lines,
        fast.neighbours * slow.neighbours,
    )
