"""Works out numbers that other tests take as known, with neither solver's code."""

import chemistry_cases as cells
import numpy as np
import pytest
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE
from line_method import Line
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

NM = 1e-9  # the unit of length. Concentrations are in mM, diffusivities in 1e-9 m^2/s, and so fluxes in mol/(m^2 s)
WATER = 78.5 * EPSILON_0 * THERMAL_VOLTAGE / FARADAY  # its permittivity, for thermal volts and moles of charge
PERMITTIVITY = WATER / NM**2
STERN_LENGTH = 2.0


def steady_currents(ions, length, wall_rate, made_at_wall, voltages, made_in_liquid=lambda c: 0 * c):
    """Poisson, Nernst and Planck's equations from an electrode to a reservoir, in s = ln(1 + x).

    `ions` are each one's valence, diffusivity and bulk concentration. The unknowns are the potential, its slope, each
    electrochemical potential and each flux. The voltage is raised from 0 in small steps.
    """
    valence, diffusivity, bulk = np.transpose(ions)[..., None]
    count = len(ions)

    def concentrations(y):
        return bulk * np.exp(y[2 : 2 + count] - valence * y[0])

    def slopes(s, y):
        c = concentrations(y)
        charge = (valence * c).sum(axis=0)
        return np.exp(s) * np.vstack(
            [y[1], -charge / PERMITTIVITY, -y[2 + count :] / (diffusivity * c), made_in_liquid(c)]
        )

    def rate(y, voltage):
        return wall_rate(concentrations(y[:, None])[:, 0], voltage - y[0])

    s = np.linspace(0, np.log1p(length / NM), 200)
    y, reached, currents = np.zeros((2 + 2 * count, len(s))), 0.0, []
    for target in np.array(voltages) / THERMAL_VOLTAGE:
        for voltage in np.linspace(reached, target, 2 + int(2 * abs(target - reached))):

            def conditions(wall, far, voltage=voltage):
                fluxes = wall[2 + count :] - np.array(made_at_wall) * rate(wall, voltage)
                return np.r_[wall[0] - STERN_LENGTH * wall[1] - voltage, 1e5 * fluxes, far[0], far[2 : 2 + count]]

            found = solve_bvp(slopes, conditions, s, y, tol=1e-5, max_nodes=20_000)
            assert found.success, found.message
            y = found.sol(s)
        reached = target
        currents.append(-FARADAY * rate(y[:, 0], target))
    return currents


@pytest.mark.exhaustive
def test_the_currents_with_frumkins_correction():
    ions = [(3, 0.8, 1), (2, 1, 1), (1, 1.96, 20), (-1, 2.03, 25)]

    def butler_volmer(c, overpotential):
        return 1e-5 * (c[0] * np.exp(-0.4 * overpotential) - c[1] * np.exp(0.6 * overpotential))

    currents = steady_currents(ions, 5e-5, butler_volmer, [-1, 1, 0, 0], list(cells.FRUMKIN))
    assert currents == pytest.approx(list(cells.FRUMKIN.values()), rel=3e-4)


@pytest.mark.exhaustive
def test_the_currents_that_a_weak_acid_feeds():
    free = np.sqrt(0.175)
    ions = [(0, 1.2, 10), (1, 9.31, free), (-1, 1.09, free), (1, 1.96, 50), (-1, 2.03, 50)]

    def dissociation(c):
        return np.outer([-1, 1, 1, 0, 0], 1e5 * NM * (0.0175 * c[0] - c[1] * c[2]))

    def tafel(c, overpotential):
        return 1e-3 * c[1] * np.exp(-0.5 * overpotential)

    currents = steady_currents(ions, 2e-5, tafel, [0, -1, 0, 0, 0], list(cells.WEAK_ACID), dissociation)
    assert currents == pytest.approx(list(cells.WEAK_ACID.values()), rel=3e-4)


def graded_left(places, strength):
    return np.expm1(strength * places) / np.expm1(strength)


