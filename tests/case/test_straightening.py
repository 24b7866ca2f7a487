"""A recorded signal loses its noise, and keeps all that was applied."""

import numpy as np
import pytest

import ghostfem as gf
from ghostfem.case.straightening import as_meant

TIMES, VERTICES = [0, 1, 7, 15, 17], [0.3, 0.3, -0.3, 0.5, 0.3]
T = np.linspace(0, 17, 20_011)
SCAN = np.interp(T, TIMES, VERTICES)
NOISE = np.random.default_rng(0).normal(size=len(T))
FAINT = 5e-4


@pytest.mark.parametrize(
    ("times", "values"),
    [
        (T, SCAN.round(3)),
        (T, SCAN + 1e-4 * NOISE),
        (T, SCAN + 2e-3 * NOISE),
        (T, SCAN + 3e-4 * np.sin(100 * np.pi * T) + 5e-5 * NOISE),
        (T.round(2), SCAN.round(4)),
        (T.round(3), (SCAN + 3e-4 * NOISE).round(3)),
        (T[::40], (SCAN + 3e-4 * NOISE)[::40]),
    ],
    ids=["rounded", "noisy", "very noisy", "hum", "repeated times", "all of them", "few rows"],
)
def test_a_recorded_scan_is_the_lines_that_were_meant(times, values):
    corner_times, corner_values = as_meant(times, values, FAINT)
    assert corner_times[:-1] == pytest.approx(TIMES[:-1], abs=0.01)
    assert corner_values == pytest.approx(np.interp(corner_times, TIMES, VERTICES), abs=5e-4)


def test_a_noisy_step_stays_a_step_and_a_noisy_level_is_flat():
    step = np.where(T > 5, -0.2, 0.3)
    times, values = as_meant(T, step + 3e-4 * NOISE, FAINT)
    assert values == pytest.approx([0.3, 0.3, -0.2, -0.2], abs=1e-4)
    assert times[1:3] == pytest.approx([5, 5], abs=1e-3)
    assert as_meant(T, 0.3 + 3e-4 * NOISE, FAINT)[1] == pytest.approx([0.3, 0.3], abs=1e-4)


@pytest.mark.parametrize(
    "values",
    [
        SCAN + 2e-3 * np.sin(20 * T),
        0.3 + 3e-4 * np.sin(20 * T),
        SCAN + 0.005 * (T % 0.5 > 0.45),
        0.005 * (SCAN / 0.005).round(),
        0.3 * np.sin(T),
        np.exp(-T),
    ],
    ids=["ripple", "small sine on a bias", "pulses", "staircase", "sine", "decay"],
)
def test_what_was_applied_is_kept(values):
    assert np.interp(T, *as_meant(T, values, FAINT)) == pytest.approx(values, abs=1e-4 * np.ptp(values))


def test_typed_steps_are_kept_however_small():
    times, values = np.repeat(np.arange(601.0), 2)[1:-1], np.repeat(1e-3 * np.arange(600), 2)
    assert np.array_equal(as_meant(times, values, FAINT), [times, values])


def test_a_waveforms_file_is_straightened(tmp_path):
    np.savetxt(path := tmp_path / "scan.csv", np.c_[T, SCAN], fmt="%.3f", delimiter=",")
    assert gf.Boundary(potential={"file": path}).waveform.corners.values == pytest.approx(VERTICES, abs=1e-4)
