"""Where a species cannot move, F = 0 does not say how much of it there is. A steady state keeps what was there.

At each node, every sum of immobile species that the reactions there conserve gives one equation:

    sum w (n - n_initial) = 0.

The same sum of the species' own equations is 0 = 0, so this is added to one of them, with any weight. It vanishes at
the solution. Amounts that can move are kept pocket by pocket, by `system.conserved`.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from ghostfem.arrays import Bools, Floats
from ghostfem.errors import CaseError
from ghostfem.physics.mass_action import null_space
from ghostfem.physics.mobility import is_blocked, mobile_nodes, open_edges
from ghostfem.physics.problem import Problem
from ghostfem.physics.reactions import fastest_rate
from ghostfem.physics.term import AtNodes, Point, Term

_ROUND_OFF = 1e-12


class KeptInPlace(Term):
    def __init__(self, problem: Problem, is_stuck: Bools) -> None:
        """`is_stuck` (species, nodes) says where each cannot move."""
        self._problem = problem
        self._is_stuck = is_stuck
        for species in range(problem.species):
            _check_regions(problem, species)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        if not problem.case.time.steady or not any(is_blocked(problem, one) for one in range(problem.species)):
            return []
        mobile = [mobile_nodes(problem, species) for species in range(problem.species)]
        is_stuck = np.array([problem.cut.active & (nodes is not None and ~nodes) for nodes in mobile])
        return [cls(problem, is_stuck)]

    def meet(self, terms: Sequence[Term]) -> None:
        problem, count = self._problem, self._problem.species
        changes = [(np.eye(count)[species], ~is_stuck) for species, is_stuck in enumerate(self._is_stuck)]
        changes += [(row[:count], acts) for term in terms for row, acts in term.changes()]
        rows = np.array([row for row, _ in changes])
        kinds, kind_of_node = np.unique([acts for _, acts in changes], axis=1, return_inverse=True)
        bases = np.stack([null_space(rows[acting]) for acting in kinds.T], axis=-1)
        # Any weight serves. This one is of the size of the other terms, which keeps the digits of both.
        rates = problem.diffusivity.max() / problem.grid.spacing**2 + fastest_rate(problem)
        self._sums: list[tuple[int, dict[int, Floats]]] = []
        for leader, basis in enumerate(bases):
            weights = {one: row[kind_of_node.ravel()] for one, row in enumerate(basis) if row.any()}
            if weights:
                self._check_supply(leader, weights)
                self._sums.append((leader, {one: problem.volumes * rates * w for one, w in weights.items()}))

    def _check_supply(self, leader: int, weights: dict[int, Floats]) -> None:
        sources = self._problem.sources
        supplies = [weight * sources[one](0.0) for one, weight in weights.items() if one in sources]
        if supplies and (np.abs(np.sum(supplies, axis=0)) > _ROUND_OFF * np.abs(supplies).sum(axis=0)).any():
            raise CaseError(
                f"there is no steady state: '{list(self._problem.case.species)[leader]}' has a source where it cannot "
                "move, and nothing there takes it up; give an end time",
                "time.end",
            )

    def residual(self, at: Point) -> Iterator[AtNodes]:
        initial = self._problem.initial
        for leader, weights in self._sums:
            value = np.sum([weight * (at.fields[one] - initial[one]) for one, weight in weights.items()], axis=0)
            can_move = bool((self._problem.cut.active & ~self._is_stuck[leader]).any())
            yield AtNodes({leader: 1}, value, weights, keeps_amounts=can_move)


def _check_regions(problem: Problem, species: int) -> None:
    """A pocket has one equation for a species' amount, so it may have one closed region of it and no other."""
    from scipy.sparse.csgraph import connected_components

    if not is_blocked(problem, species):
        return
    pairs = zip(problem.geometry.edges, map(np.flatnonzero, open_edges(problem, species)), strict=True)
    starts, ends = np.hstack([[chosen, chosen + edges.stride] for edges, chosen in pairs])
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(problem.grid.size,) * 2)
    labels = connected_components(links, directed=False)[1]
    regions, firsts = np.unique(labels[starts], return_index=True)
    pockets = problem.pockets.labels[starts[firsts]]
    held = np.concatenate([np.empty(0, np.intp), *(wall.wall.held_nodes for wall in problem.reservoirs_of(species))])
    is_closed = ~np.isin(regions, labels[held])
    if (is_closed & (np.bincount(pockets, minlength=1)[pockets] > 1)).any():
        raise CaseError(
            "splits the liquid into several regions, and no reservoir feeds one of them. For a steady state, give "
            "each region a species of its own; or give an end time",
            problem.diffusivities[species].key,
        )
