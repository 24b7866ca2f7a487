"""A flow that the case prescribes. It carries every mobile species along, in through inlets and out through outlets.

In two and three dimensions, what the stated field has of divergence or of flow through solid walls is taken out, so
that amounts are conserved and a uniform solution stays uniform. In one dimension, a flow that slows down loses liquid
sideways, as that towards a rotating disc does:    dn/dt + div N = n div u.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.errors import CaseError
from ghostfem.geometry.flows import flows_along_edges, net_outflow, without_divergence
from ghostfem.geometry.wall import Wall
from ghostfem.physics.data import remembered
from ghostfem.physics.drift import Drift
from ghostfem.physics.mobility import mobile_nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AtNodes, Point, Term

# A wall that could be an inlet or an outlet is one if the flow across it is above this share of the mean speed.
_CROSSES = 1e-3
_NOTABLE = 0.03


@dataclass(frozen=True, eq=False)
class _Flows:
    """The volumes that flow in unit time.

    Attributes:
        along_edges: For each axis.
        openings: The names of the walls that liquid flows through.
        outlets: By the index of each wall with `outflow`: its nodes, and what leaves through each.
        sideways: What each node loses across the axis in one dimension, or None.
    """

    along_edges: list[Floats]
    openings: list[str]
    outlets: dict[int, tuple[Ints, Floats]]
    sideways: Floats | None
    warnings: list[str]


class Flow(Drift):
    is_flow = True

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        case = problem.case
        self._components = [
            case.field(f"physics.velocity.{case.domain.coordinates[axis]}") for axis in problem.grid.axes
        ]
        varies = any(component.depends_on_time for component in self._components)
        self._at = problem.keep("flows", lambda: remembered(self._flows, varies=varies))

    @classmethod
    def of(cls, problem: Problem) -> Iterable[Term]:
        return [cls(problem)] if problem.case.physics.velocity and problem.has_flow else []

    def flows(self, at: Point, species: int) -> list[Floats]:
        return self._at(at.t).along_edges

    def openings(self, t: float) -> list[str]:
        return self._at(t).openings

    def residual(self, at: Point) -> Iterator[AtNodes]:
        flows = self._at(at.t)
        for species in range(self._problem.species):
            density, mobile = at.fields[species], mobile_nodes(self._problem, species)
            for wall, (nodes, flow) in flows.outlets.items():
                leaving = flow if mobile is None else flow * mobile[nodes]
                yield AtNodes({species: 1}, leaving * density[nodes], {species: leaving}, nodes, wall)
            if flows.sideways is not None:
                lost = flows.sideways if mobile is None else flows.sideways * mobile
                yield AtNodes({species: 1}, lost * density, {species: lost})

    def warnings(self) -> list[str]:
        time = self._problem.case.time
        return self._at(0.0).warnings or self._at(0.0 if time.steady else 0.382 * time.final).warnings

    def _velocity(self, points: Floats, t: float) -> Floats:
        """A flat facet cuts slivers off a curved solid, in which the field need have no value."""
        velocity = np.stack([component.unchecked(points, t) for component in self._components], axis=-1)
        is_bad = ~np.isfinite(velocity).all(axis=-1)
        if is_bad.any() and (self._problem.cut.region(points[is_bad]) < 0).any():
            raise CaseError("must be finite all over the liquid", "physics.velocity")
        return np.where(is_bad[..., None], 0.0, velocity)

    def _across(self, wall: Wall, t: float) -> Floats:
        """What the stated field takes out of the liquid at each of a wall's nodes."""
        normals = np.repeat(wall.facets.normals, len(wall.points) // len(wall.facets), axis=0)
        return wall.load((self._velocity(wall.points, t) * normals).sum(axis=1))

    def _flows(self, t: float) -> _Flows:
        problem, geometry = self._problem, self._problem.geometry
        stated = flows_along_edges(geometry, lambda points: self._velocity(points, t))
        speed = np.sqrt(self._squared(stated) / problem.volumes.sum())
        across = {name: self._across(conditions.wall, t) for name, conditions in problem.walls.items()}
        crossed = np.zeros(problem.grid.size)
        openings = []
        for name, conditions in problem.walls.items():
            wall = conditions.wall
            is_crossed = np.abs(across[name]).sum() > _CROSSES * speed * wall.areas.sum()
            if conditions.outflow or (is_crossed and (conditions.reservoirs or conditions.fluxes)):
                openings.append(conditions)
                crossed[wall.nodes] += np.abs(across[name]) + 1e-9 * (speed or 1) * wall.areas

        if problem.grid.dimension == 1:
            lost = -net_outflow(geometry, stated)
            for conditions in openings:
                lost[conditions.wall.nodes] -= across[conditions.name]
            outlets = {wall.index: (wall.wall.nodes, across[wall.name]) for wall in openings if wall.outflow}
            is_lost = np.abs(lost).max() > 1e-12 * np.abs(stated[0]).max()
            return _Flows(stated, [wall.name for wall in openings], outlets, lost if is_lost else None, [])

        flows = without_divergence(geometry, problem.pockets, stated, crossed > 0)
        arriving = -net_outflow(geometry, flows) / (crossed + 1e-300)
        leaving = {
            wall.name: arriving[wall.wall.nodes] * (np.abs(across[wall.name]) + 1e-9 * (speed or 1) * wall.wall.areas)
            for wall in openings
        }
        outlets = {wall.index: (wall.wall.nodes, leaving[wall.name]) for wall in openings if wall.outflow}
        change = self._squared([ours - theirs for ours, theirs in zip(flows, stated, strict=True)])
        share = np.sqrt(change / (self._squared(stated) or 1))
        return _Flows(
            flows, list(leaving), outlets, None, self._warnings(t, speed, share, crossed > 0) + self._dammed(leaving)
        )

    def _squared(self, flows: list[Floats]) -> float:
        """The integral of |u|^2."""
        pairs = zip(flows, self._problem.geometry.edges, strict=True)
        return sum(float((along**2 / (edges.weights + 1e-300)).sum()) for along, edges in pairs)

    def _warnings(self, t: float, speed: float, share: float, is_open: np.ndarray) -> list[str]:
        """`share` is how much of the stated field had to be taken out."""
        cut = self._problem.cut
        for name in (name for name, facets in cut.facets.items() if len(facets)):
            wall = Wall(cut, name)
            is_solid = ~is_open[wall.nodes]
            if np.abs(self._across(wall, t)[is_solid]).sum() > _NOTABLE * speed * wall.areas[is_solid].sum() > 0:
                return [
                    f"The velocity crosses the solid wall '{name}', so the flow was turned to run along it. Give a "
                    "field that does so; or give an inlet its concentration, and an outlet outflow = true."
                ]
        if share > _NOTABLE:
            return [
                f"The velocity is far from divergence-free, so {share:.0%} of it was taken out. Give the flow of an "
                "incompressible liquid; with axial symmetry, its divergence has the term u_x / x."
            ]
        return []

    def _dammed(self, leaving: dict[str, Floats]) -> list[str]:
        problem = self._problem
        through = sum(np.abs(flows).sum() for flows in leaving.values())
        return [
            f"Liquid leaves through '{name}', which holds back the species that it has no concentration for, as a "
            "filter would. To let them leave with the flow, give it outflow = true."
            for name, flows in leaving.items()
            if np.maximum(flows, 0).sum() > _NOTABLE * through
            if not problem.walls[name].outflow and len(problem.walls[name].reservoirs) < problem.species
        ]
