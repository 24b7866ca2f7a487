"""The reference's species on a wall. Each test says where its values come from, and neither solver produced any."""

import numpy as np
import pytest
import wall_cases as cases
from chemistry_cases import last
from exact import FARADAY, THERMAL_VOLTAGE
from scipy.special import erfcx

import ghostfem as gf
from fenicsx_reference import solve

pytestmark = [pytest.mark.reference, pytest.mark.exhaustive]


def at_saved_times(solution, column):
    return np.interp(solution.times[1:], solution.history["t"], solution.history[column])


def test_henrys_law_on_a_plane():
    """Sutherland's closed form."""
    solution = solve(cases.henry())
    known = 2e-5 * 0.01 * (1 - erfcx(np.sqrt(5e-10 * solution.times[1:]) / 2e-5))
    assert at_saved_times(solution, "coverage:left:A*") == pytest.approx(known, rel=3e-4)
    assert solution.summary["mass_drift"] < 1e-9


def test_langmuirs_isotherm_lowers_a_bubbles_tension():
    """By Ward and Tordai's integral equation for a sphere."""
    solution = solve(cases.langmuir())
    assert at_saved_times(solution, "coverage:left:A*") == pytest.approx(
        [7.512609e-7, 1.747381e-6, 2.324119e-6], rel=5e-4
    )
    assert 0.072 - last(solution, "tension:left") == pytest.approx(0.072 - 6.091645e-2, rel=3e-4)
    total = solution.history["mass:A"] + solution.history["mass:A*"]
    assert total == pytest.approx(total[0], rel=1e-9)


@pytest.mark.parametrize(
    ("salt", "amount", "tension"), [(0, 1.273534e-6, 6.222992e-2), (100, 3.919613e-6, 3.539844e-2)]
)
def test_an_ionic_surfactant(salt, amount, tension):
    """By Grahame's equation with Langmuir's isotherm, and Gibbs's integral."""
    solution = solve(cases.surfactant(salt))
    assert last(solution, "coverage:left:S*") == pytest.approx(amount, rel=1e-4)
    assert last(solution, "tension:left") == pytest.approx(tension, rel=1e-4)


@pytest.mark.parametrize(("ph", "charge"), [(6, -4.649878e-3), (9, -4.237444e-2)])
def test_silica_behind_a_stern_layer(ph, charge):
    """By Grahame's equation with the acid's equilibrium."""
    assert last(solve(cases.silica(ph)), "charge:left") == pytest.approx(charge, rel=1e-4)


def test_a_bound_couple_with_frumkins_interaction():
    """Laviron's reversible peak."""
    currents = solve(cases.bound_couple(1e5, 0.1, interaction=1)).history["circuit_current:left"]
    assert currents[5:].max() == pytest.approx(FARADAY * 0.1 * 1e-6 / THERMAL_VOLTAGE / 6, rel=2e-3)


def test_volmer_and_heyrovsky():
    """By the closed form of the coverage, with the film's linear profile."""
    solution = solve(cases.hydrogen(-0.25))
    assert last(solution, "circuit_current:left") == pytest.approx(-235.5618, rel=1e-6)
    assert last(solution, "coverage:left:H*") == pytest.approx(0.9304041 * 2.2e-5, rel=1e-6)


def test_a_bound_couples_pseudocapacitance():
    """At E0 it is F f sites / 4, in series with the resistance 2 / (F f sites k0)."""
    changes = {"boundary.left.potential": 0.2, "impedance": {"electrode": "left", "frequencies": [0.1, 10]}}
    solution, storage = solve(cases.bound_couple(2, 1).with_changes(changes)), FARADAY * 1e-6 / THERMAL_VOLTAGE
    assert solution.impedance == pytest.approx((1 + 2 / (1j * np.pi * solution.frequencies)) / storage, rel=1e-6)


def test_a_deposit_is_plated_as_berzins_and_delahay_have_it_and_runs_out():
    history = solve(cases.plating({"monolayer": 1e-10}, "1 cm/s")).history
    peak = -0.6105 * FARADAY * np.sqrt(0.1 * 1.6e-9 / THERMAL_VOLTAGE)
    assert history["circuit_current:left"][history["t"] < 4].min() == pytest.approx(peak, rel=1e-2)
    assert abs(history["coverage:left:Ag(s)"][-1]) < 1e-6 * history["coverage:left:Ag(s)"].max()


@pytest.mark.parametrize(("symmetry", "rate"), [("planar", 10), ("axisymmetric", 20)])
def test_diffusion_along_a_circle_and_a_sphere(symmetry, rate):
    """The mode cos(theta) decays at D / R^2, and at twice that."""
    solution = solve(cases.first_mode(symmetry, is_soluble=False), resolution=0.7)
    first, final = (solution.field("coverage:bubble:A*", t) for t in (0, 0.05))
    assert (np.nanmax(final) - 5e-6) / (np.nanmax(first) - 5e-6) == pytest.approx(np.exp(-0.05 * rate), rel=1e-2)


def test_a_wall_that_starts_in_equilibrium_stays_there():
    """Frumkin's isotherm, K c = theta exp(g theta) / (1 - theta)."""
    changes = {"boundary.left.species.A*": {"initial": "equilibrium", "interaction": 1.5}}
    shares = solve(cases.langmuir().with_changes(changes)).history["coverage:left:A*"] / 3e-6
    assert shares * np.exp(1.5 * shares) / (1 - shares) == pytest.approx(200 * 0.02, rel=1e-7)


def test_more_than_the_sites_hold_is_refused():
    with pytest.raises(gf.CaseError, match="exceed the wall's sites"):
        solve(cases.langmuir().with_changes({"boundary.left.species.A*.initial": 4e-6}))
