"""Each species' flux through each wall, and the flux and current-density fields."""

import numpy as np
import pytest
from exact import FARADAY, THERMAL_VOLTAGE, hole, in_water, reservoir, salt

import ghostfem as gf

MOBILITIES = {"K+": 1.96e-9 / THERMAL_VOLTAGE, "Cl-": -2.03e-9 / THERMAL_VOLTAGE}


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_current_that_spreads_from_a_sphere(dimension, tmp_path):
    """Ohm's law between concentric reservoirs: the field is V a b / ((b - a) r^2)."""
    inner, outer, voltage, center = 1e-6, 2.9e-6, 0.05, [0] * dimension
    domain = {"symmetry": "spherical", "x": [0, 3e-6], "cells": [200]}
    if dimension == 2:
        domain = {"symmetry": "axisymmetric", "x": [0, 3e-6], "y": [-3e-6, 3e-6], "cells": [61, 122]}
    shapes = {
        "holes": {"ball": gf.Circle(center=center, radius=inner)},
        "container": gf.Circle(center=center, radius=outer),
    }
    gf.solve(in_water(domain | shapes, 10, {"ball": reservoir(10, voltage), "container": reservoir(10)})).save(tmp_path)
    solution = gf.load_solution(tmp_path)
    strength = voltage * inner * outer / (outer - inner)
    points = 1e-6 * np.array([[1.3], [2.5]] if dimension == 1 else [[0, 1.5], [0.05, -2], [1.2, 0.9], [2.2, 0]])
    field = strength * points / np.linalg.norm(points, axis=1, keepdims=True) ** 3
    for name, mobility in MOBILITIES.items():
        total = 4 * np.pi * 10 * mobility * strength
        assert solution.history[f"outflux:container:{name}"][-1] == pytest.approx(total, rel=2e-3, abs=0)
        assert solution.history[f"outflux:ball:{name}"][-1] == pytest.approx(-total, rel=2e-3, abs=0)
        assert solution.sample(f"flux:{name}", points) == pytest.approx(10 * mobility * field, rel=4e-3, abs=1e-6)
    conductivity = FARADAY * 10 * (MOBILITIES["K+"] - MOBILITIES["Cl-"])
    assert solution.sample("current_density", points) == pytest.approx(conductivity * field, rel=4e-3, abs=0.2)
    # On a wall the nearest faces are up to a cell away.
    on_ball = np.isclose(np.linalg.norm(solution.points, axis=1), inner, rtol=1e-9, atol=0)
    at_wall = np.linalg.norm(solution.field("current_density")[on_ball], axis=1)
    assert at_wall == pytest.approx(conductivity * strength / inner**2, rel=0.15)
    assert solution.to_pyvista()["current_density"].shape == (len(solution.points), 3)


@pytest.mark.parametrize("scheme", ["positive", "I2"])
def test_outfluxes_account_for_each_species(scheme):
    walls = {"hole": {"potential": 1, "concentration": {"cation": 3}}, "left": {"flux": {"anion": "t"}, "potential": 0}}
    case = salt(1, epsilon=0.5, domain=hole(), scheme=scheme, step=0.01)
    history = gf.solve(
        case.with_changes({"boundary": walls, "species.cation.mass": 2, "species.cation.initial": 2})
    ).history
    assert list(history)[-8:-4] == [
        "outflux:hole:cation",
        "outflux:hole:anion",
        "outflux:left:cation",
        "outflux:left:anion",
    ]
    for name in ("cation", "anion"):
        leaving = history[f"outflux:hole:{name}"] + history[f"outflux:left:{name}"]
        assert np.diff(history[f"mass:{name}"]) == pytest.approx(-(history["dt"] * leaving)[1:], abs=1e-12)
    assert history["outflux:left:anion"][-1] == pytest.approx(-0.045)


def test_a_vector_never_displaces_a_species():
    species = {
        name: {"valence": 0, "diffusivity": 2, "initial": "1 + x"} for name in ("A", "flux:A", "current_density")
    }
    solution = gf.solve(salt(1, epsilon=1, domain={"cells": [10]}, step=0.05).with_changes({"species": species}))
    assert solution.sample("flux:A", [0.25], t=0) == solution.sample("current_density", [0.25], t=0) == 1.25
    assert solution.sample("flux_:A", [0.25], t=0) == pytest.approx(np.array([[-2]]))
    assert not solution.field("current_density_").any()
