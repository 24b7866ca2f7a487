"""Flat sections through a solution: its own plane, that plane mirrored about an axis, or slices of a 3D box."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures.places import MOST_ASPECT, Window, live_axes, shows_axis, whole_window
from ghostfem.pictures.style import Unit, axis_units, place_label
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.solution import Solution

_SAMPLES_A_SIDE = 9


@dataclass(frozen=True, eq=False)
class Section:
    """What one panel shows.

    Attributes:
        axes: The domain's axes that run across and up the panel.
        mesh: In the panel's two coordinates.
        from_points: The matrix from a field of the solution to its values on `mesh`.
        window: The part that is in view, in the panel's coordinates.
        through: A point of the domain that lies in the plane.
        is_mirrored: Whether the left half is the mirror image of the right.
        caption: Where a slice lies, if there are several.
    """

    case: Case
    axes: tuple[int, int]
    mesh: FieldMesh
    from_points: sparse.csr_array
    window: Window
    through: Floats
    is_mirrored: bool = False
    caption: str = ""

    @property
    def aspect(self) -> float:
        """The panel's height over its width. A sliver is widened."""
        width, height = self.window.extent
        return float(np.clip(height / width, 1 / MOST_ASPECT, MOST_ASPECT))

    @property
    def units(self) -> list[Unit]:
        return axis_units(self.case, *self.window.extent)

    def in_view(self, field: Floats) -> Floats:
        """A field's values all over the liquid that is in view."""
        return self._to_view @ field

    @cached_property
    def _to_view(self) -> sparse.csr_array:
        """To the mesh's points in the window, and to samples of it, since it may be narrower than a cell."""
        is_visible = self.window.holds(self.mesh.points)
        if is_visible.all():
            return self.from_points
        lines = np.linspace(self.window.low, self.window.high, _SAMPLES_A_SIDE).T
        to_samples, distance = self.mesh.interpolation(np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2))
        to_wet_samples = to_samples[distance == distance.min()] @ self.from_points
        return sparse.vstack([self.from_points[is_visible], to_wet_samples], format="csr")

    def in_domain(self, points: Floats) -> Floats:
        """(p, dimension): where points (p, 2) of the panel lie."""
        places = np.tile(self.through, (len(points), 1))
        places[:, self.axes] = points
        if self.is_mirrored:
            places[:, 0] = np.abs(places[:, 0])
        return places


def sections_of(solution: Solution, window: Window | None = None, through: Floats | None = None) -> list[Section]:
    """One section for a solution that varies in two directions, and three slices for one that varies in three.

    Args:
        window: What is to be in view; by default all the liquid.
        through: Where the slices meet; by default the middle.
    """
    window = window or whole_window(solution)
    through = window.middle if through is None else through
    if solution.mesh.dimension == 3:
        return [_slice(solution, pair, window, through) for pair in combinations(live_axes(solution), 2)]
    identity = sparse.eye_array(len(solution.points), format="csr")
    section = Section(solution.case, (0, 1), _cropped(solution.mesh, window), identity, window, through)
    return [_mirrored(section) if shows_axis(solution.case.domain, window) else section]


def _cropped(mesh: FieldMesh, window: Window) -> FieldMesh:
    """Without the cells that are out of view."""
    kept = []
    for cells in (mesh.triangles, mesh.boxes):
        vertices = mesh.points[cells]
        overlaps = (vertices.max(axis=1) >= window.low) & (vertices.min(axis=1) <= window.high)
        kept.append(cells[overlaps.all(axis=1)])
    return FieldMesh(mesh.points, *kept)


def _mirrored(section: Section) -> Section:
    image = replace(section.mesh, points=section.mesh.points * [-1, 1])
    return replace(
        section,
        mesh=FieldMesh.join([section.mesh, image]),
        from_points=sparse.vstack([section.from_points] * 2, format="csr"),
        window=section.window.mirrored(),
        is_mirrored=True,
    )


def _slice(solution: Solution, axes: tuple[int, int], window: Window, through: Floats) -> Section:
    """The plane of two axes of a plain box, with the grid's own lines."""
    across, up = (np.unique(solution.points[:, axis]) for axis in axes)
    points = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    lowest_corners = np.arange(len(points)).reshape(len(up), len(across))[:-1, :-1].reshape(-1, 1)
    boxes = lowest_corners + np.array([0, 1, len(across) + 1, len(across)])
    in_plane = Window(window.low[list(axes)], window.high[list(axes)])
    mesh = _cropped(FieldMesh(points, np.empty((0, 3), np.intp), boxes), in_plane)

    places = np.tile(through, (len(points), 1))
    places[:, axes] = points
    from_points = solution.mesh.interpolation(places)[0]
    normal = 3 - sum(axes)
    caption = place_label(solution.case, normal, through[normal]) if normal in live_axes(solution) else ""
    return Section(solution.case, axes, mesh, from_points, in_plane, through, caption=caption)
