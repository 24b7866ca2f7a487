"""Where a law is evaluated: at the nodes, or along edges. The solution there, and the pieces that come of it.

Each place has a node of its own, from which the keys of a `Dual` count their offsets. An edge's is its start.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.physics.dual import ONE, Dual
from ghostfem.physics.term import AlongEdges, AtNodes, Neighbours, Piece, Point

# One component of a gradient, as the sum over offsets of weight * (value at that offset - value at the own node).
Stencil = dict[int, Floats]


def key_for(row: int, offset: int) -> Any:
    return (row, offset) if offset else row


def row_and_offset(key: Any) -> tuple[int, int]:
    return key if isinstance(key, tuple) else (key, 0)


def taken(nodal: Dual, nodes: Ints | slice, offset: int = 0) -> Dual:
    """A value at all nodes, for places whose own nodes lie `offset` before these."""
    by = {}
    for key, slopes in nodal.by.items():
        row, further = row_and_offset(key)
        by[key_for(row, offset + further)] = slopes if isinstance(slopes, float) else slopes[nodes]
    return Dual(nodal.value[nodes], by)


class Places:
    """Some places in the liquid. Values at those that do not count may be anything.

    Attributes:
        nodes: The own node of each.
    """

    def __init__(self, geometry: ControlVolumes, potential: int, nodes: Ints, counts: Bools) -> None:
        self._geometry = geometry
        self._potential = potential
        self.nodes = nodes
        self.counts = counts

    @cached_property
    def points(self) -> Floats:
        return _wet_points(self._geometry)[self.nodes]

    @cached_property
    def _gradient(self) -> list[Stencil]:
        return [{offset: one[self.nodes] for offset, one in along.items()} for along in _at_nodes(self._geometry)]

    def row(self, at: Point, row: int) -> Dual:
        return Dual(at.fields[row, self.nodes], {row: ONE})

    def densities(self, at: Point, species: Iterable[int]) -> dict[int, Dual]:
        return {one: self.row(at, one) for one in species}

    def potential(self, at: Point) -> Dual:
        return self.row(at, self._potential)

    def drop(self, at: Point) -> Dual:
        """V - Phi, which only a wall has."""
        raise NotImplementedError

    def field(self, at: Point, faintest: float) -> Dual:
        """sqrt(|grad Phi|^2 + faintest^2)."""
        row, potential = self._potential, at.fields[self._potential]
        own = potential[self.nodes]
        components = []
        for stencil in self._gradient:
            rises = (weights * (potential.take(self.nodes + o, mode="clip") - own) for o, weights in stencil.items())
            by: dict[Any, Any] = {key_for(row, offset): weights for offset, weights in stencil.items()}
            components.append(Dual(np.sum(list(rises), axis=0), by | {row: -sum(stencil.values())}))
        size = np.sqrt(sum(one.value**2 for one in components) + faintest**2)
        return Dual.chained(size, [(one.value / size, one) for one in components])

    def _neighbours(self, key: Any, slopes: Floats) -> Neighbours:
        row, offset = row_and_offset(key)
        others = self.nodes + offset
        is_there = self.counts & (others >= 0) & (others < self._geometry.grid.size)
        if self._geometry.grid.dimension > 1:  # where an offset may lead round the end of a row
            is_there &= slopes != 0
        entries = np.flatnonzero(is_there)
        return Neighbours(row, entries, others[entries], slopes[entries])

    def split(self, value: Dual) -> tuple[dict[int, Floats], list[Neighbours]]:
        """A value's derivatives by the fields at each place's own node, and those by the others."""
        by = {key: np.broadcast_to(slopes, value.shape) for key, slopes in value.by.items()}
        own = {key: slopes for key, slopes in by.items() if not isinstance(key, tuple)}
        return own, [self._neighbours(key, slopes) for key, slopes in by.items() if key not in own]


class Nodes(Places):
    """All nodes. A ghost node takes a law's dependence on place from the nearest liquid node."""

    def __init__(self, geometry: ControlVolumes, potential: int, *, with_ghosts: bool = True) -> None:
        counts = geometry.cut.active if with_ghosts else geometry.cut.liquid
        super().__init__(geometry, potential, np.arange(geometry.grid.size), counts)

    def row(self, at: Point, row: int) -> Dual:
        return Dual(at.fields[row], {row: ONE})

    def piece(self, density: Dual, into: Mapping[int, float]) -> AtNodes:
        """The integral over each node's volume."""
        total = density * self._geometry.volumes
        by, by_neighbours = self.split(total)
        return AtNodes(into, total.value, by, by_neighbours=by_neighbours)


