"""The shapes of holes and containers, as the user states them."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, PlainValidator, PrivateAttr, model_validator

from ghostfem.arrays import Floats
from ghostfem.case.table import Table, schema_key
from ghostfem.case.values import ONE_AN_AXIS, PAIR, Value, choice, number, surroundings, to_choice, varying
from ghostfem.errors import CaseError

MAX_PIXELS = 25_000_000
MAX_POLYGON_POINTS = 5_000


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
    angle: Annotated[float, number()] = 0.0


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
    level_set: Annotated[Value, varying("m")]

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (1, 2)


def _locate(given: Any) -> Path:
    if not isinstance(given, str | Path):
        raise CaseError(f"expected a file name, not {given!r:.60}")
    return (surroundings().folder / Path(given).expanduser()).absolute()


class Image(_Shape):
    """The shape is the dark part of a picture (the light part with `invert`), stretched over `x` and `y`.

    These default to the box. `smoothing` is the width, in pixels, of the blur that rounds the pixels' corners.
    """

    shape: Annotated[str, choice("image")] = "image"
    file: Annotated[Path, PlainValidator(_locate)]
    x: Interval | None = None
    y: Interval | None = None
    invert: bool = False
    smoothing: Annotated[float, number(sign="non-negative")] = 1.0
    # Held in memory, so that the case outlives its file.
    _content: bytes = PrivateAttr(b"")

    @model_validator(mode="after")
    def _read_file(self) -> Self:
        if self.smoothing > 100:
            raise CaseError("must be at most 100 pixels", "smoothing")
        self._content = self._content or surroundings().images.get(self.file, b"")
        if not self._content:
            if not self.file.is_file():
                raise CaseError(f"there is no file {self.file}", "file")
            try:
                self._content = self.file.read_bytes()
                self.darkness()
            except Exception as error:  # each image decoder raises its own kind
                raise CaseError(f"cannot read {self.file} as an image: {error}", "file") from error
        return self

    @property
    def content(self) -> bytes:
        return self._content

    def darkness(self) -> Floats:
        """(rows, columns), from 0 for white or transparent to 1 for black. The first row is the bottom one."""
        from PIL import Image as Pillow

        with Pillow.open(BytesIO(self._content)) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise ValueError(f"it has more than {MAX_PIXELS} pixels")
            if picture.mode.startswith("I"):
                return 1 - np.asarray(picture, dtype=float)[::-1] / 65535
            paper = Pillow.new("RGBA", picture.size, "white")
            grey = Pillow.alpha_composite(paper, picture.convert("RGBA")).convert("L")
        return 1 - np.asarray(grey, dtype=float)[::-1] / 255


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
