"""The variational problems in UFL.

With n = c / m for each species, test functions v and q, and the normal pointing out of the liquid:

    (dn/dt, v) + D (grad n + z E grad Phi, grad v) = (source, v) + <flux, v>
    eps (grad Phi, grad q) + <eps/stern (Phi - V), q> = (sum z n + fixed charge - background, q) + <sigma, q>

E is the mobility: n itself in the model, and its explicit stage value in the semi-implicit schemes.
Every number is a Constant or a Function, so only a new element or number of species compiles anything.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

from fenicsx_reference.meshing.liquid import WALL_TAG
from ghostfem.arrays import Floats

Expression = Any


def on_wall(space: fem.FunctionSpace, facets: Any) -> ufl.Measure:
    return ufl.Measure("ds", domain=space.mesh, subdomain_data=facets, subdomain_id=WALL_TAG)


def constants(space: fem.FunctionSpace, values: Sequence[float] | Floats) -> fem.Constant:
    """A form's numbers, as one vector.

    UFL sorts separate Constants by their serial numbers as text, which now and then changes a form's signature.
    """
    return fem.Constant(space.mesh, np.array(values, dtype=float))


def _arguments(space: fem.FunctionSpace) -> tuple[Expression, Expression]:
    return ufl.TrialFunction(space), ufl.TestFunction(space)


def _stiffness(u: Expression, v: Expression) -> Expression:
    return dot(grad(u), grad(v))


def magnitude(coefficient: Expression) -> Expression:
    """A quadratic function can dip below zero between nodes at which it is positive."""
    return abs(coefficient)


def mass(space: fem.FunctionSpace, measure: ufl.Measure = dx) -> ufl.Form:
    u, v = _arguments(space)
    return u * v * measure


def stiffness(space: fem.FunctionSpace) -> ufl.Form:
    return _stiffness(*_arguments(space)) * dx


def elliptic(space: fem.FunctionSpace, conductivity: fem.Function, screening: fem.Function) -> ufl.Form:
    """-div(conductivity grad u) + screening u."""
    u, v = _arguments(space)
    return (magnitude(conductivity) * _stiffness(u, v) + magnitude(screening) * u * v) * dx


def transport(n: Expression, mobility: Expression, potential: fem.Function, numbers: fem.Constant) -> ufl.Form:
    """One species in a given potential. `numbers` holds its D and z."""
    v = ufl.TestFunction(potential.function_space)
    return numbers[0] * (_stiffness(n, v) + numbers[1] * mobility * _stiffness(potential, v)) * dx


def entropy(n: fem.Function, log_unit: fem.Constant, degree: int) -> ufl.Form:
    """The integral of n (ln(unit n) - 1) over the places where n is positive."""
    positive = ufl.max_value(n, 1e-300)
    return positive * (ufl.ln(positive) + log_unit[0] - 1) * dx(degree=2 * degree)


def stern_layer(space: fem.FunctionSpace, capacitance: fem.Constant, facets: Any) -> ufl.Form:
    """The Stern term of a coupled problem, whose last unknown is Phi."""
    u, v = _arguments(space)
    last = len(u) - 1
    return capacitance[0] * u[last] * v[last] * on_wall(space, facets)


@dataclass(frozen=True)
class Coefficients:
    """What a coupled problem depends on. Each sequence has one entry a species."""

    permittivity: Expression
    diffusivity: Sequence[Expression]
    valence: Sequence[Expression]
    mobility: Sequence[Expression]


@dataclass(frozen=True)
class CoupledProblem:
    """A stage of length h has the matrix storage + poisson + h (diffusion + drift). Only `drift` ever changes."""

    storage: ufl.Form
    diffusion: ufl.Form
    drift: ufl.Form
    poisson: ufl.Form


def species_problem(space: fem.FunctionSpace, given: Coefficients) -> CoupledProblem:
    """The unknowns are each species' n, then Phi."""
    (*densities, potential), (*tests, q) = _arguments(space)
    species = list(zip(densities, tests, given.diffusivity, given.valence, given.mobility, strict=True))
    charge = sum(z * n for n, _, _, z, _ in species)
    return CoupledProblem(
        storage=sum(n * v for n, v, _, _, _ in species) * dx,
        diffusion=sum(d * _stiffness(n, v) for n, v, d, _, _ in species) * dx,
        drift=sum(d * z * mobility * _stiffness(potential, v) for _, v, d, z, mobility in species) * dx,
        poisson=(given.permittivity * _stiffness(potential, q) - charge * q) * dx,
    )


def cq_problem(space: fem.FunctionSpace, given: Coefficients) -> CoupledProblem:
    """For a 1:1 salt. The unknowns are C = n+ + n-, eps Q = n+ - n- (so that eps may be 0), and Phi."""
    (total, charge, potential), (v, u, q) = _arguments(space)
    (d0, d1), (z0, z1), (e0, e1) = given.diffusivity, given.valence, given.mobility
    mean, half_gap = (d0 + d1) / 2, (z0 * d0 + z1 * d1) / 2
    frozen_total, frozen_charge = e0 + e1, z0 * e0 + z1 * e1
    return CoupledProblem(
        storage=(total * v + charge * u) * dx,
        diffusion=(
            mean * (_stiffness(total, v) + _stiffness(charge, u))
            + half_gap * (_stiffness(charge, v) + _stiffness(total, u))
        )
        * dx,
        drift=(
            (half_gap * frozen_total + mean * frozen_charge) * _stiffness(potential, v)
            + (mean * frozen_total + half_gap * frozen_charge) * _stiffness(potential, u)
        )
        * dx,
        poisson=(given.permittivity * _stiffness(potential, q) - charge * q) * dx,
    )
