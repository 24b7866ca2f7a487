"""Staircase, square-wave and differential-pulse scans against sums of Cottrell steps, and an electrode's area."""

from pathlib import Path

import numpy as np
import pytest

import ghostfem as gf
from ghostfem.runs.solve import solve_unchecked

FARADAY = 96485.33212
F_OVER_RT = FARADAY / (8.314462618 * 298.15)
AREA = 7.07e-6
SCAN = {"start": 0.06, "vertices": [-0.06], "step": "40 mV"}
SQUARE_WAVE = {"square_wave": {"amplitude": "25 mV", "frequency": "25 Hz"}}
PULSE = {"pulse": {"height": "50 mV", "width": "10 ms", "period": "40 ms"}}
GRID = {"domain.cells": 60, "domain.x": [0, "80 um"], "domain.grading.left": "0.1 um", "time.tolerance": 0.01}


def case_with(waveform, **changes):
    return gf.load_case("square-wave", GRID | {"boundary.left.potential": waveform} | changes)


def cottrell_sum(levels, ends):
    """The current at the end of each level, for a Nernstian couple."""
    changes = np.diff(1 / (1 + np.exp(F_OVER_RT * np.array(levels))), prepend=0)
    starts = np.r_[0, ends[:-1]]
    sums = [changes[: k + 1] @ (end - starts[: k + 1]) ** -0.5 for k, end in enumerate(ends)]
    return -FARADAY * AREA * np.sqrt(1e-9 / np.pi) * np.array(sums)


def within_a_percent(known):
    return pytest.approx(known, rel=0, abs=0.01 * np.abs(known).max())


def test_a_square_wave_and_its_files(cli):
    settings = [f"--set={key}={value}" for key, value in GRID.items()]
    settings += [f"--set=boundary.left.potential.{key}={value}" for key, value in SCAN.items()]
    assert "sampled after 0.02 and 0.02 s" in cli("check", "square-wave", *settings).stdout
    assert cli("run", "square-wave", "--no-plots", "--out", "out", *settings).exit_code == 0
    known = cottrell_sum([-0.005, 0.045, -0.045, 0.005, -0.085, -0.035], 0.02 * np.arange(1, 7))
    assert Path("out/samples.csv").read_text().startswith("t,potential,forward_current,reverse_current,net_current\n")
    table = np.loadtxt("out/samples.csv", delimiter=",", skiprows=1).T
    assert table[:2] == pytest.approx(np.array([[0.04, 0.08, 0.12], [0.02, -0.02, -0.06]]), abs=1e-12)
    assert table[2:] == within_a_percent(np.array([known[::2], known[1::2], known[::2] - known[1::2]]))
    solution = gf.load_solution("out")
    assert np.array_equal(list(solution.samples.values()), table)
    assert np.array_equal(gf.read_measurement("out/samples.csv").current, table[-1])
    solution.save("copy")
    assert Path("copy/samples.csv").read_text() == Path("out/samples.csv").read_text()


@pytest.mark.slow
def test_a_square_wave_of_125_periods_with_no_grid():
    waveform = {"start": 0.25, "vertices": [-0.25], "step": "4 mV"} | SQUARE_WAVE
    solution = gf.solve(gf.load_case("square-wave", {"boundary.left.potential": waveform}))
    levels = (0.25 - 0.004 * np.arange(1, 126)[:, None] + [-0.025, 0.025]).ravel()
    known = cottrell_sum(levels, 0.02 * np.arange(1, 251))
    assert solution.samples["net_current"] == within_a_percent(known[::2] - known[1::2])
    assert solution.warnings == []


@pytest.mark.slow
def test_of_many_pulses_only_those_at_the_peak_are_drawn_against_time():
    """A Nernstian couple's net peak is at its standard potential: the 40th of 64 treads, which ends at 1.6 s."""
    scan = {"start": 0.16, "vertices": [-0.096], "step": "4 mV"} | SQUARE_WAVE
    whole, voltage, current = solve_unchecked(case_with(scan)).plot("voltammogram").axes
    assert len(whole.lines[0].get_xdata()) == 64
    for chart in (voltage, current):
        assert chart.lines[0].get_xdata()[[0, -1]] == pytest.approx([1.4, 1.72], abs=0.005)


