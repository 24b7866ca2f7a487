"""A problem at each time of its walls' motion, and how nodal values pass from one such problem to the next."""

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.domain import Domain
from ghostfem.errors import CaseError
from ghostfem.geometry.motion import cut_at
from ghostfem.geometry.pockets import Pockets
from ghostfem.geometry.wall import Wall
from ghostfem.physics.displacement import open_nodes
from ghostfem.physics.problem import Problem

# A closed pocket's volume may seem to change by so much of itself, and by so much of what its walls sweep.
_MOST_OF_VOLUME, _MOST_OF_SWEPT = 0.01, 0.2
_ROUND_OFF = 1e-9


def problem_at(first: Problem, t: float) -> Problem:
    """Raises CaseError if the motion has led to what cannot be solved."""
    case = first.case
    key, when = Domain.key_of(case.moving_shapes[0]), f"by t = {t:.3g}{case.unit('s')}"
    try:
        problem = first.moved(cut_at(case, first.cut, t))
    except CaseError as error:
        raise CaseError(f"{when} {error.reason}", error.key or key) from None
    if problem.pockets.count != first.pockets.count:
        raise CaseError(f"{when} it has cut the liquid apart or joined two parts of it, on this grid", key)
    for name in _holding_walls(first):
        wall, others = problem.walls[name].wall, set(case.moving_shapes) - {name}
        if any(np.isin(problem.cut.facets[other].nodes, wall.nodes).any() for other in others):
            raise CaseError(
                f"{when} a moving wall comes within a cell of this one, and could not pass over its species or its "
                "thin double layer; keep the two apart, or use smaller cells",
                f"boundary.{name}",
            )
    if not (case.species or case.physics.viscosity):
        return problem
    if case.physics.viscosity and any(
        open_nodes(problem)[problem.cut.facets[name].nodes].any() for name in case.moving_shapes
    ):
        raise CaseError(f"{when} it is within a cell of a side that has a pressure; keep the two apart", key)

    # Flat facets make a closed pocket's volume waver. That is taken out, or the liquid would be compressed.
    is_closed = ~problem.pockets.holding(open_nodes(problem))
    before, after = first.pockets.volumes, problem.pockets.volumes
    swept = problem.pockets.sum(problem.cut.active * np.abs(problem.volumes - first.volumes))
    allowed = np.minimum(_MOST_OF_VOLUME * before, _MOST_OF_SWEPT * swept + _wavering(problem))
    if (is_closed & (np.abs(after - before) > allowed + _ROUND_OFF * before)).any():
        opening = "a pressure" if case.physics.viscosity else 'a concentration, such as "initial", or outflow = true'
        raise CaseError(f"{when} it has changed the volume of a liquid that has no way out. Give a side {opening}", key)
    problem.volumes = problem.volumes * problem.pockets.spread(np.where(is_closed, before / after, 1.0))
    problem.pockets = Pockets(problem.cut.pockets, problem.volumes)
    return problem


def _wavering(problem: Problem) -> float:
    """About how much volume the flat facets of the moving walls may miss."""
    if problem.grid.dimension == 1:
        return 0.0
    walls = [Wall(problem.cut, name) for name in problem.case.moving_shapes if len(problem.cut.facets[name])]
    return sum(float(wall.weights @ wall.cell_widths**2) / np.ptp(wall.points, axis=0).max() / 12 for wall in walls)


def _holding_walls(problem: Problem) -> list[str]:
    return [name for name, wall in problem.walls.items() if wall.is_thin or name in problem.on_walls.adlayers]


def riding_areas(problem: Problem) -> list[tuple[str, list[int], Floats]]:
    """What goes with each moving wall: its name, the rows that it holds, and the area that each node stands for."""
    found = []
    for name in (name for name in problem.case.moving_shapes if name in problem.walls):
        wall, size = problem.walls[name].wall, problem.grid.size
        if problem.walls[name].is_thin:
            found.append((name, list(range(problem.species)), np.bincount(wall.nodes, wall.areas, size)))
        if adlayer := problem.on_walls.adlayers.get(name):
            found.append((name, list(adlayer.rows.values()), np.bincount(adlayer.nodes, adlayer.areas, size)))
    return found


