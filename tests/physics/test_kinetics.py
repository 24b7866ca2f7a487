"""Reactions on walls, fluxes that depend on concentrations, patches, and circuits."""

import chemistry_cases as known
import numpy as np
import pytest
from chemistry_cases import BULK, REDOX, SUPPORTED, cell, couple, last, species
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE, debye_length, order

import ghostfem as gf
from ghostfem.runs.solve import solve_unchecked


@pytest.mark.parametrize("layer", ["resolved", "thin"])
@pytest.mark.parametrize("voltage", known.FRUMKIN)
def test_frumkin_kinetics(voltage, layer):
    solution = gf.solve(known.frumkin(voltage, layer))
    for column in ("circuit_current:left", "reaction_current:left:couple"):
        assert last(solution, column) == pytest.approx(
            known.FRUMKIN[voltage], rel=2e-3 if layer == "resolved" else 2e-4
        )
    assert solution.warnings == []


def test_a_binary_salt_doubles_the_limiting_current():
    case, limit = known.plating({"potential": -0.6})
    assert last(gf.solve(case), "circuit_current:left") == pytest.approx(-limit, rel=1e-3)


@pytest.mark.slow
def test_beyond_the_limiting_current_the_space_charge_carries_more():
    length = debye_length(10) / 3e-5
    case, limit = known.plating({"potential": -0.6, "stern_length": 5e-10}, length)
    held = {"potential": -0.6, "concentration": {"M+": 10}}
    assert last(gf.solve(case.with_changes({"boundary.left": held})), "circuit_current:left") / -limit == pytest.approx(
        1.005, abs=1e-3
    )
    set_current = case.with_changes({"boundary.left": {"circuit_current": -1.1 * limit, "concentration": {"M+": 10}}})
    voltage = last(gf.solve(set_current), "voltage:left")
    again = gf.solve(case.with_changes({"boundary.left": held | {"potential": voltage}}))
    assert voltage < -2
    assert last(again, "circuit_current:left") == pytest.approx(-1.1 * limit, rel=2e-3)


@pytest.mark.parametrize(("tolerance", "error"), [(0.01, 8e-3), (0.05, 0.03)])
def test_the_microdisc(tolerance, error):
    case, current = known.microdisc()
    solution = gf.solve(case.with_changes({"domain.tolerance": tolerance}))
    assert last(solution, "circuit_current:disc") == pytest.approx(current, rel=error)
    assert solution.warnings == []


@pytest.mark.parametrize("rate", [1e-4, 1e-2, 1e3])
def test_a_cut_electrode_is_second_order_at_any_rate(rate):
    """A sphere of radius 10 um in a bath of three times that, with kinetics and diffusion in series."""
    exact = -FARADAY * 2 * np.pi / (1 / (rate * 1e-10) + (1 / 1e-5 - 1 / 3e-5) / 1e-9)
    shapes = {
        "holes": {"ball": gf.Circle(center=(0, 0), radius=1e-5)},
        "container": gf.Circle(center=(0, 0), radius=3e-5),
    }
    walls = {
        "ball": {"potential": 0, "reactions": couple("Ox + e- -> Red", rate)},
        "container": {"concentration": "initial"},
    }
    errors = []
    for cells in (25, 100):
        domain = {"symmetry": "axisymmetric", "x": [0, 3.1e-5], "y": [0, 3.1e-5], "cells": [cells, cells]} | shapes
        errors.append(
            abs(last(solve_unchecked(cell(domain, REDOX, walls, SUPPORTED)), "circuit_current:ball") / exact - 1)
        )
    assert errors[1] < 5e-4
    assert order([4, 1], errors) > 1.4


