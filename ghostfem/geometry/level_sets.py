"""Level sets: functions that are negative inside a shape, and the liquid that the shapes leave."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case import shapes
from ghostfem.case.model import Case
from ghostfem.case.sections import Domain
from ghostfem.case.shapes import Interval
from ghostfem.errors import CaseError

LevelSet = Callable[[Floats, Floats], Floats]


class Region:
    """The liquid of a case. Called with x and y, it is negative in the liquid and positive in the solid."""

    def __init__(self, case: Case) -> None:
        self.domain = case.domain
        self.names = list(case.domain.shapes)
        self._level_sets = [_level_set(case, name) for name in self.names]

    def solid(self, index: int, x: Floats, y: Floats) -> Floats:
        """One shape's level set, with the sign that makes it positive in the solid."""
        values = self._level_sets[index](x, y)
        return values if self.names[index] == "container" else -values

    def __call__(self, x: Floats, y: Floats) -> Floats:
        values = np.full(np.shape(x), -np.inf if self.names else -self.domain.size)
        for index in range(len(self.names)):
            np.maximum(values, self.solid(index, x, y), out=values)
        return values

    def nearest_shape(self, x: Floats, y: Floats) -> Ints:
        """For points on or near a wall, the index in `names` of the shape that the wall belongs to."""
        if len(self.names) < 2:
            return np.zeros(np.shape(x), np.intp)
        step = 1e-7 * self.domain.size
        solids = [partial(self.solid, index) for index in range(len(self.names))]
        return np.argmax([distance(solid, x, y, step) for solid in solids], axis=0)

    def contains(self, points: Floats) -> Bools:
        """Whether each point (p, 2) is in the liquid or on its edge."""
        slack = 1e-9 * self.domain.size
        low, high = np.transpose([self.domain.x, self.domain.y])
        inside = ((points >= low - slack) & (points <= high + slack)).all(axis=1)
        inside[inside] = distance(self, points[inside, 0], points[inside, 1], slack) <= slack
        return inside

    def check_probes(self, probes: tuple[tuple[float, float], ...]) -> None:
        points = np.reshape(probes, (-1, 2))
        for x, y in points[~self.contains(points)]:
            place = "outside the box"
            if self.names and self.domain.x[0] <= x <= self.domain.x[1] and self.domain.y[0] <= y <= self.domain.y[1]:
                name = self.names[self.nearest_shape(np.array([x]), np.array([y]))[0]]
                place = "outside the container" if name == "container" else f"inside the hole '{name}'"
            raise CaseError(f"the probe ({x:g}, {y:g}) lies {place}; move it into the liquid", "output.probes")


def distance(level_set: LevelSet, x: Floats, y: Floats, step: float | Floats) -> Floats:
    """The signed distance to the zero contour, to first order: the value over its gradient's length."""
    here = level_set(x, y)
    # One-sided slopes, since a central one vanishes on the ridge of a distance function.
    slopes = [
        np.maximum(np.abs(level_set(x + dx, y + dy) - here), np.abs(level_set(x - dx, y - dy) - here))
        for dx, dy in ((step, 0), (0, step))
    ]
    with np.errstate(over="ignore"):
        return here * step / np.maximum(np.hypot(*slopes), 1e-300)


def _level_set(case: Case, name: str) -> LevelSet:
    # An edge along the box's side is no wall, unless it is a container's that has conditions.
    box = None if name == "container" and name in case.boundary else case.domain
    match shape := case.domain.shapes[name]:
        case shapes.Circle():
            return partial(_ellipse, shapes.Ellipse(center=shape.center, radii=(shape.radius, shape.radius)))
        case shapes.Ellipse():
            return partial(_ellipse, shape)
        case shapes.Rectangle():
            return partial(_rectangle, *(_run_on(shape.x, shape.y, box) if box else (shape.x, shape.y)))
        case shapes.Polygon():
            return partial(_polygon, np.array(shape.points), box)
        case shapes.Image():
            return _image(shape, case.domain)
        case shapes.Formula():
            field = case.field(f"{Domain.key_of(name)}.level_set")
            # Slopes are taken a hair outside the box, where a formula such as sqrt(x) has no value.
            return lambda x, y: field(np.clip(x, *case.domain.x), np.clip(y, *case.domain.y))


