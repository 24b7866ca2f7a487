"""The shapes of holes and containers, as the user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator, model_validator

from ghostfem.arrays import Bools, Floats
from ghostfem.case import formula, image_masks
from ghostfem.case.attachments import Attached, FileName, reading
from ghostfem.case.image_files import MAX_IMAGE_BYTES, MAX_PAGES, plain_darkness
from ghostfem.case.stack_files import archive_of, first_slice, is_archive, is_array
from ghostfem.case.surface_files import MAX_SURFACE_BYTES, Triangles, read_surface
from ghostfem.case.table import Table, schema_key
from ghostfem.case.tiff_metadata import TiffMetadata, read_metadata
from ghostfem.case.values import (
    COORDINATES,
    ONE_AN_AXIS,
    PAIR,
    Value,
    choice,
    is_list,
    is_quantity,
    number,
    surroundings,
    to_choice,
    to_degrees,
    to_field,
    to_number,
    varying,
    whole_number,
)
from ghostfem.errors import CaseError

MAX_POLYGON_POINTS = 5_000
MAX_LABELS = 10_000


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise CaseError(f"the first value must be less than the second, not [{ends[0]:g}, {ends[1]:g}]")
    return ends


Coordinate = Annotated[float, number("m")]
Length = Annotated[float, number("m", "positive")]
Point = Annotated[tuple[Coordinate, ...], ONE_AN_AXIS]
PlanePoint = Annotated[tuple[Coordinate, Coordinate], PAIR]
Interval = Annotated[PlanePoint, AfterValidator(_rising)]


def _mentions_time(given: Any) -> bool:
    if is_list(given):
        return any(map(_mentions_time, given))
    if not isinstance(given, str) or is_quantity(given):
        return False
    try:
        return "t" in formula.parse(formula.plain_text(given)).names
    except CaseError:  # its own check says what is wrong with it
        return False


def _in_time(sign: str = "") -> PlainValidator:
    """A length that may be a formula of t."""
    return PlainValidator(lambda given: (to_field if _mentions_time(given) else to_number)(given, "m", sign))


MovingCoordinate = Annotated[float | str, _in_time()]
MovingLength = Annotated[float | str, _in_time("positive")]
_MAY_MOVE = {"circle": ("center", "radius"), "ellipse": ("center", "radii"), "formula": ("level_set",)}


def _in_space(given: Any) -> Any:
    if not is_list(given) or len(given) != 3:
        raise CaseError(f"expected three coordinates, as in [0, 0, 1], not {given!r:.60}")
    return tuple(given)


SpacePoint = Annotated[tuple[Coordinate, ...], BeforeValidator(_in_space)]


class _Shape(Table):
    """The field enters the solid if the shape has a `relative_permittivity`, or `epsilon` in a dimensionless case."""

    relative_permittivity: Annotated[float, number(sign="positive")] | None = None
    epsilon: Annotated[float, number(sign="positive")] | None = None

    @property
    def permittivity(self) -> float | None:
        return self.relative_permittivity or self.epsilon

    @property
    def dimensions(self) -> tuple[int, ...]:
        """The dimensions of the cases that the shape fits."""
        return (2,)

    @property
    def lengths(self) -> dict[str, float | str]:
        """Those that may be formulas of t, by their keys below the shape's."""
        return {}


def _by_axis(key: str, values: Sequence[float | str]) -> dict[str, float | str]:
    return {f"{key}.{axis}": value for axis, value in zip(COORDINATES, values, strict=False)}


class Circle(_Shape):
    """All within `radius` of the center. In one dimension that is an interval."""

    shape: Annotated[str, choice("circle")] = "circle"
    center: Annotated[tuple[MovingCoordinate, ...], ONE_AN_AXIS]
    radius: MovingLength

    @property
    def lengths(self) -> dict[str, float | str]:
        return {"radius": self.radius} | _by_axis("center", self.center)

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (len(self.center),) if len(self.center) < 3 else ()


class Sphere(Circle):
    """All within `radius` of the center, in three dimensions."""

    shape: Annotated[str, choice("sphere")] = "sphere"

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (3,) if len(self.center) == 3 else ()


class Cylinder(_Shape):
    """All within `radius` of the line from `start` to `end`, between flat ends."""

    shape: Annotated[str, choice("cylinder")] = "cylinder"
    start: SpacePoint
    end: SpacePoint
    radius: Length

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.start == self.end:
            raise CaseError("must differ from start", "end")
        return self

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (3,)


class Ellipse(_Shape):
    """`radii` lie along x and y before the ellipse is turned anticlockwise by `angle` degrees."""

    shape: Annotated[str, choice("ellipse")] = "ellipse"
    center: Annotated[tuple[MovingCoordinate, MovingCoordinate], PAIR]
    radii: Annotated[tuple[MovingLength, MovingLength], PAIR]
    angle: Annotated[float, PlainValidator(to_degrees)] = 0.0

    @property
    def lengths(self) -> dict[str, float | str]:
        return _by_axis("radii", self.radii) | _by_axis("center", self.center)


