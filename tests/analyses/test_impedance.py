"""Spectra against exact and independently computed ones, and against a sine wave run in time."""

import numpy as np
import pytest
from chemistry_cases import frumkin
from exact import salt

import ghostfem as gf

FARADAY, RT = 96485.33212, 8.314462618 * 298.15
DEBYE = 0.05


def blocking_cell(domain, **wall):
    walls = {side: {"potential": 0, **wall} for side in ("left", "right")}
    changes = {"boundary": walls, "species.cation.diffusivity": 1, "species.anion.diffusivity": 1, "time.end": "steady"}
    impedance = {"electrode": "left", "frequencies": {"start": 1e-6, "stop": 1e5, "count": 23}}
    return salt(1, epsilon=2 * DEBYE**2, domain={"cells": 9}).with_changes(
        changes | {"domain": {"x": [-1, 1], **domain}} | {"impedance": impedance}
    )


def exact_blocking(frequencies, stern=0.0):
    w, epsilon = 2 * np.pi * frequencies, 2 * DEBYE**2
    k = np.sqrt(1 / DEBYE**2 + 1j * w)
    return 2 * (np.tanh(k) / (k * DEBYE**2) + 1j * w) / (1j * w * epsilon * k**2) + 2 * stern / (1j * w * epsilon)


@pytest.mark.parametrize("stern", [0, 0.02])
def test_a_blocking_cell_on_a_chosen_grid(stern):
    solution = gf.solve(blocking_cell({}, stern_length=stern))
    exact = exact_blocking(solution.frequencies, stern)
    error = np.abs(solution.impedance / exact - 1).max()
    assert error < min(1e-3, 2 * solution.summary["error_estimate"])
    assert solution.impedance.real == pytest.approx(exact.real, rel=2e-3)
    assert solution.warnings == []


@pytest.mark.slow
def test_a_blocking_cell_in_two_dimensions():
    """The closed amounts make the matrix all but singular at the lowest frequencies."""
    grid = {"y": [0, 0.5], "cells": [120, 24], "grading": {"left": 2e-3, "right": 2e-3}}
    solution = gf.solve(blocking_cell(grid))
    exact = exact_blocking(solution.frequencies) / 0.5
    assert solution.impedance == pytest.approx(exact, rel=1e-3)
    assert solution.impedance.real == pytest.approx(exact.real, rel=3e-3)
    assert solution.summary["linear_fallbacks"] == 0


def test_a_thin_layer_is_a_capacitor():
    solution = gf.solve(blocking_cell({"cells": [50]}, double_layer="thin").with_changes({"physics.epsilon": 2e-8}))
    w = 2 * np.pi * solution.frequencies
    assert solution.impedance == pytest.approx(2 * 1e-4 / (1j * w * 2e-8) + 2 / (2 + 2e-8j * w), rel=1e-3)


def test_a_grid_that_is_too_coarse_for_the_spectrum_says_so():
    (warning,) = gf.solve(blocking_cell({"cells": [20]})).warnings
    assert "the impedance is off by" in warning


def test_frumkin_impedances():
    """The values are a separate program's, which test_reference_implicit.py confirms with FEniCSx."""
    impedance = {"electrode": "left", "frequencies": [100, 0.1, 1e4]}
    solution = gf.solve(frumkin(-0.05).with_changes({"impedance": impedance}))
    known = [3.125e-3 - 2.489e-3j, 4.366e-2 - 2.304e-2j, 1.351e-4 - 7.83e-5j]
    assert solution.impedance == pytest.approx(known, rel=6e-4)


def exact_randles(frequencies):
    s = 2j * np.pi * frequencies
    diffusion = 2 * RT / FARADAY**2 * np.tanh(1e-4 * np.sqrt(s / 1e-9)) / np.sqrt(s * 1e-9)
    return 2e-3 + 1 / (0.2 * s + 1 / (RT / (FARADAY**2 * 1e-5) + diffusion))


@pytest.mark.parametrize("drive", [{}, {"boundary.left.potential": None, "boundary.left.circuit_current": 0}])
def test_a_randles_cell_with_its_series_resistance(drive):
    solution = gf.solve(gf.load_case("randles", drive))
    assert solution.impedance == pytest.approx(exact_randles(solution.frequencies), rel=3e-4)


