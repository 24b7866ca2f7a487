"""Thin double layers on curved walls, against resolved layers and closed forms."""

import numpy as np
import pytest
from PIL import Image as Pillow
from scipy import integrate, special

import ghostfem as gf
from ghostfem.geometry.cut_grid import CutGrid
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region
from ghostfem.geometry.wall import Wall
from ghostfem.pictures.lines import main_line
from ghostfem.pictures.thin_layers import with_layers

BATH = {"potential": 0, "concentration": "initial"}
WATER = {"temperature": "25 °C", "relative_permittivity": 78.5}
SALT = {
    "cation": {"valence": 1, "diffusivity": 0.8, "initial": 1},
    "anion": {"valence": -1, "diffusivity": 1.2, "initial": 1},
}
MIXTURE = {
    "a": {"valence": 2, "diffusivity": 0.7, "initial": 0.2},
    "b": {"valence": 1, "diffusivity": 1.3, "initial": 0.4},
    "c": {"valence": -1, "diffusivity": 1, "initial": 0.8},
}
CROWDED = {name: ion | {"size": 0.3} for name, ion in SALT.items()}
STEADY = {"end": "steady"}


def concentric(symmetry, dimension, radius=1.0, far=4.0):
    """A ball or a wire in a reservoir. In more than one dimension it is the part with positive coordinates."""
    center = [0] * dimension
    shapes = {
        "holes": {"ball": gf.Circle(center=center, radius=radius)},
        "container": gf.Circle(center=center, radius=far),
    }
    return {"symmetry": symmetry, **{axis: [0, 1.03 * far] for axis in "xyz"[:dimension]}, **shapes}


def scaled(domain, debye, wall, species=SALT, **rest):
    """The ionic strength of all these salts is 1."""
    walls = {"ball": wall, "container": BATH}
    return gf.Case(
        domain=domain, physics={"epsilon": 2 * debye**2}, species=species, boundary=walls, **{"time": STEADY} | rest
    )


def in_kcl(domain, concentration, wall, **rest):
    species = {"K+": {"initial": concentration}, "Cl-": {"initial": concentration}}
    walls = {"ball": wall, "container": BATH}
    return gf.Case(**{"domain": domain, "physics": WATER, "species": species, "boundary": walls, "time": STEADY} | rest)


def with_layer(case, kind, tolerance=None, wall="ball"):
    changes = {f"boundary.{wall}.double_layer": kind} | ({"domain.tolerance": tolerance} if tolerance else {})
    return gf.solve(case.with_changes(changes))


def last(solution, column):
    return solution.history[column][-1]


def assert_within_the_estimate(solution, found, exact, bound):
    error = np.abs(np.asarray(found) / exact - 1).max()
    assert error < min(solution.summary["error_estimate"], bound)


@pytest.mark.parametrize("offset", [0, 0.1])
@pytest.mark.parametrize(
    ("domain", "area", "total", "gaussian"),
    [
        ({"cells": [40, 37]}, np.pi / 2, 1, 0),
        ({"cells": [40, 37], "symmetry": "axisymmetric"}, 2 * np.pi, 2, 1),
        ({"cells": [20, 19, 21]}, np.pi / 2, 2, 1),
    ],
    ids=["circle", "axisymmetric", "3D"],
)
def test_a_wall_keeps_its_true_area_and_curvature_when_it_is_moved(domain, area, total, gaussian, offset):
    axes = "xyz"[: len(domain["cells"])]
    ball = {"ball": {"shape": "formula", "level_set": " + ".join(f"{axis}^2" for axis in axes) + " - 1"}}
    domain = domain | {axis: [0, 1.3] for axis in axes} | {"holes": ball}
    case = gf.Case(domain=domain, physics={"epsilon": 1}, species=SALT, time=STEADY)
    wall = Wall(CutGrid(Grid.of(case.domain), Region(case, offsets={"ball": offset})), "ball")
    weights = wall.corner_areas.sum(axis=1)
    assert wall.areas.sum() == pytest.approx(area, rel=4e-3)
    assert np.linalg.norm(wall.points, axis=1) == pytest.approx(1, abs=6e-3)
    assert np.average(wall.curvature.total, weights=weights) == pytest.approx(total, rel=0.02)
    assert np.average(wall.curvature.gaussian, weights=weights) == pytest.approx(gaussian, abs=0.04)
    shell = area * ((1 + offset) ** (total + 1) - 1) / (total + 1)
    assert wall.slab_volumes.sum() == pytest.approx(shell, rel=4e-3, abs=1e-12)


