"""Double layers as part of the wall, against resolved ones and known answers."""

import numpy as np
import pytest
from exact import THERMAL_VOLTAGE, hole, in_water, reservoir, salt
from scipy import optimize

import ghostfem as gf

BOTH = {"cation": 1, "anion": 1}
THIN = {"double_layer": "thin"}


def charging_sphere(domain):
    center = [0] * len(domain["cells"])
    shapes = {
        "holes": {"ball": gf.Circle(center=center, radius=1e-5)},
        "container": gf.Circle(center=center, radius=5e-5),
    }
    walls = {
        "ball": {"potential": "0.15 * (1 - exp(-t / 2e-6))", "stern_length": 5e-10} | THIN,
        "container": reservoir(10),
    }
    return in_water(domain | shapes, 10, walls, end=1e-2).with_changes({"output.times": [1e-5, 3e-5]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "accuracy"),
    [
        ({"symmetry": "spherical", "x": [0, 5.1e-5], "cells": [200], "refine": [{"x": 1e-5, "size": 1e-8}]}, 3e-4),
        (
            {
                "symmetry": "axisymmetric",
                "x": [0, 5.1e-5],
                "y": [0, 5.1e-5],
                "cells": [45, 45],
                "refine": [{"x": [0, 1.1e-5], "y": [0, 1.1e-5], "size": 4.7e-7}],
            },
            5e-3,
        ),
    ],
    ids=["1D", "half of it, cut in 2D"],
)
def test_the_charging_sphere(domain, accuracy):
    """test_known_values.py works out the charges, with a resolved layer and by another program."""
    solution = gf.solve(charging_sphere(domain))
    charges = len(domain["cells"]) * solution.history["charge:ball"][np.isin(solution.history["t"], solution.times[1:])]
    assert charges == pytest.approx([2.010e-11, 4.361e-11, 6.522e-11], rel=accuracy, abs=0)
    assert solution.summary["mass_drift"] < 1e-9
    assert solution.warnings == []


def three_ions(walls, end, **domain):
    ions = {"a": (2, 0.7, 0.5), "b": (1, 1.3, 1), "c": (-1, 1, 2)}
    species = {name: {"valence": z, "diffusivity": d, "initial": c} for name, (z, d, c) in ions.items()}
    return gf.Case(domain=domain, physics={"epsilon": 5e-6}, species=species, boundary=walls, time={"end": end})


@pytest.mark.parametrize(("end", "accuracy"), [pytest.param(2e-3, 0.015, marks=pytest.mark.slow), ("steady", 1.5e-3)])
def test_a_closed_cell_charges_and_gives_up_its_salt_as_a_resolved_one_does(end, accuracy):
    """The Debye length is 1e-3. Early on it is not so small beside the zone that the layers draw their salt from."""
    walls = {"left": {"potential": -4, "stern_length": 2e-4}, "right": {"potential": 5}}
    resolved = gf.solve(three_ions(walls, end, cells=[300], grading={"left": 2e-6, "right": 2e-6}))
    thin_walls = {name: wall | THIN for name, wall in walls.items()}
    thin = gf.solve(three_ions(thin_walls, end, cells=[100], grading={"left": 2e-3, "right": 2e-3}))
    assert thin.history["charge:left"][-1] == pytest.approx(resolved.history["charge:left"][-1], rel=accuracy)
    assert thin.history["energy"][-1] == pytest.approx(resolved.history["energy"][-1], abs=1e-3)
    for name in ("a", "c", "potential"):
        assert thin.sample(name, [0.1, 0.5]) == pytest.approx(resolved.sample(name, [0.1, 0.5]), abs=0.015)
    assert thin.history["mass:a"] == pytest.approx(0.5, rel=1e-8)
    assert end == "steady" or np.diff(thin.history["energy"]).max() < 1e-12
    assert thin.warnings == []


@pytest.mark.parametrize("stern", [0, 2e-4])
def test_the_zeta_potential_is_gouy_chapman_and_sterns(stern):
    walls = {"hole": {"potential": 6, "stern_length": stern} | THIN, "left": {"potential": 0, "concentration": BOTH}}
    solution = gf.solve(salt(1, epsilon=2e-6, cells=40, domain=hole(), end="steady").with_changes({"boundary": walls}))

    def charge(zeta):
        """Grahame's, with its first correction for a curvature of 0.005 over the Debye length."""
        return 2 * np.sinh(zeta / 2) + 0.005 * 2 * np.tanh(zeta / 4)

    zeta = optimize.brentq(lambda zeta: zeta + stern / 1e-3 * charge(zeta) - 6, 0, 7)
    # The curvature moves zeta by 2e-4 of itself, and the grid's polygon has it to within 0.5%.
    assert solution.history["zeta:hole"][-1] == pytest.approx(zeta, rel=1e-6 if stern else 1e-9)
    assert solution.history["charge:hole"][-1] == pytest.approx(2e-3 * charge(zeta) * 0.4 * np.pi, rel=1e-3)
    assert np.abs(solution.field("potential")).max() < 1e-8
    assert solution.warnings == []


