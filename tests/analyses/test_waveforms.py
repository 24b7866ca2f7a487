"""Voltammetry against the textbook's answers, and waveforms as people state and save them."""

import numpy as np
import pytest

import ghostfem as gf
from ghostfem.checks.inputs import input_warnings
from ghostfem.physics.problem import Problem
from ghostfem.results.curves import largest_current, peaks
from ghostfem.simulation import grid_for

FARADAY = 96485.33212
F_OVER_RT = FARADAY / (8.314462618 * 298.15)
SCAN = {"start": 0.3, "vertices": [-0.3, 0.3], "scan_rate": "0.1 V/s"}


def at_a_plane(waveform, rate_constant=1.0, drive="potential", tolerance=1e-3, **wall):
    couple = {"equation": "Ox + e- <=> Red", "standard_potential": 0, "rate_constant": rate_constant}
    return gf.Case(
        domain={"x": [0, "1 mm"], "tolerance": tolerance},
        physics={"temperature": 298.15, "migration": False},
        species={
            "Ox": {"valence": 1, "diffusivity": 1e-9, "initial": 1},
            "Red": {"valence": 0, "diffusivity": 1e-9, "initial": 0},
        },
        boundary={"left": {drive: waveform, "reactions": {"couple": couple}, **wall}},
    )


def peaks_of(solution, wall="left"):
    return peaks(solution.history[f"voltage:{wall}"], solution.history[f"circuit_current:{wall}"])


@pytest.mark.parametrize(("tolerance", "millivolts"), [(1e-3, 0.04), (1e-2, 0.45)])
def test_a_reversible_peak(tolerance, millivolts):
    """Randles and Sevcik's current, 28.5 mV beyond the standard potential."""
    solution = gf.solve(at_a_plane(SCAN | {"start": 0.25, "vertices": [-0.15, 0.1]}, tolerance=tolerance))
    forward, back = peaks_of(solution)
    assert forward.current == pytest.approx(-0.4463 * FARADAY * np.sqrt(F_OVER_RT * 0.1 * 1e-9), rel=3e-4)
    assert forward.voltage == pytest.approx(-0.0285, abs=1e-3 * millivolts)
    assert back.current > 0
    assert solution.times[-1] == pytest.approx(6.5)
    assert solution.warnings == []


@pytest.mark.slow
def test_an_irreversible_peak():
    """Nicholson and Shain's current."""
    scan = {"start": -0.3, "vertices": -0.75, "scan_rate": 0.1}
    (peak,) = peaks_of(gf.solve(at_a_plane(scan, rate_constant=1e-10)))
    assert peak.current == pytest.approx(-0.4958 * FARADAY * np.sqrt(0.5 * F_OVER_RT * 0.1 * 1e-9), rel=4e-4)


@pytest.mark.slow
def test_a_double_step_follows_cottrell():
    steps = {"values": [0.4, -0.4, 0.4], "durations": [0.1, 1, 1]}
    history = gf.solve(at_a_plane(steps).with_changes({"output.times": [1.1]})).history
    cottrell = FARADAY * np.sqrt(1e-9 / np.pi)
    currents = history["circuit_current:left"][np.isin(history["t"], [1.1, 2.1])]
    assert currents == pytest.approx([-cottrell, cottrell * (1 - 0.5**0.5)], rel=1e-3)


@pytest.mark.slow
def test_a_current_step_follows_sand():
    current = {"times": [0, 0, "2 s"], "values": [0, "-0.1 mA/cm^2", "-0.1 mA/cm^2"]}
    case = at_a_plane(current, drive="circuit_current").with_changes({"species.Red.initial": 1})
    drawn = 2 * np.sqrt(2 / (np.pi * 1e-9)) / FARADAY
    assert gf.solve(case).history["voltage:left"][-1] == pytest.approx(
        np.log((1 - drawn) / (1 + drawn)) / F_OVER_RT, rel=3e-4
    )


@pytest.mark.slow
def test_a_microdisc_after_a_step():
    taus = np.array([0.01, 0.1, 1, 10, 100])
    times = taus * 25e-12 / 4e-9
    step = {"times": [0, 0, times[-1]], "values": [0.4, -0.4, -0.4]}
    history = gf.solve(
        gf.load_case(
            "microdisc", {"boundary.disc.potential": step, "output.times": list(times), "domain.tolerance": 5e-3}
        )
    ).history
    # Shoup and Szabo's formula.
    known = 0.7854 + 0.8862 / np.sqrt(taus) + 0.2146 * np.exp(-0.7823 / np.sqrt(taus))
    currents = history["circuit_current:disc"][np.isin(history["t"], times)]
    assert currents / (-4 * FARADAY * 1e-9 * 5e-6) == pytest.approx(known, rel=8e-3)


