"""Cases of the kinds that make a solver stall, err in silence, or warn for nothing. Each kind has three."""

from pathlib import Path

import numpy as np
import pytest
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE

import ghostfem as gf


def solve(name, changes=None):
    solution = gf.solve(gf.load_case(Path(__file__).parent / "faults" / f"{name}.toml", changes))
    assert solution.summary["mass_drift"] < 1e-10
    return solution


def quietly(name, changes=None):
    solution = solve(name, changes)
    assert solution.warnings == []
    return solution


def last(solution, column):
    return solution.history[column][-1]


@pytest.mark.slow
def test_every_pulse_of_a_train_is_seen():
    """test_known_values.py works out the charge, by another program."""
    history = quietly("pulse-train").history
    peaks = [history["charge:left"][(1e4 * history["t"]).astype(int) == pulse].max() for pulse in range(10)]
    assert peaks == pytest.approx([1.827e-3] * 10, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pulse",
    ["0.05 * (abs(t - 6.1e-4) < 5e-6)", lambda x, y, t: 0.05 * (2e-4 <= t < 2.1e-4)],
    ids=["formula", "function"],
)
def test_a_lone_pulse_is_seen_and_its_end_is_landed_on(pulse):
    history = quietly("pulse-train", {"boundary.left.potential": pulse, "output.times": [2e-4]}).history
    assert history["charge:left"].max() == pytest.approx(1.827e-3, rel=5e-4)


@pytest.mark.slow_unless(accuracy=[1e-10])
@pytest.mark.parametrize(
    ("source", "amount", "accuracy"),
    [
        ("0.31 < t < 0.36", 0.05, 1e-10),
        ("exp(-((t - 0.4137) / 1e-6)^2) * 1e6", np.sqrt(np.pi), 1e-4),
        ("1e7 * (x < 0.5625) * (abs(t - 0.5) < 1e-7)", 2 * 0.5625, 1e-5),
        ("max(0, 1e4 - 1e8 * abs(t - 0.7))", 1, 1e-10),
    ],
)
def test_a_source_brings_all_of_a_short_pulse(source, amount, accuracy):
    solution = solve("source-pulse", {"species.dye.source": source, "time.tolerance": 1e-4})
    assert last(solution, "mass:dye") - 0.01 == pytest.approx(amount, rel=accuracy)


def test_fixed_steps_that_miss_a_pulse_say_so():
    assert (
        "species.dye.source rises and falls within single steps"
        in solve("source-pulse", {"time.step": 0.1}).warnings[0]
    )


def harmonic(history, column, since, period=0.3):
    """The mean, and the parts in phase with sin and with cos, beside any slow drift."""
    t = history["t"][history["t"] > since]
    phase = 2 * np.pi * t / period
    basis = np.c_[np.ones_like(t), np.sin(phase), np.cos(phase), t - t.mean()]
    return np.linalg.lstsq(basis, history[column][-len(t) :])[0][:3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "size"),
    [
        ("2 + 0.01 * sin(2 * pi * t / 0.3)", 1),
        ("2 * (1 - exp(-t / 0.05)) + 0.001 * sin(2 * pi * t / 0.3)", 0.1),
    ],
)
def test_a_ripple_on_a_bias(potential, size):
    """The numbers hold for these 80 cells: the mean is our own steady state's. test_known_values.py confirms them."""
    history = quietly("ripple", {"boundary.right.potential": potential}).history
    mean, *ripple = harmonic(history, "charge:right", 4.5)
    assert mean == pytest.approx(0.0934334, rel=1e-5)
    assert ripple == pytest.approx([2.5071e-4 * size, -2.2911e-4 * size], rel=5e-3)