def test_impedance_py_opens_the_file_and_finds_the_charge_transfer_resistance(cli):
    from impedance import preprocessing
    from impedance.models.circuits import CustomCircuit

    assert cli("run", "randles", "--out", "out", "--no-plots").exit_code == 0
    frequencies, impedance = preprocessing.ignoreBelowX(*preprocessing.readCSV("out/impedance.csv"))
    assert impedance == pytest.approx(gf.load_solution("out").impedance)
    circuit = CustomCircuit("R0-p(R1-Ws1,C1)", initial_guess=[1e-3, 1e-2, 0.1, 5, 0.1])
    circuit.fit(frequencies, impedance, weight_by_modulus=True)
    assert circuit.parameters_[1] == pytest.approx(0.02663, rel=3e-4)  # RT / (F^2 k0 c)


def test_a_resistance_at_the_counter_electrode_is_in_series_too():
    plain = blocking_cell({"cells": [200], "grading": {"left": 1e-3, "right": 1e-3}})
    loaded = gf.solve(plain.with_changes({"boundary.right.resistance": 3.0}))
    assert loaded.impedance - gf.solve(plain).impedance == pytest.approx(np.full(23, 3.0), rel=1e-4)


@pytest.mark.slow
def test_a_spectrum_in_two_dimensions_agrees_with_a_sine_wave_in_time():
    """About a biased cylinder, beside a reservoir."""
    frequency, amplitude = 1.5, 0.02
    disc = {"shape": "circle", "center": [0.4, 0.45], "radius": 0.2}
    walls = {
        "disc": {"potential": 1.0, "stern_length": 0.05},
        "right": {"potential": 0, "concentration": "initial"},
    }
    domain = {"cells": [24, 24], "holes": {"disc": disc}}
    case = salt(1, epsilon=0.02, domain=domain).with_changes({"boundary": walls, "time.end": "steady"})
    steady = gf.solve(case.with_changes({"impedance": {"electrode": "disc", "frequencies": [frequency]}}))

    wave = f"1 + {amplitude} * sin(2 * pi * {frequency} * t)"
    time = {"end": 3 / frequency, "step": 1 / frequency / 40}
    history = gf.solve(case.with_changes({"boundary.disc.potential": wave, "time": time}), start=steady).history
    t, current = history["t"][-40:], history["circuit_current:disc"][-40:]
    phasor = 2j * np.mean(current * np.exp(-2j * np.pi * frequency * t))
    assert amplitude / phasor == pytest.approx(steady.impedance[0], rel=2e-3)


@pytest.mark.slow
def test_a_disc_has_newmans_resistance():
    radius, conductivity = 5e-6, FARADAY**2 / RT * 100 * (1.96e-9 + 2.03e-9)
    far = {"potential": 0, "concentration": "initial"}
    case = gf.Case(
        domain={"symmetry": "axisymmetric", "x": [0, 400 * radius], "y": [0, 400 * radius]},
        physics={"temperature": 298.15, "relative_permittivity": 78.5},
        species={"K+": {"initial": 100, "diffusivity": 1.96e-9}, "Cl-": {"initial": 100, "diffusivity": 2.03e-9}},
        boundary={"disc": {"on": "bottom", "where": f"x < {radius}", "potential": 0}, "top": far, "right": far},
        impedance={"electrode": "disc", "frequencies": {"start": 10, "stop": 1e7, "count": 13}},
    )
    resistance = gf.solve(case).impedance.real
    assert resistance[-1] == pytest.approx(1 / (4 * conductivity * radius), rel=5e-3)
    # At low frequencies the current is even over the disc, and the resistance is 8% more.
    assert resistance[0] == pytest.approx(8 / (3 * np.pi**2 * conductivity * radius), rel=7e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"impedance.electrode": "lfet"}, "impedance.electrode: there is no such wall.*'left'"),
        ({"impedance.frequencies": [0]}, "impedance.frequencies: must be positive"),
        ({"impedance.frequencies": ["3 V"]}, "wrong unit"),
        ({"impedance.frequencies": ["3 rad/s"]}, "give the frequency in Hz"),
        ({"impedance.frequencies.count": 10**6}, "from 1 to 10000"),
        ({"time.end": 1}, "about a steady state"),
    ],
)
def test_bad_requests(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.load_case("randles", changes)


def test_the_current_needs_a_way_back():
    with pytest.raises(gf.CaseError, match="no way back"):
        blocking_cell({}).with_changes({"boundary.right": None})


def test_the_charging_current_of_a_fast_capacitor_is_second_order_in_time():
    def error(steps):
        wave = {"potential": "0.01 * sin(t)", "stern_capacitance": 0.2}
        changes = {"boundary.left": wave, "impedance": None, "domain.cells": 4, "time": {"end": 2, "step": 2 / steps}}
        history = gf.solve(gf.load_case("randles", changes)).history
        return abs(history["circuit_current:left"][-1] / (0.002 * np.cos(2)) - 1)

    assert error(20) < 1.5e-3
    assert 3.5 < error(10) / error(20) < 4.5
