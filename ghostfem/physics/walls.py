"""Each wall of a case on its grid, with its conditions in the solver's units."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.patches import clipped
from ghostfem.geometry.wall import Wall
from ghostfem.physics.data import Datum, InTime
from ghostfem.physics.equilibria import in_equilibrium
from ghostfem.physics.mass_action import Conversion
from ghostfem.physics.materials import Coefficient

_OVERLAP = 1e-6  # of a patch's area


@dataclass(frozen=True, eq=False)
class WallConditions:
    """A wall, and what holds on it. `index` is its place among the case's walls; dictionaries are by species.

    Attributes:
        wall: Where it meets the liquid. For an electrode that meets a dielectric only, that part.
        field_wall: Where it meets the liquid or a dielectric.
        potential: An electrode's, less that of zero charge. Under a set current it is 0, and the bias is all of it.
        current, resistance: What a circuit feeds, and what lies in series with its source.
        stern_length: The mean of `stern_lengths`, which are at the wall's points.
        is_thin: Whether its double layer is part of the wall, so that the fields next to it are those outside.
        has_no_layer: Whether its potential acts on its reactions alone.
        flux_laws: The fluxes that depend on concentrations.
    """

    name: str
    index: int
    wall: Wall
    field_wall: Wall
    permittivities: Floats
    potential: Datum | None = None
    current: Datum | None = None
    resistance: float = 0.0
    stern_length: float = 0.0
    stern_lengths: Floats = field(default_factory=lambda: np.empty(0))
    surface_charge: Datum | None = None
    is_thin: bool = False
    has_no_layer: bool = False
    reservoirs: dict[int, Datum] = field(default_factory=dict)
    fluxes: dict[int, Datum] = field(default_factory=dict)
    flux_laws: dict[int, Datum] = field(default_factory=dict)
    reactions: dict[str, Conversion] = field(default_factory=dict)
    outflow: bool = False

    @property
    def data(self) -> list[Datum]:
        """All the values that the wall has."""
        electrical = [datum for datum in (self.potential, self.current, self.surface_charge) if datum]
        return [*electrical, *self.reservoirs.values(), *self.fluxes.values()]

    @property
    def capacitances(self) -> Floats:
        """The Stern layer's, for unit area, at the wall's points."""
        return self.permittivities / self.stern_lengths

    @property
    def has_free_potential(self) -> bool:
        """Whether its circuit decides its potential."""
        return bool(self.current or self.resistance)

    @property
    def is_blocking(self) -> bool:
        return not (self.reservoirs or self.fluxes or self.flux_laws or self.reactions or self.outflow)

    def reacts_with(self, species: int) -> bool:
        """Whether what crosses the wall of this species depends on its concentration there."""
        return species in self.flux_laws or any(species in one.losses for one in self.reactions.values())

    def on_wall(self, datum: Datum) -> InTime:
        """A value at the wall's quadrature points."""
        return datum.at(self.wall.points)

    def mean_of(self, datum: Datum, places: Ints | slice = slice(None)) -> InTime:
        """A value's mean over the share of each of the wall's nodes, or of those at some places among them."""
        wall = self.wall
        areas = np.where(wall.whole_areas > 0, wall.whole_areas, 1)
        return datum.summed(wall.points, lambda values: (wall.completed(wall.load(values)) / areas)[places])

    @cached_property
    def mean_potential(self) -> InTime:
        """An electrode's potential, as the mean over it. One that is the same all over is returned to the last bit."""
        assert self.potential
        wall = self.wall

        def mean(values: Floats) -> Floats:
            highest = wall.ranks.highest(values)
            return np.array(highest + wall.average(values - highest))[()]

        return self.potential.summed(wall.points, mean)

    def level_of(self, species: int) -> float:
        """Roughly the mean density of its reservoir at the start."""
        return self.wall.ranks.mean(self.on_wall(self.reservoirs[species])(0.0))

    def load(self, datum: Datum) -> InTime:
        """Each wall node's share of the integral of a value."""
        if isinstance(datum.field.value, float):
            return datum.summed(self.wall.points, self.wall.load)
        points, loads = self.wall.fine_quadrature
        return datum.summed(points, loads.__matmul__)


