"""Says from a solution where along each axis its grid is too coarse. It names no physical effect.

The scheme takes each flux to be constant over an edge's volume. For each field, the square of what that misses is set
against the square of the flux itself, both weighted as in the field's dissipation or energy. That ratio is about the
relative error of a conductance or a capacitance. It is large at tips, necks, edges and layers as far as they matter,
and small in a coarse cell through which little flows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostfem.adaptivity.flow_errors import missed_dissipation
from ghostfem.adaptivity.initial_grid import AxisSizes
from ghostfem.analyses.state import Response
from ghostfem.arrays import Floats
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.geometry.size_function import SizeFunction, evening_out
from ghostfem.linalg.flux_form import add_at
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import AlongEdges, AtNodes, Piece, Point
from ghostfem.simulation import Simulation
from ghostfem.system.equations import Equations
from ghostfem.system.linearisation import change_of


@dataclass(frozen=True)
class IndicatorOptions:
    """The settings of the indicators.

    Attributes:
        steady_noise, transient_noise: What the solver leaves of a field's range. Smaller fluxes do not count.
        faintest: Nor does a species whose differences across the box are below this share of its mean.
        died_away: Between saved times, a field counts as having at least this share of its greatest dissipation.
        older, later: A run is looked at when its age has grown by this factor, or after this share of its length.
        later_if_moving: That share where walls move, and must be seen all along their way.
        most_finer: How far one look may shrink a cell.
    """

    steady_noise: float = 1e-8
    transient_noise: float = 1e-6
    faintest: float = 1e-5
    died_away: float = 1e-2
    older: float = 2.0
    later: float = 1 / 16
    later_if_moving: float = 1 / 53
    most_finer: float = 5.0


OPTIONS = IndicatorOptions()


@dataclass(frozen=True, eq=False)
class _Look:
    """One field at one time. `errors` has, for each axis, a part at each line. It is relative to `total`."""

    subject: tuple[int, str]
    is_saved: bool
    total: float
    errors: list[Floats]


class Indicators:
    """Watches a run. `potential_weights` says how much the potential matters at each node."""

    def __init__(self, simulation: Simulation, potential_weights: Floats | float) -> None:
        self._simulation = simulation
        self._run = simulation.run
        self._problem = problem = simulation.scheme.problem
        self._weights = np.broadcast_to(potential_weights, problem.grid.size)
        self._noise = OPTIONS.steady_noise if problem.case.time.steady else OPTIONS.transient_noise
        self._states: list[tuple[Problem, Point, bool]] = []  # those not yet looked at, and whether each was saved
        self._done: list[_Look] = []
        self._latest = (0.0, 0.0)

    def watch(self) -> None:
        """To be called after each step. In one dimension a look costs more than a step, and so it is put off."""
        position, control, time = self._run.position, self._run.control, self._problem.case.time
        t = position.t
        is_saved = t > 0 and (time.steady or t in control.stops)
        age, instants = control.age(t)
        later = OPTIONS.later_if_moving if self._problem.case.moving_shapes else OPTIONS.later
        is_due = age > OPTIONS.older * self._latest[1] or t > self._latest[0] + later * time.final
        if is_saved or (is_due and t > 0 and age >= instants):
            self._latest = (t, age)
            state = self._run.state
            at = Point(state.fields, 0.0 if time.steady else position.data_time, state.bias)
            self._states.append((self._simulation.present_scheme.problem, at, is_saved))
            if self._problem.grid.dimension > 1:
                self._catch_up()

    def _catch_up(self) -> None:
        for problem, at, is_saved in self._states:
            if problem is not self._problem:  # its walls have moved
                self._problem = problem
                vars(self).pop("_equations", None)
            pieces = self._equations.residual(at).pieces
            for field in self._watched:
                total, errors = self._missed(field, at.fields, pieces, self._noises(at.fields))
                self._done.append(_Look((field, "fluxes"), is_saved, total, self._by_line(errors)))
                if field != self._problem.potential or self._weights.any():
                    self._done.append(self._junctions(field, pieces, is_saved=is_saved))
            if flow := LiquidFlow.of(Equations.of(self._problem)):
                total, errors = missed_dissipation(flow, flow.at(at).motion)
                self._done.append(_Look((0, "flow"), is_saved, total, self._by_line(errors)))
            if self._watched and (spectrum := self._simulation.spectrum):
                self._done += [self._signal(response, pieces) for response in spectrum.responses(spectrum.telling)]
        self._states = []

    @property
    def _watched(self) -> list[int]:
        problem = self._problem
        return [*range(problem.species), *[problem.potential] * problem.case.physics.migration]

    def _signal(self, response: Response, steady: list[Piece]) -> _Look:
        """At one frequency. All fields count together, against the admittance, which their dissipations make up."""
        state, omega = self._run.state, response.omega
        stored = self._equations.storage(self._equations.at(state.fields, 0.0, bias=state.bias)).pieces
        pieces = [change_of(piece, response.fields, response.bias) for piece in steady]
        pieces += [change_of(piece, 1j * omega * response.fields, 1j * omega * response.bias) for piece in stored]
        noises = OPTIONS.steady_noise * np.abs(response.fields)
        rates = {field: omega if field == self._problem.potential else 1.0 for field in self._watched}
        missed = [
            [rate * part for part in self._missed(field, state.fields, pieces, noises)] for field, rate in rates.items()
        ]
        dissipation, errors = (sum(parts) for parts in zip(*missed, strict=True))
        total = abs(response.current) or float(dissipation)  # a modulus has no current
        return _Look((0, f"signal at {omega}"), True, total, self._by_line(np.asarray(errors)))

    def _noises(self, fields: Floats) -> Floats:
        ranges = np.ptp(fields[:, self._problem.cut.active], axis=1)[:, None]
        return self._noise * np.minimum(ranges, 1 + np.abs(fields)) + 1e-12 * np.abs(fields)

    @property
    def worst(self) -> float:
        """The largest error along any axis, of any field at any time."""
        return max((float(errors.sum()) for look in self._relative() for errors in look), default=0.0)

    def sizes(self, target: float) -> AxisSizes:
        """For cells with which each of those errors would be `target`."""
        looks = self._relative()
        return [
            SizeFunction.joined(
                evening_out(lines, look[axis], target, OPTIONS.most_finer) for look in looks if look[axis].any()
            )
            for axis, lines in enumerate(self._simulation.problem.grid.lines)
        ]

    def _relative(self) -> list[list[Floats]]:
        self._catch_up()
        greatest: dict[tuple[int, str], float] = {}
        for look in self._done:
            greatest[look.subject] = max(greatest.get(look.subject, 0.0), look.total)
        floors = [OPTIONS.died_away ** (1 + look.is_saved) * greatest[look.subject] for look in self._done]
        if self._problem.case.moving_shapes and self._problem.case.thin_walls:
            # The salt beside a moving layer starts in a sheath as thin as one likes, which holds next to nothing.
            floors = [greatest[look.subject] for look in self._done]
        return [
            [errors / max(look.total, floor, 1e-300) for errors in look.errors]
            for look, floor in zip(self._done, floors, strict=True)
        ]

    @cached_property
    def _equations(self) -> Equations:
        """What a flow carries is exact for a uniform solution, however fast it is, so it does not count."""
        problem = self._problem
        return Equations.of(problem.without_flow() if problem.case.physics.has_flow else problem)

    def _missed(self, field: int, fields: Floats, pieces: list[Piece], noises: Floats) -> tuple[float, Floats]:
        """The dissipation of one field's fluxes, and what the scheme misses of it, (axes, nodes)."""
        problem, grid = self._problem, self._problem.grid
        if field == problem.potential:
            weights = self._weights / problem.permittivity
            natural = problem.permittivity * OPTIONS.faintest**2
        else:
            level = max(float(problem.mean(np.abs(fields[field]))), 1e-6 * problem.typical_levels[field], 1e-150)
            weights = 1 / (problem.diffusivity[field] * (np.abs(fields[field]) + level))
            natural = problem.diffusivity[field] * level * OPTIONS.faintest**2
        total = natural * problem.volumes.sum() / grid.span**2
        errors = self._at_walls(field, pieces) * weights
        total += errors.sum()
        for piece in pieces:
            if isinstance(piece, AlongEdges) and piece.field == field and piece.wall is None:
                total += self._add_variation(errors, piece, weights, noises)
        return float(total), errors

    def _add_variation(self, errors: Floats, piece: AlongEdges, weights: Floats, noises: Floats) -> float:
        """Add to errors (axes, nodes) how one component of a flux varies along each axis. Returns its dissipation."""
        grid, edges = self._problem.grid, piece.edges
        lengths = grid.edge_lengths(edges.axis)
        areas = edges.weights * lengths
        noise = sum(np.abs(slopes) * edges.start(noises[field]) for field, slopes in piece.by_start.items())
        per_area = np.divide(1, areas, out=np.zeros(len(areas)), where=areas > 0)
        density, blur = piece.flux * per_area, noise * per_area
        volumes = areas * lengths * np.minimum(edges.start(weights), edges.end(weights))
        for axis, stride in enumerate(grid.strides):
            count = len(density) - stride
            is_pair = grid.edge_lengths(axis)[:count] > 0
            change = np.maximum(np.abs(density[stride:] - density[:count]) - blur[stride:] - blur[:count], 0)
            missed = is_pair * change**2 * np.minimum(volumes[stride:], volumes[:count]) / 12
            shares = (0.25, 0.5, 0.25) if axis == edges.axis else (0.5, 0.5)
            for step, share in enumerate(shares):
                errors[axis, step * stride : step * stride + count] += share * missed
        return float(volumes @ np.maximum(np.abs(density) - blur, 0) ** 2)

    def _at_walls(self, field: int, pieces: Iterable[Piece]) -> Floats:
        """(axes, nodes): what the bulk terms take within a wall's own nodes. A layer there shows in no edge."""
        problem, grid = self._problem, self._problem.grid
        taken = np.zeros(grid.size, complex)
        for piece in pieces:
            if isinstance(piece, AtNodes) and piece.wall is None and field in piece.into and not piece.keeps_amounts:
                add_at(taken, piece.nodes, piece.into[field] * piece.value)
        errors = np.zeros((grid.dimension, grid.size))
        for conditions in problem.walls.values():
            wall = conditions.wall
            resistances = 1 / (problem.field_geometry.connectivity[wall.nodes] + 1e-300)
            errors[:, wall.nodes] += wall.normal_squares * np.abs(taken[wall.nodes]) ** 2 * resistances / 3
        return errors

    def _junctions(self, field: int, pieces: Iterable[Piece], *, is_saved: bool) -> _Look:
        """What a wall brings to nodes that another wall holds goes straight into that one: a first-order error."""
        grid = self._problem.grid
        errors, total = np.zeros((grid.dimension, grid.size)), 0.0
        for conditions in self._problem.walls.values():
            brought = np.zeros(grid.size)
            for piece in pieces:
                if isinstance(piece, AtNodes) and piece.wall == conditions.index and field in piece.into:
                    add_at(brought, piece.nodes, np.abs(piece.value))
            total += brought.sum()
            nodes = conditions.wall.nodes
            errors[:, nodes] += (1 - conditions.wall.normal_squares) * (brought * self._equations.fixed.mask[field])[
                nodes
            ]
        return _Look((field, "junctions"), is_saved, total, self._by_line(errors))

    def _by_line(self, errors: Floats) -> list[Floats]:
        """From (axes, nodes): each axis' errors, summed over each of its lines."""
        along_axes = [
            np.moveaxis(nodal.reshape(self._problem.grid.shape), -1 - axis, 0) for axis, nodal in enumerate(errors)
        ]
        return [nodal.reshape(len(nodal), -1).sum(axis=1) for nodal in along_axes]
