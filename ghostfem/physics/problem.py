"""A case laid on its grid, in the solver's units.

Densities are n = c / mass, and potentials are in thermal volts, RT/F. Charge is counted in moles of elementary
charges. Lengths and times keep their units.
"""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.geometry.control_volumes import ControlVolumes, Edges
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region, with_dielectrics
from ghostfem.geometry.pockets import Pockets
from ghostfem.geometry.short_edges import ShortEdges, shorten
from ghostfem.geometry.slab_cut import cut_of
from ghostfem.geometry.transfer import have_same_lines
from ghostfem.geometry.wall import Wall
from ghostfem.mpi import MpiRanks
from ghostfem.physics.data import Datum, InTime, NodalSampler, field_free_state
from ghostfem.physics.equilibria import Equilibria
from ghostfem.physics.grounding import check_grounding
from ghostfem.physics.levels import typical_levels
from ghostfem.physics.materials import Coefficient
from ghostfem.physics.sealed_pores import neutralised
from ghostfem.physics.unknowns import Place, Unknowns
from ghostfem.physics.wall_offsets import keeps_its_area, wall_offsets
from ghostfem.physics.wall_rows import WallRows, fills_cut_cells
from ghostfem.physics.wall_start import fill_wall
from ghostfem.physics.walls import WallConditions, conditions_of, wall_of

if TYPE_CHECKING:
    from ghostfem.linalg.aggregation import Network
    from ghostfem.linalg.distributed import SharedNetwork

# The permittivity is kept above this times n h^2, a Debye length of 1e-7 cells. That changes a solution only at
# round-off, and keeps the potential defined where there are no ions.
_SMALLEST_PERMITTIVITY = 1e-14
_ROUND_OFF = 1e-15
_USUAL_DIFFUSIVITY = 1e-9  # m^2/s
_REMEMBERED_GRIDS = 2  # beside the latest: those against which its error is judged
_SMALL_GRID = 300_000  # nodes
_FROM_WALLS = ("floating", "exchanges_charge", "open", "leanest_reservoirs")
Kept = TypeVar("Kept")


def _shared_for(grid: Grid, family: list[dict[Any, Any]]) -> dict[Any, Any]:
    """What has been made of this grid, among those of some shapes. The latest few small ones are remembered."""
    shared = next((known for known in family if have_same_lines(known["grid"], grid)), {"grid": grid})
    others = [known for known in family if known is not shared and known["grid"].size <= _SMALL_GRID]
    family[:] = [*others[-_REMEMBERED_GRIDS:], shared]
    return shared