@pytest.mark.parametrize("end", [0.1, "steady"])
def test_an_electrode_at_epsilon_zero_has_no_charge_and_all_of_its_voltage(end):
    walls = {"hole": {"potential": 2}, "left": {"potential": 0, "concentration": BOTH}}
    solution = gf.solve(salt(1, epsilon=0, domain=hole(), end=end).with_changes({"boundary": walls}))
    assert solution.summary["thin_double_layers"] == ["hole"]
    assert (solution.history["charge:hole"] == 0).all()
    assert solution.history["zeta:hole"][-1] == pytest.approx(2, rel=1e-6)
    assert solution.warnings == []


@pytest.mark.parametrize(("dukhin", "accuracy"), [(0.3, 0.002), (3, 0.001)])
def test_counter_ions_conduct_round_a_charged_cylinder(dukhin, accuracy):
    """At eps = 0 the layer is all counter-ions, and their potential has the dipole coefficient (1 - Du) / (1 + Du)."""
    dipole, field = (1 - dukhin) / (1 + dukhin), 1e-3
    cation, anion = (f"{field} * x * (1 + {coefficient} / (x^2 + y^2))" for coefficient in (dipole, 1))
    level = f"exp(({cation} - {anion}) / 2)"
    far = {"potential": f"({cation} + {anion}) / 2", "concentration": {"cation": level, "anion": level}}
    domain = {
        "x": [-6, 6],
        "y": [0, 6],
        "cells": [220, 110],
        "refine": [{"x": [-1.1, 1.1], "y": [0, 1.1], "size": 0.014}],
        "holes": {"rod": gf.Circle(center=(0.003, 0), radius=1)},
    }
    walls = {"rod": {"surface_charge": -dukhin}} | dict.fromkeys(["left", "right", "top"], far)
    solution = gf.solve(salt(1, epsilon=0, domain=domain, end="steady").with_changes({"boundary": walls}))
    points = [[-1.5, 0], [1.5, 0]]
    rise = np.diff(np.log(solution.sample("cation", points)) + solution.sample("potential", points))[0]
    assert (rise / (3 * field) - 1) * 1.5**2 == pytest.approx(dipole, rel=accuracy)
    assert np.isnan(solution.history["zeta:rod"][-1])
    assert solution.history["charge:rod"][-1] == pytest.approx(-dukhin * np.pi, rel=1e-3)
    assert solution.warnings == []


def test_a_charged_slit_conducts_as_a_resolved_one_does():
    def current(wall, **grid):
        walls = {"left": reservoir(1, 0.01), "right": reservoir(1), "bottom": {"surface_charge": -0.03} | wall}
        solution = gf.solve(in_water({"x": [0, 1e-3], "y": [0, 1e-6], **grid}, 1, walls))
        return solution.history["current:right"][-1], solution.warnings

    thin, warnings = current(THIN, cells=[20, 4])
    resolved = current({}, cells=[60, 50], grading={"bottom": 5e-11, "left": 1e-7, "right": 1e-7})[0]
    assert thin > 1.1 * 0.01 * 1e-3 * 96485 * 3.99e-9 / THERMAL_VOLTAGE
    assert thin == pytest.approx(resolved, rel=2e-4)
    assert warnings == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"physics.epsilon": 2 * 0.06**2}, "roughly 9.1%"),
        ({"boundary.hole.flux": {"cation": -0.98, "anion": -0.98}, "physics.epsilon": 2e-5}, "is not thin"),
    ],
    ids=["thick", "depleted"],
)
def test_a_layer_that_is_not_thin_is_reported(changes, words):
    walls = {"hole": {"potential": 1} | THIN, "left": {"potential": 0, "concentration": BOTH}}
    case = salt(1, epsilon=1, domain={"cells": [200], "holes": {"hole": gf.Rectangle(x=(0.4, 1))}}, end="steady")
    changes = changes | {"species.cation.diffusivity": 0.4, "species.anion.diffusivity": 0.4}
    assert words in " ".join(gf.solve(case.with_changes({"boundary": walls}).with_changes(changes)).warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary.left": THIN}, "needs the wall's potential or its surface_charge"),
        ({"boundary.left": THIN | {"potential": 0, "concentration": BOTH}}, "a reservoir of ions"),
        ({"boundary.left": THIN | {"potential": 0}, "method.scheme": "I2"}, "the scheme I2 does not have"),
        ({"boundary.left": {"potential": 0, "double_layer": "resolved"}, "physics.epsilon": 0}, "only a thin one"),
    ],
)
def test_a_layer_that_cannot_be_thin_is_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        salt(1, epsilon=1).with_changes(changes)
