"""The equations about one point, as the sum of their pieces: the value, its derivatives, and what walls exchange."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.linalg.flux_form import EdgeBlock, FluxFormMatrix, FluxFormVector, NodeBlock, add_at
from ghostfem.linalg.indexed import Matrix
from ghostfem.physics.term import AlongEdges, AtNodes, Neighbours, Piece


@dataclass(eq=False, slots=True)
class Totals:
    """The sums of the pieces at nodes after a step, or by how much the step changes them.

    Attributes:
        outflows: (walls + 1, fields): what leaves through each wall, and then what the bulk terms take.
        held: (walls, fields): what each wall stores.
        reports: The columns that pieces ask for.
    """

    outflows: Numbers
    held: Numbers
    reports: Numbers


class Linear(Protocol):
    """F + rate (S - known) about one point. Steps are of the fields and of the walls' potentials.

    Attributes:
        vector: The value, in flux form. At a fixed node it is what the wall must supply.
        jacobian: The derivative by the fields.
        pieces: Those of F.
        is_stiff: Whether some species reacts, perhaps far faster than it is carried.
    """

    @property
    def vector(self) -> FluxFormVector: ...

    @property
    def jacobian(self) -> Matrix: ...

    @property
    def pieces(self) -> Sequence[Piece]: ...

    @property
    def is_stiff(self) -> bool: ...

    def after(self, step: Numbers, bias_step: Numbers) -> FluxFormVector:
        """The change of the value with a step."""

    def along(self, field: int, values: Floats) -> FluxFormVector:
        """The same for a step of one field alone."""

    def for_sums(self, has_fixed: Bools) -> "Linear":
        """With only what matters at fixed nodes and in the sums over the others. It may leave out all other edges."""

    def totals(self, step: Numbers, bias_step: Numbers, *, is_change: bool = False) -> Totals: ...

    def amounts(self, step: Floats, bias_step: Floats) -> Floats:
        """(fields, nodes): S after a step."""


@dataclass(eq=False)
class Linearisation:
    """S, F or a combination of them, kept as blocks. It is a `Linear` for grids of any size.

    Attributes:
        storage: S, if this is more than that; and `rate` the multiple of it that is in the value.
    """

    vector: FluxFormVector
    jacobian: FluxFormMatrix
    pieces: list[Piece]
    storage: "Linearisation | None" = None
    rate: complex = 0.0

    @property
    def value(self) -> Numbers:
        """(fields, nodes)."""
        return self.vector.total

    def with_storage(self, storage: "Linearisation", known: Floats | float, rate: complex) -> "Linearisation":
        """F + rate (S - known). For an implicit stage the rate is 1 / its length, and for a harmonic it is i omega."""
        blocks = [replace(block, values=rate * block.values) for block in storage.jacobian.node_blocks]
        jacobian = self.jacobian + FluxFormMatrix(node_blocks=blocks)
        stored = FluxFormVector(rate * (storage.vector.nodal - known))
        return Linearisation(self.vector + stored, jacobian, self.pieces, storage, rate)

    def holding(self, storage: "Linearisation") -> "Linearisation":
        """F alone, with what the walls hold noted."""
        return replace(self, storage=storage)

    @property
    def _held(self) -> list[AtNodes]:
        return [piece for piece in self.storage.at_nodes if piece.wall is not None] if self.storage else []

    @property
    def is_stiff(self) -> bool:
        return are_stiff(self.at_nodes, potential=len(self.vector.nodal) - 1)

    @cached_property
    def at_nodes(self) -> list[AtNodes]:
        return [piece for piece in self.pieces if isinstance(piece, AtNodes)]

    def by_bias(self, change: Numbers) -> FluxFormVector:
        """How the value changes with this change of the walls' potentials, at constant fields."""
        pieces = [_changed_by_bias(piece, change) for piece in self.pieces if piece.by_bias is not None]
        if self.rate:
            pieces += [_changed_by_bias(piece, self.rate * change) for piece in self._held if piece.by_bias is not None]
        return sum_pieces(self.vector.nodal.shape, pieces, np.result_type(change, self.rate)).vector

    def after(self, step: Numbers, bias_step: Numbers) -> FluxFormVector:
        return self.jacobian @ step + self.by_bias(bias_step) if bias_step.any() else self.jacobian @ step

    def along(self, field: int, values: Floats) -> FluxFormVector:
        return self.jacobian.column(field, values, len(self.vector.nodal))

    def for_sums(self, has_fixed: Bools) -> "Linearisation":
        edge_blocks = [edges for edges in self.jacobian.edge_blocks if has_fixed[edges.row]]
        jacobian = FluxFormMatrix(edge_blocks, self.jacobian.node_blocks)
        return replace(self, vector=self.vector.with_fluxes_of(has_fixed), jacobian=jacobian)

    def totals(self, step: Numbers, bias_step: Numbers, *, is_change: bool = False) -> Totals:
        outflows, held = np.zeros((2, len(bias_step) + 1, len(step)), np.result_type(step, self.rate))
        reports = []
        for table, pieces in ((outflows, self.at_nodes), (held, self._held)):
            for piece in pieces:
                total = (0 if is_change else piece.value.sum()) + sum(_changes(piece, step, bias_step))
                for field, multiple in piece.into.items():
                    table[-1 if piece.wall is None else piece.wall, field] += multiple * total
                if piece.report:
                    reports.append(piece.report[1] * total)
        return Totals(outflows, held[:-1], np.array(reports))

    def amounts(self, step: Floats, bias_step: Floats) -> Floats:
        assert self.storage
        return self.storage.value + self.storage.after(step, bias_step).nodal


