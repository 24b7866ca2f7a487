"""Ions and the liquid driving each other, against exact solutions and values that were computed in other ways."""

import flow_cases as cases
import numpy as np
import pytest
from flow_cases import EPS, ETA, RT, THERMAL, coarse_pore, last, sound
from scipy.integrate import cumulative_trapezoid

import ghostfem as gf
from ghostfem.case.units import FARADAY
from ghostfem.runs.solve import run_to_folder

AT_OPEN_CIRCUIT = {"boundary.bottom.potential": 0, "boundary.top.potential": None, "boundary.top.circuit_current": 0}


def test_the_nanopore():
    """Against Taylor-Hood elements with P2 potentials, on 25,000 triangles."""
    solution = sound(gf.load_case("nanopore-flow"))
    assert last(solution, "current:top") == pytest.approx(1.02077e-9, rel=0.004)
    assert last(solution, "flow_rate:top") == pytest.approx(1.07129e-17, rel=0.002)
    assert solution.sample("velocity", [[0, 0]])[0, 1] == pytest.approx(0.18406, rel=0.005)


# With P = -dp/dz, the flow rate is K P + M E and the current M P + G E. They are from Chebyshev collocation.
@pytest.mark.slow_unless(level=[10])
@pytest.mark.parametrize(
    ("half_width", "level", "charge", "is_round", "known"),
    [
        (10e-9, 10, -0.05, True, (4.412349e-30, 1.692211e-23, 3.379584e-16)),
        (10e-9, 1, -0.01, True, (4.412349e-30, 6.304426e-24, 5.757087e-17)),
        (5e-9, 100, -0.05, False, (9.363296e-23 / 2, 3.640177e-16 / 2, 2.075847e-8 / 2)),
    ],
)
def test_a_long_channel_and_onsagers_reciprocity(half_width, level, charge, is_round, known):
    def response(**drive):
        solution = sound(cases.long_channel(half_width, level, charge, is_round=is_round, **drive))
        gradient = sum(drive.values()) / (4 * half_width)
        return last(solution, "flow_rate:top") / gradient, last(solution, "current:top") / gradient

    (pumped, conductance), (permeance, streaming) = response(voltage=1e-3), response(pressure=1e3)
    assert (permeance, pumped, conductance) == pytest.approx(known, rel=0.003)
    assert streaming == pytest.approx(pumped, rel=1e-6)


@pytest.mark.parametrize("double_layer", ["resolved", "thin"])
def test_reciprocity_holds_round_a_cut_wall_on_any_grid(double_layer):
    case, _ = cases.held_sphere(100e-9, -2e-3, 3)
    case = case.with_changes({"domain.cells": [15, 29], "boundary.ball.double_layer": double_layer})
    pumped = last(gf.solve(case.with_changes({"boundary.bottom.potential": 1e-6})), "flow_rate:top") / 1e-6
    pressed = case.with_changes({"boundary.bottom.potential": 0, "boundary.bottom.pressure": 0.01})
    assert last(gf.solve(pressed), "current:top") / 0.01 == pytest.approx(pumped, rel=1e-3)


# Henry's at -2.6 mV, and O'Brien and White's at -51 mV, both by collocation of their linearised equations.
@pytest.mark.slow_unless(radii=[20])
@pytest.mark.parametrize(
    ("radius", "charge", "radii", "mobility"),
    [
        (9.61983e-9, -3.713230e-4, 20, -1.37308e-9),
        (9.61983e-9, -7.893439e-3, 20, -2.56018e-8),
        (96.1983e-9, -2.042717e-4, 10, -1.67542e-9),
        (96.1983e-9, -4.707862e-3, 10, -3.06167e-8),
    ],
)
def test_the_mobility_of_a_sphere(radius, charge, radii, mobility):
    case, factor = cases.held_sphere(radius, charge, radii)
    solution = sound(case)
    assert factor * last(solution, "flow_rate:top") == pytest.approx(mobility, rel=0.007)
    # The field's pull on the sphere, the drag and the pressure cancel.
    pull = charge * 4 * np.pi * radius**2 * 1e-3 / (2 * radii * radius)
    assert abs(last(solution, "force:ball:y") / pull) < 5e-4


