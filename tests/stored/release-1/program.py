"""A user's program, written against release 1. It uses every public name and command. Never adapt it."""

import contextlib
import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image as Pillow

import ghostfem as gf
from ghostfem import studies


def command(*words, status=0):
    done = subprocess.run([sys.executable, "-m", "ghostfem", *words], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout


def a_case_of_every_shape():
    rows, columns = np.mgrid[:60, :60]
    Pillow.fromarray(np.hypot(rows - 30, columns - 30) > 22).save("dot.png")
    holes = {
        "front": gf.Circle(center=(0.25, 0.25), radius=0.1),
        "egg": gf.Ellipse(center=(0.75, 0.25), radii=(0.12, 0.08), angle=30),
        "brick": gf.Rectangle(x=(0.15, 0.35), y=(0.65, 0.85)),
        "wedge": gf.Polygon(points=[(0.6, 0.6), (0.9, 0.65), (0.7, 0.9)]),
        "dot": gf.Image(file="dot.png", x=(0.4, 0.6), y=(0.4, 0.6), invert=False, smoothing=1),
    }
    return gf.Case(
        parameters={"z": 0.2},
        domain=gf.Domain(
            cells=(30, 30),
            grading=gf.Grading(left=0.02),
            holes=holes,
            container=gf.Formula(level_set=lambda x, y: x + y - 1.9),
        ),
        physics=gf.Physics(epsilon=0.1, fixed_charge="0 * z"),
        species={
            "z": gf.Species(valence="1+", diffusivity=1.5, initial=lambda x, y: 1 + 0 * x, source=lambda x, y, t: t),
            "current_density": gf.Species(valence=-1, diffusivity=0.5, initial=1, mass=1),
        },
        boundary={
            "front": gf.Boundary(potential="z", stern_length=0.05),
            "egg": gf.Boundary(surface_charge=0.01, flux={"z": 0.1}),
            "left": gf.Boundary(potential=0, concentration={"z": 1, "current_density": 1}),
        },
        time=gf.Time(end=0.02, tolerance=1e-2, max_step=0.01),
        method=gf.Method(scheme="positive", formulation="species", mobility="clipped", linear_solver="auto"),
        output=gf.Output(times=[0.01], probes=[(0.5, 0.1)]),
    )


def solutions():
    case, rows = a_case_of_every_shape(), []
    assert (case.domain.x, case.domain.y, case.domain.cells) == ((0, 1), (0, 1), (30, 30))
    assert set(case.domain.to_dict()) == {"x", "y", "cells", "grading", "holes", "container"}
    solution = gf.solve(case, on_step=rows.append)
    assert isinstance(solution, gf.Solution)
    assert [row["t"] for row in rows] == solution.history["t"].tolist()
    assert solution.times.tolist() == [0, 0.01, 0.02]
    assert list(solution.fields(0.01)) == ["z", "current_density", "potential", "charge_density"]
    assert solution.field("current_density", t=0).shape == solution.points[:, 1].shape
    assert solution.sample("z", [[0.5, 0.1]], 0.02) == solution.probes["z"][-1:]
    assert np.isnan(solution.sample("potential", [0.25, 0.25]))
    assert list(solution.probes) == ["t", "x", "y", "z", "current_density", "potential"]
    assert solution.to_pyvista(0.01)["current_density"].ndim == 1
    assert solution.warnings == solution.summary["warnings"]
    keys = """format status solver scheme unknowns t steps rejected_steps seconds mass_drift min_concentration
        max_peclet linear_solves linear_iterations linear_fallbacks largest_repair newton_iterations first_order_steps
        versions"""
    assert set(keys.split()) <= set(solution.summary)
    solution.save("saved")
    solution.save("saved", force=True)
    assert gf.load_solution("saved").case.parameters == {"z": 0.2}
    assert {"fields.png", "animation.gif", "profiles.png", "history.png", "grid.png"} <= {
        path.name for path in gf.plot_results("saved")
    }

    steady = gf.solve(gf.load_case("double-layer", overrides={"boundary.left.potential": "50 mV"}))
    assert set(keys.split()) <= set(steady.summary)
    assert steady.times[0] == 0 < steady.times[-1] == steady.history["t"][-1] < np.inf
    assert np.isclose(steady.sample("K+", [[1e-9, 2e-8]], t=0), 1)
    assert steady.points.shape[1] == 2
    assert steady.summary["steps"] == len(steady.history["t"]) - 1


def errors():
    try:
        gf.load_case("bubble").with_changes({"physics.epsilon": -1})
    except gf.CaseError as error:
        key = error.key
    assert key == "physics.epsilon"
    sinks = {"species.cation.source": -100, "species.anion.source": -100, "domain.cells": [8, 8]}
    try:
        gf.solve(gf.load_case("ambipolar", sinks))
    except gf.SolveError as error:
        status = error.solution.summary["status"]
    assert status == "failed"


def schemes_and_studies():
    euler = gf.Tableau(name="Euler", explicit=[[0]], implicit=[[1]], weights=[1])
    assert (euler.order, euler.a_stable, euler.l_stable, euler.stiffly_accurate) == (1, True, True, True)
    assert [name for name, tableau in gf.TABLEAUX.items() if tableau.stiff_limit == 0][:1] == ["I2"]
    case = gf.load_case("ambipolar", {"domain.cells": [16, 16], "method.scheme": euler})
    table = studies.time_order(case, steps=(10, 20, 40), out="order", force=True, jobs=1, on_progress=max)
    assert isinstance(table, studies.Table)
    assert round(table.column("order")[1]) == 1
    assert len(table.rows) == len(table.where(status="ok").rows) == 3
    assert len(studies.space_order(case.with_changes({"time.step": 0.01}), scales=(0.5, 1)).rows) == 2
    assert len(studies.ap_limit(case, epsilons=(1e-3, 1e-5), solver="ghostfem").rows) == 2
    one, other = gf.solve(case), gf.solve(case.with_changes({"method.scheme": "I2"}))
    difference = studies.compare(one, other, last_only=True)[0]
    assert (difference.t, difference.field) == (0.02, "cation")
    assert 0 < difference.l2 < 0.01 > difference.maximum
    assert callable(studies.paper)


def commands():
    assert command("--version") == f"ghostfem {gf.__version__}\n"
    assert "capacitor" in command("cases")
    Path("mine.toml").write_text(command("cases", "capacitor"))
    assert "unknowns" in command("check", "mine.toml", "--set", "domain.cells=[80, 1]")
    run = ("run", "mine.toml", "--out", "out", "--no-plots", "--set", "time.step=0.01", "--set", "time.end=0.05")
    command(*run, "--checkpoint-seconds", "0")
    command(*run, status=2)
    command(*run, "--force")
    command(*run, "--resume", "--set", "time.end=0.1")
    assert json.loads(Path("out/summary.json").read_text())["steps"] == 10
    with Path("out/history.csv").open() as file:
        columns = "t dt mass:cation mass:anion energy charge:left current:left charge:right current:right"
        assert next(csv.reader(file))[:11] == [*columns.split(), "min_concentration", "peclet"]
    command("plot", "out")
    small = ("--set", "domain.cells=[24, 24]", "--set", "time.step=0.005", "--force")
    command("study", "time-order", "ambipolar", "--quick", "--jobs", "1", "--solver", "ghostfem", *small)
    if "--with-reference" in sys.argv:
        command("crosscheck", "ambipolar", "--ranks", "1", "--tolerance", "0.1", "--no-plots", "--out", "both", *small)


if __name__ == "__main__":
    with contextlib.chdir(sys.argv[1]):
        solutions()
        errors()
        schemes_and_studies()
        commands()
