"""Activity coefficients in fluxes, equilibria and kinetics."""

import numpy as np
import pytest
from scipy import constants, optimize

import ghostfem as gf

F, RT = constants.value("Faraday constant"), constants.R * 298.15
A = 0.509  # the textbook's, for water at 25 °C
WATER = {"temperature": 298.15, "relative_permittivity": 78.57}  # which gives that


def davies(strength):
    root = np.sqrt(strength / 1000)
    return 10 ** (-A * (root / (1 + root) - 0.3 * root**2))


def junction(activity, weak=10, strong=100):
    """NaCl, at no current."""
    return gf.Case(
        domain={"x": [0, 1e-4], "tolerance": 1e-3},
        physics={"temperature": 298.15, "relative_permittivity": 78.4, "activity": activity},
        species={"Na+": {"initial": weak, "diffusivity": 1.334e-9}, "Cl-": {"initial": weak, "diffusivity": 2.032e-9}},
        boundary={
            "left": {"potential": 0, "concentration": "initial"},
            "right": {"circuit_current": 0, "concentration": {"Na+": strong, "Cl-": strong}},
        },
        time={"end": "steady"},
    )


def test_a_junction_by_davies():
    """The values are the closed forms for one salt, which the integrated Nernst-Planck equations confirm."""
    solution = gf.solve(junction("davies"))
    assert solution.history["voltage:right"][-1] == pytest.approx(1.150379e-2, rel=1e-3, abs=0)
    assert solution.history["outflux:left:Na+"][-1] == pytest.approx(1.352023e-3, rel=1e-3, abs=0)
    assert solution.warnings == []


def test_a_cell_of_two_silver_chloride_electrodes():
    couple = {"equation": "AgCl(s) + e- <=> Ag(s) + Cl-", "standard_potential": 0.222, "rate_constant": 1e-3}
    case = junction("davies")
    liquid = gf.solve(case).history["voltage:right"][-1]

    def electrode(level):
        walls = {
            "left": {"circuit_current": 0, "reactions": {"r": couple}},
            "right": {"potential": 0, "concentration": "initial"},
        }
        changes = {"boundary": walls, "species.Na+.initial": level, "species.Cl-.initial": level}
        return gf.solve(case.with_changes(changes)).history["voltage:left"][-1]

    assert liquid + electrode(100) - electrode(10) == pytest.approx(-4.397152e-2, rel=1e-3, abs=0)


def test_a_junction_by_debye_and_hueckel():
    def log_activity(c):
        return np.log(c) - np.log(10) * A * np.sqrt(c / 1000) / (1 + 2 * np.sqrt(c / 1000))

    voltage = RT / F * (2.032 - 1.334) / (2.032 + 1.334) * (log_activity(100) - log_activity(10))
    solution = gf.solve(junction({"law": "Debye-Hückel", "Ba": 2}))
    assert solution.history["voltage:right"][-1] == pytest.approx(voltage, rel=1e-3, abs=0)
    assert solution.warnings == []


@pytest.mark.parametrize("rates", [{}, {"forward": 1e3}], ids=["fast", "finite"])
def test_salt_dissociates_a_weak_acid(rates):
    protons = optimize.brentq(lambda h: (davies(100 + h) * h) ** 2 - 0.5 * (50 - h), 0, 50)
    species = {name: {"initial": level} for name, level in {"Na+": 100, "Cl-": 100, "H+": 0, "CH3COO-": 0}.items()}
    case = gf.Case(
        domain={"x": [0, 1e-5], "cells": [4]},
        physics=WATER | {"activity": "davies"},
        species=species | {"HA": {"valence": 0, "diffusivity": 1e-9, "initial": 50}},
        reactions={"acid": {"equation": "HA <=> H+ + CH3COO-", "equilibrium": 0.5} | rates},
        boundary={} if rates else {"right": {"potential": 0, "concentration": "initial"}},
        time={"end": 1},
    )
    solution = gf.solve(case)
    for t in solution.times[bool(rates) :]:
        assert solution.field("H+", t) == pytest.approx(protons, rel=2e-4)


def test_a_warning_beyond_the_range():
    (warning,) = gf.solve(junction("davies", strong=1000)).warnings
    assert "ionic strength reaches 1 M" in warning


@pytest.mark.parametrize(("level", "factor"), [(10, 0.9550856), (100, 0.9281956)])
def test_a_salt_diffuses_by_its_thermodynamic_factor(level, factor):
    """The factor is 1 + d ln gamma / d ln c."""
    ideal = 2 * 1.334e-9 * 2.032e-9 / (1.334e-9 + 2.032e-9) * 0.002 * level / 1e-4
    solution = gf.solve(junction("davies", 0.999 * level, 1.001 * level))
    assert solution.history["outflux:left:Na+"][-1] == pytest.approx(factor * ideal, rel=1e-3, abs=0)
