"""The liquid's boundary as the flow sees it, on the nodes of quadratic elements."""

from dataclasses import dataclass

import numpy as np

from fenicsx_reference.implicit.space import LinearSpace
from fenicsx_reference.meshing.simplices import Simplices, are_among, basis_gradients
from fenicsx_reference.space import Space
from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.walls import FREE_SLIP, Boundary

_ALIGNED = 1 - 1e-6  # a normal's component along an axis


@dataclass(frozen=True, eq=False)
class FlowWall:
    """A wall with conditions, a shape, the axis, or all the rest. The last two have no `name`.

    Attributes:
        facets: As `LinearSpace.facets_among` gives them.
        nodes, normals: (n,) and (n, d): its quadratic nodes, and the mean of its unit normals there.
    """

    name: str
    given: Boundary
    facets: Ints
    nodes: Bools
    normals: Floats

    @property
    def is_open(self) -> bool:
        return self.given.pressure is not None

    @property
    def slips(self) -> bool:
        return bool(self.given.slip_length)

    @property
    def is_across(self) -> Bools:
        """(n, d): the component of the velocity that crosses it, where it lies along the other axes."""
        return np.abs(self.normals) > _ALIGNED


def flow_walls(case: Case, space: LinearSpace, quadratic: Space) -> list[FlowWall]:
    """Together they have each facet of the liquid's boundary once."""
    parts = space.comm.bcast(_parts(case, space.whole) if space.whole else None)
    unnamed = {"<axis>": Boundary(slip_length=FREE_SLIP), "<rest>": Boundary()}
    walls = []
    for name, whole_facets in parts:
        given = unnamed.get(name) or case.boundary.get(name) or Boundary()
        facets = space.facets_among(whole_facets)
        walls.append(FlowWall("" if name in unnamed else name, given, facets, *_at_nodes(space, quadratic, facets)))
    return walls


def _parts(case: Case, whole: Simplices) -> list[tuple[str, Ints]]:
    rest, parts = whole.shore()[0], []
    on_axis = rest[(whole.points[rest][..., 0] < 1e-13).all(axis=1) & case.domain.has_axis]
    for name, facets in (whole.walls | {"<axis>": on_axis}).items():
        is_in = are_among(rest, facets)
        parts.append((name, rest[is_in]))
        rest = rest[~is_in]
    return [(name, facets) for name, facets in [*parts, ("<rest>", rest)] if len(facets)]


def _at_nodes(space: LinearSpace, quadratic: Space, facets: Ints) -> tuple[Bools, Floats]:
    """A facet's normal counts by its area, so that no liquid is lost between the nodes of a wall that slips."""
    dimension, (cells, opposite) = space.dimension, facets.T
    layout = quadratic.scalars.dofmap.dof_layout
    on_facet = np.array([layout.entity_closure_dofs(dimension - 1, corner) for corner in range(dimension + 1)])
    corners = space.corners[cells]
    outwards = -basis_gradients(corners)[np.arange(len(cells)), opposite]
    outwards *= np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))[:, None]
    values = np.zeros((*quadratic.cells.shape, dimension + 1))
    np.add.at(values, (cells[:, None], on_facet[opposite]), np.c_[outwards, np.ones(len(cells))][:, None])
    sums = quadratic.nodal_sums(values)
    return sums[:, -1] > 0, sums[:, :-1] / (np.linalg.norm(sums[:, :-1], axis=1, keepdims=True) + 1e-300)
