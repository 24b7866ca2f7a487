"""The walls that a solved flow crosses: open sides, and walls whose stated velocity has a part across them."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.flow import open_sides
from ghostfem.errors import CaseError
from ghostfem.geometry.level_sets import uphill
from ghostfem.geometry.wall import Wall
from ghostfem.physics.data import remembered
from ghostfem.physics.problem import Problem

_CROSSES = 1e-3  # of a wall's speed
_UNBALANCED = 0.05  # what may be lacking of the flow through a closed pocket, for the errors of a coarse grid
_SAMPLE_TIMES = (0.0, 0.236, 0.618, 1.0)  # as shares of the run


def wall_velocity(problem: Problem, name: str, axis: int, points: Floats, t: float) -> Floats:
    """One component of what the case states for a wall."""
    key = f"boundary.{name}.velocity.{problem.case.domain.coordinates[axis]}"
    return np.broadcast_to(problem.case.field(key)(points, t), len(points))


class Openings:
    """Those of a problem.

    Attributes:
        open_sides, crossed: The names of the walls of either kind.
        stated: From t, what each crossed wall takes out of the liquid at each of its nodes.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        case = problem.case
        self.open_sides = open_sides(case)
        self.crossed = [name for name, wall in case.boundary.items() if wall.velocity and self._is_crossed(name)]
        self.stated = remembered(self._stated, varies=case.depends_on_time)

    @staticmethod
    def of(problem: Problem) -> "Openings":
        return problem.keep("openings", lambda: Openings(problem))

    @property
    def names(self) -> list[str]:
        return [*self.open_sides, *self.crossed]

    def _wall(self, name: str) -> Wall:
        return self._problem.walls[name].wall

    def _velocities(self, name: str, t: float) -> Floats:
        points = self._wall(name).points
        return np.stack([wall_velocity(self._problem, name, axis, points, t) for axis in range(points.shape[1])], 1)

    def _facet_normals(self, name: str) -> Floats:
        wall = self._wall(name)
        return np.repeat(wall.facets.normals, len(wall.points) // len(wall.facets), axis=0)

    def _is_crossed(self, name: str) -> bool:
        """By the true wall's normal. A cylinder that turns would cross its flat facets."""
        wall, time = self._wall(name), self._problem.case.time
        normals = self._facet_normals(name)
        if not wall.is_side:
            normals = uphill(wall.cut.region, wall.points, 1e-2 * float(wall.facets.size.min()))
        for share in _SAMPLE_TIMES[: 1 if time.steady else None]:
            velocities = self._velocities(name, share and share * time.final)
            across, speeds = np.abs((velocities * normals).sum(axis=1)), np.linalg.norm(velocities, axis=1)
            if wall.weights @ across > _CROSSES * wall.weights @ speeds:
                return True
        return False

    def _stated(self, t: float) -> dict[str, Floats]:
        """In a pocket with no open side they are scaled to balance."""
        problem, pockets = self._problem, self._problem.pockets
        flows = {
            name: self._wall(name).load((self._velocities(name, t) * self._facet_normals(name)).sum(axis=1))
            for name in self.crossed
        }
        net, gross = np.zeros((2, pockets.count))
        for name, flow in flows.items():
            net += pockets.sum(flow, self._wall(name).nodes)
            gross += pockets.sum(np.abs(flow), self._wall(name).nodes)
        open_nodes = np.concatenate([np.empty(0, np.intp), *(self._wall(name).held_nodes for name in self.open_sides)])
        excess = ~pockets.holding(open_nodes) * net / (gross + 1e-300)
        if np.abs(excess).max() > _UNBALANCED:
            raise CaseError(
                "the liquid that this brings or takes has no way out or in; give a side that it reaches a pressure",
                f"boundary.{next(name for name in flows if flows[name].any())}.velocity",
            )
        labels = problem.pockets.labels
        return {name: flow - np.abs(flow) * excess[labels[self._wall(name).nodes]] for name, flow in flows.items()}

    def stated_at_nodes(self, t: float) -> Floats:
        """Their sum at each node of the grid."""
        total = np.zeros(self._problem.grid.size)
        for name, flow in self.stated(t).items():
            total[self._wall(name).nodes] += flow
        return total

    def leaving(self, arriving: Floats, t: float) -> dict[str, Floats]:
        """What leaves through each wall's nodes, if so much arrives at each node. Open sides take the rest."""
        shares = {name: self._wall(name).areas * (1 if name in self.open_sides else 1e-9) for name in self.names}
        total = np.zeros(len(arriving))
        for name, share in shares.items():
            total[self._wall(name).nodes] += share
        rest = (arriving - self.stated_at_nodes(t)) / np.where(total > 0, total, 1)
        stated = self.stated(t)
        return {name: stated.get(name, 0.0) + share * rest[self._wall(name).nodes] for name, share in shares.items()}
