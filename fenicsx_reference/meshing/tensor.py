"""Meshes from tensor grids, for one dimension and for boxes whose walls all lie along the axes."""

from dataclasses import dataclass, replace
from itertools import pairwise, permutations

import numpy as np

from fenicsx_reference.meshing.landmarks import jumps_in_liquid, landmarks
from fenicsx_reference.meshing.scales import THINNEST, Targets
from fenicsx_reference.meshing.simplices import LIQUID, Simplices
from fenicsx_reference.meshing.solids import by_precedence, solid_of
from fenicsx_reference.meshing.walls import with_patches, with_walls
from ghostfem.arrays import Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.shapes import Rectangle

_MOST_REFINEMENT = 8  # after one pilot
# Where the data jump, a field may too, and no cells interpolate it. They stop at this share of their first width.
_AT_A_JUMP = 1 / 300


def fits_a_tensor_grid(case: Case) -> bool:
    domain = case.domain
    if domain.dimension == 3 and any(wall.on for wall in case.boundary.values()):
        return False  # a patch's edge may be curved
    is_aligned = all(isinstance(shape, Rectangle) for shape in domain.shapes.values())
    return domain.dimension == 1 or is_aligned


@dataclass(frozen=True, eq=False)
class Axis:
    """Cells are about `widths` wide at `places`, and lines run through the `landmarks`.

    `jumps` has each place where the data jump, with the first plan's width there.
    """

    landmarks: Floats
    places: Floats
    widths: Floats
    jumps: tuple[tuple[float, float], ...] = ()

    def thinnest(self, places: Floats) -> Floats:
        """The width that the next refinement may reach at these places."""
        least = np.interp(places, self.places, self.widths) / _MOST_REFINEMENT
        for place, width in self.jumps:
            least = np.maximum(least, _AT_A_JUMP * width * (np.abs(places - place) < width))
        return least

    def narrowed(self, places: Floats, widths: Floats, growth: float) -> "Axis":
        """With cells no wider than these at these places, and growing no faster than `growth` from there."""
        both = np.unique(np.r_[self.places, places])
        wanted = np.interp(both, self.places, self.widths)
        np.minimum.at(wanted, np.searchsorted(both, places), np.maximum(widths, THINNEST))
        rising = np.minimum.accumulate(wanted - growth * both) + growth * both
        falling = np.minimum.accumulate((wanted + growth * both)[::-1])[::-1] - growth * both
        return replace(self, places=both, widths=np.minimum(rising, falling).clip(min=THINNEST))

    def lines(self, coarseness: float) -> Floats:
        counted = np.r_[0, np.cumsum(np.diff(self.places) * 2 / (self.widths[1:] + self.widths[:-1]))] / coarseness
        found = [self.landmarks]
        for start, end in pairwise(np.interp(self.landmarks, self.places, counted)):
            steps = np.linspace(start, end, max(1, round(end - start)) + 1)[1:-1]
            found.append(np.interp(steps, counted, self.places))
        return np.unique(np.concatenate(found))


@dataclass(frozen=True, eq=False)
class TensorPlan:
    """The widths of the cells along each axis."""

    case: Case
    targets: Targets
    axes: list[Axis]

    @staticmethod
    def of(case: Case, targets: Targets, *, as_given: bool) -> "TensorPlan":
        """With `as_given`, the cells are even, and as many as the case's."""
        domain, axes = case.domain, []
        for index in range(domain.dimension):
            marks, widths = landmarks(case, index)
            given = 0 if domain.is_chosen else domain.counts[index]
            is_idle = given == 1 and len(marks) == 2
            count = (
                given if as_given or is_idle else max(targets.fewest_cells, min(given, 4 * targets.fewest_cells) // 2)
            )
            axis = Axis(marks, marks, np.full(len(marks), np.inf if is_idle else marks[-1] / count))
            if not (as_given or is_idle):
                ladder = np.expm1(np.arange(0, 30, 0.05))[:, None] * widths / targets.growth
                rungs = np.r_[marks + ladder, marks - ladder].ravel()
                rungs = rungs[(rungs > 0) & (rungs < marks[-1])]
                axis = axis.narrowed(np.r_[marks, rungs], np.r_[widths, np.full(len(rungs), np.inf)], targets.growth)
                places = jumps_in_liquid(case, index)
                axis = replace(axis, jumps=tuple(zip(places, np.interp(places, axis.places, axis.widths), strict=True)))
            axes.append(axis)
        return TensorPlan(case, targets, axes)

    def node_count(self) -> float:
        return float(np.prod([len(axis.lines(1)) for axis in self.axes]))

    def refined(self, mesh: Simplices, edges: Ints, sizes: Floats) -> "TensorPlan":
        """With cells no longer than `sizes` along these edges of one of its meshes."""
        ends = mesh.points[edges]
        is_along = ends[:, 0] != ends[:, 1]
        axes = []
        for index, axis in enumerate(self.axes):
            chosen = is_along[:, index] & (is_along.sum(axis=1) == 1)
            places = ends[chosen, :, index].ravel()
            if np.isfinite(axis.widths).all():
                least = axis.thinnest(places)
                axis = axis.narrowed(places, np.maximum(np.repeat(sizes[chosen], 2), least), self.targets.growth)
            axes.append(axis)
        return replace(self, axes=axes)

    def with_thinner_layers(self, mesh: Simplices, exponents: Floats) -> "TensorPlan":
        """A tensor grid's layers are refined with the rest."""
        return self

    def renewed(self) -> "TensorPlan":
        """Its widths can be refined any number of times."""
        return self

    def shrinkage(self, earlier: "TensorPlan") -> float:
        """The largest factor by which any cell has shrunk since an earlier plan."""
        pairs = [pair for pair in zip(self.axes, earlier.axes, strict=True) if np.isfinite(pair[0].widths).all()]
        return max((float((np.interp(a.places, b.places, b.widths) / a.widths).max()) for a, b in pairs), default=1.0)

    def mesh(self, coarseness: float) -> Simplices:
        points, cells = _triangulated([axis.lines(coarseness) for axis in self.axes])
        centres, materials = points[cells].mean(axis=1), np.full(len(cells), LIQUID)
        for number, name in by_precedence(self.case):
            materials[solid_of(self.case, name)(centres)] = number
        return with_patches(with_walls(Simplices(points, cells, materials, is_tensor=True), self.case), self.case)


def _triangulated(lines: list[Floats]) -> tuple[Floats, Ints]:
    """Kuhn's simplices: one for each order in which a path along the axes can cross a cell."""
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    nodes = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    strides = np.array(nodes.strides) // nodes.itemsize
    origins = nodes[(slice(-1),) * len(lines)].ravel()
    paths = np.array([np.r_[0, np.cumsum(strides[list(order)])] for order in permutations(range(len(lines)))])
    return points.reshape(-1, len(lines)), (origins[:, None, None] + paths).reshape(-1, len(lines) + 1)
