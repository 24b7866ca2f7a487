"""Steady states: Newton's method, with continuation and then pseudo-time to fall back on."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.analyses.coupling import with_flow
from ghostfem.analyses.diffusion import diffused, is_pure_diffusion
from ghostfem.analyses.equilibrium import at_equilibrium, bias_of, uniform_fields
from ghostfem.analyses.implicit import ImplicitScheme
from ghostfem.analyses.newton import Homotopy, NewtonOptions, SteadyNewton
from ghostfem.analyses.potential import follows_boltzmann, poisson_boltzmann
from ghostfem.analyses.start import Guess
from ghostfem.analyses.state import Solved, State
from ghostfem.arrays import Floats
from ghostfem.case.flow import is_flow_alone
from ghostfem.errors import LawError, StepError
from ghostfem.linalg.interface import NOTHING
from ghostfem.physics.term import Point
from ghostfem.system.conserved import ConservedAmounts
from ghostfem.system.equations import Equations
from ghostfem.system.linear_step import LinearStep


@dataclass(frozen=True)
class SteadyOptions:
    """The settings of the search for a steady state.

    Attributes:
        final: For the answer.
        rough: For a point on the way to it.
        predicted: For a point of a sweep that starts from an extrapolation of its neighbours.
        large_rough, large_final: For a vast grid, whose cycles are dear. Solves are as loose as Newton's method
            allows, and stop at what the answer needs.
        large_nearly: For the solve that lagged coefficients will change, and for a run that only checks another.
        weak_flow: That accuracy does not serve a flow below this share of what diffusion would carry across the box.
        shortest_stride: Continuation gives up on strides below this share of the whole way.
        path_tolerance: The error of a step in pseudo-time. Only the end matters, so the path is followed loosely.
        settled: Passes with lagged coefficients end when they change the densities by less than this.
        nominal_duration: The time that a steady state is stored at, in diffusion times.
    """

    final: NewtonOptions = NewtonOptions()  # noqa: RUF009  (it is frozen)
    rough: NewtonOptions = NewtonOptions(tolerance=1e-2, most_iterations=15)  # noqa: RUF009
    predicted: NewtonOptions = NewtonOptions(tolerance=2e-6, most_iterations=10, solved_enough=1e-6, same_jacobian=0.03)  # noqa: RUF009
    large_rough: NewtonOptions = NewtonOptions(tolerance=3e-2, loosest_solve=3e-2)  # noqa: RUF009
    large_nearly: NewtonOptions = NewtonOptions(1e-4, loosest_solve=3e-2, tightest_solve=1e-3, solved_enough=2e-5)  # noqa: RUF009
    large_final: NewtonOptions = NewtonOptions(tolerance=3e-8, tightest_solve=1e-3, solved_enough=1e-8)  # noqa: RUF009
    weak_flow: float = 0.3
    shortest_stride: float = 1e-3
    most_strides: int = 100
    path_tolerance: float = 0.1
    most_pseudo_steps: int = 2_000
    most_passes: int = 6
    settled: float = 1e-3
    nominal_duration: float = 10.0


OPTIONS = SteadyOptions()


class Steady(ImplicitScheme):
    """The default scheme's steady state. `guess` is near it, if there is one."""

    @property
    def _densities(self) -> slice:
        return self.problem.unknowns.densities

    @property
    def _is_large(self) -> bool:
        grid = self.problem.grid.whole
        return grid.dimension == 3 and (grid.is_vast or self.only_checks) and not self.flow

    @property
    def _first_options(self) -> NewtonOptions:
        return OPTIONS.large_nearly if self._is_large else OPTIONS.final

    def steady_state(self, state: State, on_iteration: Callable[[], None]) -> tuple[State, float]:
        """The steady state with the closed amounts of `state`, and a nominal time for getting there."""
        equations, pockets = self.equations, self.problem.pockets
        if is_pure_diffusion(equations):
            on_iteration()
            solved = diffused(
                equations, state.densities, self.norms.weights, self.statistics, is_rough=self.only_checks
            )
            # The amounts come after the solve, which needs the memory.
            amounts, closed = equations.amounts(self.point(state, 0.0)), ConservedAmounts.of(equations)
        else:
            amounts = equations.amounts(self.point(state, 0.0))
            newton = SteadyNewton(equations, self.linear_step, self.statistics, on_iteration)
            solved, closed = self._by_newton(newton, state, amounts, on_iteration), newton.closed

        duration = OPTIONS.nominal_duration * self.problem.diffusion_time
        after = self.end_step(state, duration, solved, np.zeros(state.fields.shape), None).state
        # Walls have brought whatever an open species has gained. That leaves to `mass_drift` the closed amounts, and
        # the balance of the steady flows.
        gained = pockets.sum(equations.amounts(self.point(solved, 0.0)) - amounts)[self._densities]
        exchanged = (gained - closed.totals_by_pocket(gained)).sum(axis=1)
        after.supplied, after.turnover = after.supplied + exchanged, after.turnover + np.abs(exchanged)
        after.factored = NOTHING
        return after, duration

    def _by_newton(
        self, newton: SteadyNewton, state: State, amounts: Floats, on_iteration: Callable[[], None]
    ) -> Solved:
        goal = newton.goal(amounts)
        starts = [lambda: self._equilibrium(state, amounts, on_iteration)]
        solved = self.at_rest(state.fields) if is_flow_alone(self.problem.case) else None
        if self.guess and not solved:
            safest = self.guess.fallback or self.guess
            starts.insert(0, lambda: self._completed(safest))
            solved = self._from_extrapolation(newton, goal, self.guess) if self.guess.fallback else None
        solved = solved or self._first_found(newton, goal, starts)
        solved = solved or self._by_pseudo_time(newton, goal, state, on_iteration)
        return self._with_lagged_coefficients(newton, goal, solved)

    def _from_extrapolation(self, newton: SteadyNewton, goal: Homotopy, guess: Guess) -> Solved | None:
        """A guess that is any good needs few iterations. A flow that is weak for its species needs more digits."""
        problem = self.problem
        with suppress(StepError):
            solved = newton.solve(self._completed(guess), goal, OPTIONS.predicted)
            natural = problem.diffusivity * (solved.fields[self._densities] @ problem.volumes) / problem.grid.span**2
            if (np.abs(solved.inflow).max(axis=0) >= OPTIONS.weak_flow * natural)[: problem.species].all():
                return solved
            # Newton's method squares the error, so that is about the step which left this one.
            return newton.solve(self.point(solved, 0.0), goal, OPTIONS.final, math.sqrt(OPTIONS.predicted.tolerance))
        return None

    def _first_found(self, newton: SteadyNewton, goal: Homotopy, starts: list[Callable[[], Point]]) -> Solved | None:
        """Newton's method from each start in turn, and if all of that fails, continuation from each."""
        tried = []
        for start in starts:
            with suppress(StepError):
                tried.append(start())
                return newton.solve(tried[-1], goal, self._first_options)
        for at in tried:
            with suppress(StepError):
                return newton.solve(_continued(newton, at, goal), goal, self._first_options)
        return None

    def _with_lagged_coefficients(self, newton: SteadyNewton, goal: Homotopy, solved: Solved) -> Solved:
        """Solve again with the coefficients that terms take from earlier fields, until those fields are the answer."""
        options = OPTIONS.final
        if self._is_large:
            options = OPTIONS.large_nearly if self.only_checks else OPTIONS.large_final
        is_final = options is self._first_options
        for _ in range(OPTIONS.most_passes):
            at = with_flow(self.flow, self.equations.at(solved.fields, 0.0, solved.fields, solved.bias))
            if is_final and not any(term.lags(at) for term in self.equations.terms):
                break
            try:
                solved, is_final = newton.solve(at, goal, options), True
            except StepError:
                if not is_final:  # the limiter may be to blame, so it is left out
                    solved = newton.solve(replace(at, lagged=None), goal, options)
                break
            densities = solved.fields[self._densities]
            scales = self.norms.scales(densities, np.zeros(len(densities)))
            if self.norms.relative(densities - at.fields[self._densities], scales) < OPTIONS.settled:
                break
        return solved

    def _equilibrium(self, state: State, amounts: Floats, on_iteration: Callable[[], None]) -> Point:
        """With no flux at the start, Newton's steps keep Boltzmann's distribution, and so solve Poisson-Boltzmann.

        In three dimensions, where steps are dear, ideal ions need them for the potential alone.
        """
        problem = at_equilibrium(self.problem)
        equations = Equations(problem)
        at = equations.at(uniform_fields(problem, state.densities), 0.0)
        if problem.grid.dimension == 3 and follows_boltzmann(equations):
            with suppress(StepError):
                weights, work = self.norms.potential_weights, self.statistics.linear
                fields = poisson_boltzmann(equations, at.fields, weights, work, on_iteration)
                return Point(fields, 0.0, bias_of(self.problem, fields))
        linear_step = LinearStep(problem, equations.fixed.mask, self.statistics.linear)
        newton = SteadyNewton(equations, linear_step, self.statistics, on_iteration)
        equations.complete(at.fields[self._densities])
        options = replace(OPTIONS.rough, most_iterations=OPTIONS.final.most_iterations)
        options = OPTIONS.large_rough if self._is_large else options
        try:
            fields = newton.solve(at, newton.goal(amounts), options).fields
        except StepError:
            fields = _continued(newton, at, newton.goal(amounts)).fields
        return Point(fields, 0.0, bias_of(self.problem, fields))

    def _completed(self, guess: Guess) -> Point:
        """A reservoir of ions takes the guess's own potential, whether or not it was one there."""
        fields = guess.fields.copy()
        if not guess.is_complete:
            self.equations.complete(fields[self._densities])
        holds_ions = [self.problem.valence[list(wall.reservoirs)].any() for wall in self.problem.walls.values()]
        return Point(fields, 0.0, np.where(holds_ions, bias_of(self.problem, fields), guess.bias))

    def _by_pseudo_time(
        self, newton: SteadyNewton, goal: Homotopy, state: State, on_iteration: Callable[[], None]
    ) -> Solved:
        """Implicit Euler steps of growing length, with a try of Newton's method each time that t has grown tenfold."""
        t, dt = 0.0, self.first_step(state)
        next_try = 100 * dt
        cause, unlawful = "the fields go on changing", ""
        for _ in range(OPTIONS.most_pseudo_steps):
            on_iteration()
            if dt < 1e-12 * (t or next_try) or t > 1e12 * self.problem.diffusion_time:
                break
            try:
                attempt = self.euler_step(state, 0.0, dt)
            except StepError as failure:
                dt, cause = dt / 4, str(failure)
                unlawful = cause if isinstance(failure, LawError) else unlawful
                continue
            error = attempt.error or 1e-300
            if error <= OPTIONS.path_tolerance or not t:  # what grows from nothing has that error in any first step
                state, t = attempt.state, t + dt
            dt *= np.clip(0.9 * math.sqrt(OPTIONS.path_tolerance / error), 0.1, 4)
            if t >= next_try:
                next_try = 10 * t
                with suppress(StepError):
                    at = self.point(state, 0.0)
                    return newton.solve(at, goal, replace(OPTIONS.final, most_iterations=OPTIONS.rough.most_iterations))
        raise StepError(cause if unlawful in ("", cause) else f"{cause}, and on the way {unlawful}")


def _continued(newton: SteadyNewton, at: Point, goal: Homotopy) -> Point:
    """A point near the goal's solution, reached in strides from the equations that `at` solves."""
    origin = newton.goal_met_by(at)
    done, stride = 0.0, 0.25
    for _ in range(OPTIONS.most_strides):
        share = min(1.0, done + stride)
        partial = origin.towards(goal, share)
        try:
            solved = newton.solve(at, partial, OPTIONS.rough)
            at = Point(solved.fields, 0.0, solved.bias)
        except StepError:
            stride /= 4
            if stride < OPTIONS.shortest_stride:
                break
        else:
            if share == 1:
                return at
            done, stride = share, 2 * stride
    raise StepError("continuation stalled")
