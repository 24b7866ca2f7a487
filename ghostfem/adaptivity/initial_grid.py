"""What a grid must have before any solution is known: lines through flat walls and jumps, cells across each gap and
each thin wall, and cells for the narrow features of the data. What a grid does not see, no solution on it can show.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ghostfem.adaptivity.landmarks import landmarks
from ghostfem.adaptivity.samples import Sample
from ghostfem.arrays import Floats
from ghostfem.case import shapes
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.case.motion import lengths_at
from ghostfem.geometry.chords import Crossings
from ghostfem.geometry.grading import fine_ranges
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.idle import idle_axes
from ghostfem.geometry.level_sets import Region
from ghostfem.geometry.size_function import SizeFunction, count_for, distinct, evening_out, lines_for, widths_along


@dataclass(frozen=True)
class InitialGridOptions:
    """The settings for a grid of fineness 1, which is meant for errors of about 1%.

    Attributes:
        cells_a_box, cells_a_chord: The fewest cells along the box, and across a gap or a solid.
        growth: From one cell to the next.
        jump_width: The cells at a jump in the data, as a share of the distance to the next anchor.
        hair: A jump on a wall that lies within this share of a cell from a corner is taken to lie there.
        data_error: The share of a field's variation that interpolation between nodes may miss.
        samples: The size of the even lattice on which shapes and data are first looked for.
        shape_rounds, data_rounds: How often the lattice closes in on them. A cusp would draw it in for ever.
        most_poses: At so many times, shapes that move are looked at.
        most_anchors: Along an axis. Each costs four cells at least.
        most_nodes: The cells are widened until the grid has no more, by the dimension.
    """

    cells_a_box: int = 16
    cells_a_chord: int = 10
    cells_an_images_chord: int = 4
    growth: float = 0.2
    jump_width: float = 4e-3
    hair: float = 0.1
    data_error: float = 4e-3
    samples: int = 40_000
    most_pixels: int = 2_000_000
    shape_rounds: int = 3
    data_rounds: int = 10
    most_times: int = 6
    most_poses: int = 16
    most_anchors: int = 24
    most_probes: int = 8
    most_nodes: tuple[int, ...] = (10_000, 150_000, 300_000)


OPTIONS = InitialGridOptions()
AxisSizes = list[SizeFunction]  # one for each live axis


def all_of(*parts: AxisSizes) -> AxisSizes:
    return [SizeFunction.joined(along) for along in zip(*parts, strict=True)]


@dataclass(frozen=True, eq=False)
class InitialGrid:
    """For each live axis: the `anchors` that lines must run through, `sizes` at fineness 1, and the user's `hints`."""

    case: Case
    axes: tuple[int, ...]
    anchors: list[Floats]
    sizes: AxisSizes
    hints: AxisSizes

    @staticmethod
    def of(case: Case, times: Floats, earlier: "InitialGrid | None" = None) -> "InitialGrid":
        """`times` are those at which data that depend on t are looked at. An `earlier` one may serve again."""
        domain = case.domain
        if earlier and case.time.steady and earlier._has_places_of(case):
            return replace(earlier, case=case)
        axes = tuple(axis for axis in range(domain.dimension) if axis not in idle_axes(case))
        ends = [np.array(domain.box[axis]) for axis in axes]
        hints = [
            SizeFunction.joined(
                SizeFunction.over(fine.start, fine.end, fine.size) for fine in fine_ranges(domain, axis)
            )
            for axis in axes
        ]
        initial = InitialGrid(
            case, axes, ends, [SizeFunction.like(box).finer(OPTIONS.cells_a_box) for box in ends], hints
        )
        with np.errstate(all="ignore"):
            return initial._with_shapes()._with_motion(times)._with_data(times)._affordable()._with_probes()

    def _has_places_of(self, case: Case) -> bool:
        return case.has_shapes_of(self.case) and _basis(case) == _basis(self.case)

    def anchors_for(self, case: Case) -> list[Floats]:
        """Where the anchors lie in a case that differs in its numbers."""
        return self.anchors if self._has_places_of(case) else InitialGrid.of(case, np.zeros(1)).anchors

    def grid(self, fineness: float = 1.0, *more: AxisSizes) -> Grid:
        """With the cells, and their growth, divided by `fineness`. Further size functions count as they are."""
        sizes = all_of([along.finer(fineness) for along in self.sizes], self.hints, *more)
        growth = OPTIONS.growth / fineness
        lines = (lines_for(along, anchors, growth) for along, anchors in zip(sizes, self.anchors, strict=True))
        return Grid(self.case.domain, tuple(lines), self.axes)

    def counts(self, fineness: float = 1.0, *more: AxisSizes) -> tuple[int, ...]:
        """The numbers of cells of that grid, which may be too large to make."""
        sizes = all_of([along.finer(fineness) for along in self.sizes], self.hints, *more)
        growth = OPTIONS.growth / fineness
        return tuple(count_for(along, anchors, growth) for along, anchors in zip(sizes, self.anchors, strict=True))

    def _anchored(self, places: Sequence[Floats]) -> "InitialGrid":
        anchors = [
            distinct(np.r_[known[1:-1], new][: OPTIONS.most_anchors], known[0], known[-1])
            for known, new in zip(self.anchors, places, strict=True)
        ]
        return replace(self, anchors=anchors)

    def _with_sizes(self, more: AxisSizes) -> "InitialGrid":
        return replace(self, sizes=all_of(self.sizes, more))

    def _lattice(self, marks: Sequence[Floats], *, is_first: bool) -> Grid:
        """The grid with lines through the marks. The first also has many even lines."""
        count = round(OPTIONS.samples ** (1 / len(self.axes))) if is_first else 2
        grid = self._affordable().grid()
        lines = []
        for along, places in zip(grid.lines, marks, strict=True):
            even = np.linspace(along[0], along[-1], count)
            merged = np.unique(np.r_[along, even, np.clip(places, along[0], along[-1])])
            lines.append(merged[np.r_[True, np.diff(merged) > 1e-12 * np.abs(along).max()]])
        return replace(grid, lines=tuple(lines))

    def _landmarks(self, fields: Iterable[Field]) -> list[Floats]:
        domain, fields = self.case.domain, list(fields)
        return [
            np.unique(np.r_[(), *(landmarks(field, domain.coordinates[axis], *domain.box[axis]) for field in fields)])
            for axis in self.axes
        ]

    def _with_shapes(self) -> "InitialGrid":
        """Anchors at corners and flat walls, and cells across each chord."""
        case, domain = self.case, self.case.domain
        if not domain.shapes:
            return self
        corners = self._corners
        inside = np.vstack([_middles(case, name) for name in domain.shapes])[:, self.axes]
        formulas = self._landmarks(field for field in case.fields() if field.key.startswith("domain."))
        marks = [_and_between(np.r_[places]) for places in zip(formulas, corners.T, inside.T, strict=True)]
        pixels = [self._pixel_centres(axis) for axis in self.axes]
        marks = [np.r_[places] for places in zip(marks, pixels, strict=True)]
        # An image has very many gaps, and none below its pixels.
        cells_a_chord = OPTIONS.cells_an_images_chord if len(pixels[0]) else OPTIONS.cells_a_chord
        least = [np.diff(centres).min() if len(centres) > 1 else 0.0 for centres in pixels]

        region = Region(case)
        initial = measured = self._anchored(list(corners.T))
        for round_ in range(1 if len(pixels[0]) else OPTIONS.shape_rounds):
            lattice = measured._lattice(marks, is_first=not round_)
            levels = region(lattice.points)
            crossings = [Crossings.along(lattice, axis, region, levels) for axis in range(lattice.dimension)]
            across = [
                SizeFunction(starts, ends, np.maximum((ends - starts) / cells_a_chord, pixel))
                for (starts, ends), pixel in zip((along.chords() for along in crossings), least, strict=True)
            ]
            measured = initial._anchored([along.flat_walls() for along in crossings])._with_sizes(across)
        return measured._with_sizes(measured.square_corners())

    def _with_motion(self, times: Floats) -> "InitialGrid":
        """Cells across each chord wherever the shapes go. In one dimension the cells go with them."""
        case, initial = self.case, self
        if not case.moving_shapes or len(self.axes) == 1:
            return self
        for t in times[np.unique(np.linspace(0, len(times) - 1, OPTIONS.most_poses).astype(int))]:
            region = Region(case, t=t)
            inside = np.vstack([_middles(case, name, t) for name in case.moving_shapes])
            lattice = self._lattice(list(inside.T), is_first=True)
            levels = region(lattice.points)
            chords = [Crossings.along(lattice, axis, region, levels).chords() for axis in range(lattice.dimension)]
            initial = initial._with_sizes(
                [SizeFunction(*ends, (ends[1] - ends[0]) / OPTIONS.cells_a_chord) for ends in chords]
            )
        return initial

    def _pixel_centres(self, axis: int) -> Floats:
        """Those of all images, along one of the domain's axes. Of a huge image, only some."""
        domain = self.case.domain
        centres = [np.empty(0)]
        for image in (shape for shape in domain.shapes.values() if isinstance(shape, shapes.Image)):
            low, high = image.ranges(domain.box)[axis]
            count = min(
                image.pixel_counts(domain.dimension)[-1 - axis], round(OPTIONS.most_pixels ** (1 / domain.dimension))
            )
            centres.append(low + (np.arange(count) + 0.5) * (high - low) / count)
        return np.unique(np.concatenate(centres))

    @property
    def _corners(self) -> Floats:
        domain = self.case.domain
        parts = [_corners(shape, domain.dimension) for shape in domain.shapes.values()]
        return np.vstack([np.empty((0, domain.dimension)), *parts])[:, self.axes]

    def square_corners(self, fineness: float = 1.0, *more: AxisSizes) -> AxisSizes:
        """A field varies alike in all directions about a corner, so the narrowest cells there serve every axis."""
        corners, sized = self._corners, replace(self, sizes=all_of([one.finer(fineness) for one in self.sizes], *more))
        low, high = np.transpose([anchors[[0, -1]] for anchors in self.anchors])
        corners = corners[((corners > low) & (corners < high)).all(axis=1)]
        sizes = np.array([sized._widths_at(axis, places) for axis, places in enumerate(corners.T)]).min(axis=0)
        return [SizeFunction.at(places, sizes) for places in corners.T]

    def _widths_at(self, axis: int, places: Floats) -> Floats:
        anchors = self.anchors[axis]
        return np.interp(places, *widths_along(self.sizes[axis], anchors[0], anchors[-1], OPTIONS.growth))

    def _with_data(self, times: Floats) -> "InitialGrid":
        """Anchors and small cells at jumps, and cells with which interpolation follows each field."""
        case = self.case
        varying = [
            field for field in case.fields() if any(map(field.mentions, field.coordinates)) or callable(field.value)
        ]
        fields = [field for field in varying if not field.key.startswith("domain.")]
        if not fields:
            return self
        times = times[np.unique(np.linspace(0, len(times) - 1, OPTIONS.most_times).astype(int))]
        samples = [Sample(case, field, t) for field in fields for t in (times if _moves(field) else times[:1])]
        marks = self._landmarks(fields)
        lattice = self._lattice([_and_between(places) for places in marks], is_first=True)
        jumps = [
            [places[sample.jumps_at(lattice, axis, places)] for axis, places in enumerate(marks)] for sample in samples
        ]
        for sample, places in zip(samples, jumps, strict=True):
            if sample.wall in case.domain.shapes:
                places[:] = [self._onto_anchors(axis, along) for axis, along in enumerate(places)]
        initial = self._anchored([np.unique(np.concatenate(along)) for along in zip(*jumps, strict=True)])
        for sample, places in zip(samples, jumps, strict=True):
            initial = initial._with_sizes(initial._cells_at_jumps(places, sample.side))
        followed = initial
        for round_ in range(OPTIONS.data_rounds):
            lattice = followed._lattice(marks, is_first=not round_)
            errors = [[sample.errors(lattice, axis) for sample in samples] for axis in range(lattice.dimension)]
            sizes = [
                SizeFunction.joined(evening_out(lines, of_one, OPTIONS.data_error, most_finer=5) for of_one in along)
                for lines, along in zip(lattice.lines, errors, strict=True)
            ]
            followed = initial._with_sizes(sizes)
            if round_ and max(np.sum(along, axis=1).max() for along in errors) < 2 * OPTIONS.data_error:
                break
        return followed

    def _onto_anchors(self, axis: int, jumps: Floats) -> Floats:
        """A wall's patch is often stated a hair beyond the corner where it ends. That hair needs no cells."""
        anchors = self.anchors[axis]
        nearest = anchors[np.abs(jumps[:, None] - anchors).argmin(axis=1)]
        return np.where(np.abs(jumps - nearest) < OPTIONS.hair * self._widths_at(axis, jumps), nearest, jumps)

    def _cells_at_jumps(self, jumps: Sequence[Floats], side: Mapping[int, float]) -> AxisSizes:
        """A jump on a side, such as the rim of a disc, is a corner of the field, and gets square cells."""
        along = [_at_jumps(*pair) for pair in zip(jumps, self.anchors, strict=True)]
        widths = SizeFunction.joined(along).sizes
        return [
            SizeFunction.at(side[axis], widths) if axis in side else sizes
            for axis, sizes in zip(self.axes, along, strict=True)
        ]

    def _affordable(self) -> "InitialGrid":
        """With the smallest cells widened as far as need be. Many cusps or many pixels could ask for any number."""
        initial = self
        least = min(along.sizes.min() for along in self.sizes)
        while prod(initial.counts()) > OPTIONS.most_nodes[len(self.axes) - 1] and least < self.case.domain.size:
            least *= 1.5
            initial = replace(self, sizes=[replace(along, sizes=along.sizes.clip(min=least)) for along in self.sizes])
        return initial

    def _with_probes(self) -> "InitialGrid":
        """A probe on a node has no error of interpolation, which would change erratically from grid to grid."""
        probes = np.reshape(self.case.output.probes, (-1, self.case.domain.dimension))[: OPTIONS.most_probes]
        anchors = list(self.anchors)
        for index, axis in enumerate(self.axes):
            for place, width in zip(probes[:, axis], self._widths_at(index, probes[:, axis]), strict=True):
                if np.abs(anchors[index] - place).min() > 3 * width:
                    anchors[index] = distinct(np.r_[anchors[index], place], anchors[index][0], anchors[index][-1])
        return replace(self, anchors=anchors)


