"""A step that needs no past: two implicit stages with I2's tableau, of second order and L-stable.

It takes fixed steps, and the first step after each start, jump or kink. At any potential the species' matrices are
M-matrices, so a stage whose known amounts are not negative has a solution that is not negative. That always holds for
the first stage. It can fail for the second, and the step is then taken by implicit Euler.
"""

from dataclasses import replace

import numpy as np

from ghostfem.analyses.implicit import ImplicitScheme
from ghostfem.analyses.stage import Stage, UndershootError, bias_scales
from ghostfem.analyses.state import State
from ghostfem.arrays import Floats
from ghostfem.case.schemes import TABLEAUX
from ghostfem.physics.term import Point
from ghostfem.stepping.stepper import Attempt

_GAMMA = TABLEAUX["I2"].implicit[0][0]
_LARGEST_BEND = 0.02  # thermal volts. A larger one comes from a jump, and is left out.


def sdirk_step(scheme: ImplicitScheme, state: State, t: float, dt: float) -> Attempt[State]:
    """Its error is that of a first-order step, from the difference of the two stages' slopes."""
    equations, rows = scheme.equations, scheme.problem.unknowns
    a, potential = _GAMMA * dt, rows.potential
    step, start, rates = scheme.begin(state, dt, a)
    at_start = equations.at(start, t, bias=state.bias)
    amounts = equations.amounts(at_start)
    inner = Stage(amounts, state.total_charges, a, t + a, may_be_rough=_may_be_rough(scheme))
    bend = _bend_of_voltages(scheme, t, dt)
    first = scheme.newton.solve(step, inner, start + a * rates, state.bias + a * state.bias_rates + bend)
    slope = (first.fields - start) / a
    guess = start + dt * slope
    guess[potential] = first.fields[potential] + (dt - a) * rates[potential]

    def carried_on(before: Floats, after_first: Floats) -> Floats:
        return before + (dt - a) * ((after_first - before) / a)

    known = carried_on(amounts, equations.amounts(scheme.point(first, t + a)))
    outer = Stage(known, carried_on(state.total_charges, first.total_charges), a, t + dt)
    try:
        second = scheme.newton.solve(step, outer, guess, first.bias - bend + (dt - a) * state.bias_rates)
    except UndershootError as undershoot:
        scheme.statistics.first_order_steps += 1
        return scheme.euler_step(state, t, dt, second_order=undershoot.at)
    rates = (second.fields - start - (dt - a) * slope) / a
    rates[potential] = (second.fields[potential] - first.fields[potential]) / (dt - a)
    mean = replace(second, inflow=(1 - _GAMMA) * first.inflow + _GAMMA * second.inflow)
    attempt = scheme.end_step(state, dt, mean, rates, error=a * (rates - slope)[rows.densities])
    stages = at_start, scheme.point(first, t + a), scheme.point(second, t + dt)
    attempt.error = max(attempt.error or 0, _error_on_walls(scheme, stages, bend))
    return attempt


def _may_be_rough(scheme: ImplicitScheme) -> bool:
    """The charge that an iterative solve leaves would flow to a reservoir in the next stage, and shift Phi."""
    problem = scheme.problem
    return problem.grid.dimension == 1 or not any(conditions.reservoirs for conditions in problem.walls.values())


def _bend_of_voltages(scheme: ImplicitScheme, t: float, dt: float) -> Floats:
    """What the inner stage adds to each wall's given potential: a^2 V'' / 2, the error of an implicit Euler step.

    A charge that follows its voltage at once then has the right slope in that stage. Without it, the charging
    current at the step's end would be of first order only.
    """
    bend = np.zeros(len(scheme.problem.walls))
    for wall in scheme.problem.walls.values():
        if wall.potential and wall.potential.depends_on_time and not wall.has_free_potential:
            start, inner, end = (wall.mean_potential(t + share * dt) for share in (0, _GAMMA, 1))
            bend[wall.index] = _GAMMA**2 * ((end - inner) / (1 - _GAMMA) - (inner - start) / _GAMMA)
    return np.where(np.abs(bend) < _LARGEST_BEND, bend, 0)


def _error_on_walls(scheme: ImplicitScheme, stages: tuple[Point, Point, Point], bend: Floats) -> float:
    """The same estimate for free potentials and thin layers' charges, which can change while no density does."""

    def error_of(start: Floats, first: Floats, second: Floats) -> Floats:
        return np.abs((second - start) - (first - start) / _GAMMA)

    biases = stages[0].bias, stages[1].bias - bend, stages[2].bias
    worst = (error_of(*biases) / bias_scales(stages[-1].bias)).max(initial=0)
    for start, first, second in zip(*map(scheme.equations.layers, stages), strict=True):
        scale = scheme.norms.layer_scale(second, start.charge)
        worst = max(worst, second.areas @ error_of(start.charge, first.charge, second.charge) / scale)
    return float(worst)
