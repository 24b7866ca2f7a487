"""Damped Newton on the steady equations F(u) = 0, with each closed amount as a further equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.analyses.coupling import Coupling, with_flow
from ghostfem.analyses.stage import bias_scales, solved_by
from ghostfem.analyses.state import Solved, Statistics
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import StepError
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.linalg.flux_form import FluxFormMatrix, FluxFormVector
from ghostfem.linalg.interface import Accuracy
from ghostfem.linalg.solvers import return_free_memory
from ghostfem.physics.term import Point
from ghostfem.system.bordering import Condition
from ghostfem.system.circuit import Charging, Circuit
from ghostfem.system.conserved import ConservedAmounts
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import Gauge
from ghostfem.system.linear_step import BORDER_REDUCTION, LinearStep
from ghostfem.system.linearisation import Linearisation
from ghostfem.system.norms import Norms

_MORE_WITH_A_FLOW = 2  # times as many iterations


@dataclass(frozen=True)
class NewtonOptions:
    """The settings of Newton's method for a steady state.

    Attributes:
        tolerance: The relative error that may remain in each density, and in the potential.
        largest_exponent: One step may change a Boltzmann factor by this many powers of e.
        loosest_solve, tightest_solve: Bounds on the reduction that a linear solve is asked for.
        noise: Steps that stop shrinking below this size are round-off.
        faintest: A density is followed down to this share of its mean, or of its leanest reservoir.
        least_damping: A step of which less than this share may be taken ends the attempt.
        least_kept: A density that a step would make negative keeps at most this share.
        solved_enough: A linear solve may leave this error, whatever the size of its step.
        same_jacobian: After a step below this size, the next solve keeps its matrix.
        flow_mismatch: That of `Coupling` which may remain.
    """

    tolerance: float = 1e-9
    most_iterations: int = 60
    largest_exponent: float = 4.0
    loosest_solve: float = 1e-3
    tightest_solve: float = 1e-5
    noise: float = 1e-7
    faintest: float = 1e-6
    least_damping: float = 1e-4
    least_kept: float = 1e-2
    solved_enough: float = 0.0
    same_jacobian: float = 0.0
    flow_mismatch: float = 1e-4


@dataclass(frozen=True, eq=False)
class Homotopy:
    """The equations F(u) + offset = 0, with the walls at this bias. Continuation moves it towards the case's own.

    Attributes:
        fixed: (fields, nodes). Only the entries of fixed unknowns count. A free wall's bias is still to be added.
        circuit_offset: What is added to the equation of each free wall.
        totals: The closed sums, as `ConservedAmounts.totals` gives them.
    """

    fixed: Floats
    bias: Floats
    totals: Floats
    offset: FluxFormVector | None = None
    circuit_offset: Floats | float = 0.0

    def towards(self, goal: "Homotopy", share: float) -> "Homotopy":
        """The equations this share of the way to a goal that has no offset."""
        assert self.offset is not None
        return Homotopy(
            fixed=(1 - share) * self.fixed + share * goal.fixed,
            bias=(1 - share) * self.bias + share * goal.bias,
            totals=(1 - share) * self.totals + share * goal.totals,
            offset=(1 - share) * self.offset,
            circuit_offset=(1 - share) * self.circuit_offset,
        )


class SteadyNewton:
    """`on_iteration` is called before each iteration, and may stop the solve by raising."""

    def __init__(
        self, equations: Equations, linear_step: LinearStep, statistics: Statistics, on_iteration: Callable[[], None]
    ) -> None:
        self.equations = equations
        self._problem = problem = equations.problem
        self._linear_step = linear_step
        self._densities, self._potential = problem.unknowns.densities, problem.unknowns.potential
        self._statistics = statistics
        self._on_iteration = on_iteration
        self._fixed_values = np.zeros(equations.shape)
        equations.fixed.impose(self._fixed_values, 0.0)
        self.closed = ConservedAmounts.of(equations)
        self.circuit = Circuit(equations)
        self._flow = LiquidFlow.of(equations) if problem.species else None
        # On a vast grid, the terms' derivatives and the solver's work space take turns in the memory.
        self._is_frugal = problem.grid.is_vast and not self.circuit
        norms = Norms(problem)
        self._has_fast_walls = norms.has_fast_walls
        self._node_weights = problem.fields_of(
            np.broadcast_to(norms.density_weights, problem.initial.shape), norms.potential_weights
        )

    def goal(self, amounts: Floats) -> Homotopy:
        """The case's own equations, with the closed sums of these nodal amounts."""
        return Homotopy(self._fixed_values, self.equations.no_bias, self.closed.totals(amounts))

    def goal_met_by(self, at: Point) -> Homotopy:
        """The equations that this point solves."""
        equations = self.equations
        storage = equations.storage(at)
        linear = equations.residual(with_flow(self._flow, at)).holding(storage)
        exchange = equations.exchange(linear, 0 * at.fields, 0 * at.bias, linear.value)
        misses = self.circuit.misses(exchange, at.bias, 0.0, self._charging(0.0))
        fixed = at.fields - equations.fixed.by_bias(at.bias * self.circuit.is_free)
        return Homotopy(fixed, at.bias, self.closed.totals(storage.value), -1.0 * linear.vector, -misses)

    def _charging(self, offset: Floats | float) -> Charging:
        """Nothing charges, but a floating electrode that passes no current stays uncharged."""
        return Charging(1.0 * self.circuit.is_insulated, 0.0, offset)

    def solve(self, at: Point, goal: Homotopy, options: NewtonOptions, previous: float = math.inf) -> Solved:
        """Iterate from a point, or raise StepError. The first step also takes the walls to the goal's values.

        `previous` is the size of the step that led to the point, if this goes on from a rougher solve.
        """
        self._linear_step.solver.refresh()
        typical = self._typical_levels(at.fields[self._densities])
        coupling = Coupling(self._flow) if self._flow else None
        for _ in range(options.most_iterations * (_MORE_WITH_A_FLOW if coupling else 1)):
            self._on_iteration()
            self._statistics.newton_iterations += 1
            if previous > 0.1 or self._has_fast_walls:  # their rates would magnify what old factors leave
                self._linear_step.solver.refresh()
            gauge = self._gauge(at.fields[self._densities])
            if gauge:
                potential = gauge.zero_at_pins(at.fields[self._potential])
                at = replace(at, fields=self._problem.fields_of(at.fields[self._densities], potential))
            if coupling:
                at = coupling.following(at, is_near=previous < math.inf)
            storage = self.equations.storage(at)
            linear = self._linearise(at, storage)
            units = self._units(at.fields, typical, options)
            reduction = min(options.loosest_solve, max(previous, options.tightest_solve))
            accuracy = Accuracy(self._weights(at.fields, units), options.solved_enough, reduction, linear.is_stiff)
            penalties, conditions = self.closed.borders(storage, units, goal.totals)
            is_loaded = previous < options.same_jacobian and not (
                penalties or linear.is_stiff or self.circuit or self._is_frugal
            )
            if not is_loaded:
                self._linear_step.load(linear.jacobian, units, gauge, penalties)
            known = self._known_part(at, linear, goal)
            if self._is_frugal:
                linear = Linearisation(known[0], FluxFormMatrix(), [])
                return_free_memory()
            step, bias_step = self._step(at, linear, storage, goal, accuracy, conditions, known)

            size = math.hypot(
                self._problem.ranks.norm(accuracy.weights * step), *bias_step / (1 + bias_scales(at.bias))
            )
            if not math.isfinite(size):
                break
            error = size * max(reduction, min(size / previous, 1)) if previous < 0.1 else size
            error = max(error, size * previous) if is_loaded else error
            agrees = not coupling or coupling.mismatch <= max(options.tolerance, options.flow_mismatch)
            if agrees and (error <= options.tolerance or previous / 2 < size < options.noise):
                if self._is_frugal:
                    self._linear_step.solver.refresh()
                    linear = self._linearise(at, storage)
                self._statistics.residual = size
                return self._finish(at, linear, step, bias_step)
            allowed = self.equations.largest_share(at, step, bias_step)
            fields, damping = self._advance(at.fields, step, units, allowed, options)
            if damping < options.least_damping * allowed:
                break
            at = replace(at, fields=fields, bias=at.bias + damping * bias_step)
            previous = size if damping == 1 else math.inf
            del fields, step, linear, known  # or they would add to the peak of memory, in the next linearisation
        raise StepError("Newton's method did not converge")

    def linearised(self, at: Point) -> tuple[Floats, Floats, Gauge]:
        """For a linear solve about a point: each unknown's unit, its weight in the error, and the gauge."""
        units = self._units(at.fields, self._typical_levels(at.fields[self._densities]), NewtonOptions())
        return units, self._node_weights / units, self._gauge(at.fields[self._densities])

    def _typical_levels(self, densities: Floats) -> Floats:
        """A size for each species that stays put while it drains away."""
        levels = np.maximum(self._problem.mean(densities), self._problem.mean(self._problem.initial))
        levels = np.maximum(levels, self._problem.ranks.max(self._fixed_values[self._densities].max(axis=1)))
        on_walls = self._problem.on_walls.rows
        levels[on_walls] = np.maximum(levels[on_walls], self._problem.typical_levels[on_walls])
        levels[levels == 0] = levels.max() or 1.0
        return levels

    def _units(self, fields: Floats, typical: Floats, options: NewtonOptions) -> Floats:
        """Each density counts relative to itself, so that a minority carrier is found as well as the majority."""
        level = np.minimum(
            self._problem.mean(fields[self._densities]) + options.faintest * typical, self._problem.leanest_reservoirs
        )
        units = np.ones_like(fields)
        units[self._densities] = fields[self._densities] + options.faintest * level[:, None]
        return units

    def _weights(self, fields: Floats, units: Floats) -> Floats:
        weights = self._node_weights / units
        weights[self._potential] /= 1 + self._problem.ranks.norm(weights[self._potential] * fields[self._potential])
        return weights

    def _gauge(self, densities: Floats) -> Gauge:
        """Where there is a reservoir the pin must lie on it: elsewhere the ions would screen its spring."""
        problem = self._problem
        cell_time = problem.grid.spacing**2 / problem.diffusivity.max()
        diagonal = problem.screening(densities, cell_time) * problem.geometry.connectivity
        on_reservoir = self.equations.fixed.mask[self._densities][problem.valence != 0].any(axis=0)
        has_reservoir = problem.pockets.spread(problem.pockets.holding(on_reservoir))
        return Gauge.at_peaks(problem, diagonal * (on_reservoir | ~has_reservoir), exchanging=True)

    def _linearise(self, at: Point, storage: Linearisation) -> Linearisation:
        if self._is_frugal:
            self._linear_step.solver.release()
            return_free_memory()
        return self.equations.residual(at).holding(storage)

    def _known_part(self, at: Point, linear: Linearisation, goal: Homotopy) -> tuple[FluxFormVector, Floats, Floats]:
        """The residual once the walls have the goal's values, and those steps of the fields and of the biases."""
        fixed, is_free = self.equations.fixed, self.circuit.is_free
        bias_step = (goal.bias - at.bias) * ~is_free
        on_walls = np.where(fixed.mask, goal.fixed + fixed.by_bias(at.bias * is_free) - at.fields, 0)
        residual = linear.vector if goal.offset is None else linear.vector + goal.offset
        if on_walls.any() or bias_step.any():
            residual += linear.after(on_walls, bias_step)
        return FluxFormVector(residual.total) if self._is_frugal else residual, on_walls, bias_step

    def _step(
        self,
        at: Point,
        linear: Linearisation,
        storage: Linearisation,
        goal: Homotopy,
        accuracy: Accuracy,
        conditions: list[Condition],
        known: tuple[FluxFormVector, Floats, Floats],
    ) -> tuple[Floats, Floats]:
        """Of the fields and of the biases, with the matrix that is loaded."""
        residual, on_walls, bias_step = known
        no_charges = 0 * self._problem.valence
        step = on_walls + self._linear_step.step(residual, accuracy, no_charges, conditions)

        def respond(forcing: FluxFormVector, change: Numbers) -> Numbers:
            kept = self.closed.keeping(conditions, storage.by_bias(change).total)
            return self._linear_step.step(forcing, accuracy.precisely(BORDER_REDUCTION), no_charges, kept)

        return self.circuit.completed(at, linear, (step, bias_step), self._charging(goal.circuit_offset), respond)

    def _advance(
        self, fields: Floats, step: Floats, units: Floats, allowed: float, options: NewtonOptions
    ) -> tuple[Floats, float]:
        """The fields after a damped step, and the share of it that was taken. The terms have `allowed` so much.

        As far as a density follows the potential, it does so by Boltzmann's exponential, and it is that exponent which
        is limited. The rest of its change is linear, as diffusion is. An ohmic drop changes no density, and is not
        limited at all.
        """
        relative = step[self._densities] / units[self._densities]
        boltzmann = -self._problem.valence[:, None] * step[self._potential]
        exponent = np.clip(relative, np.minimum(boltzmann, 0), np.maximum(boltzmann, 0))
        exponent[self.equations.fixed.mask[self._densities]] = 0
        damping = min(allowed, options.largest_exponent / (self._problem.ranks.max(np.abs(exponent).max()) or 1))
        densities = fields[self._densities]
        linear = densities + damping * (step[self._densities] - exponent * densities)
        kept = options.least_kept * densities**2 / (densities - np.minimum(linear, 0) + 1e-300)
        advanced = fields + damping * step
        advanced[self._densities] = np.exp(damping * exponent) * np.where(
            linear < -options.noise * units[self._densities], kept, np.maximum(linear, 0)
        )
        return advanced, damping

    def _finish(self, at: Point, linear: Linearisation, step: Floats, bias_step: Floats) -> Solved:
        step = np.maximum(step, self._problem.unknowns.lower_bounds - at.fields)
        densities = at.fields[self._densities] + step[self._densities]
        projection, remainder = self._linear_step.conserve(linear, step, bias_step, densities, ~self.closed.members)
        self._statistics.note_repair(projection[self._densities], densities, self._problem.ranks)
        self.equations.check_laws(at)
        return solved_by(self.equations, linear, at, (step + projection, bias_step), remainder)