def _basis(case: Case) -> tuple[object, ...]:
    """All that a steady case's initial grid depends on, beside its shapes."""
    varying = [field for field in case.fields() if any(map(field.mentions, field.coordinates)) or callable(field.value)]
    used = {name: value for name, value in case.parameters.items() if any(field.mentions(name) for field in varying)}
    return case.domain, case.output, used, {field.key: field.value for field in varying}


def _corners(shape: shapes.Shape, dimension: int) -> Floats:
    """(corners, dimension): where a shape's outline turns sharply."""
    if isinstance(shape, shapes.Rectangle):
        return np.stack(np.meshgrid(*shape.ranges), axis=-1).reshape(-1, dimension)
    if isinstance(shape, shapes.Cylinder):  # of the box round it, if it lies along an axis: its rims touch that
        is_across = np.equal(shape.start, shape.end)
        ends = np.sort([shape.start, shape.end], axis=0) + np.outer([-1, 1], shape.radius * is_across)
        return ends if is_across.sum() == 2 else np.empty((0, 3))
    if not isinstance(shape, shapes.Polygon):
        return np.empty((0, dimension))
    points = np.array(shape.points)
    edges = (np.roll(points, -1, axis=0) - points) @ [1, 1j]
    turns = np.abs(np.angle(edges * np.roll(edges, 1).conj()))
    sharpest = np.argsort(-turns, kind="stable")[: OPTIONS.most_anchors // 2]
    return points[sharpest[turns[sharpest] > np.radians(25)]]


def _middles(case: Case, name: str, t: float = 0.0) -> Floats:
    """(points, dimension): a point inside a shape that may be too small for a lattice to hit."""
    shape = case.domain.shapes[name]
    if isinstance(shape, shapes.Polygon):
        return np.mean(shape.points, axis=0, keepdims=True)
    if isinstance(shape, shapes.Cylinder):
        return np.linspace(shape.start, shape.end, 9)
    if isinstance(shape, shapes.Surface):
        points = shape.triangles().points
        return np.quantile(points, np.linspace(0, 1, 17), axis=0)
    return lengths_at(case, name, "center", t).reshape(-1, case.domain.dimension)


def _and_between(places: Floats) -> Floats:
    places = np.unique(places)
    return np.r_[places, (places[:-1] + places[1:]) / 2]


def _moves(field: Field) -> bool:
    return field.depends_on_time and not field.key.endswith(".initial")


def _at_jumps(jumps: Floats, anchors: Floats) -> SizeFunction:
    distances = np.abs(jumps[:, None] - anchors)
    return SizeFunction.at(jumps, OPTIONS.jump_width * np.sort(distances, axis=1)[:, 1])