def test_several_reactions_corrode_a_floating_electrode_at_the_mixed_potential():
    ions = species(M_p=(1, 1e-9, 0), O=(0, 1e-9, 1), R_m=(-1, 1e-9, 0))
    reactions = {
        "metal": {
            "equation": "M(s) -> M+ + e-",
            "standard_potential": -0.2,
            "rate_constant": 1e-12,
            "transfer_coefficient": 0.3,
        },
        "oxygen": {"equation": "O + e- -> R-", "standard_potential": 0.3, "rate_constant": 1e-3},
    }
    walls = {"left": {"circuit_current": 0, "reactions": reactions}, "right": {"concentration": "initial"}}
    solution = gf.solve(cell({"x": [0, 1e-4]}, ions, walls, SUPPORTED))
    assert last(solution, "reaction_current:left:metal") == pytest.approx(FARADAY * 1e-5, rel=1e-3)
    assert last(solution, "reaction_current:left:oxygen") == pytest.approx(-FARADAY * 1e-5, rel=1e-3)
    assert last(solution, "voltage:left") == pytest.approx(-0.2 + THERMAL_VOLTAGE / 0.7 * np.log(1e4), abs=1e-4)


@pytest.mark.parametrize("end", ["steady", 200])
def test_a_closed_cell_between_two_reacting_electrodes(end):
    """With fast kinetics, its voltage is twice the Nernstian one of the salt at its two ends."""
    case, limit = known.plating({"potential": 0})
    case = case.with_changes({"boundary.right": case.boundary["left"].to_dict() | {"potential": 0.05}, "time.end": end})
    solution = gf.solve(
        case.with_changes({f"boundary.{side}.reactions.couple.rate_constant": 1 for side in ("left", "right")})
    )
    assert last(solution, "circuit_current:right") == pytest.approx(
        2 * limit * np.tanh(0.05 / THERMAL_VOLTAGE / 4), rel=1e-3
    )
    assert solution.summary["mass_drift"] < 1e-10
    assert solution.warnings == []


def test_a_flux_that_depends_on_a_concentration():
    """Michaelis and Menten's, at the end of a diffusion layer."""
    walls = {
        "left": {"flux": {"A": "-2 * c('A') / (1 + c('A'))", "B": "2 * c( \"A\" ) / (1 + c('A'))"}},
        "right": {"concentration": "initial"},
    }
    solution = gf.solve(cell({}, species(A=(0, 1, 1), B=(0, 2, 0)), walls, {"epsilon": 1}))
    assert solution.sample("A", [0]) == pytest.approx(np.sqrt(2) - 1, rel=1e-8)
    assert solution.sample("B", [0]) == pytest.approx(1 - np.sqrt(0.5), rel=1e-8)


@pytest.mark.slow
def test_open_circuit():
    """At the default tolerance, the error lies anywhere up to 0.14%, as the steps happen to fall.

    The value is a separate program's, which test_reference_implicit.py confirms with FEniCSx.
    """
    solution = gf.solve(known.open_circuit().with_changes({"domain.tolerance": 1e-3}))
    assert solution.probes["H+"][-1] == pytest.approx(0.01985, rel=3e-4)
    assert np.abs(solution.history["current:right"][-1]) < 1e-9 * FARADAY * abs(last(solution, "outflux:right:H+"))
    assert solution.warnings == []


@pytest.mark.slow
def test_sands_transition_ends_a_run_and_keeps_it():
    walls = {"left": {"circuit_current": "-1 A/m^2", "reactions": couple()}}
    case = cell(
        {"x": [0, 1e-3], "cells": [150], "grading": {"left": 1e-7}},
        species(Ox=(1, 1e-9, 1), Red=(0, 1e-9, 1)),
        walls,
        SUPPORTED,
        10,
    )
    with pytest.raises(gf.SolveError, match="no voltage can carry the current that is set at 'left'") as failure:
        gf.solve(case)
    history = failure.value.solution.history
    transition = np.pi * 1e-9 * (FARADAY / 2) ** 2
    assert history["t"][-1] == pytest.approx(transition, rel=3e-3)
    assert np.interp(transition / 4, history["t"], history["voltage:left"]) == pytest.approx(
        -THERMAL_VOLTAGE * np.log(3), rel=3e-3
    )


