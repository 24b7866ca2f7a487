"""Cases with no grid, each with a function that gives a solution's true error, as `error_estimate` defines it."""

import numpy as np
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE, debye_length, in_water, reservoir
from scipy import special

import ghostfem as gf

PERMITTIVITY = 78.5 * EPSILON_0
CONDUCTIVITY = FARADAY * 3.99e-9 / THERMAL_VOLTAGE  # of 1 mM KCl
NO_GRID = {"domain.cells": None, "domain.grading": None, "domain.refine": None}
KNOWN = {}


def known(title):
    return lambda make: KNOWN.setdefault(title, make)


def off(found, exact):
    return np.abs(np.subtract(found, exact)).max() / np.abs(exact).max()


def saved(solution, column):
    return solution.history[column][np.isin(solution.history["t"], solution.times[1:])]


def in_column(column, exact):
    return lambda solution: off(saved(solution, column), exact)


def at_probes(name, exact):
    def error(solution):
        rows = solution.probes["t"] > 0
        place = [solution.probes[axis][rows] for axis in solution.case.domain.coordinates]
        return off(solution.probes[name][rows], exact(*place, solution.probes["t"][rows]))

    return error


def solute(domain, initial, walls, end="steady", **output):
    species = {"A": {"valence": 0, "diffusivity": 1, "initial": initial}}
    return gf.Case(
        domain=domain, physics={"epsilon": 1}, species=species, boundary=walls, time={"end": end}, output=output
    )


def held(level):
    return {"concentration": {"A": level}}


def ball(radius, dimension=2):
    return gf.Circle(center=[0] * dimension, radius=radius)


def sphere_in_a_bath(radius, bath, wall, salt, end="steady", dimension=2):
    """In one dimension both are sides of the box, and in two they are cut from an axisymmetric grid."""
    if dimension == 1:
        domain = {"symmetry": "spherical", "x": [radius, bath]}
        return in_water(domain, salt, {"left": wall, "right": reservoir(salt)}, end)
    box = {"symmetry": "axisymmetric", "x": [0, 1.02 * bath], "y": [-1.02 * bath, 1.02 * bath]}
    shapes = {"holes": {"ball": ball(radius)}, "container": ball(bath)}
    return in_water(box | shapes, salt, {"ball": wall, "container": reservoir(salt)}, end)


def charging_sphere(dimension):
    """test_known_values.py works out the charges, with a resolved layer and by another program."""
    wall = {"potential": "0.15 * (1 - exp(-t / 2e-6))", "stern_length": 5e-10}
    case = sphere_in_a_bath(1e-5, 5e-5, wall, 10, 1e-2, dimension).with_changes({"output.times": [1e-5, 3e-5]})
    return case, in_column(f"charge:{next(iter(case.boundary))}", [2.010e-11, 4.361e-11, 6.522e-11])


KNOWN["Charging sphere, 1D"] = lambda: charging_sphere(1)
KNOWN["Charging sphere, cut"] = lambda: charging_sphere(2)
# From body-fitted meshes, extrapolated to zero size.
for _voltage, _current in ((0.4, 0.2449e-9), (-0.4, -0.5163e-9)):
    KNOWN[f"Conical pore at {_voltage} V"] = lambda voltage=_voltage, current=_current: (
        gf.load_case("conical-pore", NO_GRID | {"parameters.voltage": voltage}),
        in_column("current:bottom", [current]),
    )


def gouy_chapman(voltage):
    case = in_water({"x": [0, 1e-4]}, 1, {"left": {"potential": voltage}, "right": reservoir(1)})
    charge = 2 * PERMITTIVITY * THERMAL_VOLTAGE / debye_length(1) * np.sinh(voltage / THERMAL_VOLTAGE / 2)
    return case, in_column("charge:left", [charge])


KNOWN["Gouy-Chapman layer at 0.1 V"] = lambda: gouy_chapman(0.1)
KNOWN["Gouy-Chapman layer at -0.5 V"] = lambda: gouy_chapman(-0.5)


def weak_sphere(dimension):
    debye, radius = debye_length(1), 2e-8
    case = sphere_in_a_bath(radius, radius + 12 * debye, {"potential": 2e-4}, 1, dimension=dimension)
    charge = 4 * np.pi * PERMITTIVITY * radius * 2e-4 * (1 + radius / debye)
    return case, in_column(f"charge:{next(iter(case.boundary))}", [charge])


KNOWN["Weakly charged sphere, 1D"] = lambda: weak_sphere(1)
KNOWN["Weakly charged sphere, cut"] = lambda: weak_sphere(2)


@known("Weakly charged cylinder, cut")
def weak_cylinder():
    debye, radius, charge = debye_length(1), 15e-9, -2e-5
    case = gf.load_case("charged-cylinder", NO_GRID | {"boundary.cylinder.surface_charge": charge})
    ratio = special.k0(78e-9 / debye) / special.i0(78e-9 / debye)
    size = charge * debye / PERMITTIVITY / (special.k1(radius / debye) + ratio * special.i1(radius / debye))
    return case, at_probes("potential", lambda x, y, t: size * (special.k0(x / debye) - ratio * special.i0(x / debye)))


