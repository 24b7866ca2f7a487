"""Poisson's equation alone: for densities that are given, and for densities that follow Boltzmann's law."""

from collections.abc import Callable

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import StepError
from ghostfem.linalg.flux_form import EVERY_NODE, FluxFormVector, NodeBlock
from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.physics.accumulation import Accumulation
from ghostfem.physics.dielectric import DielectricSolids
from ghostfem.physics.drift import Migration
from ghostfem.physics.electrode import CutElectrode, SideElectrode, SternLayer
from ghostfem.physics.poisson import Poisson
from ghostfem.physics.reservoir import CutReservoir, Reservoir
from ghostfem.physics.surface_charge import SurfaceCharge
from ghostfem.physics.transport import NernstPlanck
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import Gauge
from ghostfem.system.linear_step import LinearStep

_OF_IDEAL_IONS = (Accumulation, NernstPlanck, Migration, Reservoir, CutReservoir)
_OF_THE_FIELD = (Poisson, DielectricSolids, SurfaceCharge, SideElectrode, SternLayer, CutElectrode)
_MOST_ITERATIONS = 40
_REDUCTION = 0.1  # of each linear solve
_LARGEST_LAST_STEP = 1.0  # of a Boltzmann factor's exponent, at any node
_MEAN_LAST_STEP = 0.2  # the same as a root mean square. Newton's method squares it.


def potential_step(
    equations: Equations,
    fields: Floats,
    accuracy: Accuracy,
    work: Work,
    *,
    left_out: Floats | float = 0.0,
    screening: Floats | None = None,
) -> tuple[Floats, float]:
    """Newton's step for the potential, and the size of its residual.

    Args:
        left_out: A charge at each node that does not count.
        screening: By how much each node's charge falls as its potential rises, if the ions follow it.
    """
    problem = equations.problem
    row = problem.potential
    linear = equations.without_transport(equations.at(fields, 0.0))
    residual, fixed = linear.value[[row]] + left_out, equations.fixed.mask[[row]]
    gauge = Gauge.at_peaks(problem, problem.permittivity * problem.geometry.connectivity, exchanging=False)
    by_ions = [] if screening is None else [NodeBlock(0, 0, EVERY_NODE, screening)]
    linear_step = LinearStep(problem, fixed, work)
    linear_step.load(linear.jacobian.among({row: 0}), np.ones_like(residual), gauge, by_ions)
    step = linear_step.step(FluxFormVector(residual), accuracy, np.empty(0))[0]
    return step, float(np.abs(residual[~fixed]).sum())


def follows_boltzmann(equations: Equations) -> bool:
    """Whether the potential alone decides each density in equilibrium, but for the amounts in sealed pores."""
    problem = equations.problem
    is_ideal = all(type(term) in _OF_IDEAL_IONS + _OF_THE_FIELD for term in equations.terms)
    is_open = problem.open[problem.valence != 0].all(axis=0)
    return is_ideal and problem.valence.any() and is_open.any() and bool((is_open != problem.floating).all())


def poisson_boltzmann(
    equations: Equations, uniform: Floats, weights: Floats, work: Work, on_iteration: Callable[[], None]
) -> Floats:
    """Roughly, the fields in equilibrium with some that are `uniform` in each pocket; or raise StepError.

        -div(eps grad Phi) = sum z n + fixed charge,        n = n_uniform exp(-z (Phi - Phi_uniform)).

    A sealed pore keeps its amounts. `weights` are the nodes' in the error.
    """
    problem, pockets = equations.problem, equations.problem.pockets
    densities, potential = problem.unknowns.densities, problem.unknowns.potential
    amounts = pockets.sum(problem.volumes * uniform[densities])
    largest_valence = np.abs(problem.valence).max()
    accuracy = Accuracy(weights[None], 0.0, _REDUCTION)
    fields = uniform.copy()
    equations.fixed.impose(fields, 0.0)
    for _ in range(_MOST_ITERATIONS):
        on_iteration()
        screening = problem.volumes * (problem.valence**2 @ fields[densities])
        exponent = largest_valence * potential_step(equations, fields, accuracy, work, screening=screening)[0]
        # A charge that a linear step would double needs only ln 2 more in its exponent.
        exponent = np.where(problem.cut.active, np.arcsinh(exponent), exponent)
        fields[potential] += exponent / largest_valence
        rise = (fields[potential] - uniform[potential]) * problem.cut.active
        fields[densities] = uniform[densities] * np.exp(-problem.valence[:, None] * rise)
        now = pockets.sum(problem.volumes * fields[densities])
        fields[densities] *= pockets.spread(np.where(problem.floating & (now > 0), amounts / now, 1))
        is_near = problem.ranks.highest(np.abs(exponent)) < _LARGEST_LAST_STEP
        if is_near and problem.ranks.norm(weights * exponent) < _MEAN_LAST_STEP:
            return fields
    raise StepError("Newton's method did not converge")
