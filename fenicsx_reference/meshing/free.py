"""Meshes from gmsh, for shapes in two and three dimensions.

gmsh meshes the whole box, along the shapes that it can draw. The others are cut out of that mesh. The sizes of one
mesh's cells are stated at the nodes of an earlier one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from fenicsx_reference.meshing import scales
from fenicsx_reference.meshing.cutting import cut_out
from fenicsx_reference.meshing.drawing import draw_box
from fenicsx_reference.meshing.layers import with_layers
from fenicsx_reference.meshing.session import gmsh, gmsh_session, read_simplices
from fenicsx_reference.meshing.simplices import LIQUID, Simplices, basis_gradients, signed_volumes
from fenicsx_reference.meshing.solids import SAMPLED, by_precedence, pixel_sizes, solid_of
from fenicsx_reference.meshing.triangulation import in_case_units
from fenicsx_reference.meshing.walls import with_patches, with_walls
from fenicsx_reference.settings import ALONG_A_STACK
from ghostfem.arrays import Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.results.mesh import FieldMesh

_MOST_REFINEMENT = 4  # after one pilot
# By dimension: the edges round a circle, and the cells across the box on a wall that is known only by sampling.
_EDGES_A_TURN = {2: 96, 3: 40}
_ALONG_SAMPLED = {2: 150, 3: 28}
_ALONG_IMAGE = {2: 150, 3: ALONG_A_STACK}
_SMALLEST = 2e-6  # OpenCASCADE joins points that are 1e-7 apart
# The largest change of Boltzmann's exponent across a layer's first cell.
_FIRST_DROP = 0.1


@dataclass(frozen=True, eq=False)
class FreePlan:
    """The `sizes` of the cells at the nodes of a mesh of the `box`, and the thickness of each wall's first cell."""

    case: Case
    targets: scales.Targets
    box: Simplices
    sizes: Floats
    first_cells: dict[str, float]

    @staticmethod
    def of(case: Case, targets: scales.Targets, *, as_given: bool) -> "FreePlan":
        """With `as_given`, the cells are even, and have about as many nodes as the case's grid."""
        domain = case.domain
        largest = 1 / targets.fewest_cells
        if given := scales.even_size(case):
            largest = given if as_given else float(np.clip(2 * given, largest / 2, largest))
        if as_given:
            box = _generated(case, largest, edges_a_turn=16)
            return FreePlan(case, targets, box, np.minimum(largest, 1.5 * _spacing(box)), {})
        # A first mesh that is too coarse for the gaps shows how wide they are.
        box = _generated(case, 3 * largest, edges_a_turn=_EDGES_A_TURN[domain.dimension] // 2)
        # Only the walls' nodes count, since gmsh spreads a small shape's sizes over the whole box.
        on_a_wall = box.marked(box.cells[box.materials != LIQUID])
        sizes = np.where(on_a_wall, np.minimum(largest, _spacing(box) / 2), largest)
        plan = FreePlan(case, targets, box, sizes, scales.first_cells(case))
        for _ in range(2 * bool(plan._sampled_walls())):
            plan = plan._graded().renewed()._near_sampled_walls()
        return plan._graded().renewed()

    def _sampled_walls(self) -> list[str]:
        names = [name for name, shape in self.case.domain.shapes.items() if isinstance(shape, SAMPLED)]
        return names + [name for name, wall in self.case.boundary.items() if wall.on]

    def _near_sampled_walls(self) -> "FreePlan":
        case, domain = self.case, self.case.domain
        sizes, edges = self.sizes.copy(), self.box.edges()
        for name in self._sampled_walls():
            size, counted = 1 / _ALONG_SAMPLED[domain.dimension], edges
            if name in domain.shapes:
                is_in = solid_of(case, name)(self.box.points)
            else:
                is_in = case.field(f"boundary.{name}.where").unchecked(in_case_units(domain, self.box.points)) != 0
                counted = edges[self._is_on(case.boundary[name].on or name)[edges].all(axis=1)]
            if isinstance(shape := domain.shapes.get(name), Image):
                size = max(pixel_sizes(shape, case).min() / domain.size, 1 / _ALONG_IMAGE[domain.dimension])
            if name in domain.shapes:  # so that no part of the shape slips between the nodes
                sizes = np.minimum(sizes, 3 * size)
            np.minimum.at(sizes, counted[is_in[counted[:, 0]] != is_in[counted[:, 1]]], size)
        return replace(self, sizes=sizes)

    def _is_on(self, wall: str) -> np.ndarray:
        """The nodes of `box` that are nearest to a wall."""
        mesh = self._with_walls(self.box)
        return self.box.marked(KDTree(self.box.points).query(mesh.points[mesh.walls[wall].ravel()])[1])

    def _graded(self) -> "FreePlan":
        edges = self.box.edges()
        edges = np.concatenate([edges, edges[:, ::-1]])
        gains = 1.5 * self.targets.growth * np.linalg.norm(np.diff(self.box.points[edges], axis=1)[:, 0], axis=1)
        sizes = np.maximum(self.sizes, _SMALLEST)
        while (too_large := sizes[edges[:, 1]] > 1.001 * (sizes[edges[:, 0]] + gains)).any():
            np.minimum.at(sizes, edges[too_large, 1], sizes[edges[too_large, 0]] + gains[too_large])
        return replace(self, sizes=sizes)

    def renewed(self) -> "FreePlan":
        """The same sizes, on a mesh that is fine enough to hold a refinement of them."""
        box = self._box_mesh(2)
        onto_box = FieldMesh(self.box.points, self.box.cells).interpolation(box.points)[0]
        return replace(self, box=box, sizes=onto_box @ self.sizes)

    def node_count(self) -> float:
        cells = self.box.cells[self.box.materials == LIQUID]
        volumes = np.abs(signed_volumes(self.box.points[cells]))
        return float(
            scales.DENSITY[self.box.dimension] * volumes @ self.sizes[cells].mean(axis=1) ** -self.box.dimension
        )

    def refined(self, mesh: Simplices, edges: Ints, sizes: Floats) -> "FreePlan":
        """With cells no longer than `sizes` about these edges of one of its meshes."""
        nearest = KDTree(self.box.points).query(mesh.points)[1]
        wanted = self.sizes.copy()
        np.minimum.at(wanted, nearest[edges], sizes[:, None])
        return replace(self, sizes=np.maximum(wanted, self.sizes / _MOST_REFINEMENT))._graded()

    def with_thinner_layers(self, mesh: Simplices, exponents: Floats) -> "FreePlan":
        """With first cells across which these Boltzmann exponents (samples, n) change little."""
        edges = mesh.edges(mesh.materials == LIQUID)
        lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=1)[:, 0], axis=1)
        slopes = np.abs(np.diff(exponents[:, edges], axis=2)[..., 0]).max(axis=0, initial=0) / lengths
        widths = {}
        for name, width in self.first_cells.items():
            leaves = mesh.marked(mesh.walls[name])[edges].sum(axis=1) == 1
            steepest = np.quantile(slopes[leaves], 0.9) if leaves.any() else 0.0
            widths[name] = max(min(width, _FIRST_DROP / max(steepest, 1e-300)), scales.THINNEST)
        return replace(self, first_cells=widths)

    def shrinkage(self, earlier: "FreePlan") -> float:
        """The largest factor by which any cell has shrunk since an earlier plan on the same mesh of the box."""
        layers = [earlier.first_cells[name] / width for name, width in self.first_cells.items()]
        return float(max([(earlier.sizes / self.sizes).max(), *layers]))

    def mesh(self, coarseness: float) -> Simplices:
        mesh = with_patches(self._with_walls(self._box_mesh(coarseness)), self.case)
        return with_layers(mesh, self.first_cells, scales.layer_growth(self.case), coarseness)

    def _box_mesh(self, coarseness: float) -> Simplices:
        return _generated(self.case, np.inf, sizes=(self.box, coarseness * self.sizes))

    def _with_walls(self, box: Simplices) -> Simplices:
        order = by_precedence(self.case)
        for place, (number, name) in enumerate(order):
            if isinstance(self.case.domain.shapes[name], SAMPLED):
                box, is_solid = cut_out(box, solid_of(self.case, name))
                gives_way = np.isin(box.materials, [LIQUID, *(earlier for earlier, _ in order[:place])])
                box = replace(box, materials=np.where(is_solid & gives_way, number, box.materials))
        return with_walls(box, self.case)


