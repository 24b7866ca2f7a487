"""The viscous force on each edge's control volume, for unit viscosity: each component's Laplacian.

An edge whose middle lies in the liquid is *free*. It is linked to its free neighbours, and towards any other its link
is shortened to end on the wall. The other edges are *tied* to the nearest wall alone. They carry little, but keep the
pressure defined at the nodes behind a wall.
"""

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.flow.boundary import SHAPES, Boundary, Contacts
from ghostfem.flow.staggered import Step, WetEdges
from ghostfem.geometry.outlines import SOLID
from ghostfem.geometry.roots import crossing_fractions

_TIE = 2.0  # a tied edge's conductance, over the sum of those that its links would have
_SHORTEST_LINK = 1e-6  # of its uncut length


class ViscousLinks:
    """The force on the edges is  -matrix u + to_edges (conductances U),  with the walls' velocity U at `contacts`.

    Attributes:
        is_free: For each edge.
        on_side: For each edge that a side of the box ties, the boundary's element there; else -1.
        cut, centroids: Those of `WetEdges.cut_centroids`, but for the edges that a side ties.
        between: For each axis, the matrix of the links between free edges along it.
        edges, conductances, directions: For each contact: its edge, the strength of its link, and the axis that this
            runs along, or -1 for a tie.
    """

    def __init__(self, wet: WetEdges, boundary: Boundary) -> None:
        self._wet, self._boundary = wet, boundary
        self._cut_grid = cut_grid = wet.geometry.cut
        self._levels = cut_grid.region(wet.middles)
        self._parts: list[tuple[Ints, Floats, Ints, Contacts]] = []
        self.on_side = self._tied_by_sides()
        is_in_liquid = (self._levels < 0) & (cut_grid.liquid[wet.starts] | cut_grid.liquid[wet.ends])
        self.is_free = (is_in_liquid if boundary.has(SHAPES) else True) & (self.on_side < 0)
        cut, centroids = wet.cut_centroids()
        self.cut, self.centroids = cut[self.on_side[cut] < 0], centroids[self.on_side[cut] < 0]

        uncut = np.zeros(wet.count)
        self.between = []
        for axis in range(wet.grid.dimension):
            steps = {sign: wet.step(axis, sign) for sign in (-1, 1)}
            self.between.append(self._links(axis, -1, steps[-1]) + self._links(axis, 1, steps[1]))
            for sign, step in steps.items():
                uncut += np.divide(step.faces, step.distances, out=np.zeros(wet.count), where=step.is_inside)
                self._meet_side(axis, sign, step)
        self._tie(_TIE * np.maximum(uncut, wet.extents.prod(axis=0) / wet.lengths**2))

        *arrays, contacts = zip(*self._parts, strict=True)
        self.edges, self.conductances, self.directions = map(np.concatenate, arrays)
        self.contacts = Contacts.joined(list(contacts))
        diagonal = np.bincount(self.edges, self.conductances, wet.count) + self.hoops
        self.matrix = sum(self.between, sparse.diags_array(diagonal)).tocsr()

    @property
    def hoops(self) -> Floats:
        """About an axis, a radial flow stretches rings of liquid: the term u_r / r^2."""
        wet = self._wet
        if wet.grid.domain.symmetry == "planar":
            return np.zeros(wet.count)
        is_radial = self.is_free & (wet.axes == 0)
        return np.divide(wet.extents.prod(axis=0), wet.middles[:, 0] ** 2, out=np.zeros(wet.count), where=is_radial)

    def _add(self, edges: Ints, conductances: Floats, direction: int, points: Floats, elements: Ints) -> None:
        contacts = Contacts(points, self._wet.axes[edges], elements)
        self._parts.append((edges, conductances, np.full(len(edges), direction), contacts))

    def _lying_in(self, axis: int, end: int) -> Bools:
        """The edges that lie in a side of the box."""
        wet = self._wet
        return (wet.axes != axis) & (wet.index[:, axis] == end * (len(wet.grid.lines[axis]) - 1))

    def _tied_by_sides(self) -> Ints:
        """An open side ties too, since the liquid crosses it at right angles."""
        wet, boundary = self._wet, self._boundary
        on_side = np.full(wet.count, -1)
        for side, (axis, end) in wet.grid.sides.items():
            if boundary.has(side):
                edges = np.flatnonzero(self._lying_in(axis, end))
                elements = boundary.nearest(side, wet.middles[edges])
                ties = (boundary.stated_slip[elements] == 0) & ~(boundary.is_open[elements] & (on_side[edges] >= 0))
                on_side[edges[ties]] = elements[ties]
        return on_side

    def _links(self, axis: int, sign: int, step: Step) -> sparse.csr_array:
        """The links to free neighbours in one direction. Those to other neighbours become contacts."""
        wet, is_free = self._wet, self.is_free
        # Two edges in line may have a thin wall between them, at the node that they share.
        nodes = wet.ends if sign > 0 else wet.starts
        is_barred = (wet.axes == axis) & ~self._cut_grid.liquid[nodes] & self._boundary.has(SHAPES)
        is_linked = is_free & (step.neighbours >= 0) & is_free[step.neighbours] & ~is_barred
        ending = np.flatnonzero(is_free & step.is_inside & ~is_linked)
        on_side = np.where(step.neighbours[ending] >= 0, self.on_side[step.neighbours[ending]], -1)
        reaches = np.where(is_barred, wet.lengths / 2, step.distances)[ending]
        self._end_on_walls(ending, axis, sign * reaches, step.faces[ending], np.where(is_barred[ending], -1, on_side))

        rows = np.flatnonzero(is_linked).astype(np.int32)
        conductances = step.faces[rows] / step.distances[rows]
        entries = np.r_[conductances, -conductances], (np.r_[rows, rows], np.r_[rows, step.neighbours[rows]])
        return sparse.csr_array(entries, shape=(wet.count, wet.count))

    def _end_on_walls(self, edges: Ints, axis: int, reaches: Floats, faces: Floats, on_side: Ints) -> None:
        """Links that would reach so far along an axis, to a solid or to the element `on_side`, if that is not -1."""
        boundary, region = self._boundary, self._cut_grid.region
        starts = self._wet.middles[edges]
        links = reaches[:, None] * np.eye(starts.shape[1])[axis]
        far_levels = region(starts + links)
        hits = (far_levels >= 0) & boundary.has(SHAPES)
        fractions = np.ones(len(edges))
        fractions[hits] = crossing_fractions(
            region, starts[hits], links[hits], self._levels[edges[hits]], far_levels[hits]
        )
        points = starts + fractions[:, None] * links
        lengths = np.maximum(fractions, _SHORTEST_LINK) * np.abs(reaches)
        on_shape = hits | (on_side < 0)
        elements = on_side.copy()
        elements[on_shape] = cut = boundary.nearest(SHAPES, points[on_shape])
        # The velocity would vanish a slip length behind the wall.
        slips = boundary.slip_lengths(cut, self._wet.axes[edges[on_shape]])
        lengths[on_shape] += slips / np.maximum(np.abs(boundary.normals[cut, axis]), _SHORTEST_LINK)
        self._add(edges, faces / lengths, axis, points, elements)

    def _meet_side(self, axis: int, sign: int, step: Step) -> None:
        """The friction of a side that slips, and the links of the edges that meet a side head on."""
        wet, boundary = self._wet, self._boundary
        side = next(name for name, place in wet.grid.sides.items() if place == (axis, sign > 0))
        is_outermost = self.is_free & ~step.is_inside & (step.faces > 0)
        if boundary.has(side):
            edges = np.flatnonzero(is_outermost & (wet.axes != axis))
            elements = boundary.nearest(side, wet.middles[edges])
            self._add(edges, step.faces[edges] / boundary.stated_slip[elements], axis, wet.middles[edges], elements)

        edges = np.flatnonzero(is_outermost & (wet.axes == axis))
        nodes = (wet.ends if sign > 0 else wet.starts)[edges]
        points = wet.grid.points[nodes]
        elements = boundary.nearest(side, points) if boundary.has(side) else np.full(len(edges), -1)
        is_open = np.isin(nodes, boundary.open_nodes()) & (self._cut_grid.sign[nodes] != SOLID)
        closed = edges[~is_open]
        self._end_on_walls(closed, axis, sign * step.distances[closed], step.faces[closed], elements[~is_open])
        if axis == 0 and wet.grid.domain.symmetry != "planar":  # what crosses a cylinder has du/dr = -u / r
            edges, points = edges[is_open], points[is_open]
            slopes = sign * wet.middles[edges, 0] / points[:, 0] ** 2
            self._add(edges, step.faces[edges] * slopes, axis, points, elements[is_open])

    def _tie(self, conductances: Floats) -> None:
        wet, boundary = self._wet, self._boundary
        edges = np.flatnonzero(self.on_side >= 0)
        self._add(edges, conductances[edges], -1, wet.middles[edges], self.on_side[edges])
        places = wet.middles.copy()
        places[self.cut] = self.centroids
        edges = np.flatnonzero(~self.is_free & (self.on_side < 0))
        elements = boundary.nearest(SHAPES, places[edges])
        self._add(edges, conductances[edges], -1, boundary.feet(elements, places[edges]), elements)
