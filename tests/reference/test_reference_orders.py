"""Convergence to exact solutions, in space and in time."""

from functools import cache

import numpy as np
import pytest
import sympy
from reference_cases import HOLE, observed_order, rms_error, salt_case
from scipy.special import j0, jn_zeros

from fenicsx_reference import solve
from ghostfem.case.model import Case
from ghostfem.case.tableau import Tableau

pytestmark = pytest.mark.reference

x, y, t = sympy.symbols("x y t")
EPSILON, STERN = 0.3, 0.2
NORMALS = {"left": (-1, 0), "right": (1, 0), "bottom": (0, -1), "top": (0, 1)}
HOLE_NORMAL = tuple((centre - axis) / HOLE["radius"] for axis, centre in zip((x, y), HOLE["center"], strict=True))


def function(expression):
    return sympy.lambdify((x, y, t), expression)


def manufactured(species, potential, walls, domain):
    """The case that these fields solve. `species` gives (z, D, m, c); `walls` gives each wall's conditions."""

    def flux(z, diffusivity, _, c):
        return [-diffusivity * (c.diff(axis) + z * c * potential.diff(axis)) for axis in (x, y)]

    fluxes = {name: flux(*properties) for name, properties in species.items()}
    boundary = {}
    for name, (electric, reservoirs) in walls.items():
        nx, ny = NORMALS.get(name, HOLE_NORMAL)
        slope = nx * potential.diff(x) + ny * potential.diff(y)
        boundary[name] = {
            "potential": {"potential": function(potential)},
            "stern": {"potential": function(potential + STERN * slope), "stern_length": STERN},
            "charge": {"surface_charge": function(EPSILON * slope)},
        }[electric] | {
            "concentration": {ion: function(species[ion][3]) for ion in reservoirs},
            "flux": {ion: function(-nx * j[0] - ny * j[1]) for ion, j in fluxes.items() if ion not in reservoirs},
        }
    charge = sum(z * c / mass for z, _, mass, c in species.values())
    fixed_charge = -EPSILON * (potential.diff(x, 2) + potential.diff(y, 2)) - charge
    tables = {
        name: {"valence": z, "diffusivity": diffusivity, "mass": mass, "initial": function(c)}
        | {"source": function(c.diff(t) + fluxes[name][0].diff(x) + fluxes[name][1].diff(y))}
        for name, (z, diffusivity, mass, c) in species.items()
    }
    physics = {"epsilon": EPSILON, "fixed_charge": function(fixed_charge)}
    return Case(domain=domain, physics=physics, species=tables, boundary=boundary, time={"end": 1})


def largest_error(solution, species, potential):
    exact = {name: properties[3] for name, properties in species.items()} | {"potential": potential}
    end = solution.times[-1]
    return max(rms_error(solution, name, sympy.lambdify((x, y), field.subs(t, end))) for name, field in exact.items())


CURVED = {
    "a": (2, 1.0, 2.0, 2 + sympy.sin(2 * x + y) * (1 + t)),
    "b": (1, 0.5, 1.0, 2 + sympy.cos(x - 2 * y) * (1 - t)),
    "c": (-1, 2.0, 0.5, 1 + x * y * (1 + 2 * t)),
}
CURVED_POTENTIAL = sympy.sin(x + 2 * y) / 2 + t * x


@pytest.mark.slow_unless(on_hole=[("stern", "b")], degree=[1])
@pytest.mark.parametrize(
    ("on_hole", "degree", "order", "bound", "grading"),
    [
        (("potential", "abc"), 1, 1.8, 1e-3, None),
        (("stern", "b"), 1, 1.8, 1e-3, None),
        (("charge", ""), 1, 1.8, 1e-3, None),
        (("stern", ""), 1, 1.8, 2e-3, 1e-3),
        (("stern", "b"), 2, 2.8, 1e-4, None),
    ],
)
def test_three_species_converge_with_each_wall_condition(on_hole, degree, order, bound, grading):
    walls = {"left": ("potential", "a"), "right": ("stern", ""), "bottom": ("charge", "c"), "top": ("charge", "")}
    domain = {"cells": [8, 8], "holes": {"hole": HOLE}}
    case = manufactured(CURVED, CURVED_POTENTIAL, walls | {"hole": on_hole}, domain)
    errors = []
    for cells in (20, 40, 80) if degree == 2 or grading else (12, 24, 48):
        changes = {"domain.cells": [cells, cells], "time.end": 0.001, "time.step": 0.0005, "method.scheme": "I2"}
        if grading:
            changes["domain.grading.left"] = grading / cells
        solution = solve(case.with_changes(changes), degree=degree)
        errors.append(largest_error(solution, CURVED, CURVED_POTENTIAL))
        assert solution.summary["mass_drift"] < 1e-11
    assert observed_order(errors) > order
    assert errors[-1] < bound


