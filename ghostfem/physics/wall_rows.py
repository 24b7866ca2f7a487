"""The species on walls, laid on the grid. Each has a row of the fields, with its amount on unit area.

The free sites of a wall have a row too. They then cannot turn negative, and keep their digits when few are left.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.case.model import Case
from ghostfem.case.wall_species import FREE_SITE
from ghostfem.case.walls import Boundary
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.short_edges import reacting_nodes
from ghostfem.physics.mass_action import Conversion
from ghostfem.physics.walls import WallConditions


@dataclass(frozen=True, eq=False)
class Adlayer:
    """What one wall holds.

    Attributes:
        rows: By the species' names, with the free sites first.
        nodes, areas: Where the amounts are kept, and the part of the wall that each node stands for.
        points: The middle of each such part.
    """

    name: str
    given: Boundary
    rows: dict[str, int]
    nodes: Ints
    areas: Floats
    points: Floats

    @property
    def free(self) -> int | None:
        """The row of the free sites."""
        return self.rows.get(FREE_SITE)

    @property
    def valences(self) -> dict[int, int]:
        """By row, for the species that have a charge."""
        return {self.rows[name]: one.valence for name, one in self.given.species.items() if one.valence}

    def changes_by(self, reactions: Iterable[Conversion]) -> Floats:
        """(reactions, rows): what each takes of these species."""
        rows = self.rows.values()
        return np.reshape([[one.losses.get(row, 0.0) for row in rows] for one in reactions], (-1, len(rows)))

    def changes_by_diffusion(self) -> Floats:
        """The same for each species that hops away from a node, and leaves a free site."""
        moving = [name for name, one in self.given.species.items() if one.diffusivity]
        changes = [[1.0 * (other == name) - (other == FREE_SITE) for other in self.rows] for name in moving]
        return np.reshape(changes, (-1, len(self.rows)))

    def mean(self, values: Floats) -> float:
        return float(self.areas @ values / self.areas.sum())

    def nearest(self, points: Floats) -> Ints:
        """For each of `nodes`, the nearest of some points."""
        from scipy.spatial import KDTree

        return KDTree(points).query(self.points)[1]

    def fill_free_sites(self, densities: Floats) -> None:
        """Set their row to what the adsorbates leave."""
        if self.free is not None:
            taken = sum(densities[self.rows[name], self.nodes] for name in self.given.adsorbates)
            densities[self.free, self.nodes] = np.maximum((self.given.sites or 0.0) - taken, 0)


def fills_cut_cells(case: Case, wall: str) -> bool:
    """Whether a cut wall keeps its species at all corners of its cells, as a charge or a flow along it needs.

    Otherwise the ghost nodes stand for the wall, as they do for any reaction, which is the more accurate.
    """
    return wall in case.charged_by_species or any(one.diffusivity for one in case.boundary[wall].species.values())


def _adlayer(case: Case, geometry: ControlVolumes, conditions: WallConditions) -> Adlayer:
    wall, name = conditions.wall, conditions.name
    given = case.boundary[name]
    if fills_cut_cells(case, name):
        nodes, areas = wall.nodes[wall.areas > 0], wall.areas[wall.areas > 0]
    else:
        nodes, areas = reacting_nodes(geometry, wall)
    points = np.transpose([wall.mean_at(nodes, coordinate) for coordinate in wall.points.T])
    if wall.is_side and not wall.is_part:
        points = geometry.grid.points[nodes]
    return Adlayer(name, given, case.rows_on(name), nodes, areas, points)


class WallRows:
    """False for a case with no species on any wall.

    Attributes:
        adlayers: By the wall's name.
        rows: Those of all the adlayers.
        areas, shares: (rows, nodes): the area that each node stands for, and its share of the whole wall's.
    """

    def __init__(self, case: Case, geometry: ControlVolumes, walls: Mapping[str, WallConditions]) -> None:
        self.adlayers = {
            name: _adlayer(case, geometry, walls[name]) for name, wall in case.boundary.items() if wall.species
        }
        first = len(case.species)
        self.rows = slice(first, first + sum(len(adlayer.rows) for adlayer in self.adlayers.values()))
        self.areas = np.zeros((self.rows.stop - first, geometry.grid.size))
        for adlayer in self.adlayers.values():
            for row in adlayer.rows.values():
                self.areas[row - first, adlayer.nodes] = adlayer.areas
        self.shares = self.areas / self.areas.sum(axis=1, keepdims=True)

    def __bool__(self) -> bool:
        return bool(self.adlayers)

    def with_own_means(self, means: Floats, nodal: Floats) -> Floats:
        """Means (..., rows) over the liquid of values (..., rows, nodes), with those of these rows over their walls."""
        if self.adlayers and nodal.ndim > 1:
            means[..., self.rows] = (nodal[..., self.rows, :] * self.shares).sum(axis=-1)
        return means
