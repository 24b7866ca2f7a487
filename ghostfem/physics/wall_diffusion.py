"""A species hops along its wall, onto free sites:

    J_k = -D_k theta* (grad amount_k + amount_k grad(z_k Phi + U_k - ln theta*)).

theta* is the share of the sites that are free, and U is the energy of `wall_activity`. Along an edge, this is the
Scharfetter-Gummel flux with each end's amount times the other end's theta*. The free sites flow the other way.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats, Ints
from ghostfem.errors import CaseError
from ghostfem.geometry.wall_edges import Film
from ghostfem.physics.mass_action import null_space
from ghostfem.physics.problem import Problem
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, Point, Term
from ghostfem.physics.wall_activity import WallEnergies
from ghostfem.physics.wall_rows import Adlayer


class WallDiffusion(Term):
    def __init__(self, problem: Problem, adlayer: Adlayer) -> None:
        conditions = problem.walls[adlayer.name]
        self._problem, self._adlayer, self._wall = problem, adlayer, conditions.index
        self._energies = WallEnergies(problem.case, conditions, adlayer)
        film = Film(conditions.wall, problem.geometry.edges, adlayer.nodes)
        self._edges = [(edges, film.start[some], film.end[some], film.weights[some]) for edges, some in film.parts]
        self._moving = {name: one.diffusivity for name, one in adlayer.given.species.items() if one.diffusivity}
        if problem.case.time.steady and self._edges:
            self._check_parts()

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        adlayers = problem.on_walls.adlayers.values() if problem.grid.dimension > 1 and problem.is_driven else ()
        return [
            cls(problem, adlayer)
            for adlayer in adlayers
            if any(one.diffusivity for one in adlayer.given.species.values())
        ]

    def _check_parts(self) -> None:
        """A steady state has one equation for what a wall keeps in each pocket, so the wall must be in one piece."""
        from scipy.sparse.csgraph import connected_components

        problem, adlayer = self._problem, self._adlayer
        kept = null_space(adlayer.changes_by(problem.walls[adlayer.name].reactions.values()))
        if not (kept @ adlayer.changes_by_diffusion().T).any():
            return
        starts, ends = np.hstack([[start, end] for _, start, end, _ in self._edges])
        links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(adlayer.nodes),) * 2)
        if connected_components(links, directed=False)[0] > problem.pockets.holding(adlayer.nodes).sum():
            raise CaseError(
                "this wall is in several pieces, and each keeps its own amounts. For a steady state, make each piece "
                "a wall of its own; or give an end time",
                f"boundary.{adlayer.name}.species.{next(iter(self._moving))}.diffusivity",
            )

    def residual(self, at: Point) -> Iterator[AlongEdges]:
        adlayer, potential, energies = self._adlayer, self._problem.potential, self._energies
        amounts = energies.amounts(at.fields)
        sites = adlayer.given.sites or 1.0
        free = np.ones(len(adlayer.nodes)) if adlayer.free is None else at.fields[adlayer.free, adlayer.nodes] / sites
        valence = energies.valence * self._problem.unknowns.has_field
        levels = energies.energies(amounts, at.t) + np.outer(valence, at.fields[potential, adlayer.nodes])
        for name, diffusivity in self._moving.items():
            row, index = adlayer.rows[name], list(adlayer.rows).index(name)
            amount, level = amounts[index], levels[index]
            slopes = dict(zip([*energies.rows, potential], [*energies.slopes[index], valence[index]], strict=True))
            for edges, start, end, weights in self._edges:
                hopping = amount[start] * free[end], amount[end] * free[start]
                along = scharfetter_gummel(diffusivity * weights, *hopping, level[end] - level[start])
                by_end = {field: slope * along.by_rise for field, slope in slopes.items() if slope}
                by_start = {field: -values for field, values in by_end.items()}
                by_start[row] = by_start.get(row, 0) + along.by_start * free[end]
                by_end[row] = by_end.get(row, 0) + along.by_end * free[start]
                if adlayer.free is not None:
                    by_start[adlayer.free] = along.by_end * amount[end] / sites
                    by_end[adlayer.free] = along.by_start * amount[start] / sites
                for field, sign in [(row, 1)] if adlayer.free is None else [(row, 1), (adlayer.free, -1)]:
                    places = adlayer.nodes[start], len(edges.weights)
                    by = [{key: _spread(sign * one, *places) for key, one in of.items()} for of in (by_start, by_end)]
                    yield AlongEdges(field, edges, _spread(sign * along.flux, *places), by[0], by[1], self._wall)


def _spread(values: Floats, first_nodes: Ints, count: int) -> Floats:
    """Values for the edges that start at these nodes, with zeros for all the others along the axis."""
    return np.bincount(first_nodes, values, count).astype(float, copy=False)
