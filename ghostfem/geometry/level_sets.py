"""Level sets: functions that are negative inside a shape, and the liquid that the shapes leave.

Points have the shape (..., dimension), and values the shape (...).
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial, reduce

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case import shapes
from ghostfem.case.domain import Domain
from ghostfem.case.fields import describe_point
from ghostfem.case.model import Case
from ghostfem.case.motion import lengths_at
from ghostfem.errors import CaseError
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.images import PlacedImage

LevelSet = Callable[[Floats], Floats]
Ranges = Sequence[tuple[float, float]]


class Region:
    """The liquid of a case. Called with points, it is negative in the liquid and positive in the solid."""

    def __init__(
        self, case: Case, names: Sequence[str] | None = None, offsets: Mapping[str, float] | None = None, t: float = 0.0
    ) -> None:
        """`names` are the shapes that count as solid, if not all. `offsets` move their walls into the liquid.

        Shapes that move are where they are at the time `t`.
        """
        self.offsets = offsets or {}
        self.domain = case.domain
        self.moves = bool(case.moving_shapes)
        self.names = list(case.domain.shapes if names is None else names)
        self._level_sets = [_level_set(case, name, t) for name in self.names]
        self._images = {
            index: PlacedImage.of(self.domain, name)
            for index, name in enumerate(self.names)
            if isinstance(self.domain.shapes[name], shapes.Image)
        }
        self._low, self._high = np.transpose(case.domain.box)
        # How far a point that was meant to be on a wall may miss it, along each axis.
        self._slack = 1e-9 * (self._high - self._low)

    def about(self, slab: Grid, wide: Grid, halo: int) -> "Region":
        """The same within a `wide` slab about one rank's own. Of each stack it smooths only what that needs."""
        near = copy(self)
        near._images = {index: image.about(slab, wide, halo) for index, image in self._images.items()}
        near._level_sets = [
            _image(near._images[index], self.domain) if index in near._images else level_set
            for index, level_set in enumerate(self._level_sets)
        ]
        return near

    def solid(self, index: int, points: Floats) -> Floats:
        """One shape's level set, with the sign that makes it positive in the solid."""
        values = self._stated(index, points)
        if offset := self.offsets.get(self.names[index]):
            towards_the_wall = uphill(partial(self._stated, index), points, offset / 2)
            return np.maximum(values, self._stated(index, points + offset * towards_the_wall))
        return values

    def _stated(self, index: int, points: Floats) -> Floats:
        values = self._level_sets[index](points)
        return values if self.names[index] == "container" else -values

    def mapped(self, to_here: Callable[[Floats], Floats]) -> "Region":
        """The region of the points that a map takes into this one."""
        region = copy(self)
        region._level_sets = [lambda points, one=one: one(to_here(points)) for one in self._level_sets]  # type: ignore[misc]
        return region

    def images(self) -> dict[int, PlacedImage]:
        """The images whose pores a grid must follow, by their index in `names`."""
        return self._images

    def __call__(self, points: Floats) -> Floats:
        values = np.full(points.shape[:-1], -np.inf if self.names else -self.domain.size)
        for index in range(len(self.names)):
            np.maximum(values, self.solid(index, points), out=values)
        return values

    def nearest_shape(self, points: Floats, step: float | Floats) -> Ints:
        """For points on or near a wall, the index in `names` of the shape that the wall belongs to."""
        if len(self.names) < 2:
            return np.zeros(points.shape[:-1], np.intp)
        # A moved level set jumps across the ridges of the stated one, where its slope would mislead.
        distances = [
            distance(partial(self._stated, index), points, step) + self.offsets.get(name, 0.0)
            for index, name in enumerate(self.names)
        ]
        return np.argmax(distances, axis=0)

    def contains(self, points: Floats) -> Bools:
        """Whether each point (p, dimension) is in the liquid or on its edge."""
        inside = self._in_box(points)
        slack = float(self._slack.min())
        inside[inside] = distance(self, points[inside], slack) <= slack
        return inside

    def check_probes(self, probes: Sequence[Sequence[float]] | Floats) -> None:
        """Raise a CaseError for the first probe that is not in the liquid."""
        points = np.reshape(probes, (-1, self.domain.dimension))
        for point in points[~self.contains(points)]:
            place = "outside the box"
            if self._in_box(point):
                name = self.names[self.nearest_shape(point[None], float(self._slack.min()))[0]]
                place = "outside the container" if name == "container" else f"inside the hole '{name}'"
            raise CaseError(f"the probe {describe_point(point)} lies {place}; move it into the liquid", "output.probes")

    def _in_box(self, points: Floats) -> Bools:
        return ((points >= self._low - self._slack) & (points <= self._high + self._slack)).all(axis=-1)