@known("Charged capillary")
def capillary():
    case = in_water(
        {"symmetry": "axisymmetric", "x": [0, 1e-9], "y": [0, 2e-8]},
        300,
        {"right": {"surface_charge": -0.05}, "top": reservoir(300)},
    )
    changes = {"physics.temperature": 293, "physics.relative_permittivity": 80.2, "output.probes": [[0, 0], [1e-9, 0]]}
    return case.with_changes(changes), at_probes("potential", lambda *_: [-20.78e-3, -46.41e-3])


@known("Ionic diode")
def diode():
    """The current is the one that DEVSIM also gives on 400 x 40 cells."""
    charge = "8e-3 * tanh((100e-9 - x) / 2e-9) * exp(-((x - 100e-9) / 70e-9)^8)"
    walls = {"left": reservoir(10, 0.5), "right": reservoir(10), "top": {"surface_charge": charge}}
    return in_water({"x": [0, 2e-7], "y": [0, 1e-8]}, 10, walls), in_column("current:right", [1.06145e-3])


@known("Liquid junction")
def junction():
    """Planck's potential for one salt."""

    def error(solution):
        return off(np.diff(solution.probes["potential"][-2:]), [-12.2605e-3])

    return gf.load_case("liquid-junction", NO_GRID), error


@known("Ambipolar mode in a disc")
def ambipolar():
    k = special.jn_zeros(1, 1)[0] / 0.42
    return gf.load_case("ambipolar", NO_GRID), at_probes("cation", lambda x, y, t: 1 + 0.8 * np.exp(-0.75 * k**2 * t))


def narrow_cloud(dimension):
    """It is a five-thousandth of the box wide, and lies off every even lattice."""
    centre = [0.3137, 0.6271][:dimension]
    squares = " + ".join(f"({axis} - {place})^2" for axis, place in zip("xy", centre, strict=False))
    probes = [centre, [centre[0] + 1e-3, *centre[1:]]]
    case = solute({}, f"exp(-({squares}) / 4e-8)", {}, 1e-6, probes=probes)

    def exact(x, *rest):
        spread = 4e-8 + 4 * rest[-1]
        return (4e-8 / spread) ** (dimension / 2) * np.exp(-((x - centre[0]) ** 2) / spread)

    def error(solution):
        return at_probes("A", exact)(solution) * exact(centre[0], 1e-6)  # the largest value is the first, 1

    return case, error


KNOWN["Narrow cloud, 1D"] = lambda: narrow_cloud(1)
KNOWN["Narrow cloud, 2D"] = lambda: narrow_cloud(2)


@known("Cottrell's transient")
def cottrell():
    def error(solution):
        t, dt = saved(solution, "t"), saved(solution, "dt")
        return off(saved(solution, "outflux:left:A"), 2 * (np.sqrt(t) - np.sqrt(t - dt)) / np.sqrt(np.pi) / dt)

    return solute({"x": [0, 100]}, 1, {"left": held(0)}, 1, times=[0.01, 0.1]), error


@known("Two wires, a fiftieth of their radius apart")
def neck():
    """Half of the bipolar field: a wire facing a plane, with the exact values on the far sides."""
    centre = 1.01
    focus = np.sqrt(centre**2 - 1)
    exact = f"log(((x + {focus})^2 + y^2) / ((x - {focus})^2 + y^2)) / {2 * np.arccosh(centre)}"
    domain = {"x": [0, 5], "y": [-4, 4], "holes": {"wire": gf.Formula(level_set=f"hypot(x - {centre}, y) - 1")}}
    walls = {"wire": held(1), "left": held(0)} | dict.fromkeys(["right", "bottom", "top"], held(exact))
    return solute(domain, 0, walls), in_column("outflux:wire:A", [-2 * np.pi / np.arccosh(centre)])


@known("Thin disc in a bath")
def disc():
    """An oblate spheroid of aspect 100, in its exact far field."""
    focus = np.sqrt(1 - 1e-4)
    distances = f"(hypot(x + {focus}, y) + hypot(x - {focus}, y))"
    exact = f"asin(2 * {focus} / {distances}) / {np.arcsin(focus)}"
    domain = {"symmetry": "axisymmetric", "x": [0, 30], "y": [-30, 30]}
    domain["holes"] = {"disc": gf.Ellipse(center=(0, 0), radii=(1, 0.01))}
    walls = {"disc": held(1)} | dict.fromkeys(["right", "bottom", "top"], held(exact))
    return solute(domain, 0, walls), in_column("outflux:disc:A", [-4 * np.pi * focus / np.arcsin(focus)])


@known("Slit that narrows in a step")
def step():
    """Its excess resistance is Maxwell's, by conformal mapping."""
    ratio = 0.01
    excess = (
        (1 + ratio**2) / ratio * np.log((1 + ratio) / (1 - ratio)) + 2 * np.log((1 - ratio**2) / (4 * ratio))
    ) / np.pi
    domain = {"x": [-5e-3, 1e-4], "y": [0, 1e-3], "holes": {"step": gf.Rectangle(x=(0, 1), y=(1e-5, 1))}}
    case = in_water(domain, 1, {"left": reservoir(1, 0.01), "right": reservoir(1)})
    return case, in_column("current:right", [0.01 * CONDUCTIVITY / (5 + 10 + excess)])


@known("Heat in a cube")
def cube():
    case = solute({"z": [0, 1]}, "1 + cos(pi * x) * cos(pi * y) * cos(pi * z)", {}, 0.03, probes=[[0, 0, 0]])
    return case, lambda solution: abs(solution.probes["A"][-1] - 1 - np.exp(-0.09 * np.pi**2)) / 2
