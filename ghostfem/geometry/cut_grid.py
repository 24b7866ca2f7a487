"""A grid cut by a level set: node classes, snapping, the wet part of each cut cell, and the walls."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.geometry.grid import Cells, Grid
from ghostfem.geometry.level_sets import Region, distance
from ghostfem.geometry.outlines import LIQUID, ON_WALL, SOLID, Facets, Outline, outline_of
from ghostfem.geometry.roots import crossing_fractions
from ghostfem.geometry.slab import joined_labels
from ghostfem.machine import forget

_ROUND_OFF = 1e-9  # in cell widths: a node this close to a wall is on it
_SLIVER = 1e-3  # the same where walls move. Further snapping would make the volumes jump in time.
_FURTHEST_SNAP = 0.1  # in cell widths
_CAUTION = 10.0  # how much steeper a level set may be at a node than along its edges
_HAIR = 0.01  # of an edge: how far a wall lies from a node that was on it, and has been given a phase
# How far the wall lies from a node that was opened for a neck, by the dimension. The neck then has a cell's section.
_NECK_RADIUS = {2: 0.5, 3: 0.5**0.5}


class CutGrid:
    """The liquid as the grid sees it. In each cut cell the wall is flat between its crossings of the edges.

    Attributes:
        sign: LIQUID, ON_WALL or SOLID at each node, after snapping.
        crossings: For each axis, the fraction of the way from node i to i + stride at which a wall crosses, or NaN.
        dried: The nodes that were taken out of the liquid, to keep an image's pores apart.
        wet, whole: For each cell, whether it holds any liquid, and whether it holds nothing else.
    """

    def __init__(self, grid: Grid, region: Region, *, snap: bool = True, signs_of: "CutGrid | None" = None) -> None:
        """Nodes that have moved with the walls keep the `signs_of` the grid that they came from, despite round-off."""
        self.grid = grid
        self.region = region
        self.sign: np.ndarray = signs_of.sign.copy() if signs_of else np.sign(self.level).astype(np.int8)
        self.crossings = [self._find_crossings(axis) for axis in range(grid.dimension)]
        self.snapped: Bools = signs_of.snapped if signs_of else self._snap(snap and not region.moves)
        self.dried = self._follow_images()
        corner_signs = np.array(grid.at_corners(self.sign))
        self.wet = (corner_signs == LIQUID).any(axis=0)
        self.whole = self.wet & (corner_signs != SOLID).all(axis=0)
        if not grid.ranks.any(self.wet.any()):
            raise CaseError(
                "no grid node lies in the liquid. Check the holes and the container "
                "(a formula is negative inside its shape), or use more cells",
                "domain",
            )

    @cached_property
    def _outline(self) -> tuple[Callable[[], Iterable[Cells]], dict[str, Facets]]:
        grid = self.grid
        is_interior = np.zeros(grid.cell_shape, bool)
        is_interior[(slice(1, -1),) * grid.dimension] = True
        is_interior &= np.all(grid.at_corners(self.liquid), axis=0)
        outline = outline_of(grid.cells(self.wet & ~is_interior), self.sign, self.crossings, self.region)
        return outline.simplices, self._name_facets(outline)

    @property
    def facets(self) -> dict[str, Facets]:
        """The pieces of each boundary, by its name."""
        return self._outline[1]

    @cached_property
    def level(self) -> Floats:
        """The region's level set at each node."""
        return self.region(self.grid.points)

    @property
    def surroundings(self) -> "CutGrid":
        """Itself; or for one rank's slab, the classes of the nodes in a wider one."""
        return self

    def own(self, nodal: np.ndarray) -> np.ndarray:
        """Its own nodes' values, from those of the `surroundings`."""
        return nodal

    def forget(self) -> None:
        """Drop what only the set-up needs."""
        forget(self, "_outline", "level")
        forget(self.grid, "points", "spacing")

    @staticmethod
    def of(case: Case, *, snap: bool = True) -> "CutGrid":
        return CutGrid(Grid.of(case.domain), Region(case), snap=snap)

    def wet_parts(self) -> Iterator[Cells]:
        """The wet parts of the cut cells as simplices, in batches and in the cells' order. See `wet_sizes`."""
        for simplices in self._outline[0]():
            if len(cut := simplices[~self.whole[simplices.where]]):
                yield cut

    @cached_property
    def simplices(self) -> Cells:
        """All of `wet_parts` at once, in one or two dimensions."""
        (simplices,) = self._outline[0]()
        return simplices[~self.whole[simplices.where]]

    @cached_property
    def liquid(self) -> Bools:
        return self.sign == LIQUID

    @cached_property
    def active(self) -> Bools:
        """The nodes that carry unknowns: the corners of wet cells."""
        return self._corners_of(self.wet)

    @cached_property
    def ghost(self) -> Bools:
        """The active nodes that lie on a wall or behind it."""
        return self.active & ~self.liquid

    @cached_property
    def pockets(self) -> Ints:
        """Each active node's connected piece of liquid, from 0; -1 at other nodes."""
        if not self.grid.ranks.any(not self.wet.all()):
            return np.zeros(self.grid.size, np.intp)
        from scipy import ndimage

        # Wet cells that share so much as a corner share its unknown.
        cell_labels = ndimage.label(self.wet, np.ones((3,) * self.grid.dimension))[0]
        labels = np.zeros(self.grid.size, np.int32)
        for corner in self.grid.at_corners(labels):
            np.maximum(corner, cell_labels, out=corner)
        return joined_labels(self.grid.ranks, labels.reshape(self.grid.shape) - 1).ravel()

    def _corners_of(self, cells: Bools) -> Bools:
        nodes = np.zeros(self.grid.size, bool)
        for corner in self.grid.at_corners(nodes):
            corner |= cells
        return nodes

    def _find_crossings(self, axis: int) -> Floats:
        stride = self.grid.strides[axis]
        crossed = (self.sign[:-stride] * self.sign[stride:] < 0) & (self.grid.edge_lengths(axis) > 0)
        fractions = np.full(len(crossed), np.nan)
        nodes = np.flatnonzero(crossed)
        start = self.grid.points[nodes]
        edge = self.grid.points[nodes + stride] - start
        fractions[nodes] = crossing_fractions(self.region, start, edge, self.level[nodes], self.level[nodes + stride])
        return fractions

    def _snap(self, wanted: bool) -> Bools:
        """Move the wall onto liquid nodes closer than h^2 / L, and onto any node within round-off.

        h is the node's own shortest edge, and L the box's longest side. Returns the nodes of the first kind.
        """
        grid = self.grid
        gap = np.full(grid.size, np.inf)
        for axis, stride in enumerate(grid.strides):
            lengths = grid.edge_lengths(axis)
            np.fmin(gap[:-stride], self.crossings[axis] * lengths, out=gap[:-stride])
            np.fmin(gap[stride:], (1 - self.crossings[axis]) * lengths, out=gap[stride:])
        snapped = np.zeros(grid.size, bool)
        if wanted:
            has_solid_corner = np.any(grid.at_corners(self.sign == SOLID), axis=0)
            near = np.flatnonzero((self.sign == LIQUID) & self._corners_of(has_solid_corner))
            if grid.is_vast:  # the level set's slope is dear, and no use where the wall is far along each edge
                near = near[self._may_be_within(near, _CAUTION * grid.spacing[near] / grid.span, gap[near])]
            h = grid.spacing[near]
            nearest = np.minimum(gap[near], -distance(self.region, grid.points[near], 1e-3 * h))
            snapped[near] = nearest < h * np.minimum(h / grid.span, _FURTHEST_SNAP)
        touching = gap < (_SLIVER if self.region.moves else _ROUND_OFF) * grid.spacing
        self.sign[snapped | touching] = ON_WALL
        for crossings, stride in zip(self.crossings, grid.strides, strict=True):
            crossings[self.sign[:-stride] * self.sign[stride:] == 0] = np.nan
        return snapped & ~touching

    def _may_be_within(self, nodes: Ints, shares: Floats, gaps: Floats) -> Bools:
        """Whether a wall may lie within these shares of a cell from some nodes, by the levels at their neighbours."""
        here, change = self.level[nodes], np.zeros(len(nodes))
        for stride, count in zip(self.grid.strides, self.grid.shape[::-1], strict=True):
            index = nodes // stride % count
            for neighbours in (nodes - stride * (index > 0), nodes + stride * (index < count - 1)):
                np.maximum(change, np.abs(self.level[neighbours] - here), out=change)
        return (np.abs(here) <= shares * change) | (gaps <= shares * self.grid.spacing[nodes])

    def _follow_images(self) -> Bools:
        """Change the phase of some nodes, so that the grid joins each image's pores as its voxels do."""
        grid, region, before = self.grid, self.region, self.sign.copy()
        images = region.images()
        if not images:
            return np.zeros(grid.size, bool)
        # Each image is followed as if it were alone, so that the liquid's grid and the field's agree on it.
        levels = [region.solid(k, grid.points) for k in range(len(region.names))] if region.names[1:] else [self.level]
        signs = [np.sign(level).astype(np.int8) for level in levels]
        for sign, level in zip(signs, levels, strict=True):
            sign[(before == ON_WALL) & (level == self.level)] = ON_WALL
        liquid_cells = np.ones(grid.cell_shape, bool)
        for index, image in images.items():
            signs[index] = image.followed(grid, signs[index], levels[index])
            liquid_cells &= image.liquid_cells(grid)
        self.sign = np.max(signs, axis=0)

        # A cell with no solid corner is whole, so the solid cells beside an opened node need such corners.
        opened = (self.sign == LIQUID) & (before != LIQUID)
        beside = np.any(grid.at_corners(opened), axis=0)
        was_dry = ~np.any(grid.at_corners(before == LIQUID), axis=0)
        is_spare = self._corners_of(beside & ~liquid_cells) & ~self._corners_of(beside & liquid_cells & was_dry)
        self.sign[is_spare & (self.sign == ON_WALL)] = SOLID
        self._mend_crossings(before)
        return (before == LIQUID) & (self.sign != LIQUID)

    def _mend_crossings(self, before: np.ndarray) -> None:
        """Put a wall across each edge that a change of signs has given a liquid and a solid end."""
        for axis, (crossings, stride) in enumerate(zip(self.crossings, self.grid.strides, strict=True)):
            is_crossed = (self.sign[:-stride] * self.sign[stride:] < 0) & (self.grid.edge_lengths(axis) > 0)
            crossings[~is_crossed] = np.nan
            start = np.flatnonzero(is_crossed & np.isnan(crossings))
            starts_wet = self.sign[start] == LIQUID
            was = before[np.where(starts_wet, start, start + stride)]
            reach = np.select([was == LIQUID, was == ON_WALL], [1 - _HAIR, _HAIR], _NECK_RADIUS[self.grid.dimension])
            crossings[start] = np.where(starts_wet, reach, 1 - reach)

    def _name_facets(self, outline: Outline) -> dict[str, Facets]:
        facets = outline.facets
        named = {}
        for side, (axis, end) in self.grid.sides.items():
            is_outermost = facets.index[:, axis] == end * (len(self.grid.widths[axis]) - 1)
            is_outermost &= self.grid.reaches(axis, end)
            outermost = facets[is_outermost & ((2 * end - 1) * facets.normals[:, axis] > 0)]
            named[side] = outermost[(outermost.local[:, :, axis] == end).all(axis=1)]
        walls = facets[outline.on_shape]
        if len(self.region.names) == 1:
            return named | {self.region.names[0]: walls}
        middles = walls.place(walls.local).mean(axis=1)
        owners = self.region.nearest_shape(middles, 1e-5 * walls.size.min(axis=1))
        return named | {name: walls[owners == index] for index, name in enumerate(self.region.names)}
