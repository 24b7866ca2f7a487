"""Data that are brief, narrow, or zero at first, against their exact integrals."""

import numpy as np
import pytest

import ghostfem as gf

SALT = {name: {"valence": valence, "diffusivity": 1, "initial": 1} for name, valence in (("p", 1), ("m", -1))}
STEADY = {"end": "steady"}


def amount_made_by(source):
    solute = {"A": {"valence": 0, "diffusivity": 1, "initial": 0, "source": source}}
    case = gf.Case(domain={"cells": [10]}, physics={"epsilon": 1}, species=solute, time={"end": 1})
    solution = gf.solve(case)
    assert solution.summary["steps"] < 2000
    return solution.history["mass:A"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "amount"),
    [
        ("0.5 + 0.5 * tanh((t - 0.5) / 0.01)", 0.5),
        ("exp(-((t - 0.377) / 0.001)^2)", 0.001 * np.sqrt(np.pi)),
        ("sin(6 * pi * t) > 0.9999", np.arccos(0.9999) / np.pi),
    ],
)
def test_a_species_that_starts_at_zero_gets_all_of_its_source(source, amount):
    assert amount_made_by(source) == pytest.approx(amount, rel=2e-3)


@pytest.mark.slow
def test_a_pulse_that_travels_is_not_stepped_over():
    assert amount_made_by("(abs(x - 0.3) < 0.05) * (abs(t - x) < 0.001)") == pytest.approx(2e-4, rel=0.02)


@pytest.mark.parametrize(("middle", "half_width"), [(0.5, 0.004), (0.51, 0.004), (0.5, 0.04)])
def test_a_patch_on_a_wall_has_its_whole_flux(middle, half_width):
    case = gf.Case(
        domain={"cells": [40, 10]},
        physics={"epsilon": 1},
        species={"A": {"valence": 0, "diffusivity": 1, "initial": 1}},
        boundary={"bottom": {"flux": {"A": f"abs(x - {middle}) < {half_width}"}}, "top": {"concentration": {"A": 1}}},
        time=STEADY,
    )
    assert gf.solve(case).history["outflux:top:A"][-1] == pytest.approx(2 * half_width, rel=0.02)


@pytest.mark.parametrize("scheme", ["positive", "I2"])
def test_a_time_saved_at_a_jump_has_the_state_before_it(scheme):
    case = gf.Case(
        domain={"cells": [40, 1], "holes": {"metal": {"shape": "rectangle", "x": [-1, 0.103], "y": [-1, 2]}}},
        physics={"epsilon": 1e-2},
        species=SALT,
        boundary={"metal": {"potential": "2 * (t >= 1)"}, "right": {"potential": 0}},
        time={"end": 1.0001},
        output={"times": [1]},
        method={"scheme": scheme},
    )
    solution = gf.solve(case)
    points = [[0.104, 0.5], [0.12, 0.5], [0.5, 0.5]]
    assert solution.sample("potential", points, t=1) == pytest.approx(0, abs=1e-8)
    assert solution.sample("potential", points)[0] == pytest.approx(2, rel=0.01)


def closed_cell(domain, time):
    electrodes = {"left": {"potential": 10}, "right": {"potential": 0}}
    return gf.Case(domain=domain, physics={"epsilon": 1e-2}, species=SALT, boundary=electrodes, time=time)


def test_a_huge_unused_side_changes_nothing():
    line = {"cells": [80], "grading": {"left": 1e-3, "right": 1e-3}}
    expected = gf.solve(closed_cell(line, STEADY)).history["charge:left"][-1]
    strip = gf.solve(closed_cell(line | {"cells": [80, 6], "y": [0, 1e7]}, STEADY))
    assert strip.history["charge:left"][-1] == pytest.approx(1e7 * expected, rel=1e-8)


def test_a_start_from_another_grid_keeps_the_amounts():
    coarse = gf.solve(closed_cell({"cells": [30]}, STEADY))
    fine = closed_cell({"cells": [200], "grading": {"left": 1e-4, "right": 1e-4}}, {"end": 1e-6})
    assert gf.solve(fine, start=coarse).history["mass:p"][-1] == pytest.approx(1, rel=1e-8)