@pytest.mark.parametrize(("symmetry", "exact"), [("spherical", 1.1), ("axisymmetric", special.k1(10) / special.k0(10))])
def test_a_weak_layer_has_debye_and_huckels_charge(symmetry, exact):
    """Over a flat wall's. Without the curvature it would be 5% or 10% too low."""
    solution = with_layer(scaled(concentric(symmetry, 1), 0.1, {"potential": 1e-3}), "thin")
    flat = 2 * 0.1 * 1e-3 * (4 if symmetry == "spherical" else 2) * np.pi
    assert_within_the_estimate(solution, last(solution, "charge:ball") / flat, exact, 1.5e-3)


@pytest.mark.parametrize(("species", "voltage"), [(SALT, -5), (MIXTURE, -3), (MIXTURE, 5), (CROWDED, 9)])
def test_the_charge_and_the_spectrum_of_any_mixture_are_those_of_a_resolved_layer(species, voltage):
    """At 50 Debye lengths, and up to a tenth of the rate at which the layer itself relaxes."""
    impedance = {"electrode": "ball", "frequencies": [0.01, 1, 10, 40]}
    wall = {"potential": voltage, "stern_length": 2e-3}
    case = scaled(concentric("spherical", 1), 0.02, wall, species, impedance=impedance)
    thin, resolved = with_layer(case, "thin", 1e-3), with_layer(case, "resolved", 1e-4)
    assert last(thin, "charge:ball") == pytest.approx(last(resolved, "charge:ball"), rel=3e-4)
    assert_within_the_estimate(thin, thin.impedance, resolved.impedance, 7e-3)


def reacting(valence, domain, debye, **rest):
    """At zeta = -4, with a reversible reaction that is about as fast as diffusion."""
    species = {
        "cation": SALT["cation"] | {"initial": 1 - 0.01 * min(valence, 0)},
        "anion": SALT["anion"] | {"initial": 1 + 0.01 * max(valence, 0)},
        "Ox": {"valence": valence, "diffusivity": 1, "initial": 0.01},
        "Red": {"valence": valence - 1, "diffusivity": 0.7, "initial": 0},
    }
    couple = {"equation": "Ox + e- <=> Red", "standard_potential": 4, "rate_constant": 0.5 * np.exp(-4 * valence)}
    wall = {"potential": -4.7, "stern_length": debye / 10, "reactions": {"couple": couple}}
    return scaled(domain, debye, wall, species, **rest)


@pytest.mark.parametrize("valence", [-2, -1, 0, 1])
def test_a_reactant_meets_the_layers_resistance_and_probes_show_its_profile(valence):
    probes = {"probes": [[1.0], [1.004], [1.02], [1.06], [1.5]]}
    case = reacting(valence, concentric("spherical", 1), 0.02, output=probes)
    thin, resolved = with_layer(case, "thin", 1e-3), with_layer(case, "resolved", 1e-4)
    assert_within_the_estimate(thin, last(thin, "circuit_current:ball"), last(resolved, "circuit_current:ball"), 3e-3)
    assert thin.probes["potential"][-5:] == pytest.approx(resolved.probes["potential"][-5:], abs=4e-3)
    for name in ("cation", "anion", "Ox"):
        assert thin.probes[name][-5:] == pytest.approx(resolved.probes[name][-5:], rel=0.02, abs=0)


def test_a_picture_shows_gouy_and_chapmans_profile_at_a_thin_layer():
    debye = 1e-4
    solution = gf.solve(scaled(concentric("axisymmetric", 2), debye, {"potential": 4}))
    assert solution.case.thin_walls == ["ball"]
    line = with_layers(main_line(solution))
    x = (line.places - 1) / debye
    is_inside = line.is_wet & (x < 5)
    assert is_inside.sum() > 40
    exact = 4 * np.arctanh(np.tanh(1) * np.exp(-x[is_inside]))
    fields = line.fields(solution.times[-1])
    assert fields["potential"][is_inside] == pytest.approx(exact, rel=2e-3)
    assert fields["charge_density"][is_inside] == pytest.approx(-2 * np.sinh(exact), rel=3e-3)
    assert np.nanmax(solution.plot("profiles").axes[-1].lines[0].get_ydata()) == pytest.approx(4, rel=1e-3)