@pytest.mark.slow
def test_a_small_step_after_a_large_one_is_followed_as_closely():
    changes = {"boundary.right.potential": "2 + 0.002 * (t > 5)", "time.end": 5.05, "output.times": [5]}
    responses = []
    for steps in ({}, {"time.tolerance": 2e-5}):
        history = quietly("ripple", changes | steps).history
        responses.append(history["charge:right"][-1] - history["charge:right"][history["t"] == 5][0])
    assert responses[0] == pytest.approx(responses[1], rel=1e-3)


SOLID = "hypot(x - 0.5, y - 0.5) < 0.31"


@pytest.mark.parametrize("scheme", ["positive", "I2"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"species.dye.initial": 1, "species.dye.source": f"50 * ({SOLID})"},
        {
            "domain.holes.post": {"shape": "rectangle", "x": [0.25, 0.75], "y": [0.25, 0.75]},
            "species.dye.initial": "where(max(abs(x - 0.5), abs(y - 0.5)) <= 0.25, 0, 1)",
        },
    ],
    ids=["initial", "source", "on grid lines"],
)
def test_what_a_field_is_in_a_solid_does_not_count(changes, scheme):
    assert quietly("solid-values", changes | {"method.scheme": scheme}).field("dye") == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "domain.cells": [200, 2],
            "domain.y": [0, 0.01],
            "output.probes": [[0.95, 0]],
            "species.cation.initial": "1e-3 * (x > 0.7)",
        },
        {
            f"boundary.{side}.potential": "30 * exp(-((x - 0.4) / 0.05)^2) + 25 * exp(-((x - 0.6) / 0.05)^2)"
            for side in ("top", "bottom")
        },
    ],
    ids=["one barrier", "an empty well", "two barriers"],
)
def test_a_slow_mode_is_no_steady_state(changes):
    solution = quietly("barrier", changes)
    assert solution.probes["cation"][-1] == pytest.approx(np.exp(-solution.probes["potential"][-1]), rel=1e-6)
    assert solution.probes["cation"][-1] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "charge:left is off by 50% or more"),
        ({"boundary.left.stern_length": 0.005}, "charge:left is off by"),
        pytest.param(
            {"boundary.left": {"potential": "1 * (4 < t < 6)", "stern_length": 0.005}, "domain.cells": [40, 3]},
            "charge:left is off by",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["bare", "behind a Stern layer", "only for a while, in 2D"],
)
@pytest.mark.slow
def test_a_layer_that_forms_late_is_reported(changes, words):
    assert words in " ".join(solve("late-salt", changes).warnings)


@pytest.mark.slow
def test_a_late_layer_that_is_resolved_is_right():
    """The charge is Grahame's, sqrt(8 epsilon) sinh(1 / 2)."""
    solution = quietly("late-salt", {"domain.cells": [100, 1], "domain.grading.left": 1e-4})
    assert last(solution, "charge:left") == pytest.approx(0.006591, rel=3e-3)


@pytest.mark.parametrize(
    ("changes", "factor"),
    [
        ({}, 1),
        ({"parameters.intrinsic": "1e15 / 6.02214076e23"}, 0.01),
        ({"domain.cells": [400, 4], "domain.y": [0, 1e-7]}, 1e-7),
    ],
    ids=["silicon", "wider gap", "2D"],
)
def test_a_reverse_current_among_large_terms(changes, factor):
    """Shockley's current of a short diode, q ni^2 (Dp + Dn) / (N w), where 393 nm of each side stay neutral."""
    solution = quietly("reverse-diode", changes)
    # A wider gap also widens the depleted zone a little.
    assert last(solution, "current:left") == pytest.approx(
        6.33e-7 * factor, rel=0.015 if factor == 0.01 else 2e-3, abs=0
    )
    assert last(solution, "current:right") == pytest.approx(-last(solution, "current:left"), rel=1e-8, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"time.end": 200}, {"domain.y": [0, 1], "domain.cells": [400, 2]}], ids=str)
def test_an_over_limiting_current_raises_no_alarm(changes):
    """test_known_values.py works out the current, by another program."""
    assert last(quietly("over-limiting", changes), "current:left") == pytest.approx(26.076, rel=2e-4)