def test_charged_plates_repel_by_the_osmotic_pressure_between_them():
    """The potential half-way between them is -42.3768 mV, by collocation. The box's end bears the bulk's pressure."""
    solution = sound(cases.long_channel(10e-9, 1, -0.01, is_round=False))
    disjoining = 2 * RT * (np.cosh(0.0423768 / THERMAL) - 1)
    assert last(solution, "force:right:x") / 40e-9 == pytest.approx(disjoining, rel=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"species.K+.size": 0.9e-9, "species.Cl-.size": 0.4e-9},
        {"species.K+.energy": "2 * exp(-(x^2 + y^2) / 25e-18)"},
        {"physics.activity": "davies"},
        {"boundary.pore.double_layer": "thin", "species.Cl-.energy": "exp(-y^2 / 25e-18)"},
    ],
    ids=["plain", "crowding", "energy", "activities", "thin"],
)
def test_in_equilibrium_nothing_flows(changes):
    """With 0.2 V across it, this pore's liquid moves at 0.1 m/s."""
    solution = gf.solve(coarse_pore(changes | {"boundary.bottom.potential": 0}))
    assert np.abs(solution.field("velocity")).max() < 1e-9


@pytest.mark.parametrize("changes", [{}, {"species.K+.size": 0.8e-9}, {"physics.activity": "davies"}])
def test_a_current_through_a_gradient_of_salt_hardly_stirs_neutral_liquid(changes):
    """Its cells span thousands of Debye lengths. The true force is of the size eps E^2, which gives this speed."""
    gradient = {"boundary.top.concentration": {"K+": 100, "Cl-": 100}, "boundary.right": None}
    post = {"domain.holes.post": {"shape": "circle", "center": [12e-6, 50e-6], "radius": 5e-6}}
    solution = gf.solve(cases.wide_slit(0).with_changes(changes | gradient | post | {"domain.cells": [12, 40]}))
    assert np.abs(solution.field("velocity")).max() < EPS * (0.1 / 100e-6) ** 2 * 20e-6 / ETA


# At 10 mM, for zeta potentials of -25 and -75 mV: Smoluchowski's u / E, and Prieve's u / (d ln c / dy).
@pytest.mark.slow_unless(charge=[-2.390231e-2])
@pytest.mark.parametrize(
    ("charge", "by_field", "by_salt"),
    [(-5.940062e-3, 1.952398e-8, -6.985136e-11), (-2.390231e-2, 5.857194e-8, -5.346318e-10)],
)
def test_a_thin_layer_slips(charge, by_field, by_salt):
    case = cases.wide_slit(charge)
    solution = sound(case)
    assert solution.case.thin_walls == ["right"]
    assert solution.field("velocity")[:, 1] == pytest.approx(1e3 * by_field, rel=4e-5)
    levels = {
        f"boundary.{side}.concentration": dict.fromkeys(case.species, c) for side, c in [("bottom", 9.9), ("top", 10.1)]
    }
    solution = sound(case.with_changes(AT_OPEN_CIRCUIT | levels))
    assert last(solution, "flow_rate:top") / 20e-6 == pytest.approx(by_salt * 0.02 / 100e-6, rel=0.003)


def test_a_closed_cell_builds_up_its_back_pressure():
    closed = {"boundary.top.pressure": None, "boundary.bottom.pressure": None, "boundary.right.double_layer": "thin"}
    solution = gf.solve(cases.wide_slit(-5.940062e-3, length=200e-6).with_changes(closed | {"domain.cells": [24, 60]}))
    slip = 1.952398e-8 * 0.1 / 200e-6
    assert solution.sample("velocity", [[0, 100e-6]])[0, 1] == pytest.approx(-slip / 2, rel=0.005)
    low, high = solution.sample("pressure", [[0, 80e-6], [0, 120e-6]])
    assert (high - low) / 40e-6 == pytest.approx(3 * ETA * slip / 20e-6**2, rel=0.005)


