"""A case laid on its grid, in the solver's units.

The unknowns are an array `fields` of shape (species + 1, nodes). It holds each species' density n = c / mass, in the
case's order, and then the potential in thermal volts, RT/F. Charge is counted in moles of elementary charges.
Lengths and times keep the case's units.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region
from ghostfem.geometry.pockets import Pockets
from ghostfem.geometry.short_edges import ShortEdges, shorten
from ghostfem.geometry.wall import Wall
from ghostfem.physics.data import Datum, InTime, NodalSampler

# The permittivity is kept above this times n h^2, a Debye length of 1e-7 cells. That changes a solution only at
# round-off, and keeps the potential defined where there are no ions.
_SMALLEST_PERMITTIVITY = 1e-14
_ROUND_OFF = 1e-15


@dataclass(frozen=True, eq=False)
class WallConditions:
    """A wall, and what holds on it. `index` is its place among the case's walls; dictionaries are by species.

    If it `is_thin`, its double layer is part of the wall, and the fields next to it are those outside the layer.
    """

    wall: Wall
    index: int
    potential: Datum | None = None
    stern_length: float = 0.0
    surface_charge: Datum | None = None
    is_thin: bool = False
    reservoirs: dict[int, Datum] = field(default_factory=dict)
    fluxes: dict[int, Datum] = field(default_factory=dict)

    @property
    def data(self) -> list[Datum]:
        """All the values that the wall has."""
        electrical = [datum for datum in (self.potential, self.surface_charge) if datum]
        return [*electrical, *self.reservoirs.values(), *self.fluxes.values()]

    def on_wall(self, datum: Datum) -> InTime:
        """A value at the wall's quadrature points."""
        return datum.at(self.wall.points)

    def load(self, datum: Datum) -> InTime:
        """Each wall node's share of the integral of a value."""
        if isinstance(datum.field.value, float):
            return datum.summed(self.wall.points, self.wall.load)
        points, loads = self.wall.fine_quadrature
        return datum.summed(points, loads.__matmul__)


