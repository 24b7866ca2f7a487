"""The view into a solution in three dimensions: its walls, and its three slices in their places."""

from contextlib import suppress
from itertools import product
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ghostfem.arrays import Floats, Ints
from ghostfem.errors import CaseError
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import corners
from ghostfem.geometry.polyhedra import area_vectors
from ghostfem.pictures.colours import Scale
from ghostfem.pictures.export import painted_pixels
from ghostfem.pictures.fields import plain_scale
from ghostfem.pictures.labels import typeset
from ghostfem.pictures.opengl import can_render, new_plotter
from ghostfem.pictures.places import MOST_ASPECT, whole_window
from ghostfem.pictures.sections import Section, sections_of
from ghostfem.pictures.style import SOLID_COLOUR, moment_label, new_figure, with_unit
from ghostfem.results.round_off import field_floor, has_a_field
from ghostfem.results.solution import Solution

_PIXELS = 900
# Rows: to the right, upwards, and towards the viewer, who looks down on the high ends of x, y and z. y points up.
_TOWARDS = np.array([0.5, 0.42, 0.757])
_RIGHT = np.cross([0, 1, 0], _TOWARDS) / np.hypot(_TOWARDS[0], _TOWARDS[2])
_VIEW = np.array([_RIGHT, np.cross(_TOWARDS, _RIGHT), _TOWARDS])
_FACES = [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]  # of a tetrahedron

Patch = tuple[Floats, Ints, Floats]  # points, triangles, and a value at each point


def walls(solution: Solution) -> Figure:
    """The potential at the last time, or the first species if there is no field."""
    case = solution.case
    name = "potential" if has_a_field(case) else next(iter(case.species))
    field = solution.field(name)
    scale = plain_scale(case, name, field, field_floor(case, name, solution.fields()))
    slices = [patch for section in sections_of(solution) for patch in _slice(section, field)]
    views = {"on the walls": [(solution.points, _wall_triangles(solution), field)], "in three slices": slices}
    figure = new_figure(12, 5.9)
    panels = figure.subplots(1, 2)
    for axes, (title, patches) in zip(panels, views.items(), strict=True):
        _draw(axes, solution, [patch for patch in patches if len(patch[1])], scale, is_lit=axes is panels[0])
        axes.set_title(title)
    bar = figure.colorbar(ScalarMappable(scale.norm, scale.colours), ax=panels, shrink=0.7)
    bar.set_label(scale.unit.label(typeset(case, name)))
    figure.suptitle(moment_label(solution, solution.times[-1]))
    return figure


def _slice(section: Section, field: Floats) -> list[Patch]:
    """The liquid in a plane, and just behind it the whole plane with no values, which shows as the solid."""
    window = section.window
    behind = section.in_domain(window.low + corners(2) * window.extent)
    normal = 3 - sum(section.axes)
    behind[:, normal] -= 1e-3 * np.ptp(section.case.domain.box[normal])
    liquid = (section.in_domain(section.mesh.points), section.mesh.as_triangles(), section.from_points @ field)
    return [(behind, np.array([[0, 1, 3], [0, 3, 2]]), np.full(4, np.nan)), liquid]


def _wall_triangles(solution: Solution) -> Ints:
    """(triangles, 3): the solution's points that make up the shapes' walls."""
    from scipy.spatial import KDTree

    if solution.summary["solver"] == "ghostfem":
        with suppress(CaseError):  # a shape that was a Python function is not stored
            cut = CutGrid.of(solution.case)
            places = np.concatenate([cut.facets[name].place(cut.facets[name].local) for name in cut.region.names])
            return np.asarray(KDTree(solution.points, balanced_tree=False).query(places)[1])
    faces = solution.mesh.triangles[:, _FACES].reshape(-1, 3)
    _, first, uses = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
    faces = faces[first[uses == 1]]
    vertices = solution.points[faces]
    is_square_on = np.ptp(vertices, axis=1) <= 1e-9 * solution.case.domain.size
    if len(solution.mesh.boxes):  # cut cells meet their neighbours in the grid's planes, with other triangles
        return faces[~is_square_on.any(axis=1)]
    on_a_side = (
        np.abs(vertices[:, 0, :, None] - solution.case.domain.box).min(axis=2) <= 1e-9 * solution.case.domain.size
    )
    return faces[~(is_square_on & on_a_side).any(axis=1)]


