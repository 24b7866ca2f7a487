"""How far the quantities that a run reports are from those of the same run on another grid."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.checks.slips import holds_all_ions
from ghostfem.geometry.symmetry import measure
from ghostfem.physics.problem import Problem
from ghostfem.results.mesh import FieldMesh
from ghostfem.results.output import Output
from ghostfem.results.solution import Solution

_FAINTEST_POTENTIAL = 1e-2  # thermal volts
# Flows and charges below this share of their natural size are the solver's noise.
_NOISE = 1e-6
# Where the ions' currents cancel, their sum is set against this share of the largest.
_CANCELLED = 1e-2
# No grid resolves the first instants after a sudden start. They end at this share of the first saved time.
_FIRST_INSTANTS = 1e-3


@dataclass(frozen=True)
class Difference:
    """One quantity's difference, as a share of the largest value of its kind, and the time at which it is worst."""

    quantity: str
    share: float
    t: float
    may_be_more: bool = False


def mean_levels(problem: Problem, solution: Solution) -> Floats:
    """Each species' largest mean concentration in a run; and 0 for a spare row."""
    amounts = [np.abs(solution.history[f"mass:{name}"]).max() for name in problem.case.species]
    return np.pad(amounts, (0, problem.potential - problem.species)) / problem.volumes.sum()


def natural_flows(problem: Problem, solution: Solution) -> Floats:
    """What diffusion would carry across the box, of each species at its mean or in its leanest reservoir."""
    levels = np.minimum(mean_levels(problem, solution), problem.species_mass * problem.leanest_reservoirs)
    return levels * problem.diffusivity * problem.volumes.sum() / problem.grid.span**2


