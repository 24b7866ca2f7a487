"""Which quantities a run has, what the error of each is relative to, and which are negligible."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from ghostfem.adaptivity.flow_errors import gross_flow_rate, gross_forces
from ghostfem.adaptivity.quantities import Distribution, Quantity, Rows, Transition
from ghostfem.analyses.permeability import permeability
from ghostfem.arrays import Floats, Numbers
from ghostfem.case.flow import force_axes, stands_for_more_liquid
from ghostfem.case.judged import ALL, ALWAYS, IMPEDANCE, PROBES, is_named, judged_results
from ghostfem.case.motion import open_walls
from ghostfem.case.waveforms import Waveform
from ghostfem.checks.review import has_layer
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.flow.stokes import Motion
from ghostfem.geometry.symmetry import measure
from ghostfem.physics.carrying import problem_at
from ghostfem.physics.flow import Flow
from ghostfem.physics.openings import Openings
from ghostfem.physics.term import Point
from ghostfem.results.flow_columns import speed_floor
from ghostfem.results.names import coverage_name, velocity_name
from ghostfem.results.solution import Solution
from ghostfem.simulation import Simulation
from ghostfem.system.equations import Equations


@dataclass(frozen=True)
class ScaleOptions:
    """What counts as small.

    Attributes:
        noise: A kind that stays below this share of its natural size is zero. A flow's is what diffusion would carry
            across the box, of the species at its mean or in its leanest reservoir.
        round_off, round_off_with_reactions: That of any flow, as a share of the most plentiful species' natural one.
        least_current: In A/m^2 of the smallest wall. No instrument sees less, nor a flux that amounts to less.
        cancelled: Where the ions' currents or a wall's charges cancel, their sum is set against this share of them.
        far_below: A value that lies far below the others of its field or its history is set against this share.
        died_away: A flow that has died away after a step is set against this share of its mean since then.
        slight: The real part of an impedance counts as at least this share of its size.
        bare: A coverage that stays below this share of a full layer is zero.
        most_meshes: Where walls move, fields are compared at so many of the saved times.
    """

    noise: float = 1e-6
    round_off: float = 1e-14
    round_off_with_reactions: float = 1e-11
    least_current: float = 1e-9
    cancelled: float = 1e-2
    far_below: float = 1e-2
    died_away: float = 0.05
    slight: float = 0.1
    bare: float = 1e-9
    most_meshes: int = 5


OPTIONS = ScaleOptions()
THE_IMPEDANCE, THE_MODULUS = "the impedance", "the modulus"


def quantities_of(simulation: Simulation, solution: Solution) -> list[Quantity]:
    """Those that are not negligible. The fields stand in where a case reports nothing else.

    On a grid that is given with no tolerance, the fields always count, and everything is judged.
    """
    case = solution.case
    results = _Results(simulation, solution, judged_results(case) if case.domain.tolerance else (ALL,))
    found = [*results.of_walls(), *results.of_flows(), *results.of_totals(), *results.of_probes()]
    found += [*results.of_spectrum(), *results.of_wall_species(), *results.of_solved_flow()]
    if not case.domain.tolerance:
        return [*found, *results.of_fields(), *results.of_wall_potentials()]
    return found or list(results.of_fields())


class _Results:
    def __init__(self, simulation: Simulation, solution: Solution, judged: Sequence[str]) -> None:
        self._problem = problem = simulation.problem
        self._case = case = problem.case
        self._control = simulation.run.control
        self._sketch = simulation.sketch
        self._solution = solution
        self._judged = judged
        self._rows = Rows(solution, self._control.are_judged)
        amounts = [np.abs(solution.history[f"mass:{name}"]).max() for name in case.species]
        self._means = np.array(amounts) / problem.volume
        self._faintest_potential = OPTIONS.noise * case.physics.thermal_voltage
        self._t = simulation.run.position.data_time
        self._at_end = Point(simulation.run.state.fields, self._t, simulation.run.state.bias)
        ramps = any(wall.is_scanned for wall in case.boundary.values())
        formulas = any(field.depends_on_time and not isinstance(field.value, Waveform) for field in case.fields())
        pulses = any(wall.waveform and wall.waveform.treads for wall in case.boundary.values())
        has_deposit = any(len(wall.species) > len(wall.adsorbates) for wall in case.boundary.values())
        self._may_leap = has_deposit or (not case.time.steady and any(wall.current for wall in problem.walls.values()))
        self._is_stepped = not (case.time.steady or ramps or formulas or pulses)

    @property
    def _moments(self) -> list[Floats]:
        """The saved times after the start, in groups that have one mesh. Of a moving one, only some."""
        times = self._solution.times[1:]
        if not self._case.moving_shapes:
            return [times]
        return list(times[np.unique(np.linspace(len(times) - 1, 0, OPTIONS.most_meshes).astype(int)), None])

    def _is_judged(self, name: str) -> bool:
        return ALL in self._judged or is_named(name, (*self._judged, *ALWAYS))

    def _of_columns(
        self, kind: str, columns: Sequence[str], noise: float, floor: float = 0.0, round_off: float | None = None
    ) -> Iterator[Quantity]:
        """Columns share the scale of the largest, but one that the tolerance names has its own.

        Args:
            noise: Columns that stay below this are left out.
            floor: The least scale.
            round_off: Given for flows, which decay after a step.
        """
        history, rows = self._solution.history, self._rows
        columns = [column for column in columns if column in history and np.isfinite(history[column][-1])]
        alone = [column for column in columns if column in self._judged]
        for group, named in [(columns, [one for one in columns if one not in alone]), *(([c], [c]) for c in alone)]:
            if not named:
                continue
            sizes = np.abs([history[column] for column in group]).max(axis=0)
            if sizes[rows.indices].max() <= noise:
                continue
            decays = round_off is not None and self._is_stepped
            scales = np.maximum(self._own_values(sizes) if decays else self._largest_values(sizes), max(floor, noise))
            ends = float(scales[rows.is_saved].max()), float(scales[-1])
            for column in named:
                kind_of = Transition if self._may_leap else Quantity
                read = partial(rows.read, column=column)
                yield kind_of(kind, column, rows.times, scales, read, *ends, self._is_judged(column), round_off or 0.0)

    def _largest_values(self, sizes: Floats) -> Floats:
        """The largest of the history. At saved times it is the largest of those, unless the case is driven."""
        rows = self._rows
        largest = sizes[rows.indices].max()
        if any(wall.waveform for wall in self._case.boundary.values()):
            return np.full(len(rows.times), largest)
        saved = max(sizes[rows.indices[rows.is_saved]].max(), OPTIONS.far_below * largest)
        return np.where(rows.is_saved, saved, largest)

    def _own_values(self, sizes: Floats) -> Floats:
        """For a flow after a step: at each time the largest value that is still to come before the next step."""
        history, indices = self._solution.history, self._rows.indices
        levels = self._control.levels(history["t"])
        firsts = np.flatnonzero(np.diff(levels)) + 1
        scales = np.zeros(len(sizes))
        for level in np.split(np.arange(len(sizes)), firsts):
            to_come = np.maximum.accumulate(sizes[level][::-1])[::-1]
            so_far = np.cumsum(sizes[level] * history["dt"][level]) / (np.cumsum(history["dt"][level]) + 1e-300)
            scales[level] = np.maximum(to_come, OPTIONS.died_away * so_far)
        return np.maximum(scales[indices], OPTIONS.far_below * sizes[np.r_[firsts - 1, -1]].max())

    def of_walls(self) -> Iterator[Quantity]:
        """Their charges and their potentials."""
        problem, walls = self._problem, self._problem.walls
        faraday, faintest = self._case.physics.faraday, self._faintest_potential
        # A neutral reservoir holds only the faint charge of the ohmic field, which an inexact solve blurs.
        has_layers = any(wall.is_thin or has_layer(problem, wall) for wall in walls.values())
        charges = [f"charge:{name}" for name in walls if has_layers or is_named(f"charge:{name}", self._judged)]
        if problem.stated_permittivity:
            natural = faraday * problem.permittivity * problem.volume / problem.grid.span**2
            stated = [wall.load(wall.surface_charge)(self._t) for wall in walls.values() if wall.surface_charge]
            gross = faraday * problem.ranks.sum(sum(float(np.abs(load).sum()) for load in stated))
            yield from self._of_columns("charge", charges, OPTIONS.noise * natural, OPTIONS.cancelled * gross)
        yield from self._of_columns("zeta", [f"zeta:{name}" for name in walls], faintest)
        free = [f"voltage:{name}" for name, wall in walls.items() if wall.current]
        yield from self._of_columns("voltage", free, 10 * faintest, 1e3 * faintest)

    def of_wall_species(self) -> Iterator[Quantity]:
        """Each coverage against its own largest value, and each tension against its fall from the clean wall's.

        With no ions in the liquid, `of_flows` sees no currents, and those of the walls' species are taken here.
        """
        problem, case, history = self._problem, self._case, self._solution.history
        for wall, adlayer in problem.on_walls.adlayers.items():
            for name in adlayer.given.species:
                noise = OPTIONS.bare * problem.typical_levels[adlayer.rows[name]]
                yield from self._of_columns(f"coverage of {name!r}", [f"coverage:{wall}:{name}"], noise)
                if problem.grid.dimension > 1 and history[f"coverage:{wall}:{name}"].max() > noise:
                    yield from (self._along_wall(wall, name, times) for times in self._moments)
            if adlayer.given.surface_tension is not None:
                column, rows = f"tension:{wall}", self._rows
                if fall := float(np.abs(history[column] - adlayer.given.surface_tension).max()):
                    scale = max(min(fall, np.abs(history[column]).min()), OPTIONS.slight * fall)
                    yield Quantity(
                        "tension", column, rows.times, scale, partial(rows.read, column=column), scale, scale
                    )
        if problem.on_walls and not (problem.charge_numbers[: problem.species] * self._means).any():
            currents = [column for column in history if is_named(column, ("reaction_current", "circuit_current"))]
            area = min(float(adlayer.areas.sum()) for adlayer in problem.on_walls.adlayers.values())
            unseen = OPTIONS.least_current * area * (1 if case.physics.dimensional else OPTIONS.noise)
            yield from self._of_columns("circuit_current", currents, unseen, round_off=unseen)

    def _along_wall(self, wall: str, name: str, times: Floats) -> Quantity:
        """The share of a wall's species that is misplaced, at each saved time. Its mean may be right on any grid."""
        problem = problem_at(self._problem, times[-1]) if self._case.moving_shapes else self._problem
        adlayer, field = problem.on_walls.adlayers[wall], coverage_name(self._case, wall, name)

        @cache
        def read(run: Solution) -> Floats:
            liquid = self._then(run, times)
            to_places = liquid.mesh.interpolation(adlayer.points)[0]
            stored = np.transpose([liquid.field(field, t) for t in self._like(run, times)])
            is_known = np.isfinite(stored[:, 0])
            nearest = stored[is_known][adlayer.nearest(liquid.points[is_known])]
            weights = (to_places @ is_known.astype(float))[:, None]
            return np.divide(to_places @ np.nan_to_num(stored), weights, out=nearest, where=weights > 0).T

        called = f"the distribution of '{name}' on '{wall}'"
        largest = float(self._solution.history[f"coverage:{wall}:{name}"].max())
        shares = adlayer.areas / adlayer.areas.sum()
        return Distribution(called, called, times, largest, read, largest, largest, ALL in self._judged, weights=shares)

    def _then(self, run: Solution, times: Floats) -> Solution:
        """A run's liquid, with the mesh that it has at these times."""
        return run.at(times[-1]) if self._case.moving_shapes else run.in_liquid

    def _like(self, run: Solution, times: Floats) -> Floats:
        """The run's own saved times that stand for these."""
        return times if self._case.moving_shapes else run.times[1:]

    def of_solved_flow(self) -> Iterator[Quantity]:
        """Flow rates, forces and the permeability. Where no liquid passes through, the velocity field stands in."""
        problem, case = self._problem, self._case
        flow = LiquidFlow.of(Equations.of(problem))
        if not flow:
            return
        motion = flow.at(self._at_end).motion
        gross = gross_flow_rate(flow, motion)
        noise = speed_floor(case) * problem.volume / problem.grid.span
        columns = [f"flow_rate:{name}" for name in case.boundary]
        rates = list(self._of_columns("flow_rate", columns, noise, OPTIONS.slight * gross))
        yield from rates
        yield from self._of_forces(flow, motion, noise * flow.viscosity / problem.grid.span)
        if size := permeability(flow).get("permeability"):
            name, times = "permeability", self._solution.times[-1:]
            yield Quantity(name, name, times, size, lambda run: np.array([run.summary.get(name, 0.0)]), size, size)
        passing = max((np.abs(rate.read(self._solution)).max() for rate in rates), default=0.0)
        if passing < OPTIONS.slight * gross:
            yield from self._of_velocity(speed_floor(case))

    def _of_forces(self, flow: LiquidFlow, motion: Motion, noise: float) -> Iterator[Quantity]:
        """Unless the tolerance names them, two kinds are not judged, since stresses may have no bound at their rims:
        that on an open side, a moving one or a mirror, and a patch's share of the force on its whole wall.
        """
        case, rows, walls = self._case, self._rows, flow.stokes.boundary.walls
        for whole, (viscous, pressure) in gross_forces(flow, motion).items():
            floor = max(viscous, OPTIONS.slight * pressure)
            names = [name for name, one in walls.items() if one.wall.name == whole]
            is_stand_in = any(stands_for_more_liquid(case, name) for name in names)
            columns = [[f"force:{name}:{axis}" for axis in force_axes(case)] for name in names]
            for own in columns:
                for force in self._of_columns("force", own, noise, floor):
                    yield replace(
                        force, is_judged=(len(names) == 1 and not is_stand_in) or is_named(force.name, self._judged)
                    )
            for axis, parts in zip(force_axes(case), zip(*columns, strict=True), strict=True):
                if len(names) > 1 and not is_stand_in and all(part in self._solution.history for part in parts):
                    read = partial(lambda run, parts: np.sum([rows.read(run, one) for one in parts], 0), parts=parts)
                    scale = max(float(np.abs(read(self._solution)).max()), floor, noise)
                    yield Quantity(
                        "force", f"the force on all of '{whole}' along {axis}", rows.times, scale, read, scale, scale
                    )

    def _of_velocity(self, noise: float) -> Iterator[Quantity]:
        """In two dimensions. In three, runs are compared without their meshes."""
        if self._sketch:
            return
        times = self._moments[-1]
        places, volumes = self._then(self._solution, times).mesh.centres()
        volumes = volumes * measure(self._problem.grid, places[:, 0])

        @cache
        def read(run: Solution) -> Floats:
            to_places, name = self._then(run, times).mesh.interpolation(places)[0], velocity_name(self._case)
            return np.array([(to_places @ run.in_liquid.field(name, t)).T.ravel() for t in self._like(run, times)])

        weights = np.tile(volumes / volumes.sum(), self._case.domain.dimension)
        if (speed := float((np.abs(read(self._solution)) @ weights).max())) > noise:
            name = "the velocity"
            yield Distribution(name, name, times, speed, read, speed, speed, ALL in self._judged, weights=weights)

    def of_flows(self) -> Iterator[Quantity]:
        """What crosses the walls: each species, the ions' current, and the circuit's."""
        problem, case = self._problem, self._case
        walls = self._walls_beside_the_flow()
        if not walls or not case.species:
            return
        noises, round_offs = self._noises()
        species = slice(problem.species)
        charges = case.physics.faraday * (np.abs(problem.charge_numbers) / problem.species_mass)[species]
        outfluxes = [[f"outflux:{wall}:{name}" for wall in walls] for name in case.species]
        for name, columns, charge, *small in zip(case.species, outfluxes, charges, noises, round_offs, strict=True):
            if not charge:
                # The first traces to reach a far wall are set against what has been made or used up.
                turnover = (np.ptp(self._solution.history[f"mass:{name}"]) + self._exchanged(name)) / case.time.final
                floor = OPTIONS.far_below * turnover * (not any(column in self._judged for column in columns))
                yield from self._of_columns(f"outflux of '{name}'", columns, small[0], floor, small[1])
        is_ion = (charges > 0) & (self._means > 0)
        if not is_ion.any():
            return
        ions = [column for columns, charge in zip(outfluxes, charges, strict=True) if charge for column in columns]
        of_ions = list(
            self._of_columns("outflux of ions", ions, noises[is_ion].min(), round_off=round_offs[is_ion].min())
        )
        gross = OPTIONS.cancelled * charges[is_ion].min() * max((one.last_size for one in of_ions), default=0.0)
        noise = max((charges * noises)[is_ion].min(), OPTIONS.cancelled * gross)
        round_off = (charges * round_offs)[is_ion].min()
        yield from self._of_columns("current", [f"current:{wall}" for wall in walls], noise, gross, round_off)
        yield from of_ions
        currents = [column for column in self._solution.history if column.startswith("reaction_current:")]
        currents += [f"circuit_current:{wall}" for wall in walls]
        yield from self._of_columns("circuit_current", currents, noise, gross, round_off)

    def _exchanged(self, species: str) -> float:
        """What the walls that adsorb a species hold. They may take it up here and give it off there, and net none."""
        problem, history, row = self._problem, self._solution.history, list(self._case.species).index(species)
        if problem.grid.dimension == 1 or self._case.time.steady:
            return 0.0
        adlayers = [
            adlayer for name, adlayer in problem.on_walls.adlayers.items() if problem.walls[name].reacts_with(row)
        ]
        return sum(float(history[f"mass:{held}"].max()) for adlayer in adlayers for held in adlayer.given.adsorbates)

    def _walls_beside_the_flow(self) -> list[str]:
        """What the liquid itself carries in and out would dwarf what happens at the other walls."""
        problem, time = self._problem, self._case.time
        t = 0.0 if time.steady else time.final
        openings = {name for flow in Flow.of(problem) if isinstance(flow, Flow) for name in flow.openings(t)}
        openings.update(open_walls(self._case) if self._case.moving_shapes else ())
        openings |= set(Openings.of(problem).crossed if self._case.physics.viscosity else ())
        openings -= {name.split(":")[1] for name in self._judged if ":" in name}
        return [name for name in problem.walls if name not in openings] or list(problem.walls)

    def _noises(self) -> tuple[Floats, Floats]:
        """For each species, the flow that is negligible, and the round-off of its flows."""
        problem, physics = self._problem, self._case.physics
        species = slice(problem.species)
        masses = problem.species_mass[species]
        rates = problem.diffusivity[species] * problem.volume / problem.grid.span**2
        lean = np.minimum(self._means, masses * problem.leanest_reservoirs[species])
        share = OPTIONS.round_off_with_reactions if self._case.reactions else OPTIONS.round_off
        is_coupled = physics.migration or self._case.reactions
        round_offs = share * (masses * (rates * self._means / masses).max() if is_coupled else rates * self._means)
        smallest_wall = min(conditions.wall.area for conditions in problem.walls.values())
        unseen = physics.dimensional * OPTIONS.least_current * smallest_wall * masses / physics.faraday
        return np.maximum(np.maximum(OPTIONS.noise * lean * rates, 10 * round_offs), unseen), round_offs

    def of_totals(self) -> Iterator[Quantity]:
        """The amounts and the free energy, which have an estimate only if the tolerance names them."""
        for column in self._solution.history:
            if column.partition(":")[0] in ("mass", "energy") and is_named(column, self._judged):
                yield from self._of_columns(column, [column], 0.0)

    def of_probes(self) -> Iterator[Quantity]:
        solution, count = self._solution, len(self._case.output.probes)
        if not count:
            return

        def at_probes(field: str, called: str, floor: float) -> Quantity:
            scale = max(np.abs(np.nan_to_num(solution.probes[field][count * (field == "potential") :])).max(), floor)
            name, times = f"{called} at the probes", solution.probes["t"][count:]
            is_judged = self._is_judged(PROBES)
            return Quantity(name, name, times, scale, lambda run: run.probes[field][count:], scale, scale, is_judged)

        for name, mean in zip(self._case.species, self._means, strict=True):
            if mean:
                yield at_probes(name, f"'{name}'", OPTIONS.far_below * mean)
        potentials = (solution.field("potential", t) for t in solution.times[1:])
        spread = max((np.nanmax(one) - np.nanmin(one) for one in potentials if np.isfinite(one).any()), default=0)
        if spread > 100 * self._faintest_potential:
            yield at_probes("potential", "the potential", OPTIONS.far_below * spread)

    def of_spectrum(self) -> Iterator[Quantity]:
        """Each frequency's error is relative to |Z|, and that of its real part to that part, unless it is slight."""
        frequencies, impedance = self._solution.frequencies, self._solution.impedance
        if frequencies is None or impedance is None:
            return
        sizes, is_judged = np.abs(impedance), self._is_judged(IMPEDANCE)
        is_modulus = self._solution.modulus is not None
        names = ("modulus", THE_MODULUS) if is_modulus else (IMPEDANCE, THE_IMPEDANCE)
        parts: list[Callable[[Numbers], Numbers]] = [np.asarray, np.real, *[np.imag] * is_modulus]
        for part in parts:
            scales = np.maximum(np.abs(part(impedance)), OPTIONS.slight * sizes) + 1e-300
            read = partial(lambda run, part: part(run.impedance), part=part)
            yield Quantity(*names, frequencies, scales, read, 1.0, 1.0, is_judged)

    def of_fields(self) -> Iterator[Quantity]:
        """The share of each species that is misplaced, at each saved time."""
        for times in self._moments if self._case.species else ():
            yield from self._of_fields_at(times)

    def _of_fields_at(self, times: Floats) -> Iterator[Quantity]:
        sketch = self._sketch
        liquid = self._solution if sketch else self._then(self._solution, times)
        places, volumes = (sketch.places, sketch.volumes) if sketch else liquid.mesh.centres()
        volumes = volumes * measure(self._problem.grid, places[:, 0])
        shares = volumes / volumes.sum()

        @cache
        def at_places(run: Solution) -> sparse.csr_array:
            if run is self._solution:
                return liquid.mesh.to_centres()
            return self._then(run, times).mesh.interpolation(places)[0]

        def read(run: Solution, name: str) -> Floats:
            if sketch:
                return np.array([run.field(name, t) for t in run.times[1:]])
            return np.array([at_places(run) @ run.in_liquid.field(name, t) for t in self._like(run, times)])

        for name, mean in zip(self._case.species, self._means, strict=True):
            if mean > OPTIONS.noise**2 * self._means.max():
                called, of_it = f"the distribution of '{name}'", partial(read, name=name)
                left = np.abs(np.interp(times, liquid.history["t"], liquid.history[f"mass:{name}"]))
                scales = left / self._problem.volume + OPTIONS.far_below * mean
                yield Distribution(called, called, times, scales, of_it, mean, mean, weights=shares)

    def of_wall_potentials(self) -> Iterator[Quantity]:
        """In one dimension. In more, `checks.layers` judges them, which a coarser grid cannot."""
        problem, solution = self._problem, self._solution
        if (
            problem.grid.dimension > 1
            or not problem.walls
            or not problem.unknowns.has_field
            or self._case.moving_shapes
        ):
            return
        points = np.concatenate([conditions.wall.points for conditions in problem.walls.values()])
        voltages = [values for column, values in solution.history.items() if column.startswith("voltage:")]
        spreads = [np.ptp(solution.field("potential", t)) for t in solution.times[1:]]
        scale = max([1e4 * self._faintest_potential, *spreads, np.ptp(voltages, axis=0).max() if voltages else 0])

        def read(run: Solution) -> Floats:
            at_walls = run.mesh.interpolation(points)[0]
            return np.concatenate([at_walls @ run.field("potential", t) for t in run.times[1:]])

        name = "the potential at the walls"
        yield Quantity(name, name, np.repeat(solution.times[1:], len(points)), scale, read, scale, scale)
