"""Textbook answers. Each tolerance is just above the error that docs/validation.md states."""

import numpy as np
import pytest
from exact import AMBIPOLAR, debye_length, l2_error, salt
from scipy import optimize, sparse, special
from scipy.constants import R, epsilon_0, physical_constants
from scipy.sparse.linalg import spsolve

import ghostfem as gf

F = physical_constants["Faraday constant"][0]
RT = R * 298.15
V_T = RT / F
SCHEMES = pytest.mark.parametrize("scheme", ["positive", "I2"])


def within(percent, value):
    return pytest.approx(value, rel=percent / 100, abs=0)


def solve(name, **changes):
    solution = gf.solve(gf.load_case(name, {key.replace("__", "."): value for key, value in changes.items()}))
    assert solution.summary["mass_drift"] < 1e-10
    return solution


@SCHEMES
def test_ambipolar_diffusion_at_large_amplitude(scheme):
    solution = gf.solve(
        salt("1 + 0.95 * cos(pi * x)", epsilon=1e-12, domain={"cells": (64, 1)}, end=0.1, scheme=scheme)
    )
    amplitude, ends = 0.95 * np.exp(-AMBIPOLAR * np.pi**2 * 0.1), [[0, 0.5], [1, 0.5]]
    assert solution.sample("anion", ends) - 1 == within(0.07, [amplitude, -amplitude])
    assert np.subtract(*solution.sample("potential", ends)) == within(
        0.07, -0.5 * np.log((1 + amplitude) / (1 - amplitude))
    )


@SCHEMES
def test_ambipolar_diffusion_in_a_thin_annulus(scheme):
    inner, outer = 0.36, 0.46

    def radial(k, r, derivative=0):
        return special.jvp(1, k * r, derivative) * special.yvp(1, k * inner) - special.yvp(
            1, k * r, derivative
        ) * special.jvp(1, k * inner)

    k = optimize.brentq(radial, 2, 3, args=(outer, 1))

    def mode(x, y, t):
        r = np.hypot(x - 0.5, y - 0.5)
        return 1 + 0.5 * radial(k, r) / radial(k, outer) * (x - 0.5) / r * np.exp(-AMBIPOLAR * k**2 * t)

    ring = {
        "container": gf.Circle(center=(0.5, 0.5), radius=outer),
        "holes": {"h": gf.Circle(center=(0.5, 0.5), radius=inner)},
    }
    solution = gf.solve(salt(mode, epsilon=0, cells=48, domain=ring, end=0.2, scheme=scheme))
    assert l2_error(solution, "cation", mode) < 1.6e-3 * 0.5 * np.exp(-AMBIPOLAR * k**2 * 0.2) / np.sqrt(2)


@SCHEMES
def test_debye_relaxation(scheme):
    case = salt(
        "1 + 1e-4 * cos(pi * x)",
        "1 - 1e-4 * cos(pi * x)",
        epsilon=0.01,
        domain={"cells": (64, 1)},
        end=0.01,
        scheme=scheme,
    )
    solution = gf.solve(case.with_changes({"species.cation.diffusivity": 0.5}))
    first, last = (solution.sample("charge_density", [[0, 0.5]], t)[0] for t in (0, 0.01))
    assert np.log(first / last) / 0.01 == within(0.06, 0.5 * (np.pi**2 + 2 / 0.01))


def reservoir_at(concentration):
    ions = ("K+", "Cl-")
    return {f"species__{n}__initial": concentration for n in ions} | {
        "boundary__right__concentration": dict.fromkeys(ions, concentration)
    }


@pytest.mark.parametrize(
    ("concentration", "voltage", "permittivity", "first_cell", "cells"),
    [(0.1, 0.05, 79, 1e-10, 200), (1, 0.2, 78.5, 5e-12, 240), (1, -0.5, 78.5, 2e-14, 500)],
)
def test_gouy_chapman_from_a_cold_start(concentration, voltage, permittivity, first_cell, cells):
    debye = debye_length(concentration, permittivity)
    solution = solve(
        "double-layer",
        boundary__left__potential=voltage,
        physics__relative_permittivity=permittivity,
        domain={"x": [0, 15 * debye], "y": [0, 40e-9], "cells": [cells, 1], "grading": {"left": first_cell}},
        **reservoir_at(concentration),
    )
    x = debye * np.array([0.001, 0.1, 1, 2])
    potential = 4 * V_T * np.arctanh(np.tanh(voltage / (4 * V_T)) * np.exp(-x / debye))
    charge = np.sqrt(8 * permittivity * epsilon_0 * RT * concentration) * np.sinh(voltage / (2 * V_T))
    assert solution.sample("potential", np.c_[x, 0 * x]) == within(0.03, potential)
    assert solution.history["charge:left"][-1] / 40e-9 == within(0.03, charge)
    assert solution.sample("K+", [[0, 0]]) == within(0.03, concentration * np.exp(-voltage / V_T))
    assert solution.summary["min_concentration"] > 0
    assert solution.warnings == []


def test_double_layer_capacitance():
    """The permittivity over the Debye length."""
    solution = solve(
        "double-layer", boundary__left__potential="1 mV", physics__relative_permittivity=78.49, **reservoir_at(10)
    )
    assert solution.history["charge:left"][-1] / 40e-9 / 1e-3 == within(0.015, 0.228467)


