"""Fits to made-up data whose constants are known. Where an exact solution exists, the data come from that."""

import csv
import json
import re
import signal
from functools import cache

import numpy as np
import pytest
from exact import FARADAY, THERMAL_VOLTAGE, voltammogram
from scipy import signal as filters

import ghostfem as gf
from ghostfem.fitting.fit import Fitter
from ghostfem.fitting.parameters import settings_at
from ghostfem.fitting.result import Curve
from ghostfem.fitting.uncertainty import Noise, covariance

COUPLE = "boundary.left.reactions.couple"
K0, E0, D, DECAY = f"{COUPLE}.rate_constant", f"{COUPLE}.standard_potential", "parameters.D", "reactions.decay.forward"
TRUE = {D: 8e-10, E0: 0.02, K0: 5e-5, DECAY: 0.6}


def write(path, columns):
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return {"file": path}


@cache
def exact_scan(scan_rate, decay, rate_constant=TRUE[K0]):
    return [part[9::10] for part in voltammogram(scan_rate, TRUE[D], TRUE[E0], rate_constant, decay, count=3000)]


def scan_file(folder, scan_rate=0.1, seed=0, decay=TRUE[DECAY], noise=0.01, rate_constant=TRUE[K0]):
    """On 7 mm^2, with noise of this share of the peak."""
    times, potentials, currents = exact_scan(scan_rate, decay, rate_constant)
    noisy = 7e-6 * (currents + noise * np.abs(currents).max() * np.random.default_rng(seed).normal(size=len(times)))
    columns = {"time/s": np.r_[0, times], "Ewe/V": np.r_[0.25, potentials], "I/mA": 1e3 * np.r_[0, noisy]}
    return write(folder / f"scan-{scan_rate}.csv", columns)


def mechanism(data, vary=tuple(TRUE), **fit):
    solute = {"valence": 0, "diffusivity": "D", "initial": 0}
    couple = {"equation": "Ox + e- <=> Red", "standard_potential": -0.03, "rate_constant": 2e-4}
    return gf.Case(
        parameters={"D": "4e-10 m^2/s"},
        domain={"x": [0, "1 mm"], "area": "7 mm^2"},
        physics={"temperature": 298.15, "migration": False},
        species={"Ox": solute | {"valence": 1, "initial": 1}, "Red": solute, "P": solute},
        reactions={"decay": {"equation": "Red -> P", "forward": 2}},
        boundary={"left": {"potential": 0.25, "reactions": {"couple": couple}}},
        fit={"vary": vary, "data": data, **fit},
    )


def scores(result, true):
    """By how many of its stated errors each constant is off."""
    return np.array([(entry["value"] - true[key]) / entry["error"] for key, entry in result.parameters.items()])


def assert_recovered(result, true, share):
    for key, entry in result.parameters.items():
        assert entry["value"] == pytest.approx(true[key], rel=share, abs=5e-4 * (key == E0))
    assert np.abs(scores(result, true)).max() < 3.5
    assert result.warnings == []


def test_the_four_constants_of_an_ec_mechanism(tmp_path):
    result = gf.fit(mechanism([scan_file(tmp_path)]))
    assert_recovered(result, TRUE, 0.05)
    assert result.relative_rms == pytest.approx(0.01, rel=0.12)
    assert result.case.parameters["D"] == result.parameters[D]["value"]


@pytest.mark.exhaustive
def test_the_stated_errors_cover_the_truth_as_often_as_they_claim(tmp_path):
    found = np.array([scores(gf.fit(mechanism([scan_file(tmp_path, seed=seed)])), TRUE) for seed in range(100)])
    print("within one error:", (np.abs(found) < 1).mean(axis=0), "within two:", (np.abs(found) < 2).mean(axis=0))
    assert (np.abs(found) < 1).mean(axis=0) == pytest.approx(0.68, abs=0.14)
    assert (np.abs(found) < 2).mean(axis=0).min() >= 0.89


