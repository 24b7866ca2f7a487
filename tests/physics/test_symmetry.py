"""One dimension, axial and spherical symmetry, and the plain box in three, against known answers."""

import numpy as np
import pytest
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE, debye_length, in_water, order, reservoir, salt

import ghostfem as gf


@pytest.mark.slow
@pytest.mark.parametrize(("voltage", "current"), [(0.4, 0.2449e-9), (-0.4, -0.5163e-9)])
def test_the_conical_pore(voltage, current):
    """The currents are from body-fitted meshes, extrapolated to zero size."""
    solution = gf.solve(gf.load_case("conical-pore", {"parameters.voltage": voltage}))
    assert solution.history["current:bottom"][-1] == pytest.approx(current, rel=4e-3, abs=0)
    assert solution.history["current:top"][-1] == pytest.approx(-current, rel=4e-3, abs=0)
    assert solution.summary["unknowns"] < 3 * 60_000
    assert solution.summary["linear_fallbacks"] == 0
    assert solution.summary["linear_iterations"] < 6 * solution.summary["newton_iterations"]
    assert solution.warnings == []


def test_an_uncharged_pore_has_halls_access_resistance():
    radius, length, bath = 5e-9, 20e-9, 2e-6
    domain = {
        "symmetry": "axisymmetric",
        "x": [0, bath],
        "y": [-bath, bath],
        "cells": [80, 170],
        "refine": [{"x": radius, "size": 1e-10}, {"y": 0, "size": 1e-10}, {"y": length, "size": 1e-10}],
        "holes": {"membrane": gf.Rectangle(x=(radius, bath), y=(0, length))},
    }
    solution = gf.solve(in_water(domain, 100, {"bottom": reservoir(100), "top": reservoir(100, 0.01)}))
    conductivity = FARADAY / THERMAL_VOLTAGE * 100 * (1.96e-9 + 2.03e-9)
    conductance = conductivity / (length / (np.pi * radius**2) + 1 / (2 * radius))
    # The formula is itself good to about 2%.
    assert solution.history["current:bottom"][-1] == pytest.approx(0.01 * conductance, rel=0.015, abs=0)
    assert solution.warnings == []


@pytest.mark.parametrize(
    ("domain", "accuracy"),
    [
        ({"symmetry": "spherical", "x": [15e-9, 150e-9], "cells": [400], "grading": {"left": 5e-11}}, 1e-4),
        ({"symmetry": "spherical", "x": [0, 150e-9], "cells": [701]}, 3e-4),
        ({"symmetry": "axisymmetric", "x": [0, 120e-9], "y": [-120e-9, 120e-9], "cells": [70, 140]}, 3.5e-3),
    ],
    ids=["side", "cut in 1D", "cut in 2D"],
)
def test_a_weakly_charged_sphere(domain, accuracy):
    radius, voltage, debye = 15e-9, 1e-4, debye_length(1)
    dimension = len(domain["cells"])
    walls = {"right": reservoir(1), "left" if domain["x"][0] else "ball": {"potential": voltage}}
    if not domain["x"][0]:
        domain = domain | {"holes": {"ball": gf.Circle(center=[0] * dimension, radius=radius)}}
    if dimension == 2:
        domain["refine"] = [{"x": [0, 17e-9], "y": [-17e-9, 17e-9], "size": 0.6e-9}]
    solution = gf.solve(in_water(domain, 1, walls))
    r = np.array([16e-9, 20e-9, 30e-9])
    for direction in [[1]] if dimension == 1 else [[0, 1], [0.6, -0.8]]:
        exact = voltage * radius / r * np.exp(-(r - radius) / debye)
        assert solution.sample("potential", np.outer(r, direction)) == pytest.approx(exact, rel=accuracy)
    charge = 4 * np.pi * 78.5 * EPSILON_0 * radius * (1 + radius / debye) * voltage
    assert solution.history[f"charge:{list(walls)[1]}"][-1] == pytest.approx(charge, rel=accuracy, abs=0)
    assert solution.warnings == []


def test_a_charged_capillary():
    """A long one between two baths is, in its middle, in equilibrium with them."""
    domain = {
        "symmetry": "axisymmetric",
        "x": [0, 5e-9],
        "y": [-5e-9, 10e-9],
        "cells": [70, 60],
        "refine": [{"x": [0, 1.01e-9], "size": 2.3e-11}],
        "holes": {"wall": gf.Rectangle(x=(1e-9, 5e-9), y=(0, 10e-9))},
    }
    case = in_water(domain, 300, {"bottom": reservoir(300), "wall": {"surface_charge": -0.05}})
    solution = gf.solve(case.with_changes({"physics": {"temperature": 293, "relative_permittivity": 80.2}}))
    assert solution.sample("potential", [[0, 9e-9], [1e-9, 9e-9]]) == pytest.approx([-20.78e-3, -46.41e-3], rel=6e-4)


def test_totals_in_one_dimension_are_those_of_a_strip_per_unit_area():
    strip = gf.load_case("capacitor", {"time.tolerance": 1e-2, "domain.cells": [60, 1], "output": None})
    across, line = gf.solve(strip), gf.solve(strip.with_changes({"domain.cells": [60], "domain.y": None}))
    assert line.points.shape == (61, 1)
    for column in ("charge:left", "mass:anion", "energy"):
        assert line.history[column] == pytest.approx(across.history[column] / 0.5, rel=1e-9)