@pytest.mark.slow
def test_a_catalytic_wave_has_a_plateau_and_no_peak():
    partner = {"diffusivity": 1e-9, "initial": 1e5}
    changes = {"species.Z": partner | {"valence": 1}, "species.Y": partner | {"valence": 0}}
    changes["reactions.catalysis"] = {"equation": "Red + Z -> Ox + Y", "forward": 1e-3}
    history = gf.solve(at_a_plane(SCAN).with_changes(changes)).history
    curve = history["voltage:left"], history["circuit_current:left"]
    assert peaks(*curve) == []
    assert largest_current(*curve).current == pytest.approx(-FARADAY * np.sqrt(1e-9 * 100), rel=2e-3)


@pytest.mark.parametrize(
    ("wall", "words"),
    [({"potential": SCAN | {"start": 300}}, "For millivolts"), ({"stern_capacitance": 20}, "20 uF/cm")],
)
def test_input_warnings_of_units_are_named(wall, words):
    case = at_a_plane(SCAN).with_changes({f"boundary.left.{key}": value for key, value in wall.items()})
    assert [words in warning for warning in slips_of(case)] == [True]


@pytest.mark.parametrize(
    ("ripple", "count"), [(7e-4, 1), (2e-4, 0), (0.025, 0)], ids=["doubtful", "noise", "square wave"]
)
def test_a_ripple_that_may_be_noise_is_followed_and_named(tmp_path, ripple, count):
    t = np.linspace(0, 6, 3001)
    np.savetxt(tmp_path / "wave.csv", np.c_[t, 0.3 - 0.1 * t + ripple * (-1) ** np.arange(len(t))], delimiter=",")
    assert ["noise" in warning for warning in slips_of(at_a_plane({"file": tmp_path / "wave.csv"}))] == [True] * count


def test_rows_that_are_left_out_of_a_file_are_named(tmp_path):
    (tmp_path / "wave.csv").write_text("t,E\n0,0.3\n1,0.2\n2,\n")
    (warning,) = slips_of(at_a_plane({"file": tmp_path / "wave.csv"}))
    assert "from line 4 on are left out" in warning


def slips_of(case):
    case = case.with_changes({"domain.cells": 10})
    return input_warnings(Problem(case, grid_for(case)))


def corners_of(waveform, drive="potential"):
    corners = at_a_plane(waveform, drive=drive).boundary["left"].waveform.corners
    return corners.times.tolist(), corners.values.tolist()


def test_cycles_and_the_end_follow_the_keys():
    assert corners_of(SCAN | {"cycles": 2}) == (pytest.approx([0, 6, 12, 18, 24]), [0.3, -0.3, 0.3, -0.3, 0.3])
    case = at_a_plane(gf.Waveform(values=[0, 1], durations=[1, 2], cycles=2))
    values = [case.field("boundary.left.potential")(np.zeros((1, 1)), t)[0] for t in (0, 1, 1.01, 3, 3.01, 5, 7)]
    assert values == [0, 0, 1, 1, 0, 1, 1]
    assert at_a_plane(SCAN).with_changes({"boundary.left.potential.scan_rate": 1}).time.final == pytest.approx(1.2)
    assert at_a_plane(SCAN).with_changes({"time.end": 3}).time.final == 3


TABLE = ([0, 0.5, 1.5], [0.2, -0.25, 0.1])
FILES = {
    "bare": b"0,0.2\n0.5,-0.25\n1.5,0.1",
    "spaces": b"# time potential\n0 0.2\n0.5 -0.25\n1.5 0.1\n",
    "units": "My run\r\n\r\nTime (ms),E [mV]\r\n0,200\r\n500,−250\r\n1500,100\r\n,\r\n".encode("utf-8-sig"),
    "german": "Zeit / s;Spannung / V\n0;0,2\n0,5;-0,25\n1,5;0,1\n".encode("cp1252"),
    "quoted": b'"t","V"\n"0","0,2"\n"0,5","-0,25"\n"1,5","0,1"\n',
    "swapped": "potential_mV\ttime_s\n200\t0\n-250\t0.5\n100\t1.5\n".encode("utf-16"),
    "many columns": (
        "EC-Lab ASCII FILE\nNb header lines : 4\ndE/dt   100,000\nmode\ttime/s\tEwe/V\t<I>/mA\tCs/µF\n"
        "2\t0\t2,0E-01\t3\t1\n2\t5,0E-01\t-2,5E-01\t4\t1\n2\t1,5E+00\t1,0E-01\t5\t1\n"
    ).encode("cp1252"),
    "a row of units": (
        b"VINIT\tPOTEN\t0.2\t1\nCURVE1\tTABLE\n\tPt\tT\tVf\tIm\tOver\n\t#\ts\tV vs. Ref.\tA\tbits\n"
        b"\t0\t0\t0.2\t1e-6\t....\n\t1\t0.5\t-0.25\t1e-6\t....\n"
        b"CURVE2\tTABLE\n\tPt\tT\tVf\tIm\tOver\n\t#\ts\tV vs. Ref.\tA\tbits\n\t2\t1.5\t0.1\t1e-6\t....\nEnd of data\n"
    ),
    "a rule and a total": b"Time (m s),E (m V)\n---,---\n0,200\n500,-250\n1500,100\nMean,16.7\n",
    "applied": b"WE(1).Potential (V),Potential applied (V),Time (s)\n9,0.2,0\n9,-0.25,0.5\n9,0.1,1.5\n",
}


