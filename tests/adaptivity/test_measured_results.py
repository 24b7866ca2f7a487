"""The tolerance holds for what a case measures, and no effort goes into the rest."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from exact import FARADAY, voltammogram
from gridless_cases import outcome
from known_cases import held, solute

import ghostfem as gf
from ghostfem.analyses import steady
from ghostfem.analyses.newton import NewtonOptions
from ghostfem.linalg import direct
from ghostfem.results.curves import scans_of
from ghostfem.runs.solve import run_to_folder

FAULTS = Path(__file__).parent.parent / "faults"


def quietly(name, changes=None, grids=1):
    """Solved with no warning, and on no more than so many grids."""
    solution = gf.solve(gf.load_case(FAULTS / f"{name}.toml", changes))
    assert solution.warnings == []
    assert solution.summary["grids_tried"] <= grids
    assert solution.summary["mass_drift"] < 1e-9
    return solution


def first_peak(solution):
    return scans_of(solution.history["voltage:left"], solution.history["circuit_current:left"])[0].peaks[0]


@pytest.mark.parametrize("decay", [0, 10])
def test_a_whole_voltammogram_is_within_the_tolerance_between_its_rows(decay):
    changes = {"boundary.left.reactions.r0.rate_constant": 1e-4}
    if decay:
        changes["species.P"] = {"valence": -1, "diffusivity": 1e-9, "initial": 0}
        changes["reactions.decay"] = {"equation": "B -> P", "forward": decay}
    solution = quietly("last-current", changes)
    times, _, currents = voltammogram(0.1, 1e-9, 0, 1e-4, decay)
    found = np.interp(times, solution.history["t"], solution.history["circuit_current:left"])
    error = np.abs(found - currents)[times > 0.05].max() / np.abs(currents).max()
    assert error < min(0.004, solution.summary["error_estimate"])
    assert solution.summary["steps"] < 80


def test_the_ions_current_at_the_end_is_the_circuits():
    history = quietly("last-current").history
    assert (history["circuit_current:left"][-1], -history["current:left"][-1]) == pytest.approx(
        (0.476, 0.476), rel=4e-3
    )
    gone = FARADAY * history["mass:B"]
    assert np.cumsum(history["current:left"] * history["dt"]) == pytest.approx(gone, rel=0, abs=1e-11 * gone.max())


def test_a_very_fast_following_reaction_gives_nicholson_and_shains_peak():
    solution = quietly("fast-ec")
    peak = first_peak(solution)
    assert (peak.current, peak.voltage) == pytest.approx((-2.984, 0.199), rel=3e-3)
    assert np.abs(solution.history["circuit_current:left"]).max() < 3


def test_total_catalysis_has_saveants_pre_peak():
    peak = first_peak(quietly("total-catalysis"))
    assert (peak.current, peak.voltage) == pytest.approx((-3.7, 0.120), rel=0.02)


def test_the_voltage_leaps_at_sands_time():
    history = quietly("chronopotentiometry").history
    first_wave = history["t"] < 3
    leap = np.interp(0.3, -history["voltage:left"][first_wave], history["t"][first_wave])
    assert leap == pytest.approx(np.pi * 1e-9 * (FARADAY / 2 / 2) ** 2, rel=3e-3)


def test_fast_equilibria_give_the_curve_of_finite_rates_in_as_many_steps():
    fast = quietly("buffer-scan")
    finite = quietly("buffer-scan", {"reactions.acid.backward": 5e7, "reactions.water.backward": 1.4e8}, grids=2)
    times = np.linspace(0.02, 0.98, 50) * fast.times[-1]
    ours, theirs = (np.interp(times, run.history["t"], run.history["circuit_current:left"]) for run in (fast, finite))
    assert ours == pytest.approx(theirs, rel=0, abs=0.01 * np.abs(theirs).max())
    assert fast.summary["newton_iterations"] < 1.3 * finite.summary["newton_iterations"]


@pytest.mark.slow
def test_a_microdisc_follows_mahon_and_oldham_at_every_time():
    solution = quietly("microdisc-step", grids=3)
    times = np.geomspace(1e-4, 10, 200)
    s = 1e-9 * times / 12.5e-6**2
    early = 1 / np.sqrt(np.pi * s) + 1 + np.sqrt(s / (4 * np.pi)) - 3 * s / 25 + 3 * s**1.5 / 226
    late = 4 / np.pi + 8 / np.sqrt(np.pi**5 * s) + 25 * s**-1.5 / 2792 - s**-2.5 / 3880 - s**-3.5 / 4500
    exact = -np.pi * FARADAY * 1e-9 * 12.5e-6 * np.where(s < 1.281, early, late)
    found = np.interp(times, solution.history["t"], solution.history["circuit_current:disc"])
    assert found == pytest.approx(exact, rel=0.008, abs=0)
    assert abs(found[-1] - exact[-1]) < solution.summary["errors_at_end"]["circuit_current"] < 0.011 * abs(exact[-1])


@pytest.mark.slow
def test_a_pore_under_a_triangle_wave():
    """The values were extrapolated from two families of grids that were designed by hand, and hold to 0.01 pA."""
    solution = quietly("memristor", grids=4)
    times = np.array([28.125, 34.375, 40.625, 46.875]) * 1e-3
    found = np.interp(times, solution.history["t"], solution.history["circuit_current:bottom"])
    assert 1e12 * found == pytest.approx([4.221, 3.356, -5.180, -6.830], rel=0.01)
    assert "outflux of ions" in solution.summary["errors"]


def test_a_narrow_junction_is_resolved():
    """The value is that of a grid with a hundred times the cells."""
    assert quietly("bipolar-junction").history["circuit_current:left"][-1] == pytest.approx(-6.776e-4, rel=1e-3)


@pytest.mark.parametrize("name", ["buffer-at-rest", "tiny-current"])
def test_a_flow_that_nothing_could_measure_is_not_judged(name):
    solution = quietly(name)
    assert np.abs(solution.history["circuit_current:left"][-1]) < 1e-9
    assert "circuit_current" not in solution.summary["errors"]


@pytest.mark.slow
def test_a_check_grid_that_loses_a_thin_wall_does_not_count():
    """The current is not an independent value: no other program has confirmed it."""
    solution = quietly("thin-pipette", {"parameters.d": "50 nm"}, grids=2)
    assert solution.history["circuit_current:inside"][-1] == pytest.approx(1.793e-9, rel=2e-3, abs=0)


def test_a_sweep_carries_its_grid_along_with_a_shape():
    swept = quietly("approach-curve", grids=8)
    alone = gf.solve(swept.case.with_changes({"parameters.L": 1, "domain.tolerance": 2e-3}))
    wanted = alone.history["outflux:disc:R"][-1]
    assert swept.sweep["outflux:disc:R"][3] == pytest.approx(wanted, rel=swept.runs[3].summary["error_estimate"], abs=0)


def test_tolerance_for_says_what_is_judged_and_the_rest_keeps_its_error():
    case = solute({}, 1, {"left": held(0)}, 1e-2, probes=[0.5])
    probed, everything = gf.solve(case), gf.solve(case.with_changes({"domain.tolerance_for": "all"}))
    cottrell = 1 / np.sqrt(np.pi * 1e-2)
    for solution in (probed, everything):
        assert abs(solution.history["outflux:left:A"][-1] - cottrell) < solution.summary["errors"]["outflux of 'A'"]
    assert probed.summary["error_estimate"] < everything.summary["error_estimate"]
    amount = gf.solve(case.with_changes({"domain.tolerance_for": ["mass:A"], "domain.tolerance": 1e-4}))
    assert abs(amount.history["mass:A"][-1] - (1 - 2e-2 * cottrell)) < amount.summary["errors"]["mass:A"] <= 1e-4


@pytest.mark.parametrize(
    ("names", "words"),
    [("outflux:left:B", "did you mean 'outflux:left:A'"), ("probes", "no result 'probes'"), ([1], "names of results")],
)
def test_tolerance_for_must_name_results_of_the_case(names, words):
    with pytest.raises(gf.CaseError, match=f"domain.tolerance_for: .*{words}"):
        solute({"tolerance_for": names}, 1, {"left": held(0)}, 1)


@pytest.mark.parametrize(
    "seed",
    [
        *(1, 2, 3, 4, 12, 14, 17),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in (5, 7, 8, 9, 10, 11, 15, 18, 19, 22, 25, 29)),
    ],
)
def test_an_ordinary_case_with_no_grid_is_as_right_as_it_says(seed):
    _, solution, error, _ = outcome(seed)
    assert error < 2 * solution.summary["error_estimate"] <= 0.02
    assert solution.warnings == []


@pytest.mark.slow
def test_a_run_that_is_stopped_on_a_finer_grid_keeps_its_answer_and_goes_on(tmp_path):
    case = gf.load_case(FAULTS / "charged-wall.toml")
    grids = []

    def stop_on_the_second_grid(run):
        grids.extend({run.case.domain.counts} - set(grids))
        if len(grids) == 2 and run.position.steps == 20:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt, match="holds the answer before it"):
        run_to_folder(case, tmp_path, on_step=stop_on_the_second_grid)
    kept = gf.load_solution(tmp_path)
    assert (kept.case.domain.counts, kept.times[-1], kept.summary["status"]) == (grids[0], 0.0115, "interrupted")
    assert kept.summary["error_estimate"] > 0.01
    assert "--resume" in kept.warnings[0]

    summary = run_to_folder(case, tmp_path, resume=True)
    assert (summary["status"], summary["warnings"]) == ("completed", [])
    assert json.loads((tmp_path / "summary.json").read_bytes()) == summary
    assert gf.load_solution(tmp_path).case.domain.counts > grids[0]
    assert not (tmp_path / "finer-grid").exists()


def test_no_factorisation_is_begun_that_would_not_fit(monkeypatch):
    monkeypatch.setattr(direct, "memory_free", lambda: 1e8)
    case = solute({"cells": [400, 400]}, 1, {"left": held(0), "top": held(1)})
    with pytest.raises(gf.SolveError, match=r"The memory ran out \(a factorisation needs about"):
        gf.solve(case.with_changes({"method.linear_solver": "direct"}))


def test_the_residual_shows_a_solve_that_was_stopped_early(monkeypatch):
    case = gf.load_case("diode", {"domain.cells": [60, 6], "boundary.left.potential": 0.5})
    assert gf.solve(case).summary["residual"] < 1e-4
    monkeypatch.setattr(steady, "OPTIONS", steady.SteadyOptions(final=NewtonOptions(tolerance=1e3)))
    stopped = gf.solve(case).summary
    assert stopped["residual"] > 0.1
