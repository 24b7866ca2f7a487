"""The `[domain]` section: the box, its symmetry, its grid and its shapes."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from ghostfem.case.axes import entries, uses_y
from ghostfem.case.shapes import AnyShape, Image, Interval, Length, Shape, Surface
from ghostfem.case.table import NAMED, Names, Table
from ghostfem.case.values import COORDINATES, ONE_AN_AXIS, choice, is_list, number, to_number, whole_number
from ghostfem.errors import CaseError, at_key
from ghostfem.machine import launched_size

# The names of the box's low and high side along each axis.
SIDES_BY_AXIS = (("left", "right"), ("bottom", "top"), ("front", "back"))
MAX_CELLS_A_SIDE = 1_000_000
MAX_REFINEMENTS = 1_000
# These many fit into a case file along each of three axes.
MAX_LISTED_NODES = 40_000
DEFAULT_TOLERANCE = 0.01
MAX_JUDGED = 1_000

CellCount = Annotated[int, whole_number(1, MAX_CELLS_A_SIDE)]


class Grading(Table):
    """The width of the first cell at each side that is named."""

    left: Length | None = None
    right: Length | None = None
    bottom: Length | None = None
    top: Length | None = None
    front: Length | None = None
    back: Length | None = None


def _place_or_range(given: Any) -> float | tuple[float, float]:
    if not is_list(given):
        return to_number(given, "m")
    if len(given) != 2:
        raise CaseError(f"expected one place, or a range such as [0, 1], not {given!r:.60}")
    start, end = sorted(to_number(value, "m") for value in given)
    return start, end


PlaceOrRange = Annotated[float | tuple[float, float], PlainValidator(_place_or_range)]


class Refinement(Table):
    """Cells are about `size` wide at a place or over a range, along each axis that is named."""

    x: PlaceOrRange | None = None
    y: PlaceOrRange | None = None
    z: PlaceOrRange | None = None
    size: Length

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.x is None and self.y is None and self.z is None:
            raise CaseError("say where the small cells go, as in { x = 0.5, size = 0.001 }")
        return self

    def range_along(self, coordinate: str) -> tuple[float, float] | None:
        """Where the small cells start and end along one axis, or None if it is not named."""
        where = getattr(self, coordinate)
        return (where, where) if isinstance(where, float) else where


def _listed(given: Any) -> Any:
    """A single refinement may go without the brackets of a list."""
    if isinstance(given, Mapping | Refinement):
        return [given]
    if is_list(given) and len(given) > MAX_REFINEMENTS:
        raise CaseError(f"give at most {MAX_REFINEMENTS:,} refinements")
    return given


def _lines(given: Any) -> tuple[float, ...]:
    if not is_list(given) or not 2 <= len(given) <= MAX_LISTED_NODES:
        raise CaseError(f"expected from 2 to {MAX_LISTED_NODES:,} coordinates in brackets, as in [0, 0.3, 1]")
    lines = tuple(to_number(value, "m") for value in given)
    for before, after in pairwise(lines):
        if not after - before > 1e-13 * max(abs(before), abs(after)):
            raise CaseError(f"the coordinates must rise, but {after:.15g} follows {before:.15g}")
    return lines


Lines = Annotated[tuple[float, ...], PlainValidator(_lines)]


class Nodes(Table):
    """A grid in full: the coordinates of its lines along each axis."""

    x: Lines
    y: Lines | None = None
    z: Lines | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.z and not self.y:
            raise CaseError("is required beside z", "y")
        return self

    @property
    def lines(self) -> tuple[tuple[float, ...], ...]:
        return tuple(along for along in (self.x, self.y, self.z) if along)


def _ends(lines: Any) -> tuple[float, float]:
    """Of nodes as they were typed. Their own check reports what is wrong with them."""
    try:
        checked = _lines(lines)
    except CaseError:
        return 0.0, 1.0
    return checked[0], checked[-1]


def _result_names(given: Any) -> tuple[str, ...]:
    names = given if is_list(given) else [given]
    if len(names) > MAX_JUDGED or not all(isinstance(name, str) for name in names):
        raise CaseError(f'expected up to {MAX_JUDGED:,} names of results, as in ["circuit_current:left", "probes"]')
    return tuple(name.strip() for name in names)


class Domain(Table):
    """The liquid is the part of the box that is inside the container, if any, and outside every hole.

    The grid has one count in `cells` for each dimension, or is given in full by `nodes`. With neither, it is chosen
    for `tolerance`, which holds for the results in `tolerance_for`. With a `symmetry` other than planar, x is the
    radius. A planar case in 1D may have an `area`.
    """

    omitted_defaults: ClassVar[tuple[str, ...]] = ("symmetry",)

    symmetry: Annotated[str, choice("planar", "axisymmetric", "spherical")] = "planar"
    x: Interval = (0.0, 1.0)
    y: Interval | None = None
    z: Interval | None = None
    area: Annotated[float, number("m^2", "positive")] | None = None
    cells: Annotated[tuple[CellCount, ...], ONE_AN_AXIS] | None = None
    tolerance: Annotated[float, number(sign="positive")] | None = None
    tolerance_for: Annotated[tuple[str, ...], PlainValidator(_result_names)] = ()
    max_nodes: Annotated[int, whole_number(100, 10**9)] | None = None
    grading: Grading | None = None
    refine: Annotated[tuple[Refinement, ...], BeforeValidator(_listed)] = ()
    holes: Annotated[dict[str, AnyShape], NAMED] = Names()
    container: AnyShape | None = None
    nodes: Nodes | None = None

    @classmethod
    def with_defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """Each axis that the case has runs from 0 to 1, or between the ends of its nodes, unless it is given."""
        if "nodes" in keys:
            listed = {axis: lines for axis, lines in entries(keys["nodes"]).items() if is_list(lines) and len(lines)}
            return {axis: _ends(listed[axis]) for axis in COORDINATES if axis in listed} | keys
        if "cells" in keys:
            dimension = len(keys["cells"]) if is_list(keys["cells"]) else 1
        else:
            dimension = 3 if "z" in keys else 2 if uses_y(keys) else 1
        return dict.fromkeys(COORDINATES[:dimension], (0.0, 1.0)) | keys

    @property
    def is_chosen(self) -> bool:
        """Whether the grid is left to the solver."""
        return self.cells is None and self.nodes is None

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of cells along each axis, of a grid that is given."""
        if self.nodes:
            return tuple(len(lines) - 1 for lines in self.nodes.lines)
        if self.cells is None:
            raise CaseError("is required for this, which does not choose a grid by itself", "domain.cells")
        return self.cells

    @property
    def dimension(self) -> int:
        return len(self.counts) if not self.is_chosen else 3 if self.z else 2 if self.y else 1

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the axes in use: x, and perhaps y and z."""
        return COORDINATES[: self.dimension]

    @property
    def box(self) -> tuple[tuple[float, float], ...]:
        """The low and the high end of each axis."""
        return tuple(getattr(self, coordinate) for coordinate in self.coordinates)

    @property
    def sides(self) -> tuple[str, ...]:
        """The names of the box's sides."""
        return tuple(side for pair in SIDES_BY_AXIS[: self.dimension] for side in pair)

    @property
    def has_axis(self) -> bool:
        """Whether the side `left` is the axis or the centre of symmetry, and so no wall."""
        return self.symmetry != "planar" and self.x[0] == 0

    @property
    def shapes(self) -> dict[str, Shape]:
        """The container and the holes, by boundary name."""
        return ({"container": self.container} if self.container else {}) | self.holes

    @property
    def dielectrics(self) -> list[str]:
        """The shapes whose solids the field enters."""
        return [name for name, shape in self.shapes.items() if shape.permittivity]

    @property
    def size(self) -> float:
        """The box's longest side."""
        return max(end - start for start, end in self.box)

    @property
    def extent_left_out(self) -> int:
        """The power of length that integrals lack to be totals: 2 if they are per area, 1 if per length, or 0."""
        turned = {"planar": 0, "axisymmetric": 1, "spherical": 2}[self.symmetry]
        return 0 if self.area else 3 - self.dimension - turned

    @property
    def is_tomogram(self) -> bool:
        """Whether a stack of voxels gives a shape."""
        return self.dimension == 3 and any(isinstance(shape, Image) for shape in self.shapes.values())

    @staticmethod
    def key_of(shape: str) -> str:
        return "domain.container" if shape == "container" else f"domain.holes.{shape}"

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_kind_of_grid()
        self._check_box()
        self._check_area()
        self._check_symmetry()
        self._check_grid()
        for name in self.holes:
            if name.lower() in (*self.sides, "container"):
                raise CaseError("this name belongs to another boundary; rename the hole", f"holes.{name}")
        for name, shape in self.shapes.items():
            if self.dimension not in shape.dimensions:
                raise CaseError(
                    f"this {shape.shape} does not fit a case in {self.dimension}D. {_SHAPES_THAT_FIT[self.dimension]}",
                    self.key_of(name).removeprefix("domain."),
                )
            with at_key(self.key_of(name).removeprefix("domain.")):
                self._check_file(shape)
        return self

    def _check_file(self, shape: Shape) -> None:
        if isinstance(shape, Image):
            shape.pixel_counts(self.dimension)  # refuses a file whose layout is wrong
            if launched_size() in (0, 1):  # several ranks each read and check their own slices
                shape.dark(self.dimension)
            lengths = np.ptp(shape.ranges(self.box), axis=1)
            if shape.voxel_size and not 1e-3 < lengths.max() / self.size < 1e4:
                spans = ", ".join(f"{axis} = [0, {length:.6g}]" for axis, length in zip("xyz", lengths, strict=False))
                raise CaseError(f"the image does not fit the box. To fill it, give the domain {spans}", "voxel_size")
        if isinstance(shape, Surface):
            points = shape.triangles().points
            low, high = np.transpose(self.box)
            is_apart = (points.min(axis=0) >= high).any() or (points.max(axis=0) <= low).any()
            if is_apart or not 1e-4 < np.ptp(points, axis=0).max() / self.size < 1e3:
                ends = [", ".join(f"{value:.3g}" for value in end) for end in (points.min(axis=0), points.max(axis=0))]
                raise CaseError(
                    f"the surface reaches from ({ends[0]}) to ({ends[1]}), which does not fit the box. Set `scale` to "
                    'the length of the file\'s unit, as in "1 um", or move it by `offset`',
                    "scale",
                )

    def _check_kind_of_grid(self) -> None:
        if self.tolerance is not None and not 1e-8 <= self.tolerance <= 0.5:
            raise CaseError(f"must lie between 1e-8 and 0.5, not {self.tolerance:g}", "tolerance")
        if not self.nodes:
            return
        for key in ("cells", "grading", "refine"):
            if getattr(self, key):
                raise CaseError("domain.nodes already gives the grid in full; remove one of the two", key)
        for coordinate, lines, ends in zip(self.coordinates, self.nodes.lines, self.box, strict=True):
            if max(abs(lines[0] - ends[0]), abs(lines[-1] - ends[1])) > 1e-12 * (ends[1] - ends[0]):
                raise CaseError(
                    f"runs from {lines[0]:g} to {lines[-1]:g}, and the box from {ends[0]:g} to {ends[1]:g}; "
                    "remove domain.nodes to have a grid chosen for this box",
                    f"nodes.{coordinate}",
                )

    def _check_box(self) -> None:
        for coordinate in COORDINATES[self.dimension :]:
            if getattr(self, coordinate) is not None:
                raise CaseError(f"{self._one_count_an_axis}; give cells along {coordinate}, or remove it", coordinate)
        for coordinate, (start, end) in zip(self.coordinates, self.box, strict=True):
            length = end - start
            if not 1e-30 < length < 1e30 or length < 1e-9 * max(abs(start), abs(end)):
                raise CaseError(
                    "the box is too small, too large or too far from the origin to compute with", coordinate
                )

    def _check_area(self) -> None:
        if self.area is None:
            return
        if self.dimension > 1 or self.symmetry != "planar":
            raise CaseError("is for a planar case in 1D; in any other, the shapes give each wall its area", "area")
        if not 1e-30 <= self.area <= 1e30:
            raise CaseError(f"must lie between 1e-30 and 1e30, not {self.area:g}", "area")

    def _check_symmetry(self) -> None:
        if self.extent_left_out < 0:
            allowed = "the axis x alone" if self.symmetry == "spherical" else "the axis x, or x and y"
            raise CaseError(f'"{self.symmetry}" has {allowed}, but {self._one_count_an_axis}', "symmetry")
        if self.symmetry != "planar" and self.x[0] < 0:
            raise CaseError("is the radius in a case with symmetry, so it cannot start below 0", "x")

    def _check_grid(self) -> None:
        for side in self.grading.to_dict() if self.grading else ():
            if side not in self.sides:
                raise CaseError(f"there is no such side, since {self._one_count_an_axis}", f"grading.{side}")
        for refinement in self.refine:
            for axis, coordinate in enumerate(COORDINATES):
                where = refinement.range_along(coordinate)
                if where is None:
                    continue
                if axis >= self.dimension:
                    raise CaseError(f"there is no axis {coordinate}, since {self._one_count_an_axis}", "refine")
                low, high = self.box[axis]
                slack = 1e-12 * max(abs(low), abs(high))
                if where[1] < low - slack or where[0] > high + slack:
                    raise CaseError(
                        f"{coordinate} = {where[0]:g} lies outside the box, which runs from {low:g} to {high:g}",
                        "refine",
                    )

    @property
    def _one_count_an_axis(self) -> str:
        if self.is_chosen:
            return f"the case is {self.dimension}D"
        return f"{f'cells = {list(self.cells)}' if self.cells else 'nodes'} makes the case {self.dimension}D"


_SHAPES_THAT_FIT = {
    1: "Use a rectangle with x alone, a circle whose center has one coordinate, or a formula",
    2: "A rectangle needs x and y, a circle's center has two coordinates, and a stack needs its `page`",
    3: "Use a sphere, a box, a cylinder, a formula, a surface, or an image that is a stack of slices",
}
