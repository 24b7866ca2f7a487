"""Reactions in the liquid, and ions of finite size."""

import chemistry_cases as known
import numpy as np
import pytest
from chemistry_cases import cell, last, species

import ghostfem as gf
from ghostfem.runs.solve import solve_unchecked


@pytest.mark.parametrize("voltage", known.WEAK_ACID)
def test_a_weak_acid_feeds_its_electrode(voltage):
    solution = gf.solve(known.weak_acid(voltage))
    assert last(solution, "circuit_current:left") == pytest.approx(known.WEAK_ACID[voltage], rel=3e-4)
    assert solution.warnings == []


def test_a_fast_acid_is_used_up_at_its_own_limiting_current():
    case = known.weak_acid(-0.6).with_changes({"reactions.acid.backward": None})
    limit = 96485.33 * (1.2e-9 * 10 + 9.31e-9 * np.sqrt(0.175)) / 2e-5
    assert last(gf.solve(case), "circuit_current:left") == pytest.approx(-limit, rel=0.01)


@pytest.mark.parametrize("fast", [False, True])
def test_a_buffers_ph(fast):
    solution = gf.solve(known.buffer(fast))
    assert 3 - np.log10(solution.field("H+")) == pytest.approx(6.8375, abs=1e-4)
    assert solution.warnings == []


@pytest.mark.parametrize("end", [3000, "steady"])
@pytest.mark.parametrize(
    ("fast", "cells"), [(False, [12]), (True, [12]), pytest.param(False, [12, 10], marks=pytest.mark.slow)]
)
def test_a_closed_cell_keeps_its_sums_and_ends_at_the_constants(fast, cells, end):
    changes = {"boundary": {}, "domain.cells": cells, "time.end": end, "species.CO2.initial": "30 + 2e5 * x"}
    solution = solve_unchecked(
        known.buffer(fast).with_changes(changes | ({"domain.y": [0, 1e-4]} if len(cells) == 2 else {}))
    )
    amount = {name: solution.history[f"mass:{name}"] for name in solution.case.species}
    carbon = amount["CO2"] + amount["HCO3-"] + amount["CO3^2-"]
    alkalinity = amount["HCO3-"] + 2 * amount["CO3^2-"] + amount["OH-"] - amount["H+"]
    for conserved in (carbon, alkalinity, amount["K+"]):
        assert np.ptp(conserved) < 1e-11 * conserved[0]
    c = solution.fields()
    assert c["H+"] * c["HCO3-"] / c["CO2"] == pytest.approx(10**-3.37, rel=1e-6)
    assert c["H+"] * c["CO3^2-"] / c["HCO3-"] == pytest.approx(10**-7.32, rel=1e-6)
    assert c["H+"] * c["OH-"] == pytest.approx(1e-8, rel=1e-6, abs=0)
    assert solution.summary["mass_drift"] < 1e-11


def test_a_second_order_reaction_follows_its_rate_law():
    reactions = {"dimer": gf.Reaction(equation="2A -> B", forward="3 / (M s)")}
    solution = gf.solve(cell({"cells": [4]}, species(A=(0, 1e-9, 500), B=(0, 1e-9, 0)), {}, end=1, reactions=reactions))
    assert solution.field("A") == pytest.approx(125, rel=1e-3)
    assert solution.field("B") == pytest.approx(187.5, rel=1e-3)


def test_an_acid_and_a_base_meet_at_a_plane():
    """Water's own reaction, between reservoirs, with a supporting electrolyte."""
    ions = {"H+": {"initial": 1e-4}, "OH-": {"initial": 1e-4}}
    walls = {"left": {"concentration": {"H+": 10, "OH-": 1e-9}}, "right": {"concentration": {"H+": 1e-9, "OH-": 10}}}
    water = {"water": {"equation": "H+ + OH- ⇌ H2O", "equilibrium": "1e14 M^-2"}}
    solution = gf.solve(cell({"x": [0, 1e-3]}, ions, walls, known.SUPPORTED, reactions=water))
    assert last(solution, "outflux:left:H+") == pytest.approx(-10 * (9.311e-9 + 5.273e-9) / 1e-3, rel=1e-4)
    assert solution.warnings == []


@pytest.mark.parametrize("layer", ["resolved", "thin"])
@pytest.mark.parametrize("voltage", [0.1, -1.0])
def test_bikermans_charge(voltage, layer):
    case, charge = known.bikerman(voltage, layer)
    solution = gf.solve(case)
    assert last(solution, "charge:left") == pytest.approx(charge, rel=6e-4 if layer == "resolved" else 1e-6)
    assert solution.warnings == []


def test_unequal_sizes_give_the_same_thin_layer_as_a_resolved_one():
    changes = {
        "domain.x": [0, 1e-3],
        "species.K+.size": 1e-9,
        "species.Cl-.size": 4e-10,
        "species.urea": {"valence": 0, "diffusivity": 1e-9, "initial": 500, "size": 6e-10},
    }
    resolved, thin = (gf.solve(known.bikerman(-0.4, layer)[0].with_changes(changes)) for layer in ("resolved", "thin"))
    assert last(thin, "charge:left") == pytest.approx(last(resolved, "charge:left"), rel=6e-4)
    lost = [0.5 - last(solution, "mass:urea") for solution in (resolved, thin)]
    assert lost[1] == pytest.approx(lost[0], rel=2e-3)


def test_packed_ions_charge_in_time_and_never_overfill():
    case, charge = known.bikerman(-1.0, "resolved")
    solution = solve_unchecked(
        case.with_changes(
            {
                "time.end": 1e-4,
                "domain.x": [0, 1e-7],
                "domain.cells": [80],
                "domain.grading": {"left": 2e-11},
                "time.tolerance": 1e-2,
            }
        )
    )
    assert last(solution, "charge:left") == pytest.approx(charge, rel=2e-3)
    assert solution.field("K+").max() * 6.02214076e23 * 0.8e-9**3 == pytest.approx(1, abs=1e-8)


def test_co2_reduction_from_rest_to_its_limiting_current():
    def curve(tolerance):
        solution, currents = None, []
        for voltage in (-0.6, -1.2, -1.5, -1.9, -2.0):
            case = gf.load_case("co2-reduction", {"parameters.voltage": voltage, "domain.tolerance": tolerance})
            solution = gf.solve(case, start=solution)
            carbon = [last(solution, f"outflux:right:{name}") for name in ("CO2", "HCO3-", "CO3^2-")]
            assert -sum(carbon) == pytest.approx(last(solution, "outflux:left:CO2"), rel=1e-9)
            assert solution.warnings == []
            currents.append(last(solution, "circuit_current:left"))
        return np.array(currents)

    currents = curve(0.01)
    assert currents == pytest.approx(curve(0.001), rel=1e-3)
    assert currents[-1] == pytest.approx(currents[-2], rel=1e-3)
    assert 0.5 < -currents[-1] / (2 * 96485.33 * 1.91e-9 * 34.06 / 1e-4) < 1
