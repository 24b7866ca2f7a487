"""Cuts a wall's facets down to where a condition holds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.geometry.outlines import Facets

_SAMPLES_A_SEGMENT = 33
_HALVINGS = 45
_QUARTERINGS = 4
_SLIVER = 1e-9  # of a facet
# A triangle's four quarters, as barycentric coordinates of their vertices.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])
_VERTICES_AND_MIDDLES = np.vstack([np.eye(3), (np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / 2])

Condition = Callable[[Floats], Bools]  # from points (..., dimension)


def clipped(facets: Facets, holds: Condition) -> Facets:
    """The parts of the facets where the condition holds."""
    if facets.grid.dimension == 1 or not len(facets):
        return facets[holds(facets.place(facets.local))[:, 0]]
    return _segments(facets, holds) if facets.grid.dimension == 2 else _triangles(facets, holds)


def _segments(facets: Facets, holds: Condition) -> Facets:
    """Each run of samples that hold becomes a segment, whose ends are found by bisection."""

    def local_at(some: Facets, shares: Floats) -> Floats:
        return some.local[:, :1] + shares[..., None] * (some.local[:, 1:] - some.local[:, :1])

    shares = np.linspace(0, 1, _SAMPLES_A_SEGMENT)
    is_inside = np.pad(holds(facets.place(local_at(facets, shares[None]))), ((0, 0), (1, 1)))
    facet, sample = np.nonzero(is_inside[:, 1:] != is_inside[:, :-1])
    before, after = shares[np.maximum(sample - 1, 0)], shares[np.minimum(sample, len(shares) - 1)]
    changing = facets[facet]
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        has_changed = holds(changing.place(local_at(changing, middle[:, None])))[:, 0] == is_inside[facet, sample + 1]
        before, after = np.where(has_changed, before, middle), np.where(has_changed, middle, after)
    ends = np.round(after.reshape(-1, 2), 12)
    parts = facets[facet[::2]]
    return replace(parts, local=local_at(parts, ends))[ends[:, 1] - ends[:, 0] > _SLIVER]


def _triangles(facets: Facets, holds: Condition) -> Facets:
    """A triangle that the patch's edge runs through is quartered, again and again."""
    kept = []
    # Just inside the vertices, so that an edge of the patch along a grid line cuts nothing.
    samples = np.vstack([0.999 * _VERTICES_AND_MIDDLES + 0.001 / 3, np.full((1, 3), 1 / 3)])
    for _ in range(_QUARTERINGS):
        is_inside = holds(facets.place(samples @ facets.local))
        kept.append(facets[is_inside.all(axis=1)])
        cut = facets[is_inside.any(axis=1) & ~is_inside.all(axis=1)]
        quarters = (_VERTICES_AND_MIDDLES @ cut.local)[:, _QUARTERS].reshape(-1, 3, 3)
        facets = replace(cut[np.repeat(np.arange(len(cut)), 4)], local=quarters)
    kept.append(facets[holds(facets.place(samples[-1:] @ facets.local))[:, 0]])
    return Facets.join(kept)