def are_stiff(pieces: Iterable[AtNodes], potential: int) -> bool:
    reacting = (piece for piece in pieces if piece.depends_on_fields and not piece.keeps_amounts)
    return any(piece.into and potential not in piece.into for piece in reacting)


def supply_of(linear: Linear) -> Floats:
    """(fields, nodes): the gain from those pieces that do not depend on the fields, such as stated sources."""
    result = np.zeros(linear.vector.nodal.shape)
    for piece in linear.pieces:
        if isinstance(piece, AtNodes) and not piece.depends_on_fields and not piece.is_screened:
            for field, multiple in piece.into.items():
                add_at(result[field], piece.nodes, -multiple * piece.value)
    return result


def _changes(piece: AtNodes, step: Numbers, bias: Numbers) -> Iterator[Any]:
    """The parts of the change in a piece's total."""
    for field, slopes in piece.by.items():
        yield slopes @ step[field, piece.nodes]
    for neighbours in piece.by_neighbours:
        yield neighbours.slopes @ step[neighbours.field, neighbours.nodes]
    if piece.by_bias is not None:
        yield piece.by_bias.sum() * bias[piece.wall]


def change_of(piece: Piece, step: Numbers, bias_step: Numbers) -> Piece:
    """The piece whose value is the change in this one's, with a step of the fields and of the walls' potentials."""
    by_bias = 0 if piece.by_bias is None else piece.by_bias * bias_step[piece.wall]
    if isinstance(piece, AlongEdges):
        start, end = piece.edges.start(step), piece.edges.end(step)
        parts = (slopes * start[field] + piece.by_end[field] * end[field] for field, slopes in piece.by_start.items())
        return replace(piece, flux=_with_neighbours(np.asarray(sum(parts, by_bias)), piece.beyond, step))
    value = np.zeros(len(piece.value), step.dtype) + by_bias
    for field, slopes in piece.by.items():
        value += slopes * step[field, piece.nodes]
    return replace(piece, value=_with_neighbours(value, piece.by_neighbours, step))


def _with_neighbours(change: Numbers, by_neighbours: Sequence[Neighbours], step: Numbers) -> Numbers:
    for neighbours in by_neighbours:
        np.add.at(change, neighbours.entries, neighbours.slopes * step[neighbours.field, neighbours.nodes])
    return change


def _changed_by_bias(piece: Piece, change: Numbers) -> Piece:
    """The piece whose value is the change in this one's."""
    values = change[piece.wall] * piece.by_bias
    if isinstance(piece, AlongEdges):
        return AlongEdges(piece.field, piece.edges, values, {}, {})
    return AtNodes(piece.into, values, nodes=piece.nodes, is_screened=piece.is_screened)


def sum_pieces(shape: tuple[int, ...], pieces: Iterable[Piece], dtype: DTypeLike = float) -> Linearisation:
    """Add pieces up at the nodes, and collect their derivatives."""
    pieces = list(pieces)
    nodal = np.zeros(shape, dtype)
    fluxes: dict[Any, Floats] = {}
    jacobian = FluxFormMatrix()
    for piece in pieces:
        if isinstance(piece, AlongEdges):
            key = (piece.field, piece.edges.stride)
            fluxes[key] = fluxes[key] + piece.flux if key in fluxes else piece.flux
            jacobian.edge_blocks.extend(_edge_blocks(piece))
            continue
        for field, multiple in () if piece.is_screened else piece.into.items():
            add_at(nodal[field], piece.nodes, _times(multiple, piece.value))
            jacobian.node_blocks.extend(_node_blocks(piece, field, multiple))
    return Linearisation(FluxFormVector(nodal, fluxes), jacobian, pieces)


def _times(multiple: float, values: Floats) -> Floats:
    return values if multiple == 1 else multiple * values


def _edge_blocks(piece: AlongEdges) -> Iterator[EdgeBlock]:
    for field, by_start in piece.by_start.items():
        yield EdgeBlock(piece.field, field, piece.edges.stride, by_start, piece.by_end[field])


def _node_blocks(piece: AtNodes, row: int, multiple: float) -> Iterator[NodeBlock]:
    for field, slopes in piece.by.items():
        yield NodeBlock(row, field, piece.nodes, _times(multiple, slopes))
    for neighbours in piece.by_neighbours:
        nodes = neighbours.entries if isinstance(piece.nodes, slice) else piece.nodes[neighbours.entries]
        yield NodeBlock(row, neighbours.field, nodes, _times(multiple, neighbours.slopes), neighbours.nodes)