def _ellipse(shape: shapes.Ellipse, x: Floats, y: Floats) -> Floats:
    cos, sin = np.cos(np.radians(shape.angle)), np.sin(np.radians(shape.angle))
    dx, dy = x - shape.center[0], y - shape.center[1]
    a, b = shape.radii
    return min(a, b) * (np.hypot((cos * dx + sin * dy) / a, (cos * dy - sin * dx) / b) - 1)


def _slack(box: Domain) -> float:
    """The round-off in coordinates."""
    return 1e-14 * float(np.abs([box.x, box.y]).max())


def _run_on(across: Interval, up: Interval, box: Domain) -> list[Interval]:
    """A rectangle's extent, with each end that reaches a side of the box carried on past it."""
    return [
        (start - box.size * (start <= low + _slack(box)), end + box.size * (end >= high - _slack(box)))
        for (start, end), (low, high) in ((across, box.x), (up, box.y))
    ]


def _rectangle(across: Interval, up: Interval, x: Floats, y: Floats) -> Floats:
    return np.maximum(np.maximum(across[0] - x, x - across[1]), np.maximum(up[0] - y, y - up[1]))


def _polygon(corners: Floats, box: Domain | None, x: Floats, y: Floats) -> Floats:
    """The signed distance, with the even-odd rule for what is inside. Edges along the sides of `box` are open."""
    nearest, inside = np.full(np.shape(x), 4 * box.size**2 if box else np.inf), np.zeros(np.shape(x), bool)
    sides, slack = np.transpose([box.x, box.y]) if box else np.empty((0, 2)), _slack(box) if box else 0.0
    if box:
        x, y = (np.clip(v, low + 2 * slack, high - 2 * slack) for v, (low, high) in ((x, box.x), (y, box.y)))
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        ex, ey = end - start
        dx, dy = x - start[0], y - start[1]
        inside ^= ((y < start[1]) != (y < end[1])) & ((ex * dy - ey * dx) * ey > 0)
        if (ex or ey) and not (np.maximum(np.abs(start - sides), np.abs(end - sides)) <= slack).any():
            along = np.clip((dx * ex + dy * ey) / (ex**2 + ey**2), 0, 1)
            np.minimum(nearest, (dx - along * ex) ** 2 + (dy - along * ey) ** 2, out=nearest)
    return np.where(inside, -1, 1) * np.sqrt(nearest)


def _image(shape: shapes.Image, domain: Domain) -> LevelSet:
    """The blurred signed distance to the edge of the dark pixels, interpolated between pixel centres."""
    from scipy import ndimage

    inside = (shape.darkness() > 0.5) != shape.invert
    (x0, x1), (y0, y1) = across, up = shape.x or domain.x, shape.y or domain.y
    pixel = ((y1 - y0) / inside.shape[0], (x1 - x0) / inside.shape[1])
    signed = np.where(inside, -domain.size, domain.size)
    if inside.any() and not inside.all():
        # Each transform measures to the centre of a pixel across the edge, half a pixel too far.
        gap = sum(ndimage.distance_transform_edt(part, sampling=pixel) for part in (inside, ~inside))
        signed = ndimage.gaussian_filter(np.sign(signed) * (gap - min(pixel) / 2), shape.smoothing, mode="nearest")
    frame = _run_on(across, up, domain)  # where the picture ends inside the box, so does the shape

    def level_set(x: Floats, y: Floats) -> Floats:
        place = [np.ravel((y - y0) / pixel[0] - 0.5), np.ravel((x - x0) / pixel[1] - 0.5)]
        values = ndimage.map_coordinates(signed, place, order=1, mode="nearest").reshape(np.shape(x))
        return np.maximum(values, _rectangle(frame[0], frame[1], x, y))

    return level_set
