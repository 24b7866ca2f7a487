"""Steady states as the solver holds them, and the first guess that they give for a similar one.

Along a sweep, the guess is a polynomial through the last few. Densities are extrapolated by their logarithms, which
follow the potential in a double layer, and keep them positive.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghostfem.analyses.start import Guess
from ghostfem.arrays import Floats
from ghostfem.geometry.transfer import have_same_lines, transferred
from ghostfem.physics.problem import Problem

MOST_NEIGHBOURS = 5
_TRACE = 1e-12  # of a species' largest density: what is added to it before its logarithm is taken
_FURTHEST = 3.0  # in the last step's lengths: how far a polynomial is trusted
_LARGEST_FACTOR = 5.0  # in powers of e: by which extrapolation may change a density


@dataclass(frozen=True, eq=False)
class Neighbour:
    """A steady state, with the arrays of `State`, and its place along a sweep."""

    problem: Problem
    fields: Floats
    bias: Floats
    total_charges: Floats
    place: float = 0.0

    @cached_property
    def traces(self) -> Floats:
        densities = self.fields[: self.problem.species]
        return _TRACE * densities.max(axis=1, keepdims=True) + 1e-300

    @cached_property
    def smooth(self) -> Floats:
        """The fields, with the logarithm in place of each density."""
        fields = self.fields.copy()
        fields[: self.problem.species] = np.log(fields[: self.problem.species] + self.traces)
        return fields

    @property
    def voltages(self) -> Floats:
        return _stated_voltages(self.problem) + self.bias

    def smooth_on(self, problem: Problem) -> Floats:
        """`smooth` at the nodes of another problem with the same shapes."""
        ours, grid = self.problem, problem.grid
        if have_same_lines(ours.grid, grid) and ours.cut.region.offsets == problem.cut.region.offsets:
            return self.smooth
        densities = transferred(self.smooth[:-1], ours.cut.active, ours.grid, grid)
        for name, adlayer in problem.on_walls.adlayers.items():
            known, rows = ours.on_walls.adlayers[name], list(adlayer.rows.values())
            densities[np.ix_(rows, adlayer.nodes)] = self.fields[
                np.ix_(rows, known.nodes[adlayer.nearest(known.points)])
            ]
        return np.vstack([densities, transferred(self.smooth[-1:], ours.field_geometry.cut.active, ours.grid, grid)])

    def suits(self, problem: Problem) -> bool:
        """Whether its fields mean the same in another problem."""
        ours = self.problem
        kinds = [([row.name for row in one.unknowns.rows], one.grid.axes) for one in (ours, problem)]
        return kinds[0] == kinds[1] and ours.case.has_shapes_of(problem.case)


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Steady states in the order of their places, from which to guess the one at a further `place`."""

    known: Sequence[Neighbour]
    place: float = 0.0

    def guess(self, problem: Problem) -> Guess | None:
        """None if the nearest has other shapes or species."""
        nearest = self.known[-1]
        if not nearest.suits(problem):
            return None
        plain = self._guess(problem, nearest.smooth_on(problem), nearest.voltages)
        terms = list(self._extrapolation(problem))
        if not terms:
            return plain if self.place == nearest.place else replace(plain, fallback=plain)
        change = np.sum([fields for fields, _ in terms], axis=0)
        np.clip(change[:-1], -_LARGEST_FACTOR, _LARGEST_FACTOR, out=change[:-1])
        voltages = nearest.voltages + sum(voltages for _, voltages in terms)
        return replace(self._guess(problem, nearest.smooth_on(problem) + change, voltages), fallback=plain)

    def _extrapolation(self, problem: Problem) -> Iterator[tuple[Floats, Floats]]:
        """The terms of Newton's polynomial, for the fields and the walls' voltages, as long as they shrink."""
        used = [self.known[-1]]
        for other in reversed(self.known[:-1]):
            if other.place == used[-1].place or other.problem.case.thin_walls != problem.case.thin_walls:
                break
            used.append(other)
        places = np.array([one.place for one in used])
        if len(used) < 2 or not abs(self.place - places[0]) <= _FURTHEST * abs(places[0] - places[1]):
            return
        fields = np.array([one.smooth_on(problem) for one in used])
        voltages = np.array([one.voltages for one in used])
        previous = np.inf
        for order in range(1, len(used)):
            gaps = places[: order + 1, None] - places[: order + 1] + np.eye(order + 1)
            weights = np.prod(self.place - places[:order]) / gaps.prod(axis=1)
            term = np.tensordot(weights, fields[: order + 1], 1)
            size = np.linalg.norm(term)
            if not size < previous:
                return
            previous = size
            yield term, weights @ voltages[: order + 1]

    def _guess(self, problem: Problem, smooth: Floats, voltages: Floats) -> Guess:
        fields, species = smooth.copy(), slice(problem.species)
        fields[species] = np.maximum(np.exp(smooth[species]) - self.known[-1].traces, 0)
        fields[:-1] *= problem.cut.active
        on_walls = problem.on_walls
        fields[on_walls.rows] = np.maximum(fields[on_walls.rows], 0) * (on_walls.areas > 0)
        fields[-1] *= problem.field_geometry.cut.active
        is_electrode = [wall.potential is not None for wall in problem.walls.values()]
        bias = (voltages - _stated_voltages(problem)) * is_electrode
        return Guess(fields, bias, self.known[-1].total_charges, is_complete=True)


def _stated_voltages(problem: Problem) -> Floats:
    return np.array([wall.mean_potential(0.0) if wall.potential else 0.0 for wall in problem.walls.values()])
