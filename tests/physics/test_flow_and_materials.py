"""A prescribed flow, coefficients that vary or jump, and solids that the field enters."""

import chemistry_cases as known
import numpy as np
import pytest
from chemistry_cases import BULK, cell, last, species

import ghostfem as gf
from ghostfem.runs.solve import solve_unchecked

PLAIN = {"epsilon": 1}


def test_the_rotating_disc():
    case, current = known.rotating_disc()
    assert last(gf.solve(case), "circuit_current:left") == pytest.approx(current, rel=1.5e-3)


@pytest.mark.slow
def test_the_ring_collects_its_share_of_the_discs_product():
    case, efficiency = known.ring_and_disc()
    solution = gf.solve(case)
    assert -last(solution, "circuit_current:ring") / last(solution, "circuit_current:disc") == pytest.approx(
        efficiency, rel=0.01
    )
    assert solution.warnings == []


def test_leveques_channel():
    case, flux = known.channel()
    solution = gf.solve(case)
    assert last(solution, "outflux:sink:A") == pytest.approx(flux, rel=3e-3)
    assert solution.summary["mass_drift"] < 1e-9
    assert solution.warnings == []


def past_a_rod(velocity, **walls):
    domain = {"x": [-3, 3], "y": [-3, 3], "cells": [30, 30], "holes": {"rod": gf.Circle(center=(0, 0), radius=1)}}
    sides = {side: {"outflow": True} for side in ("right", "bottom", "top")} | {"left": {"concentration": "initial"}}
    return solve_unchecked(cell(domain, species(A=(0, 0.01, 1)), sides | walls, PLAIN | {"velocity": velocity}, 1))


ROUND_THE_ROD = ["1 - (x^2 - y^2) / (x^2 + y^2)^2", "-2 * x * y / (x^2 + y^2)^2"]


@pytest.mark.parametrize(
    ("velocity", "words"),
    [
        (ROUND_THE_ROD, None),
        ([1, 0], "crosses the solid wall 'rod'"),
        ([f"(x + 4) * ({part})" for part in ROUND_THE_ROD], "far from divergence-free"),
    ],
)
def test_a_uniform_solution_stays_so_and_a_doubtful_flow_is_reported(velocity, words):
    solution = past_a_rod(velocity)
    assert solution.field("A") == pytest.approx(1, abs=1e-8)
    assert [words in warning for warning in solution.warnings] == [True] * bool(words)


def test_an_outlet_with_no_outflow_is_reported():
    assert "crosses the solid wall 'right'" in past_a_rod(ROUND_THE_ROD, right={}).warnings[0]


def test_a_stirred_cell_turns_a_cloud_and_keeps_it():
    domain = {
        "x": [-1.05, 1.05],
        "y": [-1.05, 1.05],
        "cells": [50, 50],
        "container": gf.Circle(center=(0, 0), radius=1),
    }
    cloud = species(A=(0, 2e-3, "exp(-((x - 0.5)^2 + y^2) / 0.04)"))
    solution = solve_unchecked(cell(domain, cloud, {}, PLAIN | {"velocity": ["-y", "x"]}, np.pi / 2))
    assert solution.sample("A", [[0, 0.5]]) == pytest.approx(0.04 / (0.04 + 4e-3 * np.pi), rel=0.1)
    assert np.ptp(solution.history["mass:A"]) < 1e-12
    assert solution.warnings == []


@pytest.mark.parametrize("cells", [[7], [20, 3]])
def test_layers_in_series_and_side_by_side(cells):
    walls = {"left": {"concentration": {"A": 1}}, "right": {"concentration": {"A": 0}}}
    jump = 2.5 / 7 if len(cells) == 1 else 0.325
    across = "" if len(cells) == 1 else " * (1 + 2 * (y > 0.5))"
    solute = {"A": {"valence": 0, "initial": 0, "diffusivity": f"where(x < {jump}, 1, 0.01){across}"}}
    flux = last(solve_unchecked(cell({"cells": cells}, solute, walls, PLAIN)), "outflux:right:A")
    assert flux == pytest.approx(len(cells) / (jump + (1 - jump) / 0.01), rel=1e-9)


def test_a_membrane_takes_its_share_of_a_solute():
    solute = {
        "A": {
            "valence": 0,
            "initial": 0,
            "diffusivity": "where(0.4 < x < 0.5, 0.1, 1)",
            "energy": "2 * (0.4 < x < 0.5)",
        }
    }
    solution = gf.solve(
        cell({}, solute, {"left": {"concentration": {"A": 1}}, "right": {"concentration": {"A": 0}}}, PLAIN)
    )
    assert last(solution, "outflux:right:A") == pytest.approx(1 / (0.9 + np.exp(2)), rel=2e-3)


def test_a_permittivity_that_jumps():
    walls = {"left": {"potential": 1, "stern_length": 0.1}, "right": {"potential": 0}}
    solution = gf.solve(cell({}, {}, walls, {"epsilon": "where(x < 0.3, 2, 10)"}))
    assert last(solution, "charge:left") == pytest.approx(1 / (0.4 / 2 + 0.7 / 10), rel=1e-9)
    assert solution.warnings == []


@pytest.mark.parametrize("inside", [pytest.param(2, marks=pytest.mark.slow), 500])
def test_the_field_in_a_dielectric_cylinder(inside):
    case, field = known.dielectric_cylinder(inside)
    solution = gf.solve(case.with_changes({"domain.tolerance": 5e-3}))
    assert -np.diff(solution.probes["potential"][-2:]) == pytest.approx(field, rel=0.009)
    assert solution.sample("potential", [[0.3, -0.2]]) == pytest.approx(-0.3 * field, rel=0.009)
    assert solution.warnings == []


def gated(**domain):
    oxide = gf.Rectangle(x=(-1, 0), **({"y": (0, 1)} if domain else {}), relative_permittivity=3.9)
    ions = species(K_p=(1, 2e-9, 1), Cl_m=(-1, 2e-9, 1))
    probes = [[x, *[1e-8] * bool(domain)] for x in (-1e-8, 0)]
    walls = {"left": {"potential": 0.1}, "right": BULK}
    return cell({"x": [-2e-8, 2e-7], "holes": {"oxide": oxide}} | domain, ions, walls, output={"probes": probes})


def test_a_gate_acts_through_its_oxide(tmp_path):
    gf.solve(gated()).save(tmp_path)
    solution = gf.load_solution(tmp_path)
    share = 9.62e-9 / 78.5 / (9.62e-9 / 78.5 + 2e-8 / 3.9)
    assert solution.probes["potential"][-2:] == pytest.approx([0.05 * (1 + share), 0.1 * share], rel=2e-3)
    assert np.isnan(solution.probes["K+"][-2])
    assert solution.probes["K+"][-1] == pytest.approx(np.exp(-0.1 * share / 0.025693), rel=1e-3)
    assert np.array_equal(solution.sample("K+", [-1e-8, 0]), solution.probes["K+"][-2:], equal_nan=True)
    assert solution.warnings == []
