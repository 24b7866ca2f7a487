"""Carries what lies on a wall to where that wall is a little later, on the same grid in two dimensions.

Each node's part first goes to the nearest node of the new wall. A potential flow along the wall then evens out the
stretch of all parts, and the amounts follow it upwind. That is positive and conservative, but smears a
pattern. Carrying the amounts there and back shows by how much, and half of that is made up for beforehand.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.grid import corners
from ghostfem.geometry.wall import Wall

_MOST_TAKEN = 0.5  # of a node's amount, by the correction
_WEAKEST_LINK = 1e-6  # of the strongest


class Stretch:
    """Between a wall's two places. `areas` are those that each node of the grid stands for, before and after."""

    def __init__(self, walls: tuple[Wall, Wall], areas: tuple[Floats, Floats]) -> None:
        self._there, self._back = _Upwind(walls[1], *areas), _Upwind(walls[0], *areas[::-1])
        self._is_held = areas[0] > 0
        self.values = self._there.values

    def amounts(self, nodal: Floats, sharpening: float) -> Floats:
        """The amounts (count, nodes) on the new wall, from those on the old, with a share of the correction."""
        return self._there.amounts(nodal + sharpening * self._correction(nodal))

    def most_sharpening(self, nodal: Floats) -> float:
        """The share of the correction that leaves these amounts positive."""
        taken = -self._correction(nodal)
        is_limited = taken > _MOST_TAKEN * np.maximum(nodal, 0)
        return float((_MOST_TAKEN * np.maximum(nodal[is_limited], 0) / taken[is_limited]).min(initial=1.0))

    def _correction(self, nodal: Floats) -> Floats:
        return (nodal * self._is_held - self._back.amounts(self._there.amounts(nodal))) / 2


class _Upwind:
    """To the `wall` where it is now."""

    def __init__(self, wall: Wall, before: Floats, after: Floats) -> None:
        self._before, self._nodes = np.flatnonzero(before), np.flatnonzero(after)
        self._old_areas, count, points = before[self._before], len(self._nodes), wall.cut.grid.points
        tree = KDTree(points[self._nodes])
        # A node that stands for no area joins the nearest that does, or amounts would pass along such nodes at once.
        starts, ends, weights = _links(wall)
        starts, ends = tree.query(points[wall.nodes])[1][[starts, ends]]
        laplacian = _matrix(starts, ends, weights, weights, count)
        pieces = connected_components(laplacian, directed=False)[1]

        nearest = tree.query(points[self._before])[1]
        entries = np.ones(len(nearest)), (nearest, np.arange(len(nearest)))
        self._to_nearest = sparse.csr_array(entries, shape=(count, len(nearest)))
        arrived, areas = self._to_nearest @ self._old_areas, after[self._nodes]
        # How much of the old wall each node is to stand for.
        self._shares = areas * (np.bincount(pieces, arrived) / np.bincount(pieces, areas))[pieces]

        pins = np.zeros(count)
        pins[np.unique(pieces, return_index=True)[1]] = weights.max()
        potential = splu((laplacian + sparse.diags_array(pins)).tocsc()).solve(arrived - self._shares)
        flows = weights * (potential[starts] - potential[ends])
        upwind = _matrix(starts, ends, np.maximum(flows, 0), np.maximum(-flows, 0), count)
        self._upwind = splu((upwind + sparse.diags_array(self._shares + 1e-300)).tocsc())

    def amounts(self, nodal: Floats) -> Floats:
        return self._spread(nodal[:, self._before], self._shares, nodal.shape)

    def values(self, nodal: Floats) -> Floats:
        """Values (count, nodes) on the new wall, from those on the old. The stretch does not dilute them."""
        return self._spread(nodal[:, self._before] * self._old_areas, 1.0, nodal.shape)

    def _spread(self, amounts: Floats, factors: Floats | float, shape: tuple[int, ...]) -> Floats:
        carried = np.zeros(shape)
        carried[:, self._nodes] = factors * self._upwind.solve(self._to_nearest @ amounts.T).T
        return carried


def _links(wall: Wall) -> tuple[Ints, Ints, Floats]:
    """The edges of the wall's cells: their ends as places in its nodes, and their weights in the wall's Laplacian."""
    facets = wall.facets
    lows, axes = np.nonzero(corners(2) == 0)
    highs = lows + 2**axes
    weights = (wall.corner_areas[:, lows] + wall.corner_areas[:, highs]) / facets.size[:, axes] ** 2
    weights += _WEAKEST_LINK * weights.max()
    places = np.searchsorted(wall.nodes, facets.nodes)
    return places[:, lows].ravel(), places[:, highs].ravel(), weights.ravel()


def _matrix(starts: Ints, ends: Ints, forwards: Floats, backwards: Floats, count: int) -> sparse.csr_array:
    """From values u to what leaves each node, if each link carries forwards u_start - backwards u_end."""
    places = np.r_[starts, starts, ends, ends], np.r_[starts, ends, starts, ends]
    return sparse.csr_array((np.r_[forwards, -backwards, -forwards, backwards], places), shape=(count, count))