@pytest.mark.parametrize("slip_length", [0, 2e-9])
def test_a_thin_layer_of_a_mixture_carries_what_its_profile_gives(slip_length):
    """Poisson and Boltzmann's profile is integrated here on a fine grid, and with it the flow and the currents."""
    levels, valences, zeta = np.array([4, 3, 10]), np.array([1, 2, -1]), -3.0
    psi = zeta * np.geomspace(1, 1e-7, 20_000)
    excess = levels[:, None] * np.expm1(-np.outer(valences, psi))
    field = np.sqrt(2 * RT * np.abs(excess.sum(axis=0)) / EPS)
    y = cumulative_trapezoid(THERMAL / field, psi, initial=0)
    charge, density = -EPS * field[0], FARADAY * valences @ excess
    pumped = (EPS * THERMAL * (psi - zeta) - slip_length * charge) / ETA  # the velocity for unit field
    in_layer = FARADAY / THERMAL * 1e-9 * np.trapezoid(valences**2 @ excess, y) + np.trapezoid(density * pumped, y)

    species = {
        f"ion{z}": {"valence": z, "initial": c, "diffusivity": 1e-9}
        for z, c in zip(valences.tolist(), levels.tolist(), strict=True)
    }
    thin = {"double_layer": "thin", "surface_charge": charge, "slip_length": slip_length}
    case = cases.wide_slit(0, 1e-6).with_changes({"species": species, "boundary.right": thin, "domain.cells": [8, 8]})
    solution = gf.solve(case)
    in_bulk = FARADAY / THERMAL * 1e-9 * (valences**2 @ levels) * 1e-6
    assert last(solution, "flow_rate:top") / 1e3 == pytest.approx(pumped[-1] * 1e-6, rel=1e-3)
    assert last(solution, "current:top") / 1e3 - in_bulk == pytest.approx(in_layer, rel=2e-3)


def test_a_thin_layer_that_is_too_thick_for_its_slip_says_so():
    case, _ = cases.held_sphere(300e-9, -2e-4, 5)
    (warning,) = gf.solve(case.with_changes({"boundary.ball.double_layer": "thin"})).warnings
    assert "is not thin" in warning


@pytest.mark.slow
def test_the_induced_charge_flow_round_a_cylinder():
    """Squires and Bazant's, in a box of 20 radii whose ends are open."""
    box = {"domain.x": [-2e-4, 2e-4], "domain.y": [-2e-4, 2e-4]}
    ends = {"boundary.left": cases.reservoir(0.02), "boundary.right": cases.reservoir(-0.02)}
    solution = sound(gf.load_case("induced-charge", box | ends))
    angles = np.radians([20, 45, 70, 135, 200])
    velocities = solution.sample("velocity", 1.00001e-5 * np.c_[np.cos(angles), np.sin(angles)])
    along = velocities[:, 1] * np.cos(angles) - velocities[:, 0] * np.sin(angles)
    assert along == pytest.approx(2 * EPS * 100**2 * 1e-5 / ETA * np.sin(2 * angles), rel=0.012)


@pytest.mark.slow
def test_a_pipe_that_is_cut_from_three_dimensions():
    """A quarter of it, with a thin layer."""
    pipe = {"shape": "cylinder", "start": [0, -1e-6, 0], "end": [0, 41e-6, 0], "radius": 9.3e-6}
    domain = {"x": [0, 10e-6], "y": [0, 40e-6], "z": [0, 10e-6], "cells": [10, 4, 10], "container": pipe}
    walls = {"boundary.right": None, "boundary.front": cases.MIRROR}
    thin = {"boundary.container": {"surface_charge": -5.940062e-3, "double_layer": "thin"}}
    solution = gf.solve(cases.wide_slit(0).with_changes({"domain": domain} | walls | thin))
    assert last(solution, "flow_rate:top") == pytest.approx(1.952398e-8 * 2500 * np.pi * 9.3e-6**2 / 4, rel=0.004)