def conditions_of(
    case: Case, name: str, cut: CutGrid, walls: tuple[Wall | None, Wall | None], permittivity: Coefficient
) -> WallConditions:
    """`walls` are where it meets the liquid, and where it meets the liquid or a dielectric."""
    given, physics = case.boundary[name], case.physics
    wall, field_wall = walls
    if field_wall is None:
        raise _out_of_reach(case, name, cut)
    permittivities = permittivity.at(wall.points) if wall else np.full(len(field_wall.points), permittivity.typical)
    stern_lengths = np.full(len(permittivities), given.stern_length or 0.0)
    if given.stern_capacitance:
        stern_lengths = permittivities / (given.stern_capacitance * physics.thermal_voltage / physics.faraday)

    def stated(key: str, unit: float) -> Datum | None:
        return None if getattr(given, key) is None else Datum(case.field(f"boundary.{name}.{key}"), unit)

    def by_species(key: str, *, non_negative: bool) -> dict[int, Datum]:
        return {
            index: Datum(case.field(f"boundary.{name}.{key}.{ion}"), species.mass, non_negative)
            for index, (ion, species) in enumerate(case.species.items())
            if ion in getattr(given, key)
        }

    potential = stated("potential", physics.thermal_voltage)
    if potential:
        potential = replace(potential, origin=given.zero_charge_potential)
    elif given.is_electrode:
        potential = Datum.zero()
    fluxes = by_species("flux", non_negative=False)
    laws = {species: flux for species, flux in fluxes.items() if flux.field.state}
    conditions = WallConditions(
        name=name,
        index=list(case.boundary).index(name),
        wall=wall or field_wall,
        field_wall=field_wall,
        permittivities=permittivities,
        potential=potential,
        current=stated("circuit_current", physics.faraday),
        resistance=(given.resistance or 0.0) * physics.faraday / physics.thermal_voltage,
        stern_length=given.stern_length or cut.grid.ranks.mean(stern_lengths),
        stern_lengths=stern_lengths,
        surface_charge=stated("surface_charge", physics.faraday),
        is_thin=name in case.thin_walls,
        has_no_layer=given.has_no_layer or not physics.migration,
        reservoirs=in_equilibrium(case, by_species("concentration", non_negative=True)),
        fluxes={species: flux for species, flux in fluxes.items() if species not in laws},
        flux_laws=laws,
        reactions={label: Conversion.of(case, reaction, name) for label, reaction in given.reactions.items()},
        outflow=given.lets_species_flow_out,
    )
    if wall is None and (conditions.is_thin or not conditions.is_blocking):
        raise _out_of_reach(case, name, cut)
    return conditions


def wall_of(case: Case, name: str, cut: CutGrid) -> Wall | None:
    """A patch, or a wall less its patches. None if nothing of it is on this grid."""
    parent = (name in case.boundary and case.boundary[name].on) or name
    facets = cut.facets[parent]
    patches = {
        patch: case.field(f"boundary.{patch}.where") for patch, wall in case.boundary.items() if wall.on == parent
    }
    if not patches:
        return Wall(cut, parent) if cut.grid.ranks.any(len(facets)) else None

    def in_any(names: list[str], points: Floats) -> Bools:
        return np.any([np.zeros(points.shape[:-1]), *(patches[patch](points) for patch in names)], axis=0)

    part = clipped(facets, lambda points: in_any([name], points) if name in patches else ~in_any(list(patches), points))
    if not len(part):
        return None
    wall = Wall(cut, parent, part)
    for other in patches.keys() - {name} if name in patches else ():
        shared = clipped(part, lambda points, other=other: in_any([other], points))  # type: ignore[misc]
        if len(shared) and Wall(cut, parent, shared).weights.sum() > _OVERLAP * wall.weights.sum():
            raise CaseError(
                f"overlaps the patch '{other}'; let each place belong to one of them", f"boundary.{name}.where"
            )
    return wall


def _out_of_reach(case: Case, name: str, cut: CutGrid) -> CaseError:
    metres = case.unit("m")
    axes = zip(case.domain.coordinates, case.domain.box, strict=True)
    box = ", and ".join(f"{axis} from {low:g} to {high:g}{metres}" for axis, (low, high) in axes)
    on = case.boundary[name].on
    if not len(cut.facets[on or name]):
        return CaseError(
            "this wall does not touch the liquid on this grid, so its conditions cannot act. Check its place and "
            f"size against the box: {box}",
            f"boundary.{name}",
        )
    if on:
        units = " Numbers in it are in metres." if metres else ""
        return CaseError(
            f"holds nowhere on '{on}', so the patch is empty.{units} The box has {box}", f"boundary.{name}.where"
        )
    return CaseError(
        "its patches leave nothing of this wall, so its conditions cannot act; remove them", f"boundary.{name}"
    )
