"""The same sum of pieces by tables of indices, for the many steps of a run in one dimension.

There the time goes into calling numpy and not into arithmetic. So the values of all pieces are joined into one array,
and so are their slopes. Where each entry goes is worked out once, and linear terms are not asked again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.linalg.flux_form import EVERY_FIELD, FluxFormVector
from ghostfem.linalg.indexed import IndexedMatrix, Pattern
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, AtNodes, Piece
from ghostfem.system.linearisation import Totals, are_stiff


def _gather(pieces: Sequence[Piece], values: list[Floats], slopes: list[Floats]) -> None:
    """Append the pieces' arrays, with the slopes in the order of `_arguments`."""
    for piece in pieces:
        if isinstance(piece, AlongEdges):
            values.append(piece.flux)
            slopes += piece.by_start.values()
            slopes += piece.by_end.values()
        else:
            values.append(piece.value)
            slopes += piece.by.values()
            for neighbours in piece.by_neighbours:
                slopes.append(neighbours.slopes)
        if piece.by_bias is not None:
            slopes.append(piece.by_bias)


def _arguments(piece: Piece, nodes: Ints, first_bias: int) -> Iterator[tuple[Ints, Ints]]:
    """For each array of a piece's slopes: which entries of its value they are of, and by which unknowns."""
    count = len(nodes)
    if isinstance(piece, AlongEdges):
        entries = nodes[:-1]
        for end, by in enumerate((piece.by_start, piece.by_end)):
            for field in by:
                yield entries, field * count + end + entries
    else:
        entries = np.arange(len(piece.value))
        for field in piece.by:
            yield entries, field * count + nodes[piece.nodes]
        for neighbours in piece.by_neighbours:
            yield neighbours.entries, neighbours.field * count + neighbours.nodes
    if piece.by_bias is not None:
        assert piece.wall is not None
        yield entries, np.full(len(entries), first_bias + piece.wall)


@dataclass(frozen=True, eq=False)
class _Sums:
    """The map that adds multiples[k] * x[sources[k]] to the place targets[k] of an array of this size."""

    targets: Ints
    sources: Ints
    multiples: Floats
    size: int

    @staticmethod
    def of(parts: list[tuple[Ints | int, Ints, float]], size: int) -> "_Sums":
        counts = [len(sources) for _, sources, _ in parts]
        none = np.empty(0, np.intp)
        targets = np.concatenate([none, *(targets + 0 * sources for targets, sources, _ in parts)])
        sources = np.concatenate([none, *(sources for _, sources, _ in parts)])
        return _Sums(targets, sources, np.repeat([float(multiple) for _, _, multiple in parts], counts), size)

    def __call__(self, x: Floats) -> Floats:
        return np.bincount(self.targets, self.multiples * x[self.sources], self.size)