@pytest.mark.parametrize("rho", [0, 0.9])
def test_errors_allow_for_correlated_residuals(rho):
    """A straight line through 300 series of noise. At rho = 0.9 the textbook's error is four times too small."""
    random, slopes = np.random.default_rng(3), np.column_stack([np.ones(400), np.linspace(-1, 1, 400)])
    found = []
    for _ in range(300):
        noise = filters.lfilter([1], [1, -rho], random.normal(size=500))[100:]
        constants = np.linalg.lstsq(slopes, noise)[0]
        stated = covariance([slopes], [Noise.of(noise - slopes @ constants)], 0 * noise)
        found.append(constants / np.sqrt(stated.diagonal()))
    assert np.std(found, axis=0) == pytest.approx(1, abs=0.3 if rho else 0.1)


@pytest.mark.slow
def test_sensitivities_match_the_differences_of_accurate_solves(tmp_path):
    case = mechanism([scan_file(tmp_path)])
    fitter, x = Fitter(case), np.zeros(4)
    objective = fitter.objective(x, 1e-3)
    for slopes, change in zip(objective.sensitivities(x).T, 0.05 * np.eye(4), strict=True):
        ahead, behind = (fitter.objective(way * change, 3e-4).models[0].values for way in (1, -1))
        (wanted,) = objective.series([(ahead - behind) / 0.1])
        assert slopes == pytest.approx(wanted, abs=0.006 * np.abs(wanted).max())
    assert settings_at(fitter.parameters, x)[D] == "4e-10 m^2/s"


def test_a_randles_cell_from_its_spectrum(tmp_path):
    frequencies = np.geomspace(1e5, 0.1, 49)
    root = np.sqrt(2j * np.pi * frequencies / 1e-9)
    faradaic = THERMAL_VOLTAGE / FARADAY * (1 / 2e-4 + 2 * np.tanh(root * 5e-4) / (1e-9 * root))
    exact = (5e-4 + 1 / (1 / faradaic + 2j * np.pi * frequencies * 0.25)) / 7e-6
    noisy = exact * (1 + 0.005 * np.dot([1, 1j], np.random.default_rng(1).normal(size=(2, 49))))
    data = write(tmp_path / "eis.csv", {"freq/Hz": frequencies, "Re(Z)/Ohm": noisy.real, "-Im(Z)/Ohm": -noisy.imag})
    true = {D: 1e-9, K0: 2e-4, "boundary.left.stern_capacitance": 0.25, "boundary.left.resistance": 5e-4 / 7e-6}
    changes = {"reactions": None, "species.Red.initial": 1, E0: 0, K0: 3e-5, "domain.x": [0, 5e-4]}
    changes |= {"boundary.left.potential": 0, "boundary.left.resistance": 20, "boundary.left.stern_capacitance": 0.1}
    case = mechanism([data], list(true)).with_changes(changes | {"boundary.right.concentration": "initial"})
    result = gf.fit(case)
    assert_recovered(result, true, 0.01)
    assert result.plot().axes[0].get_ylabel() == "−Im Z (kΩ)"


@pytest.mark.slow
def test_a_microdiscs_radius_and_diffusivity_from_one_transient(tmp_path):
    """The data are Mahon and Oldham's."""
    times = np.linspace(0.005, 1, 200)
    s = 7e-10 * times / 6e-6**2
    early = 1 / np.sqrt(np.pi * s) + 1 + np.sqrt(s / (4 * np.pi)) - 3 * s / 25 + 3 * s**1.5 / 226
    late = 4 / np.pi + 8 / np.sqrt(np.pi**5 * s) + 25 * s**-1.5 / 2792 - s**-2.5 / 3880 - s**-3.5 / 4500
    currents = -np.pi * FARADAY * 7e-10 * 6e-6 * np.where(s < 1.281, early, late)
    noisy = currents + 5e-12 * np.random.default_rng(2).normal(size=200)
    true = {"parameters.radius": 6e-6, D: 7e-10}
    changes = {D: "1e-9 m^2/s", "species.Ox.diffusivity": "D", "species.Red.diffusivity": "D", "domain.tolerance": None}
    changes |= {"boundary.disc.potential": -0.4, "time": None}
    changes["fit"] = {"vary": list(true), "data": [write(tmp_path / "step.csv", {"t (s)": times, "I (A)": noisy})]}
    assert_recovered(gf.fit(gf.load_case("microdisc", changes)), true, 0.02)


