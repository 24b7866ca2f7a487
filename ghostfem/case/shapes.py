"""The shapes of holes and containers, as the user states them."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator, PrivateAttr, model_validator

from ghostfem.arrays import Bools, Floats
from ghostfem.case.image_files import MAX_IMAGE_BYTES, MAX_PAGES, plain_darkness, read_pixels
from ghostfem.case.segmentation import dark_pixels
from ghostfem.case.table import Table, schema_key
from ghostfem.case.values import (
    ONE_AN_AXIS,
    PAIR,
    Value,
    choice,
    is_list,
    number,
    surroundings,
    to_choice,
    to_degrees,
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


class Circle(_Shape):
    """All within `radius` of the center. In one dimension that is an interval."""

    shape: Annotated[str, choice("circle")] = "circle"
    center: Point
    radius: Length

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (len(self.center),) if len(self.center) < 3 else ()


class Ellipse(_Shape):
    """`radii` lie along x and y before the ellipse is turned anticlockwise by `angle` degrees."""

    shape: Annotated[str, choice("ellipse")] = "ellipse"
    center: PlanePoint
    radii: Annotated[tuple[Length, Length], PAIR]
    angle: Annotated[float, PlainValidator(to_degrees)] = 0.0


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
        return (1, 2)


def _locate(given: Any) -> Path:
    if not isinstance(given, str | Path):
        raise CaseError(f"expected a file name, not {given!r:.60}")
    return (surroundings().folder / Path(given).expanduser()).absolute()


def _listed_labels(given: Any) -> Any:
    """A label alone stands for a list of one."""
    labels = tuple(given) if is_list(given) else (given,)
    if not 1 <= len(labels) <= MAX_LABELS:
        raise CaseError(f"give from 1 to {MAX_LABELS:,} labels; for a range of values, use `threshold`")
    return labels


Labels = Annotated[tuple[Annotated[int, whole_number(-(2**31), 2**32)], ...], BeforeValidator(_listed_labels)]


class Image(_Shape):
    """The shape is the dark part of a picture (the light part with `invert`), stretched over `x` and `y`.

    These default to the box. `smoothing` is the width, in pixels, of the blur that rounds the pixels' corners.
    Where the picture leaves it open, the dark pixels are those beyond `threshold` or those with one of the `labels`,
    on the `page` that is given, counting from 1.
    """

    shape: Annotated[str, choice("image")] = "image"
    file: Annotated[Path, PlainValidator(_locate)]
    x: Interval | None = None
    y: Interval | None = None
    invert: bool = False
    smoothing: Annotated[float, number(sign="non-negative")] = 1.0
    threshold: Annotated[float, number()] | None = None
    labels: Labels | None = None
    page: Annotated[int, whole_number(1, MAX_PAGES)] | None = None
    # Held in memory, so that the case outlives its file.
    _content: bytes = PrivateAttr(b"")

    @model_validator(mode="after")
    def _read_file(self) -> Self:
        if self.smoothing > 100:
            raise CaseError("must be at most 100 pixels", "smoothing")
        if self.threshold is not None and self.labels is not None:
            raise CaseError("give threshold or labels, not both")
        self._content = self._content or surroundings().images.get(self.file, b"")
        if not self._content and not self.file.is_file():
            raise CaseError(f"there is no file {self.file}", "file")
        try:
            if not self._content and self.file.stat().st_size > MAX_IMAGE_BYTES:
                raise ValueError(f"it has more than {MAX_IMAGE_BYTES:,} bytes")
            self._content = self._content or self.file.read_bytes()
            self.dark_pixels()
        except CaseError:
            raise
        except Exception as error:  # each image decoder raises its own kind
            raise CaseError(f"cannot read {self.file} as an image: {error}", "file") from error
        return self

    @property
    def content(self) -> bytes:
        return self._content

    def dark_pixels(self) -> Bools:
        """(rows, columns): the shape, before `invert`. The first row is the bottom one."""
        if not self._has_keys and self.file.stem == self.copy_name(plain=True):
            return _plainly_dark(self._content)[::-1]
        return _dark(self._content, self.page, self.threshold, self.labels)[::-1]

    def darkness(self) -> Floats:
        """(rows, columns), from 0 for white or transparent to 1 for black. The first row is the bottom one."""
        if self._has_keys or not self.may_be_read_plainly:
            return self.dark_pixels().astype(float)
        return plain_darkness(self._content)[::-1]

    @property
    def may_be_read_plainly(self) -> bool:
        """Whether the shape is the same when its file has the name of a plain copy."""
        return self._has_keys or np.array_equal(self.dark_pixels()[::-1], _plainly_dark(self._content))

    def copy_name(self, *, plain: bool) -> str:
        """The name, less its suffix, of the file's copy in a result folder.

        Release 1 cut every image at mid-grey, and named its copy shape-*. A `plain` copy has that name and is still
        read in that way, so that a stored result keeps the shape that it was computed for.
        """
        return f"{'shape' if plain else 'image'}-{hashlib.sha256(self._content).hexdigest()[:12]}"

    @property
    def _has_keys(self) -> bool:
        return (self.page, self.threshold, self.labels) != (None, None, None)


# Each variant of a case, and each checkpoint, asks for these again.
@lru_cache(maxsize=4)
def _dark(content: bytes, page: int | None, threshold: float | None, labels: tuple[int, ...] | None) -> Bools:
    return _read_only(dark_pixels(read_pixels(content, page), threshold, labels))


@lru_cache(maxsize=4)
def _plainly_dark(content: bytes) -> Bools:
    return _read_only(plain_darkness(content) > 0.5)


def _read_only(pixels: Bools) -> Bools:
    pixels.setflags(write=False)
    return pixels


Shape = Circle | Ellipse | Rectangle | Polygon | Formula | Image
_KINDS: dict[str, type[Shape]] = {
    kind.__name__.lower(): kind for kind in (Circle, Ellipse, Rectangle, Polygon, Formula, Image)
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
    return _KINDS[kind](**given)


AnyShape = Annotated[Shape, PlainValidator(_build)]
