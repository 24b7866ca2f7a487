"""The error of what a run reports, by Richardson's rule from two repeats with coarser cells and longer steps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.checks.differences import mean_levels, natural_flows
from ghostfem.checks.review import has_layer
from ghostfem.errors import CaseError, SolveError
from ghostfem.geometry.regridding import coarser
from ghostfem.geometry.symmetry import measure
from ghostfem.physics.flow import Flow
from ghostfem.results.solution import Solution
from ghostfem.simulation import Simulation


@dataclass(frozen=True)
class EstimateOptions:
    """The settings of the estimate.

    Attributes:
        safety: The factor on Richardson's value, since cut cells converge a little erratically.
        slowest, fastest: Bounds on the factor by which an error is taken to fall when cells and steps are halved.
        noise: A kind that stays below this share of its natural size is zero.
        cancelled: Where the ions' currents or a wall's charges cancel, their sum is set against this share of them.
        far_below: A probe that lies far below its field, or a flow that has died away, is set against this share.
        slight: The real part of an impedance counts as at least this share of its size.
    """

    safety: float = 1.25
    slowest: float = 1.5
    fastest: float = 4.0
    noise: float = 1e-6
    cancelled: float = 1e-2
    far_below: float = 1e-2
    slight: float = 0.1


OPTIONS = EstimateOptions()
_STEP_MEANS = ("current", "outflux")


@dataclass(frozen=True)
class Error:
    """The error of one kind of result, as a `share` of `scale`, which is the largest value of that kind."""

    kind: str
    share: float
    scale: float


def errors_of(simulation: Simulation, solution: Solution, *, of_steps: bool = True) -> list[Error]:
    """One for each kind that is not zero. They are infinite if a coarser grid gives no answer.

    Args:
        of_steps: Whether the steps' error counts, or that of the grid alone.
    """
    control, grid = simulation.run.control, simulation.scheme.problem.grid
    times = solution.history["t"]
    runs, other = [solution], simulation
    spectra = _telling_impedance(simulation)
    for _ in range(2):
        grid = coarser(grid)
        fewer = control.halved(times) if of_steps and not solution.case.time.steady else times
        start = other.as_start() if solution.case.time.steady else simulation.start
        try:
            other = Simulation(solution.case, grid, start=start, control=control.following(fewer))
            other.run.on_wait = simulation.run.on_wait
            runs.append(other.solution(lambda row: simulation.run.on_wait()))
            spectra += _telling_impedance(other)
        except (CaseError, SolveError):
            break
        times = fewer
    kinds = _Kinds(simulation, runs, times)
    return [*kinds.of_walls(), *kinds.of_probes(), *_of_spectra(spectra)] or list(kinds.of_fields())


def _telling_impedance(simulation: Simulation) -> list[Numbers]:
    spectrum = simulation.spectrum
    return [spectrum.impedance(spectrum.telling)] if spectrum else []


def _of_spectra(spectra: Sequence[Numbers]) -> Iterator[Error]:
    """Each frequency's error is relative to its |Z|, and that of its real part to that part, unless it is slight."""
    shares = []
    for values in np.transpose(spectra)[..., None]:
        size, resistance = abs(values[0, 0]), abs(values[0, 0].real)
        shares.append(math.hypot(richardson(list(values.real)), richardson(list(values.imag))) / size)
        shares.append(richardson(list(values.real)) / max(resistance, OPTIONS.slight * size))
    if shares:
        yield Error("impedance", max(shares), 1.0)


def richardson(values: Sequence[Floats]) -> float:
    """The largest error of the first of these arrays, each of which has twice the cells' width of the one before."""
    if len(values) < 2:
        return math.inf
    first = np.ravel(values[0] - values[1])
    worst = np.abs(first).argmax()
    if len(values) == 2:
        return OPTIONS.safety * abs(first[worst])
    second = np.ravel(values[1] - values[2])
    once, twice = abs(first[worst]), np.abs(second).max()
    # Differences that change sign show no order, and count as first.
    ratio = twice / once if first[worst] * second[worst] > 0 else 2.0
    # The two finest grids may agree by chance.
    by_chance = math.sqrt(once * twice) / 6
    return OPTIONS.safety * max(once / (np.clip(ratio, OPTIONS.slowest, OPTIONS.fastest) - 1), by_chance)