@pytest.mark.slow
def test_a_cones_surface_charge_from_its_current_voltage_curve(tmp_path):
    """The data are this solver's, on grids of their own."""
    changes = {"sweep.values": [-0.3, -0.15, 0.15, 0.3], "domain.tolerance": 0.02}
    sweep = gf.solve(gf.load_case("conical-pore-iv", changes)).sweep
    noisy = sweep["circuit_current:top"] + 2e-12 * np.random.default_rng(4).normal(size=4)
    data = write(tmp_path / "iv.csv", {"E (V)": sweep["parameters.voltage"], "I (A)": noisy})
    changes |= {"parameters.wall_charge": "-4 mC/m^2", "fit": {"vary": "parameters.wall_charge", "data": [data]}}
    assert_recovered(gf.fit(gf.load_case("conical-pore-iv", changes)), {"parameters.wall_charge": -0.01}, 0.04)


@pytest.mark.slow
def test_a_set_current_is_fitted_by_its_voltage(tmp_path):
    """Sand's equation, for a reversible couple of which both forms are there."""
    times = np.linspace(0.02, 2, 100)
    drawn = 2 * np.sqrt(times / (np.pi * 6e-10)) / FARADAY
    data = write(
        tmp_path / "cp.csv", {"t (s)": times, "E (V)": 0.02 + THERMAL_VOLTAGE * np.log((1 - drawn) / (1 + drawn))}
    )
    changes = {"reactions": None, "species.Red.initial": 1, K0: 1, D: "1e-9 m^2/s", "boundary.left.potential": None}
    result = gf.fit(mechanism([data], [D, E0]).with_changes(changes | {"boundary.left.circuit_current": -7e-6}))
    assert [entry["value"] for entry in result.parameters.values()] == pytest.approx([6e-10, 0.02], rel=2e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("applied", "axis"),
    [
        (np.r_[0, np.full(99, 0.5)], "time"),
        (np.repeat([0, 0.5, -0.2], [10, 45, 45]), "time"),
        (np.full(100, 0.5), "time"),
        (np.abs(np.linspace(-0.3, 0.3, 100)), "potential"),
    ],
    ids=["a step", "two steps", "a level", "a scan"],
)
def test_steps_are_drawn_against_time_though_their_measured_potential_is_noisy(applied, axis):
    times = np.arange(1.0, 101)
    axes = {"time": times, "potential": applied + 2e-4 * np.random.default_rng(0).normal(size=100)}
    curve = Curve("a.dta", "current", axes, times**-0.5, times**-0.5, np.ones(100, bool))
    figure = gf.FitResult(gf.load_case("couple-fit"), "completed", {}, 0.0, 0.0, [curve]).plot()
    assert figure.axes[1].get_xlabel().startswith(axis)


def test_it_says_what_the_data_cannot_determine(tmp_path):
    case = mechanism([scan_file(tmp_path, decay=0, rate_constant=1.0)], [D, E0, K0, "species.Ox.initial"])
    result = gf.fit(case.with_changes({"reactions": None, K0: 0.1}))
    assert result.undetermined == [D, K0, "species.Ox.initial"]
    assert re.search("cannot determine parameters.D: a change of .*species.Ox.initial makes up", result.warnings[0])
    assert result.parameters[E0]["value"] == pytest.approx(0.02, abs=5e-4)


def test_it_says_when_the_model_does_not_fit(tmp_path):
    case = mechanism([scan_file(tmp_path, decay=1)], [D, E0]).with_changes({"reactions": None})
    assert "The model does not fit scan-0.1.csv" in gf.fit(case).warnings[0]