class Dielectric(Region):
    """The solids that the field enters. Where one overlaps a solid that keeps the field out, that one counts."""

    def __init__(self, case: Case) -> None:
        super().__init__(case, case.domain.dielectrics)
        self.with_liquid = Region(case, [name for name in case.domain.shapes if name not in self.names])

    def images(self) -> dict[int, PlacedImage]:
        return {}

    def __call__(self, points: Floats) -> Floats:
        return np.maximum(-super().__call__(points), self.with_liquid(points))


def with_dielectrics(case: Case) -> Region:
    """Where there is a potential."""
    return Dielectric(case).with_liquid


def uphill(level_set: LevelSet, points: Floats, step: float) -> Floats:
    """The unit vector along the gradient, by central differences. It is zero where there is none."""
    shifts = step * np.eye(points.shape[-1])
    gradient = np.stack([level_set(points + shift) - level_set(points - shift) for shift in shifts], axis=-1)
    return gradient / (np.linalg.norm(gradient, axis=-1, keepdims=True) + 1e-300)


def distance(level_set: LevelSet, points: Floats, step: float | Floats) -> Floats:
    """The signed distance to the zero contour, to first order: the value over its gradient's length.

    The gradient is taken over `step`, which is one length, or one for each point.
    """
    here = level_set(points)
    change = np.zeros_like(here)
    for direction in np.eye(points.shape[-1]):
        shift = np.multiply.outer(step, direction)
        # One-sided slopes, since a central one vanishes on the ridge of a distance function.
        forwards = np.abs(level_set(points + shift) - here)
        backwards = np.abs(level_set(points - shift) - here)
        change = np.hypot(change, np.maximum(forwards, backwards))
    with np.errstate(over="ignore"):
        return here * step / np.maximum(change, 1e-300)


def _level_set(case: Case, name: str, t: float) -> LevelSet:
    domain = case.domain
    # An edge along the box's side is no wall, unless it is a container's that has conditions.
    box = None if name == "container" and name in case.used_walls else domain
    match shape := domain.shapes[name]:
        case shapes.Circle():
            return partial(_ball, lengths_at(case, name, "center", t), *lengths_at(case, name, "radius", t))
        case shapes.Ellipse():
            return partial(
                _ellipse, lengths_at(case, name, "center", t), lengths_at(case, name, "radii", t), shape.angle
            )
        case shapes.Rectangle():
            return partial(_box, _run_on(shape.ranges, box) if box else shape.ranges)
        case shapes.Cylinder():
            return _cylinder(shape, box)
        case shapes.Surface():
            from ghostfem.geometry.surfaces import surface_level_set

            return surface_level_set(shape, domain.box, box is not None)
        case shapes.Polygon():
            return partial(_polygon, np.array(shape.points), box)
        case shapes.Image():
            return _image(PlacedImage.of(domain, name), domain)
        case shapes.Formula():
            field = case.field(f"{Domain.key_of(name)}.level_set")
            low, high = np.transpose(domain.box)
            # Slopes are taken a hair outside the box, where a formula such as sqrt(x) has no value.
            return lambda points: field(np.clip(points, low, high), t)


def _ball(center: Floats, radius: float, points: Floats) -> Floats:
    return radius * (np.hypot.reduce(np.abs(points - center) / radius, axis=-1) - 1)


