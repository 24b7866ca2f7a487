"""Electrochemical cells with no grid, whose answers are known."""

import numpy as np
from exact import EPSILON_0, FARADAY, THERMAL_VOLTAGE
from scipy import constants

import ghostfem as gf

WATER = {"temperature": 298.15, "relative_permittivity": 78.5}
SUPPORTED = {"temperature": 298.15, "migration": False}
BULK = {"potential": 0, "concentration": "initial"}


def species(**named):
    """From (valence, diffusivity, initial) by name, in which _p stands for + and _m for -."""
    keys = ("valence", "diffusivity", "initial")
    return {
        name.replace("_p", "+").replace("_m", "-"): dict(zip(keys, given, strict=True)) for name, given in named.items()
    }


def cell(domain, ions, walls, physics=WATER, end="steady", **more):
    return gf.Case(domain=domain, physics=physics, species=ions, boundary=walls, time={"end": end}, **more)


def couple(equation="Ox + e- <=> Red", rate_constant=1.0, standard_potential=0, **more):
    return {
        "couple": {
            "equation": equation,
            "rate_constant": rate_constant,
            "standard_potential": standard_potential,
            **more,
        }
    }


def last(solution, column):
    return solution.history[column][-1]


def bikerman(voltage, layer, size=0.8e-9, level=100):
    """The case, and the electrode's exact charge."""
    ions = {name: {"initial": level, "size": size} for name in ("K+", "Cl-")}
    case = cell({"x": [0, 1e-5]}, ions, {"left": {"potential": voltage, "double_layer": layer}, "right": BULK})
    packing = 2 * constants.N_A * size**3 * level
    energy = 4 * 78.5 * EPSILON_0 * FARADAY * THERMAL_VOLTAGE * level / packing
    return case, np.sign(voltage) * np.sqrt(
        energy * np.log1p(2 * packing * np.sinh(voltage / THERMAL_VOLTAGE / 2) ** 2)
    )


# Currents by voltage. test_known_values.py works out these, and those of the weak acid, by collocation.
FRUMKIN = {-0.3: -1.6046, -0.05: -1.1433, 0.05: 0.2050, 0.15: 0.04722}


def frumkin(voltage, layer="auto"):
    ions = species(Ox=(3, 0.8e-9, 1), Red=(2, 1e-9, 1), K_p=(1, 1.96e-9, 20), Cl_m=(-1, 2.03e-9, 25))
    electrode = {"potential": voltage, "stern_length": 2e-9, "double_layer": layer}
    electrode["reactions"] = couple(rate_constant=1e-5, transfer_coefficient=0.4)
    return cell({"x": [0, 5e-5]}, ions, {"left": electrode, "right": BULK})


WEAK_ACID = {-0.05: -24.74, -0.15: -46.73, -0.4: -58.99}


def weak_acid(voltage):
    free = np.sqrt(0.175)
    ions = species(
        HA=(0, 1.2e-9, 10),
        H_p=(1, 9.31e-9, free),
        A_m=(-1, 1.09e-9, free),
        K_p=(1, 1.96e-9, 50),
        Cl_m=(-1, 2.03e-9, 50),
    )
    electrode = {"potential": voltage, "stern_length": 2e-9, "reactions": couple("H+ + e- -> H(s)", 1e-3)}
    acid = {"equation": "HA <=> H+ + A-", "equilibrium": "0.0175 mM", "backward": "1e5 / (mM s)"}
    return cell({"x": [0, 2e-5]}, ions, {"left": electrode, "right": BULK}, reactions={"acid": acid})


def open_circuit():
    ions = species(H_p=(1, 9.31e-9, 0.1), Na_p=(1, 1.33e-9, 0.1), Cl_m=(-1, 2.03e-9, 0.1), NO3_m=(-1, 1.9e-9, 0.1))
    left = {"circuit_current": 0, "concentration": {"H+": 1e-3, "NO3-": 1e-3, "Na+": 0.1, "Cl-": 0.1}}
    return cell({"x": [0, 0.01]}, ions, {"left": left, "right": BULK}, end=3600, output={"probes": [2e-3]})


def plating(electrode, length=1e-4, level=10):
    """A 1:1 salt whose cation plates, and its limiting current."""
    ions = species(M_p=(1, 1.3e-9, level), X_m=(-1, 2e-9, level))
    walls = {"left": electrode | {"reactions": couple("M+ + e- <=> M(s)", 1e-2)}, "right": BULK}
    return cell({"x": [0, length]}, ions, walls), 2 * FARADAY * 1.3e-9 * level / length