def test_a_probe_beside_a_patch_is_in_no_layer():
    walls = {"strip": {"on": "bottom", "where": "x < 0.5", "potential": 2, "double_layer": "thin"}, "top": BATH}
    probes = {"probes": [[0.25, 1e-3], [0.75, 1e-3]]}
    case = gf.Case(
        domain={"cells": [8, 8]}, physics={"epsilon": 2e-6}, species=SALT, boundary=walls, time=STEADY, output=probes
    )
    on_strip = 4 * np.arctanh(np.tanh(0.5) / np.e)
    assert gf.solve(case).probes["potential"][-2:] == pytest.approx([on_strip, 0], abs=1e-3)


# The values of the next four tests are from resolved layers in one dimension. Those of the wire and of the charging
# sphere are from a separate program, extrapolated from two grids.


def test_a_wire_of_ten_debye_lengths():
    impedance = {"electrode": "ball", "frequencies": [1e3, 1e6]}
    wall = {"potential": -0.5, "stern_capacitance": 0.45}
    solution = gf.solve(in_kcl(concentric("planar", 2, 34e-9, 135e-9), 8.7, wall, impedance=impedance))
    assert 4 * last(solution, "charge:ball") == pytest.approx(-3.17803e-8, rel=3e-3, abs=0)
    assert_within_the_estimate(solution, solution.impedance / 4, [3.02286 - 1913.77j, 1.80299 - 2.27057j], 0.03)
    assert solution.summary["errors"]["charge"] < 0.01 * 3.17803e-8 / 4
    assert "The impedance may be off" in " ".join(solution.warnings)


@pytest.mark.slow
def test_a_sphere_of_eighteen_debye_lengths_charges():
    wall = {"potential": "0.15 * (1 - exp(-t / 1e-7))", "stern_length": 5e-10}
    rest = {"time": {"end": 1e-3}, "output": {"times": [2e-7, 1e-6]}}
    solution = gf.solve(in_kcl(concentric("axisymmetric", 2, 1e-7, 5e-7), 3, wall, **rest))
    charges = 2 * np.interp(solution.times[1:], solution.history["t"], solution.history["charge:ball"])
    assert_within_the_estimate(solution, charges, [9.6701e-16, 3.0548e-15, 4.5486e-15], 0.01)
    assert solution.summary["mass_drift"] < 1e-9


@pytest.mark.slow
def test_the_impedance_of_a_sphere_of_a_micrometre():
    impedance = {"electrode": "ball", "frequencies": [1e3, 1e6]}
    wall = {"potential": 0.15, "stern_length": 5e-10}
    solution = gf.solve(in_kcl(concentric("axisymmetric", 2, 1e-6, 5e-6), 10, wall, impedance=impedance))
    assert_within_the_estimate(solution, solution.impedance / 2, [5.8437e5 - 2.14300e7j, 4.2645e5 - 3.9403e4j], 0.01)
    assert solution.warnings == []


def test_a_co_ions_current_at_a_sphere_of_a_micrometre():
    species = {
        "Ox": {"valence": -1, "diffusivity": 1e-9, "initial": 0.1},
        "Red": {"valence": -2, "diffusivity": 1e-9, "initial": 0},
        "K+": {"initial": 10.1},
        "Cl-": {"initial": 10},
    }
    couple = {"equation": "Ox + e- <=> Red", "standard_potential": 0, "rate_constant": "1 cm/s"}
    wall = {"potential": -0.3, "stern_length": 5e-10, "reactions": {"couple": couple}}
    solution = gf.solve(in_kcl(concentric("axisymmetric", 2, 1e-6, 5e-6), 10, wall, species=species))
    assert 2 * last(solution, "circuit_current:ball") == pytest.approx(-14.136e-12, rel=2e-3, abs=0)
    assert solution.warnings == []