@pytest.mark.parametrize("name", FILES)
def test_tables_as_instruments_and_spreadsheets_save_them(name, tmp_path):
    (tmp_path / "wave.csv").write_bytes(FILES[name])
    assert corners_of({"file": tmp_path / "wave.csv"}) == tuple(map(pytest.approx, TABLE))


def test_columns_can_be_named_and_a_current_has_its_unit(tmp_path):
    (path := tmp_path / "wave.csv").write_text("t/s,one,b,j (mA/cm²)\n0,1,2,3\n1,4,5,6\n", "utf-8")
    assert corners_of({"file": path, "columns": ["t", "b"]})[1] == [2, 5]
    assert corners_of({"file": path, "columns": [1, 2]})[1] == [1, 4]
    assert corners_of({"file": path}, "circuit_current")[1] == pytest.approx([30, 60])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,0,2\n0,5,1,3\n", "has 3 numbers"),
        ("t,E\n0,1\n0,5,2\n1,3\n", "line 3 is not a row"),
        ("t,E\n0,1\n1,n/a\n2,3\n", "line 3 is not a row"),
        ("t,E\n0,1\n1,2\noops\n2,3\n", "line 4 is not a row"),
        ("t,E\n0,1\n2,2\n1,3\n", "line 4 .* below the one before"),
        ("Potential/V, Current/A\n0.1, 1e-6\n0.2, 2e-6\n", "is not a"),
        ("t (days),E\n0,1\n1,2\n", "unit of the column"),
        ("t;E\n0;0.5\n1,000;2\n", "one decimal mark"),
        ('t,E\n0,1\n1,2\n"1,200.5",3\n', "line 4 is not a row"),
        ("t (ms),E (mV)\nNaN,250\n1,2\n2,3\n", "line 2 is not a row"),
        ("#DIV/0!,1\n1,2\n2,3\n", "line 1 is not a row"),
        ("hello\n", "no rows with two numbers"),
    ],
)
def test_what_is_unclear_in_a_file_is_refused(text, words, tmp_path):
    (tmp_path / "wave.csv").write_text(text)
    with pytest.raises(gf.CaseError, match=f"boundary.left.potential.file: .*{words}"):
        at_a_plane({"file": tmp_path / "wave.csv"})


@pytest.mark.slow
def test_a_long_table_keeps_its_corners_and_a_result_keeps_its_file(tmp_path):
    t = np.linspace(0, 1, 5001)
    np.savetxt(path := tmp_path / "wave.csv", np.c_[t, 0.3 - 0.1 * np.abs(t - 0.3)], delimiter=",", fmt="%.6f")
    case = at_a_plane({"file": path}).with_changes({"domain.cells": 20})
    assert case.boundary["left"].waveform.corners.times.tolist() == [0, 0.3, 1]
    gf.solve(case).save(tmp_path / "out")
    path.unlink()
    assert gf.load_solution(tmp_path / "out").case.with_changes({"domain.cells": 30}).time.final == 1


@pytest.mark.parametrize(
    ("waveform", "words"),
    [
        ({"start": 0, "vertices": [1]}, "a waveform has start, vertices and scan_rate"),
        (SCAN | {"scan_rate": "0.1 V"}, "scan_rate: '0.1 V' has the wrong unit"),
        (SCAN | {"vertices": ["1 mA"]}, "wrong unit"),
        (SCAN | {"vertices": [0.3]}, "takes no time"),
        (SCAN | {"cycles": 10**6}, "from 1 to 100000"),
        ({"times": [0, 2, 1], "values": [0, 1, 2]}, "times: must not fall"),
        ({"times": [0, 1], "values": [0, 1, 2]}, "values: give one for each of the 2 times"),
    ],
)
def test_bad_waveforms(waveform, words):
    with pytest.raises(gf.CaseError, match=words):
        at_a_plane(waveform)


@pytest.mark.parametrize("cycles", [1, 3])
def test_a_scan_saves_the_fields_at_the_peaks_and_vertices_of_its_last_cycle(cycles):
    """A reversible wave peaks 28.5 mV past E0, where Nernst's equation leaves a quarter of the reactant."""
    solution = gf.solve(at_a_plane(SCAN | {"cycles": cycles}))
    start = 12 * (cycles - 1)
    assert solution.times[solution.times > start] - start == pytest.approx([3.285, 6, 9.29, 12], abs=0.08)
    assert len(solution.times) == 5 + (cycles > 1)
    assert solution.sample("Ox", [[0]], solution.times[-4])[0] == pytest.approx(0.248, abs=0.06)


def test_a_scan_that_names_its_times_saves_no_others():
    assert gf.solve(at_a_plane(SCAN).with_changes({"output.times": [1]})).times == pytest.approx([0, 1, 12], abs=1e-9)
