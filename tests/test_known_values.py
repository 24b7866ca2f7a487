"""Works out the tables FRUMKIN and WEAK_ACID of `chemistry_cases` by collocation, with neither solver's code."""

import chemistry_cases as cells
import numpy as np
import pytest
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE
from scipy.integrate import solve_bvp

NM = 1e-9  # the unit of length. Concentrations are in mM, diffusivities in 1e-9 m^2/s, and so fluxes in mol/(m^2 s)
PERMITTIVITY = 78.5 * EPSILON_0 * THERMAL_VOLTAGE / FARADAY / NM**2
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
