"""Conservation at walls, gauges, units, and the warnings and refusals that conditions bring."""

import math

import numpy as np
import pytest
from exact import gap, hole, salt

import ghostfem as gf

BOTH = {"cation": 1, "anion": 1}
CONTACT = {"potential": 0, "concentration": BOTH}
SCHEMES = pytest.mark.parametrize("scheme", ["positive", "I2"])


@pytest.mark.slow_unless(scheme=["I2", "positive"])
@pytest.mark.parametrize("scheme", ["positive", "split", *gf.TABLEAUX])
def test_wall_charges_and_currents_balance_exactly(scheme):
    walls = {
        "left": {"potential": "0.3 * y * t", "concentration": {"cation": "1 + t", "anion": 1}},
        "right": {"surface_charge": "0.2 * sin(9 * t)", "flux": {"anion": "0.5 * y"}},
        "top": {"potential": 0.2, "stern_length": 0.1},
        "hole": {"potential": -0.2, "concentration": {"cation": 1.2}},
    }
    case = salt(1, epsilon=0.5, cells=20, domain=hole(0.21), step=0.005, scheme=scheme).with_changes(
        {"boundary": walls}
    )
    history = gf.solve(case).history
    in_liquid = history["mass:cation"] - history["mass:anion"]
    on_walls, leaving = (sum(history[f"{kind}:{name}"] for name in walls) for kind in ("charge", "current"))
    assert np.abs(in_liquid).max() > 0.02
    assert np.diff(in_liquid) == pytest.approx(-(history["dt"] * leaving)[1:], abs=1e-12)
    assert history["current:right"][1:] == pytest.approx(0.25)
    if scheme not in ("I1", "I5"):  # their steps do not end on a solution of Poisson's equation
        assert on_walls == pytest.approx(-in_liquid, abs=1e-8)


@SCHEMES
@pytest.mark.parametrize("epsilon", [1e-8, 0])
def test_ohms_law_between_two_cut_reservoirs(scheme, epsilon):
    ring = {"container": gf.Circle(center=(0.5, 0.5), radius=0.47), **hole(0.2)}
    walls = {"container": CONTACT, "hole": CONTACT | {"potential": 2}}
    case = salt(1, epsilon=epsilon, cells=48, domain=ring, end=0.02, step=0.01, scheme=scheme)
    history = gf.solve(case.with_changes({"boundary": walls})).history
    assert history["current:container"][-1] == pytest.approx(2 * 2 * 2 * np.pi / np.log(0.47 / 0.2), rel=5e-3)


@SCHEMES
def test_each_pocket_has_its_own_gauge_and_background(scheme):
    def solve(anion, **domain):
        return gf.solve(salt("2 + cos(9 * y)", anion, epsilon=0.1, domain=domain, step=0.01, scheme=scheme))

    both = solve("where(x < 0.5, 1, 4 * x)", cells=(20, 20), holes={"w": gf.Rectangle(x=(0.4, 0.6), y=(-1, 2))})
    for alone in (solve(1, cells=(8, 20), x=(0, 0.4)), solve("4 * x", cells=(8, 20), x=(0.6, 1))):
        for name in ("cation", "potential", "charge_density"):
            assert both.sample(name, alone.points) == pytest.approx(alone.field(name), abs=1e-8)
        points, weights = alone.mesh.quadrature()
        assert weights @ both.sample("potential", points) == pytest.approx(0, abs=1e-12)


@SCHEMES
def test_a_reservoir_with_no_potential_keeps_the_field_free_wall(scheme):
    case = salt(1, epsilon=1e-3, domain={"cells": (64, 1)}, end=0.3, scheme=scheme)
    solution = gf.solve(
        case.with_changes({"species.cation.diffusivity": 0.5, "boundary.left.concentration": {"cation": 2, "anion": 2}})
    )
    k = np.pi * np.arange(0.5, 20)
    assert solution.sample("anion", [[1, 0]]) == pytest.approx(
        2 - np.sum(2 * np.sin(k) / k * np.exp(-0.15 * k**2)), rel=2e-3
    )
    assert np.abs(solution.field("potential")).max() < 1e-6


@SCHEMES
def test_a_neutral_solute_ignores_the_field(scheme):
    changes = {
        "species.sugar": {"valence": 0, "diffusivity": 2, "initial": "1 + cos(pi * x)", "source": "3 * t"},
        "boundary": {"left": CONTACT, "right": CONTACT | {"potential": 5}},
    }
    solution = gf.solve(salt(1, epsilon=0.1, domain={"cells": (64, 1)}, scheme=scheme).with_changes(changes))
    assert solution.sample("sugar", [[0, 0]]) == pytest.approx(1 + np.exp(-0.1 * np.pi**2) + 1.5 * 0.05**2, rel=1e-3)


