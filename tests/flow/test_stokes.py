"""Stokes flow by itself, and as it carries species that exert no force."""

import flow_cases as cases
import numpy as np
import pytest
from flow_cases import MIRROR, alone, last, sound
from scipy.special import gamma

import ghostfem as gf

OPEN = {"left": {"pressure": 1}, "right": {"pressure": 0}}


def slope(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def test_the_drag_on_a_cut_sphere_converges_at_second_order():
    counts, errors = [14, 28, 56, 112], []
    for count in counts:
        case, drag = cases.sphere_in_a_stream(cells=[count, 2 * count])
        errors.append(last(gf.solve(case), "force:ball:y") / drag - 1)
    assert slope(counts, errors) == pytest.approx(1.95, abs=0.1)
    assert abs(errors[0]) < 0.03 and abs(errors[-1]) < 6e-4


@pytest.mark.parametrize("slip_length", [0.05, 0.25])
def test_the_drag_on_a_sphere_that_slips(slip_length):
    case, drag = cases.sphere_in_a_stream(slip_length)
    assert last(sound(case), "force:ball:y") == pytest.approx(drag, rel=0.006)


@pytest.mark.parametrize("slip_length", [0, 0.05])
def test_a_tilted_channels_resistance_converges_at_second_order(slip_length):
    """Poiseuille's flow is given at its ends. With unit viscosity, this profile needs a pressure gradient of 2."""
    cos, sin = np.cos(0.4), np.sin(0.4)
    across = f"({cos} * y - {sin} * x)"
    speed = f"(0.04 + 0.4 * {slip_length} - {across}^2)"
    end = {"velocity": [f"{cos} * {speed}", f"{sin} * {speed}"]}
    counts, errors = [32, 64, 128], []
    for count in counts:
        case = alone(
            {"left": end, "right": end, "container": {"slip_length": slip_length}},
            x=[-1, 1],
            y=[-0.71, 0.73],
            cells=[count, 3 * count // 4],
            container={"shape": "formula", "level_set": f"abs({across}) - 0.2"},
        )
        along = np.linspace(-0.6, 0.6, 41)
        pressure = gf.solve(case).sample("pressure", np.outer(along, [cos, sin]))
        errors.append(np.polyfit(along, pressure, 1)[0] / -2 - 1)
    assert abs(errors[-1]) < 0.004
    assert slope(counts, errors) == pytest.approx(1.9, abs=0.1)


@pytest.mark.parametrize(
    ("solid_fraction", "resistance"), [(0.1, 24.83), (0.3, 102.90), (0.5, 532.55)]
)  # Sangani and Acrivos (1982)
def test_a_square_array_of_cylinders(solid_fraction, resistance):
    assert sound(cases.array_of(2, solid_fraction)).summary["permeability"] == pytest.approx(1 / resistance, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solid_fraction", "permeability"),  # Zick and Homsy (1982)
    [(0.027, 0.14196), (0.125, 0.039850), pytest.param(0.45, 0.003971, marks=pytest.mark.exhaustive)],
)
def test_a_cubic_array_of_spheres(solid_fraction, permeability):
    assert sound(cases.array_of(3, solid_fraction)).summary["permeability"] == pytest.approx(permeability, rel=0.008)


def test_a_square_duct_by_the_iterative_solver():
    """Boussinesq's series gives 0.035144 for the unit square. The scheme is 1.8% below that on these cells."""
    case = alone(OPEN, x=[0, 3], y=[0, 1], z=[0, 1], cells=[3, 12, 12])
    found = [gf.solve(case.with_changes({"method.linear_solver": name})) for name in ("auto", "direct")]
    assert found[0].summary["permeability"] == pytest.approx(found[1].summary["permeability"], rel=1e-5)
    assert found[0].summary["permeability"] == pytest.approx(0.035144, rel=0.02)


def test_an_orifice():
    """A separate program with Taylor-Hood elements gives 1.06878e-23 m^3/(Pa s)."""
    walls = {"bottom": {"pressure": "1.01 bar"}, "top": {"pressure": "1 bar"}}
    case = gf.load_case("nanopore-flow", {"species": None, "boundary": walls, "physics": {"viscosity": cases.ETA}})
    assert last(sound(case), "flow_rate:top") == pytest.approx(1.06878e-20, rel=0.004)


def test_navier_slip_in_a_pipe():
    walls = {"bottom": {"pressure": 4}, "top": {"pressure": 0}, "right": {"slip_length": 0.3}}
    solution = sound(alone(walls, 2.0, symmetry="axisymmetric", x=[0, 1], y=[0, 4]))
    assert last(solution, "flow_rate:top") == pytest.approx(np.pi / 16 * (1 + 4 * 0.3), rel=0.003)
    assert last(solution, "force:right:y") == pytest.approx(4 * np.pi, rel=1e-9)


def test_a_flow_between_discs_that_leaves_through_the_rim():
    walls = {"left": {"pressure": 1}, "right": {"pressure": 0}}
    solution = sound(alone(walls, symmetry="axisymmetric", x=[1, 3], y=[0, 0.1]))
    assert last(solution, "flow_rate:right") == pytest.approx(np.pi * 0.1**3 / (6 * np.log(3)), rel=0.01)


def test_a_turning_cylinder_drives_couettes_flow_and_leaves_a_uniform_solution_uniform():
    circle = {"shape": "circle", "center": [0, 0]}
    case = gf.Case(
        domain={"x": [-2.1, 2.1], "y": [-2.1, 2.1], "cells": [48, 48], "holes": {"rotor": circle | {"radius": 1}}}
        | {"container": circle | {"radius": 2}},
        physics={"epsilon": 1, "viscosity": 1, "migration": False},
        species={"dye": {"valence": 0, "diffusivity": 1e-3, "initial": 1}},
        boundary={"rotor": {"velocity": ["-y * (1 + t)", "x * (1 + t)"]}},
        time={"end": 1},
    )
    solution = sound(case)
    radii = np.array([1.001, 1.3, 1.7])
    speeds = solution.sample("velocity", np.outer(radii, [0.6, 0.8])) @ [-0.8, 0.6]
    assert speeds == pytest.approx(2 * (4 / radii - radii) / 3, rel=0.01)
    assert solution.field("dye") == pytest.approx(1, abs=1e-11)


def test_a_channel_electrode_has_leveques_current():
    """The flow is found from the pressure. Its shear rate at the wall is 1e4, and the outlet states nothing else."""
    patch = {"on": "bottom", "where": "0.5 < x < 1.5", "concentration": {"A": 0}}
    case = gf.Case(
        domain={"x": [0, 2], "y": [0, 1], "tolerance_for": ["outflux:band"]},
        physics={"epsilon": 1, "viscosity": 1, "migration": False},
        species={"A": {"valence": 0, "diffusivity": 0.01, "initial": 1}},
        boundary={"left": {"pressure": 4e4, "concentration": "initial"}, "right": {"pressure": 0}, "band": patch},
        time=cases.STEADY,
    )
    leveque = 1.5 / gamma(4 / 3) * (1e4 * 0.01**2 / 9) ** (1 / 3)
    assert last(sound(case), "outflux:band:A") == pytest.approx(leveque, rel=0.01)


@pytest.mark.parametrize("count", [16, 37])
def test_the_stored_pressure_has_no_spikes_on_a_cut_wall(count):
    """On our own fine grids it is 1.117 at the front of the disc. On a cut wall it is of first order."""
    disc = {"disc": {"shape": "circle", "center": [0.5, 0.5], "radius": 0.2}}
    pressure = gf.solve(alone(OPEN, x=[0, 1], y=[0, 1], holes=disc, cells=[count] * 2)).field("pressure")
    assert 1.117 - 1.2 / count < pressure.max() < 1.12


def test_nothing_passes_a_blocked_channel():
    plug = {"plug": {"shape": "rectangle", "x": [0.4, 0.6], "y": [0, 1]}}
    solution = sound(alone(OPEN, x=[0, 1], y=[0, 1], holes=plug))
    assert solution.summary["permeability"] == 0
    assert last(solution, "flow_rate:right") == 0
    assert last(solution, "force:plug:x") == pytest.approx(1, rel=1e-9)


def test_species_may_be_called_velocity_and_pressure():
    species = {name: {"valence": 0, "diffusivity": 1, "initial": 2} for name in ("velocity", "pressure")}
    changes = {"species": species, "boundary.left.concentration": "initial", "time.end": "steady"}
    solution = sound(alone(OPEN, x=[0, 1], y=[0, 1], cells=[4, 16]).with_changes(changes))
    assert solution.field("pressure") == pytest.approx(2)
    assert solution.field("velocity_")[:, 0].max() == pytest.approx(1 / 8, rel=2e-5)


def past_a_cylinder(speed, cells=(40, 20)):
    wire = {"wire": {"shape": "circle", "center": [0, 0], "radius": 1e-4}}
    return gf.Case(
        domain={"x": [-1e-3, 1e-3], "y": [-5e-4, 5e-4], "cells": cells, "holes": wire},
        physics={"viscosity": 1e-3},
        boundary={"left": {"velocity": [speed, 0]}, "right": {"pressure": 0}, "top": MIRROR, "bottom": MIRROR},
    )


def about_inertia(case):
    return [warning for warning in gf.solve(case).warnings if "nertia" in warning]


def test_inertia_is_warned_of_only_where_it_would_change_the_flow():
    assert about_inertia(past_a_cylinder(1e-4)) == []
    (warning,) = about_inertia(past_a_cylinder(0.1))
    assert "Reynolds number" in warning
    straight = past_a_cylinder(0).with_changes({"domain.holes": None, "boundary": OPEN})
    assert about_inertia(straight) == []  # at a Reynolds number of 90
    (warning,) = about_inertia(straight.with_changes({"boundary.left.pressure": 100}))
    assert "turbulent" in warning


@pytest.mark.parametrize(("frequency", "warns"), [(0.01, False), (10, True)])
def test_a_drive_that_is_too_quick_for_the_liquid_is_warned_of(frequency, warns):
    """A slit 1 mm wide follows in 0.1 s."""
    walls = OPEN | {"left": {"pressure": f"1e-3 * sin(2 * pi * {frequency} * t)"}}
    changes = {"domain.holes": None, "domain.cells": [4, 12], "boundary": walls, "time.end": 1 / frequency}
    found = about_inertia(past_a_cylinder(0).with_changes(changes))
    assert ["lag by 0.1 s" in warning for warning in found] == [True] * warns


DISC = {"domain.holes.disc": {"shape": "circle", "center": [0.5, 0.5], "radius": 0.2}}
DYE = {"species.dye": {"valence": 0, "diffusivity": 1, "initial": 1}, "time.end": "steady"}
EGG = {"shape": "formula", "level_set": "(x - 0.5)^2 + 2 * (y - 0.5)^2 + (z - 0.5)^2 - 0.1"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"physics.velocity": [1, 0]}, "but not both"),
        ({"physics.viscosity": 0}, "must be positive"),
        ({"physics.viscosity": None} | DYE, "give physics.viscosity"),
        ({"domain": {"x": [0, 1]}}, "two or three dimensions"),
        ({"boundary.left.velocity": [1, 0]}, "pressure or velocity, not both"),
        ({"boundary.top.velocity": [1]}, "one component for each axis"),
        ({"boundary.top.slip_length": -1}, "non-negative"),
        ({"boundary": {"left": {"velocity": [1, 0]}}}, "no way out"),
        ({"boundary.top": MIRROR, "boundary.bottom": MIRROR}, "no wall holds the liquid back along x"),
        (DISC | {"boundary.disc.pressure": 0}, "only a side of the box can be open"),
        (DISC | {"boundary.disc": {"slip_length": 0.03, "velocity": ["0.5 - y", "x - 0.5"]}}, "only if the wall is at"),
        (
            {"domain.container": DISC["domain.holes.disc"] | {"radius": 0.55}, "boundary.container": MIRROR},
            "times the radius",
        ),
        (DISC | {"boundary.disc": MIRROR}, "times the radius"),
        (
            {"domain.z": [0, 1], "domain.cells": [10] * 3, "domain.holes.egg": EGG, "boundary.egg.slip_length": 0.02},
            "only for a ball",
        ),
        (
            {"domain.container": {"shape": "rectangle", "x": [0, 1], "y": [0.2, 0.8]}, "boundary.container": {}},
            "let it reach beyond the box",
        ),
        (DYE, "nothing says how much 'dye'"),
        (DYE | {"species.dye.diffusivity": 0}, "would resist the flow"),
        (DYE | {"method.scheme": "I2", "time.end": 1}, "does not have this"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(gf.CaseError, match=message):
        gf.solve(alone(OPEN, x=[0, 1], y=[0, 1], cells=[20, 20]).with_changes(changes))