def _draw(axes: Axes, solution: Solution, patches: list[Patch], scale: Scale, *, is_lit: bool) -> None:
    """In a parallel projection, inside the outline of the liquid's box. A sliver is widened."""
    window = whole_window(solution)
    sides = np.maximum(window.extent / window.extent.max(), 1 / MOST_ASPECT)

    def seen(points: Floats) -> Floats:
        return ((points - window.middle) / window.extent * sides) @ _VIEW.T

    reach = 0.53 * float((np.abs(_VIEW[:2]) @ sides).max())
    projected = [(seen(points), triangles, scale.shades(values)) for points, triangles, values in patches]
    for axis, ends in product(range(3), product((0, 1), repeat=2)):
        edge = np.array([np.insert(ends, axis, end) for end in (0, 1)])
        x, y, _ = seen(window.low + edge * window.extent).T
        axes.plot(x, y, color="0.3", linewidth=0.7, zorder=3 if any(ends) else 0)
        if ends == [(0, 1), (0, 1), (1, 0)][axis]:
            length = with_unit(solution.case, "length", window.extent[axis])
            offset = [(-14, -14), (-8, 0), (30, -14)][axis]
            look: dict[str, Any] = {
                "ha": "right" if axis == 1 else "center",
                "va": "center",
                "textcoords": "offset points",
            }
            axes.annotate(f"{'xyz'[axis]}: {length}", (x.mean(), y.mean()), offset, **look)
    if can_render():
        axes.imshow(_rendered(projected, scale.colours, reach, is_lit=is_lit), extent=(-reach, reach) * 2, zorder=1)
    elif projected:
        _painted(axes, projected, scale.colours)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def _rendered(patches: list[Patch], colours: str, reach: float, *, is_lit: bool) -> np.ndarray:
    import pyvista

    plotter = new_plotter(painted_pixels(_PIXELS), painted_pixels(_PIXELS))
    try:
        for points, triangles, shades in patches:
            used, faces = np.unique(triangles, return_inverse=True)
            surface = pyvista.PolyData.from_regular_faces(points[used], cast(Any, faces.reshape(-1, 3)))
            look = {
                "lighting": is_lit,
                "ambient": 0.25 * is_lit,
                "diffuse": 1 - 0.15 * is_lit,
                "show_scalar_bar": False,
            }
            plotter.add_mesh(surface, scalars=shades[used], cmap=colours, clim=(0, 1), nan_color=SOLID_COLOUR, **look)
        plotter.set_background("white")
        plotter.disable_anti_aliasing()  # matplotlib smooths as it scales the image down
        plotter.enable_parallel_projection()
        plotter.camera_position = [(0, 0, 3), (0, 0, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = reach
        plotter.camera.clipping_range = (1, 5)
        return plotter.screenshot(return_img=True, transparent_background=True)
    finally:
        plotter.close()


def _painted(axes: Axes, patches: list[Patch], colours: str) -> None:
    """With no OpenGL: the furthest triangles first."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    vertices = np.concatenate([points[triangles] for points, triangles, _ in patches])
    paint = colormaps[colours](np.concatenate([shades[triangles].mean(axis=1) for _, triangles, shades in patches]))
    normals = area_vectors(vertices)
    paint[:, :3] *= 0.5 + 0.5 * np.abs(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    order = np.argsort(vertices[..., 2].mean(axis=1))
    axes.add_collection(PolyCollection(list(vertices[order, :, :2]), facecolors=paint[order], antialiased=False))
