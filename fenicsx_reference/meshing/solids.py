"""Whether a point is in a shape. That is all that the meshes need to know of a shape which gmsh does not draw."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fenicsx_reference.meshing.triangulation import in_case_units
from ghostfem.arrays import Bools, Floats
from ghostfem.case import shapes
from ghostfem.case.model import Case

# From points (p, d) in box units.
Test = Callable[[Floats], Bools]
SAMPLED = (shapes.Formula, shapes.Image, shapes.Surface)
_LARGEST_SHIFT = 0.08  # of a smoothed stack's level, which runs from -1 to 1


def by_precedence(case: Case) -> list[tuple[int, str]]:
    """Each shape's material number and name. Where solids overlap, the later one counts."""
    numbered = list(enumerate(case.domain.shapes, 1))[::-1]
    return sorted(numbered, key=lambda entry: entry[1] not in case.domain.dielectrics)


def solid_of(case: Case, name: str) -> Test:
    """True inside a hole, or outside the container."""
    inside = _inside(case, name)
    return lambda points: inside(in_case_units(case.domain, points)) != (name == "container")


def crossings(test: Test, starts: Floats, ends: Floats, halvings: int = 16) -> Floats:
    """How far along each segment the answer changes. It must differ between the two ends."""
    at_start, fractions = test(starts), np.full(len(starts), 0.5)
    for level in range(2, halvings + 2):
        is_before = test(starts + fractions[:, None] * (ends - starts)) == at_start
        fractions += np.where(is_before, 1, -1) * 0.5**level
    return fractions


def _inside(case: Case, name: str) -> Test:
    """This test takes points in the case's units."""
    domain = case.domain
    match shape := domain.shapes[name]:
        case shapes.Circle():
            return lambda points: np.linalg.norm(points - np.array(shape.center), axis=1) < float(shape.radius)
        case shapes.Rectangle():
            return partial(_within, np.array(shape.ranges))
        case shapes.Polygon():
            from matplotlib.path import Path

            return Path(np.array(shape.points)).contains_points
        case shapes.Formula():
            level_set = case.field(f"{domain.key_of(name)}.level_set")
            return lambda points: level_set(np.clip(points, *np.transpose(domain.box))) < 0
        case shapes.Image():
            return _image(shape, case)
        case shapes.Surface():
            return _surface(shape)
    raise TypeError(f"only gmsh draws a {shape.shape}")


def _within(ranges: Floats, points: Floats) -> Bools:
    slack = 1e-15 * np.abs(ranges).max()
    return ((points >= ranges[:, 0] - slack) & (points <= ranges[:, 1] + slack)).all(axis=1)


def pixel_sizes(shape: shapes.Image, case: Case) -> Floats:
    """Along x, y and z, in the case's units."""
    return np.ptp(shape.ranges(case.domain.box), axis=1) / shape.pixel_counts(case.domain.dimension)[::-1]


def _image(shape: shapes.Image, case: Case) -> Test:
    """A picture's shape is where the depth into its dark pixels, blurred by `smoothing`, is positive."""
    from scipy import ndimage

    dark = (shape.dark(case.domain.dimension) != shape.invert).T
    ranges, pixel = np.array(shape.ranges(case.domain.box)), pixel_sizes(shape, case)
    depth = np.where(dark, 1.0, -1.0)
    if dark.ndim == 3:
        depth = _smoothed_voxels(dark, shape.smoothing)
    elif dark.any() and not dark.all():
        to_light, to_dark = (ndimage.distance_transform_edt(part, pixel) for part in (dark, ~dark))
        to_edge = to_light + to_dark - pixel.min() / 2
        depth = ndimage.gaussian_filter(depth * to_edge, shape.smoothing, mode="nearest")

    def inside(points: Floats) -> Bools:
        indices = (points - ranges[:, 0]) / pixel - 0.5
        return _within(ranges, points) & (ndimage.map_coordinates(depth, indices.T, order=1, mode="nearest") > 0)

    return inside


def _smoothed_voxels(dark: Bools, width: float) -> Floats:
    """Positive in a stack's solid. The blur is sharpened again so that grains do not shrink, and keeps their volume."""
    from scipy import ndimage

    signs = np.where(dark, 1.0, -1.0)
    if not width or dark.all() or not dark.any():
        return signs
    blurred = ndimage.gaussian_filter(signs, width)
    # The shape is defined by the means about the voxels' corners, which blur it a little more.
    levels = ndimage.gaussian_filter(blurred - (width**2 + 0.5) * ndimage.laplace(blurred), 0.5, truncate=2)
    return levels - np.quantile(levels, 1 - dark.mean()).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)


def _surface(shape: shapes.Surface) -> Test:
    import pyvista
    from vtkmodules.vtkFiltersModeling import vtkSelectEnclosedPoints

    triangles = shape.triangles()
    size = np.ptp(triangles.points, axis=0).max()
    surface = pyvista.PolyData.from_regular_faces(triangles.points / size, np.asarray(triangles.corners, int))

    def inside(points: Floats) -> Bools:
        selector = vtkSelectEnclosedPoints()
        selector.SetTolerance(1e-9)
        selector.SetSurfaceData(surface)
        selector.SetInputData(pyvista.PolyData(points / size))
        selector.Update()
        return np.array(pyvista.wrap(selector.GetOutput())["SelectedPoints"], bool)

    return inside