def _ellipse(center: Floats, radii: Floats, angle: float, points: Floats) -> Floats:
    cos = np.cos(np.radians(angle))
    sin = np.sin(np.radians(angle))
    dx, dy = np.moveaxis(points - center, -1, 0)
    along = (cos * dx + sin * dy) / radii[0]
    across = (cos * dy - sin * dx) / radii[1]
    return min(radii) * (np.hypot(along, across) - 1)


def _round_off(domain: Domain) -> Floats:
    """The round-off in the coordinates along each axis."""
    return 1e-14 * np.abs(domain.box).max(axis=1)


def _run_on(ranges: Ranges, domain: Domain) -> Ranges:
    """A rectangle's ranges, with each end that reaches a side of the box carried on past it."""
    return [
        (start - domain.size * (start <= low + slack), end + domain.size * (end >= high - slack))
        for (start, end), (low, high), slack in zip(ranges, domain.box, _round_off(domain), strict=True)
    ]


def _box(ranges: Ranges, points: Floats) -> Floats:
    start, end = np.transpose(ranges)
    values = reduce(np.maximum, np.moveaxis(np.maximum(start - points, points - end), -1, 0))
    # Round-off must not take a whole edge of nodes off a box's wall, and so bevel it.
    return values if len(ranges) < 3 else values * (np.abs(values) > 1e-14 * np.abs(ranges).max())


def _cylinder(shape: shapes.Cylinder, box: Domain | None) -> LevelSet:
    """An end that lies on a side of `box` is open."""
    ends = np.array([shape.start, shape.end])
    length = np.linalg.norm(ends[1] - ends[0])
    direction = (ends[1] - ends[0]) / length
    reach = np.array([0, length])
    axis = np.abs(direction).argmax()
    if box and abs(direction[axis]) > 1 - 1e-12:
        order = np.argsort(ends[:, axis])
        carried_on = _run_on([tuple(pair) for pair in ends[order].T], box)[axis]
        reach = np.sort((np.array(carried_on) - ends[0, axis]) * direction[axis])

    def level_set(points: Floats) -> Floats:
        along = (points - ends[0]) @ direction
        across = np.linalg.norm(points - ends[0] - along[..., None] * direction, axis=-1)
        return np.maximum(across - shape.radius, np.maximum(reach[0] - along, along - reach[1]))

    return level_set


def _polygon(vertices: Floats, box: Domain | None, points: Floats) -> Floats:
    """The signed distance, with the even-odd rule for what is inside. Edges along the sides of `box` are open."""
    nearest_squared = np.full(points.shape[:-1], 4 * box.size**2 if box else np.inf)
    inside = np.zeros(points.shape[:-1], bool)
    sides = np.transpose(box.box) if box else np.empty((0, 2))
    slack = _round_off(box) if box else np.zeros(2)
    if box:
        points = np.clip(points, sides[0] + 2 * slack, sides[1] - 2 * slack)
    x, y = np.moveaxis(points, -1, 0).copy()
    for start, end in zip(vertices, np.roll(vertices, -1, axis=0), strict=True):
        edge_x, edge_y = end - start
        dx, dy = x - start[0], y - start[1]
        is_level = (y < start[1]) != (y < end[1])
        inside ^= is_level & ((edge_x * dy - edge_y * dx) * edge_y > 0)
        is_open = (np.maximum(np.abs(start - sides), np.abs(end - sides)) <= slack).any()
        if (edge_x or edge_y) and not is_open:
            along = np.clip((dx * edge_x + dy * edge_y) / (edge_x**2 + edge_y**2), 0, 1)
            np.minimum(nearest_squared, (dx - along * edge_x) ** 2 + (dy - along * edge_y) ** 2, out=nearest_squared)
    return np.where(inside, -1, 1) * np.sqrt(nearest_squared)


def _image(image: PlacedImage, domain: Domain) -> LevelSet:
    """Where the picture ends inside the box, so does the shape."""
    frame = _run_on(image.shape.ranges(domain.box), domain)
    if all(start < low and high < end for (start, end), (low, high) in zip(frame, domain.box, strict=True)):
        return image.level_set
    return lambda points: np.maximum(image.level_set(points), _box(frame, points))