class _Kinds:
    """Compares runs, the finest first. All of them have steps that end at `times`."""

    def __init__(self, simulation: Simulation, runs: Sequence[Solution], times: Floats) -> None:
        self._problem = problem = simulation.scheme.problem
        self._runs = runs
        self._times = times
        steady = problem.case.time.steady
        self._is_saved = np.isin(times[1:], runs[0].times)
        self._is_watched = self._is_saved | [
            not steady and simulation.run.control.is_past_first_instants(t) for t in times[1:]
        ]
        self._area = float(problem.volumes.sum()) / problem.grid.span
        t = simulation.run.position.data_time
        stated = [wall.load(wall.surface_charge)(t) for wall in problem.walls.values() if wall.surface_charge]
        self._gross = problem.case.physics.faraday * sum(float(np.abs(load).sum()) for load in stated)
        self._means = mean_levels(problem, runs[0])[: problem.species]

    def _column(self, run: Solution, column: str) -> Floats:
        values, dt = run.history[column], run.history["dt"]
        if run.case.time.steady:
            return np.full(len(self._times) - 1, values[-1])
        rows = np.searchsorted(run.history["t"], self._times)
        if column.partition(":")[0] in _STEP_MEANS:
            return np.add.reduceat(values * dt, rows[:-1] + 1) / np.diff(self._times)
        return values[rows[1:]]

    def _of_columns(self, kind: str, columns: Sequence[str], noise: float, floor: float = 0.0) -> Iterator[Error]:
        """At the saved times, and along the whole history."""
        history = self._runs[0].history
        columns = [column for column in columns if column in history and np.isfinite(history[column][-1])]
        if not columns:
            return
        tables = [np.array([self._column(run, column) for column in columns]) for run in self._runs]
        largest = np.abs(tables[0][:, self._is_watched]).max()
        if largest <= noise:
            return
        errors = []
        for rows in (self._is_saved, self._is_watched):
            scale = max(np.abs(tables[0][:, rows]).max(), OPTIONS.far_below * largest, floor)
            errors.append(Error(kind, richardson([table[:, rows] for table in tables]) / scale, scale))
        yield Error(kind, max(error.share for error in errors), errors[0].scale)

    def of_walls(self) -> Iterator[Error]:
        problem, case = self._problem, self._problem.case
        physics, walls = case.physics, problem.walls
        # A neutral reservoir holds only the faint charge of the ohmic field, which an inexact solve blurs.
        if problem.stated_permittivity and any(wall.is_thin or has_layer(problem, wall) for wall in walls.values()):
            natural = physics.faraday * problem.permittivity * self._area / problem.grid.span
            charges_on = [f"charge:{wall}" for wall in walls]
            yield from self._of_columns("charge", charges_on, OPTIONS.noise * natural, OPTIONS.cancelled * self._gross)
        yield from self._of_columns("zeta", [f"zeta:{wall}" for wall in walls], OPTIONS.noise * physics.thermal_voltage)

        species = slice(problem.species)
        noises = OPTIONS.noise * natural_flows(problem, self._runs[0])[species]
        charges = physics.faraday * (np.abs(problem.charge_numbers) / problem.species_mass)[species]
        # What the liquid itself carries in and out would dwarf what happens at the other walls.
        time = case.time.final if not case.time.steady else 0.0
        openings = {name for flow in Flow.of(problem) if isinstance(flow, Flow) for name in flow.openings(time)}
        if openings < walls.keys():
            walls = {name: wall for name, wall in walls.items() if name not in openings}
        outfluxes = [[f"outflux:{wall}:{name}" for wall in walls] for name in case.species]
        is_ion = (charges > 0) & (noises > 0)
        if is_ion.any() and walls:
            ions = [column for columns, charge in zip(outfluxes, charges, strict=True) if charge for column in columns]
            of_ions = list(self._of_columns("outflux of ions", ions, noises[is_ion].min()))
            gross = OPTIONS.cancelled * charges[is_ion].min() * sum(error.scale for error in of_ions)
            noise = max((charges * noises)[is_ion].min(), OPTIONS.cancelled * gross)
            yield from self._of_columns("current", [f"current:{wall}" for wall in walls], noise, gross)
            yield from of_ions
            currents = [column for column in self._runs[0].history if column.startswith("reaction_current:")]
            currents += [f"circuit_current:{wall}" for wall in walls]
            yield from self._of_columns("circuit_current", currents, noise, gross)
        free = [f"voltage:{name}" for name, wall in problem.walls.items() if wall.current]
        faintest = OPTIONS.noise * physics.thermal_voltage
        yield from self._of_columns("voltage", free, 10 * faintest, 1e3 * faintest)
        for name, columns, charge, noise in zip(case.species, outfluxes, charges, noises, strict=True):
            if not charge:
                yield from self._of_columns(f"outflux of '{name}'", columns, noise)

    def of_probes(self) -> Iterator[Error]:
        finest, case = self._runs[0], self._problem.case
        if not case.output.probes:
            return
        count = len(case.output.probes)
        for name, mean in zip(case.species, self._means, strict=True):
            scale = max(np.abs(np.nan_to_num(finest.probes[name])).max(), OPTIONS.far_below * mean)
            if scale:
                yield Error(
                    f"'{name}' at the probes",
                    richardson([np.nan_to_num(run.probes[name][count:]) for run in self._runs]) / scale,
                    scale,
                )
        spread = max(np.ptp(finest.field("potential", t)) for t in finest.times[1:])
        if spread > 100 * OPTIONS.noise * case.physics.thermal_voltage:
            values = [run.probes["potential"][count:] for run in self._runs]
            scale = max(np.abs(values[0]).max(), OPTIONS.far_below * spread)
            yield Error("the potential at the probes", richardson(values) / scale, scale)

    def of_fields(self) -> Iterator[Error]:
        """The share of each species that is misplaced. It stands in where a case reports nothing else."""
        runs = [run.in_liquid for run in self._runs]
        finest = runs[0]
        places, volumes = finest.mesh.centres()
        volumes = volumes * measure(self._problem.grid, places[:, 0])
        at_places = [run.mesh.interpolation(places)[0] for run in runs]
        for name, mean in zip(finest.case.species, self._means, strict=True):
            misplaced = []
            for index in range(1, len(finest.times)):
                values = [
                    matrix @ run.field(name, run.times[index]) for matrix, run in zip(at_places, runs, strict=True)
                ]
                differences = np.abs(np.diff(values, axis=0)) @ volumes / volumes.sum()
                misplaced.append(richardson(list(np.cumsum(np.r_[0, differences])[:, None])))
            if mean:
                yield Error(f"the distribution of '{name}'", max(misplaced) / mean, mean)