def test_charged_cylinder():
    solution, debye = solve("charged-cylinder"), debye_length(1)
    scale = -0.2e-3 * debye / (78.5 * epsilon_0 * special.k1(15e-9 / debye))
    assert solution.probes["potential"][-3:] == within(
        0.35, scale * special.k0(np.array([15e-9, 20e-9, 30e-9]) / debye)
    )
    assert solution.history["charge:cylinder"][-1] == within(0.35, -0.2e-3 * 2 * np.pi * 15e-9)
    assert solution.warnings == []


@pytest.mark.slow_unless(stern=[0.005])
@SCHEMES
@pytest.mark.parametrize(("stern", "time_constant"), [(0, 0.0486997), (0.005, 0.0444952)])
def test_charging_between_blocking_electrodes(scheme, stern, time_constant):
    """The time constants are from the closed form in test_known_values.py."""
    lengths = {f"boundary__{side}__stern_length": stern for side in ("left", "right")}
    history = solve("capacitor", method__scheme=scheme, time__tolerance=1e-3, time__max_step=4e-3, **lengths).history
    early, middle, late = np.interp([0.05, 0.1, 0.15], history["t"], history["charge:right"])
    assert 0.05 / np.log((middle - early) / (late - middle)) == within(0.07, time_constant)
    assert history["charge:left"] == pytest.approx(-history["charge:right"], rel=1e-8)
    assert np.diff(history["energy"]).max() < 1e-14


def test_donnan_equilibrium():
    case = salt(1, epsilon=1e-3, domain={"cells": (200, 1)}, end="steady").with_changes(
        {
            "physics.fixed_charge": "where(x > 0.5, -3, 0)",
            "boundary.left": {"potential": 0, "concentration": {"cation": 1, "anion": 1}},
        }
    )
    solution = gf.solve(case)
    found = [solution.sample(name, [[1, 0.5]])[0] for name in ("potential", "cation", "anion")]
    assert found == within(1e-9, [np.arcsinh(-1.5), 1.5 + np.sqrt(3.25), -1.5 + np.sqrt(3.25)])


@SCHEMES
def test_liquid_junction(scheme):
    """Planck's potential for one salt, (RT / F) (D+ - D-) / (D+ + D-) ln 10."""
    concentrated, dilute = solve("liquid-junction", method__scheme=scheme).probes["potential"][-2:]
    assert dilute - concentrated == within(0.003, -12.2605e-3)


@pytest.mark.slow
def test_four_ions_in_a_millimetre_cell_mix_in_few_steps():
    solution = solve("four-ions", domain__cells=[40, 40])
    assert solution.summary["steps"] < 120
    acid = 50 * np.pi * 1e-4**2 / (1e-6 - np.pi * 0.22e-3 * 0.09e-3)
    assert [solution.probes[name][-1] for name in ("H+", "Cl-", "Na+", "SO4^2-")] == within(0.05, [acid, acid, 10, 5])


def test_nanochannel_rectifies_only_when_charged():
    def current(voltage, **changes):
        history = solve("nanochannel", parameters__voltage=voltage, domain__cells=[120, 32], **changes).history
        assert history["current:left"][-1] == pytest.approx(-history["current:right"][-1], rel=1e-6)
        return history["current:right"][-1]

    assert current(0.3) / -current(-0.3) == pytest.approx(1.6, abs=0.05)
    # Uncharged, it is a resistor: a wedge, and the access to a slit from a wider channel at each end.
    wedge = np.log(20 / 4) / np.arctan(16 / 160)
    access = sum(40 / 48 - 2 / np.pi * np.log(np.sin(np.pi * width / 96)) for width in (4, 20))
    conductivity = F / V_T * 5 * (1.96e-9 + 2.03e-9)
    for voltage in (0.3, -0.3):
        assert current(voltage, parameters__wall_charge=0) == pytest.approx(
            voltage * conductivity / (wedge + access), rel=0.006
        )


def pixel_conductance(liquid):
    """Of an image from its left to its right edge, by finite volumes on its pixels."""
    index = np.arange(liquid.size).reshape(liquid.shape)
    start, end = np.r_[index[:, :-1].ravel(), index[:-1].ravel()], np.r_[index[:, 1:].ravel(), index[1:].ravel()]
    links = sparse.coo_array((1.0 * liquid.flat[start] * liquid.flat[end], (start, end)), shape=(liquid.size,) * 2)
    left, right = (2.0 * np.isin(index.ravel(), index[:, side]) for side in (0, -1))
    matrix = sparse.csgraph.laplacian(links + links.T) + sparse.diags_array(left + right + ~liquid.ravel())
    return right @ spsolve(matrix.tocsc(), left)


@pytest.mark.slow
def test_porous_medium_has_the_porosity_and_conductance_of_its_image():
    salty = {"Na+": 1, "Cl-": 1}
    ends = {"left": {"potential": 0.01, "concentration": salty}, "right": {"potential": 0, "concentration": salty}}
    solution = solve("porous", boundary=ends, time__end="steady", output__times=[])
    liquid = solution.case.domain.holes["grains"].darkness() < 0.5
    assert solution.history["mass:Na+"][0] == within(0.5, liquid.mean() * 200e-6 * 100e-6)
    conductivity = F / V_T * (1.334e-9 + 2.032e-9)
    # The pixels' staircase is itself about 2% too resistive.
    assert solution.history["current:right"][-1] == pytest.approx(
        0.01 * conductivity * pixel_conductance(liquid), rel=0.03
    )
    assert solution.warnings == []