def test_a_series_resistance_charges_a_capacitance():
    electrode = {
        "potential": 0.3,
        "zero_charge_potential": 0.1,
        "stern_capacitance": "20 uF/cm^2",
        "resistance": "50 ohm cm^2",
    }
    solution = gf.solve(cell({"x": [0, 1e-4]}, REDOX, {"left": electrode}, SUPPORTED, 3e-3))
    t = solution.history["t"]
    assert solution.history["circuit_current:left"] == pytest.approx(40 * np.exp(-t / 1e-3), abs=0.04)
    assert solution.history["charge:left"] == pytest.approx(0.04 * -np.expm1(-t / 1e-3), abs=4e-5)
    assert (solution.history["voltage:left"] == 0.3).all()


@pytest.mark.slow_unless(cells=[[80], [8]])
@pytest.mark.parametrize(("layer", "cells"), [("resolved", [80]), ("thin", [8]), ("thin", [8, 5])])
def test_a_set_current_charges_a_blocking_electrode(layer, cells):
    ions = {name: {"initial": 100} for name in ("K+", "Cl-")}
    electrode = {"circuit_current": 1, "stern_length": 1e-9, "resistance": 1e-3, "double_layer": layer}
    domain = {"x": [0, 1e-5], "cells": cells} | ({"grading": {"left": 2e-11}} if layer == "resolved" else {})
    walls = {"left": electrode, "right": BULK} | ({"top": {}} if len(cells) == 2 else {})
    solution = gf.solve(cell(domain, ions, walls, end=1e-3))
    capacitance = 78.5 * EPSILON_0 / (1e-9 + debye_length(100))
    ohmic = 1e-3 + 1e-5 * THERMAL_VOLTAGE / (FARADAY * 100 * 3.989e-9)
    assert solution.history["charge:left"] == pytest.approx(solution.history["t"], abs=1e-8)
    assert last(solution, "voltage:left") == pytest.approx(1e-3 / capacitance + ohmic, rel=3e-3)
    assert last(solution, "circuit_current:right") == pytest.approx(-1, rel=1e-4)


def test_a_floating_cylinder_stays_uncharged_and_takes_the_liquids_potential():
    domain = {
        "x": [0, 1e-5],
        "y": [0, 1e-5],
        "cells": [30, 30],
        "holes": {"rod": gf.Circle(center=(5e-6, 4e-6), radius=2e-6)},
    }
    walls = {"rod": {"circuit_current": 0, "double_layer": "thin"}, "left": BULK | {"potential": 0.02}, "right": BULK}
    solution = gf.solve(cell(domain, species(K_p=(1, 2e-9, 10), Cl_m=(-1, 2e-9, 10)), walls))
    assert last(solution, "voltage:rod") == pytest.approx(0.01, rel=1e-4)
    assert abs(last(solution, "charge:rod")) < 1e-18


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_patch_has_its_true_area_and_its_wall_the_rest(dimension):
    where = "0.213 < x < 0.55" if dimension == 2 else "hypot(x - 0.5, z - 0.47) < 0.3"
    area = 0.337 if dimension == 2 else np.pi * 0.09
    walls = {
        "spot": {"on": "bottom", "where": where, "flux": {"A": 2}},
        "bottom": {"flux": {"A": 1}},
        "top": {"concentration": {"A": 0}},
    }
    solution = solve_unchecked(cell({"cells": [10] * dimension}, species(A=(0, 1, 0)), walls, {"epsilon": 1}))
    assert last(solution, "outflux:spot:A") == pytest.approx(-2 * area, rel=1e-9 if dimension == 2 else 1e-3)
    assert last(solution, "outflux:bottom:A") == pytest.approx(area - 1, rel=1e-9 if dimension == 2 else 1e-3)


def test_a_patch_on_a_cut_wall():
    domain = {"cells": [60, 60], "holes": {"rod": gf.Circle(center=(0.5, 0.5), radius=0.3)}}
    walls = {"cap": {"on": "rod", "where": "y > 0.65", "surface_charge": 1}, "left": {"potential": 0}}
    assert last(solve_unchecked(cell(domain, {}, walls, {"epsilon": 1})), "charge:left") == pytest.approx(
        -0.2 * np.pi, rel=1e-3
    )