class Comparison:
    """Sets other runs of a problem, which took the same steps, against its solution."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self._problem = problem
        self._solution = solution = solution.in_liquid
        self._places, weights = solution.mesh.centres()
        self._at_places = solution.mesh.to_centres()
        self._weights = weights * measure(problem.grid, self._places[:, 0])
        self._weights /= self._weights.sum()
        self._probes = np.reshape(problem.case.output.probes, (-1, problem.case.domain.dimension))
        # In more dimensions `checks.layers` judges the walls' potentials, which a coarser grid cannot.
        walls = problem.walls.values() if problem.grid.dimension == 1 else ()
        self._wall_points = np.concatenate([self._probes[:0], *(conditions.wall.points for conditions in walls)])
        self._at_walls = solution.mesh.interpolation(self._wall_points)[0]
        self._other_mesh: FieldMesh | None = None
        self._faintest_potential = _FAINTEST_POTENTIAL * problem.case.physics.thermal_voltage

    def of_fields(self, t: float, output: Output, stored: dict[str, Floats]) -> Iterator[Difference]:
        """At a saved time: the share of each species that is misplaced, and the probes."""
        solution, mesh = self._solution, output.liquid_mesh
        fields = {name: values[: len(mesh.points)] for name, values in stored.items()}
        if mesh is not self._other_mesh:
            self._other_mesh = mesh
            self._from_other = [mesh.interpolation(points)[0] for points in (self._places, self._wall_points)]
        at_places, at_walls = self._from_other
        at_probes = output.at_probes(stored)
        is_now = solution.probes["t"] == t
        for name in [*solution.case.species, "potential"]:
            ours = solution.field(name, t)
            if name == "potential":
                level = max(np.ptp(ours), np.ptp(fields[name]), self._faintest_potential)
                error = np.abs(at_walls @ fields[name] - self._at_walls @ ours).max(initial=0)
                yield Difference("the potential at the walls", error / max(level, self._largest_voltage(t)), t)
            else:
                level = self._weights @ np.abs(self._at_places @ ours) + self._vanished(name)
                error = at_places @ fields[name] - self._at_places @ ours
                yield Difference(f"the distribution of '{name}'", self._weights @ np.abs(error) / level, t)
            if is_now.any():
                error = np.nan_to_num(at_probes[name] - solution.probes[name][is_now])
                scale = max(np.nan_to_num(np.abs(solution.probes[name])).max(), level)
                yield Difference(f"'{name}' at the probes", np.abs(error).max() / scale, t)

    def _vanished(self, name: str) -> float:
        """A level below which what is left of a species does not matter."""
        amounts = {
            other: np.abs(self._solution.history[f"mass:{other}"]).max() for other in self._solution.case.species
        }
        return (1e-2 * amounts[name] + _NOISE**2 * max(amounts.values())) / self._problem.volumes.sum() + 1e-300

    def _largest_voltage(self, t: float) -> float:
        walls = self._problem.walls.values()
        voltages = [conditions.on_wall(conditions.potential)(t).mean() for conditions in walls if conditions.potential]
        return float(np.ptp(voltages) if voltages else 0.0) * self._problem.case.physics.thermal_voltage

    def of_walls(self, history: Mapping[str, Floats]) -> Iterator[Difference]:
        """The walls' charges at every step, and what crosses them at the saved times."""
        problem, case = self._problem, self._problem.case
        physics, times = case.physics, self._solution.history["t"]
        area = float(problem.volumes.sum()) / problem.grid.span
        # A reservoir of all the ions holds only the faint charge of the ohmic field, which an inexact solve blurs.
        charged = [name for name, wall in problem.walls.items() if wall.potential and not holds_all_ions(problem, wall)]
        faintest = _FAINTEST_POTENTIAL * physics.faraday * problem.permittivity * area / problem.grid.span
        columns = [f"charge:{name}" for name in charged if problem.stated_permittivity]
        is_saved = np.isin(times, self._solution.times[1:])
        watched = is_saved if case.time.steady else times > _FIRST_INSTANTS * self._solution.times[1]
        yield from self._of_columns(history, columns, watched, faintest)

        flows = _NOISE * natural_flows(problem, self._solution)
        ions = (problem.charge_numbers != 0) & (flows > 0)
        if ions.any():
            faintest = physics.faraday * (flows / problem.species_mass)[ions].min()
            faintest = max(faintest, _CANCELLED * self._gross_current(is_saved))
            yield from self._of_flows(history, [f"current:{wall}" for wall in problem.walls], is_saved, faintest)
        for species, name in enumerate(case.species):
            if not problem.charge_numbers[species]:
                columns = [f"outflux:{wall}:{name}" for wall in problem.walls]
                yield from self._of_flows(history, columns, is_saved, flows[species])

    def _gross_current(self, rows: Bools) -> float:
        """The largest current that one species carries through a wall."""
        problem, history = self._problem, self._solution.history
        charges = problem.case.physics.faraday * np.abs(problem.charge_numbers) / problem.species_mass
        pairs = product(problem.walls, zip(problem.case.species, charges, strict=False))
        columns = [(f"outflux:{wall}:{name}", charge) for wall, (name, charge) in pairs]
        return max(
            (charge * np.abs(history[column][rows]).max() for column, charge in columns if column in history),
            default=0.0,
        )

    def _of_flows(
        self, other: Mapping[str, Floats], columns: list[str], rows: Bools, faintest: float
    ) -> Iterator[Difference]:
        """A flow that has died away is set against its mean over the run."""
        ours = self._solution.history
        columns = [column for column in columns if column in ours]
        means = [np.average(np.abs(ours[column]), weights=ours["dt"]) for column in columns]
        yield from self._of_columns(other, columns, rows, max([faintest, *means]))

    def _of_columns(
        self, other: Mapping[str, Floats], columns: list[str], rows: Bools, faintest: float
    ) -> Iterator[Difference]:
        ours = self._solution.history
        sizes = [max((np.abs(run[column][rows]).max() for column in columns), default=0) for run in (ours, other)]
        scale = max(faintest, 1e-300, min(sizes))
        for column in columns:
            errors = np.abs(ours[column] - other[column])[rows]
            yield Difference(column, errors.max() / scale, ours["t"][rows][errors.argmax()])
