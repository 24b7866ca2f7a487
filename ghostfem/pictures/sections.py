"""Flat sections through a solution: its own plane, that plane mirrored about an axis, or slices in three dimensions."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.model import Case
from ghostfem.geometry.grid import corners
from ghostfem.pictures.places import MOST_ASPECT, Window, live_axes, shows_axis, whole_window
from ghostfem.pictures.style import axis_units, place_label
from ghostfem.results.mesh import BOX_ORDER, FieldMesh
from ghostfem.results.readable import Unit
from ghostfem.results.solution import Solution

_SAMPLES_A_SIDE = 9
# With a tetrahedron's corners in order of height, and by how many lie below a plane: the triangles of its section,
# each as the three edges that it cuts.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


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
        pairs = list(combinations(live_axes(solution), 2))
        slices = [_slice(solution, pair, window, through) for pair in pairs]
        if not all(len(one.mesh.points) for one in slices):  # a plane lies wholly in a solid
            centres = solution.mesh.centres()[0]
            through = centres[np.linalg.norm(centres - through, axis=1).argmin()]
            slices = [_slice(solution, pair, window, through) for pair in pairs]
        return slices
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
    return FieldMesh(mesh.points, kept[0], kept[1])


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
    """The plane of two axes. Each of its points lies on an edge of the solution's mesh, and belongs to one cell."""
    normal = 3 - sum(axes)
    heights = solution.points[:, normal] - through[normal]
    is_below = heights <= 0 if heights.max() > 0 else heights < 0
    in_triangles = _edges_of_tetrahedra(solution.mesh.triangles, is_below)
    in_boxes = _edges_of_boxes(solution.mesh.boxes, is_below, axes)
    ends = np.concatenate([in_triangles.reshape(-1, 2), in_boxes.reshape(-1, 2)])
    shares = heights[ends][:, ::-1] * [1, -1] / np.diff(heights[ends], axis=1)
    entries = (shares.ravel(), ends.ravel(), np.arange(0, ends.size + 1, 2))
    from_points = sparse.csr_array(entries, shape=(len(ends), len(heights)))
    start, end = np.moveaxis(solution.points[ends][..., axes], 1, 0)
    triangles, boxes = np.split(np.arange(len(ends)), [3 * len(in_triangles)])
    in_plane = Window(window.low[list(axes)], window.high[list(axes)])
    whole = FieldMesh(start + shares[:, 1:] * (end - start), triangles.reshape(-1, 3), boxes.reshape(-1, 4))
    mesh = _cropped(whole, in_plane)
    caption = place_label(solution.case, normal, through[normal]) if normal in live_axes(solution) else ""
    return Section(solution.case, axes, mesh, from_points, in_plane, through, caption=caption)


def _edges_of_tetrahedra(tetrahedra: Ints, is_below: Bools) -> Ints:
    """(triangles, 3, 2): for each vertex of their section, the ends of the edge that it lies on."""
    counts = is_below[tetrahedra].sum(axis=1)
    found = []
    for count, triangles in _TRIANGLES.items():
        cut = tetrahedra[counts == count]
        in_order = np.take_along_axis(cut, np.argsort(~is_below[cut], axis=1, kind="stable"), axis=1)
        found.append(in_order[:, triangles].reshape(-1, 3, 2))
    return np.concatenate(found)


def _edges_of_boxes(boxes: Ints, is_below: Bools, axes: tuple[int, int]) -> Ints:
    """(rectangles, 4, 2): the same for bricks."""
    lower = corners(2)[BOX_ORDER[:4]] @ 2 ** np.array(axes)
    ends = BOX_ORDER[lower[:, None] + [0, 2 ** (3 - sum(axes))]]
    return boxes[is_below[boxes[:, ends[0, 0]]] != is_below[boxes[:, ends[0, 1]]]][:, ends]
