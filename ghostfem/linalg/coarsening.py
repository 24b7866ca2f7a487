"""Chooses each coarser tensor grid, and the linear interpolation from it.

A point smoother damps error only along a cell's shorter side, so cells are merged only along an axis on
which they are about the shortest. Stretched and graded grids thus grow more even level by level.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ghostfem.arrays import Floats, Ints

_MOST_STRETCH = 1.45


@dataclass(frozen=True, eq=False)
class Axis:
    """Interpolation along one axis. `coarse_kernels` describes the arrays."""

    lines: Floats  # the coarse grid lines
    parent: Ints
    share: Floats
    terms: Ints
    weights: Floats


def coarsen(x: Floats, y: Floats, *, from_end: bool) -> tuple[Axis, Axis]:
    """An odd cell is left over at one end; callers alternate `from_end` so that it is merged next time."""
    return _axis(x, _shortest_pair(y), from_end), _axis(y, _shortest_pair(x), from_end)


def _shortest_pair(lines: Floats) -> float:
    return float((lines[2:] - lines[:-2]).min(initial=np.inf))


def _axis(lines: Floats, other_pair: float, from_end: bool) -> Axis:
    kept = np.ones(len(lines), bool)
    (removable,) = np.nonzero(lines[2:] - lines[:-2] <= _MOST_STRETCH * other_pair)
    for node in removable[:: -1 if from_end else 1] + 1:
        kept[node] = not (kept[node - 1] and kept[node + 1])
    coarse, parent = lines[kept], np.cumsum(kept) - 1
    share = np.ones(len(lines))
    left, right = coarse[parent[~kept]], coarse[parent[~kept] + 1]
    share[~kept] = np.round((right - lines[~kept]) / (right - left), 12)  # exactly 1/2 on a uniform grid
    return Axis(coarse, parent, share, *_product_terms(parent, share))


def _product_terms(parent: Ints, share: Floats) -> tuple[Ints, Floats]:
    shares = np.array([share, 1 - share])
    terms, weights = [], []
    for offset, row_parent, column_parent in product((-1, 0, 1), (0, 1), (0, 1)):
        node = np.arange(max(0, -offset), len(parent) - max(0, offset))
        row, column = parent[node] + row_parent, parent[node + offset] + column_parent
        terms.append(np.stack([row, column - row + 1, node, np.full_like(node, offset + 1)], axis=1))
        weights.append(shares[row_parent, node] * shares[column_parent, node + offset])
    all_terms, all_weights = np.concatenate(terms), np.concatenate(weights)
    (used,) = np.nonzero(all_weights)
    order = used[np.argsort(all_terms[used, 0], kind="stable")]
    return all_terms[order], all_weights[order]
