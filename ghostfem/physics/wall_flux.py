"""A species' flux through a wall, as the case states it: a Neumann condition."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, AtNodes, Piece, Point, Term
from ghostfem.physics.walls import WallConditions

# A ghost node counts as nearly empty below this share of the drop in density that the flux makes across a cell.
_NEARLY_EMPTY = 0.25


@dataclass(frozen=True, eq=False)
class _Feed:
    """Edges that lead from `giver` nodes to ghost nodes further from the liquid, with each one's share of its taker."""

    edges: Edges
    giver: Ints
    taker: Ints
    shares: Floats


class WallFlux(Term):
    """-N . n = flux, positive into the liquid.

    A ghost node behind a cut wall continues the profile, so an outflow can empty it while the wall still has plenty.
    As it runs dry, its neighbours towards the liquid therefore take over its share of the outflow. That moves the
    sink by less than a cell, and does nothing otherwise.
    """

    def __init__(self, problem: Problem, conditions: WallConditions, species: int) -> None:
        self._problem = problem
        self._conditions = conditions
        self._species = species
        self._inflow = conditions.load(conditions.fluxes[species])
        self._feeds = [] if conditions.wall.is_side else _feeds(problem.geometry)

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        walls = problem.walls.values()
        return [cls(problem, conditions, species) for conditions in walls for species in conditions.fluxes]

    def residual(self, at: Point) -> Iterator[Piece]:
        wall = self._conditions.wall
        inflow = self._inflow(at.t)
        yield AtNodes({self._species: -1}, inflow, nodes=wall.nodes, wall=self._conditions.index)
        if self._feeds and inflow.min(initial=0) < 0:
            relief = list(self._relief(at.fields[self._species], np.maximum(-inflow, 0)))
            if any(piece.flux.any() for piece in relief):
                yield from relief

    def _relief(self, density: Floats, outflow: Floats) -> Iterator[AlongEdges]:
        """flux = demand (1 - n / threshold)^2 towards each ghost node with n below the threshold."""
        species, wall = self._species, self._conditions.wall
        demand = np.zeros_like(density)
        demand[wall.nodes] = outflow
        strongest = np.divide(outflow, wall.areas, out=np.zeros_like(outflow), where=wall.areas > 0).max()
        thresholds = _NEARLY_EMPTY * strongest * self._problem.grid.spacing / self._problem.diffusivity[species]
        for feed in self._feeds:
            wanted = feed.shares * demand[feed.taker]
            demand[feed.giver] += wanted
            threshold = thresholds[feed.taker]
            lack = np.maximum(1 - density[feed.taker] / threshold, 0)
            is_forwards = feed.taker[0] > feed.giver[0]
            signed = wanted if is_forwards else -wanted
            starts = np.minimum(feed.giver, feed.taker)
            flux, by_taker, by_giver = np.zeros((3, len(feed.edges.weights)))
            flux[starts] = signed * lack**2
            by_taker[starts] = -2 * signed * lack / threshold
            by_start, by_end = (by_giver, by_taker) if is_forwards else (by_taker, by_giver)
            yield AlongEdges(species, feed.edges, flux, {species: by_start}, {species: by_end})


def _feeds(geometry: ControlVolumes) -> list[_Feed]:
    """The edges that lead away from the liquid, those to the furthest ghost nodes first."""
    feeds: list[_Feed] = []
    reached = geometry.cut.liquid.copy()
    for _ in range(geometry.grid.dimension):
        links = []
        total = np.zeros(len(reached))
        for edges in geometry.edges:
            for giver_step, taker_step in ((0, edges.stride), (edges.stride, 0)):
                wet = np.flatnonzero(edges.weights > 0)
                chosen = wet[reached[wet + giver_step] & ~reached[wet + taker_step]]
                total[chosen + taker_step] += edges.weights[chosen]
                links.append((edges, chosen + giver_step, chosen + taker_step, edges.weights[chosen]))
        feeds = [_Feed(edges, giver, taker, weights / total[taker]) for edges, giver, taker, weights in links] + feeds
        reached |= total > 0
    return [feed for feed in feeds if len(feed.taker)]
