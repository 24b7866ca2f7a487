"""Vectors and matrices kept as fluxes along edges and terms at nodes.

A flux leaves an edge's start and enters its end, so it sums to zero exactly. Once it is added up at the nodes, that is
true only to round-off, which in a strong double layer outweighs the exchange with the bulk. Products, and the solver
for one dimension, therefore work on this form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import EllipsisType

import numpy as np

from ghostfem.arrays import Bools, Ints, Numbers

EVERY_NODE = slice(None)
EVERY_FIELD = ...
Nodes = Ints | slice
Fluxes = Mapping[tuple[int | EllipsisType, int], Numbers]


@dataclass(eq=False, slots=True)
class FluxFormVector:
    """The sum of `nodal` (fields, nodes) and of the divergences of `fluxes`.

    Those are by (field, stride), or by (EVERY_FIELD, stride) with a row for each field.
    """

    nodal: Numbers
    fluxes: Fluxes = field(default_factory=dict)
    _total: Numbers | None = None

    @property
    def total(self) -> Numbers:
        """(fields, nodes)."""
        if self._total is None:
            self._total = total = np.zeros(self.nodal.shape, np.result_type(self.nodal, *self.fluxes.values()))
            # Fluxes come first: large ones that nearly cancel would otherwise round away a small term at a node.
            for (row, stride), flux in self.fluxes.items():
                add_divergence(total[row], stride, flux)
            total += self.nodal
        return self._total

    def first(self, fields: int) -> "FluxFormVector":
        """Of the first so many fields. The others must have no fluxes."""
        if fields == len(self.nodal):
            return self
        fluxes = {key: flux[:fields] if key[0] is EVERY_FIELD else flux for key, flux in self.fluxes.items()}
        return FluxFormVector(self.nodal[:fields], fluxes)

    def with_fluxes_of(self, is_kept: Bools) -> "FluxFormVector":
        """Without the fluxes of the other fields. Their sums stay as they are, and lose their round-off."""
        fluxes = {
            (row, stride): flux * is_kept[:, None] if row is EVERY_FIELD else flux
            for (row, stride), flux in self.fluxes.items()
            if is_kept[row].any()
        }
        return FluxFormVector(self.nodal, fluxes)

    def __add__(self, other: "FluxFormVector") -> "FluxFormVector":
        fluxes = {**self.fluxes, **other.fluxes}
        for key in self.fluxes.keys() & other.fluxes.keys():
            fluxes[key] = self.fluxes[key] + other.fluxes[key]
        return FluxFormVector(self.nodal + other.nodal, fluxes)

    def __rmul__(self, factor: complex) -> "FluxFormVector":
        return FluxFormVector(factor * self.nodal, {key: factor * flux for key, flux in self.fluxes.items()})


@dataclass(eq=False, slots=True)
class EdgeBlock:
    """flux[i] = by_start[i] x[column, i] + by_end[i] x[column, i + stride], out of node i and into node i + stride.

    Both arrays have the length nodes - stride.
    """

    row: int
    column: int
    stride: int
    by_start: Numbers
    by_end: Numbers


@dataclass(eq=False, slots=True)
class NodeBlock:
    """The entries values[k] in the rows (row, nodes[k]) and the columns (column, neighbours[k]).

    `neighbours` are the nodes themselves if it is None, and else share a cell with them. Repeated entries add up.
    """

    row: int
    column: int
    nodes: Nodes
    values: Numbers
    neighbours: Ints | None = None

    @property
    def column_nodes(self) -> Nodes:
        return self.nodes if self.neighbours is None else self.neighbours


@dataclass(eq=False, slots=True)
class FluxFormMatrix:
    """The sum of its blocks. It acts on arrays of shape (fields, nodes)."""

    edge_blocks: list[EdgeBlock] = field(default_factory=list)
    node_blocks: list[NodeBlock] = field(default_factory=list)

    @property
    def dtype(self) -> np.dtype:
        arrays = [block.by_start for block in self.edge_blocks] + [block.values for block in self.node_blocks]
        return np.result_type(float, *{array.dtype for array in arrays})

    def __add__(self, other: "FluxFormMatrix") -> "FluxFormMatrix":
        return FluxFormMatrix(self.edge_blocks + other.edge_blocks, self.node_blocks + other.node_blocks)

    def __matmul__(self, x: Numbers) -> FluxFormVector:
        nodal = np.zeros(x.shape, np.result_type(self.dtype, x))
        fluxes: dict[tuple[int | EllipsisType, int], Numbers] = {}
        for edges in self.edge_blocks:
            values = x[edges.column]
            flux = edges.by_start * values[: -edges.stride] + edges.by_end * values[edges.stride :]
            fluxes[edges.row, edges.stride] = flux + fluxes.get((edges.row, edges.stride), 0)
        for block in self.node_blocks:
            add_at(nodal[block.row], block.nodes, block.values * x[block.column, block.column_nodes])
        return FluxFormVector(nodal, fluxes)

    def column(self, field: int, values: Numbers, fields: int) -> FluxFormVector:
        """The product with a vector of so many fields that is zero but for these values of one of them."""
        x = np.zeros((fields, len(values)), values.dtype)
        x[field] = values
        edge_blocks = [block for block in self.edge_blocks if block.column == field]
        return FluxFormMatrix(edge_blocks, [block for block in self.node_blocks if block.column == field]) @ x

    def among(self, fields: Mapping[int, int]) -> "FluxFormMatrix":
        """The blocks between some of the fields, each under the new number that `fields` gives it."""
        edge_blocks = [
            EdgeBlock(fields[block.row], fields[block.column], block.stride, block.by_start, block.by_end)
            for block in self.edge_blocks
            if block.row in fields and block.column in fields
        ]
        node_blocks = [
            NodeBlock(fields[block.row], fields[block.column], block.nodes, block.values, block.neighbours)
            for block in self.node_blocks
            if block.row in fields and block.column in fields
        ]
        return FluxFormMatrix(edge_blocks, node_blocks)


def add_divergence(nodal: Numbers, stride: int, flux: Numbers) -> None:
    """Add to each node what leaves it along the edges from i to i + stride."""
    nodal[..., :-stride] += flux
    nodal[..., stride:] -= flux


def add_at(nodal: Numbers, nodes: Nodes, values: Numbers) -> None:
    """nodal[nodes] += values, where nodes may repeat."""
    if isinstance(nodes, slice):
        nodal[nodes] += values
    else:
        np.add.at(nodal, nodes, values)
