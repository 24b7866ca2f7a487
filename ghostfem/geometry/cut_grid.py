"""A grid cut by a level set: node classes, snapping, the wet polygon of each cut cell, and the walls."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.sections import SIDES
from ghostfem.errors import CaseError
from ghostfem.geometry.grid import CORNERS, Grid, at_corners
from ghostfem.geometry.level_sets import Region, distance

LIQUID, ON_WALL, SOLID = -1, 0, 1
# A square with two opposite corners cut off has the most vertices.
_MOST_VERTICES = 6
FAN = [[0, k, k + 1] for k in range(1, _MOST_VERTICES - 1)]
_ON_WALL = 1e-9  # in cell widths
_SIDE_LINES = dict(zip(SIDES, [(0, 0), (0, 1), (1, 0), (1, 1)], strict=True))  # (axis, which end)


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells, each with points in its own coordinates: local[c, p] in the unit square."""

    grid: Grid
    j: Ints
    i: Ints
    local: Floats

    def __len__(self) -> int:
        return len(self.j)

    def __getitem__(self, chosen: Bools | Ints) -> "Cells":
        return Cells(self.grid, self.j[chosen], self.i[chosen], self.local[chosen])

    @property
    def nodes(self) -> Ints:
        """(c, 4): the corners' flat node numbers."""
        return (self.j[:, None] + CORNERS[:, 1]) * len(self.grid.x) + self.i[:, None] + CORNERS[:, 0]

    @property
    def size(self) -> Floats:
        """(c, 2): width and height."""
        return np.stack([self.grid.widths[self.i], self.grid.heights[self.j]], axis=1)

    def place(self, local: Floats) -> Floats:
        """Where local points (c, p, 2) lie in the box."""
        low, high = (np.stack([self.grid.x[self.i + k], self.grid.y[self.j + k]], axis=1)[:, None] for k in (0, 1))
        return low * (1 - local) + high * local


