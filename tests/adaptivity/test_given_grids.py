"""Warnings about the grid: there when a result is off, absent when it is right, and about the right size."""

import re

import numpy as np
import pytest
from exact import EPSILON_0, THERMAL_VOLTAGE, debye_length, in_water, reservoir, salt
from gallery import ANSWERS
from ordinary_cases import verdict

import ghostfem as gf
from ghostfem.case.files import shipped_cases


@pytest.mark.slow_unless(seed=[0, 1, 3, 5])
@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(20, 200))]
)
def test_an_ordinary_case_ends_and_is_right_or_warns(seed):
    error, warnings = verdict(seed)
    assert error > 0.01 if warnings else error < 0.05


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow)
        if name in ("bubble", "capacitor", "porous", "four-ions", "charging-sphere", "diode")
        else name
        for name in shipped_cases()
        if name != "conical-pore" and name not in ANSWERS
    ],
)
def test_no_shipped_case_warns_but_of_the_papers_net_charge(name):
    """The pore and the gallery have tests of their own."""
    warnings = gf.solve(gf.load_case(name)).warnings
    assert ["carry a net charge" in warning for warning in warnings] == [True] * (name == "bubble")


def stated_error(solution, quantity):
    (percent,) = re.findall(rf"{quantity} is off by (?:roughly )?(\d+)%", " ".join(solution.warnings))
    return int(percent) / 100


@pytest.mark.parametrize("rows", [1, 8])
@pytest.mark.parametrize(("cells", "stern"), [(12, 0), (2, 10e-9)], ids=["bare", "behind a Stern layer"])
def test_the_error_of_a_walls_charge_is_stated(cells, stern, rows):
    debye, voltage = debye_length(1), 0.2 * THERMAL_VOLTAGE
    domain = {"x": [0, 10 * debye * (10 if stern else 1)], "y": [0, 1e-7], "cells": [cells * (4 if stern else 1), rows]}
    solution = gf.solve(
        in_water(domain, 1, {"left": {"potential": voltage, "stern_length": stern}, "right": reservoir(1)})
    )
    exact = 78.5 * EPSILON_0 * voltage / (debye + stern) * 1e-7
    error = min(solution.history["charge:left"][-1] / exact - 1, 0.5)  # past that, a warning says "50% or more"
    assert error > 0.05
    stated = re.findall(r"charge:left is off by (?:roughly )?(\d+)%", " ".join(solution.warnings))
    assert int(stated[0]) / 100 == pytest.approx(error, rel=0.55)


@pytest.mark.slow
def test_a_cloud_that_the_grid_smears_is_reported():
    case = gf.load_case("bubble", {"time.end": 3e-5, "time.tolerance": 1e-2, "output": None})
    coarse, fine = (gf.solve(case.with_changes({"domain.cells": [cells] * 2})) for cells in (30, 120))
    points, weights = fine.mesh.centres()
    wanted = fine.sample("cation", points)
    error = np.nansum(weights * np.abs(coarse.sample("cation", points) - wanted)) / (weights @ wanted)
    assert stated_error(coarse, "the distribution of 'cation'") == pytest.approx(error, rel=0.6)
    assert len(fine.warnings) == 1


def test_a_charged_insulator_is_doubted_only_where_its_layer_matters():
    ball = {"holes": {"ball": gf.Circle(center=(0, 0), radius=2e-7)}, "x": [0, 1e-6], "y": [0, 1e-6], "cells": [40, 40]}
    solution = gf.solve(in_water(ball, 10, {"ball": {"surface_charge": 1e-3}, "right": reservoir(10)}))
    (missing,) = re.findall(r"the potential on that wall is off by roughly ([\d.]+) V", " ".join(solution.warnings))
    zeta = 1e-3 * debye_length(10) / (78.5 * EPSILON_0)
    assert float(missing) == pytest.approx(zeta - solution.sample("potential", [[2e-7, 0]])[0], rel=0.3)


def test_fixed_steps_that_are_too_long_are_reported():
    case = salt("1 + 0.9 * cos(pi * x)", epsilon=0, domain={"cells": [100]}, end=0.6)
    assert "fixed steps are too long" in gf.solve(case.with_changes({"time.step": 0.6})).warnings[0]
    assert gf.solve(case.with_changes({"time.step": 0.06})).warnings == []


def test_the_command_line_stores_and_prints_the_doubt(cli):
    result = cli("run", "double-layer", "--out", "out", "--no-plots", "--set", "domain.grading.left=0.2 nm")
    assert result.exit_code == 0
    assert "charge:left is off by" in result.stderr
    assert gf.load_solution("out").warnings == gf.solve(gf.load_case("out/case.toml")).warnings
