"""Species that cannot move, everywhere or outside a region, and a run that starts from a steady state."""

import numpy as np
import pytest

import ghostfem as gf


def case_of(species, domain=None, **sections):
    neutral = {name: {"valence": 0, "diffusivity": 1, "initial": 0} | keys for name, keys in species.items()}
    return gf.Case(
        domain=domain or {"cells": [40]},
        physics={"epsilon": 1},
        species=neutral,
        **{"time": {"end": "steady"}} | sections,
    )


@pytest.mark.parametrize("cells", [[40], [40, 6]], ids=str)
@pytest.mark.parametrize("end", [30, "steady"])
@pytest.mark.parametrize("is_open", [True, False])
def test_sites_bind_a_solute_and_stay_where_they_are(cells, end, is_open):
    """Langmuir's isotherm holds at each place. In a closed box, A + A / (1 + A) = 1.5 gives A = 1 too."""
    case = case_of(
        {"S": {"diffusivity": 0, "initial": "0.5 + x"}, "AS": {"diffusivity": 0}, "A": {"initial": 1.5}},
        {"cells": cells},
        reactions={"binding": {"equation": "A + S <=> AS", "forward": 5, "equilibrium": 1}},
        boundary={"left": {"concentration": {"A": 1, "S": 7, "AS": 0}}} if is_open else {},
        time={"end": end},
    )
    solution = gf.solve(case)
    assert solution.field("AS") == pytest.approx((0.5 + solution.points[:, 0]) / 2, rel=1e-4)
    assert solution.summary["mass_drift"] < 1e-9


@pytest.mark.parametrize("cells", [[40], [40, 6]], ids=str)
@pytest.mark.parametrize("end", [30, "steady"])
@pytest.mark.parametrize("inside", ["1", "(1 + c('A'))"])
def test_a_confined_species_evens_out_within_its_region(cells, end, inside):
    case = case_of(
        {"A": {"diffusivity": f"{inside} * (x > 0.5)", "initial": "3 - 2 * x"}}, {"cells": cells}, time={"end": end}
    )
    solution = gf.solve(case)
    x = solution.points[:, 0]
    # The node at the region's end brings the whole of its volume.
    level = (0.5 * 1.5 + 2 / 80) / (0.5 + 1 / 80)
    assert solution.field("A") == pytest.approx(np.where(x < 0.499, 3 - 2 * x, level), rel=1e-4)


def test_sites_that_nothing_acts_on_keep_their_amount():
    decay = {"equation": "S -> ", "forward": "x > 0.51"}
    solution = gf.solve(case_of({"S": {"diffusivity": 0, "initial": "1 + x"}}, reactions={"decay": decay}))
    x = solution.points[:, 0]
    assert solution.field("S") == pytest.approx((1 + x) * (x < 0.51), abs=1e-9)


def test_an_immobile_ion_makes_a_donnan_potential():
    ions = {"P": {"valence": -1, "diffusivity": 0, "initial": "3 * (x > 0.5)"}}
    ions |= {"M": {"valence": 1, "initial": "2 + 3 * (x > 0.5)"}, "X": {"valence": -1, "initial": 2}}
    walls = {"left": {"potential": 0, "concentration": "initial"}}
    case = case_of(ions, {"x": [0, 1]}, boundary=walls, output={"probes": [[1]]}).with_changes(
        {"physics.epsilon": 1e-4}
    )
    solution = gf.solve(case)
    assert solution.probes["potential"][-1] == pytest.approx(-np.log(2), rel=1e-6)
    assert solution.warnings == []


def test_a_flow_does_not_carry_what_cannot_move():
    walls = {"left": {"concentration": {"A": 1}}, "right": {}}
    case = case_of({"A": {}, "S": {"diffusivity": 0, "initial": "1 + x"}}, boundary=walls, time={"end": 1})
    solution = gf.solve(case.with_changes({"physics.velocity": ["2 - x"], "boundary.right.outflow": True}))
    assert solution.field("S") == pytest.approx(1 + solution.points[:, 0], rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"diffusivity": "abs(x - 0.5) > 0.1", "initial": "x"}, "several regions"),
        ({"diffusivity": 0, "source": 1}, "no steady state"),
        ({"diffusivity": "x - 0.5"}, "must not be negative"),
    ],
)
def test_what_has_no_steady_state_here(keys, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.solve(case_of({"A": keys}))


@pytest.mark.parametrize("steps", [{}, {"step": 0.002}], ids=str)
def test_a_run_starts_from_the_steady_state(steps):
    """The profile x decays once the right reservoir is emptied."""
    walls = {"left": {"concentration": {"A": 0}}, "right": {"concentration": {"A": "t <= 0"}}}
    solution = gf.solve(
        case_of({"A": {"initial": 5}}, {"cells": [100]}, boundary=walls, time={"start": "steady", "end": 0.1} | steps)
    )
    odd = np.pi * np.arange(1, 20, 2)
    assert solution.history["outflux:left:A"][0] == pytest.approx(1, rel=1e-9)
    assert solution.history["mass:A"][[0, -1]] == pytest.approx(
        [0.5, np.sum(4 / odd**2 * np.exp(-0.1 * odd**2))], rel=3e-3
    )


@pytest.mark.slow_unless(layer=["resolved"])
@pytest.mark.parametrize("layer", ["thin", "resolved"])
def test_a_steady_start_stays_behind_a_resistance(layer):
    case = gf.load_case("randles", {"impedance": None, "boundary.left.potential": 0.03})
    if layer == "thin":
        case = gf.load_case(
            "co2-reduction",
            {
                "sweep": None,
                "boundary.left.double_layer": "thin",
                "domain.cells": [60],
                "boundary.left.resistance": 1e-3,
            },
        )
    steady = gf.solve(case.with_changes({"time.end": "steady"})).history["circuit_current:left"][-1]
    solution = gf.solve(case.with_changes({"time": {"start": "steady", "end": 1}}))
    assert solution.history["circuit_current:left"] == pytest.approx(steady, rel=2e-3, abs=0)