class Problem:
    """The geometry and the data that all terms share.

    Attributes:
        potential: The potential's row in `fields`. The rows before it are the species.
        valence, diffusivity, species_mass: One entry a species.
        permittivity: eps in -div(eps grad Phi) = charge, for the solver's units.
        initial: (species, nodes): the densities at the start.
        fixed_charge, sources: Nodal values, as functions of time. Sources are by species.
        walls: The walls that have conditions, by name.
        typical_levels: For each species, a density that it has or will reach. What is far below that does not matter.
    """

    def __init__(self, case: Case, grid: Grid, telling_times: Floats | None = None) -> None:
        """`telling_times` are some times at which data that depend on t are at their largest."""
        self.case = case
        self.grid = grid
        region = Region(case)
        self.cut = CutGrid(grid, region)
        region.check_probes(case.output.probes)
        self.geometry = ControlVolumes(self.cut)
        self.volumes = self.geometry.volumes
        self.pockets = Pockets(self.cut.pockets, self.volumes)

        self.potential = len(case.species)
        self.valence = np.array([float(species.valence) for species in case.species.values()])
        self.diffusivity = np.array([species.diffusivity for species in case.species.values()])
        self.species_mass = np.array([species.mass for species in case.species.values()])
        self.walls = {name: self._conditions(name, index) for index, name in enumerate(case.boundary)}

        at_nodes = NodalSampler(self.cut)
        self.fixed_charge = at_nodes(Datum(case.field("physics.fixed_charge")))
        self.initial = np.array([at_nodes(datum)(0.0) for datum in self._species_data("initial", non_negative=True)])
        sources = enumerate(self._species_data("source", non_negative=False))
        self.sources = {species: at_nodes(datum) for species, datum in sources if not datum.field.is_zero}
        self.permittivity = max(case.physics.scaled_permittivity, self._smallest_permittivity())
        self.typical_levels = self._coming_levels(np.zeros(1) if telling_times is None else telling_times)
        self._shortened: dict[tuple[str, ...], tuple[list[Edges], dict[str, ShortEdges]]] = {}

    def _species_data(self, key: str, *, non_negative: bool) -> list[Datum]:
        return [
            Datum(self.case.field(f"species.{name}.{key}"), species.mass, non_negative)
            for name, species in self.case.species.items()
        ]

    def _conditions(self, name: str, index: int) -> WallConditions:
        case = self.case
        given = case.boundary[name]
        if not len(self.cut.facets[name]):
            metres = case.unit("m")
            axes = zip(case.domain.coordinates, case.domain.box, strict=True)
            box = ", and ".join(f"{axis} from {low:g} to {high:g}{metres}" for axis, (low, high) in axes)
            raise CaseError(
                "this wall does not touch the liquid on this grid, so its conditions cannot act. Check its place and "
                f"size against the box: {box}",
                f"boundary.{name}",
            )

        def electrical(key: str, unit: float) -> Datum | None:
            return None if getattr(given, key) is None else Datum(case.field(f"boundary.{name}.{key}"), unit)

        def by_species(key: str, *, non_negative: bool) -> dict[int, Datum]:
            return {
                species: Datum(case.field(f"boundary.{name}.{key}.{ion}"), self.species_mass[species], non_negative)
                for species, ion in enumerate(case.species)
                if ion in getattr(given, key)
            }

        return WallConditions(
            wall=Wall(self.cut, name),
            index=index,
            potential=electrical("potential", case.physics.thermal_voltage),
            stern_length=given.stern_length or 0.0,
            surface_charge=electrical("surface_charge", case.physics.faraday),
            is_thin=name in case.thin_walls,
            reservoirs=by_species("concentration", non_negative=True),
            fluxes=by_species("flux", non_negative=False),
        )

    @cached_property
    def ion_level(self) -> float:
        """The largest density of any charge at the start, in the liquid or in a reservoir."""
        levels = [self.initial[self.valence != 0].max(initial=0), np.abs(self.fixed_charge(0.0)).max()]
        for conditions in self.walls.values():
            ions = [level for species, level in conditions.reservoirs.items() if self.valence[species]]
            levels += [conditions.on_wall(level)(0.0).max() for level in ions]
        return float(max(levels))

    def _coming_levels(self, times: Floats) -> Floats:
        """For each species, its mean density at first, or roughly that which the data at these times bring."""
        levels = self.mean(self.initial)
        gains = np.zeros((len(times), self.potential))
        for index, t in enumerate(times):
            for species, source in self.sources.items():
                gains[index, species] += self.volumes @ np.abs(source(t))
            for conditions in self.walls.values():
                for species, flux in conditions.fluxes.items():
                    gains[index, species] += conditions.wall.weights @ np.abs(conditions.on_wall(flux)(t))
                for species, level in conditions.reservoirs.items():
                    levels[species] = max(levels[species], conditions.on_wall(level)(t).mean())
        brought = np.diff(times) @ np.minimum(gains[1:], gains[:-1])
        return np.maximum(levels, brought / self.volumes.sum())

    def _smallest_permittivity(self) -> float:
        if not self.ion_level and self.case.physics.scaled_permittivity:
            return 0.0
        return float(_SMALLEST_PERMITTIVITY * (self.ion_level or 1) * self.grid.spacing.min() ** 2)

    def undriven(self, walls: Iterable[WallConditions]) -> "Problem":
        """The same liquid with no sources, and with these conditions on its walls."""
        variant = copy(self)
        variant.walls = {conditions.wall.name: conditions for conditions in walls}
        variant.sources = {}
        for derived in ("floating", "open", "leanest_reservoirs"):
            vars(variant).pop(derived, None)
        return variant

    @property
    def unknowns(self) -> int:
        return int(self.cut.active.sum()) * (self.potential + 1)

    @property
    def diffusion_time(self) -> float:
        """How long the slowest species takes to cross the box."""
        return self.grid.span**2 / float(self.diffusivity.min())

    @cached_property
    def floating(self) -> Bools:
        """The pockets in which no wall fixes the potential."""
        return ~self._reached_by(conditions for conditions in self.walls.values() if conditions.potential)

    @cached_property
    def open(self) -> Bools:
        """(species, pockets): where a reservoir exchanges that species."""
        return np.array([self._reached_by(self.reservoirs_of(species)) for species in range(self.potential)])

    @cached_property
    def leanest_reservoirs(self) -> Floats:
        """For each species, the lowest density above zero at which a reservoir holds it at first; infinite if none."""
        leanest = np.full(self.potential, np.inf)
        for conditions in self.walls.values():
            for species, level in conditions.reservoirs.items():
                leanest[species] = min(leanest[species], conditions.on_wall(level)(0.0).max() or np.inf)
        return leanest

    def reservoirs_of(self, species: int) -> list[WallConditions]:
        return [conditions for conditions in self.walls.values() if species in conditions.reservoirs]

    def _reached_by(self, walls: Iterable[WallConditions]) -> Bools:
        nodes = [conditions.wall.held_nodes for conditions in walls]
        return self.pockets.holding(np.concatenate([np.empty(0, np.intp), *nodes]))

    def edges_of(self, species: int) -> tuple[list[Edges], dict[str, ShortEdges]]:
        """The edges along which a species moves, and those that end on each of its cut reservoirs."""
        walls = [conditions.wall for conditions in self.reservoirs_of(species)]
        names = tuple(wall.name for wall in walls)
        if names not in self._shortened:
            self._shortened[names] = shorten(self.geometry, walls)
        return self._shortened[names]

    def charge(self, densities: Floats, t: float) -> Floats:
        """sum z n + fixed charge. Round-off is returned as zero, since a tiny permittivity would make a field of it."""
        charge = self.valence @ densities + self.fixed_charge(t)
        charge[np.abs(charge) <= (_ROUND_OFF * np.abs(self.valence)) @ densities] = 0
        return charge

    def background(self, densities: Floats, t: float) -> Floats:
        """For each pocket, the uniform charge density that is taken away to leave it neutral, if it floats."""
        total = self.pockets.sum(self.volumes * self.charge(densities, t))
        for conditions in self.walls.values():
            if conditions.surface_charge and not conditions.is_thin:
                total += self.pockets.sum(conditions.load(conditions.surface_charge)(t), conditions.wall.nodes)
        return self.floating * total / self.pockets.volumes

    def conductivity(self, densities: Floats) -> Floats:
        """sum D z^2 n. A charge imbalance relaxes in the time permittivity / conductivity."""
        return (self.diffusivity * self.valence**2) @ np.maximum(densities, 0)

    def screening(self, densities: Floats, duration: float | Floats) -> Floats:
        """The permittivity that the potential meets in an implicit step of this duration."""
        return self.permittivity + duration * self.conductivity(densities)

    def mean(self, nodal: Floats) -> Floats:
        """The mean over the liquid of nodal values (..., nodes)."""
        return nodal @ self.volumes / self.pockets.volumes.sum()