class Rectangle(_Shape):
    """In one dimension it has no `y`, and is an interval."""

    shape: Annotated[str, choice("rectangle")] = "rectangle"
    x: Interval
    y: Interval | None = None

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return (self.x,) if self.y is None else (self.x, self.y)

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (len(self.ranges),)


class Box(Rectangle):
    """All within the ranges `x`, `y` and `z`."""

    shape: Annotated[str, choice("box")] = "box"
    y: Interval
    z: Interval

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return self.x, self.y, self.z


class Polygon(_Shape):
    """Corners in order, in either direction."""

    shape: Annotated[str, choice("polygon")] = "polygon"
    points: tuple[PlanePoint, ...]

    @model_validator(mode="after")
    def _encloses_something(self) -> Self:
        if not 3 <= len(set(self.points)) <= MAX_POLYGON_POINTS:
            raise CaseError(f"a polygon needs from 3 to {MAX_POLYGON_POINTS} different points", "points")
        if np.linalg.matrix_rank(np.subtract(self.points, self.points[0])) < 2:
            raise CaseError("the points lie on one line", "points")
        return self


class Formula(_Shape):
    """The shape is where `level_set` is negative. It need not be a distance."""

    shape: Annotated[str, choice("formula")] = "formula"
    level_set: Annotated[Value, varying("m", any_formula=True)]

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (1, 2, 3)


class Surface(_Shape, Attached):
    """The inside of a closed surface in an STL, OBJ or PLY `file`.

    Its coordinates are multiplied by `scale`, which is the length of the file's unit, and then moved by `offset`.
    """

    shape: Annotated[str, choice("surface")] = "surface"
    file: FileName
    scale: Length = 1.0
    offset: SpacePoint | None = None

    @model_validator(mode="after")
    def _read_file(self) -> Self:
        with reading(self.file, "a surface"):
            self._load(self.file, MAX_SURFACE_BYTES)
            self.triangles()
        return self

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (3,)

    def triangles(self) -> Triangles:
        """In the case's coordinates."""
        stated = read_surface(self.content, self.file.suffix.lower())
        return replace(stated, points=self.scale * stated.points + (self.offset or 0.0))


def _listed_labels(given: Any) -> Any:
    """A label alone stands for a list of one."""
    labels = tuple(given) if is_list(given) else (given,)
    if not 1 <= len(labels) <= MAX_LABELS:
        raise CaseError(f"give from 1 to {MAX_LABELS:,} labels; for a range of values, use `threshold`")
    return labels


Labels = Annotated[tuple[Annotated[int, whole_number(-(2**31), 2**32)], ...], BeforeValidator(_listed_labels)]


