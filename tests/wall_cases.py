"""Cases with species on a wall. All are in SI at 298.15 K, and none has a grid."""

import ghostfem as gf

SUPPORTED = {"temperature": 298.15, "migration": False}
WATER = {"temperature": 298.15, "relative_permittivity": 78.4}


def solute(diffusivity, level, valence=0):
    return {"valence": valence, "diffusivity": diffusivity, "initial": level}


def adsorbing(wall, diffusivity, level, times, radius=None):
    """A neutral solute next to a clean wall, which is flat or a sphere."""
    domain = {"x": [radius, 2e-3], "symmetry": "spherical"} if radius else {"x": [0, 2e-3]}
    return gf.Case(
        domain=domain,
        physics=SUPPORTED,
        species={"A": solute(diffusivity, level)},
        boundary={"left": {"species": {"A*": {}}} | wall},
        time={"end": times[-1]},
        output={"times": times},
    )


def henry(radius=None):
    wall = {"reactions": {"on": {"equation": "A <=> A*", "equilibrium": "20 um"}}}
    return adsorbing(wall, 5e-10, 0.01, [0.1, 1, 10], radius)


def langmuir():
    on = {"equation": "A + * <=> A*", "equilibrium": "200 m^3/mol"}
    wall = {"sites": 3e-6, "surface_tension": "72 mN/m", "reactions": {"on": on}}
    return adsorbing(wall, 4e-10, 0.02, [2, 10, 40], 1e-4)


def facing_a_reservoir(wall, ions):
    """A flat wall. `ions` are each one's valence and concentration."""
    return gf.Case(
        domain={"x": [0, 3e-7]},
        physics=WATER,
        species={name: solute(1e-9, level, valence) for name, (valence, level) in ions.items()},
        boundary={"left": wall, "right": {"potential": 0, "concentration": "initial"}},
        time={"end": "steady"},
        output={"probes": [[0]]},
    )


def surfactant(salt):
    wall = {
        "sites": 5e-6,
        "surface_tension": 0.072,
        "species": {"S*": {"valence": -1}},
        "reactions": {"on": {"equation": "S + * <=> S*", "equilibrium": 1500}},
    }
    return facing_a_reservoir(wall, {"Na+": (1, 1 + salt), "S": (-1, 1)} | ({"Cl-": (-1, salt)} if salt else {}))


def silica(ph):
    wall = {
        "sites": "8 / nm^2",
        "stern_capacitance": 2.9,
        "species": {"SiOH*": {"initial": "8 / nm^2"}, "SiO-*": {"valence": -1}},
        "reactions": {"acid": {"equation": "SiOH* <=> SiO-* + H+", "equilibrium": f"{10**-7.5} M"}},
    }
    protons = 1e3 * 10.0**-ph
    return facing_a_reservoir(wall, {"H+": (1, protons), "K+": (1, 1 - protons), "Cl-": (-1, 1)})


def bound_couple(rate_constant, scan_rate, interaction=0):
    couple = {"equation": "Ox* + e- <=> Red*", "standard_potential": 0.2, "rate_constant": rate_constant}
    wall = {
        "potential": {"start": 0.7, "vertices": [-0.3, 0.7], "scan_rate": scan_rate},
        "sites": 1e-6,
        "species": {
            "Ox*": {"valence": 1, "initial": 1e-6, "interaction": interaction},
            "Red*": {"interaction": interaction},
        },
        "reactions": {"couple": couple},
    }
    return gf.Case(domain={"x": [0, 1e-4]}, physics=SUPPORTED, boundary={"left": wall})


def hydrogen(voltage):
    steps = {
        "volmer": {"equation": "H+ + * + e- <=> H*", "standard_potential": -0.05, "rate_constant": "200 / s"},
        "heyrovsky": {"equation": "H* + H+ + e- <=> H2(g) + *", "standard_potential": 0.05, "rate_constant": 2},
    }
    wall = {"potential": voltage, "sites": 2.2e-5, "species": {"H*": {}}, "reactions": steps}
    return gf.Case(
        domain={"x": [0, 5e-5]},
        physics=SUPPORTED,
        species={"H+": solute(9.311e-9, 100, 1)},
        boundary={"left": wall, "right": {"concentration": "initial"}},
        time={"end": "steady"},
        output={"probes": [[0]]},
    ).with_changes({"domain.tolerance_for": ["circuit_current", "probes"]})


def plating(deposit=None, rate_constant="0.01 cm/s"):
    silver = {"equation": "Ag+ + e- <=> Ag(s)", "standard_potential": 0.8, "rate_constant": rate_constant}
    wall = {"potential": {"start": 0.8, "vertices": [0.4, 0.8], "scan_rate": 0.1}, "reactions": {"silver": silver}}
    if deposit is not None:
        wall["species"] = {"Ag(s)": deposit}
    return gf.Case(
        domain={"x": [0, 1e-3]}, physics=SUPPORTED, species={"Ag+": solute(1.6e-9, 1, 1)}, boundary={"left": wall}
    )


def first_mode(symmetry, *, is_soluble):
    """An amount that varies as cos(theta) on a circle or a sphere of radius 10 um. The liquid reaches to 20 um."""
    wall = {"species": {"A*": {"diffusivity": 1e-9, "initial": "5e-6 * (1 + y / 2e-5)"}}}
    case = {
        "domain": {
            "x": [0, 2.1e-5],
            "y": [-2.1e-5, 2.1e-5],
            "symmetry": symmetry,
            "holes": {"bubble": {"shape": "circle", "center": [0, 0], "radius": 1e-5}},
        },
        "physics": SUPPORTED,
        "boundary": {"bubble": wall},
        "time": {"end": 0.05},
    }
    if is_soluble:
        wall["reactions"] = {"on": {"equation": "A <=> A*", "equilibrium": 5e-6}}
        case["domain"]["container"] = {"shape": "circle", "center": [0, 0], "radius": 2e-5}
        case["species"] = {"A": solute(1e-9, "1 + y / hypot(x, y) * (2e-5 - hypot(x, y)) / 2e-5")}
        case["boundary"]["container"] = {"concentration": {"A": 1}}
        case |= {"time": {"end": 0.15}, "output": {"times": [0.1, 0.15]}}
    return gf.Case(**case)