@pytest.mark.parametrize(
    "changes",
    [{}, {"domain.y": [0, 1e-12], "time.end": 1e-3}, {"domain.y": [0, 1e-8], "domain.cells": [200, 10]}],
    ids=["as given", "thin, in time", "2D"],
)
def test_counter_ions_alone_in_a_closed_slit(changes):
    """The values are from the closed form in test_known_values.py."""
    assert quietly("closed-slit", changes).probes["K+"][-2:] == pytest.approx([122.69, 6.6121], rel=1.5e-3)


def test_the_same_case_in_other_units_has_the_same_answer_and_warnings():
    """Lengths in Debye lengths, and the unused side a million times as long."""
    thin = gf.load_case("double-layer", {"domain.cells": [12, 1], "domain.grading": None, "output": None})
    debye = np.sqrt(thin.physics.scaled_permittivity)
    changes = {"physics": {"epsilon": 1}, "domain.x": [0, 150e-9 / debye], "domain.y": [0, 1e6]}
    changes |= {"boundary.left.potential": 0.2 / THERMAL_VOLTAGE, "boundary.right.concentration": {"K+": 1, "Cl-": 1}}
    changes |= {f"species.{name}.{key}": 1 for name in thin.species for key in ("initial", "diffusivity")}
    si, plain = gf.solve(thin), gf.solve(thin.with_changes(changes))
    assert last(si, "charge:left") / (FARADAY * debye * 40e-9) == pytest.approx(last(plain, "charge:left") / 1e6)
    assert len(si.warnings) == len(plain.warnings) == 1
    assert si.warnings[0].split(". ")[0] == plain.warnings[0].split(". ")[0]


@pytest.mark.parametrize(("voltage", "valence", "first_cell"), [(0.6, 1, 8.5e-16), (-1, 1, 2e-19), (0.35, 2, 3e-17)])
def test_a_bare_electrode_at_a_high_voltage(voltage, valence, first_cell):
    changes = {"boundary.left.potential": voltage, "domain.grading.left": first_cell, "species.Cl-.valence": -valence}
    changes |= dict.fromkeys(["species.Cl-.initial", "boundary.right.concentration.Cl-"], 100 / valence)
    zeta = voltage / THERMAL_VOLTAGE
    pressure = 100 * (np.expm1(-zeta) + np.expm1(valence * zeta) / valence) * FARADAY * THERMAL_VOLTAGE
    grahame = np.sign(voltage) * np.sqrt(2 * 78.5 * EPSILON_0 * pressure)
    assert last(quietly("bare-electrode", changes), "charge:left") == pytest.approx(grahame, rel=1.2e-3)


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({}, 0.5148),
        ({"time.end": "steady", "domain.holes.wire.center": [0.5, 0.5], "domain.cells": [53, 47]}, 0.5148),
        (
            {
                "domain.symmetry": "axisymmetric",
                "domain.container.center": [0, 0.5],
                "domain.holes.wire.center": [0, 0.5],
                "domain.cells": [70, 70],
                "boundary.wire.flux.dye": "-0.95 / (0.01 * (1 / 0.1 - 1 / 0.45))",
                "output.probes": [[0.2, 0.5]],
                "time.end": "steady",
            },
            1 - 0.95 * (1 / 0.2 - 1 / 0.45) / (1 / 0.1 - 1 / 0.45),
        ),
    ],
    ids=["wire", "steady", "sphere"],
)
def test_a_flux_out_through_a_cut_wall(changes, exact):
    """Steady diffusion between circles gives 1 - 0.9 ln(0.45 / 0.2) / ln(4.5) at the probe."""
    solution = quietly("outflow", changes)
    assert solution.probes["dye"][-1] == pytest.approx(exact, rel=2.5e-3)
    assert solution.summary["min_concentration"] >= 0
