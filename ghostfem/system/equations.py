"""The sum of a problem's terms:    d S(u)/dt + F(u, t) = 0."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ghostfem.arrays import Floats, Numbers
from ghostfem.linalg.flux_form import EdgeBlock, FluxFormMatrix, FluxFormVector, NodeBlock, add_at
from ghostfem.physics.model import terms_of
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, AtNodes, Layer, Piece, Point
from ghostfem.system.dirichlet import FixedValues


@dataclass(frozen=True, eq=False)
class Linearisation:
    """S, F or a combination of them at one point, with its derivatives.

    Attributes:
        vector: The value, in flux form.
        jacobian: The derivative by the fields.
        pieces: The pieces of F, from which the flows through each wall are read.
        held: The pieces of S that walls hold, and `rate` the multiple of S that is in the value.
    """

    vector: FluxFormVector
    jacobian: FluxFormMatrix
    pieces: list[Piece]
    held: Sequence[AtNodes] = ()
    rate: complex = 0.0

    @property
    def value(self) -> Numbers:
        """(fields, nodes). At a fixed node it is what the wall must supply."""
        return self.vector.total

    def with_storage(self, storage: "Linearisation", known: Floats | float, rate: complex) -> "Linearisation":
        """F + rate (S - known). For an implicit stage the rate is 1 / its length, and for a harmonic it is i omega."""
        blocks = [replace(block, values=rate * block.values) for block in storage.jacobian.node_blocks]
        jacobian = self.jacobian + FluxFormMatrix(node_blocks=blocks)
        stored = FluxFormVector(rate * (storage.vector.nodal - known))
        return Linearisation(self.vector + stored, jacobian, self.pieces, storage.on_walls, rate)

    def holding(self, storage: "Linearisation") -> "Linearisation":
        """F alone, with what the walls hold noted."""
        return replace(self, held=storage.on_walls)

    @property
    def on_walls(self) -> list[AtNodes]:
        return [piece for piece in self.at_nodes if piece.wall is not None]

    @property
    def is_stiff(self) -> bool:
        """Whether some species reacts, perhaps far faster than it is carried."""
        potential = len(self.vector.nodal) - 1
        return any(piece.depends_on_fields and piece.into and potential not in piece.into for piece in self.at_nodes)

    @cached_property
    def at_nodes(self) -> list[AtNodes]:
        return [piece for piece in self.pieces if isinstance(piece, AtNodes)]

    def supply(self) -> Floats:
        """(fields, nodes): the gain from those pieces that do not depend on the fields, such as stated sources."""
        result = np.zeros(self.vector.nodal.shape)
        for piece in self.at_nodes:
            if not piece.depends_on_fields and not piece.is_screened:
                for field, multiple in piece.into.items():
                    add_at(result[field], piece.nodes, -multiple * piece.value)
        return result

    def by_bias(self, change: Numbers) -> FluxFormVector:
        """How the value changes with this change of the walls' potentials, at constant fields."""
        pieces = [_changed_by_bias(piece, change) for piece in self.pieces if piece.by_bias is not None]
        if self.rate:
            pieces += [_changed_by_bias(piece, self.rate * change) for piece in self.held if piece.by_bias is not None]
        return sum_pieces(self.vector.nodal.shape, pieces, np.result_type(change, self.rate)).vector

    def after(self, step: Numbers, bias_step: Numbers) -> FluxFormVector:
        """The change of the value with a step of the fields and of the walls' potentials."""
        return self.jacobian @ step + self.by_bias(bias_step) if bias_step.any() else self.jacobian @ step


@dataclass(frozen=True, eq=False)
class Exchange:
    """What the walls and the bulk terms take, or how that changes.

    Attributes:
        outflows: (walls + 1, fields): what leaves through each wall, and then what the bulk terms take.
        charges: On each wall, with that which a thin double layer screens.
        currents: What ions carry out of the liquid through each wall.
        reports: The columns that pieces ask for.
    """

    outflows: Numbers
    charges: Numbers
    currents: Numbers
    reports: dict[str, complex]


class Equations:
    """The terms of a problem, summed. `fixed` holds its Dirichlet conditions."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.terms = terms_of(problem)
        self.shape = (problem.potential + 1, problem.grid.size)
        self.fixed = FixedValues(self.shape, (condition for term in self.terms for condition in term.dirichlet()))
        self.no_bias = np.zeros(len(problem.case.boundary))

    @staticmethod
    def of(problem: Problem) -> "Equations":
        """The problem's own, which are made only once."""
        if problem.equations is None:
            problem.equations = Equations(problem)
        return problem.equations

    def at(self, fields: Floats, t: float, lagged: Floats | None = None, bias: Floats | None = None) -> Point:
        """The point with these fields. With no `bias`, each wall has the potential that the case states."""
        return Point(fields, t, self.no_bias if bias is None else bias, lagged)

    def complete(self, densities: Floats) -> None:
        """Set the spare row, from the species' densities."""
        for term in self.terms:
            term.complete(densities)

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        """How much of a Newton step all terms allow."""
        return min(term.largest_share(at, step, bias_step) for term in self.terms)

    def storage(self, at: Point) -> Linearisation:
        return sum_pieces(self.shape, (piece for term in self.terms for piece in term.storage(at)))

    def residual(self, at: Point) -> Linearisation:
        return sum_pieces(self.shape, (piece for term in self.terms for piece in term.residual(at)))

    def layers(self, at: Point) -> list[Layer]:
        return [layer for term in self.terms for layer in term.layers(at)]

    def free_energy(self, at: Point) -> float:
        """In units of RT, without the work of the sources that hold fixed nodes."""
        return sum(term.free_energy(at) for term in self.terms)

    def exchange(
        self, linear: Linearisation, step: Numbers, bias_step: Numbers, remainder: Numbers, *, is_change: bool = False
    ) -> Exchange:
        """What is exchanged after a step, or with `is_change`, by how much the step changes that.

        The flows are those of the linearised equations, which balance whether or not Newton's method has quite
        converged. They also keep the digits of a step that is too small to change the fields, so a small current is
        right even where it is the difference of large ones.

        Args:
            step, bias_step: The change of the fields, and of the walls' potentials.
            remainder: The linearised residual after that change, or its change. Only its fixed nodes are read.
        """

        def total_of(piece: AtNodes) -> complex:
            return (0 if is_change else piece.value.sum()) + sum(_changes(piece, step, bias_step))

        table = np.zeros((len(self.no_bias) + 1, self.shape[0]), np.result_type(step, remainder))
        reports = {}
        for piece in linear.at_nodes:
            total = total_of(piece)
            for field, multiple in piece.into.items():
                table[-1 if piece.wall is None else piece.wall, field] += multiple * total
            if piece.report:
                reports[piece.report[0]] = piece.report[1] * total
        self.fixed.add_outflows(table, remainder)
        charges = -table[:-1, -1]
        for piece in linear.held:
            charges[piece.wall] -= total_of(piece) * sum(
                self.problem.valence[s] * count for s, count in piece.into.items()
            )
        return Exchange(table, charges, table[:-1, :-1] @ self.problem.charge_numbers, reports)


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
        return replace(piece, flux=np.asarray(sum(parts, by_bias)))
    value = np.zeros(len(piece.value), step.dtype) + by_bias
    for field, slopes in piece.by.items():
        value += slopes * step[field, piece.nodes]
    for neighbours in piece.by_neighbours:
        np.add.at(value, neighbours.entries, neighbours.slopes * step[neighbours.field, neighbours.nodes])
    return replace(piece, value=value)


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
    fluxes: dict[tuple[int, int], Floats] = {}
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