@pytest.fixture
def case_file(tmp_path):
    """Two scans with no times. One is of twice the concentration, and counts a reduction as positive."""
    text = gf.case.files.case_files(mechanism([{"file": "none"}], [D, E0]).with_changes({K0: 5e-5, DECAY: 0.6}))
    lines = [text["case.toml"].decode().partition("[fit]")[0], f'[fit]\nvary = ["{D}", "{E0}"]']
    for rate, factor, keys in ((0.1, 1, ""), (0.4, -2, 'sign = -1\nset = { species.Ox.initial = "2 mM" }')):
        _, potentials, currents = exact_scan(rate, 0.6)
        columns = {"E/V": np.r_[0.25, potentials], "I/A": factor * 7e-6 * np.r_[0, currents]}
        write(tmp_path / f"={rate}.csv", columns)
        lines.append(f'[[fit.data]]\nfile = "={rate}.csv"\nscan_rate = {rate}\nrange = ["-0.24 V", "0.24 V"]\n{keys}')
    (tmp_path / "cv.toml").write_text("\n".join(lines))
    return "cv.toml"


def test_the_command_writes_its_files_and_the_fitted_case_runs(cli, case_file, tmp_path):
    assert "parameters.D  from 4e-10, by its logarithm" in re.sub("  +", "  ", cli("check", case_file).stdout)
    ran = cli("fit", case_file, "--out", "out")
    assert (ran.exit_code, "warning" in ran.stderr) == (0, False)
    stored = json.loads((tmp_path / "out/fit.json").read_bytes())
    assert stored["parameters"][D]["value"] == pytest.approx(8e-10, rel=3e-3, abs=0)
    assert stored["parameters"][E0]["value"] == pytest.approx(0.02, abs=3e-4)
    assert np.shape(stored["correlations"]) == (2, 2)
    with (tmp_path / "out/fit.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["used"] == "1"]
    assert rows[0]["file"] == "'=0.1.csv"
    misses = [float(row["model"]) - float(row["data"]) for row in rows]
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(stored["rms"], rel=1e-9, abs=0)
    assert (tmp_path / "out/fit.png").stat().st_size > 20_000
    assert gf.load_case("out/case.toml").parameters["D"] == stored["parameters"][D]["value"]
    (tmp_path / "=0.1.csv").unlink()
    assert cli("run", "out/case.toml", "--out", "again", "--no-plots").exit_code == 0


def test_a_fit_that_is_stopped_keeps_its_best_point_and_goes_on(cli, case_file, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        slopes = Fitter._sensitivities
        patch.setattr(Fitter, "_sensitivities", lambda *given: signal.raise_signal(signal.SIGINT) or slopes(*given))
        assert cli("fit", case_file, "--out", "out", "--no-plots").exit_code == 130
    stopped = json.loads((tmp_path / "out/fit.json").read_bytes())
    assert stopped["status"] == "interrupted"
    assert stopped["parameters"][E0]["value"] > -0.02
    assert cli("fit", case_file, "--out", "out", "--no-plots").exit_code == 2
    assert cli("fit", case_file, "--out", "out", "--no-plots", "--resume").exit_code == 0
    assert json.loads((tmp_path / "out/fit.json").read_bytes())["rms"] < 0.02 * stopped["rms"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fit": None, "time.end": 1}, "fit: is required"),
        ({"fit.vary": [f"{COUPLE}.rate_constnt"]}, "did you mean 'rate_constant'"),
        ({"fit.vary": ["species.Ox.valence"]}, "no number that can vary"),
        ({"fit.vary": ["boundary.left.resistance"]}, "no value to start from"),
        ({"fit.vary": ["boundary.left.resistance"], "boundary.left.resistance": 0}, "start it at a rough guess"),
        ({"fit.vary": ["a"] * 101}, "from 1 to 100"),
        ({"fit.bounds": {D: ["1 nm", "2 m"]}}, "does not have the unit"),
        ({"fit.bounds": {D: [1e-9, 1e-8]}}, "outside them"),
        ({"fit.bounds": {"parameters.c": [0, 1]}}, "not among the keys"),
        ({"fit.electrode": "lft"}, "did you mean 'left'"),
        ({"domain.area": None}, "give the electrode's domain.area"),
        ({"fit.data": [{"file": "missing.csv"}]}, "there is no file"),
        ({"fit.data": [{"file": "a.csv", "sign": 2}]}, "must be 1, or -1"),
    ],
)
def test_a_bad_fit_is_refused(changes, words, tmp_path):
    with pytest.raises(gf.CaseError, match=words):
        gf.fit(mechanism([scan_file(tmp_path)]).with_changes(changes))
