"""What one wall holds: its constants in the solver's units, its first amounts, and what is reported of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from fenicsx_reference.diagnostics import Units
from fenicsx_reference.implicit.chemistry import Kinetics
from fenicsx_reference.implicit.space import LinearSpace
from fenicsx_reference.meshing.scales import largest_value
from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.wall_species import FREE_SITE, SOLID
from ghostfem.errors import CaseError
from ghostfem.results.names import coverage_name

_UNKNOWN_LEVEL = 1e-6  # of what the box would hold at the unit of density
_OVERFULL = 1.001  # a rounded number may exceed the sites by this factor
_TRACE = 1e-100
_MOST_ITERATIONS, _LARGEST_STEP = 500, 1.0


class Adlayer:
    """The free sites are a species too, so a nearly full wall loses nothing to round-off.

    Attributes:
        rows: Of the fields, by species. The arrays here have an entry for each of them.
        levels: The typical amounts.
        interactions: Frumkin's g / sites, for each pair.
        elastance: 1 / C of an insulator's Stern layer, or 0.
        energy_slopes: The derivative of each species' energy by each amount.
    """

    def __init__(self, case: Case, name: str, space: LinearSpace, units: Units) -> None:
        self.name, self.wall, self.rows = name, case.boundary[name], case.rows_on(name)
        self._case, self._space, self._units, self.areas = case, space, units, space.wet_areas[name]
        wall, names = self.wall, list(self.rows)
        self.free, self.sites = self.rows.get(FREE_SITE), (wall.sites or 0) / units.coverage
        self.valence = np.array(list(wall.valences.values()), float)
        self.is_adsorbate = np.isin(names, wall.adsorbates)
        self.monolayers = {
            self.rows[key]: one.full_layer / units.coverage for key, one in wall.species.items() if key.endswith(SOLID)
        }
        self.diffusivities = {
            key: one.diffusivity / units.length**2 for key, one in wall.species.items() if one.diffusivity
        }
        self.interactions = np.zeros((len(names), len(names)))
        for key, one in wall.species.items():
            for other, energy in one.interactions(key).items():
                first, second = names.index(key), names.index(other)
                self.interactions[first, second] = self.interactions[second, first] = energy / self.sites
        capacitance = 0 if wall.is_electrode else wall.stern_capacitance
        self.elastance = units.surface_charge / (capacitance * units.potential) if capacitance else 0.0
        self.energy_slopes = self.interactions + self.elastance * np.outer(self.valence, self.valence)
        self.levels = np.array([self._level(key) for key in names])

    def _key(self, species: str) -> str:
        return f"boundary.{self.name}.species.{species}.initial"

    def _level(self, species: str) -> float:
        if self.sites and not species.endswith(SOLID):
            return self.sites
        is_stated = not self.wall.species[species].starts_in_equilibrium
        initial = largest_value(self._case, self._key(species)) / self._units.coverage if is_stated else 0.0
        return initial or self.monolayers.get(self.rows[species], _UNKNOWN_LEVEL)

    def own(self, fields: Floats) -> Floats:
        """(n, rows)."""
        return fields[:, list(self.rows.values())]

    def charges(self, fields: Floats) -> Floats:
        """(n,): on each node's area."""
        return self.areas * (self.own(fields) @ self.valence)

    def total_charge(self, fields: Floats) -> float:
        return float(self._space.total(self.charges(fields)))

    def mean(self, values: Floats) -> float:
        """Over the wall, of nodal values."""
        return float(self._space.total(self.areas * values) / self._space.total(self.areas))

    def readings(self, fields: Floats) -> Iterator[tuple[str, float]]:
        """Columns of the history."""
        units, area = self._units, float(self._space.total(self.areas))
        for species in self.wall.species:
            coverage = units.coverage * self.mean(fields[:, self.rows[species]])
            yield f"coverage:{self.name}:{species}", coverage
            yield f"mass:{species}", coverage * area * units.area

    def coverages(self, fields: Floats) -> dict[str, Floats]:
        """As result fields, which are NaN away from the wall."""
        on_wall = np.where(self.areas > 0, self._units.coverage, np.nan)
        return {
            coverage_name(self._case, self.name, key): on_wall * fields[:, self.rows[key]] for key in self.wall.species
        }

    def fill(self, amounts: Floats, reactions: Sequence[Kinetics], voltages: Floats) -> None:
        """Set its rows of the initial amounts (n, amounts), in which the liquid's are set."""
        nodes, sought = np.flatnonzero(self.areas), []
        own, taken = amounts[nodes], [self.rows[species] for species in self.wall.adsorbates]
        if not len(nodes):
            return
        for species, given in self.wall.species.items():
            if given.starts_in_equilibrium:
                sought.append(species)
            else:
                stated = self._case.field(self._key(species))(self._space.points[nodes], non_negative=True)
                own[:, self.rows[species]] = stated / self._units.coverage
        if self.free is not None:
            filled = own[:, taken].sum(axis=1) / self.sites
            if filled.max() > _OVERFULL:
                raise CaseError("their initial amounts exceed the wall's sites", f"boundary.{self.name}.species")
            own[:, taken] /= np.maximum(filled, 1)[:, None]
            own[:, self.free] = self.sites * np.maximum(1 - filled, 0)
        if sought and not self._settle(own, [self.rows[species] for species in sought], reactions, voltages[nodes]):
            raise CaseError(
                'the FEniCSx reference finds no equilibrium for this; give a number, or time.start = "steady"',
                self._key(sought[0]),
            )
        amounts[nodes] = own

    def _settle(self, amounts: Floats, sought: list[int], reactions: Sequence[Kinetics], voltages: Floats) -> bool:
        """Bring some rows to rest, in place, by Newton's method in their logarithms. Returns whether that worked.

        Each of their reversible reactions gives sum nu (ln a + U) + n eta = ln K. The balance of the sites comes last.
        """
        deciding = [one for one in reactions if len(one.directions) == 2 and one.changes[sought].any()]
        if (
            not deciding
            or self._case.physics.activity
            or not all(way.constant for one in deciding for way in one.directions)
        ):
            return False
        rows, changes = list(self.rows.values()), np.array([one.changes for one in deciding])
        works = np.column_stack([one.electrons * (voltages - one.standard_potential) for one in deciding])
        targets = np.array([one.log_constant(lambda key: 1.0) for one in deciding]) - works
        slopes = np.zeros((amounts.shape[1],) * 2)
        slopes[np.ix_(rows, rows)] = self.interactions
        room = amounts[:, self.free].copy() if self.free is not None else np.zeros(len(amounts))
        frees_sites = self.free is not None and changes[:, self.free].any()
        unknown = [*sought, self.free] if frees_sites and self.free is not None else sought
        fills = self.free is not None and np.linalg.matrix_rank(changes[:, unknown]) < len(unknown)
        amounts[:, unknown] = (room[:, None] / len(unknown) if fills else self.levels.max()) + _TRACE

        for _ in range(_MOST_ITERATIONS):
            activities = amounts.copy()
            for row, monolayer in self.monolayers.items():
                activities[:, row] = np.minimum(amounts[:, row] / monolayer, 1)
            misses = (np.log(activities + _TRACE) + amounts @ slopes) @ changes.T - targets
            jacobian = changes[:, unknown] + (changes @ slopes)[:, unknown] * amounts[:, None, unknown]
            if fills:
                total = amounts[:, unknown].sum(axis=1, keepdims=True)
                misses = np.c_[misses, np.log(total[:, 0] / (room + _TRACE))]
                jacobian = np.concatenate([jacobian, (amounts[:, unknown] / total)[:, None]], axis=1)
            if np.abs(misses).max() < 1e-10:
                if self.free is not None and not frees_sites:
                    amounts[:, self.free] = np.maximum(room - amounts[:, sought].sum(axis=1), 0) * (not fills)
                return True
            steps = -(np.linalg.pinv(jacobian) @ misses[..., None])[..., 0]
            amounts[:, unknown] *= np.exp(
                steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LARGEST_STEP, 1)
            )
        return False