class Problem:
    """The geometry and the data that all terms share.

    Attributes:
        geometry, field_geometry: Of the liquid, and of the liquid with the solids that the field enters.
        volumes: Of the nodes. Those at a wall with an offset include the liquid that it leaves behind.
        ranks: Those that share the grid. Every sum or extreme over nodes goes through them.
        unknowns: The table of the rows of `fields`.
        species, potential: The number of species, and the potential's row.
        valence, diffusivity, species_mass: One entry for each row before it. The valence is that which the field
            sees, and the diffusivity a typical one. `charge_numbers` are the valences that carry current.
        permittivity: A typical eps in -div(eps grad Phi) = charge. `stated_permittivity` may be 0, and this is not.
        diffusivities, permittivities: Their values in each place.
        initial: The densities at the start, for each row before the potential's.
        fixed_charge, sources: Nodal values, as functions of time. Sources are by species, and leave laws out. A fixed
            charge that is a law is as at the start.
        moved_by_law: The species whose diffusivity or energy depends on the solution.
        on_walls: The rows of the species on walls, which follow those of the liquid's.
        walls: The walls that have conditions, by name.
        filled_pores: The sealed pockets that were given their walls' counter-ions.
        is_driven, has_flow: False in the variants that leave out the reactions in the liquid, and the flow.
        typical_levels: For each species, a density that it has or will reach. What is far below that does not matter.
    """

    case: Case
    grid: Grid
    _start: "Problem | None" = None  # the problem at t = 0, if this is a later one

    def __init__(
        self, case: Case, grid: Grid, telling_times: Floats | None = None, like: "Problem | None" = None
    ) -> None:
        """Lay the case out.

        Args:
            telling_times: Some times at which data that depend on t are at their largest.
            like: A problem with the same shapes, perhaps. What it or its like have made of this grid is used again.
        """
        self._family: list[dict[Any, Any]] = like._family if like and case.has_shapes_of(like.case) else []
        self._shared = _shared_for(grid, self._family)
        self.case = case
        self.grid = self._shared["grid"]
        self.ranks = self.grid.ranks
        times = np.zeros(1) if telling_times is None else telling_times
        self._lay_out(Region(case))
        self.field_geometry.cut.region.check_probes(self.probes[self.has_probe])
        self.true_cut = self.cut
        if case.thin_walls and (offsets := wall_offsets(self, times)):
            if self._shared.get("moved", {}).get("offsets") != offsets:
                self._shared["moved"] = {"offsets": offsets}
            unmoved, true_walls = self._shared, self.walls
            self._shared = self._shared["moved"]
            self._lay_out(Region(case, offsets=offsets))
            if not all(keeps_its_area(self.walls[name], true_walls[name]) for name in offsets):
                self._shared = unmoved
                self._lay_out(Region(case))
        check_grounding(self)
        self._fill_sealed_pores()
        self.typical_levels = typical_levels(self, times)

    def _lay_out(self, region: Region) -> None:
        case, grid = self.case, self.grid
        self.geometry = self.share("liquid", lambda: ControlVolumes(cut_of(grid, region)))
        self.field_geometry = self.geometry
        self.cut = self.geometry.cut
        if case.domain.dielectrics:
            self.field_geometry = self.share("field", lambda: ControlVolumes(CutGrid(grid, with_dielectrics(case))))
        self.volumes = self.geometry.volumes
        for name in region.offsets:
            wall = self.wall(name)
            assert wall
            self.volumes = self.volumes + np.bincount(wall.nodes, wall.slab_volumes, grid.size)
        self.pockets = Pockets(self.cut.pockets, self.volumes, self.ranks)
        self.is_driven = self.has_flow = True
        self.equations: Any = None  # the sum of its terms, once that has been made
        self._kept: dict[Any, Any] = {}
        self._lay_out_species()

        self.stated_permittivity = case.permittivity
        if not self._start:
            self.permittivity = max(self.stated_permittivity, self._smallest_permittivity())
        self.permittivities = Coefficient(case, f"physics.{case.physics.permittivity_key}", self.cut, self.permittivity)
        self.walls = {name: self._conditions(name) for name in case.boundary}
        self._lay_out_wall_species()

    def wall(self, name: str) -> Wall | None:
        """A patch, or a side or a shape less its patches, whether or not it has conditions."""
        return self.share(("wall", name), lambda: wall_of(self.case, name, self.cut))

    def _conditions(self, name: str) -> WallConditions:
        case = self.case
        wall = field_wall = self.wall(name)
        if case.boundary[name].is_electrode and case.domain.dielectrics:
            field_wall = self.share(("field wall", name), lambda: wall_of(case, name, self.field_geometry.cut))
        return conditions_of(case, name, self.cut, (wall, field_wall), self.permittivities)

    def _lay_out_species(self) -> None:
        case, given = self.case, list(self.case.species.values())
        self.unknowns = unknowns = Unknowns(case)
        self.species = len(given)
        self.potential = unknowns.potential
        auxiliary = self.potential - self.species
        self.charge_numbers = np.array([float(species.valence) for species in given] + [0.0] * auxiliary)
        self.valence = self.charge_numbers * case.physics.migration
        self.species_mass = np.array([row.unit for row in unknowns.rows[unknowns.densities]])
        self._lay_out_diffusivities(auxiliary)

        at_nodes = self.share("sampler", lambda: NodalSampler(self.cut))
        self.initial = np.zeros((self.potential, self.grid.size))
        self.initial[: self.species] = self.cut.active * self._initial_liquid(at_nodes)
        fixed = case.field("physics.fixed_charge")
        self.fixed_charge = self._at_first(fixed) if fixed.state else at_nodes(Datum(fixed))
        sources = enumerate(self._species_data("source", non_negative=False))
        self.sources = {
            one: at_nodes(datum) for one, datum in sources if not (datum.field.is_zero or datum.field.state)
        }

    def _initial_liquid(self, at_nodes: NodalSampler) -> Floats:
        if self._start:
            return self._start.initial_means[: self.species, None]
        stated = [at_nodes(datum)(0.0) for datum in self._species_data("initial", non_negative=True)]
        equilibria = Equilibria.among(self.case, list(range(self.species)))
        return equilibria(np.reshape(stated, (self.species, self.grid.size)), self.grid.points)

    @cached_property
    def initial_means(self) -> Floats:
        return self.mean(self.initial)

    def _lay_out_wall_species(self) -> None:
        """A supporting electrolyte screens a wall's species at once, so a change of their charge is a current."""
        self.on_walls = WallRows(self.case, self.geometry, self.walls)
        for name, adlayer in self.on_walls.adlayers.items():
            if self._start:
                rows = list(adlayer.rows.values())
                self.initial[np.ix_(rows, adlayer.nodes)] = self._start.initial_means[rows, None]
            else:
                fill_wall(self.case, self.walls[name], adlayer, self.initial)
            for row, valence in adlayer.valences.items():
                self.charge_numbers[row] = valence * (not self.unknowns.has_field)

    def _lay_out_diffusivities(self, auxiliary: int) -> None:
        """Where a species has no typical diffusivity above zero, the slowest of the others sets its scales."""
        case = self.case
        typical = {key: case.typical(key) for key in (f"species.{name}.diffusivity" for name in case.species)}
        slowest = min(filter(None, typical.values()), default=_USUAL_DIFFUSIVITY if case.physics.dimensional else 1.0)
        self.diffusivities = [
            Coefficient(case, key, self.cut, value or slowest * (key in case.laws)) for key, value in typical.items()
        ]
        scales = [value or slowest for value in typical.values()]
        along = [one.diffusivity or slowest for wall in case.boundary.values() for one in wall.species.values()]
        self.diffusivity = np.array(scales + [max(scales or along, default=1.0)] * auxiliary)
        self.moved_by_law = [
            species
            for species, (name, given) in enumerate(case.species.items())
            if self.diffusivities[species].is_law
            or f"species.{name}.energy" in case.laws
            or (case.physics.activity and given.valence)
        ]

    def _at_first(self, law: Field) -> InTime:
        """A law at the nodes, for the initial liquid with no field."""
        points, state = self.grid.points, field_free_state(self.case, self.initial[: self.species])
        values = np.nan_to_num(law.at_each(points, law.evaluate(points, 0.0, state)), posinf=0, neginf=0)
        return lambda t: self.cut.active * values

    def _species_data(self, key: str, *, non_negative: bool) -> list[Datum]:
        return [
            Datum(self.case.field(f"species.{name}.{key}"), species.mass, non_negative)
            for name, species in self.case.species.items()
        ]

    def _fill_sealed_pores(self) -> None:
        """In three dimensions, where a porous solid has many. A uniform background would drain them of their ions."""
        is_charged = any(wall.surface_charge and not wall.is_thin for wall in self.walls.values())
        self.filled_pores = self.floating & (self.grid.dimension == 3 and is_charged and not self.floating.all())
        if self.filled_pores.any():
            excess = self.background(self.initial, 0.0) * self.pockets.volumes
            self.initial = neutralised(self.initial, self.valence, self.volumes, self.pockets, excess)

    def keep(self, key: Any, make: Callable[[], Kept]) -> Kept:
        """What `make` returns, made only once for this problem and its variants."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def share(self, key: Any, make: Callable[[], Kept], version: Any = None) -> Kept:
        """The same for what follows from the geometry and the key alone, and so serves all problems like this one.

        Of what is too large to keep for every point of a sweep, only the latest `version` is kept.
        """
        if key not in self._shared or (version is not None and self._shared[key, "version"] != version):
            self._shared[key] = make()
            self._shared[key, "version"] = version
        return self._shared[key]

    @property
    def volume(self) -> float:
        """That of all the liquid."""
        return float(self.pockets.volumes.sum())

    @property
    def probes(self) -> Floats:
        return np.reshape(self.case.output.probes, (-1, self.case.domain.dimension))

    @property
    def has_probe(self) -> Bools:
        """Which probes lie in this rank's slab. What lies beyond the box counts to the slabs at its ends."""
        grid, heights = self.grid, self.probes[:, -1]
        low, high = grid.lines[-1][[0, -1]]
        return (grid.reaches(-1, 0) | (heights >= low)) & (grid.reaches(-1, 1) | (heights <= high))

    @property
    def network(self) -> "Network | SharedNetwork | None":
        """The edges that the linear solver's coarse levels follow."""
        return self.share("network", self._network)

    def _network(self) -> "Network | SharedNetwork | None":
        network = self.geometry.network(self.field_geometry)
        if not (network and isinstance(self.ranks, MpiRanks)):
            return network
        from ghostfem.linalg.distributed import SharedNetwork

        is_largest = self.cut.pockets == self.pockets.volumes.argmax()
        groups = [is_largest, self.cut.active & ~is_largest]
        return SharedNetwork(self.ranks, network, self.grid.strides[2], groups, in_time=not self.case.time.steady)

    @cached_property
    def ion_level(self) -> float:
        """The largest density of any charge at the start, in the liquid or in a reservoir."""
        levels = [self.initial[self.valence != 0].max(initial=0), np.abs(self.fixed_charge(0.0)).max()]
        for name, wall in self.case.boundary.items():
            if not wall.concentration:
                continue
            facets = self.cut.facets[wall.on or name]
            points = facets.place(facets.local).mean(axis=1)
            for ion in self.case.ions.intersection(wall.concentration):
                held = self.case.field(f"boundary.{name}.concentration.{ion}").unchecked(points)
                levels.append(held[np.isfinite(held)].max(initial=0) / self.case.species[ion].mass)
        return float(self.ranks.max(max(levels)))

    def _smallest_permittivity(self) -> float:
        if not self.ion_level and self.stated_permittivity:
            return 0.0
        return float(_SMALLEST_PERMITTIVITY * (self.ion_level or 1) * self.grid.narrowest**2)

    def undriven(self, walls: Iterable[WallConditions]) -> "Problem":
        """The same liquid with no sources, reactions or flow, and with these conditions on its walls."""
        variant = self.without_flow()
        variant.walls = {conditions.name: conditions for conditions in walls}
        variant.sources = {}
        variant.is_driven = False
        for derived in _FROM_WALLS:
            vars(variant).pop(derived, None)
        return variant

    def moved(self, cut: CutGrid) -> "Problem":
        """The same case once its walls have moved to this cut. Its `initial` has the initial means all over."""
        variant = copy(self)
        for derived in (*_FROM_WALLS, "_volume_shares"):
            vars(variant).pop(derived, None)
        variant._start, variant.grid, variant.true_cut = self, cut.grid, cut
        variant._shared = {"liquid": ControlVolumes(cut)}
        variant._lay_out(cut.region)
        return variant

    @property
    def has_moved(self) -> bool:
        return self._start is not None

    def without_flow(self) -> "Problem":
        variant = copy(self)
        variant.has_flow = False
        variant.equations = None
        return variant

    @property
    def unknown_count(self) -> int:
        actives = {Place.LIQUID: self.cut.active, Place.FIELD: self.field_geometry.cut.active}
        nodes = {place: self.ranks.sum(self.grid.counted(active).sum()) for place, active in actives.items()}
        return int(sum(nodes.get(row.place, 0) for row in self.unknowns.rows) + np.count_nonzero(self.on_walls.areas))

    @property
    def diffusion_time(self) -> float:
        """How long the slowest species takes to cross the box."""
        return self.grid.span**2 / float(self.diffusivity.min())

    @cached_property
    def floating(self) -> Bools:
        """The pockets in which no wall fixes the potential."""
        if not self.case.physics.migration or self.case.domain.dielectrics:
            return np.zeros(self.pockets.count, bool)
        return ~self._reached_by(conditions for conditions in self.walls.values() if conditions.potential)

    @cached_property
    def exchanges_charge(self) -> Bools:
        """The pockets whose walls pass ions at a rate that depends on the fields."""
        ions = np.flatnonzero(self.valence).tolist()
        return self._reached_by(
            wall
            for wall in self.walls.values()
            if any(wall.outflow or ion in wall.reservoirs or wall.reacts_with(ion) for ion in ions)
        )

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
                leanest[species] = min(leanest[species], self.ranks.highest(conditions.on_wall(level)(0.0)) or np.inf)
        return leanest

    def reservoirs_of(self, species: int) -> list[WallConditions]:
        return [conditions for conditions in self.walls.values() if species in conditions.reservoirs]

    def _reached_by(self, walls: Iterable[WallConditions]) -> Bools:
        nodes = [conditions.wall.held_nodes for conditions in walls]
        return self.pockets.holding(np.concatenate([np.empty(0, np.intp), *nodes]))

    def fields_of(self, densities: Floats | list[Floats], potential: Floats | float = 0.0) -> Floats:
        """(rows, nodes) from their parts."""
        return np.vstack([*densities, np.broadcast_to(potential, self.grid.size)])

    def has_ghosts_on(self, wall: WallConditions, species: int) -> bool:
        """Whether the ghost nodes behind a wall hold a species' values on that wall, since it reacts there."""
        return wall.reacts_with(species) and not fills_cut_cells(self.case, wall.name)

    def edges_of(self, species: int) -> tuple[list[Edges], dict[str, ShortEdges | None]]:
        """The edges along which a species moves, and by the wall's name, those that end on each of its reservoirs."""
        holding = {conditions.name: conditions.wall for conditions in self.reservoirs_of(species)}
        reacting = {
            name: wall.wall
            for name, wall in self.walls.items()
            if self.has_ghosts_on(wall, species) and name not in holding
        }
        edges, short = self.share(
            ("edges", tuple(holding), tuple(reacting)),
            lambda: shorten(self.geometry, list(holding.values()), list(reacting.values())),
        )
        return edges, dict(zip(holding, short, strict=True))

    def charge(self, densities: Floats, t: float, *, with_fixed: bool = True) -> Floats:
        """sum z n + fixed charge. Round-off is returned as zero, since a tiny permittivity would make a field of it."""
        charge = self.valence @ densities + (self.fixed_charge(t) if with_fixed else 0)
        charge[np.abs(charge) <= (_ROUND_OFF * np.abs(self.valence)) @ densities] = 0
        return charge

    def background(self, densities: Floats, t: float) -> Floats:
        """For each pocket, the uniform charge density that is taken away to leave it neutral, if it floats."""
        if not self.floating.any():
            return np.zeros(self.pockets.count)
        total = self.pockets.sum(self.volumes * self.charge(densities, t))
        for conditions in self.walls.values():
            if conditions.surface_charge and not conditions.is_thin:
                total += self.pockets.sum(conditions.load(conditions.surface_charge)(t), conditions.wall.nodes)
        for name, adlayer in self.on_walls.adlayers.items():
            for row, valence in () if self.walls[name].is_thin else adlayer.valences.items():
                total += self.pockets.sum(valence * adlayer.areas * densities[row, adlayer.nodes], adlayer.nodes)
        return self.floating * total / self.pockets.volumes

    def highest_strength(self, fields: Floats) -> float:
        """The largest ionic strength, sum z^2 n / 2, in the liquid."""
        return (
            self.ranks.highest((self.charge_numbers[: self.species] ** 2 @ fields[: self.species])[self.cut.liquid]) / 2
        )

    def conductivity(self, densities: Floats) -> Floats:
        """sum D z^2 n. A charge imbalance relaxes in the time permittivity / conductivity."""
        return self._molar_conductivities @ np.maximum(densities, 0)

    @cached_property
    def _molar_conductivities(self) -> Floats:
        return self.diffusivity * self.valence**2

    def screening(self, densities: Floats, duration: float | Floats) -> Floats:
        """The permittivity that the potential meets in an implicit step of this duration."""
        return self.permittivity + duration * self.conductivity(densities)

    def mean(self, nodal: Floats) -> Floats:
        """The mean over the liquid of nodal values (..., nodes). For a wall's rows it is that over the wall."""
        return self.on_walls.with_own_means(self.ranks.sum(nodal @ self._volume_shares), nodal)

    @cached_property
    def _volume_shares(self) -> Floats:
        return self.volumes / self.volume