def test_a_differential_pulse_ends_its_tread_and_a_short_run_has_fewer_samples():
    samples = gf.solve(case_with(SCAN | PULSE, **{"time.end": 0.09})).samples
    known = cottrell_sum([0.02, -0.03, -0.02, -0.07], np.array([0.03, 0.04, 0.07, 0.08]))
    assert samples["forward_current"] == within_a_percent(known[1::2])
    assert samples["net_current"] == within_a_percent(known[1::2] - known[::2])


@pytest.mark.slow
def test_a_staircase_turns_at_its_vertex():
    samples = gf.solve(case_with(SCAN | {"vertices": [-0.01, 0.03], "scan_rate": "1 V/s"})).samples
    assert list(samples) == ["t", "potential", "current"]
    assert samples["current"] == within_a_percent(cottrell_sum([0.02, -0.01, 0.03], 0.04 * np.arange(1, 4)))


def test_pulses_follow_the_direction_of_each_scan():
    waveform = {"start": 0, "vertices": [0.1, 0], "step": 0.1, "cycles": 2} | SQUARE_WAVE
    corners = case_with(waveform).boundary["left"].waveform.corners
    assert corners(0.01 + 0.02 * np.arange(8)) == pytest.approx([0.125, 0.075, -0.025, 0.025] * 2, abs=1e-12)


@pytest.mark.parametrize(
    ("waveform", "changes", "words"),
    [
        (SCAN, {}, "with one of scan_rate, square_wave and pulse"),
        (SCAN | SQUARE_WAVE | PULSE, {}, "with one of scan_rate, square_wave and pulse"),
        (SCAN | PULSE | {"step": "1 nV"}, {}, "step: this makes 120,000,000 treads"),
        (SCAN | PULSE | {"vertices": 0.06}, {}, "takes no time"),
        (SCAN | {"pulse": PULSE["pulse"] | {"width": 1}}, {}, "pulse.width: must be shorter than the period"),
        (SCAN | {"pulse": PULSE["pulse"] | {"width": 1e-15}}, {}, "each level must last"),
        (SCAN | PULSE, {"time.step": 0.01}, "which fixed steps miss"),
        (None, {"boundary.left.circuit_current": SCAN | PULSE}, "is for a potential"),
        (SCAN | PULSE, {"domain.symmetry": "spherical"}, "domain.area: is for a planar case in 1D"),
        (SCAN | PULSE, {"domain.area": "3 mm"}, "domain.area: '3 mm' has the wrong unit"),
        (SCAN | PULSE, {"domain.area": None, "boundary.left.resistance": "5 ohm"}, "with domain.area they are totals"),
    ],
)
def test_bad_input(waveform, changes, words):
    with pytest.raises(gf.CaseError, match=words):
        case_with(waveform, **changes)


def test_with_an_area_the_impedance_is_in_ohms():
    """Randles' circuit, at a frequency at which diffusion is semi-infinite."""
    changes = {"boundary.left.resistance": "0.1 kOhm", "impedance.frequencies": [10], "domain.area": AREA}
    s, transfer = 20j * np.pi, 1 / (FARADAY * F_OVER_RT * 1e-5)
    known = 100 + 1 / (0.2 * s + 1 / (transfer * (1 + 2e-5 / np.sqrt(s * 1e-9)))) / AREA
    assert gf.solve(gf.load_case("randles", changes)).impedance[0] == pytest.approx(known, rel=2e-3, abs=0)


def test_a_sweep_of_the_area_scales_the_limiting_current():
    areas = np.array([1e-14, 1e-6, 100])
    changes = {"impedance": None, "boundary.left.resistance": None, "boundary.left.potential": -1, "domain.cells": 10}
    table = gf.solve(gf.load_case("randles", changes | {"sweep": {"key": "domain.area", "values": areas}})).sweep
    assert table["circuit_current:left"] == pytest.approx(-FARADAY * 1e-5 * areas, rel=1e-6, abs=0)
    assert table["mass:Ox"] == pytest.approx(0.5e-4 * areas, rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.reference
def test_the_reference_has_the_area_too():
    import fenicsx_reference

    changes = {"boundary.left.resistance": "100 ohm", "impedance.frequencies": [10], "domain.area": AREA}
    case = gf.load_case("randles", changes)
    assert fenicsx_reference.solve(case).impedance == pytest.approx(gf.solve(case).impedance, rel=5e-3, abs=0)
