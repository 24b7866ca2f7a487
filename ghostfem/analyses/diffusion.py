"""The steady state of pure diffusion in three dimensions. It is linear and symmetric, so one solve finds it.

div(D grad n) = -source,    with n given at the reservoirs.

A sealed pore needs no solve: each species spreads evenly over it.
"""

import numpy as np

from ghostfem.analyses.stage import solved_by
from ghostfem.analyses.state import Solved, Statistics
from ghostfem.arrays import Bools, Floats
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.linalg.interface import Accuracy
from ghostfem.linalg.solvers import return_free_memory
from ghostfem.physics.accumulation import Accumulation
from ghostfem.physics.drift import Migration
from ghostfem.physics.poisson import Poisson
from ghostfem.physics.reservoir import CutReservoir, Reservoir
from ghostfem.physics.source import Source
from ghostfem.physics.term import Point
from ghostfem.physics.transport import NernstPlanck
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import Gauge
from ghostfem.system.linear_step import LinearStep

_REDUCTION, _ROUGH = 1e-8, 1e-4
_TERMS = (Accumulation, NernstPlanck, Migration, Reservoir, CutReservoir, Source, Poisson)


def is_pure_diffusion(equations: Equations) -> bool:
    """Whether the species only diffuse, each by itself and everywhere, and no source feeds a sealed pore."""
    problem = equations.problem
    if problem.grid.dimension < 3 or not problem.species or any(type(term) not in _TERMS for term in equations.terms):
        return False
    has_charge = problem.valence.any() or not problem.case.field("physics.fixed_charge").is_zero
    is_uniform = all(one.is_uniform and one.typical for one in problem.diffusivities)
    return is_uniform and not has_charge and bool(problem.open[list(problem.sources)].all())


def diffused(
    equations: Equations, densities: Floats, weights: Floats, statistics: Statistics, *, is_rough: bool
) -> Solved:
    """The steady state that follows from some densities; or raise StepError. `weights` are the nodes' in the error."""
    problem = equations.problem
    pockets, species = problem.pockets, slice(problem.species)
    fields = np.zeros(equations.shape)
    fields[species] = pockets.spread(pockets.sum(problem.volumes * densities) / pockets.volumes)
    equations.fixed.impose(fields, 0.0)
    at = equations.at(fields, 0.0)
    fixed = equations.fixed.mask[species] | pockets.spread(~problem.open)
    scales = (np.where(problem.typical_levels > 0, problem.typical_levels, 1.0) * problem.diffusivity)[:, None]
    step = np.zeros(equations.shape)
    accuracy = Accuracy(
        weights * problem.diffusivity[:, None], 0.0, _ROUGH if is_rough else _REDUCTION, is_symmetric=True
    )
    step[species] = _step(equations, at, fixed, scales, accuracy, statistics)
    del accuracy
    if problem.grid.is_vast and (network := problem.network):
        network.forget()
    return_free_memory()

    linear = equations.residual(at)
    np.maximum(step[species], -fields[species], out=step[species])
    densities = fields[species] + step[species]
    linear_step = LinearStep(problem, equations.fixed.mask, statistics.linear, is_shared=True)
    projection, remainder = linear_step.conserve(linear, step, at.bias, densities, problem.open)
    statistics.note_repair(projection[species], densities, problem.ranks)
    step += projection
    # What a sweep of Jacobi's method would still change.
    diagonal = scales * problem.grid.completed(problem.geometry.connectivity) * ~fixed
    unbalanced = np.divide(
        problem.grid.completed(remainder[species]), diagonal, out=np.zeros_like(diagonal), where=diagonal > 0
    )
    statistics.residual = problem.ranks.norm(weights * unbalanced)
    statistics.newton_iterations += 1
    del projection, densities, diagonal, unbalanced
    return solved_by(equations, linear, at, (step, at.bias), remainder)


def _step(
    equations: Equations, at: Point, fixed: Bools, scales: Floats, accuracy: Accuracy, statistics: Statistics
) -> Floats:
    """Each species' rows are divided by its scale, so that none outweighs another in the conjugate gradients."""
    problem = equations.problem
    if network := problem.network:
        _ = network.parts  # before the terms' arrays take up the memory
    linear = equations.residual(at)
    units = np.broadcast_to(1 / problem.diffusivity[:, None], fixed.shape)
    matrix, residual = (
        linear.jacobian.among({one: one for one in range(len(fixed))}),
        linear.value[: len(fixed)] / scales,
    )
    del linear
    linear_step = LinearStep(problem, fixed, statistics.linear)
    linear_step.load(matrix, units, Gauge.none(problem))
    del matrix
    return_free_memory()
    return scales * linear_step.step(FluxFormVector(residual), accuracy, np.empty(0))