@pytest.mark.slow_unless(size=[1e-9])
@SCHEMES
@pytest.mark.parametrize("size", [1e-9, 1e-3])
def test_nanometres_and_millimetres_solve_alike(scheme, size):
    physics = gf.Physics(temperature=300, relative_permittivity=80)
    level, seconds = physics.scaled_permittivity / (0.05 * size**2), size**2 / 1e-9

    def case(length, time, c, volts, physics):
        return gf.Case(
            domain={"x": (0, length), "y": (0, length), "cells": (24, 24), **hole(0.2 * length, (length / 2,) * 2)},
            physics=physics,
            species={
                name: {"valence": z, "diffusivity": d * length**2 / time, "initial": c}
                for name, z, d in (("cation", 1, 1.5), ("anion", -1, 0.5))
            },
            boundary={
                "hole": {"potential": 2 * volts, "stern_length": 0.05 * length},
                "left": {"potential": 0, "concentration": {"cation": c, "anion": c}},
            },
            time={"end": 0.01 * time, "tolerance": 1e-2},
            method={"scheme": scheme},
        )

    plain, si = (
        gf.solve(case(1, 1, 1, 1, {"epsilon": 0.05})),
        gf.solve(case(size, seconds, level, physics.thermal_voltage, physics)),
    )
    assert si.summary["steps"] == plain.summary["steps"]
    assert si.field("anion") / level == pytest.approx(plain.field("anion"), rel=1e-7)
    assert si.history["charge:hole"] / (physics.faraday * level * size**2) == pytest.approx(
        plain.history["charge:hole"], rel=1e-7
    )


@pytest.mark.slow_unless(scheme=["positive"])
@SCHEMES
@pytest.mark.parametrize(
    "domain",
    [
        {"cells": (1, 1)},
        {"cells": (9, 3), "container": gf.Circle(center=(0.5, 0.5), radius=0.42)},
        {"cells": (8, 8), "container": gf.Rectangle(x=(0, 1), y=(0, 1))},
        {"cells": (8, 8), "holes": {"h": gf.Rectangle(x=(0.25, 0.5), y=(0, 0.75))}},
        {"cells": (20, 20), **hole(0.25, (0.25, 0.5))},
        {"cells": (30, 30), "container": gf.Circle(center=(0.5, 0.5), radius=0.45), **hole(0.41)},
    ],
    ids=["one cell", "stretched", "wall on the box", "wall on grid lines", "tangent", "thin annulus"],
)
def test_awkward_shapes_settle_to_their_mean(scheme, domain):
    solution = gf.solve(salt("1 + x * y", epsilon=1e-9, domain=domain, end=20, scheme=scheme))
    mean = solution.history["mass:anion"][0] / solution.mesh.quadrature()[1].sum()
    assert solution.field("cation") == pytest.approx(mean, rel=1e-4)
    assert solution.summary["mass_drift"] < 1e-11


def test_data_need_be_valid_only_in_the_liquid():
    disc = {"container": gf.Circle(center=(0.5, 0.5), radius=0.4)}
    solution = gf.solve(salt("sqrt(0.16 - (x - 0.5)^2 - (y - 0.5)^2)", epsilon=1, cells=64, domain=disc, end=1e-4))
    assert solution.history["mass:anion"][0] == pytest.approx(2 / 3 * np.pi * 0.4**3, rel=0.02)


@pytest.mark.slow
def test_a_steady_state_is_the_end_of_the_transient():
    case = salt(1, epsilon=0.05, domain=hole()).with_changes({"boundary": {"left": CONTACT, "hole": {"potential": 2}}})
    steady = gf.solve(case.with_changes({"time.end": "steady", "method.scheme": "I2"}))
    assert gap(steady, gf.solve(case.with_changes({"time.end": 100}))) < 1e-6
    assert any("method.scheme is ignored" in warning for warning in steady.warnings)


@pytest.mark.parametrize("max_step", [None, 1e-12])
def test_a_species_that_drains_away_reaches_its_steady_state(max_step):
    drain = {"species": {"solute": {"valence": 0, "diffusivity": 1, "initial": 1}}, "time.max_step": max_step}
    case = salt(1, epsilon=1, cells=8, end="steady").with_changes(drain | {"boundary.left.concentration.solute": 0})
    assert gf.solve(case).field("solute").max() < 1e-12


