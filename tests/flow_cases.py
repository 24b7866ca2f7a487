"""Cases with a solved flow, and the constants of their known answers."""

import numpy as np
from scipy.integrate import solve_bvp

import ghostfem as gf
from ghostfem.case.units import FARADAY, GAS_CONSTANT, VACUUM_PERMITTIVITY

RT = GAS_CONSTANT * 298.15
THERMAL = RT / FARADAY
EPS = 78.5 * VACUUM_PERMITTIVITY
ETA = 0.89e-3
WATER = {"temperature": 298.15, "relative_permittivity": 78.5, "viscosity": ETA}
DIFFUSIVITIES = {"K+": 1.957e-9, "Cl-": 2.032e-9}
MIRROR = {"slip_length": "free"}
STEADY = {"end": "steady"}


def last(solution, column):
    return solution.history[column][-1]


def sound(case):
    solution = gf.solve(case)
    assert solution.warnings == []
    return solution


def kcl(level):
    return {name: {"initial": level, "diffusivity": value} for name, value in DIFFUSIVITIES.items()}


def reservoir(potential, pressure=0):
    return {"potential": potential, "concentration": "initial", "pressure": pressure}


def alone(boundary, viscosity=1.0, **domain):
    """A dimensionless flow with no species."""
    return gf.Case(domain=domain, physics={"epsilon": 1, "viscosity": viscosity}, boundary=boundary)


def array_of(dimension, solid_fraction, **grid):
    """A quadrant of a square array of cylinders, or an octant of a cubic one of spheres. The period is 1."""
    radius = (solid_fraction / (np.pi, 4 / 3 * np.pi)[dimension - 2]) ** (1 / dimension)
    solid = {"shape": ("circle", "sphere")[dimension - 2], "center": [0] * dimension, "radius": radius}
    mirrors = dict.fromkeys(["top", "bottom", "front", "back"][: 2 * dimension - 2], MIRROR)
    box = dict.fromkeys("xyz"[:dimension], (0, 0.5))
    return alone(mirrors | {"left": {"pressure": 0.5}, "right": {"pressure": 0}}, holes={"solid": solid}, **box, **grid)


def sphere_in_a_stream(slip_length=0.0, **grid):
    """With Basset's flow on the sides of a small box; and its drag. The radius, the speed and the viscosity are 1."""
    share = 1 / (1 + 3 * slip_length)
    stokeslet, doublet, r = (2 + share) / 4, share / 4, "sqrt(x^2 + y^2)"
    bend = f"(3 * {doublet} / {r}^5 - {stokeslet} / {r}^3)"
    side = {"velocity": [f"x * y * {bend}", f"1 - {stokeslet} / {r} - {doublet} / {r}^3 + y^2 * {bend}"]}
    walls = dict.fromkeys(("top", "bottom", "right"), side)
    walls["ball"] = {"slip_length": slip_length}
    ball = {"ball": {"shape": "circle", "center": [0, 0], "radius": 1}}
    return alone(walls, symmetry="axisymmetric", x=[0, 3.1], y=[-3.03, 3.17], holes=ball, **grid), 8 * np.pi * stokeslet


def long_channel(half_width, level, charge, *, is_round, voltage=0.0, pressure=0.0):
    """Four half-widths of a channel with no ends: both hold its own Boltzmann profile. Of a slit, one half."""
    ratio = half_width**2 * 2 * level * FARADAY / (EPS * THERMAL)
    profile = solve_bvp(
        lambda x, y: [y[1], ratio * np.sinh(y[0])],
        lambda axis, wall: [axis[1], wall[1] - charge * half_width / (EPS * THERMAL)],
        np.linspace(0, 1, 200),
        np.zeros((2, 200)),
        S=np.diag([0, -1.0 * is_round]),
        tol=1e-8,
        max_nodes=100_000,
    ).sol

    def psi(x):
        return profile(np.ravel(x) / half_width)[0].reshape(np.shape(x))

    def end(voltage, pressure):
        return {
            "potential": lambda x, y: voltage + THERMAL * psi(x),
            "concentration": {"K+": lambda x, y: level * np.exp(-psi(x)), "Cl-": lambda x, y: level * np.exp(psi(x))},
            "pressure": lambda x, y: pressure + 2 * RT * level * (np.cosh(psi(x)) - 1),
        }

    walls = {"bottom": end(voltage, pressure), "top": end(0, 0), "right": {"surface_charge": charge}}
    domain = {"x": [0, half_width], "y": [0, 4 * half_width], "symmetry": "axisymmetric" if is_round else "planar"}
    walls |= {} if is_round else {"left": MIRROR}
    return gf.Case(domain=domain, physics=WATER, species=kcl(level), boundary=walls, time=STEADY)


def wide_slit(charge, half_width=20e-6, length=100e-6, level=10):
    """Half of it, between plain reservoirs with 0.1 V across them."""
    walls = {"bottom": reservoir(0.1), "top": reservoir(0), "left": MIRROR, "right": {"surface_charge": charge}}
    domain = {"x": [0, half_width], "y": [0, length]}
    return gf.Case(domain=domain, physics=WATER, species=kcl(level), boundary=walls, time=STEADY)


def held_sphere(radius, charge, radii):
    """In 1 mM, in a box of so many radii with 1 mV across it; and what turns the flow rate into its mobility."""
    half = radii * radius
    ball = {"ball": {"shape": "circle", "center": [0, 0], "radius": radius}}
    domain = {"symmetry": "axisymmetric", "x": [0, half], "y": [-half, half], "holes": ball}
    walls = {"bottom": reservoir(1e-3), "top": reservoir(0), "right": MIRROR, "ball": {"surface_charge": charge}}
    case = gf.Case(domain=domain, physics=WATER, species=kcl(1), boundary=walls, time=STEADY)
    return case, -2 / (np.pi * half * 1e-3)


def coarse_pore(changes=()):
    """The shipped nanopore at 10 mM, on a small grid of its own."""
    x = [0, 1.5, 2.8, 3.7, 4.3, 4.7, 5, 5.4, 6, 7, 9, 12, 17, 25, 40, 60]
    y = np.array([3, 6, 8, 9, 9.6, 10, 10.4, 11, 12, 14, 17, 22, 30, 45, 70])
    nodes = {"x": [value / 1e9 for value in x], "y": (np.r_[-y[::-1], 0, y] / 1e9).tolist()}
    base = {"domain.nodes": nodes, "domain.x": None, "domain.y": None, "species": kcl(10)}
    return gf.load_case("nanopore-flow", base | {"boundary.pore.surface_charge": -0.01}).with_changes(dict(changes))