def test_a_box_in_three_dimensions_is_second_order():
    def mode(x, y, z, t):
        return 1 + 0.5 * np.cos(np.pi * x) * np.cos(np.pi * y) * np.cos(np.pi * z) * np.exp(-0.75 * 3 * np.pi**2 * t)

    sizes, errors = np.array([6, 12, 24]), []
    for cells in sizes:
        solution = gf.solve(salt(mode, epsilon=0, domain={"cells": [cells] * 3}, end=0.02, step=0.04 / cells))
        errors.append(np.abs(solution.field("anion") - mode(*solution.points.T, 0.02)).max())
    assert 1.9 < order(1 / sizes, errors) < 2.1
    assert errors[-1] < 2.5e-4


def manufactured_about_the_axis(electrical, ionic, cells):
    """A steady salt round a ball on the axis, with the named kinds of condition on its cut wall."""
    import sympy as sp

    x, y = sp.symbols("x y")
    exact = {
        "cation": 2 + sp.cos(2 * x) * sp.sin(y + 1),
        "anion": 2 + sp.cos(x * x + 2 * y) / 2,
        "potential": sp.cos(3 * x) * sp.exp(y) / 3,
    }
    phi, center, radius = exact["potential"], 0.47, 0.23

    def divergence(radial, axial):
        return radial.diff(x) + radial / x + axial.diff(y)

    def outward(radial, axial):
        return -(radial * x + axial * (y - center)) / sp.sqrt(x**2 + (y - center) ** 2)

    def function(value):
        return lambda x, y, numeric=sp.lambdify((x, y), value): numeric(x + 1e-9, y)  # noqa: B008

    species, fluxes = {}, {}
    for name, z in (("cation", 1), ("anion", -1)):
        against = [exact[name].diff(v) + z * exact[name] * phi.diff(v) for v in (x, y)]
        species[name] = {"valence": z, "diffusivity": 1, "initial": 2, "source": function(-divergence(*against))}
        fluxes[name] = function(outward(*against))
    values = {name: function(value) for name, value in exact.items()}
    field = outward(phi.diff(x), phi.diff(y))
    held = {"concentration": {name: values[name] for name in species}}
    ball = {
        "potential": {"potential": values["potential"]},
        "stern": {"potential": function(phi + 0.05 * field), "stern_length": 0.05},
        "surface_charge": {"surface_charge": function(0.5 * field)},
    }[electrical] | (held if ionic == "reservoir" else {"flux": fluxes})
    fixed = -0.5 * divergence(phi.diff(x), phi.diff(y)) - exact["cation"] + exact["anion"]
    domain = {"symmetry": "axisymmetric", "holes": {"ball": gf.Circle(center=(0, center), radius=radius)}}
    walls = {"ball": ball} | dict.fromkeys(["right", "bottom", "top"], held | {"potential": values["potential"]})
    cases = [
        gf.Case(
            domain=domain | {"cells": (count, count)},
            physics={"epsilon": 0.5, "fixed_charge": function(fixed)},
            species=species,
            boundary=walls,
            time={"end": "steady"},
        )
        for count in cells
    ]
    return cases, values


@pytest.mark.slow_unless(electrical=["stern"])
@pytest.mark.parametrize(
    ("electrical", "ionic"), [("potential", "reservoir"), ("stern", "flux"), ("surface_charge", "flux")]
)
def test_second_order_on_a_cut_wall_and_on_the_axis(electrical, ionic):
    sizes = np.array([56, 112, 224])
    cases, exact = manufactured_about_the_axis(electrical, ionic, sizes)
    errors = []
    for case in cases:
        solution = gf.solve(case)
        on_axis = solution.points[:, 0] == 0
        error = np.abs([solution.field(name) - field(*solution.points.T) for name, field in exact.items()])
        errors.append([np.sqrt(np.mean(error**2)), np.sqrt(np.mean(error[:, on_axis] ** 2))])
    for column in np.transpose(errors):
        assert 1.8 < order(1 / sizes, column) < 2.05
        assert column[-1] < 2.2e-5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary.left.potential": 0}, "boundary.left: x = 0 is the axis"),
        ({"domain.x": [-1e-6, 1e-6]}, "domain.x: is the radius"),
        ({"domain.symmetry": "spherical"}, "has the axis x alone"),
        ({"domain.cells": [100]}, "domain.y: cells = .100. makes the case 1D"),
        ({"domain.refine": [{"y": 1, "size": 1e-9}]}, "y = 1 lies outside the box"),
        ({"domain.refine": [{"z": 0, "size": 1e-9}]}, "there is no axis z"),
        ({"domain.refine": [{"size": 1e-9}]}, "say where the small cells go"),
        ({"domain.refine": [{"x": 1e-6, "size": 1e-19}]}, "lost in the round-off"),
        ({"domain.refine": [{"x": 0, "size": 1e-9}] * 1001}, "at most 1,000"),
        ({"output.probes": [[0]]}, "one coordinate for each"),
        ({"method.scheme": "I2", "time.end": 1}, "domain.symmetry: the scheme I2 is planar"),
    ],
)
def test_what_does_not_fit_the_domain_is_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        gf.solve(gf.load_case("conical-pore", changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species.anion.initial": "1 + y"}, "cannot depend on 'y'"),
        ({"species.anion.initial": lambda x, y: 1 + y}, r"takes \(x\) or \(x, t\)"),
        ({"boundary.top.potential": 1}, "no such boundary"),
        ({"domain.holes.h": gf.Circle(center=(0, 0), radius=1)}, "does not fit a case in 1D"),
        ({"method.scheme": "I2"}, "needs two dimensions, or a strip"),
    ],
)
def test_what_does_not_fit_one_dimension_is_refused(changes, words):
    with pytest.raises(gf.CaseError, match=words):
        salt(1, epsilon=1, domain={"cells": [10]}).with_changes(changes)
