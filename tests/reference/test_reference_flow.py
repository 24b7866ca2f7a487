"""The reference's Stokes flow, alone and with ions."""

import numpy as np
import pytest
from chemistry_cases import last
from exact import FARADAY, THERMAL_VOLTAGE
from scipy import constants

import ghostfem as gf
from fenicsx_reference import solve

pytestmark = [pytest.mark.reference, pytest.mark.exhaustive]

MIRROR = {"slip_length": "free"}
WATER = {"temperature": 298.15, "relative_permittivity": 78.5, "viscosity": 0.89e-3}
EPSILON = 78.5 * constants.epsilon_0


def stokes(domain, **walls):
    return gf.Case(domain=domain, physics={"viscosity": 2}, boundary=walls, time={"end": "steady"})


def salt(level):
    return {"K+": {"initial": level, "diffusivity": 1.957e-9}, "Cl-": {"initial": level, "diffusivity": 2.032e-9}}


@pytest.mark.parametrize("slip", [0, 0.1])
def test_poiseuilles_flow_in_a_pipe_that_may_slip(slip):
    domain = {"x": [0, 0.5], "y": [0, 2], "symmetry": "axisymmetric"}
    solution = solve(stokes(domain, bottom={"pressure": 3}, top={"pressure": 1}, right={"slip_length": slip}))
    assert last(solution, "flow_rate:top") == pytest.approx(np.pi * 0.5**4 / 16 * (1 + 8 * slip), rel=1e-7)
    assert last(solution, "force:right:y") == pytest.approx(2 * np.pi * 0.25, rel=1e-7)
    assert solution.field("pressure") == pytest.approx(3 - solution.points[:, 1], rel=1e-7)


def test_a_square_array_of_cylinders():
    """Sangani and Acrivos (1982) give F / (mu U) = 102.90 at a solid fraction of 0.3. A quarter of a cell is solved."""
    domain = {"x": [0, 0.5], "y": [0, 0.5], "holes": {"rod": gf.Circle(center=(0, 0), radius=np.sqrt(0.3 / np.pi))}}
    solution = solve(stokes(domain, left={"pressure": 0.25}, right={"pressure": 0}, top=MIRROR, bottom=MIRROR))
    assert 0.5 / (2 * 2 * last(solution, "flow_rate:right")) == pytest.approx(102.90, rel=3e-3)


@pytest.mark.parametrize("slip", [None, "free"])
def test_the_drag_on_a_sphere_in_a_moving_shell(slip):
    """The closed forms for concentric spheres, for a solid and for a bubble of a quarter of the shell's radius."""
    shapes = {"holes": {"ball": gf.Circle(center=(0, 0), radius=1)}, "container": gf.Circle(center=(0, 0), radius=4)}
    domain = {"x": [0, 4.1], "y": [-4.1, 4.1], "symmetry": "axisymmetric"} | shapes
    solution = solve(stokes(domain, container={"velocity": [0, 1]}, ball={"slip_length": slip}))
    s = 0.25
    solid = 6 * (1 - s**5) / (1 - 9 / 4 * s + 5 / 2 * s**3 - 9 / 4 * s**5 + s**6)
    bubble = 4 * (1 + 3 / 2 * s**5) / (1 - 3 / 2 * s + 3 / 2 * s**5 - s**6)
    assert last(solution, "force:ball:y") == pytest.approx(2 * np.pi * (bubble if slip else solid), rel=1e-3)


def test_a_square_duct():
    """Boussinesq's series gives 0.035144 for the flow rate."""
    domain = {"x": [0, 1], "y": [0, 1], "z": [0, 1], "cells": [6, 6, 6]}
    solution = solve(stokes(domain, left={"pressure": 2}, right={"pressure": 0}), adapt=False)
    assert last(solution, "flow_rate:right") == pytest.approx(0.035144, rel=3e-3)


def test_an_inlet_into_a_closed_cell_is_refused():
    with pytest.raises(gf.CaseError, match="closed cell"):
        solve(stokes({"x": [0, 1], "y": [0, 1]}, left={"velocity": [1, 0]}), adapt=False)


def nanopore(voltage):
    membrane = gf.Rectangle(x=[5e-9, 70e-9], y=[-10e-9, 10e-9])
    reservoir = {"pressure": 0, "concentration": "initial"}
    return gf.Case(
        domain={"x": [0, 60e-9], "y": [-70e-9, 70e-9], "symmetry": "axisymmetric", "holes": {"membrane": membrane}},
        physics=WATER,
        species=salt(100),
        boundary={
            "pore": {"on": "membrane", "where": "abs(y) < 10e-9", "surface_charge": -0.05},
            "bottom": reservoir | {"potential": voltage},
            "top": reservoir | {"potential": 0},
        },
        time={"end": "steady"},
    )


def test_electro_osmosis_through_a_nanopore():
    """The values are those of a separate program, with quadratic elements for all fields on 24,890 triangles."""
    solution = solve(nanopore(0.2))
    assert last(solution, "circuit_current:bottom") == pytest.approx(1.02077e-9, rel=2e-3)
    assert last(solution, "flow_rate:top") == pytest.approx(1.07129e-17, rel=3e-3)
    assert solution.sample("velocity", [[0, 0]])[0, 1] == pytest.approx(0.18406, rel=3e-3)


def test_nothing_flows_in_equilibrium():
    solution = solve(nanopore(0), resolution=0.4)
    assert np.abs(solution.field("velocity")).max() < 1e-9 * 0.18
    osmotic = FARADAY * THERMAL_VOLTAGE * (solution.field("K+") + solution.field("Cl-") - 200)
    assert solution.field("pressure") == pytest.approx(osmotic, abs=1e-8 * osmotic.max())
