"""Measures shapes along the lines of a grid: where walls cross them, and how far apart opposite walls are."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import LevelSet
from ghostfem.geometry.roots import crossing_fractions

_GRADIENT_STEP = 1e-4  # of the edge that is crossed
# Two walls face each other if the cosine between their normals is below minus this.
_FACING = 0.7
_SQUARE_ON = 1 - 1e-9
_LEAST_FLAT = 0.05  # of all crossings. An image has many short flats, which are no walls of their own.


@dataclass(frozen=True, eq=False)
class Crossings:
    """Where the grid lines along one axis cross a wall, in order along each line.

    Attributes:
        line: A number that tells the lines apart.
        points: (crossings, the domain's dimension).
        normals: The same shape; they point into the solid.
    """

    grid: Grid
    axis: int
    line: Ints
    points: Floats
    normals: Floats

    @staticmethod
    def along(grid: Grid, axis: int, level_set: LevelSet, levels: Floats) -> "Crossings":
        """`levels` is the level set at the nodes."""
        stride, lengths = grid.strides[axis], grid.edge_lengths(axis)
        is_liquid = levels < 0
        nodes = np.flatnonzero((is_liquid[:-stride] != is_liquid[stride:]) & (lengths > 0))
        line = nodes - stride * (nodes // stride % len(grid.lines[axis]))
        order = np.argsort(line, kind="stable")
        nodes, line = nodes[order], line[order]
        start, edge = grid.points[nodes], grid.points[nodes + stride] - grid.points[nodes]
        points = (
            start + crossing_fractions(level_set, start, edge, levels[nodes], levels[nodes + stride])[:, None] * edge
        )
        shifts = _GRADIENT_STEP * lengths[nodes, None] * np.eye(grid.domain.dimension)[:, None]
        gradients = np.transpose([level_set(points + shift) - level_set(points - shift) for shift in shifts])
        return Crossings(grid, axis, line, points, gradients / (np.linalg.norm(gradients, axis=1)[:, None] + 1e-300))

    @property
    def places(self) -> Floats:
        """The coordinates along the axis."""
        return self.points[:, self.grid.axes[self.axis]]

    def flat_walls(self) -> Floats:
        """The places of the walls that lie square across the axis, those that most lines cross first."""
        places = self.places[np.abs(self.normals[:, self.grid.axes[self.axis]]) > _SQUARE_ON]
        rounded = np.round(places / np.ptp(self.grid.lines[self.axis]), 11)
        _, first, counts = np.unique(rounded, return_index=True, return_counts=True)
        is_flat = counts >= (1 if self.grid.dimension == 1 else max(2, _LEAST_FLAT * len(self.line)))
        return places[first[is_flat][np.argsort(-counts[is_flat], kind="stable")]]

    def chords(self) -> tuple[Floats, Floats]:
        """The starts and ends of the stretches of liquid or solid that lie between walls which face each other.

        A side of the box counts as a mirror, so such a stretch reaches beyond it.
        """
        if not len(self.line):
            return np.empty(0), np.empty(0)
        places = self.places
        low, high = self.grid.lines[self.axis][[0, -1]]
        is_on_one_line = np.diff(self.line) == 0
        is_pair = is_on_one_line & ((self.normals[:-1] * self.normals[1:]).sum(axis=1) < -_FACING)
        faces_side = 2 * self.normals[:, self.grid.axes[self.axis]] ** 2 - 1 > _FACING
        firsts = places[np.r_[True, ~is_on_one_line] & faces_side]
        lasts = places[np.r_[~is_on_one_line, True] & faces_side]
        starts = np.r_[places[:-1][is_pair], 2 * low - firsts, lasts]
        ends = np.r_[places[1:][is_pair], firsts, 2 * high - lasts]
        is_real = ends - starts > 1e-9 * (high - low)
        return starts[is_real], ends[is_real]
