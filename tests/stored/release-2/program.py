"""A user's program, written against release 2. It uses the public names and commands that it added. Never adapt it."""

import contextlib
import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import ghostfem as gf


def command(*words, status=0):
    done = subprocess.run([sys.executable, "-m", "ghostfem", *words], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout


def couple(**wall):
    reaction = gf.WallReaction(equation="Ox + e- <=> Red", standard_potential=0, rate_constant="0.01 cm/s")
    return gf.Case(
        domain=gf.Domain(x=(0, "0.2 mm"), tolerance=0.02, max_nodes=5000),
        physics=gf.Physics(temperature="25 °C", migration=False),
        species={
            "Ox": gf.Species(valence=1, diffusivity=1e-9, initial="1 mM"),
            "Red": gf.Species(valence=0, diffusivity=1e-9, initial="1 mM"),
        },
        boundary={
            "left": gf.Boundary(reactions={"couple": reaction}, **wall),
            "right": gf.Boundary(concentration="initial"),
        },
        time=gf.Time() if isinstance(wall["potential"], gf.Waveform) else gf.Time(end="steady"),
    )


def a_voltammogram():
    scan = gf.Waveform(start=0, vertices=[-0.2, 0], scan_rate="1 V/s")
    case, rows = couple(potential=scan, stern_capacitance=0.2).with_changes({"output.times": [0.1]}), []
    solution = gf.solve(case, on_step=rows.append)
    history = solution.history
    assert [row["t"] for row in rows] == history["t"].tolist()
    assert np.allclose(np.diff(history["t"]), history["dt"][1:])
    assert solution.times.tolist() == [0, 0.1, 0.4]
    assert np.isclose(history["voltage:left"].min(), -0.2)
    assert np.isclose(history["circuit_current:left"].min(), -8.657, rtol=0.01)
    assert "reaction_current:left:couple" in history
    left = (history["outflux:left:Ox"] + history["outflux:right:Ox"]) @ history["dt"]
    assert np.isclose(history["mass:Ox"][0] - history["mass:Ox"][-1], left, rtol=1e-8, atol=0)
    keys = """error_estimate errors grids_tried mass_drift largest_repair newton_iterations first_order_steps steps
        rejected_steps linear_solves linear_iterations linear_fallbacks"""
    assert set(keys.split()) <= set(solution.summary)
    assert solution.summary["error_estimate"] <= 0.02
    assert {"current", "circuit_current", "outflux of ions", "outflux of 'Red'"} <= set(solution.summary["errors"])
    assert isinstance(solution.case.domain.nodes, gf.Nodes)
    assert solution.sample("flux:Ox", [1e-6], 0.1).shape == (1, 1)
    assert solution.plot().axes
    assert "completed" in solution._repr_html_()
    solution.save("scan")
    assert "voltammogram.png" in {path.name for path in gf.plot_results("scan")}


def sweeps_and_spectra():
    steady = couple(potential=0.0, resistance="1 ohm cm^2")
    sweep = gf.Sweep(key="boundary.left.potential", values=[-0.3, -0.1, 0.0, 0.1])
    for jobs in (1, 2):
        swept = gf.solve(steady.with_changes({"sweep": sweep}), jobs=jobs)
        assert np.isclose(swept.sweep["circuit_current:left"][0], -0.4824, rtol=0.01)
        assert [run.summary["status"] for run in swept.runs] == swept.summary["point_status"]
        assert swept.capacitance is None
    spectrum = gf.Impedance(electrode="left", frequencies={"start": 0.01, "stop": 1e3, "count": 6})
    solution = gf.solve(steady.with_changes({"impedance": spectrum}), start=swept.runs[2])
    assert solution.impedance.shape == solution.frequencies.shape == (6,)
    assert (solution.impedance.imag < 0).all()
    stepped = gf.solve(steady.with_changes({"time.end": 0.1}), start=swept.runs[0])
    assert stepped.history["circuit_current:left"][-1] > 0


def chemistry_in_space():
    case = gf.Case(
        domain=gf.Domain(
            cells=(8, 8, 8),
            refine=[gf.Refinement(x=0.5, size=0.1)],
            holes={
                "ball": gf.Sphere(center=(0.5, 0.5, 0.5), radius=0.25),
                "brick": gf.Box(x=(0.7, 1), y=(0, 0.3), z=(0, 0.3)),
                "rod": gf.Cylinder(start=(0.3, 1, 0), end=(0.3, 1, 1), radius=0.2),
            },
        ),
        physics=gf.Physics(epsilon=1),
        species={name: gf.Species(valence=0, diffusivity=1, initial=0) for name in "AB"},
        reactions={"decay": gf.Reaction(equation="A -> B", forward=1)},
        boundary={"left": gf.Boundary(concentration={"A": 1, "B": 0})},
        time=gf.Time(end="steady"),
    )
    solution = gf.solve(case)
    assert 0.8 < solution.summary["porosity"] < 0.95
    assert np.isclose(solution.history["outflux:left:A"][-1], -solution.history["outflux:left:B"][-1])
    assert callable(gf.Surface)


def commands():
    assert json.loads(command("schema"))["properties"]["sweep"]
    few = ("--set", "sweep.values=[-0.2, 0, 0.2]", "--no-plots", "--out", "curve")
    command("run", "rotating-disc", *few, "--jobs", "2")
    command("run", "rotating-disc", *few, "--resume")
    with Path("curve/sweep.csv").open() as file:
        header, *rows = csv.reader(file)
    assert (header[:3], len(rows)) == (["boundary.left.potential", "t", "dt"], 3)
    assert gf.load_solution("curve/points/001").summary["status"] == "completed"
    command("run", "randles", "--no-plots", "--out", "spectrum")
    assert np.loadtxt("spectrum/impedance.csv", delimiter=",").shape == (60, 3)


if __name__ == "__main__":
    with contextlib.chdir(sys.argv[1]):
        a_voltammogram()
        sweeps_and_spectra()
        chemistry_in_space()
        commands()
