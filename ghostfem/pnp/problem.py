"""A case laid on its grid, in the solver's units: densities n = c / mass, and potential in thermal volts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.model import Case
from ghostfem.case.values import Field
from ghostfem.errors import CaseError
from ghostfem.fem.space import Space
from ghostfem.fem.wall import Wall
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.pnp.data import InTime, at_nodes, at_points
from ghostfem.pnp.memory import check_memory
from ghostfem.pnp.pockets import Pockets

# eps is kept above this times n h^2, a Debye length of 1e-7 cells. That changes a solution only at round-off,
# and keeps the potential defined where there are no ions.
_SMALLEST_EPSILON = 1e-14
_ROUND_OFF = 1e-15


@dataclass(frozen=True, eq=False)
class Datum:
    """One value on a wall, and the size of the solver's unit for it."""

    field: Field
    unit: float
    non_negative: bool = False

    def at(self, x: Floats, y: Floats) -> InTime:
        return at_points(self.field, x, y, self.unit, non_negative=self.non_negative)


@dataclass(frozen=True, eq=False)
class WallConditions:
    """A wall, and what holds on it. Reservoirs and fluxes are keyed by the species' index."""

    wall: Wall
    potential: Datum | None
    stern_length: float
    surface_charge: Datum | None
    reservoirs: dict[int, Datum]
    fluxes: dict[int, Datum]

    def on_wall(self, datum: Datum) -> InTime:
        return datum.at(self.wall.x, self.wall.y)


class Problem:
    """Arrays over species have the species first, in the case's order."""

    def __init__(self, case: Case) -> None:
        check_memory(case)
        self.case, self.cut = case, CutGrid.of(case)
        self.cut.region.check_probes(case.output.probes)
        self.space, self.shape = Space(self.cut), self.cut.grid.shape
        self.volumes = self.space.volumes
        self.pockets = Pockets(self.cut.pockets, self.volumes)
        self.valence, self.diffusivity, self.mass = np.array(
            [[species.valence, species.diffusivity, species.mass] for species in case.species.values()]
        ).T
        self.walls = {name: self._conditions(name) for name in case.boundary}
        self.fixed_charge = at_nodes(case.field("physics.fixed_charge"), self.cut, 1.0)
        self.initial = np.array(
            [
                at_nodes(case.field(f"species.{name}.initial"), self.cut, species.mass, non_negative=True)(0.0)
                for name, species in case.species.items()
            ]
        )
        sources = {index: case.field(f"species.{name}.source") for index, name in enumerate(case.species)}
        self.sources = {s: at_nodes(field, self.cut, self.mass[s]) for s, field in sources.items() if not field.is_zero}
        self.epsilon = max(case.physics.scaled_permittivity, self._smallest_epsilon())

    def _conditions(self, name: str) -> WallConditions:
        case, given = self.case, self.case.boundary[name]
        if not len(self.cut.segments[name]):
            (left, right), (bottom, top), m = case.domain.x, case.domain.y, " m" * case.physics.dimensional
            raise CaseError(
                "this wall does not touch the liquid on this grid, so its conditions cannot act. Check its place and "
                f"size against the box: x from {left:g} to {right:g}{m}, and y from {bottom:g} to {top:g}{m}",
                f"boundary.{name}",
            )

        def electrical(key: str, unit: float) -> Datum | None:
            return None if getattr(given, key) is None else Datum(case.field(f"boundary.{name}.{key}"), unit)

        def by_species(key: str) -> dict[int, Datum]:
            return {
                index: Datum(case.field(f"boundary.{name}.{key}.{ion}"), self.mass[index], key == "concentration")
                for index, ion in enumerate(case.species)
                if ion in getattr(given, key)
            }

        return WallConditions(
            Wall(self.space, name),
            electrical("potential", case.physics.thermal_voltage),
            given.stern_length or 0.0,
            electrical("surface_charge", case.physics.faraday),
            by_species("concentration"),
            by_species("flux"),
        )

    def _smallest_epsilon(self) -> float:
        levels = [self.initial[self.valence != 0].max(initial=0), np.abs(self.fixed_charge(0.0)).max()]
        for conditions in self.walls.values():
            levels += [conditions.on_wall(g)(0.0).max() for s, g in conditions.reservoirs.items() if self.valence[s]]
        if max(levels) == 0 and self.case.physics.scaled_permittivity:
            return 0.0
        return float(_SMALLEST_EPSILON * (max(levels) or 1) * self.cut.grid.spacing().min() ** 2)

    @property
    def unknowns(self) -> int:
        return int(self.cut.active.sum()) * (len(self.valence) + 1)

    @cached_property
    def floating(self) -> Bools:
        """The pockets in which no wall fixes the potential."""
        return ~self._reached_by([conditions for conditions in self.walls.values() if conditions.potential])

    @cached_property
    def open(self) -> Bools:
        """(species, pockets): where a reservoir exchanges that species."""
        species = range(len(self.valence))
        return np.array([self._reached_by([c for c in self.walls.values() if s in c.reservoirs]) for s in species])

    def _reached_by(self, walls: list[WallConditions]) -> Bools:
        return self.pockets.holding(np.concatenate([np.empty(0, np.intp), *(c.wall.nodes for c in walls)]))

    def charge(self, densities: Floats, t: float) -> Floats:
        """sum z n + fixed charge. Round-off is returned as zero, since a tiny eps would make a field of it."""
        fixed = self.fixed_charge(t)
        charge = weighted_sum(self.valence, densities) + fixed
        charge[np.abs(charge) <= _ROUND_OFF * weighted_sum(np.abs(self.valence), densities)] = 0
        return charge

    def background(self, densities: Floats, t: float) -> Floats:
        """For each pocket, the uniform charge density that is taken away to leave it neutral."""
        total = self.pockets.sum(self.volumes * self.charge(densities, t))
        for conditions in self.walls.values():
            if conditions.surface_charge:
                total += self.pockets.sum(conditions.wall.load(conditions.on_wall(conditions.surface_charge)(t)))
        return self.floating * total / self.pockets.areas

    def conductivity(self, densities: Floats) -> Floats:
        """sum D z^2 n. A charge imbalance relaxes in the time eps / conductivity."""
        return weighted_sum(self.diffusivity * self.valence**2, np.maximum(densities, 0))

    def mean(self, nodal: Floats) -> Floats:
        return nodal.reshape(*nodal.shape[:-2], -1) @ self.volumes.ravel() / self.pockets.areas.sum()


def weighted_sum(factors: Floats, arrays: Floats) -> Floats:
    """sum_s factors[..., s] * arrays[s]."""
    return (factors @ arrays.reshape(len(arrays), -1)).reshape(*factors.shape[:-1], *arrays.shape[1:])