def spheroid(tmp_path=None):
    """With the radii 1 and 1.6 about the axis, or an ellipse of those radii from an image of it."""
    shape = gf.Ellipse(center=(0, 0), radii=(1, 1.6))
    if tmp_path:
        x, y = np.meshgrid(*[(np.arange(200) + 0.5) / 100] * 2)
        Pillow.fromarray((255 * (np.hypot(x, y / 1.6) > 1)[::-1]).astype("u1")).save(tmp_path / "ellipse.png")
        shape = gf.Image(file=tmp_path / "ellipse.png", x=(0, 2), y=(0, 2), smoothing=2)
    return concentric("planar" if tmp_path else "axisymmetric", 2) | {"holes": {"ball": shape}}


@pytest.mark.slow
@pytest.mark.parametrize("is_image", [False, True], ids=["spheroid", "image"])
def test_a_wall_of_varying_curvature_agrees_with_a_resolved_run(is_image, tmp_path):
    """Its shorter radius is 12 Debye lengths."""
    impedance = {"electrode": "ball", "frequencies": [0.1, 3]}
    wall = {"potential": 2.5, "stern_length": 0.02}
    case = scaled(spheroid(tmp_path if is_image else None), 1 / 12, wall, impedance=impedance)

    def results(solution):
        return np.r_[last(solution, "charge:ball"), solution.impedance]

    def resolved(parts):
        near = [np.linspace(0, 0.15 + radius, round(parts * 40 * radius) + 1) for radius in (1, 1.6)]
        lines = [np.r_[along, np.geomspace(along[-1], 4.12, 16 * parts + 1)[1:]].tolist() for along in near]
        return results(with_layer(case.with_changes({"domain.nodes": dict(zip("xy", lines, strict=True))}), "resolved"))

    coarse, fine = resolved(1), resolved(2)
    exact, thin = fine + (fine - coarse) / 3, with_layer(case, "thin")
    assert abs(results(thin)[0] - exact[0]) < min(thin.summary["errors"]["charge"], 5e-3 * abs(exact[0]))
    assert_within_the_estimate(thin, thin.impedance, exact[1:], 0.015)


@pytest.mark.parametrize("kind", ["side", "side with small cells", "shape", pytest.param("3D", marks=pytest.mark.slow)])
def test_a_pore_conducts_as_poisson_and_boltzmann_say(kind):
    """It is 12 Debye lengths in radius, and its counter-ions carry over half of the current.

    A side of the box is not moved, so small cells there hold fewer co-ions than the layer lacks. The estimate says so.
    """
    debye, charge, voltage = 1 / 12, -1.2, 1e-3

    def equations(r, y):
        return [y[1], np.sinh(y[0]) / debye**2]

    r = 1 - np.linspace(1, 0, 400) ** 2
    singular = np.array([[0, 0], [0, -1]])
    across = integrate.solve_bvp(
        equations, lambda axis, wall: [axis[1], 2 * debye**2 * wall[1] - charge], r, 0 * np.array([r, r]), S=singular
    )
    psi = across.sol(r)[0]
    exact = integrate.simpson(2 * np.pi * r * (0.8 * np.exp(-psi) + 1.2 * np.exp(psi)), x=r) * voltage / 50

    domain = {"symmetry": "axisymmetric", "x": [0, 1], "y": [0, 50]}
    if kind == "side":
        domain |= {"cells": [3, 4], "tolerance": 0.05}
    if kind == "shape":
        domain |= {"x": [0, 1.1], "container": {"shape": "formula", "level_set": "x^2 - 1"}}
    if kind == "3D":
        pipe = {"shape": "formula", "level_set": "x^2 + z^2 - 1"}
        domain = {
            "x": [0, 1.1],
            "y": [0, 50],
            "z": [0, 1.1],
            "container": pipe,
            "cells": [16, 3, 15],
            "tolerance": 0.03,
        }
        exact /= 4
    walls = {
        "right" if "side" in kind else "container": {"surface_charge": charge, "double_layer": "thin"},
        "bottom": BATH | {"potential": voltage},
        "top": BATH,
    }
    solution = gf.solve(
        gf.Case(domain=domain, physics={"epsilon": 2 * debye**2}, species=SALT, boundary=walls, time=STEADY)
    )
    assert_within_the_estimate(solution, last(solution, "current:top"), exact, 0.1 if "small" in kind else 0.01)