def _generated(
    case: Case, largest: float, *, edges_a_turn: int = 0, sizes: tuple[Simplices, Floats] | None = None
) -> Simplices:
    """A mesh of the whole box, with the materials of the shapes that gmsh draws."""
    dimension = case.domain.dimension
    with gmsh_session("gmsh cannot mesh these shapes", "domain"):
        materials = draw_box(case)
        options = {"MeshSizeMax": min(largest, 1), "MeshSizeFromCurvature": edges_a_turn, "MeshSizeFromPoints": 0}
        options |= {"MeshSizeExtendFromBoundary": int(sizes is None), "LcIntegrationPrecision": 1e-4}
        for name, value in (options | {"MinimumCirclePoints": 12}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if sizes:
            _set_sizes(*sizes)
        gmsh.model.mesh.generate(dimension)
        return read_simplices(dimension, materials, {})


def _set_sizes(mesh: Simplices, sizes: Floats) -> None:
    corners = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))[mesh.cells]
    rows = np.c_[corners.swapaxes(1, 2).reshape(len(corners), -1), sizes[mesh.cells]]
    view, fields = gmsh.view.add("sizes"), gmsh.model.mesh.field
    gmsh.view.addListData(view, {2: "ST", 3: "SS"}[mesh.dimension], len(rows), rows.ravel())
    background = fields.add("PostView")
    fields.setNumber(background, "ViewTag", view)
    fields.setAsBackgroundMesh(background)


def _spacing(mesh: Simplices) -> Floats:
    """(n,): the least height of the triangles at each node. A tetrahedron may be flat by chance, so there it is the
    shortest edge."""
    spacing = np.full(len(mesh.points), np.inf)
    if mesh.dimension == 2:
        cells = mesh.cells[mesh.materials == LIQUID]
        heights = 1 / np.linalg.norm(basis_gradients(mesh.points[cells]), axis=2).max(axis=1)
        np.minimum.at(spacing, cells, 1.2 * heights[:, None])
    else:
        edges = mesh.edges(mesh.materials == LIQUID)
        np.minimum.at(spacing, edges, 1.3 * np.linalg.norm(np.diff(mesh.points[edges], axis=1), axis=2))
    return spacing