class Middles(Places):
    """The middles of the edges along one axis, where each field is the mean of its values at their ends."""

    def __init__(self, geometry: ControlVolumes, potential: int, edges: Edges) -> None:
        super().__init__(geometry, potential, np.arange(len(edges.weights)), edges.weights > 0)
        self._edges = edges

    @cached_property
    def points(self) -> Floats:
        points = _wet_points(self._geometry)
        return (points[self.nodes] + points[self.nodes + self._edges.stride]) / 2

    @cached_property
    def _gradient(self) -> list[Stencil]:
        """Along the edge it is the edge's own difference, and across it the mean of those at both ends."""
        stride, lengths = self._edges.stride, self._geometry.grid.edge_lengths(self._edges.axis)[self.nodes]
        stencils = [{stride: self.counts / np.where(self.counts, lengths, 1)}]
        for axis, across in enumerate(_at_nodes(self._geometry)):
            if axis != self._edges.axis:
                of_start = {offset: weights[self.nodes] / 2 for offset, weights in across.items()}
                of_end = {stride + offset: weights[self.nodes + stride] / 2 for offset, weights in across.items()}
                stencils.append(of_start | of_end | {stride: -np.sum(list(of_end.values()), axis=0)})
        return stencils

    def ends(self, nodal: Dual) -> tuple[Dual, Dual]:
        """A value of all nodes at the start of each edge, and at its end."""
        stride = self._edges.stride
        return taken(nodal, self.nodes), taken(nodal, self.nodes + stride, stride)

    def row(self, at: Point, row: int) -> Dual:
        values, stride = at.fields[row], self._edges.stride
        return Dual((values[self.nodes] + values[self.nodes + stride]) / 2, {row: 0.5, (row, stride): 0.5})

    def pieces(self, flux: Dual, field: int) -> Iterator[Piece]:
        """A flux along the edges. Its derivatives by nodes beyond their ends are a piece of their own."""
        edges, nothing = self._edges, np.zeros(flux.shape)
        stride = edges.stride
        beyond = {key: slopes for key, slopes in flux.by.items() if row_and_offset(key)[1] not in (0, stride)}
        rows = sorted({row_and_offset(key)[0] for key in flux.by})
        by_start, by_end = ({row: nothing + flux.by.get(key_for(row, o), 0) for row in rows} for o in (0, stride))
        out = self.split(Dual(nothing, beyond))[1]
        yield AlongEdges(field, edges, flux.value, by_start, by_end, beyond=out)
        if beyond:
            into = [Neighbours(one.field, one.entries + stride, one.nodes, -one.slopes) for one in out]
            yield AtNodes({field: 1}, np.zeros(self._geometry.grid.size), by_neighbours=out + into, keeps_amounts=True)


def _at_nodes(geometry: ControlVolumes) -> list[Stencil]:
    """Along each axis, the mean of the slopes of a node's two edges, by the volumes of liquid about them."""
    stencils = []
    for edges in geometry.edges:
        lengths, stride = geometry.grid.edge_lengths(edges.axis), edges.stride
        areas = edges.weights * lengths
        volumes = np.pad(areas * lengths, (0, stride)) + np.pad(areas * lengths, (stride, 0)) + 1e-300
        stencils.append({stride: np.pad(areas, (0, stride)) / volumes, -stride: -np.pad(areas, (stride, 0)) / volumes})
    return stencils


def _wet_points(geometry: ControlVolumes) -> Floats:
    """The place of each node, or of the nearest one in the liquid. What a law is inside a solid must not count."""
    grid, cut = geometry.grid, geometry.cut
    if not cut.ghost.any():
        return grid.points
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~cut.liquid.reshape(grid.shape), None, False, True)
    return grid.points[np.ravel_multi_index(tuple(nearest), grid.shape).ravel()]