@pytest.mark.slow_unless(start=[0.01])
@SCHEMES
@pytest.mark.parametrize("start", [0, 0.01])
def test_adaptive_steps_cross_a_jump_in_a_reservoir(scheme, start):
    jump = {"boundary.left.concentration.solute": f"where(t > {start}, 2, 1)"}
    case = salt(1, epsilon=1, domain={"cells": (100, 1)}, end=start + 0.01, scheme=scheme)
    solution = gf.solve(
        case.with_changes({"species": {"solute": {"valence": 0, "diffusivity": 1, "initial": 1}}} | jump)
    )
    assert solution.sample("solute", [[0.1, 0.5]]) == pytest.approx(1 + math.erfc(0.5), rel=1e-3)
    assert solution.summary["steps"] < 300


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary.hole.concentration": {"cation": 5, "anion": 5}}, "give this reservoir a potential"),
        ({"boundary.left": {"potential": 0, "concentration": {"anion": 1}}, "physics.epsilon": 0}, "need a double"),
        ({"physics": {"temperature": 300, "relative_permittivity": 80}, "species.anion.mass": 35}, "mass divides"),
        ({"boundary": {"left": {"potential": 3}, "right": CONTACT}}, "Set domain.grading.left"),
        ({"boundary": {"hole": {"surface_charge": 0.01}, "right": CONTACT}}, "double layer at 'hole'"),
        ({"boundary.left.flux.cation": 1}, "Walls or sources brought a net charge"),
        (
            {"species.anion.initial": "1 + 0.1 * cos(pi * x)", "method.scheme": "I2", "time.step": 0.01},
            "order of accuracy drops",
        ),
        ({"output.times": [7]}, "lie after time.end"),
        ({"physics": {"temperature": 25, "relative_permittivity": 80}}, "For degrees Celsius"),
        ({"physics": {"temperature": 300, "relative_permittivity": 7e-10}}, "below that of a vacuum"),
        ({"physics": {"temperature": 300, "relative_permittivity": 80}}, "diffusivity of 'cation' is 1.5 m^2/s"),
        ({"boundary.left": CONTACT, "species.cation.valence": 2}, "'left' is not neutral (its net charge is 33%"),
        ({"boundary.left": CONTACT, "physics.fixed_charge": "-20 * x"}, "counter-ions of any fixed charge"),
        ({"physics.fixed_charge": "-1 * (0.101 < x < 0.109)"}, "fixed_charge varies too sharply"),
        (
            {"species.anion.source": "1 * (0.101 < x < 0.109)"},
            "source varies too sharply for the grid, which gets 100%",
        ),
    ],
)
def test_warnings(changes, words):
    assert words in " ".join(gf.solve(salt(1, epsilon=1e-3, domain=hole(), end=0.01).with_changes(changes)).warnings)


def test_the_idle_side_of_a_one_dimensional_case_changes_nothing():
    shipped, metre = (gf.solve(gf.load_case("double-layer", changes)) for changes in ({}, {"domain.y": None}))
    assert metre.warnings == []
    assert metre.history["t"][-1] == pytest.approx(shipped.history["t"][-1])
    assert metre.history["charge:left"][-1] == pytest.approx(shipped.history["charge:left"][-1] / 40e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"physics.fixed_charge": lambda x, y: -1 if x < 0.5 else 0}, "physics.fixed_charge.*failed on arrays"),
        ({"boundary.left": {"potential": 1, "surface_charge": 1}}, "not both"),
        ({"boundary.left.stern_length": 1}, "needs the electrode's potential"),
        ({"boundary.left": {"concentration": BOTH, "flux": {"anion": 1}}}, "both a concentration and a flux"),
        ({"boundary.hoel.potential": 1}, "did you mean 'hole'"),
        ({"boundary.left.flux.proton": 1}, "no such species"),
        ({"boundary.hole.potential": 1, "domain.holes.hole.center": [5, 5]}, "does not touch the liquid"),
        ({"boundary.left.concentration.anion": "y - 0.5"}, "not negative"),
        ({"boundary.left.concentration.anion": "1 - 40 * t"}, "not negative"),
        (
            {"boundary.left.potential": 1, "boundary.left.double_layer": "resolved", "physics.epsilon": 0},
            "needs a double layer",
        ),
        ({"boundary.left.concentration": BOTH, "physics.epsilon": 0}, "give it a potential"),
        ({"boundary.left.flux": BOTH, "time.end": "steady"}, "no steady state"),
        ({"boundary.left.potential": "t", "time.end": "steady"}, "depends on t"),
        ({"species.cation.valence": 2, "method": {"scheme": "I2", "formulation": "cq"}}, "needs a 1:1 salt"),
    ],
)
def test_conditions_with_no_solution_are_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.solve(salt(1, epsilon=1, domain=hole()).with_changes(changes))