REDOX = species(Ox=(1, 1e-9, 1), Red=(0, 1e-9, 0))
LIMITING = {"potential": -0.5, "reactions": couple()}


def rotating_disc():
    """With Levich's current."""
    case = cell({"x": [0, 2e-4]}, REDOX, {"left": LIMITING, "right": BULK}, SUPPORTED | {"velocity": ["-5e5 * x^2"]})
    return case, -FARADAY * 1e-9 / (1.2879 * (1e-9 / 5e5) ** (1 / 3))


def microdisc(end="steady", radius=5e-6):
    """The bath is so large that its edge adds 0.06% to the current."""
    domain = {"symmetry": "axisymmetric", "x": [0, 1000 * radius], "y": [0, 1000 * radius]}
    disc = {"on": "bottom", "where": f"x < {radius}"} | LIMITING
    walls = {"disc": disc, "top": {"concentration": "initial"}, "right": {"concentration": "initial"}}
    return cell(domain, REDOX, walls, SUPPORTED, end), -4 * FARADAY * 1e-9 * radius


def ring_and_disc():
    """With Albery and Bruckenstein's collection efficiency."""
    domain = {"symmetry": "axisymmetric", "x": [0, 4.5e-3], "y": [0, 1e-4]}
    walls = {
        "disc": {"on": "bottom", "where": "x < 2.5e-3"} | LIMITING,
        "ring": {"on": "bottom", "where": "3.25e-3 < x < 3.75e-3", "potential": 0.5, "reactions": couple()},
        "top": {"concentration": "initial"},
        "right": {"outflow": True},
    }
    return cell(domain, REDOX, walls, SUPPORTED | {"velocity": ["5e5 * x * y", "-5e5 * y^2"]}), 0.2555


def channel():
    """With Lévêque's flux."""
    walls = {"sink": {"on": "bottom", "where": "1 < x < 9", "concentration": {"A": 0}}}
    walls |= {"left": {"concentration": "initial"}, "right": {"outflow": True}}
    physics = {"epsilon": 1, "velocity": ["6 * 2^20 * y * (1 - y)", 0]}
    return cell({"x": [0, 10], "y": [0, 1]}, species(A=(0, 1, 1)), walls, physics), 0.8075 * (6 * 2**20 * 64) ** (1 / 3)


def dielectric_cylinder(inside=2.0):
    """In a field of 1 V/m, with the exact potential on the box. Returns the field inside too."""
    dipole = (78.5 - inside) / (78.5 + inside)
    far = {"potential": f"-x * (1 + {dipole} / (x^2 + y^2))"}
    rod = gf.Circle(center=(0, 0), radius=1, relative_permittivity=inside)
    domain = {"x": [-4, 4.3], "y": [-3, 3.2], "holes": {"rod": rod}}
    walls = dict.fromkeys(["left", "right", "bottom", "top"], far)
    return cell(domain, {}, walls, output={"probes": [[-0.5, 0.1], [0.5, 0.1]]}), 1 + dipole


def buffer(fast):
    """0.1 M KHCO3 under CO2, whose pH is 6.8375."""
    ions = {
        name: {"initial": level}
        for name, level in {"K+": 100, "HCO3-": 100, "CO3^2-": 0, "H+": 1e-4, "OH-": 1e-4}.items()
    }
    ions |= species(CO2=(0, 1.91e-9, 34.06))
    reactions = {
        "first": {"equation": "CO2 + H2O <=> H+ + HCO3-", "equilibrium": 10**-6.37 * 1e3, "forward": "0.037 / s"},
        "second": {"equation": "HCO3- <=> H+ + CO3--", "equilibrium": 10**-10.32 * 1e3, "backward": "5e10 / (M s)"},
        "water": {"equation": "H2O <=> H+ + OH-", "equilibrium": "1e-14 M^2", "backward": "1.4e11 / (M s)"},
    }
    if fast:
        reactions = {name: {key: one[key] for key in ("equation", "equilibrium")} for name, one in reactions.items()}
    return cell({"x": [0, 1e-4]}, ions, {"right": {"concentration": {"CO2": 34.06}}}, reactions=reactions)