class CutGrid:
    """The liquid as the grid sees it. In each cut cell the wall is straight between the edge crossings.

    sign: LIQUID, ON_WALL or SOLID at each node, after snapping.
    wet, whole: for each cell, whether it holds any liquid, and whether it holds nothing else.
    crossings: for x-edges and for y-edges, the fraction of the way along at which a wall crosses, or NaN.
    polygons: the wet part of each cut cell, anticlockwise, with the last vertex repeated to fill six.
    segments: for each boundary name, its straight pieces, with the liquid on their left.
    """

    def __init__(self, grid: Grid, region: Region, *, snap: bool = True) -> None:
        self.grid, self.region = grid, region
        self.level = region(*grid.nodes())
        self.sign = np.sign(self.level).astype(np.int8)
        self.crossings = self._find_crossings()
        self.snapped = self._snap(snap)
        corners = np.array(at_corners(self.sign))
        self.wet = (corners == LIQUID).any(axis=0)
        self.whole = self.wet & (corners != SOLID).all(axis=0)
        if not self.wet.any():
            raise CaseError(
                "no grid node lies in the liquid. Check the holes and the container "
                "(a formula is negative inside its shape), or use more cells",
                "domain",
            )
        outline = (corners != LIQUID).any(axis=0)
        outline[[0, -1], :] = outline[:, [0, -1]] = True
        cells, on_wall, counts = self._trace(*np.nonzero(outline & self.wet))
        self.polygons = cells[~self.whole[cells.j, cells.i]]
        self.segments = self._name_segments(cells, on_wall, counts)

    @staticmethod
    def of(case: Case, *, snap: bool = True) -> "CutGrid":
        return CutGrid(Grid.of(case.domain), Region(case), snap=snap)

    @cached_property
    def liquid(self) -> Bools:
        return self.sign == LIQUID

    @cached_property
    def active(self) -> Bools:
        """The nodes that carry unknowns: the corners of wet cells."""
        active = np.zeros(self.grid.shape, bool)
        for corner in at_corners(active):
            corner |= self.wet
        return active

    @cached_property
    def ghost(self) -> Bools:
        return self.active & ~self.liquid

    @cached_property
    def pockets(self) -> Ints:
        """Each active node's connected piece of liquid, from 0; -1 at other nodes."""
        from scipy import ndimage

        # Wet cells that share so much as a corner share its unknown.
        cell_labels = ndimage.label(self.wet, np.ones((3, 3)))[0]
        labels = np.zeros(self.grid.shape, np.intp)
        for corner in at_corners(labels):
            np.maximum(corner, cell_labels, out=corner)
        return labels - 1

    def _find_crossings(self) -> tuple[Floats, Floats]:
        """By bisection, which needs the level set to be neither a distance nor continuous."""
        found = []
        for dx, dy in ((1, 0), (0, 1)):
            start, end = edge_ends(self.sign, dx)
            fractions = np.full(start.shape, np.nan)
            j, i = np.nonzero(start * end < 0)
            if len(j):
                x, y = self.grid.x[i], self.grid.y[j]
                along_x, along_y = self.grid.x[i + dx] - x, self.grid.y[j + dy] - y
                fraction = np.full(len(j), 0.5)
                for halving in range(2, 52):
                    level = self.region(x + fraction * along_x, y + fraction * along_y)
                    fraction += np.sign(level) * start[j, i] * 0.5**halving
                fractions[j, i] = fraction
            found.append(fractions)
        return found[0], found[1]

    def _snap(self, wanted: bool) -> Bools:
        """Move the wall onto liquid nodes closer than h^2 / L, and onto any node within round-off."""
        from scipy import ndimage

        gap = np.full(self.grid.shape, np.inf)
        for dx, lengths in ((1, self.grid.widths), (0, self.grid.heights[:, None])):
            start, end = edge_ends(gap, dx)
            np.fmin(start, self.crossings[1 - dx] * lengths, out=start)
            np.fmin(end, (1 - self.crossings[1 - dx]) * lengths, out=end)
        spacing = self.grid.spacing()
        snapped = np.zeros(self.grid.shape, bool)
        if wanted:
            j, i = np.nonzero((self.sign == LIQUID) & ndimage.maximum_filter(self.sign == SOLID, 3))
            h = spacing[j, i]
            nearest = np.minimum(gap[j, i], -distance(self.region, self.grid.x[i], self.grid.y[j], 1e-3 * h))
            snapped[j, i] = nearest < h * np.minimum(h / self.region.domain.size, 0.1)
        touching = gap < _ON_WALL * spacing
        self.sign[snapped | touching] = ON_WALL
        for dx in (1, 0):
            start, end = edge_ends(self.sign, dx)
            self.crossings[1 - dx][start * end == 0] = np.nan
        return snapped & ~touching

    def _trace(self, j: Ints, i: Ints) -> tuple[Cells, Bools, Ints]:
        """Walk round each cell, keeping wet corners and crossings. Also: which are on a wall, and how many."""
        signs = self.sign[j[:, None] + CORNERS[:, 1], i[:, None] + CORNERS[:, 0]]
        along_x, along_y = self.crossings
        stops = np.repeat(CORNERS, 2, axis=0) * np.ones((len(j), 1, 1))
        stops[:, 1, 0], stops[:, 3, 1] = along_x[j, i], along_y[j, i + 1]
        stops[:, 5, 0], stops[:, 7, 1] = along_x[j + 1, i], along_y[j, i]
        kept, on_wall = ~np.isnan(stops).any(axis=2), np.ones((len(j), 8), bool)
        kept[:, ::2], on_wall[:, ::2] = signs != SOLID, signs == ON_WALL
        counts, rows = kept.sum(axis=1), np.arange(len(j))[:, None]
        slots = np.minimum(np.arange(_MOST_VERTICES), counts[:, None] - 1)
        order = np.argsort(~kept, axis=1, kind="stable")[rows, slots]
        return Cells(self.grid, j, i, stops[rows, order]), on_wall[rows, order], counts

    def _name_segments(self, cells: Cells, on_wall: Bools, counts: Ints) -> dict[str, Cells]:
        cell, start = np.nonzero(np.arange(_MOST_VERTICES) < counts[:, None])
        ends = np.stack([start, (start + 1) % counts[cell]], axis=1)
        edges = Cells(self.grid, cells.j[cell], cells.i[cell], cells.local[cell[:, None], ends])
        named = {}
        for side, (axis, end) in _SIDE_LINES.items():
            outermost = (edges.i, edges.j)[axis] == end * (self.grid.shape[1 - axis] - 2)
            named[side] = edges[outermost & (edges.local[:, :, axis] == end).all(axis=1)]
        walls = edges[on_wall[cell[:, None], ends].all(axis=1)]
        owner = self.region.nearest_shape(*walls.place(walls.local).mean(axis=1).T)
        return named | {name: walls[owner == index] for index, name in enumerate(self.region.names)}


def edge_ends(nodal: np.ndarray, along_x: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of a nodal array at the starts and at the ends of all x-edges, or of all y-edges."""
    return (nodal[:, :-1], nodal[:, 1:]) if along_x else (nodal[:-1], nodal[1:])