def riding_amounts(problem: Problem, fields: Floats, amounts: Floats) -> Floats:
    """The part of the nodes' amounts that goes with the moving walls: their species, and their thin layers' charge.

    The co-ions that a layer lacks stay with the liquid, as a lack of salt, which no sliver of a cell could hold.
    """
    species = slice(problem.species)
    beyond_liquid, riding = amounts.copy(), np.zeros_like(amounts)
    beyond_liquid[species] -= problem.volumes * fields[species]
    for _, rows, areas in riding_areas(problem):
        places = np.ix_(rows, np.flatnonzero(areas))
        riding[places] = np.maximum(beyond_liquid[places], 0)
        if rows[0] < problem.species:
            charge, of_excess = (problem.valence[rows] @ part[places] for part in (beyond_liquid, riding))
            riding[places] *= np.divide(charge, of_excess, out=np.zeros_like(charge), where=charge * of_excess > 0)
    return riding


def renew_sites(problem: Problem, amounts: Floats, walls: list[str]) -> Floats:
    """Walls keep their sites on unit area as they stretch. Sets the free ones, and returns what each row gained."""
    gains = np.zeros(problem.potential)
    for name, adlayer in problem.on_walls.adlayers.items():
        if name in walls and adlayer.given.sites and adlayer.free is not None:
            rows = [adlayer.free, *(adlayer.rows[one] for one in adlayer.given.adsorbates)]
            new = adlayer.given.sites * adlayer.areas - amounts[np.ix_(rows, adlayer.nodes)].sum(axis=0)
            amounts[adlayer.free, adlayer.nodes] += new
            gains[adlayer.free] = new.sum()
    return gains


class Carry:
    """From one problem to a later one. In one dimension the nodes go with the walls, and each keeps what it has."""

    def __init__(self, before: Problem, after: Problem) -> None:
        self._after = after
        self._stays = after.grid.dimension == 1
        if self._stays:
            return
        from ghostfem.geometry.stretching import Stretch

        pairs = zip(riding_areas(before), riding_areas(after), strict=True)
        self._stretches = [
            (name, rows, Stretch((before.walls[name].wall, after.walls[name].wall), (old, new)))
            for (name, rows, old), (*_, new) in pairs
        ]
        self._new = np.flatnonzero(after.cut.active & ~before.cut.active)
        self._sources = self._nearest(self._new, before.cut.active)

    def _nearest(self, nodes: Ints, among: Bools) -> Ints:
        from scipy.spatial import KDTree

        points = self._after.grid.points
        if not len(nodes):
            return nodes
        return np.flatnonzero(among)[KDTree(points[among], balanced_tree=False).query(points[nodes])[1]]

    def fields(self, fields: Floats) -> Floats:
        """For first guesses, (count, rows, nodes). A node that has entered the liquid takes its neighbour's values."""
        if self._stays:
            return fields
        after, on_walls = self._after, self._after.on_walls.rows
        carried = fields * after.cut.active
        carried[..., self._new] = fields[..., self._sources]
        carried[:, on_walls] = fields[:, on_walls]
        for _, rows, stretch in self._stretches:
            for row in (row for row in rows if row >= after.species):
                carried[:, row] = stretch.values(fields[:, row])
        return carried

    def riding(self, amounts: Floats) -> Floats:
        """The amounts (count, rows, nodes) that the moving walls hold, on the walls where they are now.

        The first of them are amounts, and the others their differences in time.
        """
        if self._stays:
            return amounts
        carried = np.zeros_like(amounts)
        # A wall's species and its thin layer are carried alike, so that they stay neutral together.
        sharpening = {
            name: stretch.most_sharpening(amounts[0, rows]) if rows[0] >= self._after.species else 1.0
            for name, rows, stretch in self._stretches
        }
        for name, rows, stretch in self._stretches:
            own = amounts[:, rows]
            carried[:, rows] += stretch.amounts(own.reshape(-1, own.shape[-1]), sharpening[name]).reshape(own.shape)
        return carried

    def handed_over(self, volumes: Floats, amounts: Floats) -> tuple[Floats, Floats]:
        """A node that has left the liquid, or whose volume is negative, gives both to the nearest that lies in it.

        `volumes` (nodes,) and `amounts` (rows, nodes) are those that a stage starts from.
        """
        if self._stays:
            return volumes, amounts
        cut, species = self._after.cut, slice(self._after.species)
        gives = (volumes < 0) | (~cut.active & ((volumes != 0) | amounts[species].any(axis=0)))
        takers = np.arange(len(volumes))
        takers[gives] = self._nearest(np.flatnonzero(gives), cut.liquid & ~gives)
        amounts = amounts.copy()
        for row in amounts[species]:
            row[:] = np.bincount(takers, row, len(row))
        return np.bincount(takers, volumes, len(volumes)), amounts