def test_a_run_in_time_conserves_and_ends_in_the_steady_state():
    steady, solution = gf.solve(coarse_pore()), gf.solve(coarse_pore({"time": {"end": 1e-4, "tolerance": 0.03}}))
    for column in ("flow_rate:top", "current:top", "force:membrane:y"):
        assert last(solution, column) == pytest.approx(last(steady, column), rel=1e-4)
    assert solution.summary["mass_drift"] < 1e-12


@pytest.mark.parametrize("voltage", [0, 0.2])
def test_the_impedance_at_a_low_frequency_is_the_slope_of_the_steady_curve(voltage):
    def at(voltage, changes=()):
        return gf.solve(coarse_pore({"boundary.bottom.potential": voltage, **dict(changes)}))

    spectrum = {"impedance": {"electrode": "bottom", "frequencies": [0.01]}}
    low, high = (last(at(voltage + step), "circuit_current:bottom") for step in (-1e-4, 1e-4))
    (impedance,) = at(voltage, spectrum).impedance
    assert impedance == pytest.approx(2e-4 / (high - low), rel=2e-5)
    at_rest = {"physics.viscosity": None, "boundary.top.pressure": None, "boundary.bottom.pressure": None}
    assert abs(at(voltage, spectrum | at_rest).impedance[0] / impedance - 1) > 0.02


@pytest.mark.slow
def test_the_impedance_at_a_high_frequency_is_that_of_a_small_sine_wave():
    spectrum = {"boundary.bottom.potential": 0, "impedance": {"electrode": "bottom", "frequencies": [1e7]}}
    (impedance,) = gf.solve(coarse_pore(spectrum)).impedance
    time = {"end": 4e-7, "start": "steady", "tolerance": 1e-4}
    history = gf.solve(coarse_pore({"boundary.bottom.potential": "1e-3 * sin(2e7 * pi * t)", "time": time})).history
    t = np.linspace(3e-7, 4e-7, 200, endpoint=False)
    current = 2j * np.mean(np.interp(t, history["t"], history["circuit_current:bottom"]) * np.exp(-2e7j * np.pi * t))
    assert 1e-3 / current == pytest.approx(impedance, rel=0.003)


def test_a_resumed_run_repeats_an_unbroken_one(tmp_path):
    def case(end):
        return coarse_pore({"time": {"end": end, "step": 2e-9}, "output.times": [4e-9]})

    run_to_folder(case(4e-9), tmp_path)
    run_to_folder(case(8e-9), tmp_path, resume=True)
    resumed, unbroken = gf.load_solution(tmp_path), gf.solve(case(8e-9))
    assert np.array_equal(resumed.field("velocity"), unbroken.field("velocity"))
    assert np.array_equal(resumed.history["flow_rate:top"], unbroken.history["flow_rate:top"])


@pytest.mark.slow
def test_a_fit_finds_the_viscosity_from_an_i_v_curve(tmp_path):
    sweep = {"sweep": {"key": "boundary.bottom.potential", "values": [0.1, 0.2, 0.3]}}
    measured = gf.solve(coarse_pore(sweep)).sweep
    columns = np.c_[measured["voltage:bottom"], measured["circuit_current:bottom"]]
    np.savetxt(tmp_path / "iv.csv", columns, delimiter=",", header="E (V),I (A)", comments="")
    fit = {"vary": ["physics.viscosity"], "electrode": "bottom", "data": [{"file": str(tmp_path / "iv.csv")}]}
    result = gf.fit(coarse_pore(sweep | {"physics.viscosity": 2e-3, "fit": fit}))
    assert result.parameters["physics.viscosity"]["value"] == pytest.approx(ETA, rel=1e-3)