# Linear elements hold these exactly, so the whole error comes from the time scheme.
FLAT = {
    "cation": (1, 0.05, 2.0, 2 + x * sympy.sin(2 * t) + y * sympy.exp(-t)),
    "anion": (-1, 0.02, 1.0, 2 + sympy.cos(3 * t) * (x - y)),
}
FLAT_POTENTIAL = x * sympy.cos(2 * t) + y * t
TRAPEZOID_THEN_SLOPES = Tableau(explicit=((0, 0), (1, 0)), implicit=((0, 0), (0, 1)), weights=(0.5, 0.5))


@cache
def flat_case(reservoirs):
    walls = {"left": ("potential", reservoirs), "right": ("stern", ()), "bottom": ("charge", ()), "top": ("charge", ())}
    return manufactured(FLAT, FLAT_POTENTIAL, walls, {"cells": [2, 2]})


@pytest.mark.slow_unless(scheme=["I2"])
@pytest.mark.parametrize(
    ("scheme", "reservoirs", "order", "bound"),
    [
        ("I1", ("cation", "anion"), 2, 2e-3),
        ("I2", ("cation", "anion"), 2, 1e-4),
        ("I3", ("cation", "anion"), 2, 1e-4),
        ("I3", ("anion",), 2, 1e-4),
        ("I4", (), 2, 1e-4),
        ("I5", (), 2, 1e-3),
        ("I6", (), 3, 1e-5),
        ("split", ("anion",), 1, 1e-2),
        (TRAPEZOID_THEN_SLOPES, (), 2, 1e-3),
    ],
)
def test_order_in_time_with_moving_sources_and_walls(scheme, reservoirs, order, bound):
    case = flat_case(reservoirs).with_changes({"method.scheme": scheme, "time.end": 0.5})
    solutions = [solve(case.with_changes({"time.step": 0.5 / steps})) for steps in (6, 12, 24)]
    errors = [largest_error(solution, FLAT, FLAT_POTENTIAL) for solution in solutions]
    assert observed_order(errors) == pytest.approx(order, abs=0.25)
    assert errors[-1] < bound
    assert solutions[-1].summary["mass_drift"] < 1e-11


@pytest.mark.parametrize(("degree", "order", "bound"), [(1, 1.8, 5e-4), (2, 2.8, 1e-4)])
def test_ambipolar_bessel_mode_in_a_disc(degree, order, bound):
    wavenumber = jn_zeros(1, 1)[0] / 0.45
    disc = {"shape": "circle", "center": [0.5, 0.5], "radius": 0.45}

    def mode(x, y, t=0.0):
        return 1 + 0.8 * j0(wavenumber * np.hypot(x - 0.5, y - 0.5)) * np.exp(-0.75 * wavenumber**2 * t)

    errors = []
    for cells in (12, 24, 48):
        changes = {"domain.container": disc, "domain.cells": [cells, cells], "physics.epsilon": 0}
        changes |= {"time.end": 0.005, "time.step": 0.0005}
        solution = solve(salt_case(changes, initial=mode), degree=degree)
        errors.append(rms_error(solution, "anion", lambda x, y: mode(x, y, 0.005)))
    assert observed_order(errors) > order
    assert errors[-1] < bound
    for time in solution.times:
        assert np.ptp(solution.field("potential", time) + 0.5 * np.log(mode(*solution.points.T, time))) < 4e-3