class Image(_Shape, Attached):
    """The shape is the dark part of a picture (the light part with `invert`), stretched over `x` and `y`.

    In three dimensions it is a stack of slices, which follow each other along `z`. The ranges default to the box, or
    to the `voxel_size` times the counts. `smoothing` is the width, in pixels, of the blur that rounds their corners.

    Where the picture leaves it open, the dark pixels are those beyond `threshold` or those with one of the `labels`,
    on the `page` that is given, counting from 1. `axes` is the order in which a stack is stored. It defaults to what
    a TIFF says of itself, and else to "zyx".
    """

    shape: Annotated[str, choice("image")] = "image"
    file: FileName
    x: Interval | None = None
    y: Interval | None = None
    z: Interval | None = None
    voxel_size: Annotated[tuple[Length, ...], ONE_AN_AXIS] | None = None
    invert: bool = False
    smoothing: Annotated[float, number(sign="non-negative")] = 1.0
    threshold: Annotated[float, number()] | None = None
    labels: Labels | None = None
    page: Annotated[int, whole_number(1, MAX_PAGES)] | None = None
    axes: Annotated[str, choice("zyx", "zxy", "yzx", "yxz", "xzy", "xyz")] | None = None

    @model_validator(mode="after")
    def _read_file(self) -> Self:
        if self.smoothing > 100:
            raise CaseError("must be at most 100 pixels", "smoothing")
        if self.threshold is not None and self.labels is not None:
            raise CaseError("give threshold or labels, not both")
        with reading(self.file, "an image"):
            if not self._content and self.file not in surroundings().files and self.file.is_dir():
                self._content = archive_of(self.file)
            self._load(self.file, MAX_IMAGE_BYTES)
            if 3 not in self.dimensions:  # the domain reads a stack, since it knows what to make of it
                if self.axes:
                    raise CaseError("is only for a whole stack, in three dimensions", "axes")
                self.dark_pixels()
        return self

    @property
    def dimensions(self) -> tuple[int, ...]:
        if self.page or not image_masks.holds_a_stack(self._content):
            return (2,)
        return (3,) if self.z or self.axes or is_archive(self._content) or is_array(self._content) else (2, 3)

    def dark(self, dimension: int) -> Bools:
        """The shape, before `invert`: (rows, columns) or (slices, rows, columns), with all coordinates rising."""
        if dimension == 2:
            return self.dark_pixels()
        with reading(self.file, "a stack of images"):
            as_stored = image_masks.dark_voxels(self._content, self.threshold, self.labels)
        return as_stored.transpose(self._stored_axes)[:, ::-1]

    def dark_slices(self, some: slice) -> Bools:
        """`dark(3)[some]`. The others are not decoded, unless they decide what is dark or z is not stored first."""
        if self._stored_axes[0] or not self._has_keys:
            return self.dark(3)[some]
        with reading(self.file, "a stack of images"):
            dark = image_masks.dark_slices(self._content, some, self.threshold, self.labels)
        return dark.transpose(self._stored_axes)[:, ::-1]

    def pixel_counts(self, dimension: int) -> tuple[int, ...]:
        """The shape of `dark`. A stack is not decoded for it."""
        if dimension == 2:
            return self.dark_pixels().shape
        with reading(self.file, "a stack of images"):
            as_stored = image_masks.stored_shape(self._content)
        return tuple(as_stored[axis] for axis in self._stored_axes)

    @property
    def _stored_axes(self) -> list[int]:
        """Where z, y and x are among the file's axes."""
        order = self.axes or self.metadata.stack_axes
        return [order.index(axis) for axis in "zyx"]

    @property
    def metadata(self) -> TiffMetadata:
        """What the file says of itself. For a folder, that is the size of its first slice's pixels."""
        if is_archive(self._content):
            return TiffMetadata(voxel_size=read_metadata(first_slice(self._content)).voxel_size)
        return read_metadata(self._content)

    def stored_voxel_size(self) -> dict[str, float]:
        """In metres, along those of "x", "y" and "z" for which the file gives it."""
        metadata = self.metadata
        renamed = dict(zip(metadata.stack_axes, self.axes or metadata.stack_axes, strict=True))
        return {renamed[axis.lower()]: size for axis, size in metadata.voxel_size.items()}

    def ranges(self, box: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
        """What it covers of a domain with these ranges."""
        stated = [given or whole for given, whole in zip((self.x, self.y, self.z), box, strict=False)]
        if not self.voxel_size:
            return stated
        if len(self.voxel_size) not in (1, len(box)) or self.x or self.y or self.z:
            raise CaseError("give one size, or one for each axis; and no x, y or z beside it", "voxel_size")
        lengths = np.multiply(self.voxel_size, self.pixel_counts(len(box))[::-1])
        return [(low, low + float(length)) for (low, _), length in zip(box, lengths, strict=True)]

    def dark_pixels(self) -> Bools:
        """(rows, columns): the shape, before `invert`. The first row is the bottom one."""
        if not self._has_keys and self.file.stem == self.copy_name(plain=True):
            return image_masks.plainly_dark(self._content)[::-1]
        with reading(self.file, "an image"):
            return image_masks.dark_page(self._content, self.page, self.threshold, self.labels)[::-1]

    def darkness(self) -> Floats:
        """(rows, columns), from 0 for white or transparent to 1 for black. The first row is the bottom one."""
        if self._has_keys or not self.may_be_read_plainly:
            return self.dark_pixels().astype(float)
        return plain_darkness(self._content)[::-1]

    @property
    def may_be_read_plainly(self) -> bool:
        """Whether the shape is the same when its file has the name of a plain copy."""
        if self._has_keys:
            return True
        try:
            return not is_array(self._content) and np.array_equal(
                self.dark_pixels()[::-1], image_masks.plainly_dark(self._content)
            )
        except ValueError:  # a stack
            return False

    def copy_name(self, *, plain: bool) -> str:
        """The name, less its suffix, of the file's copy in a result folder.

        Release 1 cut every image at mid-grey, and named its copy shape-*. A `plain` copy has that name and is still
        read in that way, so that a stored result keeps the shape that it was computed for.
        """
        return f"{'shape' if plain else 'image'}-{self.digest}"

    @property
    def _has_keys(self) -> bool:
        return (self.page, self.threshold, self.labels) != (None, None, None)


Shape = Circle | Ellipse | Rectangle | Polygon | Formula | Image | Cylinder | Surface
_KINDS: dict[str, type[Shape]] = {
    kind.__name__.lower(): kind
    for kind in (Circle, Ellipse, Rectangle, Polygon, Formula, Image, Sphere, Box, Cylinder, Surface)
}


def _build(given: Any) -> Shape:
    if isinstance(given, Shape):
        return given
    if not isinstance(given, Mapping):
        raise CaseError(f"expected a table with a 'shape' key, not {given!r:.60}")
    named = [value for key, value in given.items() if schema_key(key) == "shape"]
    if not named:
        raise CaseError(f"is required; choose from {', '.join(_KINDS)}", "shape")
    try:
        kind = to_choice(named[0], tuple(_KINDS))
    except CaseError as error:
        raise CaseError(error.reason, "shape") from None
    for key, value in given.items():
        if key != "file" and schema_key(key) not in _MAY_MOVE.get(kind, ()) and _mentions_time(value):
            raise CaseError(
                "cannot depend on 't'. What can move is a circle's or an ellipse's center and radii, and a formula's "
                "level_set, in one or two dimensions",
                str(key),
            )
    return _KINDS[kind](**given)


AnyShape = Annotated[Shape, PlainValidator(_build)]