class Layout:
    """Where the entries of some pieces go. Those of linear terms come first, and S before F.

    The unknowns are the flattened fields and then the walls' biases.

    Attributes:
        at_nodes: From the values to the terms at the nodes, the fluxes and the amounts, (3, fields, nodes).
        over_walls: From the values to the flattened parts of `Totals`.
        entries, arguments: For each slope, the value that it is of and the unknown that it is by.
    """

    def __init__(self, problem: Problem, linear: tuple[list[Piece], list[Piece]], others: tuple[list[Piece], ...]):
        self.shape = fields, count = (problem.potential + 1, problem.grid.size)
        self.walls = len(problem.walls)
        nodes, size, table = np.arange(count), fields * count, (self.walls + 1) * fields
        at_nodes: list[tuple[Ints | int, Ints, float]] = []
        over_walls: list[tuple[Ints | int, Ints, float]] = []
        in_matrix: list[tuple[Ints | int, Ints, float]] = []
        stored: list[bool] = []
        entries, arguments = [], []
        values = slopes = reports = 0
        for piece, is_stored in (
            (piece, part % 2 == 0) for part, some in enumerate([*linear, *others]) for piece in some
        ):
            if isinstance(piece, AlongEdges):
                own, ways = values + nodes[:-1], [(1, piece.field, nodes[:-1], 1.0)]
            else:
                own = values + np.arange(len(piece.value))
                ways = [(0, field, nodes[piece.nodes], multiple) for field, multiple in piece.into.items()]
                row = is_stored * table + (self.walls if piece.wall is None else piece.wall) * fields
                if piece.wall is not None or not is_stored:
                    over_walls += [(row + field, own, multiple) for _, field, _, multiple in ways]
                if piece.report:
                    over_walls.append((2 * table + reports, own, piece.report[1]))
                    reports += 1
                ways *= not piece.is_screened
            for part, field, places, multiple in ways:
                at_nodes.append(((2 if is_stored else part) * size + field * count + places, own, multiple))
            for of, by in _arguments(piece, nodes, size):
                entries.append(own[of])
                arguments.append(by)
                for part, field, places, multiple in ways if len(by) and by[0] < size else ():
                    row = (part * problem.unknowns.solved.stop + field) * count
                    in_matrix.append((row + places[of], slopes + np.arange(len(by)), multiple))
                    stored.append(is_stored)
                slopes += len(by)
            values += len(own)
        self.entries, self.arguments = np.concatenate(entries), np.concatenate(arguments)
        self.at_nodes, self.over_walls = _Sums.of(at_nodes, 3 * size), _Sums.of(over_walls, 2 * table + reports)
        self._lay_out_matrix(problem, in_matrix, stored)

        own_values: list[Floats] = []
        own_slopes: list[Floats] = []
        _gather([*linear[0], *linear[1]], own_values, own_slopes)
        self.constant_slopes = constant = np.concatenate([np.empty(0), *own_slopes])
        first = slice(len(constant))
        self.linear_values = _Sums(self.entries[first], self.arguments[first], constant, sum(map(len, own_values)))
        reacting = [piece for piece in [*linear[1], *others[1]] if isinstance(piece, AtNodes)]
        self.is_stiff = are_stiff(reacting, problem.potential)

    def _lay_out_matrix(
        self, problem: Problem, parts: list[tuple[Ints | int, Ints, float]], stored: list[bool]
    ) -> None:
        sums = _Sums.of(parts, 0)
        is_stored = np.repeat(stored, [len(sources) for _, sources, _ in parts])
        rows, columns = sums.targets, self.arguments[sums.sources]
        self.matrix_sources, self.in_residual = sums.sources, sums.multiples * ~is_stored
        self.in_storage = sums.multiples * is_stored
        if problem.floating.any():  # the gauge needs a place on the potential's diagonal
            diagonal = problem.potential * problem.grid.size + np.arange(problem.grid.size)
            rows, columns = np.r_[rows, diagonal], np.r_[columns, diagonal]
            self.matrix_sources, self.in_residual, self.in_storage = (
                np.pad(part, (0, len(diagonal))) for part in (self.matrix_sources, self.in_residual, self.in_storage)
            )
        self.pattern = Pattern((problem.unknowns.solved.stop, problem.grid.size), (1,), rows, columns)


class IndexedLinearisation:
    """A `Linear`. `stored` and `pieces` are those of S and of F, less those of the linear terms."""

    def __init__(
        self, layout: Layout, fields: Floats, stored: list[Piece], pieces: list[Piece], known: Floats, rate: float
    ) -> None:
        self._layout = layout
        self._rate = rate
        self.pieces = pieces
        self.is_stiff = layout.is_stiff
        values, slopes = [layout.linear_values(fields.ravel())], [layout.constant_slopes]
        _gather(stored, values, slopes)
        _gather(pieces, values, slopes)
        self._values, self._slopes = np.concatenate(values), np.concatenate(slopes)
        self.vector = self._vector(self._values, known)
        multiples = layout.in_residual + rate * layout.in_storage
        self.jacobian = IndexedMatrix(layout.pattern, multiples * self._slopes[layout.matrix_sources])

    def _vector(self, values: Floats, known: Floats | float) -> FluxFormVector:
        parts = self._layout.at_nodes(values).reshape(3, *self._layout.shape)
        return FluxFormVector(parts[0] + self._rate * (parts[2] - known), {(EVERY_FIELD, 1): parts[1, :, :-1]})

    def _changes(self, step: Numbers, bias_step: Numbers) -> Floats:
        layout = self._layout
        arguments = np.concatenate([step.ravel(), bias_step])[layout.arguments]
        return np.bincount(layout.entries, self._slopes * arguments, len(self._values))

    def after(self, step: Numbers, bias_step: Numbers) -> FluxFormVector:
        return self._vector(self._changes(step, bias_step), 0.0)

    def along(self, field: int, values: Floats) -> FluxFormVector:
        step = np.zeros(self._layout.shape)
        step[field] = values
        return self.after(step, np.zeros(self._layout.walls))

    def for_sums(self, has_fixed: Bools) -> "IndexedLinearisation":
        return self

    def totals(self, step: Numbers, bias_step: Numbers, *, is_change: bool = False) -> Totals:
        changes = self._changes(step, bias_step)
        sums = self._layout.over_walls(changes if is_change else self._values + changes)
        size = 2 * (len(bias_step) + 1) * len(step)
        tables = sums[:size].reshape(2, -1, len(step))
        return Totals(tables[0], tables[1, :-1], sums[size:])

    def amounts(self, step: Floats, bias_step: Floats) -> Floats:
        layout = self._layout
        return layout.at_nodes(self._values + self._changes(step, bias_step)).reshape(3, *layout.shape)[2]