def graded_at_both_ends(places, strength):
    return (1 + np.tanh(strength * (2 * places - 1)) / np.tanh(strength)) / 2


@pytest.mark.exhaustive
def test_the_charges_of_the_charging_sphere():
    def voltage(t):
        return -0.15 * np.expm1(-t / 2e-6) / THERMAL_VOLTAGE

    bath = dict.fromkeys([(0, -1), (1, -1)], lambda t: 10)
    sphere = Line([(1, 1.957e-9, 10), (-1, 2.032e-9, 10)], WATER, voltage, (5e-10, 0), bath, is_spherical=True)
    charges, _ = sphere.extrapolated(lambda s: 1e-5 + 4e-5 * graded_left(s, 12), [1e-5, 3e-5, 1e-2])
    assert FARADAY * 4 * np.pi * 1e-10 * charges == pytest.approx([2.010e-11, 4.361e-11, 6.522e-11], rel=4e-4)


@pytest.mark.exhaustive
def test_the_charge_at_the_end_of_a_pulse():
    cell = Line([(1, 1.96e-9, 1), (-1, 2.03e-9, 1)], WATER, lambda t: 0.05 / THERMAL_VOLTAGE)
    (charge,), _ = cell.extrapolated(lambda s: 1e-6 * graded_at_both_ends(s, 3), [1e-5])
    assert FARADAY * charge == pytest.approx(1.827e-3, rel=3e-4)


@pytest.mark.exhaustive
def test_the_charge_under_a_ripple():
    """The numbers in test_faults.py hold for that case's 80 cells, and so have their error."""
    cell = Line([(1, 1, 1), (-1, 1, 1)], 5e-3, lambda t: 2 + 0.01 * np.sin(2 * np.pi * t / 0.3), (0.005, 0.005))
    times = np.linspace(4.5, 6, 200, endpoint=False)
    charges, _ = cell.extrapolated(lambda s: 2 * graded_at_both_ends(s, 2), times)
    parts = [2 * np.mean(charges * wave(2 * np.pi * times / 0.3)) for wave in (np.sin, np.cos)]
    assert [charges.mean(), *parts] == pytest.approx([0.0934334, 2.5071e-4, -2.2911e-4], rel=2e-3)


@pytest.mark.exhaustive
def test_the_over_limiting_current():
    held = {(0, 0): lambda t: 1000, (0, -1): lambda t: 10, (1, -1): lambda t: 10}
    cell = Line([(1, 1.33e-9, 10), (-1, 2.03e-9, 10)], WATER, lambda t: 2 * np.expm1(-t) / THERMAL_VOLTAGE, held=held)
    _, (current,) = cell.extrapolated(lambda s: 1e-4 * graded_left(s, 11), [200])
    assert -FARADAY * current == pytest.approx(26.076, rel=2e-4)


@pytest.mark.parametrize(("stern_length", "time_constant"), [(0, 0.0486997), (0.005, 0.0444952)])
def test_the_time_constants_of_a_blocking_cell(stern_length, time_constant):
    """The slowest zero of its impedance at small voltages, for a half-width of 1 and a Debye length of 0.05."""

    def impedance(rate):
        k = np.sqrt(0.05**-2 - rate)
        return np.tanh(k) / (0.05**2 * k**3) - rate / k**2 + stern_length

    assert 1 / brentq(impedance, 1, 100) == pytest.approx(time_constant, rel=2e-6)


def test_the_counter_ions_in_a_closed_slit():
    """With one ion in equilibrium c = c0 / cos(k x)^2, and the wall's charge gives k tan(k a)."""
    slope = 0.02 / FARADAY / (2 * WATER)
    angle = brentq(lambda ka: ka * np.tan(ka) - slope * 10e-9, 0, 1.57)
    middle = 2 * WATER * (angle / 10e-9) ** 2
    assert [middle / np.cos(angle) ** 2, middle] == pytest.approx([122.69, 6.6121], rel=5e-5)
